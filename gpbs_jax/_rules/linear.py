"""Solve (I - hJ) x = b on every level of a segment, for matrices that may carry axes of lanes.

Beside a rate k, rounding in I - hJ moves the slow modes by eps h k. Were that done afresh on each
level, extrapolation would amplify it. So it is done once, in the resolvent R = (I - gJ)^-1 for a g
just above the longest substep. With r = h / g,

    (I - hJ)^-1 = (r I + (1 - r) R)^-1 R

where the eigenvalues of the bracket lie between r and 1, however stiff J is. The rounding in R
amounts to another J, the same on all levels, and the rule's error is a series in h for any J.

A call to LAPACK costs more than a small system's arithmetic, and keeps the march's loop from being
one kernel. So those are inverted by elementwise operations, which vectorise across the lanes.

Solutions are NaN unless the determinant is positive. Otherwise I - hJ is singular, or has passed
through that on the way from h = 0. Some mode then grows within a substep, and the rule would damp
it at every level alike.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jax.scipy import linalg
from jaxtyping import Array, Bool, Float, Int

from .._arrays import add_up
from .._backend.fusion import stored
from .._backend.loops import in_any_lane

# Up to this size, inverses in lanes took less time than LAPACK on one member at a time.
MOST_IN_LANES = 24
# Up to this size, a product of the two matrices costs less than applying both on each substep.
_MOST_MULTIPLIED = 8
# g over the longest substep. It is irrational, so that round entries of R give no zero pivot.
_SHIFT = 2**0.125
# Rounding is a concern once R magnifies it by eps to this power. Below that it cost few segments.
_ILL_CONDITIONED = -0.4

Matrix = Float[Array, "d d *lanes"]
Vectors = Float[Array, "k d *lanes"]
Solver = Callable[[Vectors], Vectors]


class Resolvent(NamedTuple):
    jacobian: Matrix
    shift: Float[Array, "*lanes"]
    """g."""
    transposed: Matrix
    """R."""
    sizes: Float[Array, "d *lanes"]
    """Of the components, once R has passed each on to the others."""
    is_ill_conditioned: Bool[Array, "*lanes"]
    """Whether slow changes are what is left of far larger terms, as beside a fast equilibrium."""
    may_be_ill_conditioned: Bool[Array, "*lanes"]
    """In some lane. Asking that on every substep would cost a small system a sixth of its time."""

    @classmethod
    def of(cls, jacobian: Matrix, longest: Float[Array, ""], y: Float[Array, " d"]) -> Self:
        """For one member, at the state y."""
        shift, identity = _SHIFT * longest, _identity(jacobian)
        matrix = identity - shift * jacobian
        if len(matrix) <= MOST_IN_LANES:
            transposed = _invert(matrix.T, pivots=True)
        else:
            # LAPACK's pivots depend on the units of the state. One refinement makes up for that.
            solve = _factorise(matrix)
            transposed = solve(identity)
            transposed += solve(identity - times(matrix.T, transposed))
        own = jnp.abs(y)[None]
        terms = stored(times(jnp.abs(shift * jacobian).T, own))
        sizes, passed = times(jnp.abs(transposed), jnp.concatenate([own, terms]))
        limit = float(jnp.finfo(y.dtype).eps) ** _ILL_CONDITIONED
        is_ill = jnp.any(passed > limit * sizes)
        return cls(jacobian, shift, transposed, sizes, is_ill, in_any_lane(is_ill))

    def __call__(self, b: Vectors) -> Vectors:
        return times(self.transposed, b)

    def at(self, h: Float[Array, "*lanes"]) -> Solver:
        r = jnp.where(self.shift == 0, 1, h / self.shift)[None, None]
        blend = r * _identity(self.transposed) + (1 - r) * self.transposed
        if len(blend) <= MOST_IN_LANES:
            inverse = _invert(blend, pivots=False)
            if len(blend) <= _MOST_MULTIPLIED:
                return functools.partial(times, stored(times(inverse, self.transposed)))
            return lambda b: times(inverse, stored(self(b)))
        # In these units no entry is much above 1, so LAPACK's pivots do no harm.
        largest, info = jnp.max(self.sizes, 0, keepdims=True), jnp.finfo(blend.dtype)
        weights = jnp.where(self.sizes > info.tiny**0.5 * largest, largest / self.sizes, 1)
        solve = _factorise((weights[None] * blend).swapaxes(0, 1))
        return lambda b: solve(weights[None] * self(b))


def times(transposed: Matrix, b: Vectors) -> Vectors:
    """The products of a matrix with each of some vectors."""
    if len(transposed) > MOST_IN_LANES:
        return jnp.einsum("ji...,kj...->ki...", transposed, b, precision="highest")
    return add_up([column[None] * b[:, j, None] for j, column in enumerate(transposed)])


def diagonal(matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    """By a mask, since a gather would not vectorise across lanes."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), 0)


