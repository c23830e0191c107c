"""The mesh on which derivatives are taken.

A mesh that suits the state can be far too coarse for its Jacobian: at an equilibrium the state has
no error at all. So a fixed probe tangent, in the state and the perturbed parameters, takes part in
error control. It is not the caller's tangent, so derivatives stay linear and all modes share one
mesh.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._methods.base import Attempt
from .._methods.power_series import PowerSeriesGP
from .._rules.symmetric import Segment
from .control import SegmentTolerance
from .leg import Leg, Move
from .probes import finite_or_zero, noise
from .system import Levels, System


@dataclasses.dataclass(frozen=True)
class ProbedStepper:
    """Carries the state and one tangent."""

    system: System
    perturbed_params: tuple[int, ...]

    def initial(self, leg: Leg, /) -> Float[Array, " 2*d"]:
        size = jnp.abs(leg.y0) + finite_or_zero(leg.atol / leg.relative_tolerance)
        probe = _unless_zero(size) * noise(0, size.shape, size.dtype)
        return jnp.concatenate([leg.y0, lax.stop_gradient(probe)])

    def attempt(self, leg: Leg, move: Move, /) -> Attempt:
        y, probe = jnp.split(move.y, 2)
        rule = self.system.rule

        def segment(y: Array, some: dict[int, Array]) -> Segment:
            params = tuple(some.get(i, param) for i, param in enumerate(leg.params))
            return self.system.segment(leg._replace(params=params), move._replace(y=y))

        some = {i: leg.params[i] for i in self.perturbed_params}
        directions = {i: _direction(i + 1, param) for i, param in some.items()}
        start, tangent = jax.jvp(segment, (y, some), (lax.stop_gradient(probe), directions))

        def increment(n: Int[ArrayLike, ""]) -> Float[Array, " 2*d"]:
            def level(y: Array, slope: Array, some: dict[int, Array]) -> Array:
                params = tuple(some.get(i, param) for i, param in enumerate(leg.params))
                moved = start._replace(y=y, slope=slope, params=(start.params[0], params))
                return rule.increment(self.system, moved, n)

            value, change = jax.jvp(
                level, (y, start.slope, some), (tangent.y, tangent.slope, directions)
            )
            return jnp.concatenate([value, lax.stop_gradient(finite_or_zero(change))])

        tolerance = SegmentTolerance.of(leg._replace(atol=jnp.tile(leg.atol, 2)), move.y)
        return tolerance.converge(PowerSeriesGP(), Levels(rule.stride, jax.jit(increment)))

    def output(self, leg: Leg, carried: Float[Array, " 2*d"], /) -> Float[Array, " d"]:
        return carried[: len(leg.y0)]


def _unless_zero(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def _direction(seed: int, param: Array) -> Array:
    size = _unless_zero(jnp.abs(lax.stop_gradient(param)))
    return (size * noise(seed, size.shape, size.dtype)).astype(param.dtype)
