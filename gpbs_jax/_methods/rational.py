"""Rational extrapolation, as Bulirsch and Stoer first proposed it."""

import jax.numpy as jnp
from jaxtyping import Array

from .tableau import TableauMethod


class Rational(TableauMethod):
    """Extrapolate with diagonal rational functions of h^2. The options are as in `Polynomial`."""

    def correction(self, left: Array, above: Array, corner: Array, weight: Array) -> Array:
        rise, reach = left - above, left - corner
        denominator = above - corner - weight * rise
        # An exact zero among these leaves no rational interpolant, and the recurrence would repeat
        # one entry as though it had converged. Neville's step is sound there.
        degenerate = (denominator == 0) | (reach == 0) | (above == corner)
        return (
            weight * rise * jnp.where(degenerate, 1, reach / jnp.where(degenerate, 1, denominator))
        )
