"""Find one crossing in a cell, by Chandrupatla's method (Advances in Engineering Software, 1997).

It takes inverse quadratic interpolation where that is safe, and otherwise bisects.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._arrays import select
from ..._backend.fusion import stored

# In units of eps, of the function's size. One that rounds by more is still searched to the end,
# since its noise may be far below the bound on it.
_MOST_SLACK = 256

Scalar = Float[Array, ""]


class Point(NamedTuple):
    share: Scalar
    value: Scalar
    """Negative before the crossing. Zero and NaN are after it."""


def first_share_after(
    fn: Callable[[Scalar], Scalar], low: Point, high: Point, rounding: Scalar
) -> Scalar:
    """A share just after the crossing: to its last digit, or within the function's rounding.

    That is given at `high`, and is taken to vanish with the share.
    """
    eps = jnp.finfo(rounding.dtype).eps
    slack = jnp.minimum(rounding / 4, -_MOST_SLACK * eps * low.value) / high.share

    def is_open(packed: Array) -> Bool[Array, ""]:
        return packed[-1] > 0

    def aimed(new: Point, opposite: Point, step: Scalar) -> Array:
        """The bracket, and the next guess at this share of the way across it. That is -1 if none
        is needed."""
        end, width = select(new.share > opposite.share, new, opposite), opposite.share - new.share
        least = eps / 2 * jnp.maximum(end.share, eps)
        is_done = (jnp.abs(width) <= 2 * least) | (end.value <= slack * end.share)
        way = jnp.where((step >= 0) & (step <= 1), step, 0.5) * jnp.abs(width)
        guess = new.share + jnp.sign(width) * jnp.clip(way, least, jnp.abs(width) - least)
        return jnp.stack([*new, *opposite, jnp.where(is_done, -1, guess)])

    def advance(packed: Array) -> Array:
        last, opposite = Point(*packed[:2]), Point(*packed[2:4])
        new = Point(packed[-1], stored(fn(packed[-1])))
        is_same = (new.value < 0) == (last.share < opposite.share)
        opposite, old = select(is_same, (opposite, last), (last, opposite))
        # It aims a little beyond the zero, so as to land after it.
        (a, b, c), aim = (new.share, opposite.share, old.share), slack * new.share / 2
        fa, fb, fc = (x.value - aim for x in (new, opposite, old))
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        step = fa / (fc - fb) * ((c - a) / (b - a) * (fb / (fc - fa)) - fc / (fb - fa))
        is_safe = (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi)
        return aimed(new, opposite, stored(jnp.where(is_safe, step, 0.5)))

    final = lax.while_loop(is_open, advance, aimed(low, high, low.value / (low.value - high.value)))
    return jnp.maximum(final[0], final[2])
