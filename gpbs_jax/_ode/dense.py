"""Dense output: the solution at any time, found by taking the loop up again from a checkpoint.

To keep every interpolant would take memory for `max_steps` of them. From a checkpoint, the loop
takes the same segments as before and so finds the same interpolants. Dense output thereby inherits
every derivative, and the error bars.

A traced field cannot be pickled. So a pickled solution holds a `Sampled` table instead.
"""

import abc
import dataclasses
import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from .._arrays import matmul, with_tangent
from .._schemes.interpolant import evaluate_chebyshev
from .._schemes.system import Scalar, Vector
from .checkpoints import Checkpoints
from .derivatives.route import solved
from .error_bars import ErrorModel, References, reference_trajectory
from .loop import Summary
from .problem import Problem, Settings, Times
from .trajectory import Trajectory

DENSE_CHECKPOINTS = 127
"""In each direction. One evaluation then costs a segment or two, or 1% of a long solve."""

# Up to _FEW_TIMES are each reached from a checkpoint. More are read in one replay of everything.
_FEW_TIMES = 64
# A pickle samples each segment _NUM_SAMPLES times. No interpolant has more coefficients than that.
_NUM_SAMPLES = 17
# Rounding may give the replay for a pickle a few more segments: _SPARE_ROWS for each separation.
_SPARE_ROWS = 16

States = Float[Array, "n d"]


class Continuous(eqx.Module):
    """A solution that is known between its output times."""

    t0: Times
    signs: Float[Array, " directions"]
    extent: Float[Array, " directions"]
    """See `Summary.extent`."""

    @abc.abstractmethod
    def at(self, elapsed: Float[Array, " n"], with_std: bool) -> tuple[States, States | None]:
        """The states and deviations at some times since t0, each inside the solved range or NaN."""

    def evaluate(self, t: Times, with_std: bool) -> tuple[States, States | None]:
        """`at` for the user's times, with NaN for any outside the solved range."""
        elapsed, extent = t.since(self.t0), lax.stop_gradient(self.extent)[:, None]
        # The reported time of a terminal event may lie a rounding error beyond the end that it set.
        rounded = jnp.abs(elapsed) + jnp.where(t.low == 0, jnp.abs(t.high), 0)
        slack = 2 * jnp.finfo(extent.dtype).eps * rounded
        along = self.signs[:, None] * elapsed[None]
        is_inside = (along >= 0) & (along <= extent + slack[None]) & (extent >= 0)
        bounds = -jnp.maximum(extent[-1], 0), jnp.maximum(extent[0], 0)
        elapsed = with_tangent(jnp.clip(elapsed, *bounds), elapsed)
        return self.at(jnp.where(jnp.any(is_inside, axis=0), elapsed, jnp.nan), with_std)

    def direction_of(self, elapsed: Scalar) -> Int[Array, ""]:
        """The number of a time's direction. t0 is backwards only if no step was taken forwards."""
        is_backward = (elapsed < 0) | (elapsed == 0) & (self.extent[0] < 0)
        return jnp.where(is_backward, len(self.extent) - 1, 0)


