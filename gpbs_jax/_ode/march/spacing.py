"""Keep evenly spaced segments of a march of unknown length, in a table of fixed size.

Segment j goes to row j mod N if the stride divides j, and the stride doubles whenever j reaches N
strides. As N is odd, the rows that this frees are just those that the later segments take.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .control import Lengths
from .knots import Knot, Knots
from .loop import March
from .state import State


class Spacing(NamedTuple):
    accepted: Int[Array, ""]
    stride: Int[Array, ""]
    is_due: Bool[Array, ""]
    """Whether the last segment is still to be written."""

    @classmethod
    def start(cls) -> "Spacing":
        return cls(jnp.int32(0), jnp.int32(1), jnp.bool_(False))

    def after(self, is_accepted: Bool[Array, ""], capacity: int) -> "Spacing":
        is_full = is_accepted & (self.accepted == capacity * self.stride)
        stride = jnp.where(is_full, 2 * self.stride, self.stride)
        is_due = jnp.where(is_accepted, self.accepted & (stride - 1) == 0, self.is_due)
        return Spacing(self.accepted + is_accepted.astype(jnp.int32), stride, is_due)

    def slot(self, capacity: int) -> Int[Array, ""]:
        return jax.lax.rem(self.accepted - 1, jnp.int32(capacity))


def knot_of(state: State, lengths: Lengths) -> Knot:
    """The accepted segment, which was chosen from these lengths. It lacks the flattened parts."""
    node, segment = state.node, state.accepted
    length, effort = segment.length, jnp.zeros_like(node.jumps_passed)
    if segment.path is not None:
        effort = jnp.where(segment.has_path, segment.path.effort, 0)
        length = jnp.where(segment.has_path, jnp.abs(segment.path.length), length)
    return Knot(
        node.t,
        node.t_low,
        node.jumps_passed,
        length,
        segment.ends_on_jump,
        effort,
        lengths.next,
        lengths.ideal,
        node.y,
        node.y_low,
        segment.asked,
        segment.change and segment.change.pack(),
    )


def knot_row(state: State, lengths: Lengths, carry: PyTree) -> Float[Array, " columns"]:
    knot, node = knot_of(state, lengths), state.node
    rest = jax.tree.leaves((knot.packed_change, node.watch, carry, node.memory))
    return jnp.concatenate([knot.pack(), *(x.astype(knot.y.dtype).ravel() for x in rest)])


def knot_widths(march: March) -> list[int]:
    """The columns of each part of `Knots`."""
    stepper, watcher = march.stepper, march.watcher

    def parts() -> PyTree:
        watch, change = (None, None) if watcher is None else watcher.blank(stepper)
        return change, watch, stepper.scheme.first_carry(), stepper.blank_memory()

    widths = (sum(x.size for x in jax.tree.leaves(part)) for part in jax.eval_shape(parts))
    return [Knot.num_columns(stepper.system.size, stepper.scheme.stretches), *widths]


def in_order(table: Float[Array, "n columns"], spacing: Spacing, widths: list[int]) -> Knots:
    segments = spacing.stride * jnp.arange(len(table) + 1, dtype=jnp.int32)
    unused = np.where(np.arange(table.shape[1]) == 0, np.inf, 0).astype(table.dtype)
    rows = table.at[segments % len(table)].get(mode="promise_in_bounds")
    rows = jnp.where((segments < spacing.accepted)[:, None], rows, unused[None])
    rows, *rest = jnp.split(rows, np.cumsum(widths[:-1]), axis=1)
    return Knots(spacing.stride, rows, *(x if x.size else None for x in rest))
