"""The paths of the explicit rules.

One starts as the GP's posterior mean for the field along the solution, given the samples that the
levels took. That is held at Chebyshev points, the *nodes*, and integrated once or twice. A *sweep*
then evaluates the field at the nodes of the path. What it changes measures the error.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from .._arrays import row, select
from .._backend.loops import recomputed, reversible_loop
from .._methods import interpolant_prior
from .._methods.base import LinearMethod, rms
from .base import Field, Samples, Segment
from .levels import Levels
from .path import Path, Paths, product, to_powers
from .recurrence import Recurrence

# The prior on the samples keeps this many degrees beyond the order of the levels.
_SPARE_DEGREES = 4
# A sweep that leaves more than this share of the last one's change has stalled or is diverging.
_STALLED = 0.7

Slopes = Float[Array, "nodes e"]
"""The field at the nodes. The first is the segment's start, and so are any spare ones."""


class _Matrices(NamedTuple):
    """Padded with zeros to the most levels."""

    shares: Float[Array, " nodes"]
    posterior: Float[Array, "nodes samples"]
    integrals: Float[Array, "2 nodes nodes"]
    """The first and second integrals from the start to each node, over its share."""
    to_series: Float[Array, "nodes nodes"]
    """To Chebyshev polynomials in 2s - 1."""
    tail: Float[Array, "2 nodes"]
    """To the last two of those terms, scaled to stand for the integral of what they leave out."""


