"""Run a solve once, and assemble its results: outputs, error bars, events and the end point.

`run` turns the user's numbers into a `Problem`, integrates it (`derivatives/route.py`), with
reference solves if error bars are wanted (`error_bars.py`), and collects an `Outcome`. Its states
are still flat vectors.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import GOLDEN, moving_as, row, select
from .._backend.primitive import vary_together
from .._schemes.system import Scalar, Vector
from .._schemes.tolerance import rtol_for_levels
from .._status import Stats, Status
from .dense import Dense
from .derivatives.route import solved
from .error_bars import References, solve_with_references
from .events.event import EventRecord, TracedEvent
from .events.surface import moving_crossings
from .loop import Summary
from .problem import Direction, Limits, Problem, Settings
from .trajectory import Trajectory

States = Float[Array, "n d"]


class Inputs(NamedTuple):
    """The arrays of a solve."""

    y0: Vector
    controls: Any
    """The checked `Controls`, with a flat `atol`."""
    params: tuple[Array, ...]
    event_params: tuple[Array, ...]
    level_rtol: Scalar | None = None
    """See `Settings`. By default it is `rtol`."""


class End(NamedTuple):
    """Where a solve stopped."""

    t: Scalar
    y: Vector


class Outcome(NamedTuple):
    """A `Solution` whose states are flat."""

    ys: States
    std: States | None
    refined: States | None
    status: Int[Array, ""]
    stats: Stats
    events: tuple[EventRecord, ...]
    crossing_std: States | None
    """The deviation of the state at each crossing, for all the events in turn."""
    dense: Dense | None
    last_reached: End
    """The last output on the later side of t0, or the node at which that direction failed."""
    has_stopped: tuple[Bool[Array, ""] | None, ...]
    """For each terminal event, whether it ended that direction."""

    def end(self, events: tuple[TracedEvent, ...]) -> End:
        end = self.last_reached
        for event, record, has_stopped in zip(events, self.events, self.has_stopped, strict=True):
            if has_stopped is not None:
                last = event.terminal - 1
                end = select(has_stopped, End(record.ts[last], record.ys[last]), end)
        return end


def run(trajectory: Trajectory, num_skipped: int, has_error_bars: bool, inputs: Inputs) -> Outcome:
    """Solve once. The first `num_skipped` outputs, one or none, are simply the initial state."""
    inputs = vary_together(inputs)
    controls, is_valid = inputs.controls, inputs.controls.is_valid()
    elapsed = controls.ts.since(controls.start)
    problem = _problem(trajectory, inputs, jnp.where(is_valid, elapsed[num_skipped:], jnp.nan))
    # The last output is the furthest on the later side of t0 that has any; of equals, the last.
    along = jnp.where(jnp.any(elapsed > 0), elapsed, -elapsed)
    last = len(elapsed) - 1 - jnp.argmax(along[::-1]).astype(jnp.int32)
    if trajectory.integrator.save is not None:
        problem = problem._replace(last_output=last - num_skipped)

    # The parameters of an event that only records move its crossings, but not the solution.
    fixed = vary_together(problem._replace(event_params=lax.stop_gradient(problem.event_params)))
    if has_error_bars:
        (tables, summary), references = solve_with_references(trajectory, fixed)
    else:
        (tables, summary), references = solved(trajectory, fixed), None
    crossing_ys, checkpoint_ys = jnp.split(tables.states, [trajectory.num_crossings])

    ys, std, refined = _outputs(
        trajectory, problem, tables.outputs, references, elapsed, is_valid, num_skipped
    )
    last_output = End(
        row(jnp.asarray(controls.ts.high), last),
        row(ys, last) if tables.last is None else tables.last[0],
    )
    reached = _last_reached(problem, summary, last_output)

    records, has_stopped, crossing_std = (), (), None if std is None else crossing_ys
    if summary.crossings is not None:
        ts_std = None
        if references is not None:
            ts_std, crossing_std = references.at_crossings(problem, summary, crossing_ys)
        records, has_stopped = _records(trajectory, problem, summary, crossing_ys, ts_std)

    dense = None
    if trajectory.is_dense:
        dense = Dense.of(trajectory, controls.start, fixed, summary, checkpoint_ys, references)
    return Outcome(
        ys=ys,
        std=std,
        refined=refined,
        status=jnp.where(is_valid, summary.status, jnp.int32(Status.INVALID_INPUT)),
        stats=summary.totals.stats,
        events=records,
        crossing_std=crossing_std,
        dense=dense,
        last_reached=jax.tree.map(lambda x: jnp.where(is_valid, x, jnp.nan), reached),
        has_stopped=has_stopped,
    )


def _problem(trajectory: Trajectory, inputs: Inputs, elapsed: Float[Array, " n"]) -> Problem:
    y0, controls, loop, system = (
        inputs.y0,
        inputs.controls,
        trajectory.integrator,
        trajectory.system,
    )
    signs = jnp.array([1, -1], y0.dtype)
    if len(elapsed) == 1 or trajectory.is_sorted:
        signs = jnp.where(elapsed[-1:] < 0, signs[1], signs[0])
    times = controls.start, controls.ts, controls.jump_ts
    has_impulses = loop.detector is not None and loop.detector.impulse is not None
    directions = jax.vmap(lambda sign: Direction.of(sign, *times, has_impulses))(signs)

    # Evenly spaced samples could be in step with a periodic field; see
    # `Settings.max_first_fraction`. But among many jumps, to keep out of step could double the
    # segments. So there it is done only if the field may be periodic.
    avoids_aliasing = loop.controller.controls_error and loop.stepper.setup.has_equal_substeps
    if len(controls.jump_ts.high):
        avoids_aliasing &= any(function.may_be_periodic for function in system.functions)

    fixed = lax.stop_gradient(controls)
    first_step, max_step = fixed.first_step, fixed.max_step_size
    if fixed.step_size is not None:
        first_step = max_step = fixed.step_size
    level_rtol = fixed.rtol if inputs.level_rtol is None else lax.stop_gradient(inputs.level_rtol)
    settings = Settings(
        rtol=fixed.rtol,
        atol=fixed.atol,
        level_rtol=rtol_for_levels(level_rtol),
        first_step=jnp.asarray(0 if first_step is None else first_step, y0.dtype),
        max_step=jnp.asarray(np.inf if max_step is None else max_step, y0.dtype),
        max_steps=fixed.max_steps,
        max_first_fraction=GOLDEN if avoids_aliasing else 1.0,
    )
    settings = jax.tree.map(lambda x: jnp.asarray(x, y0.dtype) if type(x) is float else x, settings)

    zeros = jnp.zeros_like(signs)
    atol_factors = jnp.ones((len(signs), len(y0) if system.is_stiff else 1), y0.dtype)
    limits = Limits(zeros, zeros + jnp.inf, atol_factors)
    t0 = controls.start.high
    return Problem(
        y0, t0, inputs.params, elapsed, directions, limits, settings, inputs.event_params
    )


def _outputs(
    trajectory: Trajectory,
    problem: Problem,
    outputs: States,
    references: References | None,
    elapsed: Float[Array, " n"],
    is_valid: Bool[Array, ""],
    num_skipped: int,
) -> tuple[States, States | None, States | None]:
    """`ys`, `std` and `refined`, at all the user's times. Even a failed solve has its y0."""
    save, is_start = trajectory.integrator.save, (elapsed == 0)[:, None]
    if problem.direction.impulses is not None:
        is_start &= ~jnp.any(problem.direction.jumps == 0)
    start = problem.y0
    if save is not None:
        # If t0 is no output, `save` need have no derivative there.
        y0, params = jax.tree.map(
            lambda x: jnp.where(jnp.any(is_start), x, lax.stop_gradient(x)),
            (problem.y0, problem.params),
        )
        start = save.function(jnp.asarray(len(problem.elapsed), y0.dtype), y0, params)
    start = jnp.where(is_valid, start, jnp.nan)[None]

    def with_start(rows: States) -> States:
        if num_skipped:
            # Padding would copy the table, whereas a gather is fused into whatever reads it.
            places = np.maximum(np.arange(-1, len(rows)), 0)
            moved = rows.at[places].get(mode="promise_in_bounds", indices_are_sorted=True)
            rows = moving_as(moved, jnp.pad(rows, ((1, 0), (0, 0))))
        is_skipped = (np.arange(len(rows)) < num_skipped)[:, None]
        return jnp.where(is_skipped | is_start & jnp.isnan(rows), start, rows)

    ys = with_start(outputs)
    if references is None:
        return ys, None, None
    finer = references.tables.outputs
    own_std = (
        jnp.zeros_like(outputs) if save else references.model.own_std(outputs, problem.elapsed)
    )
    std = references.model.std(outputs, finer, own_std)
    std = jnp.pad(std, ((num_skipped, 0), (0, 0)), constant_values=jnp.nan)
    refined = jnp.where(jnp.isnan(lax.stop_gradient(ys)), jnp.nan, with_start(finer[0]))
    return ys, jnp.where(is_start & ~jnp.isnan(ys), 0, std), refined


