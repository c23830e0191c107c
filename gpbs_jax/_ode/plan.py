"""Put a solve together: the trajectory, its error bars, and the records of its events."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._ensemble.primitive import bind, vary_together
from .._methods.base import Method
from .._stats import Stats
from .._status import Status
from .accuracy.reference import Reference, deviation
from .dense import KNOTS, Dense
from .events.derivatives import follow_crossing
from .events.event import EventRecord
from .events.search import EventWatcher
from .inputs import Controls
from .march.leg import Problem, Settings, distances
from .march.legs import Summary
from .march.system import System
from .march.times import Times, side_of
from .trajectory import Trajectory

# Up to this many outputs take side steps, unless the field is costly. On a cheap one, the paths of
# an ensemble take as long as two side steps on every segment.
_FEW_OUTPUTS = 32


class Outcome(NamedTuple):
    """A solution whose states are still flat."""

    ys: Float[Array, "n d"]
    std: Float[Array, "n d"] | None
    status: Int[Array, ""]
    stats: Stats
    events: tuple[EventRecord, ...]
    dense: Dense | None


@dataclasses.dataclass(frozen=True)
class Plan:
    system: System
    method: Method
    watcher: EventWatcher | None
    error_bars: bool
    dense: bool

    def run(
        self,
        y0: Float[Array, " d"],
        controls: Controls,
        params: tuple[Array, ...],
        event_params: tuple[Array, ...],
    ) -> Outcome:
        """`controls.atol` is flat here."""
        y0, controls, params, event_params = vary_together((y0, controls, params, event_params))
        t0 = controls.ts.part(0) if controls.t0 is None else controls.t0
        elapsed, is_valid = controls.ts.since(t0), controls.is_valid()
        # By default the first output is the initial state, and needs no leg.
        is_given = int(controls.t0 is None and len(elapsed) > 1)
        few = 1 if self.system.field.has_large_products else _FEW_OUTPUTS
        has_many = len(elapsed) - is_given > few
        # Many outputs keep a row for it all the same, so that they need not be copied.
        skip = 0 if has_many else is_given
        asked = jnp.where(is_valid, elapsed.at[:is_given].set(jnp.nan)[skip:], jnp.nan)
        problem = _problem(y0, t0, asked, controls, params)._replace(
            event_params=lax.stop_gradient(event_params)
        )

        uses_paths = has_many or self.dense or self.watcher is not None
        trajectory = Trajectory(
            self.system, self.method, uses_paths, self.watcher, KNOTS * self.dense
        )
        rows, summary = bind(trajectory, problem)
        capacities = () if self.watcher is None else self.watcher.capacities
        ys, crossings, knots = jnp.split(rows, np.cumsum([len(asked), sum(capacities)]))
        posterior, finer = (
            self._reference(problem, summary, uses_paths) if self.error_bars else (None, None)
        )

        is_start, start = (elapsed == 0)[:, None], jnp.where(is_valid, y0, jnp.nan)[None]
        ys = jnp.pad(ys, ((skip, 0), (0, 0)))
        ys = jnp.where(
            is_start & jnp.isnan(ys) | (np.arange(len(ys)) < is_given)[:, None], start, ys
        )
        std = None
        if posterior is not None:
            std = deviation(ys, jnp.pad(posterior[: len(asked)], ((skip, 0), (0, 0))))
            std = jnp.where(is_start & ~jnp.isnan(ys), 0, std)

        status = jnp.where(is_valid, summary.status, jnp.int32(Status.INVALID_INPUT))
        records = self._records(problem._replace(event_params=event_params), summary, crossings)
        dense = Dense.of(trajectory, t0, problem, summary, knots, finer) if self.dense else None
        return Outcome(ys, std, status, Stats(*summary.counts), records, dense)

    def _reference(
        self, problem: Problem, summary: Summary, uses_paths: bool
    ) -> tuple[Array, Summary]:
        """The finer solve, which keeps clear of whatever ended the first."""
        sides, extent = problem.sides, summary.extent
        elapsed = problem.elapsed
        is_reached = jnp.any(
            jax.vmap(distances, (None, 0))(elapsed, sides) <= extent[:, None], axis=0
        )
        elapsed = jnp.where(is_reached, elapsed, jnp.nan)
        if self.dense:
            elapsed = jnp.concatenate(
                [elapsed, jnp.where(extent >= 0, sides.direction * extent, jnp.nan)]
            )
        ends = jnp.nanmax(sides.direction[:, None] * elapsed[None], axis=1, initial=0)
        problem = problem._replace(elapsed=elapsed, sides=sides._replace(end=jnp.nan_to_num(ends)))
        return Reference(self.system, uses_paths, KNOTS * self.dense)(problem)

    def _records(
        self, problem: Problem, summary: Summary, ys: Float[Array, "rows d"]
    ) -> tuple[EventRecord, ...]:
        watcher, sides = self.watcher, problem.sides
        if watcher is None or summary.crossing_times is None:
            return ()

        def slot(index: int, crossing: tuple[Array, ...]) -> tuple[Array, Array]:
            (distance, direction), y = crossing
            side = jnp.where(direction < 0, len(sides.end) - 1, 0)
            passed = jnp.searchsorted(lax.stop_gradient(sides.jumps)[side], distance)
            point = problem.origin + direction * distance, y, sides.windows[side, passed]
            start = problem.origin, problem.y0, sides.windows[0, 0]
            params = problem.params, problem.event_params
            return follow_crossing(self.system, watcher.function, index, point, start, params)

        def record(index: int, *crossings: Array) -> EventRecord:
            one = functools.partial(slot, index)
            can_be_mapped = self.system.field.can_be_mapped and watcher.function.can_be_mapped
            ts, ys = jax.vmap(one)(crossings) if can_be_mapped else lax.map(one, crossings)
            return EventRecord(ts, ys, summary.crossings[index])

        cuts = np.cumsum(watcher.capacities[:-1], dtype=int)
        parts = zip(jnp.split(summary.crossing_times, cuts), jnp.split(ys, cuts), strict=True)
        return tuple(record(index, *part) for index, part in enumerate(parts))


def _problem(
    y0: Float[Array, " d"],
    t0: Times,
    elapsed: Float[Array, " n"],
    controls: Controls,
    params: tuple[Array, ...],
) -> Problem:
    both = jnp.array([1, -1], y0.dtype)
    directions = both if len(elapsed) > 1 else jnp.where(elapsed < 0, both[1], both[0])
    sides = jax.vmap(lambda direction: side_of(direction, t0, controls.ts, controls.jump_ts))(
        directions
    )
    fixed, zero = lax.stop_gradient(controls), jnp.zeros((), y0.dtype)
    settings = Settings(
        rtol=fixed.rtol,
        atol=fixed.atol,
        first_step=zero if fixed.first_step is None else fixed.first_step,
        max_step=zero + jnp.inf if fixed.max_step_size is None else fixed.max_step_size,
        max_steps=fixed.max_steps,
    )
    return Problem(y0, t0.high, params, elapsed, sides, settings)
