"""A base rule on one segment."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._backend.loops import recomputed
from .._methods.base import tabulate
from .base import BaseRule, Field, Samples, Segment


@dataclasses.dataclass(frozen=True, eq=False)
class Levels:
    """A base rule bound to one segment, as a method sees it: the increment, then any guard."""

    rule: BaseRule
    field: Field
    segment: Segment
    allowed: Float[Array, " d"] | None = None
    blank: Samples | None = None
    most: int | None = None
    """A static bound on the substeps, so that JAX can reverse every loop."""
    together: bool = False
    """Whether a table takes its levels side by side."""
    is_short: bool = False
    """As in `BaseRule.side_by_side`."""

    @property
    def stride(self) -> int:
        return self.rule.stride

    @property
    def exponent(self) -> int:
        return self.rule.exponent

    def table(
        self, levels: Int[ArrayLike, ""], most: int, /
    ) -> tuple[Float[Array, "most d"], PyTree]:
        rule, y, level = self.rule, self.segment.y, None
        if self.together:
            level = rule.side_by_side(
                self.field, self.segment, levels, most, self.allowed, self.is_short
            )
        elif self.most is not None and self.allowed is None:
            level = rule.in_turn(self.field, self.segment, levels, most)
        if level is not None:
            samples = None if self.blank is None else level.samples
            return jnp.hstack([level.increment, level.guard]), samples
        size = len(y) + (0 if self.allowed is None else rule.num_guards)
        blank = jnp.zeros((most, size), y.dtype), self.blank

        def sample(j: Int[Array, ""], samples: PyTree) -> tuple[Array, PyTree]:
            return self._sample(rule.count(j), samples)

        if self.most is None:
            return tabulate(sample, levels, blank)
        # Each implicit level would keep a matrix of its own.
        return tabulate(sample if rule.is_explicit else recomputed(sample), levels, blank, most)

    def __call__(self, n: Int[ArrayLike, ""], /) -> Float[Array, " d"]:
        return self._staged(n)

    @functools.cached_property
    def _staged(self) -> Callable[[Int[ArrayLike, ""]], Array]:
        """So that a method can ask for its shape without tracing the field again."""
        return jax.jit(lambda n: self._sample(n, None)[0])

    def _sample(self, n: Int[ArrayLike, ""], samples: PyTree) -> tuple[Array, PyTree]:
        level = self.rule.level(self.field, self.segment, n, self.allowed, samples, self.most)
        return jnp.concatenate([level.increment, level.guard]), level.samples
