"""`extrapolate`: estimate the limit at h = 0 of a table that the user has computed.

The public function checks its arguments. `_extrapolate` then sorts the rows, flattens each to a
vector, and fits one of two posteriors from `_methods/`:

- If the order is given and the values are exact, that of `Method.fit`.
- If the order is to be learnt or the values are noisy, `MixturePosterior`.

The power-series prior takes a given order and noise on trust. If either is wrong, its standard
deviation can be 1,000 times too small. So wherever that prior is used with a given order and noise,
the deviation is multiplied by a *widening* factor that the last rows set (`_widening_factor`).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from ._backend.jit import cached_jit
from ._flatten import Layout, stack_lists
from ._inputs import as_numbers
from ._methods.base import Method, Posterior
from ._methods.mixture import MixturePosterior
from ._methods.power_series import PowerSeriesGP
from ._methods.tableau import Polynomial

# These constants belong to `_widening_factor`. There `last` is the change that the finest row made
# to the polynomial extrapolation, and `previous` is the change that the row before it made.

# A further row is predicted to make the change last * min(1, _SLOWDOWN * last / previous), so that
# convergence may slow by this factor from one row to the next. On finite differences and Euler's
# method, that puts about 90% of errors within two standard deviations.
_SLOWDOWN = 2
# If last <= eps^_ROUNDING_POWER * |mean|, the change may be the table's own rounding, which does
# not shrink, so the predicted change is `last` itself. A finite difference with a step of 1e-5
# keeps only that fraction of its digits.
_ROUNDING_POWER = 2 / 3
# If the rows are noisy, `last` is first reduced by _NOISE_DEVIATIONS * (the most that an error of
# one standard deviation in every row could change it). Chosen by trial.
_NOISE_DEVIATIONS = 3


class Estimate(eqx.Module):
    """A quantity extrapolated to h = 0. `mean` and `std` are shaped like one row of the table."""

    mean: PyTree
    std: PyTree
    hs: Float[Array, " k"]
    """The steps of the table, coarsest first."""
    values: PyTree
    """The rows of the table, in the order of `hs`."""
    exponent: Float[Array, ""]
    """As given, or else the order that was learnt: the median over the components that have one."""
    _posterior: Posterior
    _widening: Float[Array, " d"] | None
    """The factor on the posterior's standard deviation in each component, if there is one."""
    _layout: Layout = eqx.field(static=True)

    @property
    def hyperparameters(self) -> dict[str, Array]:
        """What the method fitted, by name. A scale has one entry for each real component."""
        if self._widening is None:
            return self._posterior.hyperparameters
        return self._posterior.hyperparameters | {"widening": self._widening}

    def at(self, h: Float[ArrayLike, "*shape"]) -> tuple[PyTree, PyTree]:
        """The posterior mean and standard deviation at steps `h`, each of shape h.shape + row."""
        mean, std = _predict(self._posterior, self._widening, jnp.asarray(h, self._layout.dtype))
        return self._layout.unflatten(mean), self._layout.unflatten_sizes(std)


def extrapolate(
    hs: Float[ArrayLike, " k"] | Any,
    values: PyTree,
    method: Method | None = None,
    *,
    exponent: Float[ArrayLike, ""] | None = 2.0,
    noise: Float[ArrayLike, "#k"] | Sequence[float] | None = 0.0,
) -> Estimate:
    """Estimate the limit, as h goes to zero, of a quantity computed with several steps h.

    Args:
        hs: Two or more distinct positive steps, in any order.
        values: The result for each step: an array, or a PyTree of arrays, with a leading axis like
            `hs`; or a list of rows.
        method: `PowerSeriesGP()` by default.
        exponent: The error is a series in powers of `h**exponent`: 2 for symmetric schemes such as
            central differences, 1 for Euler's method. `MaternGP` does not use it. With None the
            order is learnt, and `std` is infinite unless there are four rows that converge.
        noise: The standard deviation of each value's noise: a number, or one for each step. With
            None it is learnt, as one number for all the rows, which takes one row more.

    Returns:
        An `Estimate`, whose `mean` and `std` are the limit and its standard deviation.

    Raises:
        ValueError: If the table, the exponent or the noise is invalid. Where they are traced, the
            result is NaN instead.
    """
    method = PowerSeriesGP() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be a way to extrapolate, such as Polynomial(), not {method!r}."
        )
    rows = _count_steps(hs)
    _check_exponent(exponent)
    noise = None if noise is None else _checked_noise(noise, rows)
    is_exact = isinstance(noise, np.ndarray) and not noise.any()
    if (exponent is None or not is_exact) and type(method) is not PowerSeriesGP:
        raise ValueError(f"exponent=None and noise need the default method; got {method!r}.")
    if exponent is None and rows < 3:
        raise ValueError("exponent=None needs at least three rows, and four for a finite std.")
    hs = jnp.asarray(hs)
    values = _stacked_rows(values, rows)
    exponent = None if exponent is None else jnp.asarray(exponent)
    return _extrapolate(hs, values, method, exponent, noise, is_exact)


