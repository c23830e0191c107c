"""What lies between the last logarithmic segment and its anchor.

In t = log u a power law is an exponential, so the integrals over equal blocks of t form a geometric
series, or a sum of several. The rest of the series is summed under three models: that it is
negligible, that it has one ratio (Aitken), and that it has two (Shanks), which covers a power law
plus a constant or times a logarithm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .panel import Panel

NEGLIGIBLE, _ONE_RATIO, _TWO_RATIOS = 0, 1, 2
# The relative error that the rounding of x leaves in the last block, in units of eps times `blur`.
_BLOCK_NOISE = 0.5
# An error within this factor of that rough estimate is taken to be rounding.
_NOISE_SPREAD = 8
# Rounding can fake a slower decay than this, which is that of x^-0.9995 over half a stride.
_SLOWEST_DECAY = 0.999


class Tail(NamedTuple):
    model: Int[Array, " d"]
    value: Float[Array, " d"]
    error: Float[Array, " d"]
    """Infinite where the series does not converge."""
    noise: Float[Array, " d"]
    """The part of the error that is rounding, which grows toward an anchor other than zero."""
    bound: Float[Array, " d"]
    """The size of the tail, from the decay of the absolute value alone."""

    @property
    def is_noise(self) -> Bool[Array, " d"]:
        return self.error <= _NOISE_SPREAD * self.noise


def estimate(panel: Panel, blur: Float[Array, ""], scatter: Float[Array, " d"]) -> Tail:
    """The tail under the model that changes least when the last two blocks are withheld.

    `scatter` is the rounding of the last samples, where that has been measured.
    """
    inner, outer = panel.halves
    decay = inner / outer
    bound = jnp.where(
        inner == 0, 0, jnp.where(decay < _SLOWEST_DECAY, inner * decay / (1 - decay), jnp.inf)
    )

    unit, blocks = _normalise(panel.blocks)
    gap = 1 - blocks[-1] / blocks[-2]
    rounding = jnp.finfo(unit.dtype).eps * (_BLOCK_NOISE * blur + 1) * jnp.abs(panel.blocks[-1])
    noise = jnp.maximum(rounding, scatter / len(blocks)) / gap**2

    model = jnp.full(unit.shape, NEGLIGIBLE, jnp.int32)
    value, error = jnp.zeros_like(unit), bound
    for candidate, rest in ((_ONE_RATIO, _one_ratio), (_TWO_RATIOS, _two_ratios)):
        (late, converges), (early, converged) = rest(blocks), rest(blocks[:-2])
        # A ratio that drifts keeps drifting for as many blocks as the series takes to decay.
        drift = unit * jnp.abs(early - blocks[-2] - blocks[-1] - late) / jnp.abs(gap) + noise
        is_better = converges & converged & jnp.isfinite(bound) & (drift < error)
        model = jnp.where(is_better, candidate, model)
        value, error = jnp.where(is_better, unit * late, value), jnp.where(is_better, drift, error)
    noise = jnp.where(
        model == _TWO_RATIOS, noise / gap**2, jnp.where(model == NEGLIGIBLE, 0, noise)
    )
    return Tail(model, value, error, noise, bound)


def evaluate(blocks: Float[Array, "6 d"], model: Int[Array, " d"]) -> Float[Array, " d"]:
    """The value alone under a given model, in a form that can be differentiated."""
    # A model that is not chosen sees a harmless series, since NaN times a zero cotangent is NaN.
    j = jnp.arange(len(blocks), dtype=blocks.dtype)[:, None]
    total = jnp.zeros_like(blocks[0])
    for candidate, rest in ((_ONE_RATIO, _one_ratio), (_TWO_RATIOS, _two_ratios)):
        unit, series = _normalise(jnp.where((model == candidate)[None], blocks, 0.5**j + 0.25**j))
        total += jnp.where(model == candidate, unit * rest(series)[0], 0)
    return total


def _normalise(blocks: Float[Array, "6 d"]) -> tuple[Float[Array, " d"], Float[Array, "6 d"]]:
    unit = lax.stop_gradient(jnp.max(jnp.abs(blocks), axis=0))
    return unit, blocks / unit[None]


def _one_ratio(series: Float[Array, "k d"]) -> tuple[Float[Array, " d"], Bool[Array, " d"]]:
    """The sum of all later terms if b[j] = r b[j-1], and whether it converges."""
    ratio = series[-1] / series[-2]
    return series[-1] * ratio / (1 - ratio), (ratio > 0) & (ratio < 1)


def _two_ratios(series: Float[Array, "k d"]) -> tuple[Float[Array, " d"], Bool[Array, " d"]]:
    """The same if b[j] = p b[j-1] + q b[j-2]."""
    a, b, c, d = (series[j] for j in range(-4, 0))
    determinant = b * b - a * c
    p, q = (b * c - a * d) / determinant, (b * d - c * c) / determinant
    return (p * d + q * (c + d)) / (1 - p - q), (jnp.abs(p) < 1 - q) & (q > -1)