class _Sweeping(NamedTuple):
    slopes: Slopes
    done: Int[Array, ""]
    change: Float[Array, ""]
    error: Float[Array, " e"]
    goes_on: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class SweptPaths(Paths):
    """How a rule's samples become a path. `levels` is here the number that took them."""

    rule: Recurrence
    maps_nodes: bool = False
    """Whether a sweep evaluates its nodes at once, the spare ones included, and not in turn."""
    is_flat: bool = False
    """Whether the loop of sweeps has a constant length, and discards those that are not needed."""
    is_short: bool = False
    """Whether that loop is then written out."""

    @property
    def most_levels(self) -> int:
        return len(self.method.weights(self.dtype))

    @property
    def most_sweeps(self) -> int:
        return len(self.rule.residues)

    @property
    def num_terms(self) -> int:
        return 2 * self.most_levels + 2

    def blank_samples(self, slope: Array) -> Samples:
        shape = self.rule.sample_of(slope).shape
        return jnp.zeros((self._count_samples(self.most_levels), *shape), self.dtype)

    def find(
        self,
        levels: Levels,
        count: Int[Array, ""],
        samples: Samples | None,
        increment: Float[Array, " d"],
        goal: Float[Array, " d"],
        is_wanted: Bool[Array, ""],
    ) -> tuple[Path, Int[Array, ""]]:
        own = levels.table(count, self.most_levels)[1] if samples is None else samples
        path = self._refine(levels.field, levels.segment, count, own, increment, goal, is_wanted)
        calls = path.effort * 2 * (self.most_levels if self.maps_nodes else count)
        return path, calls + (samples is None) * self._count_samples(count)

    def again(
        self,
        levels: Levels,
        count: Int[Array, ""],
        samples: Samples | None,
        increment: Float[Array, " d"],
        effort: Int[Array, ""],
    ) -> Path:
        assert samples is not None
        segment = levels.segment

        def sweep(slopes: Slopes, is_due: Bool[Array, ""]) -> Slopes:
            own = segment._replace(length=jnp.where(is_due, segment.length, 0))
            return self.sweep(levels.field, own, count, slopes, is_reversed=True)

        first = self.posterior(segment, count, samples)
        slopes = reversible_loop(
            lambda j, slopes: sweep(slopes, j < effort),
            effort,
            self.most_sweeps,
            first,
            self.is_flat,
        )
        return Path(*self.integrate(segment, count, slopes, increment), segment.length, effort)

    def _count_samples(self, levels: Any) -> Any:
        return self.rule.stride * levels * (levels + 1) // 2

    def _refine(
        self,
        field: Field,
        segment: Segment,
        levels: Int[Array, ""],
        samples: Samples,
        increment: Float[Array, " d"],
        goal: Float[Array, " d"],
        is_wanted: Bool[Array, ""],
    ) -> Path:
        """Sweep at least once, until the error is within the goal or stops falling."""
        rule, (y, length) = self.rule, lax.stop_gradient((segment.y, jnp.abs(segment.length)))
        # What an error of 1 in the field, all along the segment, would do to the state.
        ones = jnp.ones_like(segment.slope)[None]
        effect = rule.mean_velocity(jnp.zeros_like(y), length, ones[:, 0], ones, ones / 2)
        effect = length * jnp.hstack(effect)[0]
        weights = functools.reduce(jnp.maximum, jnp.split(effect / goal, rule.parts))

        def sweep(state: _Sweeping) -> _Sweeping:
            slopes = self.sweep(field, segment, levels, state.slopes)
            moved = jnp.abs(lax.stop_gradient(slopes - state.slopes)).sum(0)
            moved *= 0.5 / levels.astype(self.dtype)
            change, count = rms(weights * moved), state.done + 1
            is_falling = change < _STALLED * state.change
            residue = row(np.array(rule.residues, self.dtype), state.done)
            residue = jnp.where(is_falling, residue, 1)
            goes_on = is_falling & (residue * change > 1) & (count < self.most_sweeps)
            return _Sweeping(slopes, count, change, residue * moved, goes_on)

        unknown = jnp.full_like(weights, jnp.inf)
        state = _Sweeping(
            self.posterior(segment, levels, samples), jnp.int32(0), unknown[0], unknown, is_wanted
        )
        if self.is_flat:
            state = lax.fori_loop(
                0,
                self.most_sweeps,
                lambda _, x: select(x.goes_on, sweep(x), x),
                state,
                unroll=self.is_short,
            )
        else:
            state = lax.while_loop(lambda state: state.goes_on, sweep, state)
        matrices = self._matrices(levels)
        last_terms = product(matrices.tail, lax.stop_gradient(state.slopes))
        error = effect * jnp.tile(state.error + jnp.abs(last_terms).sum(0), rule.parts)
        polynomial = self.integrate(segment, levels, state.slopes, increment)
        return Path(*polynomial, segment.length, state.done, error)

    def posterior(self, segment: Segment, levels: Int[Array, ""], samples: Samples) -> Slopes:
        # Taking out the first sample keeps the rounding that the matrix amplifies small.
        first = segment.slope[None]
        return first + product(self._matrices(levels).posterior, samples - first)

    def sweep(
        self,
        field: Field,
        segment: Segment,
        levels: Int[Array, ""],
        slopes: Slopes,
        is_reversed: bool = False,
    ) -> Slopes:
        ts, positions = self._nodes(segment, levels, slopes)

        def at(t: Array, position: Array) -> Array:
            return field(t, position, segment.params)

        def replace(j: Int[Array, ""], rows: Slopes) -> Slopes:
            value = at(row(ts, j), row(positions, j))
            return lax.dynamic_update_index_in_dim(rows, value, j, 0, allow_negative_indices=False)

        if self.maps_nodes:
            return jnp.concatenate([slopes[:1], jax.vmap(at)(ts[1:], positions[1:])])
        if is_reversed:
            values = lax.map(recomputed(lambda node: at(*node)), (ts[1:], positions[1:]))
            return jnp.concatenate([slopes[:1], values])
        return lax.fori_loop(jnp.int32(1), 2 * levels + 1, replace, slopes)

    def integrate(
        self,
        segment: Segment,
        levels: Int[Array, ""],
        slopes: Slopes,
        increment: Float[Array, " d"],
    ) -> tuple[Float[Array, "nodes+1 d"], Float[Array, " d"]]:
        """The coefficients and the correction of a path."""
        matrices, y, length = self._matrices(levels), segment.y, segment.length
        series = product(matrices.to_series, slopes)
        once, twice = self._in_powers(series)
        one = jnp.eye(len(once), dtype=self.dtype)[0]
        coefficients = jnp.hstack(self.rule.mean_velocity(y, length, one, once, twice))
        at_end = (product(row(x, 2 * levels)[None], slopes) for x in matrices.integrals)
        mean = jnp.hstack(self.rule.mean_velocity(y, length, one[:1], *at_end))[0]
        return coefficients, jnp.where(
            length == 0, 0, increment / jnp.where(length == 0, 1, length) - mean
        )

    def _in_powers(self, series: Slopes) -> tuple[Array, Array]:
        """Its first two integrals, over s, in powers of 2s - 1."""
        terms, parts = len(series), self.rule.parts
        own = product(jnp.asarray(_in_powers(terms, parts), self.dtype), series)
        if parts == 1:
            return own[1:-1], own[1:-1]
        # Both follow from the second integral over s^2, at little cost.
        k = np.arange(terms + 1, dtype=self.dtype)[:, None]
        return own[1:-1] * (k + 2) + own[2:] * (k + 1), (own[1:-1] + own[:-2]) / 2

    def defect(
        self, field: Field, segment: Segment, levels: Int[Array, ""], samples: Samples
    ) -> Float[Array, " e"]:
        """How far the posterior is from the field at one node, off the grid of every level."""
        slopes = self.posterior(segment, levels, samples)
        ts, positions = self._nodes(segment, levels, slopes)
        return field(ts[1], positions[1], segment.params) - slopes[1]

    def _nodes(
        self, segment: Segment, levels: Int[Array, ""], slopes: Slopes
    ) -> tuple[Array, Array]:
        """The time, and what the field reads, at each."""
        matrices, y, length = self._matrices(levels), segment.y, segment.length
        integrals = (product(matrix, slopes) for matrix in matrices.integrals)
        mean = self.rule.mean_velocity(y, length, jnp.ones_like(matrices.shares), *integrals)
        mean = jnp.hstack(mean[: self.rule.parts_read])
        offsets = matrices.shares * length
        return segment.t + offsets, self.rule.position(y)[None] + offsets[:, None] * mean

    def _matrices(self, levels: Int[Array, ""]) -> _Matrices:
        tables = _tabulate(type(self.rule)(), self.method, self.dtype)
        return _Matrices(*(row(jnp.asarray(table, self.dtype), levels - 1) for table in tables))


