"""Extrapolation of a user's table whose order is unknown, or whose values are noisy.

`extrapolate` uses this module in place of `power_series.py` if it is given `exponent=None` or a
`noise` other than zero. The solvers never use it. Each component of the table is fitted by itself.

The model
---------
With x = h / max h, the value in row i of the table is

    a + sum_{j=0..7} c_j x_i^(p + q j) + e_i,    a flat,    c_j ~ Normal(0, s^2 rho^(2j)),

after Oates and others (arXiv 2401.07562). The constant a is the limit that is sought, p is the
*order*, q the *spacing* of the powers, rho the *rate* and s the *scale*. The noise e_i is normal,
with the standard deviation s r sigma_i, where r is the *noise ratio*. If the user gives the noise
sigma_i, then s r = 1. If the noise is to be learnt, then sigma_i = 1.

A *model* is one choice of p, q, rho and r. Given a model, the posterior of a and the c_j is a
linear least-squares problem (`solve_least_squares`), and s is either 1 / r or is integrated out.

The average over models
-----------------------
The result is a mixture of thousands of models, each weighted by its prior times its likelihood.
Most hyperparameters can be summed over a coarse grid. But the likelihood is very sharp in p, with
several peaks, so p is integrated with more care. If the order is given, log r takes the place of p.

1. `_prior_cells` cuts the range of p into intervals. A *cell* is one interval, together with one
   grid value of each other hyperparameter.
2. `MixturePosterior._peaks` climbs to the greatest likelihood in each cell.
3. `MixturePosterior._mixture` integrates over each cell with a few nodes that crowd round its peak.
   Each node is one model.
4. `MixturePosterior.summary` averages the models' predictions. It gives an infinite standard
   deviation if the table is too short or does not converge.
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from .base import Posterior

# The prior. Its numbers were chosen by trial on families of test tables.

# The series has the terms j = 0, ..., _TERMS - 1.
_TERMS = 8
# The ends of the intervals of p. The two intervals below p = 0.1 stand for a table that diverges.
_ORDER_EDGES = np.append([-1, -0.4], np.geomspace(0.1, 8, 17))
# The prior density of p is _DIVERGENT_DENSITY in those two intervals, and 1 / 8 from 0.1 to 8.
_DIVERGENT_DENSITY = 0.02
# The patterns of the powers, as (q, whether the terms of odd j have whole powers, probability).
# The second pattern is p, m, p + 1, m + 1, ... for a whole number m, as arises near a singularity.
_POWER_PATTERNS = (
    (1, False, 0.45),
    (1 / 2, True, 0.25),
    (2, False, 0.2),
    (1 / 2, False, 0.07),
    (1 / 4, False, 0.03),
)
# Smooth problems have whole orders. So each of these pairs (p, q) has a point mass of prior
# probability _WHOLE_ORDER_PROBABILITY.
_WHOLE_ORDERS = ((1, 1), (2, 1), (2, 2), (3, 1), (4, 1), (4, 2))
_WHOLE_ORDER_PROBABILITY = 0.03
# The grid of rho.
_RATES = np.geomspace(1e-3, 0.4, 7)
# The grid of r if the noise is learnt, where r = (the noise's deviation) / s.
_RATIOS_OF_LEARNT_NOISE = np.geomspace(1e-10, 10, 12)
# The grid of r if the noise is given, where r = (the table's range) / s.
_RATIOS_OF_GIVEN_NOISE = np.geomspace(3e-3, 30, 7)

# The fit.

# The number of Gauss-Newton steps towards the peak of each cell. Chosen by trial.
_ASCENT_STEPS = 4
# The number of quadrature nodes in each cell. Chosen by trial.
_NODES_PER_CELL = 5
# Every value is taken to have a rounding error of _VALUE_ROUNDING * eps * max |value|.
_VALUE_ROUNDING = 8
# A further noise of eps^_FIT_ROUNDING_POWER, in units of s, keeps the rounding of the least-squares
# solution itself out of the likelihood.
_FIT_ROUNDING_POWER = 7 / 8

# The result.

# std = _CALIBRATION * (the average over the models of their rms distance from the mixture's mean).
# The mixture's own variance is not used, because a few wild models would swamp it. The factor is
# needed because real series are rougher than the prior. On 14 families of tables, factors from 3
# to 4 put over 90% of errors within 2 std, and kept the median of std / error under 15.
_CALIBRATION = 3.4
# std is infinite if the posterior probability of p < 0.1 is at least _DIVERGENT_PROBABILITY.
# Chosen by trial.
_DIVERGENT_PROBABILITY = 0.25
# std is also infinite if the table oscillates: its last four rows both rise and fall by more than
# _OSCILLATION_OVER_NOISE * noise, and one of its last two changes is larger than
# _OSCILLATION_OVER_RANGE * (the table's range). Both were chosen by trial.
_OSCILLATION_OVER_NOISE = 6
_OSCILLATION_OVER_RANGE = 0.1

PerModel = Float[Array, " models"]
"""One number for each of many models, which are all solved together."""


class ScaledComponent(NamedTuple):
    """One component of the table, less its finest value, in units of its range."""

    log_x: Float[Array, " k"]
    """log(h / max h)."""
    values: Float[Array, " k"]
    noise: Float[Array, " k"]
    """sigma_i: the noise that the user gave, or ones if the noise is to be learnt."""
    rounding: Float[Array, ""]
    """A floor on the noise. Row i has the deviation s * hypot(r * sigma_i, rounding)."""


class Models(NamedTuple):
    """The hyperparameters of many models."""

    order: PerModel
    """p."""
    spacing: PerModel
    """q. Zero stands for q = p, which is the series of a given exponent."""
    whole_power: PerModel
    """If this m is not zero, the terms of odd j have the power m + q (j - 1) instead of p + q j."""
    log_rate: PerModel
    """log rho."""
    log_ratio: PerModel
    """log r."""

    def features(self, log_x: Float[Array, " n"]) -> Float[Array, "terms n models"]:
        """rho^j x^(p + q j) for each term j, point x and model. Its coefficient has deviation s."""
        spacing = jnp.where(self.spacing > 0, self.spacing, self.order)
        term_ratio = jnp.exp(self.log_rate[None] + spacing[None] * log_x[:, None])
        first = jnp.exp(self.order[None] * log_x[:, None])
        whole = jnp.exp(self.log_rate[None] + self.whole_power[None] * log_x[:, None])
        second = jnp.where(self.whole_power[None] > 0, whole, first * term_ratio)
        return jnp.stack(
            [(second if j % 2 else first) * term_ratio ** (j - j % 2) for j in range(_TERMS)]
        )


class _Cells(NamedTuple):
    """The prior on the hyperparameters. One of them, p or log r, spans an interval in each cell."""

    models: Models
    """The hyperparameters of each cell. The one that spans the interval holds a placeholder."""
    low: Float[np.ndarray, " models"]
    """The lower end of the interval."""
    high: Float[np.ndarray, " models"]
    log_density: Float[np.ndarray, " models"]
    """The logarithm of the prior density within the interval, up to a constant."""


class _Mixture(NamedTuple):
    """The posterior over the models, for one component."""

    models: Models
    weights: PerModel
    """Each model's posterior probability, given that the table converges."""
    scale_squared: PerModel
    """Each model's estimate of s^2."""
    converges: Bool[Array, ""]
    """Whether the probability that the table diverges is below `_DIVERGENT_PROBABILITY`."""

    def mean(self, x: PerModel) -> Float[Array, ""]:
        """The weighted mean of x. A model of zero weight is ignored, even if its x is NaN."""
        return jnp.sum(self.weights * jnp.where(self.weights > 0, x, 0))

    def median(self, x: PerModel) -> Float[Array, ""]:
        """The weighted median of x, or NaN if the weights are NaN."""
        ranking = jnp.argsort(x)
        middle = ranking[jnp.argmax(jnp.cumsum(self.weights[ranking]) >= 0.5)]
        return jnp.where(self.weights[middle] > 0, x[middle], jnp.nan)


