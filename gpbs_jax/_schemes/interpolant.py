"""The interpolant of a segment: the state along it, as a polynomial.

At an offset u into a segment of length H, with x = 2 u / H - 1 in [-1, 1],

    y(t + u) = y(t) + u (correction + sum_j coefficients[j] x^j)

The polynomial is thus the *mean rate* over [t, t + u]. In that form the rounding error vanishes
with u, so an event just after the start of a segment is located accurately.

Every scheme returns this form. `picard.py` finds it for the explicit rules.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.polynomial import chebyshev, polynomial

from .._arrays import matmul
from .system import Scalar, Vector


class Interpolant(NamedTuple):
    coefficients: Float[Array, "terms d"]
    correction: Vector
    """A constant term, which makes the interpolant end exactly on the step's own increment."""
    length: Scalar
    """H, with its sign."""
    iterations: Int[ArrayLike, ""] = np.int32(1)
    """How many iterations found it; at least 1. `Scheme.repeat` takes as many again."""
    is_stiff: Any = None
    """For a stiff system, whether some mode decays within the segment. The interpolant's own
    derivative is then a better estimate of dy/dt than the field at the interpolated state."""

    @classmethod
    def blank(cls, num_terms: int, y: Vector, is_stiff: bool = False) -> "Interpolant":
        zeros = jnp.zeros((num_terms, len(y)), y.dtype)
        return cls(
            zeros, zeros[0], zeros[0, 0], jnp.int32(0), jnp.bool_(False) if is_stiff else None
        )

    def increments(self, offsets: Float[Array, " n"]) -> Float[Array, "n d"]:
        """y(t + u) - y(t), at some signed offsets u."""
        x = self._argument(offsets)[:, None]

        # The even and odd powers are summed apart, so that two chains of Horner's rule overlap.
        def horner(first: int) -> Array:
            terms = jnp.unstack(self.coefficients[:, None])[first::2]
            return functools.reduce(lambda total, term: total * (x * x) + term, terms[::-1])

        return offsets[:, None] * (horner(0) + (x * horner(1) + self.correction[None]))

    def rate(self, offset: Scalar) -> Vector:
        """dy/dt at a signed offset. With m(x) the mean rate, it is m + (x + 1) dm/dx."""
        count = len(self.coefficients)
        slopes = polynomial.polyder(np.eye(count))
        matrix = np.eye(count) + np.pad(slopes, ((0, 1), (0, 0))) + np.pad(slopes, ((1, 0), (0, 0)))
        terms = matmul(matrix, self.coefficients)
        return jnp.polyval(terms[::-1], self._argument(offset), unroll=count) + self.correction

    def _argument(self, offsets: Array) -> Array:
        return 2 * offsets / jnp.where(self.length == 0, 1, self.length) - 1


def chebyshev_to_powers(num_terms: int) -> Float[np.ndarray, "terms terms"]:
    """The matrix that takes the coefficients of a Chebyshev series to those of its powers."""
    powers = np.zeros((num_terms, num_terms))
    for j, term in enumerate(np.eye(num_terms)):
        powers[: j + 1, j] = chebyshev.cheb2poly(term)
    return powers


def evaluate_chebyshev(coefficients: Float[Array, "m *d"], s: Scalar) -> Float[Array, "*d"]:
    """sum_j coefficients[j] T_j(2 s - 1), by Clenshaw's recurrence."""
    x, newer, older = 2 * s - 1, 0.0, 0.0
    for j in reversed(range(1, len(coefficients))):
        newer, older = coefficients[j] + 2 * x * newer - older, newer
    return coefficients[0] + x * newer - older
