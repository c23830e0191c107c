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
from ..._tracing.function import Function
from ..march.leg import Leg
from ..march.node import Accepted, Node
from ..march.noise import finite_or_zero, noise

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

Values = Float[Array, " events"]


class Scan(NamedTuple):
    """How far a search has come."""

    covered: Float[Array, ""]
    """The share of the segment that has been searched."""
    cell_length: Float[Array, ""]
    values: Values
    """The event functions at `covered`. One that is zero there cannot cross in the next cell."""
    rise: Values
    """Their change over the cell before."""
    peak: Values
    """Their greatest size so far."""
    cells_here: Int[Array, ""]
    num_cells: Int[Array, ""]

    @classmethod
    def blank(cls, count: int, dtype: np.dtype) -> "Scan":
        zero, zeros, none = jnp.zeros((), dtype), jnp.zeros(count, dtype), jnp.int32(0)
        return cls(zero + 1, zero, zeros, zeros, zeros + jnp.inf, none, none)

    def reopened(self, has_segment: Bool[Array, ""]) -> "Scan":
        return self._replace(
            covered=jnp.where(has_segment, 0, self.covered),
            cells_here=jnp.where(has_segment, 0, self.cells_here),
        )

    def is_spent(self, leg: Leg) -> Bool[Array, ""]:
        return (self.num_cells - _SPARE_CELLS) // _CELLS_PER_STEP > leg.settings.max_steps


class Crossings(NamedTuple):
    """Those in one cell."""

    scan: Scan
    """At its end."""
    signs: Values
    """Zero for a function that does not cross."""
    shares: Values


class _Cell(NamedTuple):
    """The scan after a cell, and what it found there."""

    scan: Scan
    left: Float[Array, ""]
    signs: Values


