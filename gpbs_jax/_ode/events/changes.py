"""Changes of state at the end of a segment: resets at a crossing, and an impulse at a jump.

A segment that crosses the surface of a reset is cut short there. The `details` of its `Change` are
the sign of each reset's crossing, and then the velocity of a stiff path.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._arrays import row
from ..._backend.function import Function
from ..._schemes.system import Params
from ..._status import Status
from ..march.knots import Change
from ..march.node import Accepted, Node
from ..march.problem import Leg
from ..march.state import State
from ..march.stepper import Stepper
from .resets import Crossing, Resets
from .search import Cell, EventSearch
from .surface import Scalar, Vector
from .watched import Values, Watched, allowed, directions, may_be_walls

# Resets are endless once the function stays within this many roundings of zero between two of
# them, or the time within this many of its own. The offset that a reset leaves sustains a bounce of
# 50 roundings at a restitution of 0.98.
_LEAST_EXCURSION, _LEAST_INTERVAL = 64, 8
# So are this many in a row, at a rate at which this many budgets would not get much further.
_LONGEST_STREAK, _BUDGETS = 1000, 10
# After a rejection, the next trial goes this many times the likely way to a surface. If a jump in
# the field there defeats it, its half ends just short: seven bits nearer, where halving gains one.
_OVERSHOOT = 1.99
# A stiff path's velocity is rounded by this many times eps of the state, over its length. Over a
# very short one the field at the start is the better guide.
_PATH_ROUNDING = 1e4

Seen = tuple[Array, Array, Array]
"""The `values`, `roundings` and `leaks` of a `Reset`."""


class Approach(NamedTuple):
    """What a march remembers of its way to the surfaces of resets."""

    ages: Float[Array, " resets"]
    """The time since each was last made."""
    streak: Int[Array, ""]
    """How many in a row have come at a hopeless rate."""
    pace: Scalar
    """The longest recent segment. Those that close in on a jump say nothing of the field."""
    was_rejected: Bool[Array, ""]


class Watch(NamedTuple):
    scan: Any
    approach: Any


class Due(NamedTuple):
    """What a change needs to know, besides the things that it is differentiated in."""

    crossing: Crossing
    has_impulse: Bool[Array, ""]
    impulse: Int[Array, ""]
    """The user's number for the jump."""


