"""The logarithmic-Hamiltonian leapfrog: the equation that it solves, its rule and its interpolant.

The method is that of Mikkola and Tanikawa (1999) and of Preto and Tremaine (1999). Let T be the
kinetic energy, U > 0 minus the potential energy, and B = U - T the binding energy. A segment is a
unit step in a new variable s. It alternates two moves, each with its own dt/ds:

    drift:  dt/ds = H W / (T + B),   dq/ds = v dt/ds
    kick:   dt/ds = H W / U,         dv/ds = a dt/ds,   dB/ds = (the work of other forces) dt/ds

W is T + B at the start of the segment. So the segment has the real length H if U stays as it is,
and is shorter if it falls into a deeper potential. In the order drift-kick-drift, the rule follows
a Kepler orbit exactly but for the timing.

The *extended state* is (q, v, tau, B). B is carried, since near a collision it is a small
difference of large terms. The state belongs to the time t + tau. Between segments the value of tau
is zero, but its derivatives are not. So the derivatives of the state are taken at a fixed place on
the regularised orbit, where they stay moderate. At a fixed time they would grow without bound
towards a collision.

`regularised.py` makes a scheme of this, and `_ode/regularisation.py` converts the user's problem.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import add_up, matmul, row
from .._backend.loops import Samples, possibly
from .picard import Picard, Slopes
from .rules import BaseRule, Count, Levels
from .system import Params, Scalar, Segment, System, Vector

# The guard fails if the kick at an end of the segment misses what the levels predict by over
# _MAX_MISS times the uncertainty of the prediction. On smooth orbits it seldom misses by over one.
_MAX_MISS = 8.0
# A level's elapsed time is rounded by _TIME_ROUNDING * eps of itself. Its terms may all be equal,
# and so be rounded alike.
_TIME_ROUNDING = 4.0


class Extended(NamedTuple):
    """The extended state, or anything that is laid out as it is."""

    q: Float[Array, "*rows n"]
    v: Float[Array, "*rows n"]
    tau: Float[Array, "*rows 1"]
    binding: Float[Array, "*rows 1"]

    @classmethod
    def of(cls, y: Float[Array, "*rows d"]) -> "Extended":
        n = y.shape[-1] // 2 - 1
        return cls(y[..., :n], y[..., n : 2 * n], y[..., -2:-1], y[..., -1:])

    @property
    def flat(self) -> Float[Array, "*rows d"]:
        return jnp.concatenate(self, axis=-1)


class Forces(NamedTuple):
    accel: Vector
    excess: Vector
    """The gradient of U, less the whole force. It is zero if the potential gives the only force."""
    depth_by_time: Scalar
    """The partial derivative of U in time."""
    depth: Scalar
    """U."""

    def work(self, v: Vector) -> Float[Array, "1"]:
        """dB/dt."""
        return (self.depth_by_time + jnp.sum(self.excess * v))[None]


@dataclasses.dataclass(frozen=True)
class ExtendedSystem(System):
    """The equation of the extended state in real time, which is of first order.

    Its first function gives the `Forces`, flattened as an `Extended`. Its second gives the momenta.
    """

    def field(self, t: Array, x: Array, arrays: tuple[Array, ...]) -> Array:
        q, v, tau, _ = Extended.of(x)
        forces = self.forces(t + tau[0], q, arrays)
        return Extended(v, forces.accel, jnp.zeros_like(tau), forces.work(v)).flat

    def forces(self, t: Scalar, q: Vector, arrays: tuple[Array, ...]) -> Forces:
        accel, excess, by_time, depth = Extended.of(self.functions[0](t, q, arrays))
        return Forces(accel, excess, by_time[0], depth[0])

    def momenta(self, v: Vector, arrays: tuple[Array, ...]) -> Vector:
        return self.functions[1](jnp.zeros((), v.dtype), v, arrays)

    def kinetic(self, v: Vector, arrays: tuple[Array, ...]) -> Scalar:
        return jnp.sum(self.momenta(v, arrays) * v) / 2


class Halves(NamedTuple):
    """An extended state, with one row for each block, sorted by the move that changes it."""

    drifted: Float[Array, "blocks n+1"]
    """(q, tau)."""
    kicked: Float[Array, "blocks n+1"]
    """(v, B)."""

    @classmethod
    def of(cls, y: Vector, num_blocks: int) -> "Halves":
        q, v, tau, binding = Extended.of(y.reshape(num_blocks, -1))
        return cls(jnp.hstack([q, tau]), jnp.hstack([v, binding]))

    @property
    def flat(self) -> Vector:
        drifted, kicked = self
        return Extended(
            drifted[:, :-1], kicked[:, :-1], drifted[:, -1:], kicked[:, -1:]
        ).flat.ravel()


@dataclasses.dataclass(frozen=True, eq=False)
class TransformedSystem(ExtendedSystem):
    """The equation of one segment in the variable s. Calling it gives dy/ds.

    In general dt/ds = `plain_length` + `scale` / (T + B or U), and one of the two terms is zero.
    """

    t: Any = None
    """The real time at the start."""
    scale: Any = None
    """H W, or zero for a plain leapfrog step."""
    plain_length: Any = None
    """H for a plain leapfrog step, and otherwise zero."""
    may_do_work: Any = True
    """Whether B may change. If it is False, the kicks need no gradient of the potential."""
    is_conservative: Any = False
    """Whether there is no excess force even beside the orbit. The derivative of the excess in the
    position is then rounding alone, which near a collision would spoil the derivative of B."""
    lags: Any = None
    """Tau at the start in each block, if the segment must bring tau to zero at its end."""

    def __call__(self, t: Array, x: Array, params: Params, term: int | None = None) -> Array:
        state = Halves.of(x, self.num_blocks)
        return Halves(self.drift(state.kicked, params), self.kick(state, None, params)).flat

    def drift(self, kicked: Array, params: Params) -> Array:
        """d(q, tau)/ds."""
        n = kicked.shape[1] - 1

        def rates(t: Scalar, x: Array, params: Params) -> Array:
            v, binding, lag = x[:n], x[n], x[n + 1 :]
            dt = self._dt_ds(self.kinetic(v, params.arrays) + binding, lag)
            return jnp.append(dt * v, dt)

        return self._on_blocks(rates, [kicked], params)

    def kick(self, state: Halves, h: Scalar | None, params: Params) -> Array:
        """The mean of d(v, B)/ds over a kick of length h in s, or with None its present value."""
        n = state.kicked.shape[1] - 1

        def rates(t: Scalar, x: Array, params: Params) -> Array:
            q, tau, v, lag = x[:n], x[n], x[n + 1 : 2 * n + 1], x[2 * n + 2 :]
            t = params.clipped(t + tau)
            forces = self.forces(t, q, params.arrays)
            if self.derivative_order:
                at_fixed_q = self.forces(t, lax.stop_gradient(q), params.arrays).excess
                is_rounding = self.is_conservative & jnp.all(forces.excess == 0)
                forces = forces._replace(excess=jnp.where(is_rounding, at_fixed_q, forces.excess))
            dt = self._dt_ds(forces.depth, lag)
            dv = dt * forces.accel
            work = dt * forces.work(v if h is None else v + h / 2 * dv)
            return jnp.append(dv, jnp.zeros_like(work) if self.may_do_work is False else work)

        return self._on_blocks(rates, list(state), params)

    def _dt_ds(self, depth: Scalar, lag: Array) -> Scalar:
        transformed = self.scale / jnp.where(self.scale == 0, 1, depth)
        return (self.plain_length - lag[0] if len(lag) else self.plain_length) + transformed

    def _on_blocks(self, fn: Callable[..., Array], halves: list[Array], params: Params) -> Array:
        blocks = jnp.hstack(halves if self.lags is None else [*halves, self.lags])
        return self.augment(fn)(self.t, blocks, params)


@dataclasses.dataclass(frozen=True)
class DriftKickDrift(BaseRule):
    """The base rule. Its registers are the increments of both halves; its samples are the kicks."""

    stride, sample_lag = 1, 0.5
    picard_residues = (0.005, 0.05, 0.1, 0.2)

    num_blocks: int = 1

    def start(self, field: Any, substep: Segment) -> Halves:
        drift = Halves.of(substep.slope, self.num_blocks).drifted
        return Halves(substep.length / 2 * drift, jnp.zeros_like(drift))

    def advance(
        self, field: Any, substep: Segment, n: Count, i: Count, registers: Halves
    ) -> tuple[Halves, Vector]:
        h, params, start = substep.length, substep.params, Halves.of(substep.y, self.num_blocks)
        drifted, kicked = registers
        kick = field.kick(Halves(start.drifted + drifted, start.kicked + kicked), h, params)
        kicked += h * kick
        drifted += jnp.where(i == n, h / 2, h) * field.drift(start.kicked + kicked, params)
        return Halves(drifted, kicked), kick.ravel()

    def increment(self, registers: Halves) -> Vector:
        return registers.flat

    def sample_of(self, slope: Vector) -> Vector:
        return Halves.of(slope, self.num_blocks).kicked.ravel()

    def noise(self, segment: Segment) -> Vector:
        """Tau starts each segment at zero, so the tolerance's floor misses its rounding."""
        step = Halves.of(lax.stop_gradient(segment.length * segment.slope), self.num_blocks)
        is_tau = np.arange(step.drifted.shape[1])[None] == step.drifted.shape[1] - 1
        rounding = _TIME_ROUNDING * jnp.finfo(segment.y.dtype).eps * jnp.abs(step.drifted)
        return Halves(jnp.where(is_tau, rounding, 0), jnp.zeros_like(step.kicked)).flat


