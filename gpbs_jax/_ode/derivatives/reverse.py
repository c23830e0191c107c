"""Reverse mode for many inputs: the discrete adjoint of the accepted steps.

This is how a gradient in a network's weights is found. The forward solve has chosen a mesh that
suits the derivatives too (`sensitivities.py`), and has kept some checkpoints. Here, for each
direction:

1. The loop is run again from a checkpoint, controller and rejections included (`replay.py`), and
   each accepted segment is recorded on a tape. That is done for as many checkpoints as will fill
   the tape, the latest ones first. If every segment was a checkpoint, no replay is needed.
2. The tape is walked backwards. On each segment, `jax.vjp` takes the cotangent of the segment's end
   through any reset or impulse there, adds the cotangents of the outputs in the segment, and takes
   them all through the scheme's step to the segment's start. Each of those also adds to the
   gradient in the parameters.

The cotangent that arrives at the first node is the gradient in y0. The lengths of the segments have
no derivative, so the result is the exact derivative of the recorded steps. Its cost is a fixed
multiple of the field's, however many parameters there are.

The loops nest as follows, from the outermost:

    reverse_pass     for each direction
    for_each_batch   for each batch of members                     (in `_backend/tape.py`)
    _reverse         for each replay, the latest first
    fold_backwards   for each chunk of a replay that overflows the tape, which is rare
    _walk_back       for each segment or side step on the tape: `_reverse_move`

A function that takes a `problem` is written for one member. A function that takes a `batch` holds
the values of several members at once, and hands functions of the first kind to `Batch.map` and
`Batch.vjp`. A name that ends in `_bar` is a cotangent.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._arrays import select, with_tangent
from ..._backend import tape as taping
from ..._backend.lanes import Members, rows_at_once
from ..._backend.packing import Packed, pack
from ..._backend.tape import Batch, Chunk, Gradient, Recording, Tape, add_at, take_rows
from ..._schemes.interpolant import Interpolant
from ..._schemes.system import Scalar, Vector
from ..._status import Status
from ..checkpoints import SegmentRecord
from ..loop import Summary, Tables
from ..outputs import OutputMode
from ..problem import Problem, Target, Totals
from ..replay import Replay, has_reached
from ..state import Accepted
from ..stepper import StepPlan

# One replay is planned to fill _TAPE_FRACTION of a chunk, which leaves room for rejected trials.
_TAPE_FRACTION = 0.75
# A replay's budget is the tape's capacity over _BUDGET_MARGIN, since its trials may outnumber the
# budget severalfold.
_BUDGET_MARGIN = 8

Flag = Bool[Array, ""]
Solved = tuple[Problem, Summary]


class _TimeAndState(NamedTuple):
    """A point of the solution, or its cotangent."""

    t: Scalar
    y: Vector


class _Cotangents(NamedTuple):
    """One member's cotangents in one direction, besides the gradient in t0 and the parameters."""

    node: _TimeAndState
    """Of the node that the walk has come back to."""
    targets: Any
    """Of the distance of each target. It and `jumps` are None unless times are differentiated."""
    jumps: Any
    has_failed: Flag


