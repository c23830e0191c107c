"""A user's field joined to a base rule."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._rules.symmetric import Segment, SymmetricRule
from .._tracing.function import Function
from .leg import Leg, Move, pick


@dataclasses.dataclass(frozen=True)
class System:
    field: Function
    rule: SymmetricRule

    def __call__(self, t: Array, position: Array, params: tuple[Array, tuple[Array, ...]]) -> Array:
        """The field, held inside a window of time that rounding cannot then leave."""
        window, consts = params
        held = lax.stop_gradient(jnp.clip(t, window[0], window[1]))
        return self.field(held + (t - lax.stop_gradient(t)), position, consts)

    def segment(self, leg: Leg, move: Move) -> Segment:
        """The move in the user's own time."""
        t = leg.origin + leg.direction * move.t
        params = (pick(leg.windows, move.piece), leg.params)
        slope = self(t, self.rule.position(move.y), params)
        return Segment(t, leg.direction * move.length, move.y, slope, params)

    def levels(self, leg: Leg, move: Move) -> "Levels":
        segment = self.segment(leg, move)
        return Levels(self.rule.stride, jax.jit(lambda n: self.rule.increment(self, segment, n)))


@dataclasses.dataclass(frozen=True)
class Levels:
    """A base rule bound to one segment, as a method sees it."""

    stride: int
    increment: Callable[[Int[ArrayLike, ""]], Float[Array, " d"]]

    def __call__(self, n: Int[ArrayLike, ""], /) -> Float[Array, " d"]:
        return self.increment(n)
