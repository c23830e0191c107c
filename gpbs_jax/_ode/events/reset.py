"""The state after the resets that are due at one instant, and its derivatives.

A reset is y+ = R(t, y-, p) where g(t, y-, p) = 0. The loop holds derivatives at fixed times, so
those of a reset must allow for the movement dt of the crossing. With f- and f+ for dy/dt before
and after,

    dt = -(g_y dy- + g_p dp) / (g_t + g_y f-)
    dy+ = R_y dy- + R_p dp + (R_y f- + R_t - f+) dt

`Resets._values` finds y+, and moves it just clear of the surface. `Resets._with_derivatives` gets
the formulas above, and those of higher order, by letting JAX differentiate three steps: follow the
incoming solution for dt, apply R, and follow the outgoing solution for -dt (see `surface.py`).

Every dt belongs to the incoming solution. So resets on one surface share their dt, and resets on
unrelated surfaces each keep their own. `change.py` decides when resets are due.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._arrays import finite_or_zero, row, with_tangent
from ..._schemes.system import Params, Scalar, System, Vector
from .event import Events, Mask, TracedEvent, Values, component_slices
from .surface import (
    EXACT_ORDERS,
    Drift,
    OneSidedRate,
    Plane,
    Shift,
    drifting,
    plane_of,
    planes_of,
    time_to_surface,
)

T = TypeVar("T")


class Arrival(NamedTuple):
    """How the solution arrives at the resets. None of this is differentiated."""

    signs: Values
    """The sign of each component's crossing, or 0 if its reset is not due."""
    rate: Float[Array, " v"]
    """The incoming dy/dt of a stiff system; see `Crossing.rate`."""
    time_sign: Scalar
    """+1 if the solve runs forwards in time, and -1 if backwards."""
    size: Vector
    """The natural size of the state, which scales every shift from a surface."""
    offset: Scalar
    """See `Settings.reset_offset`."""


class Departure(NamedTuple):
    """How the solution leaves the surfaces, once the resets are made."""

    values: Values
    """g at the new state, or 0 where rounding has left g on the wrong side."""
    rounding: Values
    """The rounding error of each g."""
    is_forced_through: Mask
    """Whether a state that was moving away from a surface was turned round, and so sent through
    it. Such a crossing is an error of the interpolant, for a state that is all but at rest."""


class _AfterResets(NamedTuple):
    """The values of the resets, with all that their derivatives need."""

    y: Vector
    departure: Departure
    planes: Plane
    """The linearisation of each g about the incoming state."""
    sides: Values
    """The sign of each g just after its own reset, for the resets that follow at this instant."""
    shift_before: Shift
    """The shift at which the field is the incoming one."""
    shift_after: Shift
    """The shift at which the field is the outgoing one, after all the resets."""
    masks: list[Bool[Array, "n n"]]
    """For each event, row i is the `fired` that its reset gets when component i is crossed."""


