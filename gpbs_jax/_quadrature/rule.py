"""The quadrature rule for one segment, and its error estimate.

The segment is mapped to s in [0, 1], with s = 0 at its inner end, and a *sample* is f(x) dx/ds.
There are 64 samples. Of these, 61 are equally spaced, and hold the trapezoid rules with n = 4, 5,
6, 10, 12, 15, 20, 30 and 60 steps. As in Romberg's method, the integral is the value at h = 0 of
the polynomial in h^2 through those nine levels. The error estimate is the largest of:

- the standard deviation of that extrapolation under the power-series Gaussian process (GP);
- the difference between the extrapolations with and without the coarsest level;
- the norm of six null rules, which vanish on polynomials of degree 24 or less. They use three more
  samples that lie off the grid, and so detect aliasing as well as jumps and kinks.

All but the GP's deviation is linear in the samples, so `apply_rule` needs one matrix product. It
also gathers what the other modules need to know of the samples. If the user has chosen another
method, `apply_method` then lets that method pick its own levels, and checks it against the samples.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.polynomial.chebyshev import chebvander

from .._arrays import column_norms
from .._methods.base import Attempt, Method
from .._methods.power_series import fit_log_rate
from .integrand import Integrand
from .mesh import HalfInterval, QuadProblem, QuadSegment, position_error

# The grid's number of steps, and the levels, which are its divisors. No smaller grid holds as many
# levels. Those with 1, 2 and 3 steps are too coarse to help.
_GRID = 60
COUNTS = (4, 5, 6, 10, 12, 15, 20, 30, 60)
# The first node off the grid, which stands in for an endpoint. It is near enough to see a
# singularity, and far enough for (1 - cos x) / x^2 to keep its digits.
_NEAR_NODE = 0.00097
NODES = np.concatenate([np.linspace(0, 1, _GRID + 1), [_NEAR_NODE, 0.381966, 0.99173]])
NEAR_INDEX = _GRID + 1
# The segment is also integrated in _BLOCKS equal parts, which give `tail.py` the terms of a series.
_BLOCKS = 6

# The null rules are the discrete orthonormal polynomials of degree _NULL_DEGREE and the next five.
# A lower degree rejects segments that extrapolate well, and a higher one misses jumps near an end.
_NULL_DEGREE = 25
# The error estimate is at least _NULL_WEIGHT * |null rules|. That exceeds the true error of a jump,
# a kink or a logarithmic singularity at 99% of its possible positions.
_NULL_WEIGHT = 0.25
# If the sample at s = 0 is not finite, the null rules are also multiplied by _UNKNOWN_END_FACTOR.
# The true error of x^-0.9 is four to nine times _NULL_WEIGHT * |null rules|.
_UNKNOWN_END_FACTOR = 8.0
# A jump between an endpoint and the first grid point costs up to _MISMATCH_WEIGHT * |f0 - g0|,
# where f0 is the sample at the endpoint and g0 is extrapolated from the other samples.
_MISMATCH_WEIGHT = 1 / 30
# std = _CALIBRATION * (the GP's deviation), which is too small by about half the number of levels.
_CALIBRATION = len(COUNTS) / 2
# The steps of gradient ascent that fit the GP's rate of convergence, as many as for an ODE.
_ASCENT_STEPS = 2
# Roughness is measured by differences of order _DIFFERENCE_ORDER, the highest that fits in a block.
_DIFFERENCE_ORDER = 9

# A *spike* is a sample above _SPIKE_FRACTION * (sum of |samples|) and above twice the samples at
# both ends. It is taken for the flank of an unresolved peak. Chosen by trial.
_SPIKE_FRACTION = 0.25
# A segment with a spike is halved, whatever the tolerance, while its width is over _NARROWEST_SPIKE
# times its distance from the endpoint. That finds a Gaussian from a sample 30 widths away, and
# bounds the work on a function that is all noise.
_NARROWEST_SPIKE = 2.0**-10
# Rounding alone can give an error estimate of eps * (_VALUE_NOISE * magnitude + position error *
# total variation). With a smaller factor, noisy segments are halved until `max_steps` runs out.
_VALUE_NOISE = 8.0


class SegmentEstimate(NamedTuple):
    """The integral over one segment, its error, and what the samples say of the integrand."""

    segment: QuadSegment
    half: HalfInterval
    """The half-interval on which the segment lies."""
    mean: Float[Array, " d"]
    std: Float[Array, " d"]
    """The deviation of `mean`, which goes into the integral's error bar."""
    error: Float[Array, " d"]
    """The largest error estimate, which decides acceptance. It is at least `std`."""
    allowed: Float[Array, " d"]
    """The `error` that the tolerance allows."""
    expected_noise: Float[Array, " d"]
    """The `error` that would come from rounding x and each sample once."""
    noise: Float[Array, " d"]
    """The `error` that halving cannot remove: `expected_noise`, or more if more was measured."""
    rule_std: Float[Array, " d"]
    """`std` from the 64 samples alone, even if another method has been applied."""
    rule_error: Float[Array, " d"]
    """`error` from the 64 samples alone."""
    blocks: Float[Array, "6 d"]
    """The integrals over six equal parts of the segment, from the outermost to the innermost."""
    inner_magnitude: Float[Array, " d"]
    """The integral of the absolute value over the half of the segment nearer the endpoint."""
    outer_magnitude: Float[Array, " d"]
    inner_sample: Float[Array, " d"]
    """The sample at s = 0, which may be NaN or infinite at an endpoint."""
    trapezoid: "Trapezoid"
    """The base rule on this segment, which can compute further levels."""
    variation: Float[Array, " d"]
    """The total variation of the samples on the grid: the sum of their rises and falls."""
    roughness: Float[Array, " d"]
    """The scatter of a sample about its neighbours, in the smoother half so as to ignore a jump."""
    has_spike: Bool[Array, " d"]
    grows_inward: Bool[Array, ""]
    """Whether some component grows toward s = 0 as it would toward a singularity."""

    @property
    def magnitude(self) -> Float[Array, " d"]:
        return self.inner_magnitude + self.outer_magnitude

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(self.mean) & jnp.isfinite(self.error))

    @property
    def may_hide_peak(self) -> Bool[Array, " d"]:
        """Whether there is a spike that calls for halving. One within measured noise does not."""
        segment = self.segment
        distance = jnp.where(segment.is_logarithmic | segment.touches_endpoint, 1, segment.top)
        is_noise = (self.expected_noise < self.error) & (self.error <= self.noise)
        return self.has_spike & ~is_noise & (segment.width > _NARROWEST_SPIKE * distance)

    @property
    def has_converged(self) -> Bool[Array, ""]:
        """The acceptance test: every error is within the tolerance or the noise, with no spike."""
        is_accurate = self.error <= jnp.maximum(self.allowed, self.noise)
        return jnp.all(is_accurate & ~self.may_hide_peak)


