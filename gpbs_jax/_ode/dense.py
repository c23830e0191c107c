"""Dense output: keep a fixed number of knots, and take the march up again from them.

Keeping every path would need memory for `max_steps` of them. From a knot the march takes the same
segments as before, so it reads the same paths, and it inherits every derivative and the error bars.
"""

import abc
import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from .._rules.path import evaluate_series
from .._schemes.extended import ExtendedField
from .march.knots import Knot, Knots
from .march.legs import Summary
from .march.problem import Problem, Settings
from .march.replay import moving_time
from .march.times import Times
from .regularisation import at_fixed_times
from .route import solved
from .siblings import Siblings, finer_trajectory
from .trajectory import Trajectory

# On each leg. One evaluation then costs a segment or two, or 1% of a long solve.
KNOTS = 127
# Up to this many times each resume from a knot. More are read in one march over the whole interval.
_FEW_TIMES = 64
# A table samples each segment so many times. A path has no more coefficients than this.
_SAMPLES = 17

Rows = Float[Array, "n d"]


class Interval(eqx.Module):
    """A solution that is known between its output times."""

    t0: Times
    directions: Float[Array, " legs"]
    extent: Float[Array, " legs"]

    @abc.abstractmethod
    def at(self, elapsed: Float[Array, " n"], with_std: bool) -> tuple[Rows, Rows | None]:
        """States and deviations, at times since t0 that are inside the interval or NaN."""

    def evaluate(self, t: Times, with_std: bool) -> tuple[Rows, Rows | None]:
        elapsed, extent = t.since(self.t0), lax.stop_gradient(self.extent)[:, None]
        # An event's reported time may lie a rounding error beyond the end that it set.
        rounded = jnp.abs(elapsed) + jnp.where(t.low == 0, jnp.abs(t.high), 0)
        slack = 2 * jnp.finfo(extent.dtype).eps * rounded
        along = self.directions[:, None] * elapsed[None]
        is_inside = (along >= 0) & (along <= extent + slack[None]) & (extent >= 0)
        inside = jnp.clip(
            lax.stop_gradient(elapsed), -jnp.maximum(extent[-1], 0), jnp.maximum(extent[0], 0)
        )
        elapsed = inside + (elapsed - lax.stop_gradient(elapsed))
        return self.at(jnp.where(jnp.any(is_inside, axis=0), elapsed, jnp.nan), with_std)

    def leg_of(self, elapsed: Float[Array, ""]) -> Int[Array, ""]:
        """The backward leg takes t0 too, if it is the only one that was run."""
        is_backward = (elapsed < 0) | (elapsed == 0) & (self.extent[0] < 0)
        return jnp.where(is_backward, len(self.extent) - 1, 0)