class MixturePosterior(Posterior):
    """The posterior of I(h), averaged over the models.

    It stores the table and repeats the fit for every prediction, because thousands of models for
    each component would fill memory.
    """

    hs: Float[Array, " k"]
    values: Float[Array, "k d"]
    exponent: Float[Array, ""] | None
    """The order p, or None to learn it."""
    noise: Float[Array, " k"] | None
    """The standard deviation of each row's noise, or None to learn it."""
    is_exact: bool = eqx.field(static=True)
    """Whether the noise is known, before tracing, to be zero."""
    fitted: dict[str, Float[Array, " d"]] | None = None
    """The hyperparameters that `summary` returned, if the caller has stored them here."""

    @property
    def hyperparameters(self) -> dict[str, Array]:
        return self.fitted or {}

    def at(self, h: Float[Array, ""]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        mean, std, _ = self.summary(h)
        return mean, std

    def summary(
        self, h: Float[Array, ""]
    ) -> tuple[Float[Array, " d"], Float[Array, " d"], dict[str, Float[Array, " d"]]]:
        """The mean and standard deviation of I(h), and each component's fitted hyperparameters."""
        log_x = jnp.log(jnp.where(h == 0, 1, h / self.hs[0]))

        def summarise(values: Float[Array, " k"]) -> tuple[Array, Array, dict[str, Array]]:
            component, unit = self._scaled(values)
            mixture = self._mixture(component)
            models = mixture.models
            features = jnp.where(h == 0, 0, models.features(log_x[None])[:, 0])
            means, variances = solve_least_squares(component, models).predict(features)
            mean = mixture.mean(means)
            distances = jnp.sqrt(mixture.scale_squared * variances + (means - mean) ** 2)
            distance = mixture.mean(distances)
            has_enough_rows = len(values) >= self._min_rows
            is_bounded = mixture.converges & ~self._oscillates(component) & has_enough_rows
            # A table that holds NaN gets a std of NaN, not infinity.
            std = jnp.where(is_bounded | jnp.isnan(mean), _CALIBRATION * unit * distance, jnp.inf)

            order = mixture.median(models.order)
            scales = unit * jnp.sqrt(mixture.scale_squared)
            fitted = {"rate": jnp.exp(mixture.mean(models.log_rate)), "scale": mixture.mean(scales)}
            if self.exponent is None:
                order_std = jnp.sqrt(mixture.mean((models.order - order) ** 2))
                fitted |= {"exponent": order, "exponent_std": lax.stop_gradient(order_std)}
            if self.noise is None:
                fitted["noise"] = mixture.mean(scales * jnp.exp(models.log_ratio))
            return values[-1] + unit * mean, lax.stop_gradient(std), fitted

        # One component at a time, even in a reverse pass, so that memory holds one set of models.
        return lax.map(jax.checkpoint(summarise), self.values.T)

    @property
    def _has_given_noise(self) -> bool:
        """Whether the user gave a noise that may not be zero. A model then has s = 1 / r."""
        return self.noise is not None and not self.is_exact

    @property
    def _min_rows(self) -> int:
        """The fewest rows that give a finite std."""
        if self.exponent is None:
            return 5 if self.noise is None else 4
        return 2 if self._has_given_noise else 4

    def _scaled(self, values: Float[Array, " k"]) -> tuple[ScaledComponent, Float[Array, ""]]:
        """One component in the form that the models use, and the unit that it was divided by."""
        info = jnp.finfo(values.dtype)
        size = jnp.max(jnp.abs(values))
        # The unit is the range of the values, plus terms that keep it positive if they are equal.
        unit = jnp.ptp(values) + info.eps * size + info.tiny / info.eps
        unit += 0 if self.noise is None else jnp.min(self.noise)
        noise = jnp.ones_like(values) if self.noise is None else self.noise / unit
        value_rounding = _VALUE_ROUNDING * info.eps * lax.stop_gradient(size / unit)
        rounding = info.eps**_FIT_ROUNDING_POWER + value_rounding
        log_x = jnp.log(self.hs / self.hs[0])
        return ScaledComponent(log_x, (values - values[-1]) / unit, noise, rounding), unit

    def _oscillates(self, component: ScaledComponent) -> Bool[Array, ""]:
        """Whether the last rows rise and fall by more than the noise can explain.

        A noise that is learnt can explain any oscillation, so the answer is then False.
        """
        if self.noise is None:
            return jnp.bool_(False)
        changes = jnp.diff(component.values[-4:])
        noise = jnp.max(component.noise[-4:]) + component.rounding
        reversal = jnp.minimum(jnp.max(changes), -jnp.min(changes))
        exceeds_noise = reversal > _OSCILLATION_OVER_NOISE * noise
        return exceeds_noise & (jnp.max(jnp.abs(changes[-2:])) > _OSCILLATION_OVER_RANGE)

    def _log_likelihood(
        self, component: ScaledComponent, models: Models
    ) -> tuple[PerModel, Float[Array, "k+terms models"], PerModel]:
        """Each model's log marginal likelihood (up to a constant), residuals and s^2.

        The flat prior on a leaves m = k - 1 degrees of freedom, so the log likelihood at a given s
        is -m log s - misfit / (2 s^2) - log_volume.
        """
        solution = solve_least_squares(component, models)
        m = len(component.values) - 1
        if self._has_given_noise:
            scale_squared = jnp.exp(-2 * models.log_ratio)
            value = m * models.log_ratio - solution.misfit / (2 * scale_squared)
        else:
            # Integrating s out leaves -(m / 2) log(misfit). The rounding keeps the logarithm finite
            # for a constant table.
            scale_squared = (solution.misfit + component.rounding**2) / m
            value = -m / 2 * jnp.log(scale_squared)
        return value - solution.log_volume, solution.residuals, scale_squared

    def _peaks(
        self, component: ScaledComponent, cells: _Cells, name: str
    ) -> tuple[PerModel, PerModel]:
        """The point of greatest likelihood in each cell, and the log likelihood's curvature there.

        `name` is the field of `Models` that spans the cells. Each step of the ascent is the slope
        over the Gauss-Newton curvature, |d residuals / d point|^2 / s^2.
        """
        optimiser = optax.sgd(1.0)
        # This floor keeps the width of a peak, 2 / sqrt(curvature), within that of its cell. In the
        # log of a noise level, the likelihood of k rows also has a curvature of the order of k.
        min_curvature = 4 / (cells.high - cells.low) ** 2
        if name == "log_ratio":
            min_curvature += len(component.values)

        def likelihood(point: PerModel) -> tuple[PerModel, Array, PerModel]:
            return self._log_likelihood(component, cells.models._replace(**{name: point}))

        def climb(
            carry: tuple[PerModel, optax.OptState], _: None
        ) -> tuple[tuple[PerModel, optax.OptState], PerModel]:
            point, state = carry
            values, derivatives = jax.jvp(likelihood, (point,), (jnp.ones_like(point),))
            _value, _residuals, scale_squared = values
            slope, residual_slopes, _scale_slope = derivatives
            curvature = jnp.sum(residual_slopes**2, 0) / scale_squared + min_curvature
            update, state = optimiser.update(-slope / curvature, state)
            point = jnp.asarray(optax.apply_updates(point, update))
            return (jnp.clip(point, cells.low, cells.high), state), curvature

        start = jnp.asarray((cells.low + cells.high) / 2)
        carry = (start, optimiser.init(start))
        (peak, _), curvatures = lax.scan(climb, carry, length=_ASCENT_STEPS)
        return peak, curvatures[-1]

    def _mixture(self, component: ScaledComponent) -> _Mixture:
        """The models at the quadrature nodes of every cell, with their posterior probabilities."""
        cells = _prior_cells(self.exponent, self.noise is None, self.is_exact, self.hs.dtype)
        name = "order" if self.exponent is None else "log_ratio"
        peak, curvature = self._peaks(component, cells, name)

        # Substitute point = peak + width * tan(angle), and use the midpoint rule in the angle. The
        # nodes then crowd round the peak, yet the rule covers the whole cell. A node's weight is
        # the prior density times the Jacobian, width * (1 + tan^2), times the range of the angle.
        width = 2 * lax.rsqrt(curvature)
        low_angle = jnp.arctan((cells.low - peak) / width)
        high_angle = jnp.arctan((cells.high - peak) / width)
        fractions = ((np.arange(_NODES_PER_CELL) + 0.5) / _NODES_PER_CELL).astype(peak.dtype)
        offsets = jnp.tan(low_angle[None] + fractions[:, None] * (high_angle - low_angle)[None])
        log_priors = jnp.log1p(offsets**2)
        log_priors += (cells.log_density + jnp.log(width * (high_angle - low_angle)))[None]
        models = jax.tree.map(lambda x: jnp.tile(x, _NODES_PER_CELL), cells.models)
        models = models._replace(**{name: (peak[None] + width[None] * offsets).ravel()})

        likelihood, residuals, scale_squared = self._log_likelihood(component, models)
        log_weights = jnp.where(jnp.isnan(likelihood), -jnp.inf, likelihood + log_priors.ravel())
        diverges = np.tile((self.exponent is None) & (cells.low < 0), _NODES_PER_CELL)
        divergent_probability = jnp.sum(jnp.where(diverges, jax.nn.softmax(log_weights), 0))
        converges = divergent_probability < _DIVERGENT_PROBABILITY
        m = len(component.values) - 1
        if self._has_given_noise:
            # If the given noise cannot explain the residuals, enlarge s by Birge's ratio.
            scale_squared = jnp.maximum(scale_squared, jnp.sum(residuals**2, 0) / m)
        else:
            # The posterior mean of s^2 is misfit / (m - 2). It exists only if m > 2.
            scale_squared *= m / max(m - 2, 1)
        weights = jax.nn.softmax(jnp.where(diverges, -jnp.inf, log_weights))
        return _Mixture(models, weights, scale_squared, converges)


def _prior_cells(
    exponent: Array | None, learns_noise: bool, is_exact: bool, dtype: np.dtype
) -> _Cells:
    """Every cell of the prior. The cells span p if `exponent` is None, and log r otherwise."""
    log_ratios = np.log(_RATIOS_OF_LEARNT_NOISE if learns_noise else _RATIOS_OF_GIVEN_NOISE)
    if exponent is None:
        intervals = _order_intervals(dtype)
        # With no noise, r has no effect, so one value is enough.
        log_ratios = [0.0] if is_exact else log_ratios
    else:
        # The series is in h^exponent, and the prior is uniform in log r.
        intervals = [(low, high, 0, 0, 1) for low, high in itertools.pairwise(log_ratios)]
        log_ratios = [0.0]
    rows = [
        (*interval, log_rate, log_ratio)
        for interval, log_rate, log_ratio in itertools.product(
            intervals, np.log(_RATES), log_ratios
        )
    ]
    low, high, spacing, whole_power, density, log_rate, log_ratio = np.array(rows, dtype).T
    order = jnp.full(len(rows), 0 if exponent is None else exponent, dtype)
    models = Models(order, *map(jnp.asarray, (spacing, whole_power, log_rate, log_ratio)))
    return _Cells(models, low, high, np.log(density))


def _order_intervals(dtype: np.dtype) -> list[tuple[float, ...]]:
    """The prior on p and the pattern of powers: rows (low, high, spacing, whole_power, density)."""
    intervals = []
    for low, high in itertools.pairwise(_ORDER_EDGES):
        density = _DIVERGENT_DENSITY if low < 0 else 1 / _ORDER_EDGES[-1]
        next_whole_power = max(np.ceil((low + high) / 2), 1)
        for spacing, has_whole_powers, probability in _POWER_PATTERNS:
            whole_power = next_whole_power if has_whole_powers else 0
            intervals.append((low, high, spacing, whole_power, density * probability))
    # A point mass is represented by an interval only a few floats wide.
    relative_width = 16 * float(np.finfo(dtype).eps)
    for order, spacing in _WHOLE_ORDERS:
        density = _WHOLE_ORDER_PROBABILITY / (order * relative_width)
        intervals.append((order, order * (1 + relative_width), spacing, 0, density))
    return intervals


class LeastSquares(NamedTuple):
    """Each model's solution of min |A z - b|, by the QR factorisation of A."""

    factor: Float[Array, "terms+1 terms+2 models"]
    """The triangular R, with Q' b as one more column."""
    residuals: Float[Array, "k+terms models"]
    """b - A z at the solution."""
    log_volume: PerModel
    """Half the log determinant of C / s^2, where C is the covariance of the differences between the
    values. Taking differences removes the constant a."""

    @property
    def misfit(self) -> PerModel:
        """The sum of the squared residuals."""
        return jnp.sum(self.residuals**2, axis=0)

    def predict(self, features: Float[Array, "terms models"]) -> tuple[PerModel, PerModel]:
        """The posterior mean of the series at a point with these features, and its variance / s^2.

        The series there is f' z, where f = (features, 1). Forward substitution solves R' w = f.
        The mean is then w' Q' b, and the variance over s^2 is |w|^2.
        """
        # f, and one more entry, in which the substitution accumulates minus the mean.
        remainder = jnp.pad(features, ((0, 2), (0, 0))).at[_TERMS].set(1)

        def eliminate(remainder: Array, j: Array) -> tuple[Array, PerModel]:
            weight = remainder[j] / self.factor[j, j]
            return remainder - weight[None] * self.factor[j], weight

        remainder, weights = lax.scan(eliminate, remainder, jnp.arange(_TERMS + 1))
        return -remainder[-1], jnp.sum(weights**2, axis=0)


def solve_least_squares(component: ScaledComponent, models: Models) -> LeastSquares:
    """The posterior of z = (c_0, c_1 / rho, c_2 / rho^2, ..., a) under each model.

    The system A z = b has one equation for each row of the table, divided by that row's noise over
    s, and one equation c_j / rho^j = 0 for the prior of each term. It is solved by the modified
    Gram-Schmidt method, because the normal equations would be singular in floating point.
    """
    noise = component.noise[:, None] * jnp.exp(models.log_ratio)[None]
    weights = 1 / jnp.hypot(noise, component.rounding)
    # The columns of (A, b) run along the first axis: the terms, the constant a, and then b.
    term_columns = list(models.features(component.log_x) * weights[None])
    table_rows = jnp.stack([*term_columns, weights, component.values[:, None] * weights])
    prior_rows = np.eye(_TERMS + 2, _TERMS, dtype=weights.dtype)[..., None]
    prior_rows = jnp.broadcast_to(prior_rows, (_TERMS + 2, _TERMS, len(models.order)))
    columns = jnp.concatenate([table_rows, prior_rows], axis=1)

    def project_out(columns: Array, j: Array) -> tuple[Array, Array]:
        """Remove the direction of column j from every column, and return row j of the factor."""
        direction = columns[j] * lax.rsqrt(jnp.sum(columns[j] ** 2, axis=0))[None]
        projections = jnp.sum(columns * direction[None], axis=1)
        return columns - projections[:, None] * direction[None], projections

    columns, factor = lax.scan(project_out, columns, jnp.arange(_TERMS + 1))
    pivots = jnp.diagonal(factor).T
    residuals = columns[-1]
    log_volume = jnp.sum(jnp.log(pivots), 0) - jnp.sum(jnp.log(weights), 0)
    return LeastSquares(factor, residuals, log_volume)
