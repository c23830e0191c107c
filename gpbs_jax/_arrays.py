"""Small operations on arrays and PyTrees that several parts of the package need."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

GOLDEN = (5**0.5 - 1) / 2
"""0.618..., the fraction that is furthest from every ratio of small whole numbers."""


def row(rows: Array | np.ndarray, index: Int[ArrayLike, ""]) -> Array:
    """`rows[index]`. An index outside the array gets the nearest row."""
    if len(rows) == 1:
        return jnp.asarray(rows[0])
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def set_row(rows: PyTree, index: Int[ArrayLike, ""], new: PyTree) -> Any:
    """`rows.at[index].set(new)` on each leaf, for an index that is inside the array."""

    def set_one(rows: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, new, index, 0, allow_negative_indices=False)

    return jax.tree.map(set_one, rows, new)


def select(where: ArrayLike, new: PyTree, old: PyTree) -> Any:
    """`jnp.where` on each leaf of two PyTrees."""
    return jax.tree.map(
        lambda a, b: a if a is b else jnp.where(jnp.broadcast_to(where, jnp.shape(a)), a, b),
        new,
        old,
    )


def add_up(terms: Iterable[Array]) -> Array:
    """The sum of some arrays, taken in their order and with no leading zero."""
    return functools.reduce(jnp.add, terms)


def matmul(a: Array | np.ndarray, b: Array) -> Array:
    """`a @ b` in the dtype of `b`, at the full precision of that dtype."""
    return jnp.matmul(jnp.asarray(a, b.dtype), b, precision="highest")


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def column_norms(rows: Float[Array, "n d"]) -> Float[Array, " d"]:
    """The 2-norm of each column, scaled so that the squares neither overflow nor underflow."""
    unit = jnp.max(jnp.abs(rows), axis=0) + jnp.finfo(rows.dtype).tiny
    return unit * jnp.sqrt(jnp.sum((rows / unit[None]) ** 2, axis=0))


def compensated_add(high: Array, low: Array, term: Array) -> tuple[Array, Array]:
    """(high + low) + term by Knuth's two-sum: the rounded total, and what the rounding dropped.

    Derivatives flow through the total alone.
    """
    term = term + low
    total = high + term
    taken = total - high
    return total, lax.stop_gradient((high - (total - taken)) + (term - taken))


def with_tangent(value: Array, like: Array) -> Array:
    """An array with the value of `value` and the derivatives of `like`, which must be finite."""
    return lax.stop_gradient(value) + (like - lax.stop_gradient(like))


@jax.custom_jvp
def moving_as(value: Any, like: Any) -> Any:
    """`with_tangent` for PyTrees. `like` may be NaN, and is not computed unless differentiated."""
    return value


moving_as.defjvp(lambda primals, tangents: (moving_as(*primals), tangents[1]))


def pseudo_random(
    seed: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: np.dtype
) -> Float[Array, "..."]:
    """Pseudo-random numbers of mean 0 and variance 1 that are never near zero.

    They are the same on every run, device and batch. The bits come from the finaliser of
    MurmurHash3, since `jax.random` would cost more than a step does.
    """
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = index * np.uint32(0x9E3779B1) + (jnp.asarray(seed).astype(jnp.uint32) + 1) * 0x632BE5AB
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    uniform = (bits >> 8).astype(jnp.int32).astype(dtype) / 2**23 - 1
    return (uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(dtype)) * math.sqrt(12 / 13)
