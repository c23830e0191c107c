"""The records of the crossings that a march kept, with their derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import select
from ..._schemes.system import Params, System
from ..march.problem import Problem
from ..march.replay import moving_time
from .surface import EXACT_ORDERS, Scalar, Vector, Velocity, drifting, meet, plane_of
from .watched import Watched
from .watcher import Place


def moving_crossings(
    system: System,
    events: tuple[Watched, ...],
    problem: Problem,
    places: Place,
    ys: Float[Array, "rows d"],
) -> list[tuple[Float[Array, " n"], Float[Array, "n d"]]]:
    """Each event's times and states, which move as its crossings do. `ys` is at fixed times."""
    cuts = np.cumsum([0, *(event.capacity for event in events)])

    def record(i: int, event: Watched) -> tuple[Array, Array]:
        rows = jax.tree.map(lambda x: x[cuts[i] : cuts[i + 1]], (places, ys))
        one = functools.partial(_crossing, system, event, problem)
        can_be_mapped = system.field.can_be_mapped and event.function.can_be_mapped
        return jax.vmap(one)(rows) if can_be_mapped else lax.map(one, rows)

    return [record(*pair) for pair in enumerate(events)]


def _crossing(
    system: System, event: Watched, problem: Problem, row: tuple[Place, Vector]
) -> tuple[Scalar, Vector]:
    """A missing one keeps its NaN state, whose cotangent the solve reports, and shows the user's
    functions the start instead.
    """
    (place, y), sides = row, problem.sides
    is_found = ~jnp.isnan(y[0])
    side = jax.tree.map(lambda x: x[jnp.where(place.direction < 0, len(x) - 1, 0)], sides)
    distance = moving_time(place.t, place.jumps_passed, side)
    window = side.windows[jnp.nan_to_num(place.jumps_passed).astype(jnp.int32)]

    def guard(x: Array) -> Array:
        is_inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.where(is_found, x, lax.stop_gradient(x)) if is_inexact else x

    point = problem.origin + place.direction * distance, y, window, place.sign
    start = problem.origin, problem.y0, sides.windows[0, 0], jnp.ones_like(place.sign)
    t, safe, window, sign = select(is_found, point, start)
    t, safe, params, consts = jax.tree.map(guard, (t, safe, problem.params, event.consts(problem)))
    fixed = (
        sign,
        jnp.nan_to_num(place.component),
        place.velocity,
        problem.settings.natural_size(safe),
    )
    time, state = _moving(system, event, t, safe, (Params(window, params), consts, fixed))
    return jnp.where(is_found, time, y[0]), jnp.where(is_found, state, y)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _moving(
    system: System, event: Watched, t: Scalar, y: Vector, around: Any
) -> tuple[Scalar, Vector]:
    return t, y


@_moving.defjvp
def _moving_jvp(system: System, event: Watched, primals: Any, tangents: Any) -> Any:
    def met(t: Scalar, y: Vector, around: Any) -> tuple[Scalar, Vector]:
        (params, consts), (sign, index, known, size) = around[:2], lax.stop_gradient(around[2])
        function = event.component(index := index.astype(jnp.int32), consts)
        plane = plane_of(event, index, consts, t, y)
        velocity = Velocity(system, params, *plane.beside(-sign, size)).matching(t, y, known)
        drift = drifting(velocity, t, y, EXACT_ORDERS)
        dt = meet(lambda dt, y: function(t + dt, y), plane, drift, EXACT_ORDERS)
        return t + dt, drift[0](dt)

    return jax.jvp(met, primals, tangents)
