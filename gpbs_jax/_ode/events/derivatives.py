"""The derivatives of a crossing's time and state."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._tracing.function import Function
from ..._tracing.vectorise import select
from ..march.system import System

# Each Newton iteration with a frozen slope makes one more order of derivative exact.
_EXACT_ORDERS = 3


def follow_crossing(
    system: System,
    events: Function,
    index: int,
    point: tuple[Array, ...],
    start: tuple[Array, ...],
    params: Any,
) -> tuple[Float[Array, ""], Float[Array, " d"]]:
    """Given the state at a crossing's time held fixed, let both move as the crossing does.

    The `point` and the `start` each hold a time, a state and a window; `params` holds those of the
    field and of the events. The values are unchanged. A missing crossing keeps its NaN state, whose
    cotangent the solve reports, and shows the user's functions the start instead.
    """
    y = point[1]
    is_found = ~jnp.isnan(y[0])

    def guard(x: Array) -> Array:
        is_inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.where(is_found, x, lax.stop_gradient(x)) if is_inexact else x

    t, safe, window = select(is_found, point, start)
    t, safe, (params, consts) = jax.tree.map(guard, (t, safe, params))
    time, state = _crossing(system, events, index, t, safe, (window, params), consts)
    return jnp.where(is_found, time, y[0]), jnp.where(is_found, state, y)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _crossing(
    system: System, events: Function, index: int, t: Array, y: Array, params: Any, consts: Any
) -> tuple[Array, Array]:
    return t, y


@_crossing.defjvp
def _crossing_jvp(system: System, events: Function, index: int, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(_newton, system, events, index), primals, tangents)


def _newton(
    system: System, events: Function, index: int, t: Array, y: Array, params: Any, consts: Any
) -> tuple[Array, Array]:
    """Solve g(t + dt, y(t + dt)) = 0 for a dt whose value is zero but whose derivatives are not."""

    def velocity(t: Array, y: Array) -> Array:
        return system.rule.velocity(y, system(t, system.rule.position(y), params))

    def drift(dt: Array) -> Array:
        """Heun's third-order step."""
        third = y + dt / 3 * start
        two_thirds = y + 2 * dt / 3 * velocity(t + dt / 3, third)
        return y + dt / 4 * (start + 3 * velocity(t + 2 * dt / 3, two_thirds))

    def g(t: Array, y: Array) -> Array:
        return events(t, y, consts)[index]

    start = velocity(t, y)
    by_time, by_state = jax.grad(g, (0, 1))(t, y)
    slope = lax.stop_gradient(by_time + jnp.sum(by_state * start))

    def iterate(moved: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        residual = g(t + moved[0], moved[1])
        step = residual - lax.stop_gradient(residual)
        dt = moved[0] - step / jnp.where(slope == 0, jnp.finfo(t.dtype).tiny, slope)
        return (dt, drift(dt)), None

    (dt, state), _ = lax.scan(iterate, (jnp.zeros_like(t), y), length=_EXACT_ORDERS)
    return t + dt, state
