"""Run a loop that is written for one member on a whole ensemble.

A *member* is one problem of a batch, and a *lane* is one slot of a vector register. A plain `vmap`
of a while loop would make every member wait for the slowest, stream the whole ensemble through the
cache at each step, and copy the output tables each time. So on a CPU only a few dozen members are
stepped at once, one in each lane, and a lane takes the next member as soon as its own has finished.
On a GPU every member has a lane from the start.

`Members` holds the inputs of an ensemble, and `run_lanes` runs a `Loop` on them. Lanes are always
the last axis of an array, and members the first.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .._arrays import select
from .fusion import IS_RECENT, in_loop, stored
from .jaxprs import dependent_results, interpret
from .loops import Loops
from .packing import Stacking
from .vectorise import vectorise

T = TypeVar("T")

# A CPU steps min(_MAX_LANES, _NUMBERS_IN_CACHE / numbers for each member) members at once. So few
# stay in the cache, and little is lost while the last members finish. Before JAX 0.12, a loop over
# 32 lanes is unrolled and not vectorised.
_MAX_LANES = 32 if IS_RECENT else 64
_NUMBERS_IN_CACHE = 1 << 14
# Stepping pauses, to write rows or refill lanes, once 1 / _PAUSE_RATIO of the busy lanes have
# stopped. On Kepler ensembles the time is flat for ratios from 4 to 16.
_PAUSE_RATIO = 8
# Writing is repeated before the next step while over 1 / _WRITE_RATIO of the busy lanes have more
# rows. Chosen by trial.
_WRITE_RATIO = 6
# A member writes min(rows / _ROWS_PER_WRITE + 1, _MAX_ROWS_AT_ONCE) rows of a table at once. That
# was fastest for 1,000 outputs on 160 segments. With more lanes, fewer rows fit in the cache.
_ROWS_PER_WRITE = 32
_MAX_ROWS_AT_ONCE = 16 if IS_RECENT else 8

NO_ROW = 2**30
"""A row number that is beyond every table, so that the row is not written."""


def rows_at_once(num_rows: int) -> int:
    """How many rows of a table with `num_rows` a member should read or write together."""
    return min(num_rows // _ROWS_PER_WRITE + 1, _MAX_ROWS_AT_ONCE)


class Members(eqx.Module, Generic[T]):
    """The inputs of an ensemble. Each leaf has a leading axis of members, or is shared by all."""

    tree: T
    varies: tuple[bool, ...] = eqx.field(static=True)
    """For each leaf, whether it has the axis of members."""
    size: int = eqx.field(static=True)
    on_cpu: bool = eqx.field(static=True)

    def map(self, fn: Callable[..., Any], *others: "Members[Any]") -> "Members[Any]":
        """Apply `fn` to each member of this ensemble and of the `others`.

        A result that depends only on shared inputs is computed once, and stays shared.
        """
        leaves, treedef = jax.tree.flatten((self.tree, *(x.tree for x in others)))
        varies = [flag for members in (self, *others) for flag in members.varies]
        one_member = [
            jax.ShapeDtypeStruct(x.shape[flag:], x.dtype)
            for x, flag in zip(leaves, varies, strict=True)
        ]
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*treedef.unflatten(one_member))
        results_vary = dependent_results(closed, varies)
        in_axes, out_axes = ([0 if x else None for x in flags] for flags in (varies, results_vary))
        mapped = jax.vmap(lambda x: interpret(closed, x), (in_axes,), out_axes, axis_size=self.size)
        results = jax.tree.structure(shapes).unflatten(map(jnp.asarray, mapped(leaves)))
        return Members(results, tuple(results_vary), self.size, self.on_cpu)

    def holding(self, tree: Any, *, varies: bool) -> "Members[Any]":
        """An ensemble of the same size, with other inputs that all vary or are all shared."""
        return Members(tree, (varies,) * len(jax.tree.leaves(tree)), self.size, self.on_cpu)

    def loops(self, functions: Sequence[Any], derivative_order: int) -> Loops:
        """The schedule, on this ensemble's platform, of the loops that call some functions."""
        return Loops.of(self.on_cpu, functions, derivative_order)

    @property
    def flags(self) -> Any:
        """`varies`, in the structure of the inputs."""
        return jax.tree.structure(self.tree).unflatten(self.varies)

    def num_lanes(self, working_size: int, max_together: int = _MAX_LANES) -> int:
        """How many members to step together, if each keeps `working_size` numbers at work."""
        if not self.on_cpu:
            return self.size
        return min(self.size, max_together, max(1, _NUMBERS_IN_CACHE // working_size))

    def take(self, ids: Int[Array, " lanes"]) -> T:
        """The inputs of some members, with lanes last. Shared leaves stay as they are."""
        leaves, treedef = jax.tree.flatten(self.tree)
        return treedef.unflatten(
            jnp.moveaxis(leaf.at[ids].get(mode="clip"), 0, -1) if varies else leaf
            for leaf, varies in zip(leaves, self.varies, strict=True)
        )

    def over_lanes(self, fn: Callable[..., Any], width: int, **options: Any) -> Callable[..., Any]:
        """Map `fn(inputs, *rest)` over lanes. `inputs` is from `take`; all `rest` has lanes."""

        def mapped(inputs: T, *rest: Any, active: Array | None = None) -> Any:
            has_lanes = self.flags, *(True for _ in rest)
            return vectorise(fn, has_lanes, width, self.on_cpu, **options)(
                inputs, *rest, active=active
            )

        return mapped


class Loop(Protocol):
    """One member's work, cut into steps of about equal cost. `run_lanes` does the same as

        state = loop.start(inputs)
        while loop.is_running(state) or loop.has_rows(state):
            state = loop.step(inputs, state)
            state, numbers, rows = loop.emit(inputs, state)
            tables[numbers] = rows
        return tables, loop.summary(inputs, state)

    A member is often carried along with others, so `step` must leave alone a state that is not
    running, and `emit` one that has no rows. A loop that writes no tables needs only the first four
    methods.
    """

    def start(self, inputs: Any, /) -> PyTree: ...

    def step(self, inputs: Any, state: Any, /) -> PyTree: ...

    def is_running(self, state: Any, /) -> Bool[Array, ""]: ...

    def summary(self, inputs: Any, state: Any, /) -> PyTree: ...

    def has_rows(self, state: Any, /) -> Bool[Array, ""]:
        """Whether `emit` must be called before the next step. Such a state is not running."""
        ...

    def emit(self, inputs: Any, state: Any, /) -> tuple[PyTree, PyTree, PyTree]:
        """The next state, some row numbers for each table, and those rows."""
        ...

    @property
    def emits_often(self) -> bool:
        """Whether most steps lead to rows, or one step to many."""
        ...


def run_lanes(
    loop: Any,
    members: Members[Any],
    working_size: int,
    tables: PyTree = None,
    max_together: int = _MAX_LANES,
) -> tuple[PyTree, PyTree]:
    """Run a `Loop` on every member, and return the filled tables and each member's summary.

    Args:
        loop: The work of one member.
        members: The inputs.
        working_size: About how many numbers one member keeps at work during a step.
        tables: A PyTree of arrays with axes of members, rows and columns.
        max_together: The most members that a CPU should step at once.
    """
    return _Scheduler(loop, members, members.num_lanes(working_size, max_together)).run(tables)


class _Pool(NamedTuple):
    """What the scheduler's loops carry."""

    ids: Any
    """The member in each lane; out of range once the ensemble is used up."""
    is_new: Any
    """For each lane, whether its member has yet to start."""
    states: list[Array]
    tables: PyTree
    summaries: list[Array]


class _Scheduler:
    """Three nested loops, so that the innermost touches nothing large.

    The outer loop refills free lanes, the middle one writes rows, and the inner one only steps.
    """

    def __init__(self, loop: Loop, members: Members[Any], width: int) -> None:
        self.loop, self.members, self.width = loop, members, width
        self.needs_refill = width < members.size
        self.ids = jnp.arange(width, dtype=jnp.int32)
        self.start = jax.jit(members.over_lanes(loop.start, width), inline=True)
        self.summary = jax.jit(members.over_lanes(loop.summary, width), inline=True)
        inputs = jax.eval_shape(members.take, self.ids)
        self.state_shapes = jax.eval_shape(self.start, inputs)
        self.summary_shapes = jax.eval_shape(self.summary, inputs, self.state_shapes)
        self.states = Stacking(self.state_shapes, is_enabled=members.on_cpu)
        self.summaries = Stacking(self.summary_shapes)

    def run(self, tables: PyTree) -> tuple[PyTree, PyTree]:
        size, is_new = self.members.size, jnp.ones(self.width, bool)
        if self.needs_refill:
            # Every lane starts as a new one, so that `start` is compiled once.
            shapes = jax.eval_shape(self.states.stack, self.state_shapes)
            states = [jnp.zeros(x.shape, x.dtype) for x in shapes]
            shapes = jax.eval_shape(self.summaries.stack, self.summary_shapes)
            summaries = [jnp.zeros((size, *x.shape[:-1]), x.dtype) for x in shapes]
            pool = _Pool(self.ids, is_new, states, tables, summaries)
            pool = lax.while_loop(lambda x: jnp.any(x.ids < size), self.refill_and_work, pool)
            summaries = self.summaries.unstack([jnp.moveaxis(x, 0, -1) for x in pool.summaries])
        else:
            inputs = self.members.take(self.ids)
            states = self.states.stack(self.start(inputs))
            pool = self.work(inputs, _Pool(self.ids, is_new, states, tables, []))
            summaries = self.summary(inputs, self.states.unstack(pool.states))
        return pool.tables, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), summaries)

    def refill_and_work(self, pool: _Pool) -> _Pool:
        """Start the new members, work, store the summaries, and give free lanes new members."""
        inputs, size = self.members.take(pool.ids), self.members.size
        states = select(pool.is_new, self.states.stack(self.start(inputs)), pool.states)
        pool = self.work(inputs, pool._replace(states=states))

        new = self.summaries.stack(self.summary(inputs, self.states.unstack(pool.states)))
        summaries = [
            whole.at[pool.ids].set(jnp.moveaxis(part, -1, 0), mode="drop")
            for whole, part in zip(pool.summaries, new, strict=True)
        ]
        is_free = ~(self.is_running if pool.tables is None else self.is_busy)(pool.states)
        following = jnp.max(pool.ids) + jnp.cumsum(is_free, dtype=pool.ids.dtype)
        ids = jnp.where(is_free, jnp.minimum(following, size), pool.ids)
        return pool._replace(ids=ids, is_new=is_free & (ids < size), summaries=summaries)

    def work(self, inputs: Any, pool: _Pool) -> _Pool:
        """Step and write until enough lanes are free to refill, or else until all have finished."""
        if pool.tables is None:
            return self.steps(inputs, pool, self.needs_refill)
        has_one_row = all(table.shape[1] == 1 for table in jax.tree.leaves(pool.tables))
        if has_one_row and not self.loop.emits_often:
            return self.write(inputs, self.steps(inputs, pool, self.needs_refill))

        def step_and_write(pool: _Pool) -> _Pool:
            if not self.members.on_cpu:
                # Each further inner loop would wait for the host.
                return self.write(inputs, self.step(inputs, pool))
            if self.loop.emits_often:
                return self.write_most(inputs, self.step(inputs, pool))
            return self.write(inputs, self.steps(inputs, pool, may_pause=True))

        return self.repeat(self.is_busy, step_and_write, pool, self.needs_refill)

    def step(self, inputs: Any, pool: _Pool) -> _Pool:
        states, is_running = self.states.unstack(pool.states), self.is_running(pool.states)
        if IS_RECENT and self.members.on_cpu:
            inputs = in_loop(inputs, pool.states[0])
        step = self.members.over_lanes(self.loop.step, self.width)
        return pool._replace(states=self.states.stack(step(inputs, states, active=is_running)))

    def steps(self, inputs: Any, pool: _Pool, may_pause: bool) -> _Pool:
        """The innermost loop, which carries only the states."""
        bare = _Pool(None, None, pool.states, None, [])
        bare = self.repeat(self.is_running, functools.partial(self.step, inputs), bare, may_pause)
        return pool._replace(states=bare.states)

    def write(self, inputs: Any, pool: _Pool) -> _Pool:
        emit = self.members.over_lanes(self.loop.emit, self.width)
        states, numbers, rows = emit(inputs, self.states.unstack(pool.states))

        def store(numbers: Array, table: PyTree, rows: PyTree) -> PyTree:
            return jax.tree.map(functools.partial(_store, pool.ids, numbers), table, rows)

        tables = jax.tree.map(store, numbers, pool.tables, rows)
        return pool._replace(states=self.states.stack(states), tables=tables)

    def write_most(self, inputs: Any, pool: _Pool) -> _Pool:
        """Write at least once if any lane has rows, and go on until few have more.

        Those few lanes sit out the next step.
        """
        few = jnp.sum(self.is_busy(pool.states)) // _WRITE_RATIO

        def goes_on(carry: tuple[Array, _Pool]) -> Bool[Array, ""]:
            threshold, pool = carry
            return jnp.sum(self.each(self.loop.has_rows, pool.states)) > threshold

        def write(carry: tuple[Array, _Pool]) -> tuple[Array, _Pool]:
            return few, self.write(inputs, carry[1])

        return lax.while_loop(goes_on, write, (jnp.zeros_like(few), pool))[1]

    def repeat(
        self,
        test: Callable[[list[Array]], Array],
        body: Callable[[_Pool], _Pool],
        pool: _Pool,
        may_pause: bool,
    ) -> _Pool:
        """Repeat `body` while any lane passes the test or, with `may_pause`, while most do."""

        def count(pool: _Pool) -> Int[Array, ""]:
            return jnp.sum(test(pool.states), dtype=jnp.int32)

        if not may_pause:
            return lax.while_loop(lambda pool: jnp.any(test(pool.states)), body, pool)
        busy = count(pool)
        threshold = jnp.maximum(busy - 1 - busy // _PAUSE_RATIO, 0)
        return lax.while_loop(lambda pool: count(pool) > threshold, body, pool)

    def is_running(self, states: list[Array]) -> Bool[Array, " lanes"]:
        return self.each(self.loop.is_running, states)

    def is_busy(self, states: list[Array]) -> Bool[Array, " lanes"]:
        return self.is_running(states) | self.each(self.loop.has_rows, states)

    def each(self, test: Callable[[Any], Array], states: list[Array]) -> Bool[Array, " lanes"]:
        return jax.vmap(test, -1)(self.states.unstack(states))


def _store(ids: Int[Array, " lanes"], numbers: Array, table: Array, rows: Array) -> Array:
    """Write each lane's rows to its member's table, and drop those whose numbers are beyond it."""
    # XLA:CPU would fuse the calculation of the rows into their transposition, which is scalar code.
    rows = stored(rows) if len(ids) > 1 else rows
    places = jnp.broadcast_to(ids, numbers.shape), numbers
    return table.at[places].set(jnp.moveaxis(rows, -2, -1), mode="drop")