def apply_rule(
    integrand: Integrand,
    problem: QuadProblem,
    segment: QuadSegment,
    allowed_error: Callable[[Array, Array], Float[Array, " d"]],
    measured_noise: Float[Array, " d"] | float = 0.0,
) -> SegmentEstimate:
    """The default method's estimate for a segment, from samples at `NODES`.

    `allowed_error(mean, magnitude)` gives the segment's tolerance from its own integrals.
    """
    sample = functools.partial(integrand.sample, problem, segment)
    samples = sample(jnp.asarray(NODES, integrand.layout.dtype))
    rows, first = _weighted_sums(_WEIGHTS, samples, segment)
    lengths = [1, _BLOCKS, len(COUNTS) - 1, _BLOCKS]
    (mean,), blocks, corrections, differences, nulls = jnp.split(rows, np.cumsum(lengths))

    is_known = jnp.isfinite(samples[0])
    mismatch = jnp.where(is_known, jnp.abs(samples[0] - first), 0)
    null_error = column_norms(nulls) * jnp.where(is_known, 1, _UNKNOWN_END_FACTOR)
    std = jnp.maximum(_gp_deviation(corrections), null_error + _MISMATCH_WEIGHT * mismatch)
    # The difference between the extrapolations with and without the coarsest level.
    error = jnp.maximum(std, jnp.abs(corrections[-1]) * float(_H_SQUARED[-1]))

    # Each reduction is split in two, because the compiler fuses only those over at most 32 rows.
    size, middle = jnp.abs(samples), _GRID // 2
    inner = size[1 : middle + 1].sum(0) + (jnp.abs(first) - size[middle]) / 2
    outer = size[middle:_GRID].sum(0) + (size[_GRID] - size[middle]) / 2
    changes = jnp.abs(samples[2 : _GRID + 1] - samples[1:_GRID])
    variation = changes[:middle].sum(0) + changes[middle:].sum(0)
    peak = jnp.maximum(size[1:32].max(0), size[32:].max(0))
    at_ends = jnp.maximum(jnp.where(segment.touches_endpoint, 0, size[0]), size[_GRID])
    magnitude = inner / _GRID + outer / _GRID

    # In the logarithmic zone dx/ds can cancel the slope of f, so its own variation is added.
    slope = variation + jnp.where(segment.is_logarithmic, segment.width, 0) * magnitude
    eps, half = jnp.finfo(samples.dtype).eps, problem.half_interval(segment)
    expected_noise = eps * (_VALUE_NOISE * magnitude + position_error(half, segment) * slope)
    return SegmentEstimate(
        segment=segment,
        half=half,
        mean=mean,
        std=std,
        error=error,
        allowed=allowed_error(mean, magnitude),
        expected_noise=expected_noise,
        noise=jnp.maximum(expected_noise, measured_noise),
        rule_std=std,
        rule_error=error,
        blocks=blocks,
        inner_magnitude=inner / _GRID,
        outer_magnitude=outer / _GRID,
        inner_sample=samples[0],
        trapezoid=Trapezoid(sample, ends=(first, samples[_GRID])),
        variation=variation,
        roughness=jnp.minimum(*(jnp.abs(part).max(0) for part in jnp.split(differences, 2))),
        has_spike=(peak > _SPIKE_FRACTION * (inner + outer)) & (peak > 2 * at_ends),
        # Even log x grows by both these factors, and a single jump cannot give both.
        grows_inward=jnp.any((size[NEAR_INDEX] > 1.2 * size[1]) & (size[1] > 1.02 * size[2])),
    )


