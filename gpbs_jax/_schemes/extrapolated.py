"""Bulirsch-Stoer extrapolation of an explicit rule: the levels, their guard, and their path."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._methods.base import Attempt, Method, rms
from .._rules.base import Samples, Segment
from .._rules.levels import Levels
from .._rules.path import Path, Paths
from .._rules.recurrence import Recurrence
from .._rules.sweeps import SweptPaths
from .base import Scheme, Step, StepResult
from .rounding import NOISE_EVALUATIONS, find_floor, signs_of_noise, snapped
from .system import System
from .tolerance import SegmentTolerance

# A path is swept until its error is likely to be within this share of the tolerance, which is a few
# times that of a segment's end. It is used if it is within the whole.
_PATH_GOAL = 0.1
# A field with up to this many operations for each number of the state costs less than the control
# of a segment. Then longer segments pay, and it takes the levels of a tighter tolerance. That took
# the least time on Kepler orbits and the Lorenz system; in float32 it would amplify rounding.
_CHEAP_OPERATIONS, _CHEAP_LEVEL_SHARE = 10, 0.01
# Under differentiation, levels are chosen as for this share of the tolerance, since that is about
# what the tangents ask. In float32 more levels would only amplify rounding.
_TANGENT_LEVEL_SHARE = 1 / 32
# A side step costs about two paths, but needs nothing more compiled.
_FEW_OUTPUTS = 8


class Guarded(NamedTuple):
    unguarded: Attempt
    guard: Float[Array, ""]
    """The rule's own test, which fails above 1."""
    samples: Samples | None

    @property
    def attempt(self) -> Attempt:
        error = jnp.where(self.guard > 1, jnp.inf, self.unguarded.error)
        return self.unguarded._replace(error=error)


def try_segment(levels: Levels, method: Method, tolerance: SegmentTolerance) -> Guarded:
    """Extrapolate the increment. The guard rides along, as components that no test looks at."""
    rule, segment, size = levels.rule, levels.segment, len(levels.segment.y)
    allowed = tolerance(segment.length * rule.velocity(segment.y, segment.slope))
    tolerance = dataclasses.replace(tolerance, num_free=rule.num_guards)
    attempt, samples = method.survey(dataclasses.replace(levels, allowed=allowed), tolerance)
    guard = jnp.max(jnp.abs(lax.stop_gradient(attempt.mean[size:])), initial=0)
    return Guarded(
        attempt._replace(mean=attempt.mean[:size], std=attempt.std[:size]), guard, samples
    )


