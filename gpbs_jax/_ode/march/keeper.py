"""Keep evenly spaced segments of a march of unknown length, in a table of fixed size.

Segment j goes to row j mod N if the stride divides j, and the stride doubles whenever j reaches N
strides. As N is odd, the rows that this frees are just those that the later segments take.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .control import Lengths
from .knots import Knot, Knots
from .state import State
from .step import Stepper


class Keeper(NamedTuple):
    """What a march needs in order to keep knots."""

    accepted: Int[Array, ""]
    stride: Int[Array, ""]
    lengths: Lengths
    """Those from which the last trial was chosen."""
    is_due: Bool[Array, ""]

    @classmethod
    def start(cls, state: State) -> "Keeper":
        return cls(jnp.int32(0), jnp.int32(1), state.lengths, jnp.bool_(False))

    def after(self, lengths: Lengths, is_accepted: Bool[Array, ""], capacity: int) -> "Keeper":
        is_full = is_accepted & (self.accepted == capacity * self.stride)
        stride = jnp.where(is_full, 2 * self.stride, self.stride)
        is_due = is_accepted & (self.accepted & (stride - 1) == 0)
        return Keeper(self.accepted + is_accepted.astype(jnp.int32), stride, lengths, is_due)

    def row(self, state: State, capacity: int) -> tuple[Int[Array, ""], Float[Array, " columns"]]:
        knot, node = knot_of(state, self.lengths), state.node
        rest = [x.astype(knot.y.dtype).ravel() for x in jax.tree.leaves((node.agenda, node.memory))]
        slot = jax.lax.rem(self.accepted - 1, jnp.int32(capacity))
        return slot, jnp.concatenate([knot.pack(), *rest])


def knot_of(state: State, lengths: Lengths) -> Knot:
    """With no memory, and only the mark of its agenda."""
    node, segment = state.node, state.accepted
    sweeps = jnp.zeros_like(node.jumps_passed) if segment.path is None else segment.path.sweeps
    return Knot(
        node.t,
        node.t_low,
        node.jumps_passed,
        segment.length,
        segment.ends_on_jump,
        sweeps,
        *lengths,
        node.y,
        node.y_low,
        None if node.agenda is None else node.agenda.mark.pack(),
        None,
        None,
    )


def knot_widths(stepper: Stepper, size: int) -> list[int]:
    """The columns of each part of `Knots`."""
    memory, agenda = jax.eval_shape(
        lambda: (stepper.blank_memory(size), stepper.system.blank_agenda(size))
    )
    parts = [None, None, memory] if agenda is None else [agenda[0], agenda[1:], memory]
    return [Knot.num_columns(size), *(sum(x.size for x in jax.tree.leaves(y)) for y in parts)]


def in_order(table: Float[Array, "n columns"], keeper: Keeper, widths: list[int]) -> Knots:
    segments = keeper.stride * jnp.arange(len(table) + 1, dtype=jnp.int32)
    unused = jnp.zeros_like(table[0]).at[0].set(jnp.inf)
    rows = jnp.where(
        (segments < keeper.accepted)[:, None], table[segments % len(table)], unused[None]
    )
    rows, *rest = jnp.split(rows, np.cumsum(widths[:-1]), axis=1)
    return Knots(keeper.stride, rows, *(x if x.size else None for x in rest))
