"""Find the crossings of the event functions along the interpolant of one accepted segment.

A segment is long enough to hold several crossings, so the signs at its two ends are not enough. It
is searched from left to right in *cells*. Positions are *fractions* of the segment, from 0 to 1.

1. `EventSearch._search_cell` samples every component g at nine points of the next cell.
2. The cell is accepted if each component is *simple* on it (`is_simple`): a polynomial of degree
   five explains the samples, and that polynomial is monotone or clear of zero. Otherwise the cell
   is halved. A kink, cusp or pole that shows in the samples defeats the polynomial at every scale
   above rounding, so the search closes in on it, and on any narrow dip through zero beside it.
3. Most kinks are far from zero. So a component also passes if interval arithmetic on its smooth
   pieces shows that it has no zero (`piece_bounds`, and `_backend/enclosure.py`).
4. On an accepted cell, a change of sign between the ends is taken as one crossing. `find_root`
   locates it, and the event's condition is tested there.

The search misses a pair of crossings, or a zero, in these cases:

- g dips through zero between the samples, and leaves no trace in the samples. A narrow bump or a
  comparison does so, and `distance - radius` does not.
- g is a `min`, `max` or `where`, one smooth branch wins at all nine samples, and another branch
  reaches zero between them. g is then simple, and step 3 can pass a cell but never reject one.
- The trace is too faint: it is below the rounding of g, or below the fraction of |g| that is
  ignored (`_FAINTEST_POLE`, and `_MAX_IGNORED_ROUGHNESS` after _CELLS_BEFORE_NOISE cells, which one
  narrow dip can use up).
- g touches zero without changing sign, or two crossings are under 8 eps of a segment apart.
- g starts within rounding of zero, at t0 or after a change of state (`EventSearch.start` and
  `EventSearch.after_change`). Leaving zero is no crossing, except for a reset with a direction.
- g becomes NaN without first approaching zero (`_may_have_vanished`), or changes sign while NaN.

Running out of cells is never silent: the solve then ends with MAX_STEPS. Nothing here is
differentiated; `surface.py` gives the crossings their derivatives.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from ..._arrays import add_up, finite_or_zero, pseudo_random, row, select
from ..._backend.enclosure import ValueRange
from ..._backend.loops import map_rows
from ..._schemes.interpolant import Interpolant
from ..._schemes.system import Scalar, Vector
from ..problem import Problem
from ..state import Accepted, Node
from ..stepper import Stepper
from .event import (
    Events,
    Mask,
    TracedEvent,
    Values,
    has_directed_reset,
    meets_condition,
    wanted_signs,
)

# A cell is sampled at s + _SKEW * s * (1 - s), for nine Chebyshev points s in [0, 1]. With the
# skew, no period of g divides all the spacings.
_SKEW = 0.12
SAMPLE_POINTS = (chebyshev.chebpts2(9) + 1) / 2
SAMPLE_POINTS += _SKEW * SAMPLE_POINTS * (1 - SAMPLE_POINTS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * SAMPLE_POINTS - 1, len(SAMPLE_POINTS) - 1))
# The roughness of a cell is the sum of |c_j| over its Chebyshev terms with j >= _ROUGH_DEGREE.
_ROUGH_DEGREE = 6
# A polynomial explains a cell only if roughness <= _MAX_ROUGHNESS * variation; see `_Series`.
_MAX_ROUGHNESS = 1 / 300
# A polynomial explains a cell only if |g| >= _END_CLEARANCE * roughness at both ends. Let g be
# log |t - c| or |t - c|^p, for p from -1 to 1.5, less a constant that gives it two zeros near c.
# Wherever c lies in a cell, this test and that of _MAX_ROUGHNESS together reject the cell with a
# margin of three.
_END_CLEARANCE = 32.0
# The uncertainty of g is _ROUNDING_FACTOR * (the change in g when t and y are perturbed by their
# rounding errors).
_ROUNDING_FACTOR = 4

# Roughness far below |g| may be the flank of a pole. In a cell of width w, as a fraction of the
# segment, roughness is ignored only below |g| * _FAINTEST_POLE / w^2. That finds the zeros of
# (r / distance)^2 - 1 for r down to 1e-6 of a segment, in its first _CELLS_BEFORE_NOISE cells.
_FAINTEST_POLE = 1e-13
# Roughness above |g| * _MAX_IGNORED_ROUGHNESS is never ignored, unless it is within rounding.
_MAX_IGNORED_ROUGHNESS = 1e-3
# After _CELLS_BEFORE_NOISE cells of one segment, roughness is more likely noise than a pole, so it
# is ignored up to |g| * _MAX_IGNORED_ROUGHNESS at any width.
_CELLS_BEFORE_NOISE = 96
# The first cell has length _FIRST_CELL * (the first segment), and cells at most double. So they
# reach the time scale of a quickly varying g from below, before they can alias it.
_FIRST_CELL = 2.0**-10
# One direction of a solve may search about _CELLS_PER_STEP * max_steps + _SPARE_CELLS cells.
_CELLS_PER_STEP = 32
_SPARE_CELLS = 8192
# A g that turns NaN has crossed if |g| <= _NEAR_ZERO_CELLS * (its approach over the last cell).
_NEAR_ZERO_CELLS = 8
# It has also crossed if its approach to zero in cells narrower than sqrt(eps) exceeds _DIVERGENCE *
# (its approach over the last wider cell), as that of a pole or a logarithm does.
_DIVERGENCE = 24
# The root finder accepts a value of at most _MAX_ROOT_RESIDUAL * eps * |g at the cell's start|. A
# g with a larger bound on its rounding is still searched to the end, since its actual noise may be
# far below the bound.
_MAX_ROOT_RESIDUAL = 256


class _Series(NamedTuple):
    """A summary of the Chebyshev series sum_j c_j T_j through the nine samples of a cell."""

    mean: Array
    """c_0."""
    linear: Array
    """|c_1|."""
    variation: Array
    """|c_1| + ... + |c_5|, which bounds the smooth part's distance from the mean."""
    nonlinear_slope: Array
    """The sum of j^2 |c_j| for j = 2 to 5. It bounds those terms' slope, since |T_j'| <= j^2."""
    roughness: Array
    """|c_6| + |c_7| + |c_8|."""

    @classmethod
    def of(cls, g: Float[Array, "9 *n"]) -> Self:
        matrix = np.expand_dims(_TO_SERIES.astype(g.dtype), tuple(range(2, g.ndim + 1)))
        mean, *terms = jnp.unstack(add_up(g[None, i] * matrix[:, i] for i in range(len(g))))
        sizes = list(map(jnp.abs, terms))
        smooth, rough = sizes[: _ROUGH_DEGREE - 1], sizes[_ROUGH_DEGREE - 1 :]
        nonlinear_slope = add_up(j**2 * size for j, size in enumerate(smooth[1:], 2))
        return cls(mean, sizes[0], add_up(smooth), nonlinear_slope, add_up(rough))

    def rounding(self) -> Array:
        """The rounding error of the coefficients themselves."""
        return 16 * jnp.finfo(self.mean.dtype).eps * (jnp.abs(self.mean) + self.variation)

    def has_negligible_roughness(self, rounding: Array, ignored_fraction: Array) -> Array:
        """Whether roughness <= max(rounding, ignored_fraction * (a lower bound on |g|))."""
        distance = jnp.abs(self.mean) - self.variation
        return self.roughness <= jnp.maximum(rounding, ignored_fraction * distance)


