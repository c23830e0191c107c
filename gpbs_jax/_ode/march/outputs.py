"""Read the outputs that a march has reached."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._arrays import row
from ..._backend.fusion import IS_RECENT, stored
from ..._schemes.base import Scheme
from .problem import Leg
from .state import State

# Outputs are read from a path several at a time: one for this many on the leg, up to the most. That
# was fastest on 1,000 outputs of 160 segments, and is less where there are more lanes.
_OUTPUTS_FOR_EACH_READ, _MOST_READ = 32, 16 if IS_RECENT else 8
# A row with this number is not written.
NO_ROW = 2**30


def outputs_at_once(count: int) -> int:
    return min(count // _OUTPUTS_FOR_EACH_READ + 1, _MOST_READ)


def read_outputs(
    scheme: Scheme, leg: Leg, state: State, may_read: Bool[ArrayLike, ""], limit: ArrayLike
) -> tuple[State, Int[Array, " n"], Float[Array, "n d"]]:
    """Take the output that a side step has reached, or the next few on the path up to a limit."""
    node, segment, targets = state.node, state.accepted, leg.targets
    if segment.path is None:
        is_due, rows = state.has_arrived[None], row(targets.rows, state.reached)[None]
        increments = state.increment[None]
    else:
        order = jnp.arange(outputs_at_once(len(targets.rows)), dtype=jnp.int32)
        places, rows = jax.tree.map(
            lambda x: x.at[state.reached + order].get(mode="clip"), (targets.places, targets.rows)
        )
        is_due = segment.holds(leg.side, node, places) & (state.reached + order < targets.size)
        is_due &= segment.has_path & may_read & (places.t <= limit)
        is_due = stored(is_due | state.has_arrived & (order == 0))
        offsets = stored(jnp.where(is_due, leg.side.direction * places.since(node), 0))
        increments = scheme.read(segment.path, offsets)
        increments = jnp.where(state.has_arrived, state.increment[None], increments)

    values = node.y[None] + (increments + node.y_low[None])
    state = state.aimed(leg, state.reached + jnp.sum(is_due, dtype=jnp.int32))
    return state._replace(has_arrived=jnp.bool_(False)), jnp.where(is_due, rows, NO_ROW), values