class _Bracket(NamedTuple):
    low: Values
    high: Values


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """Some event functions, from one node."""

    functions: tuple[Function, ...]
    directions: tuple[int, ...]
    consts: tuple[Array, ...]
    leg: Leg
    node: Node

    def start(self, velocity: Float[Array, " d"], length: Float[Array, ""]) -> Scan:
        """A value within rounding of zero is zero, so a solve can start again from a crossing."""
        leg, node = self.leg, self.node
        first, eps = jnp.minimum(length, leg.side.end), jnp.finfo(length.dtype).eps
        instant = eps * (2 * jnp.minimum(jnp.abs(leg.origin), leg.side.end) + 8 * first)
        later = leg.clock(node.t + instant), node.y + leg.side.direction * instant * velocity
        values, rounding = self.rounded(node.t, node.y, jnp.abs(node.y), later)
        return Scan.blank(len(values), values.dtype)._replace(
            cell_length=_FIRST_CELL * first,
            values=jnp.where(jnp.abs(values) <= rounding, 0, values),
        )

    def across(self, scan: Scan, y: Float[Array, " d"]) -> Scan:
        """After the node's state has changed to y. What that does to a sign is no crossing."""
        node = self.node
        values, rounding = self.rounded(node.t, y, jnp.abs(y))
        before = self._evaluate(self.leg.clock(node.t)[None], node.y[None])[0]
        is_same = jnp.abs(values - before) <= _NOISE * rounding
        values = jnp.where(jnp.abs(values) <= rounding, 0, values)
        return scan._replace(
            covered=jnp.ones_like(scan.covered),
            values=jnp.where(is_same, scan.values, values),
            rise=jnp.where(is_same, scan.rise, 0),
        )

    def rounded(
        self, t: Float[Array, ""], y: Float[Array, " d"], size: Array, *nearby: tuple[Array, Array]
    ) -> tuple[Values, Values]:
        """The functions at a point, and their greatest change under rounding or to those nearby."""
        clock = self.leg.clock(t)
        columns = zip((clock, y), *nearby, strict=True)
        points = zip(map(jnp.stack, columns), _jostled(clock, y, size), strict=True)
        values = self._evaluate(*map(jnp.concatenate, points))
        return values[0], jnp.max(finite_or_zero(jnp.abs(values[1:] - values[:1])), axis=0)

    def value_at(self, segment: Accepted, share: Float[Array, ""]) -> Values:
        """Those within rounding of zero are zero."""
        ts, ys = on_path(self.leg, self.node, segment, share[None])
        values, rounding = self.rounded(ts[0], ys[0], _size(self.node, segment))
        return jnp.where(jnp.abs(values) <= _NOISE * rounding, 0, values)

    def next_crossings(
        self, segment: Accepted, scan: Scan, ends_on_reset: Bool[Array, ""] | None = None
    ) -> Crossings:
        """Search on to the first cell that has any, or to the end of the segment."""
        cell = lax.while_loop(
            lambda c: (c.scan.covered < 1) & ~c.scan.is_spent(self.leg) & jnp.all(c.signs == 0),
            lambda c: self._search_cell(segment, c.scan, ends_on_reset),
            _Cell(scan, scan.covered, jnp.zeros_like(scan.values)),
        )

        def own_values(shares: Values) -> Values:
            ts, ys = on_path(self.leg, self.node, segment, shares)
            ts = self._held(self.leg.clock(ts))
            return jnp.stack([fn(ts[i], ys[i], self.consts) for i, fn in enumerate(self.functions)])

        return Crossings(cell.scan, cell.signs, _bisect(own_values, cell))

    def _held(self, ts: Float[Array, " n"]) -> Float[Array, " n"]:
        window = row(self.leg.side.windows, self.node.jumps_passed)
        return jnp.clip(ts, window[0], window[1])

    def _evaluate(
        self, ts: Float[Array, " n"], ys: Float[Array, "n d"]
    ) -> Float[Array, "n events"]:
        def at(point: tuple[Array, Array]) -> Values:
            return jnp.stack([fn(*point, self.consts) for fn in self.functions])

        points, can_be_mapped = (self._held(ts), ys), all(x.can_be_mapped for x in self.functions)
        return jax.vmap(at)(points) if can_be_mapped else lax.map(at, points)

    def _search_cell(
        self, segment: Accepted, scan: Scan, ends_on_reset: Bool[Array, ""] | None
    ) -> _Cell:
        """Settle the next cell, or halve it."""
        leg, node, left = self.leg, self.node, scan.covered
        narrowest = 4 * jnp.finfo(left.dtype).eps
        ratio = jnp.where(segment.length > 0, scan.cell_length / segment.length, 1)
        right = jnp.minimum(left + jnp.maximum(ratio, narrowest), 1)
        width = right - left
        shares = right - width * (1 - _SHARES[1:]).astype(left.dtype)
        ts, ys = on_path(leg, node, segment, shares)
        jostled = _jostled(leg.clock(ts[-1]), ys[-1], _size(node, segment))
        points = zip((leg.clock(ts), ys), jostled, strict=True)
        inside, jostled = jnp.split(self._evaluate(*map(jnp.concatenate, points)), [len(shares)])
        before, after = scan.values, inside[-1]

        rounding = jnp.max(finite_or_zero(jnp.abs(jostled - after[None])), axis=0)
        ignored = jnp.minimum(_FAINTEST_POLE / width**2, _IGNORED_ROUGHNESS)
        ignored = jnp.where(scan.cells_here > _PATIENCE, _IGNORED_ROUGHNESS, ignored)
        is_plain = _is_plain(jnp.concatenate([before[None], inside]), rounding, ignored)
        is_settled = jnp.all(is_plain) | (width < 2 * narrowest)

        if ends_on_reset is not None:
            # A function that shares the reset's surface must cross it too, and only once.
            is_zero = ends_on_reset & (right == 1) & (jnp.abs(after) <= _NOISE * rounding)
            after = jnp.where(is_zero, 0, after)
        # A root, such as that of sqrt(x), may be the last point at which the function is defined.
        has_vanished = jnp.isnan(after) & (jnp.abs(before) <= -8 * jnp.sign(before) * scan.rise)
        directions = np.array(self.directions)
        rises = (before < 0) & ((after >= 0) | has_vanished) & (directions >= 0)
        falls = (before > 0) & ((after <= 0) | has_vanished) & (directions <= 0)

        # A cell cut short by the end of its segment says little about the next.
        longer = jnp.maximum(2 * width * segment.length, scan.cell_length)
        peak = jnp.fmax(scan.peak, jnp.max(jnp.sign(before)[None] * inside, axis=0))
        scan = Scan(
            covered=jnp.where(is_settled, right, left),
            cell_length=jnp.where(is_settled, longer, width / 2 * segment.length),
            values=jnp.where(is_settled, after, before),
            rise=jnp.where(is_settled, after - before, scan.rise),
            peak=jnp.where(is_settled, peak, scan.peak),
            cells_here=scan.cells_here + 1,
            num_cells=scan.num_cells + 1,
        )
        return _Cell(scan, left, jnp.where(is_settled & (rises | falls), -jnp.sign(before), 0))


def on_path(
    leg: Leg, node: Node, segment: Accepted, shares: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, "n d"]]:
    """The distances from t0, and the states, at some shares of a segment."""
    offsets = shares * segment.length
    increments = segment.read(leg.side, offsets)
    if segment.sequel is not None:
        increments = jnp.where(shares[:, None] == 1, segment.increment[None], increments)
    ys = node.y[None] + (increments + node.y_low[None])
    return jnp.minimum(node.t + (offsets + node.t_low), leg.side.end), ys


def _size(node: Node, segment: Accepted) -> Float[Array, " d"]:
    """Of what is rounded along a path, which may come back to where it began."""
    assert segment.path is not None
    halfway = segment.length * (segment.path.coefficients[0] + segment.path.tilt)
    return jnp.abs(node.y) + jnp.maximum(jnp.abs(segment.increment), jnp.abs(halfway))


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


def _bisect(values: Callable[[Values], Values], cell: _Cell) -> Values:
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