def _stacked_rows(values: PyTree, rows: int) -> PyTree:
    """The user's `values` as a PyTree of arrays, each with a leading axis of length `rows`."""
    values = stack_lists(values)
    if isinstance(values, list | tuple) and all(map(jnp.isscalar, values)):
        values = jnp.asarray(values)
    elif isinstance(values, list) and len(values) == rows:
        values = jax.tree.map(lambda *leaves: jnp.asarray(leaves), *values)
    values = jax.tree.map(jnp.asarray, values)
    shapes = [leaf.shape for leaf in jax.tree.leaves(values)]
    if not shapes or any(shape[:1] != (rows,) for shape in shapes):
        raise ValueError(
            f"values must have one row for each of the {rows} hs, but has shapes {shapes}."
        )
    return values


def _check_exponent(exponent: Any) -> None:
    if exponent is None:
        return
    if np.ndim(exponent) or (_is_concrete(exponent) and not 0 < np.asarray(exponent) < np.inf):
        raise ValueError(f"exponent must be a positive number or None, not {exponent!r}.")


def _checked_noise(noise: Any, rows: int) -> np.ndarray | Array:
    """The noise as a NumPy array, or as a JAX array if it is traced. Raises if it is invalid."""
    sizes = as_numbers("noise", noise)
    if sizes.shape not in ((), (rows,)):
        raise ValueError(
            f"noise must be a number, or one for each of the {rows} hs; got shape {sizes.shape}."
        )
    if isinstance(sizes, np.ndarray) and not np.all((sizes >= 0) & (sizes < np.inf)):
        raise ValueError(f"noise must be finite and not negative, but is {sizes}.")
    return sizes


def _is_concrete(tree: PyTree) -> bool:
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def _count_steps(hs: Any) -> int:
    """The number of steps in `hs`. Raises if they are invalid."""
    steps = np.asarray(hs) if _is_concrete(hs) else jnp.asarray(hs)
    if steps.ndim != 1 or len(steps) < 2:
        raise ValueError(f"hs must be a vector of at least two steps, but has shape {steps.shape}.")
    if isinstance(steps, np.ndarray):
        if np.iscomplexobj(steps) or not np.all((steps > 0) & np.isfinite(steps)):
            raise ValueError(f"hs must be positive and finite, but is {steps}.")
        if len(np.unique(steps)) < len(steps):
            raise ValueError(f"hs must be distinct, but {steps} holds a duplicate.")
    return len(steps)


