"""Extrapolation of the linearly implicit Euler rule, with the Jacobian at each segment's start."""

import dataclasses

from jax import lax
from jaxtyping import Array, Float

from .._arrays import finite_or_zero
from .._rules import linear, stepped
from .._rules.base import Segment
from .._rules.levels import Levels
from .._rules.path import Path, Paths
from .extrapolated import Extrapolated
from .system import System

# A path takes seven side steps.
_FEW_OUTPUTS = 256


@dataclasses.dataclass(frozen=True)
class StiffExtrapolated(Extrapolated):
    @property
    def is_stiff(self) -> bool:
        return True

    def levels(self, system: System, segment: Segment, keeps_samples: bool = False) -> Levels:
        length, y = lax.stop_gradient((segment.length, system.state(segment.y)))
        resolvent = linear.Resolvent.of(
            self.jacobian(system, segment), length / self.rule.stride, y
        )
        rule = dataclasses.replace(self.rule, order=system.order, resolvent=resolvent)
        return Levels(rule, system, segment, together=system.is_flat)

    def jacobian(self, system: System, segment: Segment) -> Float[Array, "d d"]:
        """It is never differentiated."""
        t, y, params = lax.stop_gradient((segment.t, system.state(segment.y), segment.params))
        return finite_or_zero(system.field.jacobian(lambda y: system.bare(t, y, params), y))

    def paths(self, system: System) -> Paths:
        return stepped.SteppedPaths(self.rule.method, system.dtype)

    def velocity(self, path: Path, offset: Float[Array, ""]) -> Float[Array, " d"]:
        return stepped.velocity(path, offset)

    def few_outputs(self, system: System) -> int:
        return _FEW_OUTPUTS

    def footprint(self, system: System) -> int:
        # LAPACK takes one member at a time in any case.
        size = system.field.size
        return size * system.size if size <= linear.MOST_IN_LANES else 2**30
