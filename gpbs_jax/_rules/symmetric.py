"""Leapfrog and Gragg's modified midpoint, as two cases of one reversible recurrence.

Two registers a and b start at zero. Each substep *drifts* them, which needs no field, and then
*kicks* b by the field at `position(y) + a`. A half kick opens the segment and another closes it, so
both ends are sampled and a jump just inside either cannot hide.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .base import Field, FirstOrder, Scalar, SecondOrder, Segment, Vector
from .recurrence import Count, Recurrence, parting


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
