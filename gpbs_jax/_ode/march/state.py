"""Where a march stands, and why it may have to stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._arrays import row
from ..._status import Status
from .control import Lengths
from .leg import Counts, Leg, Side, Targets
from .node import Accepted, Node

# An endless leg is given up at this share of its horizon, which no segment from there can reach.
_LAST_SHARE = 1 / 1024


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
    target_epoch: Float[Array, ""] | None = None
    pace: Float[Array, "2"] | None = None
    """If the march looks out for stiffness: its time at the last two checks."""

    def aimed_at(self, targets: Targets, index: Int[ArrayLike, ""]) -> "State":
        epoch = None if targets.epochs is None else row(targets.epochs, index)
        return self._replace(target=row(targets.times, index), target_epoch=epoch)

    def uncounted(self, side: Side) -> Int[Array, ""]:
        """Trials that do not count against `max_steps`: one for each jump, and for its impulse."""
        surplus = 0 if self.surplus is None else self.surplus.astype(jnp.int32)
        return self.node.jumps_passed * (1 + (side.impulses is not None)) + surplus

    @property
    def holds_target(self) -> Bool[Array, ""]:
        return self.accepted.holds(self.node, self.target, self.target_epoch)


class Trial(NamedTuple):
    """The circumstances of a step."""

    leg: Leg
    is_made: Bool[Array, ""]
    """Whether it is a trial at all, and not a side step or an idle one."""
    ends_leg: Bool[Array, ""]
    before: State
    is_clear: Bool[ArrayLike, ""]
    """Whether a replay knows that no reset lies inside it."""


class Verdict(NamedTuple):
    """What comes of a trial."""

    node: Node
    accepted: Accepted
    lengths: Lengths
    status: Int[Array, ""]


def within_budget(leg: Leg, state: State) -> State:
    """The state, failed if it may make no more trials. It may still take side steps."""
    budget = leg.settings.max_steps + leg.earlier.surplus + state.uncounted(leg.side)
    if state.surplus is not None:
        budget = jnp.minimum(budget, leg.settings.ample_steps + 2 * len(leg.side.jumps))
    is_lost = leg.side.is_endless & (state.node.t > _LAST_SHARE * leg.side.end)
    is_spent = ((state.counts.num_steps >= budget) | is_lost) & (state.status == Status.SUCCESS)
    return state._replace(status=jnp.where(is_spent, jnp.int32(Status.MAX_STEPS), state.status))
