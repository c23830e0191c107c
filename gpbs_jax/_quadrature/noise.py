"""Measure the integrand's own rounding error, which no halving of segments can remove.

A formula that cancels, as the kinetic energy does near a turning point, has far more rounding error
than eps * |f|. On one segment that noise looks like detail that is too fine for the samples. But
across a very narrow *window* inside the segment, true detail is smooth and noise is not.

So `update` counts the segments whose error looks like noise. When a measurement is due, the loop
spends one step on sampling `window`, and `measure` takes the scatter of those samples. The next
estimate of the segment is accepted if its error is no more than that scatter can explain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .integrand import Integrand
from .mesh import HalfInterval, QuadSegment, position_error
from .rule import SegmentEstimate

# The window's width is at least _WINDOW times the segment's. A faint oscillation then passes for
# noise only above 15,000 periods per segment, which the default `max_steps` could not resolve.
_WINDOW = 2.0**-10
# With derivatives, _WINDOW is lowered to eps^_WINDOW_EXPONENT if that is less. A derivative may be
# nothing but noise, so even a large oscillation could pass for noise. In float64 the narrower
# window prevents that up to 1e7 periods per segment.
_WINDOW_EXPONENT = 0.4
# The window spans _WINDOW_FLOATS values of x if it can, since a flat formula takes many of them to
# change its last bit.
_WINDOW_FLOATS = 4096
# The window lies within s < _WINDOW_POSITION, near the segment's inner end, where noise is worst.
_WINDOW_POSITION = 1 / 16
# Noise gives a segment an error estimate of up to _ERROR_PER_SCATTER * (scatter of one sample).
_ERROR_PER_SCATTER = 8
# An error looks like noise if error <= _ERROR_PER_ROUGHNESS * roughness. The margin is wide because
# the roughness varies sevenfold over a log step.
_ERROR_PER_ROUGHNESS = 32
# A scatter in f above _LARGEST_NOISE * magnitude is not noise, but an oscillation that even the
# window cannot resolve.
_LARGEST_NOISE = 1 / 16
# A measurement is due after _SUSPECTS_PER_WINDOW segments whose error looks like noise, so that
# measuring adds at most a few percent to the work.
_SUSPECTS_PER_WINDOW = 8
# A formula is taken to cancel if noise > CANCELLATION_FACTOR * expected_noise. For a plain power
# x^p that ratio reaches only a few.
CANCELLATION_FACTOR = 16
# In the logarithmic zone an error matters if _TAIL_AMPLIFICATION * error > allowed. Summing a tail
# magnifies a segment's noise about 20 times, and the next log step has 50 times the noise.
_TAIL_AMPLIFICATION = 1000


class NoiseState(NamedTuple):
    """What is known of the noise on the present half-interval."""

    scatter: Float[Array, " d"]
    """The rounding error of one sample, if the last step measured it, and otherwise zero."""
    num_suspects: Int[Array, ""]
    """The segments since the last measurement whose error looked like noise."""
    is_noisy: Bool[Array, ""]
    """Whether a measurement has mattered. If so, every later segment gets one."""

    @property
    def is_due(self) -> Bool[Array, ""]:
        """Whether the next step should be a measurement."""
        return self.num_suspects >= _SUSPECTS_PER_WINDOW

    @property
    def error(self) -> Float[Array, " d"]:
        """The error estimate that the measured noise can explain."""
        return _ERROR_PER_SCATTER * self.scatter


def window(integrand: Integrand, half: HalfInterval, segment: QuadSegment) -> QuadSegment:
    """The narrow part of a segment in which to measure its noise."""
    eps = float(jnp.finfo(segment.top.dtype).eps)
    least = min(_WINDOW, eps**_WINDOW_EXPONENT) if integrand.derivatives else _WINDOW
    fraction = _WINDOW_FLOATS * eps * position_error(half, segment)
    width = jnp.clip(fraction, least, _WINDOW_POSITION / 2) * segment.width
    return segment._replace(top=segment.top - (1 - _WINDOW_POSITION) * segment.width, width=width)


def measure(
    integrand: Integrand, state: NoiseState, segment: QuadSegment, estimate: SegmentEstimate
) -> NoiseState:
    """The state with the scatter of the samples of `segment`, from the `estimate` on its window."""
    # Noise may be a few isolated values among zeros, which the roughness misses. Such values rise
    # and fall again, as a jump does not, so they show in the variation beyond the net change.
    at_start, at_end = estimate.trapezoid.ends
    isolated = (estimate.variation - jnp.abs(at_end - at_start)) / 2
    scatter = jnp.maximum(estimate.roughness, jnp.minimum(isolated, estimate.rule_error))
    is_noise = jnp.isfinite(scatter) & _is_small_enough(integrand, scatter, estimate)
    # A sample includes dx/ds, which is proportional to the width.
    scatter *= segment.width / estimate.segment.width
    return NoiseState(jnp.where(is_noise, scatter, 0), jnp.int32(0), state.is_noisy)


def update(
    integrand: Integrand, state: NoiseState, estimate: SegmentEstimate, following: QuadSegment
) -> NoiseState:
    """The state after an ordinary step. It says whether to measure on the `following` segment."""
    error, is_log = estimate.rule_error, estimate.segment.is_logarithmic
    matters = jnp.where(is_log, _TAIL_AMPLIFICATION * error, error) > estimate.allowed
    is_unexplained = matters & (error > estimate.expected_noise)
    is_rough = error <= _ERROR_PER_ROUGHNESS * estimate.roughness
    is_rough &= _is_small_enough(integrand, error, estimate)
    is_rough |= (integrand.orders > 0) & estimate.has_spike
    is_suspect = jnp.any(is_unexplained & is_rough)

    # A measurement has mattered if the noise is large, or if it explains this segment's error.
    large = jnp.maximum(estimate.allowed, CANCELLATION_FACTOR * estimate.expected_noise)
    has_mattered = (state.error > large) | (is_unexplained & (error <= state.error))
    is_noisy = state.is_noisy | jnp.any(has_mattered)

    # A tail magnifies noise, so measure on entering the logarithmic zone, and at once on any
    # suspicion within it.
    is_due = is_noisy | jnp.where(is_log, is_suspect, following.is_logarithmic)
    count = jnp.where(
        is_due, _SUSPECTS_PER_WINDOW, state.num_suspects + is_suspect.astype(jnp.int32)
    )
    return NoiseState(jnp.zeros_like(state.scatter), count, is_noisy)


def _is_small_enough(integrand: Integrand, size: Array, estimate: SegmentEstimate) -> Array:
    """Whether an error of this size could be noise. A derivative can be noise at any size."""
    return jnp.logical_or(integrand.orders > 0, size <= _LARGEST_NOISE * estimate.magnitude)