@cached_jit
def _extrapolate(
    hs: Array, values: PyTree, method: Method, exponent: Any, noise: Any, is_exact: bool
) -> Estimate:
    """Fit a posterior to the table, and evaluate it at h = 0.

    `is_exact` says whether the noise is known, before tracing, to be zero.
    """
    layout = Layout.of(jax.tree.map(lambda x: x[0], values))
    coarsest_first = jnp.argsort(hs, descending=True)
    hs = hs[coarsest_first].astype(layout.dtype)
    values = jax.tree.map(lambda x: x[coarsest_first], values)

    # Traced arguments could not be checked before. If they are invalid, the table becomes NaN.
    is_valid = jnp.all(hs[:-1] > hs[1:]) & (hs[-1] > 0)
    if exponent is not None:
        is_valid &= exponent > 0
        exponent = exponent.astype(layout.dtype)
    if noise is not None:
        noise = jnp.broadcast_to(noise, hs.shape)[coarsest_first].astype(layout.dtype)
        is_valid &= jnp.all(noise >= 0)
    table = jnp.where(is_valid, jax.vmap(layout.flatten)(values), jnp.nan)

    zero = jnp.zeros((), layout.dtype)
    widening = None
    if exponent is None or not is_exact:
        posterior = MixturePosterior(hs, table, exponent, noise, is_exact)
        mean, std, fitted = posterior.summary(zero)
        posterior = dataclasses.replace(posterior, fitted=fitted)
        std = _at_least_rounding(mean, std)
        if exponent is None:
            # A constant component has no order, so it is left out of the median.
            exponent = jnp.nanmedian(jnp.where(jnp.ptp(table, 0) > 0, fitted["exponent"], jnp.nan))
        elif noise is not None:
            widening = _widening_factor(mean, std, hs, table, exponent, noise, minimum=1)
            std = widening * std
    else:
        posterior = method.fit(hs, table, exponent)
        if isinstance(method, PowerSeriesGP):
            # With k rows, this posterior's deviation is typically too small by a factor of k / 2.
            mean, std = posterior.at(zero)
            widening = _widening_factor(mean, std, hs, table, exponent, None, minimum=len(hs) / 2)
        mean, std = _predict(posterior, widening, zero)
    mean, std = layout.unflatten(mean), layout.unflatten_sizes(std)
    return Estimate(mean, std, hs, values, exponent, posterior, widening, layout)


def _widening_factor(
    mean: Float[Array, " d"],
    std: Float[Array, " d"],
    hs: Float[Array, " k"],
    table: Float[Array, "k d"],
    exponent: Any,
    noise: Float[Array, " k"] | None,
    minimum: float,
) -> Float[Array, " d"]:
    """The factor that raises `std` to the change that one more row is predicted to make.

    The prediction continues the trend of the changes that the last two rows made to the polynomial
    extrapolation, and so does not depend on the prior. The factor is at least `minimum`.
    """

    def last_change(rows: Array) -> Array:
        """The size of the change that the last of `rows` makes to the estimate at h = 0."""
        posterior = Polynomial().fit(hs[: len(rows)], rows, exponent)
        _, change = posterior.at(jnp.zeros_like(hs[0]))
        return change

    last = last_change(table)
    # With only two rows there is no earlier change, and `previous` equals `last`.
    previous = last_change(table[: max(len(hs) - 1, 2)])
    if noise is not None:
        # Column i of diag(noise) is a table that holds only the noise of row i.
        last = jnp.fmax(last - _NOISE_DEVIATIONS * jnp.sum(last_change(jnp.diag(noise))), 0)
    may_be_rounding = last <= jnp.finfo(hs.dtype).eps ** _ROUNDING_POWER * jnp.abs(mean)
    predicted = last * jnp.where(may_be_rounding, 1, jnp.fmin(1, _SLOWDOWN * last / previous))
    return lax.stop_gradient(jnp.maximum(minimum, jnp.where(std > 0, predicted / std, 0)))


@jax.jit
def _predict(
    posterior: Posterior, widening: Float[Array, " d"] | None, h: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape d"], Float[Array, "*shape d"]]:
    """The mean and the widened standard deviation at each step in `h`, as flat rows."""
    mean, std = jax.vmap(posterior.at)(h.ravel())
    if widening is not None:
        std = widening[None] * std
    return mean.reshape(*h.shape, -1), _at_least_rounding(mean, std).reshape(*h.shape, -1)


def _at_least_rounding(mean: Array, std: Array) -> Array:
    """max(std, eps |mean|): no estimate is known better than the spacing of floats around it."""
    return jnp.maximum(std, jnp.finfo(mean.dtype).eps * jnp.abs(mean))
