"""Find where event functions cross zero, along the path of each accepted segment.

A segment is long enough to hold several crossings, so it is searched in cells. A cell is halved
until a polynomial explains every event function's samples on it, and is plainly clear of zero or
plainly monotone. Then a change of sign between its ends is exactly one crossing, and bisection
finds it. A kink, cusp or pole defeats the polynomial at every scale, so the search closes in on it,
and on any narrow dip through zero that it hides.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from ..._arrays import finite_or_zero, row
from ..._noise import noise
from ..._rules.path import Path
from ..._schemes.base import Scheme
from ..._schemes.system import System
from ..._tracing.function import Function
from ..march.node import Accepted, Node
from ..march.problem import Leg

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
# A function is taken to be uncertain by this many times what jostling its arguments does.
_NOISE = 4
# A function may turn NaN at its zero, or just past one that rounding hides. It is taken to have
# crossed if it was within this many of its last steps of zero, or if cells below the square root of
# eps still brought it this many of the last wider one's steps nearer, as a pole or logarithm does.
_LAST_STEPS, _DIVERGING = 8, 24

Values = Float[Array, " events"]


class Watched(NamedTuple):
    """An event, traced."""

    function: Function
    direction: int
    terminal: int
    capacity: int
    reset: Function | None
    """With one, the consts of both are among the field's."""

    def consts(self, inputs: Any) -> tuple[Array, ...]:
        """From a leg or a problem."""
        return inputs.event_params if self.reset is None else inputs.params


def wall_directions(events: tuple[Watched, ...]) -> Int[np.ndarray, " events"]:
    """Those of the resets. One may be a wall, which even a state that sets off from it meets."""
    return np.array([0 if event.reset is None else event.direction for event in events])


class Scan(NamedTuple):
    """How far a search has come."""

    covered: Float[Array, ""]
    """The share of the segment that has been searched."""
    cell_length: Float[Array, ""]
    cells_here: Int[Array, ""]
    num_cells: Int[Array, ""]
    values: Values
    """The event functions at `covered`. Only a wall can be crossed from zero."""
    history: Float[Array, "4 events"]
    """Their change over the last cell, over the last wide one and since; their greatest size."""

    @classmethod
    def blank(cls, count: int, dtype: np.dtype) -> "Scan":
        zero, none = jnp.zeros((), dtype), jnp.int32(0)
        history = np.zeros((4, count), dtype) + np.array([[0], [0], [0], [np.inf]], dtype)
        return cls(zero + 1, zero, none, none, jnp.zeros(count, dtype), jnp.asarray(history))

    @property
    def peak(self) -> Values:
        return self.history[3]

    def is_spent(self, leg: Leg) -> Bool[Array, ""]:
        return (self.num_cells - _SPARE_CELLS) // _CELLS_PER_STEP > leg.settings.max_steps

    def restarted(self, values: Values, is_new: Bool[Array, " events"]) -> "Scan":
        """With new values for some functions."""
        history = jnp.where(np.arange(4)[:, None] == 3, jnp.abs(values)[None], 0)
        return self._replace(
            values=jnp.where(is_new, values, self.values),
            history=jnp.where(is_new[None], history, self.history),
        )


class Cell(NamedTuple):
    scan: Scan
    """At its end."""
    left: Float[Array, ""]
    before: Values
    signs: Values
    """Of the crossings in it; zero for a function that has none."""


