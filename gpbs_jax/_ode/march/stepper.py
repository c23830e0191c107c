"""A scheme joined to a system. Derivatives extend this with what they carry beside the state."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._rules.base import Segment
from ..._schemes.base import Scheme, StepResult
from ..._schemes.system import System
from ..._schemes.tolerance import SegmentTolerance
from .node import Node
from .problem import Leg


class Stepped(NamedTuple):
    result: StepResult
    memory: PyTree = None
    """At the segment's end."""
    exempt: Float[Array, ""] | None = None
    """The share of this trial that the values alone would not have needed."""


@dataclasses.dataclass(frozen=True)
class Stepper:
    system: System
    scheme: Scheme

    has_exempt: ClassVar[bool] = False

    def attempt(
        self,
        leg: Leg,
        node: Node,
        length: Float[Array, ""],
        carry: PyTree,
        wants_path: Bool[Array, ""] | None,
        /,
    ) -> Stepped:
        segment, tolerance = self.segment(leg, node, length), self.tolerance(leg, node.y)
        return Stepped(self.scheme.attempt(self.system, segment, tolerance, carry, wants_path))

    def segment(self, leg: Leg, node: Node, length: Float[Array, ""]) -> Segment:
        """In the user's own time."""
        t, params = leg.clock(node.t), leg.params_after(node.jumps_passed)
        slope = self.system(t, self.system.position(node.y), params)
        return Segment(t, leg.side.direction * length, node.y, slope, params)

    def tolerance(self, leg: Leg, y: Float[Array, " d"], /) -> SegmentTolerance:
        rtol, atol, level_rtol = leg.settings[:3]
        if len(share := leg.bounds.atol_share) > 1:
            share = self.system.join(jnp.tile(share[None], (self.system.copies, 1)))
        floor = leg.settings.variant.floor
        return SegmentTolerance(y, rtol, share * atol, level_rtol=level_rtol, floor=floor)

    def blank_memory(self) -> PyTree:
        return None

    def first_memory(self, leg: Leg, node: Node, /) -> PyTree:
        return self.blank_memory()

    def memory_after_change(self, leg: Leg, node: Node, /) -> PyTree:
        return node.memory
