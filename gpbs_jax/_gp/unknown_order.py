"""The power-series prior for a table whose order is unknown, or whose values are noisy.

With x = h / max h, a value is

    a + sum_j c_j x^(p + q j) + noise,    a flat,    c_j ~ N(0, s^2 rho^(2j)),

after Oates and others (arXiv 2401.07562). The noise's deviation is s times a *ratio*. Given the
hyperparameters this is a least-squares problem in the c_j and a. It is solved by orthogonalising
the features, since their Gram matrix would be singular.

Every array of hyperparameters has one entry for each of many models, which are solved together.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_TERMS = 8

Each = Float[Array, " models"]


class Table(NamedTuple):
    """One component, less its finest value and in units of its range."""

    log_x: Float[Array, " k"]
    values: Float[Array, " k"]
    noise: Float[Array, " k"]
    """Its shape, which a model's ratio multiplies."""
    rounding: Float[Array, ""]
    """The least noise, over s."""


class Models(NamedTuple):
    order: Each
    spacing: Each
    """q, or zero where that is the order itself."""
    whole: Each
    """If this is not zero, it stands for p + q in the terms of odd j."""
    log_rate: Each
    log_ratio: Each

    def features(self, log_x: Float[Array, " n"]) -> Float[Array, "terms n models"]:
        """Each term, times its prior deviation over s."""
        spacing = jnp.where(self.spacing > 0, self.spacing, self.order)
        step = jnp.exp(self.log_rate[None] + spacing[None] * log_x[:, None])
        first = jnp.exp(self.order[None] * log_x[:, None])
        second = jnp.exp(self.log_rate[None] + self.whole[None] * log_x[:, None])
        pair = first, jnp.where(self.whole[None] > 0, second, first * step)
        return jnp.stack([pair[j % 2] * step ** (j - j % 2) for j in range(_TERMS)])


class Fit(NamedTuple):
    factor: Float[Array, "terms+1 terms+2 models"]
    """The triangular factor, and then the values' projections. The last unknown is a."""
    residuals: Float[Array, "k+terms models"]
    log_volume: Each
    """Half the log determinant of the covariance of the values' differences, over s^2."""

    @property
    def misfit(self) -> Each:
        return jnp.sum(self.residuals**2, axis=0)

    def at(self, features: Float[Array, "terms models"]) -> tuple[Each, Each]:
        """The mean of the value with these features, and its variance over s^2."""
        left = jnp.pad(features, ((0, 2), (0, 0))).at[_TERMS].set(1)

        def eliminate(left: Array, j: Array) -> tuple[Array, Each]:
            weight = left[j] / self.factor[j, j]
            return left - weight[None] * self.factor[j], weight

        left, weights = lax.scan(eliminate, left, jnp.arange(_TERMS + 1))
        return -left[-1], jnp.sum(weights**2, axis=0)


def fit(table: Table, models: Models) -> Fit:
    """By the modified Gram-Schmidt method, on rows for the values and for the prior."""
    scales = 1 / jnp.hypot(table.noise[:, None] * jnp.exp(models.log_ratio)[None], table.rounding)
    data = [*(models.features(table.log_x) * scales[None]), scales, table.values[:, None] * scales]
    priors = np.eye(_TERMS + 2, _TERMS, dtype=scales.dtype)[..., None]
    columns = jnp.concatenate(
        [jnp.stack(data), jnp.broadcast_to(priors, (*priors.shape[:2], len(models.order)))], axis=1
    )

    def remove(columns: Array, j: Array) -> tuple[Array, Array]:
        unit = columns[j] * lax.rsqrt(jnp.sum(columns[j] ** 2, axis=0))[None]
        row = jnp.sum(columns * unit[None], axis=1)
        return columns - row[:, None] * unit[None], row

    columns, factor = lax.scan(remove, columns, jnp.arange(_TERMS + 1))
    pivots = jnp.diagonal(factor).T
    return Fit(factor, columns[-1], jnp.sum(jnp.log(pivots), 0) - jnp.sum(jnp.log(scales), 0))
