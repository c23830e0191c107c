"""One trial of one segment: what it adds to the integral, and whether that can be believed."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._methods.base import Attempt, Method
from .._methods.power_series import PowerSeriesGP
from .._rules.trapezoid import Trapezoid
from . import panel as panels
from .arms import Setup, Span, blur, distance
from .panel import Panel

Sampler = Callable[[Setup, Span, Float[Array, " m"]], Float[Array, "m d"]]

# What rounding alone can put into the tests, in units of eps times the integral of the absolute
# value, and of eps times what the rounding of x could do. Less lets noise be chased to the budget.
_VALUE_NOISE, _POSITION_NOISE = 8.0, 1.0
# A spike is chased, whatever the tolerance, until the segment is this share of its distance from
# the anchor. That finds a Gaussian from a sample 30 widths away, and bounds the work on a function
# that is all noise.
_NARROWEST_SPIKE = 2.0**-10


class Trial(NamedTuple):
    panel: Panel
    mean: Float[Array, " d"]
    std: Float[Array, " d"]
    error: Float[Array, " d"]
    allowed: Float[Array, " d"]
    """The error that the tolerance allows."""
    expected_noise: Float[Array, " d"]
    """The error from rounding x and the samples once each."""
    noise: Float[Array, " d"]
    """The error that no halving would remove: that, or more if more was measured."""
    at_end: Float[Array, " d"]
    """The sample at the end nearer the anchor, as it was found."""
    attempt: Attempt | None
    """What a method that picks its own levels made of the segment."""

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(self.mean) & jnp.isfinite(self.error))

    def is_suspect(self, segment: Span) -> Bool[Array, " d"]:
        """Whether a spike should be chased."""
        scale = jnp.where(segment.is_logarithmic | segment.is_anchored, 1, segment.top)
        is_blip = (self.expected_noise < self.error) & (self.error <= self.noise)
        return self.panel.has_spike & ~is_blip & (segment.width > _NARROWEST_SPIKE * scale)

    def has_converged(self, segment: Span) -> Bool[Array, ""]:
        is_close = self.error <= jnp.maximum(self.allowed, self.noise)
        return jnp.all(is_close & ~self.is_suspect(segment))


@dataclasses.dataclass(frozen=True)
class _FixedTolerance:
    allowed: Float[Array, " d"]
    relative: Float[Array, ""]

    @property
    def requested_rtol(self) -> Float[Array, ""]:
        return self.relative

    def level_noise(self) -> None:
        return None

    def __call__(self, value: Float[Array, " d"], /) -> Float[Array, " d"]:
        return self.allowed


def try_segment(
    sample: Sampler,
    method: Method,
    problem: Setup,
    segment: Span,
    allowance: Callable[[Panel], Float[Array, " d"]],
    *,
    measured_noise: Float[Array, " d"] | float = 0.0,
    skip_hopeless: bool = True,
) -> Trial:
    """The default method works on the panel's shared samples. Others are checked against them."""
    dtype = segment.top.dtype
    samples = sample(problem, segment, jnp.asarray(panels.NODES, dtype))
    panel = panels.measure(samples, segment.is_anchored)
    # In the logarithmic coordinate the Jacobian can hide the integrand's own slope.
    slope = panel.variation + jnp.where(segment.is_logarithmic, segment.width, 0) * panel.magnitude
    misplacement = blur(problem.arm(segment.arm), segment) * slope
    eps = jnp.finfo(dtype).eps
    expected = eps * (_VALUE_NOISE * panel.magnitude + _POSITION_NOISE * misplacement)
    allowed, noise = allowance(panel), jnp.maximum(expected, measured_noise)
    trial = Trial(
        panel, panel.mean, panel.std, panel.error, allowed, expected, noise, samples[0], None
    )
    if isinstance(method, PowerSeriesGP):
        return trial

    target = jnp.maximum(trial.allowed, noise)
    size = jnp.fmax(panel.magnitude / jnp.minimum(segment.width, 1), target)
    relative = jnp.fmax(problem.rtol, jnp.min(problem.atol / size))
    if skip_hopeless:
        target = jnp.where(trial.has_converged(segment), target, jnp.inf)
    rule = trapezoid(sample, problem, segment, panel)
    attempt = method.converge(rule, _FixedTolerance(target, relative))
    # Coarse levels can alias and agree with each other, but not with the panel as well.
    std = jnp.maximum(jnp.maximum(attempt.std, panel.std), jnp.abs(attempt.mean - panel.mean))
    error = jnp.maximum(
        jnp.maximum(std, panel.error), jnp.where(attempt.error > 1, attempt.error * target, 0)
    )
    return trial._replace(mean=attempt.mean, std=std, error=error, attempt=attempt)


def underflow(problem: Setup, segment: Span, panel: Panel) -> Float[Array, " d"]:
    """What may be lost where the samples drop to zero, as they do below the least float.

    A tail like 1/x^2 that underflows at x loses x times that float, and a steeper one less.
    """
    drops = (panel.magnitude > 0) & ((panel.ends[0] == 0) | (panel.ends[1] == 0))
    lost = distance(problem.arm(segment.arm), segment) * jnp.finfo(panel.mean.dtype).tiny
    return jnp.where(drops, lost, 0)


def trapezoid(sample: Sampler, problem: Setup, segment: Span, panel: Panel) -> Trapezoid:
    return Trapezoid(lambda s: sample(problem, segment, s), panel.ends)
