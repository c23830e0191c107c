"""The interpolant of an extrapolated step with an explicit rule.

With k levels, the field along the solution is represented by its values at 2k + 1 Chebyshev points
of the segment, the *points*. Integrating their polynomial once (twice for positions) gives the
state.

1. The first values come free. They are the GP's posterior mean for the field, given the samples
   that the levels took, and that mean is a constant matrix times the samples.
2. A Picard iteration integrates the values to get the state at the points, and evaluates the field
   there. The change that it makes, and the last two terms of the Chebyshev series, estimate the
   error that is left.

One iteration is usual. All the matrices depend only on the rule and on k, so NumPy builds them
once, at the end of this module. s is always the fraction of the segment, from 0 to 1.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from .._arrays import matmul, row
from .._backend.loops import Samples
from .._methods import interpolant_prior
from .._methods.base import rms
from .._methods.power_series import PowerSeriesGP
from .interpolant import Interpolant, chebyshev_to_powers
from .rules import BaseRule, Count, Levels
from .system import Scalar, Vector

# With k levels, the prior on the samples has degree 2k + _SPARE_DEGREES.
_SPARE_DEGREES = 4
# The iteration has stalled or is diverging once change >= _STALLED_RATIO * (the last change).
_STALLED_RATIO = 0.7

Slopes = Float[Array, "points e"]
"""The field at the points. The first point is the segment's start, and so are any spare points."""


class _Matrices(NamedTuple):
    """The matrices for one number of levels, padded with zeros to the greatest number."""

    points: Float[Array, " points"]
    """The s of each point."""
    posterior: Float[Array, "points samples"]
    """From the samples to the slopes, both less the slope at the start."""
    integrals: Float[Array, "2 points points"]
    """From the slopes to their first and second integrals up to each point, divided by its s."""
    to_series: Float[Array, "points points"]
    """From the slopes to their Chebyshev series in 2s - 1."""
    tail: Float[Array, "2 points"]
    """From the slopes to the last two terms of that series, scaled to stand for the integral of the
    terms that are left out."""


class _Iterate(NamedTuple):
    slopes: Slopes
    iterations: Int[Array, ""]
    change: Scalar
    """The norm of what the last iteration did to the state, in units of the goal."""
    error: Float[Array, " e"]
    """The likely error of the slopes, averaged over the segment."""
    goes_on: Bool[Array, ""]


