"""What the integration loop carries from one step to the next.

A *node* is a point of the mesh, and a *segment* runs from one node to the next. A *trial* is a step
over a segment that may yet be rejected. An accepted segment stays in the state until the next
trial, so that events and outputs can be read from it. `problem.py` defines the other words.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._arrays import compensated_add, select
from .._schemes.system import Scalar, Vector
from .._status import Stats
from .problem import Direction, Problem, Target


class Node(NamedTuple):
    """A point of the mesh. The `_low` fields hold what rounding dropped from the running sums."""

    t: Scalar
    t_low: Scalar
    y: Vector
    y_low: Vector
    jumps_passed: Int[Array, ""]
    memory: PyTree = None
    """What the `Stepper` carries beside the state."""
    detector: PyTree = None
    """What the event detector carries."""

    def until(self, t: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return (t - self.t) - self.t_low

    def next_jump(self, direction: Direction) -> Scalar:
        return direction.jump(self.jumps_passed)

    def last_jump(self, direction: Direction) -> Scalar:
        """The distance of the last jump that has been passed, or zero."""
        return direction.jump(self.jumps_passed - 1, otherwise=0)

    def after(self, problem: Problem, segment: "Accepted") -> "Node":
        """The node at the end of a segment from here, before any change of state."""
        t, t_low = compensated_add(self.t, self.t_low, segment.length)
        low = self.y_low + problem.settings.underflow_guard * jnp.sign(lax.stop_gradient(self.y))
        y, y_low = compensated_add(self.y, low, segment.increment)
        node = Node(t, t_low, y, y_low, self.jumps_passed, segment.memory, segment.detector)
        if not len(problem.direction.jumps):
            return node
        on_jump = node._replace(
            t=self.next_jump(problem.direction),
            t_low=jnp.zeros_like(t),
            jumps_passed=self.jumps_passed + 1,
        )
        return select(segment.ends_on_jump, on_jump, node)


class Change(NamedTuple):
    """How a segment stands to the changes of state, in a solve that has impulses or resets."""

    arc: Int[Array, ""]
    """The number of changes before the segment."""
    starts_arc: Bool[Array, ""]
    ends_arc: Bool[Array, ""]
    """Whether a change is due at the segment's end."""
    is_cut: Bool[Array, ""]
    """Whether a reset has cut the segment short, so that it ends on its interpolant."""
    length: Scalar
    """The segment's length after any cut, with no derivative."""
    details: PyTree
    """What the event detector needs in order to make the change."""


class Accepted(NamedTuple):
    """The accepted segment that starts at the current node, if one `exists`."""

    exists: Bool[Array, ""]
    """Whether the last trial was accepted. If not, the other fields mean nothing."""
    length: Scalar
    increment: Vector
    ends_on_jump: Bool[Array, ""]
    interpolant: Any
    """None in a solve that never interpolates."""
    has_interpolant: Bool[Array, ""]
    memory: PyTree
    """The `Node.memory` of the segment's end."""
    detector: PyTree
    """The `Node.detector` of the segment's end, as far as the search for events has come."""
    change: Any
    """A `Change`, or None in a solve whose state never changes."""

    def holds(self, direction: Direction, node: Node, target: Target) -> Bool[Array, "*n"]:
        """Whether the segment reaches some targets, which must not lie behind its node."""
        holds = target.since(node) <= self.length
        if target.arc is not None:
            arc = self.change.arc.astype(target.arc.dtype)
            holds = (target.arc < arc) | (target.arc == arc) & (holds | self.change.ends_arc)
        elif direction.impulses is not None:
            # An output at the very time of an impulse sees the new state.
            holds &= ~self.ends_on_jump | (target.t < node.next_jump(direction))
        return self.exists & holds


class Lengths(NamedTuple):
    """The state of a step-size controller."""

    next: Scalar
    """The length to try next."""
    ideal: Scalar
    """The controller's `ideal` length for the last accepted segment that was not cut short. It is
    zero if there is none since t0 or a reset, or if the controller does not set it. The test for
    stiffness also reads it, and takes the greater of the two lengths."""
    memory: PyTree = None
    """Anything else that the controller remembers. Nothing but the controller reads it."""


class Errors(NamedTuple):
    """What the error bars need to know of the accepted segments."""

    variance: Scalar
    """The sum of the squares of their estimated errors, in units of the tolerance."""
    is_rough: Bool[Array, ""]
    """Whether any met noise, a kink or a jump, which its estimate does not describe."""


class Tally(NamedTuple):
    """What the search for events has found in this direction."""

    counts: Int[Array, " events"]
    end: Scalar
    """The distance at which a terminal event or a failed search ended the direction, or
    infinity."""
    status: Int[Array, ""]
    """The status with which it ended there."""


class State(NamedTuple):
    """The state of the loop. A field is None in a solve that does not use its feature."""

    node: Node
    accepted: Accepted
    lengths: Lengths
    carry: PyTree
    """The scheme's `Step.carry`."""
    status: Int[Array, ""]
    stats: Stats
    errors: Errors

    next_target: Int[Array, ""]
    """The number of targets that have been written."""
    holds_target: Bool[Array, ""]
    """Whether the next target lies in the accepted segment."""
    has_targets: Bool[Array, ""]
    """Whether any target is left that a terminal event has not cut off."""
    is_on_target: Bool[Array, ""]
    """Whether the last step ended on the next target."""
    last_increment: Vector
    """The increment of the last step, be it a trial or a side step."""

    uncounted_steps: Any = None
    """How many of the trials only the derivatives needed. It may be a fraction."""
    tally: Any = None
    last_trial: Any = None
    """The `Trial` from which a checkpoint is made."""
    spacing: Any = None
    """The `Spacing` of the checkpoints that are being written."""
    next_checkpoint: Any = None
    """In a replay, the number of the checkpoint that comes next."""
    progress: Any = None
    """The `Progress` from which stiffness is diagnosed."""
    extremes: Any = None
    """With `save`, the `Extremes` of the states at the outputs."""

    def aimed_at(self, problem: Problem, target: Int[ArrayLike, ""]) -> "State":
        """The state with this `next_target`, and with `holds_target` brought up to date."""
        holds = self.accepted.holds(problem.direction, self.node, problem.targets.at(target))
        holds &= target < problem.targets.count
        return self._replace(next_target=target, holds_target=holds)
