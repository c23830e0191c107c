"""The accumulated error of a solve.

Local errors are correlated from one segment to the next, in a way that differs between problems, so
summing their variances can be wrong by orders of magnitude. Instead a second solve, on a finer
mesh, gives a posterior N(reference, P) for the true solution. P is the GP's local variance and the
rounding, carried through the tangent map of each segment. The reported deviation is the root mean
square error of the user's values under that posterior:

    std^2 = (ys - reference)^2 + diag(P)

The first term carries the correlated part with its sign, and P covers what the reference cannot
know. P is held as a few probe tangents, so the cost is linear in the size of the state.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._ensemble.members import Members
from .._ensemble.primitive import bind
from .._methods.base import Attempt
from .._methods.power_series import PowerSeriesGP, mean_weights, posterior_mean
from .leg import Leg, Move
from .march import Summary
from .probes import finite_or_zero, noise
from .stepper import attempt_move
from .sweep import march_all, march_shapes
from .system import System

_PROBES = 4
# The reference's share of the tolerance, and of any limit on a segment's length. The second is
# irrational so that the two meshes have no sample in common.
_TOLERANCE_SHARE = 1 / 256
_LENGTH_SHARE = (5**0.5 - 1) / 2
# Sigma is widened to be safe on every segment. A sum over many needs less of that margin.
_SIGMA_SHARE = 0.4
# The rounding in one level, in units of eps times its increment. Chosen on the tuned families of
# benchmarks/calibration.py, at tolerances that rounding does not let a solve reach.
_ROUNDING = 0.5
# The same for a time: a quarter of eps in each sample, averaged over several.
_CLOCK_ROUNDING = 0.1


@dataclasses.dataclass(frozen=True)
class _Reference:
    """Carries the state and the probes; it is its own sweep."""

    system: System

    @property
    def functions(self) -> tuple[object, ...]:
        return (self.system.field,)

    def result_shapes(self, leg: Leg, /) -> tuple[jax.ShapeDtypeStruct, Summary]:
        return march_shapes(leg, 2 * len(leg.y0))

    def run(self, members: Members[Leg], /) -> tuple[Float[Array, "members n 2*d"], Summary]:
        return march_all(self, members)

    def initial(self, leg: Leg, /) -> Float[Array, " e"]:
        probes = leg.spread[None] * noise(-1, (_PROBES, len(leg.y0)), leg.y0.dtype)
        return jnp.concatenate([leg.y0, probes.ravel()])

    def attempt(self, leg: Leg, move: Move, /) -> Attempt:
        y, probes = _split(leg, move.y)
        move = move._replace(y=y)
        attempt = attempt_move(self.system, PowerSeriesGP(), leg, move, _TOLERANCE_SHARE)

        def flow(origin: Float[Array, ""], y: Float[Array, " d"]) -> Float[Array, " d"]:
            rule = self.system.levels(leg._replace(origin=origin), move._replace(y=y))
            return posterior_mean(rule, _tangent_levels(attempt.levels), y.dtype)

        def transport(
            clock_error: Float[Array, ""], probe: Float[Array, " d"]
        ) -> Float[Array, " d"]:
            return finite_or_zero(jax.jvp(flow, (leg.origin, y), (clock_error, probe))[1])

        eps = jnp.finfo(y.dtype).eps
        draws = noise(move.serial, (_PROBES, len(y) + 1), y.dtype)
        gain = jnp.linalg.norm(mean_weights(attempt.levels, y.dtype))
        # The field's clock may lack digits of the time since t0, and its own arithmetic rounds
        # more.
        elapsed = leg.direction * move.t
        offset = ((leg.origin + elapsed) - leg.origin) - elapsed
        clock_errors = (jnp.abs(offset) + _CLOCK_ROUNDING * gain * eps * move.t) * draws[:, -1]
        local = jnp.maximum(
            _SIGMA_SHARE * attempt.std, attempt.remainder
        ) + _ROUNDING * gain * eps * jnp.abs(attempt.mean)
        change = jax.vmap(transport)(clock_errors, probes) + local[None] * draws[:, :-1]
        # Once a probe is near overflow the bar says all it can; the reference must still go on.
        change = jnp.where(jnp.abs(probes + change) < jnp.finfo(y.dtype).max / 1e4, change, 0)
        return attempt._replace(mean=jnp.concatenate([attempt.mean, change.ravel()]))

    def output(self, leg: Leg, carried: Float[Array, " e"], /) -> Float[Array, " 2*d"]:
        y, probes = _split(leg, carried)
        # Scaled, so that the squares neither overflow nor underflow.
        unit = jnp.max(jnp.abs(probes), axis=0) + jnp.finfo(y.dtype).tiny
        return jnp.concatenate([y, unit * jnp.sqrt(jnp.mean((probes / unit[None]) ** 2, axis=0))])


def _split(leg: Leg, carried: Array) -> tuple[Float[Array, " d"], Float[Array, "probes d"]]:
    return carried[: len(leg.y0)], carried[len(leg.y0) :].reshape(_PROBES, -1)


def _tangent_levels(levels: Int[Array, ""]) -> Int[Array, ""]:
    """Fewer than this, and the tangent map's own error makes the bars grow falsely on long runs."""
    return jnp.maximum(levels - 2, 3)


def reference(system: System, leg: Leg, reached: Int[Array, ""]) -> Float[Array, "n 2*d"]:
    """The posterior's mean, then its deviation, at the first `reached` targets."""
    if not system.field.has_forward_derivative:
        raise TypeError(
            "Error bars need the forward-mode derivative of the field, and this field has none (it "
            "may use jax.custom_vjp or a callback). Pass error_bars=False."
        )
    leg = lax.stop_gradient(leg).for_second_pass(reached)
    longest = _LENGTH_SHARE * jnp.minimum(leg.max_step, leg.end - leg.begin)
    leg = leg._replace(first_share=_LENGTH_SHARE * leg.first_share, max_step=longest)
    return bind(_Reference(system), leg)[0]


def deviation(ys: Float[Array, "*n d"], posterior: Float[Array, "*n 2*d"]) -> Float[Array, "*n d"]:
    """The `std` of `ys`. It is infinite where the reference failed and NaN where `ys` is."""
    ys = lax.stop_gradient(ys)
    mean, spread = jnp.split(posterior, 2, axis=-1)
    last_digit = jnp.finfo(ys.dtype).eps / 2 * jnp.abs(ys)
    std = jnp.hypot(ys - mean, jnp.hypot(spread, last_digit))
    return jnp.where(jnp.isnan(std) & ~jnp.isnan(ys), jnp.inf, std)