def reverse_pass(
    replay: Replay,
    members: Members[Solved],
    towards: Callable[[Solved, Int[Array, ""]], Problem],
    wanted: tuple[int, ...],
    cotangents: Tables,
    is_last_derivative: bool,
) -> list[Array]:
    """The cotangents of the `wanted` leaves of the problem, given those of the states.

    Args:
        replay: The loop to follow.
        members: Each member's problem, with the summary of its forward solve.
        towards: Gives one member's problem in one direction.
        wanted: The numbers of the leaves. The cotangent of a shared leaf is summed over members.
        cotangents: Those of the `outputs`, `last` and `states` of each member.
        is_last_derivative: Whether JAX will not differentiate the result again. Only then can the
            stored states, which have no tangents, stand in for a replay from the start.
    """
    problem, summary = members.tree
    leaves, treedef = jax.tree.flatten(members.tree)
    numbers = problem.leaf_numbers()
    times = {i: leaves[i] for i in (numbers.elapsed, numbers.direction.jumps) if i in wanted}
    if replay.save is None:
        # The outputs are then states like the rest, and come first among the targets' rows.
        cotangents = Tables(states=jnp.hstack([cotangents.outputs, cotangents.states]))

    def one_direction(number: Int[Array, ""]) -> tuple[Gradient, Bool[Array, "members rows"]]:
        def directed(times: Gradient) -> tuple[Any, Members[Problem]]:
            tree = treedef.unflatten(times.get(i, x) for i, x in enumerate(leaves))
            problems = dataclasses.replace(members, tree=tree).map(
                lambda x: towards(x, number)._replace(earlier=Totals.zero(0))
            )
            return (problems.tree.targets.places.t, problems.tree.direction.jumps), problems

        if times:
            _, pull_times, problems = jax.vjp(directed, times, has_aux=True)
        else:
            pull_times, problems = None, directed({})[1]
        own, flags = problems.tree.leaf_numbers(), problems.flags
        same_leaf = dict(zip((numbers.t0, *numbers.params), (own.t0, *own.params), strict=True))
        same_leaf = {i: j for i, j in same_leaf.items() if i in wanted}

        walk = _ReversePass(replay, tuple(same_leaf.values()), bool(times), is_last_derivative)
        bar, gradient = walk.run(problems, cotangents, summary.totals.stats.num_steps)

        def summed(bar: Array, varies: bool) -> Array:
            return bar if varies else bar.sum(0)

        found = {i: gradient[j] for i, j in same_leaf.items()}
        found[numbers.y0] = summed(bar.node.y, flags.y0)
        if problem.resume is not None:
            found[numbers.resume.record.node.t] = summed(bar.node.t, flags.resume.record.node.t)
        if pull_times is not None:
            targets_bar = summed(bar.targets, flags.targets.places.t)
            found |= pull_times((targets_bar, summed(bar.jumps, flags.direction.jumps)))[0]
        is_reached = jnp.atleast_2d(problems.map(_reached_rows).tree)
        return found, is_reached & ~bar.has_failed[:, None]

    if problem.num_directions == 1:
        found, is_reached = one_direction(jnp.int32(0))
    else:
        found, is_reached = lax.map(one_direction, jnp.arange(2, dtype=jnp.int32))
        found, is_reached = jax.tree.map(lambda x: x.sum(0), found), is_reached.any(0)

    # A loss that uses a state that was not reached has a gradient of NaN. That comes from a
    # product, so that the next derivative is NaN too.
    is_spoilt = jnp.any(_used_rows(problem, cotangents) & ~is_reached, axis=1)
    poison = jnp.where(is_spoilt, jnp.nan, 1)

    def finished(i: int) -> Array:
        if i not in found:
            return jnp.zeros_like(leaves[i])
        factor = (
            jnp.expand_dims(poison, range(1, found[i].ndim)) if members.varies[i] else poison.mean()
        )
        return (found[i] * factor.astype(found[i].dtype)).astype(leaves[i].dtype)

    return list(map(finished, wanted))


def _used_rows(problem: Problem, cotangents: Tables) -> Bool[Array, "members rows"]:
    """Which targets have a cotangent that is not zero."""
    tables = [x for x in (cotangents.outputs, cotangents.states) if x is not None]
    is_used = jnp.hstack([jnp.any(x != 0, axis=2) for x in tables])
    if cotangents.last is not None and problem.last_output is not None:
        is_last = jnp.arange(is_used.shape[1])[None] == problem.last_output.reshape(-1, 1)
        is_used |= is_last & jnp.any(cotangents.last != 0, axis=2)
    return is_used


def _reached_rows(problem: Problem) -> Bool[Array, " rows"]:
    is_reached = jnp.arange(len(problem.targets.rows)) < problem.targets.count
    return jnp.zeros_like(is_reached).at[problem.targets.rows].set(is_reached)


class _TapePlan(NamedTuple):
    """How one member's segments are put on the tape."""

    last_target: Int[Array, ""]
    """The number of the last target, or -1."""
    num_checkpoints: Int[Array, ""]
    """How many checkpoints come before it."""
    checkpoints_per_replay: Int[Array, ""]
    needs_replay: Flag


