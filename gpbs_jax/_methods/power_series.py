"""The default method: a GP that knows the base rule's error is a power series in h^2."""

import os
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._gp import power_series as gp
from .base import Attempt, Method, Posterior, Rule, Tolerance

# Ascent steps for the rate. Two from the start in `fit_log_rate` are enough for a segment, whose
# length depends on a high root of sigma. A table is fitted once, so it gets the maximum itself.
_SEGMENT_ASCENT_STEPS = 2
_TABLE_ASCENT_STEPS = 200


_CALIBRATION = float(os.environ.get("CAL", 0.5))
_AGREEMENT = float(os.environ.get("AGR", 1))

# More levels than these amplify rounding by more than they gain in order.
_MOST_LEVELS = {np.dtype(np.float32): 4, np.dtype(np.float64): int(os.environ.get("KMAX", 7))}


def count_levels(relative: Float[Array, ""], stride: int) -> Int[Array, ""]:
    """The number of levels that reaches a relative tolerance with the least work."""
    if "K" in os.environ: return jnp.asarray(int(os.environ["K"]), jnp.int32)
    thresholds = np.array([3e-4, 3e-6, 3e-8, 3e-10, 1e-12], relative.dtype)
    return 3 + jnp.sum(relative < thresholds[: _MOST_LEVELS[relative.dtype] - 3], dtype=jnp.int32)


def mean_weights(levels: Int[Array, ""], dtype: np.dtype) -> Float[Array, " k"]:
    """The weight of each level in the posterior mean, which does not depend on the rate."""
    return jnp.asarray(np.cumsum(_correction_weights(_MOST_LEVELS[dtype]), axis=0), dtype)[levels - 1]


def posterior_mean(rule: Rule, levels: Int[Array, ""], dtype: np.dtype) -> Float[Array, " d"]:
    """The mean alone, for a move whose length is already known to be safe."""
    weights = mean_weights(levels, dtype)

    def add_level(j: Int[Array, ""], total: Float[Array, " d"]) -> Float[Array, " d"]:
        return total + weights[j] * rule(rule.stride * (j + 1))

    zero = jnp.zeros(jax.eval_shape(rule, levels).size, dtype)
    return lax.fori_loop(jnp.zeros_like(levels), levels, add_level, zero)


def _nodes(levels: int) -> Float[np.ndarray, " k"]:
    return 1 / np.arange(1.0, levels + 1) ** 2


def _correction_weights(levels: int) -> Float[np.ndarray, "k k"]:
    """Row j gives d_j N_j(0), the change that level j makes to the mean, from the values."""
    x = _nodes(levels)
    return gp.difference_weights(x) * np.cumprod(np.append(1, -x[:-1]))[:, None]


def _tabulate(
    rule: Rule, levels: Int[Array, ""], dtype: np.dtype
) -> tuple[Float[Array, " d"], Float[Array, "k-1 d"]]:
    """The mean, and the corrections that make it up; those beyond `levels` are zero."""
    most = _MOST_LEVELS[dtype]
    size = jax.eval_shape(rule, levels).size

    def add_level(j: Int[Array, ""], table: Float[Array, "k d"]) -> Float[Array, "k d"]:
        return lax.dynamic_update_index_in_dim(table, rule(rule.stride * (j + 1)), j, 0)

    table = lax.fori_loop(jnp.zeros_like(levels), levels, add_level, jnp.zeros((most, size), dtype))
    finest = table[levels - 1]
    weights = jnp.asarray(_correction_weights(most)[1:], dtype) * (jnp.arange(1, most) < levels)[:, None]
    corrections = sum(weights[:, i, None] * (table[i] - finest)[None] for i in range(most))
    w = mean_weights(levels, dtype)
    return finest + sum(w[i] * (table[i] - finest) for i in range(most)), corrections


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
        levels = count_levels(tolerance.relative, rule.stride)
        mean, corrections = _tabulate(rule, levels, tolerance.relative.dtype)

        # Only the mean is differentiated.
        allowed = lax.stop_gradient(tolerance(mean))
        x = _nodes(len(corrections) + 1)
        basis = np.cumprod(x).astype(mean.dtype)
        squares = (lax.stop_gradient(corrections) * (1 / allowed)[None]) ** 2
        power = jnp.mean(squares, axis=1) / basis[:-1] ** 2

        # The rate needs few digits, and XLA:CPU vectorises log and exp only in float32.
        relative = (power / (jnp.sum(power) + jnp.finfo(power.dtype).tiny)).astype(jnp.float32)
        log_rate = gp.fit_log_rate(relative, levels - 1, _SEGMENT_ASCENT_STEPS)
        k = levels.astype(mean.dtype)
        spread = jnp.exp(levels.astype(jnp.float32) * log_rate).astype(mean.dtype)
        spread *= _CALIBRATION * k * jnp.asarray(basis)[levels - 1]

        def sigma(power: Float[Array, "m *d"]) -> Float[Array, "*d"]:
            return spread * jnp.sqrt(gp.scale_squared(power, levels - 1, log_rate))

        # The second test: the estimates with and without the coarsest level agree.
        disagreement = jnp.sqrt(power[levels - 2]) * jnp.asarray(basis)[levels - 1]
        return Attempt(
            mean=mean,
            std=allowed * sigma(squares / basis[:-1, None] ** 2),
            error=jnp.maximum(sigma(power), disagreement / _AGREEMENT),
            order=2 * k,
            substeps=rule.stride * levels * (levels + 1) // 2,
            levels=levels,
        )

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
