"""The points of a mesh, and the segments between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._arrays import row
from ..._rules.path import Path, increments
from ..._tracing.vectorise import select
from .leg import Side


class Accepted(NamedTuple):
    """The segment from the current node, once a trial has been accepted."""

    exists: Bool[Array, ""]
    length: Float[Array, ""]
    increment: Float[Array, " d"]
    ends_on_jump: Bool[Array, ""]
    memory: PyTree
    """At its end."""
    path: Path | None
    has_path: Bool[Array, ""]

    def read(self, side: Side, offsets: Float[Array, " n"]) -> Float[Array, "n d"]:
        """The change of state at some offsets into the segment, from its path."""
        assert self.path is not None
        lengths = side.direction * offsets, side.direction * self.length
        return increments(self.path.coefficients, self.path.tilt, *lengths)


class Node(NamedTuple):
    """The `_low` parts hold what rounding dropped from the running sums."""

    t: Float[Array, ""]
    t_low: Float[Array, ""]
    y: Float[Array, " d"]
    y_low: Float[Array, " d"]
    jumps_passed: Int[Array, ""]
    memory: PyTree
    """What the stepper carries beside the state."""

    def until(self, t: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return (t - self.t) - self.t_low

    def next_jump(self, side: Side) -> Float[Array, ""]:
        return _entry(side.jumps, self.jumps_passed, jnp.inf)

    def last_jump(self, side: Side) -> Float[Array, ""]:
        """Or zero, before the first."""
        return _entry(side.jumps, self.jumps_passed - 1, 0)

    def after(self, side: Side, segment: Accepted, moves_on: ArrayLike = True) -> "Node":
        """The end of the segment, if it exists and the march moves on."""
        t, t_low = _compensated_add(self.t, self.t_low, segment.length)
        y, y_low = _compensated_add(self.y, self.y_low, segment.increment)
        node = Node(t, t_low, y, y_low, self.jumps_passed, segment.memory)
        if len(side.jumps):
            on_jump = node._replace(t=self.next_jump(side), t_low=jnp.zeros_like(t))
            on_jump = on_jump._replace(jumps_passed=self.jumps_passed + 1)
            node = select(segment.ends_on_jump, on_jump, node)
        return select(segment.exists & moves_on, node, self)


def _entry(rows: Float[Array, " n"], index: Int[Array, ""], beyond: float) -> Float[Array, ""]:
    if not len(rows):
        return jnp.asarray(beyond, rows.dtype)
    return jnp.where((index >= 0) & (index < len(rows)), row(rows, jnp.maximum(index, 0)), beyond)


def _compensated_add(high: Array, low: Array, term: Array) -> tuple[Array, Array]:
    """Knuth's two-sum. Derivatives flow through the high part."""
    term = term + low
    total = high + term
    taken = total - high
    return total, lax.stop_gradient((high - (total - taken)) + (term - taken))
