"""The linearly implicit Euler rule, for stiff equations:

    (I - h J) (y_(i+1) - y_i) = h f(t_(i+1), y_i)

J is the Jacobian at the segment's start. The error is a series in h for any fixed J, so derivatives
hold it fixed: they then solve the variational equations with the same factors.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._arrays import row, select
from .._methods.base import LinearMethod
from .._methods.power_series import (
    STIFF_SEQUENCE,
    STIFF_SEQUENCE_FLOAT32,
    StiffSeriesGP,
    SubstepSequence,
)
from . import linear
from .base import Field, FirstOrder, Scalar, Segment, Vector
from .recurrence import Count, Recurrence

# The field at a segment's ends may differ from what the levels make of it by this many times its
# uncertainty. Any less began to shorten the segments of smooth problems.
_GREATEST_DEFECT = 10.0
# Beside a fast equilibrium a substep starts a little way off it, where the field is huge and its
# rounding swamps the slow rates. Newton's method comes back. Over fifteen decades of rates, this
# many more iterations took fewer calls than one or two.
_REFINEMENTS = 3
_MOST_SUBSTEPS = STIFF_SEQUENCE.counts[-1]
_GOLDEN = (5**0.5 - 1) / 2


class Registers(NamedTuple):
    increment: Vector
    sample: Vector
    """The state's field for the next substep, or at the end."""
    inner: Vector
    """For the guard: rates over substeps near the ends, times the segment's length."""


