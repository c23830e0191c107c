"""The records of the crossings that a march kept, with their derivatives and error bars."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._tracing.function import Function
from ..._tracing.vectorise import select
from ..accuracy.reference import Posterior
from ..march.leg import Problem
from ..march.legs import Summary
from ..march.replay import moving_time
from ..march.run import Place
from ..march.system import System
from .event import EventRecord
from .surface import EXACT_ORDERS, Crossing, Scalar, Surface, Vector
from .watcher import EventWatcher, Watched


@dataclasses.dataclass(frozen=True, eq=False)
class Records:
    system: System
    watcher: EventWatcher
    problem: Problem

    def __call__(
        self, summary: Summary, ys: Float[Array, "rows d"], finer: Posterior | None
    ) -> tuple[EventRecord, ...]:
        """`ys` and `finer` are at the crossings' times, held fixed."""
        cuts = np.cumsum([0, *self.watcher.capacities])

        def record(i: int, event: Watched) -> EventRecord:
            rows = jax.tree.map(lambda x: x[cuts[i] : cuts[i + 1]], (summary.places, ys, finer))
            one = functools.partial(self._crossing, event)
            can_be_mapped = self.system.field.can_be_mapped and event.function.can_be_mapped
            ts, states, std = jax.vmap(one)(rows) if can_be_mapped else lax.map(one, rows)
            return EventRecord(ts, states, summary.crossings[i], rows[0].sign, std)

        return tuple(record(*pair) for pair in enumerate(self.watcher.events))

    def _crossing(
        self, event: Watched, row: tuple[Place, Vector, Posterior | None]
    ) -> tuple[Scalar, Vector, Scalar | None]:
        """Its time and state, which move as the crossing does, and the time's deviation.

        A missing crossing keeps its NaN state, whose cotangent the solve reports, and shows the
        user's functions the start instead.
        """
        (place, y, finer), problem = row, self.problem
        is_found, sides = ~jnp.isnan(y[0]), problem.sides
        side = jax.tree.map(lambda x: x[jnp.where(place.direction < 0, len(x) - 1, 0)], sides)
        distance = moving_time(place.distance, place.jumps_passed, side)
        window = side.windows[jnp.nan_to_num(place.jumps_passed).astype(jnp.int32)]

        def guard(x: Array) -> Array:
            is_inexact = jnp.issubdtype(x.dtype, jnp.inexact)
            return jnp.where(is_found, x, lax.stop_gradient(x)) if is_inexact else x

        point = problem.origin + place.direction * distance, y, window, place.sign
        start = problem.origin, problem.y0, sides.windows[0, 0], jnp.ones_like(place.sign)
        t, safe, window, sign = select(is_found, point, start)
        consts = problem.params if event.has_reset else problem.event_params
        t, safe, params, consts = jax.tree.map(guard, (t, safe, problem.params, consts))
        around = (window, params), consts, lax.stop_gradient(problem.settings.natural_size(safe))

        crossing = Crossing(t, safe, sign, place.velocity)
        time, state = _moving(self.system, event.function, crossing, around)
        std = None
        if finer is not None:
            fixed, (params, consts, size) = lax.stop_gradient((crossing, around))
            surface = Surface(self.system, params, event.function, consts, size)
            std = _deviation(surface, fixed, lax.stop_gradient(finer))
            std = jnp.where(is_found, std, jnp.nan)
        return jnp.where(is_found, time, y[0]), jnp.where(is_found, state, y), std


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _moving(
    system: System, function: Function, crossing: Crossing, around: Any
) -> tuple[Scalar, Vector]:
    return crossing.t, crossing.y


@_moving.defjvp
def _moving_jvp(system: System, function: Function, primals: Any, tangents: Any) -> Any:
    def meet(crossing: Crossing, around: Any) -> tuple[Scalar, Vector]:
        surface = Surface(system, around[0], function, around[1], lax.stop_gradient(around[2]))
        dt, y = surface.corrected(crossing).meet(crossing, EXACT_ORDERS)
        return crossing.t + dt, y

    return jax.jvp(meet, primals, tangents)


def _deviation(surface: Surface, crossing: Crossing, finer: Posterior) -> Scalar:
    """The finer solution's distance from the surface, and its doubt, over the speed across it."""
    t, y, sign, _ = crossing
    if surface.function.gradient is None:
        return jnp.full_like(t, jnp.inf)
    plane = surface.plane(t, y)
    gap = plane.value + jnp.sum(plane.by_state * (finer.mean - y))
    doubts = plane.by_state * finer.doubt(y)
    rate = plane.rate(surface.corrected(crossing).velocity(plane, -sign)(t, y))
    across = jnp.hypot(gap, jnp.max(jnp.abs(doubts))) / rate
    std = jnp.hypot(across, jnp.finfo(t.dtype).eps / 2 * t)
    return jnp.where(jnp.isnan(std), jnp.inf, std)
