"""The scheme for stiff equations: extrapolation of the linearly implicit Euler rule.

With J the Jacobian at the start of the segment, one substep is

    (I - h J) (y_(i+1) - y_i) = h f(t_(i+1), y_i)

Its error is a series in h for any fixed J. So derivatives hold J fixed, and the variational
equations are solved with the same matrix. This module has the linear solves (`Resolvent`), the
rule, the interpolant and the scheme, in that order.

A linear solve gives NaN, and so rejects the segment, unless det(I - h J) > 0. Otherwise I - h J is
singular or has been so on the way from h = 0: some mode grows within a substep, and the rule would
damp that mode at every level alike.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from .._arrays import GOLDEN, matmul, select
from .._backend import linalg
from .._backend.loops import possibly
from .._methods.power_series import (
    STIFF_SEQUENCE,
    STIFF_SEQUENCE_FLOAT32,
    PowerSeriesGP,
    StiffSeriesGP,
    SubstepSequence,
)
from .base import Setup
from .extrapolated import Extrapolated
from .interpolant import Interpolant, chebyshev_to_powers
from .rules import BaseRule, Count, Field, Levels
from .system import Scalar, Segment, System, Vector

# g = _SHIFT * (the longest substep). The factor is irrational, so that round entries of R give no
# zero pivot.
_SHIFT = 2**0.125
# The solves are ill conditioned once R magnifies rounding by eps^_ILL_CONDITIONED. Below that,
# rounding cost few segments.
_ILL_CONDITIONED = -0.4
# Beside a fast equilibrium, a substep starts a little way off it, where the field is huge and its
# rounding swamps the slow rates. _NEWTON_REFINEMENTS more iterations of Newton's method come back.
# Over fifteen decades of rates, three took fewer calls than one or two.
_NEWTON_REFINEMENTS = 3
# The guard fails if the field at the ends differs from what the levels make of it by over
# _MAX_DEFECT times its uncertainty. Any less began to shorten the segments of smooth problems.
_MAX_DEFECT = 10.0
# The degree of an interpolant, which is the order of the levels at the default tolerance.
_DEGREE = 8
# An interpolant costs _DEGREE - 1 side steps, so outputs get side steps of their own up to this
# number.
_MAX_SIDE_STEPS = 256


class Resolvent(NamedTuple):
    """Solves (I - h J) x = b on every level of a segment, from R = (I - g J)^-1.

    Beside a fast rate k, the rounding in I - h J moves the slow modes by eps h k. If each level
    made that error afresh, extrapolation would amplify it. So it is made once, in R, for a g just
    above the longest substep. With r = h / g,

        (I - h J)^-1 = (r I + (1 - r) R)^-1 R

    and the eigenvalues of the bracket lie between r and 1, however stiff J is. The rounding in R
    amounts to a slightly different J, which is the same on all levels and so does no harm.
    """

    jacobian: linalg.Matrix
    shift: Scalar
    """g."""
    transposed: linalg.Matrix
    """R^T."""
    sizes: Vector
    """|R| |y|: the size of each component, once R has passed each on to the others."""
    is_ill_conditioned: Bool[Array, ""]
    """Whether slow changes are what is left of far larger terms, as beside a fast equilibrium."""
    may_be_ill_conditioned: Bool[Array, ""]
    """`possibly(is_ill_conditioned)`. Asking on each substep would cost a sixth of the time."""

    @classmethod
    def of(cls, jacobian: linalg.Matrix, longest_substep: Scalar, y: Vector) -> Self:
        shift = _SHIFT * longest_substep
        transposed = linalg.inverse((jnp.eye(len(y), dtype=y.dtype) - shift * jacobian).T)
        own = jnp.abs(y)[None]
        terms = linalg.times(jnp.abs(shift * jacobian).T, own)
        sizes, passed_on = linalg.times(jnp.abs(transposed), jnp.concatenate([own, terms]))
        is_ill = jnp.any(passed_on > float(jnp.finfo(y.dtype).eps) ** _ILL_CONDITIONED * sizes)
        return cls(jacobian, shift, transposed, sizes, is_ill, possibly(is_ill))

    def solver(self, h: Scalar) -> linalg.Solver:
        """The function b -> (I - h J)^-1 b."""
        r = jnp.where(self.shift == 0, 1, h / self.shift)
        bracket = r * jnp.eye(len(self.sizes), dtype=h.dtype) + (1 - r) * self.transposed
        return linalg.solver(bracket, self.transposed, self.sizes)


class _Registers(NamedTuple):
    increment: Vector
    sample: Vector
    """The field of the user's state, for the next substep or at the end of the segment."""
    inner_rates: Vector
    """For the guard: a weighted sum of the rates over substeps near the two ends, times H."""


