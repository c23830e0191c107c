"""Where a march stands, and why it may have to stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._status import Status
from .control import Lengths
from .leg import Counts, Leg
from .node import Accepted, Node

# A segment limited by accuracy changes the state by a large share of its size. One that changes it
# by less than this is limited by something else: by stability, if there were this many rejections
# too.
_CREEPING_CHANGE = 0.02
_STIFF_REJECTIONS = 10


class State(NamedTuple):
    node: Node
    accepted: Accepted
    lengths: Lengths
    target: Float[Array, ""]
    """The next output time."""
    increment: Float[Array, " d"]
    """Of the last step. It leads from the node to the target, if `has_arrived`.

    Before the first step it is the velocity.
    """
    has_arrived: Bool[Array, ""]
    status: Int[Array, ""]
    counts: Counts
    surplus: Float[Array, ""] | None
    """The trials that the stepper needed and the values alone would not have."""
    next_knot: Int[Array, ""] | None = None
    """In a replay."""

    @property
    def uncounted(self) -> Int[Array, ""]:
        """Trials that do not count against `max_steps`. The stagger adds one for each jump."""
        surplus = 0 if self.surplus is None else self.surplus.astype(jnp.int32)
        return self.node.jumps_passed + surplus

    @property
    def holds_target(self) -> Bool[Array, ""]:
        return self.accepted.exists & (self.node.until(self.target) <= self.accepted.length)


def within_budget(leg: Leg, state: State) -> State:
    """The state, failed if it may make no more trials. It may still take side steps."""
    budget = leg.settings.max_steps + leg.earlier.surplus + state.uncounted
    if state.surplus is not None:
        budget = jnp.minimum(budget, leg.settings.ample_steps + len(leg.side.jumps))
    is_spent = (state.counts.num_steps >= budget) & (state.status == Status.SUCCESS)
    return state._replace(status=jnp.where(is_spent, jnp.int32(Status.MAX_STEPS), state.status))


def diagnose(leg: Leg, state: State) -> Int[Array, ""]:
    """The status, with a spent budget put down to its likely cause."""
    settings, size = leg.settings, jnp.max(jnp.abs(state.node.y))
    is_creeping = jnp.max(jnp.abs(state.increment)) < _CREEPING_CHANGE * size
    is_creeping &= (state.status == Status.MAX_STEPS) & (state.lengths.next < settings.max_step)
    is_too_tight = jnp.min(settings.atol) + settings.rtol * size < jnp.finfo(size.dtype).eps * size
    is_stiff = state.counts.num_rejected >= _STIFF_REJECTIONS
    cause = jnp.where(is_stiff, Status.STIFF, Status.MAX_STEPS)
    cause = jnp.where(is_too_tight, Status.PRECISION, cause).astype(jnp.int32)
    return jnp.where(is_creeping, cause, state.status)
