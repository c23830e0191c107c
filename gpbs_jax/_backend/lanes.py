"""Run an ensemble through a few lanes, giving each lane a new member as its last one finishes.

A plain vmap of a while loop makes every member wait for the slowest, streams the whole ensemble
through the cache at each step, and selects over the output buffers each time. Here the innermost
loop steps the lanes and touches nothing large; those around it store their results and refill them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .._arrays import select
from .fusion import IS_RECENT, in_loop, stored
from .members import Members
from .packing import Packed, Packing

Inputs = TypeVar("Inputs", contravariant=True)
State = TypeVar("State")

# A loop pauses when this share of its busy lanes has stopped. On Kepler ensembles the time is flat
# from 1/16 to 1/4.
_WAITING_SHARE = 8
# Rows are written again, before the next step, if this share of the busy lanes have more.
_WRITING_SHARE = 6


class Loop(Protocol[Inputs, State]):
    """One member's work, cut into steps of equal cost."""

    def start(self, inputs: Inputs, /) -> State: ...

    def step(self, inputs: Inputs, state: State, /) -> State:
        """A state that is not running must come through as it is."""
        ...

    def is_running(self, state: State, /) -> Bool[Array, ""]: ...

    def summary(self, inputs: Inputs, state: State, /) -> PyTree: ...

    # The rest is for a loop that stops running now and then, to write rows of some tables.

    @property
    def writes_often(self) -> bool:
        """Whether most steps lead to rows, or one to many. If so, a write follows each step."""
        ...

    def is_waiting(self, state: State, /) -> Bool[Array, ""]: ...

    def deliver(self, inputs: Inputs, state: State, /) -> tuple[State, PyTree, PyTree]:
        """The next state, and for each table some row numbers and those rows.

        Numbers beyond the table are dropped. A state that is not waiting must come through as it
        is.
        """
        ...


class _Pool(NamedTuple):
    ids: Int[Array, " lanes"]
    """The member in each lane; out of range once the ensemble is used up."""
    is_new: Bool[Array, " lanes"]
    states: Packed
    tables: PyTree
    summaries: Packed
    """With members first."""


def run_lanes(
    loop: Any, members: Members[Any], width: int, tables: PyTree = None
) -> tuple[PyTree, PyTree]:
    """The tables and each member's summary. Tables have axes of members, rows and columns."""
    return _Lanes(loop, members, width).run(tables)


