"""A replay: the integration loop run again, along the checkpoints of an earlier run.

Derivatives in many inputs and dense output must belong to the values that the first run gave. A
second run usually repeats the first to the last bit, but nothing promises that, and over a long
interval the two would drift apart. So a replay lands on each checkpoint and takes up the state that
was stored there. It keeps only its own tangents, which `jax.jvp` carries through it.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from .._arrays import select, with_tangent
from .._schemes.system import Scalar, Vector
from .._status import Status
from .checkpoints import SegmentRecord
from .control import Proposal
from .loop import Integrator, Stop, Summary
from .problem import MAX_STEPS, Problem, Target, Targets
from .state import Change, Node, State

# Rounding moves the lengths, so a segment is lengthened by up to _MAX_EXTENSION to land on a
# checkpoint.
_MAX_EXTENSION = 1.01
# A segment whose length is not exact may land on the checkpoint by itself, as it did before. An
# exact step replaces it only for a remainder of at most _MAX_REMAINDER times its length.
_MAX_REMAINDER = 1 / 8


@dataclasses.dataclass(frozen=True)
class Replay(Integrator):
    def start(self, problem: Problem, /) -> State:
        return self.start_at(problem, jnp.int32(0))

    def start_at(self, problem: Problem, number: Int[Array, ""]) -> State:
        """The state at a checkpoint. Its tangents are the right ones only at the first."""
        t = jnp.zeros_like(problem.t0) if problem.resume is None else problem.resume.record.node.t
        return self._taken_up(problem, number, t, problem.y0)._replace(next_checkpoint=number + 1)

    def advance(self, problem: Problem, state: State, moves: Bool[Array, ""]) -> State:
        length, number = state.accepted.length, state.next_checkpoint
        state = super().advance(problem, state, moves)
        node, change, status = state.node, state.accepted.change, state.status
        is_there = moves & has_reached(node, change, length, problem.checkpoints.at(number).record)
        stored = self._taken_up(problem, number, node.t, node.y)
        if change is not None:
            # If this run has missed a change of state, it can never reach the targets beyond it.
            is_at_end = (node.until(problem.direction.end) <= 0) & (length == 0)
            is_lost = moves & is_at_end & ~change.starts_arc
            status = jnp.where(is_lost, jnp.int32(Status.STEP_TOO_SMALL), status)
        return state._replace(
            node=select(is_there, stored.node, node),
            lengths=select(is_there, stored.lengths, state.lengths),
            carry=select(is_there, stored.carry, state.carry),
            next_checkpoint=number + is_there.astype(jnp.int32),
            status=status,
        )

    def propose(self, problem: Problem, state: State) -> tuple[Proposal, Stop]:
        """The usual proposal, or one that lands on the next checkpoint."""
        own, stop = super().propose(problem, state)
        node, ahead = state.node, problem.checkpoints.at(state.next_checkpoint).record.node
        distance = lax.stop_gradient(node.until(ahead.t) + ahead.t_low)
        is_in_reach = (ahead.jumps_passed == node.jumps_passed) & self.has_no_reset(problem, state)

        furthest = jnp.minimum(own.max_length, (1 + 2 * jnp.finfo(distance.dtype).eps) * distance)
        own = own._replace(max_length=jnp.where(is_in_reach, furthest, own.max_length))
        factor = jnp.where(own.is_exact, _MAX_EXTENSION, _MAX_REMAINDER).astype(distance.dtype)
        lands, no = is_in_reach & (distance <= factor * own.length), jnp.bool_(False)
        return select(lands, (Proposal(distance, no, no), Stop(no, no)), (own, stop))

    def has_no_reset(self, problem: Problem, state: State) -> Bool[ArrayLike, ""]:
        """True if the next checkpoint lies on the present arc."""
        ahead, change = problem.checkpoints.at(state.next_checkpoint).record, state.accepted.change
        if change is None:
            return True
        return (ahead.node.t < jnp.inf) & (ahead.change.arc == change.arc)

    def _taken_up(self, problem: Problem, number: Int[Array, ""], t: Scalar, y: Vector) -> State:
        """The state at a checkpoint, with the tangents of t and y."""
        checkpoint = problem.checkpoints.at(number)
        node = checkpoint.record.node
        node = node._replace(t=with_tangent(node.t, t), y=with_tangent(node.y, y))
        record = checkpoint.record._replace(node=node)
        return self.resume(problem, checkpoint._replace(record=record))


def has_reached(
    node: Node, change: Change | None, length: Scalar, checkpoint: SegmentRecord
) -> Bool[Array, ""]:
    """Whether a segment of this length, which ended on the node, has come to a checkpoint."""
    ahead = checkpoint.node
    is_there = node.until(ahead.t) + ahead.t_low <= 4 * jnp.finfo(length.dtype).eps * length
    if change is not None and checkpoint.change is not None:
        # A change of state is a surer sign than the time, which rounding moves.
        arc, is_there = checkpoint.change.arc, is_there | checkpoint.change.starts_arc
        is_there = jnp.where(change.arc == arc, is_there, change.arc > arc) & (ahead.t < jnp.inf)
    return is_there & (node.jumps_passed >= ahead.jumps_passed)


def replayed_problem(
    problem: Problem, summary: Summary, number: Int[ArrayLike, ""], is_sorted: bool, is_dense: bool
) -> Problem:
    """One direction of a solved problem, with a target for every state that the solve returned.

    In the order of the result, those are the outputs, the crossings and, for dense output, the
    checkpoints. Only those that the first run reached are wanted.
    """
    # The first run has kept to the user's budget already.
    budget = jnp.minimum(problem.settings.ample_steps, MAX_STEPS)
    settings = problem.settings._replace(max_steps=budget)
    own = problem._replace(checkpoints=summary.checkpoints, settings=settings)
    own = own.towards(number, is_sorted=True)
    direction, outputs = own.direction, own.targets.places

    # Each further kind of target is a distance, its rounding error, and an arc.
    further = []
    if summary.crossings is not None:
        crossings = summary.crossings.unpack()
        t = direction.moving(crossings.t, crossings.jumps_passed)
        t = jnp.where(crossings.direction == direction.sign, t, jnp.inf)
        further.append(Target(t, crossings.t_low, crossings.arc))
    if is_dense:
        records = summary.checkpoints.records.unpack()
        nodes, is_own = records.node, jnp.arange(problem.num_directions)[:, None] == number
        t = jnp.where(is_own, direction.moving(nodes.t, nodes.jumps_passed), jnp.inf)
        further.append(Target(t, nodes.t_low, records.change and records.change.arc))

    def joined(first: Array, rest: list[Array]) -> Array:
        return jnp.concatenate([first, *(x.ravel().astype(first.dtype) for x in rest)])

    places = Target(
        joined(outputs.t, [x.t for x in further]),
        joined(jnp.zeros_like(outputs.t), [x.t_low for x in further]) if further else None,
        None if summary.arcs is None else joined(summary.arcs, [x.arc for x in further]),
    )
    targets = Targets.of(places, is_sorted and not further)
    count = jnp.sum(targets.places.t <= summary.extent[number], dtype=jnp.int32)
    return own._replace(targets=targets._replace(count=count))
