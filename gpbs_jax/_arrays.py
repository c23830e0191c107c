"""Small operations on arrays that several parts of the package need."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree


def row(rows: Array | np.ndarray, index: Int[ArrayLike, ""]) -> Array:
    """`rows[index]`, or the nearest, without a gather in the common case of one row."""
    if len(rows) == 1:
        return jnp.asarray(rows[0])
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def add_up(terms: Iterable[Array]) -> Array:
    """Their sum in this order, with no leading zero for XLA to add."""
    return functools.reduce(jnp.add, terms)


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def with_tangent(value: Array, like: Array) -> Array:
    """The value of the first, with the derivatives of the second."""
    return lax.stop_gradient(value) + (like - lax.stop_gradient(like))


@jax.custom_jvp
def moving_as(value: Any, like: Any) -> Any:
    """The same for PyTrees. The second may be NaN, and is dead code unless it has a tangent."""
    return value


moving_as.defjvp(lambda primals, tangents: (moving_as(*primals), tangents[1]))


def column_norms(rows: Float[Array, "n d"]) -> Float[Array, " d"]:
    """Scaled so that the squares neither overflow nor underflow."""
    unit = jnp.max(jnp.abs(rows), axis=0) + jnp.finfo(rows.dtype).tiny
    return unit * jnp.sqrt(jnp.sum((rows / unit[None]) ** 2, axis=0))


def select(where: Array, new: PyTree, old: PyTree) -> Any:
    """`jnp.where` over PyTrees whose leaves end in the axes of `where`."""
    return jax.tree.map(
        lambda a, b: a if a is b else jnp.where(jnp.broadcast_to(where, jnp.shape(a)), a, b),
        new,
        old,
    )
