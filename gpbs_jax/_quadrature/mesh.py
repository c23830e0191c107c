"""Which segment of an arm comes next. Segments are dyadic, so each follows from the last."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .arms import Arms, Setup, Span
from .panel import Panel

# An anchor that looks singular gets the logarithmic coordinate once a segment this short fails.
_ZONE = 1 / 8
# One that is only NaN waits longer: a formula like (1 - cos x) / x^2 has no digits left near it.
_LATE_ZONE = 2.0**-8
# The longest logarithmic segment, in e-folds. Float32 has room for three between zone and anchor.
STRIDE = 4.0
# A segment this many floats wide cannot be halved again.
_FEWEST_FLOATS = 8
# A linear segment this many times the least float is the narrowest whose samples do not underflow.
_LEAST_WIDTH = 2.0**11


def opening(arm: Int[Array, ""], dtype: np.dtype) -> Span:
    one = jnp.ones((), dtype)
    return Span(arm, one, one, 0 * one)


def logarithmic(segment: Span, width: float) -> Span:
    """The first segment of a zone that takes the place of an anchored one."""
    return Span(segment.arm, 0 * segment.top, 0 * segment.top + width, segment.top)


def ends_stride(segment: Span) -> Bool[Array, ""]:
    return _divides(STRIDE, segment.top - segment.width)


def _divides(step: Float[Array, ""] | float, t: Float[Array, ""]) -> Bool[Array, ""]:
    return jnp.floor(t / step) == t / step


def following(segment: Span, widest: Float[Array, ""] | float = STRIDE) -> Span:
    """The next segment toward the anchor, twice as wide if that keeps it dyadic."""
    top = segment.top - segment.width
    width = jnp.where(_divides(2 * segment.width, top), 2 * segment.width, segment.width)
    return segment._replace(top=top, width=jnp.minimum(width, widest))


def onward(problem: Setup, segment: Span) -> Span:
    """The same, but far out each stride is a new zone, so that t keeps its digits."""
    after = following(segment)
    is_new = segment.is_logarithmic & problem.arm(segment.arm).is_infinite & ends_stride(segment)
    return select(is_new, after._replace(top=0 * after.top, zone=segment.bottom), after)


def retry(problem: Setup, segment: Span, panel: Panel) -> Span:
    """The outer half of a rejected segment, or the start of the logarithmic zone."""
    is_singular = panel.grows_at_anchor | problem.arm(segment.arm).is_infinite
    enters_zone = is_singular & (segment.top <= _ZONE)
    enters_zone |= panel.is_anchor_unseen & (segment.top <= _LATE_ZONE)
    enters_zone &= segment.is_anchored & has_room(problem, segment, segment.top)
    half = segment._replace(width=segment.width / 2)
    return select(enters_zone, logarithmic(segment, STRIDE), half)


def least_u(arm: Arms) -> Float[Array, ""]:
    """The nearest to the anchor that floats can go."""
    info, reach = jnp.finfo(arm.reach.dtype), jnp.abs(arm.reach)
    least = _LEAST_WIDTH * info.tiny
    distance = jnp.maximum(_FEWEST_FLOATS * info.eps * jnp.abs(arm.origin), least)
    return jnp.where(
        arm.is_infinite, STRIDE * info.tiny * reach, jnp.maximum(distance / reach, least)
    )


def has_room(
    problem: Setup, segment: Span, u: Float[Array, ""], depth: Float[Array, ""] | float = 1.0
) -> Bool[Array, ""]:
    """Whether floats can tell a stride beyond u from the anchor."""
    arm, info = problem.arm(segment.arm), jnp.finfo(u.dtype)
    u, reach = u * math.exp(-STRIDE), jnp.abs(arm.reach)
    least = jnp.maximum(_FEWEST_FLOATS * info.eps * jnp.abs(arm.origin), info.tiny / info.eps)
    # Far out, x^2 must stay finite, unless a search has found the integrand at a depth beyond that.
    overflow = reach * math.sqrt(info.tiny)
    is_in_range = u > jnp.where(depth < overflow * math.exp(STRIDE), least_u(arm), overflow)
    is_distinct = (reach * u > least) & (u > info.tiny / info.eps)
    return jnp.where(arm.is_infinite, is_in_range, is_distinct)


def is_narrow(problem: Setup, segment: Span) -> Bool[Array, ""]:
    arm, info = problem.arm(segment.arm), jnp.finfo(segment.top.dtype)
    coordinate = jnp.where(segment.is_logarithmic, 1 - segment.top, segment.top)
    du = segment.width * jnp.where(segment.is_logarithmic, segment.u_at(segment.top), 1)
    spacing = _FEWEST_FLOATS * info.eps
    is_blurred = ~arm.is_infinite & (jnp.abs(arm.reach) * du <= spacing * jnp.abs(arm.origin))
    least = jnp.maximum(spacing * coordinate, _LEAST_WIDTH * info.tiny)
    return is_blurred | (segment.width <= least)
