"""The Bulirsch-Stoer driver: try a segment, halve it if it fails, and step aside for outputs.

Each `step` makes exactly one extrapolated move, so members at different stages share their lanes
evenly. An accepted segment stays pending while outputs inside it are served by side steps from its
start; they have its full order and leave the mesh as it would be without them.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._status import Status
from .._tracing.vectorise import select
from .control import Pace, first_pace, next_pace, shortest_length, snap
from .leg import Leg, Move, pick
from .stepper import Stepper

# A segment limited by accuracy changes the state by a large share of its size. One that changes it
# by less than this is limited by something else: by stability, if there were this many rejections
# too.
_CREEPING_CHANGE = 0.02
_STIFF_REJECTIONS = 10


class Node(NamedTuple):
    """A point of the mesh. The `_low` parts hold what rounding dropped from the running sums."""

    t: Float[Array, ""]
    t_low: Float[Array, ""]
    y: Float[Array, " e"]
    y_low: Float[Array, " e"]
    piece: Int[Array, ""]

    def until(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return (t - self.t) - self.t_low


class Pending(NamedTuple):
    """The last trial from the current node; all zero if it was rejected."""

    is_accepted: Bool[Array, ""]
    length: Float[Array, ""]
    increment: Float[Array, " e"]
    ends_on_jump: Bool[Array, ""]


class Summary(NamedTuple):
    status: Int[Array, ""]
    reached: Int[Array, ""]
    num_steps: Int[Array, ""]
    num_rejected: Int[Array, ""]
    num_evaluations: Int[Array, ""]


class State(NamedTuple):
    tally: Summary
    node: Node
    pending: Pending
    pace: Pace
    target: Float[Array, ""]
    end: Float[Array, ""]
    arrival: Float[Array, " e"]
    """The increment from the node to the target, once `has_arrived`."""
    has_arrived: Bool[Array, ""]
    is_finished: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class March:
    """The machine that takes one member along one leg."""

    stepper: Stepper

    def start(self, leg: Leg, /) -> State:
        zero, none, no = jnp.zeros_like(leg.begin), jnp.int32(0), jnp.bool_(False)
        y = self.stepper.initial(leg)
        piece = jnp.sum(leg.jumps <= leg.begin, dtype=jnp.int32)
        system = self.stepper.system
        slope = system.segment(leg, Move(leg.begin, zero, leg.y0, piece, none)).slope
        is_sound = jnp.all(jnp.isfinite(leg.y0)) & jnp.all(jnp.isfinite(slope)) | (
            leg.num_targets == 0
        )
        status = jnp.where(is_sound, Status.SUCCESS, Status.NOT_FINITE).astype(jnp.int32)
        return State(
            tally=Summary(status, none, none, none, (leg.num_targets > 0).astype(jnp.int32)),
            node=Node(leg.begin, zero, y, jnp.zeros_like(y), piece),
            pending=Pending(no, zero, jnp.zeros_like(y), no),
            pace=first_pace(leg, system.rule.time_scale(leg.y0, slope)),
            target=leg.targets[0],
            end=leg.end,
            arrival=jnp.zeros_like(y),
            has_arrived=no,
            is_finished=(leg.num_targets == 0) | ~is_sound,
        )

    def is_running(self, state: State, /) -> Bool[Array, ""]:
        return ~(state.has_arrived | state.is_finished)

    def step(self, leg: Leg, state: State, /) -> State:
        pending, tally = state.pending, state.tally
        is_side = pending.is_accepted & (state.node.until(state.target) <= pending.length)
        is_spent = ~is_side & (tally.num_steps >= leg.max_steps)
        is_trial = ~is_side & ~is_spent

        node = select(is_side, state.node, _commit(leg, state.node, pending))
        jump = _next_jump(leg, node)
        to_stop = node.until(jnp.where(jump < state.end, jump, state.end))
        lands = to_stop <= state.pace.next_length
        length = jnp.where(lands, to_stop, snap(leg, node.t, state.pace.next_length))
        length = jnp.where(is_side, node.until(state.target), length)

        attempt = self.stepper.attempt(
            leg, Move(node.t, length, node.y, node.piece, tally.num_steps)
        )
        is_finite = jnp.all(jnp.isfinite(node.y + attempt.mean))
        is_accepted = is_trial & is_finite & (attempt.error <= 1)

        tried = Pending(is_accepted, length, attempt.mean, lands & (jump < state.end))
        tried = select(is_accepted, tried, Pending(*map(jnp.zeros_like, tried)))
        pace = next_pace(leg, state.pace, length, attempt, is_accepted, was_cut=lands)
        is_too_short = (pace.next_length <= shortest_length(node.t, state.end)) & ~(
            is_accepted & lands
        )
        has_declined = attempt.levels == 0
        is_stuck = is_trial & (is_too_short | has_declined) | is_side & ~is_finite
        # The segment that ends the leg is also the step to its last target.
        is_home = is_accepted & lands & ~tried.ends_on_jump & (tally.reached == leg.num_targets - 1)

        status = jnp.where(is_finite, Status.STEP_TOO_SMALL, Status.NOT_FINITE)
        status = jnp.where(has_declined, Status.PRECISION, status)
        status = jnp.where(is_stuck, status, jnp.where(is_spent, Status.MAX_STEPS, Status.SUCCESS))
        return state._replace(
            tally=tally._replace(
                status=status.astype(jnp.int32),
                num_steps=_count(tally.num_steps, is_trial),
                num_rejected=_count(tally.num_rejected, is_trial & ~is_accepted),
                num_evaluations=_count(tally.num_evaluations, attempt.substeps + 1),
            ),
            node=node,
            pending=select(is_side, pending, tried),
            pace=select(is_side, state.pace, pace),
            arrival=attempt.mean,
            has_arrived=is_side & is_finite | is_home,
            is_finished=is_stuck | is_spent,
        )

    def deliver(
        self, leg: Leg, state: State, /
    ) -> tuple[State, Int[Array, ""], Float[Array, " f"]]:
        row = jnp.where(state.has_arrived, state.tally.reached, len(leg.targets))
        value = self.stepper.output(leg, state.node.y + (state.arrival + state.node.y_low))
        reached = _count(state.tally.reached, state.has_arrived)
        state = state._replace(
            tally=state.tally._replace(reached=reached),
            target=pick(leg.targets, reached),
            has_arrived=jnp.bool_(False),
            is_finished=state.is_finished | (reached == leg.num_targets),
        )
        return state, row, value

    def summary(self, leg: Leg, state: State, /) -> Summary:
        """The tally, with a spent budget put down to its likely cause."""
        tally, size = state.tally, jnp.max(jnp.abs(state.node.y))
        is_creeping = jnp.max(jnp.abs(state.arrival)) < _CREEPING_CHANGE * size
        is_creeping &= (tally.status == Status.MAX_STEPS) & (state.pace.next_length < leg.max_step)
        is_too_tight = jnp.min(leg.atol) + leg.rtol * size < jnp.finfo(size.dtype).eps * size
        cause = jnp.where(tally.num_rejected >= _STIFF_REJECTIONS, Status.STIFF, Status.MAX_STEPS)
        cause = jnp.where(is_too_tight, Status.PRECISION, cause).astype(jnp.int32)
        return tally._replace(status=jnp.where(is_creeping, cause, tally.status))


def _count(total: Int[Array, ""], more: Array) -> Int[Array, ""]:
    return total + more.astype(total.dtype)


def _next_jump(leg: Leg, node: Node) -> Float[Array, ""]:
    return pick(jnp.append(leg.jumps, jnp.full(1, jnp.inf, leg.jumps.dtype)), node.piece)


def _commit(leg: Leg, node: Node, pending: Pending) -> Node:
    t, t_low = _compensated_add(node.t, node.t_low, pending.length)
    y, y_low = _compensated_add(node.y, node.y_low, pending.increment)
    if not len(leg.jumps):
        return Node(t, t_low, y, y_low, node.piece)
    on_jump = pending.ends_on_jump
    t, t_low = jnp.where(on_jump, _next_jump(leg, node), t), jnp.where(on_jump, 0, t_low)
    return Node(t, t_low, y, y_low, node.piece + on_jump.astype(jnp.int32))


def _compensated_add(high: Array, low: Array, term: Array) -> tuple[Array, Array]:
    """Knuth's two-sum. Derivatives flow through the high part."""
    term = term + low
    total = high + term
    taken = total - high
    return total, lax.stop_gradient((high - (total - taken)) + (term - taken))
