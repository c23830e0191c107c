"""Join a scheme to a system, and turn a node of the mesh into a request for a step.

This is where derivatives enter the integration loop. A plain solve uses `Stepper` itself. A
differentiated solve uses the subclass in `derivatives/sensitivities.py`, which also holds the
tangents to a tolerance, and keeps what it needs for that in `Node.memory`.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._schemes.base import Flag, Request, Scheme, Setup, Step
from .._schemes.system import Scalar, System, Vector
from .._schemes.tolerance import SegmentTolerance
from .problem import Problem
from .state import Change, Node


class StepPlan(NamedTuple):
    """What the loop asks of the next step from a node."""

    length: Scalar
    is_exact: Flag
    """See `Request.is_exact`."""
    ends_on_jump: Flag
    wants_interpolant: Bool[Array, ""] | None
    change: Change | None
    """The `Accepted.change` of a segment from the node."""


class Taken(NamedTuple):
    step: Step
    memory: PyTree = None
    """The `Node.memory` of the segment's end."""
    uncounted: Any = None
    """The fraction of this trial that the values alone would not have needed."""


@dataclasses.dataclass(frozen=True)
class Stepper:
    system: System
    scheme: Scheme
    is_binding: bool = True
    """See `SegmentTolerance.is_binding`."""

    has_uncounted_steps: ClassVar[bool] = False

    @property
    def setup(self) -> Setup:
        return self.scheme.init(self.system)

    def step(self, problem: Problem, node: Node, plan: StepPlan, carry: PyTree, /) -> Taken:
        return Taken(self.scheme.step(self.system, self.request(problem, node, plan), carry))

    def request(
        self,
        problem: Problem,
        node: Node,
        plan: StepPlan,
        tolerance: SegmentTolerance | None = None,
    ) -> Request:
        """The step from a node, in the user's own time."""
        direction, params = problem.direction, problem.params_after(node.jumps_passed)
        t, length = problem.clock(node.t), direction.sign * plan.length
        is_restart = (node.t == node.last_jump(direction)) & (node.t_low == 0)
        return Request(
            self.system.segment(t, length, node.y, params),
            tolerance or self.tolerance(problem, node.y),
            plan.wants_interpolant,
            plan.is_exact,
            is_restart if plan.change is None else is_restart | plan.change.starts_arc,
            plan.ends_on_jump if len(direction.jumps) else None,
        )

    def tolerance(self, problem: Problem, y: Vector) -> SegmentTolerance:
        settings, factor = problem.settings, problem.limits.atol_factor
        if len(factor) > 1:
            factor = self.system.join(jnp.tile(factor[None], (self.system.num_blocks, 1)))
        return SegmentTolerance(
            y,
            settings.rtol,
            factor * settings.atol,
            settings.level_rtol,
            settings.floor_factor,
            self.is_binding,
        )

    def blank_memory(self) -> PyTree:
        """Zeros in the shape of `Node.memory`."""
        return None

    def first_memory(self, problem: Problem, node: Node, /) -> PyTree:
        return self.blank_memory()

    def memory_after_change(self, problem: Problem, node: Node, /) -> PyTree:
        """The memory once an impulse or a reset has given the node its present state."""
        return node.memory
