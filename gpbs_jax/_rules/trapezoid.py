"""The trapezoid rule on [0, 1]: many levels from one set of samples, or one level of any size."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

# Samples taken at once by a level whose size is traced: enough to fill vector registers, few enough
# that the early levels waste little.
_BATCH = 32


def shared_weights(intervals: int, counts: Sequence[int]) -> Float[np.ndarray, "k intervals+1"]:
    """The weights of rules with these numbers of steps, on one grid that each of them divides."""
    weights = np.zeros((len(counts), intervals + 1))
    for row, n in zip(weights, counts, strict=True):
        row[:: intervals // n] = 1 / n
    weights[:, [0, -1]] /= 2
    return weights


@dataclasses.dataclass(frozen=True, eq=False)
class Trapezoid:
    """A base rule for a function whose values at 0 and 1 are known already."""

    sample: Callable[[Float[Array, " m"]], Float[Array, "m d"]]
    ends: tuple[Float[Array, " d"], Float[Array, " d"]]

    stride: int = 1
    exponent: int = 2

    def __call__(self, n: Int[ArrayLike, ""], /) -> Float[Array, " d"]:
        n = jnp.asarray(n, jnp.int32)
        dtype = self.ends[0].dtype

        def add_batch(batch: Int[Array, ""], total: Float[Array, " d"]) -> Float[Array, " d"]:
            i = 1 + batch * _BATCH + jnp.arange(_BATCH, dtype=jnp.int32)
            values = self.sample(jnp.minimum(i, n - 1).astype(dtype) / n.astype(dtype))
            return total + jnp.sum(jnp.where((i < n)[:, None], values, 0), axis=0)

        batches = (n + _BATCH - 2) // _BATCH
        total = lax.fori_loop(jnp.int32(0), batches, add_batch, (self.ends[0] + self.ends[1]) / 2)
        return total / n.astype(dtype)
