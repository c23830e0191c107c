"""Measure the integrand's own rounding, where it may exceed that of x and of the result.

A formula that cancels, as the energy does near a turning point, is far noisier than its value
suggests. On one segment that noise looks like detail too fine for the samples. But across a very
narrow window detail is smooth and noise is not, so a suspicious march spends a step on one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .arms import Setup, Span, blur
from .goal import Goal
from .trial import Trial

# The share of a segment that its window takes. A faint oscillation passes for noise from 15,000
# periods to the segment, which is more than the default budget could resolve.
_WINDOW = 2.0**-10
# A derivative may be nothing but noise, so even a loud oscillation can pass. Its window is eps to
# this power, which puts that off to 1e7 periods in float64.
_WINDOW_DIGITS = 0.4
# It spans at least this many floats, since a flat formula takes many to change its last bit.
_WINDOW_FLOATS = 4096
# It lies in this share of the segment that is nearest the anchor, where rounding is worst.
_INNER_SHARE = 1 / 16
# Noise gives a segment an error of up to this many times the scatter of a sample.
_ERROR_PER_SCATTER = 8
# An error may be noise if within this factor of the roughness, which varies sevenfold in a stride.
_ROUGH = 32
# Scatter beyond this share of the samples is an oscillation that even the window cannot resolve.
_LOUDEST = 1 / 16
# Suspicious segments for each measurement, which then adds at most a few percent to the work.
_PATIENCE = 8
# A formula cancels if its measured noise is this many times the expected; x^p reaches a few.
CANCELLING = 16
# A tail multiplies the noise of its segment by about 20, and the next stride does so again by 50.
_TAIL_GAIN = 1000


class Rounding(NamedTuple):
    scatter: Float[Array, " d"]
    """Of one sample of the present segment; zero unless it has just been measured."""
    suspicions: Int[Array, ""]
    is_noisy: Bool[Array, ""]
    """Whether a measurement on this arm has mattered. Then every segment gets one."""

    @property
    def is_due(self) -> Bool[Array, ""]:
        return self.suspicions >= _PATIENCE

    @property
    def noise(self) -> Float[Array, " d"]:
        return _ERROR_PER_SCATTER * self.scatter


def window(goal: Goal, problem: Setup, segment: Span) -> Span:
    eps = float(jnp.finfo(segment.top.dtype).eps)
    floats = _WINDOW_FLOATS * eps * blur(problem.arm(segment.arm), segment)
    least = min(_WINDOW, eps**_WINDOW_DIGITS) if goal.derivatives else _WINDOW
    top = segment.top - (1 - _INNER_SHARE) * segment.width
    return segment._replace(
        top=top, width=jnp.clip(floats, least, _INNER_SHARE / 2) * segment.width
    )


def measured(goal: Goal, rounding: Rounding, segment: Span, tried: Span, trial: Trial) -> Rounding:
    """What the trial of a window says of its segment."""
    panel = trial.panel
    # Noise may be a few blips among zeros. Those rise and fall, as a jump does not.
    blips = (panel.variation - jnp.abs(panel.ends[1] - panel.ends[0])) / 2
    scatter = jnp.maximum(panel.roughness, jnp.minimum(blips, panel.error))
    is_noise = jnp.isfinite(scatter) & _may_be_noise(goal, scatter, trial)
    scatter = jnp.where(is_noise, scatter * (segment.width / tried.width), 0)
    return Rounding(scatter, jnp.int32(0), rounding.is_noisy)


def after(goal: Goal, rounding: Rounding, segment: Span, trial: Trial, onward: Span) -> Rounding:
    """Decide from an ordinary trial whether to measure before the next."""
    error, is_log = trial.panel.error, segment.is_logarithmic
    matters = jnp.where(is_log, _TAIL_GAIN * error, error) > trial.allowed
    is_unexplained = matters & (error > trial.expected_noise)
    is_rough = (error <= _ROUGH * trial.panel.roughness) & _may_be_noise(goal, error, trial)
    is_rough |= (goal.orders > 0) & trial.panel.has_spike
    is_suspicious = jnp.any(is_unexplained & is_rough)
    is_loud = rounding.noise > jnp.maximum(trial.allowed, CANCELLING * trial.expected_noise)
    is_noisy = rounding.is_noisy | jnp.any(is_loud | is_unexplained & (error <= rounding.noise))
    is_due = is_noisy | jnp.where(is_log, is_suspicious, onward.is_logarithmic)
    suspicions = jnp.where(is_due, _PATIENCE, rounding.suspicions + is_suspicious.astype(jnp.int32))
    return Rounding(jnp.zeros_like(rounding.scatter), suspicions, is_noisy)


def _may_be_noise(goal: Goal, size: Float[Array, " d"], trial: Trial) -> Bool[Array, " d"]:
    return jnp.logical_or(goal.orders > 0, size <= _LOUDEST * trial.panel.magnitude)
