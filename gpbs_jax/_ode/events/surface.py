"""The surface g = 0 close to one crossing, and the derivatives of recorded crossings.

The integration loop gives the state y and its derivatives at a *fixed* time t. A crossing moves
when the parameters p do, by the dt that solves g(t + dt, y(t + dt), p) = 0. To first order,

    dt = -(g_y dy + g_p dp) / (g_t + g_y f),    where f = dy/dt.

The value of dt is zero, and only its derivatives matter. `drifting` gives y(t + dt) as a short
Runge-Kutta step, and `time_to_surface` solves for dt by Newton's method. JAX differentiates both,
which gives derivatives up to third order. `moving_crossings` applies them to the records of a
solve, and `reset.py` applies them to resets.

The field may jump across the surface. So it is always sampled a few rounding errors to one side,
with a shift that comes from the linearisation of g (`Plane`).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..._arrays import finite_or_zero, select
from ..._backend.loops import map_rows
from ..._schemes.system import Params, Scalar, System, Vector
from ..problem import Problem
from .event import Events, TracedEvent

EXACT_ORDERS = 3
"""The order of the step in `drifting`, and so the highest order of derivative that is exact."""

# The field is sampled where |g| >= _CLEARANCE * (the rounding error of g), since the field may
# round the position of the surface otherwise than the event function does.
_CLEARANCE = 16

Drift = tuple[Callable[[Scalar], Vector], Vector]
"""The function dt -> y(t + dt), and dy/dt at t."""


class Crossing(NamedTuple):
    """Where a recorded crossing lies. All the fields are floats, so that they fit in one row."""

    t: Float[Array, "*n"]
    """The distance from t0."""
    t_low: Float[Array, "*n"]
    """What rounding dropped from `t`."""
    direction: Float[Array, "*n"]
    """+1 if the solve was running forwards in time, and -1 if backwards."""
    sign: Float[Array, "*n"]
    """+1 if g rose as the solve proceeded, and -1 if it fell."""
    component: Float[Array, "*n"]
    """The index of the component within its own event."""
    jumps_passed: Float[Array, "*n"]
    arc: Float[Array, "*n"]
    """The number of changes of state before the crossing."""
    rate: Float[Array, "*n v"]
    """For a stiff system, dy/dt from the interpolant, since the field would magnify the error of
    the interpolated state. It is NaN where the field is the better estimate after all, and has
    length 0 for a system that is not stiff."""


class Shift(NamedTuple):
    """A change of the order of rounding, which takes a point to one side of a surface."""

    t: Scalar
    y: Vector


class OneSidedRate(NamedTuple):
    """The function (t, y) -> dy/dt, with the field as it is on one side of the nearby surfaces."""

    system: System
    params: Params
    shift: Shift
    correction: Vector | float = 0.0
    """A constant that is added to the rate."""

    def __call__(self, t: Scalar, y: Vector) -> Vector:
        return self.system.rate(t + self.shift.t, y + self.shift.y, self.params) + self.correction

    def matching(self, t: Scalar, y: Vector, known: Float[Array, " v"]) -> Self:
        """The function corrected to give `known` at (t, y), where `known` is a `Crossing.rate`."""
        if not len(known):
            return self
        return self._replace(correction=finite_or_zero(lax.stop_gradient(known - self(t, y))))


class Plane(NamedTuple):
    """The linearisation of one component g about a point, or a stack of them for several.

    It has no derivatives of its own.
    """

    t: Scalar
    value: Scalar
    g_t: Scalar
    g_y: Vector

    def rate(self, y_rate: Vector) -> Scalar:
        """dg/dt = g_t + g_y dy/dt."""
        return self.g_t + jnp.sum(self.g_y * self._broadcast(y_rate), -1)

    def rate_scale(self, y_rate: Vector) -> Scalar:
        """|g_t| + |g_y| |dy/dt|, the size of the terms that may cancel in `rate`."""
        return jnp.abs(self.g_t) + self._effect(jnp.abs(y_rate))

    def rounding(self, size: Vector) -> Scalar:
        """eps (|g_t t| + |g_y| size): what rounding the time and a state of this size does to g."""
        info = jnp.finfo(size.dtype)
        scale = jnp.abs(self.g_t * self.t) + self._effect(size)
        return info.eps * scale + info.tiny / info.eps

    def clearance(self, size: Vector) -> Scalar:
        """The |g| beyond which the field is sure to be that of one side."""
        return _CLEARANCE * self.rounding(size)

    def beside(self, side: Scalar, size: Vector) -> Shift:
        """The shift after which the field is that of the side where g has the sign `side`."""
        return self.shift(side, self.clearance(size), size)

    def shift(self, side: Scalar, margin: Scalar, size: Vector) -> Shift:
        """A shift after which side * g >= margin. It is zero for side = 0.

        Each component of the state moves in proportion to its `size`. The time moves instead if g
        hardly depends on the state.
        """
        info = jnp.finfo(size.dtype)
        height, size = side * self.value, size + info.tiny / info.eps
        # A point on the wrong side is moved twice its distance, which allows for curvature.
        change = side * jnp.maximum(margin - jnp.where(height < 0, 2 * height, height), 0)
        effect = self._effect(size)
        moves_state = info.eps**0.5 * jnp.abs(self.g_t * self.t) < effect
        in_time = jnp.where(moves_state, 0, change / self.g_t)
        fraction = jnp.where(moves_state, change / effect, 0)[..., None]
        in_state = fraction * jnp.sign(self.g_y) * self._broadcast(size)
        return Shift(finite_or_zero(in_time), finite_or_zero(in_state))

    def _effect(self, size: Vector) -> Scalar:
        """|g_y| size."""
        return jnp.sum(jnp.abs(self.g_y) * self._broadcast(size), -1)

    def _broadcast(self, x: Vector) -> Array:
        return jnp.broadcast_to(x, self.g_y.shape)


def plane_of(
    event: TracedEvent, index: Int[ArrayLike, ""], arrays: tuple[Array, ...], t: Scalar, y: Vector
) -> Plane:
    """The linearisation of one component of an event about (t, y)."""
    t, y, arrays = lax.stop_gradient((t, y, arrays))
    function, gradient = event.component(index, arrays), event.function.gradient_transform
    if event.size > 1 and event.function.has_forward_derivative:
        # In reverse mode, a NaN in another component would spoil this component's gradient.
        gradient = jax.jacfwd
    if gradient is None:
        raise TypeError(
            "JAX cannot differentiate this event's function (it may use a callback), which a reset "
            "and the derivatives of a crossing both need."
        )
    return Plane(t, function(t, y), *gradient(function, (0, 1))(t, y))


def planes_of(events: Events, arrays: tuple[Array, ...], t: Scalar, y: Vector) -> Plane:
    """The linearisations of all the components about (t, y), stacked."""

    def for_event(event: TracedEvent) -> Plane:
        if event.size == 1:
            return jax.tree.map(lambda x: x[None], plane_of(event, 0, arrays, t, y))
        indices = jnp.arange(event.size)
        return map_rows(lambda i: plane_of(event, i, arrays, t, y), indices, [event.function])

    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(for_event, events))


def drifting(
    velocity: Callable[[Scalar, Vector], Vector], t: Scalar, y: Vector, order: int
) -> Drift:
    """The solution of y' = velocity(t, y) after a time dt whose value is zero, and y' at t.

    The derivatives of y(t + dt) are exact up to `order`. The step is Euler's for order 1, and
    otherwise Heun's of third order.
    """
    start = velocity(t, y)

    def euler(dt: Scalar) -> Vector:
        return y + dt * lax.stop_gradient(start)

    def heun(dt: Scalar) -> Vector:
        third = y + dt / 3 * start
        two_thirds = y + 2 * dt / 3 * velocity(t + dt / 3, third)
        return y + dt / 4 * (start + 3 * velocity(t + 2 * dt / 3, two_thirds))

    return euler if order == 1 else heun, start


def time_to_surface(
    g: Callable[[Scalar, Vector], Scalar], t: Scalar, plane: Plane, drift: Drift, order: int
) -> Scalar:
    """The dt that solves g(t + dt, y(t + dt)) = 0. Its value is zero, but not its derivatives.

    Each Newton iteration, with the slope held fixed, makes one more order of derivative exact.
    """
    state_after, y_rate = drift
    slope = lax.stop_gradient(plane.rate(y_rate))
    slope = jnp.where(slope == 0, jnp.finfo(slope.dtype).tiny, slope)

    def iterate(dt: Scalar, _: None) -> tuple[Scalar, None]:
        y = state_after(dt)
        residual = g(t + dt, y)
        return dt - (residual - lax.stop_gradient(residual)) / slope, None

    zero = jnp.zeros_like(slope)
    return iterate(zero, None)[0] if order == 1 else lax.scan(iterate, zero, length=order)[0]


def moving_crossings(
    system: System,
    events: Events,
    problem: Problem,
    crossings: Crossing,
    ys: Float[Array, "rows d"],
) -> list[tuple[Float[Array, " n"], Float[Array, "n d"]]]:
    """Each event's recorded times and states, with derivatives that follow the moving crossings.

    `crossings` and `ys` are the whole table, and the derivatives of `ys` are at fixed times. The
    times that are returned are the user's.
    """
    first_rows = np.cumsum([0, *(event.capacity for event in events)])

    def for_event(i: int, event: TracedEvent) -> tuple[Array, Array]:
        rows = jax.tree.map(lambda x: x[first_rows[i] : first_rows[i + 1]], (crossings, ys))
        functions = [*system.functions, event.function]
        return map_rows(lambda row: _moving_row(system, event, problem, *row), rows, functions)

    return [for_event(i, event) for i, event in enumerate(events)]


class _Surroundings(NamedTuple):
    """What the derivative of a crossing needs, besides its time and state."""

    params: Params
    event_arrays: tuple[Array, ...]
    sign: Scalar
    component: Scalar
    rate: Float[Array, " v"]
    size: Vector
    """The natural size of the state, which scales the shift to one side of the surface."""


def _moving_row(
    system: System, event: TracedEvent, problem: Problem, crossing: Crossing, y: Vector
) -> tuple[Scalar, Vector]:
    """The time and state of one row of the table.

    A row with no crossing keeps its NaN state, whose cotangent the solve reports. For such a row
    the user's functions are called at (t0, y0), with no derivatives.
    """
    is_found = ~jnp.isnan(y[0])
    direction = problem.side(crossing.direction < 0)
    distance = direction.moving(crossing.t, crossing.jumps_passed)
    window = direction.windows[jnp.nan_to_num(crossing.jumps_passed).astype(jnp.int32)]

    def constant_unless_found(x: Array) -> Array:
        is_inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.where(is_found, x, lax.stop_gradient(x)) if is_inexact else x

    point = problem.t0 + crossing.direction * distance, y, window, crossing.sign
    start = problem.t0, problem.y0, problem.direction.windows[0, 0], jnp.ones_like(crossing.sign)
    t, safe_y, window, sign = select(is_found, point, start)
    t, safe_y, arrays, event_arrays = jax.tree.map(
        constant_unless_found, (t, safe_y, problem.params, event.arrays(problem))
    )
    surroundings = _Surroundings(
        Params(window, arrays),
        event_arrays,
        sign,
        jnp.nan_to_num(crossing.component),
        crossing.rate,
        problem.settings.natural_size(safe_y),
    )
    time, state = _on_surface(system, event, t, safe_y, surroundings)
    return jnp.where(is_found, time, y[0]), jnp.where(is_found, state, y)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _on_surface(
    system: System, event: TracedEvent, t: Scalar, y: Vector, surroundings: _Surroundings
) -> tuple[Scalar, Vector]:
    """(t, y) unchanged, with the derivatives of a point that stays on the event's surface."""
    return t, y


@_on_surface.defjvp
def _on_surface_jvp(system: System, event: TracedEvent, primals: Any, tangents: Any) -> Any:
    def moved(t: Scalar, y: Vector, around: _Surroundings) -> tuple[Scalar, Vector]:
        sign, index, known_rate, size = lax.stop_gradient(
            (around.sign, around.component, around.rate, around.size)
        )
        index = index.astype(jnp.int32)
        plane = plane_of(event, index, around.event_arrays, t, y)
        incoming = OneSidedRate(system, around.params, plane.beside(-sign, size))
        drift = drifting(incoming.matching(t, y, known_rate), t, y, EXACT_ORDERS)
        g = event.component(index, around.event_arrays)
        dt = time_to_surface(g, t, plane, drift, EXACT_ORDERS)
        return t + dt, drift[0](dt)

    return jax.jvp(moved, primals, tangents)
