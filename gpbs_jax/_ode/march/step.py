"""One guarded trial of one segment. Every driver takes its steps here."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._methods.base import Attempt, Method, in_turn, rms
from ..._rules.base import BaseRule, Field, Samples, Segment
from ..._rules.path import Path
from .control import Stagger
from .leg import Leg
from .node import Node
from .system import System
from .tolerance import SegmentTolerance

# A path is swept until its error is likely to be within this share of the tolerance, which is a few
# times that of a segment's end. It is used if it is within the whole.
_PATH_GOAL = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Levels:
    """A base rule bound to one segment, as a method sees it: the increment, then any guard."""

    rule: BaseRule
    field: Field
    segment: Segment
    allowed: Float[Array, " d"] | None = None
    blank: Samples | None = None
    most: int | None = None
    """A static bound on the substeps, so that JAX can reverse their loop."""
    together: bool = False
    """Whether a table takes its levels side by side."""

    @property
    def stride(self) -> int:
        return self.rule.stride

    def table(
        self, levels: Int[ArrayLike, ""], most: int, /
    ) -> tuple[Float[Array, "most d"], PyTree]:
        rule, y = self.rule, self.segment.y
        if self.together:
            level = rule.side_by_side(self.field, self.segment, levels, most, self.allowed)
            samples = None if self.blank is None else level.samples
            return jnp.hstack([level.increment, level.guard]), samples
        size = len(y) + (0 if self.allowed is None else rule.num_guards)
        return in_turn(
            self._sample, rule.stride, levels, (jnp.zeros((most, size), y.dtype), self.blank)
        )

    def __call__(self, n: Int[ArrayLike, ""], /) -> Float[Array, " d"]:
        return self._staged(n)

    @functools.cached_property
    def _staged(self) -> Callable[[Int[ArrayLike, ""]], Array]:
        """So that a method can ask for its shape without tracing the field again."""
        return jax.jit(lambda n: self._sample(n, None)[0])

    def _sample(self, n: Int[ArrayLike, ""], samples: PyTree) -> tuple[Array, PyTree]:
        level = self.rule.level(self.field, self.segment, n, self.allowed, samples, self.most)
        return jnp.concatenate([level.increment, level.guard]), level.samples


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
    attempt = tolerance.relieve(attempt)
    remainder = jnp.broadcast_to(attempt.remainder, attempt.mean.shape)[:size]
    guard = jnp.max(jnp.abs(lax.stop_gradient(attempt.mean[size:])), initial=0)
    attempt = attempt._replace(mean=attempt.mean[:size], std=attempt.std[:size])
    return Guarded(attempt._replace(remainder=remainder), guard, samples)


class StepResult(NamedTuple):
    attempt: Attempt
    evaluations: Int[Array, ""]
    path: Path | None
    has_path: Bool[Array, ""]
    memory: PyTree = None
    """What the stepper would carry on from the segment's end."""
    surplus: Float[Array, ""] | None = None
    """The share of this trial that the values alone would not have needed."""


def take_step(
    system: System,
    method: Method,
    field: Field,
    segment: Segment,
    tolerance: SegmentTolerance,
    wants_path: Bool[Array, ""] | None,
) -> StepResult:
    """Try a segment and, if it converges and a path is wanted, find that too."""
    paths = system.paths
    blank = None if wants_path is None else paths.blank_samples(segment.slope)
    levels = Levels(system.rule, field, segment, blank=blank, together=system.is_flat)
    guarded = try_segment(levels, method, tolerance)
    attempt, samples = guarded.attempt, guarded.samples
    evaluations = attempt.substeps + 1
    if wants_path is None:
        return StepResult(attempt, evaluations, None, jnp.bool_(False))

    is_wanted = wants_path & (attempt.error <= 1)
    count = system.linear.count_levels(tolerance.relative)

    def find_path() -> tuple[Path, Bool[Array, ""], Int[Array, ""]]:
        own = levels.table(count, paths.most_levels)[1] if samples is None else samples
        goal = tolerance.scaled(_PATH_GOAL)(attempt.mean)
        path = paths.refine(field, segment, count, own, attempt.mean, goal, is_wanted)
        more = paths.evaluations(path, count) + (samples is None) * system.rule.count_samples(count)
        return path, rms(path.doubt / tolerance.if_stalled(attempt.mean)) <= 1, more

    no_path = paths.blank(len(segment.y)), jnp.bool_(False), jnp.int32(0)
    path, has_path, more = lax.cond(is_wanted, find_path, lambda: no_path)
    return StepResult(attempt, evaluations + more, path, has_path)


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

    def memory_after(
        self,
        leg: Leg,
        node: Node,
        push: Callable[[Float[Array, " d"]], Float[Array, " d"]],
        error: Float[Array, " d"],
        /,
    ) -> PyTree:
        """For a node whose state has just changed, from one that was in doubt by `error`.

        `push` takes a tangent across the change.
        """
        return node.memory

    def attempt(
        self,
        leg: Leg,
        node: Node,
        length: Float[Array, ""],
        serial: Int[Array, ""],
        wants_path: Bool[Array, ""] | None,
        /,
    ) -> StepResult:
        """`serial` counts the trials before this one. Without `wants_path`, no path is compiled."""
        segment = self.system.segment(leg, node, length)
        tolerance = self.tolerance(leg, node.y)
        return take_step(self.system, self.method, self.system, segment, tolerance, wants_path)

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
