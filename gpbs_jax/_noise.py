"""Pseudo-random directions that are the same on every run, device and batch."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int


def noise(seed: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: np.dtype) -> Float[Array, "..."]:
    """Numbers of mean 0 and variance 1, of either sign and never near zero.

    This is the finaliser of MurmurHash3: `jax.random` would cost more than a segment does.
    """
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = index * np.uint32(0x9E3779B1) + (jnp.asarray(seed).astype(jnp.uint32) + 1) * 0x632BE5AB
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    uniform = (bits >> 8).astype(jnp.int32).astype(dtype) / 2**23 - 1
    return (uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(dtype)) * math.sqrt(12 / 13)
