"""What a reverse pass needs in order to work on several members at once, in bounded memory.

A reverse pass cannot go through `run_lanes`, since the gradient of a parameter that members share
(a network's weights, say) must be one matrix product for all lanes, and not one for each. So it
takes the members a `Batch` at a time. It describes its work by functions of one member, and hands
them to `Batch.map` and `Batch.vjp`. The values that those return have a last axis of lanes, which
the caller need not know: it only passes them on, or combines them elementwise.

The steps to be reversed are first recorded on a `Tape` of fixed size. `fold_backwards` cuts a run
that is too long for the tape into chunks, and records each chunk again when its turn comes.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .._arrays import select, set_row
from .lanes import Members
from .packing import Stacking

T = TypeVar("T")
Flags = Bool[Array, " lanes"]
Gradient = dict[int, Array]
"""The cotangents of some leaves of the members' inputs, by the number of the leaf."""

# Up to _FEW_ROWS, a masked sum is cheaper than a scatter and keeps the loop in one kernel.
_FEW_ROWS = 16
# A run of up to 2^_NUM_SNAPSHOTS - 2 chunks can be reversed.
_NUM_SNAPSHOTS = 16
# A chunk holds about _NUMBERS_ON_TAPE * min(lanes, _MAX_TAPE_FACTOR) numbers of state. A longer
# tape saves replays, but must be cleared for every solve, however short. An ensemble clears it
# only once, so it can afford more.
_NUMBERS_ON_TAPE = 1 << 16
_MAX_TAPE_FACTOR = 4
# A chunk need hold only the steps between two checkpoints of a run of _LONG_RUN steps.
_LONG_RUN = 1 << 16
# However large the state, a chunk has _MIN_CHUNK_LENGTH rows, so that the schedule makes progress.
_MIN_CHUNK_LENGTH = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """The members that are in the lanes."""

    members: Members[Any]
    ids: Int[Array, " lanes"]
    inputs: Any
    """`members.take(ids)`."""
    dtype: Any
    """Cotangents are summed in at least this precision, since large terms in them cancel."""

    @property
    def is_used(self) -> Flags:
        """False in the spare lanes of the last batch."""
        return self.ids < self.members.size

    def take(self, tree: PyTree) -> Any:
        """This batch's part of arrays that have a leading axis of members."""
        return self.members.holding(tree, varies=True).take(self.ids)

    def map(self, fn: Callable[..., Any], *args: Any, where: Flags | None = None) -> Any:
        """`fn(inputs, *args)` for each member. Only results `where` the flag is true are good."""
        return self.members.over_lanes(fn, len(self.ids))(self.inputs, *args, active=where)

    def zero_gradient(self, leaves: Iterable[int]) -> Gradient:
        return jax.tree.map(jnp.zeros_like, self._leaves(leaves))

    def vjp(
        self,
        fn: Callable[..., Any],
        leaves: Iterable[int],
        primals: PyTree,
        *fixed: Any,
        where: Flags,
    ) -> tuple[Any, Callable[[Any], tuple[Any, Gradient]]]:
        """`jax.vjp` of `fn(inputs, primals, *fixed)`, in `primals` and some leaves of `inputs`.

        Members for which `where` is false have cotangents of zero. It must be true for at least
        one. The cotangent of a leaf that the members share is their sum.
        """
        varies, leaves = self.members.varies, tuple(leaves)
        batch = self
        if len(self.ids) > 1 and not all(varies[i] for i in leaves):
            batch, (primals, fixed) = self._without_idle_values(where, (primals, fixed))

        def mapped(primals: PyTree, some: Gradient) -> Any:
            old, treedef = jax.tree.flatten(batch.inputs)
            new = (some[i].astype(x.dtype) if i in some else x for i, x in enumerate(old))
            over_lanes = self.members.over_lanes(fn, len(self.ids), is_reversed=True)
            return over_lanes(treedef.unflatten(new), primals, *fixed, active=where)

        def masked(tree: PyTree) -> Any:
            return jax.tree.map(lambda x: select(where, x, 0), tree)

        def pull_back(cotangent: PyTree) -> tuple[Any, Gradient]:
            primals_bar, gradient = pull(masked(cotangent))
            gradient = {i: masked(x) if varies[i] else x for i, x in gradient.items()}
            return masked(primals_bar), gradient

        results, pull = jax.vjp(mapped, primals, batch._leaves(leaves))
        return results, pull_back

    def _leaves(self, numbers: Iterable[int]) -> Gradient:
        leaves = jax.tree.leaves(self.inputs)
        return {
            i: leaves[i].astype(jnp.promote_types(leaves[i].dtype, self.dtype)) for i in numbers
        }

    def _without_idle_values(self, where: Flags, values: T) -> tuple["Batch", T]:
        """This batch and some values, with an active lane's numbers copied to the idle lanes.

        An idle lane may hold NaN, which a cotangent of zero would not keep out of a shared sum.
        """
        donor = jnp.max(jnp.where(where, jnp.arange(len(where)), 0))

        def copied(x: Array, has_lanes: bool = True) -> Array:
            return select(where, x, lax.dynamic_index_in_dim(x, donor, -1)) if has_lanes else x

        inputs = jax.tree.map(copied, self.inputs, self.members.flags)
        return dataclasses.replace(self, inputs=inputs), jax.tree.map(copied, values)


