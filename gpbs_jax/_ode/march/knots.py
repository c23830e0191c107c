"""Knots: segments that are kept, so that a march can be taken up again from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import row

# The columns of a knot that come before its state. XLA:CPU fuses a stack of no more than eight, so
# `ends_on_jump` and `signs_of_noise` share one.
_SCALARS = 8


class Mark(NamedTuple):
    """Where a node stands among the changes of state. An *epoch* lies between two of them."""

    stage: Int[Array, ""]
    """Twice the epoch, and one more after its first segment."""
    change: Int[Array, ""]
    """What is due here: 0 for nothing, 1 for an impulse, or 2 + i for reset i.

    That of a reset has the sign of its crossing.
    """
    velocity: Float[Array, " v"]
    """On the way to that crossing; see `Paths.velocity`."""

    @classmethod
    def unpack(cls, packed: Float[Array, "columns *lanes"]) -> "Mark":
        return cls(packed[0].astype(jnp.int32), packed[1].astype(jnp.int32), packed[2:])

    def pack(self) -> Float[Array, " columns"]:
        return jnp.concatenate([jnp.stack(self[:2]).astype(self.velocity.dtype), self.velocity])

    @property
    def epoch(self) -> Int[Array, ""]:
        return self.stage >> 1

    def precedes(self, is_later: Bool[Array, "*n"], epochs: Float[Array, "*n"]) -> Array:
        """Whether targets belong to segments from this node on, given whether their times do."""
        own = self.epoch.astype(epochs.dtype)
        return jnp.where(epochs == own, is_later | (self.stage & 1 == 0), epochs > own)


class Knot(NamedTuple):
    """An accepted segment, with all that a march needs to take it again and go on."""

    t: Float[Array, ""]
    t_low: Float[Array, ""]
    jumps_passed: Int[Array, ""]
    length: Float[Array, ""]
    ends_on_jump: Bool[Array, ""]
    sweeps: Int[Array, ""]
    next_length: Float[Array, ""]
    ideal_length: Float[Array, ""]
    signs_of_noise: Int[Array, ""]
    y: Float[Array, " d"]
    y_low: Float[Array, " d"]
    packed_mark: Float[Array, " c"] | None
    agenda: Float[Array, " a"] | None
    """The rest of the node's, flattened."""
    memory: Float[Array, " m"] | None
    """The stepper's, flattened."""

    @classmethod
    def unpack(
        cls,
        packed: Float[Array, "columns *lanes"],
        mark: Array | None = None,
        agenda: Array | None = None,
        memory: Array | None = None,
    ) -> "Knot":
        t, t_low, passed, length, flags, sweeps, *lengths = jnp.unstack(packed[:_SCALARS])
        passed, flags, sweeps = (x.astype(jnp.int32) for x in (passed, flags, sweeps))
        states = jnp.split(packed[_SCALARS:], 2)
        scalars = t, t_low, passed, length, flags & 1 > 0, sweeps, *lengths, flags >> 1
        return cls._make([*scalars, *states, mark, agenda, memory])

    @property
    def lengths(self) -> tuple[Array, Array, Array]:
        return self.next_length, self.ideal_length, self.signs_of_noise

    @property
    def mark(self) -> Mark | None:
        return None if self.packed_mark is None else Mark.unpack(self.packed_mark)

    def precedes(self, times: Float[Array, "*n"], epochs: Float[Array, "*n"] | None) -> Array:
        """Whether targets belong to segments from this one on. At a node they belong behind it."""
        is_later = (times - self.t) - self.t_low > 0
        if self.mark is None or epochs is None:
            return is_later
        return self.mark.precedes(is_later, epochs) & (self.t < jnp.inf)

    def pack(self) -> Float[Array, "columns *lanes"]:
        """Those up to the state, as one row. Every array costs XLA kernels of its own."""
        flags = self.ends_on_jump.astype(jnp.int32) + 2 * self.signs_of_noise
        scalars = self._replace(ends_on_jump=flags)[:_SCALARS]
        scalars = jnp.stack([x.astype(self.y.dtype) for x in scalars])
        return jnp.concatenate([scalars, self.y, self.y_low])

    @staticmethod
    def num_columns(size: int) -> int:
        return _SCALARS + 2 * size


class Knots(NamedTuple):
    """Evenly spaced segments of a march. `t` is infinite in unused rows, and so in the last."""

    stride: Int[Array, ""]
    """The segments from one to the next."""
    rows: Float[Array, "n columns"]
    marks: Float[Array, "n c"] | None
    agendas: Float[Array, "n a"] | None
    memories: Float[Array, "n m"] | None
    """Last, because differentiation adds them."""

    def knot(self, index: Int[Array, ""]) -> Knot:
        return Knot.unpack(*jax.tree.map(lambda rows: row(rows, index), self[1:]))

    @property
    def columns(self) -> Knot:
        """Every knot, along the last axis."""
        return Knot.unpack(*jax.tree.map(lambda rows: jnp.moveaxis(rows, -1, 0), self[1:]))
