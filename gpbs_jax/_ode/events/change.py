"""Changes of state within the integration loop: resets at a crossing, and an impulse at a jump.

Every change is made at the end of a segment. The loop already ends a segment on each jump, and
`Changes.cut` shortens an accepted segment to its first crossing that has a reset. When the loop
moves to that end, `Changes.advance` does the rest:

- It makes the resets (`reset.py`) and then the impulse, and restarts the search from the new state.
- It adjusts the next length, since the field may jump across the surface of a reset.
- It detects Zeno behaviour, in which resets come ever closer together, as those of a ball that
  bounces to rest do. The solve then ends with ENDLESS_RESETS.

A *wall* is a reset that stops or reverses the motion across its surface. Leaving g = 0 is normally
no crossing, but a state that lies on a wall, and sets off in the event's direction, meets the wall
at once. Otherwise a ball that starts on its floor would fall through.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import row, select
from ..._backend.function import Function
from ..._schemes.base import Flag
from ..._schemes.system import Params, Scalar, Vector
from ..._status import Status
from ..problem import Problem
from ..state import Accepted, Change, Node, State
from ..stepper import Stepper, StepPlan
from .event import Events, Mask, Values, has_directed_reset, meets_condition, wanted_signs
from .reset import Arrival, Departure, Resets, is_wall
from .search import Cell, EventSearch

# Resets are endless if, between two of them, max |g| <= _ZENO_HEIGHT * (the rounding error of g).
# The offset from the surface that a reset leaves can sustain a bounce of 50 rounding errors, at a
# restitution of 0.98.
_ZENO_HEIGHT = 64
# Resets are endless if the time between two of them is below _ZENO_INTERVAL * eps * t.
_ZENO_INTERVAL = 8
# A reset comes too soon if _ZENO_BUDGETS * max_steps intervals as short as its own would neither
# double the distance from t0 nor reach the end.
_ZENO_BUDGETS = 10
# Resets are endless if more than _ZENO_STREAK of them in a row come too soon.
_ZENO_STREAK = 1000
# After a rejection, the next length is at most _OVERSHOOT * (the estimated time to a surface). If a
# jump in the field at the surface defeats that trial, half of it ends just short of the surface.
# That gains seven bits of the distance, where plain halving gains one.
_OVERSHOOT = 1.99
# The rounding error in dy/dt from a stiff interpolant is _RATE_ROUNDING * eps * |y| / length.
_RATE_ROUNDING = 1e4


class CutDetails(NamedTuple):
    """The contents of `Change.details`. Both fields are zero unless a reset is due."""

    signs: Float[Array, " resets"]
    """For each component that has a reset, the sign of its crossing at the segment's end, or 0."""
    rate: Float[Array, " v"]
    """The incoming dy/dt of a stiff system; see `Crossing.rate`."""


class ResetHistory(NamedTuple):
    """What the loop remembers of recent resets and segments."""

    ages: Float[Array, " resets"]
    """The time since each component's reset was last made."""
    streak: Int[Array, ""]
    """How many resets in a row have come too soon; see `_ZENO_BUDGETS`."""
    longest_segment: Scalar
    """The longest recent segment. It is divided by four at each reset, so that it can shrink."""
    was_rejected: Bool[Array, ""]
    """Whether a trial from the current node has been rejected."""