def is_simple(
    g: Float[Array, "9 n"], rounding: Array, ignored_fraction: Array
) -> Bool[Array, " n"]:
    """Whether the samples of each of n functions on a cell indicate at most one crossing.

    A function that is constant to rounding, or undefined all over the cell, is simple too.
    Roughness up to `ignored_fraction` times the function's distance from zero does not count.
    """
    series = _Series.of(g)
    mean, linear, variation, nonlinear_slope, roughness = series
    uncertainty = _ROUNDING_FACTOR * rounding + series.rounding()

    at_ends = jnp.minimum(jnp.abs(g[0]), jnp.abs(g[-1]))
    is_resolved = roughness <= _MAX_ROUGHNESS * variation
    is_resolved &= _END_CLEARANCE * roughness <= at_ends
    is_resolved |= series.has_negligible_roughness(uncertainty, ignored_fraction)
    # Each of these two tests leaves a quarter as a margin for the roughness.
    is_monotone = nonlinear_slope <= 0.75 * linear
    is_clear_of_zero = variation <= 0.75 * jnp.abs(mean)
    is_undefined = jnp.all(jnp.isnan(g) | jnp.isinf(g) & (g == g[:1]), axis=0)
    is_constant = variation + roughness <= uncertainty
    is_trusted = is_resolved & (is_monotone | is_clear_of_zero) | is_constant
    return is_trusted & jnp.isfinite(uncertainty) | is_undefined


