"""The Bulirsch-Stoer driver: try a segment, halve it if it fails, and step aside for outputs.

Each `step` makes exactly one extrapolated move, so members at different stages share their lanes
evenly. An accepted segment stays pending while outputs inside it are served by side steps from its
start; they have its full order and leave the mesh as it would be without them.
"""

import dataclasses
import os
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._ensemble.vectorise import select
from .._methods.base import Attempt, Method
from .._status import Status
from .leg import Leg, Move, SegmentTolerance, System, pick

# Aim at this share of the tolerance.
_TARGET_ERROR = float(os.environ.get("TGT", 0.1))
_TREND = float(os.environ.get("TREND", 1.0))
_GREATEST_GROWTH = 4.0
_GREATEST_SHRINKAGE = 0.25
# Where the state gives no time scale, start with this share of the leg. It is irrational so that
# the samples do not fall in step with a periodic field.
_BLIND_START = (5**0.5 - 1) / 20
_FIRST_SHARE = float(os.environ.get("FIRST", 0.6))
# A segment limited by accuracy changes the state by a large share of its size. Many that change it
# by less than this, with rejections among them, are limited by stability.
_STIFF_CHANGE = 0.02
_STIFF_REJECTIONS = 10


class Stepper(Protocol):
    """What is carried along a leg, and how one move changes it."""

    @property
    def system(self) -> System: ...

    def initial(self, leg: Leg, /) -> Float[Array, " e"]:
        """The carried vector, which starts with the state."""
        ...

    def attempt(self, leg: Leg, move: Move, /) -> Attempt:
        """The increment of the carried vector, and whether to accept it."""
        ...

    def output(self, leg: Leg, carried: Float[Array, " e"], /) -> Float[Array, " f"]: ...


@dataclasses.dataclass(frozen=True)
class StateStepper:
    """Carries the state alone."""

    system: System
    method: Method

    def initial(self, leg: Leg, /) -> Float[Array, " d"]:
        return leg.y0

    def attempt(self, leg: Leg, move: Move, /) -> Attempt:
        return self.method.converge(self.system.levels(leg, move), SegmentTolerance.of(leg, move.y))

    def output(self, leg: Leg, carried: Float[Array, " d"], /) -> Float[Array, " d"]:
        return carried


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
    """The last trial from the current node. If it was rejected, its length and increment are zero."""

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
    next_length: Float[Array, ""]
    ideal_length: Float[Array, ""]
    """The length that would have met the target error on the last accepted segment."""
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
        is_sound = jnp.all(jnp.isfinite(leg.y0)) & jnp.all(jnp.isfinite(slope)) | (leg.count == 0)
        status = jnp.where(leg.max_steps > 0, Status.SUCCESS, Status.MAX_STEPS * (leg.count > 0))
        status = jnp.where(is_sound, status, Status.NOT_FINITE).astype(jnp.int32)
        length = _first_length(leg, system.rule.time_scale(leg.y0, slope))
        return State(
            tally=Summary(status, none, none, none, (leg.count > 0).astype(jnp.int32)),
            node=Node(leg.begin, zero, y, jnp.zeros_like(y), piece),
            pending=Pending(no, zero, jnp.zeros_like(y), no),
            next_length=lax.stop_gradient(length),
            ideal_length=zero,
            target=leg.targets[0],
            end=leg.end,
            arrival=jnp.zeros_like(y),
            has_arrived=no,
            is_finished=(leg.count == 0) | (status != Status.SUCCESS),
        )

    def is_running(self, state: State, /) -> Bool[Array, ""]:
        return ~(state.has_arrived | state.is_finished)

    def step(self, leg: Leg, state: State, /) -> State:
        is_side = state.pending.is_accepted & (state.node.until(state.target) <= state.pending.length)
        node = select(is_side, state.node, _commit(leg, state.node, state.pending))
        jump = _next_jump(leg, node)
        to_target, to_stop = node.until(state.target), node.until(jnp.where(jump < state.end, jump, state.end))
        lands = to_stop <= state.next_length
        length = jnp.where(is_side, to_target, jnp.where(lands, to_stop, state.next_length))

        move = Move(node.t, length, node.y, node.piece, state.tally.num_steps)
        attempt = self.stepper.attempt(leg, move)
        is_finite = jnp.all(jnp.isfinite(node.y + attempt.mean))
        is_accepted = is_finite & (attempt.error <= 1)

        ends_on_jump = lands & (jump < state.end)
        pending = Pending(is_accepted, length, attempt.mean, ends_on_jump)
        pending = select(is_accepted, pending, Pending(*map(jnp.zeros_like, pending)))
        next_length, ideal = _next_length(state, lax.stop_gradient(length), attempt, is_accepted)
        is_last = state.tally.reached == leg.count - 1
        has_arrived = is_side & is_finite | is_accepted & lands & ~ends_on_jump & is_last

        tally = state.tally._replace(
            num_steps=state.tally.num_steps + (~is_side).astype(jnp.int32),
            num_rejected=state.tally.num_rejected + (~is_side & ~is_accepted).astype(jnp.int32),
            num_evaluations=state.tally.num_evaluations + attempt.substeps.astype(jnp.int32) + 1,
        )
        is_stuck = jnp.where(is_side, ~is_finite, ~lands & (next_length <= _shortest(node.t, state.end)))
        is_spent = (tally.num_steps >= leg.max_steps) & ~is_side & ~(is_accepted & (to_target <= length))
        status = jnp.where(is_finite, Status.STEP_TOO_SMALL, Status.NOT_FINITE)
        status = jnp.where(is_stuck, status, jnp.where(is_spent, Status.MAX_STEPS, Status.SUCCESS))
        return state._replace(
            tally=tally._replace(status=status.astype(jnp.int32)),
            node=node,
            pending=select(is_side, state.pending, pending),
            next_length=jnp.where(is_side, state.next_length, jnp.minimum(next_length, leg.max_step)),
            ideal_length=jnp.where(is_side, state.ideal_length, ideal),
            arrival=attempt.mean,
            has_arrived=has_arrived,
            is_finished=is_stuck | is_spent,
        )

    def deliver(
        self, leg: Leg, state: State, /
    ) -> tuple[State, Int[Array, ""], Float[Array, " f"]]:
        row = jnp.where(state.has_arrived, state.tally.reached, len(leg.targets))
        value = self.stepper.output(leg, state.node.y + (state.arrival + state.node.y_low))
        reached = state.tally.reached + state.has_arrived.astype(jnp.int32)
        target = pick(leg.targets, reached)
        is_spent = (
            state.has_arrived
            & (reached < leg.count)
            & (state.tally.num_steps >= leg.max_steps)
            & (state.node.until(target) > state.pending.length)
        )
        status = jnp.where(is_spent, jnp.int32(Status.MAX_STEPS), state.tally.status)
        state = state._replace(
            tally=state.tally._replace(reached=reached, status=status),
            target=target,
            has_arrived=jnp.bool_(False),
            is_finished=state.is_finished | is_spent | (reached == leg.count),
        )
        return state, row, value

    def summary(self, leg: Leg, state: State, /) -> Summary:
        """The tally, with a spent budget put down to its likely cause."""
        tally, y = state.tally, state.node.y
        is_creeping = (tally.status == Status.MAX_STEPS) & (tally.num_rejected >= _STIFF_REJECTIONS)
        is_creeping &= jnp.max(jnp.abs(state.pending.increment)) < _STIFF_CHANGE * jnp.max(jnp.abs(y))
        is_too_tight = jnp.any(leg.atol + leg.rtol * jnp.max(jnp.abs(y)) < jnp.finfo(y.dtype).eps * jnp.max(jnp.abs(y)))
        cause = jnp.where(is_too_tight, Status.PRECISION, Status.STIFF).astype(jnp.int32)
        return tally._replace(status=jnp.where(is_creeping, cause, tally.status))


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


