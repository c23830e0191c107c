"""Error control: what a segment is allowed, and how long the next one should be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._methods.base import Attempt, Method, Rule, rms
from .leg import Leg

# The least error asked of a segment, in units of eps: against the state, whose own rounding that
# is, and against the increment, whose rounding the convergence tests would otherwise take for
# error.
_STATE_FLOOR = 1.0
_INCREMENT_FLOOR = 16.0
# A field can be noisier than that: cos(t) at large t, or a force between two distant bodies. Then
# the series stalls, and shorter segments hardly help. So a stalled series is always allowed the
# first of these multiples of eps (by the size of the dtype), about eight times what the levels
# amplify. A finer solve may also relax to a share of the user's tolerance, but not past the second,
# where a jump is likelier than noise.
_STALLED_FLOORS = {4: (64.0, 256.0), 8: (256.0, 1e5)}
_STALLED_SHARE = 1 / 4
# Its error says little of the next length, which grows by this until a rejection halves it.
_STALLED_GROWTH = 1.1
# In float32 a finer solve keeps to the levels of this tolerance, and takes more segments. The
# rounding that a fifth level amplifies made error bars three times wider.
_FOUR_LEVELS = 1e-4

# Aim at this share of the tolerance. On nine problems the work at matched error was least here;
# above it the rejections cost more than the longer segments save.
_TARGET_ERROR = 0.01
# The error model, and the trend of its verdicts, are trusted to change the length by these factors.
_GREATEST_GROWTH = 4.0
_TREND_RANGE = (0.25, 2.0)
# Start with this share of the state's time scale; from 0.3 to 0.6 made little difference. Where the
# state gives no scale, use a share of the leg that no periodic field is likely to be in step with.
_FIRST_SHARE = 0.47
_BLIND_START = (5**0.5 - 1) / 20
# Of the default method's substep counts, by the size of the dtype.
_COMMON_MULTIPLE = {4: 120, 8: 840}


class SegmentTolerance(NamedTuple):
    """A share of atol + rtol |y|, raised where needed to what rounding allows."""

    y: Float[Array, " d"]
    rtol: Float[Array, ""]
    atol: Float[Array, " d"]
    relative: Float[Array, ""]
    share: float

    @classmethod
    def of(cls, leg: Leg, y: Float[Array, " d"], share: float = 1.0) -> "SegmentTolerance":
        relative = share * leg.relative_tolerance
        if share < 1 and y.dtype == jnp.float32:
            relative = jnp.maximum(relative, _FOUR_LEVELS)
        return cls(y, leg.rtol, leg.atol, relative, share)

    def __call__(self, increment: Float[Array, " d"], /) -> Float[Array, " d"]:
        # Even at the floor, a finer solve must get a mesh, and rounding errors, of its own.
        return self._allowed(increment, self.share, _STATE_FLOOR * (1 + self.share) / 2)

    def with_free_component(self) -> "SegmentTolerance":
        """The tolerance for one more component, which may have any error."""
        huge = jnp.full(1, jnp.finfo(self.y.dtype).max ** 0.5, self.y.dtype)
        return self._replace(y=jnp.pad(self.y, (0, 1)), atol=jnp.concatenate([self.atol, huge]))

    def converge(self, method: Method, rule: Rule) -> Attempt:
        """The method's attempt, judged more leniently if its series has stalled."""
        attempt = method.converge(rule, self)
        mean, remainder = lax.stop_gradient((attempt.mean, jnp.asarray(attempt.remainder)))
        lenient = self._allowed_if_stalled(mean)
        relief = rms(remainder / lenient) / rms(remainder / self(mean))
        return attempt._replace(error=attempt.error * jnp.where(relief > 0, relief, 1))

    def _allowed_if_stalled(self, increment: Float[Array, " d"]) -> Float[Array, " d"]:
        least, most = _STALLED_FLOORS[increment.itemsize]
        return jnp.minimum(
            self._allowed(increment, max(self.share, _STALLED_SHARE), least),
            self._allowed(increment, self.share, most),
        )

    def _allowed(
        self, increment: Float[Array, " d"], share: float, floor: float
    ) -> Float[Array, " d"]:
        info = jnp.finfo(self.y.dtype)
        size = jnp.maximum(jnp.abs(self.y), jnp.abs(self.y + increment))
        rounding = info.eps * (floor * size + _INCREMENT_FLOOR * jnp.abs(increment))
        return jnp.maximum(share * (self.atol + self.rtol * size), rounding) + info.tiny


