"""The regularised scheme: extrapolation of the leapfrog in `time_transformation.py`.

The integration loop keeps real time. Each of its segments becomes a unit step in the transformed
variable s, so the real length that a step takes is known only afterwards. A step that must have an
exact length, to land on a jump or on the last time, is a plain leapfrog step. So is a step that
starts in a *shallow* potential, where U is far below T.

The drifts take their dt/ds from T + B and the kicks from U. These two *clocks* agree along the true
solution, so the scheme rejects a step over which their ratio changes. That is how it sees a jump
in the potential, which no sample of the force would show.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays import finite_or_zero, pseudo_random, select, with_tangent
from .._methods.power_series import PowerSeriesGP
from .base import Flag, Request, Scheme, Setup, Step
from .extrapolated import Extrapolated
from .interpolant import Interpolant
from .rules import Count, Levels
from .system import Params, Scalar, Segment, System, Vector
from .time_transformation import (
    DriftKickDrift,
    Extended,
    ExtendedSystem,
    TransformedLevels,
    TransformedPicard,
    TransformedSystem,
)
from .tolerance import SegmentTolerance

# The potential is shallow where U < _SHALLOW * T. T + B would there be a small difference of large
# terms, with the errors of both. The orbit is nearly straight, and B can be found afresh.
_SHALLOW = 1 / 64
# To tell whether the force is conservative, it is also sampled _BESIDE * H |v| away from the orbit.
_BESIDE = 0.01
# The elapsed time is held to the state's relative tolerance, or to _MAX_TIME_RTOL if that is less.
_MAX_TIME_RTOL = 1e-3
# The work that changes B is rounded by up to _WORK_ROUNDING * eps * T.
_WORK_ROUNDING = 16
# The tolerance bounds a root mean square, so one component may have _CLOCK_MARGIN times its own
# allowance.
_CLOCK_MARGIN = 4
# A solve that is stuck within _NEAR_ZERO segments of U = 0 has been stopped by that.
_NEAR_ZERO = 1e3
# Enough to invert the time along an interpolant, on which dt/ds changes by a few times at most.
_NEWTON_STEPS = 6


class TimeDetails(NamedTuple):
    """The `details` of a step, for `_ode/regularisation.py`'s controller."""

    rescaling: Scalar
    """W at the start over W at the end. Asked for H times this, the next step has the same length
    in the transformed variable as this one had."""
    is_potential_zero: Bool[Array, ""]
    """Whether U is about zero, so that the user's potential is to blame if the solve is stuck."""


class _Clocks(NamedTuple):
    """The two clocks at one end of a segment."""

    drift: Scalar
    """T + B."""
    depth: Scalar
    """U."""
    depth_rounding: Scalar
    """A generous bound on the rounding of U."""
    depth_rate: Scalar
    """dU/dt."""
    uncertainty: Scalar
    """What errors within the tolerance could do to `ratio`."""
    excess: Scalar
    """The force that the potential lacks, in tolerances of the velocity for each unit of time."""

    @classmethod
    def at(cls, system: TransformedSystem, y: Vector, allowed: Vector, params: Params) -> "_Clocks":
        t, y, allowed, params = lax.stop_gradient((system.t, y, allowed, params))
        (q, v, tau, binding), error = (Extended.of(system.state(x)) for x in (y, allowed))
        eps, arrays = jnp.finfo(t.dtype).eps, params.arrays
        forces = system.forces(params.clipped(t + tau[0]), q, arrays)
        gradient = forces.excess + system.momenta(forces.accel, arrays)

        momentum_error = jnp.abs(system.momenta(error.v, arrays))
        energy_error = jnp.sum(jnp.abs(gradient) * error.q)
        energy_error += jnp.abs(forces.depth_by_time) * error.tau[0]
        energy_error += jnp.sum(momentum_error * jnp.abs(v))
        energy_error += _WORK_ROUNDING * eps * (forces.depth + jnp.abs(binding[0]))
        excess = jnp.where(forces.excess == 0, 0, jnp.abs(forces.excess) / momentum_error)
        terms = jnp.sum(jnp.abs(gradient * q)) + jnp.abs(forces.depth_by_time * t)
        return cls(
            drift=system.kinetic(v, arrays) + binding[0],
            depth=forces.depth,
            depth_rounding=eps**0.5 * terms,
            depth_rate=forces.depth_by_time + jnp.sum(gradient * v),
            uncertainty=_CLOCK_MARGIN * energy_error / forces.depth,
            excess=jnp.max(excess),
        )

    @property
    def ratio(self) -> Scalar:
        return jnp.where(self.depth > 0, self.drift / self.depth, jnp.nan)

    def is_near_zero(self, length: Scalar) -> Bool[Array, ""]:
        """Whether U is lost in rounding, or soon will be in segments of this length."""
        change = _NEAR_ZERO * lax.stop_gradient(length) * self.depth_rate
        return self.depth + change <= self.depth_rounding


