"""One regularised segment, as a unit step in a variable of its own.

A drift then takes dt = H W0 / (T + B) and a kick dt = H W0 / U, where W0 is T + B at the start. So
H is the real length only if U stays as it is. A step that must have just the length H takes dt = H
in both, as the plain leapfrog does. So does one that starts where U is far below T.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._arrays import add_up, row, select
from .._backend.fusion import stored
from .._backend.loops import in_any_lane
from .._noise import noise
from .._rules.base import Segment
from .._rules.levels import Levels
from .._rules.logarithmic import DriftKickDrift, Half, Halves, SplitPaths, misses_an_end
from .._rules.path import Paths
from .base import Timing
from .extended import Extended, ExtendedField, Scalar
from .extrapolated import Extrapolated
from .system import Params, System, within

# The force is looked at this share of a segment away from the orbit.
_BESIDE = 0.01
# Below this share of T, U is *shallow*: T + B would be a small difference of large terms, with the
# errors of both. The path is nearly straight there, and B can be found afresh without loss.
_SHALLOW = 1 / 64


@dataclasses.dataclass(frozen=True, eq=False)
class Transformed(System):
    """The equation on one segment, in its own variable. It is a `Splitting`."""

    field: ExtendedField  # pyright: ignore[reportIncompatibleVariableOverride]
    t: Any = None
    scale: Any = None
    """H W0, or zero if the step is a plain one."""
    exact: Any = None
    """H if it is, and otherwise zero."""
    is_shallow: Any = False
    may_work: Any = True
    """Whether B may change. If not, the kicks need no gradient of the potential."""
    is_conservative: Any = False
    """Whether there is no excess force beside the orbit either. Its derivative in the position is
    then rounding alone, which near a collision would spoil that of the energy."""
    lags: Any = None
    """Tau at the start in each copy, if the segment is to make that up."""

    def __call__(self, t: Array, position: Array, params: Params, term: int | None = None) -> Array:
        state = self.halves(position)
        return self.whole(Halves(self.drift(state, params), self.kick(state, None, params)))

    def halves(self, y: Array, /) -> Halves:
        q, v, tau, binding = Extended.of(y.reshape(self.copies, -1))
        return Halves(jnp.hstack([q, tau]), jnp.hstack([v, binding]))

    def whole(self, halves: Halves, /) -> Array:
        drifted, kicked = halves
        parts = drifted[:, :-1], kicked[:, :-1], drifted[:, -1:], kicked[:, -1:]
        return Extended(*parts).flat.ravel()

    def drift(self, state: Halves, params: Params, /) -> Half:
        def rates(t: Scalar, x: Array, params: Params) -> Array:
            v, binding = x[:size], x[size]
            dt = self._pace(self.field.kinetic(v, params.consts) + binding, x[size + 1 :])
            return jnp.append(dt * v, dt)

        size = state.kicked.shape[1] - 1
        return self._widened(rates, [state.kicked], params)

    def kick(self, state: Halves, h: Scalar | None, params: Params, /) -> Half:
        def rates(t: Scalar, x: Array, params: Params) -> Array:
            q, tau, v = x[:size], x[size], x[size + 1 : 2 * size + 1]
            t = within(params.window, t + tau)
            forces = self.field.forces(t, q, params.consts)
            if self.order:
                fixed = self.field.forces(t, lax.stop_gradient(q), params.consts).excess
                is_void = self.is_conservative & jnp.all(forces.excess == 0)
                forces = forces._replace(excess=jnp.where(is_void, fixed, forces.excess))
            dt = self._pace(forces.depth, x[2 * size + 2 :])
            change = dt * forces.accel
            work = dt * forces.work(v if h is None else v + h / 2 * change)
            return jnp.append(change, jnp.zeros_like(work) if self.may_work is False else work)

        size = state.kicked.shape[1] - 1
        return self._widened(rates, list(state), params)

    def _pace(self, depth: Scalar, lag: Array) -> Scalar:
        stretched = self.scale / jnp.where(self.scale == 0, 1, depth)
        return (self.exact - lag[0] if len(lag) else self.exact) + stretched

    def _widened(self, fn: Any, parts: list[Array], params: Params) -> Half:
        copies = jnp.hstack(parts if self.lags is None else [*parts, self.lags])
        return self.widen(fn)(self.t, copies, params)


def transformed(
    system: System, segment: Segment, timing: Timing
) -> tuple[Transformed, Segment, Array]:
    """The system, its unit segment, and the change that first makes B what the state says."""
    (t, length, y, _, params), field = segment, system.field
    assert isinstance(field, ExtendedField)

    def gap(t: Scalar, x: Array, params: Params) -> Array:
        q, v, tau, binding = Extended.of(x)
        depth = field.forces(within(params.window, t + tau[0]), q, params.consts).depth
        return depth - field.kinetic(v, params.consts) - binding

    copies = system.split(y)
    gaps = system.widen(gap)(t, copies, params)
    _, v, _, binding = Extended.of(system.state(y))
    is_shallow = stored(binding[0] + gaps[0, 0] < (_SHALLOW - 1) * field.kinetic(v, params.consts))
    gaps = jnp.where(timing.opens | is_shallow, gaps, 0)
    opening = jnp.pad(gaps, ((0, 0), (field.size - 1, 0))).ravel()
    y = stored(y + opening)
    state = Extended.of(system.state(y))
    rate = lax.stop_gradient(field.kinetic(state.v, params.consts) + state.binding[0])
    lags = None
    if system.order and timing.settles is not None:
        lags = jnp.where(timing.settles, Extended.of(copies).tau, 0)
    is_plain = timing.is_exact | is_shallow
    scale, exact = stored(select(is_plain, (0 * rate, length), (length * rate, 0 * rate)))
    own = {"scale": scale, "exact": exact, "is_shallow": is_shallow, "lags": lags}
    inner = Transformed(**vars(system), t=t, **own)
    if system.order:
        way = _BESIDE * jnp.abs(length) * jnp.max(jnp.abs(state.v))
        q = state.q + way * noise(0, state.q.shape, t.dtype)
        beside = field.forces(*lax.stop_gradient((within(params.window, t), q, params.consts)))
        inner = dataclasses.replace(inner, is_conservative=jnp.all(beside.excess == 0))
    zero = jnp.zeros_like(t)
    return inner, Segment(zero, zero + 1, y, stored(inner(t, y, params)), params), opening


class _Levels(Levels):
    """Their guard is the same for all: whether the samples miss a jump near an end."""

    def table(self, levels: Any, most: int, /) -> tuple[Array, PyTree]:
        system = self.field
        assert isinstance(system, Transformed)
        if self.allowed is None:
            return super().table(levels, most)
        if system.may_work is True:
            return self._guarded(system, levels, most)

        def conservative() -> tuple[Array, PyTree]:
            """The check of the clocks stands in for the guard."""
            rule = DriftKickDrift(dataclasses.replace(system, may_work=False))
            blank = jax.tree.map(jnp.zeros_like, self.blank)
            return Levels.table(dataclasses.replace(self, rule=rule, blank=blank), levels, most)

        return lax.cond(
            in_any_lane(system.may_work), lambda: self._guarded(system, levels, most), conservative
        )

    def _guarded(self, system: Transformed, levels: Any, most: int) -> tuple[Array, PyTree]:
        rule, (_, _, y, slope, params) = self.rule, self.segment
        assert isinstance(rule, DriftKickDrift) and self.allowed is not None
        blank = SplitPaths(rule.method, y.dtype, rule).blank_samples(slope)
        values, samples = Levels.table(dataclasses.replace(self, blank=blank), levels, most)
        weights = row(rule.method.weights(y.dtype).astype(y.dtype), levels - 1)
        end = stored(y + add_up(w * x[:-1] for w, x in zip(weights, values, strict=True)))
        last = system.kick(system.halves(end), None, params)
        ends, allowed = (rule.sample_of(slope), last.ravel()), rule.sample_of(self.allowed)
        is_missed = misses_an_end(*lax.stop_gradient((samples, ends, levels, allowed)))
        is_missed &= system.may_work
        values = jnp.where(is_missed & (np.arange(len(y) + 1) == len(y))[None], 2, values)
        return values, None if self.blank is None else samples


class UnitStep(Extrapolated):
    """On a `Transformed` system."""

    def levels(self, system: System, segment: Segment, keeps_samples: bool = False) -> Levels:
        return _Levels(**vars(super().levels(system, segment, keeps_samples)))

    def prefers_long_segments(self, system: System) -> bool:
        """Each takes several calls of the field besides its levels, whatever that costs."""
        return True

    def paths(self, system: System) -> Paths:
        return SplitPaths(**vars(super().paths(system)))