class Pace(NamedTuple):
    next_length: Float[Array, ""]
    ideal_length: Float[Array, ""]
    """The length that would have met the target error on the last accepted segment."""


def first_pace(leg: Leg, time_scale: Float[Array, ""]) -> Pace:
    span = leg.end - leg.begin
    is_informative = (time_scale > jnp.finfo(span.dtype).eps * span) & (time_scale < 10 * span)
    guess = jnp.where(is_informative, _FIRST_SHARE * time_scale, _BLIND_START * span)
    length = leg.first_share * jnp.where(leg.first_step > 0, leg.first_step, guess)
    length = jnp.minimum(length, leg.max_step)
    return Pace(lax.stop_gradient(length), jnp.zeros_like(length))


def snap(leg: Leg, t: Float[Array, ""], length: Float[Array, ""]) -> Float[Array, ""]:
    """Shorten a trial slightly, so that each substep is a whole number of the clock's ticks.

    Otherwise the times that the field sees are rounded unevenly, and extrapolation amplifies that.
    """
    multiple = _COMMON_MULTIPLE[t.itemsize]
    clock = lax.stop_gradient(jnp.abs(leg.origin + leg.direction * t)) + length
    substep = length / multiple - jnp.finfo(t.dtype).eps * clock
    snapped = multiple * ((clock + substep) - clock)
    return jnp.where(snapped > length / 2, snapped, length)


def next_pace(
    leg: Leg,
    pace: Pace,
    length: Float[Array, ""],
    attempt: Attempt,
    is_accepted: Bool[Array, ""],
    was_cut: Bool[Array, ""],
) -> Pace:
    """Halve a rejected segment; after an accepted one, let its error set the next length."""
    length = lax.stop_gradient(length)
    # In float32, because XLA:CPU vectorises log and exp only there.
    excess = lax.stop_gradient(attempt.error / _TARGET_ERROR).astype(jnp.float32)
    order = jnp.asarray(attempt.order, jnp.float32)
    factor = jnp.exp(-jnp.log(excess) / order).astype(length.dtype)
    factor = jnp.where(attempt.has_stalled, jnp.maximum(factor, _STALLED_GROWTH), factor)
    ideal = length * jnp.where(jnp.isinf(order), 2, jnp.minimum(factor, _GREATEST_GROWTH))

    # The ideal length falls steadily into a pericentre and rises out of it: expect the same again.
    has_trend = (pace.ideal_length > 0) & ~jnp.isinf(order)
    proposed = ideal * jnp.where(has_trend, jnp.clip(ideal / pace.ideal_length, *_TREND_RANGE), 1)
    # A segment cut short by a jump says little about the next one.
    proposed = jnp.where(
        was_cut & (ideal >= length), jnp.maximum(ideal, pace.next_length), proposed
    )
    return Pace(
        jnp.minimum(jnp.where(is_accepted, proposed, length / 2), leg.max_step),
        jnp.where(is_accepted & ~was_cut, ideal, pace.ideal_length),
    )


def shortest_length(t: Float[Array, ""], end: Float[Array, ""]) -> Float[Array, ""]:
    """Time is held in two floats, so a segment may be far shorter than the spacing of one."""
    eps = jnp.finfo(t.dtype).eps
    return eps**1.5 * jnp.maximum(t, eps * end)
