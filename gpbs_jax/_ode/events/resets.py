"""Take the state across the surfaces of resets that are crossed at one instant.

A reset is a map of the state at a fixed time, whose derivative allows for the time's moving:

    dt = -(g_y dy + g_p dp) / (g_t + g_y f-),    dy+ = R_y dy + R_p dp + (R_y f- + R_t - f+) dt

Every dt belongs to the incoming trajectory. So resets on one surface share it, and those on
unrelated surfaces each keep their own.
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
from ..._rules.base import Segment
from ..._schemes.base import Scheme
from ..._schemes.system import Params, System
from .surface import (
    EXACT_ORDERS,
    Plane,
    Scalar,
    Vector,
    Velocity,
    drifting,
    meet,
    plane_of,
    planes_of,
)
from .watched import Watched, slices

T = TypeVar("T")
Values = Float[Array, " resets"]
Shift = tuple[Scalar, Vector]


class Crossing(NamedTuple):
    """What the resets need to know, besides the things that they are differentiated in."""

    signs: Values
    """Zero for a reset that is not due."""
    velocity: Float[Array, " v"]
    """Of the path there; see `Scheme.velocity`."""
    direction: Scalar
    """Of the leg."""
    size: Vector
    """The natural size of the state."""
    offset: Scalar
    """As in `Variant`."""


class Reset(NamedTuple):
    """The state after the resets, and how the field is to be sampled on the way."""

    y: Vector
    values: Values
    """Of the event functions, as the search should see them."""
    roundings: Values
    leaks: Bool[Array, " resets"]
    """Whether a state that was leaving a surface was turned round, and so sent through it. Such a
    crossing is the error of a path on which the state is all but at rest there."""
    planes: Plane
    """Of the incoming state."""
    sides: Values
    """Of each surface, on which the state is once its own reset is made."""
    shifts: tuple[Shift, Shift]
    """Before the resets, and after them all."""
    masks: list[Bool[Array, "n n"]]
    """For each event, what its reset is told has fired, as each component is crossed in turn."""


@dataclasses.dataclass(frozen=True)
class Resets:
    events: tuple[Watched, ...]
    system: System
    scheme: Scheme

    def __call__(
        self, crossing: Crossing, t: Scalar, y: Vector, params: Params
    ) -> tuple[Vector, Reset]:
        """The new state, with all its copies."""
        system = self.system
        if system.order > EXACT_ORDERS:
            raise NotImplementedError(
                f"Derivatives across a reset go up to order {EXACT_ORDERS}, not {system.order}."
            )
        fixed = lax.stop_gradient((t, system.state(y), params))
        made = self._make(crossing, *fixed)
        if not system.order:
            return made.y, made
        corrections = self._corrections(crossing, made, *fixed)
        moved = system.widen(functools.partial(self._moved, crossing, made, corrections))
        return system.join(moved(t, system.split(y), params)), made

    def turn_back(self, event: Watched, t: Scalar, y: Vector, params: Params) -> Bool[Array, " n"]:
        """Whether the reset would stop or reverse this state's motion across each surface."""

        def turns_back(index: Any) -> Bool[Array, ""]:
            def rate(y: Vector) -> Scalar:
                plane = plane_of(event, index, params.consts, t, y)
                return plane.rate(self.system.bare.velocity(t, y, params))

            fired = jnp.arange(event.size) == index
            before, after = rate(y), rate(_applied(event, fired, t, y, params.consts))
            return (before != 0) & (after / before < jnp.finfo(t.dtype).eps ** 0.5)

        return (
            turns_back(0)[None] if event.size == 1 else lax.map(turns_back, jnp.arange(event.size))
        )

    def _make(self, crossing: Crossing, t: Scalar, y: Vector, params: Params) -> Reset:
        signs, size, consts = crossing.signs, crossing.size, params.consts
        planes = planes_of(self.events, consts, t, y)

        # A reset that leaves the state alone lets it through. Any other keeps it on its side.
        new, sides, masks = y, [], []
        for event, own in zip(self.events, slices(self.events), strict=True):
            before, fired = new, signs[own] != 0
            reset = functools.partial(_applied, event, fired, t, new, consts)
            new = self._if_due(jnp.any(fired), reset, new)
            sides.append(jnp.where(jnp.all(new == before), signs[own], -signs[own]))
            masks.append(self._masks(event, fired, t, (before, new), consts))
        passed = jnp.concatenate(sides)

        # Unless it is plainly bound for the other. It is put just clear of the surface on that
        # side, so that the field sees that side and the same crossing is not found again.
        after, first = planes_of(self.events, consts, t, new), _beside(planes, -signs, size)
        velocity = Velocity(self.system.bare, params, *_beside(after, -signs, size))(t, new)
        arrival = Velocity(self.system.bare, params, *first)(t, y)
        rates, roundings = crossing.direction * after.rate(velocity), after.rounding(jnp.abs(new))
        is_plain = jnp.abs(rates) > jnp.finfo(t.dtype).eps ** 0.5 * after.terms(velocity)
        is_on = jnp.abs(after.value) <= jnp.abs(planes.value) + after.clearance(size)
        sides = jnp.where(
            is_on, jnp.where(is_plain, jnp.sign(rates), passed), jnp.sign(after.value)
        )
        sides = jnp.where(signs == 0, 0, sides)
        # A rate that the reset has made far greater is its own work, as a relay's is.
        leaving = -signs * crossing.direction * planes.rate(arrival)
        leaks = is_on & (signs * rates > 0) & (signs * rates < 2 * leaving)

        def clear(event: Watched, first: int, index: Any, y: Vector) -> Vector:
            plane, side, rounding = _rows((after, sides, roundings), first + index)
            plane = plane._replace(value=event.component(index, consts)(t, y))
            return y + plane.shift(side, crossing.offset * rounding, size)[1]

        new = self._in_turn(clear, new)
        values = jnp.concatenate([event.function(t, new, consts) for event in self.events])
        shifts = first, _beside(after._replace(value=values), sides, size)
        values = jnp.where(sides * values < 0, 0, values)
        return Reset(new, values, roundings, leaks, planes, passed, shifts, masks)

    def _masks(
        self, event: Watched, fired: Array, t: Scalar, states: tuple[Vector, Vector], consts: Any
    ) -> Bool[Array, "n n"]:
        """Components that fire together each keep their own time, if one at a time they do the
        same. Otherwise they all take that of the first."""
        alone = fired[None] & np.eye(event.size, dtype=bool)
        if event.size == 1 or not self.system.order:
            return alone

        def are_separate() -> Bool[Array, ""]:
            def one(y: Vector, mask: Array) -> tuple[Vector, None]:
                return lax.cond(
                    jnp.any(mask), lambda: _applied(event, mask, t, y, consts), lambda: y
                ), None

            gap = lax.scan(one, states[0], alone)[0] - states[1]
            return jnp.all(jnp.abs(gap) <= 16 * jnp.finfo(t.dtype).eps * sum(map(jnp.abs, states)))

        is_first = jnp.arange(event.size) == jnp.argmax(fired)
        is_separate = lax.cond(jnp.sum(fired) > 1, are_separate, lambda: jnp.bool_(True))
        return jnp.where(is_separate, alone, is_first[:, None] & fired[None])

    def _corrections(
        self, crossing: Crossing, made: Reset, t: Scalar, y: Vector, params: Params
    ) -> tuple[Any, Any]:
        """To the field before and after. It magnifies the path's error only where it is stiff."""
        if not len(crossing.velocity):
            return 0.0, 0.0
        system, (before, after) = self.system.bare, made.shifts
        first = Velocity(system, params, *before).matching(t, y, crossing.velocity).correction

        def response(y: Vector, shift: Shift) -> Vector:
            start = Segment(t + shift[0], t, y + shift[1], y, params)
            jacobian = self.scheme.jacobian(system, start)
            assert jacobian is not None
            return jnp.sum(jacobian * jnp.asarray(first)[None], axis=1)

        old, new = lax.map(
            lambda x: response(*x),
            jax.tree.map(lambda *pair: jnp.stack(pair), (y, before), (made.y, after)),
        )
        return first, first * jnp.clip(finite_or_zero(new / old), -1, 1)

    def _moved(
        self,
        crossing: Crossing,
        made: Reset,
        corrections: tuple[Any, Any],
        t: Scalar,
        y: Vector,
        params: Params,
    ) -> Vector:
        """The state that was `made`, with its derivatives."""
        order, consts = self.system.order, params.consts

        def drift(shift: Shift, correction: Any, dt: Scalar, y: Vector) -> Any:
            velocity = Velocity(self.system.bare, params, *shift, correction)
            return drifting(velocity, t + dt, y, order)

        incoming = drift(made.shifts[0], corrections[0], jnp.zeros_like(t), y)

        def cross(event: Watched, first: int, index: Any, last: Any) -> tuple[Scalar, Vector]:
            function, number = event.component(index, consts), first + index
            masks = made.masks[[x.start for x in slices(self.events)].index(first)]

            def crossed() -> tuple[Scalar, Vector]:
                plane, (now, state), own = _rows(made.planes, number), last, incoming
                dt = meet(lambda dt, y: function(t + dt, y), plane, incoming, order)
                if first or event.size > 1:
                    is_passed = jnp.arange(len(made.sides)) < number
                    sides = jnp.where(is_passed, made.sides, -crossing.signs)
                    own = drift(
                        _beside(made.planes, sides, crossing.size), corrections[0], now, state
                    )
                return dt, _applied(event, row(masks, index), t + dt, own[0](dt - now), consts)

            is_due = jnp.any(row(masks, index))
            return lax.cond(is_due, crossed, lambda: last) if len(made.sides) > 1 else crossed()

        dt, state = self._in_turn(cross, (jnp.zeros_like(t), y))
        return with_tangent(made.y, drift(made.shifts[1], corrections[1], dt, state)[0](-dt))

    def _in_turn(self, fn: Callable[[Watched, int, Any, T], T], state: T) -> T:
        """Fold over the components. The function also gets the number of its event's first."""
        for event, own in zip(self.events, slices(self.events), strict=True):
            turn = functools.partial(fn, event, own.start)
            state = turn(0, state) if event.size == 1 else lax.fori_loop(0, event.size, turn, state)
        return state

    def _if_due(self, is_due: Bool[Array, ""], fn: Callable[[], Any], otherwise: Any) -> Any:
        return fn() if len(self.events) == 1 else lax.cond(is_due, fn, lambda: otherwise)


def _applied(event: Watched, fired: Bool[Array, " n"], t: Scalar, y: Vector, consts: Any) -> Vector:
    assert event.reset is not None
    return event.reset(t, jnp.concatenate([y, fired.astype(y.dtype)]), consts)


def _beside(planes: Plane, sides: Values, size: Vector) -> Shift:
    return jax.tree.map(lambda x: x.sum(0), planes.beside(sides, size))


def _rows(tree: T, index: Any) -> T:
    return jax.tree.map(lambda x: row(x, index), tree)
