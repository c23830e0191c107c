"""The integration loop, for one member and one direction.

    state = start(problem)
    while there are targets left, and nothing has failed:
        step:   move to the end of the last accepted segment, and make any reset or impulse there
                propose a length                        (the controller)
                take a step                             (the scheme)
                accept it, or halve the length          (the controller)
        emit:   search the accepted segment for events  (the detector)
                write a checkpoint
                write the outputs that the segment holds
    return summary(problem, state)

The `while` itself is in `_backend/lanes.py`, which runs many members at once. That is why the code
here selects with flags where it might branch, and why each call of `step` takes exactly one step of
the scheme: members at different stages then all do useful work. That one step is a trial or, if the
accepted segment holds an output that cannot be interpolated, a side step to the output.

`state.py` and `problem.py` define the records and the words.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from .._arrays import select
from .._backend.lanes import NO_ROW
from .._backend.packing import pack
from .._methods.base import NOTABLE_ERROR
from .._schemes.base import Step
from .._schemes.interpolant import Interpolant
from .._schemes.system import Scalar, Vector
from .._status import Stats, Status
from .checkpoints import Checkpoint, Spacing, Trial, checkpoint_row
from .control import Controller, Proposal, Verdict
from .diagnosis import StiffnessTest, final_status
from .events.detector import Detector
from .outputs import Extremes, OutputMode, Save, read_outputs
from .problem import Problem, Totals
from .state import Accepted, Errors, Lengths, Node, State, Tally
from .stepper import Stepper, StepPlan, Taken

# An endless solve is given up at _LAST_FRACTION of the horizon, which no segment from there can
# reach.
_LAST_FRACTION = 1 / 1024


class Tables(NamedTuple):
    """The tables that a solve fills, or the rows or row numbers that go into them."""

    outputs: Any = None
    """The state, or what `save` makes of it, at each output time."""
    last: Any = None
    """With `save`, one row: the state at `Problem.last_output`."""
    states: Any = None
    """The state at each target that is not an output."""
    crossings: Any = None
    checkpoints: Any = None


class Summary(NamedTuple):
    """All that a solve returns besides states. None of it has a derivative.

    The loop gives one for each direction. `trajectory.py` stacks those, keeps the overall `status`
    and `totals`, and fills in the last three fields. Leaves that only a differentiated solve has
    must come last; see `_backend/primitive.py`.
    """

    status: Int[Array, ""]
    totals: Totals
    extent: Scalar
    """The distance up to which the solution is known. It is negative if no step was accepted."""
    errors: Errors
    last_t: Scalar
    last_y: Vector
    """The user's state at the last node, whose distance is `last_t`."""
    extremes: Extremes | None
    spacing: Any
    crossings: Any = None
    """A packed `Crossing` for each row of the table of crossings."""
    arcs: Any = None
    """The arc on which each output was read, if the state can change."""
    checkpoints: Any = None


