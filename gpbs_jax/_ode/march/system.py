"""A user's field joined to a base rule."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._methods.base import LinearMethod
from ..._rules.base import BaseRule, Segment
from ..._rules.path import Paths
from ..._tracing.function import Function
from .leg import Leg, pick
from .node import Node


@dataclasses.dataclass(frozen=True)
class System:
    field: Function
    rule: BaseRule
    linear: LinearMethod
    """The method behind paths, derivatives and error bars."""
    dtype: np.dtype

    def __call__(self, t: Array, position: Array, params: tuple[Array, tuple[Array, ...]]) -> Array:
        """The field, held inside a window of time that rounding cannot then leave."""
        window, consts = params
        held = lax.stop_gradient(jnp.clip(t, window[0], window[1]))
        return self.field(held + (t - lax.stop_gradient(t)), position, consts)

    @property
    def paths(self) -> Paths:
        # A matrix times many vectors costs little more than it does times one.
        maps_nodes = self.field.has_large_products and self.field.can_be_mapped
        return Paths(self.rule, self.linear, self.dtype, maps_nodes)

    def params(self, leg: Leg, node: Node) -> tuple[Array, tuple[Array, ...]]:
        return pick(leg.side.windows, node.jumps_passed), leg.params

    def segment(self, leg: Leg, node: Node, length: Float[Array, ""]) -> Segment:
        """In the user's own time."""
        t, params = leg.clock(node.t), self.params(leg, node)
        slope = self(t, self.rule.position(node.y), params)
        return Segment(t, leg.side.direction * length, node.y, slope, params)
