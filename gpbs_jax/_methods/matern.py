"""The paper's own method: a Matern GP on h, with levels chosen by Algorithms 1 and 3."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._gp import matern as gp
from .base import Attempt, Method, Posterior, Rule, Tolerance, rms

PriorMean = Literal["zero", "average", "last"]

# Points searched between zero and the finest h. The result is rounded to H / n in any case.
_GRID_POINTS = 64
# Once the variance at h = 0 is within this factor of the jitter, no further level can lower it.
_STALLED = 4
# The error falls only as the cube of a segment's length, so an orbit takes minutes beyond these. A
# tighter relative tolerance is declined at once: no level is computed, and the error is infinite.
_TIGHTEST = {"float32": 1e-7, "float64": 0.99e-13}
# Substeps are counted in int32.
_MOST_SUBSTEPS = 1 << 24


class MaternPosterior(Posterior):
    """The posterior of `_gp.matern` about a constant prior mean, with h in units of `coarsest`."""

    nu: float = eqx.field(static=True)
    data: gp.Data
    log_length: Float[Array, ""]
    conditioned: gp.Conditioned
    prior_mean: Float[Array, " d"]
    coarsest: Float[Array, ""]

    def predict(self, hs: Float[Array, " m"]) -> tuple[Float[Array, "m d"], Float[Array, " m"]]:
        """The means, and the deviations in units of each component's scale."""
        residual, spread = gp.predict(
            self.nu, self.log_length, self.data, self.conditioned, hs / self.coarsest
        )
        return self.prior_mean[None] + residual, spread

    def at(self, h: Float[Array, ""]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        mean, spread = self.predict(h[None])
        return mean[0], spread[0] * self.conditioned.scale

    @property
    def hyperparameters(self) -> dict[str, Array]:
        return {
            "length": self.coarsest * jnp.exp(self.log_length),
            "scale": self.conditioned.scale,
            "prior_mean": self.prior_mean,
            "log_likelihood": gp.log_likelihood(self.log_length, self.nu, self.data),
        }


class _Verdict(NamedTuple):
    mean: Float[Array, " d"]
    std: Float[Array, " d"]
    error: Float[Array, ""]
    next_count: Int[Array, ""]
    can_improve: Bool[Array, ""]


class _Levels(NamedTuple):
    size: Int[Array, ""]
    counts: Int[Array, " most"]
    values: Float[Array, "most d"]
    verdict: _Verdict


class MaternGP(Method):
    """Extrapolate with a Matern prior on I(h), adding levels where the posterior asks for them.

    The length of the kernel is fitted by optax ascent on the log marginal likelihood after every
    level. A segment is accepted when the deviation at h = 0, and the change that the last level
    made to the mean, are both within the tolerance. The prior knows nothing of the base rule's
    error series, so tight tolerances cost far more than with `PowerSeriesGP`.

    Args:
        nu: The smoothness: 0.5, 1.5, 2.5, or `math.inf` for the squared exponential.
        prior_mean: "zero", the "average" of the levels, or the "last" and finest of them.
        gamma: Each new level goes where the deviation is this share of that at h = 0.
        initial_levels: The increasing substep counts to start from, in units of the least count
            that the base rule allows.
        max_levels: The most levels on one segment, after which it is halved.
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
            isinstance(max_substeps, int | np.integer) and least <= max_substeps <= _MOST_SUBSTEPS
        ):
            raise ValueError(
                f"max_substeps must be an integer from {least} to {_MOST_SUBSTEPS}, "
                f"not {max_substeps!r}."
            )
        self.nu, self.prior_mean, self.gamma = float(nu), prior_mean, float(gamma)
        self.initial_levels = tuple(start.tolist())
        self.max_levels, self.max_substeps = int(max_levels), int(max_substeps)

    def converge(self, rule: Rule, tolerance: Tolerance) -> Attempt:
        dtype = tolerance.relative.dtype
        initial = jnp.asarray(self.initial_levels, jnp.int32) * rule.stride

        def unfinished(state: _Levels) -> Bool[Array, ""]:
            verdict = state.verdict
            return (verdict.error > 1) & verdict.can_improve & (state.size < self.max_levels)

        def add_level(state: _Levels) -> _Levels:
            n, size = state.verdict.next_count, state.size + 1
            counts = lax.dynamic_update_index_in_dim(state.counts, n, state.size, 0)
            values = lax.dynamic_update_index_in_dim(state.values, rule(n), state.size, 0)
            state = _Levels(size, counts, values, state.verdict)
            verdict = lax.cond(
                size < len(initial),
                lambda: state.verdict._replace(next_count=initial.at[size].get(mode="clip")),
                lambda: self._judge(state, rule.stride, tolerance),
            )
            return state._replace(verdict=verdict)

        is_reachable = tolerance.tightest >= _TIGHTEST[dtype.name]
        # The first estimate has none to agree with, so one searched level is always added.
        unknown = jnp.full(jax.eval_shape(rule, initial[0]).shape, jnp.inf, dtype)
        start = _Levels(
            size=jnp.int32(0),
            counts=jnp.zeros(self.max_levels, jnp.int32),
            values=jnp.zeros((self.max_levels, len(unknown)), dtype),
            verdict=_Verdict(unknown, unknown, unknown[0], initial[0], is_reachable),
        )
        size, counts, _, verdict = lax.while_loop(unfinished, add_level, start)
        return Attempt(
            mean=jnp.where(is_reachable, verdict.mean, 0),
            std=verdict.std,
            error=verdict.error,
            order=jnp.asarray(jnp.inf, dtype),
            substeps=jnp.sum(counts, dtype=jnp.int32),
            levels=size,
            counts=counts,
        )

    def _judge(self, state: _Levels, stride: int, tolerance: Tolerance) -> _Verdict:
        """Condition on the levels so far, apply both tests, and search for the next level."""
        dtype = state.values.dtype
        last = state.counts[state.size - 1]
        hs = 1 / jnp.maximum(state.counts, 1).astype(dtype)
        posterior = self._condition(hs, state.values, state.size)
        grid = jnp.arange(_GRID_POINTS, dtype=dtype) / _GRID_POINTS * hs[state.size - 1]
        means, spread = posterior.predict(grid)
        mean, std = means[0], spread[0] * posterior.conditioned.scale

        allowed = tolerance(mean)
        error = jnp.maximum(rms(std / allowed), rms((mean - state.verdict.mean) / allowed))

        h = grid[1 + jnp.argmin(jnp.abs(spread[1:] - self.gamma * spread[0]))]
        most = self.max_substeps // stride * stride
        n = jnp.clip(stride * jnp.round(1 / (stride * h)).astype(jnp.int32), last + stride, most)
        is_stalled = (spread[0] ** 2 < _STALLED * gp.jitter(dtype)) & (rms(std / allowed) > 1)
        return _Verdict(mean, std, error, n, (last < most) & ~is_stalled)

    def fit(
        self, hs: Float[Array, " k"], values: Float[Array, "k d"], exponent: float
    ) -> Posterior:
        """The kernel is on h itself, so the exponent plays no part."""
        return self._condition(hs, values, jnp.int32(len(hs)))

    def _condition(
        self, hs: Float[Array, " k"], values: Float[Array, "k d"], size: Int[Array, ""]
    ) -> MaternPosterior:
        used = jnp.arange(len(hs)) < size
        if self.prior_mean == "zero":
            prior_mean = jnp.zeros_like(values[0])
        elif self.prior_mean == "average":
            prior_mean = jnp.mean(values, axis=0, where=used[:, None])
        else:
            prior_mean = values[size - 1]
        data = gp.Data(hs / hs[0], jnp.where(used[:, None], values - prior_mean[None], 0), used)
        log_length = gp.fit_log_length(self.nu, lax.stop_gradient(data))
        conditioned = gp.condition(self.nu, log_length, data)
        return MaternPosterior(self.nu, data, log_length, conditioned, prior_mean, hs[0])