def _first_length(leg: Leg, time_scale: Float[Array, ""]) -> Float[Array, ""]:
    span = leg.end - leg.begin
    is_informative = (time_scale > jnp.finfo(span.dtype).eps * span) & (time_scale < 10 * span)
    guess = jnp.where(is_informative, _FIRST_SHARE * time_scale, _BLIND_START * span)
    return jnp.minimum(jnp.where(leg.first_step > 0, leg.first_step, guess), leg.max_step)


def _next_length(
    state: State, length: Float[Array, ""], attempt: Attempt, is_accepted: Bool[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The length to try next, and the new `ideal_length`."""
    excess = lax.stop_gradient(attempt.error / _TARGET_ERROR).astype(jnp.float32)
    order = jnp.asarray(attempt.order, jnp.float32)
    factor = jnp.exp(-jnp.log(excess + 1e-30) / order).astype(length.dtype)
    factor = jnp.where(jnp.isinf(order), 2, jnp.minimum(factor, _GREATEST_GROWTH))
    ideal = length * factor
    # On the way into a pericentre the ideal length falls steadily, so expect the same fall again.
    trend = jnp.where(ideal < state.ideal_length * _TREND, ideal / state.ideal_length, jnp.where(state.ideal_length > 0, _TREND, 1))
    proposed = ideal * jnp.maximum(trend, _GREATEST_SHRINKAGE)
    # A segment cut short by a jump says little about the next one.
    was_cut = length < state.next_length
    proposed = jnp.where(was_cut & (factor > 1), jnp.maximum(ideal, state.next_length), proposed)
    return (
        jnp.where(is_accepted, proposed, length / 2),
        jnp.where(is_accepted & ~was_cut, ideal, state.ideal_length),
    )


def _shortest(t: Float[Array, ""], end: Float[Array, ""]) -> Float[Array, ""]:
    """Time is held in two floats, so a segment may be far shorter than the spacing of one."""
    eps = jnp.finfo(t.dtype).eps
    return eps**1.5 * jnp.maximum(t, eps * end)
