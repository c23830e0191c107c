"""The default method: a GP that knows the base rule's error is a power series in h^2."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._arrays import add_up, row
from .._backend.fusion import stored
from .._gp import power_series as gp
from .base import (
    STALLED_RATIO,
    Attempt,
    LinearMethod,
    Posterior,
    Rule,
    SampledRule,
    Tolerance,
    tabulate,
)
from .ladder import HARMONIC, Ladder

# Ascent steps for the rate. Two from the start in `fit_log_rate` are enough for a segment, whose
# length depends on a high root of sigma. A table is fitted once, so it gets the maximum itself.
_SEGMENT_ASCENT_STEPS = 2
_TABLE_ASCENT_STEPS = 200


# The raw sigma is too small by a median factor near k / 2 at k levels, with a long tail, so it is
# multiplied by this times k. From 2 to 8 took the same work at matched error on seven problems, and
# below 4 the worst orbit of a Kepler ensemble had four times the error.
_CALIBRATION = 4.0


def _mean_weights(x: Float[np.ndarray, " k"]) -> Float[np.ndarray, "k k"]:
    """Row j takes the first j + 1 values to their mean."""
    return np.cumsum(gp.difference_weights(x) * np.cumprod(np.append(1, -x[:-1]))[:, None], axis=0)


def _series(
    values: Float[Array, "k d"], levels: Int[ArrayLike, ""], ladder: Ladder
) -> tuple[Float[Array, " d"], Float[Array, "k-1 d"]]:
    """The mean, and the divided differences, which are zero beyond the `levels`.

    Weighing the change from one level to the next keeps the rounding in the sums small.
    """

    def tails(weights: np.ndarray) -> np.ndarray:
        return np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1].astype(values.dtype)

    most = len(values)
    changes = [values[j] - values[j - 1] for j in range(1, most)]
    of_mean = row(tails(_mean_weights(ladder.nodes(most))), levels - 1)
    mean = values[0] + add_up([of_mean[j] * change for j, change in enumerate(changes)][::-1])
    rows = tails(gp.difference_weights(ladder.nodes(most)))
    differences = [
        jnp.where(
            jnp.less(j, levels),
            add_up([w * x for w, x in zip(rows[j, :j], changes, strict=False)]),
            0,
        )
        for j in range(1, most)
    ]
    return stored((mean, jnp.stack(differences)))


def assess(
    values: Float[Array, "k d"],
    levels: Int[Array, ""],
    stride: int,
    tolerance: Callable[[Array], Array],
    ladder: Ladder = HARMONIC,
    noise: Float[Array, " d"] | None = None,
) -> Attempt:
    """Fit the rate to a table of the levels, and apply both tests.

    What the `noise` in each level could explain is first taken off the differences.
    """
    mean, differences = _series(values, levels, ladder)
    # Only the mean is differentiated.
    differences, allowed = lax.stop_gradient((differences, tolerance(mean)))
    sizes = jnp.abs(differences)
    if noise is not None:
        gains = np.linalg.norm(gp.difference_weights(ladder.nodes(len(values))), axis=1)[1:]
        sizes -= gains.astype(mean.dtype)[:, None] * noise[None]
        sizes = jnp.where(sizes < 0, 0, sizes)
    squares = (sizes * (1 / allowed)[None]) ** 2

    # The rate needs few digits, and XLA:CPU vectorises log and exp only in float32.
    k = levels.astype(jnp.float32)
    power = stored(jnp.mean(squares, axis=1).astype(jnp.float32))
    log_rate = gp.fit_log_rate(power, levels - 1, _SEGMENT_ASCENT_STEPS)
    x = ladder.nodes(len(values)).astype(np.float32)
    basis = row(np.cumprod(x), levels - 1)
    spread = _CALIBRATION * k * basis * jnp.exp(k * log_rate)
    sigma = spread * jnp.sqrt(gp.scale_squared(power, levels - 1, log_rate))
    scales = jnp.sqrt(gp.scale_squared(squares, levels - 1, log_rate))

    # The second test: the estimates with and without the coarsest level agree.
    last = row(power, levels - 2)
    disagreement = basis * jnp.sqrt(last)
    before = row(power, levels - 3)
    has_stalled = last * row(x, levels - 2) ** 2 > STALLED_RATIO**2 * before
    return Attempt(
        mean=mean,
        std=allowed * spread.astype(mean.dtype) * scales,
        error=jnp.maximum(sigma, disagreement).astype(mean.dtype),
        order=ladder.exponent * k.astype(mean.dtype),
        substeps=ladder.total(stride, levels),
        levels=levels,
        has_stalled=has_stalled,
    )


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
        return jnp.matmul(basis[:-1], self.differences, precision="highest"), self.scale * spread

    @property
    def hyperparameters(self) -> dict[str, Array]:
        return {"rate": jnp.exp(self.log_rate), "scale": self.scale}


class PowerSeriesGP(LinearMethod):
    """Extrapolate with a Gaussian prior on the coefficients of the error series.

    The rate at which the coefficients decay is fitted to each segment by optax ascent on the log
    marginal likelihood. The number of levels follows the tolerance and the dtype.
    """

    @property
    def _ladder(self) -> Ladder:
        return HARMONIC

    def converge(self, rule: Rule, tolerance: Tolerance) -> Attempt:
        levels, ladder = self.count_levels(tolerance.relative), self._ladder
        like, counts = jax.eval_shape(rule, jnp.int32(0)), ladder.substeps(rule.stride)
        blank = jnp.zeros((self._most_levels(like.dtype), like.size), like.dtype), None
        values, _ = tabulate(lambda j, _: (rule(row(counts, j)), None), levels, blank)
        return assess(values, jnp.asarray(levels, jnp.int32), rule.stride, tolerance, ladder)

    def survey(self, rule: SampledRule, tolerance: Tolerance) -> tuple[Attempt, PyTree]:
        levels = self.count_levels(tolerance.relative)
        values, samples = rule.table(levels, self._most_levels(tolerance.relative.dtype))
        levels = jnp.asarray(levels, jnp.int32)
        return assess(
            values, levels, rule.stride, tolerance, self._ladder, tolerance.level_noise()
        ), samples

    def count_levels(self, relative: Float[Array, "*lanes"]) -> Int[Array, "*lanes"]:
        thresholds = self._ladder.thresholds[: self._ladder.most(relative.dtype) - 3]
        return sum(((relative < x).astype(jnp.int32) for x in thresholds), jnp.int32(3))

    def weights(self, dtype: np.dtype) -> Float[np.ndarray, "k k"]:
        return _mean_weights(self._ladder.nodes(self._most_levels(dtype)))

    def extrapolate(
        self, rule: SampledRule, levels: Int[ArrayLike, ""], dtype: np.dtype
    ) -> tuple[Float[Array, " d"], Float[Array, " d"], PyTree]:
        most = self._most_levels(dtype)
        values, samples = rule.table(levels, most)
        mean, differences = _series(values, levels, self._ladder)
        basis = row(np.cumprod(self._ladder.nodes(most)).astype(dtype), levels - 2)
        return mean, basis * row(differences, levels - 2), samples

    def _most_levels(self, dtype: np.dtype) -> int:
        return self._ladder.most(dtype)

    def fit(
        self, hs: Float[Array, " k"], values: Float[Array, "k d"], exponent: float
    ) -> Posterior:
        x = (hs / hs[0]) ** exponent
        differences = gp.divided_differences(x, values)
        count = len(hs) - 1
        # Each component is measured against its own largest difference, so units do not matter.
        unit = jnp.max(jnp.abs(differences[1:]), axis=0)
        unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))
        power = lax.stop_gradient(differences[1:] / unit[None]) ** 2
        log_rate = gp.fit_log_rate(jnp.mean(power, axis=1), count, _TABLE_ASCENT_STEPS)
        scale = unit * jnp.sqrt(gp.scale_squared(power, count, log_rate))
        return PowerSeriesPosterior(
            x, differences, log_rate, scale, hs[0], jnp.asarray(exponent, hs.dtype)
        )


class StiffSeriesGP(PowerSeriesGP):
    """The same for the linearly implicit rule, whose error is a series in h."""

    ladder: Ladder = eqx.field(static=True)

    @property
    def _ladder(self) -> Ladder:
        return self.ladder


class FixedLevels(PowerSeriesGP):
    """For a driver that knows no tolerance. The count is static, so JAX can reverse the loop."""

    levels: int = eqx.field(static=True)

    def count_levels(self, relative: Float[Array, "*lanes"]) -> Any:
        return self.levels

    def _most_levels(self, dtype: np.dtype) -> int:
        return self.levels
