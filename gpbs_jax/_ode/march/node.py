"""The points of a mesh, and the segments between them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._arrays import row, select
from ..._schemes.base import Timing
from .knots import Change, Target
from .problem import Leg, Side


class Node(NamedTuple):
    """The `_low` parts hold what rounding dropped from the running sums."""

    t: Float[Array, ""]
    t_low: Float[Array, ""]
    y: Float[Array, " d"]
    y_low: Float[Array, " d"]
    jumps_passed: Int[Array, ""]
    memory: PyTree = None
    """What the stepper carries beside the state."""
    watch: PyTree = None
    """And what the watcher does."""

    def until(self, t: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return (t - self.t) - self.t_low

    def next_jump(self, side: Side) -> Float[Array, ""]:
        return _entry(side.jumps, self.jumps_passed, jnp.inf)

    def last_jump(self, side: Side) -> Float[Array, ""]:
        """Or zero, before the first."""
        return _entry(side.jumps, self.jumps_passed - 1, 0)

    def timing(
        self, side: Side, change: Change | None, is_exact: Array, ends_on_jump: Array
    ) -> Timing:
        """Of a segment from here."""
        opens = (self.t == self.last_jump(side)) & (self.t_low == 0)
        opens = opens if change is None else opens | change.opens_epoch
        return Timing(is_exact, opens, ends_on_jump if len(side.jumps) else None)

    def after(self, leg: Leg, segment: "Accepted") -> "Node":
        """The segment's end, before any change of state."""
        t, t_low = compensated_add(self.t, self.t_low, segment.length)
        low = self.y_low + leg.settings.variant.smallest * jnp.sign(lax.stop_gradient(self.y))
        y, y_low = compensated_add(self.y, low, segment.increment)
        node = Node(t, t_low, y, y_low, self.jumps_passed, segment.memory, segment.watch)
        if not len(leg.side.jumps):
            return node
        on_jump = node._replace(
            t=self.next_jump(leg.side), t_low=jnp.zeros_like(t), jumps_passed=self.jumps_passed + 1
        )
        return select(segment.ends_on_jump, on_jump, node)


class Accepted(NamedTuple):
    """The segment from the current node, once a trial has been accepted."""

    exists: Bool[Array, ""]
    length: Float[Array, ""]
    increment: Float[Array, " d"]
    ends_on_jump: Bool[Array, ""]
    path: Any
    """None in a march that has no paths."""
    has_path: Bool[Array, ""]
    asked: Any
    """As in `Knot`."""
    memory: PyTree
    watch: PyTree
    """These two are at its end."""
    change: Any = None
    """A `Change`, in a march that has any."""

    def holds(self, side: Side, node: Node, target: Target) -> Bool[Array, "*n"]:
        """Whether it reaches a target that is not behind it."""
        holds = target.since(node) <= self.length
        if target.epoch is not None:
            own = self.change.epoch.astype(target.epoch.dtype)
            holds = (target.epoch < own) | (target.epoch == own) & (
                holds | self.change.closes_epoch
            )
        elif side.impulses is not None:
            # An output at the very time of an impulse sees the new state.
            holds &= ~self.ends_on_jump | (target.t < node.next_jump(side))
        return self.exists & holds


def _entry(rows: Float[Array, " n"], index: Int[Array, ""], beyond: float) -> Float[Array, ""]:
    if not len(rows):
        return jnp.asarray(beyond, rows.dtype)
    return jnp.where((index >= 0) & (index < len(rows)), row(rows, jnp.maximum(index, 0)), beyond)


def compensated_add(high: Array, low: Array, term: Array) -> tuple[Array, Array]:
    """Knuth's two-sum. Derivatives flow through the high part."""
    term = term + low
    total = high + term
    taken = total - high
    return total, lax.stop_gradient((high - (total - taken)) + (term - taken))
