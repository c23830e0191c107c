"""The accumulated error of a solve, from *reference solves* at tighter tolerances.

Local errors are correlated from one segment to the next, in a way that differs between problems, so
the sum of their variances can be wrong by orders of magnitude. Instead, the reference solves give a
posterior N(mean, P) for the true solution, and `std` is the root mean square error of the values
under that posterior:

    std^2 = (ys - mean)^2 + diag(P)

One reference solve will do while its own error is far below its gap from `ys`. P then comes from
the sum of its local variances. Near rounding, or after a rough segment, two more are run, and their
scatter joins P. The scatter is all of P for fixed steps, which have no local variances, and for a
saved function, of which those say nothing.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays import GOLDEN, add_up, finite_or_zero, select
from .._backend.either import either
from .._backend.primitive import vary_together
from .._schemes.system import Scalar
from .._status import Status
from .derivatives.route import Result, solved
from .loop import Summary, Tables
from .outputs import in_units
from .problem import Limits, Problem, Settings
from .trajectory import Trajectory

# The tolerances of the three reference solves, over the user's.
_TOLERANCE_FACTORS = np.array([1 / 256, 1 / 200, 1 / 160])
# The reference solves' values of `Settings.first_step_factor`. All are irrational, so that no two
# meshes have a sample in common.
_FIRST_STEP_FACTORS = GOLDEN * (np.e / np.pi) ** np.arange(3)
# Their values of `max_first_fraction` and `max_later_fraction`, which are irrational for the same
# reason. So wherever a limit sets a length, a reference solve takes a shorter one.
_SEGMENT_FRACTIONS = (2**0.5 - 1) * (np.e / np.pi) ** np.arange(3)
# Their values of `reset_offset` exceed the solve's own, so that the gap shows what that offset
# does.
_RESET_OFFSETS = np.array([4.0, 3, 5])
# The reference solves aim at no more than _FLOOR_TARGET times the rounding floor of the tolerance.
# Nearer to the floor they would all have the truncation error of the solve itself, which no gap
# would show.
_FLOOR_TARGET = 0.05
# In float32 their `level_rtol` is at least _FOUR_LEVELS_RTOL, so they take more segments and not a
# fifth level. The rounding that a fifth level amplifies made the error bars three times wider.
_FOUR_LEVELS_RTOL = 1e-4
# Where the whole state sinks towards atol, their atol is at most _SUNKEN_FRACTION * |y|.
_SUNKEN_FRACTION = 1e-4
# All three are run if a segment's estimated error is below _NEAR_ROUNDING * eps * |y|. That is at
# tolerances below about 2e-11 in float64, and always in float32.
_NEAR_ROUNDING = 16_000
# Rounding in the interpolants moves a crossing by about _CROSSING_ROUNDING * eps * |t - t0|. A
# reference solve has as much, so by chance it may show none.
_CROSSING_ROUNDING = 8

# The remaining constants were chosen on the calibration families.
# A segment's estimated error is widened to be safe on every segment, and a sum over many needs less
# of that margin. So with one reference solve, sigma = _SINGLE_FACTOR * (the summed deviation).
_SINGLE_FACTOR = 0.4
# With three, their scatter shows most of their error, and the factor is _SCATTERED_FACTOR.
_SCATTERED_FACTOR = 0.04
# A stiff problem damps its errors, and the factor is _STIFF_FACTOR.
_STIFF_FACTOR = 0.01
# _SCATTER_FACTOR times the sample variance of the three covers the error of their mean.
_SCATTER_FACTOR = 2
# Where one component's gap or scatter passes through zero, the reference solves' own error has
# still grown as the other components' have. So that error is widened until, in some component, it
# is _GAP_FRACTION * gap or _SCATTER_FRACTION * scatter.
_GAP_FRACTION = 0.04
_SCATTER_FRACTION = 0.4
# The widening is limited, so that a chaotic component cannot spoil the bars of others that it does
# not touch.
_MAX_WIDENING = 8192.0

States = Float[Array, "n d"]


class ErrorModel(NamedTuple):
    """What turns the states of the reference solves into a `std`."""

    settings: Settings
    """The settings of the reference solves, with a leading axis of three."""
    limits: Limits
    are_all_run: Bool[Array, ""]
    sigma: Scalar
    """The first reference solve's own deviation after unit time, in units of its tolerance."""

    def own_std(self, ys: States, elapsed: Float[Array, " n"]) -> States:
        """The first reference solve's own deviation at some states: a random walk from t0."""
        atol = finite_or_zero(self.limits.atol_factor[0] * self.settings.atol[0])
        tolerance = atol[None] + self.settings.rtol[0] * jnp.abs(ys)
        return self.sigma * jnp.sqrt(jnp.abs(elapsed))[:, None] * tolerance

    def std(self, values: States, references: Float[Array, "3 n d"], own_std: States) -> States:
        """The `std` of some values: infinite where a reference solve failed, NaN where they are."""
        values, references, own_std = lax.stop_gradient((values, references, own_std))
        gaps = [jnp.where(self.are_all_run, x, references[0]) - values for x in references]
        gap = add_up(gaps) / len(gaps)
        scatter = (_SCATTER_FACTOR / (len(gaps) - 1)) ** 0.5 * _hypot([x - gap for x in gaps])
        if values.shape[1] > 1:
            wanted = jnp.maximum(_GAP_FRACTION * jnp.abs(gap), _SCATTER_FRACTION * scatter)
            widening = jnp.max(jnp.where(own_std > 0, wanted / own_std, 0), axis=1, keepdims=True)
            own_std *= jnp.clip(widening, 1, _MAX_WIDENING)
        std = _hypot([gap, scatter, own_std, jnp.finfo(values.dtype).eps / 2 * values])
        return jnp.where(jnp.isnan(values), jnp.nan, jnp.where(jnp.isnan(std), jnp.inf, std))


