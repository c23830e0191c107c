"""Base rules: the low-order methods whose results are extrapolated.

A base rule crosses a segment of length H in n *substeps* of length h = H / n. One such crossing is
a *level*, and its result is the increment I(h) of the state. The error of I(h) is a series in h^2
(in h for the stiff rule), which a method from `_methods/` extrapolates to h = 0.

A rule is a recurrence on a few vectors, its *registers*. They hold increments and not states, which
keeps small the rounding that extrapolation amplifies.

A rule can fail at every level alike, and extrapolation cannot see that. So a rule may have a
*guard*: a number that is extrapolated beside the increment, and that rejects the segment if its
limit is above 1 in size.

This module has the interface and the three explicit rules. The others are in `stiff.py` and
`time_transformation.py`.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._backend.loops import Loops, Recurrence, Samples
from .._methods.power_series import PowerSeriesGP
from .system import Scalar, Segment, Vector

# `_gap_guard` fails if two registers for one quantity differ by over about _MAX_REGISTER_GAP
# tolerances. On smooth problems they differ by a few.
_MAX_REGISTER_GAP = 100.0

Count = Int[Array, ""]
Field = Callable[..., Vector]
"""A `System`, or any function that is called as one is."""


@dataclasses.dataclass(frozen=True)
class BaseRule(abc.ABC):
    """In the methods below, `substep` is the segment with its length divided by n."""

    stride: ClassVar[int]
    """The substeps of the coarsest level."""
    num_parts: ClassVar[int] = 1
    """The order of the equation that the rule solves."""
    parts_read: ClassVar[int] = 1
    """How many parts of the state the field reads."""
    num_guards: ClassVar[int] = 1
    exponent: ClassVar[int] = 2
    """The error is a series in h^exponent."""
    is_explicit: ClassVar[bool] = True
    first_length_ratio: ClassVar[float] = 0.47
    """See `Setup.first_length_ratio`. From 0.3 to 0.6 it made little difference."""
    picard_residues: ClassVar[tuple[float, ...]]
    """The error that the k-th Picard iteration leaves in an interpolant, over the integral of the
    change that it made to the field. These are high typical values on seven problems. Further
    iterations gain little."""
    sample_lag: ClassVar[float] = 0.0
    """Substep i samples the field at t + (i - sample_lag) h."""

    @abc.abstractmethod
    def start(self, field: Field, substep: Segment) -> PyTree:
        """The registers before the first substep."""

    @abc.abstractmethod
    def advance(
        self, field: Field, substep: Segment, n: Count, i: Count, registers: Any
    ) -> tuple[PyTree, Vector]:
        """The registers after substep i of n, and the value of the field that it sampled."""

    @abc.abstractmethod
    def increment(self, registers: Any) -> Vector:
        """I(h), from the final registers."""

    def guard(self, segment: Segment, registers: Any, allowed: Vector) -> Float[Array, " guards"]:
        """The guard, from the final registers and the error `allowed` in each component."""
        return jnp.zeros(self.num_guards, allowed.dtype)

    def for_level(self, substep: Segment) -> Self:
        """The rule with whatever all the substeps of one level share."""
        return self

    @property
    def method(self) -> PowerSeriesGP:
        """The default method for this rule. Interpolants, derivatives and error bars use it."""
        return PowerSeriesGP()

    def counts(self, num_levels: int) -> Int[np.ndarray, " levels"]:
        """The substeps of each level, under the default method."""
        return self.stride * np.arange(1, num_levels + 1, dtype=np.int32)

    def evaluations(self, substeps: Count, num_levels: Count) -> Count:
        """The calls of the field on a segment, given the total of its levels' substeps."""
        return substeps + 1

    def sample_of(self, slope: Vector) -> Vector:
        """The part of a value of the field that `advance` returns as its sample."""
        return slope

    def noise(self, segment: Segment) -> Vector:
        """The rounding that the rule itself adds to one level, beyond the tolerance's floor."""
        return jnp.zeros_like(segment.y)

    def euler_step(self, y: Vector, slope: Vector, length: Scalar) -> Vector:
        """The increment over a length, if the field kept the value `slope`."""
        if self.num_parts == 1:
            return length * slope
        return length * jnp.concatenate([y[len(slope) :] + length / 2 * slope, slope])

    def euler_bound(self, y: Vector, size: Vector, length: Scalar) -> Vector:
        """A bound on `euler_step`, given non-negative bounds on its arguments."""
        return self.euler_step(y, size, length)


