"""Put a solve together: the trajectory, its error bars, and the records of its events."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._ensemble.primitive import bind, vary_together
from .._methods.base import Method
from .._stats import Stats
from .._status import Status
from .accuracy.reference import Posterior, Reference
from .dense import KNOTS, Dense
from .events.event import EventRecord
from .events.records import Records
from .events.watcher import EventWatcher
from .inputs import Controls
from .march.leg import Problem, Settings
from .march.legs import Summary
from .march.system import System
from .march.times import Times, side_of
from .trajectory import Trajectory

# Up to this many outputs take side steps, unless the field is costly. On a cheap one, the paths of
# an ensemble take as long as two side steps on every segment.
_FEW_OUTPUTS = 32
# A stiff path takes seven side steps.
_FEW_STIFF_OUTPUTS = 256

Rows = Float[Array, "n d"]


class Inputs(NamedTuple):
    """The arrays of a solve, flat."""

    y0: Float[Array, " d"]
    controls: Controls
    params: tuple[Array, ...]
    event_params: tuple[Array, ...]
    level_rtol: Float[Array, ""] | None = None
    """As in `Settings`."""


class Outcome(NamedTuple):
    """A solution whose states are still flat."""

    ys: Rows
    std: Rows | None
    refined: Rows | None
    status: Int[Array, ""]
    stats: Stats
    events: tuple[EventRecord, ...]
    crossing_std: Rows | None
    """Of the state at each crossing's time."""
    dense: Dense | None


@dataclasses.dataclass(frozen=True)
class Plan:
    system: System
    method: Method
    watcher: EventWatcher | None
    error_bars: bool
    dense: bool

    def run(self, inputs: Inputs) -> Outcome:
        inputs = vary_together(inputs)
        y0, controls = inputs.y0, inputs.controls
        t0 = controls.ts.part(0) if controls.t0 is None else controls.t0
        elapsed, is_valid = controls.ts.since(t0), controls.is_valid()
        # By default the first output is the initial state, and needs no leg.
        is_given = int(controls.t0 is None and len(elapsed) > 1 and not self._has_impulses)
        few = 1 if self.system.field.has_large_products else _FEW_OUTPUTS
        few = few if self.system.rule.is_explicit else _FEW_STIFF_OUTPUTS
        has_many = len(elapsed) - is_given > few
        # Many outputs keep a row for it all the same, so that they need not be copied.
        skip = 0 if has_many else is_given
        asked = jnp.where(is_valid, elapsed.at[:is_given].set(jnp.nan)[skip:], jnp.nan)
        problem = self._problem(inputs, t0, asked)

        uses_paths = has_many or self.dense or self.watcher is not None
        trajectory = Trajectory(
            self.system, self.method, uses_paths, self.watcher, KNOTS * self.dense, self._gives_up
        )
        fixed = problem._replace(event_params=lax.stop_gradient(problem.event_params))
        rows, summary = bind(trajectory, fixed)
        capacities = () if self.watcher is None else self.watcher.capacities
        found, crossings, knots = jnp.split(rows, np.cumsum([len(asked), sum(capacities)]))

        def in_full(rows: Rows) -> Rows:
            return jnp.pad(rows[: len(asked)], ((skip, 0), (0, 0)))

        ys, start = in_full(found), jnp.where(is_valid, y0, jnp.nan)[None]
        is_start = (elapsed == 0)[:, None] & ~self._starts_with_impulse(problem)
        is_copied = is_start & jnp.isnan(ys) | (np.arange(len(ys)) < is_given)[:, None]
        ys = jnp.where(is_copied, start, ys)

        std = refined = at_crossings = finer_summary = None
        if self.error_bars:
            finer, finer_summary = self._reference(problem, summary, found, uses_paths)
            at_outputs = jax.tree.map(in_full, finer)
            std = jnp.where(is_start & ~jnp.isnan(ys), 0, at_outputs.deviation(ys))
            refined = jnp.where(is_copied, start, at_outputs.mean)
            at_crossings = jax.tree.map(lambda x: x[len(asked) :][: len(crossings)], finer)

        records = ()
        if self.watcher is not None:
            records = Records(self.system, self.watcher, problem)(summary, crossings, at_crossings)
        dense = None
        if self.dense:
            dense = Dense.of(trajectory, t0, fixed, summary, knots, finer_summary)
        return Outcome(
            ys=ys,
            std=std,
            refined=refined,
            status=jnp.where(is_valid, summary.status, jnp.int32(Status.INVALID_INPUT)),
            stats=Stats(*summary.counts),
            events=records,
            crossing_std=None if at_crossings is None else at_crossings.deviation(crossings),
            dense=dense,
        )

    @property
    def _gives_up(self) -> bool:
        """Only where `stiff=True` is the remedy, and no event can end or change the problem."""
        events, rule = () if self.watcher is None else self.watcher.events, self.system.rule
        is_foreseeable = not any(event.terminal or event.has_reset for event in events)
        return rule.is_explicit and rule.parts == 1 and is_foreseeable

    @property
    def _has_impulses(self) -> bool:
        return self.system.changes is not None and self.system.changes.impulse is not None

    def _starts_with_impulse(self, problem: Problem) -> Bool[Array, ""]:
        return jnp.any(problem.sides.jumps == 0) if self._has_impulses else jnp.bool_(False)

    def _problem(self, inputs: Inputs, t0: Times, elapsed: Float[Array, " n"]) -> Problem:
        y0, controls, params, event_params, level_rtol = inputs
        both = jnp.array([1, -1], y0.dtype)
        directions = both if len(elapsed) > 1 else jnp.where(elapsed < 0, both[1], both[0])
        sides = jax.vmap(
            lambda way: side_of(way, t0, controls.ts, controls.jump_ts, self._has_impulses)
        )(directions)
        fixed, zero = lax.stop_gradient(controls), jnp.zeros((), y0.dtype)
        settings = Settings(
            rtol=fixed.rtol,
            atol=fixed.atol,
            first_step=zero if fixed.first_step is None else fixed.first_step,
            max_step=zero + jnp.inf if fixed.max_step_size is None else fixed.max_step_size,
            max_steps=fixed.max_steps,
            level_rtol=lax.stop_gradient(level_rtol),
        )
        return Problem(y0, t0.high, params, elapsed, sides, settings, event_params)

    def _reference(
        self, problem: Problem, summary: Summary, ys: Rows, uses_paths: bool
    ) -> tuple[Posterior, Summary]:
        """The finer solve, which keeps clear of whatever ended the first.

        Its rows are the outputs, then the crossings, and then the ends of dense output.
        """
        sides, extent, places = problem.sides, summary.extent, summary.places
        parts = [jnp.where(jnp.isnan(ys[:, 0]), jnp.nan, problem.elapsed)]
        parts += [] if places is None else [places.direction * places.distance]
        parts += [jnp.where(extent >= 0, sides.direction * extent, jnp.nan)] * self.dense
        elapsed, epochs = jnp.concatenate(parts), None
        if places is not None and self.system.changes is not None:
            around = len(ys), len(extent) * self.dense
            epochs = jnp.pad(places.epoch, around, constant_values=jnp.nan)
        along = sides.direction[:, None] * lax.stop_gradient(elapsed)[None]
        sides = sides._replace(end=jnp.nan_to_num(jnp.nanmax(along, axis=1, initial=0)))
        problem = problem._replace(elapsed=elapsed, sides=sides, epochs=epochs)
        return Reference.of(self.system, uses_paths, KNOTS * self.dense)(problem)