def for_each_batch(
    fn: Callable[[Batch, "Tape"], tuple[PyTree, Gradient, "Tape"]],
    members: Members[Any],
    working_size: int,
    cost: Int[Array, "#members"],
    blank: tuple[PyTree, Gradient],
    blank_tape: Callable[[int], "Tape"],
) -> tuple[Any, Gradient]:
    """Run a reverse pass on every batch of an ensemble.

    Args:
        fn: Takes a batch and a tape to work on. It returns some results for each member, a
            gradient, and the tape.
        members: The inputs.
        working_size: About how many numbers one member keeps at work during a step.
        cost: Each member's number of steps. Members of like cost share a batch, so few lanes idle.
            If every cost is zero, `fn` is not run.
        blank: Zeros like the results, which have a leading axis of members, and like the gradient,
            whose leaves have the shapes of those in `members`.
        blank_tape: Makes a tape for a number of lanes.
    """
    width, size = members.num_lanes(working_size), members.size
    dtype = jax.tree.leaves(blank[0])[0].dtype
    order = jnp.argsort(jnp.broadcast_to(cost, size))
    batches = jnp.pad(order, (0, -size % width), constant_values=size).reshape(-1, width)

    def add_batch(i: Array, carry: tuple[PyTree, Gradient, Tape]) -> tuple[PyTree, Gradient, Tape]:
        (results, gradient, tape), ids = carry, batches[i]
        own, own_gradient, tape = fn(Batch(members, ids, members.take(ids), dtype), tape)

        def scattered(whole: Array, part: Array) -> Array:
            return whole.at[ids].set(jnp.moveaxis(part, -1, 0), mode="drop")

        gradient = {
            leaf: scattered(x, own_gradient[leaf])
            if members.varies[leaf]
            else x + own_gradient[leaf]
            for leaf, x in gradient.items()
        }
        return jax.tree.map(scattered, results, own), gradient, tape

    count = jnp.where(jnp.any(cost > 0), len(batches), 0)
    return lax.fori_loop(0, count, add_batch, (*blank, blank_tape(width)))[:2]


def take_rows(table: Array, numbers: Int[Array, "n lanes"]) -> Array:
    """`table[numbers]` for each member of a batch. A number outside the table gets the nearest."""
    if len(table) == 1:
        return jnp.broadcast_to(table, (len(numbers), *table.shape[1:]))
    numbers = jnp.expand_dims(jnp.maximum(numbers, 0), range(1, table.ndim - 1))
    return jnp.take_along_axis(table, numbers, 0, mode="clip")


def add_at(vector: Array, numbers: Int[Array, "n lanes"], terms: Array) -> Array:
    """`vector.at[numbers].add(terms)` for each member of a batch."""
    if len(vector) <= _FEW_ROWS:
        is_here = jnp.arange(len(vector))[:, None, None] == numbers[None]
        return vector + jnp.where(is_here, terms[None], 0).sum(1)
    return vector.at[numbers, jnp.arange(numbers.shape[1])[None]].add(terms, mode="drop")