class Dense(Interval):
    """Knots have a leading axis of legs."""

    trajectory: Trajectory = eqx.field(static=True)
    problem: Problem
    knots: Knots
    states: Float[Array, "legs n d"]
    """Those at the knots, with their derivatives."""
    siblings: Siblings | None
    finer_knots: Knots | None
    """With an axis of siblings before that of legs."""

    @classmethod
    def of(
        cls,
        trajectory: Trajectory,
        t0: Times,
        problem: Problem,
        summary: Summary,
        states: Rows,
        siblings: Siblings | None,
        finer: Summary | None,
    ) -> "Dense":
        assert summary.knots is not None
        watcher = trajectory.watcher and trajectory.watcher.for_replay()
        return cls(
            t0,
            problem.sides.direction,
            summary.extent,
            dataclasses.replace(
                trajectory, watcher=watcher, saving=None, dense_knots=0, is_sorted=False
            ),
            problem._replace(
                elapsed=problem.elapsed[:0],
                last=None,
                settings=problem.settings._replace(max_steps=problem.settings.ample_steps),
                event_params=problem.event_params if watcher and watcher.events else (),
            ),
            summary.knots,
            states.reshape(*summary.knots.rows.shape[:2], -1),
            siblings,
            None if finer is None else finer.knots,
        )

    def at(self, elapsed: Float[Array, " n"], with_std: bool) -> tuple[Rows, Rows | None]:
        ys = self._read(self.trajectory, self.problem, self.knots, self.states, elapsed)
        if isinstance(field := self.trajectory.system.field, ExtendedField):
            start = self.problem.origin, self.problem.y0, self.problem.params
            ys = at_fixed_times(field, start[0] + elapsed, ys, start)
        if not with_std or self.siblings is None:
            return ys, None
        fixed, siblings, elapsed = lax.stop_gradient((self, self.siblings, elapsed))

        def finer(sibling: tuple[Settings, Knots]) -> Rows:
            bounds = fixed.problem.bounds._replace(atol_share=siblings.bounds.atol_share)
            problem = fixed.problem._replace(settings=sibling[0], bounds=bounds)
            return fixed._read(
                finer_trajectory(self.trajectory), problem, sibling[1], None, elapsed
            )

        rows = lax.map(finer, (siblings.settings, fixed.finer_knots))
        std = siblings.deviation(ys, rows, siblings.spread(ys, elapsed))
        return ys, jnp.where((elapsed == 0)[:, None] & (ys == fixed.problem.y0[None]), 0, std)

    def __deepcopy__(self, memo: Any) -> "Dense":
        return self

    def __reduce__(self) -> Any:
        """A traced field cannot be pickled, but by now the number of segments is known."""
        if self.trajectory.scheme.stretches:
            raise TypeError(
                "A regularised solution with dense=True cannot be pickled, since no polynomial in "
                "time follows its segments. Evaluate it, and save those arrays."
            )
        # Rounding may give the march a few more this time.
        num_knots = (KNOTS + 16) * int(np.max(self.knots.stride, initial=1)) | 1
        tabulate = functools.partial(Dense._tabulate, num_knots=num_knots)
        for _ in self.extent.shape[:-1]:
            tabulate = jax.vmap(tabulate)
        table = jax.jit(tabulate)(self)
        return Table, tuple(getattr(table, field.name) for field in dataclasses.fields(table))

    def _read(
        self,
        trajectory: Trajectory,
        problem: Problem,
        knots: Knots,
        states: Array | None,
        elapsed: Float[Array, " n"],
    ) -> Rows:
        def resumed(elapsed: Float[Array, ""]) -> Float[Array, " d"]:
            leg = self.leg_of(elapsed)
            side, times = jax.tree.map(lambda x: x[leg], (problem.sides, knots.columns[:2]))
            row = jnp.maximum(jnp.sum((jnp.abs(elapsed) - times[0]) - times[1] > 0) - 1, 0)
            knot = Knot.unpack(*jax.tree.map(lambda x: x[leg, row], lax.stop_gradient(knots[1:])))
            y0, start = (
                knot.y if states is None else states[leg, row],
                knot._replace(t=moving_time(knot.t, knot.jumps_passed, side)),
            )
            elapsed = jnp.where(jnp.isfinite(knot.t), elapsed, jnp.nan)[None]
            sides = jax.tree.map(lambda x: x[None], side)
            bounds = jax.tree.map(lambda x: x[:1], problem.bounds)
            own = problem._replace(y0=y0, elapsed=elapsed, sides=sides, bounds=bounds, resume=start)
            return solved(trajectory, own)[0].outputs[0]

        if len(elapsed) > _FEW_TIMES:
            elapsed = jnp.where(jnp.any(jnp.isfinite(knots.columns.t)), elapsed, jnp.nan)
            whole = problem._replace(elapsed=elapsed, knots=lax.stop_gradient(knots))
            return solved(trajectory, whole)[0].outputs
        return jax.vmap(resumed)(elapsed)

    def _tabulate(self, num_knots: int) -> "Table":
        ends = jnp.where(self.extent >= 0, self.directions * self.extent, jnp.nan)
        every = dataclasses.replace(self.trajectory, dense_knots=num_knots)
        knots = solved(every, self.problem._replace(elapsed=ends, knots=self.knots))[1].knots
        assert knots is not None
        starts = knots.columns.t
        lengths = jnp.minimum(starts[:, 1:], self.extent[:, None]) - starts[:, :-1]
        has_changes = self.trajectory.watcher is not None
        shares = _shares(has_changes).astype(starts.dtype)
        along = starts[:, :-1, None] + lengths[..., None] * shares[None, None]
        elapsed = self.directions[:, None, None] * jnp.minimum(along, self.extent[:, None, None])
        rows = self.at(elapsed.ravel(), with_std=True)
        ys, std = jax.tree.map(lambda x: x.reshape(*elapsed.shape, -1), rows)
        return Table(
            self.t0, self.directions, self.extent, starts[:, :-1], lengths, ys, std, has_changes
        )


class Table(Interval):
    """What a dense solution is once pickled: samples of every path, and no field."""

    starts: Float[Array, "legs segments"]
    lengths: Float[Array, "legs segments"]
    ys: Float[Array, "legs segments shares d"]
    std: Float[Array, "legs segments shares d"] | None
    has_changes: bool = eqx.field(static=True)

    def at(self, elapsed: Float[Array, " n"], with_std: bool) -> tuple[Rows, Rows | None]:
        shares = _shares(self.has_changes)
        to_series = np.linalg.inv(chebyshev.chebvander(2 * shares - 1, _SAMPLES - 1))
        shares = shares.astype(elapsed.dtype)

        def one(elapsed: Float[Array, ""]) -> tuple[Array, Array | None]:
            leg = self.leg_of(elapsed)
            along = self.directions[leg] * elapsed
            row = jnp.maximum(jnp.searchsorted(self.starts[leg], along, side="right") - 1, 0)
            length, ys = self.lengths[leg, row], self.ys[leg, row]
            share = (along - self.starts[leg, row]) / jnp.where(length > 0, length, 1)
            series = jnp.matmul(to_series.astype(ys.dtype), ys - ys[:1], precision="highest")
            y = ys[0] + evaluate_series(series, share)
            if not with_std or self.std is None:
                return y, None
            return y, jax.vmap(jnp.interp, (None, None, 1))(share, shares, self.std[leg, row])

        return jax.vmap(one)(elapsed)


def _shares(has_changes: bool) -> Float[np.ndarray, " shares"]:
    """Where a table samples a segment: not at its ends, if the state may change there."""
    return ((chebyshev.chebpts1 if has_changes else chebyshev.chebpts2)(_SAMPLES) + 1) / 2