@dataclasses.dataclass(frozen=True)
class Extrapolated(Scheme):
    """Its carry counts the `signs_of_noise`."""

    rule: Recurrence
    method: Method

    def attempt(
        self,
        system: System,
        segment: Segment,
        tolerance: SegmentTolerance,
        carry: Int[Array, ""],
        wants_path: Bool[Array, ""] | None,
    ) -> StepResult:
        may_be_noisy, reads_path = carry > 1, wants_path is not None and wants_path
        levels = self.levels(system, segment, keeps_samples=wants_path is not None)
        tolerance = self.with_levels(system, tolerance)
        floor = find_floor(system, levels, tolerance, may_be_noisy, reads_path)
        tolerance = dataclasses.replace(tolerance, noise=floor.noise)

        guarded = try_segment(levels, self.method, tolerance)
        attempt = guarded.attempt
        error = jnp.where(floor.rejects, jnp.inf, attempt.error)
        evaluations = levels.rule.evaluations(attempt.substeps, attempt.levels)
        evaluations += NOISE_EVALUATIONS * may_be_noisy.astype(evaluations.dtype)

        path, has_path, is_passed = None, False, (error <= 1) | (not tolerance.is_binding)
        if wants_path is not None:
            path, has_path, more = self._path(
                system, levels, guarded, tolerance, wants_path & is_passed
            )
            evaluations, is_passed = evaluations + more, is_passed & (has_path | ~wants_path)
        return StepResult(
            increment=attempt.mean,
            std=attempt.std,
            error=error,
            order=attempt.order,
            evaluations=evaluations,
            path=path,
            has_path=has_path,
            carry=signs_of_noise(carry, error, is_passed, attempt.has_stalled, floor),
            has_stalled=attempt.has_stalled is not None and attempt.has_stalled,
            noise=jnp.where(may_be_noisy, floor.noise, 0),
            most_growth=floor.most_growth,
            is_steep=floor.is_steep,
            is_declined=attempt.levels == 0,
        )

    def step(
        self,
        system: System,
        segment: Segment,
        tolerance: SegmentTolerance,
        effort: Int[Array, ""] | None,
    ) -> Step:
        method = self.rule.method
        count = method.count_levels(self.with_levels(system, tolerance).relative)
        most = self.rule.count(len(method.weights(system.dtype)) - 1)
        levels = dataclasses.replace(self.levels(system, segment, effort is not None), most=most)
        increment, _, samples = method.extrapolate(levels, count, system.dtype)
        if effort is None:
            return Step(increment, None, None)
        paths = self.paths(system)
        return Step(increment, None, paths.again(levels, count, samples, increment, effort))

    def levels(self, system: System, segment: Segment, keeps_samples: bool = False) -> Levels:
        blank = self.paths(system).blank_samples(segment.slope) if keeps_samples else None
        return Levels(
            self.rule, system, segment, None, blank, None, system.is_flat, system.is_short
        )

    def paths(self, system: System) -> Paths:
        # A matrix times many vectors costs little more than it does times one.
        field = system.field
        maps_nodes = field.can_be_mapped and (field.has_large_products or system.is_flat)
        options = maps_nodes, system.is_flat, system.is_short
        return SweptPaths(self.rule.method, system.dtype, self.rule, *options)

    def with_levels(self, system: System, tolerance: SegmentTolerance) -> SegmentTolerance:
        """The tolerance, with the share of it that sets the number of levels."""
        share = _CHEAP_LEVEL_SHARE if self.prefers_long_segments(system) else 1.0
        share *= _TANGENT_LEVEL_SHARE if system.order and tolerance.is_binding else 1.0
        return dataclasses.replace(
            tolerance, level_share=share if system.dtype == np.float64 else 1
        )

    def prefers_long_segments(self, system: System) -> bool:
        is_cheap = system.field.cost_in_additions <= _CHEAP_OPERATIONS * system.bare.size
        return is_cheap and not self.is_stiff

    def num_terms(self, system: System) -> int:
        return self.paths(system).num_terms

    def first_carry(self) -> Int[Array, ""]:
        return jnp.int32(0)

    @property
    def first_share(self) -> float:
        return self.rule.first_share

    def trimmed(self, clock: Float[Array, ""], length: Float[Array, ""]) -> Float[Array, ""]:
        return snapped(clock, length)

    def few_outputs(self, system: System) -> int:
        return 1 if system.field.has_large_products else _FEW_OUTPUTS

    def linear(self) -> Scheme:
        return dataclasses.replace(self, method=self.rule.method)

    def _path(
        self,
        system: System,
        levels: Levels,
        guarded: Guarded,
        tolerance: SegmentTolerance,
        is_wanted: Bool[Array, ""],
    ) -> tuple[Path, Bool[Array, ""], Int[Array, ""]]:
        """The path, whether it is within the tolerance, and the calls that it took."""
        paths, increment = self.paths(system), guarded.unguarded.mean
        count = paths.method.count_levels(tolerance.relative)

        def found() -> tuple[Path, Bool[Array, ""], Int[Array, ""]]:
            allowed = tolerance(increment)
            goal = tolerance.scaled(_PATH_GOAL)(increment)
            path, calls = paths.find(levels, count, guarded.samples, increment, goal, is_wanted)
            return path._replace(error=None), rms(path.error / allowed) <= 1, calls

        none = Path.blank(paths.num_terms, increment), jnp.bool_(False), jnp.int32(0)
        return lax.cond(is_wanted, found, lambda: none)
