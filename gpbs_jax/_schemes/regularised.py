"""Extrapolation of the time-transformed leapfrog, for a march that keeps real time."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import finite_or_zero, with_tangent
from .._methods.power_series import PowerSeriesGP
from .._rules.base import Segment
from .._rules.logarithmic import DriftKickDrift
from .._rules.path import Path, increments
from .._tracing.fusion import stored
from .._tracing.vectorise import select
from .base import Scheme, Step, StepResult, Stretch, Timing
from .extended import Extended, Scalar
from .extrapolated import Extrapolated
from .system import Params, System, within
from .tolerance import SegmentTolerance
from .transformed import Transformed, UnitStep, transformed

# Enough to invert the time on a path, along which its rate changes by a few times at most.
_NEWTON_STEPS = 6
# The time is held to the state's relative tolerance, or to this.
_LOOSEST = 1e-3
# A march that is stuck within this many of its lengths of U = 0 has run into that.
_NEAR_ZERO = 1e3
# The tolerance bounds a root mean square, so one component may have a few times its share.
_LEAK_MARGIN = 4


@dataclasses.dataclass(frozen=True)
class _TimeTolerance(SegmentTolerance):
    """The elapsed time meets a relative tolerance. B is as accurate as the velocities are."""

    outer: Any = None
    size: int = 0
    """Of one copy."""
    of_time: Any = None

    def asked(self, increment: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        index, own = np.arange(len(increment)), self.size - 2
        is_extra = index % self.size >= own
        asked, sizes = self.outer.asked(jnp.where(index % self.size == own, 0, increment))
        asked = jnp.where(is_extra, jnp.finfo(asked.dtype).max ** 0.5, asked)
        return jnp.where(index == own, self.of_time * jnp.abs(increment), asked), sizes


class _Carry(NamedTuple):
    signs_of_noise: Int[Array, ""]
    has_leaked: Bool[Array, ""]
    """Whether the last trial did not keep the `ratio` of its clock."""
    ratio: Scalar
    next_ratio: Scalar
    doubt: Scalar
    """These three are of that trial."""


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
        carry: _Carry,
        wants_path: Bool[Array, ""] | None,
    ) -> StepResult:
        inner, unit, opening = transformed(system, segment, self.timing)
        if system.on_cpu and not system.order:
            may_work = carry.has_leaked | (unit.slope[-1] != 0)
            inner = dataclasses.replace(inner, may_work=may_work)
        scheme = UnitStep(DriftKickDrift(inner), PowerSeriesGP())
        tolerance = self._tolerance(tolerance)
        tried = scheme.attempt(inner, unit, tolerance, carry.signs_of_noise, wants_path)
        increment, path, length = self._in_real_time(segment, opening, tried.increment, tried.path)

        allowed = stored(dataclasses.replace(tolerance, noise=tried.noise)(tried.increment))
        ends = unit.y, unit.y + tried.increment
        first, last = (_End.at(inner, y, allowed, unit.params) for y in ends)
        # A jump in the potential may also fall between the end of one trial and the next.
        gap = jnp.fmin(jnp.abs(first.ratio - carry.ratio), jnp.abs(first.ratio - carry.next_ratio))
        is_joined = self.timing.opens | (gap <= carry.doubt)
        is_tight = stored(
            is_joined & (jnp.abs(last.ratio - first.ratio) <= first.doubt + last.doubt)
        )
        doubt = first.doubt + jnp.abs(finite_or_zero(last.doubt))
        after = _Carry(tried.carry, ~is_tight, first.ratio, last.ratio, doubt)
        reach = _NEAR_ZERO * lax.stop_gradient(segment.length)
        rounding = jnp.finfo(reach.dtype).eps ** 0.5 * jnp.abs(
            lax.stop_gradient(unit.y[self.size - 1])
        )
        is_at_zero = first.depth + reach * first.rise <= rounding
        stretch = Stretch(jnp.abs(length), first.rate / last.rate, is_at_zero)
        is_own = np.arange(len(increment)) % self.size < self.size - 2
        return tried._replace(
            increment=increment,
            std=jnp.where(is_own, tried.std, 0),
            error=stored(jnp.where(is_tight, tried.error, jnp.inf)),
            evaluations=tried.evaluations + 1 + jnp.asarray(inner.may_work, jnp.int32),
            path=path,
            carry=stored(select(is_joined, after, carry)),
            noise=jnp.where(is_own, tried.noise, 0),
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
        increment, _, path = scheme.step(inner, unit, self._tolerance(tolerance), effort)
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

    def first_carry(self) -> _Carry:
        one = jnp.ones((), self.dtype)
        return _Carry(jnp.int32(0), jnp.bool_(False), one, one, one * jnp.inf)

    @property
    def first_share(self) -> float:
        return DriftKickDrift.first_share

    def _tolerance(self, outer: SegmentTolerance) -> SegmentTolerance:
        own = {x.name: getattr(outer, x.name) for x in dataclasses.fields(SegmentTolerance)}
        atol, y = lax.stop_gradient((outer.atol[: self.size - 2], outer.y[: self.size - 2]))
        relative = stored(jnp.fmin(outer.rtol + jnp.min(atol) / jnp.max(jnp.abs(y)), _LOOSEST))
        return _TimeTolerance(**own, outer=outer, size=self.size, of_time=relative)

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


class _End(NamedTuple):
    """The clock at one end of a segment."""

    rate: Scalar
    """T + B."""
    depth: Scalar
    rise: Scalar
    """Of the depth, in unit time."""
    doubt: Scalar
    """What errors within the tolerance could do to the `ratio`."""

    @classmethod
    def at(cls, system: Transformed, y: Array, allowed: Array, params: Params) -> "_End":
        field, (t, y, allowed, params) = (
            system.field,
            lax.stop_gradient((system.t, y, allowed, params)),
        )
        (q, v, tau, binding), allowed = (Extended.of(system.state(x)) for x in (y, allowed))
        forces = field.forces(within(params.window, t + tau[0]), q, params.consts)
        gradient = forces.excess + field.momenta(forces.accel, params.consts)
        doubt = jnp.sum(jnp.abs(gradient) * allowed.q) + jnp.abs(forces.by_time) * allowed.tau[0]
        doubt += jnp.sum(jnp.abs(field.momenta(v, params.consts)) * allowed.v)
        doubt += 16 * jnp.finfo(t.dtype).eps * (forces.depth + jnp.abs(binding[0]))
        rate = field.kinetic(v, params.consts) + binding[0]
        rate, doubt = stored((rate, _LEAK_MARGIN * doubt / forces.depth))
        return cls(rate, forces.depth, forces.by_time + jnp.sum(gradient * v), doubt)

    @property
    def ratio(self) -> Scalar:
        """The solution keeps it at 1, unless the potential jumps, which no sample would show."""
        return jnp.where(self.depth > 0, self.rate / self.depth, jnp.nan)
