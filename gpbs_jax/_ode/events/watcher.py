"""Count and keep the crossings of each accepted segment, and stop at a terminal one."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._rules.path import Paths
from ..._status import Status
from ..._tracing.function import Function
from ..march.leg import Leg
from ..march.run import Place
from ..march.state import State
from .search import Crossings, Scan, Search, on_path


class Watched(NamedTuple):
    """An event, traced."""

    function: Function
    direction: int
    terminal: int
    capacity: int
    has_reset: bool
    """If so the march itself finds its crossings, and its consts are among the march's."""


class _Tally(NamedTuple):
    scan: Scan
    counts: Int[Array, " events"]
    limit: Float[Array, ""]
    status: Int[Array, ""]

    @property
    def is_open(self) -> Bool[Array, ""]:
        return self.scan.covered < 1

    def reopened(self, has_segment: Bool[Array, ""], /) -> "_Tally":
        return self._replace(scan=self.scan.reopened(has_segment))


@dataclasses.dataclass(frozen=True)
class EventWatcher:
    events: tuple[Watched, ...]
    paths: Paths

    @property
    def capacities(self) -> tuple[int, ...]:
        return tuple(event.capacity for event in self.events)

    @property
    def functions(self) -> tuple[Function, ...]:
        """Those that it searches for itself."""
        return tuple(event.function for event in self.events if not event.has_reset)

    def start(self, leg: Leg, state: State, /) -> _Tally:
        scan = Scan.blank(0, leg.y0.dtype)
        if self.functions:
            scan = self._search(leg, state).start(state.increment, state.lengths.next)
        counts, never = jnp.zeros(len(self.events), jnp.int32), jnp.full_like(leg.origin, jnp.inf)
        return _Tally(scan, counts, never, jnp.int32(Status.SUCCESS))

    def advance(self, leg: Leg, state: State, tally: _Tally, /) -> tuple[_Tally, Array, Array]:
        node, segment = state.node, state.accepted
        scan, signs, shares = self._next_crossings(leg, state, tally.scan)
        ts, ys = on_path(leg, node, segment, shares)
        terminal = np.array([event.terminal for event in self.events], np.int32)
        stop = jnp.min(jnp.where((signs != 0) & (tally.counts + 1 == terminal), ts, jnp.inf))
        crosses = (signs != 0) & (ts <= stop)

        slots = leg.earlier.crossings + tally.counts
        capacities = np.array(self.capacities, np.int32)
        firsts = np.cumsum(capacities, dtype=np.int32) - capacities
        rows = jnp.where(crosses & (slots < capacities), firsts + slots, -1)
        assert segment.path is not None
        velocities = jax.vmap(self.paths.velocity, (None, 0))(segment.path, shares)
        if segment.sequel is not None:
            # The segment that ends on a reset may be too short to tell.
            has_reset = np.array([event.has_reset for event in self.events])[:, None]
            velocities = jnp.where(has_reset, segment.sequel.agenda.mark.velocity[None], velocities)
        place = Place(ts, leg.side.direction, signs, node.jumps_passed, node.epoch, velocities)

        has_failed = tally.is_open & scan.is_spent(leg) & jnp.isinf(stop)
        limit = jnp.where(has_failed, node.t + scan.covered * segment.length, stop)
        tally = _Tally(
            scan._replace(covered=jnp.where(jnp.isinf(limit), scan.covered, 1)),
            tally.counts + crosses.astype(jnp.int32),
            jnp.minimum(limit, tally.limit),
            jnp.where(has_failed, jnp.int32(Status.MAX_STEPS), tally.status),
        )
        return tally, rows, jnp.hstack([place.pack(), ys])

    def _search(self, leg: Leg, state: State) -> Search:
        directions = tuple(event.direction for event in self.events if not event.has_reset)
        return Search(self.functions, directions, leg.event_params, leg, state.node)

    def _next_crossings(self, leg: Leg, state: State, scan: Scan) -> Crossings:
        """Of every event. Those with a reset can only be at the segment's end."""
        search, segment, is_open = self._search(leg, state), state.accepted, scan.covered < 1
        if (sequel := segment.sequel) is None:
            return search.next_crossings(segment, scan)

        is_change = state.node.is_changing
        resets: Float[Array, " resets"] = jnp.where(is_change, 0, sequel.agenda.due[1:])
        found = Crossings(scan._replace(covered=jnp.ones_like(scan.covered)), *[resets[:0]] * 2)
        if self.functions:
            scan = lax.cond(
                is_open & is_change, lambda: search.across(scan, sequel.y), lambda: scan
            )
            found = search.next_crossings(segment, scan, jnp.any(resets != 0))
        resets = jnp.where(is_open & (found.scan.covered == 1), resets, 0)

        def merged(own: Array, of_resets: Array) -> Array:
            sources = iter(own), iter(of_resets)
            return jnp.stack([next(sources[event.has_reset]) for event in self.events])

        shares = merged(found.shares, jnp.ones_like(resets))
        return Crossings(found.scan, merged(found.signs, resets), shares)
