"""The method of Breen and Foley (arXiv 1905.09892): a Gaussian process with a Matern kernel in h.

`base.py` defines segment, level and substep. Unlike `power_series.py`, this method assumes no error
series. Each component of I(h) is a Gaussian process (GP) with a constant prior mean mu, and

    cov(I(h), I(h')) = s^2 c(|h - h'| / l),

where c is the Matern correlation of smoothness nu. Each component has its own *scale* s, and all
components share the *length* l. Let r be the k levels of a component less mu, let K be the matrix
of their correlations, and let c_h be their correlations with I(h). Then

    mean(h) = mu + c_h' K^-1 r,    std(h) = s sqrt(1 - c_h' K^-1 c_h).

The most likely scale is s^2 = r' K^-1 r / k. `fit_log_length` finds the most likely length.

`MaternGP.converge` is the paper's Algorithm 1, which is also the inner loop of its Algorithm 3.
It computes the initial levels, and then repeats these steps:

1. Fit the GP to the levels so far.
2. Accept the segment if rms(std(0) / tol) <= 1 and rms(change / tol) <= 1, where `change` is what
   the latest level did to mean(0).
3. Otherwise search a grid for the h, below the finest so far, at which std(h) = gamma std(0).
   Round that h to H / n, and compute the level with n substeps.

The segment is rejected when the levels or substeps run out, or when more levels could not help.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from .base import Attempt, Method, Posterior, Rule, Tolerance, rms

PriorMean = Literal["zero", "average", "last"]

# The next level is sought at h = i * (finest h) / _GRID_POINTS, for 0 < i < _GRID_POINTS. The grid
# need not be finer, because the result is rounded to H / n.
_GRID_POINTS = 64
# The *jitter*, _JITTER * eps, is added to the diagonal of K so that its Cholesky factorisation
# cannot fail. The backward error of that factorisation on 32 crowded levels is a few eps.
_JITTER = 32
# No more levels are added once (std(0) / s)^2 < _JITTER_MARGIN * jitter. The variance is then as
# small as the jitter allows, and no level can lower it.
_JITTER_MARGIN = 4
# The values of log(l / coarsest h) from which the ascent may start. The first and last also bound
# the fit. One fixed start is not enough: the likelihood is flat at short lengths, and can have a
# second maximum.
_LOG_LENGTHS = np.log(10) * np.linspace(-3, 3, 13)
# The ascent finds log l to within (spacing of _LOG_LENGTHS) / 2^_ASCENT_STEPS, or about 1e-3. The
# log likelihood is then within about 1e-6 of its maximum.
_ASCENT_STEPS = 10
# A relative tolerance below _MIN_RTOL[dtype] is declined: no level is computed, and the error is
# infinite. This method's error falls only as H^3, so one orbit would take minutes.
_MIN_RTOL = {"float32": 1e-7, "float64": 0.99e-13}
# A user may ask for max_substeps <= _SUBSTEP_LIMIT, because substeps are added up in int32.
_SUBSTEP_LIMIT = 1 << 24


class _Judgement(NamedTuple):
    """What the GP concludes from the levels so far."""

    mean: Float[Array, " d"]
    std: Float[Array, " d"]
    error: Float[Array, ""]
    """The larger of the two acceptance tests, which passes if it is at most 1."""
    next_count: Int[Array, ""]
    """The number of substeps in the next level."""
    can_improve: Bool[Array, ""]
    """Whether another level is allowed, and could lower the error."""


class _GrowingTable(NamedTuple):
    """The state of the loop over levels. The first `levels` rows of the arrays are filled."""

    levels: Int[Array, ""]
    counts: Int[Array, " max_levels"]
    """The number of substeps in each level."""
    values: Float[Array, "max_levels d"]
    verdict: _Judgement


class MaternGP(Method):
    """Extrapolate with a Matern prior on I(h), adding levels where the posterior asks for them.

    The length of the kernel is fitted by optax ascent on the log marginal likelihood after every
    level. A segment is accepted when the standard deviation at h = 0, and the change that the last
    level made to the mean, are both within the tolerance. The prior knows nothing of the base
    rule's error series, so tight tolerances cost far more than with `PowerSeriesGP`.

    Args:
        nu: The smoothness: 0.5, 1.5, 2.5, or `math.inf` for the squared exponential.
        prior_mean: "zero", the "average" of the levels, or the "last" and finest of them.
        gamma: Each new level is placed at the h where std(h) = gamma * std(0).
        initial_levels: The increasing numbers of substeps to start from, in units of the fewest
            that the base rule allows.
        max_levels: The most levels on one segment, after which the segment is halved.
        max_substeps: The most substeps in one level, after which the segment is halved.
    """

    nu: float = eqx.field(static=True)
    prior_mean: PriorMean = eqx.field(static=True)
    gamma: float = eqx.field(static=True)
    initial_levels: tuple[int, ...] = eqx.field(static=True)
    max_levels: int = eqx.field(static=True)
    max_substeps: int = eqx.field(static=True)

    def __init__(
        self,
        nu: float = 1.5,
        prior_mean: PriorMean = "last",
        gamma: float = 0.5,
        *,
        initial_levels: Sequence[int] = (1, 2),
        max_levels: int = 24,
        max_substeps: int = 16384,
    ) -> None:
        if nu not in (0.5, 1.5, 2.5, math.inf):
            raise ValueError(f"nu must be 0.5, 1.5, 2.5 or math.inf, not {nu!r}.")
        if prior_mean not in ("zero", "average", "last"):
            raise ValueError(f'prior_mean must be "zero", "average" or "last", not {prior_mean!r}.')
        if not 0 < gamma < 1:
            raise ValueError(f"gamma must lie strictly between 0 and 1, not {gamma!r}.")
        start = np.asarray(initial_levels)
        is_list = start.ndim == 1 and len(start) > 1 and start.dtype.kind in "iu"
        if not (is_list and start[0] > 0 and np.all(start[1:] > start[:-1])):
            raise ValueError(
                "initial_levels must be two or more increasing positive integers, "
                f"not {initial_levels!r}."
            )
        if not (isinstance(max_levels, int | np.integer) and max_levels > len(start)):
            raise ValueError(
                f"max_levels must be an integer above the {len(start)} initial levels, "
                f"not {max_levels!r}."
            )
        least = 2 * (start[-1] + 1)
        if not (
            isinstance(max_substeps, int | np.integer) and least <= max_substeps <= _SUBSTEP_LIMIT
        ):
            raise ValueError(
                f"max_substeps must be an integer from {least} to {_SUBSTEP_LIMIT}, "
                f"not {max_substeps!r}."
            )
        self.nu, self.prior_mean, self.gamma = float(nu), prior_mean, float(gamma)
        self.initial_levels = tuple(start.tolist())
        self.max_levels, self.max_substeps = int(max_levels), int(max_substeps)

    def converge(self, rule: Rule, tolerance: Tolerance) -> Attempt:
        dtype = tolerance.relative.dtype
        initial = jnp.asarray(self.initial_levels, jnp.int32) * rule.stride

        def needs_level(table: _GrowingTable) -> Bool[Array, ""]:
            verdict = table.verdict
            return (verdict.error > 1) & verdict.can_improve & (table.levels < self.max_levels)

        def add_level(table: _GrowingTable) -> _GrowingTable:
            n = table.verdict.next_count
            levels = table.levels + 1
            counts = lax.dynamic_update_index_in_dim(table.counts, n, table.levels, 0)
            values = lax.dynamic_update_index_in_dim(table.values, rule(n), table.levels, 0)
            table = _GrowingTable(levels, counts, values, table.verdict)
            # The GP is not fitted until all the initial levels have been computed.
            verdict = lax.cond(
                levels < len(initial),
                lambda: table.verdict._replace(next_count=initial.at[levels].get(mode="clip")),
                lambda: self._judge(table, rule.stride, tolerance),
            )
            return table._replace(verdict=verdict)

        is_reachable = tolerance.requested_rtol >= _MIN_RTOL[dtype.name]
        # The mean starts as infinity, so the first fit fails the test on the change in the mean.
        # At least one level is therefore added to the initial ones.
        infinite = jnp.full(jax.eval_shape(rule, initial[0]).shape, jnp.inf, dtype)
        start = _GrowingTable(
            levels=jnp.int32(0),
            counts=jnp.zeros(self.max_levels, jnp.int32),
            values=jnp.zeros((self.max_levels, len(infinite)), dtype),
            verdict=_Judgement(
                mean=infinite,
                std=infinite,
                error=infinite[0],
                next_count=initial[0],
                can_improve=is_reachable,
            ),
        )
        end = lax.while_loop(needs_level, add_level, start)
        return Attempt(
            mean=jnp.where(is_reachable, end.verdict.mean, 0),
            std=end.verdict.std,
            error=end.verdict.error,
            order=jnp.asarray(jnp.inf, dtype),
            substeps=jnp.sum(end.counts, dtype=jnp.int32),
            levels=end.levels,
            counts=end.counts,
        )

    def _judge(self, table: _GrowingTable, stride: int, tolerance: Tolerance) -> _Judgement:
        """Fit the GP to the levels so far, apply both tests, and choose the next level."""
        dtype = table.values.dtype
        last_count = table.counts[table.levels - 1]
        # Steps are in units of H.
        hs = 1 / jnp.maximum(table.counts, 1).astype(dtype)
        posterior = self._posterior(hs, table.values, table.levels)
        grid = jnp.arange(_GRID_POINTS, dtype=dtype) / _GRID_POINTS * hs[table.levels - 1]
        means, std_per_scale = posterior.predict(grid)
        # The grid starts at h = 0.
        mean, std = means[0], std_per_scale[0] * posterior.factors.scale

        allowed = tolerance(mean)
        error = jnp.maximum(rms(std / allowed), rms((mean - table.verdict.mean) / allowed))

        h = grid[1 + jnp.argmin(jnp.abs(std_per_scale[1:] - self.gamma * std_per_scale[0]))]
        max_count = self.max_substeps // stride * stride
        next_count = stride * jnp.round(1 / (stride * h)).astype(jnp.int32)
        next_count = jnp.clip(next_count, last_count + stride, max_count)
        is_at_jitter = std_per_scale[0] ** 2 < _JITTER_MARGIN * jitter(dtype)
        is_hopeless = is_at_jitter & (rms(std / allowed) > 1)
        return _Judgement(mean, std, error, next_count, (last_count < max_count) & ~is_hopeless)

    def fit(
        self, hs: Float[Array, " k"], values: Float[Array, "k d"], exponent: float
    ) -> Posterior:
        """The posterior given I(hs) = values. The kernel is in h itself, so p plays no part."""
        return self._posterior(hs, values, jnp.int32(len(hs)))

    def _posterior(
        self, hs: Float[Array, " k"], values: Float[Array, "k d"], levels: Int[Array, ""]
    ) -> "MaternPosterior":
        """The posterior given the first `levels` rows, with the length and scales fitted."""
        is_used = jnp.arange(len(hs)) < levels
        if self.prior_mean == "zero":
            prior_mean = jnp.zeros_like(values[0])
        elif self.prior_mean == "average":
            prior_mean = jnp.mean(values, axis=0, where=is_used[:, None])
        else:
            prior_mean = values[levels - 1]
        data = Observations(
            h=hs / hs[0],
            residuals=jnp.where(is_used[:, None], values - prior_mean[None], 0),
            is_used=is_used,
        )
        log_length = fit_log_length(self.nu, lax.stop_gradient(data))
        factors = factorise(self.nu, log_length, data)
        return MaternPosterior(self.nu, data, log_length, factors, prior_mean, hs[0])


class Observations(NamedTuple):
    """The levels as the GP sees them, in arrays of a fixed size that a loop can fill."""

    h: Float[Array, " k"]
    """The steps, in units of the coarsest."""
    residuals: Float[Array, "k d"]
    """r = I(h) - mu in the rows that are used, and zero in the others."""
    is_used: Bool[Array, " k"]


class Factors(NamedTuple):
    """The parts of the posterior that do not depend on the h at which it is evaluated."""

    cholesky: Float[Array, "k k"]
    """The lower triangular L with L L' = K. Unused rows are those of the identity."""
    whitened: Float[Array, "k d"]
    """L^-1 r."""
    scale: Float[Array, " d"]
    """The most likely s, which is |L^-1 r| / sqrt(k)."""


