"""The prior on the hyperparameters of `_gp/unknown_order.py`, as a grid of cells.

A cell is a range of the order, or of the noise's logarithm if the order is known.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._gp.unknown_order import Models

# The edges of the cells. A table whose order is below the third does not converge.
_ORDERS = np.append([-1, -0.4], np.geomspace(0.1, 8, 17))
_DIVERGENT_DENSITY = 0.02
# The spacing of the powers, whether every other one is a whole number, and the probability.
_SERIES = (
    (1, False, 0.45),
    (1 / 2, True, 0.25),
    (2, False, 0.2),
    (1 / 2, False, 0.07),
    (1 / 4, False, 0.03),
)
# Smooth problems have whole orders. Each of these, with its spacing, has a probability of its own.
_WHOLE_ORDERS, _WHOLE_SHARE = ((1, 1), (2, 1), (2, 2), (3, 1), (4, 1), (4, 2)), 0.03
_RATES = np.geomspace(1e-3, 0.4, 7)
# Over s: noise that is learnt, or the table's range if the noise is given.
_LEARNT_RATIOS, _GIVEN_RATIOS = np.geomspace(1e-10, 10, 12), np.geomspace(3e-3, 30, 7)


class Cells(NamedTuple):
    models: Models
    """With any value for the hyperparameter that ranges over the cell."""
    low: Float[np.ndarray, " models"]
    high: Float[np.ndarray, " models"]
    log_density: Float[np.ndarray, " models"]


def cells(exponent: Array | None, learns_noise: bool, is_exact: bool, dtype: np.dtype) -> Cells:
    ratios = np.log(_LEARNT_RATIOS if learns_noise else _GIVEN_RATIOS)
    if exponent is None:
        ranges, ratios = _ranges_of_order(dtype), [0.0] if is_exact else ratios
    else:
        ranges, ratios = [(*ends, 0, 0, 1) for ends in itertools.pairwise(ratios)], [0.0]
    grid = [(*x, *rest) for x, *rest in itertools.product(ranges, np.log(_RATES), ratios)]
    low, high, spacing, whole, density, *rest = np.array(grid, dtype).T
    order = jnp.full(len(grid), 0 if exponent is None else exponent, dtype)
    models = Models(order, *map(jnp.asarray, (spacing, whole, *rest)))
    return Cells(models, low, high, np.log(density))


def _ranges_of_order(dtype: np.dtype) -> list[tuple[float, ...]]:
    """The ends of each, its `spacing` and `whole`, and its prior density."""
    ranges, hair = [], 16 * float(np.finfo(dtype).eps)
    for low, high in itertools.pairwise(_ORDERS):
        density = _DIVERGENT_DENSITY if low < 0 else 1 / _ORDERS[-1]
        whole = max(np.ceil((low + high) / 2), 1)
        ranges += [(low, high, q, whole * has, density * share) for q, has, share in _SERIES]
    return ranges + [(p, p * (1 + hair), q, 0, _WHOLE_SHARE / (p * hair)) for p, q in _WHOLE_ORDERS]
