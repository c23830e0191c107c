"""Where a march stands, and why it may have to stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._methods.base import NOTABLE_ERROR
from ..._schemes.base import StepResult
from ..._status import Status
from .control import Lengths
from .node import Accepted, Node
from .problem import Counts, Leg, Side

# An endless leg is given up at this share of its horizon, which no segment from there can reach.
_LAST_SHARE = 1 / 1024


class Errors(NamedTuple):
    """Of the accepted segments."""

    variance: Float[Array, ""]
    """The sum of the squares of their estimates, in units of the tolerance."""
    is_rough: Bool[Array, ""]
    """Whether any met noise, a kink or a jump, which its estimate does not describe."""

    def plus(self, result: StepResult, is_accepted: Bool[Array, ""]) -> "Errors":
        error = jnp.where(is_accepted, lax.stop_gradient(result.error), 0)
        is_rough = is_accepted & jnp.isfinite(result.most_growth)
        is_rough |= jnp.logical_and(result.has_stalled, error > NOTABLE_ERROR)
        return Errors(self.variance + error * error, self.is_rough | is_rough)


class State(NamedTuple):
    node: Node
    accepted: Accepted
    lengths: Lengths
    carry: PyTree
    """The scheme's."""
    reached: Int[Array, ""]
    """The targets that lie behind."""
    holds_target: Bool[Array, ""]
    """Whether the next lies in the accepted segment."""
    increment: Float[Array, " d"]
    """Of the last step. It leads from the node to the target, if `has_arrived`."""
    has_arrived: Bool[Array, ""]
    status: Int[Array, ""]
    counts: Counts
    errors: Errors
    exempt: Any
    """The trials that only derivatives needed, if there are any of those."""
    next_knot: Any = None
    """In a replay."""
    chosen_from: Any = None
    """For a knot: the lengths and the carry with which the last trial began."""

    def aimed(self, leg: Leg, reached: Int[ArrayLike, ""]) -> "State":
        holds = self.accepted.holds(leg.side, self.node, leg.targets.at(reached))
        return self._replace(reached=reached, holds_target=holds & (reached < leg.targets.size))

    @property
    def covered(self) -> Float[Array, ""]:
        length = jnp.where(self.accepted.exists, self.accepted.length, 0)
        return self.node.t + (length + self.node.t_low)

    def uncounted(self, side: Side) -> Int[Array, ""]:
        """Trials that do not count against `max_steps`: one for each jump, and for its impulse."""
        exempt = 0 if self.exempt is None else self.exempt.astype(jnp.int32)
        return self.node.jumps_passed * (1 + (side.impulses is not None)) + exempt


def within_budget(leg: Leg, state: State) -> State:
    """The state, failed if it may make no more trials. It may still take side steps."""
    budget = leg.settings.max_steps + leg.earlier.exempt + state.uncounted(leg.side)
    if state.exempt is not None:
        budget = jnp.minimum(budget, leg.settings.ample_steps + 2 * len(leg.side.jumps))
    last = jnp.where(leg.side.is_endless, _LAST_SHARE * leg.side.end, jnp.inf)
    is_spent = (state.counts.num_steps >= budget) | (state.node.t > last)
    # A segment may yet be cut short, so only its start is sure.
    is_spent = (is_spent | (state.node.t > leg.bounds.most)) & (state.status == Status.SUCCESS)
    return state._replace(status=jnp.where(is_spent, jnp.int32(Status.MAX_STEPS), state.status))


def status_after(result: StepResult, has_failed: Array, is_finite: Array) -> Int[Array, ""]:
    cause = jnp.where(is_finite, Status.STEP_TOO_SMALL, Status.NOT_FINITE)
    if result.stretch is not None:
        cause = jnp.where(result.stretch.is_invalid, Status.INVALID_INPUT, cause)
    status = jnp.where(has_failed, cause, Status.SUCCESS)
    return jnp.where(result.is_declined, Status.PRECISION, status).astype(jnp.int32)