class TransformedLevels(Levels):
    """The levels of `DriftKickDrift`, with a guard that needs the samples of all of them.

    The rule samples the force only in the middle of each substep. So if the force jumps between an
    end of the segment and the nearest samples, every level agrees on a wrong answer. The guard
    looks for that. It is skipped where the potential gives the only force, since the check of the
    clocks in `regularised.py` then sees any jump.
    """

    def table(self, num_levels: Any, max_levels: int, /) -> tuple[Array, Samples | None]:
        system = self.field
        assert isinstance(system, TransformedSystem)
        if self.allowed is None:
            return super().table(num_levels, max_levels)
        guarded = functools.partial(self._guarded, system, num_levels, max_levels)
        if system.may_do_work is True:
            return guarded()

        def conservative() -> tuple[Array, Samples | None]:
            levels = dataclasses.replace(self, field=dataclasses.replace(system, may_do_work=False))
            return Levels.table(levels, num_levels, max_levels)

        return lax.cond(possibly(system.may_do_work), guarded, conservative)

    def _guarded(
        self, system: TransformedSystem, num_levels: Count, max_levels: int
    ) -> tuple[Array, Samples | None]:
        rule, (_, _, y, slope, params) = self.rule, self.segment
        assert self.allowed is not None
        sampling = dataclasses.replace(self, keeps_samples=True)
        values, samples = Levels.table(sampling, num_levels, max_levels)
        assert samples is not None
        weights = row(rule.method.weights(y.dtype).astype(y.dtype), num_levels - 1)
        end = y + add_up(w * x[:-1] for w, x in zip(weights, values, strict=True))
        kicks = rule.sample_of(slope), system.kick(Halves.of(end, system.num_blocks), None, params)
        given = lax.stop_gradient((samples, kicks, rule.sample_of(self.allowed)))
        has_failed = _misses_an_end(*given, num_levels, max_levels) & system.may_do_work
        is_guard = (np.arange(len(y) + 1) == len(y))[None]
        return jnp.where(has_failed & is_guard, 2, values), samples if self.keeps_samples else None


