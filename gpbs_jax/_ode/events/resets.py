"""Take the state across the surfaces of resets that are crossed at one instant.

A reset is a map of the state at a fixed time, whose derivative allows for the time's moving:

    dt = -(g_y dy + g_p dp) / (g_t + g_y f-),    dy+ = R_y dy + R_p dp + (R_y f- + R_t - f+) dt

Every dt belongs to the incoming trajectory. So resets on one surface share it, and those on
unrelated surfaces each keep their own.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._arrays import finite_or_zero, with_tangent
from ..._rules.base import Segment
from ..._schemes.base import Scheme
from ..._schemes.system import Params, System
from .search import Watched
from .surface import EXACT_ORDERS, Plane, Scalar, Vector, Velocity, drifting, meet, plane_of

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
    planes: list[Plane]
    """Of the incoming state."""
    shifts: list[Shift]
    """Before each reset, and after the last."""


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

    def turns_back(self, index: int, t: Scalar, y: Vector, params: Params) -> Bool[Array, ""]:
        """Whether a reset would stop or reverse this state's motion across its surface."""
        event = self.events[index]
        assert event.reset is not None

        def rate(y: Vector) -> Scalar:
            plane = plane_of(event.function, params.consts, t, y)
            return plane.rate(self.system.bare.velocity(t, y, params))

        before, after = rate(y), rate(event.reset(t, y, params.consts))
        return (before != 0) & (after / before < jnp.finfo(t.dtype).eps ** 0.5)

    def _make(self, crossing: Crossing, t: Scalar, y: Vector, params: Params) -> Reset:
        signs, size, consts = crossing.signs, crossing.size, params.consts
        planes = [plane_of(event.function, consts, t, y) for event in self.events]

        def shift(planes: list[Plane], sides: list[Scalar]) -> Shift:
            each = [plane.beside(side, size) for plane, side in zip(planes, sides, strict=True)]
            return jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *each)

        # A reset that leaves the state alone lets it through. Any other keeps it on its side.
        new, sides, shifts = y, list(-signs), []
        for i, event in enumerate(self.events):
            shifts.append(shift(planes, sides))
            before, new = new, self._if_due(signs[i], _applied(event, t, new, consts), new)
            sides[i] = jnp.where(jnp.all(new == before), signs[i], sides[i])

        # Unless it is plainly bound for the other. It is put just clear of the surface on that
        # side, so that the field sees that side and the same crossing is not found again.
        after = [plane_of(event.function, consts, t, new) for event in self.events]
        velocity = Velocity(self.system.bare, params, *shift(after, list(-signs)))(t, new)
        arrival = Velocity(self.system.bare, params, *shifts[0])(t, y)
        roundings, leaks = [plane.rounding(jnp.abs(new)) for plane in after], []
        for i, (event, plane) in enumerate(zip(self.events, after, strict=True)):
            rate = crossing.direction * plane.rate(velocity)
            terms = jnp.abs(plane.by_time) + jnp.sum(jnp.abs(plane.by_state * velocity))
            side = jnp.where(
                jnp.abs(rate) > jnp.finfo(t.dtype).eps ** 0.5 * terms, jnp.sign(rate), sides[i]
            )
            is_on = jnp.abs(plane.value) <= jnp.abs(planes[i].value) + plane.clearance(size)
            sides[i] = jnp.abs(signs[i]) * jnp.where(is_on, side, jnp.sign(plane.value))
            # A rate that the reset has made far greater is its own work, as a relay's is.
            leaving = -signs[i] * crossing.direction * planes[i].rate(arrival)
            leaks.append(is_on & (signs[i] * rate > 0) & (signs[i] * rate < 2 * leaving))
            plane = plane._replace(value=event.function(t, new, consts)) if i else plane
            new += plane.shift(sides[i], crossing.offset * roundings[i], size)[1]

        values = jnp.stack([event.function(t, new, consts) for event in self.events])
        after = [plane._replace(value=x) for plane, x in zip(after, values, strict=True)]
        values = jnp.where(jnp.stack(sides) * values < 0, 0, values)
        shifts.append(shift(after, sides))
        return Reset(new, values, jnp.stack(roundings), jnp.stack(leaks), planes, shifts)

    def _corrections(
        self, crossing: Crossing, made: Reset, t: Scalar, y: Vector, params: Params
    ) -> tuple[Any, Any]:
        """To the field before and after. It magnifies the path's error only where it is stiff."""
        if not len(crossing.velocity):
            return 0.0, 0.0
        system, (before, *_, after) = self.system.bare, made.shifts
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

        def drift(i: int, dt: Scalar, y: Vector) -> tuple[Callable[[Scalar], Vector], Vector]:
            correction = corrections[i == len(self.events)]
            velocity = Velocity(self.system.bare, params, *made.shifts[i], correction)
            return drifting(velocity, t + dt, y, order)

        incoming = drift(0, jnp.zeros_like(t), y)

        def cross(i: int, now: Scalar, state: Vector) -> tuple[Scalar, Vector]:
            event = self.events[i]
            dt = meet(
                lambda dt, y: event.function(t + dt, y, consts), made.planes[i], incoming, order
            )
            state = (drift(i, now, state) if i else incoming)[0](dt - now)
            return dt, _applied(event, t + dt, state, consts)()

        last = jnp.zeros_like(t), y
        for i, sign in enumerate(crossing.signs):
            last = self._if_due(sign, functools.partial(cross, i, *last), last)
        return with_tangent(made.y, drift(len(self.events), *last)[0](-last[0]))

    def _if_due(self, sign: Scalar, fn: Callable[[], Any], otherwise: Any) -> Any:
        return fn() if len(self.events) == 1 else lax.cond(sign != 0, fn, lambda: otherwise)


def _applied(event: Watched, t: Scalar, y: Vector, consts: Any) -> Callable[[], Vector]:
    assert event.reset is not None
    return functools.partial(event.reset, t, y, consts)
