"""The probe of a stiff solve.

Any change to it starts a fast transient, and one at every node would keep all segments short. So it
is *steady*: every order is carried on, it is scaled back only against overflow, and a parameter's
reach only falls, and seldom.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..march.node import Node
from ..march.problem import Leg
from .directions import LARGEST_BALANCED, Moves
from .probe import ProbedStepper, ProbeMemory

# The reaches are renewed once one is this many times too long. That may cost forty trials.
_SLACK = 16.0


class SteadyStepper(ProbedStepper):
    def blank_memory(self) -> ProbeMemory:
        return super().blank_memory()._replace(reaches=self._no_reaches)

    def first_memory(self, leg: Leg, node: Node, /) -> ProbeMemory:
        return super().first_memory(leg, node)._replace(reaches=self._no_reaches)

    @property
    def _carried(self) -> int:
        return self.order

    @property
    def _no_reaches(self) -> Float[Array, " p"] | None:
        shapes = self.system.field.functions[0].jaxpr.in_avals
        count = sum(shapes[i].size for i in self.perturbed if shapes[i].size <= LARGEST_BALANCED)
        return jnp.full(count, jnp.inf, self.system.dtype) if count else None

    def _aimed(self, leg: Leg, node: Node, length: Float[Array, ""]) -> tuple[ProbeMemory, Moves]:
        # They ignore the length, or a shorter trial would put a renewal off for ever.
        probe, reaches = super()._aimed(leg, node, jnp.zeros_like(length))
        if probe.reaches is None:
            return probe, reaches
        wanted = [jnp.maximum(x, jnp.abs(leg.params[i])).ravel() for i, x in reaches.items()]
        cuts = np.cumsum([len(x) for x in wanted])[:-1]
        wanted = jnp.concatenate(wanted).astype(probe.reaches.dtype)

        is_renewed = jnp.any(_SLACK * wanted < probe.reaches)
        kept = jnp.where(is_renewed, jnp.fmin(wanted, probe.reaches), probe.reaches)
        excess = self._excess(probe.tangents, leg.settings.natural_size(node.y))
        probe = probe._replace(tangents=probe.tangents / jnp.where(is_renewed, excess, 1))
        pairs = zip(reaches.items(), jnp.split(kept, cuts), strict=True)
        return probe._replace(reaches=kept), {i: new.reshape(x.shape) for (i, x), new in pairs}

    def _bounded(self, tangents: Float[Array, " n"], size: Float[Array, " d"]) -> Array:
        excess = self._excess(tangents, size)
        return tangents / jnp.where(excess > jnp.finfo(size.dtype).max ** 0.25, excess, 1)
