"""Search each accepted segment: count and keep its crossings, and stop at a terminal one."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._backend.function import Function
from ..._status import Status
from ..march.knots import Change
from ..march.node import Accepted, Node, compensated_add
from ..march.problem import Leg
from ..march.state import State
from ..march.stepper import Stepper
from ..march.watcher import Found, Tally
from .changes import Changes, Watch
from .search import EventSearch, Scan
from .watched import Values, Watched, each, slices


class Place(NamedTuple):
    """Where a crossing lies. Its row holds these, and then the state."""

    t: Float[Array, "*n"]
    t_low: Float[Array, "*n"]
    direction: Float[Array, "*n"]
    """Of its leg."""
    sign: Float[Array, "*n"]
    """Of the change in the event function."""
    component: Float[Array, "*n"]
    jumps_passed: Float[Array, "*n"]
    epoch: Float[Array, "*n"]
    velocity: Float[Array, "*n v"]
    """See `Scheme.velocity`."""

    @classmethod
    def unpack(cls, packed: Float[Array, "*n columns"]) -> "Place":
        scalars, velocity = jnp.split(packed, [len(cls._fields) - 1], axis=-1)
        return cls._make([*jnp.unstack(scalars, axis=-1), velocity])

    def pack(self) -> Float[Array, "n columns"]:
        scalars = jnp.stack([jnp.full_like(self.t, x) for x in self[:-1]], axis=1)
        return jnp.hstack([scalars, self.velocity])


@dataclasses.dataclass(frozen=True)
class EventWatcher:
    events: tuple[Watched, ...]
    impulse: Function | None
    keeps_crossings: bool = True

    @property
    def changes(self) -> Changes | None:
        changes = Changes(self.events, self.impulse)
        return changes if changes.indices or self.impulse is not None else None

    @property
    def has_resets(self) -> bool:
        return any(event.reset is not None for event in self.events)

    @property
    def capacities(self) -> tuple[int, ...]:
        return tuple(event.capacity for event in self.events if self.keeps_crossings)

    @property
    def functions(self) -> tuple[Function, ...]:
        own = [self.impulse, *(x for e in self.events for x in (e.function, e.reset, e.condition))]
        return tuple(function for function in own if function is not None)

    def for_replay(self) -> "EventWatcher | None":
        """One that only makes the changes."""
        if self.changes is None:
            return None
        return EventWatcher(self.events if self.has_resets else (), self.impulse, False)

    def num_columns(self, stepper: Stepper, /) -> int:
        system = stepper.system
        return len(Place._fields) - 1 + stepper.scheme.is_stiff * system.bare.size + system.size

    def blank(self, stepper: Stepper, /) -> tuple[Watch, Change | None]:
        count = sum(event.size for event in self.events)
        scan = Scan.blank(count, stepper.system.dtype) if count else None
        approach, change = (None, None) if self.changes is None else self.changes.blank(stepper)
        return Watch(scan, approach), change

    def start(self, stepper: Stepper, leg: Leg, state: State, slope: Array, /) -> State:
        if not self.events:
            return state
        system, node, slope = stepper.system, state.node, lax.stop_gradient(slope)
        search = self._search(stepper, leg, node)
        velocity = system.rates(system.state(search.node.y), slope)
        watch = node.watch._replace(scan=search.start(velocity, state.lengths.next))
        # A function may be NaN where it does not apply, but not because of what it was given.
        holds_nan = jnp.concatenate(
            [jnp.full(x.size, x.function.has_nan_constant(x.consts(leg))) for x in self.events]
        )
        is_void = jnp.any(holds_nan & jnp.isnan(watch.scan.values))
        status = jnp.where(is_void, jnp.int32(Status.NOT_FINITE), state.status)
        state = state._replace(node=node._replace(watch=watch), status=status)
        if self.changes is None:
            return state
        return self.changes.start(stepper, self._search(stepper, leg, state.node), state, slope)

    def moved(
        self, stepper: Stepper, leg: Leg, before: State, state: State, has_moved: Array, /
    ) -> State:
        if self.changes is None:
            return state
        return self.changes.moved(stepper, leg, before, state, has_moved)

    def tried(
        self, node: Node, segment: Accepted, is_trial: Bool[Array, ""], /
    ) -> tuple[Node, Accepted]:
        watch = node.watch
        if self.events:
            covered = jnp.where(segment.exists, 0, jnp.ones_like(node.t))
            watch = watch._replace(
                scan=watch.scan._replace(covered=covered, cells_here=jnp.int32(0))
            )
        segment = segment._replace(watch=watch)
        return (
            (node, segment) if self.changes is None else self.changes.tried(node, segment, is_trial)
        )

    def is_open(self, segment: Accepted, /) -> Bool[Array, ""]:
        return segment.watch.scan.covered < 1 if self.events else jnp.bool_(False)

    def search(
        self,
        stepper: Stepper,
        leg: Leg,
        state: State,
        tally: Tally,
        is_clear: Bool[ArrayLike, ""],
        /,
    ) -> tuple[Accepted, Tally, Any]:
        if not self.events:
            return state.accepted, tally, None
        search, segment = self._search(stepper, leg, state.node), state.accepted
        whole = lax.stop_gradient(segment)
        cell, shares = search.next_crossings(whole, whole.watch.scan)
        if self.has_resets and self.changes is not None:
            segment, cell, shares = self.changes.cut(search, segment, (cell, shares), is_clear)

        scan, found, stop = cell.scan, None, jnp.full_like(cell.left, jnp.inf)
        if self.keeps_crossings:
            found, counts, stop = self._found(search, (whole, segment), tally, cell.signs, shares)
            tally = tally._replace(counts=tally.counts + counts)
        has_failed = self.is_open(whole) & scan.is_spent(leg) & jnp.isinf(stop)
        limit = jnp.where(has_failed, search.node.t + scan.covered * whole.length, stop)
        tally = tally._replace(
            limit=jnp.minimum(limit, tally.limit),
            status=jnp.where(has_failed, jnp.int32(Status.MAX_STEPS), tally.status),
        )
        scan = scan._replace(covered=jnp.where(jnp.isinf(limit), scan.covered, 1))
        return segment._replace(watch=segment.watch._replace(scan=scan)), tally, found

    def _search(self, stepper: Stepper, leg: Leg, node: Node) -> EventSearch:
        leg, node = lax.stop_gradient((leg, node))
        return EventSearch(self.events, stepper.system, stepper.scheme, leg, node)

    def _found(
        self,
        search: EventSearch,
        segments: tuple[Accepted, Accepted],
        tally: Tally,
        signs: Values,
        shares: Values,
    ) -> tuple[Found, Int[Array, " events"], Float[Array, ""]]:
        """From a segment, whole and cut. Also how many each event has, and where the leg ends."""
        (segment, cut), leg, node, scheme = segments, search.leg, search.node, search.scheme
        parts, firsts = slices(self.events), np.cumsum([0, *self.capacities]).tolist()
        ranks = [tally.counts[i] + _ranks(signs[x] != 0, shares[x]) for i, x in enumerate(parts)]
        terminal = each(self.events, lambda x: x.terminal).astype(np.int32)
        is_last = (signs != 0) & (jnp.concatenate(ranks) + 1 == terminal)
        last = jnp.min(jnp.where(is_last, shares, jnp.inf))
        crosses = (signs != 0) & (shares <= last)
        counts = jnp.stack([jnp.sum(crosses[x], dtype=jnp.int32) for x in parts])
        slots = [firsts[i] + leg.earlier.crossings[i] + x for i, x in enumerate(ranks)]
        numbers = jnp.concatenate(
            [jnp.where(x < firsts[i + 1], x, -1) for i, x in enumerate(slots)]
        )
        numbers = jnp.where(crosses, numbers, -1)

        offsets = shares * segment.length
        ts, lows = compensated_add(node.t, node.t_low, offsets)
        ts, lows = jnp.minimum(ts, leg.side.end), jnp.where(ts < leg.side.end, lows, 0)
        offsets *= leg.side.direction
        ys = node.y[None] + (scheme.read(segment.path, offsets) + node.y_low[None])
        velocities = jax.vmap(scheme.velocity, (None, 0))(segment.path, offsets)
        velocities = ys[:, :0] if velocities is None else search.system.state(velocities)
        if self.has_resets and velocities.size:
            arrival = lax.stop_gradient(cut.change.details[None, -velocities.shape[1] :])
            is_there = cut.change.closes_epoch & (jnp.abs(offsets) == cut.change.length)
            velocities = jnp.where(is_there[:, None], arrival, velocities)
        epoch = jnp.int32(0) if segment.change is None else segment.change.epoch
        components = jnp.concatenate([jnp.arange(x.size, dtype=ts.dtype) for x in self.events])
        rest = components, node.jumps_passed, epoch, velocities
        place = Place(ts, lows, leg.side.direction, signs, *rest)
        stop = jnp.min(jnp.where(crosses & (shares == last), ts, jnp.inf))
        return Found(numbers, jnp.hstack([place.pack(), ys])), counts, stop


def _ranks(crosses: Bool[Array, " n"], shares: Float[Array, " n"]) -> Int[Array, " n"]:
    """How many of one event's crossings come before each. Ties go in order of component."""
    if len(shares) == 1:
        return jnp.zeros(1, jnp.int32)
    theirs, own = shares[:, None], shares[None]
    is_earlier = (theirs < own) | (theirs == own) & ~np.tri(len(shares), dtype=bool)
    return jnp.sum(crosses[:, None] & is_earlier, axis=0, dtype=jnp.int32)
