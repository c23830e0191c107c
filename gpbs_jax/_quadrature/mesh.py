"""Where the integrand is sampled: the changes of variable, and the sequence of segments.

The limits and breakpoints divide the interval into pieces, and each piece is cut near its middle
into two *half-intervals*. A half-interval has its own variable u, which is 0 at its *endpoint* (the
limit or breakpoint) and 1 at the cut:

    x = origin + length * u            for a finite endpoint
    x = origin + length * (1 / u - 1)  for an infinite endpoint

Floats are densest near zero, so u resolves both ends of a piece equally well. The loop covers each
half-interval with segments from u = 1 down to u = 0. Segments are dyadic (each starts at a multiple
of its width, which is a power of two), so each follows from the one before and none is stored.

Next to a singular endpoint the variable changes again, to t = log(u / u0) <= 0, in which a power of
u is a smooth exponential. The range u < u0 is the *logarithmic zone*. Its segments never arrive at
the endpoint, so `tail.py` decides when to stop and estimates the remainder.

A problem holds two lists of half-intervals, one after the other. The second list has zero as an
extra breakpoint. The search and the whole real line use that list, because there the scale of x is
unknown, and only the neighbourhood of an endpoint is resolved at every scale.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select

# A finite piece [a, b] is cut at a + _CUT * (b - a). Unlike 1/2, this fraction puts no sample on a
# round number, where integrands have their removable singularities, nor in step with a period that
# divides the interval.
_CUT = 0.4871393
# A piece [a, inf) with a > 0 is cut at about a + max(1, _FAR_LENGTH * a), so that its finite half
# holds many floats even if a is huge.
_FAR_LENGTH = 2.0**-10
# Up to _MOST_SELECTED half-intervals, the number for an integral without breakpoints, a chain of
# selections picks one faster than indexing does.
_MOST_SELECTED = 6
# A rejected segment [0, u0] becomes a logarithmic zone if the endpoint is infinite or looks
# singular, and u0 <= _LOG_ZONE. Chosen by trial.
_LOG_ZONE = 1 / 8
# If the integrand is merely NaN at the endpoint, the zone starts only once u0 <= _LATE_LOG_ZONE,
# because a formula such as (1 - cos x) / x^2 has no digits left close to the endpoint.
_LATE_LOG_ZONE = 2.0**-8
# The greatest width in t of a segment, called a *log step*. In float32 about three log steps fit
# between the start of the zone and an endpoint other than zero.
LOG_STEP = 4.0
# Two points count as distinct if they are over _FEWEST_FLOATS * eps * |x| apart. Chosen by trial.
_FEWEST_FLOATS = 8
# No segment is narrower than _LEAST_WIDTH * tiny, or its samples would underflow.
_LEAST_WIDTH = 2.0**11


class HalfInterval(NamedTuple):
    """The map from u to x for one half-interval, or for a vector of them."""

    origin: Float[Array, "*n"]
    """The endpoint if that is finite, and otherwise x at u = 1."""
    length: Float[Array, "*n"]
    """The signed scale of the map. It is 0 for an empty piece, and NaN for invalid limits."""
    middle: Float[Array, "*n"]
    """x at u = 1, which is exactly the same for both halves of a piece."""
    inset: Float[Array, "*n"]
    """A last digit or two that is added to x at u = 0, to sample the near side of a jump."""
    is_infinite: Bool[Array, "*n"]


class QuadSegment(NamedTuple):
    """The range [top - width, top] of u, or of t, on one half-interval."""

    half_index: Int[Array, ""]
    """The position of the half-interval in `QuadProblem.halves`."""
    top: Float[Array, ""]
    width: Float[Array, ""]
    u0: Float[Array, ""]
    """Zero if the variable is u. Otherwise the variable is t = log(u / u0)."""

    @property
    def is_logarithmic(self) -> Bool[Array, ""]:
        return self.u0 > 0

    @property
    def touches_endpoint(self) -> Bool[Array, ""]:
        return ~self.is_logarithmic & (self.width == self.top)

    @property
    def ends_log_step(self) -> Bool[Array, ""]:
        """Whether the inner end, the one nearer the endpoint, is at a multiple of `LOG_STEP`."""
        return _divides(LOG_STEP, self.top - self.width)

    @property
    def u_inner(self) -> Float[Array, ""]:
        return self.u_at(self.top - self.width)

    @property
    def u_outer(self) -> Float[Array, ""]:
        return self.u_at(self.top)

    def u_at(self, coordinate: Float[Array, ""]) -> Float[Array, ""]:
        """u at a value of the segment's own variable."""
        return jnp.where(self.is_logarithmic, self.u0 * jnp.exp(coordinate), coordinate)


