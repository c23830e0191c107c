"""The surface on which an event function is zero, close to one crossing of it.

The field may jump there, so it is always sampled a few roundings to one side or the other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import finite_or_zero
from ..._schemes.system import Params, System
from .watched import Watched

# The order of `drifting`, and so of the derivatives that are exact.
EXACT_ORDERS = 3
# In units of eps. The field may round the position of the surface otherwise than the event does.
_CLEARANCE = 16

Scalar = Float[Array, ""]
Vector = Float[Array, " d"]


class Velocity(NamedTuple):
    """The field near a point, as it is on one side of each surface there."""

    system: System
    params: Params
    in_time: Scalar
    in_state: Vector
    """These two take a point to those sides."""
    correction: Vector | float = 0.0

    def __call__(self, t: Scalar, y: Vector) -> Vector:
        moved = t + self.in_time, y + self.in_state
        return self.system.velocity(*moved, self.params) + self.correction

    def matching(self, t: Scalar, y: Vector, known: Float[Array, " v"]) -> "Velocity":
        """Corrected to that of a path, where that is known; see `Scheme.velocity`."""
        if not len(known):
            return self
        return self._replace(correction=finite_or_zero(lax.stop_gradient(known - self(t, y))))


class Plane(NamedTuple):
    """An event function to first order, about a point. It has no derivative, and may be a stack."""

    t: Scalar
    value: Scalar
    by_time: Scalar
    by_state: Vector

    def rate(self, velocity: Vector) -> Scalar:
        return self.by_time + jnp.sum(self.by_state * self._each(velocity), -1)

    def rounding(self, size: Vector) -> Scalar:
        """What the last digits of the time, and of a state of this size, do to the function."""
        info = jnp.finfo(size.dtype)
        scale = jnp.abs(self.by_time * self.t) + self._scale(size)
        return info.eps * scale + info.tiny / info.eps

    def clearance(self, size: Vector) -> Scalar:
        return _CLEARANCE * self.rounding(size)

    def beside(self, side: Scalar, size: Vector) -> tuple[Scalar, Vector]:
        """The shift at which the field is that of one side."""
        return self.shift(side, self.clearance(size), size)

    def shift(self, side: Scalar, margin: Scalar, size: Vector) -> tuple[Scalar, Vector]:
        """A change of time or else of state that gives it this sign, by the margin at least."""
        info = jnp.finfo(size.dtype)
        lead, size = side * self.value, size + info.tiny / info.eps
        lack = side * jnp.maximum(margin - jnp.where(lead < 0, 2 * lead, lead), 0)
        scale = self._scale(size)
        is_in_state = info.eps**0.5 * jnp.abs(self.by_time * self.t) < scale
        in_time = jnp.where(is_in_state, 0, lack / self.by_time)
        share = jnp.where(is_in_state, lack / scale, 0)[..., None]
        return finite_or_zero(in_time), finite_or_zero(
            share * jnp.sign(self.by_state) * self._each(size)
        )

    def terms(self, velocity: Vector) -> Scalar:
        """The size of those in the `rate`."""
        return jnp.abs(self.by_time) + self._scale(jnp.abs(velocity))

    def _scale(self, size: Vector) -> Scalar:
        return jnp.sum(jnp.abs(self.by_state) * self._each(size), -1)

    def _each(self, x: Vector) -> Array:
        return jnp.broadcast_to(x, self.by_state.shape)


def plane_of(event: Watched, index: Any, consts: tuple[Array, ...], t: Scalar, y: Vector) -> Plane:
    """That of one component."""
    t, y, consts = lax.stop_gradient((t, y, consts))
    function, gradient = (
        event.component(index, consts),
        event.function.gradient_transform or _refuse,
    )
    # In reverse, a NaN in another component would spoil this one's.
    gradient = jax.jacfwd if event.size > 1 and event.function.has_forward_derivative else gradient
    return Plane(t, function(t, y), *gradient(function, (0, 1))(t, y))


def planes_of(
    events: tuple[Watched, ...], consts: tuple[Array, ...], t: Scalar, y: Vector
) -> Plane:
    """Those of every component, stacked."""

    def own(event: Watched) -> Plane:
        if event.size == 1:
            return jax.tree.map(lambda x: x[None], plane_of(event, 0, consts, t, y))
        one, indices = lambda i: plane_of(event, i, consts, t, y), jnp.arange(event.size)
        return jax.vmap(one)(indices) if event.function.can_be_mapped else lax.map(one, indices)

    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(own, events))


def meet(
    function: Callable[[Scalar, Vector], Scalar],
    plane: Plane,
    drift: tuple[Callable[[Scalar], Vector], Vector],
    order: int,
) -> Scalar:
    """Solve g(t + dt, y(t + dt)) = 0, for a dt whose value is zero but not its derivatives.

    The time t is the function's own origin. Each Newton iteration makes one more order exact.
    """
    slope = lax.stop_gradient(plane.rate(drift[1]))
    slope = jnp.where(slope == 0, jnp.finfo(slope.dtype).tiny, slope)

    def iterate(dt: Scalar, _: None) -> tuple[Scalar, None]:
        residual = function(dt, drift[0](dt))
        return dt - (residual - lax.stop_gradient(residual)) / slope, None

    zero = jnp.zeros_like(slope)
    return iterate(zero, None)[0] if order == 1 else lax.scan(iterate, zero, length=order)[0]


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
