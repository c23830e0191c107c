"""Which segment of an arm comes next. Segments are dyadic, so each follows from the last."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._tracing.vectorise import select
from .arms import Problem, Segment
from .panel import Panel

# An anchor that looks singular gets the logarithmic coordinate once a segment this short fails.
_ZONE = 1 / 8
# One that is only NaN waits longer: a formula like (1 - cos x) / x^2 has no digits left near it.
_LATE_ZONE = 2.0**-8
# The longest logarithmic segment, in e-folds. Float32 has room for three between zone and anchor.
_STRIDE = 4.0
# A segment this many floats wide cannot be halved again.
_FEWEST_FLOATS = 8
# The widest segment on a pass that searches for a lone peak: 8,000 samples, in about a millisecond.
SEARCH_WIDTH = 2.0**-6


def opening(arm: Int[Array, ""], is_searching: Bool[Array, ""], dtype: np.dtype) -> Segment:
    one = jnp.ones((), dtype)
    return Segment(arm, one, jnp.where(is_searching, SEARCH_WIDTH, one), 0 * one)


def ends_stride(segment: Segment) -> Bool[Array, ""]:
    return _divides(_STRIDE, segment.top - segment.width)


def _divides(step: Float[Array, ""] | float, t: Float[Array, ""]) -> Bool[Array, ""]:
    return jnp.floor(t / step) == t / step


def following(segment: Segment, is_searching: Bool[Array, ""]) -> Segment:
    """The next segment toward the anchor, twice as wide if that keeps it dyadic."""
    top = segment.top - segment.width
    width = jnp.where(_divides(2 * segment.width, top), 2 * segment.width, segment.width)
    widest = jnp.where(is_searching & ~segment.is_logarithmic, SEARCH_WIDTH, _STRIDE)
    return segment._replace(top=top, width=jnp.minimum(width, widest))


def retry(problem: Problem, segment: Segment, panel: Panel) -> Segment:
    """The outer half of a rejected segment, or the start of the logarithmic zone."""
    is_singular = panel.grows_at_anchor | problem.arm(segment.arm).is_infinite
    enters_zone = is_singular & (segment.top <= _ZONE)
    enters_zone |= panel.is_anchor_unseen & (segment.top <= _LATE_ZONE)
    enters_zone &= segment.is_anchored & has_room(problem, segment, segment.top)
    zone = Segment(segment.arm, 0 * segment.top, 0 * segment.top + _STRIDE, segment.top)
    return select(enters_zone, zone, segment._replace(width=segment.width / 2))


def has_room(problem: Problem, segment: Segment, u: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether floats can tell a stride beyond u from the anchor."""
    arm, info = problem.arm(segment.arm), jnp.finfo(u.dtype)
    u = u * math.exp(-_STRIDE)
    least = jnp.maximum(_FEWEST_FLOATS * info.eps * jnp.abs(arm.origin), info.tiny / info.eps)
    # Far out, x^2 must stay finite.
    is_in_range = u > jnp.abs(arm.reach) * math.sqrt(info.tiny)
    is_distinct = (jnp.abs(arm.reach) * u > least) & (u > info.tiny / info.eps)
    return jnp.where(arm.is_infinite, is_in_range, is_distinct)


def is_narrow(problem: Problem, segment: Segment) -> Bool[Array, ""]:
    arm, info = problem.arm(segment.arm), jnp.finfo(segment.top.dtype)
    coordinate = jnp.where(segment.is_logarithmic, 1 - segment.top, segment.top)
    du = segment.width * jnp.where(segment.is_logarithmic, segment.u_at(segment.top), 1)
    spacing = _FEWEST_FLOATS * info.eps
    is_blurred = ~arm.is_infinite & (jnp.abs(arm.reach) * du <= spacing * jnp.abs(arm.origin))
    return is_blurred | (segment.width <= jnp.maximum(spacing * coordinate, info.tiny / info.eps))