class MaternPosterior(Posterior):
    """The Matern GP, conditioned on a table."""

    nu: float = eqx.field(static=True)
    data: Observations
    log_length: Float[Array, ""]
    """log(l / coarsest)."""
    factors: Factors
    prior_mean: Float[Array, " d"]
    coarsest: Float[Array, ""]
    """The largest step in the table."""

    def predict(self, hs: Float[Array, " m"]) -> tuple[Float[Array, "m d"], Float[Array, " m"]]:
        """mean(h) at each of the steps `hs`, and std(h) / s, which all components share."""
        hs = hs / self.coarsest
        distances = jnp.abs(self.data.h[:, None] - hs[None, :]) * jnp.exp(-self.log_length)
        cross = _correlation(self.nu, distances)
        cross = jnp.where(self.data.is_used[:, None], cross, 0)
        whitened_cross = solve_triangular(self.factors.cholesky, cross, lower=True)
        # A variance below the jitter would be mere rounding.
        variance = jnp.maximum(1 - jnp.sum(whitened_cross**2, axis=0), jitter(hs.dtype))
        residual = jnp.matmul(whitened_cross.T, self.factors.whitened, precision="highest")
        std_per_scale = jnp.sqrt(variance)
        return self.prior_mean[None] + residual, std_per_scale

    def at(self, h: Float[Array, ""]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        mean, std_per_scale = self.predict(h[None])
        return mean[0], std_per_scale[0] * self.factors.scale

    @property
    def hyperparameters(self) -> dict[str, Array]:
        return {
            "length": self.coarsest * jnp.exp(self.log_length),
            "scale": self.factors.scale,
            "prior_mean": self.prior_mean,
            "log_likelihood": log_likelihood(self.log_length, self.nu, self.data),
        }


def jitter(dtype: np.dtype) -> float:
    """The number that is added to the diagonal of K."""
    return _JITTER * float(jnp.finfo(dtype).eps)


def _correlation(nu: float, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The Matern correlation c, at a distance in units of the length l."""
    if nu == math.inf:
        return jnp.exp(-distance * distance / 2)
    z = math.sqrt(2 * nu) * distance
    return {0.5: 1, 1.5: 1 + z, 2.5: 1 + z + z * z / 3}[nu] * jnp.exp(-z)


def factorise(nu: float, log_length: Float[Array, ""], data: Observations) -> Factors:
    """Factorise K for a given length, and find the most likely scale of each component."""
    h, residuals, is_used = data
    gram = _correlation(nu, jnp.abs(h[:, None] - h[None, :]) * jnp.exp(-log_length))
    diagonal = jnp.diag(jnp.where(is_used, jitter(h.dtype), 1).astype(h.dtype))
    gram = jnp.where(is_used[:, None] & is_used[None, :], gram, 0) + diagonal
    cholesky = jnp.linalg.cholesky(gram)
    whitened = solve_triangular(cholesky, residuals, lower=True)
    # Each component is divided by its largest residual before it is squared, to avoid underflow.
    unit = lax.stop_gradient(jnp.max(jnp.abs(residuals), axis=0))
    relative = jnp.where(unit == 0, 1, whitened / jnp.where(unit == 0, 1, unit)[None])
    scale = unit * jnp.sqrt(jnp.sum(relative**2, axis=0) / jnp.sum(is_used, dtype=h.dtype))
    return Factors(cholesky, whitened, scale)


def log_likelihood(log_length: Float[Array, ""], nu: float, data: Observations) -> Float[Array, ""]:
    """The log marginal likelihood at the most likely scales, averaged over the components.

    For one component it is -k (log s + (1 + log 2 pi) / 2) - (log det K) / 2. Components with s = 0
    say nothing of the length, and are left out of the average.
    """
    factors = factorise(nu, log_length, data)
    varies = factors.scale != 0
    log_scale = jnp.sum(jnp.log(jnp.where(varies, factors.scale, 1)))
    log_scale /= jnp.maximum(jnp.sum(varies, dtype=log_scale.dtype), 1)
    k = jnp.sum(data.is_used).astype(log_scale.dtype)
    half_log_determinant = jnp.sum(jnp.log(jnp.diag(factors.cholesky)))
    return -k * (log_scale + (1 + math.log(2 * math.pi)) / 2) - half_log_determinant


def fit_log_length(nu: float, data: Observations) -> Float[Array, ""]:
    """The log l that maximises `log_likelihood`, by ascent from the best of `_LOG_LENGTHS`."""
    grid = jnp.asarray(_LOG_LENGTHS, data.h.dtype)
    likelihoods = lax.map(lambda log_length: log_likelihood(log_length, nu, data), grid)
    start = grid[jnp.nanargmax(likelihoods)]
    # The size of the slope varies by many decades between tables, so only its sign is used. The
    # first step is half the grid's spacing, and each later step is half the one before. That is a
    # bisection for the maximum, which the two grid points beside the start bracket.
    spacing = float(_LOG_LENGTHS[1] - _LOG_LENGTHS[0])
    optimiser = optax.sign_sgd(optax.exponential_decay(spacing / 2, 1, 0.5))

    def climb(_: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        log_length, state = carry
        slope = jax.jacfwd(log_likelihood)(log_length, nu, data)
        update, state = optimiser.update(-jnp.nan_to_num(slope), state)
        log_length = jnp.asarray(optax.apply_updates(log_length, update))
        return jnp.clip(log_length, grid[0], grid[-1]), state

    log_length, _ = lax.fori_loop(0, _ASCENT_STEPS, climb, (start, optimiser.init(start)))
    return log_length
