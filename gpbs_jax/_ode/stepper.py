"""What a march carries along a leg. Error bars and derivatives carry more than the state."""

import dataclasses
from typing import Protocol

from jaxtyping import Array, Float

from .._methods.base import Attempt, Method
from .control import SegmentTolerance
from .leg import Leg, Move
from .system import System


class Stepper(Protocol):
    @property
    def system(self) -> System: ...

    def initial(self, leg: Leg, /) -> Float[Array, " e"]:
        """The carried vector, which starts with the state."""
        ...

    def attempt(self, leg: Leg, move: Move, /) -> Attempt:
        """The increment of the carried vector over a move, and its error."""
        ...

    def output(self, leg: Leg, carried: Float[Array, " e"], /) -> Float[Array, " f"]:
        """What to keep at a target."""
        ...


@dataclasses.dataclass(frozen=True)
class StateStepper:
    """Carries the state alone."""

    system: System
    method: Method

    def initial(self, leg: Leg, /) -> Float[Array, " d"]:
        return leg.y0

    def attempt(self, leg: Leg, move: Move, /) -> Attempt:
        return SegmentTolerance.of(leg, move.y).converge(self.method, self.system.levels(leg, move))

    def output(self, leg: Leg, carried: Float[Array, " d"], /) -> Float[Array, " d"]:
        return carried
