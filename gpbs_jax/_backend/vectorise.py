"""A vmap that keeps the mapped axis last, so that neighbouring lanes share a vector register.

`jax.vmap` moves the axis to the front at every loop, broadcast and concatenation, which leaves
XLA:CPU with inner loops over three or six components; that runs about three times slower. Here
those operations have rules of their own, and every other one goes through `jax.vmap`.

A lane whose loop has ended, or whose branch is not taken, is *idle*: it goes on computing with
values that nobody asked for. Those are kept from the calls that `whole.py` marks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._arrays import select
from .fusion import stored
from .jaxprs import apply, equations, interpret, reaches, scan_counts
from .loops import recomputed
from .operations import ELEMENTWISE, SEPARABLE, cost
from .whole import Mapping, Value, in_turn, on_active, together

# On CPU, a branch that is worth this many additions is skipped when no lane takes it.
_COSTLY_BRANCH = 128
# These name the axes that they work on, and leave a further one alone.
_ALONG_AXES = frozenset(
    {"reduce_and", "reduce_max", "reduce_or", "reduce_sum", "split", "squeeze", "unstack"}
)


class _Lanes(NamedTuple):
    width: int
    active: Bool[Array, " lanes"] | None = None
    """None if no lane is idle."""
    on_cpu: bool = True
    is_reversed: bool = False

    def where(self, condition: Array) -> "_Lanes":
        condition = jnp.broadcast_to(condition, self.width)
        return self._replace(active=condition if self.active is None else self.active & condition)


def vectorise(
    fn: Callable[..., Any],
    has_lanes: PyTree,
    width: int,
    on_cpu: bool = True,
    *,
    is_reversed: bool = False,
) -> Callable[..., Any]:
    """Map `fn` over a last axis: of its results, and of the arguments that `has_lanes` marks.

    The mapped function takes a keyword `active`: the lanes whose results will be used, of which
    there must be at least one. No error, callback or loop in a user's function sees the others.
    Say `is_reversed` if JAX is to take a reverse derivative of it.
    """

    def mapped(*args: Any, active: Bool[Array, " lanes"] | None = None) -> Any:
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
        results = _run(
            closed, list(map(Value, leaves, flags)), _Lanes(width, active, on_cpu, is_reversed)
        )
        return jax.tree.structure(out).unflatten(_widen(x, width) for x in results)

    return mapped


def _run(closed: Any, args: Sequence[Value], lanes: _Lanes) -> list[Value]:
    rule = functools.partial(_equation, lanes=lanes)
    inputs = [*map(Value, getattr(closed, "consts", ())), *args]
    return interpret(getattr(closed, "jaxpr", closed), inputs, rule, Value)


def _equation(equation: Any, args: Sequence[Value], lanes: _Lanes) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if name == "jit" and params["name"] == "_staged_any":
        return [Value(jnp.any(args[0].array))]
    if name == "jit" and not Mapping.of(equation) and any(x.has_lanes for x in args):
        return _run(params["jaxpr"], args, lanes)
    if name == "remat2" and lanes.is_reversed and any(x.has_lanes for x in args):
        return _checkpoint(params["jaxpr"], args, lanes)
    if marks := Mapping.within(equation):
        return _marked(equation, args, lanes, marks)
    if name == "optimization_barrier" and not lanes.on_cpu:
        return list(args)
    if not any(x.has_lanes for x in args):
        return list(map(Value, apply(equation, [x.array for x in args])))
    if name == "while":
        return _while(params, args, lanes._replace(active=None), tracks_idle=False)
    if name == "scan":
        return _scan(params, args, lanes._replace(active=None))
    if name == "cond" and params.get("branches_platforms") is None:
        return _cond(params["branches"], args[0], args[1:], lanes._replace(active=None))
    if name not in SEPARABLE:
        return together(functools.partial(apply, equation), args)
    return [Value(x, True) for x in _operation(equation, args, lanes.width)]


def _marked(
    equation: Any, args: Sequence[Value], lanes: _Lanes, marks: set[Mapping]
) -> list[Value]:
    """A marked call, or an equation that holds one."""
    name, params = equation.primitive.name, equation.params
    call = functools.partial(apply, equation)
    if not any(x.has_lanes for x in args):
        return on_active(
            lambda _: list(map(Value, call([x.array for x in args]))), (), lanes.active
        )
    if name == "while":
        return _while(params, args, lanes, tracks_idle=True)
    if name == "scan":
        return _scan(params, args, lanes)
    if name == "cond":
        return _cond(params["branches"], args[0], args[1:], lanes)
    if Mapping.of(equation) is Mapping.SEPARATELY:
        separately = functools.partial(_run, params["jaxpr"], lanes=lanes._replace(active=None))
        return on_active(separately, args, lanes.active)
    if Mapping.IN_TURN in marks:
        return in_turn(call, args, lanes.active)
    try:
        return on_active(functools.partial(together, call), args, lanes.active)
    except Exception:
        # The call has been traced once already, so only its batching can have failed.
        return in_turn(call, args, lanes.active)


def _widen(x: Value, width: int, shape: tuple[int, ...] | None = None) -> Array:
    """Give x lanes, and broadcast the rest of it to `shape`."""
    rank = jnp.ndim(x.array) - x.has_lanes
    shape = jnp.shape(x.array)[:rank] if shape is None else shape
    axes = (*range(rank), len(shape)) if x.has_lanes else tuple(range(rank))
    is_whole = x.has_lanes and x.array.shape == (*shape, width)
    return x.array if is_whole else lax.broadcast_in_dim(x.array, (*shape, width), axes)


def _operation(equation: Any, args: Sequence[Value], width: int) -> Sequence[Array]:
    name, params = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    first, *rest = args
    if name in ELEMENTWISE:
        return apply(equation, [_widen(x, width, shape) for x in args])
    if name in ("concatenate", "optimization_barrier"):
        return apply(equation, [_widen(x, width) for x in args])
    if name == "stack":
        return [jnp.stack([_widen(x, width) for x in args], params["axis"])]
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        return [lax.broadcast_in_dim(first.array, (*shape, width), axes)]
    if name in _ALONG_AXES:
        return apply(equation, [first.array])
    if name == "slice":
        start, limit, strides = (params[x] for x in ("start_indices", "limit_indices", "strides"))
        return [lax.slice(first.array, (*start, 0), (*limit, width), strides and (*strides, 1))]
    if name == "reshape" and params["dimensions"] is None:
        return [first.array.reshape(*shape, width)]
    if name == "dynamic_slice" and shape and not any(x.has_lanes for x in rest):
        sizes = (*shape, width)
        return [lax.dynamic_slice(first.array, _starts(rest), sizes, allow_negative_indices=False)]
    if name == "dynamic_update_slice" and shape and not any(x.has_lanes for x in rest[1:]):
        arrays = _widen(first, width), _widen(rest[0], width)
        return [lax.dynamic_update_slice(*arrays, _starts(rest[1:]), allow_negative_indices=False)]
    if name == "custom_jvp_call" and _is_elementwise(params["call_jaxpr"]):
        # JAX leaves the axis where it is only if every operand has it.
        args = [Value(_widen(x, width), True) for x in args]
    axes = [-1 if x.has_lanes else None for x in args]
    return jax.vmap(lambda arrays: apply(equation, arrays), (axes,), -1)([x.array for x in args])


def _is_elementwise(closed: Any) -> bool:
    shapes = {aval.shape for aval in (*closed.in_avals, *closed.out_avals)}
    return len(shapes) == 1 and all(x.primitive.name in ELEMENTWISE for x in equations(closed))


def _starts(indices: Sequence[Value]) -> list[Array]:
    return [*(x.array for x in indices), jnp.zeros_like(indices[0].array)]


def _settle(flags: list[bool], step: Callable[[list[bool]], list[bool]]) -> list[bool]:
    """Which carried values have lanes: those that ever come to depend on one that does."""
    while (grown := [a or b for a, b in zip(flags, step(flags), strict=True)]) != flags:
        flags = grown
    return flags


def _carried(values: Sequence[Value], flags: list[bool], width: int) -> list[Array]:
    return [_widen(x, width) if flag else x.array for x, flag in zip(values, flags, strict=True)]


def _while(
    params: dict[str, Any], args: Sequence[Value], lanes: _Lanes, tracks_idle: bool
) -> list[Value]:
    n, m = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    cond, body, start = params["cond_jaxpr"], params["body_jaxpr"], args[m:]
    outer = [x.has_lanes for x in args[:m]]

    def stop_apart(flags: list[bool]) -> bool:
        return reaches(cond.jaxpr, outer[:n] + flags)[0]

    def step(flags: list[bool]) -> list[bool]:
        return [True] * len(flags) if stop_apart(flags) else reaches(body.jaxpr, outer[n:] + flags)

    flags = _settle([x.has_lanes for x in start], step)
    is_ragged = stop_apart(flags)

    def goes_on(arrays: list[Array]) -> Array:
        result = _run(cond, [*args[:n], *map(Value, arrays, flags)], lanes)[0].array
        return result & lanes.active if is_ragged and lanes.active is not None else result

    def iterate(old: list[Array]) -> list[Array]:
        inner = lanes.where(goes_on(old)) if is_ragged and tracks_idle else lanes
        new = _run(body, [*args[n:m], *map(Value, old, flags)], inner)
        new = _carried(new, flags, lanes.width)
        return select(goes_on(old), new, old) if is_ragged else new

    start = _carried(start, flags, lanes.width)
    final = lax.while_loop(lambda arrays: jnp.any(goes_on(arrays)), iterate, start)
    return list(map(Value, final, flags))


def _scan(params: dict[str, Any], args: Sequence[Value], lanes: _Lanes) -> list[Value]:
    (n, num_carried), body = scan_counts(params), params["jaxpr"]
    consts, start, rows = args[:n], args[n : n + num_carried], args[n + num_carried :]
    row_flags, stacked_flags = [x.has_lanes for x in rows], []

    def step(flags: list[bool]) -> list[bool]:
        return reaches(body.jaxpr, [x.has_lanes for x in consts] + flags + row_flags)[:num_carried]

    flags = _settle([x.has_lanes for x in start], step)

    def iterate(old: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        new = _run(body, [*consts, *map(Value, old, flags), *map(Value, row, row_flags)], lanes)
        stacked_flags[:] = [x.has_lanes for x in new[num_carried:]]
        return _carried(new[:num_carried], flags, lanes.width), [x.array for x in new[num_carried:]]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    start = _carried(start, flags, lanes.width)
    final, stacked = lax.scan(iterate, start, [x.array for x in rows], **options)
    return [*map(Value, final, flags), *map(Value, stacked, stacked_flags)]


def _checkpoint(jaxpr: Any, args: Sequence[Value], lanes: _Lanes) -> list[Value]:
    def call(arrays: list[Array]) -> list[Array]:
        own = [Value(array, x.has_lanes) for array, x in zip(arrays, args, strict=True)]
        return [_widen(x, lanes.width) for x in _run(jaxpr, own, lanes)]

    results = recomputed(call)([x.array for x in args])
    return [Value(x, True) for x in results]


def _cond(branches: Any, index: Value, args: Sequence[Value], lanes: _Lanes) -> list[Value]:
    index = index._replace(array=stored(index.array)) if index.has_lanes and lanes.on_cpu else index

    def branch(i: int) -> list[Array]:
        inner, own = lanes, args
        if index.has_lanes:
            inner = lanes.where(index.array == i)
            own = [_held_where_idle(x, inner) for x in args] if lanes.is_reversed else args
        return [_widen(x, lanes.width) for x in _run(branches[i], own, inner)]

    calls = [functools.partial(branch, i) for i in range(len(branches))]
    if not index.has_lanes:
        return [Value(x, True) for x in lax.switch(index.array, calls)]

    def if_taken(i: int) -> list[Array]:
        if not lanes.on_cpu or sum(map(cost, equations(branches[i]))) < _COSTLY_BRANCH:
            return branch(i)
        shapes = [((*x.shape, lanes.width), x.dtype) for x in branches[i].out_avals]
        is_taken = jnp.any(index.array == i)
        return lax.cond(is_taken, calls[i], lambda: [jnp.zeros(*x) for x in shapes])

    results = if_taken(0)
    for i in range(1, len(branches)):
        results = select(index.array == i, if_taken(i), results)
    return [Value(x, True) for x in results]


def _held_where_idle(x: Value, lanes: _Lanes) -> Value:
    """x with no derivative in idle lanes, where a zero cotangent might meet an infinite slope."""
    if lanes.active is None or not jnp.issubdtype(jax.typeof(x.array).dtype, jnp.inexact):
        return x
    array = _widen(x, lanes.width)
    return Value(select(lanes.active, array, lax.stop_gradient(array)), True)
