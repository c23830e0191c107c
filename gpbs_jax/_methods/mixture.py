"""The posterior of `_gp/unknown_order.py`, averaged over its hyperparameters.

The likelihood of the order is very sharp, and has several peaks. So in each cell of `orders.py`
optax climbs to the peak, and a few nodes integrate round that. With a known order the same is done
for the noise. Each component is fitted by itself.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from .._gp.unknown_order import Each, Models, Table, fit
from .base import Posterior
from .orders import Cells, cells

_ASCENT_STEPS, _NODES = 4, 5
# A value is taken to be rounded by this many eps.
_ROUNDING = 8
# A few wild models would swamp the variance, so the deviation is this many times the mean distance
# to the truth. Real series are rougher than the prior: on 14 families, from 3 to 4 put over 90% of
# errors within two deviations, and kept the median deviation under 15 errors.
_WIDENING = 3.4
# A table does not converge if that has this posterior probability. Nor if its last rows go up and
# down by this share of its range, and this many times their noise.
_DIVERGENT, _WOBBLE, _WOBBLE_NOISE = 0.25, 0.1, 6

Vector = Float[Array, " d"]


class _Mixture(NamedTuple):
    models: Models
    weights: Each
    scale_squared: Each
    converges: Bool[Array, ""]

    def mean(self, x: Each) -> Float[Array, ""]:
        return jnp.sum(self.weights * jnp.where(self.weights > 0, x, 0))

    def median(self, x: Each) -> Float[Array, ""]:
        order = jnp.argsort(x)
        middle = order[jnp.argmax(jnp.cumsum(self.weights[order]) >= 0.5)]
        return jnp.where(self.weights[middle] > 0, x[middle], jnp.nan)


class MixturePosterior(Posterior):
    """It keeps the table, since thousands of models for each component would fill memory."""

    hs: Float[Array, " k"]
    values: Float[Array, "k d"]
    exponent: Float[Array, ""] | None
    noise: Float[Array, " k"] | None
    """These two are None to learn them."""
    is_exact: bool = eqx.field(static=True)
    """Whether the noise is known to be zero."""
    fitted: dict[str, Vector] | None = None
    """The last part of a `summary`."""

    @property
    def hyperparameters(self) -> dict[str, Array]:
        return self.fitted or {}

    def at(self, h: Float[Array, ""]) -> tuple[Vector, Vector]:
        return self.summary(h)[:2]

    def summary(self, h: Float[Array, ""]) -> tuple[Vector, Vector, dict[str, Vector]]:
        """The mean and deviation at a step, and the fitted hyperparameters."""
        log_x = jnp.log(jnp.where(h == 0, 1, h / self.hs[0]))

        def one(values: Float[Array, " k"]) -> tuple[Array, Array, dict[str, Array]]:
            table, unit = self._table(values)
            mixture = models, _, scale_squared, converges = self._mixture(table)
            features = jnp.where(h == 0, 0, models.features(log_x[None])[:, 0])
            means, variances = fit(table, models).at(features)
            mean = mixture.mean(means)
            distance = mixture.mean(jnp.sqrt(scale_squared * variances + (means - mean) ** 2))
            is_bounded = converges & ~self._wobbles(table) & (len(values) >= self._fewest_rows)
            std = jnp.where(is_bounded | jnp.isnan(mean), _WIDENING * unit * distance, jnp.inf)

            order, scales = mixture.median(models.order), unit * jnp.sqrt(scale_squared)
            fitted = {"rate": jnp.exp(mixture.mean(models.log_rate)), "scale": mixture.mean(scales)}
            if self.exponent is None:
                spread = jnp.sqrt(mixture.mean((models.order - order) ** 2))
                fitted |= {"exponent": order, "exponent_std": lax.stop_gradient(spread)}
            if self.noise is None:
                fitted["noise"] = mixture.mean(scales * jnp.exp(models.log_ratio))
            return values[-1] + unit * mean, lax.stop_gradient(std), fitted

        return lax.map(jax.checkpoint(one), self.values.T)

    @property
    def _knows_scale(self) -> bool:
        """Whether the noise, and so a model's ratio, tells s."""
        return self.noise is not None and not self.is_exact

    @property
    def _fewest_rows(self) -> int:
        if self.exponent is None:
            return 5 if self.noise is None else 4
        return 2 if self._knows_scale else 4

    def _table(self, values: Float[Array, " k"]) -> tuple[Table, Float[Array, ""]]:
        """And its unit."""
        info, size = jnp.finfo(values.dtype), jnp.max(jnp.abs(values))
        unit, noise = jnp.ptp(values) + info.eps * size + info.tiny / info.eps, self.noise
        unit += 0 if noise is None else jnp.min(noise)
        noise = jnp.ones_like(values) if noise is None else noise / unit
        # The first term keeps the fit's own rounding out of the likelihood.
        rounding = info.eps ** (7 / 8) + _ROUNDING * info.eps * lax.stop_gradient(size / unit)
        log_x = jnp.log(self.hs / self.hs[0])
        return Table(log_x, (values - values[-1]) / unit, noise, rounding), unit

    def _wobbles(self, table: Table) -> Bool[Array, ""]:
        if self.noise is None:
            return jnp.bool_(False)
        changes, noise = jnp.diff(table.values[-4:]), jnp.max(table.noise[-4:]) + table.rounding
        turns = jnp.minimum(jnp.max(changes), -jnp.min(changes)) > _WOBBLE_NOISE * noise
        return turns & (jnp.max(jnp.abs(changes[-2:])) > _WOBBLE)

    def _likelihood(self, table: Table, models: Models) -> tuple[Each, Array, Each]:
        """Its logarithm, the residuals, and the best s^2."""
        found, count = fit(table, models), len(table.values) - 1
        if self._knows_scale:
            scale_squared = jnp.exp(-2 * models.log_ratio)
            value = count * models.log_ratio - found.misfit / (2 * scale_squared)
        else:
            # With s integrated out. A constant table still has its rounding.
            scale_squared = (found.misfit + table.rounding**2) / count
            value = -count / 2 * jnp.log(scale_squared)
        return value - found.log_volume, found.residuals, scale_squared

    def _peaks(self, table: Table, grid: Cells, name: str) -> tuple[Each, Each]:
        """Where the likelihood is greatest in each cell, and its curvature there."""
        optimiser, (_, low, high, _) = optax.sgd(1.0), grid
        least = 4 / (high - low) ** 2 + (name == "log_ratio") * len(table.values)

        def climb(carry: tuple[Each, Any], _: None) -> tuple[tuple[Each, Any], Each]:
            """The slope is scaled by the Gauss-Newton curvature."""
            place, state = carry
            (_, _, scale_squared), (slope, rates, _) = jax.jvp(
                lambda x: self._likelihood(table, grid.models._replace(**{name: x})),
                (place,),
                (jnp.ones_like(place),),
            )
            curvature = jnp.sum(rates**2, 0) / scale_squared + least
            update, state = optimiser.update(-slope / curvature, state)
            place = jnp.asarray(optax.apply_updates(place, update))
            return (jnp.clip(place, low, high), state), curvature

        start = jnp.asarray((low + high) / 2)
        (peak, _), bends = lax.scan(climb, (start, optimiser.init(start)), length=_ASCENT_STEPS)
        return peak, bends[-1]

    def _mixture(self, table: Table) -> _Mixture:
        grid = cells(self.exponent, self.noise is None, self.is_exact, self.hs.dtype)
        name = "order" if self.exponent is None else "log_ratio"
        peak, curvature = self._peaks(table, grid, name)

        # Even steps in an angle are close at the peak, and reach both ends of the cell.
        width = 2 * lax.rsqrt(curvature)
        first, last = (jnp.arctan((end - peak) / width) for end in (grid.low, grid.high))
        shares = ((np.arange(_NODES) + 0.5) / _NODES).astype(peak.dtype)[:, None]
        offsets = jnp.tan(first[None] + shares * (last - first)[None])
        priors = jnp.log1p(offsets**2) + (grid.log_density + jnp.log(width * (last - first)))[None]
        models = jax.tree.map(lambda x: jnp.tile(x, _NODES), grid.models)
        models = models._replace(**{name: (peak[None] + width[None] * offsets).ravel()})

        value, residuals, scale_squared = self._likelihood(table, models)
        log_weights = jnp.where(jnp.isnan(value), -jnp.inf, value + priors.ravel())
        diverges = np.tile((self.exponent is None) & (grid.low < 0), _NODES)
        converges = jnp.sum(jnp.where(diverges, jax.nn.softmax(log_weights), 0)) < _DIVERGENT
        count = len(table.values) - 1
        if self._knows_scale:
            # By Birge's ratio, where the given noise cannot explain the residuals.
            scale_squared = jnp.maximum(scale_squared, jnp.sum(residuals**2, 0) / count)
        else:
            # The mean of s^2, if it has one.
            scale_squared *= count / max(count - 2, 1)
        weights = jax.nn.softmax(jnp.where(diverges, -jnp.inf, log_weights))
        return _Mixture(models, weights, scale_squared, converges)
