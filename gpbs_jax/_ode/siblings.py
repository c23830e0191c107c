"""The accumulated error of a solve, from *siblings*: the same march at tighter tolerances.

Local errors are correlated from one segment to the next, in a way that differs between problems, so
summing their variances can be wrong by orders of magnitude. Instead the siblings give a posterior
N(mean, P) for the true solution, and `std` is the root mean square error of the values under it:

    std^2 = (ys - mean)^2 + diag(P)

One sibling will do while its own error is far below the gap, and P is then its summed sigma. Near
rounding, or after a rough segment, two more are run, and their scatter joins P. It is all of P for
fixed steps, which have no sigma, and for a saved function, of which sigma says nothing.
"""

import dataclasses
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays import add_up, finite_or_zero, select
from .._backend.either import either
from .._backend.primitive import vary_together
from .._status import Status
from .march.problem import Bounds, Problem, Settings, Variant
from .march.saving import in_units
from .route import Result, solved
from .trajectory import Trajectory

_TOLERANCE_SHARES = np.array([1 / 256, 1 / 200, 1 / 160])
# Their segments are shorter than those of the values wherever a limit sets the length. The shares
# are irrational, so that no two meshes have a sample in common.
_MESH_SHARES = (np.e / np.pi) ** np.arange(3)
_FIRST, _LATER = (5**0.5 - 1) / 2, 2**0.5 - 1
# Each leaves the state further from a reset's surface, so that the gap shows what that does.
_OFFSETS = np.array([4.0, 3, 5])
# Rounding sets a floor under the tolerance. They aim at this share of it at most: nearer to it they
# would all have the truncation error of the solve itself, which no gap or scatter would show.
_FLOOR_AIM = 0.05
# In float32 they keep to the levels of this tolerance, and take more segments. The rounding that a
# fifth level amplifies made error bars three times wider.
_FOUR_LEVELS = 1e-4
# Where the whole state sinks towards atol, theirs is at most this share of it, down to rounding.
_SUNKEN_SHARE = 1e-4
# Rounding matters once a segment's error estimate is below this many times eps of the state. That
# is at tolerances below about 2e-11 in float64, and always in float32.
_NEAR_ROUNDING = 16_000
# The rest were chosen on the calibration families. Sigma is widened to be safe on every segment. A
# sum over many needs less of that margin: less still beside a scatter, or where errors are damped.
_SIGMA_SHARE, _SCATTERED_SHARE, _STIFF_SHARE = 0.4, 0.04, 0.01
# The variance of three, times this, covers the error of their mean.
_SCATTER = 2
# Where one component's gap or scatter passes through zero, the siblings' own error has still grown
# as the others have. So sigma is widened to these shares of the largest. The limit keeps a chaotic
# component from spoiling the bars of those that it does not touch.
_GAP_SHARE, _SCATTER_SHARE, _MOST_WIDENING = 0.04, 0.4, 8192.0


class Siblings(NamedTuple):
    settings: Settings
    """With a leading axis of three."""
    bounds: Bounds
    are_all_run: Bool[Array, ""]
    sigma: Float[Array, ""]
    """The first's own deviation after unit time, in units of its tolerance."""

    def spread(self, ys: Float[Array, "n d"], elapsed: Float[Array, " n"]) -> Float[Array, "n d"]:
        """That deviation at some states."""
        atol = finite_or_zero(self.bounds.atol_share[0] * self.settings.atol[0])
        tolerance = atol[None] + self.settings.rtol[0] * jnp.abs(ys)
        return self.sigma * jnp.sqrt(jnp.abs(elapsed))[:, None] * tolerance

    def deviation(
        self, values: Float[Array, "n d"], finer: Float[Array, "3 n d"], spread: Float[Array, "n d"]
    ) -> Float[Array, "n d"]:
        """The `std` of some values: infinite where a sibling failed, and NaN where they are."""
        values, finer, spread = lax.stop_gradient((values, finer, spread))
        gaps = [jnp.where(self.are_all_run, x, finer[0]) - values for x in finer]
        mean, eps = add_up(gaps) / len(gaps), jnp.finfo(values.dtype).eps
        scatter = (_SCATTER / (len(gaps) - 1)) ** 0.5 * _norm([x - mean for x in gaps])
        if values.shape[1] > 1:
            largest = jnp.maximum(_GAP_SHARE * jnp.abs(mean), _SCATTER_SHARE * scatter)
            widening = jnp.max(jnp.where(spread > 0, largest / spread, 0), axis=1, keepdims=True)
            spread *= jnp.clip(widening, 1, _MOST_WIDENING)
        std = _norm([mean, scatter, spread, eps / 2 * values])
        return jnp.where(jnp.isnan(values), jnp.nan, jnp.where(jnp.isnan(std), jnp.inf, std))


def _norm(terms: list[Array]) -> Array:
    """Scaled so that the squares neither overflow nor underflow."""
    unit = add_up(map(jnp.abs, terms)) + jnp.finfo(terms[0].dtype).tiny
    return unit * jnp.sqrt(add_up((x / unit) ** 2 for x in terms))


def finer_trajectory(trajectory: Trajectory) -> Trajectory:
    return dataclasses.replace(trajectory, scheme=trajectory.scheme.linear())