class Tape(NamedTuple):
    """One row for each step of a batch. A member's accepted steps form a linked list of rows.

    The first rows hold the records of the checkpoints, and the rest have room for one chunk.
    """

    records: PyTree
    previous: Int[Array, "rows lanes"]
    """The row of the member's accepted step before this one, or -1."""

    @classmethod
    def blank(cls, checkpoints: PyTree, state_size: int, width: int) -> "Tape":
        """`checkpoints` has the records of the checkpoints, with last axes of rows and columns."""
        count = jax.tree.leaves(checkpoints)[0].shape[-2]
        numbers = _NUMBERS_ON_TAPE * min(width, _MAX_TAPE_FACTOR)
        chunk = max(min(numbers // (state_size * width), _LONG_RUN // count), _MIN_CHUNK_LENGTH)
        shape = count + chunk, width
        records = jax.tree.map(
            lambda x: jnp.zeros((count + chunk, x.shape[-1], width), x.dtype), checkpoints
        )
        return cls(records, lax.broadcasted_iota(jnp.int32, shape, 0) - 1)

    def with_checkpoints(self, records: PyTree) -> "Tape":
        def put(rows: Array, first: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(rows, first, 0, 0)

        return self._replace(records=jax.tree.map(put, self.records, records))

    def entry(self, number: Int[Array, " lanes"]) -> "Tape":
        """One row for each member."""
        return jax.tree.map(lambda rows: take_rows(rows, number[None])[0], self)


def max_steps_reversed(chunk_length: int) -> int:
    return chunk_length * (2**_NUM_SNAPSHOTS - 2)


class Recording(NamedTuple):
    """Where one member's run stands, after a step that was to be recorded."""

    state: PyTree
    is_running: Bool[Array, ""]
    is_accepted: Bool[Array, ""]
    has_failed: Bool[Array, ""]


class Chunk(NamedTuple):
    """A tape, and what is on it."""

    tape: Tape
    num_rows: Int[Array, ""]
    last: Int[Array, " lanes"]
    """The row of each member's last accepted step, or -1."""
    has_failed: Flags


class _Schedule(NamedTuple):
    position: Int[Array, ""]
    """The chunk to record next."""
    goal: Int[Array, ""]
    """The chunk to visit next. It is beyond every chunk until the end of the run has been seen."""
    snapshots: list[Array]
    tape: Tape
    carry: Any


def fold_backwards(
    step: Callable[[Recording], tuple[Recording, PyTree]],
    start: Recording,
    first: Chunk,
    visit: Callable[[T, Chunk], T],
    carry: T,
) -> tuple[T, Tape]:
    """Record a batch's run, and fold `visit` over its chunks from the last to the first.

    Most runs fit in one chunk. For the others, the state at the start of chunk i is kept in
    snapshot popcount(i). On reaching chunk i, the snapshots then hold the chunks whose numbers are
    i with its lowest set bits cleared one by one. So chunk i - 1 can be recorded again by starting
    from chunk i & (i - 1), and B chunks are reversed in O(B log B) work.

    Args:
        step: Takes one step of every running member, and also returns the record of that step.
        start: The run before its first step.
        first: What is on the tape already.
        visit: Takes the carry and a chunk, and returns the next carry.
        carry: The first carry.
    """
    length, stacking = len(first.tape.previous), Stacking(start)
    unknown = jnp.int32(2**_NUM_SNAPSHOTS)

    def has_room_and_work(state: tuple[Chunk, list[Array]]) -> Bool[Array, ""]:
        chunk, run = state
        return (chunk.num_rows < length) & jnp.any(stacking.unstack(run).is_running)

    def record(state: tuple[Chunk, list[Array]]) -> tuple[Chunk, list[Array]]:
        chunk, before = state[0], stacking.unstack(state[1])
        after, own = step(before)
        chunk = Chunk(
            set_row(chunk.tape, chunk.num_rows, Tape(own, chunk.last)),
            chunk.num_rows + 1,
            jnp.where(before.is_running & after.is_accepted, chunk.num_rows, chunk.last),
            chunk.has_failed | before.is_running & after.has_failed,
        )
        return chunk, stacking.stack(after)

    def record_and_visit(schedule: _Schedule) -> _Schedule:
        i = schedule.position
        chunk = first._replace(tape=schedule.tape, last=jnp.where(i == 0, first.last, -1))
        run = [x[lax.population_count(i)] for x in schedule.snapshots]
        chunk, run = lax.while_loop(has_room_and_work, record, (chunk, run))

        is_final = (schedule.goal == unknown) & ~jnp.any(stacking.unstack(run).is_running)
        is_due = is_final | (i == schedule.goal)
        carry = visit(schedule.carry, chunk._replace(last=jnp.where(is_due, chunk.last, -1)))
        # After a chunk has been visited no snapshot is needed, and its own can be overwritten.
        slot = lax.population_count(jnp.where(is_due, i, i + 1))
        return _Schedule(
            position=jnp.where(is_due, i & (i - 1), i + 1),
            goal=jnp.where(is_due, i - 1, schedule.goal),
            snapshots=set_row(schedule.snapshots, slot, run),
            tape=chunk.tape,
            carry=carry,
        )

    snapshots = [jnp.broadcast_to(x, (_NUM_SNAPSHOTS, *x.shape)) for x in stacking.stack(start)]
    schedule = _Schedule(jnp.int32(0), unknown, snapshots, first.tape, carry)
    schedule = lax.while_loop(lambda schedule: schedule.goal >= 0, record_and_visit, schedule)
    return schedule.carry, schedule.tape