def piece_bounds(g: Float[Array, "9 *n"], ignored_fraction: Array) -> ValueRange:
    """Bounds over a cell on a smooth piece of an event function, from its nine samples.

    The bounds are infinite unless a polynomial explains the samples.
    """
    if g.dtype == bool:
        return ValueRange(jnp.zeros_like(g[0]), jnp.ones_like(g[0]))
    series = _Series.of(g)
    is_resolved = series.roughness <= _MAX_ROUGHNESS * series.variation
    ignored_fraction = ignored_fraction.astype(g.dtype)
    is_resolved |= series.has_negligible_roughness(series.rounding(), ignored_fraction)
    radius = series.variation + _END_CLEARANCE * series.roughness + series.rounding()
    is_known = is_resolved & jnp.isfinite(radius)
    low, high = (jnp.where(is_known, series.mean + x * radius, x * jnp.inf) for x in (-1, 1))
    return ValueRange(low, high, ~jnp.all(jnp.isfinite(radius)))


class Point(NamedTuple):
    """One end of a bracket round a root."""

    fraction: Scalar
    value: Scalar
    """Negative before the crossing. Zero and NaN count as after the crossing."""


def find_root(fn: Callable[[Scalar], Scalar], low: Point, high: Point, rounding: Scalar) -> Scalar:
    """A fraction just after the root of `fn`, and never before it.

    This is Chandrupatla's method (Advances in Engineering Software, 1997), which takes inverse
    quadratic interpolation where that is safe, and otherwise bisects. It stops when the fraction is
    known to its last digit, or when `fn` is within its rounding error of zero. `rounding` is that
    error at `high`, and the error is taken to be proportional to the fraction.

    The loop's state is one vector: the newest point, the bracket's other end, and the next guess.
    """
    eps = jnp.finfo(rounding.dtype).eps
    tolerance = jnp.minimum(rounding / 4, -_MAX_ROOT_RESIDUAL * eps * low.value) / high.fraction

    def unpacked(state: Array) -> tuple[Point, Point, Scalar]:
        return Point(*state[:2]), Point(*state[2:4]), state[-1]

    def with_guess(new: Point, opposite: Point, step: Scalar) -> Array:
        """The state whose guess is new + step * (opposite - new), or -1 if the root is found."""
        later = select(new.fraction > opposite.fraction, new, opposite)
        width = opposite.fraction - new.fraction
        least = eps / 2 * jnp.maximum(later.fraction, eps)
        is_done = (jnp.abs(width) <= 2 * least) | (later.value <= tolerance * later.fraction)
        distance = jnp.where((step >= 0) & (step <= 1), step, 0.5) * jnp.abs(width)
        guess = new.fraction + jnp.sign(width) * jnp.clip(distance, least, jnp.abs(width) - least)
        return jnp.stack([*new, *opposite, jnp.where(is_done, -1, guess)])

    def iterate(state: Array) -> Array:
        last, opposite, guess = unpacked(state)
        new = Point(guess, fn(guess))
        is_on_last_side = (new.value < 0) == (last.fraction < opposite.fraction)
        opposite, dropped = select(is_on_last_side, (opposite, last), (last, opposite))
        # Aim at a small positive value and not at zero, so as to land after the root.
        aim = tolerance * new.fraction / 2
        a, b, c = new.fraction, opposite.fraction, dropped.fraction
        fa, fb, fc = (x.value - aim for x in (new, opposite, dropped))
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        step = fa / (fc - fb) * ((c - a) / (b - a) * (fb / (fc - fa)) - fc / (fb - fa))
        is_safe = (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi)
        return with_guess(new, opposite, jnp.where(is_safe, step, 0.5))

    secant = with_guess(low, high, low.value / (low.value - high.value))
    new, opposite, _ = unpacked(lax.while_loop(lambda state: state[-1] > 0, iterate, secant))
    return jnp.maximum(new.fraction, opposite.fraction)