class QuadProblem(NamedTuple):
    """The numbers that define one integral. Only `halves.origin` and `parameters` have tangents."""

    halves: HalfInterval
    """Both lists of half-intervals."""
    parameters: tuple[Array, ...]
    """The arrays that the user's function reads, from `args` or from its closure."""
    rtol: Float[Array, ""]
    atol: Float[Array, " d"]
    max_steps: Int[Array, ""]
    effects: tuple[Array, ...] = ()
    """The sums of `Integrand.effects`, if those weight the control tangent of a derivative."""

    @property
    def second_list(self) -> int:
        """The index at which the second list starts. That list is longer by two entries."""
        return len(self.halves.origin) // 2 - 1

    def ends_list(self, index: Int[Array, ""]) -> Bool[Array, ""]:
        return (index == self.second_list - 1) | (index == len(self.halves.origin) - 1)

    def half_interval(self, segment: QuadSegment) -> HalfInterval:
        """The half-interval on which a segment lies."""

        def pick(field: Array) -> Array:
            if len(field) > _MOST_SELECTED:
                return field.at[segment.half_index].get(mode="clip")
            return functools.reduce(
                lambda picked, i: jnp.where(segment.half_index == i, field[i], picked),
                range(1, len(field)),
                field[0],
            )

        return jax.tree.map(pick, self.halves)


# Cutting the interval.


def cut(a: Float[Array, ""], b: Float[Array, ""], breakpoints: Float[Array, " n"]) -> HalfInterval:
    """Both lists of half-intervals for [a, b]. A NaN among the arguments makes every length NaN."""
    # If the user has a breakpoint at zero, a fixed one in the same place would take away its
    # derivative. The extra breakpoint is then put at a, where it adds an empty piece.
    extra = jnp.where(jnp.any(breakpoints == 0), a, 0)
    lists = _halve_pieces(a, b, breakpoints), _halve_pieces(a, b, jnp.append(breakpoints, extra))
    halves = jax.tree.map(lambda *parts: jnp.concatenate(parts), *lists)
    has_nan = jnp.isnan(a) | jnp.isnan(b) | jnp.any(jnp.isnan(breakpoints))
    return halves._replace(length=jnp.where(has_nan, jnp.nan, halves.length))


def _halve_pieces(a: Array, b: Array, breakpoints: Float[Array, " n"]) -> HalfInterval:
    """Two half-intervals for each piece, from a to b. A breakpoint outside gives an empty piece."""
    direction = jnp.where(a <= b, 1, -1).astype(a.dtype)
    inner = direction * jnp.sort(direction * breakpoints) if len(breakpoints) > 1 else breakpoints
    inner = jnp.where(direction * inner <= direction * a, a, inner)
    inner = jnp.where(direction * inner >= direction * b, b, inner)
    edges = jnp.concatenate([a[None], inner, b[None]])
    # An empty piece at infinity is moved to zero, where its length is 0 and not inf - inf.
    is_at_infinity = jnp.isinf(edges[:-1]) & (edges[:-1] == edges[1:])
    start, end = jnp.where(is_at_infinity, 0, edges[:-1]), jnp.where(is_at_infinity, 0, edges[1:])

    endpoints = jnp.stack([start, end], axis=1).ravel()
    middle = jnp.repeat(lax.stop_gradient(_cut_point(start, end)), 2)
    fixed = lax.stop_gradient(endpoints)
    is_infinite = jnp.isinf(fixed)
    outward = jnp.sign(fixed) * jnp.maximum(jnp.abs(middle), 2 * _CUT)
    length = jnp.where(is_infinite, outward, middle - fixed)

    # Only breakpoints are inset. The limits a and b are sampled where they are.
    info = jnp.finfo(a.dtype)
    inset = jnp.sign(length) * jnp.maximum(2 * info.eps * jnp.abs(fixed), 4 * info.tiny)
    inset = jnp.where(is_infinite, 0, inset).at[0].set(0).at[-1].set(0)
    origin = jnp.where(is_infinite, middle, endpoints)
    return HalfInterval(origin, length, middle, inset, is_infinite)