def _last_reached(problem: Problem, summary: Summary, last_output: End) -> End:
    """The last output, or the node at which its direction failed, whose derivative is NaN."""
    number = jnp.where(problem.direction.has_t0[0], 0, problem.num_directions - 1)
    t = problem.t0 + problem.direction.sign[number] * summary.last_t[number]
    is_missing = jnp.isnan(last_output.y[0])
    with_nan = last_output._replace(t=jnp.where(is_missing, last_output.y[0], last_output.t))
    return moving_as(select(is_missing, End(t, summary.last_y[number]), last_output), with_nan)


def _records(
    trajectory: Trajectory, problem: Problem, summary: Summary, ys: States, ts_std: Array | None
) -> tuple[tuple[EventRecord, ...], tuple[Array | None, ...]]:
    """Each event's record, and whether it ended the direction on the later side of t0."""
    detector, crossings, signs = (
        trajectory.integrator.detector,
        summary.crossings.unpack(),
        problem.direction.sign,
    )
    assert detector is not None
    moving = moving_crossings(trajectory.system, detector.events, problem, crossings, ys)
    components = jnp.nan_to_num(crossings.component, nan=-1).astype(jnp.int32)
    later_sign = jnp.where(problem.direction.has_t0[0], signs[0], signs[-1])

    records, has_stopped, first = [], [], 0
    for i, event in enumerate(detector.events):
        own, count = slice(first, first + event.capacity), summary.totals.crossings[i]
        std = None if ts_std is None else ts_std[own]
        records.append(EventRecord(*moving[i], count, crossings.sign[own], std, components[own]))
        last = first + event.terminal - 1
        has_stopped.append(crossings.direction[last] == later_sign if event.terminal else None)
        first += event.capacity
    return tuple(records), tuple(has_stopped)