def _misses_an_end(
    samples: Samples, ends: tuple[Array, Array], allowed: Vector, num_levels: Count, max_levels: int
) -> Array:
    """Whether the levels' first or last samples, extrapolated in h, miss the kick at that end."""
    tables = _end_weights(max_levels)
    weights, spreads = (row(x.astype(allowed.dtype), num_levels - 1) for x in tables)
    firsts, scales = np.cumsum(np.arange(max_levels)), 1 / allowed

    def misses(end: Array, rows: np.ndarray) -> Array:
        predicted, uncertainty = [
            add_up(x[j] * samples[i] for j, i in enumerate(rows)) for x in (weights, spreads)
        ]
        miss, variance = (
            jnp.sum((scales * x) ** 2) for x in (predicted - end.ravel(), uncertainty)
        )
        # A jump this near an end acts for under 1 / (2 num_levels) of the segment.
        return miss > jnp.maximum(_MAX_MISS**2 * variance, (2 * num_levels) ** 2)

    return misses(ends[0], firsts) | misses(ends[1], firsts + np.arange(max_levels))


@functools.cache
def _end_weights(max_levels: int) -> tuple[np.ndarray, np.ndarray]:
    """For each number of levels: Lagrange's weights at h = 0, and what the coarsest level adds."""

    def lagrange(counts: range) -> np.ndarray:
        weights = [np.prod([n / (n - m) for m in counts if m != n]) for n in counts]
        return np.pad(weights, (counts.start - 1, max_levels + 1 - counts.stop))

    every, finer = (
        np.stack([lagrange(range(first, k + 2)) for k in range(max_levels)]) for first in (1, 2)
    )
    return every, every - finer


class TransformedPicard(Picard):
    """Picard iteration on the kicks alone.

    The drifts at the points follow from the integral of the kicks, with no call of the force. So an
    iteration gains as much as one does for an equation of second order.
    """

    def posterior(self, samples: Samples) -> Slopes:
        return self._with_drifts(super().posterior(samples), self.levels.segment.length)

    def iteration(self, slopes: Slopes, length: Scalar) -> Slopes:
        kicks = jax.vmap(self.levels.rule.sample_of)(super().iteration(slopes, length))
        return self._with_drifts(kicks, length)

    def _with_drifts(self, kicks: Array, length: Scalar) -> Slopes:
        system, segment, matrices = self.levels.field, self.levels.segment, self.matrices
        assert isinstance(system, TransformedSystem)
        start = Halves.of(segment.y, system.num_blocks).kicked
        changes = (matrices.points * length)[:, None] * matmul(matrices.integrals[0], kicks)

        def slope(kick: Array, change: Array) -> Vector:
            drift = system.drift(start + change.reshape(start.shape), segment.params)
            return Halves(drift, kick.reshape(start.shape)).flat

        return jax.vmap(slope)(kicks, changes)
