"""A vmap that keeps the mapped axis last, so that neighbouring lanes share a vector register.

`jax.vmap` moves the axis to the front at every loop, broadcast and concatenation, which leaves
XLA:CPU with inner loops over three or six components; that runs about three times slower. Here
those operations have rules of their own, and every other one goes through `jax.vmap`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .jaxprs import ELEMENTWISE, apply, interpret, reaches

# A reduction over a few components is written out, so that it fuses with its neighbours and does
# not go to a threaded library.
_SHORT_AXIS = 8
_REDUCTIONS = {"reduce_sum": jnp.add, "reduce_and": jnp.bitwise_and, "reduce_or": jnp.bitwise_or}


class _Value(NamedTuple):
    array: Any
    has_lanes: bool = False


def vectorise(fn: Callable[..., Any], has_lanes: PyTree, width: int) -> Callable[..., Any]:
    """Map `fn` over a last axis: of its results, and of the arguments that `has_lanes` marks."""

    def mapped(*args: Any) -> Any:
        flags = jax.tree.leaves(jax.tree.broadcast(has_lanes, args))
        leaves, treedef = jax.tree.flatten(args)
        if width == 1:
            # An axis of one would only get in the way of XLA's fusions and matrix products.
            bare = (x[..., 0] if flag else x for x, flag in zip(leaves, flags, strict=True))
            return jax.tree.map(lambda x: jnp.asarray(x)[..., None], fn(*treedef.unflatten(bare)))
        shapes = [
            jax.ShapeDtypeStruct(x.shape[: x.ndim - flag], x.dtype)
            for x, flag in zip(leaves, flags, strict=True)
        ]
        closed, out = jax.make_jaxpr(fn, return_shape=True)(*treedef.unflatten(shapes))
        results = _run(closed, list(map(_Value, leaves, flags)), width)
        return jax.tree.structure(out).unflatten(_widen(x, width) for x in results)

    return mapped


def _run(closed: Any, args: Sequence[_Value], width: int) -> list[_Value]:
    def rule(equation: Any, args: list[_Value]) -> list[_Value]:
        if not any(x.has_lanes for x in args):
            return list(map(_Value, apply(equation, [x.array for x in args])))
        if equation.primitive.name == "jit":
            return _run(equation.params["jaxpr"], args, width)
        if equation.primitive.name == "while":
            return _while(equation.params, args, width)
        return [_Value(x, True) for x in _operation(equation, args, width)]

    return interpret(closed.jaxpr, [*map(_Value, closed.consts), *args], rule, _Value)


def _widen(x: _Value, width: int, shape: tuple[int, ...] | None = None) -> Array:
    """Give x lanes, and broadcast the rest of it to `shape`."""
    rank = jnp.ndim(x.array) - x.has_lanes
    shape = jnp.shape(x.array)[:rank] if shape is None else shape
    axes = (*range(rank), len(shape)) if x.has_lanes else tuple(range(rank))
    return lax.broadcast_in_dim(x.array, (*shape, width), axes)


def _operation(equation: Any, args: list[_Value], width: int) -> Sequence[Array]:
    name, params = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    first, *rest = args
    if name in ELEMENTWISE:
        return apply(equation, [_widen(x, width, shape) for x in args])
    if (
        name in _REDUCTIONS
        and len(axes := params["axes"]) == 1
        and 0 < first.array.shape[axes[0]] <= _SHORT_AXIS
    ):
        return [functools.reduce(_REDUCTIONS[name], jnp.unstack(first.array, axis=axes[0]))]
    if name == "concatenate":
        return apply(equation, [_widen(x, width) for x in args])
    if name == "stack":
        return [jnp.stack([_widen(x, width) for x in args], params["axis"])]
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        return [lax.broadcast_in_dim(first.array, (*shape, width), axes)]
    if name == "reshape" and params["dimensions"] is None:
        return [first.array.reshape(*shape, width)]
    if name == "dynamic_slice" and not any(x.has_lanes for x in rest):
        sizes = (*shape, width)
        return [lax.dynamic_slice(first.array, _starts(rest), sizes, allow_negative_indices=False)]
    if name == "dynamic_update_slice" and not any(x.has_lanes for x in rest[1:]):
        arrays = _widen(first, width), _widen(rest[0], width)
        return [lax.dynamic_update_slice(*arrays, _starts(rest[1:]), allow_negative_indices=False)]
    axes = [-1 if x.has_lanes else None for x in args]
    return jax.vmap(lambda arrays: apply(equation, arrays), (axes,), -1)([x.array for x in args])


def _starts(indices: Sequence[_Value]) -> list[Array]:
    return [*(x.array for x in indices), jnp.zeros_like(indices[0].array)]


def _while(params: dict[str, Any], args: list[_Value], width: int) -> list[_Value]:
    n, m = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    cond, body, start = params["cond_jaxpr"], params["body_jaxpr"], args[m:]

    # A carried value has lanes if it ever comes to depend on one that does, or if lanes stop apart.
    outer, flags = [x.has_lanes for x in args[:m]], [x.has_lanes for x in start]
    while True:
        (stop_apart,) = reaches(cond.jaxpr, outer[:n] + flags)
        after = reaches(body.jaxpr, outer[n:] + flags)
        grown = [a or b or stop_apart for a, b in zip(flags, after, strict=True)]
        if grown == flags:
            break
        flags = grown

    def carried(values: Sequence[_Value]) -> list[Array]:
        return [
            _widen(x, width) if flag else x.array for x, flag in zip(values, flags, strict=True)
        ]

    def goes_on(arrays: list[Array]) -> Array:
        return _run(cond, [*args[:n], *map(_Value, arrays, flags)], width)[0].array

    def iterate(old: list[Array]) -> list[Array]:
        new = carried(_run(body, [*args[n:m], *map(_Value, old, flags)], width))
        return select(goes_on(old), new, old) if stop_apart else new

    final = lax.while_loop(lambda arrays: jnp.any(goes_on(arrays)), iterate, carried(start))
    return list(map(_Value, final, flags))


def select(where: Array, new: PyTree, old: PyTree) -> Any:
    """`jnp.where` over PyTrees whose leaves end in the axes of `where`."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(where, jnp.shape(a)), a, b), new, old
    )