class Stop(NamedTuple):
    """Whether a proposed segment ends on one of the two kinds of stop."""

    is_jump: Bool[Array, ""]
    is_end: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Integrator:
    """The static configuration of the loop, and its methods. It is the back end's `Loop`."""

    stepper: Stepper
    controller: Controller
    output_mode: OutputMode
    detector: Detector | None = None
    save: Save | None = None
    stiffness_test: StiffnessTest | None = None
    num_checkpoints: int = 0
    """How many to keep in each direction. It must be odd, or zero."""
    keeps_trials: bool = False
    """Whether to keep `State.last_trial` even with no checkpoints to write."""

    # One step.

    def step(self, problem: Problem, before: State, /) -> State:
        is_running = self.is_running(before)
        state = self.try_step(problem, before, is_running)
        is_trial = state.stats.num_steps > before.stats.num_steps
        if self.stiffness_test is not None:
            state = self.stiffness_test.after_step(self.stepper.system, problem, state, is_trial)
        if self.num_checkpoints:
            spacing = state.spacing.after(is_trial & state.accepted.exists, self.num_checkpoints)
            state = state._replace(spacing=spacing)
        return state

    def try_step(self, problem: Problem, state: State, may_step: Bool[Array, ""]) -> State:
        """Make one trial or one side step. Unless it `may_step`, the state is left as it is."""
        # Move to the end of the accepted segment, unless it holds a target that needs a side step.
        is_trial = may_step & ~state.holds_target
        state = self.advance(problem, state, is_trial & state.accepted.exists)
        if self.detector is not None:
            # A reset there may have failed.
            may_step &= ~is_trial | (state.status == Status.SUCCESS)
            is_trial &= may_step
        node, target = state.node, problem.targets.at(state.next_target)

        # Propose a length. A trial that ends the direction serves as the side step to an output
        # there.
        proposal, stop = self.propose(problem, state)
        ends_on_target = stop.is_end & (target.t == problem.direction.end)
        ends_on_target &= self.output_mode is OutputMode.SIDE_STEPS
        length = jnp.where(~is_trial | ends_on_target, target.since(node), proposal.length)
        proposal = proposal._replace(length=length, is_exact=proposal.is_exact | ~is_trial)

        # Take the step.
        may_hold_target = target.since(node) <= self.controller.max_length_ratio * length
        wants_interpolant = self._wants_interpolant(state, is_trial, may_hold_target)
        change = state.accepted.change
        plan = StepPlan(
            length, proposal.is_exact, stop.is_jump & is_trial, wants_interpolant, change
        )
        carry = select(is_trial, state.carry, self.stepper.setup.carry)
        taken = self.stepper.step(problem, node, plan, carry)
        step, taken_length = taken.step, problem.direction.sign * taken.step.length

        # Accept it and choose the next length, or halve this one.
        is_finite = jnp.all(jnp.isfinite(self.stepper.system.state(node.y + step.increment)))
        is_usable = is_finite
        if self.output_mode is OutputMode.EVERY_SEGMENT:
            is_usable &= step.has_interpolant
        elif self.output_mode is OutputMode.ALWAYS_INTERPOLATE:
            is_usable &= step.has_interpolant | ~(target.since(node) <= taken_length)
        verdict = self.controller.judge(problem, state, proposal, step, is_usable)

        # Record what happened. A side step changes only the fields that are set here.
        status = status_after(step, verdict, is_trial, is_finite)
        is_on_target = jnp.where(is_trial, verdict.is_accepted & ends_on_target, is_finite)
        evaluations = jnp.where(may_step, step.evaluations, 0)
        state = self._after_trial(state, is_trial, plan, taken, taken_length, verdict)._replace(
            last_increment=select(may_step, step.increment, state.last_increment),
            is_on_target=jnp.where(may_step, is_on_target, state.is_on_target),
            status=jnp.where(may_step & (status != Status.SUCCESS), status, state.status),
            stats=_counted(state.stats, is_trial, is_trial & ~verdict.is_accepted, evaluations),
        )
        return self._within_budget(problem, state.aimed_at(problem, state.next_target))

    def advance(self, problem: Problem, state: State, moves: Bool[Array, ""]) -> State:
        """If it `moves`, go to the end of the accepted segment and make any change that is due."""
        node = select(moves, state.node.after(problem, state.accepted), state.node)
        segment = state.accepted._replace(exists=state.accepted.exists & ~moves)
        moved = state._replace(node=node, accepted=segment)
        if self.detector is None:
            return moved
        changed = self.detector.advance(self.stepper, problem, state, moved, moves)
        if not self.controller.controls_error:
            return changed._replace(lengths=state.lengths)
        # The detector has adjusted the next length if the surface of a reset is near. After a
        # change of state, the controller's memory no longer applies.
        change, lengths = changed.accepted.change, changed.lengths
        if change is not None:
            blank = self.controller.blank(self.stepper.system.dtype).memory
            memory = select(moves & change.starts_arc, blank, lengths.memory)
            lengths = lengths._replace(memory=memory)
        return changed._replace(lengths=lengths)

    def propose(self, problem: Problem, state: State) -> tuple[Proposal, Stop]:
        """The next trial, which stops at the next jump or at the end if it would pass either."""
        node, direction, settings = state.node, problem.direction, problem.settings
        jump = node.next_jump(direction)
        # An impulse at the last time is still made.
        is_jump = jump < direction.end if direction.impulses is None else jump <= direction.end
        stop = jnp.where(is_jump, jump, direction.end)

        # Only a segment that ends on a jump has a length that moves with the inputs.
        to_stop = jnp.where(is_jump, node.until(stop), lax.stop_gradient(node.until(stop)))
        if self.detector is not None:
            # A reset may have come a rounding error beyond the stop.
            to_stop -= lax.stop_gradient(jnp.minimum(to_stop, 0))

        # Keep out of step with a periodic field; see `Settings.max_first_fraction`.
        start = node.last_jump(direction)
        interval = jnp.minimum(lax.stop_gradient(stop - start), settings.max_step)
        is_users_first_step = (start == 0) & (settings.first_step > 0)
        is_first = (node.t == start) & ~is_users_first_step | (interval == 0)
        fraction = jnp.where(is_first, settings.max_first_fraction, settings.max_later_fraction)

        proposal = self.controller.propose(problem, state, to_stop, fraction * interval)
        return proposal, Stop(proposal.reaches_stop & is_jump, proposal.reaches_stop & ~is_jump)

    def _wants_interpolant(
        self, state: State, is_trial: Array, may_hold_target: Array
    ) -> Bool[Array, ""] | None:
        match self.output_mode:
            case OutputMode.SIDE_STEPS:
                return None
            case OutputMode.SIDE_STEPS_WHILE_SPARSE:
                return is_trial & may_hold_target & (2 * state.next_target > state.stats.num_steps)
            case OutputMode.INTERPOLATE | OutputMode.ALWAYS_INTERPOLATE:
                return is_trial & may_hold_target
            case OutputMode.EVERY_SEGMENT:
                return is_trial

    def _after_trial(
        self,
        state: State,
        is_trial: Bool[Array, ""],
        plan: StepPlan,
        taken: Taken,
        length: Scalar,
        verdict: Verdict,
    ) -> State:
        """The state with the fields that only a trial changes."""
        node, step = state.node, taken.step
        segment = state.accepted._replace(
            exists=verdict.is_accepted,
            length=length,
            increment=step.increment,
            ends_on_jump=plan.ends_on_jump,
            interpolant=step.interpolant,
            has_interpolant=jnp.asarray(step.has_interpolant),
            memory=taken.memory,
        )
        if self.detector is not None:
            node, segment = self.detector.after_trial(node, segment, is_trial)

        new = state._replace(accepted=segment, lengths=verdict.lengths, carry=step.carry)
        if self.controller.controls_error:
            new = new._replace(errors=_with_error(state.errors, step, verdict.is_accepted))
        if state.last_trial is not None:
            trial = Trial(plan.length, jnp.asarray(plan.is_exact), state.lengths, state.carry)
            new = new._replace(last_trial=trial)
        if taken.uncounted is not None:
            new = new._replace(uncounted_steps=state.uncounted_steps + taken.uncounted)
        return select(is_trial, new, state)._replace(node=node)

    def _within_budget(self, problem: Problem, state: State) -> State:
        """The state, failed if it may make no more trials. It may still take side steps."""
        settings, direction = problem.settings, problem.direction
        budget = settings.max_steps + _uncounted_steps(problem, state)
        if state.uncounted_steps is not None:
            budget = jnp.minimum(budget, settings.ample_steps + 2 * len(direction.jumps))
        horizon = jnp.where(direction.is_endless, _LAST_FRACTION * direction.end, jnp.inf)
        # A segment may yet be cut short, so only its start is compared with the limits.
        is_too_far = (state.node.t > horizon) | (state.node.t > problem.limits.max_distance)
        is_spent = ((state.stats.num_steps >= budget) | is_too_far) & (
            state.status == Status.SUCCESS
        )
        return state._replace(status=jnp.where(is_spent, jnp.int32(Status.MAX_STEPS), state.status))

    # What is read from an accepted segment.

    def emit(self, problem: Problem, state: State, /) -> tuple[State, Tables, Tables]:
        """Handle the next events and outputs. Returns the state, some row numbers, and the rows."""
        numbers, rows = Tables(), Tables()

        # Events come first, since a reset may cut the segment short, and a terminal event may end
        # the direction before the segment's later outputs.
        is_searched, end = jnp.bool_(True), jnp.inf
        if self.detector is not None:
            segment, tally, found = self.detector.search(
                self.stepper,
                problem,
                state.node,
                state.accepted,
                state.tally,
                self.has_no_reset(problem, state),
            )
            state = state._replace(accepted=segment, tally=tally)
            is_searched = ~self.detector.is_searching(segment)
            end = jnp.maximum(tally.end, problem.limits.min_distance)
            if found is not None:
                numbers = numbers._replace(crossings=found.numbers)
                rows = rows._replace(crossings=pack((pack(found.crossings, 1), found.ys), 1))

        if self.num_checkpoints:
            spacing, count = state.spacing, self.num_checkpoints
            number = spacing.row_number(count) + problem.direction_number * count
            numbers = numbers._replace(checkpoints=jnp.where(spacing.is_due, number, NO_ROW))
            rows = rows._replace(checkpoints=checkpoint_row(state))
            # The row is written again until the search, which may cut the segment, is over.
            state = state._replace(spacing=spacing._replace(is_due=spacing.is_due & ~is_searched))

        state, read, ys = read_outputs(self.stepper.scheme, problem, state, is_searched, end)
        values, system, num_outputs = ys, self.stepper.system, len(problem.elapsed)
        if len(problem.targets.rows) > num_outputs:
            numbers = numbers._replace(
                states=jnp.where(read < num_outputs, NO_ROW, read - num_outputs)
            )
            rows = rows._replace(states=ys)
        if self.save is not None:
            values, is_last = self.save.rows(system, problem, read, ys), read == problem.last_output
            numbers = numbers._replace(last=jnp.where(jnp.any(is_last), jnp.int32(0), NO_ROW)[None])
            rows = rows._replace(last=jnp.sum(jnp.where(is_last[:, None], ys, 0), 0, keepdims=True))
            # It is enough to look at the first of the outputs that are read together.
            extremes = state.extremes.including(system, problem.settings.atol, ys[0])
            state = state._replace(extremes=select(read[0] < NO_ROW, extremes, state.extremes))
        change = state.accepted.change
        arcs = None if change is None else jnp.full(len(read), change.arc, values.dtype)
        numbers, rows = (
            numbers._replace(outputs=read),
            rows._replace(outputs=pack((values, arcs), 1)),
        )

        targets = problem.targets
        has_targets = (state.next_target < targets.count) & (targets.at(state.next_target).t <= end)
        return state._replace(has_targets=has_targets), numbers, rows

    def has_no_reset(self, problem: Problem, state: State) -> Bool[ArrayLike, ""]:
        """Whether the accepted segment is known to hold no reset. Only a replay can know that."""
        return False

    def is_running(self, state: State, /) -> Bool[Array, ""]:
        is_spent = (state.status == Status.MAX_STEPS) | (state.status == Status.STIFF)
        may_step = (state.status == Status.SUCCESS) | is_spent & state.holds_target
        if self.detector is not None:
            may_step &= jnp.isinf(state.tally.end)
        return may_step & state.has_targets & ~self.has_rows(state)

    def has_rows(self, state: State, /) -> Bool[Array, ""]:
        can_interpolate = state.accepted.has_interpolant & state.holds_target & state.has_targets
        has_rows = state.is_on_target | can_interpolate
        if self.detector is not None:
            has_rows |= self.detector.is_searching(state.accepted)
        return has_rows | state.spacing.is_due if self.num_checkpoints else has_rows

    @property
    def emits_often(self) -> bool:
        return self.output_mode is not OutputMode.SIDE_STEPS or self.num_checkpoints > 0

    # The start and the end.

    def start(self, problem: Problem, /) -> State:
        if problem.resume is not None:
            record = problem.resume.record
            record = record._replace(node=record.node._replace(y=problem.y0))
            return self.resume(problem, problem.resume._replace(record=record))

        system, direction, zero = self.stepper.system, problem.direction, jnp.zeros_like(problem.t0)
        # Jumps at t0 are behind the solve from the start, unless they bring impulses.
        passed = jnp.sum(direction.jumps <= 0, dtype=jnp.int32)
        if direction.impulses is not None:
            passed = jnp.where(direction.has_t0, 0, passed)
        node = Node(zero, zero, problem.y0, jnp.zeros_like(problem.y0), passed)
        node = node._replace(memory=self.stepper.first_memory(problem, node))

        y0, atol = system.state(problem.y0), system.state(problem.settings.atol)
        slope = system.bare.slope(problem.t0, y0, problem.params_after(passed))
        state = self._state_at(problem, node, self.controller.init(problem, y0, slope, atol))
        is_finite = jnp.all(jnp.isfinite(jnp.concatenate([y0, slope])))
        state = state._replace(
            status=jnp.where(is_finite, state.status, jnp.int32(Status.NOT_FINITE)),
            stats=_counted(state.stats, 0, 0, evaluations=state.has_targets),
        )
        if self.detector is not None:
            state = self.detector.start(self.stepper, problem, state, slope)
        return self._within_budget(problem, state)

    def resume(self, problem: Problem, checkpoint: Checkpoint) -> State:
        """The state that is about to take a checkpoint's segment again."""
        node, blank = checkpoint.record.node, self.stepper.blank_memory()
        if checkpoint.memory is None or blank is None:
            memory = self.stepper.first_memory(problem, node)
        else:
            memory = dataclasses.replace(pack(blank), data=checkpoint.memory).unpack()
        state = self._state_at(problem, node._replace(memory=memory), checkpoint.lengths)
        # A replay has no search of its own for events that only record.
        if jax.tree.leaves(state.node.detector):
            state = state._replace(node=state.node._replace(detector=checkpoint.detector))
        accepted = state.accepted._replace(change=checkpoint.record.change)
        return state._replace(accepted=accepted, carry=checkpoint.carry)

    def _state_at(self, problem: Problem, node: Node, lengths: Lengths) -> State:
        blank, system = self.blank_state(), self.stepper.system
        return blank._replace(
            node=node._replace(detector=blank.node.detector),
            lengths=lengths,
            stats=problem.earlier.stats,
            has_targets=problem.targets.count > 0,
            extremes=self.save and Extremes.start(system, problem.y0),
        )

    def blank_state(self) -> State:
        """A state with nothing done, and with zeros for all that depends on the problem."""
        system, setup, detector = self.stepper.system, self.stepper.setup, self.detector
        zero, zeros = jnp.zeros((), system.dtype), jnp.zeros(system.size, system.dtype)
        no, none, success = jnp.bool_(False), jnp.int32(0), jnp.int32(Status.SUCCESS)
        memory, carry = self.stepper.blank_memory(), jax.tree.map(jnp.asarray, setup.carry)
        events, change = (None, None) if detector is None else detector.blank(self.stepper)
        interpolant = None
        if self.output_mode is not OutputMode.SIDE_STEPS:
            interpolant = Interpolant.blank(setup.num_terms, zeros, system.is_stiff)
        lengths = self.controller.blank(system.dtype)
        keeps_trials = self.keeps_trials or self.num_checkpoints
        return State(
            node=Node(zero, zero, zeros, zeros, none, memory, events),
            accepted=Accepted(no, zero, zeros, no, interpolant, no, memory, events, change),
            lengths=lengths,
            carry=carry,
            status=success,
            stats=Stats(none, none, none),
            errors=Errors(zero, no),
            next_target=none,
            holds_target=no,
            has_targets=no,
            is_on_target=no,
            last_increment=zeros,
            uncounted_steps=zero if self.stepper.has_uncounted_steps else None,
            tally=detector
            and Tally(jnp.zeros(self.num_events, jnp.int32), zero + jnp.inf, success),
            last_trial=Trial(zero, no, lengths, carry) if keeps_trials else None,
            spacing=Spacing.start() if self.num_checkpoints else None,
            progress=self.stiffness_test and self.stiffness_test.start(zero),
            extremes=self.save and Extremes.start(system, zeros),
        )

    @property
    def num_events(self) -> int:
        """How many events have their crossings counted and kept."""
        return 0 if self.detector is None else len(self.detector.capacities)

    def summary(self, problem: Problem, state: State, /) -> Summary:
        system, segment, earlier = self.stepper.system, state.accepted, problem.earlier
        has_ended, end, status = (
            ~state.has_targets,
            problem.direction.end,
            jnp.int32(Status.SUCCESS),
        )
        crossings, is_passed = earlier.crossings, segment.exists
        if self.detector is not None:
            is_stopped = jnp.isfinite(state.tally.end)
            has_ended, is_passed = has_ended | is_stopped, is_passed & ~is_stopped
            end, status = jnp.minimum(end, state.tally.end), state.tally.status
            crossings += state.tally.counts

        # After a failure, the solution is known up to the first target that was not written.
        covered = state.node.t + (jnp.where(segment.exists, segment.length, 0) + state.node.t_low)
        unwritten = problem.targets.at(state.next_target).t * (1 - jnp.finfo(end.dtype).eps)
        extent = jnp.where(has_ended, end, jnp.minimum(covered, unwritten))
        now, before = (x.num_steps - x.num_rejected for x in (state.stats, earlier.stats))
        node = select(is_passed, state.node.after(problem, segment), state.node)
        return Summary(
            status=jnp.where(has_ended, status, final_status(system, problem, state)),
            totals=Totals(state.stats, _uncounted_steps(problem, state), crossings),
            extent=jnp.where(now > before, extent, -1),
            errors=state.errors,
            last_t=node.t,
            last_y=system.state(node.y),
            extremes=state.extremes,
            spacing=state.spacing,
        )