# The row of `SearchState.history` that holds max |g|.
_PEAK = 3


class SearchState(NamedTuple):
    """How far the search has come. It passes from each segment to the next."""

    searched: Scalar
    """The fraction of the segment that has been searched."""
    cell_length: Scalar
    """The length in time of the cell to try next."""
    cells_in_segment: Int[Array, ""]
    total_cells: Int[Array, ""]
    """The cells tried in this direction, halved ones included."""
    values: Values
    """g at the fraction `searched`. It is exactly zero while the state lies on the surface."""
    history: Float[Array, "4 components"]
    """The change in g over the last cell; its change over the last cell wider than sqrt(eps); its
    change since that wide cell; and max |g| since g was last restarted (infinite before that)."""

    @classmethod
    def blank(cls, count: int, dtype: np.dtype) -> Self:
        zero, none = jnp.zeros((), dtype), jnp.int32(0)
        history = np.zeros((4, count), dtype)
        history[_PEAK] = np.inf
        return cls(zero + 1, zero, none, none, jnp.zeros(count, dtype), jnp.asarray(history))

    @property
    def peak(self) -> Values:
        return self.history[_PEAK]

    def is_over_budget(self, problem: Problem) -> Bool[Array, ""]:
        return (self.total_cells - _SPARE_CELLS) // _CELLS_PER_STEP > problem.settings.max_steps

    def restarted(self, values: Values, is_new: Mask) -> Self:
        """The state with new values, and no history, for the components marked `is_new`."""
        history = jnp.where(np.arange(4)[:, None] == _PEAK, jnp.abs(values)[None], 0)
        return self._replace(
            values=jnp.where(is_new, values, self.values),
            history=jnp.where(is_new[None], history, self.history),
        )


class Cell(NamedTuple):
    """A cell that has been searched."""

    end: SearchState
    """The search at the cell's end."""
    start: Scalar
    """The fraction at which the cell starts."""
    start_values: Values
    rounding: Values
    """The rounding error of g at the cell's end."""
    signs: Values
    """+1 for a component that rises through zero in the cell, -1 for one that falls, or else 0."""