class _Carry(NamedTuple):
    """What the last trial found."""

    suspicion_of_noise: Any
    has_failed_check: Any
    first_ratio: Any
    last_ratio: Any
    uncertainty: Any

    def checked(
        self, first: _Clocks, last: _Clocks, is_restart: Flag, has_missed_force: Array
    ) -> tuple[Array, "_Carry"]:
        """Whether a trial kept the ratio of the clocks and missed no force, and the next carry."""
        # A jump in the potential may also fall between two trials. This trial starts where the last
        # one started or ended.
        gaps = jnp.abs(first.ratio - self.first_ratio), jnp.abs(first.ratio - self.last_ratio)
        is_joined = jnp.logical_or(is_restart, jnp.fmin(*gaps) <= self.uncertainty)
        is_kept = jnp.abs(last.ratio - first.ratio) <= first.uncertainty + last.uncertainty
        has_passed = is_joined & ~has_missed_force & is_kept
        uncertainty = first.uncertainty + jnp.abs(finite_or_zero(last.uncertainty))
        new = _Carry(self.suspicion_of_noise, ~has_passed, first.ratio, last.ratio, uncertainty)
        return has_passed, select(is_joined, new, self)


@dataclasses.dataclass(frozen=True)
class _ExtendedTolerance(SegmentTolerance):
    """The tolerance of the extended state, built on the loop's own, which is `outer`.

    The elapsed time meets a relative tolerance. B must meet its own, since near a collision the
    tolerance of the velocities would allow B any value. The tangents of both may have any error.
    """

    outer: Any = None
    block_size: int = 0
    time_rtol: Any = None
    kinetic: Any = None

    def asked(self, increment: Vector) -> tuple[Vector, Vector]:
        index, tau = np.arange(len(increment)), self.block_size - 2
        is_free = (index % self.block_size >= tau) & (index >= self.block_size)
        asked, sizes = self.outer.asked(jnp.where(index % self.block_size == tau, 0, increment))
        asked = jnp.where(is_free, jnp.finfo(asked.dtype).max ** 0.5, asked)
        sizes += jnp.where(index == tau + 1, _WORK_ROUNDING * self.kinetic, 0)
        return jnp.where(index == tau, self.time_rtol * jnp.abs(increment), asked), sizes


class _UnitStep(Extrapolated):
    """Extrapolation on a `TransformedSystem`, from s = 0 to 1."""

    @classmethod
    def of(cls, system: System) -> "_UnitStep":
        return cls(DriftKickDrift(system.num_blocks), PowerSeriesGP())

    def levels(self, system: System, segment: Segment, keeps_samples: bool = False) -> Levels:
        return TransformedLevels(**vars(super().levels(system, segment, keeps_samples)))

    def interpolation(self, levels: Levels, num_levels: Count) -> TransformedPicard:
        return TransformedPicard(levels, self.rule.method, num_levels)

    def prefers_long_segments(self, system: System) -> bool:
        """Each segment takes several calls of the field besides those of its levels."""
        return True


class _Transformed(NamedTuple):
    """A request, in the variable s."""

    system: TransformedSystem
    request: Request
    is_shallow: Bool[Array, ""]
    restart: Vector
    """The change that has set B to U - T at the start, or zero."""


