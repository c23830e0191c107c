"""The result of a solve."""

import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._backend.jit import cached_jit
from .._flatten import Layout
from .._inputs import as_numbers
from .._status import Stats, Status, raise_on_failure
from .dense import Interval
from .draws import draws
from .events.event import EventRecord
from .march.times import Times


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
    """The state there, even with `save`. At an event it is that before any reset."""
    _t0: Float[Array, ""] = eqx.field(repr=False)
    _dense: Interval | None = eqx.field(repr=False)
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
        to see the solver's share of its error. Members of a batch are independent.
        """
        if self.std is None:
            raise ValueError("sample needs a solve with error_bars=True.")
        shape = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
        elapsed = self.ts - self._t0[..., None]
        return draws(key, shape, elapsed, self.ys, self.std, self.refined)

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
def _evaluate(dense: Interval, t: Times, with_std: bool) -> tuple[Array, Array | None]:
    flat = dense.evaluate(jax.tree.map(jnp.ravel, t), with_std)
    return jax.tree.map(lambda x: x.reshape(*t.high.shape, x.shape[-1]), flat)
