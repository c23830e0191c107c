"""Extrapolation of the time-transformed leapfrog, for a march that keeps real time."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import with_tangent
from .._backend.fusion import stored
from .._methods.power_series import PowerSeriesGP
from .._rules.base import Segment
from .._rules.logarithmic import DriftKickDrift
from .._rules.path import Path, increments
from .base import Scheme, Step, StepResult, Stretch, Timing
from .clock import Carry, Clocks
from .extended import Extended, Scalar
from .extrapolated import Extrapolated
from .system import System, within
from .tolerance import SegmentTolerance
from .transformed import Transformed, UnitStep, transformed

# Enough to invert the time on a path, along which its rate changes by a few times at most.
_NEWTON_STEPS = 6
# The time is held to the state's relative tolerance, or to this.
_LOOSEST = 1e-3
# The work that changes B is rounded by up to this many eps of the kinetic energy.
_WORK_ROUNDING = 16


@dataclasses.dataclass(frozen=True)
class _Tolerance(SegmentTolerance):
    """The elapsed time meets a relative tolerance. Its derivatives, and B's, follow the state's.

    B must meet its own, since near a collision that of the velocities would allow it any value.
    """

    outer: Any = None
    size: int = 0
    """Of one copy."""
    of_time: Any = None
    kinetic: Any = None

    def asked(self, increment: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        index, own = np.arange(len(increment)), self.size - 2
        is_free = (index % self.size >= own) & (index >= self.size)
        asked, sizes = self.outer.asked(jnp.where(index % self.size == own, 0, increment))
        asked = jnp.where(is_free, jnp.finfo(asked.dtype).max ** 0.5, asked)
        sizes += jnp.where(index == own + 1, _WORK_ROUNDING * self.kinetic, 0)
        return jnp.where(index == own, self.of_time * jnp.abs(increment), asked), sizes


@dataclasses.dataclass(frozen=True)
class Regularised(Scheme):
    size: int
    """Of the extended state."""
    dtype: np.dtype
    timing: Any = None

    stretches: ClassVar[bool] = True

    def timed(self, timing: Timing) -> Scheme:
        return dataclasses.replace(self, timing=timing)

    def attempt(
        self,
        system: System,
        segment: Segment,
        tolerance: SegmentTolerance,
        carry: Carry,
        wants_path: Bool[Array, ""] | None,
    ) -> StepResult:
        inner, unit, opening = transformed(system, segment, self.timing)
        if system.on_cpu and not system.order:
            t, q = within(segment.params.window, segment.t), Extended.of(unit.y).q
            forces = inner.field.forces(t, q, segment.params.consts)
            may_work = jnp.any(forces.excess != 0) | (forces.by_time != 0)
            # The clocks can hardly feel a shallow potential, so they cannot stand in for the guard.
            may_work |= carry.has_leaked | inner.is_shallow
            inner = dataclasses.replace(inner, may_work=may_work)
        scheme = UnitStep(DriftKickDrift(inner), PowerSeriesGP())
        tolerance = self._tolerance(inner, unit, tolerance)
        tried = scheme.attempt(inner, unit, tolerance, carry.signs_of_noise, wants_path)
        increment, path, length = self._in_real_time(segment, opening, tried.increment, tried.path)

        allowed = stored(dataclasses.replace(tolerance, noise=tried.noise)(tried.increment))
        ends = unit.y, unit.y + tried.increment
        first, last = (Clocks.at(inner, y, allowed, unit.params) for y in ends)
        pace = jnp.where(inner.is_shallow, 1, first.rate / last.rate)
        opens = self.timing.opens | inner.is_shallow
        carry = carry._replace(signs_of_noise=tried.carry)
        # A step that took no force but the potential's had no guard against one that set in late.
        has_missed = jnp.logical_not(inner.may_work) & (
            last.excess * pace * abs(segment.length) > 1
        )
        is_tight, carry = stored(carry.checked(first, last, opens, has_missed))
        stretch = Stretch(jnp.abs(length), pace, first.is_near_zero(segment.length))
        is_own = np.arange(len(increment)) % self.size < self.size - 2
        return tried._replace(
            increment=increment,
            std=jnp.where(is_own, tried.std, 0),
            error=stored(jnp.where(is_tight, tried.error, jnp.inf)),
            evaluations=tried.evaluations + 1 + jnp.asarray(inner.may_work, jnp.int32),
            path=path,
            carry=carry,
            noise=jax.tree.map(lambda x: jnp.where(is_own, x, 0), tried.noise),
            stretch=stored(stretch),
        )

    def step(
        self,
        system: System,
        segment: Segment,
        tolerance: SegmentTolerance,
        effort: Int[Array, ""] | None,
    ) -> Step:
        inner, unit, opening = transformed(system, segment, self.timing)
        scheme = UnitStep(DriftKickDrift(inner), PowerSeriesGP())
        tolerance = self._tolerance(inner, unit, tolerance)
        increment, _, path = scheme.step(inner, unit, tolerance, effort)
        increment, path, _ = self._in_real_time(segment, opening, increment, path)
        return Step(increment, None, path)

    def read(self, path: Path, offsets: Float[Array, " n"]) -> Float[Array, "n d"]:
        """Tau takes up whatever derivative the place along the path would have."""
        time = self.size - 2
        clock = lax.stop_gradient(
            path._replace(
                coefficients=path.coefficients[:, time, None],
                correction=path.correction[time, None],
            )
        )
        wanted = lax.stop_gradient(offsets)
        bounds = jnp.minimum(clock.length, 0), jnp.maximum(clock.length, 0)

        def newton(_: Array, guess: Array) -> Array:
            reached, rate = jax.jvp(
                lambda x: increments(clock, x)[:, 0], (guess,), (jnp.ones_like(guess),)
            )
            return jnp.clip(guess - jnp.where(rate > 0, (reached - wanted) / rate, 0), *bounds)

        changes = increments(path, lax.fori_loop(0, _NEWTON_STEPS, newton, wanted))
        lag = with_tangent(jnp.zeros_like(changes), changes - offsets[:, None])
        return jnp.where(np.arange(changes.shape[1])[None] == time, lag, changes)

    def num_terms(self, system: System) -> int:
        return Extrapolated(DriftKickDrift(), PowerSeriesGP()).num_terms(system)

    def unextended(self, y: Array, slope: Array, atol: Array) -> tuple[Array, Array, Array]:
        return y[:-2], Extended.of(slope).v, atol[:-2]

    def first_carry(self) -> Carry:
        one = jnp.ones((), self.dtype)
        return Carry(jnp.int32(0), jnp.bool_(False), one, one, one * jnp.inf)

    @property
    def first_share(self) -> float:
        return DriftKickDrift.first_share

    def _tolerance(
        self, system: Transformed, unit: Segment, outer: SegmentTolerance
    ) -> SegmentTolerance:
        own = {x.name: getattr(outer, x.name) for x in dataclasses.fields(SegmentTolerance)}
        atol, y = lax.stop_gradient((outer.atol[: self.size - 2], outer.y[: self.size - 2]))
        relative = stored(jnp.fmin(outer.rtol + jnp.min(atol) / jnp.max(jnp.abs(y)), _LOOSEST))
        kinetic = system.field.kinetic(jnp.split(y, 2)[1], lax.stop_gradient(unit.params.consts))
        return _Tolerance(**own, outer=outer, size=self.size, of_time=relative, kinetic=kinetic)

    def _in_real_time(
        self, segment: Segment, opening: Array, increment: Array, path: Path | None
    ) -> tuple[Array, Path | None, Scalar]:
        """The increment, the path, and the real length. The march's time takes that from tau."""
        elapsed = increment[self.size - 2]
        length = jnp.where(self.timing.is_exact, segment.length, lax.stop_gradient(elapsed))
        lag = with_tangent(jnp.zeros_like(length), elapsed - length)
        increment = jnp.where(np.arange(len(increment)) == self.size - 2, lag, increment + opening)
        if path is not None:
            fixed = lax.stop_gradient(length)
            scale = jnp.where(fixed == 0, 0, 1 / fixed)
            coefficients, correction = (
                scale * path.coefficients,
                scale * (path.correction + opening),
            )
            path = path._replace(coefficients=coefficients, correction=correction, length=fixed)
        return increment, path, length