@dataclasses.dataclass(frozen=True)
class Resets:
    events: Events
    """Only the events that have a reset. Components are numbered among these events alone."""
    system: System

    def __call__(
        self, arrival: Arrival, t: Scalar, y: Vector, params: Params
    ) -> tuple[Vector, Departure]:
        """The state after the resets, with its tangents, and how it leaves the surfaces."""
        system, order = self.system, self.system.derivative_order
        if order > EXACT_ORDERS:
            raise NotImplementedError(
                f"Derivatives across a reset go up to order {EXACT_ORDERS}, not {order}."
            )
        fixed = lax.stop_gradient((t, system.state(y), params))
        outcome = self._values(arrival, *fixed)
        if not order:
            return outcome.y, outcome.departure
        corrections = self._rate_corrections(arrival, outcome, *fixed)
        reset = functools.partial(self._with_derivatives, arrival, outcome, corrections)
        return system.join(system.augment(reset)(t, system.split(y), params)), outcome.departure

    def _values(self, arrival: Arrival, t: Scalar, y: Vector, params: Params) -> _AfterResets:
        """Make the resets that are due, in the order of the events, without derivatives."""
        signs, size, arrays = arrival.signs, arrival.size, params.arrays
        planes = planes_of(self.events, arrays, t, y)

        # A reset that leaves the state alone lets it through the surface. Any other reset is
        # presumed to keep the state on the side from which it came.
        new, presumed, masks = y, [], []
        for event, part in zip(self.events, component_slices(self.events), strict=True):
            old, fired = new, signs[part] != 0
            reset = functools.partial(_apply_reset, event, fired, t, arrays=arrays)
            if len(self.events) == 1:
                new = reset(old)
            else:
                new = lax.cond(jnp.any(fired), reset, lambda same: same, old)
            presumed.append(jnp.where(jnp.all(new == old), signs[part], -signs[part]))
            masks.append(self._fired_masks(event, fired, t, old, new, arrays))
        presumed = jnp.concatenate(presumed)

        # The presumption yields to the sign of g if the state has left the surface, and otherwise
        # to the sign of dg/dt if that is well above rounding.
        after, shift_before = planes_of(self.events, arrays, t, new), _beside(planes, -signs, size)
        outgoing = OneSidedRate(self.system.bare, params, _beside(after, -signs, size))(t, new)
        incoming = OneSidedRate(self.system.bare, params, shift_before)(t, y)
        rates, rounding = arrival.time_sign * after.rate(outgoing), after.rounding(jnp.abs(new))
        is_moving = jnp.abs(rates) > jnp.finfo(t.dtype).eps ** 0.5 * after.rate_scale(outgoing)
        is_on_surface = jnp.abs(after.value) <= jnp.abs(planes.value) + after.clearance(size)
        sides = jnp.where(is_moving, jnp.sign(rates), presumed)
        sides = jnp.where(is_on_surface, sides, jnp.sign(after.value))
        sides = jnp.where(signs == 0, 0, sides)

        # If the reset more than doubles |dg/dt|, as a relay does, the passage is the reset's own
        # work and no error.
        retreat = -signs * arrival.time_sign * planes.rate(incoming)
        is_forced_through = is_on_surface & (signs * rates > 0) & (signs * rates < 2 * retreat)

        # Put the state just clear of each surface, on the chosen side. The field then sees that
        # side, and the search does not find the same crossing again.
        def move_clear(event_number: int, index: Any, number: Any, y: Vector) -> Vector:
            plane, side, own_rounding = _rows((after, sides, rounding), number)
            plane = plane._replace(value=self.events[event_number].component(index, arrays)(t, y))
            return y + plane.shift(side, arrival.offset * own_rounding, size).y

        new = self._fold_components(move_clear, new)
        values = jnp.concatenate([event.function(t, new, arrays) for event in self.events])
        shift_after = _beside(after._replace(value=values), sides, size)
        departure = Departure(jnp.where(sides * values < 0, 0, values), rounding, is_forced_through)
        return _AfterResets(new, departure, planes, presumed, shift_before, shift_after, masks)

    def _fired_masks(
        self, event: TracedEvent, fired: Array, t: Scalar, old: Vector, new: Vector, arrays: Any
    ) -> Bool[Array, "n n"]:
        """One event's entry in `_AfterResets.masks`, given that its reset took `old` to `new`.

        Components that fire together each keep their own dt, if firing them one at a time gives
        the same state. Otherwise they all fire with the first, and take its dt.
        """
        one_at_a_time = fired[None] & np.eye(event.size, dtype=bool)
        if event.size == 1 or not self.system.derivative_order:
            return one_at_a_time

        def fire(y: Vector, mask: Array) -> tuple[Vector, None]:
            y = lax.cond(jnp.any(mask), lambda: _apply_reset(event, mask, t, y, arrays), lambda: y)
            return y, None

        def gives_same_state() -> Bool[Array, ""]:
            difference = lax.scan(fire, old, one_at_a_time)[0] - new
            rounding = 16 * jnp.finfo(t.dtype).eps * (jnp.abs(old) + jnp.abs(new))
            return jnp.all(jnp.abs(difference) <= rounding)

        is_first = jnp.arange(event.size) == jnp.argmax(fired)
        is_separable = lax.cond(jnp.sum(fired) > 1, gives_same_state, lambda: jnp.bool_(True))
        return jnp.where(is_separable, one_at_a_time, is_first[:, None] & fired[None])

    def _rate_corrections(
        self, arrival: Arrival, outcome: _AfterResets, t: Scalar, y: Vector, params: Params
    ) -> tuple[Any, Any]:
        """What to add to f- and to f+, since a stiff field magnifies the interpolant's error.

        The correction c to f- makes it equal `arrival.rate`. The field after the reset may be less
        stiff, so the correction to f+ is c * clip((J+ c) / (J- c), -1, 1), with J = df/dy.
        """
        if not len(arrival.rate):
            return 0.0, 0.0
        system = self.system.bare
        incoming = OneSidedRate(system, params, outcome.shift_before)
        correction = incoming.matching(t, y, arrival.rate).correction

        def jacobian_times_correction(point: tuple[Vector, Shift]) -> Vector:
            y, shift = point
            jacobian = system.jacobian(t + shift.t, y + shift.y, params)
            return jnp.sum(jacobian * jnp.asarray(correction)[None], axis=1)

        points = (y, outcome.shift_before), (outcome.y, outcome.shift_after)
        stacked = jax.tree.map(lambda *pair: jnp.stack(pair), *points)
        before, after = lax.map(jacobian_times_correction, stacked)
        return correction, correction * jnp.clip(finite_or_zero(after / before), -1, 1)

    def _with_derivatives(
        self,
        arrival: Arrival,
        outcome: _AfterResets,
        corrections: tuple[Any, Any],
        t: Scalar,
        y: Vector,
        params: Params,
    ) -> Vector:
        """`outcome.y`, with its derivatives in t, y and the parameters."""
        order, arrays, count = self.system.derivative_order, params.arrays, len(outcome.sides)
        correction_before, correction_after = corrections

        def drift(shift: Shift, correction: Any, dt: Scalar, y: Vector) -> Drift:
            rate = OneSidedRate(self.system.bare, params, shift, correction)
            return drifting(rate, t + dt, y, order)

        incoming = drift(outcome.shift_before, correction_before, jnp.zeros_like(t), y)

        def cross(event_number: int, index: Any, number: Any, last: Any) -> tuple[Scalar, Vector]:
            """From the dt and the state of the last reset, those of one component's reset."""
            event, masks = self.events[event_number], outcome.masks[event_number]

            def crossed() -> tuple[Scalar, Vector]:
                last_dt, state = last
                g, plane = event.component(index, arrays), _rows(outcome.planes, number)
                dt = time_to_surface(g, t, plane, incoming, order)
                state_after, _ = incoming
                if event_number or event.size > 1:
                    # Between two resets, the field is that beyond the surfaces crossed so far.
                    sides = jnp.where(jnp.arange(count) < number, outcome.sides, -arrival.signs)
                    shift = _beside(outcome.planes, sides, arrival.size)
                    state_after, _ = drift(shift, correction_before, last_dt, state)
                fired = row(masks, index)
                return dt, _apply_reset(event, fired, t + dt, state_after(dt - last_dt), arrays)

            if count == 1:
                return crossed()
            return lax.cond(jnp.any(row(masks, index)), crossed, lambda: last)

        dt, state = self._fold_components(cross, (jnp.zeros_like(t), y))
        state_after, _ = drift(outcome.shift_after, correction_after, dt, state)
        return with_tangent(outcome.y, state_after(-dt))

    def _fold_components(self, fn: Callable[[int, Any, Any, T], T], state: T) -> T:
        """Apply `state = fn(event_number, index, number, state)` for each component in turn.

        `index` counts the components of one event, and `number` those of all the events.
        """

        def step(event_number: int, first: int, index: Any, state: T) -> T:
            return fn(event_number, index, first + index, state)

        for i, part in enumerate(component_slices(self.events)):
            body, size = functools.partial(step, i, part.start), self.events[i].size
            state = body(0, state) if size == 1 else lax.fori_loop(0, size, body, state)
        return state


