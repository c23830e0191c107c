"""Leapfrog and Gragg's modified midpoint, as two cases of one reversible recurrence.

Two registers a and b start at zero. Each substep *drifts* them, which needs no field, and then
*kicks* b by the field at `position(y) + a`. A half kick opens the segment and another closes it, so
both ends are sampled and a jump just inside either cannot hide. The registers hold increments, not
states, which keeps the rounding that extrapolation amplifies small.

States may carry trailing axes, against which `t` and `length` broadcast.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

Vector = Float[Array, "d *lanes"]
Scalar = Float[Array, "*lanes"]
Field = Callable[[Scalar, Vector, PyTree], Vector]


class Registers(NamedTuple):
    a: Vector
    b: Vector


class Segment(NamedTuple):
    """What every level of one segment starts from. Cotangents have the same form."""

    t: Scalar
    length: Scalar
    y: Vector
    slope: Vector
    """The field at the start."""
    params: PyTree


class _Unwinding(NamedTuple):
    registers: Registers
    cotangent: Registers
    total: Segment


@dataclasses.dataclass(frozen=True)
class SymmetricRule(abc.ABC):
    stride: ClassVar[int]
    """Substeps between two kicks of the same quantity."""

    @abc.abstractmethod
    def position(self, y: Vector) -> Vector:
        """The part of the state that the field reads."""

    @abc.abstractmethod
    def drift(self, y: Vector, h: Scalar, registers: Registers) -> Registers:
        """The field-free half of a substep. A drift by -h undoes it."""

    @abc.abstractmethod
    def close(self, registers: Registers) -> Vector:
        """The increment of the state, from the final registers."""

    @abc.abstractmethod
    def velocity(self, y: Vector, slope: Vector) -> Vector:
        """The time derivative of the whole state."""

    @abc.abstractmethod
    def time_scale(self, y: Vector, slope: Vector) -> Scalar:
        """Roughly how long the state takes to change by its own size."""

    def increment(
        self, field: Field, segment: Segment, n: Int[ArrayLike, ""], most: int | None = None
    ) -> Vector:
        """The change of state over the segment, in n substeps.

        Given a static bound on n as `most`, JAX can reverse the loop itself.
        """
        return self.close(self._wind(field, _first_substep(segment, n), n, most))

    def registers(self, field: Field, segment: Segment, n: Int[ArrayLike, ""]) -> Registers:
        """What `increment` closes."""
        return self._wind(field, _first_substep(segment, n), n, None)

    def add_pullback(
        self, field: Field, segment: Segment, n: Int[Array, ""], cotangent: Vector, total: Segment
    ) -> Segment:
        """Add the cotangent of `segment` under `increment` to `total`.

        The recurrence is run backwards beside its adjoint, so n may be traced and nothing is
        stored.
        """
        substep = _first_substep(segment, n)

        def drift(substep: Segment, registers: Registers) -> Registers:
            return self.drift(substep.y, substep.length, registers)

        def unwind(done: Int[Array, ""], state: _Unwinding) -> _Unwinding:
            a, b = state.registers
            kick = functools.partial(self._kick, field, n, n - done)
            impulse, pull_kick = jax.vjp(kick, substep, a)
            from_kick, a_bar = pull_kick(state.cotangent.b)
            before = self.drift(substep.y, -substep.length, Registers(a, b - impulse))
            after_bar = Registers(state.cotangent.a + a_bar, state.cotangent.b)
            from_drift, before_bar = jax.vjp(drift, substep, before)[1](after_bar)
            return _Unwinding(before, before_bar, _add(state.total, from_kick, from_drift))

        final = self._wind(field, substep, n, None)
        (final_bar,) = jax.vjp(self.close, final)[1](cotangent)
        state = _Unwinding(final, final_bar, total._replace(length=jnp.zeros_like(total.length)))
        state = lax.fori_loop(jnp.zeros_like(n), n, unwind, state)
        (from_opening,) = jax.vjp(lambda s: self._open(s).b, substep)[1](state.cotangent.b)
        bar = _add(state.total, from_opening)
        return bar._replace(length=total.length + _first_substep(bar, n).length)

    def _open(self, substep: Segment) -> Registers:
        b = self.stride / 2 * substep.length * substep.slope
        return Registers(jnp.zeros_like(b), b)

    def _kick(
        self, field: Field, n: Int[ArrayLike, ""], i: Int[Array, ""], substep: Segment, a: Vector
    ) -> Vector:
        h = substep.length
        weight = jnp.where(i == n, self.stride / 2, self.stride).astype(h.dtype)
        t = substep.t + jnp.asarray(i, h.dtype) * h
        return weight * h * field(t, self.position(substep.y) + a, substep.params)

    def _wind(
        self, field: Field, substep: Segment, n: Int[ArrayLike, ""], most: int | None
    ) -> Registers:
        def advance(done: Int[Array, ""], registers: Registers) -> Registers:
            a, b = self.drift(substep.y, substep.length, registers)
            return Registers(a, b + self._kick(field, n, done + 1, substep, a))

        def advance_if_due(done: Int[Array, ""], registers: Registers) -> Registers:
            return lax.cond(done < n, advance, lambda _, same: same, done, registers)

        if most is None:
            return lax.fori_loop(jnp.zeros_like(n), n, advance, self._open(substep))
        return lax.fori_loop(0, most, advance_if_due, self._open(substep))


def _first_substep(segment: Segment, n: Int[ArrayLike, ""]) -> Segment:
    # The zero stops XLA from multiplying by a rounded 1 / n. That error would have the same sign in
    # every segment, and extrapolation would amplify it into a drift of the clock.
    zero = 0 * lax.stop_gradient(segment.length)
    return segment._replace(length=segment.length / (jnp.asarray(n, zero.dtype) + zero))


def _add(*terms: Segment) -> Segment:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *terms)


class Leapfrog(SymmetricRule):
    """Kick-drift-kick for q'' = field(t, q), on y = (q, v). The registers are the increments."""

    stride = 1

    def position(self, y: Vector) -> Vector:
        return y[: len(y) // 2]

    def drift(self, y: Vector, h: Scalar, registers: Registers) -> Registers:
        return Registers(registers.a + h * (y[len(y) // 2 :] + registers.b), registers.b)

    def close(self, registers: Registers) -> Vector:
        return jnp.concatenate(registers)

    def velocity(self, y: Vector, slope: Vector) -> Vector:
        return jnp.concatenate([y[len(y) // 2 :], slope])

    def time_scale(self, y: Vector, slope: Vector) -> Scalar:
        q, v = (jnp.max(jnp.abs(part), axis=0) for part in jnp.split(y, 2))
        return jnp.fmin(jnp.sqrt(q) / jnp.sqrt(jnp.max(jnp.abs(slope), axis=0)), q / v)


class ModifiedMidpoint(SymmetricRule):
    """Gragg's rule for y' = field(t, y), with his smoothing step.

    The registers are two successive points of z_(i+1) = z_(i-1) + 2 h f(z_i), less y.
    """

    stride = 2

    def position(self, y: Vector) -> Vector:
        return y

    def drift(self, y: Vector, h: Scalar, registers: Registers) -> Registers:
        return Registers(registers.b, registers.a)

    def close(self, registers: Registers) -> Vector:
        return (registers.a + registers.b) / 2

    def velocity(self, y: Vector, slope: Vector) -> Vector:
        return slope

    def time_scale(self, y: Vector, slope: Vector) -> Scalar:
        return jnp.max(jnp.abs(y), axis=0) / jnp.max(jnp.abs(slope), axis=0)