def status_after(step: Step, verdict: Verdict, is_trial: Array, is_finite: Array) -> Int[Array, ""]:
    """`SUCCESS` if the solve can go on after a trial or a side step, and otherwise the cause."""
    status = jnp.where(is_trial, verdict.status, Status.SUCCESS)
    cannot_shrink = ~is_trial | (status == Status.STEP_TOO_SMALL)
    status = jnp.where(cannot_shrink & ~is_finite, Status.NOT_FINITE, status)
    return jnp.where(step.is_declined, Status.PRECISION, status).astype(jnp.int32)


def _with_error(errors: Errors, step: Step, is_accepted: Bool[Array, ""]) -> Errors:
    error = jnp.where(is_accepted, lax.stop_gradient(step.error), 0)
    is_rough = is_accepted & jnp.isfinite(step.roughness.max_growth)
    is_rough |= jnp.logical_and(step.roughness.has_stalled, error > NOTABLE_ERROR)
    return Errors(errors.variance + error * error, errors.is_rough | is_rough)


def _counted(stats: Stats, steps: ArrayLike, rejected: ArrayLike, evaluations: ArrayLike) -> Stats:
    more = Stats(*(jnp.asarray(x, jnp.int32) for x in (steps, rejected, evaluations)))
    return jax.tree.map(jnp.add, stats, more)


def _uncounted_steps(problem: Problem, state: State) -> Int[Array, ""]:
    """The trials so far that do not count against `max_steps`.

    There is one for each jump, one more for its impulse, and all that only derivatives needed.
    """
    count = state.node.jumps_passed * (1 + (problem.direction.impulses is not None))
    if state.uncounted_steps is not None:
        count += state.uncounted_steps.astype(jnp.int32)
    return problem.earlier.uncounted_steps + count