def _hypot(terms: list[Array]) -> Array:
    """The root of the sum of the squares, scaled so that those neither overflow nor underflow."""
    unit = add_up(map(jnp.abs, terms)) + jnp.finfo(terms[0].dtype).tiny
    return unit * jnp.sqrt(add_up((x / unit) ** 2 for x in terms))


class References(NamedTuple):
    """The three reference solves. `tables` and `summaries` have a leading axis of three."""

    tables: Tables
    summaries: Summary
    model: ErrorModel

    def at_crossings(
        self, problem: Problem, summary: Summary, ys: States
    ) -> tuple[Float[Array, " n"], States]:
        """The `std` of the time and of the state at each crossing of the solve itself.

        Each is compared with the reference solves' crossings of the same number. A crossing that a
        reference solve has not come to by its end lies at least that far off.
        """
        own, theirs = summary.crossings.unpack(), self.summaries.crossings.unpack()
        number = jnp.where(own.direction < 0, problem.num_directions - 1, 0)
        is_beyond = jnp.isnan(theirs.t) & (self.summaries.status == Status.SUCCESS)[:, None]
        ends = own.direction[None] * self.summaries.extent[:, number]
        their_ts = jnp.where(is_beyond, ends, theirs.direction * theirs.t)
        their_ys = jnp.where(is_beyond[..., None], ys[None], self.tables.states[:, : len(ys)])

        ts, eps = own.direction * own.t, jnp.finfo(ys.dtype).eps
        rounding = eps * (jnp.abs(problem.t0 + ts) / 2 + _CROSSING_ROUNDING * own.t)
        return (
            self.model.std(ts[:, None], their_ts[..., None], rounding[:, None])[:, 0],
            self.model.std(ys, their_ys, self.model.own_std(ys, ts)),
        )


def reference_trajectory(trajectory: Trajectory) -> Trajectory:
    return trajectory.with_stepper(scheme=trajectory.smooth_scheme)


def solve_with_references(trajectory: Trajectory, problem: Problem) -> tuple[Result, References]:
    """The result of the solve itself, and its reference solves."""
    own, finer = solved(trajectory, problem), reference_trajectory(trajectory)
    settings = _reference_settings(problem.settings, trajectory)
    plan, results = _in_turn(finer, problem, settings, _plan(trajectory, problem, own))

    if finer == trajectory and not any(x.effects for x in trajectory.functions):
        # The loop is compiled once for each place that calls it. So if the error bars turn out to
        # be used, the solve itself becomes the first turn of the loop over the reference solves.
        every = jax.tree.map(lambda x, xs: jnp.append(x[None], xs, 0), problem.settings, settings)
        joint_plan, found = _in_turn(finer, problem, every, None)
        first, rest = (jax.tree.map(operator.itemgetter(i), found) for i in (0, slice(1, None)))
        own, (plan, results) = either((own, (plan, results)), (first, (joint_plan, rest)))

    tables, summaries = results
    covered = jnp.sum(jnp.maximum(summaries.extent[0], 0))
    sigma = finite_or_zero(jnp.sqrt(jnp.sum(summaries.errors.variance[0]) / covered))
    if trajectory.system.is_stiff:
        sigma *= _STIFF_FACTOR
    else:
        sigma *= jnp.where(plan.needs_all, _SCATTERED_FACTOR, _SINGLE_FACTOR)
    return own, References(
        tables, summaries, ErrorModel(settings, plan.limits, plan.needs_all, sigma)
    )


class _ReferencePlan(NamedTuple):
    """What the solve itself says of how to run its reference solves."""

    limits: Limits
    needs_all: Bool[Array, ""]


