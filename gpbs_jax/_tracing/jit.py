"""The cache of compiled programs behind the entry points."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

T = TypeVar("T")


def cached_jit(fn: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit`, which keeps nothing while JAX looks for leaks, like JAX's own caches.

    Its key holds the user's functions, and so any tracer that they close over.
    """
    cached = eqx.filter_jit(fn)

    @functools.wraps(fn)
    def call(*args: Any) -> T:
        if jax.config.jax_check_tracer_leaks:  # pyright: ignore[reportAttributeAccessIssue]
            return jax.jit(lambda: fn(*jax.tree.map(_on_device, args)))()
        return cached(*args)

    return call


def _on_device(leaf: Any) -> Any:
    return jax.numpy.asarray(leaf) if eqx.is_array(leaf) else leaf
