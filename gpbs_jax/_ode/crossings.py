"""Find the times at which event functions cross zero along a leg.

A segment is long enough to hold several crossings, so it is searched in cells. A cell is halved
until every event function is plainly clear of zero on it, or plainly monotone; then a change of
sign between its ends is exactly one crossing, and bisection finds it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._ensemble.lanes import run_lanes
from .._ensemble.members import Members, lanes_for
from .._methods.power_series import PowerSeriesGP
from .._status import Status
from .._tracing.function import Function
from .interpolant import interpolate
from .leg import Leg, Move, pick
from .march import March, State
from .stepper import StateStepper
from .system import System

# Where a cell is sampled. The spacing is uneven so that no period divides it.
_SAMPLES = np.array([0, 0.211, 0.472, 0.764, 1])
# Cells start at this share of the first segment and at most double, so they meet a quickly varying
# event function from below, before they can alias it.
_FIRST_CELL = 2.0**-10
# Cells allowed for each segment of the budget.
_CELLS_PER_STEP = 32

Inputs = tuple[Leg, tuple[Array, ...]]
"""The leg, and the constants of the event functions."""


class Crossings(NamedTuple):
    times: Float[Array, "events slots"]
    """Infinite where unused."""
    counts: Int[Array, " events"]
    limit: Float[Array, ""]
    """Where a terminal event or a failure ended the leg; infinite if nothing did."""
    status: Int[Array, ""]
    num_evaluations: Int[Array, ""]


class _Search(NamedTuple):
    num_cells: Int[Array, ""]
    covered: Float[Array, ""]
    """The share of the current segment that has been searched."""
    cell_length: Float[Array, ""]
    values: Float[Array, " events"]
    """The event functions at `covered`."""
    found: Crossings


class _State(NamedTuple):
    march: State
    search: _Search


@dataclasses.dataclass(frozen=True)
class CrossingSweep:
    """A machine that marches to the end of a leg and searches each segment; it is its own sweep."""

    system: System
    events: Function
    directions: tuple[int, ...]
    terminal: tuple[bool, ...]
    slots: int

    @property
    def _march(self) -> March:
        return March(StateStepper(self.system, PowerSeriesGP()))

    @property
    def functions(self) -> tuple[Any, ...]:
        return self.system.field, self.events

    def result_shapes(self, inputs: Inputs, /) -> Crossings:
        return jax.eval_shape(lambda: self._nothing(inputs[0].y0.dtype))

    def run(self, members: Members[Inputs], /) -> Crossings:
        return run_lanes(self, members, members.width(lanes_for(members.tree[0].y0.shape[-1])))[1]

    def start(self, inputs: Inputs, /) -> _State:
        leg = inputs[0]
        march = self._march.start(leg)
        values = self._evaluate(inputs, leg.begin, leg.y0, march.node.piece)
        cell = _FIRST_CELL * jnp.minimum(march.pace.next_length, leg.end)
        return _State(
            march, _Search(jnp.int32(0), leg.begin, cell, values, self._nothing(cell.dtype))
        )

    def is_running(self, state: _State, /) -> Bool[Array, ""]:
        return self._march.is_running(state.march) & jnp.isinf(state.search.found.limit)

    def step(self, inputs: Inputs, state: _State, /) -> _State:
        leg = inputs[0]
        march = self._march.step(leg, state.march)
        node, length = march.node, march.pending.length
        move = Move(node.t, length, node.y, node.piece, march.tally.num_steps)
        path, cost = interpolate(self.system, leg, move)

        def events(share: Float[Array, ""]) -> Float[Array, " events"]:
            return self._evaluate(inputs, node.t + share * length, path(share), node.piece)

        def goes_on(search: _Search) -> Bool[Array, ""]:
            return (search.covered < 1) & jnp.isinf(search.found.limit)

        # An idle lane has nothing to search, and must not hold up the others.
        has_segment = self.is_running(state) & (length > 0)
        found = state.search.found
        search = state.search._replace(
            covered=jnp.where(has_segment, 0, 1).astype(length.dtype),
            found=found._replace(num_evaluations=found.num_evaluations + cost),
        )
        search = lax.while_loop(goes_on, lambda s: self._cell(events, move, leg, s), search)
        return _State(march, search)

    def deliver(self, inputs: Inputs, state: _State, /) -> tuple[_State, Array, Array]:
        return state, jnp.int32(0), inputs[0].y0

    def summary(self, inputs: Inputs, state: _State, /) -> Crossings:
        tally, found = self._march.summary(inputs[0], state.march), state.search.found
        has_failed = jnp.isinf(found.limit) & (tally.status != Status.SUCCESS)
        return found._replace(
            limit=jnp.where(
                has_failed, state.march.node.t + state.march.pending.length, found.limit
            ),
            status=jnp.where(has_failed, tally.status, found.status),
            num_evaluations=found.num_evaluations + tally.num_evaluations,
        )

    def _nothing(self, dtype: Any) -> Crossings:
        n, none = len(self.directions), jnp.int32(0)
        never = jnp.full((), jnp.inf, dtype)
        return Crossings(
            jnp.full((n, self.slots), never), jnp.zeros(n, jnp.int32), never, none, none
        )

    def _evaluate(
        self, inputs: Inputs, t: Array, y: Array, piece: Array
    ) -> Float[Array, " events"]:
        leg, consts = inputs
        window = pick(leg.windows, piece)
        return self.events(
            jnp.clip(leg.origin + leg.direction * t, window[0], window[1]), y, consts
        )

    def _cell(
        self, events: Callable[[Array], Array], move: Move, leg: Leg, search: _Search
    ) -> _Search:
        """Search one cell, or halve it."""
        dtype, left = move.y.dtype, search.covered
        narrowest = jnp.finfo(dtype).eps ** 0.5
        width = jnp.clip(search.cell_length / move.length, narrowest, 0.5)
        right = jnp.minimum(left + width, 1)
        shares = left + (right - left) * _SAMPLES[1:].astype(dtype)
        inside = jax.vmap(events)(shares) if self.events.can_be_mapped else lax.map(events, shares)
        samples = jnp.concatenate([search.values[None], inside])
        is_settled = jnp.all(_is_plain(samples)) | (width <= narrowest)

        before, after = samples[0], samples[-1]
        directions = np.array(self.directions)
        crosses = (before < 0) & (after >= 0) & (directions >= 0)
        crosses = is_settled & (crosses | (before > 0) & (after <= 0) & (directions <= 0))
        times = move.t + move.length * _bisect(events, left, right, before, crosses)
        found = self._record(search.found, crosses, jnp.minimum(times, leg.end))

        is_spent = (search.num_cells // _CELLS_PER_STEP > leg.max_steps) & jnp.isinf(found.limit)
        found = found._replace(
            limit=jnp.where(is_spent, move.t + left * move.length, found.limit),
            status=jnp.where(is_spent, jnp.int32(Status.MAX_STEPS), found.status),
        )
        return _Search(
            search.num_cells + 1,
            jnp.where(is_settled, right, left),
            move.length * jnp.where(is_settled, jnp.where(right < 1, 2 * width, width), width / 2),
            jnp.where(is_settled, after, before),
            found,
        )

    def _record(
        self, found: Crossings, crosses: Array, times: Float[Array, " events"]
    ) -> Crossings:
        limit = jnp.min(jnp.where(crosses & np.array(self.terminal), times, jnp.inf))
        crosses &= times <= limit
        is_slot = crosses[:, None] & (
            jnp.arange(self.slots, dtype=jnp.int32)[None] == found.counts[:, None]
        )
        return found._replace(
            times=jnp.where(is_slot, times[:, None], found.times),
            counts=found.counts + crosses.astype(jnp.int32),
            limit=limit,
        )


def _is_plain(g: Float[Array, "5 events"]) -> Bool[Array, " events"]:
    """Whether the signs at a cell's ends tell the whole story."""
    u = _SAMPLES[1:-1, None].astype(g.dtype)
    rise, clearance = g[-1] - g[0], jnp.maximum(jnp.min(g, axis=0), -jnp.max(g, axis=0))
    bulge = g[1:-1] - (g[0][None] + u * rise[None])
    # What a parabola through the ends and the middle sample fails to explain.
    rough = jnp.max(
        jnp.abs(bulge - bulge[1][None] * (u * (1 - u) / (u[1, 0] * (1 - u[1, 0])))), axis=0
    )
    bend = jnp.max(jnp.abs(bulge), axis=0)
    is_resolved = (rough <= (bend + jnp.abs(rise)) / 20) | (rough <= clearance / 1000)
    # A parabola is monotone if its rise is four times its bulge; these leave a margin.
    is_simple = (clearance >= 2 * bend) | (jnp.abs(rise) >= 6 * bend)
    return is_resolved & is_simple | ~jnp.all(jnp.isfinite(g), axis=0)


class _Bracket(NamedTuple):
    low: Float[Array, " events"]
    high: Float[Array, " events"]


def _bisect(
    events: Callable[[Array], Array], left: Array, right: Array, before: Array, crosses: Array
) -> Float[Array, " events"]:
    """The first point at which each crossing function has lost the sign that it had `before`."""
    eps = jnp.finfo(left.dtype).eps

    def is_open(b: _Bracket) -> Bool[Array, ""]:
        return jnp.any(crosses & (b.high - b.low > eps * jnp.maximum(b.high, eps)))

    def halve(b: _Bracket) -> _Bracket:
        middle = (b.low + b.high) / 2
        values = jnp.stack([events(middle[i])[i] for i in range(len(middle))])
        is_early = values * jnp.sign(before) > 0
        return _Bracket(jnp.where(is_early, middle, b.low), jnp.where(is_early, b.high, middle))

    return lax.while_loop(
        is_open, halve, _Bracket(jnp.full_like(before, left), jnp.full_like(before, right))
    ).high