def _in_turn(
    trajectory: Trajectory, problem: Problem, settings: Settings, plan: _ReferencePlan | None
) -> tuple[_ReferencePlan, Result]:
    """Solve with each of the `settings`. With no plan, the first are those of the solve itself."""

    def solve(old: _ReferencePlan, turn: tuple[Settings, Array]) -> tuple[_ReferencePlan, Result]:
        # The solve itself is number 0. A solve that is not needed may take no step.
        settings, number = turn
        max_distance = jnp.where(old.needs_all | (number <= 1), old.limits.max_distance, -1)
        limits = old.limits._replace(max_distance=max_distance)
        result = solved(trajectory, problem._replace(settings=settings, limits=limits))
        new = old._replace(needs_all=old.needs_all | jnp.any(result[1].errors.is_rough))
        if plan is None:
            new = select(number == 0, _plan(trajectory, problem, result), new)
        return new, result

    start = _ReferencePlan(problem.limits, jnp.bool_(False)) if plan is None else plan
    numbers = jnp.arange(int(plan is not None), 4, dtype=jnp.int32)
    return lax.scan(solve, vary_together((start, problem))[0], (settings, numbers))


def _plan(trajectory: Trajectory, problem: Problem, result: Result) -> _ReferencePlan:
    (tables, summary), settings = result, problem.settings
    seen = tables.outputs if summary.extremes is None else jnp.concatenate(summary.extremes)
    states = jnp.concatenate([problem.y0[None], seen, tables.states[: trajectory.num_crossings]])
    # In units of atol. A state that was not reached is NaN throughout.
    sizes = in_units(jnp.abs(lax.stop_gradient(states)), settings.atol[None])
    norms, eps = jnp.max(sizes, axis=1), jnp.finfo(sizes.dtype).eps
    smallest, largest = jnp.nanmin(norms), jnp.nanmax(norms)

    factor = _atol_factor(jnp.maximum(_SUNKEN_FRACTION * smallest, eps * largest))[None]
    if trajectory.system.is_stiff:
        # Long segments would damp a small component that ought to grow, so each has its own factor.
        factor = jnp.minimum(factor, _atol_factor(_SUNKEN_FRACTION * jnp.nanmax(sizes, axis=0)))
    # The reference solves go as far as the solve did, but keep clear of whatever made it fail.
    limits = Limits(
        min_distance=summary.extent,
        max_distance=jnp.where(summary.status == Status.SUCCESS, jnp.inf, summary.extent),
        atol_factor=jnp.broadcast_to(factor[None], problem.limits.atol_factor.shape),
    )

    stats = summary.totals.stats
    accepted = jnp.maximum(stats.num_steps - stats.num_rejected, 1).astype(sizes.dtype)
    relative_error = jnp.sqrt(jnp.sum(summary.errors.variance) / accepted) * (
        settings.rtol + 1 / largest
    )
    has_save = trajectory.integrator.save is not None
    return _ReferencePlan(limits, needs_all=(relative_error < _NEAR_ROUNDING * eps) | has_save)


def _atol_factor(wanted: Array) -> Array:
    """The factor that brings the first reference solve's atol down to `wanted` times the user's."""
    return jnp.where(wanted > 0, jnp.minimum(wanted / _TOLERANCE_FACTORS[0].item(), 1), 1)


def _reference_settings(own: Settings, trajectory: Trajectory) -> Settings:
    dtype, info = own.rtol.dtype, jnp.finfo(own.rtol.dtype)
    factors, target_error = (
        jnp.asarray(_TOLERANCE_FACTORS, dtype),
        trajectory.integrator.stepper.setup.target_error,
    )
    level_rtol = factors * own.level_rtol

    def each(values: np.ndarray | float) -> Array:
        return jnp.asarray(np.broadcast_to(values, 3), dtype)

    return Settings(
        rtol=factors * own.rtol,
        atol=jnp.maximum(factors[:, None] * own.atol[None], info.tiny / info.eps),
        level_rtol=jnp.maximum(level_rtol, _FOUR_LEVELS_RTOL)
        if dtype == np.float32
        else level_rtol,
        first_step=jnp.full(3, own.first_step),
        max_step=jnp.full(3, own.max_step),
        max_steps=jnp.full(3, own.ample_steps),
        max_first_fraction=each(_SEGMENT_FRACTIONS),
        max_later_fraction=each(_SEGMENT_FRACTIONS),
        first_step_factor=each(_FIRST_STEP_FACTORS),
        underflow_guard=each(float(info.tiny / info.eps)),
        reset_offset=each(_RESET_OFFSETS),
        floor_factor=each(min(_FLOOR_TARGET / target_error, 1)),
    )
