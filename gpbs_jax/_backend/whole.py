"""Calls that are mapped over lanes as a whole.

A field that holds more than arithmetic is wrapped in a `jit` with one of these names. JAX keeps the
name through every derivative, so `vectorise` finds the call in whatever a driver makes of it.
"""

import enum
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .jaxprs import nested
from .operations import SEPARABLE


class Value(NamedTuple):
    array: Any
    has_lanes: bool = False


Call = Callable[[list[Any]], Sequence[Any]]


class Mapping(enum.Enum):
    """How a call is mapped. In none of the ways does it see the values of an idle lane."""

    SEPARATELY = "gpbs_lanes_last"
    """One operation at a time. It has a loop, which an idle lane's values might never end."""
    TOGETHER = "gpbs_vmap"
    """By one `jax.vmap`."""
    IN_TURN = "gpbs_loop"
    """One lane after another, so that its effects are those of each member alone."""

    @classmethod
    def for_pure(cls, equations: Iterable[Any]) -> "Mapping | None":
        """What a function with these equations and no effects needs; None for plain arithmetic."""
        names = {equation.primitive.name for equation in equations}
        if not names <= SEPARABLE:
            return cls.TOGETHER
        return cls.SEPARATELY if "while" in names else None

    @classmethod
    def of(cls, equation: Any) -> "Mapping | None":
        """The mark on an equation, if it has one."""
        name = equation.params["name"] if equation.primitive.name == "jit" else None
        return next((mapping for mapping in cls if mapping.value == name), None)

    @classmethod
    def within(cls, equation: Any) -> "set[Mapping]":
        return {mapping for inner in nested(equation) if (mapping := cls.of(inner))}

    def mark(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        def named(*args: Any) -> Any:
            return fn(*args)

        named.__name__ = self.value
        staged = jax.jit(named)

        def call(*args: Any) -> Any:
            with jax.disable_jit(False):
                return staged(*args)

        return call


def together(call: Call, args: Sequence[Value]) -> list[Value]:
    """`jax.vmap` in its usual form, with the axis first, which every batching rule supports.

    A result that does not come to depend on the lanes gets none. Equinox relies on that to keep the
    test of an error a true branch.
    """
    flags: list[bool] = []

    @jax.custom_batching.custom_vmap
    def note(results: list[Array]) -> list[Array]:
        return results

    @note.def_vmap
    def _(size: int, is_batched: Sequence[list[bool]], results: list[Array]) -> Any:
        flags[:] = is_batched[0]
        return results, is_batched[0]

    def sorted_by_flag(arrays: list[Array]) -> tuple[list[Array], list[Array]]:
        results = list(call(arrays))
        flags[:] = [False] * len(results)
        note(lax.stop_gradient(results))
        pairs = list(zip(results, flags, strict=True))
        return [x for x, flag in pairs if flag], [x for x, flag in pairs if not flag]

    axes = [0 if x.has_lanes else None for x in args]
    arrays = [jnp.moveaxis(x.array, -1, 0) if x.has_lanes else x.array for x in args]
    mapped, shared = map(iter, jax.vmap(sorted_by_flag, (axes,), (-1, None))(arrays))
    return [Value(next(mapped if flag else shared), flag) for flag in flags]


def in_turn(call: Call, args: Sequence[Value], active: Bool[Array, " lanes"] | None) -> list[Value]:
    """A loop over the lanes. An idle one is skipped, and its results are zero."""

    def one(item: tuple[Array | None, dict[int, Array]]) -> list[Array]:
        is_active, own = item
        return only_if(is_active, lambda: list(call([own.get(i, x) for i, x in enumerate(arrays)])))

    arrays = [x.array for x in args]
    rows = {i: jnp.moveaxis(x.array, -1, 0) for i, x in enumerate(args) if x.has_lanes}
    return [Value(jnp.moveaxis(x, 0, -1), True) for x in lax.map(one, (active, rows))]


def on_active(
    call: Callable[[Sequence[Value]], list[Value]],
    args: Sequence[Value],
    active: Bool[Array, " lanes"] | None,
) -> list[Value]:
    """A call in which idle lanes repeat the work of an active one, and get results of zero."""
    if active is None:
        return call(args)
    donor, flags = jnp.argmax(active), []

    def mask(x: Value, other: Callable[[Array], Array]) -> Array:
        if not x.has_lanes:
            return x.array
        shape = x.array.shape
        return lax.select(jnp.broadcast_to(active, shape), x.array, other(x.array))

    def borrowed(x: Array) -> Array:
        return jnp.broadcast_to(lax.dynamic_index_in_dim(x, donor, x.ndim - 1), x.shape)

    def run() -> list[Array]:
        results = call([x._replace(array=mask(x, borrowed)) for x in args])
        flags[:] = [x.has_lanes for x in results]
        return [mask(x, jnp.zeros_like) for x in results]

    return list(map(Value, only_if(jnp.any(active), run), flags))


def only_if(condition: Bool[Array, ""] | None, fn: Callable[[], list[Array]]) -> list[Array]:
    """The results of `fn`, or else zeros."""
    if condition is None:
        return fn()
    staged = jax.jit(fn)
    shapes = staged.eval_shape()
    return lax.cond(condition, staged, lambda: [jnp.zeros(x.shape, x.dtype) for x in shapes])
