"""Find where event functions cross zero, along the path of each accepted segment.

A segment is long enough to hold several crossings, so it is searched in cells. A cell is halved
until a polynomial explains every event function's samples on it, and is plainly clear of zero or
plainly monotone. Then a change of sign between its ends is exactly one crossing, and bisection
finds it. A kink, cusp or pole defeats the polynomial at every scale, so the search closes in on it,
and on any narrow dip through zero that it hides.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from ..._arrays import row
from ..._status import Status
from ..._tracing.function import Function
from ..march.leg import Leg
from ..march.noise import finite_or_zero, noise
from ..march.state import State

# Where a cell is sampled: Chebyshev points, skewed so that no period divides their spacing.
_SHARES = (chebyshev.chebpts2(9) + 1) / 2
_SHARES += 0.12 * _SHARES * (1 - _SHARES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _SHARES - 1, len(_SHARES) - 1))
# The terms from this degree up are a cell's roughness.
_ROUGH_DEGREE = 6
# A cell is resolved if its roughness is this share of the lower terms, and its ends are this many
# times its roughness from zero. Wherever in a cell |s|^p dips through zero, for p from -1 to 1.5,
# or log |s| does, these reject it with a margin of three.
_RESOLVED, _END_CLEARANCE = 1 / 300, 32.0
# Roughness far below a function's distance from zero may be the flank of a pole. At a cell width w
# it is ignored below this over w^2, which finds (r / distance)^2 - 1 for r down to 1e-6 of a
# segment.
_FAINTEST_POLE = 1e-13
# After this many cells of one segment it is likelier noise, and is ignored up to this share.
_PATIENCE, _IGNORED_ROUGHNESS = 96, 1e-3
# Cells start at this share of the first segment and at most double, so they meet a quickly varying
# event function from below, before they can alias it.
_FIRST_CELL = 2.0**-10
# Cells allowed for each segment of the budget, and besides.
_CELLS_PER_STEP, _SPARE_CELLS = 32, 8192

Values = Float[Array, " events"]


class _Search(NamedTuple):
    covered: Float[Array, ""]
    """The share of the accepted segment that has been searched."""
    cell_length: Float[Array, ""]
    values: Values
    """The event functions at `covered`."""
    rise: Values
    """Their change over the cell before."""
    cells_here: Int[Array, ""]
    num_cells: Int[Array, ""]
    counts: Int[Array, " events"]
    limit: Float[Array, ""]
    status: Int[Array, ""]

    @property
    def is_open(self) -> Bool[Array, ""]:
        return (self.covered < 1) & jnp.isinf(self.limit)

    def reopened(self, has_segment: Bool[Array, ""], /) -> "_Search":
        return self._replace(
            covered=jnp.where(has_segment, 0, self.covered),
            cells_here=jnp.where(has_segment, 0, self.cells_here),
        )


class _Cell(NamedTuple):
    """The search after a cell, and what it found there."""

    search: _Search
    left: Float[Array, ""]
    before: Values
    crosses: Bool[Array, " events"]


class _Bracket(NamedTuple):
    low: Values
    high: Values


@dataclasses.dataclass(frozen=True)
class EventWatcher:
    """A row of its table holds the distance from t0, the direction, and then the state."""

    function: Function
    directions: tuple[int, ...]
    terminal: tuple[int, ...]
    capacities: tuple[int, ...]

    def start(self, leg: Leg, state: State, /) -> _Search:
        """A value within rounding of zero is zero, so a solve can start again from a crossing."""
        node, first = state.node, jnp.minimum(state.lengths.next, leg.side.end)
        eps, none = jnp.finfo(first.dtype).eps, jnp.int32(0)
        instant = eps * (2 * jnp.minimum(jnp.abs(leg.origin), leg.side.end) + 8 * first)
        ts, ys = _jostled(leg.clock(node.t), node.y, jnp.abs(node.y))
        ts = jnp.concatenate([leg.clock(node.t + jnp.stack([0 * instant, instant])), ts])
        later = node.y + leg.side.direction * instant * state.increment
        values = self._evaluate(leg, state, ts, jnp.concatenate([node.y[None], later[None], ys]))
        doubt = jnp.max(finite_or_zero(jnp.abs(values[1:] - values[:1])), axis=0)
        return _Search(
            covered=jnp.ones_like(first),
            cell_length=_FIRST_CELL * first,
            values=jnp.where(jnp.abs(values[0]) <= doubt, 0, values[0]),
            rise=jnp.zeros_like(doubt),
            cells_here=none,
            num_cells=none,
            counts=jnp.zeros(len(doubt), jnp.int32),
            limit=jnp.full_like(first, jnp.inf),
            status=jnp.int32(Status.SUCCESS),
        )

    def advance(self, leg: Leg, state: State, search: _Search, /) -> tuple[_Search, Array, Array]:
        cell = _Cell(search, search.covered, search.values, jnp.zeros(len(search.values), bool))
        cell = lax.while_loop(
            lambda cell: cell.search.is_open & ~jnp.any(cell.crosses),
            lambda cell: self._search_cell(leg, state, cell.search),
            cell,
        )

        def own_values(shares: Values) -> Values:
            ts, ys = _on_path(leg, state, shares)
            values = self._evaluate(leg, state, leg.clock(ts), ys)
            return jnp.stack([values[i, i] for i in range(len(shares))])

        search, terminal = cell.search, np.array(self.terminal, np.int32)
        ts, ys = _on_path(leg, state, _bisect(own_values, cell))
        limit = jnp.min(jnp.where(cell.crosses & (search.counts + 1 == terminal), ts, jnp.inf))
        crosses = cell.crosses & (ts <= limit)
        slots, capacities = (
            leg.earlier.crossings + search.counts,
            np.array(self.capacities, np.int32),
        )
        rows = jnp.where(
            crosses & (slots < capacities),
            slots + (np.cumsum(capacities, dtype=np.int32) - capacities),
            -1,
        )
        values = jnp.hstack([ts[:, None], jnp.full_like(ts, leg.side.direction)[:, None], ys])
        search = search._replace(
            counts=search.counts + crosses.astype(jnp.int32),
            limit=jnp.minimum(limit, search.limit),
            status=jnp.where(jnp.isfinite(limit), jnp.int32(Status.SUCCESS), search.status),
        )
        return search, rows, values

    def _evaluate(
        self, leg: Leg, state: State, ts: Float[Array, " n"], ys: Float[Array, "n d"]
    ) -> Float[Array, "n events"]:
        window = row(leg.side.windows, state.node.jumps_passed)
        points = jnp.clip(ts, window[0], window[1]), ys

        def at(point: tuple[Array, Array]) -> Values:
            return self.function(*point, leg.event_params)

        return jax.vmap(at)(points) if self.function.can_be_mapped else lax.map(at, points)

    def _search_cell(self, leg: Leg, state: State, search: _Search) -> _Cell:
        """Settle the next cell, or halve it."""
        node, segment, left = state.node, state.accepted, search.covered
        narrowest = 4 * jnp.finfo(left.dtype).eps
        ratio = jnp.where(segment.length > 0, search.cell_length / segment.length, 1)
        right = jnp.minimum(left + jnp.maximum(ratio, narrowest), 1)
        width = right - left
        shares = right - width * (1 - _SHARES[1:]).astype(left.dtype)
        ts, ys = _on_path(leg, state, shares)
        size = jnp.abs(node.y) + jnp.abs(segment.increment)
        points = zip((leg.clock(ts), ys), _jostled(leg.clock(ts[-1]), ys[-1], size), strict=True)
        values = self._evaluate(leg, state, *map(jnp.concatenate, points))
        inside, jostled = jnp.split(values, [len(shares)])
        before, after = search.values, inside[-1]

        rounding = jnp.max(finite_or_zero(jnp.abs(jostled - after[None])), axis=0)
        ignored = jnp.minimum(_FAINTEST_POLE / width**2, _IGNORED_ROUGHNESS)
        ignored = jnp.where(search.cells_here > _PATIENCE, _IGNORED_ROUGHNESS, ignored)
        is_plain = _is_plain(jnp.concatenate([before[None], inside]), rounding, ignored)
        is_settled = jnp.all(is_plain) | (width < 2 * narrowest)

        # A root, such as that of sqrt(x), may be the last point at which the function is defined.
        has_vanished = jnp.isnan(after) & (jnp.abs(before) <= -8 * jnp.sign(before) * search.rise)
        directions = np.array(self.directions)
        rises = (before < 0) & ((after >= 0) | has_vanished) & (directions >= 0)
        falls = (before > 0) & ((after <= 0) | has_vanished) & (directions <= 0)

        is_spent = (search.num_cells - _SPARE_CELLS) // _CELLS_PER_STEP > leg.settings.max_steps
        covered = jnp.where(is_settled, right, left)
        # A cell cut short by the end of its segment says little about the next.
        longer = jnp.maximum(2 * width * segment.length, search.cell_length)
        search = search._replace(
            covered=covered,
            cell_length=jnp.where(is_settled, longer, width / 2 * segment.length),
            values=jnp.where(is_settled, after, before),
            rise=jnp.where(is_settled, after - before, search.rise),
            cells_here=search.cells_here + 1,
            num_cells=search.num_cells + 1,
            limit=jnp.where(is_spent, node.t + covered * segment.length, search.limit),
            status=jnp.where(is_spent, jnp.int32(Status.MAX_STEPS), search.status),
        )
        return _Cell(search, left, before, is_settled & (rises | falls))


def _on_path(leg: Leg, state: State, shares: Float[Array, " n"]) -> tuple[Array, Array]:
    """The distances from t0, and the states, at some shares of the accepted segment."""
    node, segment = state.node, state.accepted
    offsets = shares * segment.length
    ys = node.y[None] + (segment.read(leg.side, offsets) + node.y_low[None])
    return jnp.minimum(node.t + (offsets + node.t_low), leg.side.end), ys


def _jostled(t: Float[Array, ""], y: Float[Array, " d"], size: Array) -> tuple[Array, Array]:
    """Three points that differ from this one by rounding, in patterns unlikely to cancel."""
    eps = jnp.finfo(y.dtype).eps
    ts = t + eps * jnp.abs(t) * np.array([0, 1, -1], y.dtype)
    return ts, y[None] + 2 * eps * size[None] * noise(0, (3, len(y)), y.dtype)


def _is_plain(
    g: Float[Array, "9 events"], rounding: Values, ignored: Array
) -> Bool[Array, " events"]:
    """Whether the signs at a cell's ends tell the whole story."""
    matrix = _TO_SERIES.astype(g.dtype)
    sizes = jnp.abs(sum(matrix[:, i, None] * g[None, i] for i in range(len(g))))
    mean, rise, bends, rough = (
        sizes[0],
        sizes[1],
        sizes[2:_ROUGH_DEGREE],
        sizes[_ROUGH_DEGREE:].sum(0),
    )
    variation = rise + bends.sum(0)
    rounding = 4 * rounding + 16 * jnp.finfo(g.dtype).eps * (mean + variation)

    clearance = jnp.minimum(jnp.abs(g[0]), jnp.abs(g[-1]))
    is_resolved = (rough <= _RESOLVED * variation) & (_END_CLEARANCE * rough <= clearance)
    is_resolved |= rough <= jnp.maximum(rounding, ignored * (mean - variation))
    # The slope of T_j is at most j^2. Each test leaves a quarter as a margin for the roughness.
    steepest = np.arange(2, _ROUGH_DEGREE, dtype=g.dtype)[:, None] ** 2
    is_simple = (jnp.sum(steepest * bends, 0) <= 0.75 * rise) | (variation <= 0.75 * mean)
    is_void = jnp.all(jnp.isnan(g) | jnp.isinf(g) & (g == g[:1]), axis=0)
    return (is_resolved & is_simple | (variation + rough <= rounding)) & jnp.isfinite(
        rounding
    ) | is_void


def _bisect(values: Callable[[Values], Values], cell: _Cell) -> Values:
    """The first share at which each crossing function has lost the sign that it had before."""
    eps = jnp.finfo(cell.left.dtype).eps

    def is_open(b: _Bracket) -> Bool[Array, ""]:
        return jnp.any(cell.crosses & (b.high - b.low > eps * jnp.maximum(b.high, eps)))

    def halve(b: _Bracket) -> _Bracket:
        middle = (b.low + b.high) / 2
        is_early = values(middle) * jnp.sign(cell.before) > 0
        return _Bracket(jnp.where(is_early, middle, b.low), jnp.where(is_early, b.high, middle))

    ends = (jnp.full_like(cell.before, x) for x in (cell.left, cell.search.covered))
    return lax.while_loop(is_open, halve, _Bracket(*ends)).high
