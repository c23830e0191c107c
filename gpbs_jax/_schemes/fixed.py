"""Fixed steps: any scheme, with its verdicts set aside."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._rules.base import Segment
from .._rules.path import Path
from .base import Scheme, Step, StepResult
from .system import System
from .tolerance import SegmentTolerance


@dataclasses.dataclass(frozen=True)
class Fixed(Scheme):
    """It reports no error, so each segment is as long as `max_step` allows."""

    scheme: Scheme

    is_fixed: ClassVar[bool] = True

    def attempt(
        self,
        system: System,
        segment: Segment,
        tolerance: SegmentTolerance,
        carry: PyTree,
        wants_path: Bool[Array, ""] | None,
    ) -> StepResult:
        tolerance, carry = _advisory(tolerance), self.scheme.first_carry()
        tried = self.scheme.attempt(system, segment, tolerance, carry, wants_path)
        return StepResult(
            increment=tried.increment,
            std=tried.std,
            error=jnp.zeros_like(tried.error),
            order=jnp.inf,
            evaluations=tried.evaluations,
            path=tried.path,
            has_path=wants_path is not None and wants_path,
            is_declined=tried.is_declined,
        )

    def step(
        self,
        system: System,
        segment: Segment,
        tolerance: SegmentTolerance,
        effort: Int[Array, ""] | None,
    ) -> Step:
        return self.scheme.step(system, segment, _advisory(tolerance), effort)

    @property
    def opening(self) -> float:
        return 1.0

    def trimmed(self, clock: Float[Array, ""], length: Float[Array, ""]) -> Float[Array, ""]:
        return self.scheme.trimmed(clock, length)

    def linear(self) -> Scheme:
        return Fixed(self.scheme.linear())

    @property
    def is_stiff(self) -> bool:
        return self.scheme.is_stiff

    def num_terms(self, system: System) -> int:
        return self.scheme.num_terms(system)

    def read(self, path: Path, offsets: Float[Array, " n"]) -> Float[Array, "n d"]:
        return self.scheme.read(path, offsets)

    def few_outputs(self, system: System) -> int:
        return self.scheme.few_outputs(system)

    def footprint(self, system: System) -> int:
        return self.scheme.footprint(system)

    def jacobian(self, system: System, segment: Segment) -> Float[Array, "d d"] | None:
        return self.scheme.jacobian(system, segment)

    def velocity(self, path: Path, offset: Float[Array, ""]) -> Float[Array, " d"] | None:
        return self.scheme.velocity(path, offset)


def _advisory(tolerance: SegmentTolerance) -> SegmentTolerance:
    return dataclasses.replace(tolerance, is_binding=False)
