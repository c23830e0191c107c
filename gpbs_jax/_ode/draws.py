"""Joint draws of the true solution.

A solve's error lies mostly along one direction, the gap between `ys` and `refined`. So one normal
number multiplies that gap at every output. What is left of `std` has built up from many segments,
so in each component it is correlated as a random walk from t0 is.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree


@functools.partial(jax.jit, static_argnums=1)
def draws(
    key: PRNGKeyArray,
    shape: tuple[int, ...],
    elapsed: Float[Array, "*batch n"],
    ys: PyTree,
    std: PyTree,
    refined: PyTree,
) -> PyTree:
    leaves, treedef = jax.tree.flatten(ys)
    first, *keys = jax.random.split(key, 1 + len(leaves))
    common = jax.random.normal(first, (*shape, *elapsed.shape[:-1]), jax.tree.leaves(std)[0].dtype)

    def draw(key: PRNGKeyArray, y: Array, std: Array, refined: Array) -> Array:
        std, gap = lax.stop_gradient((std, refined - y))
        share = jnp.where(jnp.abs(gap) > 0, jnp.minimum(jnp.abs(gap) / std, 1), 0)
        along = jnp.where(share > 0, jnp.sign(gap) * share.astype(y.dtype), 0)
        walks = _walks(key, (*shape, *y.shape), y.dtype, lax.stop_gradient(elapsed), len(shape))

        def wide(x: Array) -> Array:
            return jnp.broadcast_to(x, walks.shape).astype(y.dtype)

        factor = jnp.expand_dims(common, range(common.ndim, walks.ndim))
        return wide(y) + wide(std) * (
            wide(factor) * wide(along) + wide(jnp.sqrt(1 - share**2)) * walks
        )

    return jax.tree.map(draw, treedef.unflatten(keys), ys, std, refined)


def _walks(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: jnp.dtype, elapsed: Array, before: int
) -> Array:
    """Brownian motions each way from t0, over their deviations. The draws' axes come `before`."""
    axis = before + elapsed.ndim - 1
    elapsed = jnp.expand_dims(elapsed, [*range(before), *range(axis + 1, len(shape))])
    order = jnp.argsort(jnp.abs(elapsed), axis)
    along = jnp.take_along_axis(elapsed, order, axis)
    steps, total = jax.random.normal(key, shape, dtype), jnp.zeros(shape, dtype)
    for side in (along, -along):
        distance = lax.cummax(jnp.maximum(side, 0), axis)
        lengths = jnp.diff(distance, axis=axis, prepend=0)
        walk = jnp.cumsum(jnp.sqrt(lengths).astype(dtype) * steps, axis)
        total = jnp.where(side > 0, walk * lax.rsqrt(distance).astype(dtype), total)
    total = jnp.where(along == 0, steps, total)
    return jnp.take_along_axis(total, jnp.argsort(order, axis), axis)