class _Walk(NamedTuple):
    """Where the walk back along the tape stands."""

    target: Int[Array, ""]
    """The latest target whose cotangent has yet to be added, or -1."""
    entry: Tape
    """The row of the segment that starts at the present node."""
    has_entry: Flag
    bar: _Cotangents
    gradient: Gradient


class _Move(NamedTuple):
    """One move of the walk reverses a whole segment, or a side step from the present node."""

    is_side_step: Flag
    is_segment: Flag
    has_end: Flag
    """Whether the segment's end has a cotangent. What follows the last segment has none, and may
    have no derivative."""


@dataclasses.dataclass(frozen=True)
class _ReversePass:
    """The reverse pass in one direction."""

    replay: Replay
    leaves: tuple[int, ...]
    """The numbers of the wanted leaves among t0 and the parameters."""
    wants_times: bool
    is_last_derivative: bool

    def run(
        self, problems: Members[Problem], cotangents: Tables, num_steps: Array
    ) -> tuple[_Cotangents, Gradient]:
        problem, stepper = problems.tree, self.replay.stepper
        size, dtype, leaves = stepper.system.size, stepper.system.dtype, jax.tree.leaves(problem)

        def zeros(*shape: int) -> Array:
            return jnp.zeros((problems.size, *shape), dtype)

        blank = _Cotangents(
            _TimeAndState(zeros(), zeros(size)),
            zeros(problem.targets.rows.shape[-1]) if self.wants_times else None,
            zeros(problem.direction.jumps.shape[-1]) if self.wants_times else None,
            has_failed=zeros().astype(bool),
        )
        gradient = {
            i: jnp.zeros_like(leaves[i], jnp.promote_types(leaves[i].dtype, dtype))
            for i in self.leaves
        }
        return taping.for_each_batch(
            lambda batch, tape: self._reverse(
                batch, tape, batch.take(cotangents), batch.take(blank)
            ),
            problems,
            stepper.setup.working_size or size,
            jnp.where(problem.targets.count > 0, jnp.maximum(num_steps, 1), 0),
            (blank, gradient),
            lambda width: Tape.blank(problem.checkpoints.records, size, width),
        )

    # Recording.

    def _reverse(
        self, batch: Batch, tape: Tape, cotangents: Tables, blank: _Cotangents
    ) -> tuple[_Cotangents, Gradient, Tape]:
        """Record and reverse the intervals between checkpoints, as many at a time as fit."""
        records = batch.map(lambda problem: problem.checkpoints.records)
        num_rows = len(records.data)
        chunk_length = len(tape.previous) - num_rows
        plan = batch.map(functools.partial(self._plan, chunk_length), batch.is_used)
        num_replays = jnp.max(-(-plan.num_checkpoints // plan.checkpoints_per_replay))
        budget = taping.max_steps_reversed(chunk_length) // _BUDGET_MARGIN

        def step(before: Recording) -> tuple[Recording, Packed]:
            return batch.map(
                functools.partial(self._record, budget), before, where=before.is_running
            )

        def visit(walk: _Walk, chunk: Chunk) -> _Walk:
            return self._walk_back(batch, cotangents, walk, chunk)

        def one_replay(done: Array, carry: tuple[_Walk, Tape]) -> tuple[_Walk, Tape]:
            walk, tape = carry
            first = (num_replays - 1 - done) * plan.checkpoints_per_replay
            is_needed = first < plan.num_checkpoints
            start = batch.map(self._start_recording, plan, first, is_needed & plan.needs_replay)
            # A member that needs no replay reverses its checkpoints, the tape's first rows.
            last = jnp.where(is_needed & ~plan.needs_replay, plan.num_checkpoints - 1, -1)
            chunk = Chunk(tape, jnp.int32(num_rows), last, blank.has_failed)
            return taping.fold_backwards(step, start, chunk, visit, walk)

        tape, no = tape.with_checkpoints(records), blank.has_failed
        entry = jax.tree.map(lambda rows: rows[0], tape)
        walk = _Walk(plan.last_target, entry, no, blank, batch.zero_gradient(self.leaves))
        walk, tape = lax.fori_loop(jnp.int32(0), num_replays, one_replay, (walk, tape))
        has_failed = walk.bar.has_failed | (walk.target >= 0)
        return walk.bar._replace(has_failed=has_failed), walk.gradient, tape

    def _plan(self, chunk_length: int, problem: Problem, is_used: Flag) -> _TapePlan:
        checkpoints, count = problem.checkpoints, jnp.where(is_used, problem.targets.count, 0)
        is_before = checkpoints.records.unpack().precedes(
            problem.targets.at(jnp.maximum(count - 1, 0))
        )
        needed = jnp.where(count > 0, jnp.maximum(jnp.sum(is_before, dtype=jnp.int32), 1), 0)
        everything = jnp.int32(len(is_before))
        if not self.is_last_derivative:
            return _TapePlan(count - 1, needed, everything, jnp.bool_(True))
        needs_replay = checkpoints.separation > 1
        fitting = jnp.maximum(int(_TAPE_FRACTION * chunk_length) // checkpoints.separation, 1)
        return _TapePlan(
            count - 1, needed, jnp.where(needs_replay, fitting, everything), needs_replay
        )

    @property
    def _recorder(self) -> Replay:
        return dataclasses.replace(self.replay, save=None, keeps_trials=True)

    def _start_recording(
        self, problem: Problem, plan: _TapePlan, first: Array, is_needed: Flag
    ) -> Recording:
        """A replay from the checkpoint numbered `first`. Its state also says where it is to end."""
        places, no = problem.targets.places, jnp.bool_(False)
        is_behind = ~problem.checkpoints.at(first).record.precedes(places) & (first > 0)
        passed = jnp.sum(is_behind & (places.t < jnp.inf), dtype=jnp.int32)
        state = self._recorder.start_at(problem, first)._replace(next_target=passed)
        return Recording((state, first + plan.checkpoints_per_replay), is_needed, no, no)

    def _record(
        self, max_budget: int, problem: Problem, before: Recording
    ) -> tuple[Recording, Packed]:
        """Make one trial, and return its record. Targets are passed over, and not read."""
        budget = jnp.minimum(problem.settings.max_steps, max_budget)
        problem = problem._replace(settings=problem.settings._replace(max_steps=budget))
        replay, (state, last_checkpoint) = self._recorder, before.state
        state = replay.try_step(problem, state, before.is_running)

        segment, detector = state.accepted, replay.detector
        if detector is not None:
            has_no_reset = replay.has_no_reset(problem, state)

            def search(segment: Accepted) -> Accepted:
                given = problem, state.node, segment, state.tally, has_no_reset
                return detector.search(replay.stepper, *given)[0]

            segment = lax.while_loop(detector.is_searching, search, segment)
        state = state._replace(accepted=segment)
        passed = lax.while_loop(
            lambda i: state.aimed_at(problem, i).holds_target, lambda i: i + 1, state.next_target
        )

        change = segment.change
        change = change and change._replace(arc=change.arc + change.ends_arc.astype(jnp.int32))
        end, goal = (
            state.node.after(problem, segment),
            problem.checkpoints.at(last_checkpoint).record,
        )
        is_done = segment.exists & has_reached(end, change, segment.length, goal)
        is_done |= passed == problem.targets.count
        has_failed = ~is_done & (state.status != Status.SUCCESS)
        state = state._replace(next_target=passed, holds_target=jnp.bool_(False))
        is_running = before.is_running & ~is_done & ~has_failed
        after = Recording((state, last_checkpoint), is_running, segment.exists, has_failed)
        return after, pack(SegmentRecord.of(state))

    # Walking back.

    @property
    def _interpolates(self) -> bool:
        return self.replay.output_mode is not OutputMode.SIDE_STEPS

    def _walk_back(self, batch: Batch, cotangents: Tables, walk: _Walk, chunk: Chunk) -> _Walk:
        """Reverse one chunk of the tape. Each member takes its own outputs and segments in turn."""
        has_failed = walk.bar.has_failed | chunk.has_failed
        entry = walk.entry._replace(previous=chunk.last)
        walk = walk._replace(entry=entry, bar=walk.bar._replace(has_failed=has_failed))

        def stepped_back(walk: _Walk, where: Flag) -> _Walk:
            entry = select(where, chunk.tape.entry(walk.entry.previous), walk.entry)
            return walk._replace(entry=entry, has_entry=walk.has_entry | where)

        def next_move(walk: _Walk) -> _Move:
            is_side_step = jnp.zeros_like(has_failed)
            if not self._interpolates:
                holds = batch.map(_holds_target, walk.entry.records, walk.target)
                is_side_step = walk.has_entry & holds & ~has_failed
            is_segment = ~is_side_step & (walk.entry.previous >= 0) & ~has_failed
            return _Move(is_side_step, is_segment, is_segment & walk.has_entry)

        def can_move(walk: _Walk) -> Flag:
            move = next_move(walk)
            return jnp.any(move.is_side_step | move.is_segment)

        def make_move(walk: _Walk) -> _Walk:
            move = next_move(walk)
            return self._reverse_move(batch, cotangents, stepped_back(walk, move.is_segment), move)

        if not self._interpolates:
            # The last segment has no cotangent but that of the side steps from its start.
            walk = stepped_back(walk, ~walk.has_entry & (chunk.last >= 0))
        return lax.while_loop(can_move, make_move, walk)

    def _reverse_move(self, batch: Batch, cotangents: Tables, walk: _Walk, move: _Move) -> _Walk:
        """Take the cotangents back through one step, to the node where it starts."""
        record, bar, gradient = walk.entry.records, walk.bar, walk.gradient
        start, jumps_passed = batch.map(_start_of, record)
        (end, interpolant), pull_step = batch.vjp(
            self._step,
            self.leaves,
            (start, jnp.zeros_like(start.t)),
            record,
            walk.target,
            move,
            where=move.is_side_step | move.is_segment,
        )

        end_bar = bar.node
        if self.replay.detector is not None:
            end_bar, gradient = self._reverse_change(batch, record, move, end, end_bar, gradient)

        # The cotangents of the outputs in the segment, or of the output that a side step ends on.
        start_bar, interpolant_bar = jax.tree.map(jnp.zeros_like, (start, interpolant))
        target, targets_bar = walk.target, bar.targets
        if self._interpolates:
            carry = target, (start_bar, interpolant_bar), targets_bar, gradient
            target, (start_bar, interpolant_bar), targets_bar, gradient = self._reverse_outputs(
                batch, cotangents, record, move.is_segment, (start, interpolant), carry
            )
        else:
            numbers, is_due = target[None], move.is_side_step[None]
            ys_bar, gradient = self._states_bar(
                batch, cotangents, numbers, is_due, end.y[None], gradient
            )
            end_bar = select(move.is_side_step, _TimeAndState(start_bar.t, ys_bar[0]), end_bar)
            target -= move.is_side_step.astype(jnp.int32)

        (node_bar, stop_bar), more = pull_step((end_bar, interpolant_bar))
        # A side step starts from the present node, so that node keeps the cotangent that it has.
        node_bar = _add(node_bar, select(move.is_segment, start_bar, bar.node))
        bar = bar._replace(node=node_bar)
        if self.wants_times:
            to_target, to_jump = (jnp.where(x, stop_bar, 0)[None] for x in move[:2])
            bar = bar._replace(
                targets=add_at(targets_bar, walk.target[None], to_target),
                jumps=add_at(bar.jumps, jumps_passed[None], to_jump),
            )
        return walk._replace(target=target, bar=bar, gradient=_add(gradient, more))

    def _step(
        self,
        problem: Problem,
        primals: tuple[_TimeAndState, Scalar],
        packed: Packed,
        target: Array,
        move: _Move,
    ) -> tuple[_TimeAndState, Any]:
        """A recorded step, from its start to its end and the arrays of its interpolant.

        The second primal is zero, and stands for a shift of the jump or target that the step ends
        on. Any other step keeps its length, so its end moves as its start does.
        """
        (start, stop_shift), record, stepper = primals, packed.unpack(), self.replay.stepper
        node, change = record.node._replace(t=start.t, y=start.y), record.change
        ends_on_jump = record.ends_on_jump & ~move.is_side_step
        to_target = problem.targets.at(jnp.maximum(target, 0)).since(record.node)
        length = jnp.where(move.is_side_step, to_target, record.length)
        # Both shifts are zero. They are added, and not put in with `with_tangent`, since under a
        # second derivative the recorded length has a tangent of its own.
        start_shift = start.t - record.node.t
        length += jnp.where(move.is_side_step | ends_on_jump, stop_shift - start_shift, 0)

        is_cut = jnp.bool_(False) if change is None else move.has_end & change.is_cut
        is_read = None
        if self._interpolates:
            is_read = move.is_segment & _holds_target(problem, packed, target) | is_cut
        plan = StepPlan(length, record.is_exact | move.is_side_step, ends_on_jump, is_read, change)
        iterations = jnp.where(False if is_read is None else is_read, record.iterations, 0)
        request = stepper.request(problem, node, plan)
        increment, interpolant = stepper.scheme.repeat(stepper.system, request, iterations)

        t = start.t + jnp.where(is_cut, 0, length)
        if change is not None:
            t = with_tangent(node.t + (change.length + node.t_low), t)
            if interpolant is not None:
                offset = problem.direction.sign * jnp.where(is_cut, change.length, 0)
                cut = stepper.scheme.interpolate(interpolant, offset[None])[0]
                increment = jnp.where(is_cut, cut, increment)
        arrays = interpolant and (
            interpolant.coefficients,
            interpolant.correction,
            interpolant.length,
        )
        return _TimeAndState(t, start.y + (increment + node.y_low)), arrays

    def _reverse_change(
        self,
        batch: Batch,
        record: Packed,
        move: _Move,
        end: _TimeAndState,
        bar: _TimeAndState,
        gradient: Gradient,
    ) -> tuple[_TimeAndState, Gradient]:
        """The cotangent of a segment's end, from that of the state after any change there."""
        stepper, detector = self.replay.stepper, self.replay.detector
        assert detector is not None
        is_due = move.has_end & batch.map(lambda _, x: x.unpack().change.ends_arc, record)

        def changed(problem: Problem, end: _TimeAndState, packed: Packed) -> _TimeAndState:
            record = packed.unpack()
            known = record.change, record.ends_on_jump, record.node.jumps_passed
            t = problem.clock(end.t)
            return _TimeAndState(end.t, detector.changed_state(stepper, problem, *known, t, end.y))

        def pulled() -> tuple[_TimeAndState, Gradient]:
            end_bar, more = batch.vjp(changed, self.leaves, end, record, where=is_due)[1](bar)
            return select(is_due, end_bar, bar), _add(gradient, more)

        return lax.cond(jnp.any(is_due), pulled, lambda: (bar, gradient))

    def _reverse_outputs(
        self,
        batch: Batch,
        cotangents: Tables,
        record: Packed,
        is_active: Flag,
        primals: tuple[_TimeAndState, Any],
        carry: tuple[Array, Any, Array | None, Gradient],
    ) -> tuple[Array, Any, Any, Gradient]:
        """Pull the cotangents of a segment's interpolated targets back to the `primals`.

        The primals are the segment's start and its interpolant. The `carry` holds the latest target
        that is left, and the cotangents so far of the primals, of the targets' distances and of the
        parameters. The targets are taken a few at a time.
        """
        count = 1 if self.replay.save else rows_at_once(len(cotangents.states))

        def next_targets(problem: Problem, packed: Packed, target: Array, is_active: Flag) -> Any:
            numbers = target - jnp.arange(count, dtype=jnp.int32)
            return numbers, _holds_target(problem, packed, numbers) & is_active

        def read(
            problem: Problem, own: Any, packed: Packed, numbers: Array, is_due: Array
        ) -> Array:
            (start, arrays), shifts = own
            node = packed.unpack().node._replace(t=start.t)
            offsets = jnp.where(is_due, _places(problem, numbers).since(node) + shifts, 0)
            scheme = self.replay.stepper.scheme
            increments = scheme.interpolate(Interpolant(*arrays), problem.direction.sign * offsets)
            return start.y[None] + (increments + node.y_low[None])

        def has_more(carry: Any) -> Flag:
            return jnp.any(is_active & batch.map(_holds_target, record, carry[0]))

        def take(carry: Any) -> Any:
            target, primals_bar, targets_bar, gradient = carry
            numbers, is_due = batch.map(next_targets, record, target, is_active)
            own = primals, jnp.zeros_like(numbers, primals[0].t.dtype)
            ys, pull = batch.vjp(read, (), own, record, numbers, is_due, where=is_due[0])
            ys_bar, gradient = self._states_bar(batch, cotangents, numbers, is_due, ys, gradient)
            (more, shifts_bar), _ = pull(ys_bar)
            if self.wants_times:
                targets_bar = add_at(targets_bar, numbers, shifts_bar)
            target -= jnp.sum(is_due, 0, jnp.int32)
            return target, _add(primals_bar, more), targets_bar, gradient

        return lax.while_loop(has_more, take, carry)

    def _states_bar(
        self,
        batch: Batch,
        cotangents: Tables,
        numbers: Array,
        is_due: Array,
        ys: Array,
        gradient: Gradient,
    ) -> tuple[Array, Gradient]:
        """The cotangents of the states `ys` at some targets, and the gradient after `save`."""
        save, system = self.replay.save, self.replay.stepper.system

        def rows_of(problem: Problem, numbers: Array) -> Array:
            return problem.targets.rows.at[jnp.maximum(numbers, 0)].get(mode="clip")

        rows = batch.map(rows_of, numbers)
        if save is None:
            return jnp.where(is_due[:, None], take_rows(cotangents.states, rows), 0), gradient

        # With `save`, the targets come one at a time.
        num_outputs, row, y = len(cotangents.outputs), rows[0], ys[0]
        is_output = is_due[0] & (row < num_outputs)
        params = batch.members.tree.leaf_numbers().params
        leaves = set(self.leaves) & set(save.function.own_parameters(params))

        def pulled() -> tuple[Array, Gradient]:
            def saved(problem: Problem, y: Vector, row: Array) -> Array:
                return save(system, problem, row, y)

            pull = batch.vjp(saved, leaves, y, row, where=is_output)[1]
            return pull(take_rows(cotangents.outputs, rows)[0])

        nothing = jnp.zeros_like(y), batch.zero_gradient(leaves)
        y_bar, more = lax.cond(jnp.any(is_output), pulled, lambda: nothing)
        is_last = is_due[0] & batch.map(lambda problem, row: row == problem.last_output, row)
        y_bar += select(is_last, cotangents.last[0], 0)
        if len(cotangents.states):
            y_bar += select(
                is_due[0] & ~is_output, take_rows(cotangents.states, rows - num_outputs)[0], 0
            )
        return y_bar[None], gradient | {i: gradient[i] + x for i, x in more.items()}


def _start_of(problem: Problem, packed: Packed) -> tuple[_TimeAndState, Int[Array, ""]]:
    node = packed.unpack().node
    return _TimeAndState(node.t, node.y), node.jumps_passed


def _places(problem: Problem, numbers: Int[Array, "*n"]) -> Target:
    numbers = jnp.maximum(numbers, 0)
    return jax.tree.map(lambda x: x.at[numbers].get(mode="clip"), problem.targets.places)


def _holds_target(problem: Problem, packed: Packed, numbers: Int[Array, "*n"]) -> Bool[Array, "*n"]:
    """Whether some targets, which are known not to lie beyond a segment, lie in it.

    The first segment also holds the targets at its start.
    """
    record, first = packed.unpack(), problem.checkpoints.at(jnp.int32(0)).record
    is_first = (record.node.t == first.node.t) & (record.node.t_low == first.node.t_low)
    is_first &= record.node.jumps_passed == first.node.jumps_passed
    if record.change is not None:
        is_first &= record.change.arc == first.change.arc
    return (numbers >= 0) & (record.precedes(_places(problem, numbers)) | is_first)


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)
