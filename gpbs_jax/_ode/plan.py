"""Put a solve together: the trajectory, its error bars, and the records of its events."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import moving_as, row
from .._backend.primitive import vary_together
from .._schemes.base import Scheme
from .._schemes.extended import Extended, ExtendedField
from .._schemes.system import System
from .._schemes.tolerance import rtol_for_levels
from .._status import Stats, Status
from .dense import KNOTS, Dense
from .ending import End, at_events, have_stopped, last_output, reached
from .events.event import EventRecord
from .events.records import moving_crossings
from .events.watcher import EventWatcher, Place
from .inputs import Controls
from .march.legs import Summary
from .march.loop import Reading
from .march.problem import Bounds, Problem, Settings, Variant
from .march.saving import Saving
from .march.times import Times, side_of
from .regularisation import at_fixed_times, extended_start
from .route import solved
from .siblings import Siblings, solve_with_siblings
from .trajectory import Trajectory

# Rounding in the paths moves a crossing by about this many eps of the time since t0. A sibling has
# as much, so by chance it may show none.
_PATH_ROUNDING = 8

# Up to this many times its few outputs, a scheme takes side steps while those are sparse. The paths
# of an ensemble take as long as two side steps on every segment, since some lane always wants one.
_MIXED = 4

Table = Float[Array, "n d"]


class Inputs(NamedTuple):
    """The arrays of a solve, flat."""

    y0: Float[Array, " d"]
    controls: Controls
    params: tuple[Array, ...]
    event_params: tuple[Array, ...]
    level_rtol: Float[Array, ""] | None = None
    """As in `Settings`, if it is not `rtol`."""


class Outcome(NamedTuple):
    """A solution whose states are still flat."""

    ys: Table
    std: Table | None
    refined: Table | None
    status: Int[Array, ""]
    stats: Stats
    events: tuple[EventRecord, ...]
    crossing_std: Table | None
    """Of the state at each crossing."""
    dense: Dense | None
    end: End


@dataclasses.dataclass(frozen=True)
class Plan:
    system: System
    scheme: Scheme
    watcher: EventWatcher | None
    saving: Saving | None
    skip: int
    """One if the first output is the initial state, as it is by default. That needs no leg."""
    error_bars: bool
    dense: bool
    is_sorted: bool
    most_inputs: int
    """These two are as in `Trajectory`."""

    def run(self, inputs: Inputs) -> Outcome:
        inputs = vary_together(inputs)
        controls = inputs.controls
        t0 = controls.ts.part(0) if controls.t0 is None else controls.t0
        events, field = () if self.watcher is None else self.watcher.events, self.system.field
        if isinstance(field, ExtendedField):
            start = t0.high, inputs.y0, controls.rtol, controls.atol, inputs.params
            y0, atol = extended_start(field, *start)
            inputs = inputs._replace(y0=y0, controls=controls._replace(atol=atol))
        outcome, stopped = self._run(inputs, t0, controls.is_valid())
        if isinstance(field, ExtendedField):
            start = t0.high, inputs.y0, inputs.params
            outcome = self._unextended(outcome, field, controls.ts.high, start)
        return outcome._replace(end=at_events(outcome.end, events, outcome.events, stopped))

    def _unextended(self, outcome: Outcome, field: ExtendedField, ts: Array, start: Any) -> Outcome:
        (ys, std, refined), (t_end, y_end) = outcome[:3], outcome.end
        if self.saving is None:
            ys, refined = jax.tree.map(lambda x: at_fixed_times(field, ts, x, start), (ys, refined))
            ys, std, refined = jax.tree.map(lambda x: x[:, :-2], (ys, std, refined))
        records = tuple(
            dataclasses.replace(x, ts=x.ts + Extended.of(x.ys).tau[:, 0], ys=x.ys[:, :-2])
            for x in outcome.events
        )
        end = End(t_end, at_fixed_times(field, t_end[None], y_end[None], start)[0, :-2])
        crossing_std = jax.tree.map(lambda x: x[:, :-2], outcome.crossing_std)
        return outcome._replace(
            ys=ys, std=std, refined=refined, events=records, crossing_std=crossing_std, end=end
        )

    def _run(self, inputs: Inputs, t0: Times, is_valid: Array) -> tuple[Outcome, list]:
        """The outcome, with an end that knows of no event; and which of those `have_stopped` it."""
        controls = inputs.controls
        elapsed = controls.ts.since(t0)
        skip, count = self.skip, len(elapsed) - self.skip
        problem = self._problem(inputs, t0, jnp.where(is_valid, elapsed[skip:], jnp.nan))
        last = last_output(elapsed)
        problem = problem if self.saving is None else problem._replace(last=last - skip)
        fixed = problem._replace(event_params=lax.stop_gradient(problem.event_params))
        fixed, trajectory = vary_together(fixed), self._trajectory(count)
        siblings = finer = summaries = None
        if self.error_bars:
            (rows, summary), (finer, summaries), siblings = solve_with_siblings(trajectory, fixed)
        else:
            rows, summary = solved(trajectory, fixed)
        end = trajectory.num_crossings

        is_start = (elapsed == 0)[:, None]
        is_start &= ~jnp.any(problem.sides.jumps == 0) if self._has_impulses else True
        start = jnp.where(is_valid, self._first_output(problem, is_start), jnp.nan)[None]

        def in_full(rows: Table) -> Table:
            """Even a solve that fails at once has the initial state."""
            if skip:
                # XLA would copy the table to pad it, but fuses a gather into whatever reads it.
                places = np.maximum(np.arange(-1, len(rows)), 0)
                moved = rows.at[places].get(mode="promise_in_bounds", indices_are_sorted=True)
                rows = moving_as(moved, jnp.pad(rows, ((1, 0), (0, 0))))
            is_first = (np.arange(len(rows)) < skip)[:, None]
            return jnp.where(is_first | is_start & jnp.isnan(rows), start, rows)

        ys, std, refined = in_full(rows.outputs), None, None
        if siblings is not None and finer is not None:
            spread = jnp.zeros_like(rows.outputs)
            if self.saving is None:
                spread = siblings.spread(rows.outputs, problem.elapsed)
            std = siblings.deviation(rows.outputs, finer.outputs, spread)
            std = jnp.where(
                is_start & ~jnp.isnan(ys),
                0,
                jnp.pad(std, ((skip, 0), (0, 0)), constant_values=jnp.nan),
            )
            refined = in_full(finer.outputs[0])
            refined = jnp.where(jnp.isnan(lax.stop_gradient(ys)), jnp.nan, refined)

        y_end = row(ys, last) if rows.last is None else rows.last[0]
        stop = reached(problem, summary, End(row(jnp.asarray(controls.ts.high), last), y_end))
        stop = jax.tree.map(lambda x: jnp.where(is_valid, x, jnp.nan), stop)
        records, stopped, crossing_std = (), [], None if std is None else rows.states[:0]
        if self.watcher is not None and summary.places is not None:
            places, states, times_std = Place.unpack(summary.places), rows.states[:end], None
            if siblings is not None and finer is not None and summaries is not None:
                times_std, crossing_std = _crossing_deviations(
                    problem, siblings, (places, states), (summaries, finer.states[:, :end])
                )
            records = self._records(problem, summary, places, states, times_std)
            stopped = have_stopped(self.watcher.events, problem, places.direction)
        dense = None
        if self.dense:
            dense = Dense.of(trajectory, t0, fixed, summary, rows.states[end:], siblings, summaries)
        status = jnp.where(is_valid, summary.status, jnp.int32(Status.INVALID_INPUT))
        stats = Stats(*summary.counts)
        return Outcome(ys, std, refined, status, stats, records, crossing_std, dense, stop), stopped

    @property
    def _has_impulses(self) -> bool:
        return self.watcher is not None and self.watcher.impulse is not None

    def _first_output(self, problem: Problem, is_start: Bool[Array, "n 1"]) -> Float[Array, " m"]:
        if self.saving is None:
            return problem.y0
        # If t0 is no output, the function need have no derivative there.
        y0, params = jax.tree.map(
            lambda x: jnp.where(jnp.any(is_start), x, lax.stop_gradient(x)),
            (problem.y0, problem.params),
        )
        return self.saving.function(jnp.asarray(self.saving.count, y0.dtype), y0, params)

    def _trajectory(self, num_outputs: int) -> Trajectory:
        events = () if self.watcher is None else self.watcher.events
        few = self.scheme.few_outputs(self.system)
        # A single output ends its leg.
        reading = Reading.MIXED if num_outputs > max(few, 1) else Reading.SIDE_STEPS
        if num_outputs > max(_MIXED * few, 1) or self.dense or events:
            reading = Reading.PATHS
        # Only where `stiff=True` is the remedy, and no event can end or change the problem.
        gives_up = self.system.parts == 1 and not any(x.terminal or x.reset for x in events)
        options = KNOTS * self.dense, gives_up, self.is_sorted, self.most_inputs
        return Trajectory(self.system, self.scheme, reading, self.watcher, self.saving, *options)

    def _problem(self, inputs: Inputs, t0: Times, elapsed: Float[Array, " n"]) -> Problem:
        y0, controls, params, event_params, level_rtol = inputs
        directions = both = jnp.array([1, -1], y0.dtype)
        if len(elapsed) == 1 or self.is_sorted:
            directions = jnp.where(elapsed[-1:] < 0, both[1], both[0])
        sides = jax.vmap(
            lambda way: side_of(way, t0, controls.ts, controls.jump_ts, self._has_impulses)
        )(directions)
        fixed, zero = lax.stop_gradient(controls), jnp.zeros((), y0.dtype)
        if fixed.step_size is not None:
            fixed = fixed._replace(first_step=fixed.step_size, max_step_size=fixed.step_size)
        # Among many jumps, to keep out of step with the field could double the segments.
        may_span = len(controls.jump_ts.high) > 0 and not self.system.field.may_be_periodic
        variant = Variant(opening=1.0 if may_span else self.scheme.opening)
        settings = Settings(
            rtol=fixed.rtol,
            atol=fixed.atol,
            level_rtol=rtol_for_levels(
                fixed.rtol if level_rtol is None else lax.stop_gradient(level_rtol)
            ),
            first_step=zero if fixed.first_step is None else fixed.first_step,
            max_step=zero + jnp.inf if fixed.max_step_size is None else fixed.max_step_size,
            max_steps=fixed.max_steps,
            variant=Variant(*(jnp.asarray(x, y0.dtype) for x in variant)),
        )
        zeros = jnp.zeros_like(directions)
        shares = jnp.ones((len(zeros), len(y0) if self.scheme.is_stiff else 1), y0.dtype)
        bounds = Bounds(zeros, zeros + jnp.inf, shares)
        return Problem(y0, t0.high, params, elapsed, sides, bounds, settings, event_params)

    def _records(
        self, problem: Problem, summary: Summary, places: Place, ys: Table, std: Array | None
    ) -> tuple[EventRecord, ...]:
        assert self.watcher is not None
        cuts = np.cumsum(self.watcher.capacities)[:-1]
        moving = moving_crossings(self.system, self.watcher.events, problem, places, ys)
        signs = jnp.split(places.sign, cuts)
        indices = jnp.split(jnp.nan_to_num(places.component, nan=-1).astype(jnp.int32), cuts)
        stds = [None] * len(signs) if std is None else jnp.split(std, cuts)
        return tuple(
            EventRecord(*moving[i], summary.crossings[i], signs[i], stds[i], indices[i])
            for i in range(len(signs))
        )


def _crossing_deviations(
    problem: Problem, siblings: Siblings, own: tuple[Place, Table], finer: tuple[Summary, Array]
) -> tuple[Float[Array, " n"], Table]:
    """Of the times and the states, from the siblings' crossings of the same number.

    One that a sibling has not come to by the end of its leg lies at least that far off.
    """
    (places, ys), (summaries, finer_ys) = own, finer
    assert summaries.places is not None
    theirs = Place.unpack(summaries.places)
    leg = jnp.where(places.direction < 0, problem.num_legs - 1, 0)
    is_beyond = jnp.isnan(theirs.t) & (summaries.status == Status.SUCCESS)[:, None]
    times = jnp.where(
        is_beyond, (places.direction[None] * summaries.extent[:, leg]), theirs.direction * theirs.t
    )
    t = places.direction * places.t
    rounding = jnp.finfo(ys.dtype).eps * (
        jnp.abs(problem.origin + t) / 2 + _PATH_ROUNDING * places.t
    )
    finer_ys = jnp.where(is_beyond[..., None], ys[None], finer_ys)
    return (
        siblings.deviation(t[:, None], times[..., None], rounding[:, None])[:, 0],
        siblings.deviation(ys, finer_ys, siblings.spread(ys, t)),
    )
