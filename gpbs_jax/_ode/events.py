"""Events as users see them, and the derivatives of their times and states."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._tracing.function import Function
from .system import System

# Each Newton iteration with a frozen slope makes one more order of derivative exact.
_EXACT_ORDERS = 3


class Event(eqx.Module):
    """Something to watch for during a solve: a zero of `fn(t, y, args)`.

    For a second-order problem `y` is the pair `(q, v)`. A zero at `t0` itself is not a crossing.

    Attributes:
        fn: Returns a real scalar, continuous along the solution.
        direction: +1 for crossings from negative to positive as the solve proceeds, -1 for the
            opposite, and 0 for both.
        terminal: Whether the first crossing ends the solve, successfully.
        max_count: How many crossings to keep. Later ones are only counted.
    """

    fn: Callable[[Any, Any, Any], ArrayLike]
    direction: int = eqx.field(default=0, static=True)
    terminal: bool = eqx.field(default=True, static=True)
    max_count: int = eqx.field(default=16, static=True)

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"An Event's fn must be callable as fn(t, y, args); got {self.fn!r}.")
        if self.direction not in (-1, 0, 1):
            raise ValueError(f"direction must be -1, 0 or 1; got {self.direction!r}.")
        if not isinstance(self.max_count, int) or self.max_count < 1:
            raise ValueError(f"max_count must be a positive integer; got {self.max_count!r}.")


class EventRecord(eqx.Module):
    """The crossings of one event, in the order met, padded with NaN to `max_count`."""

    ts: Float[Array, " max_count"]
    ys: PyTree
    count: Int[Array, ""]
    """All the crossings met, kept or not."""

    @property
    def overflowed(self) -> Bool[Array, ""]:
        """Whether there were more crossings than `max_count`."""
        return self.count > self.ts.shape[-1]


def follow_crossing(
    system: System, events: Function, index: int, t: Array, y: Array, params: Any, consts: Any
) -> tuple[Float[Array, ""], Float[Array, " d"]]:
    """Given the state at a crossing's time held fixed, let both move as the crossing does.

    The values are unchanged. A missing crossing keeps its NaN state, whose cotangent the sweep
    reports, and touches nothing else.
    """
    is_found = ~jnp.isnan(y[0])

    def guard(x: Array) -> Array:
        is_inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.where(is_found, x, lax.stop_gradient(x)) if is_inexact else x

    time, state = _crossing(system, events, index, *jax.tree.map(guard, (t, y, params, consts)))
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
