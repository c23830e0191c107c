"""How long the next segment should be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._methods.base import Attempt
from ..._tracing.fusion import stored
from .leg import Leg, Side
from .node import Node
from .system import System

# The error of a stalled series says little of the next length, which grows by this until a
# rejection halves it.
_STALLED_GROWTH = 1.1
# Aim at this share of the tolerance. On nine problems the work at matched error was least here;
# above it the rejections cost more than the longer segments save.
_TARGET_ERROR = 0.01
# The error model, and the trend of its verdicts, are trusted to change the length by these factors.
_GREATEST_GROWTH = 4.0
_TREND_RANGE = (0.25, 2.0)
# Where the state gives no time scale, start with a share of the leg that no periodic field is
# likely to be in step with.
_BLIND_START = (5**0.5 - 1) / 20
# Of the default method's substep counts, by the size of the dtype.
_COMMON_MULTIPLE = {4: 120, 8: 840}


class Stagger(NamedTuple):
    """Limits on a segment that keep it out of step with the field.

    Times that users give are round, and so are the periods of their fields. A segment that ran from
    one such time to another could find a periodic field at the same phase in every sample.
    """

    first: float = 1.0
    """A factor on the first length tried."""
    opening: float = (5**0.5 - 1) / 2
    """Just after t0 or a jump: the greatest share of `max_step`, and of the way to the next."""
    later: float | None = None
    """The same for the other segments."""

    def longest(self, leg: Leg, node: Node, stop: Float[Array, ""]) -> Float[Array, ""]:
        start, settings = node.last_jump(leg.side), leg.settings
        stretch = lax.stop_gradient(stop - start)
        is_opening = (node.t == start) & ~((start == 0) & (settings.first_step > 0))
        limit = jnp.minimum(stretch, settings.max_step)
        later = jnp.inf if self.later is None else self.later * limit
        return jnp.where(is_opening, self.opening * limit, later)


class Lengths(NamedTuple):
    next: Float[Array, ""]
    ideal: Float[Array, ""]
    """The length that would have met the target error on the last accepted segment."""
    signs_of_noise: Int[Array, ""]
    """In the last trials: none, one, or two if they ended in a rejection or at the floor."""

    @property
    def may_be_noisy(self) -> Bool[Array, ""]:
        """Whether the next trial is to measure it. On Kepler orbits one sign comes too often."""
        return self.signs_of_noise > 1


def first_lengths(system: System, leg: Leg, slope: Array, stagger: Stagger) -> Lengths:
    settings = leg.settings
    # Components are compared in units of their atol, where that gives them one.
    weights = jnp.min(settings.atol) / settings.atol
    time_scale = system.rule.time_scale(leg.y0, slope, jnp.where(jnp.all(weights > 0), weights, 1))
    span = leg.side.span(jnp.where((time_scale > 0) & (time_scale < 1), time_scale, 1))
    is_informative = (time_scale > jnp.finfo(span.dtype).eps * span) & (time_scale < 10 * span)
    guess = jnp.where(is_informative, system.rule.first_share * time_scale, _BLIND_START * span)
    length = stagger.first * jnp.where(settings.first_step > 0, settings.first_step, guess)
    length = jnp.minimum(length, settings.max_step)
    return Lengths(lax.stop_gradient(length), jnp.zeros_like(length), jnp.int32(0))


def snap(leg: Leg, t: Float[Array, ""], length: Float[Array, ""]) -> Float[Array, ""]:
    """Shorten a trial slightly, so that each substep is a whole number of the clock's ticks.

    Otherwise the times that the field sees are rounded unevenly, and extrapolation amplifies that.
    """
    multiple = _COMMON_MULTIPLE[t.itemsize]
    clock = lax.stop_gradient(jnp.abs(leg.clock(t))) + length
    substep = length / multiple - jnp.finfo(t.dtype).eps * clock
    snapped = multiple * ((clock + substep) - clock)
    return jnp.where(snapped > length / 2, snapped, length)


def is_snapped(clock: Float[Array, ""], length: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether every substep of the default method is a whole number of the clock's ticks."""
    clock, length = (jnp.abs(lax.stop_gradient(x)) for x in (clock, length))
    substep = length / _COMMON_MULTIPLE[length.itemsize]
    far = clock + length
    return jnp.abs(((far + substep) - far) - substep) <= 4 * jnp.finfo(length.dtype).eps * substep


def next_lengths(
    leg: Leg,
    lengths: Lengths,
    length: Float[Array, ""],
    attempt: Attempt,
    is_accepted: Bool[Array, ""],
    was_cut: Bool[Array, ""],
    most_growth: Float[Array, ""],
) -> Lengths:
    """Halve a rejected segment; after an accepted one, let its error set the next length."""
    length = lax.stop_gradient(length)
    has_stalled = stored(jnp.asarray(attempt.has_stalled is not None and attempt.has_stalled))
    # In float32, because XLA:CPU vectorises log and exp only there.
    excess = lax.stop_gradient(attempt.error / _TARGET_ERROR).astype(jnp.float32)
    order = jnp.asarray(attempt.order, jnp.float32)
    factor = jnp.exp(-jnp.log(excess) / order).astype(length.dtype)
    factor = jnp.where(has_stalled, jnp.maximum(factor, _STALLED_GROWTH), factor)
    factor = jnp.where(jnp.isinf(order), 2, jnp.minimum(factor, _GREATEST_GROWTH))
    ideal = length * jnp.minimum(factor, most_growth)

    # The ideal length falls steadily into a pericentre and rises out of it: expect the same again.
    has_trend = (lengths.ideal > 0) & ~jnp.isinf(order)
    trend = jnp.where(has_trend, jnp.clip(ideal / lengths.ideal, *_TREND_RANGE), 1)
    # Noise makes the ideal length a mere multiple of this one, so a fall would feed on itself.
    proposed = ideal * jnp.where(has_stalled, jnp.maximum(trend, 1), trend)
    # A segment that was cut short says little about the next one.
    proposed = jnp.where(was_cut & (ideal >= length), jnp.maximum(ideal, lengths.next), proposed)
    # A rejection is put down to truncation if the series converged, only not far enough.
    is_sign = ~is_accepted & ~((attempt.error > 1) & (attempt.error < jnp.inf))
    is_sign |= has_stalled | (attempt.has_stalled is None) | lengths.may_be_noisy
    is_second = is_sign & ~is_accepted & (lengths.signs_of_noise > 0) | (most_growth < jnp.inf)
    return Lengths(
        jnp.minimum(jnp.where(is_accepted, proposed, length / 2), leg.settings.max_step),
        jnp.where(is_accepted & ~was_cut, ideal, lengths.ideal),
        jnp.where(is_second, 2, is_sign.astype(jnp.int32)),
    )


def shortest_length(t: Float[Array, ""], side: Side) -> Float[Array, ""]:
    """Time is held in two floats, so a segment may be far shorter than the spacing of one."""
    eps = jnp.finfo(t.dtype).eps
    return eps**1.5 * jnp.maximum(t, eps * side.span(1))
