"""A zero-mean GP on h with the kernel s^2 k(|h - h'| / l), k of the Matern class.

Components share the length l, and each has its own scale s, whose best value has a closed form.
Tables have a fixed size so that a loop can grow them: only the rows marked `used` are data.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

# Added to the diagonal of the correlation matrix, in units of eps. Cholesky's backward error on
# 32 crowded levels is a few eps, so this keeps it from failing.
_JITTER = 32
# Lengths at which the ascent may start, in units of the coarsest h; the ends bound the fit. The
# likelihood is flat at short lengths and can have a second maximum, so one fixed start is not
# enough.
_LOG_LENGTHS = np.log(10) * np.linspace(-3, 3, 13)
# These find log l to 1e-3, which leaves about 1e-6 of log likelihood.
_ASCENT_STEPS = 10


class Data(NamedTuple):
    """Residuals from the prior mean, at steps `h` in (0, 1]. Rows that are not used hold zero."""

    h: Float[Array, " k"]
    residuals: Float[Array, "k d"]
    used: Bool[Array, " k"]


class Conditioned(NamedTuple):
    """What prediction needs: K = L L', and the residuals whitened by L."""

    cholesky: Float[Array, "k k"]
    whitened: Float[Array, "k d"]
    scale: Float[Array, " d"]


class _Ascent(NamedTuple):
    log_length: Float[Array, ""]
    optimiser: optax.OptState


def jitter(dtype: np.dtype) -> float:
    return _JITTER * float(jnp.finfo(dtype).eps)


def correlation(nu: float, r: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The kernel at a distance of r lengths."""
    if nu == math.inf:
        return jnp.exp(-r * r / 2)
    z = math.sqrt(2 * nu) * r
    return {0.5: 1, 1.5: 1 + z, 2.5: 1 + z + z * z / 3}[nu] * jnp.exp(-z)


def condition(nu: float, log_length: Float[Array, ""], data: Data) -> Conditioned:
    h, residuals, used = data
    gram = correlation(nu, jnp.abs(h[:, None] - h[None, :]) * jnp.exp(-log_length))
    diagonal = jnp.diag(jnp.where(used, jitter(h.dtype), 1).astype(h.dtype))
    cholesky = jnp.linalg.cholesky(jnp.where(used[:, None] & used[None, :], gram, 0) + diagonal)
    whitened = solve_triangular(cholesky, residuals, lower=True)
    # Squares are taken in each component's own unit, so that they cannot underflow.
    unit = lax.stop_gradient(jnp.max(jnp.abs(residuals), axis=0))
    relative = jnp.where(unit == 0, 1, whitened / jnp.where(unit == 0, 1, unit)[None])
    scale = unit * jnp.sqrt(jnp.sum(relative**2, axis=0) / jnp.sum(used, dtype=h.dtype))
    return Conditioned(cholesky, whitened, scale)


def log_likelihood(log_length: Float[Array, ""], nu: float, data: Data) -> Float[Array, ""]:
    """The log marginal likelihood at the best scales, averaged over the components that vary."""
    cholesky, _, scale = condition(nu, log_length, data)
    varies = scale != 0
    log_scale = jnp.sum(jnp.log(jnp.where(varies, scale, 1)))
    log_scale /= jnp.maximum(jnp.sum(varies, dtype=scale.dtype), 1)
    count = jnp.sum(data.used).astype(scale.dtype)
    half_log_determinant = jnp.sum(jnp.log(jnp.diag(cholesky)))
    return -count * (log_scale + (1 + math.log(2 * math.pi)) / 2) - half_log_determinant


def fit_log_length(nu: float, data: Data) -> Float[Array, ""]:
    """Climb `log_likelihood` with optax, from the best of a coarse grid of lengths."""
    grid = jnp.asarray(_LOG_LENGTHS, data.h.dtype)
    heights = lax.map(lambda log_length: log_likelihood(log_length, nu, data), grid)
    start = grid[jnp.nanargmax(heights)]
    # The slope spans many decades between tables, so only its sign is used. Steps that halve from
    # half the grid's spacing close on the maximum that the neighbouring grid points bracket.
    spacing = float(_LOG_LENGTHS[1] - _LOG_LENGTHS[0])
    optimiser = optax.sign_sgd(optax.exponential_decay(spacing / 2, 1, 0.5))

    def climb(_: Array, state: _Ascent) -> _Ascent:
        slope = jax.jacfwd(log_likelihood)(state.log_length, nu, data)
        update, optimiser_state = optimiser.update(-jnp.nan_to_num(slope), state.optimiser)
        log_length = jnp.asarray(optax.apply_updates(state.log_length, update))
        return _Ascent(jnp.clip(log_length, grid[0], grid[-1]), optimiser_state)

    return lax.fori_loop(0, _ASCENT_STEPS, climb, _Ascent(start, optimiser.init(start))).log_length


def predict(
    nu: float, log_length: Float[Array, ""], data: Data, fit: Conditioned, h: Float[Array, " m"]
) -> tuple[Float[Array, "m d"], Float[Array, " m"]]:
    """The posterior mean of the residual, and its deviation in units of the scale."""
    cross = correlation(nu, jnp.abs(data.h[:, None] - h[None, :]) * jnp.exp(-log_length))
    weights = solve_triangular(fit.cholesky, jnp.where(data.used[:, None], cross, 0), lower=True)
    # Below the jitter, what is left of the variance is rounding.
    variance = jnp.maximum(1 - jnp.sum(weights**2, axis=0), jitter(h.dtype))
    return jnp.matmul(weights.T, fit.whitened, precision="highest"), jnp.sqrt(variance)
