"""The points of a mesh, and the segments between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._arrays import row
from ..._rules.path import Path, increments
from ..._tracing.vectorise import select
from .knots import Mark
from .leg import Side


class Agenda(NamedTuple):
    """What a node knows of the changes of state to come. Each is a segment of no length."""

    mark: Mark
    due: Float[Array, " 1+resets"]
    """For the impulse and each reset that is due here, its sign; otherwise zero."""
    lookout: PyTree
    """The search for resets."""

    @classmethod
    def of(cls, stage: Int[Array, ""], due: Array, velocity: Array, lookout: PyTree) -> "Agenda":
        change = jnp.int32(0)
        for i in reversed(range(len(due))):
            change = jnp.where(due[i] != 0, due[i].astype(jnp.int32) * (i + 1), change)
        return cls(Mark(stage, change, velocity), due, lookout)


class Sequel(NamedTuple):
    """What follows a segment, in a march that may change its state."""

    agenda: Agenda
    y: Float[Array, " d"]
    """The new state, if the segment is a change."""
    limit: Float[Array, ""]
    """Outputs from this time on see a later state."""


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
    sequel: Sequel | None = None

    def holds(self, node: "Node", times: Array, epochs: Array | None) -> Bool[Array, "*n"]:
        """Whether it reaches some targets."""
        is_inside = node.until(times) <= self.length
        if self.sequel is None or node.agenda is None:
            return self.exists & is_inside
        holds = is_inside & (times < self.sequel.limit)
        if epochs is not None:
            own = node.agenda.mark.epoch.astype(epochs.dtype)
            is_pinned = (epochs < own) | (epochs == own) & (is_inside | node.is_changing)
            holds = jnp.where(jnp.isnan(epochs), holds, is_pinned)
        return self.exists & holds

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
    agenda: Agenda | None = None

    @property
    def is_changing(self) -> Bool[Array, ""]:
        return jnp.bool_(False) if self.agenda is None else self.agenda.mark.change != 0

    @property
    def epoch(self) -> Int[Array, ""]:
        return jnp.int32(0) if self.agenda is None else self.agenda.mark.epoch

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
        if (sequel := segment.sequel) is not None:
            y, y_low = select(self.is_changing, (sequel.y, jnp.zeros_like(y)), (y, y_low))
            node = node._replace(y=y, y_low=y_low, agenda=sequel.agenda)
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
