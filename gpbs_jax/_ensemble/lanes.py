"""Run an ensemble through a few lanes, giving each lane a new member as its last one finishes.

A plain vmap of a while loop makes every member wait for the slowest, streams the whole ensemble
through the cache at each step, and selects over the output buffers each time. Here an inner loop
steps the lanes and touches nothing large; an outer one stores their outputs and refills them.
"""

from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._tracing.vectorise import select
from .members import Members
from .packing import Packing

Inputs = TypeVar("Inputs", contravariant=True)
State = TypeVar("State")

# The inner loop pauses when this share of the busy lanes is waiting. On Kepler ensembles the time
# is flat from 1/16 to 1/4.
_WAITING_SHARE = 8


class Machine(Protocol[Inputs, State]):
    """One member's work, cut into steps of equal cost."""

    def start(self, inputs: Inputs, /) -> State: ...

    def step(self, inputs: Inputs, state: State, /) -> State: ...

    def is_running(self, state: State, /) -> Bool[Array, ""]:
        """False when the member has an output ready, or has finished."""
        ...

    def deliver(
        self, inputs: Inputs, state: State, /
    ) -> tuple[State, Int[Array, ""], Float[Array, " d"]]:
        """Hand over the ready output, if any, and resume. With none, the row is out of range."""
        ...

    def summary(self, inputs: Inputs, state: State, /) -> PyTree: ...


class _Pool(NamedTuple):
    ids: Int[Array, " lanes"]
    """The member in each lane; out of range once the ensemble is used up."""
    is_new: Bool[Array, " lanes"]
    states: Any
    outputs: Float[Array, "members rows d"]
    summaries: PyTree


def run_lanes(
    machine: Machine[Any, Any], members: Members[Any], width: int, num_rows: int = 0
) -> tuple[Float[Array, "members rows d"], PyTree]:
    """Every member's outputs, NaN where none was delivered, and its summary."""
    start, step, deliver, summary = (
        members.over_lanes(fn, width)
        for fn in (machine.start, machine.step, machine.deliver, machine.summary)
    )
    is_running = jax.vmap(machine.is_running, -1)
    needs_refill = width < members.size
    needs_pauses = needs_refill or num_rows > 1

    def serve(inputs: Any, pool: _Pool) -> _Pool:
        """Step until enough lanes are waiting, then store what they have."""
        busy = jnp.sum(is_running(pool.states))
        pause_at = jnp.maximum(busy - 1 - busy // _WAITING_SHARE, 0) if needs_pauses else 0
        packing = Packing(pool.states)

        def goes_on(packed: list[Array]) -> Bool[Array, ""]:
            return jnp.sum(is_running(packing.unpack(packed))) > pause_at

        def advance(packed: list[Array]) -> list[Array]:
            states = packing.unpack(packed)
            running = is_running(states)
            return packing.pack(select(running, step(inputs, states, active=running), states))

        states = packing.unpack(lax.while_loop(goes_on, advance, packing.pack(pool.states)))
        states, rows, values = deliver(inputs, states)
        outputs = _store(pool.outputs, (pool.ids, rows), values) if num_rows else pool.outputs
        return pool._replace(states=states, outputs=outputs)

    def refill_and_serve(pool: _Pool) -> _Pool:
        inputs = members.take(pool.ids)
        pool = serve(inputs, pool._replace(states=select(pool.is_new, start(inputs), pool.states)))
        summaries = jax.tree.map(
            lambda whole, new: _store(whole, pool.ids, new),
            pool.summaries,
            summary(inputs, pool.states),
        )
        is_free = ~is_running(pool.states)
        following = jnp.max(pool.ids) + jnp.cumsum(is_free, dtype=pool.ids.dtype)
        ids = jnp.where(is_free, jnp.minimum(following, members.size), pool.ids)
        return pool._replace(ids=ids, is_new=is_free & (ids < members.size), summaries=summaries)

    ids = jnp.arange(width, dtype=jnp.int32)
    inputs = members.take(ids)
    states = start(inputs)
    value = jax.eval_shape(deliver, inputs, states)[2]
    outputs = jnp.full((members.size, num_rows, len(value)), jnp.nan, value.dtype)
    pool = _Pool(ids, jnp.ones(width, bool), states, outputs, None)

    if needs_refill:
        # Every lane starts as new, so that `start` is compiled once.
        summaries = jax.tree.map(
            lambda x: jnp.zeros((members.size, *x.shape[:-1]), x.dtype),
            jax.eval_shape(summary, inputs, states),
        )
        pool = pool._replace(states=jax.tree.map(jnp.zeros_like, states), summaries=summaries)
        pool = lax.while_loop(lambda pool: jnp.any(pool.ids < members.size), refill_and_serve, pool)
        return pool.outputs, pool.summaries
    if needs_pauses:
        pool = lax.while_loop(
            lambda p: jnp.any(is_running(p.states)), lambda p: serve(inputs, p), pool
        )
    else:
        pool = serve(inputs, pool)
    return pool.outputs, jax.tree.map(
        lambda x: jnp.moveaxis(x, -1, 0), summary(inputs, pool.states)
    )


def _store(whole: Array, index: Any, lanes_last: Array) -> Array:
    return whole.at[index].set(jnp.moveaxis(lanes_last, -1, 0), mode="drop")
