"""Knots: segments that are kept, so that a march can be taken up again from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import row

# The columns of a knot that come before its state. XLA:CPU fuses a stack of no more than eight.
_SCALARS = 8


class Target(NamedTuple):
    """A place on a leg. An *epoch* lies between two changes of state."""

    t: Float[Array, "*n"]
    t_low: Float[Array, "*n"] | None = None
    epoch: Float[Array, "*n"] | None = None
    """That which it must be read in, whatever rounding says of its time."""

    def since(self, start: Any) -> Float[Array, "*n"]:
        """Its offset from a node or a knot."""
        low = -start.t_low if self.t_low is None else self.t_low - start.t_low
        return (self.t - start.t) + low


class Change(NamedTuple):
    """A segment's part in the changes of state, in a march that has any."""

    epoch: Int[Array, ""]
    opens_epoch: Bool[Array, ""]
    closes_epoch: Bool[Array, ""]
    length: Float[Array, ""]
    """Up to the change, which may cut the segment short."""
    details: Float[Array, " c"]
    """For whatever makes the change."""

    @classmethod
    def unpack(cls, packed: Float[Array, "columns *lanes"]) -> "Change":
        epoch, opens, closes, length = jnp.unstack(packed[:4])
        return cls(epoch.astype(jnp.int32), opens > 0, closes > 0, length, packed[4:])

    def pack(self) -> Float[Array, " columns"]:
        scalars = jnp.stack([x.astype(self.length.dtype) for x in self[:4]])
        return jnp.concatenate([scalars, self.details])


class Knot(NamedTuple):
    """An accepted segment, with all that a march needs to take it again and go on."""

    t: Float[Array, ""]
    t_low: Float[Array, ""]
    jumps_passed: Int[Array, ""]
    length: Float[Array, ""]
    """As it was tried."""
    ends_on_jump: Bool[Array, ""]
    effort: Int[Array, ""]
    """Of its path, or zero."""
    next_length: Float[Array, ""]
    ideal_length: Float[Array, ""]
    y: Float[Array, " d"]
    y_low: Float[Array, " d"]
    asked: Float[Array, ""] | None = None
    """The length that a scheme was free to stretch, or zero if it was not."""
    packed_change: Float[Array, " c"] | None = None
    watch: Float[Array, " w"] | None = None
    carry: Float[Array, " s"] | None = None
    memory: Float[Array, " m"] | None = None
    """These three are the watcher's, the scheme's and the stepper's, flattened."""

    @classmethod
    def unpack(cls, packed: Float[Array, "columns *lanes"], *rest: Array | None) -> "Knot":
        t, t_low, passed, length, on_jump, effort, *lengths = jnp.unstack(packed[:_SCALARS])
        scalars = t, t_low, passed.astype(jnp.int32), length, on_jump > 0, effort.astype(jnp.int32)
        end = len(packed) - len(packed) % 2
        asked = packed[end] if end < len(packed) else None
        fields: list[Any] = [*scalars, *lengths, *jnp.split(packed[_SCALARS:end], 2), asked, *rest]
        return cls(*fields)

    def pack(self) -> Float[Array, "columns *lanes"]:
        """Those up to `asked`, as one row. Every array costs XLA kernels of its own."""
        scalars = jnp.stack([x.astype(self.y.dtype) for x in self[:_SCALARS]])
        asked = [] if self.asked is None else [self.asked[None]]
        return jnp.concatenate([scalars, self.y, self.y_low, *asked])

    @staticmethod
    def num_columns(size: int, stretches: bool) -> int:
        return _SCALARS + 2 * size + stretches

    @property
    def change(self) -> Change | None:
        return None if self.packed_change is None else Change.unpack(self.packed_change)

    def precedes(self, target: Target) -> Bool[Array, "*n"]:
        """Whether a target belongs to segments from this one on. At a node it belongs behind."""
        is_later = target.since(self) > 0
        if (change := self.change) is None or target.epoch is None:
            return is_later
        own = change.epoch.astype(target.epoch.dtype)
        is_later = jnp.where(target.epoch == own, is_later | change.opens_epoch, target.epoch > own)
        return is_later & (self.t < jnp.inf)


class Knots(NamedTuple):
    """Evenly spaced segments of a march. `t` is infinite in unused rows, and so in the last."""

    stride: Int[Array, ""]
    """The segments from one to the next."""
    rows: Float[Array, "n columns"]
    changes: Float[Array, "n c"] | None
    watches: Float[Array, "n w"] | None
    carries: Float[Array, "n s"] | None
    memories: Float[Array, "n m"] | None
    """Last, because differentiation adds them."""

    def knot(self, index: Int[Array, ""]) -> Knot:
        return Knot.unpack(*jax.tree.map(lambda rows: row(rows, index), self[1:]))

    @property
    def columns(self) -> Knot:
        """Every knot, along the last axis."""
        return Knot.unpack(*jax.tree.map(lambda rows: jnp.moveaxis(rows, -1, 0), self[1:]))
