"""The default scheme: Bulirsch-Stoer extrapolation of a base rule.

One step crosses the segment with a base rule (`rules.py`) at several levels. A method (`_methods/`)
extrapolates their increments to h = 0, and gives the error in units of the tolerance. The step
raises that error to infinity if the rule's guard fails, or if the field is too noisy (`noise.py`).
If an interpolant is wanted and the error is at most 1, `picard.py` then finds one.

`stiff.py` and `regularised.py` build on this scheme.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._methods.base import Attempt, Method, rms
from .base import Request, Scheme, Setup, Step
from .interpolant import Interpolant
from .noise import MEASURE, NOISE_EVALUATIONS, find_noise, is_too_noisy, next_suspicion
from .picard import Picard
from .rules import BaseRule, Count, Levels
from .system import Scalar, Segment, System, Vector
from .tolerance import SegmentTolerance

# An interpolant is refined until its error is likely to be within _INTERPOLANT_GOAL tolerances,
# which is a few times the error at the end of a segment. It is used if it is within one tolerance.
_INTERPOLANT_GOAL = 0.1
# A field is cheap if it has at most _CHEAP_OPERATIONS for each number of the state. The control of
# a segment then costs more than the field, so longer segments pay, and the number of levels is that
# of _CHEAP_LEVEL_FACTOR * rtol. That took the least time on Kepler orbits and the Lorenz system.
_CHEAP_OPERATIONS = 10
_CHEAP_LEVEL_FACTOR = 0.01
# Under differentiation, the number of levels is that of _TANGENT_LEVEL_FACTOR * rtol, which is
# about what the tangents ask.
_TANGENT_LEVEL_FACTOR = 1 / 32
# A side step to an output costs about two interpolants, but needs nothing more to be compiled.
_MAX_SIDE_STEPS = 8


class Extrapolation(NamedTuple):
    """What a method made of the levels of one segment."""

    attempt: Attempt
    """The method's estimate and error, which do not show whether the guard has failed."""
    guard: Scalar
    """The size of the rule's guard at h = 0."""

    @property
    def error(self) -> Scalar:
        """The error in units of the tolerance, or infinity if the guard has failed."""
        return jnp.where(self.guard > 1, jnp.inf, self.attempt.error)


def extrapolate_levels(
    levels: Levels, method: Method, tolerance: SegmentTolerance
) -> Extrapolation:
    """Extrapolate the increment, with the guard as a further component that may have any error.

    That component counts in the method's root mean square, which thus divides by d + 1 for a rule
    that has a guard. The calibration of the errors includes this.
    """
    segment, size = levels.segment, len(levels.segment.y)
    levels = dataclasses.replace(levels, allowed=tolerance(segment.length * segment.rate))
    tolerance = dataclasses.replace(tolerance, num_guards=levels.rule.num_guards)
    attempt = method.converge(levels, tolerance)
    guard = jnp.max(jnp.abs(lax.stop_gradient(attempt.mean[size:])), initial=0)
    attempt = attempt._replace(mean=attempt.mean[:size], std=attempt.std[:size])
    return Extrapolation(attempt, guard)


