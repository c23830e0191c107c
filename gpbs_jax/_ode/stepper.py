"""What a march carries along a leg. Error bars and derivatives carry more than the state."""

import dataclasses
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._methods.base import Attempt, Method
from .._rules.symmetric import ModifiedMidpoint
from .control import SegmentTolerance
from .leg import Leg, Move
from .system import Levels, System

# The midpoint rule's two registers may part by this many tolerances. On smooth problems they part
# by a few; see `attempt_move`.
_GREATEST_PARTING = 100.0


def attempt_move(
    system: System, method: Method, leg: Leg, move: Move, share: float = 1.0
) -> Attempt:
    """Extrapolate the state over one move, to a share of the tolerance."""
    tolerance, rule = SegmentTolerance.of(leg, move.y, share), system.rule
    if not isinstance(rule, ModifiedMidpoint):
        return tolerance.converge(method, system.levels(leg, move))

    # Where a field flips back and forth across a surface, as friction does, the two registers run
    # apart and their average stands still: every level agrees on a wrong answer. So their gap,
    # which should vanish at h = 0, is extrapolated as one more component that no test looks at.
    segment = system.segment(leg, move)
    weights = lax.stop_gradient(jnp.sign(segment.slope) / tolerance(segment.length * segment.slope))

    def level(n: Int[ArrayLike, ""]) -> Float[Array, " d+1"]:
        registers = rule.registers(system, segment, n)
        return jnp.append(rule.close(registers), jnp.sum(weights * (registers.a - registers.b)))

    attempt = tolerance.with_free_component().converge(method, Levels(rule.stride, jax.jit(level)))
    has_parted = jnp.abs(attempt.mean[-1]) > _GREATEST_PARTING * len(move.y) ** 0.5
    return attempt._replace(
        mean=attempt.mean[:-1],
        std=attempt.std[:-1],
        error=jnp.where(has_parted, jnp.inf, attempt.error),
        remainder=jnp.broadcast_to(attempt.remainder, attempt.mean.shape)[:-1],
    )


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
        return attempt_move(self.system, self.method, leg, move)

    def output(self, leg: Leg, carried: Float[Array, " d"], /) -> Float[Array, " d"]:
        return carried