def integrals(samples: Float[Array, "64 d"], segment: QuadSegment) -> tuple[Array, Array]:
    """The `mean` and `blocks` of `apply_rule` alone, which is all that is differentiated."""
    rows, _ = _weighted_sums(_WEIGHTS[: 1 + _BLOCKS], samples, segment)
    return rows[0], rows[1:]


def _weighted_sums(
    weights: np.ndarray, samples: Float[Array, "64 d"], segment: QuadSegment
) -> tuple[Float[Array, "k d"], Float[Array, " d"]]:
    """`weights @ samples`, and the value that was used for the sample at s = 0.

    The sample at an endpoint may be NaN, or lie on the far side of a jump. It is replaced by the
    value at s = 0 of the least-squares polynomial through the other samples.
    """
    matrix = jnp.asarray(np.vstack([_ENDPOINT_WEIGHTS, weights[:, 1:]]), samples.dtype)
    rows = jnp.matmul(matrix, samples[1:], precision="highest")
    first = jnp.where(segment.touches_endpoint, rows[0], samples[0])
    return rows[1:] + weights[:, :1].astype(samples.dtype) * first[None], first


def _gp_deviation(corrections: Float[Array, "k-1 d"]) -> Float[Array, " d"]:
    """The calibrated deviation s rho^k h_1^2 ... h_k^2 of the GP in `_methods/power_series.py`.

    Correction j is the change in the extrapolated value from adding level j + 1, which is the
    divided difference d_j times h_1^2 ... h_j^2. Each component has its own rate rho, so that a
    component that is only rounding error cannot slow the others.
    """
    basis, dtype, count = np.cumprod(_H_SQUARED), corrections.dtype, len(corrections)
    differences = jnp.abs(corrections) * (1 / basis[:-1, None]).astype(dtype)
    unit = jnp.max(differences, axis=0) + jnp.finfo(dtype).tiny
    # The rate needs few digits, and logarithms are vectorised only in float32.
    power = ((differences / unit[None]) ** 2).astype(jnp.float32)
    log_rate = jax.vmap(lambda one: fit_log_rate(one, count, _ASCENT_STEPS), 1)(power)
    # (s rho^k)^2 is the mean over j of d_j^2 rho^(2 (k - j)), in which no power of rho overflows.
    exponents = np.arange(count, 0, -1, dtype=np.float32)[:, None]
    spread = jnp.sqrt(jnp.mean(power * jnp.exp(2 * exponents * log_rate[None]), axis=0))
    return unit * float(_CALIBRATION * basis[-1]) * spread.astype(dtype)


# The weights of the rule, which are computed once on import.