@dataclasses.dataclass(frozen=True)
class Regularised(Scheme):
    """The scheme for an `ExtendedSystem`."""

    tau: int
    """The index of tau in the extended state. B comes next, and is the last."""

    def init(self, system: System) -> Setup:
        one = np.ones((), system.dtype)
        carry = _Carry(np.int32(0), np.False_, one, one, np.full_like(one, np.inf))
        return _UnitStep.of(system).init(system)._replace(carry=carry, max_side_steps=0)

    def step(self, system: System, request: Request, carry: _Carry) -> Step:
        inner, unit, is_shallow, restart = self._transformed(system, request)
        segment, y = request.segment, unit.segment.y
        if not system.derivative_order:
            params = segment.params
            forces = inner.forces(params.clipped(segment.t), Extended.of(y).q, params.arrays)
            may_do_work = jnp.any(forces.excess != 0) | (forces.depth_by_time != 0)
            # The clocks can hardly feel a shallow potential, so they cannot replace the guard.
            may_do_work |= carry.has_failed_check | is_shallow
            inner = dataclasses.replace(inner, may_do_work=may_do_work)
        step = _UnitStep.of(system).step(inner, unit, carry.suspicion_of_noise)

        tolerance = dataclasses.replace(unit.tolerance, noise=step.roughness.noise)
        allowed = tolerance(step.increment)
        first = _Clocks.at(inner, y, allowed, segment.params)
        last = _Clocks.at(inner, y + step.increment, allowed, segment.params)
        rescaling = jnp.where(is_shallow, 1, first.drift / last.drift)
        # A step that took only the potential's force had no guard against one that set in late.
        has_missed_force = last.excess * rescaling * jnp.abs(segment.length) > 1
        has_missed_force &= jnp.logical_not(inner.may_do_work)
        carry = carry._replace(suspicion_of_noise=step.carry)
        has_passed, carry = carry.checked(
            first, last, request.is_restart | is_shallow, has_missed_force
        )

        increment, interpolant, length = self._in_real_time(
            request, restart, step.increment, step.interpolant
        )
        is_q_or_v = np.arange(len(increment)) % (self.tau + 2) < self.tau
        return step._replace(
            increment=increment,
            length=length,
            std=jnp.where(is_q_or_v, step.std, 0),
            error=jnp.where(has_passed, step.error, jnp.inf),
            evaluations=step.evaluations + 1 + jnp.asarray(inner.may_do_work, jnp.int32),
            interpolant=interpolant,
            carry=carry,
            roughness=step.roughness._replace(noise=jnp.where(is_q_or_v, step.roughness.noise, 0)),
            details=TimeDetails(rescaling, first.is_near_zero(segment.length)),
        )

    def repeat(
        self, system: System, request: Request, iterations: Count
    ) -> tuple[Vector, Interpolant | None]:
        inner, unit, _, restart = self._transformed(system, request)
        increment, interpolant = _UnitStep.of(system).repeat(inner, unit, iterations)
        return self._in_real_time(request, restart, increment, interpolant)[:2]

    def interpolate(self, interpolant: Interpolant, offsets: Array) -> Float[Array, "n d"]:
        """The interpolant is a polynomial in s, so Newton's method first finds the s of each time.

        That s is given no derivative. Tau takes up the difference in time.
        """
        clock = interpolant._replace(
            coefficients=interpolant.coefficients[:, self.tau, None],
            correction=interpolant.correction[self.tau, None],
        )
        clock, wanted = lax.stop_gradient((clock, offsets))
        bounds = jnp.minimum(clock.length, 0), jnp.maximum(clock.length, 0)

        def newton(_: Array, guess: Array) -> Array:
            ones = jnp.ones_like(guess)
            elapsed, rate = jax.jvp(lambda x: clock.increments(x)[:, 0], (guess,), (ones,))
            return jnp.clip(guess - jnp.where(rate > 0, (elapsed - wanted) / rate, 0), *bounds)

        changes = interpolant.increments(lax.fori_loop(0, _NEWTON_STEPS, newton, wanted))
        lag = with_tangent(jnp.zeros_like(changes), changes - offsets[:, None])
        return jnp.where(np.arange(changes.shape[1])[None] == self.tau, lag, changes)

    def _transformed(self, system: System, request: Request) -> _Transformed:
        assert isinstance(system, ExtendedSystem)
        t, length, y, _, params = request.segment

        # After t0, a jump or a change of state, and in a shallow potential, set B to U - T.
        def energy_gap(t: Scalar, x: Array, params: Params) -> Array:
            q, v, tau, binding = Extended.of(x)
            depth = system.forces(params.clipped(t + tau[0]), q, params.arrays).depth
            return depth - system.kinetic(v, params.arrays) - binding

        blocks, old = system.split(y), Extended.of(system.state(y))
        gaps, kinetic = (
            system.augment(energy_gap)(t, blocks, params),
            system.kinetic(old.v, params.arrays),
        )
        is_shallow = old.binding[0] + gaps[0, 0] < (_SHALLOW - 1) * kinetic
        gaps = jnp.where(request.is_restart | is_shallow, gaps, 0)
        restart = jnp.pad(gaps, ((0, 0), (self.tau + 1, 0))).ravel()
        y = y + restart

        state = Extended.of(system.state(y))
        w = lax.stop_gradient(system.kinetic(state.v, params.arrays) + state.binding[0])
        is_plain = request.is_exact | is_shallow
        scale, plain_length = select(is_plain, (0 * w, length), (length * w, 0 * w))
        inner = TransformedSystem(**vars(system), t=t, scale=scale, plain_length=plain_length)
        if system.derivative_order:
            distance = _BESIDE * jnp.abs(length) * jnp.max(jnp.abs(state.v))
            q = state.q + distance * pseudo_random(0, state.q.shape, t.dtype)
            beside = system.forces(*lax.stop_gradient((params.clipped(t), q, params.arrays)))
            inner = dataclasses.replace(inner, is_conservative=jnp.all(beside.excess == 0))
            if request.ends_on_jump is not None:
                # A jump comes at a fixed time, so the tangents must be at a fixed time there.
                lags = jnp.where(request.ends_on_jump, Extended.of(blocks).tau, 0)
                inner = dataclasses.replace(inner, lags=lags)

        zero = jnp.zeros_like(t)
        segment = Segment(zero, zero + 1, y, inner(t, y, params), params)
        tolerance = self._tolerance(inner, request.tolerance, params)
        unit = Request(segment, tolerance, request.wants_interpolant)
        return _Transformed(inner, unit, is_shallow, restart)

    def _tolerance(
        self, system: ExtendedSystem, outer: SegmentTolerance, params: Params
    ) -> SegmentTolerance:
        atol, y = lax.stop_gradient((outer.atol[: self.tau], outer.y[: self.tau]))
        rtol = outer.rtol + jnp.min(atol) / jnp.max(jnp.abs(y))
        return _ExtendedTolerance(
            **{x.name: getattr(outer, x.name) for x in dataclasses.fields(SegmentTolerance)},
            outer=outer,
            block_size=self.tau + 2,
            time_rtol=jnp.fmin(rtol, _MAX_TIME_RTOL),
            kinetic=system.kinetic(jnp.split(y, 2)[1], lax.stop_gradient(params.arrays)),
        )

    def _in_real_time(
        self, request: Request, restart: Vector, increment: Vector, interpolant: Interpolant | None
    ) -> tuple[Vector, Interpolant | None, Scalar]:
        """The increment, the interpolant and the real length of a unit step.

        The value of tau's increment becomes the length, so that tau keeps only its derivatives.
        """
        elapsed = increment[self.tau]
        length = jnp.where(request.is_exact, request.segment.length, lax.stop_gradient(elapsed))
        lag = with_tangent(jnp.zeros_like(length), elapsed - length)
        increment = jnp.where(np.arange(len(increment)) == self.tau, lag, increment + restart)
        if interpolant is not None:
            fixed = lax.stop_gradient(length)
            scale = jnp.where(fixed == 0, 0, 1 / fixed)
            interpolant = interpolant._replace(
                coefficients=scale * interpolant.coefficients,
                correction=scale * (interpolant.correction + restart),
                length=fixed,
            )
        return increment, interpolant, length