def _cut_point(start: Float[Array, " n"], end: Float[Array, " n"]) -> Float[Array, " n"]:
    """Where each piece is cut in two.

    A half-line that contains zero is cut just past zero, so that its finite half takes in the
    region where most integrands have their mass.
    """
    finite_end = jnp.where(jnp.isinf(start), end, start)
    side = jnp.sign(jnp.where(jnp.isinf(start), start, end))
    past_zero = jnp.maximum(side * finite_end, 0)
    on_half_line = side * (past_zero + 2 * _CUT * jnp.maximum(1, _FAR_LENGTH * past_zero))
    on_interval = jnp.where(start == end, start, (1 - _CUT) * start + _CUT * end)
    middle = jnp.where(jnp.isinf(start) | jnp.isinf(end), on_half_line, on_interval)
    return jnp.where(jnp.isinf(finite_end), 0.5 - _CUT, middle)


# From a segment to values of x.


def sample_points(
    half: HalfInterval, segment: QuadSegment, s: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """x and dx/ds, where s runs from 0 at the segment's inner end to 1 at its outer end."""
    top, width, is_log = segment.top, segment.width, segment.is_logarithmic
    origin = lax.stop_gradient(half.origin)
    # The exponential is split in two, so that a large t is rounded once and not in every sample.
    u = lax.cond(
        is_log,
        lambda: segment.u_outer * jnp.exp(width * (s - 1)),
        lambda: (top - width) + width * s,
    )
    du = jnp.where(is_log, width * u, width)

    # A linear segment interpolates between the values of x at its ends. Neighbours round their
    # common end alike, so x keeps its own precision even far from the endpoint.
    x_inner = origin + half.length * (top - width)
    dx = jnp.where(top == 1, half.middle, origin + half.length * top) - x_inner
    base = jnp.where(is_log, origin, x_inner)
    offset = jnp.where(is_log, half.length * u, dx * s)
    jacobian = jnp.where(is_log, half.length * du, dx)

    # `shift` is zero, but has the tangent of the endpoint. It moves x by shift * (1 - u / u1),
    # where [0, u1] is the segment that touches the endpoint, or the whole logarithmic zone. So a
    # singularity moves with its limit, while a jump at u > u1 stays where it is.
    shift = jnp.where(is_log | segment.touches_endpoint, half.origin - origin, 0)
    slope = shift / jnp.where(is_log, segment.u0, top)
    offset = jnp.where(u == 0, half.inset, offset) + (shift - slope * u)
    jacobian -= slope * du

    # Infinity itself is never sampled: a NaN Jacobian marks the value there as unknown.
    inverse = 1 / jnp.where(u == 0, top, u)
    far_jacobian = jnp.where(u == 0, jnp.nan, -half.length * inverse * (du * inverse))
    x = jnp.where(half.is_infinite, origin + half.length * (inverse - 1), base + offset)
    return x, jnp.where(half.is_infinite, far_jacobian, jacobian)


def position_error(half: HalfInterval, segment: QuadSegment) -> Float[Array, ""]:
    """A bound on how far rounding moves a sample, in units of eps times the segment's length."""
    u_outer, u_inner = segment.u_outer, segment.u_inner
    far = (jnp.abs(half.origin / half.length) * u_outer + 1) * u_outer / segment.width
    far = jnp.where(segment.is_logarithmic, far / u_outer, far)
    du = segment.width * jnp.where(segment.is_logarithmic, u_inner, 1)
    x_inner = jnp.abs(half.origin + half.length * u_inner)
    finite = jnp.where(half.length == 0, 1, x_inner / jnp.abs(half.length * du) + 1)
    return jnp.where(half.is_infinite, far, finite)


# The sequence of segments.


def first_segment(half_index: Int[Array, ""], dtype: np.dtype) -> QuadSegment:
    """The whole of a half-interval."""
    one = jnp.ones((), dtype)
    return QuadSegment(half_index, top=one, width=one, u0=0 * one)


def start_log_zone(segment: QuadSegment, width: float) -> QuadSegment:
    """The first segment of a logarithmic zone that starts at a linear segment's outer end."""
    zero = 0 * segment.top
    return segment._replace(top=zero, width=zero + width, u0=segment.top)


def next_dyadic(segment: QuadSegment, widest: Float[Array, ""] | float = LOG_STEP) -> QuadSegment:
    """The adjacent segment toward the endpoint, twice as wide if that keeps it dyadic."""
    top = segment.top - segment.width
    width = jnp.where(_divides(2 * segment.width, top), 2 * segment.width, segment.width)
    return segment._replace(top=top, width=jnp.minimum(width, widest))


def after_acceptance(half: HalfInterval, segment: QuadSegment) -> QuadSegment:
    """`next_dyadic`, but toward infinity t restarts at 0 after each log step to keep its digits."""
    following = next_dyadic(segment)
    restarts = segment.is_logarithmic & half.is_infinite & segment.ends_log_step
    restarted = following._replace(top=0 * following.top, u0=segment.u_inner)
    return select(restarts, restarted, following)


def after_rejection(
    half: HalfInterval, segment: QuadSegment, grows: Bool[Array, ""], is_unknown: Bool[Array, ""]
) -> QuadSegment:
    """The outer half of a rejected segment, or else the start of a logarithmic zone.

    The flags say whether the integrand grows toward the segment's inner end, and whether its value
    at that end is NaN or infinite.
    """
    enters_zone = (grows | half.is_infinite) & (segment.top <= _LOG_ZONE)
    enters_zone |= is_unknown & (segment.top <= _LATE_LOG_ZONE)
    enters_zone &= segment.touches_endpoint & can_take_log_step(half, segment.top)
    outer_half = segment._replace(width=segment.width / 2)
    return select(enters_zone, start_log_zone(segment, LOG_STEP), outer_half)


def _divides(step: Float[Array, ""] | float, t: Float[Array, ""]) -> Bool[Array, ""]:
    return jnp.floor(t / step) == t / step


# The limits of floating point.


def is_too_narrow(half: HalfInterval, segment: QuadSegment) -> Bool[Array, ""]:
    """Whether a segment cannot be halved, because it spans too few floats in x, u or t."""
    info = jnp.finfo(segment.top.dtype)
    spacing = _FEWEST_FLOATS * info.eps
    du = segment.width * jnp.where(segment.is_logarithmic, segment.u_outer, 1)
    in_x = ~half.is_infinite & (jnp.abs(half.length) * du <= spacing * jnp.abs(half.origin))
    coordinate = jnp.where(segment.is_logarithmic, 1 - segment.top, segment.top)
    return in_x | (segment.width <= jnp.maximum(spacing * coordinate, _LEAST_WIDTH * info.tiny))


def least_u(half: HalfInterval) -> Float[Array, ""]:
    """The least u at which x is finite and distinct from the endpoint."""
    info, length = jnp.finfo(half.length.dtype), jnp.abs(half.length)
    least = _LEAST_WIDTH * info.tiny
    distance = jnp.maximum(_FEWEST_FLOATS * info.eps * jnp.abs(half.origin), least)
    finite = jnp.maximum(distance / length, least)
    return jnp.where(half.is_infinite, LOG_STEP * info.tiny * length, finite)


def can_take_log_step(
    half: HalfInterval, u: Float[Array, ""], u_found: Float[Array, ""] | float = 1.0
) -> Bool[Array, ""]:
    """Whether the integrand can be sampled one log step nearer to the endpoint than u.

    Toward infinity, sampling stops before x^2 overflows, since many formulas then fail. It goes on
    only if a search has found the integrand to matter that far out, at `u_found`.
    """
    info, length = jnp.finfo(u.dtype), jnp.abs(half.length)
    u = u * math.exp(-LOG_STEP)
    u_overflow = length * math.sqrt(info.tiny)
    is_in_range = u > jnp.where(
        u_found < u_overflow * math.exp(LOG_STEP), least_u(half), u_overflow
    )
    distance = jnp.maximum(_FEWEST_FLOATS * info.eps * jnp.abs(half.origin), info.tiny / info.eps)
    is_distinct = (length * u > distance) & (u > info.tiny / info.eps)
    return jnp.where(half.is_infinite, is_in_range, is_distinct)
