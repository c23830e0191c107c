"""Dense output: keep the solution at a fixed number of knots, and resume from the nearest.

Keeping every segment would need memory for `max_steps` of them. Resuming needs none, has the
accuracy of a segment's end, and inherits every derivative and the error bars.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._ensemble.primitive import bind
from .error_bars import deviation, reference
from .leg import Leg
from .sweep import ValueSweep
from .times import Times

# Prime, so that a knot seldom falls on a jump at a round time.
KNOTS = 127


def knots(end: Float[Array, ""]) -> Float[Array, " knots"]:
    return lax.stop_gradient(end) * (jnp.arange(KNOTS, dtype=end.dtype) / KNOTS)


class Dense(eqx.Module):
    """Arrays have a leading axis of legs, except for `t0` and `params`."""

    sweep: ValueSweep = eqx.field(static=True)
    t0: Times
    params: tuple[Array, ...]
    legs: Leg
    """Each with its end as its only target, and without `params`."""
    ys: Float[Array, "legs knots d"]
    posterior: Float[Array, "legs knots 2*d"] | None

    def evaluate(self, t: Times, with_std: bool) -> tuple[Float[Array, " d"], Array | None]:
        elapsed = t.since(self.t0)
        was_run = self.legs.num_targets > 0
        side = jnp.argmax(jnp.where(was_run, self.legs.direction * elapsed, -jnp.inf))
        leg = jax.tree.map(lambda x: x[side], self.legs)._replace(params=self.params)
        target, end = leg.direction * elapsed, lax.stop_gradient(leg.end)
        # An event's reported time may lie a rounding error beyond the end that it set.
        slack = 2 * jnp.finfo(end.dtype).eps * (end + jnp.abs(t.high) * (t.low == 0))
        count = ((target >= 0) & (target <= end + slack) & (leg.num_targets > 0)).astype(jnp.int32)
        grid = knots(end)
        i = jnp.maximum(jnp.sum(grid <= target) - 1, 0)
        leg = leg._replace(
            y0=self.ys[side, i], begin=grid[i], targets=target[None], num_targets=count
        )
        (y,), summary = bind(self.sweep, leg)
        if not with_std or self.posterior is None:
            return y, None
        mean, spread = jnp.split(self.posterior[side, i], 2)
        leg = leg._replace(y0=mean, spread=spread)
        std = deviation(y, reference(self.sweep.system, leg, summary.reached)[0])
        return y, jnp.where((target == 0) & (count > 0), 0, std)