class _Lanes:
    def __init__(self, loop: Any, members: Members[Any], width: int) -> None:
        self.loop, self.members, self.width = loop, members, width
        self.needs_refill = width < members.size
        self.ids = jnp.arange(width, dtype=jnp.int32)
        self.start, self.summary = (
            jax.jit(self.mapped(fn), inline=True) for fn in (loop.start, loop.summary)
        )
        inputs = jax.eval_shape(members.take, self.ids)
        self.state_shapes = jax.eval_shape(self.start, inputs)
        self.summary_shapes = jax.eval_shape(self.summary, inputs, self.state_shapes)
        self.states = Packing(self.state_shapes, stacks=members.on_cpu)
        self.summaries = Packing(self.summary_shapes)

    def mapped(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        return self.members.over_lanes(fn, self.width)

    def run(self, tables: PyTree) -> tuple[PyTree, PyTree]:
        members, is_new = self.members, jnp.ones(self.width, bool)
        if self.needs_refill:
            # Every lane starts as new, so that `start` is compiled once.
            states = [
                jnp.zeros(x.shape, x.dtype)
                for x in jax.eval_shape(self.states.pack, self.state_shapes)
            ]
            shapes = jax.eval_shape(self.summaries.pack, self.summary_shapes)
            summaries = [jnp.zeros((members.size, *x.shape[:-1]), x.dtype) for x in shapes]
            pool = _Pool(self.ids, is_new, states, tables, summaries)
            pool = lax.while_loop(
                lambda pool: jnp.any(pool.ids < members.size), self.refill_and_serve, pool
            )
            summaries = self.summaries.unpack([jnp.moveaxis(x, 0, -1) for x in pool.summaries])
        else:
            inputs = members.take(self.ids)
            pool = self.serve(
                inputs, _Pool(self.ids, is_new, self.states.pack(self.start(inputs)), tables, [])
            )
            summaries = self.summary(inputs, self.states.unpack(pool.states))
        return pool.tables, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), summaries)

    def refill_and_serve(self, pool: _Pool) -> _Pool:
        inputs, size = self.members.take(pool.ids), self.members.size
        states = select(pool.is_new, self.states.pack(self.start(inputs)), pool.states)
        pool = self.serve(inputs, pool._replace(states=states))
        new = self.summaries.pack(self.summary(inputs, self.states.unpack(pool.states)))
        summaries = [
            whole.at[pool.ids].set(jnp.moveaxis(part, -1, 0), mode="drop")
            for whole, part in zip(pool.summaries, new, strict=True)
        ]
        is_free = ~(self.is_running if pool.tables is None else self.is_busy)(pool.states)
        following = jnp.max(pool.ids) + jnp.cumsum(is_free, dtype=pool.ids.dtype)
        ids = jnp.where(is_free, jnp.minimum(following, size), pool.ids)
        return pool._replace(ids=ids, is_new=is_free & (ids < size), summaries=summaries)

    def serve(self, inputs: Any, pool: _Pool) -> _Pool:
        """Work until enough lanes are free."""
        if pool.tables is None:
            return self.advance(inputs, pool, self.needs_refill)

        has_one_row = all(table.shape[1] == 1 for table in jax.tree.leaves(pool.tables))
        if has_one_row and not self.loop.writes_often:
            return self.write(inputs, self.advance(inputs, pool, self.needs_refill))

        def turn(pool: _Pool) -> _Pool:
            if not self.members.on_cpu:
                # Every inner loop would wait for the host.
                return self.write(inputs, self.step(inputs, pool))
            if self.loop.writes_often:
                return self.write_most(inputs, self.step(inputs, pool))
            return self.write(inputs, self.advance(inputs, pool, True))

        return self.while_most(self.is_busy, turn, pool, self.needs_refill)

    def step(self, inputs: Any, pool: _Pool) -> _Pool:
        states, running = self.states.unpack(pool.states), self.is_running(pool.states)
        if IS_RECENT and self.members.on_cpu:
            inputs = in_loop(inputs, pool.states[0])
        states = self.mapped(self.loop.step)(inputs, states, active=running)
        return pool._replace(states=self.states.pack(states))

    def advance(self, inputs: Any, pool: _Pool, may_pause: bool) -> _Pool:
        bare = pool._replace(ids=None, is_new=None, tables=None, summaries=[])
        step = functools.partial(self.step, inputs)
        return pool._replace(states=self.while_most(self.is_running, step, bare, may_pause).states)

    def write(self, inputs: Any, pool: _Pool) -> _Pool:
        states, rows, values = self.mapped(self.loop.deliver)(
            inputs, self.states.unpack(pool.states)
        )
        tables = jax.tree.map(functools.partial(_store, pool.ids), pool.tables, rows, values)
        return pool._replace(states=self.states.pack(states), tables=tables)

    def write_most(self, inputs: Any, pool: _Pool) -> _Pool:
        """Write until few lanes have more. Those sit out a step."""
        few = jnp.sum(self.is_busy(pool.states)) // _WRITING_SHARE
        return lax.while_loop(
            lambda c: jnp.sum(self.each(self.loop.is_waiting, c[1].states)) > c[0],
            lambda c: (few, self.write(inputs, c[1])),
            (jnp.zeros_like(few), pool),
        )[1]

    def while_most(
        self,
        test: Callable[[Packed], Array],
        body: Callable[[_Pool], _Pool],
        pool: _Pool,
        may_pause: bool,
    ) -> _Pool:
        def count(pool: _Pool) -> Int[Array, ""]:
            return jnp.sum(test(pool.states), dtype=jnp.int32)

        if not may_pause:
            return lax.while_loop(lambda pool: jnp.any(test(pool.states)), body, pool)
        busy = count(pool)
        least = jnp.maximum(busy - 1 - busy // _WAITING_SHARE, 0)
        return lax.while_loop(lambda pool: count(pool) > least, body, pool)

    def is_running(self, states: Packed) -> Bool[Array, " lanes"]:
        return self.each(self.loop.is_running, states)

    def is_busy(self, states: Packed) -> Bool[Array, " lanes"]:
        return self.is_running(states) | self.each(self.loop.is_waiting, states)

    def each(self, test: Callable[[Any], Array], states: Packed) -> Bool[Array, " lanes"]:
        return jax.vmap(test, -1)(self.states.unpack(states))


def _store(ids: Int[Array, " lanes"], table: Array, rows: Array, values: Array) -> Array:
    """Write any rows that lie in the table."""
    # XLA:CPU would fuse many values into their transposition, which does not vectorise.
    values = stored(values) if len(ids) > 1 else values
    return table.at[jnp.broadcast_to(ids, rows.shape), rows].set(
        jnp.moveaxis(values, -2, -1), mode="drop"
    )