@dataclasses.dataclass(frozen=True, eq=False)
class EventSearch:
    """All the event functions, from one node. Nothing here is differentiated."""

    events: tuple[Watched, ...]
    system: System
    scheme: Scheme
    leg: Leg
    node: Node

    def start(self, velocity: Float[Array, " d"], length: Float[Array, ""]) -> Scan:
        """A value within rounding of zero is zero, so a solve can start again from a crossing."""
        leg, t, y = self.leg, self.node.t, self.system.state(self.node.y)
        first, eps = jnp.minimum(length, leg.side.end), jnp.finfo(length.dtype).eps
        instant = eps * (2 * jnp.minimum(jnp.abs(leg.origin), leg.side.end) + 8 * first)
        later = leg.clock(t + instant), y + leg.side.direction * instant * velocity
        values, rounding = self.rounded(t, y, jnp.abs(y), later)
        return Scan.blank(len(values), values.dtype)._replace(
            cell_length=_FIRST_CELL * first,
            values=jnp.where(jnp.abs(values) <= rounding, 0, values),
        )

    def across(self, scan: Scan, before: Float[Array, " d"], y: Float[Array, " d"]) -> Scan:
        """After the node's state has changed to y. What that does to a sign is no crossing."""
        t = self.node.t
        values, rounding = self.rounded(t, y, jnp.abs(y))
        old = self.evaluate(self.leg.clock(t)[None], before[None])[0]
        is_same = jnp.abs(values - old) <= _NOISE * rounding
        return scan.restarted(jnp.where(jnp.abs(values) <= rounding, 0, values), ~is_same)

    def rounded(
        self, t: Float[Array, ""], y: Float[Array, " d"], size: Array, *nearby: tuple[Array, Array]
    ) -> tuple[Values, Values]:
        """The functions at a point, and their greatest change under rounding or to those nearby."""
        clock = self.leg.clock(t)
        columns = zip((clock, y), *nearby, strict=True)
        points = zip(map(jnp.stack, columns), _jostled(clock, y, size), strict=True)
        values = self.evaluate(*map(jnp.concatenate, points))
        return values[0], jnp.max(finite_or_zero(jnp.abs(values[1:] - values[:1])), axis=0)

    def value_at(self, segment: Accepted, share: Float[Array, ""]) -> Values:
        """Those within rounding of zero are zero."""
        ts, ys = self.on_path(segment, share[None])
        values, rounding = self.rounded(ts[0], ys[0], self._size(segment, share))
        return jnp.where(jnp.abs(values) <= _NOISE * rounding, 0, values)

    def next_crossings(self, segment: Accepted, scan: Scan) -> tuple[Cell, Values]:
        """The first cell that has any, or else the segment's last, and the share of each."""
        cell = lax.while_loop(
            lambda c: (c.scan.covered < 1) & ~c.scan.is_spent(self.leg) & jnp.all(c.signs == 0),
            lambda c: self._search_cell(segment, c.scan),
            Cell(scan, scan.covered, scan.values, jnp.zeros_like(scan.values)),
        )

        def own_values(shares: Values) -> Values:
            ts, ys = self.on_path(segment, shares)
            points = zip(self.events, self._held(self.leg.clock(ts)), ys, strict=True)
            return jnp.stack([x.function(t, y, x.consts(self.leg)) for x, t, y in points])

        return cell, _bisect(own_values, cell)

    def may_cross(self, before: Values) -> Bool[Array, " events"]:
        """Whether a function with this value is on the side from which its crossings count."""
        directions = np.array([event.direction for event in self.events])
        return (before < 0) & (directions >= 0) | (before > 0) & (directions <= 0)

    def on_path(
        self, segment: Accepted, shares: Float[Array, " n"]
    ) -> tuple[Float[Array, " n"], Float[Array, "n d"]]:
        """The distances from t0, and the states, at some shares of a segment."""
        node, state, offsets = self.node, self.system.state, shares * segment.length
        increments = self.scheme.read(self._path(segment), self.leg.side.direction * offsets)
        if segment.change is not None:
            increments = jnp.where(shares[:, None] == 1, state(segment.increment)[None], increments)
        ys = state(node.y)[None] + (increments + state(node.y_low)[None])
        return jnp.minimum(node.t + (offsets + node.t_low), self.leg.side.end), ys

    def evaluate(self, ts: Float[Array, " n"], ys: Float[Array, "n d"]) -> Float[Array, "n events"]:
        def at(point: tuple[Array, Array]) -> Values:
            return jnp.stack([x.function(*point, x.consts(self.leg)) for x in self.events])

        points = self._held(ts), ys
        can_be_mapped = all(x.function.can_be_mapped for x in self.events)
        return jax.vmap(at)(points) if can_be_mapped else lax.map(at, points)

    def _held(self, ts: Float[Array, " n"]) -> Float[Array, " n"]:
        window = row(self.leg.side.windows, self.node.jumps_passed)
        return jnp.clip(ts, window[0], window[1])

    def _path(self, segment: Accepted) -> Path:
        """Of the state alone."""
        coefficients, correction = map(self.system.state, segment.path[:2])
        return segment.path._replace(coefficients=coefficients, correction=correction)

    def _size(self, segment: Accepted, share: Float[Array, ""]) -> Float[Array, " d"]:
        """Of what is rounded so far along a path, which may come back to where it began."""
        path, state = self._path(segment), self.system.state
        halfway = jnp.abs(segment.length * (path.coefficients[0] + path.correction))
        travel = jnp.maximum(jnp.abs(state(segment.increment)), halfway)
        return jnp.abs(state(self.node.y)) + share * travel

    def _search_cell(self, segment: Accepted, scan: Scan) -> Cell:
        """Settle the next cell, or halve it."""
        leg, left = self.leg, scan.covered
        eps = float(jnp.finfo(left.dtype).eps)
        ratio = jnp.where(segment.length > 0, scan.cell_length / segment.length, 1)
        right = jnp.minimum(left + jnp.maximum(ratio, 4 * eps), 1)
        width = right - left
        shares = right - width * (1 - _SHARES[1:]).astype(left.dtype)
        ts, ys = self.on_path(segment, shares)
        jostled = _jostled(leg.clock(ts[-1]), ys[-1], self._size(segment, right))
        points = zip((leg.clock(ts), ys), jostled, strict=True)
        inside, jostled = jnp.split(self.evaluate(*map(jnp.concatenate, points)), [len(shares)])
        before, after = scan.values, inside[-1]

        rounding = jnp.max(finite_or_zero(jnp.abs(jostled - after[None])), axis=0)
        ignored = jnp.minimum(_FAINTEST_POLE / width**2, _IGNORED_ROUGHNESS)
        ignored = jnp.where(scan.cells_here > _PATIENCE, _IGNORED_ROUGHNESS, ignored)
        is_plain = _is_plain(jnp.concatenate([before[None], inside]), rounding, ignored)
        is_settled = jnp.all(is_plain) | (width < 8 * eps)

        (last, wide, since, peak), side = scan.history, jnp.sign(before)
        has_vanished = jnp.abs(before) <= -_LAST_STEPS * side * last
        has_vanished |= (side * wide < 0) & (side * since < _DIVERGING * side * wide)
        crosses = self.may_cross(before) & ((side * after <= 0) | jnp.isnan(after) & has_vanished)
        signs, walls = jnp.where(crosses, -side, 0), wall_directions(self.events).astype(side.dtype)
        if walls.any():
            is_on = (before == 0) & (walls != 0)
            after = jnp.where(is_on & (jnp.abs(after) <= _NOISE * rounding), 0, after)
            signs = jnp.where(is_on & (walls * after > 0), walls, signs)

        rise, is_wide = after - before, width > eps**0.5
        history = [rise, jnp.where(is_wide, rise, wide), jnp.where(is_wide, 0, since + rise)]
        history.append(jnp.fmax(peak, jnp.max(side[None] * inside, axis=0)))
        # A cell cut short by the end of its segment says little about the next.
        longer = jnp.maximum(2 * width * segment.length, scan.cell_length)
        scan = Scan(
            covered=jnp.where(is_settled, right, left),
            cell_length=jnp.where(is_settled, longer, width / 2 * segment.length),
            cells_here=scan.cells_here + 1,
            num_cells=scan.num_cells + 1,
            values=jnp.where(is_settled, after, before),
            history=jnp.where(is_settled, jnp.stack(history), scan.history),
        )
        return Cell(scan, left, before, jnp.where(is_settled, signs, 0))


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
    rounding = _NOISE * rounding + 16 * jnp.finfo(g.dtype).eps * (mean + variation)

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


class _Bracket(NamedTuple):
    low: Values
    high: Values


def _bisect(values: Callable[[Values], Values], cell: Cell) -> Values:
    """The first share at which each crossing function has lost the sign that it had before."""
    eps = jnp.finfo(cell.left.dtype).eps

    def is_open(b: _Bracket) -> Bool[Array, ""]:
        return jnp.any((cell.signs != 0) & (b.high - b.low > eps * jnp.maximum(b.high, eps)))

    def halve(b: _Bracket) -> _Bracket:
        middle = (b.low + b.high) / 2
        is_early = values(middle) * cell.signs < 0
        return _Bracket(jnp.where(is_early, middle, b.low), jnp.where(is_early, b.high, middle))

    ends = (jnp.full_like(cell.signs, x) for x in (cell.left, cell.scan.covered))
    return lax.while_loop(is_open, halve, _Bracket(*ends)).high
