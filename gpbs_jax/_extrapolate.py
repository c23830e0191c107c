"""Apply a method to a table of the user's own."""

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
from ._methods.polynomial import Polynomial
from ._methods.power_series import PowerSeriesGP

# A change beyond this share of the digits may be the table's own rounding: a finite difference with
# a step of 1e-5 has no more.
_ROUNDING_DIGITS = 2 / 3
# Convergence may slow by this factor from one row to the next. On finite differences and Euler's
# method, this puts about 90% of errors within two deviations.
_SLOWING = 2
# A change is put down to noise up to this many times what one deviation in each row could do.
_DEVIATIONS = 3


class Estimate(eqx.Module):
    """A quantity extrapolated to h = 0. `mean` and `std` are shaped like one row of the table."""

    mean: PyTree
    std: PyTree
    hs: Float[Array, " k"]
    """The steps of the table, coarsest first."""
    values: PyTree
    """Its rows, in the same order."""
    exponent: Float[Array, ""]
    """As given, or else the order that was learnt: the median over the components that have one."""
    _posterior: Posterior
    _layout: Layout = eqx.field(static=True)

    @property
    def hyperparameters(self) -> dict[str, Array]:
        """What the method fitted, by name. A scale has one entry for each real component."""
        return self._posterior.hyperparameters

    def at(self, h: Float[ArrayLike, "*shape"]) -> tuple[PyTree, PyTree]:
        """The posterior mean and standard deviation at any steps, whose shape leads the result."""
        mean, std = _predict(self._posterior, jnp.asarray(h, self._layout.dtype))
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
    hs, values = jnp.asarray(hs), stack_lists(values)
    if isinstance(values, list | tuple) and all(map(jnp.isscalar, values)):
        values = jnp.asarray(values)
    elif isinstance(values, list) and len(values) == len(hs):
        values = jax.tree.map(lambda *rows: jnp.asarray(rows), *values)
    values = jax.tree.map(jnp.asarray, values)
    shapes = [leaf.shape for leaf in jax.tree.leaves(values)]
    if not shapes or any(shape[:1] != hs.shape for shape in shapes):
        raise ValueError(
            f"values must have one row for each of the {len(hs)} hs, but has shapes {shapes}."
        )
    exponent = None if exponent is None else jnp.asarray(exponent)
    return _extrapolate(hs, values, method, exponent, noise, is_exact)


def _check_exponent(exponent: Any) -> None:
    if exponent is None:
        return
    if np.ndim(exponent) or (_is_concrete(exponent) and not 0 < np.asarray(exponent) < np.inf):
        raise ValueError(f"exponent must be a positive number or None, not {exponent!r}.")


def _checked_noise(noise: Any, rows: int) -> np.ndarray | Array:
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
    """Once they have been checked."""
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
    layout = Layout.of(jax.tree.map(lambda x: x[0], values))
    order = jnp.argsort(hs, descending=True)
    hs, values = hs[order].astype(layout.dtype), jax.tree.map(lambda x: x[order], values)
    is_valid = jnp.all(hs[:-1] > hs[1:]) & (hs[-1] > 0)
    if exponent is not None:
        is_valid, exponent = is_valid & (exponent > 0), exponent.astype(layout.dtype)
    if noise is not None:
        noise = jnp.broadcast_to(noise, hs.shape)[order].astype(layout.dtype)
        is_valid &= jnp.all(noise >= 0)
    table = jnp.where(is_valid, jax.vmap(layout.flatten)(values), jnp.nan)
    zero = jnp.zeros((), layout.dtype)
    if exponent is None or not is_exact:
        posterior = MixturePosterior(hs, table, exponent, noise, is_exact)
        mean, std, fitted = posterior.summary(zero)
        posterior, std = dataclasses.replace(posterior, fitted=fitted), _rounded(mean, std)
        if exponent is None:
            # A constant component has no order.
            exponent = jnp.nanmedian(jnp.where(jnp.ptp(table, 0) > 0, fitted["exponent"], jnp.nan))
        elif noise is not None:
            widening = _widening(mean, std, hs, table, exponent, noise, least=1)
            posterior, std = _Widened(posterior, widening), widening * std
    else:
        posterior = method.fit(hs, table, exponent)
        if isinstance(method, PowerSeriesGP):
            widening = _widening(*posterior.at(zero), hs, table, exponent, None, least=len(hs) / 2)
            posterior = _Widened(posterior, widening)
        mean, std = _predict(posterior, zero)
    return Estimate(
        layout.unflatten(mean), layout.unflatten_sizes(std), hs, values, exponent, posterior, layout
    )


class _Widened(Posterior):
    """A posterior whose deviation is multiplied by a factor for each component."""

    inner: Posterior
    factor: Float[Array, " d"]

    def at(self, h: Float[Array, ""]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        mean, std = self.inner.at(h)
        return mean, self.factor * std

    @property
    def hyperparameters(self) -> dict[str, Array]:
        return self.inner.hyperparameters | {"widening": self.factor}


def _widening(
    mean: Float[Array, " d"],
    std: Float[Array, " d"],
    hs: Float[Array, " k"],
    table: Float[Array, "k d"],
    exponent: Any,
    noise: Float[Array, " k"] | None,
    least: float,
) -> Float[Array, " d"]:
    """A wrong order, or noise that was not declared, can leave the prior 1,000 times too sure.

    The deviation is raised to what the changes made by the last two rows foretell for the next.
    """

    def change(table: Array) -> Array:
        return Polynomial().fit(hs[: len(table)], table, exponent).at(jnp.zeros_like(hs[0]))[1]

    last, before = change(table), change(table[: max(len(hs) - 1, 2)])
    if noise is not None:
        last = jnp.fmax(last - _DEVIATIONS * jnp.sum(change(jnp.diag(noise))), 0)
    may_be_rounding = last <= jnp.finfo(hs.dtype).eps ** _ROUNDING_DIGITS * jnp.abs(mean)
    foretold = last * jnp.where(may_be_rounding, 1, jnp.fmin(1, _SLOWING * last / before))
    return lax.stop_gradient(jnp.maximum(least, jnp.where(std > 0, foretold / std, 0)))


@jax.jit
def _predict(
    posterior: Posterior, h: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape d"], Float[Array, "*shape d"]]:
    mean, std = jax.vmap(posterior.at)(h.ravel())
    return mean.reshape(*h.shape, -1), _rounded(mean, std).reshape(*h.shape, -1)


def _rounded(mean: Array, std: Array) -> Array:
    """No estimate is known better than the spacing of floats around it."""
    return jnp.maximum(std, jnp.finfo(mean.dtype).eps * jnp.abs(mean))
