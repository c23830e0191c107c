"""Find where event functions cross zero, along the path of each accepted segment.

A segment is long enough to hold several crossings, so it is searched in cells. A cell is halved
until each component is plain on it, or bounds on its smooth pieces keep it from zero.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import finite_or_zero, row
from ..._backend.fusion import stored
from ..._noise import noise
from ..._rules.path import Path
from ..._schemes.base import Scheme
from ..._schemes.system import System
from ..march.node import Accepted, Node
from ..march.problem import Leg
from .cells import NOISE, SHARES, bounds, is_plain
from .root import Point, first_share_after
from .watched import Values, Watched, allowed, directions, may_be_walls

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
# A function may turn NaN at its zero, or just past one that rounding hides. It is taken to have
# crossed if it was within this many of its last steps of zero, or if cells below the square root of
# eps still brought it this many of the last wider one's steps nearer, as a pole or logarithm does.
_LAST_STEPS, _DIVERGING = 8, 24


class Scan(NamedTuple):
    """How far a search has come."""

    covered: Float[Array, ""]
    """The share of the segment that has been searched."""
    cell_length: Float[Array, ""]
    cells_here: Int[Array, ""]
    num_cells: Int[Array, ""]
    values: Values
    """The event functions at `covered`. Only a wall can be crossed from zero."""
    history: Float[Array, "4 components"]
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

    def restarted(self, values: Values, is_new: Bool[Array, " components"]) -> "Scan":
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
    rounding: Values
    """At its end."""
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
        is_same = jnp.abs(values - old) <= NOISE * rounding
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
        return jnp.where(jnp.abs(values) <= NOISE * rounding, 0, values)

    def next_crossings(self, segment: Accepted, scan: Scan) -> tuple[Cell, Values]:
        """The first cell that has any, or else the segment's last, and the share of each."""
        cell = lax.while_loop(
            lambda c: (c.scan.covered < 1) & ~c.scan.is_spent(self.leg) & jnp.all(c.signs == 0),
            lambda c: self._search_cell(segment, c.scan),
            Cell(scan, scan.covered, scan.values, *[jnp.zeros_like(scan.values)] * 2),
        )

        return self._roots(segment, cell)

    def _roots(self, segment: Accepted, cell: Cell) -> tuple[Cell, Values]:
        """Find them one by one, and drop those that fail their conditions."""
        order = jnp.arange(len(cell.signs))

        def find(found: tuple[Array, Values, Values]) -> tuple[Array, Values, Values]:
            is_left, signs, shares = found
            is_next = is_left & (order == jnp.min(jnp.where(is_left, order, len(order))))

            def own(values: Values) -> Float[Array, ""]:
                return jnp.sum(jnp.where(is_next, cell.signs * values, 0))

            def point(share: Float[Array, ""]) -> tuple[Array, Array]:
                ts, ys = self.on_path(segment, share[None])
                return self.held(self.leg.clock(ts[0])), ys[0]

            low, high = (
                Point(cell.left, own(cell.before)),
                Point(cell.scan.covered, own(cell.scan.values)),
            )
            rounding = jnp.abs(own(cell.rounding))
            share = first_share_after(lambda x: own(self._at(*point(x))), low, high, rounding)
            is_dropped = is_next & ~allowed(self.events, is_next, *point(share), self.leg)
            return (
                is_left & ~is_next,
                jnp.where(is_dropped, 0, signs),
                jnp.where(is_next, share, shares),
            )

        start = cell.signs != 0, cell.signs, jnp.full_like(cell.signs, cell.scan.covered)
        if len(order) == 1:
            _, signs, shares = find(start)
        else:
            _, signs, shares = lax.while_loop(lambda found: jnp.any(found[0]), find, start)
        return cell._replace(signs=signs), shares

    def may_cross(self, before: Values) -> Bool[Array, " components"]:
        """Whether a function with this value is on the side from which its crossings count."""
        ways = directions(self.events, self.leg.side.direction)
        return (before < 0) & (ways >= 0) | (before > 0) & (ways <= 0)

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

    def evaluate(
        self, ts: Float[Array, " n"], ys: Float[Array, "n d"]
    ) -> Float[Array, "n components"]:
        points = self.held(ts), ys
        if all(x.function.can_be_mapped for x in self.events):
            return jax.vmap(self._at)(*points)
        return lax.map(lambda point: self._at(*point), points)

    def held(self, ts: Float[Array, "*n"]) -> Float[Array, "*n"]:
        window = row(self.leg.side.windows, self.node.jumps_passed)
        return jnp.clip(ts, window[0], window[1])

    def _at(self, t: Float[Array, ""], y: Float[Array, " d"]) -> Values:
        return jnp.concatenate([x.function(t, y, x.consts(self.leg)) for x in self.events])

    def _are_enclosed(self, ts: Array, ys: Array, ignored: Array) -> Bool[Array, " components"]:
        """Whether bounds on a cell keep each from zero, given the points that sample it."""

        def is_enclosed(event: Watched) -> Array:
            if (enclosure := event.function.enclosure) is None:
                return jnp.zeros(event.size, bool)
            consts, times = event.function.own_parameters(event.consts(self.leg)), self.held(ts)
            pieces = jax.vmap(functools.partial(enclosure.sample, consts))(times, ys)
            pieces = [bounds(x[: len(SHARES)], ignored) for x in pieces]
            low, high, _ = enclosure(pieces, consts, times[0], ys[0])
            return (low > 0) | (high < 0)

        return stored(jnp.concatenate(list(map(is_enclosed, self.events))))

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
        # The functions are known at the left, but not their pieces.
        first = int(all(x.function.enclosure is None for x in self.events))
        shares = right - width * (1 - SHARES[first:]).astype(left.dtype)
        ts, ys = self.on_path(segment, shares)
        ts, ys = leg.clock(ts), stored(ys)
        inside = stored(self.evaluate(ts, ys))[1 - first :]
        jostled = self.evaluate(*_jostled(ts[-1], ys[-1], self._size(segment, right)))
        before, after = scan.values, inside[-1]

        rounding = stored(jnp.max(finite_or_zero(jnp.abs(jostled - after[None])), axis=0))
        ignored = jnp.minimum(_FAINTEST_POLE / width**2, _IGNORED_ROUGHNESS)
        ignored = jnp.where(scan.cells_here > _PATIENCE, _IGNORED_ROUGHNESS, ignored)
        is_known = is_plain(jnp.concatenate([before[None], inside]), rounding, ignored)
        is_enclosed = self._are_enclosed(ts, ys, ignored)
        is_settled = stored(jnp.all(is_known | is_enclosed) | (width < 8 * eps))

        (last, wide, since, peak), side = scan.history, jnp.sign(before)
        has_vanished = jnp.abs(before) <= -_LAST_STEPS * side * last
        has_vanished |= (side * wide < 0) & (side * since < _DIVERGING * side * wide)
        has_vanished &= ~is_enclosed
        crosses = self.may_cross(before) & ((side * after <= 0) | jnp.isnan(after) & has_vanished)
        signs = jnp.where(crosses, -side, 0)
        if may_be_walls(self.events).any():
            walls = jnp.where(
                may_be_walls(self.events), directions(self.events, leg.side.direction), 0
            )
            is_on = (before == 0) & (walls != 0)
            after = jnp.where(is_on & (jnp.abs(after) <= NOISE * rounding), 0, after)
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
        return Cell(scan, left, before, rounding, jnp.where(is_settled, signs, 0))


def _jostled(t: Float[Array, ""], y: Float[Array, " d"], size: Array) -> tuple[Array, Array]:
    """Three points that differ from this one by rounding, in patterns unlikely to cancel."""
    eps = jnp.finfo(y.dtype).eps
    ts = t + eps * jnp.abs(t) * np.array([0, 1, -1], y.dtype)
    return ts, y[None] + 2 * eps * size[None] * noise(0, (3, len(y)), y.dtype)