def _identity(like: Matrix) -> Matrix:
    return jnp.expand_dims(jnp.eye(len(like), dtype=like.dtype), range(2, like.ndim))


def _factorise(matrix: Matrix) -> Solver:
    """By LAPACK, which wants lanes first."""
    lu, pivots, permutation = lax.linalg.lu(jnp.moveaxis(matrix, (0, 1), (-2, -1)))
    places = jnp.expand_dims(jnp.arange(len(matrix)), range(pivots.ndim - 1))
    signs = jnp.sign(jnp.diagonal(lu, 0, -2, -1)) * jnp.where(pivots == places, 1, -1)
    lu = jnp.where(jnp.prod(signs, axis=-1)[..., None, None] > 0, lu, jnp.nan)

    def solve(b: Vectors) -> Vectors:
        x = jnp.take_along_axis(jnp.moveaxis(b, (0, 1), (-1, -2)), permutation[..., None], -2)
        x = linalg.solve_triangular(lu, x, lower=True, unit_diagonal=True)
        return jnp.moveaxis(linalg.solve_triangular(lu, x), (-1, -2), (0, 1))

    return solve


class _Elimination(NamedTuple):
    matrix: Matrix
    sign: Float[Array, "*lanes"]
    candidates: Float[Array, "d *lanes"] | None
    """For the next pivot: the diagonal, with NaN in the places that have had their turn."""


def _invert(matrix: Matrix, pivots: bool) -> Matrix:
    """By Gauss-Jordan elimination in place, along the diagonal, which does not depend on units.

    If it `pivots`, the fastest component goes first, before its rate can swamp the others. Each
    lane then has an order of its own, so rows are picked by masks.
    """
    size = len(matrix)
    places = lax.broadcasted_iota(matrix.dtype, matrix.shape[1:], 0)

    def eliminate(k: Int[Array, ""], state: _Elimination) -> _Elimination:
        a, sign, candidates = state
        # With a mask that all lanes shared, the update would not vectorise.
        place = k * jnp.abs(sign)
        if candidates is not None:
            sizes = jnp.where(jnp.isnan(candidates), -1, jnp.abs(candidates))
            place = jnp.min(jnp.where(sizes == stored(sizes.max(0))[None], places, size), 0)
            place = stored(place)

        def pick(x: Array, axis: int = 0) -> Array:
            if candidates is None:
                return lax.dynamic_index_in_dim(x, k, axis, False, allow_negative_indices=False)
            parts = jnp.unstack(x, axis=axis)
            return functools.reduce(
                lambda x, i: jnp.where(place == i, parts[i], x), range(size), parts[0]
            )

        here, top = places == place[None], stored(pick(a))
        pivot = pick(top)
        top = stored(jnp.where(here, 1, top) / pivot[None])
        column = stored(jnp.where(here, -1, pick(a, 1)))
        a = jnp.where(here[:, None] | here[None], 0, a) - column[:, None] * top[None]
        if candidates is not None:
            candidates = jnp.where(here, jnp.nan, candidates - column * top)
        return _Elimination(a, sign * jnp.sign(pivot), candidates)

    start = _Elimination(matrix, jnp.ones_like(matrix[0, 0]), diagonal(matrix) if pivots else None)
    inverse, sign, _ = lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, start)
    return stored(jnp.where(sign[None, None] > 0, inverse, jnp.nan))
