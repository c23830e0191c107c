"""The event detector: all that the integration loop calls for events, resets and impulses.

The loop calls `start` at t0, and `after_trial` after each trial. If the trial was accepted, it then
calls `search` until `is_searching` is false, and `advance` when it moves to the segment's end. Each
call of `search` goes as far as the next crossings, and does three things:

1. `search.py` finds the crossings on the segment's interpolant. No other code finds any.
2. `change.py` cuts the segment short at the first crossing that has a reset. `advance` later makes
   the reset, by way of `reset.py`, and any impulse.
3. `Detector._record` counts the crossings, gives each its row of the table, and ends the direction
   at a terminal one. Afterwards `surface.py` gives the recorded crossings their derivatives.

If an event was missed, go through these in order:

- The step size is controlled by the error of the state, and not by the event functions. Two
  crossings that graze the surface within the tolerance may not exist on the interpolant at all.
- The docstring of `search.py` lists what the search cannot see on the interpolant.
- A crossing is dropped if it has the wrong direction (`EventSearch.may_cross`), or fails its
  condition (`EventSearch._find_roots`).
- A change of sign that a reset or an impulse makes is no crossing (`EventSearch.after_change`).
- Crossings beyond a reset belong to a solution that never happens (`Changes.cut`), and those beyond
  a terminal crossing are not counted (`Detector._record`).
- Crossings beyond `max_count` are counted, but get no row (`Detector._record`).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import compensated_add
from ..._backend.function import Function
from ..._backend.lanes import NO_ROW
from ..._schemes.base import Flag
from ..._schemes.system import Scalar, Vector, rate_of
from ..._status import Status
from ..problem import Problem
from ..state import Accepted, Change, Node, State, Tally
from ..stepper import Stepper
from .change import Changes
from .event import Events, Values, component_slices, per_component
from .search import EventSearch, SearchState
from .surface import Crossing


class DetectorState(NamedTuple):
    """The contents of `Node.detector` and `Accepted.detector`."""

    search: Any
    """A `SearchState`, or None in a solve with no events."""
    resets: Any
    """A `ResetHistory`, or None in a solve with no resets."""


class Found(NamedTuple):
    """What one call of `Detector.search` found: at most one crossing of each component."""

    numbers: Int[Array, " components"]
    """The row of each crossing in the table, or `NO_ROW` if there is none to record."""
    crossings: Crossing
    ys: Float[Array, "components d"]
    """The states at the crossings, with their tangents at fixed times, before any reset."""


@dataclasses.dataclass(frozen=True)
class Detector:
    events: Events
    impulse: Function | None
    """The state after an impulse, from the jump's number (as a float) and the state before."""
    keeps_crossings: bool = True
    """Whether crossings are counted and recorded, and terminal ones end the solve."""

    @property
    def functions(self) -> tuple[Function, ...]:
        """All the user's functions that the detector calls."""
        functions = [self.impulse]
        for event in self.events:
            functions += [event.function, event.reset, event.condition]
        return tuple(function for function in functions if function is not None)

    @property
    def capacities(self) -> tuple[int, ...]:
        """The rows that each event has in the table of crossings; empty if there is no table."""
        return tuple(event.capacity for event in self.events if self.keeps_crossings)

    @property
    def _has_resets(self) -> bool:
        return any(event.reset is not None for event in self.events)

    @property
    def _changes(self) -> Changes | None:
        """None in a solve whose state never changes."""
        has_changes = self._has_resets or self.impulse is not None
        return Changes(self.events, self.impulse) if has_changes else None

    def for_replay(self) -> "Detector | None":
        """A detector that makes the same changes of state and records nothing, if one is needed."""
        if self._changes is None:
            return None
        return Detector(self.events if self._has_resets else (), self.impulse, False)

    def blank(self, stepper: Stepper) -> tuple[DetectorState, Change | None]:
        """The first `Node.detector` and `Accepted.change`, for `start` to fill in."""
        count = sum(event.size for event in self.events)
        search = SearchState.blank(count, stepper.system.dtype) if count else None
        resets, change = (None, None) if self._changes is None else self._changes.blank(stepper)
        return DetectorState(search, resets), change

    def blank_crossing(self, stepper: Stepper) -> Crossing:
        """Zeros in the shape of one crossing."""
        system = stepper.system
        zero = jnp.zeros((), system.dtype)
        rate = jnp.zeros(system.bare.size if system.is_stiff else 0, system.dtype)
        return Crossing(zero, zero, zero, zero, zero, zero, zero, rate)

    def start(self, stepper: Stepper, problem: Problem, state: State, slope: Vector) -> State:
        """The loop's state at t0, with the event functions evaluated. `slope` is f(t0, y0)."""
        if not self.events:
            return state
        search = EventSearch.at(self.events, stepper, problem, state.node)
        rate = rate_of(stepper.system.state(search.node.y), lax.stop_gradient(slope))
        detector = state.node.detector._replace(search=search.start(rate, state.lengths.next))

        # An event function may be NaN outside its domain, but not because a parameter is NaN.
        has_nan_parameter = jnp.concatenate(
            [jnp.full(x.size, x.function.has_nan_constant(x.arrays(problem))) for x in self.events]
        )
        has_failed = jnp.any(has_nan_parameter & jnp.isnan(detector.search.values))
        state = state._replace(
            node=state.node._replace(detector=detector),
            status=jnp.where(has_failed, jnp.int32(Status.NOT_FINITE), state.status),
        )
        if self._changes is None:
            return state
        return self._changes.start(stepper, problem, state, rate)

    def after_trial(
        self, node: Node, segment: Accepted, is_trial: Bool[Array, ""]
    ) -> tuple[Node, Accepted]:
        """The node and the segment after a step. An accepted segment is marked as unsearched."""
        detector = node.detector
        if self.events:
            searched = jnp.where(segment.exists, 0, jnp.ones_like(node.t))
            search = detector.search._replace(searched=searched, cells_in_segment=jnp.int32(0))
            detector = detector._replace(search=search)
        segment = segment._replace(detector=detector)
        if self._changes is None:
            return node, segment
        return self._changes.after_trial(node, segment, is_trial)

    def is_searching(self, segment: Accepted) -> Bool[Array, ""]:
        """Whether some of the segment is still to be searched."""
        return segment.detector.search.searched < 1 if self.events else jnp.bool_(False)

    def search(
        self,
        stepper: Stepper,
        problem: Problem,
        node: Node,
        segment: Accepted,
        tally: Tally,
        has_no_reset: Flag,
    ) -> tuple[Accepted, Tally, Found | None]:
        """Search the accepted segment as far as its next crossings.

        Returns the segment, cut short if a reset is due; the new tally; and the crossings, if the
        detector keeps any. `has_no_reset` is true where a replay knows that no reset is due.
        """
        if not self.events:
            return segment, tally, None
        search = EventSearch.at(self.events, stepper, problem, node)
        whole = lax.stop_gradient(segment)
        cell, fractions = search.next_crossings(whole, whole.detector.search)
        if self._has_resets and self._changes is not None:
            segment, cell, fractions = self._changes.cut(
                search, segment, cell, fractions, has_no_reset
            )

        found, stop = None, jnp.full_like(cell.start, jnp.inf)
        if self.keeps_crossings:
            numbers, counts, is_last = self._record(problem, tally, cell.signs, fractions)
            crossings, ys = self._describe(search, whole, segment.change, cell.signs, fractions)
            found = Found(numbers, crossings, ys)
            stop = jnp.min(jnp.where(is_last, crossings.t, jnp.inf))
            tally = tally._replace(counts=tally.counts + counts)

        has_failed = self.is_searching(whole) & cell.end.is_over_budget(problem) & jnp.isinf(stop)
        end = jnp.where(has_failed, search.node.t + cell.end.searched * whole.length, stop)
        tally = tally._replace(
            end=jnp.minimum(end, tally.end),
            status=jnp.where(has_failed, jnp.int32(Status.MAX_STEPS), tally.status),
        )
        progress = cell.end._replace(searched=jnp.where(jnp.isinf(end), cell.end.searched, 1))
        return segment._replace(detector=segment.detector._replace(search=progress)), tally, found

    def advance(
        self,
        stepper: Stepper,
        problem: Problem,
        before: State,
        state: State,
        has_moved: Bool[Array, ""],
    ) -> State:
        """The loop's state after any reset or impulse at the end of `before.accepted`.

        If `has_moved`, the node of `state` is already at that segment's end.
        """
        if self._changes is None:
            return state
        return self._changes.advance(stepper, problem, before, state, has_moved)

    def changed_state(
        self,
        stepper: Stepper,
        problem: Problem,
        change: Change,
        ends_on_jump: Bool[Array, ""],
        jumps_passed: Int[Array, ""],
        t: Scalar,
        y: Vector,
    ) -> Vector:
        """The state after the change at a segment's end, for the reverse pass to differentiate.

        The segment started after `jumps_passed` jumps, and ends at the user's time t in state y.
        """
        assert self._changes is not None
        return self._changes.apply(stepper, problem, change, ends_on_jump, jumps_passed, t, y)[0]

    def _record(
        self, problem: Problem, tally: Tally, signs: Values, fractions: Values
    ) -> tuple[Int[Array, " components"], Int[Array, " events"], Bool[Array, " components"]]:
        """Count the crossings of one cell, up to the first that is terminal.

        Returns each crossing's row in the table, each event's number of new crossings, and which
        crossings lie at the place where the direction ends.
        """
        parts = component_slices(self.events)
        # A crossing's rank is the number of its event's earlier crossings in this direction.
        ranks = [
            tally.counts[i] + _num_earlier(signs[part] != 0, fractions[part])
            for i, part in enumerate(parts)
        ]
        terminal = per_component(self.events, lambda x: x.terminal).astype(np.int32)
        is_terminal = (signs != 0) & (jnp.concatenate(ranks) + 1 == terminal)
        last = jnp.min(jnp.where(is_terminal, fractions, jnp.inf))
        is_counted = (signs != 0) & (fractions <= last)
        counts = jnp.stack([jnp.sum(is_counted[part], dtype=jnp.int32) for part in parts])

        # The events' rows follow one another in the table, and both directions share them.
        first_rows, numbers = np.cumsum([0, *self.capacities]).tolist(), []
        for i, rank in enumerate(ranks):
            number = first_rows[i] + problem.earlier.crossings[i] + rank
            numbers.append(jnp.where(number < first_rows[i + 1], number, NO_ROW))
        numbers = jnp.where(is_counted, jnp.concatenate(numbers), NO_ROW)
        return numbers, counts, is_counted & (fractions == last)

    def _describe(
        self, search: EventSearch, whole: Accepted, change: Any, signs: Values, fractions: Values
    ) -> tuple[Crossing, Float[Array, "components d"]]:
        """Each component's `Crossing` and state, at fractions of the `whole` (uncut) segment.

        `change` is the segment's `Change` after any cut, or None.
        """
        system, node, direction = search.stepper.system, search.node, search.problem.direction
        interpolant, offsets = whole.interpolant, fractions * whole.length
        ts, ts_low = compensated_add(node.t, node.t_low, offsets)
        ts, ts_low = jnp.minimum(ts, direction.end), jnp.where(ts < direction.end, ts_low, 0)
        offsets *= direction.sign
        increments = search.stepper.scheme.interpolate(interpolant, offsets)
        ys = node.y[None] + (increments + node.y_low[None])

        rates = ys[:, :0]
        if system.is_stiff:
            rates = jax.vmap(interpolant.rate)(offsets)
            rates = system.state(jnp.where(interpolant.is_stiff, rates, jnp.nan))
            if self._has_resets:
                # The field may jump at a reset, so the cut has a better rate than the interpolant.
                is_at_cut = change.ends_arc & (jnp.abs(offsets) == change.length)
                rate_at_cut = lax.stop_gradient(change.details.rate[None])
                rates = jnp.where(is_at_cut[:, None], rate_at_cut, rates)

        crossings = Crossing(
            t=ts,
            t_low=ts_low,
            direction=jnp.full_like(ts, direction.sign),
            sign=signs,
            component=jnp.concatenate([jnp.arange(x.size, dtype=ts.dtype) for x in self.events]),
            jumps_passed=jnp.full_like(ts, node.jumps_passed),
            arc=jnp.full_like(ts, 0 if change is None else whole.change.arc),
            rate=rates,
        )
        return crossings, ys


def _num_earlier(crosses: Bool[Array, " n"], fractions: Float[Array, " n"]) -> Int[Array, " n"]:
    """How many of one event's crossings come before each. Ties go in order of component."""
    if len(fractions) == 1:
        return jnp.zeros(1, jnp.int32)
    other, own = fractions[:, None], fractions[None]
    is_earlier = (other < own) | (other == own) & ~np.tri(len(fractions), dtype=bool)
    return jnp.sum(crosses[:, None] & is_earlier, axis=0, dtype=jnp.int32)
