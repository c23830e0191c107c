"""From a function to its derivatives along some directions, and back."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

Indices = tuple[tuple[int, ...], ...]
"""For each derivative, the directions in which it is taken. The highest order is last."""


def derivatives(
    fn: Callable[[Any], Array], point: PyTree, directions: PyTree, indices: Indices
) -> Float[Array, "*batch e"]:
    """`fn` and then each derivative, along the last axis. Directions are stacked on the first."""

    def deepen(lower: Callable[[Any], list[Array]]) -> Callable[[Any], list[Array]]:
        def deeper(point: PyTree) -> list[Array]:
            def along(direction: PyTree) -> tuple[list[Array], Array]:
                values, slopes = jax.jvp(lower, (point,), (direction,))
                return values, slopes[-1]

            values, highest = jax.vmap(along, out_axes=(None, 0))(directions)
            return [*values, highest]

        return deeper

    tensors = functools.reduce(lambda lower, _: deepen(lower), indices[-1], lambda x: [fn(x)])(
        point
    )
    return jnp.concatenate([tensors[len(index)][index] for index in ((), *indices)], axis=-1)


def polynomial(
    stacked: Float[Array, "*batch e"], t: Float[Array, " k"], indices: Indices
) -> Float[Array, "*batch d"]:
    """The Taylor polynomial of what `derivatives` returned, at t along each direction."""
    indices, order = ((), *indices), len(indices[-1])
    padded = np.array([index + (len(t),) * (order - len(index)) for index in indices])
    factorials = [
        math.prod(math.factorial(index.count(i)) for i in set(index)) for index in indices
    ]
    weights = functools.reduce(jnp.multiply, [jnp.append(t, 1)[column] for column in padded.T])
    weights /= jnp.asarray(factorials, t.dtype)
    return jnp.sum(stacked.reshape(*stacked.shape[:-1], len(indices), -1) * weights[:, None], -2)
