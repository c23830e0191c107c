"""Leapfrog for q'' = a(t, q) + g(t, q, v), by the auxiliary velocity of Hellstrom and Mikkola.

A second velocity w starts each segment equal to v, and each is kicked by g at the other. That makes
a kick explicit and reversible, so the error is a series in h^2, and a substep calls a only once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .base import Field, SecondOrder, Segment, Vector
from .recurrence import Count, Recurrence, parting

# The terms of the field.
_A, _G = 0, 1


class Registers(NamedTuple):
    """Increments."""

    q: Vector
    v: Vector
    w: Vector


class AuxiliaryVelocity(SecondOrder, Recurrence):
    stride, parts_read, num_guards = 1, 2, 1
    residues = (0.02, 0.15, 0.35, 0.5)
    # In a rotating frame the state's size says little of the nearest body. This saved 5% of the
    # calls on Arenstorf's orbit, and cost none in a bar.
    first_share = 0.03

    def open(self, field: Field, substep: Segment) -> Registers:
        t, h, y, slope, params = substep
        zeros, w = jnp.zeros_like(slope), h / 2 * slope
        change = field(t, y + jnp.concatenate([zeros, w]), params, _G) - field(t, y, params, _G)
        return Registers(zeros, w + h / 2 * change, w)

    def advance(
        self, field: Field, n: Count, i: Int[Array, ""], substep: Segment, registers: Registers
    ) -> tuple[Registers, Vector]:
        """A drift, the half kick that ends this substep, and that which starts any next."""
        h, (q0, v0), (q, v, w) = substep.length, jnp.split(substep.y, 2), registers
        t, q = substep.t + jnp.asarray(i, h.dtype) * h, q + h * (v0 + v)

        def term(number: int, velocity: Vector) -> Vector:
            return field(t, jnp.concatenate([q0 + q, v0 + velocity]), substep.params, number)

        a, next_h = term(_A, v), jnp.where(i == n, 0, h)
        v = v + h / 2 * (a + term(_G, w))
        sample = a + term(_G, v)
        w = w + (h + next_h) / 2 * sample
        return Registers(q, v + next_h / 2 * (a + term(_G, w)), w), sample

    def close(self, registers: Registers) -> Vector:
        return jnp.concatenate([registers.q, (registers.v + registers.w) / 2])

    def guard(self, segment: Segment, registers: Registers, allowed: Vector) -> Array:
        return parting(segment.slope, registers.v - registers.w, allowed[len(registers.v) :])
