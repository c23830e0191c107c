"""Leapfrog and Gragg's modified midpoint, as two cases of one reversible recurrence.

Two registers a and b start at zero. Each substep *drifts* them, which needs no field, and then
*kicks* b by the field at `position(y) + a`. A half kick opens the segment and another closes it, so
both ends are sampled and a jump just inside either cannot hide. The registers hold increments, not
states, which keeps the rounding that extrapolation amplifies small.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.polynomial import chebyshev

from .._gp import surface
from .._tracing.vectorise import select
from .base import BaseRule, Field, Level, Samples, Scalar, Segment, Vector

# The midpoint rule's two registers may part by this many tolerances. On smooth problems they part
# by a few.
_GREATEST_PARTING = 100.0
# The prior on the samples keeps this many degrees beyond the order of the levels.
_SPARE_DEGREES = 4


class Registers(NamedTuple):
    a: Vector
    b: Vector


class _Winding(NamedTuple):
    registers: Registers
    samples: Samples | None


class _Unwinding(NamedTuple):
    registers: Registers
    cotangent: Registers
    total: Segment


@dataclasses.dataclass(frozen=True)
class SymmetricRule(BaseRule):
    """Its stride is the number of substeps between two kicks of the same quantity."""

    @abc.abstractmethod
    def drift(self, y: Vector, h: Scalar, registers: Registers) -> Registers:
        """The field-free half of a substep. A drift by -h undoes it."""

    @abc.abstractmethod
    def close(self, registers: Registers) -> Vector:
        """The increment of the state, from the final registers."""

    def guard(self, segment: Segment, registers: Registers, allowed: Vector) -> Array:
        return registers.a[:0]

    def level(
        self,
        field: Field,
        segment: Segment,
        n: Int[ArrayLike, ""],
        allowed: Vector | None = None,
        samples: Samples | None = None,
        most: int | None = None,
    ) -> Level:
        final, samples = self._wind(field, _first_substep(segment, n), n, samples, most)
        return Level(self.close(final), self._guard(segment, final, allowed), samples)

    def side_by_side(
        self,
        field: Field,
        segment: Segment,
        levels: Int[ArrayLike, ""],
        most: int,
        allowed: Vector | None = None,
    ) -> Level:
        counts = self.stride * np.arange(1, most + 1, dtype=np.int32)
        first = int(segment.slope is not None)

        def level(n: Int[Array, ""]) -> tuple[Vector, Array, Samples]:
            substep = _first_substep(segment, n)

            def advance(old: Registers, i: Int[Array, ""]) -> tuple[Registers, Vector]:
                is_due = (i <= n) & (n <= self.stride * levels)
                a, b = self.drift(substep.y, jnp.where(i > 0, substep.length, 0), old)
                at = jnp.where(is_due, i, 0), substep, jnp.where(is_due, a, 0)
                impulse, sample = self._kick(field, n, *at)
                return select(is_due, Registers(a, b + impulse), old), sample

            steps = jnp.arange(first, counts[-1] + 1, dtype=jnp.int32)
            final, samples = lax.scan(advance, self._open(substep), steps)
            return self.close(final), self._guard(segment, final, allowed), samples[1 - first :]

        increments, guards, samples = jax.vmap(level)(jnp.asarray(counts))
        samples = jnp.concatenate([samples[j, :n] for j, n in enumerate(counts)])
        return Level(increments, guards, samples)

    def add_pullback(
        self,
        field: Field,
        segment: Segment,
        n: Int[Array, ""],
        cotangent: Vector,
        total: Segment,
        samples_bar: Samples | None = None,
    ) -> Segment:
        """The recurrence runs backwards beside its adjoint: n may be traced. Nothing is kept."""
        substep = _first_substep(segment, n)

        def drift(substep: Segment, registers: Registers) -> Registers:
            return self.drift(substep.y, substep.length, registers)

        def unwind(done: Int[Array, ""], state: _Unwinding) -> _Unwinding:
            (a, b), i = state.registers, n - done
            (impulse, sample), pull = jax.vjp(lambda *x: self._kick(field, n, i, *x), substep, a)
            sample_bar = 0 * sample if samples_bar is None else samples_bar[self._row(n, i)]
            from_kick, a_bar = pull((state.cotangent.b, sample_bar))
            before = self.drift(substep.y, -substep.length, Registers(a, b - impulse))
            after_bar = Registers(state.cotangent.a + a_bar, state.cotangent.b)
            from_drift, before_bar = jax.vjp(drift, substep, before)[1](after_bar)
            return _Unwinding(before, before_bar, _add(state.total, from_kick, from_drift))

        final = self._wind(field, substep, n, None, None).registers
        (final_bar,) = jax.vjp(self.close, final)[1](cotangent)
        state = _Unwinding(final, final_bar, total._replace(length=jnp.zeros_like(total.length)))
        state = lax.fori_loop(jnp.zeros_like(n), n, unwind, state)
        (from_opening,) = jax.vjp(lambda s: self._open(s).b, substep)[1](state.cotangent.b)
        bar = _add(state.total, from_opening)
        return bar._replace(length=total.length + _first_substep(bar, n).length)

    def count_samples(self, levels: Any) -> Any:
        return self.stride * levels * (levels + 1) // 2

    def first_series(self, weights: Float[np.ndarray, " k"]) -> Float[np.ndarray, "terms m"]:
        counts = self.stride * np.arange(1, len(weights) + 1)
        n, i = np.repeat(counts, counts), np.concatenate([1 + np.arange(n) for n in counts])
        # Successive kicks of the midpoint rule go to alternate registers, with errors of their own.
        share, sheet = i / n, i % self.stride
        sites = surface.Sites(share, (self.stride / n) ** 2, sheet, starts_exact=sheet == 0)
        # A level's increment is the trapezoid rule on its samples, once for each part of the state.
        trapezoid = np.repeat(weights, counts) * np.where(i == n, 0.5, 1) / n
        terms, parts = np.eye(2 * len(weights) + _SPARE_DEGREES + 1), range(self.parts)
        integrals = [chebyshev.chebint(terms, j + 1, lbnd=-1, scl=0.5).sum(0) for j in parts]
        estimates = [trapezoid * (1 - share) ** j for j in parts]
        return surface.posterior_mean(sites, np.array(integrals), np.array(estimates))

    def _row(self, n: Int[ArrayLike, ""], i: Int[Array, ""]) -> Int[Array, ""]:
        """Where the sample of substep i is kept."""
        return (
            lax.div(jnp.asarray(n * (n - self.stride), i.dtype), i.dtype.type(2 * self.stride))
            + i
            - 1
        )

    def _guard(self, segment: Segment, final: Registers, allowed: Vector | None) -> Array:
        guard = final.a[:0] if allowed is None else self.guard(segment, final, allowed)
        return lax.stop_gradient(guard)

    def _open(self, substep: Segment) -> Registers:
        """After the first half kick; or before it, if that is left to a substep numbered zero."""
        if substep.slope is None:
            return Registers(*[jnp.zeros_like(self.position(substep.y))] * 2)
        b = self.stride / 2 * substep.length * substep.slope
        return Registers(jnp.zeros_like(b), b)

    def _kick(
        self, field: Field, n: Int[ArrayLike, ""], i: Int[Array, ""], substep: Segment, a: Vector
    ) -> tuple[Vector, Vector]:
        """The impulse, and the sample that gave it."""
        h = substep.length
        is_end = (i == n) | (i == 0) if substep.slope is None else i == n
        weight = jnp.where(is_end, self.stride / 2, self.stride).astype(h.dtype)
        t = substep.t + jnp.asarray(i, h.dtype) * h
        sample = field(t, self.position(substep.y) + a, substep.params)
        return weight * h * sample, sample

    def _wind(
        self,
        field: Field,
        substep: Segment,
        n: Int[ArrayLike, ""],
        samples: Samples | None,
        most: int | None,
    ) -> _Winding:
        def advance(done: Int[Array, ""], state: _Winding) -> _Winding:
            h = jnp.where(done < 0, 0, substep.length) if is_unopened else substep.length
            (a, b), samples = self.drift(substep.y, h, state.registers), state.samples
            impulse, sample = self._kick(field, n, done + 1, substep, a)
            if samples is not None:
                samples = lax.dynamic_update_index_in_dim(
                    samples, sample, self._row(n, done + 1), 0, allow_negative_indices=False
                )
            return _Winding(Registers(a, b + impulse), samples)

        def advance_if_due(done: Int[Array, ""], state: _Winding) -> _Winding:
            return lax.cond(done < n, advance, lambda _, same: same, done, state)

        is_unopened = substep.slope is None
        start = _Winding(self._open(substep), samples)
        if most is None:
            return lax.fori_loop(jnp.full_like(n, -is_unopened), n, advance, start)
        return lax.fori_loop(0, most, advance_if_due, start)


def _first_substep(segment: Segment, n: Int[ArrayLike, ""]) -> Segment:
    # The zero stops XLA from multiplying by a rounded 1 / n. That error would have the same sign in
    # every segment, and extrapolation would amplify it into a drift of the clock.
    zero = 0 * lax.stop_gradient(segment.length)
    return segment._replace(length=segment.length / (jnp.asarray(n, zero.dtype) + zero))


def _add(*terms: Segment) -> Segment:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *terms)


class Leapfrog(SymmetricRule):
    """Kick-drift-kick for q'' = field(t, q), on y = (q, v). The registers are the increments."""

    stride, parts, num_guards = 1, 2, 0
    residues = (0.002, 0.05, 0.1)

    def drift(self, y: Vector, h: Scalar, registers: Registers) -> Registers:
        return Registers(registers.a + h * (y[len(y) // 2 :] + registers.b), registers.b)

    def close(self, registers: Registers) -> Vector:
        return jnp.concatenate(registers)

    def velocity(self, y: Vector, slope: Vector) -> Vector:
        return jnp.concatenate([y[len(y) // 2 :], slope])

    def mean_velocity(
        self, y: Array, length: Array, one: Array, once: Array, twice: Array
    ) -> list[Float[Array, "m e"]]:
        return [one[:, None] * y[None, len(y) // 2 :] + length * twice, once]

    def time_scale(self, y: Vector, slope: Vector, weights: Vector) -> Scalar:
        weights = self.position(weights)
        q, v, a = (jnp.max(jnp.abs(weights * x), axis=0) for x in (*jnp.split(y, 2), slope))
        return jnp.fmin(jnp.sqrt(q) / jnp.sqrt(a), q / v)


class ModifiedMidpoint(SymmetricRule):
    """Gragg's rule for y' = field(t, y), with his smoothing step.

    The registers are two successive points of z_(i+1) = z_(i-1) + 2 h f(z_i), less y.
    """

    stride, parts, num_guards = 2, 1, 1
    residues = (0.02, 0.15, 0.35, 0.5)

    def drift(self, y: Vector, h: Scalar, registers: Registers) -> Registers:
        return Registers(registers.b, registers.a)

    def close(self, registers: Registers) -> Vector:
        return (registers.a + registers.b) / 2

    def guard(self, segment: Segment, registers: Registers, allowed: Vector) -> Array:
        """The gap between the registers.

        Where a field flips back and forth across a surface, as friction does, they run apart and
        their average stands still: every level agrees on a wrong answer.
        """
        gaps = jnp.sign(segment.slope) * (1 / allowed) * (registers.a - registers.b)
        return jnp.sum(gaps, axis=0)[None] / (_GREATEST_PARTING * len(gaps) ** 0.5)

    def velocity(self, y: Vector, slope: Vector) -> Vector:
        return slope

    def mean_velocity(
        self, y: Array, length: Array, one: Array, once: Array, twice: Array
    ) -> list[Float[Array, "m e"]]:
        return [once]

    def time_scale(self, y: Vector, slope: Vector, weights: Vector) -> Scalar:
        return jnp.max(jnp.abs(weights * y), axis=0) / jnp.max(jnp.abs(weights * slope), axis=0)
