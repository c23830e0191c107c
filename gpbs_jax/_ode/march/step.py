"""One guarded trial of one segment. Every driver takes its steps here."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._methods.base import Attempt, Method, rms
from ..._rules.base import Field, Samples, Segment
from ..._rules.levels import Levels
from ..._rules.path import Path
from .control import Stagger
from .leg import Leg
from .node import Node
from .rounding import NOISE_EVALUATIONS, Floor, find_floor
from .system import System
from .tolerance import SegmentTolerance

# A path is swept until its error is likely to be within this share of the tolerance, which is a few
# times that of a segment's end. It is used if it is within the whole.
_PATH_GOAL = 0.1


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
    remainder = jnp.broadcast_to(attempt.remainder, attempt.mean.shape)[:size]
    guard = jnp.max(jnp.abs(lax.stop_gradient(attempt.mean[size:])), initial=0)
    attempt = attempt._replace(mean=attempt.mean[:size], std=attempt.std[:size])
    return Guarded(attempt._replace(remainder=remainder), guard, samples)


class StepResult(NamedTuple):
    attempt: Attempt
    evaluations: Int[Array, ""]
    path: Path | None
    has_path: Bool[Array, ""]
    floor: Floor
    memory: PyTree = None
    """What the stepper would carry on from the segment's end."""
    surplus: Float[Array, ""] | None = None
    """The share of this trial that the values alone would not have needed."""


class Passage(NamedTuple):
    """What a change of state does to small errors."""

    push: Callable[[Float[Array, " d"]], Float[Array, " d"]]
    """Takes a tangent across."""
    error: Float[Array, " d"]
    """Of the state before, from the way in which the surface was found."""
    bias: Float[Array, " d"]
    """Added to the state after, and much the same every time."""


def take_step(
    system: System,
    method: Method,
    field: Field,
    segment: Segment,
    tolerance: SegmentTolerance,
    wants_path: Bool[Array, ""] | None,
    may_be_noisy: Bool[Array, ""],
) -> StepResult:
    """Try a segment and, if it converges and a path is wanted, find that too."""
    paths = system.paths
    blank = None if wants_path is None else paths.blank_samples(segment.slope)
    levels = system.levels(field, segment, blank)
    floor = find_floor(levels, tolerance, may_be_noisy, wants_path is not None and wants_path)
    tolerance = dataclasses.replace(tolerance, noise=floor.noise)
    guarded = try_segment(levels, method, tolerance)
    attempt, samples = guarded.attempt, guarded.samples
    attempt = attempt._replace(error=jnp.where(floor.rejects, jnp.inf, attempt.error))
    evaluations = levels.rule.evaluations(attempt.substeps, attempt.levels)
    evaluations += NOISE_EVALUATIONS * may_be_noisy.astype(evaluations.dtype)
    if wants_path is None:
        return StepResult(attempt, evaluations, None, jnp.bool_(False), floor)

    is_wanted = wants_path & (attempt.error <= 1)
    count = system.linear.count_levels(tolerance.relative)

    def find_path() -> tuple[Path, Bool[Array, ""], Int[Array, ""]]:
        goal = tolerance.scaled(_PATH_GOAL)(attempt.mean)
        path, more = paths.find(levels, count, samples, attempt.mean, goal, is_wanted)
        return path, rms(path.doubt / tolerance(attempt.mean)) <= 1, more

    no_path = paths.blank(len(segment.y)), jnp.bool_(False), jnp.int32(0)
    path, has_path, more = lax.cond(is_wanted, find_path, lambda: no_path)
    return StepResult(attempt, evaluations + more, path, has_path, floor)


@dataclasses.dataclass(frozen=True)
class Stepper:
    """Steps the state alone. Derivatives and error bars carry a memory beside it."""

    system: System
    method: Method

    stagger: ClassVar[Stagger] = Stagger()
    has_surplus: ClassVar[bool] = False

    def tolerance(self, leg: Leg, y: Float[Array, " d"], /) -> SegmentTolerance:
        rtol, atol, *_, level_rtol = leg.settings
        share = self.system.level_share
        return SegmentTolerance(y, rtol, atol, level_share=share, level_rtol=level_rtol)

    def count_levels(self, leg: Leg, /) -> Int[Array, "*lanes"]:
        """How many the linear method takes on this leg."""
        return self.system.linear.count_levels(self.tolerance(leg, leg.y0).relative)

    def blank_memory(self, size: int, /) -> PyTree:
        return None

    def first_memory(self, leg: Leg, node: Node, /) -> PyTree:
        return None

    def memory_after(self, leg: Leg, node: Node, passage: Passage, /) -> PyTree:
        """For a node whose state has just changed."""
        return node.memory

    def attempt(
        self,
        leg: Leg,
        node: Node,
        length: Float[Array, ""],
        serial: Int[Array, ""],
        wants_path: Bool[Array, ""] | None,
        may_be_noisy: Bool[Array, ""],
        /,
    ) -> StepResult:
        """`serial` counts the trials before this one. Without `wants_path`, no path is compiled."""
        segment = self.system.segment(leg, node, length)
        tolerance = self.tolerance(leg, node.y)
        return take_step(
            self.system, self.method, self.system, segment, tolerance, wants_path, may_be_noisy
        )

    def num_columns(self, size: int, /) -> int:
        return size

    def output(
        self,
        ys: Float[Array, "n d"],
        shares: Float[Array, " n"],
        doubt: Float[Array, " d"],
        memories: tuple[PyTree, PyTree],
        /,
    ) -> Float[Array, "n columns"]:
        """What to keep of some states inside a segment, given the memory at each of its ends."""
        return ys