@dataclasses.dataclass(frozen=True)
class LinearlyImplicitEuler(BaseRule):
    """The base rule. The state may be followed by its tangents, which share its matrix."""

    stride, exponent, is_explicit = 2, 1, False
    # A fast transient may give no sign at the start, and segments grow faster than they are halved.
    first_length_ratio = 2.0**-9

    sequence: SubstepSequence
    derivative_order: int = 0
    resolvent: Any = None
    """Set for each segment."""
    solve: Any = None
    """Set for each level."""

    @classmethod
    def of(cls, dtype: np.dtype) -> Self:
        return cls(STIFF_SEQUENCE_FLOAT32 if dtype == np.float32 else STIFF_SEQUENCE)

    @property
    def method(self) -> PowerSeriesGP:
        return StiffSeriesGP(self.sequence)

    @property
    def jacobian(self) -> linalg.Matrix:
        return self.resolvent.jacobian

    def counts(self, num_levels: int) -> Int[np.ndarray, " levels"]:
        return np.array(self.sequence.counts[:num_levels], np.int32)

    def evaluations(self, substeps: Count, num_levels: Count) -> Count:
        refinements = _NEWTON_REFINEMENTS * self.resolvent.is_ill_conditioned.astype(jnp.int32)
        return (1 + self.derivative_order + refinements) * substeps + num_levels + 1

    def for_level(self, substep: Segment) -> Self:
        solve = self.resolvent.solver(lax.stop_gradient(substep.length))
        return dataclasses.replace(self, solve=solve)

    def start(self, field: Field, substep: Segment) -> _Registers:
        zeros = jnp.zeros_like(substep.y)
        return _Registers(zeros, self._sample(field, substep, jnp.int32(1), substep.y), zeros)

    def advance(
        self, field: Field, substep: Segment, n: Count, i: Count, registers: _Registers
    ) -> tuple[_Registers, Vector]:
        step = substep.length * self.solve(registers.sample[None])[0]
        weights = GOLDEN * (i == 2).astype(step.dtype) + (i == n - 1).astype(step.dtype)
        if self.derivative_order:
            step = self._with_tangents(field, substep, i, registers.increment, step)
            # The tangents have no sample at the end, so their last rate stands for one.
            is_tangent = lax.iota(np.int32, len(step)) >= len(self.jacobian)
            weights -= (is_tangent & (i == n)).astype(step.dtype)
        step = self._refined(field, substep, i, registers.increment, step)
        increment = registers.increment + step
        sample = self._sample(field, substep, jnp.minimum(i + 1, n), substep.y + increment)
        rates = registers.inner_rates + n.astype(step.dtype) * weights * lax.stop_gradient(step)
        return _Registers(increment, sample, rates), sample

    def increment(self, registers: _Registers) -> Vector:
        return registers.increment

    def guard(self, segment: Segment, registers: _Registers, allowed: Vector) -> Array:
        """The field at the two ends must agree with the rates just inside them.

        Otherwise a jump close to an end would hide. It changes at most one sample of each level,
        which adds a multiple of h to the increment, and extrapolation removes that. The weights of
        the ends and of the components are uneven, so that no two defects cancel.
        """
        size, max_substeps = len(allowed), STIFF_SEQUENCE.counts[-1]
        ends = GOLDEN * segment.slope + _padded(registers.sample, size)
        defect = (segment.length * ends - registers.inner_rates) / max_substeps
        field_error = self._effect_on_field(allowed.reshape(-1, len(self.jacobian))).ravel()
        uncertainty = allowed + jnp.abs(segment.length) / max_substeps * field_error
        weights = (0.5 + GOLDEN * np.arange(size) % 1).astype(defect.dtype) / size**0.5
        return jnp.sum(weights * defect / uncertainty)[None] / _MAX_DEFECT

    def noise(self, segment: Segment) -> Vector:
        """A fast component follows the rounding of the state, and so do its tangents."""
        length, y = (jnp.abs(lax.stop_gradient(x)) for x in (segment.length, segment.y))
        sizes = y.reshape(-1, len(self.jacobian))
        damping = length * jnp.abs(linalg.diagonal(self.jacobian))[None]
        moved = length * self._effect_on_field(sizes) / (1 + damping)
        # What a slow component gets from the fast ones cancels as they settle.
        noise = jnp.finfo(y.dtype).eps * jnp.where(damping > 1, moved, jnp.minimum(moved, sizes))
        return jnp.maximum(noise, noise[:1]).ravel()

    def euler_step(self, y: Vector, slope: Vector, length: Scalar) -> Vector:
        return length * linalg.times(self.resolvent.transposed, self._blocks(slope)).ravel()

    def euler_bound(self, y: Vector, size: Vector, length: Scalar) -> Vector:
        return length * linalg.times(jnp.abs(self.resolvent.transposed), self._blocks(size)).ravel()

    def _blocks(self, x: Vector) -> linalg.Vectors:
        return x.reshape(-1, len(self.jacobian))

    def _effect_on_field(self, errors: linalg.Vectors) -> linalg.Vectors:
        """|J| errors: the most that errors of these sizes in the state do to the field."""
        return linalg.times(jnp.abs(self.jacobian).T, errors)

    def _sample(self, field: Field, substep: Segment, i: Count, y: Vector) -> Vector:
        """The field of the user's state alone, at the time at which substep i ends."""
        t = substep.t + i.astype(y.dtype) * substep.length
        sample = field(t, y, substep.params)[: len(self.jacobian)]
        return lax.stop_gradient(sample) if self.derivative_order else sample

    def _refined(
        self, field: Field, substep: Segment, i: Count, increment: Vector, step: Vector
    ) -> Vector:
        """The substep's change after more Newton iterations, if the solves are ill conditioned."""
        t0, h, y0, _, params = substep
        t = t0 + i.astype(h.dtype) * h

        def iterate(_: Array, step: Vector) -> Vector:
            # Start from the rounded point that the field sees, or its rounding would be
            # extrapolated.
            y = y0 + (increment + step)
            step += lax.stop_gradient((y - y0) - increment - step)
            return step + self.solve(self._blocks(h * field(t, y, params) - step)).ravel()

        def refined() -> Vector:
            better = lax.fori_loop(0, _NEWTON_REFINEMENTS, iterate, step)
            return select(self.resolvent.is_ill_conditioned, better, step)

        return lax.cond(self.resolvent.may_be_ill_conditioned, refined, lambda: step)

    def _with_tangents(
        self, field: Field, substep: Segment, i: Count, increment: Vector, step: Vector
    ) -> Vector:
        """The change of the user's state, with the derivatives of a fully implicit Euler step.

        The derivatives of the plain rule would see the state one substep late, and would keep only
        third order where the problem is stiff. Each Newton iteration here mends one more order of
        derivative, and leaves the value alone.
        """
        t0, h, y0, _, params = substep
        t, y, size = t0 + i.astype(h.dtype) * h, y0 + increment, len(step)
        step = _padded(step, len(y))
        for _ in range(self.derivative_order):
            residual = h * field(t, y + step, params) - step
            step += self.solve(self._blocks(residual - _padded(residual[:size], len(y)))).ravel()
        return step


