"""Checkpoints: accepted segments that are kept, so that the loop can be taken up again from them.

Dense output and the derivatives in many inputs both need the whole solution later. To keep every
segment would take memory for `max_steps` of them. So a solve keeps a fixed number N, evenly spaced
among however many segments there turn out to be, and `replay.py` finds the rest again.

Segment j is written to row j mod N if the *separation* divides j, and the separation doubles
whenever j reaches N separations. Since N is odd, the rows that a doubling frees are just those that
the later segments take. At the end, at least half of the rows are in use.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import row
from .._backend.packing import Packed, pack
from .._schemes.system import Scalar
from .problem import Target
from .state import Change, Lengths, Node, State


class Trial(NamedTuple):
    """What the last trial was asked, and the state of the controller and scheme before it."""

    length: Scalar
    is_exact: Bool[Array, ""]
    lengths: Lengths
    carry: PyTree


class SegmentRecord(NamedTuple):
    """All that is needed to take one accepted step again. The reverse pass tapes these."""

    node: Node
    """The start, without its `memory` and `detector`. `t` is infinite in an unused record."""
    length: Scalar
    """The length that was asked for."""
    is_exact: Bool[Array, ""]
    ends_on_jump: Bool[Array, ""]
    iterations: Int[Array, ""]
    """See `Interpolant.iterations`. It is zero if the segment had no interpolant."""
    change: Change | None

    @classmethod
    def of(cls, state: State) -> "SegmentRecord":
        """The record of the state's accepted segment."""
        segment, trial, iterations = state.accepted, state.last_trial, jnp.int32(0)
        if segment.interpolant is not None:
            iterations = jnp.where(segment.has_interpolant, segment.interpolant.iterations, 0)
        node = state.node._replace(memory=None, detector=None)
        return cls(
            node, trial.length, trial.is_exact, segment.ends_on_jump, iterations, segment.change
        )

    def precedes(self, target: Target) -> Bool[Array, "*n"]:
        """Whether a target lies in this segment or a later one.

        A target on the node itself belongs to the segment before, unless it is on a new arc.
        """
        is_later = target.since(self.node) > 0
        if self.change is None or target.arc is None:
            return is_later
        arc = self.change.arc.astype(target.arc.dtype)
        is_later = jnp.where(target.arc == arc, is_later | self.change.starts_arc, target.arc > arc)
        return is_later & (self.node.t < jnp.inf)


class Checkpoint(NamedTuple):
    """A segment, and all that the loop needs in order to take it again and go on from there."""

    record: SegmentRecord
    lengths: Lengths
    carry: PyTree
    detector: PyTree
    memory: Float[Array, " m"] | None
    """`Node.memory`, flattened. Its size depends on the order of the derivative being taken."""


def checkpoint_row(state: State) -> Packed:
    """The state's accepted segment, as a row of the table that the loop writes."""
    trial, node = state.last_trial, state.node
    rest = trial.lengths, trial.carry, node.detector
    memory = None if node.memory is None else pack(node.memory).data
    return pack((pack(SegmentRecord.of(state)), pack(rest), memory))


class Spacing(NamedTuple):
    """Which segments become checkpoints."""

    num_accepted: Int[Array, ""]
    separation: Int[Array, ""]
    is_due: Bool[Array, ""]
    """Whether the last accepted segment is a checkpoint that has yet to be written."""

    @classmethod
    def start(cls) -> "Spacing":
        return cls(jnp.int32(0), jnp.int32(1), jnp.bool_(False))

    def after(self, is_accepted: Bool[Array, ""], num_rows: int) -> "Spacing":
        is_full = is_accepted & (self.num_accepted == num_rows * self.separation)
        separation = jnp.where(is_full, 2 * self.separation, self.separation)
        is_due = jnp.where(is_accepted, self.num_accepted & (separation - 1) == 0, self.is_due)
        return Spacing(self.num_accepted + is_accepted.astype(jnp.int32), separation, is_due)

    def row_number(self, num_rows: int) -> Int[Array, ""]:
        return lax.rem(self.num_accepted - 1, jnp.int32(num_rows))

    def in_order(self, table: Float[Array, "n columns"]) -> Float[Array, "n+1 columns"]:
        """The rows in order of time, then unused ones: infinity in the first column, and zeros."""
        segments = self.separation * jnp.arange(len(table) + 1, dtype=jnp.int32)
        rows = table.at[segments % len(table)].get(mode="promise_in_bounds")
        unused = jnp.where(jnp.arange(table.shape[1]) == 0, jnp.inf, 0).astype(table.dtype)
        return jnp.where((segments < self.num_accepted)[:, None], rows, unused[None])


class Checkpoints(NamedTuple):
    """The checkpoints of one direction, in order. The last is always unused."""

    separation: Int[Array, ""]
    records: Packed
    rest: Packed
    memories: Any
    """It comes last because differentiation adds it; see `Summary`."""

    @classmethod
    def of(cls, table: Packed, spacing: Spacing) -> "Checkpoints":
        """From the rows that the loop has written. The first column of a row is its `node.t`."""
        ordered = dataclasses.replace(table, data=spacing.in_order(table.data))
        return cls(spacing.separation, *ordered.unpack())

    def at(self, number: Int[Array, ""]) -> Checkpoint:
        tables = self.records, self.rest, self.memories
        record, rest, memory = jax.tree.map(lambda rows: row(rows, number), tables)
        lengths, carry, detector = rest.unpack()
        return Checkpoint(record.unpack(), lengths, carry, detector, memory)