@dataclasses.dataclass(frozen=True, eq=False)
class Picard:
    """Finds the interpolant of one segment."""

    levels: Levels
    method: PowerSeriesGP
    num_levels: Count

    @staticmethod
    def num_terms(max_levels: int) -> int:
        return 2 * max_levels + 2

    def find(
        self, samples: Samples | None, increment: Vector, goal: Vector, is_wanted: Bool[Array, ""]
    ) -> tuple[Interpolant, Vector, Count]:
        """Iterate until the error is within the goal or stops falling, and at least once.

        Returns the interpolant, its likely error, and the calls of the field. If the step was
        extrapolated by another method, it has no `samples`, and the default levels are taken here.
        """
        rule, segment, loops = self.levels.rule, self.levels.segment, self.levels.loops
        max_levels, extra_calls = len(self.method.weights(increment.dtype)), 0
        if samples is None:
            samples = self.levels.table(self.num_levels, max_levels)[1]
            extra_calls = rule.stride * self.num_levels * (self.num_levels + 1) // 2
        assert samples is not None

        # What an error of 1 in the field, all along the segment, would do to each component.
        y, length = lax.stop_gradient((segment.y, jnp.abs(segment.length)))
        ones = jnp.ones_like(segment.slope)
        effect = rule.euler_bound(jnp.zeros_like(y), ones, length)
        weights = functools.reduce(jnp.maximum, jnp.split(effect / goal, rule.num_parts))
        residues = np.array(rule.picard_residues, y.dtype)

        def iterate(old: _Iterate) -> _Iterate:
            slopes = self.iteration(old.slopes, segment.length)
            moved = jnp.abs(lax.stop_gradient(slopes - old.slopes)).sum(0)
            moved *= 0.5 / self.num_levels.astype(y.dtype)
            change, count = rms(weights * moved), old.iterations + 1
            is_falling = change < _STALLED_RATIO * old.change
            residue = jnp.where(is_falling, row(residues, old.iterations), 1)
            goes_on = is_falling & (residue * change > 1) & (count < len(residues))
            return _Iterate(slopes, count, change, residue * moved, goes_on)

        unknown = jnp.full_like(weights, jnp.inf)
        first = _Iterate(self.posterior(samples), jnp.int32(0), unknown[0], unknown, is_wanted)
        last = loops.while_loop(lambda x: x.goes_on, iterate, first, len(residues))

        tail = jnp.abs(matmul(self.matrices.tail, lax.stop_gradient(last.slopes))).sum(0)
        error = effect * jnp.tile(last.error + tail, rule.num_parts)
        calls = last.iterations * 2 * (max_levels if loops.maps_all_rows else self.num_levels)
        return self._integrated(last.slopes, increment, last.iterations), error, calls + extra_calls

    def repeat(self, samples: Samples | None, increment: Vector, iterations: Count) -> Interpolant:
        """The interpolant after a known number of iterations, by loops that JAX can reverse."""
        assert samples is not None

        def iterate(i: Count, slopes: Slopes) -> Slopes:
            # A surplus iteration stays at the segment's start, where the field is surely finite.
            return self.iteration(slopes, jnp.where(i < iterations, self.levels.segment.length, 0))

        max_count = len(self.levels.rule.picard_residues)
        first = self.posterior(samples)
        slopes = self.levels.loops.reversible_loop(iterations, iterate, first, max_count)
        return self._integrated(slopes, increment, iterations)

    def posterior(self, samples: Samples) -> Slopes:
        """The first iterate."""
        # Taking out the first slope keeps small the rounding that the matrix amplifies.
        first = self.levels.rule.sample_of(self.levels.segment.slope)[None]
        return first + matmul(self.matrices.posterior, samples - first)

    def iteration(self, slopes: Slopes, length: Scalar) -> Slopes:
        """One Picard iteration, on a segment of this length."""
        levels = self.levels

        def field(t: Array, x: Array) -> Array:
            return levels.field(t, x, levels.segment.params)

        points = self._points(slopes, length)
        last = 2 * self.num_levels
        return levels.loops.update_rows(slopes, last, field, points, levels.is_reversible)

    def defect(self, samples: Samples) -> Float[Array, " e"]:
        """The field less the first iterate, at one point that is on the grid of no level."""
        slopes, segment = self.posterior(samples), self.levels.segment
        ts, xs = self._points(slopes, segment.length)
        return self.levels.field(ts[1], xs[1], segment.params) - slopes[1]

    @property
    def matrices(self) -> _Matrices:
        dtype = self.levels.segment.y.dtype
        tables = _tabulate(type(self.levels.rule), self.method, dtype)
        return _Matrices(*(row(jnp.asarray(x, dtype), self.num_levels - 1) for x in tables))

    def _points(self, slopes: Slopes, length: Scalar) -> tuple[Array, Array]:
        """The time at each point, and the parts of the state there that the field reads."""
        segment, matrices = self.levels.segment, self.matrices
        once, twice = (matmul(matrix, slopes) for matrix in matrices.integrals)
        means = self._mean_rates(length, jnp.ones_like(matrices.points), once, twice)
        means = jnp.hstack(means[: self.levels.rule.parts_read])
        offsets = matrices.points * length
        return segment.t + offsets, segment.y[None, : means.shape[1]] + offsets[:, None] * means

    def _mean_rates(self, length: Scalar, one: Array, once: Array, twice: Array) -> list[Array]:
        """(y(s) - y(0)) / (s length), for each part of the state.

        The arguments are the function 1, and the field's first two integrals in s, each divided by
        s. The three may be given in any common basis: at points, or as coefficients.
        """
        if self.levels.rule.num_parts == 1:
            return [once]
        v = self.levels.segment.y[None, once.shape[1] :]
        return [one[:, None] * v + length * twice, once]

    def _integrated(self, slopes: Slopes, increment: Vector, iterations: Count) -> Interpolant:
        matrices, length = self.matrices, self.levels.segment.length
        once, twice = self._integrals_in_powers(matmul(matrices.to_series, slopes))
        one = jnp.eye(len(once), dtype=slopes.dtype)[0]
        coefficients = jnp.hstack(self._mean_rates(length, one, once, twice))

        at_end = (matmul(row(x, 2 * self.num_levels)[None], slopes) for x in matrices.integrals)
        own_mean = jnp.hstack(self._mean_rates(length, one[:1], *at_end))[0]
        step_mean = increment / jnp.where(length == 0, 1, length)
        correction = jnp.where(length == 0, 0, step_mean - own_mean)
        return Interpolant(coefficients, correction, length, iterations)

    def _integrals_in_powers(self, series: Slopes) -> tuple[Array, Array]:
        """A Chebyshev series' first two integrals, each divided by s, in powers of 2s - 1."""
        num_parts = self.levels.rule.num_parts
        p = matmul(_integral_in_powers(len(series), num_parts), series)
        if num_parts == 1:
            return p[1:-1], p[1:-1]
        # The second integral is s^2 p(s). Divided by s, that is s p and its derivative 2 p + s p'.
        k = np.arange(len(series) + 1, dtype=series.dtype)[:, None]
        return p[1:-1] * (k + 2) + p[2:] * (k + 1), (p[1:-1] + p[:-2]) / 2


