"""Take a march again, so that derivatives and dense output belong to the values that it gave.

A second march usually repeats the first to the last bit, but nothing promises that, and over a long
run the two would drift apart. So a replay lands on each knot of the first and takes up its state
there, keeping only its own tangent.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._tracing.vectorise import select
from .control import Lengths
from .knots import Knot
from .leg import Leg, Side
from .loop import March
from .node import Node
from .state import State


@dataclasses.dataclass(frozen=True)
class Replay(March):
    def start(self, leg: Leg) -> State:
        return self.start_at(leg, jnp.int32(0))

    def start_at(self, leg: Leg, index: Int[Array, ""]) -> State:
        """Only a replay from the first knot has the tangents of the initial state."""
        knot = _knot(leg, index)
        begin = jnp.zeros_like(knot.t) if leg.resume is None else leg.resume.t
        knot = knot._replace(t=_with_tangent(knot.t, begin), y=_with_tangent(knot.y, leg.y0))
        return self.resume(leg, knot)._replace(next_knot=index + 1)

    def step(
        self, leg: Leg, state: State, may_step: Bool[Array, ""], knot: Knot | None = None
    ) -> State:
        assert state.next_knot is not None
        segment, knot = state.accepted, _knot(leg, state.next_knot)
        moves_on = may_step & segment.exists & ~state.holds_target
        node = state.node.after(leg.side, segment, moves_on)
        is_there = moves_on & has_reached(node, segment.length, knot)
        known = self.node_at(
            knot._replace(t=_with_tangent(knot.t, node.t), y=_with_tangent(knot.y, node.y))
        )
        following = state.next_knot + is_there.astype(jnp.int32)
        state = state._replace(
            node=select(is_there, known, node),
            accepted=segment._replace(exists=segment.exists & ~moves_on),
            lengths=select(is_there, Lengths(*knot.lengths), state.lengths),
            next_knot=following,
        )
        return super().step(leg, state, may_step, _knot(leg, following))


def has_reached(node: Node, length: Float[Array, ""], knot: Knot) -> Bool[Array, ""]:
    """Whether a segment of this length, which ended on the node, has come to the knot."""
    is_late = node.until(knot.t) + knot.t_low <= 4 * jnp.finfo(length.dtype).eps * length
    if node.agenda is not None and knot.mark is not None:
        # A change of state is a surer sign than the time, which rounding moves.
        stage, is_kept = knot.mark.stage, knot.t < jnp.inf
        is_late |= is_kept & ((stage & 1 == 0) | node.is_changing)
        is_late &= node.agenda.mark.stage >= stage
    return is_late & (node.jumps_passed >= knot.jumps_passed)


def moving_time(t: Float[Array, "*n"], jumps_passed: Array, side: Side) -> Float[Array, "*n"]:
    """A time on the mesh, which moves with the last jump before it. So it never crosses one."""
    jumps = jnp.pad(jnp.where(jnp.isfinite(side.jumps), side.jumps, 0), (1, 0))
    return _with_tangent(
        t, jumps.at[jnp.nan_to_num(jumps_passed).astype(jnp.int32)].get(mode="clip")
    )


def _knot(leg: Leg, index: Int[Array, ""]) -> Knot:
    assert leg.knots is not None
    return leg.knots.knot(index)


def _with_tangent(value: Array, like: Array) -> Array:
    return lax.stop_gradient(value) + (like - lax.stop_gradient(like))