def trapezoid_weights(steps: int, counts: Sequence[int]) -> Float[np.ndarray, "k steps+1"]:
    """The weights on a grid of `steps` steps of the trapezoid rule with each of `counts` steps."""
    weights = np.zeros((len(counts), steps + 1))
    for row, n in zip(weights, counts, strict=True):
        row[:: steps // n] = 1 / n
    weights[:, [0, -1]] /= 2
    return weights


def _build_weights() -> tuple[Float[np.ndarray, " 63"], Float[np.ndarray, "rows 64"]]:
    """The weights that extrapolate the other samples to s = 0, and the matrix of `apply_rule`."""
    levels = np.pad(trapezoid_weights(_GRID, COUNTS), ((0, 0), (0, len(NODES) - NEAR_INDEX)))
    # Row j extrapolates the first j + 1 levels. Lagrange's weights are ratios of integers, and so
    # are rounded only once. Weights from divided differences would bias every integral by 20 eps.
    lagrange = np.zeros((len(COUNTS), len(COUNTS)))
    for j, i in zip(*np.tril_indices(len(COUNTS)), strict=True):
        gaps = [COUNTS[i] ** 2 - n**2 for n in COUNTS[: j + 1] if n != COUNTS[i]]
        lagrange[j, i] = COUNTS[i] ** (2 * int(j)) / math.prod(gaps)
    corrections = np.diff(lagrange, axis=0) @ levels

    # Each block has a Newton-Cotes rule, and one high-order difference of unit norm.
    size = _GRID // _BLOCKS
    moments = [0 if j % 2 else 1 / (1 - j * j) for j in range(size + 1)]
    newton_cotes = np.linalg.solve(chebvander(np.linspace(-1, 1, size + 1), size).T, moments)
    stencil = np.diff(np.eye(_DIFFERENCE_ORDER + 1), _DIFFERENCE_ORDER, axis=0)[0]
    blocks, differences = np.zeros((2, _BLOCKS, len(NODES)))
    for j, start in enumerate(range(0, _GRID, size)):
        blocks[-1 - j, start : start + size + 1] = newton_cotes / _BLOCKS
        differences[j, start + 1 : start + 1 + len(stencil)] = stencil / np.linalg.norm(stencil)

    basis = chebvander(2 * NODES - 1, _NULL_DEGREE + 5)
    nulls = _NULL_WEIGHT * np.linalg.qr(basis)[0][:, _NULL_DEGREE:].T
    endpoint = basis[0, :_NULL_DEGREE] @ np.linalg.pinv(basis[1:, :_NULL_DEGREE])
    mean = lagrange[-1:] @ levels
    return endpoint, np.concatenate([mean, blocks, corrections, differences, nulls])


_H_SQUARED = (COUNTS[0] / np.array(COUNTS)) ** 2
_ENDPOINT_WEIGHTS, _WEIGHTS = _build_weights()


# Methods other than the default.

# A level whose size is traced takes _BATCH samples at a time: enough to be vectorised, and few
# enough that the coarse levels waste little.
_BATCH = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Trapezoid:
    """The trapezoid rule on [0, 1] with any number of steps, as a base rule for a `Method`."""

    sample: Callable[[Float[Array, " m"]], Float[Array, "m d"]]
    ends: tuple[Float[Array, " d"], Float[Array, " d"]]
    """The values at 0 and 1. At an endpoint, the value at 0 is extrapolated from other samples."""
    stride: int = 1
    exponent: int = 2

    def __call__(self, n: Int[ArrayLike, ""], /) -> Float[Array, " d"]:
        n = jnp.asarray(n, jnp.int32)
        dtype = self.ends[0].dtype

        def add_batch(batch: Int[Array, ""], total: Float[Array, " d"]) -> Float[Array, " d"]:
            i = 1 + batch * _BATCH + jnp.arange(_BATCH, dtype=jnp.int32)
            values = self.sample(jnp.minimum(i, n - 1).astype(dtype) / n.astype(dtype))
            return total + jnp.sum(jnp.where((i < n)[:, None], values, 0), axis=0)

        batches = (n + _BATCH - 2) // _BATCH
        total = lax.fori_loop(jnp.int32(0), batches, add_batch, (self.ends[0] + self.ends[1]) / 2)
        return total / n.astype(dtype)


@dataclasses.dataclass(frozen=True)
class _FixedTolerance:
    """A method's `Tolerance` that allows the same error whatever the result."""

    allowed: Float[Array, " d"]
    relative: Float[Array, ""]
    requested_rtol: Float[Array, ""]

    def level_noise(self) -> None:
        return None

    def __call__(self, value: Float[Array, " d"], /) -> Float[Array, " d"]:
        return self.allowed


def apply_method(
    method: Method, problem: QuadProblem, estimate: SegmentEstimate, is_needed: Bool[ArrayLike, ""]
) -> tuple[SegmentEstimate, Attempt]:
    """The `estimate` of `apply_rule` with `method`'s mean and errors, and the method's own record.

    Unless `is_needed`, the method gets an infinite tolerance, and so takes its fewest levels.
    """
    target = jnp.maximum(estimate.allowed, estimate.noise)
    size = jnp.fmax(estimate.magnitude / jnp.minimum(estimate.segment.width, 1), target)
    relative = jnp.fmax(problem.rtol, jnp.min(problem.atol / size))
    target = jnp.where(is_needed, target, jnp.inf)
    attempt = method.converge(estimate.trapezoid, _FixedTolerance(target, relative, relative))
    # Coarse levels can alias and agree with each other, but not with the 64 samples as well.
    std = jnp.maximum(jnp.maximum(attempt.std, estimate.std), jnp.abs(attempt.mean - estimate.mean))
    method_error = jnp.where(attempt.error > 1, attempt.error * target, 0)
    error = jnp.maximum(jnp.maximum(std, estimate.error), method_error)
    return estimate._replace(mean=attempt.mean, std=std, error=error), attempt