@dataclasses.dataclass(frozen=True, eq=False)
class EventSearch:
    """The event functions at one node, and along the segment that starts there."""

    events: Events
    stepper: Stepper
    problem: Problem
    node: Node

    @classmethod
    def at(cls, events: Events, stepper: Stepper, problem: Problem, node: Node) -> Self:
        """The search from a node, with no derivatives."""
        return cls(events, stepper, *lax.stop_gradient((problem, node)))

    def start(self, rate: Vector, first_length: Scalar) -> SearchState:
        """The state of the search at t0, given dy/dt there and the length of the first trial.

        A g within rounding of zero is set to zero, so that a solve can start again from a crossing
        without finding it again. That rounding includes the change in g over the least interval
        to which a crossing can be located.
        """
        problem, t, y = self.problem, self.node.t, self.stepper.system.state(self.node.y)
        end, eps = problem.direction.end, jnp.finfo(first_length.dtype).eps
        length = jnp.minimum(first_length, end)
        instant = eps * (2 * jnp.minimum(jnp.abs(problem.t0), end) + 8 * length)
        later = problem.clock(t + instant), y + problem.direction.sign * instant * rate
        values, rounding = self._values_and_rounding(t, y, jnp.abs(y), later)
        return SearchState.blank(len(values), values.dtype)._replace(
            cell_length=_FIRST_CELL * length,
            values=jnp.where(jnp.abs(values) <= rounding, 0, values),
        )

    def after_change(self, state: SearchState, old_y: Vector, y: Vector) -> SearchState:
        """The search once a reset or an impulse has changed the node's state from `old_y` to `y`.

        Each g that the change affects is restarted, so a change of its sign is no crossing.
        """
        t = self.node.t
        values, rounding = self._values_and_rounding(t, y, jnp.abs(y))
        old = self.evaluate(self.problem.clock(t)[None], old_y[None])[0]
        is_same = jnp.abs(values - old) <= _ROUNDING_FACTOR * rounding
        return state.restarted(jnp.where(jnp.abs(values) <= rounding, 0, values), ~is_same)

    def next_crossings(self, segment: Accepted, state: SearchState) -> tuple[Cell, Values]:
        """The next cell that holds a crossing, or else the last cell of the segment.

        The second result is the fraction at which each component crosses in that cell.
        """

        def goes_on(cell: Cell) -> Bool[Array, ""]:
            may_search = (cell.end.searched < 1) & ~cell.end.is_over_budget(self.problem)
            return may_search & jnp.all(cell.signs == 0)

        zeros = jnp.zeros_like(state.values)
        empty = Cell(state, state.searched, state.values, zeros, zeros)
        cell = lax.while_loop(goes_on, lambda last: self._search_cell(segment, last.end), empty)
        return self._find_roots(segment, cell)

    def _search_cell(self, segment: Accepted, state: SearchState) -> Cell:
        """Try the next cell. If it must be halved, it has no crossings and the search stays put."""
        left, before = state.searched, state.values
        eps = float(jnp.finfo(left.dtype).eps)
        ratio = jnp.where(segment.length > 0, state.cell_length / segment.length, 1)
        right = jnp.minimum(left + jnp.maximum(ratio, 4 * eps), 1)
        width = right - left

        # g is known at the left end, so that point is sampled only if the pieces of g are needed.
        needs_pieces = any(x.function.enclosure is not None for x in self.events)
        points = SAMPLE_POINTS if needs_pieces else SAMPLE_POINTS[1:]
        fractions = right - width * (1 - points).astype(left.dtype)
        ts, ys = self.interpolate(segment, fractions)
        ts = self.problem.clock(ts)
        samples = self.evaluate(ts, ys)
        samples = samples[1:] if needs_pieces else samples
        perturbed = self.evaluate(*_perturbed(ts[-1], ys[-1], self._rounded_size(segment, right)))
        after = samples[-1]
        rounding = jnp.max(finite_or_zero(jnp.abs(perturbed - after[None])), axis=0)

        ignored_fraction = jnp.minimum(_FAINTEST_POLE / width**2, _MAX_IGNORED_ROUGHNESS)
        is_noisy = state.cells_in_segment > _CELLS_BEFORE_NOISE
        ignored_fraction = jnp.where(is_noisy, _MAX_IGNORED_ROUGHNESS, ignored_fraction)
        is_trusted = is_simple(jnp.concatenate([before[None], samples]), rounding, ignored_fraction)
        has_no_zero = self._has_no_zero(ts, ys, ignored_fraction)
        is_accepted = jnp.all(is_trusted | has_no_zero) | (width < 8 * eps)

        side = jnp.sign(before)
        has_vanished = jnp.isnan(after) & _may_have_vanished(state) & ~has_no_zero
        signs = jnp.where(self.may_cross(before) & ((side * after <= 0) | has_vanished), -side, 0)
        is_directed = has_directed_reset(self.events)
        if is_directed.any():
            # A reset with a direction is also crossed by a state that sets off from its surface.
            wanted = wanted_signs(self.events, self.problem.direction.sign)
            wanted = jnp.where(is_directed, wanted, 0)
            is_on_surface = (before == 0) & (wanted != 0)
            stays_on = is_on_surface & (jnp.abs(after) <= _ROUNDING_FACTOR * rounding)
            after = jnp.where(stays_on, 0, after)
            signs = jnp.where(is_on_surface & (wanted * after > 0), wanted, signs)

        _, over_wide_cell, since_wide_cell, peak = state.history
        change, is_wide = after - before, width > eps**0.5
        history = [
            change,
            jnp.where(is_wide, change, over_wide_cell),
            jnp.where(is_wide, 0, since_wide_cell + change),
            jnp.fmax(peak, jnp.max(side[None] * samples, axis=0)),
        ]
        # The next cell is twice as long, and is not shortened if the segment's end cut this one.
        longer = jnp.maximum(2 * width * segment.length, state.cell_length)
        end = SearchState(
            searched=jnp.where(is_accepted, right, left),
            cell_length=jnp.where(is_accepted, longer, width / 2 * segment.length),
            cells_in_segment=state.cells_in_segment + 1,
            total_cells=state.total_cells + 1,
            values=jnp.where(is_accepted, after, before),
            history=jnp.where(is_accepted, jnp.stack(history), state.history),
        )
        return Cell(end, left, before, rounding, jnp.where(is_accepted, signs, 0))

    def _has_no_zero(self, ts: Array, ys: Array, ignored_fraction: Array) -> Mask:
        """Whether interval arithmetic keeps each g from zero, on the cell sampled at (ts, ys)."""

        def for_event(event: TracedEvent) -> Array:
            enclosure = event.function.enclosure
            if enclosure is None:
                return jnp.zeros(event.size, bool)
            arrays, times = (
                event.function.own_parameters(event.arrays(self.problem)),
                self.clipped(ts),
            )
            pieces = jax.vmap(functools.partial(enclosure.sample, arrays))(times, ys)
            pieces = [piece_bounds(x[: len(SAMPLE_POINTS)], ignored_fraction) for x in pieces]
            low, high, _ = enclosure(pieces, arrays, times[0], ys[0])
            return (low > 0) | (high < 0)

        return jnp.concatenate(list(map(for_event, self.events)))

    def _find_roots(self, segment: Accepted, cell: Cell) -> tuple[Cell, Values]:
        """Locate a cell's crossings one by one, and drop those that fail their conditions."""
        indices = jnp.arange(len(cell.signs))

        def point(fraction: Scalar) -> tuple[Scalar, Vector]:
            ts, ys = self.interpolate(segment, fraction[None])
            return self.clipped(self.problem.clock(ts[0])), ys[0]

        def find_next(state: tuple[Mask, Values, Values]) -> tuple[Mask, Values, Values]:
            is_pending, signs, fractions = state
            index = jnp.min(jnp.where(is_pending, indices, len(indices)))
            is_next = is_pending & (indices == index)

            def rising(values: Values) -> Scalar:
                """The chosen component, with the sign that makes it rise through zero."""
                return jnp.sum(jnp.where(is_next, cell.signs * values, 0))

            low = Point(cell.start, rising(cell.start_values))
            high = Point(cell.end.searched, rising(cell.end.values))
            rounding = jnp.abs(rising(cell.rounding))
            root = find_root(lambda x: rising(self._values(*point(x))), low, high, rounding)
            counts = meets_condition(self.events, is_next, *point(root), self.problem)
            signs = jnp.where(is_next & ~counts, 0, signs)
            return is_pending & ~is_next, signs, jnp.where(is_next, root, fractions)

        start = cell.signs != 0, cell.signs, jnp.full_like(cell.signs, cell.end.searched)
        if len(indices) == 1:
            _, signs, fractions = find_next(start)
        else:
            _, signs, fractions = lax.while_loop(lambda x: jnp.any(x[0]), find_next, start)
        return cell._replace(signs=signs), fractions

    def may_cross(self, values: Values) -> Mask:
        """Whether each g, at these values, is on a side from which its crossings count."""
        wanted = wanted_signs(self.events, self.problem.direction.sign)
        return (values < 0) & (wanted >= 0) | (values > 0) & (wanted <= 0)

    def values_at(self, segment: Accepted, fraction: Scalar) -> Values:
        """g at a fraction of the segment. A value within rounding of zero is set to zero."""
        ts, ys = self.interpolate(segment, fraction[None])
        size = self._rounded_size(segment, fraction)
        values, rounding = self._values_and_rounding(ts[0], ys[0], size)
        return jnp.where(jnp.abs(values) <= _ROUNDING_FACTOR * rounding, 0, values)

    def interpolate(
        self, segment: Accepted, fractions: Float[Array, " n"]
    ) -> tuple[Float[Array, " n"], Float[Array, "n d"]]:
        """The distances from t0, and the user's states, at some fractions of the segment."""
        node, state, direction = self.node, self.stepper.system.state, self.problem.direction
        offsets = fractions * segment.length
        interpolant = self._interpolant(segment)
        increments = self.stepper.scheme.interpolate(interpolant, direction.sign * offsets)
        if segment.change is not None:
            # At the segment's end, g must see exactly the state that a change would act on.
            is_end = fractions[:, None] == 1
            increments = jnp.where(is_end, state(segment.increment)[None], increments)
        ys = state(node.y)[None] + (increments + state(node.y_low)[None])
        return jnp.minimum(node.t + (offsets + node.t_low), direction.end), ys

    def evaluate(
        self, ts: Float[Array, " n"], ys: Float[Array, "n d"]
    ) -> Float[Array, "n components"]:
        """g at several points, whose times are the user's."""
        functions = [event.function for event in self.events]
        return map_rows(lambda point: self._values(*point), (self.clipped(ts), ys), functions)

    def clipped(self, ts: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """The user's times, moved into the window between the jumps on either side of the node."""
        window = row(self.problem.direction.windows, self.node.jumps_passed)
        return jnp.clip(ts, window[0], window[1])

    def _values(self, t: Scalar, y: Vector) -> Values:
        return jnp.concatenate([x.function(t, y, x.arrays(self.problem)) for x in self.events])

    def _values_and_rounding(
        self, t: Scalar, y: Vector, size: Vector, *nearby: tuple[Scalar, Vector]
    ) -> tuple[Values, Values]:
        """g at the distance t, and the most that g differs at perturbed or `nearby` points."""
        time = self.problem.clock(t)
        ts, ys = map(jnp.stack, zip((time, y), *nearby, strict=True))
        more_ts, more_ys = _perturbed(time, y, size)
        values = self.evaluate(jnp.concatenate([ts, more_ts]), jnp.concatenate([ys, more_ys]))
        return values[0], jnp.max(finite_or_zero(jnp.abs(values[1:] - values[:1])), axis=0)

    def _interpolant(self, segment: Accepted) -> Interpolant:
        """The interpolant of the user's state, without its tangents."""
        whole, state = segment.interpolant, self.stepper.system.state
        return whole._replace(
            coefficients=state(whole.coefficients), correction=state(whole.correction)
        )

    def _rounded_size(self, segment: Accepted, fraction: Scalar) -> Vector:
        """The size of the numbers that are rounded when the state is interpolated at a fraction.

        The state may come back to where it began, so its rate over the first half counts too.
        """
        interpolant, state = self._interpolant(segment), self.stepper.system.state
        halfway = jnp.abs(segment.length * (interpolant.coefficients[0] + interpolant.correction))
        travel = jnp.maximum(jnp.abs(state(segment.increment)), halfway)
        return jnp.abs(state(self.node.y)) + fraction * travel


def _may_have_vanished(state: SearchState) -> Mask:
    """Whether each g was approaching zero so closely that a NaN just ahead counts as a crossing.

    A function may turn NaN at its zero, or just past a zero that rounding hides.
    """
    over_last_cell, over_wide_cell, since_wide_cell, _ = state.history
    side = jnp.sign(state.values)
    is_near_zero = jnp.abs(state.values) <= -_NEAR_ZERO_CELLS * side * over_last_cell
    is_diverging = side * since_wide_cell < _DIVERGENCE * side * over_wide_cell
    return is_near_zero | (side * over_wide_cell < 0) & is_diverging


def _perturbed(t: Scalar, y: Vector, size: Vector) -> tuple[Array, Array]:
    """Three points about eps |t| and 2 eps size from (t, y), in patterns unlikely to cancel."""
    eps = jnp.finfo(y.dtype).eps
    ts = t + eps * jnp.abs(t) * np.array([0, 1, -1], y.dtype)
    return ts, y[None] + 2 * eps * size[None] * pseudo_random(0, (3, len(y)), y.dtype)
