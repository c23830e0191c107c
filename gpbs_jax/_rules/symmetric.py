"""Leapfrog and Gragg's modified midpoint, as two cases of one reversible recurrence.

Two registers a and b start at zero. Each substep *drifts* them, which needs no field, and then
*kicks* b by the field at `position(y) + a`. A half kick opens the segment and another closes it, so
both ends are sampled and a jump just inside either cannot hide.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._arrays import select
from .._backend.loops import recomputed
from .base import Field, FirstOrder, Level, Scalar, SecondOrder, Segment, Vector
from .recurrence import Count, Recurrence, divided, parting


class Registers(NamedTuple):
    a: Vector
    b: Vector


@dataclasses.dataclass(frozen=True)
class SymmetricRule(Recurrence):
    """Its stride is the number of substeps between two kicks of the same quantity."""

    @abc.abstractmethod
    def drift(self, y: Vector, h: Scalar, registers: Registers) -> Registers:
        """The field-free half of a substep."""

    def open(self, field: Field, substep: Segment) -> Registers:
        b = self.stride / 2 * substep.length * substep.slope
        return Registers(jnp.zeros_like(b), b)

    def advance(
        self, field: Field, n: Count, i: Int[Array, ""], substep: Segment, registers: Registers
    ) -> tuple[Registers, Vector]:
        h = substep.length
        a, b = self.drift(substep.y, h, registers)
        t = substep.t + jnp.asarray(i, h.dtype) * h
        sample = field(t, self.position(substep.y) + a, substep.params)
        weight = jnp.where(i == n, self.stride / 2, self.stride).astype(h.dtype)
        return Registers(a, b + weight * h * sample), sample

    def in_turn(self, field: Field, segment: Segment, levels: Count, most: int) -> Level:
        def turn(registers: Registers, place: tuple[Array, Array]) -> tuple[Registers, Any]:
            n, i = place

            def taken() -> tuple[Registers, Vector]:
                substep = divided(segment, n)
                old = select(i == 1, self.open(field, substep), registers)
                return self.advance(field, n, i, substep, old)

            new, sample = lax.cond(n <= self.count(levels - 1), taken, lambda: (registers, zeros))
            return new, (self.close(new), sample)

        counts, zeros = self.count(np.arange(most)), jnp.zeros_like(segment.slope)
        places = np.repeat(counts, counts), np.concatenate([1 + np.arange(n) for n in counts])
        ns, steps = (jnp.asarray(x, jnp.int32) for x in places)
        increments, samples = lax.scan(recomputed(turn), Registers(zeros, zeros), (ns, steps))[1]
        ends = increments[np.cumsum(counts) - 1]
        return Level(ends, ends[:, :0], samples)


class Leapfrog(SecondOrder, SymmetricRule):
    """Kick-drift-kick for q'' = field(t, q). The registers are the increments of q and v."""

    stride, num_guards = 1, 0
    residues = (0.002, 0.05, 0.1)

    def drift(self, y: Vector, h: Scalar, registers: Registers) -> Registers:
        return Registers(registers.a + h * (y[len(y) // 2 :] + registers.b), registers.b)

    def close(self, registers: Registers) -> Vector:
        return jnp.concatenate(registers)


class ModifiedMidpoint(FirstOrder, SymmetricRule):
    """Gragg's rule for y' = field(t, y), with his smoothing step.

    The registers are two successive points of z_(i+1) = z_(i-1) + 2 h f(z_i), less y.
    """

    stride, num_guards = 2, 1
    residues = (0.02, 0.15, 0.35, 0.5)

    def drift(self, y: Vector, h: Scalar, registers: Registers) -> Registers:
        return Registers(registers.b, registers.a)

    def close(self, registers: Registers) -> Vector:
        return (registers.a + registers.b) / 2

    def guard(self, segment: Segment, registers: Registers, allowed: Vector) -> Array:
        return parting(segment.slope, registers.a - registers.b, allowed)