class Dense(Continuous):
    trajectory: Trajectory = eqx.field(static=True)
    problem: Problem
    checkpoints: Checkpoints
    """With a leading axis of directions."""
    states: Float[Array, "directions n d"]
    """The states at the checkpoints again, with their derivatives."""
    error_model: ErrorModel | None
    reference_checkpoints: Checkpoints | None
    """With leading axes of reference solves and directions."""

    @classmethod
    def of(
        cls,
        trajectory: Trajectory,
        t0: Times,
        problem: Problem,
        summary: Summary,
        states: States,
        references: References | None,
    ) -> Self:
        detector = trajectory.integrator.detector
        detector = detector and detector.for_replay()
        trajectory = trajectory.changed(detector=detector, save=None, num_checkpoints=0)
        problem = problem._replace(
            elapsed=problem.elapsed[:0],
            last_output=None,
            settings=problem.settings._replace(max_steps=problem.settings.ample_steps),
            event_params=problem.event_params if detector and detector.events else (),
        )
        return cls(
            t0,
            problem.direction.sign,
            summary.extent,
            dataclasses.replace(trajectory, is_sorted=False),
            problem,
            summary.checkpoints,
            states.reshape(problem.num_directions, -1, states.shape[-1]),
            references and references.model,
            references and references.summaries.checkpoints,
        )

    def at(self, elapsed: Float[Array, " n"], with_std: bool) -> tuple[States, States | None]:
        ys = self._read(self.trajectory, self.problem, self.checkpoints, self.states, elapsed)
        if not with_std or self.error_model is None:
            return ys, None
        fixed, model, elapsed = lax.stop_gradient((self, self.error_model, elapsed))

        def reference(own: tuple[Settings, Checkpoints]) -> States:
            settings, checkpoints = own
            limits = fixed.problem.limits._replace(atol_factor=model.limits.atol_factor)
            problem = fixed.problem._replace(settings=settings, limits=limits)
            trajectory = reference_trajectory(self.trajectory)
            return fixed._read(trajectory, problem, checkpoints, None, elapsed)

        references = lax.map(reference, (model.settings, fixed.reference_checkpoints))
        std = model.std(ys, references, model.own_std(ys, elapsed))
        return ys, jnp.where((elapsed == 0)[:, None] & (ys == fixed.problem.y0[None]), 0, std)

    def _read(
        self,
        trajectory: Trajectory,
        problem: Problem,
        checkpoints: Checkpoints,
        states: Array | None,
        elapsed: Float[Array, " n"],
    ) -> States:
        """The states of one solve at some times. `states` are needed only for derivatives."""
        checkpoints = lax.stop_gradient(checkpoints)
        nodes = checkpoints.records.unpack().node

        def from_checkpoint(elapsed: Scalar) -> Vector:
            number = self.direction_of(elapsed)
            is_before = (jnp.abs(elapsed) - nodes.t[number]) - nodes.t_low[number] > 0
            index = jnp.maximum(jnp.sum(is_before) - 1, 0)
            tables = checkpoints._replace(separation=None)
            start = jax.tree.map(lambda x: x[number, index][None], tables).at(jnp.int32(0))
            direction, node = (
                jax.tree.map(lambda x: x[number], problem.direction),
                start.record.node,
            )
            moving = node._replace(t=direction.moving(node.t, node.jumps_passed))
            own = problem._replace(
                y0=node.y if states is None else states[number, index],
                elapsed=jnp.where(jnp.isfinite(node.t), elapsed, jnp.nan)[None],
                direction=jax.tree.map(lambda x: x[None], direction),
                limits=jax.tree.map(lambda x: x[:1], problem.limits),
                resume=start._replace(record=start.record._replace(node=moving)),
            )
            return solved(trajectory, own)[0].outputs[0]

        if len(elapsed) <= _FEW_TIMES:
            return jax.vmap(from_checkpoint)(elapsed)
        elapsed = jnp.where(jnp.any(jnp.isfinite(nodes.t)), elapsed, jnp.nan)
        whole = problem._replace(elapsed=elapsed, checkpoints=checkpoints)
        return solved(trajectory, whole)[0].outputs

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> Any:
        """Pickle a `Sampled` table, whose size can be chosen now that the solve is over."""
        separation = int(np.max(self.checkpoints.separation, initial=1))
        sample = functools.partial(
            Dense._sampled, num_rows=(DENSE_CHECKPOINTS + _SPARE_ROWS) * separation | 1
        )
        for _ in self.extent.shape[:-1]:
            sample = jax.vmap(sample)
        table = jax.jit(sample)(self)
        return Sampled, tuple(getattr(table, field.name) for field in dataclasses.fields(table))

    def _sampled(self, num_rows: int) -> "Sampled":
        # A replay with room for every segment as a checkpoint finds where all of them start.
        ends = jnp.where(self.extent >= 0, self.signs * self.extent, jnp.nan)
        problem = self.problem._replace(elapsed=ends, checkpoints=self.checkpoints)
        summary = solved(self.trajectory.changed(num_checkpoints=num_rows), problem)[1]
        nodes = summary.checkpoints.records.unpack().node.t
        starts, extent = nodes[:, :-1], self.extent[:, None]
        lengths = jnp.minimum(nodes[:, 1:], extent) - starts

        has_changes = self.trajectory.integrator.detector is not None
        fractions = _sample_fractions(has_changes).astype(starts.dtype)
        along = starts[..., None] + lengths[..., None] * fractions[None, None]
        elapsed = self.signs[:, None, None] * jnp.minimum(along, extent[..., None])
        found = self.at(elapsed.ravel(), with_std=True)
        ys, std = jax.tree.map(lambda x: x.reshape(*elapsed.shape, -1), found)
        return Sampled(self.t0, self.signs, self.extent, starts, lengths, ys, std, has_changes)


class Sampled(Continuous):
    """What a dense solution is once pickled: samples of every interpolant, and no field."""

    starts: Float[Array, "directions segments"]
    lengths: Float[Array, "directions segments"]
    ys: Float[Array, "directions segments samples d"]
    std: Float[Array, "directions segments samples d"] | None
    has_changes: bool = eqx.field(static=True)

    def at(self, elapsed: Float[Array, " n"], with_std: bool) -> tuple[States, States | None]:
        fractions = _sample_fractions(self.has_changes)
        to_series = np.linalg.inv(chebyshev.chebvander(2 * fractions - 1, _NUM_SAMPLES - 1))

        def one(elapsed: Scalar) -> tuple[Array, Array | None]:
            number = self.direction_of(elapsed)
            along = self.signs[number] * elapsed
            own = number, jnp.maximum(jnp.searchsorted(self.starts[number], along, "right") - 1, 0)
            length, ys = self.lengths[own], self.ys[own]
            s = (along - self.starts[own]) / jnp.where(length > 0, length, 1)
            y = ys[0] + evaluate_chebyshev(matmul(to_series, ys - ys[:1]), s)
            if not with_std or self.std is None:
                return y, None
            interpolate = jax.vmap(jnp.interp, (None, None, 1))
            return y, interpolate(s, fractions.astype(s.dtype), self.std[own])

        return jax.vmap(one)(elapsed)


def _sample_fractions(has_changes: bool) -> Float[np.ndarray, " samples"]:
    """Chebyshev points in [0, 1]. They leave out the ends if the state may change there."""
    return ((chebyshev.chebpts1 if has_changes else chebyshev.chebpts2)(_NUM_SAMPLES) + 1) / 2