@dataclasses.dataclass(frozen=True)
class Extrapolated(Scheme):
    """A base rule and a method. The carry is the suspicion of noise; see `next_suspicion`."""

    rule: BaseRule
    method: Method

    def init(self, system: System) -> Setup:
        return Setup(
            num_terms=Picard.num_terms(self._max_levels(system)),
            carry=np.int32(0),
            first_length_ratio=self.rule.first_length_ratio,
            max_side_steps=1 if system.has_large_products else _MAX_SIDE_STEPS,
        )

    def step(self, system: System, request: Request, carry: Count) -> Step:
        segment, wanted = request.segment, request.wants_interpolant
        tolerance = self.with_order(system, request.tolerance)
        levels = self.levels(system, segment, keeps_samples=wanted is not None)

        # Raise the tolerance's floor to the noise of the field. Fixed steps never suspect any.
        is_suspected = carry == MEASURE if tolerance.is_binding else jnp.bool_(False)
        interpolates = False if wanted is None else wanted
        roughness = find_noise(system, levels, tolerance, is_suspected, interpolates)
        tolerance = dataclasses.replace(tolerance, noise=roughness.noise)

        extrapolation = extrapolate_levels(levels, self.method, tolerance)
        attempt = extrapolation.attempt
        error = jnp.where(is_too_noisy(roughness), jnp.inf, extrapolation.error)
        evaluations = levels.rule.evaluations(attempt.substeps, attempt.levels)
        evaluations += NOISE_EVALUATIONS * is_suspected.astype(evaluations.dtype)

        # The controller gives the verdict. This flag only spares work, and directs suspicion.
        has_passed = (error <= 1) | (not tolerance.is_binding)
        interpolant, has_interpolant = None, False
        if wanted is not None:
            interpolant, has_interpolant, calls = self._interpolant(
                system, levels, extrapolation, tolerance, wanted & has_passed
            )
            evaluations += calls
            has_passed &= has_interpolant | ~wanted

        # A method that cannot tell whether its series has stalled is always suspect.
        has_stalled = attempt.has_stalled
        if tolerance.is_binding:
            looks_rough = True if has_stalled is None else has_stalled
            carry = next_suspicion(carry, error, has_passed, looks_rough, roughness)
        return Step(
            increment=attempt.mean,
            length=segment.length,
            std=attempt.std,
            error=error,
            order=attempt.order,
            evaluations=evaluations,
            interpolant=interpolant,
            has_interpolant=has_interpolant,
            carry=carry,
            roughness=roughness._replace(
                has_stalled=False if has_stalled is None else has_stalled,
                noise=jnp.where(is_suspected, roughness.noise, 0),
            ),
            is_declined=attempt.levels == 0,
        )

    def repeat(
        self, system: System, request: Request, iterations: Count
    ) -> tuple[Vector, Interpolant | None]:
        method, interpolates = self.rule.method, request.wants_interpolant is not None
        num_levels = method.count_levels(self.with_order(system, request.tolerance).relative)
        levels = self.levels(system, request.segment, keeps_samples=interpolates)
        levels = dataclasses.replace(levels, is_reversible=True)
        increment, _, samples = method.extrapolate(levels, num_levels, system.dtype)
        if not interpolates:
            return increment, None
        interpolation = self.interpolation(levels, num_levels)
        return increment, interpolation.repeat(samples, increment, iterations)

    def levels(self, system: System, segment: Segment, keeps_samples: bool = False) -> Levels:
        return Levels(self.rule, system, segment, system.loops, keeps_samples=keeps_samples)

    def interpolation(self, levels: Levels, num_levels: Count) -> Any:
        """An object with the methods `find` and `repeat` of `Picard`."""
        return Picard(levels, self.rule.method, num_levels)

    def prefers_long_segments(self, system: System) -> bool:
        operations = sum(function.cost_in_additions for function in system.functions)
        return operations <= _CHEAP_OPERATIONS * system.bare.size

    def with_order(self, system: System, tolerance: SegmentTolerance) -> SegmentTolerance:
        """The tolerance, with the `level_rtol` that gives the best number of levels."""
        if system.dtype == np.float32:
            # More levels would only amplify rounding.
            return tolerance
        factor = _CHEAP_LEVEL_FACTOR if self.prefers_long_segments(system) else 1.0
        if system.derivative_order and tolerance.is_binding:
            factor *= _TANGENT_LEVEL_FACTOR
        return dataclasses.replace(tolerance, level_rtol=factor * tolerance.level_rtol)

    def _max_levels(self, system: System) -> int:
        return len(self.rule.method.weights(system.dtype))

    def _interpolant(
        self,
        system: System,
        levels: Levels,
        extrapolation: Extrapolation,
        tolerance: SegmentTolerance,
        is_wanted: Bool[Array, ""],
    ) -> tuple[Interpolant, Bool[Array, ""], Count]:
        """The interpolant, whether it can be used, and the calls of the field that it took."""
        increment, samples = extrapolation.attempt.mean, extrapolation.attempt.samples
        num_levels = self.rule.method.count_levels(tolerance.relative)
        interpolation = self.interpolation(levels, num_levels)

        def found() -> tuple[Interpolant, Bool[Array, ""], Count]:
            allowed, goal = tolerance(increment), tolerance.scaled(_INTERPOLANT_GOAL)(increment)
            interpolant, error, calls = interpolation.find(samples, increment, goal, is_wanted)
            return interpolant, (rms(error / allowed) <= 1) | (not tolerance.is_binding), calls

        blank = Interpolant.blank(self.init(system).num_terms, increment, system.is_stiff)
        return lax.cond(is_wanted, found, lambda: (blank, jnp.bool_(False), jnp.int32(0)))
