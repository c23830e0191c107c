"""The power-series prior, stated on Newton coefficients.

With nodes x_0 > x_1 > ... > x_(k-1) and N_j(x) = (x - x_0) ... (x - x_(j-1)),

    I(x) = d_0 + sum_{j=1..k} d_j N_j(x),    d_0 flat,    d_j ~ N(0, s^2 rho^(2j)).

The k values fix d_0 .. d_(k-1), which are their divided differences, and say nothing of d_k. So the
posterior mean is the interpolating polynomial, the deviation is s rho^k |N_k(x)|, and the
likelihood is that of k - 1 independent normals. No matrix is factorised; the Gram matrix would be
singular in float64.

Components share rho. The likelihood sees them through `power[j - 1]`, the mean of d_j^2 over the
components in comparable units, of which the first `count` entries are data and the rest zero.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

# A series this slow has not begun to converge, and one this fast has run into rounding. The bounds
# also keep rho^(2j) within float32 at the levels that float32 uses.
_LOG_RATE_BOUNDS = (-7.0, 3.5)
# A segment's few steps are written out, so that they fuse with the rest of its work.
_UNROLLED_STEPS = 3


def difference_weights(x: Float[np.ndarray, " k"]) -> Float[np.ndarray, "k k"]:
    """The matrix that takes values at fixed nodes to their divided differences."""
    gaps = x[:, None] - x[None, :] + np.eye(len(x))
    return np.tril(1 / np.cumprod(gaps, axis=1).T)


def divided_differences(x: Float[Array, " k"], values: Float[Array, "k d"]) -> Float[Array, "k d"]:
    """The same for traced nodes, by the usual recurrence."""
    for j in range(1, len(x)):
        values = values.at[j:].set((values[j:] - values[j - 1 : -1]) / (x[j:] - x[:-j])[:, None])
    return values


def newton_basis(x: Float[Array, " k"], at: Float[ArrayLike, ""]) -> Float[Array, " k+1"]:
    """N_0 .. N_k at one point."""
    return jnp.concatenate([jnp.ones(1, x.dtype), jnp.cumprod(at - x)])


def scale_squared(
    power: Float[Array, "m *d"], count: Int[ArrayLike, ""], log_rate: Float[Array, ""]
) -> Float[Array, "*d"]:
    """The s^2 of greatest likelihood at a given rate: the mean of d_j^2 / rho^(2j)."""
    ratio = jnp.exp(-2 * log_rate).astype(power.dtype)
    total = functools.reduce(lambda total, row: (total + row) * ratio, jnp.unstack(power)[::-1], 0)
    return total * (1 / jnp.asarray(count, power.dtype))


def log_likelihood(
    log_rate: Float[Array, ""], power: Float[Array, " m"], count: Int[ArrayLike, ""]
) -> Float[Array, ""]:
    """The log marginal likelihood of one component's differences, with s at its best value."""
    m = jnp.asarray(count, power.dtype)
    variance = scale_squared(power, count, log_rate)
    return -m / 2 * (jnp.log(2 * jnp.pi * variance) + 1 + (m + 1) * log_rate)


def fit_log_rate(
    power: Float[Array, " m"], count: Int[ArrayLike, ""], steps: int
) -> Float[Array, ""]:
    """Climb `log_likelihood` with optax, from the rate that joins the first and last difference."""
    m = jnp.asarray(count, power.dtype)
    # The fit ignores a common factor. Normalising, with a floor, makes exact zeros harmless.
    tiny = jnp.finfo(power.dtype).tiny ** 0.5
    j = jnp.arange(1, len(power) + 1, dtype=m.dtype)
    power = power / (jnp.sum(power) + tiny) + jnp.where(j <= m, tiny, 0)
    last = jnp.sum(jnp.where(j == m, power, 0))
    start = jnp.log(last / power[0]) / (2 * jnp.maximum(m - 1, 1))

    # The likelihood is concave with curvature at most m (m - 1)^2 / 2, so any learning rate under
    # twice the inverse of that climbs at every step.
    optimiser = optax.sgd(3.6 / (m * jnp.maximum(m - 1, 1) ** 2))

    def climb(_: ArrayLike, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        log_rate, state = carry
        slope = jax.jvp(
            lambda x: log_likelihood(x, power, count), (log_rate,), (jnp.ones_like(log_rate),)
        )[1]
        update, state = optimiser.update(-slope, state)
        return jnp.clip(
            jnp.asarray(optax.apply_updates(log_rate, update)), *_LOG_RATE_BOUNDS
        ), state

    start = jnp.clip(start, *_LOG_RATE_BOUNDS)
    carry = (start, optimiser.init(start))
    if isinstance(steps, int) and steps <= _UNROLLED_STEPS:
        return functools.reduce(lambda carry, i: climb(i, carry), range(steps), carry)[0]
    return lax.fori_loop(0, steps, climb, carry)[0]
