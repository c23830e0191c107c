"""Tell why a march is spending its budget, and end one that stiffness has made hopeless."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._status import Status
from .leg import Leg
from .state import State
from .system import System

# A segment limited by accuracy changes the state by a large share of its size. One that changes it
# by less than this is limited by something else: by stability, if there were this many rejections
# too.
_CREEPING_CHANGE = 0.02
_STIFF_REJECTIONS = 10
# The pace is judged after every so many trials, a power of two.
_WINDOW = 1024
# A march is hopeless if it would need a number of budgets in this range: the most at first, and
# fewer as the stiffness lasts. That of a field that reads the time is likelier to end, so it gets
# twice as many.
_BUDGETS = (4, 32)


def diagnose(system: System, leg: Leg, state: State) -> Int[Array, ""]:
    """The status, with a spent budget put down to its likely cause."""
    is_explained = (state.status == Status.MAX_STEPS) & _is_creeping(leg, state)
    is_stiff = (state.counts.num_rejected >= _STIFF_REJECTIONS) & system.rule.is_explicit
    cause = jnp.where(is_stiff, Status.STIFF, Status.MAX_STEPS)
    cause = jnp.where(_is_too_tight(leg, state), Status.PRECISION, cause).astype(jnp.int32)
    return jnp.where(is_explained, cause, state.status)


def unless_hopeless(system: System, leg: Leg, before: State, state: State) -> State:
    """The state after a step. It is out of budget if its pace is far too slow, and not rising."""
    assert state.pace is not None
    steps = state.counts.num_steps - leg.earlier.counts.num_steps
    is_due = (state.counts.num_steps > before.counts.num_steps) & (steps & (_WINDOW - 1) == 0)
    t, stop = lax.stop_gradient(
        (state.node.t, jnp.minimum(state.node.next_jump(leg.side), leg.side.end))
    )
    earlier, latest = state.pace[1] - state.pace[0], t - state.pace[1]

    budget = leg.settings.max_steps.astype(t.dtype)
    allowed = budget * jnp.clip(budget / (2 * steps), *_BUDGETS) * (1 + system.field.reads(0))
    is_hopeless = is_due & (_WINDOW * (stop - t) > allowed * latest)
    # A rate that decays exponentially falls by the same amount in each window, until it is gone.
    is_hopeless &= (latest - earlier) * 2 * budget < _WINDOW * latest
    is_hopeless &= _is_creeping(leg, state) & (state.counts.num_rejected >= _STIFF_REJECTIONS)
    is_hopeless &= (state.status == Status.SUCCESS) & (steps > _WINDOW)
    return state._replace(
        status=jnp.where(is_hopeless, jnp.int32(Status.MAX_STEPS), state.status),
        pace=jnp.where(is_due, jnp.stack([state.pace[1], t]), state.pace),
    )


def _is_creeping(leg: Leg, state: State) -> Bool[Array, ""]:
    change, size = (jnp.max(jnp.abs(x)) for x in (state.increment, state.node.y))
    is_free = (state.lengths.next < leg.settings.max_step) & ~leg.side.is_endless
    return is_free & (change < _CREEPING_CHANGE * size)


def _is_too_tight(leg: Leg, state: State) -> Bool[Array, ""]:
    size = jnp.max(jnp.abs(state.node.y))
    return jnp.min(leg.settings.atol) + leg.settings.rtol * size < jnp.finfo(size.dtype).eps * size