@dataclasses.dataclass(frozen=True, eq=False)
class Levels:
    """A base rule on one segment, as a method of extrapolation sees it.

    The value of a level is its increment, followed by the guard if `allowed` is given.
    """

    rule: BaseRule
    field: Field
    segment: Segment
    loops: Loops = Loops()
    allowed: Vector | None = None
    """The error allowed in each component, against which the guard is measured."""
    keeps_samples: bool = False
    """Whether `table` also returns the field at every substep, for an interpolant."""
    is_reversible: bool = False
    """Whether JAX must be able to reverse the loops of `table`."""

    @property
    def stride(self) -> int:
        return self.rule.stride

    @property
    def exponent(self) -> int:
        return self.rule.exponent

    def __call__(self, n: Int[ArrayLike, ""], /) -> Vector:
        """The value of the level with n substeps, for a method that chooses its own counts."""
        return self._level(jnp.asarray(n, jnp.int32))

    def table(
        self, num_levels: Int[ArrayLike, ""], max_levels: int, /
    ) -> tuple[Float[Array, "max_levels m"], Samples | None]:
        """The values of the default method's first `num_levels` levels, and their samples."""
        rule, y, counts = self.rule, self.segment.y, self.rule.counts(max_levels)
        width = len(y) + (0 if self.allowed is None else rule.num_guards)
        samples = None
        if self.keeps_samples:
            samples = jnp.zeros((counts.sum(), len(rule.sample_of(self.segment.slope))), y.dtype)
        return self.loops.levels(
            self._recurrence,
            counts,
            num_levels,
            blank=(jnp.zeros((max_levels, width), y.dtype), samples),
            is_reversible=self.is_reversible,
            is_costly_to_set_up=not rule.is_explicit,
        )

    @functools.cached_property
    def _level(self) -> Callable[[Count], Vector]:
        """Under `jit`, so that a method can ask for its shape without tracing the field again."""

        def level(n: Count) -> Vector:
            start, advance, finish = self._recurrence(n)
            return finish(lax.fori_loop(jnp.int32(1), n + 1, lambda *x: advance(*x)[0], start()))

        return jax.jit(level)

    def _recurrence(self, n: Count) -> Recurrence:
        # Adding a zero that the compiler cannot see stops it from multiplying by a rounded 1 / n.
        # That error would have the same sign in every segment, and extrapolation would amplify it
        # into a drift of the clock.
        zero = 0 * lax.stop_gradient(self.segment.length)
        substep = self.segment._replace(length=self.segment.length / (n.astype(zero.dtype) + zero))
        rule = self.rule.for_level(substep)

        def finish(registers: PyTree) -> Vector:
            if self.allowed is None:
                return rule.increment(registers)
            guard = lax.stop_gradient(rule.guard(self.segment, registers, self.allowed))
            return jnp.concatenate([rule.increment(registers), guard])

        return Recurrence(
            functools.partial(rule.start, self.field, substep),
            functools.partial(rule.advance, self.field, substep, n),
            finish,
        )


class _Pair(NamedTuple):
    a: Vector
    b: Vector


@dataclasses.dataclass(frozen=True)
class _KickDriftKick(BaseRule):
    """What leapfrog and the modified midpoint rule have in common.

    Each substep *drifts* two registers a and b, which needs no field, and then *kicks* b:
    b += stride h f(y + a). Half a kick opens the segment and another half closes it. So both ends
    are sampled, and a jump in the field just inside either end cannot hide. For leapfrog, a drift
    advances the positions. For the midpoint rule it only swaps the registers.
    """

    @abc.abstractmethod
    def drift(self, y: Vector, h: Scalar, registers: _Pair) -> _Pair: ...

    def start(self, field: Field, substep: Segment) -> _Pair:
        b = self.stride / 2 * substep.length * substep.slope
        return _Pair(jnp.zeros_like(b), b)

    def advance(
        self, field: Field, substep: Segment, n: Count, i: Count, registers: _Pair
    ) -> tuple[_Pair, Vector]:
        t, h, y, _, params = substep
        a, b = self.drift(y, h, registers)
        sample = field(t + i.astype(h.dtype) * h, y[: len(a)] + a, params)
        weight = jnp.where(i == n, self.stride / 2, self.stride).astype(h.dtype)
        return _Pair(a, b + weight * h * sample), sample


