"""Dense linear algebra for the stiff scheme, in forms that vectorise across members.

A call to LAPACK costs more than the arithmetic of a small system, and keeps the integration loop
from compiling as one kernel. So matrices of up to `MAX_ELEMENTWISE` rows are multiplied and
inverted by elementwise operations, and only larger ones go to LAPACK.

Right-hand sides are the rows of a matrix B, so that applying a matrix A to all of them is B A^T.
That is why the functions here take A transposed.

Every solution is NaN unless the determinant is positive, for a reason that `_schemes/stiff.py`
gives.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy import linalg
from jaxtyping import Array, Float, Int

from .._arrays import add_up
from .fusion import stored

# Up to MAX_ELEMENTWISE rows, elementwise inverses took less time than LAPACK on one member at a
# time.
MAX_ELEMENTWISE = 24
# Up to _MAX_PREMULTIPLIED rows, the product of two matrices costs less than applying both of them
# on every substep.
_MAX_PREMULTIPLIED = 8

Matrix = Float[Array, "d d"]
Vectors = Float[Array, "k d"]
Solver = Callable[[Vectors], Vectors]


def times(transposed: Matrix, b: Vectors) -> Vectors:
    """A b for each row b, given A^T."""
    if len(transposed) > MAX_ELEMENTWISE:
        return jnp.einsum("ji,kj->ki", transposed, b, precision="highest")
    return add_up([column[None] * b[:, j, None] for j, column in enumerate(transposed)])


def diagonal(matrix: Matrix) -> Float[Array, " d"]:
    """The diagonal, picked by a mask, since a gather would not vectorise."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), 0)


def inverse(transposed: Matrix) -> Matrix:
    """(A^-1)^T, given A^T. Its accuracy does not depend on the units of the components."""
    if len(transposed) <= MAX_ELEMENTWISE:
        return _gauss_jordan(transposed, pivots=True)
    # LAPACK's pivots depend on the units. One step of iterative refinement makes up for that.
    solve, identity = _factorise(transposed.T), jnp.eye(len(transposed), dtype=transposed.dtype)
    first = solve(identity)
    return first + solve(identity - times(transposed, first))


def solver(left: Matrix, right: Matrix, sizes: Float[Array, " d"]) -> Solver:
    """The function b -> L^-1 R b, given L^T and R^T.

    L must be well conditioned once each component is measured in units of its entry in `sizes`.
    """
    if len(left) <= _MAX_PREMULTIPLIED:
        return functools.partial(times, stored(times(_gauss_jordan(left, pivots=False), right)))
    if len(left) <= MAX_ELEMENTWISE:
        inverted = _gauss_jordan(left, pivots=False)
        return lambda b: times(inverted, stored(times(right, b)))
    # With these weights on its rows, no entry of L is much above 1, so LAPACK's pivots do no harm.
    largest, tiny = jnp.max(sizes, keepdims=True), jnp.finfo(left.dtype).tiny
    weights = jnp.where(sizes > tiny**0.5 * largest, largest / sizes, 1)[None]
    solve = _factorise((weights * left).T)
    return lambda b: solve(weights * times(right, b))


def _factorise(matrix: Matrix) -> Solver:
    """The function b -> A^-1 b, by LAPACK's LU factorisation of A."""
    lu, pivots, permutation = lax.linalg.lu(matrix)
    signs = jnp.sign(jnp.diagonal(lu)) * jnp.where(pivots == jnp.arange(len(matrix)), 1, -1)
    lu = jnp.where(jnp.prod(signs) > 0, lu, jnp.nan)

    def solve(b: Vectors) -> Vectors:
        x = jnp.take_along_axis(b.T, permutation[:, None], 0)
        x = linalg.solve_triangular(lu, x, lower=True, unit_diagonal=True)
        return linalg.solve_triangular(lu, x).T

    return solve


class _Elimination(NamedTuple):
    matrix: Matrix
    sign: Float[Array, ""]
    """The sign of the product of the pivots so far."""
    candidates: Float[Array, " d"] | None
    """The diagonal, from which the next pivot is chosen. Entries that have been pivots are NaN."""


def _gauss_jordan(matrix: Matrix, pivots: bool) -> Matrix:
    """The inverse, by Gauss-Jordan elimination in place, with pivots on the diagonal only.

    The diagonal does not depend on the units of the components. With `pivots`, the largest diagonal
    entry goes first, so the fastest component is eliminated before its rate can swamp the others.
    Each member then has an order of its own, so rows are picked by masks.
    """
    size = len(matrix)
    places = lax.iota(matrix.dtype, size)

    def eliminate(k: Int[Array, ""], state: _Elimination) -> _Elimination:
        a, sign, candidates = state
        # The factor makes the masks depend on the member. With masks that all members shared, LLVM
        # would not vectorise the update.
        place = k * jnp.abs(sign)
        if candidates is not None:
            sizes = jnp.where(jnp.isnan(candidates), -1, jnp.abs(candidates))
            place = stored(jnp.min(jnp.where(sizes == stored(sizes.max())[None], places, size)))

        def pick(x: Array, axis: int = 0) -> Array:
            if candidates is None:
                return lax.dynamic_index_in_dim(x, k, axis, False, allow_negative_indices=False)
            parts = jnp.unstack(x, axis=axis)
            return functools.reduce(
                lambda picked, i: jnp.where(place == i, parts[i], picked), range(size), parts[0]
            )

        is_pivot, pivot_row = places == place[None], stored(pick(a))
        pivot = pick(pivot_row)
        pivot_row = stored(jnp.where(is_pivot, 1, pivot_row) / pivot[None])
        column = stored(jnp.where(is_pivot, -1, pick(a, 1)))
        a = jnp.where(is_pivot[:, None] | is_pivot[None], 0, a) - column[:, None] * pivot_row[None]
        if candidates is not None:
            candidates = jnp.where(is_pivot, jnp.nan, candidates - column * pivot_row)
        return _Elimination(a, sign * jnp.sign(pivot), candidates)

    start = _Elimination(matrix, jnp.ones_like(matrix[0, 0]), diagonal(matrix) if pivots else None)
    inverted, sign, _ = lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, start)
    return stored(jnp.where(sign > 0, inverted, jnp.nan))
