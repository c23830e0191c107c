"""The Bulirsch-Stoer driver, the paper's Algorithm 3: try a segment, and halve it if it fails.

An accepted segment stays in the state until the next step, so that outputs and events can be read
from its path. An output with no path to read gets a *side step* from the segment's start, which has
the segment's full order and leaves the mesh alone. Each `step` makes exactly one trial or side
step, so members at different stages share their lanes evenly.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._status import Status
from ..._tracing.fusion import stored
from ..._tracing.vectorise import select
from .control import Lengths, first_lengths, next_lengths, shortest_length, snap
from .knots import Knot
from .leg import Leg
from .node import Accepted, Agenda, Node, Sequel
from .state import State, Trial, Verdict, within_budget
from .step import Stepper, StepResult

# A replay stretches a segment by up to this to land on a knot, since rounding moves its lengths.
_STRETCH = 1.01


class Reading(enum.Enum):
    """How outputs are found."""

    SIDE_STEPS = enum.auto()
    PATHS = enum.auto()
    """From paths, and by side steps where a path fails its check."""
    ONLY_PATHS = enum.auto()
    """A segment that holds an output is halved until its path passes."""
    EVERY_PATH = enum.auto()
    """So is every other."""


class _Proposal(NamedTuple):
    length: Float[Array, ""]
    is_cut: Bool[Array, ""]
    ends_on_jump: Bool[Array, ""]
    ends_leg: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class March:
    stepper: Stepper
    reading: Reading
    order: int = 0
    """Of the derivatives that JAX will take of it."""

    def step(
        self, leg: Leg, state: State, may_step: Bool[Array, ""], knot: Knot | None = None
    ) -> State:
        """A replay gives the next `knot` that it must land on."""
        is_trial = stored(may_step & ~state.holds_target)
        node = stored(state.node.after(leg.side, state.accepted, is_trial))
        length, is_cut, ends_on_jump, ends_leg = self._propose(leg, node, state, knot)
        # The segment that ends the leg is also the side step to an output there.
        ends_on_target = ends_leg & (state.target == leg.side.end)
        ends_on_target &= self.reading is Reading.SIDE_STEPS
        to_target = node.until(state.target)
        length = stored(jnp.where(~is_trial | ends_on_target, to_target, length))

        # Compute the levels, condition on them, and compare sigma with the tolerance.
        wants_path = self._wants_path(is_trial, to_target <= length)
        may_be_noisy = is_trial & state.lengths.may_be_noisy
        serial = state.counts.num_steps
        result = self.stepper.attempt(leg, node, length, serial, wants_path, may_be_noisy)
        increment = result.attempt.mean
        is_finite = stored(jnp.all(jnp.isfinite(node.y + increment)))
        converged = is_finite & (result.attempt.error <= 1)
        if wants_path is not None and self.reading is not Reading.PATHS:
            converged &= result.has_path | ~wants_path

        # Accept the segment and choose the next length, or halve this one.
        rest = ends_on_jump, result.memory, result.path, result.has_path
        accepted = Accepted(converged, length, increment, *rest)
        lengths = next_lengths(
            leg, state.lengths, length, result.attempt, converged, is_cut, result.floor.most_growth
        )
        is_too_short = lengths.next <= shortest_length(node.t, leg.side)
        is_too_short |= result.floor.hides_singularity(node.t, length)
        has_failed = jnp.where(is_trial, is_too_short & ~(converged & is_cut), ~is_finite)
        has_arrived = jnp.where(is_trial, converged & ends_on_target, is_finite)
        verdict = Verdict(node, accepted, lengths, _status(result, has_failed, is_finite))
        if (changes := self.stepper.system.changes) is not None:
            trial = Trial(leg, is_trial, ends_leg, state, _shares_epoch(node, knot))
            verdict = changes.review(self, trial, verdict)
        state = state._replace(
            node=verdict.node,
            accepted=select(is_trial, verdict.accepted, state.accepted),
            lengths=select(is_trial, verdict.lengths, state.lengths),
            increment=select(may_step, increment, state.increment),
            has_arrived=jnp.where(may_step, has_arrived, state.has_arrived),
            status=jnp.where(may_step, verdict.status, state.status),
        )
        return _counted(leg, state, result, is_trial, may_step)

    def start(self, leg: Leg) -> State:
        if leg.resume is not None:
            return self.resume(leg, leg.resume._replace(y=leg.y0))
        system, zero = self.stepper.system, jnp.zeros_like(leg.origin)
        passed = jnp.sum(leg.side.jumps <= 0, dtype=jnp.int32)
        if leg.side.impulses is not None:
            passed = jnp.where(leg.side.has_start, 0, passed)
        node = Node(zero, zero, leg.y0, jnp.zeros_like(leg.y0), passed, None)
        slope = system.segment(leg, node, zero).slope
        velocity = system.rule.velocity(leg.y0, slope)
        lengths = first_lengths(system, leg, slope, self.stepper.stagger)
        node = node._replace(memory=self.stepper.first_memory(leg, node))
        if system.changes is not None:
            node = node._replace(
                agenda=system.changes.start(system, leg, node, velocity, lengths.next)
            )
        state = self._at(leg, node, lengths)._replace(increment=velocity)
        is_sound = jnp.all(jnp.isfinite(leg.y0)) & jnp.all(jnp.isfinite(slope))
        status = jnp.where(is_sound, state.status, jnp.int32(Status.NOT_FINITE))
        counts = state.counts.plus(0, 0, leg.targets.size > 0)
        return within_budget(leg, state._replace(status=status, counts=counts))

    def resume(self, leg: Leg, knot: Knot) -> State:
        node = self.node_at(knot)
        if knot.memory is None:
            node = node._replace(memory=self.stepper.first_memory(leg, node))
        return self._at(leg, node, Lengths(*knot.lengths))

    def node_at(self, knot: Knot) -> Node:
        def unravel(blank: PyTree, flat: Array | None) -> PyTree:
            return None if blank is None or flat is None else ravel_pytree(blank)[1](flat)

        memory = unravel(self.stepper.blank_memory(len(knot.y)), knot.memory)
        agenda = self.stepper.system.blank_agenda(len(knot.y))
        if agenda is not None and knot.mark is not None:
            agenda = Agenda(knot.mark, *unravel(agenda[1:], knot.agenda))
        return Node(knot.t, knot.t_low, knot.y, knot.y_low, knot.jumps_passed, memory, agenda)

    def _at(self, leg: Leg, node: Node, lengths: Lengths) -> State:
        no, zero, zeros = jnp.bool_(False), jnp.zeros_like(node.t), jnp.zeros_like(node.y)
        has_paths = self.reading is not Reading.SIDE_STEPS
        memory = jax.tree.map(jnp.zeros_like, node.memory)
        path = self.stepper.system.paths.blank(len(zeros)) if has_paths else None
        sequel = None if node.agenda is None else Sequel(node.agenda, zeros, zero)
        return State(
            node=node,
            accepted=Accepted(no, zero, zeros, no, memory, path, no, sequel),
            lengths=lengths,
            target=zero,
            increment=zeros,
            has_arrived=no,
            status=jnp.int32(Status.SUCCESS),
            counts=leg.earlier.counts,
            surplus=zero if self.stepper.has_surplus else None,
        ).aimed_at(leg.targets, 0)

    def _propose(self, leg: Leg, node: Node, state: State, knot: Knot | None) -> _Proposal:
        """The next trial stops at a jump or at the end of the leg, if it would pass one."""
        jump, end = node.next_jump(leg.side), leg.side.end
        meets_jump = jump < end if leg.side.impulses is None else jump <= end
        stop = jnp.where(meets_jump, jump, end)
        longest = self.stepper.stagger.longest(leg, node, stop)
        wanted, to_stop = jnp.minimum(state.lengths.next, longest), node.until(stop)
        lands = to_stop <= wanted
        # Only a jump moves the segment that ends on it. All others keep their lengths.
        to_stop = jnp.where(meets_jump, to_stop, lax.stop_gradient(to_stop))
        length = jnp.where(lands, to_stop, snap(leg, node.t, wanted))
        if knot is not None:
            to_knot = lax.stop_gradient(node.until(knot.t) + knot.t_low)
            meets_knot = (to_knot <= _STRETCH * length) & (knot.jumps_passed == node.jumps_passed)
            meets_knot &= _shares_epoch(node, knot)
            length, lands = jnp.where(meets_knot, to_knot, length), lands & ~meets_knot
        is_cut = lands | (longest < state.lengths.next)
        if (changes := self.stepper.system.changes) is not None:
            # A reset may have come a rounding error beyond the stop.
            length -= lax.stop_gradient(jnp.minimum(length, 0))
            is_fixed, fixed = changes.fixed_length(node)
            length, lands = jnp.where(is_fixed, fixed, length), lands & ~is_fixed
            is_cut |= is_fixed
        return _Proposal(length, is_cut, lands & meets_jump, lands & ~meets_jump)

    def _wants_path(self, is_trial: Bool[Array, ""], holds_target: Bool[Array, ""]) -> Array | None:
        if self.reading is Reading.SIDE_STEPS:
            return None
        return is_trial & (holds_target | (self.reading is Reading.EVERY_PATH))


def _shares_epoch(node: Node, knot: Knot | None) -> Bool[ArrayLike, ""]:
    """Whether a knot is known to lie ahead, with no change of state on the way."""
    if knot is None or knot.mark is None:
        return knot is not None
    return (knot.t < jnp.inf) & (knot.mark.epoch == node.epoch)


def _status(result: StepResult, has_failed: Array, is_finite: Array) -> Int[Array, ""]:
    cause = jnp.where(is_finite, Status.STEP_TOO_SMALL, Status.NOT_FINITE)
    status = jnp.where(has_failed, cause, Status.SUCCESS)
    return jnp.where(result.attempt.levels == 0, Status.PRECISION, status).astype(jnp.int32)


def _counted(leg: Leg, state: State, result: StepResult, is_trial: Array, is_step: Array) -> State:
    evaluations = jnp.where(is_step, result.evaluations, 0)
    counts = state.counts.plus(is_trial, is_trial & ~state.accepted.exists, evaluations)
    if state.surplus is not None and result.surplus is not None:
        state = state._replace(surplus=state.surplus + jnp.where(is_trial, result.surplus, 0))
    return within_budget(leg, state._replace(counts=counts))