def _over_share(terms: int, times: int, power: int = 1) -> Float[np.ndarray, "terms+1 terms"]:
    """Each term, integrated so many times from s = 0, over a power of s, as a Chebyshev series."""
    matrix = np.zeros((terms + 1, terms))
    for column, term in zip(matrix.T, np.eye(terms), strict=True):
        integral = chebyshev.chebint(term, times, lbnd=-1, scl=0.5)
        quotient = chebyshev.chebdiv(integral, chebyshev.chebpow([0.5, 0.5], power))[0]
        column[: len(quotient)] = quotient
    return matrix


@functools.cache
def _in_powers(terms: int, times: int) -> Float[np.ndarray, "terms+3 terms"]:
    """Those over s as many times, in powers of 2s - 1 from the -1st."""
    return np.pad(to_powers(terms + 1) @ _over_share(terms, times, times), ((1, 1), (0, 0)))


def _first_series(
    rule: Recurrence, weights: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "terms m"]:
    """The matrix from the samples to the Chebyshev series of the field along the solution.

    Both are less the field at the start. The `weights` are those that extrapolate the levels.
    """
    counts = rule.stride * np.arange(1, len(weights) + 1)
    n, i = np.repeat(counts, counts), np.concatenate([1 + np.arange(n) for n in counts])
    # Successive kicks of the midpoint rule go to alternate registers, with errors of their own.
    share, sheet = (i - rule.lag) / n, i % rule.stride
    sites = interpolant_prior.SampleSites(
        share, (rule.stride / n) ** 2, sheet, (sheet == 0) & (rule.lag == 0)
    )
    # A level's increment is the trapezoid or midpoint rule on its samples, for each part.
    trapezoid = np.repeat(weights, counts) * np.where(share == 1, 0.5, 1) / n
    terms, parts = np.eye(2 * len(weights) + _SPARE_DEGREES + 1), range(rule.parts)
    integrals = [chebyshev.chebint(terms, j + 1, lbnd=-1, scl=0.5).sum(0) for j in parts]
    estimates = [trapezoid * (1 - share) ** j for j in parts]
    return interpolant_prior.posterior_mean(sites, np.array(integrals), np.array(estimates))


@functools.cache
def _tabulate(rule: Recurrence, method: LinearMethod, dtype: np.dtype) -> list[np.ndarray]:
    """The `_Matrices` for 1, 2, 3, ... levels. With k levels there are 2k + 1 nodes."""
    weights = method.weights(dtype)

    def matrices(k: int) -> tuple[np.ndarray, ...]:
        x, series = chebyshev.chebpts2(2 * k + 1), _first_series(rule, weights[k - 1, :k])
        to_series = np.linalg.inv(chebyshev.chebvander(x, 2 * k))
        basis = chebyshev.chebvander(x, len(x))
        return (
            (x + 1) / 2,
            (x > -1)[:, None] * (chebyshev.chebvander(x, len(series) - 1) @ series),
            np.stack([basis @ _over_share(len(x), times) @ to_series for times in (1, 2)]),
            to_series,
            to_series[-2:] / (2 * len(x)),
        )

    def padded(column: tuple[np.ndarray, ...]) -> np.ndarray:
        shape = np.array(column[-1].shape)
        return np.stack([np.pad(x, [(0, more) for more in shape - x.shape]) for x in column])

    return list(map(padded, zip(*map(matrices, range(1, len(weights) + 1)), strict=True)))