def _integral(num_terms: int, times: int, power: int = 1) -> Float[np.ndarray, "terms+1 terms"]:
    """The matrix that integrates a Chebyshev series `times` from s = 0, and divides by s^power."""
    matrix = np.zeros((num_terms + 1, num_terms))
    for column, term in zip(matrix.T, np.eye(num_terms), strict=True):
        integral = chebyshev.chebint(term, times, lbnd=-1, scl=0.5)
        quotient = chebyshev.chebdiv(integral, chebyshev.chebpow([0.5, 0.5], power))[0]
        column[: len(quotient)] = quotient
    return matrix


@functools.cache
def _integral_in_powers(num_terms: int, times: int) -> Float[np.ndarray, "terms+3 terms"]:
    """`_integral` over s^times, in powers of 2s - 1, with a row of zeros at each end."""
    matrix = chebyshev_to_powers(num_terms + 1) @ _integral(num_terms, times, times)
    return np.pad(matrix, ((1, 1), (0, 0)))


def _posterior_series(
    rule: type[BaseRule], weights: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "terms samples"]:
    """The matrix from the samples to the Chebyshev series of the field along the solution.

    Both are less the field at the start. The `weights` are those that extrapolate the k levels.
    """
    counts = rule.stride * np.arange(1, len(weights) + 1)
    n, i = np.repeat(counts, counts), np.concatenate([1 + np.arange(n) for n in counts])
    # Successive kicks of the midpoint rule go to alternate registers, with errors of their own.
    s, register = (i - rule.sample_lag) / n, i % rule.stride
    is_on_grid = (register == 0) & (rule.sample_lag == 0)
    sites = interpolant_prior.SampleSites(s, (rule.stride / n) ** 2, register, is_on_grid)
    # The posterior is also conditioned on the extrapolated increment. For each part of the state,
    # a level's increment is the trapezoid or midpoint rule on its samples.
    quadrature = np.repeat(weights, counts) * np.where(s == 1, 0.5, 1) / n
    terms, parts = np.eye(2 * len(weights) + _SPARE_DEGREES + 1), range(rule.num_parts)
    integrals = [chebyshev.chebint(terms, j + 1, lbnd=-1, scl=0.5).sum(0) for j in parts]
    estimates = [quadrature * (1 - s) ** j for j in parts]
    return interpolant_prior.posterior_mean(sites, np.array(integrals), np.array(estimates))


@functools.cache
def _tabulate(rule: type[BaseRule], method: PowerSeriesGP, dtype: np.dtype) -> list[np.ndarray]:
    """Each field of `_Matrices`, stacked for k = 1, 2, 3, ... levels."""
    weights = method.weights(dtype)

    def matrices(k: int) -> tuple[np.ndarray, ...]:
        x, series = chebyshev.chebpts2(2 * k + 1), _posterior_series(rule, weights[k - 1, :k])
        to_series = np.linalg.inv(chebyshev.chebvander(x, 2 * k))
        basis = chebyshev.chebvander(x, len(x))
        return (
            (x + 1) / 2,
            (x > -1)[:, None] * (chebyshev.chebvander(x, len(series) - 1) @ series),
            np.stack([basis @ _integral(len(x), times) @ to_series for times in (1, 2)]),
            to_series,
            to_series[-2:] / (2 * len(x)),
        )

    def padded(arrays: tuple[np.ndarray, ...]) -> np.ndarray:
        shape = np.array(arrays[-1].shape)
        return np.stack([np.pad(x, [(0, more) for more in shape - x.shape]) for x in arrays])

    return list(map(padded, zip(*map(matrices, range(1, len(weights) + 1)), strict=True)))
