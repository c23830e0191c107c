"""Record a replay in some lanes, and hand its segments back in reverse, in bounded memory.

The replay is cut into blocks that fill a tape of fixed size. Most fit in one. For the others, the
state at the start of block i is kept in slot popcount(i): on reaching block i, the slots then hold
the blocks given by clearing its lowest set bits one by one. So block i - 1 can be recorded again
from i & (i - 1), and B blocks are reversed in O(B log B) work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._backend.packing import Packed, Packing
from ..._status import Status
from ..march.knots import Knots
from ..march.node import Accepted
from ..march.problem import Leg
from ..march.replay import Replay, has_reached, knot_at
from ..march.spacing import knot_of
from ..march.state import State
from ..march.watcher import Tally

T = TypeVar("T")

_SLOTS = 16
# A longer tape saves replays, but must be cleared for every solve, however short. Up to four lanes
# each add this much, since an ensemble clears it only once.
_NUMBERS_ON_TAPE, _MOST_SHARES = 1 << 16, 4
# A block need hold only the segments between two knots, on a leg of this many.
_SHORTEST_BLOCK, _LONG_LEG = 16, 1 << 16


class Tape(NamedTuple):
    """Accepted segments, one row for each step. Rejected steps leave rows that nothing links to."""

    segments: Float[Array, "steps columns lanes"]
    previous: Int[Array, "steps lanes"]
    """The row of the lane's segment before this one, or -1."""
    changes: Float[Array, "steps c lanes"] | None


class Recording(NamedTuple):
    """One member's replay, from one knot to a later one or to its last target."""

    state: State
    last_knot: Int[Array, ""]
    is_running: Bool[Array, ""]

    @classmethod
    def start(
        cls, replay: Replay, leg: Leg, first_knot: Array, last_knot: Array, is_needed: Array
    ) -> "Recording":
        places = leg.targets.places
        is_behind = ~knot_at(leg, first_knot).precedes(places) & (first_knot > 0)
        passed = jnp.sum(is_behind & (places.t < jnp.inf), dtype=jnp.int32)
        return cls(replay.start_at(leg, first_knot)._replace(reached=passed), last_knot, is_needed)

    def step(self, replay: Replay, leg: Leg) -> "Recording":
        """One trial. Targets are passed over, not read."""
        state = replay.step(leg, self.state, self.is_running)
        segment = _searched(replay, leg, state)
        state = state._replace(accepted=segment)
        passed = lax.while_loop(
            lambda index: state.aimed(leg, index).holds_target, lambda i: i + 1, state.reached
        )
        change = segment.change and segment.change._replace(
            epoch=segment.change.epoch + segment.change.closes_epoch.astype(jnp.int32)
        )
        end, knot = state.node.after(leg, segment), knot_at(leg, self.last_knot)
        is_done = has_reached(end, change, segment.length, knot) & segment.exists
        is_done |= passed == leg.targets.size
        status = jnp.where(is_done, jnp.int32(Status.SUCCESS), state.status)
        goes_on = self.is_running & ~is_done & (status == Status.SUCCESS)
        state = state._replace(reached=passed, holds_target=jnp.bool_(False), status=status)
        return Recording(state, self.last_knot, goes_on)


def _searched(replay: Replay, leg: Leg, state: State) -> Accepted:
    """The accepted segment, cut short at any change of state."""
    if (watcher := replay.watcher) is None:
        return state.accepted
    tally = Tally(jnp.zeros(0, jnp.int32), state.node.t + jnp.inf, state.status)

    def search(segment: Accepted) -> Accepted:
        own, is_clear = state._replace(accepted=segment), replay.is_clear(leg, state)
        return watcher.search(replay.stepper, leg, own, tally, is_clear)[0]

    return lax.while_loop(watcher.is_open, search, state.accepted)


class Block(NamedTuple):
    tape: Tape
    used: Int[Array, ""]
    last: Int[Array, " lanes"]
    """The row of each lane's last segment, or -1."""
    has_failed: Bool[Array, " lanes"]


class _Schedule(NamedTuple):
    position: Int[Array, ""]
    goal: Int[Array, ""]
    """The next block to hand back; beyond all of them until the end has been seen."""
    snapshots: Packed
    tape: Tape
    carry: Any


