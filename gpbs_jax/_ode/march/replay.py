"""Take a march again, so that derivatives and dense output belong to the values that it gave.

A second march usually repeats the first to the last bit, but nothing promises that, and over a long
run the two would drift apart. So a replay lands on each knot of the first and takes up its state
there, keeping only its own tangent.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._arrays import select, with_tangent
from ..._status import Status
from .knots import Change, Knot
from .loop import March, Proposal
from .node import Node
from .problem import Leg, Side
from .state import State

# A segment is stretched by up to this to land on a knot, since rounding moves its lengths.
_STRETCH = 1.01
# Under a scheme that stretches, one of exact length covers no more than this share of the others.
_LAST_SHARE = 1 / 8


@dataclasses.dataclass(frozen=True)
class Replay(March):
    def start(self, leg: Leg) -> State:
        return self.start_at(leg, jnp.int32(0))

    def start_at(self, leg: Leg, index: Int[Array, ""]) -> State:
        """Only a replay from the first knot has the tangents of the initial state."""
        knot = knot_at(leg, index)
        begin = jnp.zeros_like(knot.t) if leg.resume is None else leg.resume.t
        knot = knot._replace(t=with_tangent(knot.t, begin), y=with_tangent(knot.y, leg.y0))
        return self.resume(leg, knot)._replace(next_knot=index + 1)

    def moved_on(self, leg: Leg, state: State, moves: Bool[Array, ""]) -> State:
        length, knot = state.accepted.length, knot_at(leg, state.next_knot)
        state = super().moved_on(leg, state, moves)
        node, change = state.node, state.accepted.change
        is_there = moves & has_reached(node, change, length, knot)
        known = self.resume(
            leg, knot._replace(t=with_tangent(knot.t, node.t), y=with_tangent(knot.y, node.y))
        )
        status = state.status
        if change is not None:
            # A target beyond a change that this march has missed can never be reached.
            is_lost = moves & (node.until(leg.side.end) <= 0) & (length == 0) & ~change.opens_epoch
            status = jnp.where(is_lost, jnp.int32(Status.STEP_TOO_SMALL), status)
        return state._replace(
            node=select(is_there, known.node, node),
            lengths=select(is_there, known.lengths, state.lengths),
            carry=select(is_there, known.carry, state.carry),
            next_knot=state.next_knot + is_there.astype(jnp.int32),
            status=status,
        )

    def propose(self, leg: Leg, state: State) -> Proposal:
        own, node, knot = super().propose(leg, state), state.node, knot_at(leg, state.next_knot)
        to_knot = lax.stop_gradient(node.until(knot.t) + knot.t_low)
        is_ahead = (knot.jumps_passed == node.jumps_passed) & self.is_clear(leg, state)
        no, reach = jnp.bool_(False), _STRETCH
        if self.stepper.scheme.stretches:
            # Such a segment may yet end on the knot, as it did before.
            reach = jnp.where(own.is_exact, reach, _LAST_SHARE).astype(to_knot.dtype)
            room = jnp.minimum(own.room, (1 + 2 * jnp.finfo(to_knot.dtype).eps) * to_knot)
            own = own._replace(room=jnp.where(is_ahead, room, own.room))
        lands = is_ahead & (to_knot <= reach * own.length)
        return select(lands, Proposal(to_knot, no, no, no, ~no, to_knot), own)

    def is_clear(self, leg: Leg, state: State) -> Bool[ArrayLike, ""]:
        knot, change = knot_at(leg, state.next_knot), state.accepted.change
        if change is None or knot.change is None:
            return True
        return (knot.t < jnp.inf) & (knot.change.epoch == change.epoch)


def has_reached(
    node: Node, change: Change | None, length: Float[Array, ""], knot: Knot
) -> Bool[Array, ""]:
    """Whether a segment of this length, which ended on the node, has come to the knot."""
    is_late = node.until(knot.t) + knot.t_low <= 4 * jnp.finfo(length.dtype).eps * length
    if change is not None and knot.change is not None:
        # A change of state is a surer sign than the time, which rounding moves.
        is_late = jnp.where(
            change.epoch == knot.change.epoch,
            is_late | knot.change.opens_epoch,
            change.epoch > knot.change.epoch,
        ) & (knot.t < jnp.inf)
    return is_late & (node.jumps_passed >= knot.jumps_passed)


def moving_time(t: Float[Array, "*n"], jumps_passed: Array, side: Side) -> Float[Array, "*n"]:
    """A time on the mesh, which moves with the last jump before it. So it never crosses one."""
    if not len(side.jumps):
        return t
    jumps = jnp.pad(jnp.where(jnp.isfinite(side.jumps), side.jumps, 0), (1, 0))
    return with_tangent(
        t, jumps.at[jnp.nan_to_num(jumps_passed).astype(jnp.int32)].get(mode="clip")
    )


def knot_at(leg: Leg, index: Int[Array, ""]) -> Knot:
    assert leg.knots is not None
    return leg.knots.knot(index)
