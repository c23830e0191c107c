"""One segment: 64 samples, the trapezoid rules they hold, and the guards on those rules.

Everything here is on [0, 1], and all but the GP's deviation is linear in the samples.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial.chebyshev import chebvander

from .._arrays import column_norms
from .._methods.power_series import fit_log_rate
from .._rules.trapezoid import shared_weights

# No smaller grid holds as many rules. Those of 1, 2 and 3 steps are too coarse to help.
_INTERVALS = 60
COUNTS = (4, 5, 6, 10, 12, 15, 20, 30, 60)
# Equal spacing can alias, so three samples lie off the grid. The first stands in for an anchor: it
# is near enough to see a singularity, and far enough for (1 - cos x) / x^2 to keep its digits.
_NEAR, _OFF_GRID = 0.00097, (0.381966, 0.99173)
NODES = np.concatenate([np.linspace(0, 1, _INTERVALS + 1), [_NEAR, *_OFF_GRID]])
NEAR = _INTERVALS + 1

# The guard is the part of the samples in six orthogonal polynomials from this degree up. A lower
# degree rejects segments that extrapolate well, and a higher one goes blind near the ends.
_GUARD_DEGREE = 25
# With this weight the guard exceeds the error of a jump, a kink or a logarithm at 99% of positions.
_GUARD_WEIGHT = 0.25
# Without a value at the anchor, x^-0.9 has an error of four to nine times the guard.
_UNSEEN_ANCHOR = 8.0
# A jump between the anchor and the first grid point costs up to this, per unit of their mismatch.
_MISMATCH_WEIGHT = 1 / 30
# The raw deviation is too small by about half the number of levels.
_CALIBRATION = len(COUNTS) / 2
_ASCENT_STEPS = 2
# One sample with this share of the whole, above both ends, is the flank of an unresolved peak.
_SPIKE_SHARE = 0.25
BLOCKS = 6
# Roughness comes from differences of this order, the highest that fits in a block.
_ROUGH_ORDER = 9


def _weights() -> tuple[np.ndarray, ...]:
    levels = np.pad(shared_weights(_INTERVALS, COUNTS), ((0, 0), (0, len(NODES) - NEAR)))
    # Row j gives the mean from the first j + 1 levels. Lagrange's weights are ratios of integers,
    # and so are rounded once; by divided differences they would bias every integral by 20 eps.
    means = np.zeros((len(COUNTS), len(COUNTS)))
    for j, i in zip(*np.tril_indices(len(COUNTS)), strict=True):
        others = [n for n in COUNTS[: j + 1] if n != COUNTS[i]]
        means[j, i] = COUNTS[i] ** (2 * int(j)) / math.prod(COUNTS[i] ** 2 - n**2 for n in others)
    basis = chebvander(2 * NODES - 1, _GUARD_DEGREE + 5)
    guards = np.linalg.qr(basis)[0][:, _GUARD_DEGREE:].T
    anchor = basis[0, :_GUARD_DEGREE] @ np.linalg.pinv(basis[1:, :_GUARD_DEGREE])

    size = _INTERVALS // BLOCKS
    moments = [0 if j % 2 else 1 / (1 - j * j) for j in range(size + 1)]
    newton_cotes = np.linalg.solve(chebvander(np.linspace(-1, 1, size + 1), size).T, moments)
    blocks, rough = np.zeros((2, BLOCKS, len(NODES)))
    for j, row in enumerate(blocks[::-1]):
        row[j * size : (j + 1) * size + 1] = newton_cotes / BLOCKS
    difference = np.diff(np.eye(_ROUGH_ORDER + 1), _ROUGH_ORDER, axis=0)[0]
    for j, row in enumerate(rough):
        row[j * size + 1 : j * size + _ROUGH_ORDER + 2] = difference / np.linalg.norm(difference)
    corrections = np.diff(means, axis=0) @ levels
    rows = [means[-1:] @ levels, blocks, corrections, rough, _GUARD_WEIGHT * guards]
    return levels, anchor, np.concatenate(rows)


_X = (COUNTS[0] / np.array(COUNTS)) ** 2
_LEVELS, _ANCHOR, _ROWS = _weights()


class Panel(NamedTuple):
    mean: Float[Array, " d"]
    blocks: Float[Array, "6 d"]
    """The integrals over six equal parts, the farthest from the anchor first."""
    std: Float[Array, " d"]
    error: Float[Array, " d"]
    """The worst of the deviation, the guard, and the disagreement of two successive estimates."""
    ends: tuple[Float[Array, " d"], Float[Array, " d"]]
    halves: tuple[Float[Array, " d"], Float[Array, " d"]]
    """The integral of the absolute value over the halves nearer to and farther from the anchor."""
    variation: Float[Array, " d"]
    """The sum of the rises and falls."""
    roughness: Float[Array, " d"]
    """The scatter of a sample about its neighbours, in the smoother half: a jump does not count."""
    has_spike: Bool[Array, " d"]
    grows_at_anchor: Bool[Array, ""]
    is_anchor_unseen: Bool[Array, ""]

    @property
    def magnitude(self) -> Float[Array, " d"]:
        return self.halves[0] + self.halves[1]


def _apply(
    weights: np.ndarray, values: Float[Array, "m d"], is_anchored: Bool[Array, ""]
) -> tuple[Float[Array, "k d"], Float[Array, " d"]]:
    """`weights @ values`, and the first value as it was used.

    The value at an anchor may be NaN or belong to the next piece, so the limit of the rest replaces
    it.
    """
    matrix = jnp.asarray(np.vstack([_ANCHOR, weights[:, 1:]]), values.dtype)
    rows = jnp.matmul(matrix, values[1:], precision="highest")
    first = jnp.where(is_anchored, rows[0], values[0])
    return rows[1:] + weights[:, :1].astype(values.dtype) * first[None], first


def integrals(
    values: Float[Array, "m d"], is_anchored: Bool[Array, ""]
) -> tuple[Float[Array, " d"], Float[Array, "6 d"]]:
    """The `mean` and `blocks` of a panel alone."""
    rows, _ = _apply(_ROWS[: 1 + BLOCKS], values, is_anchored)
    return rows[0], rows[1:]


def levels(values: Float[Array, "m d"], is_anchored: Bool[Array, ""]) -> Float[Array, "k d"]:
    """The trapezoid rules with `COUNTS` steps."""
    return _apply(_LEVELS, values, is_anchored)[0]


def measure(values: Float[Array, "m d"], is_anchored: Bool[Array, ""]) -> Panel:
    """Extrapolate the trapezoid rules under the power-series prior, and apply the guards."""
    rows, first = _apply(_ROWS, values, is_anchored)
    lengths = [1, BLOCKS, len(COUNTS) - 1, BLOCKS]
    mean, blocks, corrections, rough, guards = jnp.split(rows, np.cumsum(lengths))

    is_seen = jnp.isfinite(values[0])
    mismatch = jnp.where(is_seen, jnp.abs(values[0] - first), 0)
    guard = (
        column_norms(guards) * jnp.where(is_seen, 1, _UNSEEN_ANCHOR) + _MISMATCH_WEIGHT * mismatch
    )
    std = jnp.maximum(_deviation(corrections), guard)
    # The paper's second test: the estimates with and without the coarsest level agree.
    disagreement = jnp.abs(corrections[-1]) * float(_X[-1])

    # Reductions go by halves, because XLA:CPU fuses only those over at most 32 rows.
    size, half = jnp.abs(values), _INTERVALS // 2
    inner, outer = size[1 : half + 1].sum(0), size[half:_INTERVALS].sum(0)
    inner += (jnp.abs(first) - size[half]) / 2
    outer += (size[_INTERVALS] - size[half]) / 2
    steps = jnp.abs(values[2:NEAR] - values[1:_INTERVALS])
    peak = jnp.maximum(size[1:32].max(0), size[32:].max(0))
    rim = jnp.maximum(jnp.where(is_anchored, 0, size[0]), size[_INTERVALS])
    return Panel(
        mean=mean[0],
        blocks=blocks,
        std=std,
        error=jnp.maximum(std, disagreement),
        ends=(first, values[_INTERVALS]),
        halves=(inner / _INTERVALS, outer / _INTERVALS),
        variation=steps[:half].sum(0) + steps[half:].sum(0),
        roughness=jnp.minimum(*(jnp.abs(part).max(0) for part in jnp.split(rough, 2))),
        has_spike=(peak > _SPIKE_SHARE * (inner + outer)) & (peak > 2 * rim),
        # Even log x grows by these factors, and a jump cannot give both.
        grows_at_anchor=jnp.any((size[NEAR] > 1.2 * size[1]) & (size[1] > 1.02 * size[2])),
        is_anchor_unseen=jnp.any(~is_seen),
    )


def _deviation(corrections: Float[Array, "k-1 d"]) -> Float[Array, " d"]:
    """The calibrated posterior deviation, from what each level adds to the mean.

    Each component has its own rate, so that one which is only rounding cannot slow the others.
    """
    basis, dtype, count = np.cumprod(_X), corrections.dtype, len(corrections)
    differences = jnp.abs(corrections) * (1 / basis[:-1, None]).astype(dtype)
    unit = jnp.max(differences, axis=0) + jnp.finfo(dtype).tiny
    # The rate needs few digits, and XLA:CPU vectorises log only in float32.
    power = ((differences / unit[None]) ** 2).astype(jnp.float32)
    log_rate = jax.vmap(lambda one: fit_log_rate(one, count, _ASCENT_STEPS), 1)(power)
    # s rho^k, summed with the powers of rho combined so that none overflows.
    remaining = np.arange(count, 0, -1, dtype=np.float32)[:, None]
    spread = jnp.sqrt(jnp.mean(power * jnp.exp(2 * remaining * log_rate[None]), axis=0))
    return unit * float(_CALIBRATION * basis[-1]) * spread.astype(dtype)
