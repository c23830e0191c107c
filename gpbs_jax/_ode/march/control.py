"""How long the next segment should be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._backend.fusion import stored
from ..._schemes.base import Scheme, StepResult, Stretch
from .node import Node
from .problem import Leg, Side

# The error of a stalled series says little of the next length, which grows by this until a
# rejection halves it.
_STALLED_GROWTH = 1.1
# The error model, and the trend of its verdicts, are trusted to change the length by these factors.
_GREATEST_GROWTH = 4.0
_TREND_RANGE = (0.25, 2.0)
# Where the state gives no time scale, start with a share of the leg that no periodic field is
# likely to be in step with.
_BLIND_START = (5**0.5 - 1) / 20
# Over these tolerances the first segment lengthens, since a solve may have only a few.
_LOOSE_RANGE = (1e-4, 1e-1)
_SHORTEST_START = _GREATEST_GROWTH**-4
# A stretched step that overshot is tried again at this share of the length that should just fit.
_AIM = 0.99


class Lengths(NamedTuple):
    next: Float[Array, ""]
    ideal: Float[Array, ""]
    """The length that would have met the target error on the last accepted segment."""


def time_scale(y: Float[Array, " d"], slope: Array, atol: Float[Array, " d"]) -> Float[Array, ""]:
    """Roughly how long the state takes to change by its own size."""
    # Components are compared in units of their atol, where that gives them one.
    weights = jnp.min(atol) / atol
    weights = jnp.where(jnp.all(weights > 0), weights, 1)[: len(slope)]
    rows = jnp.concatenate([y, slope]).reshape(-1, len(slope))
    sizes = jnp.max(jnp.abs(weights[None] * rows), axis=1)
    if len(sizes) == 2:
        return sizes[0] / sizes[1]
    return jnp.fmin(jnp.sqrt(sizes[0]) / jnp.sqrt(sizes[2]), sizes[0] / sizes[1])


def first_lengths(leg: Leg, scale: Float[Array, ""], share: float) -> Lengths:
    """With this share of the time scale, if that says anything."""
    settings = leg.settings
    span = leg.side.span(jnp.where((scale > 0) & (scale < 1), scale, 1))
    is_informative = (scale > jnp.finfo(span.dtype).eps * span) & (scale < 10 * span)
    looseness = jnp.sqrt(jnp.sqrt(jnp.clip(settings.rtol, *_LOOSE_RANGE) / _LOOSE_RANGE[0]))
    guess = jnp.where(is_informative, share * looseness * scale, _BLIND_START * span)
    length = settings.variant.first * jnp.where(settings.first_step > 0, settings.first_step, guess)
    # A sibling stops short of the first output, or it would round that side step as the solve did.
    times = leg.targets.places.t[:2]
    nearest = jnp.min(jnp.where(times > 0, times, jnp.inf))
    short = jnp.maximum(settings.variant.later * nearest, _SHORTEST_START * length)
    length = jnp.minimum(jnp.minimum(length, short), settings.max_step)
    return Lengths(lax.stop_gradient(length), jnp.zeros_like(length))


def longest_length(leg: Leg, node: Node, stop: Float[Array, ""]) -> Float[Array, ""]:
    """That which keeps a segment out of step with the field; see `Variant`."""
    start, settings = node.last_jump(leg.side), leg.settings
    limit = jnp.minimum(lax.stop_gradient(stop - start), settings.max_step)
    is_opening = (node.t == start) & ~((start == 0) & (settings.first_step > 0)) | (limit == 0)
    return jnp.where(is_opening, settings.variant.opening, settings.variant.later) * limit


def next_lengths(
    lengths: Lengths,
    length: Float[Array, ""],
    result: StepResult,
    is_accepted: Bool[Array, ""],
    was_cut: Bool[Array, ""],
    max_step: Float[Array, ""],
    target_error: float = Scheme.target_error,
) -> Lengths:
    """Halve a rejected segment; after an accepted one, let its error set the next length."""
    length, has_stalled = lax.stop_gradient(length), stored(jnp.asarray(result.has_stalled))
    # In float32, because XLA:CPU vectorises log and exp only there.
    excess = lax.stop_gradient(result.error / target_error).astype(jnp.float32)
    order = jnp.asarray(result.order, jnp.float32)
    factor = jnp.exp(-jnp.log(excess) / order).astype(length.dtype)
    factor = jnp.where(has_stalled, jnp.maximum(factor, _STALLED_GROWTH), factor)
    factor = jnp.where(jnp.isinf(order), 2, jnp.minimum(factor, _GREATEST_GROWTH))
    ideal = length * jnp.minimum(factor, result.most_growth)

    # The ideal length falls steadily into a pericentre and rises out of it: expect the same again.
    has_trend = (lengths.ideal > 0) & ~jnp.isinf(order)
    trend = jnp.where(has_trend, jnp.clip(ideal / lengths.ideal, *_TREND_RANGE), 1)
    # Noise makes the ideal length a mere multiple of this one, so a fall would feed on itself.
    proposed = ideal * jnp.where(has_stalled, jnp.maximum(trend, 1), trend)
    # A segment that was cut short says little about the next one.
    proposed = jnp.where(was_cut & (ideal >= length), jnp.maximum(ideal, lengths.next), proposed)
    return Lengths(
        jnp.minimum(jnp.where(is_accepted, proposed, length / 2), max_step),
        jnp.where(is_accepted & ~was_cut, ideal, lengths.ideal),
    )


def stretched(
    lengths: Lengths,
    length: Float[Array, ""],
    stretch: Stretch,
    is_accepted: Bool[Array, ""],
    room: Float[Array, ""],
) -> Lengths:
    """The next lengths, for a scheme that `stretches`. A step beyond its room aims just short."""
    length, (taken, pace, _), room = lax.stop_gradient((length, stretch, room))
    # One of the secant and the tangent falls short, whichever way the time is curved.
    aimed = _AIM * jnp.minimum(length * room / taken, length - (taken - room) / pace)
    shorter = jnp.where((taken > room) & (aimed > length / 16), aimed, lengths.next)
    return Lengths(
        jnp.where(is_accepted, pace * lengths.next, shorter),
        jnp.where(is_accepted, pace, 1) * lengths.ideal,
    )


def is_too_short(
    side: Side, t: Float[Array, ""], length: Float[Array, ""], lengths: Lengths, result: StepResult
) -> Bool[Array, ""]:
    """Time is held in two floats, so a segment may be far shorter than the spacing of one.

    But rounding blunts a pole or a collision, and the march would go through.
    """
    eps = float(jnp.finfo(t.dtype).eps)
    shortest = eps**1.5 * jnp.maximum(t, eps * side.span(1))
    return (lengths.next <= shortest) | result.is_steep & (length < eps**0.75 * t)
