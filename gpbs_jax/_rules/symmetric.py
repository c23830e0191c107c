"""Leapfrog and Gragg's modified midpoint, as two cases of one reversible recurrence.

Two registers a and b start at zero. Each substep *drifts* them, which needs no field, and then
*kicks* b by the field at `position(y) + a`. A half kick opens the segment and another closes it, so
both ends are sampled and a jump just inside either cannot hide.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .base import Field, FirstOrder, Samples, Scalar, SecondOrder, Segment, Vector
from .recurrence import Count, Recurrence, add, divided, parting


class Registers(NamedTuple):
    a: Vector
    b: Vector


class _Unwinding(NamedTuple):
    registers: Registers
    cotangent: Registers
    total: Segment


@dataclasses.dataclass(frozen=True)
class SymmetricRule(Recurrence):
    """Its stride is the number of substeps between two kicks of the same quantity."""

    @abc.abstractmethod
    def drift(self, y: Vector, h: Scalar, registers: Registers) -> Registers:
        """The field-free half of a substep. A drift by -h undoes it."""

    def first_index(self, segment: Segment) -> int:
        """Without a slope, the first half kick is left to a substep numbered zero."""
        return int(segment.slope is not None)

    def open(self, field: Field, substep: Segment) -> Registers:
        if substep.slope is None:
            return Registers(*[jnp.zeros_like(self.position(substep.y))] * 2)
        b = self.stride / 2 * substep.length * substep.slope
        return Registers(jnp.zeros_like(b), b)

    def advance(
        self, field: Field, n: Count, i: Int[Array, ""], substep: Segment, registers: Registers
    ) -> tuple[Registers, Vector]:
        h = jnp.where(i > 0, substep.length, 0) if substep.slope is None else substep.length
        a, b = self.drift(substep.y, h, registers)
        impulse, sample = self._kick(field, n, i, substep, a)
        return Registers(a, b + impulse), sample

    def add_pullback(
        self,
        field: Field,
        segment: Segment,
        n: Int[Array, ""],
        cotangent: Vector,
        total: Segment,
        samples_bar: Samples | None = None,
    ) -> Segment:
        """The recurrence runs backwards beside its adjoint, so nothing is kept."""
        substep = divided(segment, n)

        def drift(substep: Segment, registers: Registers) -> Registers:
            return self.drift(substep.y, substep.length, registers)

        def unwind(done: Int[Array, ""], state: _Unwinding) -> _Unwinding:
            (a, b), i = state.registers, n - done
            (impulse, sample), pull = jax.vjp(lambda *x: self._kick(field, n, i, *x), substep, a)
            from_kick, a_bar = pull((state.cotangent.b, self.sample_bar(samples_bar, n, i, sample)))
            before = self.drift(substep.y, -substep.length, Registers(a, b - impulse))
            after_bar = Registers(state.cotangent.a + a_bar, state.cotangent.b)
            from_drift, before_bar = jax.vjp(drift, substep, before)[1](after_bar)
            return _Unwinding(before, before_bar, add(state.total, from_kick, from_drift))

        final = self.wind(field, substep, n).registers
        (final_bar,) = jax.vjp(self.close, final)[1](cotangent)
        state = _Unwinding(final, final_bar, total._replace(length=jnp.zeros_like(total.length)))
        state = lax.fori_loop(jnp.zeros_like(n), n, unwind, state)
        (from_opening,) = jax.vjp(lambda s: self.open(field, s).b, substep)[1](state.cotangent.b)
        bar = add(state.total, from_opening)
        return bar._replace(length=total.length + divided(bar, n).length)

    def _kick(
        self, field: Field, n: Count, i: Int[Array, ""], substep: Segment, a: Vector
    ) -> tuple[Vector, Vector]:
        """The impulse, and the sample that gave it."""
        h = substep.length
        is_end = (i == n) | (i == 0) if substep.slope is None else i == n
        weight = jnp.where(is_end, self.stride / 2, self.stride).astype(h.dtype)
        t = substep.t + jnp.asarray(i, h.dtype) * h
        sample = field(t, self.position(substep.y) + a, substep.params)
        return weight * h * sample, sample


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