@dataclasses.dataclass(frozen=True)
class LinearlyImplicitEuler(FirstOrder, Recurrence):
    """The state may be followed by its derivatives, which share its matrix."""

    stride, exponent, num_guards, is_explicit = 2, 1, 1, False
    # A fast transient may give no sign at the start, and segments grow faster than they are halved.
    first_share = 2.0**-9

    sequence: SubstepSequence
    order: int = 0
    """Of the derivatives that are taken."""
    resolvent: Any = None
    solve: Any = None
    """For the substeps of one level."""

    @classmethod
    def of(cls, dtype: np.dtype) -> Self:
        return cls(STIFF_SEQUENCE_FLOAT32 if dtype == np.float32 else STIFF_SEQUENCE)

    @property
    def method(self) -> LinearMethod:
        return StiffSeriesGP(self.sequence)

    def count(self, level: Any) -> Any:
        if isinstance(level, int):
            return self.sequence.counts[level]
        return row(np.array(self.sequence.counts, np.int32), level)

    def evaluations(self, substeps: Int[Array, ""], levels: Int[Array, ""]) -> Int[Array, ""]:
        refinements = _REFINEMENTS * self.resolvent.is_ill_conditioned.astype(jnp.int32)
        return (1 + self.order + refinements) * substeps + levels + 1

    @property
    def jacobian(self) -> linear.Matrix:
        return self.resolvent.jacobian

    def noise(self, segment: Segment) -> Vector:
        """A fast component follows the rounding of the state, and so do its derivatives."""
        length, y = (jnp.abs(lax.stop_gradient(x)) for x in (segment.length, segment.y))
        sizes = y.reshape(-1, len(self.jacobian))
        damping = length * jnp.abs(linear.diagonal(self.jacobian))[None]
        moved = length * self._passed_on(sizes) / (1 + damping)
        # What a slow component gets from fast ones cancels, as they settle.
        noise = jnp.finfo(y.dtype).eps * jnp.where(damping > 1, moved, jnp.minimum(moved, sizes))
        return jnp.maximum(noise, noise[:1]).ravel()

    def euler_step(self, y: Vector, slope: Vector, length: Scalar) -> Vector:
        return length * self._solved(self.resolvent, slope)

    def uncancelled(self) -> Self:
        resolvent = self.resolvent._replace(transposed=jnp.abs(self.resolvent.transposed))
        return dataclasses.replace(self, resolvent=resolvent)

    def stepping(self, substep: Segment) -> Self:
        return dataclasses.replace(self, solve=self.resolvent.at(lax.stop_gradient(substep.length)))

    def open(self, field: Field, substep: Segment) -> Registers:
        sample = self._sample(field, substep, 1, substep.y)
        return Registers(jnp.zeros_like(substep.y), sample, jnp.zeros_like(substep.y))

    def advance(
        self, field: Field, n: Count, i: Int[Array, ""], substep: Segment, registers: Registers
    ) -> tuple[Registers, Vector]:
        step = substep.length * self.solve(registers.sample[None])[0]
        weights = _GOLDEN * (i == 2).astype(step.dtype) + (i == n - 1).astype(step.dtype)
        if self.order:
            start = substep._replace(y=substep.y + registers.increment)
            step = self._with_derivatives(field, start, i, step)
            # For derivatives, the last rate stands for the field at the end.
            is_derivative = lax.broadcasted_iota(np.int32, step.shape, 0) >= len(self.jacobian)
            weights -= (is_derivative & (i == n)).astype(step.dtype)
        step = self._refined(field, substep, i, registers.increment, step)
        increment = registers.increment + step
        sample = self._sample(field, substep, jnp.minimum(i + 1, n), substep.y + increment)
        inner = registers.inner + jnp.asarray(n, step.dtype) * weights * lax.stop_gradient(step)
        return Registers(increment, sample, inner), sample

    def close(self, registers: Registers) -> Vector:
        return registers.increment

    def guard(self, segment: Segment, registers: Registers, allowed: Vector) -> Array:
        """The field at the ends must agree with the rates further in.

        Otherwise a jump close to an end would hide: it changes one sample of each level at most,
        which adds a multiple of h, and extrapolation removes that.
        """
        size, span = len(allowed), jnp.abs(segment.length) / _MOST_SUBSTEPS
        ends = _GOLDEN * segment.slope + _padded(registers.sample, size)
        defect = (segment.length * ends - registers.inner) / _MOST_SUBSTEPS
        uncertainty = (
            allowed + span * self._passed_on(allowed.reshape(-1, len(self.jacobian))).ravel()
        )
        # Uneven, so that a flow from one component to another does not cancel.
        weights = (0.5 + _GOLDEN * np.arange(size) % 1).astype(defect.dtype) / size**0.5
        return jnp.sum(weights * defect / uncertainty)[None] / _GREATEST_DEFECT

    def _passed_on(self, errors: linear.Vectors) -> linear.Vectors:
        """The most that errors of these sizes in the state do to the field."""
        return linear.times(jnp.abs(self.jacobian).swapaxes(0, 1), errors)

    def _sample(self, field: Field, substep: Segment, i: Count, y: Vector) -> Vector:
        """The state's own field, at the end of substep i."""
        t = substep.t + jnp.asarray(i, y.dtype) * substep.length
        sample = field(t, y, substep.params)[: len(self.jacobian)]
        return lax.stop_gradient(sample) if self.order else sample

    def _refined(
        self, field: Field, start: Segment, i: Array, increment: Vector, step: Vector
    ) -> Vector:
        """The step after more Newton iterations, where a fast equilibrium needs them."""
        h, is_due = start.length, self.resolvent.is_ill_conditioned
        t = start.t + i.astype(h.dtype) * h

        def iterate(_: Array, step: Vector) -> Vector:
            # Start from the point that the field sees, or its rounding would be extrapolated.
            y = start.y + (increment + step)
            step += lax.stop_gradient((y - start.y) - increment - step)
            return step + self._solved(self.solve, h * field(t, y, start.params) - step)

        def refined() -> Vector:
            return select(is_due, lax.fori_loop(0, _REFINEMENTS, iterate, step), step)

        return lax.cond(jnp.any(self.resolvent.may_be_ill_conditioned), refined, lambda: step)

    def _solved(self, solve: linear.Solver, residual: Vector) -> Vector:
        """For the state and each of its derivatives."""
        copies = residual.reshape(-1, len(self.jacobian), *residual.shape[1:])
        return solve(copies).reshape(residual.shape)

    def _with_derivatives(self, field: Field, start: Segment, i: Array, step: Vector) -> Vector:
        """The state's step, given the derivatives of one that is fully implicit.

        Each Newton iteration serves one more order, and leaves the value alone. Derivatives of the
        plain rule would see the state a substep late, and keep only third order where it is stiff.
        """
        h, size, total = start.length, len(step), len(start.y)
        t, step = start.t + i.astype(h.dtype) * h, _padded(step, total)
        for _ in range(self.order):
            residual = h * field(t, start.y + step, start.params) - step
            step += self._solved(self.solve, residual - _padded(residual[:size], total))
        return step


def _padded(x: Vector, size: int) -> Vector:
    """Its value alone, followed by zeros."""
    zeros = jnp.zeros((size - len(x), *x.shape[1:]), x.dtype)
    return jnp.concatenate([lax.stop_gradient(x), zeros])
