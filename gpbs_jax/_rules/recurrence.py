"""Base rules that carry a few registers from one substep to the next.

The registers hold increments, not states, which keeps the rounding that extrapolation amplifies
small. Here a *substep* is a `Segment` whose length is that of one.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._arrays import select
from .._backend.loops import recomputed
from .base import BaseRule, Field, Level, Samples, Segment, Vector

# Two registers for the same quantity may part by this many tolerances. On smooth problems they part
# by a few.
_GREATEST_PARTING = 100.0

Count = Int[ArrayLike, ""]


class Winding(NamedTuple):
    registers: PyTree
    samples: Samples | None


@dataclasses.dataclass(frozen=True)
class Recurrence(BaseRule):
    residues: ClassVar[tuple[float, ...]]
    """The error that each sweep of a path leaves, over the integral of its change to the field.

    These are high typical values, measured on seven problems. Later sweeps gain little.
    """
    lag: ClassVar[float] = 0.0
    """The share of a substep by which its sample comes before its end."""

    @abc.abstractmethod
    def open(self, field: Field, substep: Segment) -> PyTree:
        """The registers before the first substep."""

    @abc.abstractmethod
    def advance(
        self, field: Field, n: Count, i: Int[Array, ""], substep: Segment, registers: PyTree
    ) -> tuple[PyTree, Vector]:
        """The registers after substep i of n, and the field that it sampled at its end."""

    @abc.abstractmethod
    def close(self, registers: PyTree) -> Vector:
        """The increment of the state, from the final registers."""

    def sample_of(self, slope: Vector) -> Vector:
        """The part of the field that is sampled."""
        return slope

    def stepping(self, substep: Segment) -> Self:
        """The rule for the substeps of one level."""
        return self

    def guard(self, segment: Segment, registers: PyTree, allowed: Vector) -> Array:
        return segment.y[:0]

    def level(
        self,
        field: Field,
        segment: Segment,
        n: Count,
        allowed: Vector | None = None,
        samples: Samples | None = None,
        most: int | None = None,
    ) -> Level:
        substep = divided(segment, n)
        final, samples = self.stepping(substep).wind(field, substep, n, samples, most)
        return Level(self.close(final), self._guard(segment, final, allowed), samples)

    def side_by_side(
        self,
        field: Field,
        segment: Segment,
        levels: Count,
        most: int,
        allowed: Vector | None = None,
        is_short: bool = False,
    ) -> Level:
        counts = np.array([self.count(j) for j in range(most)], np.int32)

        def level(n: Int[Array, ""]) -> tuple[Vector, Array, Samples]:
            substep = divided(segment, n)
            rule = self.stepping(substep)

            def advance(old: PyTree, i: Int[Array, ""]) -> tuple[PyTree, Vector]:
                is_due = (i <= n) & (n <= self.count(levels - 1))
                own = substep._replace(length=jnp.where(is_due, substep.length, 0))
                held = jax.tree.map(lambda x: jnp.where(is_due, x, 0), old)
                new, sample = rule.advance(field, n, i, own, held)
                return select(is_due, new, old), sample

            steps = jnp.arange(1, counts[-1] + 1, dtype=jnp.int32)
            final, samples = lax.scan(advance, self.open(field, substep), steps, unroll=is_short)
            return self.close(final), self._guard(segment, final, allowed), samples

        increments, guards, samples = jax.vmap(level)(jnp.asarray(counts))
        samples = jnp.concatenate([samples[j, :n] for j, n in enumerate(counts)])
        return Level(increments, guards, samples)

    def wind(
        self,
        field: Field,
        substep: Segment,
        n: Count,
        samples: Samples | None = None,
        most: int | None = None,
    ) -> Winding:
        def advance(done: Int[Array, ""], state: Winding) -> Winding:
            registers, sample = self.advance(field, n, done + 1, substep, state.registers)
            if state.samples is None:
                return Winding(registers, None)
            return Winding(registers, _put(state.samples, sample, self._row(n, done + 1)))

        def advance_if_due(registers: PyTree, i: Int[Array, ""]) -> tuple[PyTree, Vector | None]:
            def taken() -> tuple[PyTree, Vector | None]:
                new, sample = self.advance(field, n, i, substep, registers)
                return new, None if samples is None else sample

            blank = None if samples is None else jnp.zeros_like(samples[0])
            return lax.cond(i <= n, taken, lambda: (registers, blank))

        start = self.open(field, substep)
        if most is None:
            return lax.fori_loop(jnp.zeros_like(n), n, advance, Winding(start, samples))
        steps = jnp.arange(1, most + 1, dtype=jnp.int32)
        final, own = lax.scan(recomputed(advance_if_due), start, steps)
        if samples is not None:
            # Its blank rows fall on those of later levels.
            samples = lax.dynamic_update_slice_in_dim(samples, own, self._row(n, jnp.int32(1)), 0)
        return Winding(final, samples)

    def _row(self, n: Count, i: Int[Array, ""]) -> Int[Array, ""]:
        """Where the sample of substep i is kept."""
        before = lax.div(jnp.asarray(n * (n - self.stride), i.dtype), i.dtype.type(2 * self.stride))
        return before + i - 1

    def _guard(self, segment: Segment, final: PyTree, allowed: Vector | None) -> Array:
        guard = segment.y[:0] if allowed is None else self.guard(segment, final, allowed)
        return lax.stop_gradient(guard)


def parting(slope: Vector, gap: Vector, allowed: Vector) -> Float[Array, "1 *lanes"]:
    """A guard on the gap between two registers that stand for the same quantity.

    Where a field flips back and forth across a surface, as friction does, they run apart and their
    average stands still: every level agrees on a wrong answer.
    """
    gaps = jnp.sign(slope) * (1 / allowed) * gap
    return jnp.sum(gaps, axis=0)[None] / (_GREATEST_PARTING * len(gaps) ** 0.5)


def divided(segment: Segment, n: Count) -> Segment:
    """The first of n substeps."""
    # The zero stops XLA from multiplying by a rounded 1 / n. That error would have the same sign in
    # every segment, and extrapolation would amplify it into a drift of the clock.
    zero = 0 * lax.stop_gradient(segment.length)
    return segment._replace(length=segment.length / (jnp.asarray(n, zero.dtype) + zero))


def _put(rows: Array, entry: Array, index: Int[Array, ""]) -> Array:
    return lax.dynamic_update_index_in_dim(rows, entry, index, 0, allow_negative_indices=False)
