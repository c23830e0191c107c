"""Solve (I - hJ) x = b, for matrices that may carry trailing axes of lanes.

A call to LAPACK costs more than a small system's arithmetic, and keeps the march's loop from being
one kernel. So those are inverted by elementwise operations, which vectorise across the lanes.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy import linalg
from jaxtyping import Array, Bool, Float, Int

from .._arrays import add_up, row
from .._tracing.fusion import stored

# Up to this size, inverses in lanes took less time than LAPACK on one member at a time.
MOST_IN_LANES = 24

Matrix = Float[Array, "d d *lanes"]
Vectors = Float[Array, "k d *lanes"]


class Inverse(NamedTuple):
    transposed: Matrix

    def solve(self, b: Vectors) -> Vectors:
        return times(self.transposed, b)


class Factors(NamedTuple):
    """LAPACK's, with lanes first."""

    matrix: Float[Array, "*lanes d d"]
    lu: Float[Array, "*lanes d d"]
    permutation: Int[Array, "*lanes d"]

    def solve(self, b: Vectors) -> Vectors:
        """Its pivots depend on the units of the state. One refinement makes up for that."""
        b = jnp.moveaxis(b, (0, 1), (-1, -2))
        x = self._substitute(b)
        x += self._substitute(b - jnp.matmul(self.matrix, x, precision="highest"))
        return jnp.moveaxis(x, (-1, -2), (0, 1))

    def _substitute(self, b: Float[Array, "*lanes d k"]) -> Float[Array, "*lanes d k"]:
        x = jnp.take_along_axis(b, self.permutation[..., None], -2)
        x = linalg.solve_triangular(self.lu, x, lower=True, unit_diagonal=True)
        return linalg.solve_triangular(self.lu, x)


def factorise(jacobian: Matrix, h: Float[Array, "*lanes"]) -> Inverse | Factors:
    """Its solutions are NaN unless the determinant is positive.

    Otherwise the matrix is singular, or has passed through that on the way from h = 0. Some mode
    then grows within a substep, and the rule would damp it at every level alike.
    """
    size, lanes = len(jacobian), range(2, jacobian.ndim)
    identity = jnp.expand_dims(jnp.eye(size, dtype=h.dtype), lanes)
    matrix = identity - h[None, None] * jacobian
    if size <= MOST_IN_LANES:
        inverse, is_positive = _invert(matrix)
        return Inverse(stored(jnp.where(is_positive[None, None], inverse, jnp.nan)))
    matrix = jnp.moveaxis(matrix, (0, 1), (-2, -1))
    lu, pivots, permutation = lax.linalg.lu(matrix)
    swaps = jnp.where(pivots == jnp.expand_dims(jnp.arange(size), range(h.ndim)), 1, -1)
    sign = jnp.prod(jnp.sign(jnp.diagonal(lu, 0, -2, -1)) * swaps, axis=-1)
    return Factors(matrix, jnp.where(sign[..., None, None] > 0, lu, jnp.nan), permutation)


def times(transposed: Matrix, b: Vectors) -> Vectors:
    """The products of a matrix with each of some vectors."""
    if len(transposed) > MOST_IN_LANES:
        return jnp.einsum("ji...,kj...->ki...", transposed, b, precision="highest")
    return add_up([column[None] * b[:, j, None] for j, column in enumerate(transposed)])


def diagonal(matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    """By a mask, since a gather would not vectorise across lanes."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), 0)


class _Elimination(NamedTuple):
    matrix: Matrix
    origins: Float[Array, "d *lanes"]
    """The first place of each row."""
    sign: Float[Array, "*lanes"]


def _invert(matrix: Matrix) -> tuple[Matrix, Bool[Array, "*lanes"]]:
    """The transposed inverse, and whether the determinant is positive.

    This is Gauss-Jordan elimination in place. Each lane has a pivot of its own, so rows are picked
    by masks. An entry is weighed by its mirror image across the diagonal: by its size alone, the
    units of the state would choose, and a small component could be found from a large one's digits.
    """
    size = len(matrix)
    places = jnp.arange(size, dtype=matrix.dtype)
    places = jnp.broadcast_to(jnp.expand_dims(places, range(1, matrix.ndim - 1)), matrix.shape[1:])

    def eliminate(k: Int[Array, ""], state: _Elimination) -> _Elimination:
        a, here = state.matrix, places == k
        column = lax.dynamic_index_in_dim(a, k, 1, keepdims=False, allow_negative_indices=False)
        own, size_of = stored(row(a, k)), jnp.abs(column)
        sizes = size_of * (jnp.abs(own) + jnp.finfo(a.dtype).eps * size_of)
        sizes = jnp.where(places >= k, sizes, -1)
        place = stored(jnp.min(jnp.where(sizes == stored(sizes.max(0))[None], places, size), 0))
        there = places == place[None]

        def swapped(x: Array) -> tuple[Array, Array]:
            return jnp.sum(jnp.where(there, x, 0), 0), jnp.where(there, row(x, k)[None], x)

        (pivot, column), (origin, origins) = swapped(column), swapped(state.origins)
        pivot, column = stored((pivot, column))
        top = functools.reduce(lambda x, i: jnp.where(place[None] == i, a[i], x), range(size), a[0])
        top = stored(jnp.where(here, 1, top) / pivot[None])
        rest = jnp.where(here[None], 0, jnp.where(there[:, None], own[None], a))
        a = jnp.where(here[:, None], top[None], rest - column[:, None] * top[None])
        sign = jnp.where(place == k, state.sign, -state.sign) * jnp.sign(pivot)
        return _Elimination(a, jnp.where(here, origin[None], origins), sign)

    start = _Elimination(matrix, places, jnp.ones_like(matrix[0, 0]))
    a, origins, sign = lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, start)
    # Swapping the rows of a matrix swaps the columns of its inverse.
    columns = [
        jnp.where(places[:, None] == origins[None, None, j], a[None, :, j], 0) for j in range(size)
    ]
    return add_up(columns), sign > 0