def solve_with_siblings(
    trajectory: Trajectory, problem: Problem
) -> tuple[Result, Result, Siblings]:
    """The solve's own result, and the siblings' with a leading axis."""
    own, settings = solved(trajectory, problem), _settings(problem.settings, trajectory)
    finer = finer_trajectory(trajectory)
    limits, results = _in_turn(finer, problem, settings, _limits(trajectory, problem, own))
    if finer == trajectory and not any(x.effects for x in trajectory.functions):
        # XLA compiles a march for each place that calls it, so the solve joins the loop.
        every = jax.tree.map(lambda x, xs: jnp.append(x[None], xs, 0), problem.settings, settings)
        last, found = _in_turn(finer, problem, every, None)
        first, rest = (jax.tree.map(operator.itemgetter(i), found) for i in (0, slice(1, None)))
        own, (limits, results) = either((own, (limits, results)), (first, (last, rest)))

    summaries = results[1]
    covered = jnp.sum(jnp.maximum(summaries.extent[0], 0))
    sigma = finite_or_zero(jnp.sqrt(jnp.sum(summaries.errors.variance[0]) / covered))
    if trajectory.scheme.is_stiff:
        sigma *= _STIFF_SHARE
    else:
        sigma *= jnp.where(limits.needs_all, _SCATTERED_SHARE, _SIGMA_SHARE)
    return own, results, Siblings(settings, limits.bounds, limits.needs_all, sigma)


class _Limits(NamedTuple):
    bounds: Bounds
    needs_all: Bool[Array, ""]


def _in_turn(
    trajectory: Trajectory, problem: Problem, settings: Settings, limits: _Limits | None
) -> tuple[_Limits, Result]:
    """Run the siblings. With no limits, the first settings are those of the solve itself."""

    def solve(last: _Limits, turn: tuple[Settings, Array]) -> tuple[_Limits, Result]:
        (bounds, needs_all), (settings, number) = last, turn
        own = bounds._replace(most=jnp.where(needs_all | (number <= 1), bounds.most, -1))
        result = solved(trajectory, problem._replace(settings=settings, bounds=own))
        last = _Limits(bounds, needs_all | jnp.any(result[1].errors.is_rough))
        if limits is None:
            last = select(number == 0, _limits(trajectory, problem, result), last)
        return last, result

    start = _Limits(problem.bounds, jnp.bool_(False)) if limits is None else limits
    numbers = jnp.arange(int(limits is not None), 4, dtype=jnp.int32)
    return lax.scan(solve, vary_together((start, problem))[0], (settings, numbers))


def _limits(trajectory: Trajectory, problem: Problem, result: Result) -> _Limits:
    """The siblings keep clear of whatever ended the solve."""
    (rows, summary), own = result, problem.settings
    seen = rows.outputs if summary.extremes is None else jnp.concatenate(summary.extremes)
    states = jnp.concatenate([problem.y0[None], seen, rows.states[: trajectory.num_crossings]])
    # A missing row is NaN throughout.
    sizes = in_units(jnp.abs(lax.stop_gradient(states)), own.atol[None])
    eps = jnp.finfo(sizes.dtype).eps
    norms = jnp.max(sizes, axis=1)
    least, most = jnp.nanmin(norms), jnp.nanmax(norms)
    share = _atol_share(jnp.maximum(_SUNKEN_SHARE * least, eps * most))[None]
    if trajectory.scheme.is_stiff:
        # Its long segments would damp a small component that ought to grow.
        share = jnp.minimum(share, _atol_share(_SUNKEN_SHARE * jnp.nanmax(sizes, axis=0)))
    has_failed, extent = summary.status != Status.SUCCESS, summary.extent
    share = jnp.broadcast_to(share[None], problem.bounds.atol_share.shape)
    bounds = Bounds(extent, jnp.where(has_failed, extent, jnp.inf), share)

    counts = summary.counts
    accepted = jnp.maximum(counts.num_steps - counts.num_rejected, 1).astype(sizes.dtype)
    estimate = jnp.sqrt(jnp.sum(summary.errors.variance) / accepted) * (own.rtol + 1 / most)
    return _Limits(bounds, (estimate < _NEAR_ROUNDING * eps) | (trajectory.saving is not None))


def _atol_share(wanted: Array) -> Array:
    """The factor on the siblings' atol that brings it down to this share of the user's."""
    return jnp.where(wanted > 0, jnp.minimum(wanted / _TOLERANCE_SHARES[0].item(), 1), 1)


def _settings(own: Settings, trajectory: Trajectory) -> Settings:
    dtype = own.rtol.dtype
    shares, info = _TOLERANCE_SHARES.astype(dtype), jnp.finfo(dtype)
    smallest = np.full(3, info.tiny / info.eps)
    floors = np.full(3, min(_FLOOR_AIM / trajectory.scheme.target_error, 1))
    variant = _FIRST * _MESH_SHARES, *[_LATER * _MESH_SHARES] * 2, smallest, _OFFSETS, floors
    level_rtol = shares * own.level_rtol
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (3, *x.shape)), own)._replace(
        rtol=shares * own.rtol,
        atol=jnp.maximum(shares[:, None] * own.atol[None], info.tiny / info.eps),
        level_rtol=jnp.maximum(level_rtol, _FOUR_LEVELS) if dtype == np.float32 else level_rtol,
        max_steps=jnp.full(3, own.ample_steps),
        variant=Variant(*(jnp.asarray(x, dtype) for x in variant)),
    )