@dataclasses.dataclass(frozen=True)
class Changes:
    """The part of the `Detector` that a solve has only if it has resets or an impulse."""

    events: Events
    """All the events, with a reset or without."""
    impulse: Function | None

    @property
    def _has_reset(self) -> Bool[np.ndarray, " components"]:
        return np.array([x.reset is not None for x in self.events for _ in range(x.size)], bool)

    @property
    def _reset_indices(self) -> Int[np.ndarray, " resets"]:
        """The numbers of the components that have a reset."""
        return np.flatnonzero(self._has_reset)

    @property
    def _resetting_events(self) -> Events:
        return tuple(event for event in self.events if event.reset is not None)

    def blank(self, stepper: Stepper) -> tuple[ResetHistory | None, Change]:
        """The history and the `Change` at t0."""
        system, count = stepper.system, len(self._reset_indices)
        no, zero = jnp.bool_(False), jnp.zeros((), system.dtype)
        rate_size = system.bare.size if count and system.is_stiff else 0
        details = CutDetails(jnp.zeros(count, system.dtype), jnp.zeros(rate_size, system.dtype))
        change = Change(
            arc=jnp.int32(0), starts_arc=~no, ends_arc=no, is_cut=no, length=zero, details=details
        )
        history = ResetHistory(jnp.full(count, jnp.inf, system.dtype), jnp.int32(0), zero, no)
        return history if count else None, change

    def start(self, stepper: Stepper, problem: Problem, state: State, rate: Vector) -> State:
        """The loop's state at t0, where dy/dt = `rate`.

        The solve fails if the state lies on a wall that has no direction, and is accelerated off
        it. That may be a ball falling through its floor, or a ball falling from its ceiling.
        """
        if not self._resetting_events:
            return state
        search = EventSearch.at(self.events, stepper, problem, state.node)
        problem, node = search.problem, search.node
        history = node.detector.resets._replace(longest_segment=state.lengths.next)
        detector = node.detector._replace(resets=history)
        state = state._replace(node=state.node._replace(detector=detector))
        if all(event.direction for event in self._resetting_events):
            return state

        # Take a midpoint step over the first cell. The state is accelerated off a surface if
        # |g(h)| > 2 |g(h / 2)|, by more than rounding.
        y, params = stepper.system.state(node.y), problem.params_after(node.jumps_passed)
        h = problem.direction.sign * detector.search.cell_length
        middle = stepper.system.bare.rate(problem.t0 + h / 2, y + h / 2 * rate, params)
        ts = problem.t0 + jnp.stack([h / 2, h])
        increments = [h / 4 * (rate + middle), h * middle]
        near, far = search.evaluate(ts, y[None] + jnp.stack(increments))
        margin = jnp.finfo(h.dtype).eps ** 0.5 * jnp.abs(far)
        is_accelerated = jnp.sign(far) * (far - 2 * near) > margin

        are_walls = self._are_walls(search, ts[1], y + increments[1], with_direction=False)
        is_ambiguous = are_walls & is_accelerated & (detector.search.values == 0)
        has_failed = jnp.any(meets_condition(self.events, is_ambiguous, problem.t0, y, problem))
        status = jnp.where(has_failed, jnp.int32(Status.ENDLESS_RESETS), state.status)
        return state._replace(status=status)

    def _are_walls(self, search: EventSearch, t: Scalar, y: Vector, with_direction: bool) -> Mask:
        """Which components are walls at (t, y), among the resets with a direction or without."""
        params = search.problem.params_after(search.node.jumps_passed)
        return jnp.concatenate(
            [
                is_wall(event, search.stepper.system, t, y, params)
                if event.reset is not None and bool(event.direction) == with_direction
                else jnp.zeros(event.size, bool)
                for event in self.events
            ]
        )

    def after_trial(
        self, node: Node, segment: Accepted, is_trial: Bool[Array, ""]
    ) -> tuple[Node, Accepted]:
        """The node with any rejection noted, and the segment with the `Change` of an uncut one."""
        change = segment.change._replace(
            ends_arc=segment.ends_on_jump & (self.impulse is not None),
            is_cut=jnp.bool_(False),
            length=lax.stop_gradient(segment.length),
            details=jax.tree.map(jnp.zeros_like, segment.change.details),
        )
        history = node.detector.resets
        if history is not None:
            was_rejected = history.was_rejected | is_trial & ~segment.exists
            history = history._replace(was_rejected=was_rejected)
            node = node._replace(detector=node.detector._replace(resets=history))
        return node, segment._replace(change=change)

    def cut(
        self,
        search: EventSearch,
        segment: Accepted,
        cell: Cell,
        fractions: Values,
        has_no_reset: Flag,
    ) -> tuple[Accepted, Cell, Values]:
        """End the segment at the first crossing in a cell that has a reset, if there is one.

        Returns the segment, and the cell and the fractions with only the crossings up to that end.
        """
        problem, whole = search.problem, lax.stop_gradient(segment)
        signs = jnp.where(jnp.logical_and(self._has_reset, has_no_reset), 0, cell.signs)
        if has_directed_reset(self.events).any():
            # Setting off from a surface is a crossing only if the surface is a wall.

            def find_walls() -> Mask:
                ts, ys = search.interpolate(whole, cell.end.searched[None])
                return self._are_walls(search, problem.clock(ts[0]), ys[0], with_direction=True)

            sets_off = (signs != 0) & (cell.start_values == 0)
            are_walls = lax.cond(jnp.any(sets_off), find_walls, lambda: sets_off)
            signs = jnp.where(sets_off & ~are_walls, 0, signs)
        is_due = self._has_reset & (signs != 0)
        has_reset, fraction = jnp.any(is_due), jnp.min(jnp.where(is_due, fractions, 1))

        # Another component that is zero to rounding at the cut shares the reset's surface. So it
        # crosses there too, unless it is moving away from zero.
        before, after = cell.start_values, cell.end.values
        values = lax.cond(has_reset, lambda: search.values_at(whole, fraction), lambda: after)
        has_crossed = (signs != 0) & (fractions <= fraction)
        coincides = has_reset & ~has_crossed & (values == 0) & search.may_cross(before)
        coincides &= ~((after - before) * jnp.sign(before) > 0)
        if any(event.condition is not None for event in self.events):
            ts, ys = search.interpolate(whole, fraction[None])
            t = search.clipped(problem.clock(ts[0]))
            coincides = meets_condition(self.events, coincides, t, ys[0], problem)
        signs = jnp.where(coincides, -jnp.sign(before), jnp.where(has_crossed, signs, 0))
        end = cell.end._replace(searched=jnp.where(has_reset, 1, cell.end.searched), values=values)

        system, change, length = search.stepper.system, segment.change, fraction * whole.length
        offset, is_shorter = problem.direction.sign * length, fraction < 1
        rate = unknown = jnp.full_like(change.details.rate, jnp.nan)
        if system.is_stiff and system.derivative_order:
            rate = lax.cond(has_reset, lambda: _incoming_rate(search, offset), lambda: unknown)
        change = change._replace(
            ends_arc=change.ends_arc | has_reset,
            is_cut=change.is_cut | is_shorter,
            length=jnp.where(has_reset, length, change.length),
            details=select(has_reset, CutDetails(signs[self._reset_indices], rate), change.details),
        )
        increment = search.stepper.scheme.interpolate(segment.interpolant, offset[None])[0]
        segment = segment._replace(
            length=jnp.where(is_shorter, length, segment.length),
            increment=jnp.where(is_shorter, increment, segment.increment),
            ends_on_jump=segment.ends_on_jump & ~is_shorter,
            change=change,
        )
        fractions = jnp.where(coincides, fraction, fractions)
        return segment, cell._replace(end=end, signs=signs), fractions

    def apply(
        self,
        stepper: Stepper,
        problem: Problem,
        change: Change,
        ends_on_jump: Bool[Array, ""],
        jumps_passed: Int[Array, ""],
        t: Scalar,
        y: Vector,
    ) -> tuple[Vector, Departure | None]:
        """The state after the resets and then the impulse at a segment's end, where one is due.

        The segment started after `jumps_passed` jumps, and ends at the user's time t in state y.
        The `Departure` is None in a solve with no resets.
        """
        system, direction, settings = stepper.system, problem.direction, problem.settings
        params, signs = problem.params_after(jumps_passed), lax.stop_gradient(change.details.signs)

        def reset() -> tuple[Vector, Departure]:
            size = system.state(settings.natural_size(y))
            rate, offset = change.details.rate, settings.reset_offset
            arrival = lax.stop_gradient(Arrival(signs, rate, direction.sign, size, offset))
            return Resets(self._resetting_events, system)(arrival, t, y, params)

        def no_reset() -> tuple[Vector, Departure]:
            return y, Departure(signs, signs, signs != 0)

        def impulse(t: Scalar, y: Vector, params: Params) -> Vector:
            assert self.impulse is not None and direction.impulses is not None
            number = row(direction.impulses, jumps_passed)
            return self.impulse(number.astype(y.dtype), y, params.arrays)

        def after_impulse(y: Vector) -> Vector:
            return system.join(system.augment(impulse)(t, system.split(y), params))

        if self.impulse is None:
            return reset()
        if not self._resetting_events:
            return after_impulse(y), None
        new, departure = lax.cond(jnp.any(signs != 0), reset, no_reset)
        return lax.cond(ends_on_jump, after_impulse, lambda same: same, new), departure

    def advance(
        self,
        stepper: Stepper,
        problem: Problem,
        before: State,
        state: State,
        has_moved: Bool[Array, ""],
    ) -> State:
        """Make any change that is due at the end of `before.accepted`; see `Detector.advance`."""
        system, segment = stepper.system, before.accepted
        is_due = has_moved & segment.change.ends_arc
        change = segment.change._replace(
            arc=segment.change.arc + is_due.astype(jnp.int32),
            starts_arc=jnp.where(has_moved, is_due, segment.change.starts_arc),
        )
        state = state._replace(accepted=state.accepted._replace(change=change))
        if self._resetting_events:
            state = self._adjust_lengths(problem, before, state, has_moved)
        node, jumps_passed = state.node, before.node.jumps_passed

        def changed() -> tuple[Any, ...]:
            t, detector = problem.clock(node.t), node.detector
            y, departure = self.apply(
                stepper, problem, change, segment.ends_on_jump, jumps_passed, t, node.y
            )
            is_finite = jnp.all(jnp.isfinite(system.state(y)))
            status = jnp.where(is_finite, Status.SUCCESS, Status.NOT_FINITE).astype(jnp.int32)
            if self.events:
                search = EventSearch.at(self.events, stepper, problem, node)
                old, new = system.state(search.node.y), system.state(lax.stop_gradient(y))
                detector = detector._replace(search=search.after_change(detector.search, old, new))
            if departure is not None:
                departure = lax.stop_gradient(departure)
                is_endless, streak = self._detect_zeno(problem, node, segment, departure)
                status = jnp.where(is_endless, jnp.int32(Status.ENDLESS_RESETS), status)
                detector = self._after_resets(detector, node, segment, departure, streak)
            memory = stepper.memory_after_change(problem, node._replace(y=y))
            return y, jnp.zeros_like(y), memory, detector, status

        unchanged = node.y, node.y_low, node.memory, node.detector, state.status
        y, y_low, memory, detector, status = lax.cond(is_due, changed, lambda: unchanged)
        node = node._replace(y=y, y_low=y_low, memory=memory, detector=detector)
        return state._replace(node=node, status=status)

    def _adjust_lengths(
        self, problem: Problem, before: State, state: State, has_moved: Bool[Array, ""]
    ) -> State:
        """The state with its `ResetHistory` updated, and its next length suited to the resets.

        A jump in the field at a surface causes rejections, so after one the next trial aims at the
        surface. The short segments that close in on a jump say nothing of the field beyond it, so
        after a reset the next length is twice that of the longest recent segment.
        """
        detector, lengths, indices = state.node.detector, state.lengths, self._reset_indices
        history, length = detector.resets, lax.stop_gradient(before.accepted.length)
        is_reset = has_moved & jnp.any(before.accepted.change.details.signs != 0)
        longest = jnp.maximum(history.longest_segment / (1 + 3 * is_reset), length)

        # The time from the segment's end to each crossing, in segment lengths, if g were linear.
        first, last = before.node.detector.search.values[indices], detector.search.values[indices]
        ahead = last / (first - last)
        wanted = wanted_signs(self.events, problem.direction.sign)[indices]
        nearest = jnp.min(jnp.where((ahead > 0) & (wanted * last <= 0), ahead, jnp.inf))
        aimed = jnp.fmin(lengths.next, _OVERSHOOT * length * nearest)
        aimed = jnp.where(has_moved & history.was_rejected, aimed, lengths.next)
        lengths = lengths._replace(
            next=jnp.where(is_reset, jnp.minimum(2 * longest, problem.settings.max_step), aimed),
            ideal=jnp.where(is_reset, 0, lengths.ideal),
        )
        history = history._replace(
            ages=history.ages + jnp.where(has_moved, length, 0),
            longest_segment=jnp.where(has_moved, longest, history.longest_segment),
            was_rejected=history.was_rejected & ~has_moved,
        )
        node = state.node._replace(detector=detector._replace(resets=history))
        return state._replace(node=node, lengths=lengths)

    def _detect_zeno(
        self, problem: Problem, node: Node, segment: Accepted, departure: Departure
    ) -> tuple[Bool[Array, ""], Int[Array, ""]]:
        """Whether the resets just made at a node are endless, and the new `ResetHistory.streak`."""
        history, is_made = node.detector.resets, segment.change.details.signs != 0
        t, direction = lax.stop_gradient(node.t), problem.direction
        interval = jnp.min(jnp.where(is_made, history.ages, jnp.inf))
        budget = _ZENO_BUDGETS * problem.settings.max_steps.astype(t.dtype)
        eps = jnp.finfo(t.dtype).eps
        # Near t0 the resolution in time is limited by the interpolant's length, and not by t.
        scale = t + jnp.abs(lax.stop_gradient(segment.interpolant.length))
        progress = jnp.minimum(jnp.maximum(scale, eps**0.5 * direction.span(1)), direction.end - t)
        streak = jnp.where(interval * budget < progress, history.streak + 1, 0)

        peaks = node.detector.search.peak[self._reset_indices]
        stays_on_surface = is_made & (peaks <= _ZENO_HEIGHT * departure.rounding)
        is_endless = jnp.any(stays_on_surface | departure.is_forced_through)
        is_endless |= (interval < _ZENO_INTERVAL * eps * scale) | (streak > _ZENO_STREAK)
        return is_endless, streak

    def _after_resets(
        self, detector: Any, node: Node, segment: Accepted, departure: Departure, streak: Array
    ) -> Any:
        """The detector's state, with each g that was reset restarted from its `departure`.

        An impulse at the same instant moves the state again, and then the search's own values stay.
        """
        history, is_made = detector.resets, segment.change.details.signs != 0
        t, eps = lax.stop_gradient(node.t), jnp.finfo(node.t.dtype).eps

        def among_all_components(x: Array) -> Array:
            parts = iter(jnp.split(x, np.cumsum([event.size for event in self._resetting_events])))
            return jnp.concatenate(
                [
                    jnp.zeros(event.size, x.dtype) if event.reset is None else next(parts)
                    for event in self.events
                ]
            )

        # A state that met another wall an instant ago is still on that wall, wherever the offsets
        # from the surfaces have put it.
        is_on_wall = ~is_made & has_directed_reset(self.events)[self._reset_indices]
        is_on_wall &= history.ages < _ZENO_HEIGHT * eps * t
        is_on_wall &= jnp.abs(departure.values) <= _ZENO_HEIGHT * departure.rounding
        has_impulse = segment.ends_on_jump & (self.impulse is not None)
        values = among_all_components(jnp.where(is_on_wall, 0, departure.values))
        is_new = among_all_components((is_made | is_on_wall) & ~has_impulse)
        return detector._replace(
            search=detector.search.restarted(values, is_new),
            resets=history._replace(ages=jnp.where(is_made, 0, history.ages), streak=streak),
        )


def _incoming_rate(search: EventSearch, offset: Scalar) -> Vector:
    """dy/dt of a stiff system at a signed offset into the segment, where a reset cuts it.

    The segment's own interpolant reaches beyond any jump in the field at the surface, so this takes
    a new step that ends at the cut. If that step is so short that its rate differs from the field
    at its start only by rounding, the field is the better estimate.
    """
    scheme, node = search.stepper.scheme, search.node
    system = dataclasses.replace(search.stepper.system, derivative_order=0)
    plan = StepPlan(
        jnp.abs(offset),
        is_exact=True,
        ends_on_jump=False,
        wants_interpolant=jnp.bool_(True),
        change=None,
    )
    request = Stepper(system, scheme, search.stepper.is_binding).request(search.problem, node, plan)
    _, interpolant = scheme.repeat(system, request, jnp.int32(1))
    assert interpolant is not None
    rate, slope = interpolant.rate(offset), request.segment.slope
    rounding = _RATE_ROUNDING * jnp.finfo(offset.dtype).eps * jnp.abs(node.y / offset)
    return jnp.where(jnp.abs(rate - slope) > rounding, rate, slope)
