"""Branches and loops for the numerics."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._arrays import select


def in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """True wherever the flag is, and maybe elsewhere. Lanes share it, so they can branch on it."""
    return _staged_any(flag)


@jax.jit
def _staged_any(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


def rarely(flag: Bool[Array, ""], fn: Callable[[], Any], otherwise: PyTree) -> Any:
    """A `cond` that is skipped when no lane takes it, even on an accelerator, which must wait."""

    def in_lanes() -> Any:
        return lax.cond(flag, fn, lambda: otherwise)

    return lax.cond(in_any_lane(flag), in_lanes, lambda: otherwise)


def reversible_loop(
    body: Callable[[Array, Any], Any],
    count: Int[ArrayLike, ""],
    most: int,
    start: PyTree,
    is_flat: bool = False,
) -> Any:
    """A `fori_loop` from zero that JAX can reverse, given a static bound on its count.

    A turn that no lane takes is skipped, unless it `is_flat`.
    """

    def turn(state: PyTree, i: Array) -> tuple[PyTree, None]:
        def taken(state: PyTree) -> PyTree:
            return select(i < count, body(i, state), state)

        if is_flat:
            return taken(state), None
        return lax.cond(in_any_lane(i < count), taken, lambda same: same, state), None

    return lax.scan(turn, start, jnp.arange(most, dtype=jnp.int32))[0]


def recomputed(fn: Callable[..., Any]) -> Callable[..., Any]:
    """For the body of a loop. Only its inputs are kept for the backward pass."""
    return jax.checkpoint(fn, prevent_cse=False)
