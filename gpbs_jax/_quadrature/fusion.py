"""Stop XLA:CPU from copying one calculation into each of its consumers.

It would copy the integrand five times, and a step's decisions once for each field of the state,
which doubles the time to compile and to run. In JAX 0.10 it ignores `optimization_barrier`. But it
never copies a division, and cannot know that this one is by 1.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")


def stored(tree: T, number: Array) -> T:
    """Floats, flags and small counts, each computed once. `number` is any traced float."""
    one = jnp.where(jnp.isnan(number), 2, 1).astype(number.dtype)
    return jax.tree.map(lambda x: (x.astype(one.dtype) / one).astype(x.dtype), tree)
