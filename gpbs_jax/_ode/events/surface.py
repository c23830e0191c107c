"""The surface on which an event function is zero, close to one crossing of it.

The field may jump there, so it is always sampled a few roundings to one side or the other.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._tracing.function import Function
from ..march.noise import finite_or_zero
from ..march.system import Params, System

# The order of `drifting`, and so of the derivatives that are exact.
EXACT_ORDERS = 3
# In units of eps. The field may round the position of the surface otherwise than the event does.
_CLEARANCE = 16

Scalar = Float[Array, ""]
Vector = Float[Array, " d"]


class Crossing(NamedTuple):
    t: Scalar
    y: Vector
    sign: Scalar
    velocity: Float[Array, " v"]
    """See `Paths.velocity`."""


class Plane(NamedTuple):
    """An event function to first order, about a point. It has no derivative."""

    t: Scalar
    value: Scalar
    by_time: Scalar
    by_state: Vector

    def rate(self, velocity: Vector) -> Scalar:
        return self.by_time + jnp.sum(self.by_state * velocity)

    def rounding(self, size: Vector) -> Scalar:
        """What the last digits of the time, and of a state of this size, do to the function."""
        info = jnp.finfo(size.dtype)
        scale = jnp.abs(self.by_time * self.t) + jnp.sum(jnp.abs(self.by_state) * size)
        return info.eps * scale + info.tiny / info.eps

    def shift(self, side: Scalar, margin: Scalar, size: Vector) -> tuple[Scalar, Vector]:
        """A change of time or else of state that gives it this sign, by the margin at least."""
        info = jnp.finfo(size.dtype)
        lead, size = side * self.value, size + info.tiny / info.eps
        lack = side * jnp.maximum(margin - jnp.where(lead < 0, 2 * lead, lead), 0)
        scale = jnp.sum(jnp.abs(self.by_state) * size)
        is_in_state = info.eps**0.5 * jnp.abs(self.by_time * self.t) < scale
        in_time = jnp.where(is_in_state, 0, lack / self.by_time)
        in_state = jnp.where(is_in_state, lack / scale, 0) * jnp.sign(self.by_state) * size
        return finite_or_zero(in_time), finite_or_zero(in_state)


@dataclasses.dataclass(frozen=True, eq=False)
class Surface:
    system: System
    params: Params
    function: Function
    consts: tuple[Array, ...]
    size: Vector
    """The natural size of the state."""
    correction: Vector | float = 0.0
    """Added to the field's velocity."""

    def corrected(self, crossing: Crossing) -> "Surface":
        """So that the velocity there is that of the path, if it is known."""
        t, y, sign, velocity = lax.stop_gradient(crossing)
        if not len(velocity):
            return self
        own = lax.stop_gradient(self.velocity(self.plane(t, y), -sign)(t, y))
        return dataclasses.replace(self, correction=finite_or_zero(velocity - own))

    def __call__(self, t: Scalar, y: Vector) -> Scalar:
        return self.function(t, y, self.consts)

    def plane(self, t: Scalar, y: Vector) -> Plane:
        t, y, consts = lax.stop_gradient((t, y, self.consts))
        gradient = self.function.gradient or _refuse
        by_time, by_state = gradient(self.function, (0, 1))(t, y, consts)
        return Plane(t, self.function(t, y, consts), by_time, by_state)

    def clearance(self, plane: Plane) -> Scalar:
        return _CLEARANCE * plane.rounding(self.size)

    def velocity(self, plane: Plane, side: Scalar) -> Callable[[Scalar, Vector], Vector]:
        """The velocity near the plane's point, as it is where the function has this sign."""
        in_time, in_state = plane.shift(side, self.clearance(plane), self.size)

        def velocity(t: Scalar, y: Vector) -> Vector:
            return self.system.velocity(t + in_time, y + in_state, self.params) + self.correction

        return velocity

    def meet(self, crossing: Crossing, order: int) -> tuple[Scalar, Vector]:
        """Solve g(t + dt, y(t + dt)) = 0, for a dt whose value is zero but not its derivatives.

        The result is dt and that state. Each Newton iteration makes one more order exact.
        """
        t, y, sign = crossing.t, crossing.y, lax.stop_gradient(crossing.sign)
        plane = self.plane(t, y)
        drift, start = drifting(self.velocity(plane, -sign), t, y, order)
        slope = lax.stop_gradient(plane.rate(start))
        slope = jnp.where(slope == 0, jnp.finfo(t.dtype).tiny, slope)

        def iterate(moved: tuple[Scalar, Vector], _: None) -> tuple[tuple[Scalar, Vector], None]:
            residual = self(t + moved[0], moved[1])
            dt = moved[0] - (residual - lax.stop_gradient(residual)) / slope
            return (dt, drift(dt)), None

        return lax.scan(iterate, (jnp.zeros_like(t), y), length=order)[0]


def drifting(
    velocity: Callable[[Scalar, Vector], Vector], t: Scalar, y: Vector, order: int
) -> tuple[Callable[[Scalar], Vector], Vector]:
    """The state after a time dt whose value is zero, and the velocity at the start."""
    start = velocity(t, y)

    def euler(dt: Scalar) -> Vector:
        return y + dt * lax.stop_gradient(start)

    def heun(dt: Scalar) -> Vector:
        third = y + dt / 3 * start
        two_thirds = y + 2 * dt / 3 * velocity(t + dt / 3, third)
        return y + dt / 4 * (start + 3 * velocity(t + 2 * dt / 3, two_thirds))

    return euler if order == 1 else heun, start


def _refuse(*_: object) -> Callable[..., tuple[Scalar, Vector]]:
    raise TypeError(
        "JAX cannot differentiate this event's function (it may use a callback), which a reset "
        "and the derivatives of a crossing both need."
    )