def block_length(num_knots: int, size: int, width: int) -> int:
    numbers = _NUMBERS_ON_TAPE * min(width, _MOST_SHARES)
    return max(min(numbers // (size * width), _LONG_LEG // num_knots), _SHORTEST_BLOCK)


def step_capacity(length: int) -> int:
    """The most steps that can be reversed."""
    return length * (2**_SLOTS - 2)


def blank(knots: Knots, size: int, width: int) -> Tape:
    """Room for the knots, for lanes in which every segment is one, and then for a block."""
    count, dtype = knots.rows.shape[-2], knots.rows.dtype
    steps = count + block_length(count, size, width)
    previous = jnp.broadcast_to(jnp.arange(steps, dtype=jnp.int32)[:, None] - 1, (steps, width))
    changes = (
        None if knots.changes is None else jnp.zeros((steps, knots.changes.shape[-1], width), dtype)
    )
    return Tape(jnp.zeros((steps, knots.rows.shape[-1], width), dtype), previous, changes)


def with_knots(tape: Tape, knots: Knots) -> Tape:
    """The knots have lanes last."""
    segments, changes = jax.tree.map(
        lambda rows, first: lax.dynamic_update_slice_in_dim(rows, first, 0, 0),
        (tape.segments, tape.changes),
        (knots.rows, knots.changes),
    )
    return Tape(segments, tape.previous, changes)


def fold_backwards(
    step: Callable[..., Recording],
    start: Recording,
    first: Block,
    visit: Callable[[T, Block], T],
    carry: T,
) -> tuple[T, Tape]:
    """Fold `visit` over the blocks, last to first. `first` says what is on the tape already."""
    length, unseen, packing = len(first.tape.previous), jnp.int32(2**_SLOTS), Packing(start)

    def goes_on(state: tuple[Block, Packed]) -> Bool[Array, ""]:
        return (state[0].used < length) & jnp.any(packing.unpack(state[1]).is_running)

    def record(state: tuple[Block, Packed]) -> tuple[Block, Packed]:
        block, before = state[0], packing.unpack(state[1])
        after = step(before, active=before.is_running)
        knot = knot_of(after.state, after.state.lengths)
        entry = Tape(knot.pack(), block.last, knot.packed_change)
        last = jnp.where(before.is_running & after.state.accepted.exists, block.used, block.last)
        has_failed = block.has_failed | before.is_running & (after.state.status != Status.SUCCESS)
        block = Block(_put(block.tape, block.used, entry), block.used + 1, last, has_failed)
        return block, packing.pack(after)

    def play(schedule: _Schedule) -> _Schedule:
        i = schedule.position
        block = first._replace(tape=schedule.tape, last=jnp.where(i == 0, first.last, -1))
        snapshot = [x[lax.population_count(i)] for x in schedule.snapshots]
        block, snapshot = lax.while_loop(goes_on, record, (block, snapshot))
        is_final = (schedule.goal == unseen) & ~jnp.any(packing.unpack(snapshot).is_running)
        is_due = is_final | (i == schedule.goal)
        carry = visit(schedule.carry, block._replace(last=jnp.where(is_due, block.last, -1)))
        # A block that is due has no more use for its own slot, so that takes the idle write.
        snapshots = _put(
            schedule.snapshots, lax.population_count(jnp.where(is_due, i, i + 1)), snapshot
        )
        following = jnp.where(is_due, i & (i - 1), i + 1)
        return _Schedule(
            following, jnp.where(is_due, i - 1, schedule.goal), snapshots, block.tape, carry
        )

    snapshots = [jnp.broadcast_to(x, (_SLOTS, *x.shape)) for x in packing.pack(start)]
    schedule = _Schedule(jnp.int32(0), unseen, snapshots, first.tape, carry)
    schedule = lax.while_loop(lambda schedule: schedule.goal >= 0, play, schedule)
    return schedule.carry, schedule.tape


def _put(rows: T, index: Int[Array, ""], entry: T) -> T:
    return jax.tree.map(lambda xs, x: lax.dynamic_update_index_in_dim(xs, x, index, 0), rows, entry)