def _padded(x: Vector, size: int) -> Vector:
    """The value of x without its derivatives, followed by zeros."""
    return jnp.concatenate([lax.stop_gradient(x), jnp.zeros(size - len(x), x.dtype)])


@dataclasses.dataclass(frozen=True, eq=False)
class _SideStepInterpolation:
    """The polynomial through extrapolated steps from the segment's start to Chebyshev points.

    Picard iteration would diverge, since a stiff field magnifies the least error in the state.
    """

    levels: Levels
    num_levels: Count

    def find(
        self, samples: None, increment: Vector, goal: Vector, is_wanted: Bool[Array, ""]
    ) -> tuple[Interpolant, Vector, Count]:
        rule, increments = self.levels.rule, jnp.concatenate([self._side_steps(), increment[None]])
        # The error is about the first Chebyshev term that is left out, which is smaller than the
        # last two. Both of those count, since the last may vanish by symmetry.
        to_series = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(_DEGREE + 1), _DEGREE))
        tail = jnp.abs(matmul(to_series[-2:, 1:], lax.stop_gradient(increments)))
        error = tail[0] / 16 + tail[1] / 2

        counts = rule.counts(len(rule.method.weights(increment.dtype)))
        substeps = jnp.sum(jnp.where(np.arange(len(counts)) < self.num_levels, counts, 0))
        calls = (_DEGREE - 1) * (rule.evaluations(substeps.astype(jnp.int32), self.num_levels) - 1)
        return self._through(increments), error, calls

    def repeat(self, samples: None, increment: Vector, iterations: Count) -> Interpolant:
        zeros = jnp.zeros((_DEGREE - 1, len(increment)), increment.dtype)
        inner = lax.cond(possibly(iterations > 0), self._side_steps, lambda: zeros)
        return self._through(jnp.concatenate([inner, increment[None]]))

    @property
    def _fractions(self) -> Float[np.ndarray, " points"]:
        """The Chebyshev points of the segment, without its start."""
        return (chebyshev.chebpts2(_DEGREE + 1)[1:] + 1) / 2

    def _side_steps(self) -> Float[Array, "points-1 d"]:
        """The increments to the Chebyshev points inside the segment."""
        segment, method = self.levels.segment, self.levels.rule.method

        def side_step(fraction: Scalar) -> Vector:
            shorter = segment._replace(length=fraction * segment.length)
            levels = dataclasses.replace(self.levels, segment=shorter)
            return method.extrapolate(levels, self.num_levels, segment.y.dtype)[0]

        return lax.map(side_step, jnp.asarray(self._fractions[:-1], segment.y.dtype))

    def _through(self, increments: Float[Array, "points d"]) -> Interpolant:
        rule, length, fractions = self.levels.rule, self.levels.segment.length, self._fractions
        assert isinstance(rule, LinearlyImplicitEuler)
        offsets = fractions.astype(length.dtype) * jnp.where(length == 0, 1, length)
        means = jnp.where(
            length == 0, self.levels.segment.slope[None], increments / offsets[:, None]
        )
        to_series = np.linalg.inv(chebyshev.chebvander(2 * fractions - 1, _DEGREE - 1))
        coefficients = matmul(chebyshev_to_powers(_DEGREE), matmul(to_series, means - means[-1:]))
        is_stiff = jnp.max(jnp.abs(lax.stop_gradient(length) * rule.jacobian)) > 1
        return Interpolant(coefficients, means[-1], length, is_stiff=is_stiff)


