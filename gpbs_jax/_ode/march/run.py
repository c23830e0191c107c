"""A march as lanes run it: each accepted segment is read for events, knots and outputs."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import select
from ..._backend.fusion import stored
from ..._status import Status
from .loop import March, Reading
from .outputs import NO_ROW, read_outputs
from .problem import Counts, Leg
from .saving import Saving, first_extremes, next_extremes
from .spacing import Spacing, knot_row
from .state import Errors, State
from .stiffness import first_pace, with_cause, with_precision
from .watcher import Tally


class Tables(NamedTuple):
    """What a march writes, or the numbers of some of those rows."""

    outputs: Any
    """Where the state can change, each row ends with its epoch."""
    states: Any = None
    """At any further targets, if the outputs are not states."""
    last: Any = None
    """And at the last output."""
    crossings: Any = None
    knots: Any = None


class Progress(NamedTuple):
    march: State
    has_targets: Bool[Array, ""]
    """Whether any is left that a terminal event has not cut off."""
    tally: Any
    spacing: Any
    pace: Any
    extremes: Any


class LegSummary(NamedTuple):
    status: Int[Array, ""]
    counts: Counts
    exempt: Int[Array, ""]
    crossings: Int[Array, " events"]
    extent: Float[Array, ""]
    """How far the solution is known; negative if nowhere."""
    errors: Errors
    end: Float[Array, " d+1"]
    """The distance and the state at the last node."""
    spacing: Spacing | None
    extremes: Float[Array, "2 d"] | None


@dataclasses.dataclass(frozen=True)
class Run:
    """A `Loop`, which `_backend/lanes.py` steps until it waits, and then asks to deliver."""

    march: March
    saving: Saving | None = None
    num_knots: int = 0
    """For each leg. It must be odd, or zero."""
    gives_up: bool | None = None
    """Whether it may end with `STIFF` before its budget does; None never to look for that."""

    @property
    def capacities(self) -> tuple[int, ...]:
        return () if self.march.watcher is None else self.march.watcher.capacities

    @property
    def width(self) -> int:
        """Of an output."""
        system = self.march.stepper.system
        return system.size if self.saving is None else self.saving.width(system)

    @property
    def writes_often(self) -> bool:
        return self.march.reading is not Reading.SIDE_STEPS or self.num_knots > 0

    def start(self, leg: Leg, /) -> Progress:
        state, tally = self.march.start(leg), None
        if self.march.watcher is not None:
            counts, never = jnp.zeros(len(self.capacities), jnp.int32), leg.bounds.least + jnp.inf
            tally = Tally(counts, never, jnp.int32(Status.SUCCESS))
        return Progress(
            state._replace(chosen_from=(state.lengths, state.carry)) if self.num_knots else state,
            leg.targets.size > 0,
            tally,
            Spacing.start() if self.num_knots else None,
            first_pace(self.march.stepper) if self.gives_up else None,
            self.saving and first_extremes(self.march.stepper.system, leg),
        )

    def step(self, leg: Leg, progress: Progress, /) -> Progress:
        before, is_running = progress.march, stored(self.is_running(progress))
        state, pace = self.march.step(leg, before, is_running), progress.pace
        if self.gives_up is not None:
            state, pace = with_cause(self.march.stepper, leg, before, state, pace)
        if self.num_knots:
            is_trial = is_running & ~before.holds_target
            progress = progress._replace(
                spacing=progress.spacing.after(is_trial & state.accepted.exists, self.num_knots)
            )
        return progress._replace(march=state, pace=pace)

    def is_running(self, progress: Progress, /) -> Bool[Array, ""]:
        state = progress.march
        is_spent = (state.status == Status.MAX_STEPS) | (state.status == Status.STIFF)
        may_step = (state.status == Status.SUCCESS) | is_spent & state.holds_target
        may_step &= True if progress.tally is None else jnp.isinf(progress.tally.limit)
        return may_step & progress.has_targets & ~self.is_waiting(progress)

    def is_waiting(self, progress: Progress, /) -> Bool[Array, ""]:
        state, watcher = progress.march, self.march.watcher
        can_read = state.accepted.has_path & state.holds_target & progress.has_targets
        is_waiting = state.has_arrived | can_read
        is_waiting |= False if watcher is None else watcher.is_open(state.accepted)
        return is_waiting | (False if progress.spacing is None else progress.spacing.is_due)

    def deliver(self, leg: Leg, progress: Progress, /) -> tuple[Progress, Tables, Tables]:
        (state, _, tally, spacing, *_), march = progress, self.march
        numbers, rows, is_searched, limit = {}, {}, True, jnp.inf
        if march.watcher is not None:
            is_clear = march.is_clear(leg, state)
            segment, tally, found = march.watcher.search(march.stepper, leg, state, tally, is_clear)
            state, is_searched = state._replace(accepted=segment), ~march.watcher.is_open(segment)
            limit = jnp.maximum(tally.limit, leg.bounds.least)
            if self.capacities:
                numbers["crossings"] = jnp.where(found.numbers < 0, NO_ROW, found.numbers)
                rows["crossings"] = found.rows
        if spacing is not None:
            number = spacing.slot(self.num_knots) + leg.earlier.legs * self.num_knots
            numbers["knots"] = jnp.where(spacing.is_due, number, NO_ROW)
            rows["knots"] = knot_row(state, *state.chosen_from)
            spacing = spacing._replace(is_due=spacing.is_due & ~jnp.asarray(is_searched))
        state, read, ys = read_outputs(march.stepper.scheme, leg, state, is_searched, limit)
        if (saving := self.saving) is not None:
            if len(leg.targets.rows) > saving.count:
                numbers["states"] = jnp.where(read < saving.count, NO_ROW, read - saving.count)
                rows["states"] = ys
            system, is_last = march.stepper.system, read == leg.last
            numbers["last"] = jnp.where(jnp.any(is_last), jnp.int32(0), NO_ROW)[None]
            rows["last"] = jnp.sum(jnp.where(is_last[:, None], ys, 0), axis=0, keepdims=True)
            extremes = next_extremes(system, leg, progress.extremes, read < NO_ROW, ys)
            progress, ys = progress._replace(extremes=extremes), saving.rows(system, leg, read, ys)
        if (change := state.accepted.change) is not None:
            ys = jnp.hstack([ys, jnp.full_like(ys[:, :1], change.epoch)])
        numbers["outputs"], rows["outputs"] = read, ys
        has_targets = (state.reached < leg.targets.size) & (
            leg.targets.at(state.reached).t <= limit
        )
        progress = progress._replace(
            march=state, has_targets=has_targets, tally=tally, spacing=spacing
        )
        return progress, Tables(**numbers), Tables(**rows)

    def summary(self, leg: Leg, progress: Progress, /) -> LegSummary:
        state, tally, earlier = progress.march, progress.tally, leg.earlier
        has_ended, end, status = ~progress.has_targets, leg.side.end, jnp.int32(Status.SUCCESS)
        crossings, is_passed = earlier.crossings, state.accepted.exists
        if tally is not None:
            has_ended, end = has_ended | jnp.isfinite(tally.limit), jnp.minimum(end, tally.limit)
            status, crossings = tally.status, crossings + tally.counts
            is_passed &= jnp.isinf(tally.limit)
        node = select(is_passed, state.node.after(leg, state.accepted), state.node)

        unread = leg.targets.at(state.reached).t * (1 - jnp.finfo(end.dtype).eps)
        extent = jnp.where(has_ended, end, jnp.minimum(state.covered, unread))
        accepted = [x.num_steps - x.num_rejected for x in (state.counts, earlier.counts)]
        return LegSummary(
            status=jnp.where(has_ended, status, with_precision(self.march.stepper, leg, state)),
            counts=state.counts,
            exempt=earlier.exempt + state.uncounted(leg.side),
            crossings=crossings,
            extent=jnp.where(accepted[0] > accepted[1], extent, -1),
            errors=state.errors,
            end=jnp.append(node.t, self.march.stepper.system.state(node.y)),
            spacing=progress.spacing,
            extremes=progress.extremes,
        )
