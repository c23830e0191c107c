"""Record the mesh of some lanes, and hand it back in reverse, in bounded memory.

The march is cut into blocks that fill a tape of fixed size. Most solves fit in one. For the others,
the state at the start of block i is kept in slot popcount(i): on reaching block i, the slots then
hold the blocks given by clearing its lowest set bits one by one. So block i - 1 can be replayed
from i & (i - 1), and B blocks are reversed in O(B log B) work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._tracing.vectorise import select
from .march import State

T = TypeVar("T")

_SLOTS = 16
# A longer tape saves replays, but must be cleared for every solve, however short.
_NUMBERS_ON_TAPE = 1 << 20
_BLOCK_RANGE = (16, 2048)


class Entry(NamedTuple):
    """An accepted segment in each lane."""

    t: Float[Array, " lanes"]
    t_low: Float[Array, " lanes"]
    y: Float[Array, "d lanes"]
    piece: Int[Array, " lanes"]
    length: Float[Array, " lanes"]
    ends_on_jump: Bool[Array, " lanes"]
    previous: Int[Array, " lanes"]
    """Where on the tape the lane's segment before this one is, or -1."""

    @classmethod
    def of(cls, state: State, size: int, previous: Int[Array, " lanes"]) -> "Entry":
        node, pending = state.node, state.pending
        return cls(
            node.t,
            node.t_low,
            node.y[:size],
            node.piece,
            pending.length,
            pending.ends_on_jump,
            previous,
        )


class Block(NamedTuple):
    used: Int[Array, ""]
    tape: Entry
    """With a leading axis of steps. Rejected steps leave rows that nothing links to."""
    last: Int[Array, " lanes"]
    state: State
    """After the block."""


class _Replay(NamedTuple):
    position: Int[Array, ""]
    goal: Int[Array, ""]
    """The next block to hand back; beyond all of them until the end has been seen."""
    snapshots: State
    tape: Entry
    carry: Any


def block_length(numbers_per_step: int) -> int:
    return min(max(_NUMBERS_ON_TAPE // numbers_per_step, _BLOCK_RANGE[0]), _BLOCK_RANGE[1])


def step_capacity(length: int) -> int:
    """The most steps that can be reversed."""
    return length * (2**_SLOTS - 2)


def replay_backwards(
    step: Callable[..., State],
    is_running: Callable[[State], Bool[Array, " lanes"]],
    start: State,
    visit: Callable[[T, Block, Bool[Array, ""], Bool[Array, ""]], T],
    carry: T,
    size: int,
    length: int,
) -> T:
    """Fold `visit(carry, block, is_first, is_final)` over the blocks, last to first."""
    nowhere = jnp.full_like(start.node.piece, -1)
    unseen = jnp.int32(2**_SLOTS)

    def record(block: Block) -> Block:
        running = is_running(block.state)
        entry = Entry.of(block.state, size, block.last)
        return Block(
            block.used + 1,
            _put(block.tape, block.used, entry),
            jnp.where(running & block.state.pending.is_accepted, block.used, block.last),
            select(running, step(block.state, active=running), block.state),
        )

    def fill(block: Block) -> Block:
        return lax.while_loop(
            lambda b: (b.used < length) & jnp.any(is_running(b.state)), record, block
        )

    def play(replay: _Replay) -> _Replay:
        i = replay.position
        state = jax.tree.map(lambda x: x[lax.population_count(i)], replay.snapshots)
        block = fill(Block(jnp.int32(0), replay.tape, nowhere, state))
        is_final = (replay.goal == unseen) & ~jnp.any(is_running(block.state))
        is_due = is_final | (i == replay.goal)
        carry = lax.cond(
            is_due, lambda c: visit(c, block, i == 0, is_final), lambda c: c, replay.carry
        )
        # A block that is due has no more use for its own slot, so that takes the idle write.
        slot = lax.population_count(jnp.where(is_due, i, i + 1))
        snapshots = _put(replay.snapshots, slot, block.state)
        following = jnp.where(is_due, i & (i - 1), i + 1)
        return _Replay(
            following, jnp.where(is_due, i - 1, replay.goal), snapshots, block.tape, carry
        )

    snapshots = _put(_blank(start, _SLOTS), jnp.int32(0), start)
    tape = _blank(Entry.of(start, size, nowhere), length)
    replay = _Replay(jnp.int32(0), unseen, snapshots, tape, carry)
    return lax.while_loop(lambda replay: replay.goal >= 0, play, replay).carry


def _blank(row: T, length: int) -> T:
    return jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), row)


def _put(rows: T, index: Int[Array, ""], row: T) -> T:
    return jax.tree.map(lambda xs, x: lax.dynamic_update_index_in_dim(xs, x, index, 0), rows, row)