@dataclasses.dataclass(frozen=True)
class Changes:
    events: tuple[Watched, ...]
    """Those that only watch too."""
    impulse: Function | None
    """Of the jump's number, as a float, and the state."""

    @property
    def indices(self) -> list[int]:
        """Of the components that reset."""
        return np.flatnonzero(self._is_reset).tolist()

    @property
    def _is_reset(self) -> Bool[np.ndarray, " components"]:
        flags = [x.reset is not None for x in self.events for _ in range(x.size)]
        return np.array(flags, bool)

    def blank(self, stepper: Stepper) -> tuple[Approach | None, Change]:
        system, count, no = stepper.system, len(self.indices), jnp.bool_(False)
        zero = jnp.zeros((), system.dtype)
        width = count + (system.bare.size if count and stepper.scheme.is_stiff else 0)
        approach = Approach(jnp.full(count, jnp.inf, system.dtype), jnp.int32(0), zero, no)
        change = Change(jnp.int32(0), ~no, no, zero, jnp.zeros(width, system.dtype))
        return approach if count else None, change

    def start(self, stepper: Stepper, search: EventSearch, state: State, slope: Array) -> State:
        """Fail a state that starts on a wall with no direction, and is driven off it.

        It may be a ball that falls through its floor, or one that falls from its ceiling.
        """
        if not self.indices:
            return state
        system, leg, (scan, approach) = stepper.system.bare, search.leg, search.node.watch
        watch = Watch(scan, approach._replace(pace=state.lengths.next))
        state = state._replace(node=state.node._replace(watch=watch))
        if all(x.direction for x in self.events if x.reset is not None):
            return state

        y, params = stepper.system.state(search.node.y), leg.params_after(search.node.jumps_passed)
        h, start = leg.side.direction * scan.cell_length, system.rates(y, slope)
        middle = system.velocity(leg.origin + h / 2, y + h / 2 * start, params)
        ts, ys = leg.origin + jnp.stack([h / 2, h]), [h / 4 * (start + middle), h * middle]
        near, far = search.evaluate(ts, y[None] + jnp.stack(ys))
        is_driven = jnp.sign(far) * (far - 2 * near) > jnp.finfo(h.dtype).eps ** 0.5 * jnp.abs(far)
        is_wall = self._are_walls(search, False, ts[1], y + ys[1])
        is_unclear = is_wall & is_driven & (scan.values == 0)
        is_unclear = jnp.any(allowed(self.events, is_unclear, leg.origin, y, leg))
        status = jnp.where(is_unclear, jnp.int32(Status.ENDLESS_RESETS), state.status)
        return state._replace(status=status)

    def _are_walls(self, search: EventSearch, are_directed: bool, t: Scalar, y: Vector) -> Array:
        """Whether each component is of a reset of this kind, which would turn this state back."""
        resets = self._resets(Stepper(search.system, search.scheme))
        params = search.leg.params_after(search.node.jumps_passed)
        return jnp.concatenate(
            [
                resets.turn_back(x, t, y, params)
                if x.reset is not None and bool(x.direction) == are_directed
                else jnp.zeros(x.size, bool)
                for x in self.events
            ]
        )

    def tried(self, node: Node, segment: Accepted, is_trial: Array) -> tuple[Node, Accepted]:
        change = segment.change._replace(
            closes_epoch=segment.ends_on_jump & (self.impulse is not None),
            length=lax.stop_gradient(segment.length),
            details=jnp.zeros_like(segment.change.details),
        )
        if (approach := node.watch.approach) is not None:
            was_rejected = approach.was_rejected | is_trial & ~segment.exists
            watch = node.watch._replace(approach=approach._replace(was_rejected=was_rejected))
            node = node._replace(watch=watch)
        return node, segment._replace(change=change)

    def cut(
        self,
        search: EventSearch,
        segment: Accepted,
        found: tuple[Cell, Values],
        is_clear: Bool[ArrayLike, ""],
    ) -> tuple[Accepted, Cell, Values]:
        """End the segment at the first reset in a cell. Give the crossings up to there."""
        (cell, shares), leg, system = found, search.leg, search.system
        is_reset = self._is_reset
        signs = jnp.where(jnp.logical_and(is_reset, is_clear), 0, cell.signs)
        fixed = lax.stop_gradient(segment)
        if may_be_walls(self.events).any():

            def are_walls() -> Bool[Array, " components"]:
                ts, ys = search.on_path(fixed, cell.scan.covered[None])
                return self._are_walls(search, True, leg.clock(ts[0]), ys[0])

            sets_off = (signs != 0) & (cell.before == 0)
            is_wall = lax.cond(jnp.any(sets_off), are_walls, lambda: sets_off)
            signs = jnp.where(sets_off & ~is_wall, 0, signs)
        is_due = is_reset & (signs != 0)
        has_cut, share = jnp.any(is_due), jnp.min(jnp.where(is_due, shares, 1))

        values = lax.cond(has_cut, lambda: search.value_at(fixed, share), lambda: cell.scan.values)
        # A function that shares the reset's surface must cross it too, unless it is moving away.
        has_crossed = (signs != 0) & (shares <= share)
        joins = has_cut & ~has_crossed & (values == 0) & search.may_cross(cell.before)
        joins &= ~((cell.scan.values - cell.before) * jnp.sign(cell.before) > 0)
        if any(x.condition for x in self.events):
            ts, ys = search.on_path(fixed, share[None])
            joins = allowed(self.events, joins, search.held(leg.clock(ts[0])), ys[0], leg)
        signs = jnp.where(joins, -jnp.sign(cell.before), jnp.where(has_crossed, signs, 0))
        scan = cell.scan._replace(covered=jnp.where(has_cut, 1, cell.scan.covered), values=values)

        length = share * fixed.length
        offset = leg.side.direction * length
        details = signs[np.array(self.indices)]
        if search.scheme.is_stiff:
            velocity = unknown = jnp.full(system.bare.size, jnp.nan, offset.dtype)
            if system.order:
                velocity = lax.cond(has_cut, lambda: _arrival(search, offset), lambda: unknown)
            details = jnp.concatenate([details, velocity])
        change = segment.change._replace(
            closes_epoch=segment.change.closes_epoch | has_cut,
            length=jnp.where(has_cut, length, segment.change.length),
            details=jnp.where(has_cut, details, segment.change.details),
        )
        is_short = share < 1
        increment = search.scheme.read(segment.path, offset[None])[0]
        segment = segment._replace(
            length=jnp.where(is_short, length, segment.length),
            increment=jnp.where(is_short, increment, segment.increment),
            ends_on_jump=segment.ends_on_jump & ~is_short,
            change=change,
        )
        return segment, cell._replace(scan=scan, signs=signs), jnp.where(joins, share, shares)

    def due(
        self, stepper: Stepper, leg: Leg, change: Change, on_jump: Array, passed: Array, y: Vector
    ) -> Due:
        """At the end of a segment that started after so many jumps."""
        signs, velocity = jnp.split(change.details, [len(self.indices)])
        size = stepper.system.state(leg.settings.natural_size(y))
        crossing = Crossing(signs, velocity, leg.side.direction, size, leg.settings.variant.offset)
        number = passed if leg.side.impulses is None else row(leg.side.impulses, passed)
        return lax.stop_gradient(Due(crossing, on_jump & (self.impulse is not None), number))

    def apply(
        self, stepper: Stepper, due: Due, t: Scalar, y: Vector, params: Params
    ) -> tuple[Vector, Seen | None]:
        """The state after the change, and what was seen of the resets' surfaces."""
        system = stepper.system

        def reset() -> tuple[Vector, Seen]:
            new, made = self._resets(stepper)(due.crossing, t, y, params)
            return new, (made.values, made.roundings, made.leaks)

        def impulse(t: Scalar, y: Vector, params: Params) -> Vector:
            assert self.impulse is not None
            return self.impulse(due.impulse.astype(y.dtype), y, params.consts)

        def pushed(y: Vector) -> Vector:
            return system.join(system.widen(impulse)(t, system.split(y), params))

        if self.impulse is None:
            return reset()
        if not self.indices:
            return pushed(y), None
        signs = due.crossing.signs
        new, seen = lax.cond(jnp.any(signs != 0), reset, lambda: (y, (signs, signs, signs != 0)))
        return lax.cond(due.has_impulse, pushed, lambda y: y, new), seen

    def moved(
        self, stepper: Stepper, leg: Leg, before: State, state: State, has_moved: Array
    ) -> State:
        change, segment = before.accepted.change, before.accepted
        is_due = has_moved & change.closes_epoch
        change = change._replace(
            epoch=change.epoch + is_due.astype(jnp.int32),
            opens_epoch=jnp.where(has_moved, is_due, change.opens_epoch),
        )
        state = state._replace(accepted=state.accepted._replace(change=change))
        if self.indices:
            closer = self._approached(leg, before, state, has_moved)
            state = closer._replace(lengths=state.lengths) if stepper.scheme.is_fixed else closer
        node, passed = state.node, before.node.jumps_passed

        def changed() -> tuple[Any, ...]:
            due = self.due(stepper, leg, change, segment.ends_on_jump, passed, node.y)
            y, seen = self.apply(stepper, due, leg.clock(node.t), node.y, leg.params_after(passed))
            system, watch = stepper.system, node.watch
            is_sound = jnp.all(jnp.isfinite(system.state(y)))
            status = jnp.where(is_sound, Status.SUCCESS, Status.NOT_FINITE).astype(jnp.int32)
            if self.events:
                fixed, *states = lax.stop_gradient(((leg, node), node.y, y))
                search = EventSearch(self.events, system, stepper.scheme, *fixed)
                scan = search.across(watch.scan, *map(system.state, states))
                watch = watch._replace(scan=scan)
            if seen is not None:
                watch, is_endless = self._after(leg, node, segment, watch, due, seen)
                status = jnp.where(is_endless, jnp.int32(Status.ENDLESS_RESETS), status)
            memory = stepper.memory_after_change(leg, node._replace(y=y))
            return y, jnp.zeros_like(y), memory, watch, status

        same = node.y, node.y_low, node.memory, node.watch, state.status
        y, y_low, memory, watch, status = lax.cond(is_due, changed, lambda: same)
        node = node._replace(y=y, y_low=y_low, memory=memory, watch=watch)
        return state._replace(node=node, status=status)

    def _resets(self, stepper: Stepper) -> Resets:
        own = tuple(event for event in self.events if event.reset is not None)
        return Resets(own, stepper.system, stepper.scheme)

    def _approached(self, leg: Leg, before: State, state: State, has_moved: Array) -> State:
        """Close in on a surface after a rejection, and start afresh beyond one."""
        (scan, approach), lengths = state.node.watch, state.lengths
        length, own = lax.stop_gradient(before.accepted.length), np.array(self.indices)
        is_there = has_moved & jnp.any(before.accepted.change.details[: len(own)] != 0)
        pace = jnp.maximum(approach.pace / (1 + 3 * is_there), length)

        # From the segment's end to the next crossing, were the functions linear.
        first, last = before.node.watch.scan.values[own], scan.values[own]
        shares = last / (first - last)
        ways = directions(self.events, leg.side.direction)[own]
        nearest = jnp.min(jnp.where((shares > 0) & (ways * last <= 0), shares, jnp.inf))
        closer = jnp.fmin(lengths.next, _OVERSHOOT * length * nearest)
        closer = jnp.where(has_moved & approach.was_rejected, closer, lengths.next)
        lengths = lengths._replace(
            next=jnp.where(is_there, jnp.minimum(2 * pace, leg.settings.max_step), closer),
            ideal=jnp.where(is_there, 0, lengths.ideal),
        )
        approach = approach._replace(
            ages=approach.ages + jnp.where(has_moved, length, 0),
            pace=jnp.where(has_moved, pace, approach.pace),
            was_rejected=approach.was_rejected & ~has_moved,
        )
        node = state.node._replace(watch=Watch(scan, approach))
        return state._replace(node=node, lengths=lengths)

    def _after(
        self, leg: Leg, node: Node, segment: Accepted, watch: Watch, due: Due, seen: Seen
    ) -> tuple[Watch, Bool[Array, ""]]:
        """The watch after some resets, and whether they are endless."""
        (scan, approach), (values, roundings, leaks) = watch, lax.stop_gradient(seen)
        is_made = due.crossing.signs != 0
        t, age = lax.stop_gradient(node.t), jnp.min(jnp.where(is_made, approach.ages, jnp.inf))
        budget = _BUDGETS * leg.settings.max_steps.astype(t.dtype)
        eps = jnp.finfo(t.dtype).eps
        # Near t0 it is the path, not the clock, that limits how short a time can be told.
        reach = t + jnp.abs(lax.stop_gradient(segment.path.length))
        further = jnp.minimum(jnp.maximum(reach, eps**0.5 * leg.side.span(1)), leg.side.end - t)
        streak = jnp.where(age * budget < further, approach.streak + 1, 0)
        peaks = node.watch.scan.peak[np.array(self.indices)]
        is_endless = jnp.any(is_made & (peaks <= _LEAST_EXCURSION * roundings) | leaks)
        is_endless |= (age < _LEAST_INTERVAL * eps * reach) | (streak > _LONGEST_STREAK)

        def spread(own: Array) -> Array:
            pieces = iter(jnp.split(own, np.cumsum([x.size for x in self.events if x.reset])))
            return jnp.concatenate(
                [next(pieces) if x.reset else jnp.zeros(x.size, own.dtype) for x in self.events]
            )

        # A state that met a wall an instant ago is still on it, wherever this offset has put it.
        is_on = ~is_made & may_be_walls(self.events)[self.indices]
        is_on &= (approach.ages < _LEAST_EXCURSION * eps * t) & (
            jnp.abs(values) <= _LEAST_EXCURSION * roundings
        )
        is_new = (is_made | is_on) & ~due.has_impulse
        scan = scan.restarted(spread(jnp.where(is_on, 0, values)), spread(is_new))
        approach = approach._replace(ages=jnp.where(is_made, 0, approach.ages), streak=streak)
        return Watch(scan, approach), is_endless


def _arrival(search: EventSearch, offset: Scalar) -> Vector:
    """The velocity at the end of a stiff path that stops here, before any jump in the field."""
    leg, node, scheme = search.leg, search.node, search.scheme
    stepper = Stepper(dataclasses.replace(search.system, order=0), scheme)
    segment = stepper.segment(leg, node, jnp.abs(offset))
    path = scheme.step(stepper.system, segment, stepper.tolerance(leg, node.y), jnp.int32(1)).path
    assert path is not None
    velocity = scheme.velocity(path._replace(effort=path.effort + 1), offset)
    assert velocity is not None
    rounding = _PATH_ROUNDING * jnp.finfo(offset.dtype).eps * jnp.abs(node.y / offset)
    return jnp.where(jnp.abs(velocity - segment.slope) > rounding, velocity, segment.slope)
