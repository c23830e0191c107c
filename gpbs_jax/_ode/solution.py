"""The result of a solve, and random draws of the true solution from its error bars."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._backend.jit import cached_jit
from .._flatten import Layout
from .._inputs import as_numbers
from .._status import Stats, Status, raise_on_failure
from .dense import Continuous
from .events.event import EventRecord
from .problem import Times


class Solution(eqx.Module):
    """The solution at the requested times. It is a PyTree, so `jit` and `vmap` can return it."""

    ts: Float[Array, " n"]
    ys: PyTree
    """The state, with a leading axis like `ts`; NaN where it was not reached."""
    std: PyTree | None
    """One standard deviation of the accumulated error of `ys`. Its gradient is zero."""
    refined: PyTree | None
    """The finer solution behind `std`, like `ys`. It can be differentiated."""
    status: Int[Array, ""]
    stats: Stats
    events: tuple[EventRecord, ...]
    t_end: Float[Array, ""]
    """Where the solve stopped, on the later side of `t0`: its last time, a terminal event, or a
    failure."""
    y_end: PyTree
    """The state there, even with `save`. At an event it is the state before any reset."""
    _t0: Float[Array, ""] = eqx.field(repr=False)
    _dense: Continuous | None = eqx.field(repr=False)
    _layout: Layout = eqx.field(static=True, repr=False)

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether the solve reached its last time, or a terminal event."""
        return self.status == Status.SUCCESS

    def raise_on_failure(self) -> None:
        """Raise RuntimeError, with the cause and a remedy, if any member failed."""
        raise_on_failure(self.status)

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> PyTree:
        """Joint draws of the true solution, with mean `ys` and deviation `std`.

        The result is like `ys`, with `shape` in front. Pass each draw through a later calculation
        to see the solver's part in its error. Members of a batch are independent.
        """
        if self.std is None:
            raise ValueError("sample needs a solve with error_bars=True.")
        shape = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
        elapsed = self.ts - self._t0[..., None]
        return _draws(key, shape, elapsed, self.ys, self.std, self.refined)

    def evaluate(self, t: Any, *, return_std: bool = False) -> PyTree:
        """The state at a time, or at an array of times; NaN outside the interval solved.

        It needs `dense=True`. With `return_std=True` the result is the pair `(y, std)`.
        """
        if self._dense is None:
            raise ValueError("evaluate(t) needs a solve with dense=True.")
        if return_std and self.std is None:
            raise ValueError("return_std=True needs a solve with error_bars=True.")
        if self.status.ndim:
            raise ValueError(
                "This Solution holds a batch. Use jax.vmap(lambda sol: sol.evaluate(t))(batch)."
            )
        y, std = _evaluate(
            self._dense, Times.of(as_numbers("t", t), self._layout.dtype), return_std
        )
        state = self._layout.unflatten(y)
        return state if std is None else (state, self._layout.unflatten_sizes(std))


@cached_jit
def _evaluate(dense: Continuous, t: Times, with_std: bool) -> tuple[Array, Array | None]:
    flat = dense.evaluate(jax.tree.map(jnp.ravel, t), with_std)
    return jax.tree.map(lambda x: x.reshape(*t.high.shape, x.shape[-1]), flat)


@functools.partial(jax.jit, static_argnums=1)
def _draws(
    key: PRNGKeyArray,
    shape: tuple[int, ...],
    elapsed: Float[Array, "*batch n"],
    ys: PyTree,
    std: PyTree,
    refined: PyTree,
) -> PyTree:
    """Joint draws of the true solution.

    A solve's error lies mostly along one direction, the gap between `ys` and `refined`. So one
    normal number multiplies that gap at every output. What is left of `std` has built up over many
    segments, so in each component it is correlated as a random walk from t0 is.
    """
    leaves, treedef = jax.tree.flatten(ys)
    first, *keys = jax.random.split(key, 1 + len(leaves))
    common = jax.random.normal(first, (*shape, *elapsed.shape[:-1]), jax.tree.leaves(std)[0].dtype)

    def draw(key: PRNGKeyArray, y: Array, std: Array, refined: Array) -> Array:
        std, gap = lax.stop_gradient((std, refined - y))
        fraction = jnp.where(jnp.abs(gap) > 0, jnp.minimum(jnp.abs(gap) / std, 1), 0)
        along_gap = jnp.where(fraction > 0, jnp.sign(gap) * fraction.astype(y.dtype), 0)
        walks = _walks(key, (*shape, *y.shape), y.dtype, lax.stop_gradient(elapsed), len(shape))

        def wide(x: Array) -> Array:
            return jnp.broadcast_to(x, walks.shape).astype(y.dtype)

        factor = jnp.expand_dims(common, range(common.ndim, walks.ndim))
        normal = wide(factor) * wide(along_gap) + wide(jnp.sqrt(1 - fraction**2)) * walks
        return wide(y) + wide(std) * normal

    return jax.tree.map(draw, treedef.unflatten(keys), ys, std, refined)


def _walks(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: jnp.dtype, elapsed: Array, num_draw_axes: int
) -> Array:
    """Brownian motions each way from t0, at the output times, each divided by its deviation."""
    axis = num_draw_axes + elapsed.ndim - 1
    elapsed = jnp.expand_dims(elapsed, [*range(num_draw_axes), *range(axis + 1, len(shape))])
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