@dataclasses.dataclass(frozen=True)
class StiffExtrapolated(Extrapolated):
    """Extrapolation of `LinearlyImplicitEuler`."""

    def init(self, system: System) -> Setup:
        # LAPACK takes one member at a time, so nothing is gained by stepping several together.
        is_small = system.part_size <= linalg.MAX_ELEMENTWISE
        working_size = system.part_size * system.size if is_small else 2**30
        own = {
            "num_terms": _DEGREE,
            "max_side_steps": _MAX_SIDE_STEPS,
            "working_size": working_size,
        }
        return super().init(system)._replace(**own)

    def levels(self, system: System, segment: Segment, keeps_samples: bool = False) -> Levels:
        length, y = lax.stop_gradient((segment.length, system.state(segment.y)))
        jacobian = system.jacobian(segment.t, y, segment.params)
        resolvent = Resolvent.of(jacobian, length / self.rule.stride, y)
        rule = dataclasses.replace(
            self.rule, derivative_order=system.derivative_order, resolvent=resolvent
        )
        return Levels(rule, system, segment, system.loops)

    def interpolation(self, levels: Levels, num_levels: Count) -> _SideStepInterpolation:
        return _SideStepInterpolation(levels, num_levels)

    def prefers_long_segments(self, system: System) -> bool:
        return False
