"""A leg: the part of a solve that runs one way from t0, in the flat form that the drivers use.

Inside a leg, time is the distance s >= 0 from t0, so a far epoch costs no accuracy and the drivers
need not know which way they run.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._rules.symmetric import Segment, SymmetricRule
from .field import Function

# The least error asked of a segment, in units of eps: against the state, whose own rounding that is,
# and against the increment, whose rounding the convergence tests would otherwise take for error.
_STATE_FLOOR = 1.0
_INCREMENT_FLOOR = 16.0
# Error bars need up to 2.5 times the segments of the values, at the fewest levels.
_SECOND_PASS_BUDGET = 4
MOST_STEPS = 2**28


class Leg(NamedTuple):
    y0: Float[Array, " d"]
    targets: Float[Array, " n"]
    """Output times, increasing. Only the first `count` are used."""
    jumps: Float[Array, " j"]
    """Times where the field jumps, increasing; infinite for those not ahead."""
    origin: Float[Array, ""]
    """The user's t0."""
    params: tuple[Array, ...]
    count: Int[Array, ""]
    begin: Float[Array, ""]
    """When `y0` holds: zero, except when dense output resumes a solve."""
    direction: Float[Array, ""]
    windows: Float[Array, "j+1 2"]
    """The least and greatest of the user's times that the field may see after each jump."""
    rtol: Float[Array, ""]
    atol: Float[Array, " d"]
    first_step: Float[Array, ""]
    """Zero to have one chosen."""
    max_step: Float[Array, ""]
    max_steps: Int[Array, ""]
    spread: Float[Array, " d"]
    """The deviation of `y0`: zero, except when dense output resumes a solve."""

    @property
    def relative_tolerance(self) -> Float[Array, ""]:
        return jnp.where(self.rtol > 0, self.rtol, jnp.min(self.atol))

    def for_second_pass(self, count: Int[Array, ""]) -> "Leg":
        """The leg up to its first `count` targets, with room for a finer mesh."""
        return self._replace(count=count, max_steps=_SECOND_PASS_BUDGET * self.max_steps + 1000)

    def to_end_only(self) -> "Leg":
        """The same mesh, with no outputs on the way."""
        return self._replace(targets=self.end[None], count=jnp.minimum(self.count, 1))

    def leaf_numbers(self) -> Any:
        """A Leg that holds the position of each leaf."""
        treedef = jax.tree.structure(self)
        return treedef.unflatten(range(treedef.num_leaves))

    @property
    def end(self) -> Float[Array, ""]:
        return pick(self.targets, jnp.maximum(self.count - 1, 0))


def pick(rows: Array, index: Int[Array, ""]) -> Array:
    """`rows[index]`, without a gather in the common case of one row."""
    return rows[0] if len(rows) == 1 else rows.at[index].get(mode="clip")


class Move(NamedTuple):
    """One extrapolated step: a trial segment, or a side step from a segment's start to an output."""

    t: Float[Array, ""]
    length: Float[Array, ""]
    y: Float[Array, " d"]
    piece: Int[Array, ""]
    """The number of jumps passed."""
    serial: Int[Array, ""]
    """The number of segments tried before."""


@dataclasses.dataclass(frozen=True)
class System:
    """A user's field with the base rule that suits it."""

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


class SegmentTolerance(NamedTuple):
    """atol + rtol |y|, raised where needed to what rounding allows."""

    y: Float[Array, " d"]
    rtol: Float[Array, ""]
    atol: Float[Array, " d"]
    relative: Float[Array, ""]
    share: float
    """How much of the user's tolerance to allow."""

    @classmethod
    def of(cls, leg: Leg, y: Float[Array, " d"], share: float = 1.0) -> "SegmentTolerance":
        return cls(y, leg.rtol, leg.atol, leg.relative_tolerance, share)

    def __call__(self, increment: Float[Array, " d"], /) -> Float[Array, " d"]:
        info = jnp.finfo(self.y.dtype)
        size = jnp.maximum(jnp.abs(self.y), jnp.abs(self.y + increment))
        noise = _INCREMENT_FLOOR * info.eps * jnp.abs(increment)
        floor = _STATE_FLOOR * info.eps * size + noise
        if self.share < 1:
            # A component whose field cancels to zero inherits the rounding of the others.
            floor = jnp.maximum(floor, jnp.minimum(self.atol, jnp.max(noise)))
        return jnp.maximum(self.share * (self.atol + self.rtol * size), floor) + info.tiny