def is_wall(
    event: TracedEvent, system: System, t: Scalar, y: Vector, params: Params
) -> Bool[Array, " n"]:
    """Whether the event's reset would stop or reverse this state's motion across each surface.

    The test is (dg/dt after the reset) / (dg/dt before) < sqrt(eps).
    """

    def for_component(index: Any) -> Bool[Array, ""]:
        def g_rate(y: Vector) -> Scalar:
            plane = plane_of(event, index, params.arrays, t, y)
            return plane.rate(system.bare.rate(t, y, params))

        fired = jnp.arange(event.size) == index
        before, after = g_rate(y), g_rate(_apply_reset(event, fired, t, y, params.arrays))
        return (before != 0) & (after / before < jnp.finfo(t.dtype).eps ** 0.5)

    if event.size == 1:
        return for_component(0)[None]
    return lax.map(for_component, jnp.arange(event.size))


def _apply_reset(
    event: TracedEvent, fired: Bool[Array, " n"], t: Scalar, y: Vector, arrays: tuple[Array, ...]
) -> Vector:
    """R(t, y), for the components that have `fired`."""
    assert event.reset is not None
    return event.reset(t, jnp.concatenate([y, fired.astype(y.dtype)]), arrays)


def _beside(planes: Plane, sides: Values, size: Vector) -> Shift:
    """The sum of the shifts to the given side of each of several surfaces."""
    return jax.tree.map(lambda x: x.sum(0), planes.beside(sides, size))


def _rows(tree: T, index: Any) -> T:
    return jax.tree.map(lambda x: row(x, index), tree)
