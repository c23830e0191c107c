"""The default method: a GP that knows the base rule's error is a power series in h^2."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._gp import power_series as gp
from .base import Attempt, Method, Posterior, Rule, Tolerance, rms

# Ascent steps for the rate. Two from the start in `fit_log_rate` are enough for a segment, whose
# length depends on a high root of sigma. A table is fitted once, so it gets the maximum itself.
_SEGMENT_ASCENT_STEPS = 2
_TABLE_ASCENT_STEPS = 200


class PowerSeriesPosterior(Posterior):
    """The posterior of `_gp.power_series`, with x = (h / coarsest)^exponent."""

    x: Float[Array, " k"]
    differences: Float[Array, "k d"]
    log_rate: Float[Array, ""]
    scale: Float[Array, " d"]
    coarsest: Float[Array, ""]
    exponent: Float[Array, ""]

    def at(self, h: Float[Array, ""]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        basis = gp.newton_basis(self.x, (h / self.coarsest) ** self.exponent)
        spread = jnp.exp(len(self.x) * self.log_rate) * jnp.abs(basis[-1])
        return basis[:-1] @ self.differences, self.scale * spread

    @property
    def hyperparameters(self) -> dict[str, Array]:
        return {"rate": jnp.exp(self.log_rate), "scale": self.scale}


class PowerSeriesGP(Method):
    """Extrapolate with a Gaussian prior on the coefficients of the error series.

    The rate at which the coefficients decay is fitted to each segment by optax ascent on the log
    marginal likelihood. The number of levels follows the tolerance and the dtype.
    """

    def converge(self, rule: Rule, tolerance: Tolerance) -> Attempt:
        raise NotImplementedError

    def fit(self, hs: Float[Array, " k"], values: Float[Array, "k d"], exponent: float) -> Posterior:
        x = (hs / hs[0]) ** exponent
        differences = gp.divided_differences(x, values)
        count = len(hs) - 1
        # Each component is measured against its own largest difference, so units do not matter.
        unit = jnp.max(jnp.abs(differences[1:]), axis=0)
        unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))
        power = lax.stop_gradient(differences[1:] / unit) ** 2
        log_rate = gp.fit_log_rate(jnp.mean(power, axis=1), count, _TABLE_ASCENT_STEPS)
        scale = unit * jnp.sqrt(gp.scale_squared(power, count, log_rate))
        return PowerSeriesPosterior(
            x, differences, log_rate, scale, hs[0], jnp.asarray(exponent, hs.dtype)
        )