class Leapfrog(_KickDriftKick):
    """The Stoermer-Verlet rule for q'' = f(t, q). The registers are the increments of q and v."""

    stride, num_parts, num_guards = 1, 2, 0
    picard_residues = (0.002, 0.05, 0.1)

    def drift(self, y: Vector, h: Scalar, registers: _Pair) -> _Pair:
        dq, dv = registers
        return _Pair(dq + h * (y[len(dq) :] + dv), dv)

    def increment(self, registers: _Pair) -> Vector:
        return jnp.concatenate(registers)


class ModifiedMidpoint(_KickDriftKick):
    """Gragg's rule for y' = f(t, y), with his smoothing step.

    The registers are z_i - y and z_(i+1) - y, where z_(i+1) = z_(i-1) + 2 h f(z_i). The last kick
    is halved, so the final registers are z_n - y and z_(n-1) + h f(z_n) - y. Their mean is Gragg's
    smoothed result, and their difference is the guard.
    """

    stride = 2
    picard_residues = (0.02, 0.15, 0.35, 0.5)

    def drift(self, y: Vector, h: Scalar, registers: _Pair) -> _Pair:
        return _Pair(registers.b, registers.a)

    def increment(self, registers: _Pair) -> Vector:
        return (registers.a + registers.b) / 2

    def guard(self, segment: Segment, registers: _Pair, allowed: Vector) -> Array:
        return _gap_guard(segment.slope, registers.a - registers.b, allowed)


class _Increments(NamedTuple):
    q: Vector
    v: Vector
    w: Vector


class AuxiliaryVelocity(BaseRule):
    """Leapfrog for q'' = a(t, q) + g(t, q, v), by the method of Hellstrom and Mikkola (2010).

    An auxiliary velocity w starts each segment equal to v, and each of the two is kicked by g at
    the other. That makes a kick explicit and reversible, so the error is a series in h^2. A substep
    calls a once, and g three times.
    """

    stride, num_parts, parts_read = 1, 2, 2
    picard_residues = (0.02, 0.15, 0.35, 0.5)
    # In a rotating frame, the size of the state says little of the nearest body. The short first
    # segment saved 5% of the calls on Arenstorf's orbit, and cost none in a galactic bar.
    first_length_ratio = 0.03

    def start(self, field: Field, substep: Segment) -> _Increments:
        t, h, y, slope, params = substep
        zeros, w = jnp.zeros_like(slope), h / 2 * slope
        kicked = y + jnp.concatenate([zeros, w])
        change = field(t, kicked, params, term=1) - field(t, y, params, term=1)
        return _Increments(zeros, w + h / 2 * change, w)

    def advance(
        self, field: Field, substep: Segment, n: Count, i: Count, registers: _Increments
    ) -> tuple[_Increments, Vector]:
        """A drift, the half kick that ends this substep, and the half that starts any next."""
        h, (q0, v0), (q, v, w) = substep.length, jnp.split(substep.y, 2), registers
        t, q = substep.t + i.astype(h.dtype) * h, q + h * (v0 + v)

        def force(term: int, velocity: Vector) -> Vector:
            return field(t, jnp.concatenate([q0 + q, v0 + velocity]), substep.params, term=term)

        a, g, next_h = force(0, v), functools.partial(force, 1), jnp.where(i == n, 0, h)
        v = v + h / 2 * (a + g(w))
        sample = a + g(v)
        w = w + (h + next_h) / 2 * sample
        return _Increments(q, v + next_h / 2 * (a + g(w)), w), sample

    def increment(self, registers: _Increments) -> Vector:
        return jnp.concatenate([registers.q, (registers.v + registers.w) / 2])

    def guard(self, segment: Segment, registers: _Increments, allowed: Vector) -> Array:
        return _gap_guard(segment.slope, registers.v - registers.w, allowed[len(registers.v) :])


def _gap_guard(slope: Vector, gap: Vector, allowed: Vector) -> Float[Array, "1"]:
    """A guard on the gap between two registers that stand for the same quantity.

    Where a field flips back and forth across a surface, as dry friction does, the two run apart
    while their average stands still. Every level then agrees on a wrong answer. The guard is

        sum_i sign(f_i) gap_i / allowed_i / (_MAX_REGISTER_GAP sqrt(d))

    It is a sum and not a norm, since it must be linear in the gap to be extrapolated. Chattering
    parts the registers in a way that follows the sign of the field f at the start, so with that
    sign its terms add up.
    """
    gaps = jnp.sign(slope) * (1 / allowed) * gap
    return jnp.sum(gaps)[None] / (_MAX_REGISTER_GAP * len(gaps) ** 0.5)
