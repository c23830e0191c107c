"""A leg: the part of a solve that runs one way from t0, in the flat form that the drivers use.

Inside a leg, time is the distance s >= 0 from t0, so a far epoch costs no accuracy and the drivers
need not know which way they run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

# Error bars need up to about twice the segments that the values do.
_SECOND_PASS_BUDGET = 4
MOST_STEPS = 2**28


class Leg(NamedTuple):
    y0: Float[Array, " d"]
    targets: Float[Array, " n"]
    """Output times, increasing. Only the first `num_targets` are used."""
    jumps: Float[Array, " j"]
    """Times where the field jumps, increasing; infinite for those not ahead."""
    origin: Float[Array, ""]
    """The user's t0."""
    params: tuple[Array, ...]
    num_targets: Int[Array, ""]
    begin: Float[Array, ""]
    """When `y0` holds: zero, except when dense output resumes a solve."""
    direction: Float[Array, ""]
    windows: Float[Array, "j+1 2"]
    """The least and greatest of the user's times that the field may see after each jump."""
    rtol: Float[Array, ""]
    atol: Float[Array, " d"]
    first_step: Float[Array, ""]
    """Zero to have one chosen."""
    first_share: Float[Array, ""]
    """A factor on the first length, so that a second pass can have a mesh of its own."""
    max_step: Float[Array, ""]
    max_steps: Int[Array, ""]
    spread: Float[Array, " d"]
    """The deviation of `y0`: zero, except when dense output resumes a solve."""

    @property
    def relative_tolerance(self) -> Float[Array, ""]:
        return jnp.where(self.rtol > 0, self.rtol, jnp.min(self.atol, axis=0))

    def for_second_pass(self, count: Int[Array, ""]) -> "Leg":
        """The leg up to its first `count` targets, with room for a finer mesh."""
        return self._replace(
            num_targets=count, max_steps=_SECOND_PASS_BUDGET * self.max_steps + 1000
        )

    def to_end_only(self) -> "Leg":
        """The same mesh, with no outputs on the way."""
        return self._replace(targets=self.end[None], num_targets=jnp.minimum(self.num_targets, 1))

    def leaf_numbers(self) -> Any:
        """A Leg that holds the position of each leaf."""
        treedef = jax.tree.structure(self)
        return treedef.unflatten(range(treedef.num_leaves))

    @property
    def end(self) -> Float[Array, ""]:
        return pick(self.targets, jnp.maximum(self.num_targets - 1, 0))


def pick(rows: Array, index: Int[Array, ""]) -> Array:
    """`rows[index]`, without a gather in the common case of one row."""
    return (
        rows[0]
        if len(rows) == 1
        else lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
    )


class Move(NamedTuple):
    """One extrapolated step: a trial segment, or a side step to an output."""

    t: Float[Array, ""]
    length: Float[Array, ""]
    y: Float[Array, " d"]
    piece: Int[Array, ""]
    """The number of jumps passed."""
    serial: Int[Array, ""]
    """The number of segments tried before."""
