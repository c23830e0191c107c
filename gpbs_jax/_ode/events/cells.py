"""Judge a function on a cell, from nine samples.

A cell is *plain* if a polynomial explains them, and is clear of zero or monotone. Then a change of
sign between its ends is exactly one crossing. A kink, cusp or pole defeats the polynomial at every
scale, so a search closes in on it, and on any narrow dip through zero that it hides.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from ..._arrays import add_up
from ..._backend.enclosure import ValueRange
from ..._backend.fusion import stored

# Where a cell is sampled: Chebyshev points, skewed so that no period divides their spacing.
SHARES = (chebyshev.chebpts2(9) + 1) / 2
SHARES += 0.12 * SHARES * (1 - SHARES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * SHARES - 1, len(SHARES) - 1))
# The terms from this degree up are a cell's roughness.
_ROUGH_DEGREE = 6
# A cell is resolved if its roughness is this share of the lower terms, and its ends are this many
# times its roughness from zero. Wherever in a cell |s|^p dips through zero, for p from -1 to 1.5,
# or log |s| does, these reject it with a margin of three.
_RESOLVED, _END_CLEARANCE = 1 / 300, 32.0
# A function is taken to be uncertain by this many times what jostling its arguments does.
NOISE = 4


class _Series(NamedTuple):
    mean: Array
    rise: Array
    variation: Array
    steepness: Array
    """A bound on the slope of the bends."""
    roughness: Array

    @classmethod
    def of(cls, g: Float[Array, "9 *n"]) -> Self:
        matrix = np.expand_dims(_TO_SERIES.astype(g.dtype), tuple(range(2, g.ndim + 1)))
        mean, *terms = jnp.unstack(stored(add_up(g[None, i] * matrix[:, i] for i in range(len(g)))))
        sizes = list(map(jnp.abs, terms))
        smooth, rough = sizes[: _ROUGH_DEGREE - 1], sizes[_ROUGH_DEGREE - 1 :]
        # The slope of T_j is at most j^2.
        steepness = add_up(j**2 * x for j, x in enumerate(smooth[1:], 2))
        return cls(mean, sizes[0], add_up(smooth), steepness, add_up(rough))

    def rounding(self) -> Array:
        return 16 * jnp.finfo(self.mean.dtype).eps * (jnp.abs(self.mean) + self.variation)

    def is_faint(self, rounding: Array, ignored: Array) -> Array:
        return self.roughness <= jnp.maximum(
            rounding, ignored * (jnp.abs(self.mean) - self.variation)
        )


def is_plain(g: Float[Array, "9 n"], rounding: Array, ignored: Array) -> Bool[Array, " n"]:
    """Roughness up to the `ignored` share of the distance from zero does not count."""
    series = _Series.of(g)
    mean, rise, variation, steepness, rough = series
    rounding = NOISE * rounding + series.rounding()

    clearance = jnp.minimum(jnp.abs(g[0]), jnp.abs(g[-1]))
    is_resolved = (rough <= _RESOLVED * variation) & (_END_CLEARANCE * rough <= clearance)
    is_resolved |= series.is_faint(rounding, ignored)
    # Each test leaves a quarter as a margin for the roughness.
    is_simple = (steepness <= 0.75 * rise) | (variation <= 0.75 * jnp.abs(mean))
    is_void = jnp.all(jnp.isnan(g) | jnp.isinf(g) & (g == g[:1]), axis=0)
    is_flat = variation + rough <= rounding
    return stored((is_resolved & is_simple | is_flat) & jnp.isfinite(rounding) | is_void)


def bounds(g: Float[Array, "9 *n"], ignored: Array) -> ValueRange:
    """On a piece of a function. They are infinite unless a polynomial explains it."""
    if g.dtype == bool:
        return ValueRange(jnp.zeros_like(g[0]), jnp.ones_like(g[0]))
    series = _Series.of(g)
    is_resolved = series.roughness <= _RESOLVED * series.variation
    is_resolved |= series.is_faint(series.rounding(), ignored.astype(g.dtype))
    reach = series.variation + _END_CLEARANCE * series.roughness + series.rounding()
    is_known = is_resolved & jnp.isfinite(reach)
    low, high = (jnp.where(is_known, series.mean + x * reach, x * jnp.inf) for x in (-1, 1))
    return stored(ValueRange(low, high, ~jnp.all(jnp.isfinite(reach))))
