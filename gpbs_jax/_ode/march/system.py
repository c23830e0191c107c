"""A user's field joined to a base rule."""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import row
from ..._methods.base import LinearMethod
from ..._rules.base import Field, Samples, Segment
from ..._rules.levels import Levels
from ..._rules.linear import Resolvent
from ..._rules.path import Paths
from ..._rules.recurrence import Recurrence
from ..._rules.stepped import SteppedPaths
from ..._rules.sweeps import SweptPaths
from ..._tracing.function import Function
from ..._tracing.terms import Terms
from .leg import Leg
from .node import Agenda, Node
from .noise import finite_or_zero

if TYPE_CHECKING:
    from ..events.changes import Changes

# A field with up to this many operations for each number of the state costs less than the control
# of a segment. Then longer segments pay, and it takes the levels of a tighter tolerance. That took
# the least time on Kepler orbits and the Lorenz system; in float32 it would amplify rounding.
_CHEAP_OPERATIONS, _CHEAP_LEVEL_SHARE = 10, 0.01

Params = tuple[Float[Array, "2"], tuple[Array, ...]]
"""A window of time, and the consts of the user's functions."""


@dataclasses.dataclass(frozen=True)
class System:
    field: Terms
    rule: Recurrence
    dtype: np.dtype
    changes: "Changes | None" = None
    """The impulses and resets."""
    on_cpu: bool = True

    def __call__(self, t: Array, position: Array, params: Params, term: int | None = None) -> Array:
        """The field or one term of it, held in a window of time that rounding cannot then leave."""
        window, consts = params
        held = lax.stop_gradient(jnp.clip(t, window[0], window[1]))
        field = self.field if term is None else self.field.functions[term]
        return field(held + (t - lax.stop_gradient(t)), position, consts)

    def velocity(self, t: Array, y: Float[Array, " d"], params: Params) -> Float[Array, " d"]:
        return self.rule.velocity(y, self(t, self.rule.position(y), params))

    @property
    def linear(self) -> LinearMethod:
        return self.rule.method

    @property
    def functions(self) -> tuple[Function, ...]:
        return (*self.field.functions, *(() if self.changes is None else self.changes.functions))

    @property
    def has_resets(self) -> bool:
        return self.changes is not None and self.changes.resets is not None

    @property
    def is_flat(self) -> bool:
        """Whether loops in a segment have constant lengths. On a GPU, others wait for the host."""
        return not self.on_cpu and self.field.can_be_mapped

    @property
    def paths(self) -> Paths:
        if not self.rule.is_explicit:
            return SteppedPaths(self.linear, self.dtype)
        # A matrix times many vectors costs little more than it does times one.
        maps_nodes = self.field.can_be_mapped and (self.field.has_large_products or self.is_flat)
        return SweptPaths(self.linear, self.dtype, self.rule, maps_nodes, self.is_flat)

    @property
    def level_share(self) -> float:
        size = self.rule.parts * self.field.size
        is_cheap = self.field.operations <= _CHEAP_OPERATIONS * size and self.dtype == np.float64
        return _CHEAP_LEVEL_SHARE if is_cheap and self.rule.is_explicit else 1.0

    def levels(self, field: Field, segment: Segment, blank: Samples | None = None) -> Levels:
        """The field may be that of the state with its derivatives."""
        rule = self.rule.given(self.resolvent(segment))
        return Levels(rule, field, segment, blank=blank, together=self.is_flat)

    def jacobian(self, segment: Segment) -> Float[Array, "d d"] | None:
        """At the start, if the rule needs it. It is never differentiated."""
        if self.rule.is_explicit:
            return None
        t, y, params = lax.stop_gradient((segment.t, segment.y[: self.field.size], segment.params))
        return finite_or_zero(self.field.jacobian(lambda y: self(t, y, params), y))

    def resolvent(self, segment: Segment) -> Resolvent | None:
        if (jacobian := self.jacobian(segment)) is None:
            return None
        length, y = lax.stop_gradient((segment.length, segment.y[: len(jacobian)]))
        return Resolvent.of(jacobian, length / self.rule.stride, y)

    def blank_agenda(self, size: int) -> Agenda | None:
        return None if self.changes is None else self.changes.blank(self, size)

    def params(self, leg: Leg, node: Node) -> Params:
        return row(leg.side.windows, node.jumps_passed), leg.params

    def segment(self, leg: Leg, node: Node, length: Float[Array, ""]) -> Segment:
        """In the user's own time."""
        t, params = leg.clock(node.t), self.params(leg, node)
        slope = self(t, self.rule.position(node.y), params)
        return Segment(t, leg.side.direction * length, node.y, slope, params)
