"""A solve in the flat form that the drivers use, and a leg: the part that runs one way from t0.

Inside a leg, time is the distance s >= 0 from t0, so a far epoch costs no accuracy and the drivers
need not know which way they run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._arrays import row
from .noise import finite_or_zero

MOST_STEPS = 2**28
# The fields of a knot that come before its state.
_SCALARS = 8


def horizon(dtype: np.dtype) -> float:
    """The finite time that stands for an infinite one."""
    return float(jnp.finfo(dtype).max * jnp.finfo(dtype).eps)


class Settings(NamedTuple):
    rtol: Float[Array, ""]
    atol: Float[Array, " d"]
    first_step: Float[Array, ""]
    """Zero to have one chosen."""
    max_step: Float[Array, ""]
    max_steps: Int[Array, ""]
    level_rtol: Float[Array, ""] | None = None
    """What sets the number of levels, if not `rtol`. Lanes are fastest when they share that."""

    def tightened(self, share: ArrayLike) -> "Settings":
        return self._replace(rtol=share * self.rtol, atol=share * self.atol)

    def natural_size(self, y: Float[Array, " d"]) -> Float[Array, " d"]:
        return natural_size(self.rtol, self.atol, y)

    @property
    def ample_steps(self) -> Int[Array, ""]:
        """The budget of a finer mesh than that of the values, which can be twice as long."""
        return 4 * jnp.minimum(self.max_steps, MOST_STEPS) + 1000


def natural_size(
    rtol: Float[Array, ""], atol: Float[Array, " d"], y: Float[Array, " d"]
) -> Float[Array, " d"]:
    """The size of the state, or the size below which the user does not care about it."""
    rtol = jnp.where(rtol > 0, rtol, jnp.finfo(y.dtype).eps ** 0.5)
    return jnp.abs(y) + finite_or_zero(atol / rtol)


class Side(NamedTuple):
    """What lies on one side of t0."""

    direction: Float[Array, ""]
    end: Float[Array, ""]
    has_start: Bool[Array, ""]
    """Whether t0 is on it. That is the forward side, unless only the other has a length."""
    jumps: Float[Array, " j"]
    """Where the field jumps, increasing; infinite for those not ahead."""
    windows: Float[Array, "j+1 2"]
    """The least and greatest of the user's times that the field may see after each jump."""
    impulses: Int[Array, " j"] | None = None
    """The user's number for each jump, if the state changes there."""

    @property
    def is_endless(self) -> Bool[Array, ""]:
        return self.end == horizon(self.end.dtype)

    def span(self, otherwise: ArrayLike) -> Float[Array, ""]:
        """Its length as a scale of time, if it has one."""
        return jnp.where(self.is_endless, otherwise, self.end)

    def without_jumps(self) -> "Side":
        return self._replace(jumps=None, windows=None, impulses=None)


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
        t, t_low, passed, length, ends_on_jump, sweeps, *lengths = jnp.unstack(packed[:_SCALARS])
        passed, sweeps = passed.astype(jnp.int32), sweeps.astype(jnp.int32)
        states = jnp.split(packed[_SCALARS:], 2)
        return cls._make(
            [
                t,
                t_low,
                passed,
                length,
                ends_on_jump > 0,
                sweeps,
                *lengths,
                *states,
                mark,
                agenda,
                memory,
            ]
        )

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
        scalars = jnp.stack([x.astype(self.y.dtype) for x in self[:_SCALARS]])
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


class Problem(NamedTuple):
    """One member's solve. Derivatives are taken in the first four, `sides.jumps` and `resume.t`."""

    y0: Float[Array, " d"]
    origin: Float[Array, ""]
    """The user's t0."""
    params: tuple[Array, ...]
    elapsed: Float[Array, " n"]
    """The output times less t0, in any order; NaN for those that are not wanted."""
    sides: Side
    """With a leading axis of one or two."""
    settings: Settings
    event_params: tuple[Array, ...] = ()
    resume: Knot | None = None
    """Where `y0` holds, if not at t0."""
    knots: Knots | None = None
    """For a replay: those of the march that it follows, with a leading axis like `sides`."""
    epochs: Float[Array, " n"] | None = None
    """As in `Targets`."""

    @property
    def num_legs(self) -> int:
        return self.sides.end.shape[-1]

    def leaf_numbers(self) -> Any:
        """A Problem that holds the position of each leaf."""
        treedef = jax.tree.structure(self)
        return treedef.unflatten(range(treedef.num_leaves))


class Targets(NamedTuple):
    """The outputs on a leg."""

    times: Float[Array, " n"]
    """Increasing, and infinite after the first `size`."""
    rows: Int[Array, " n"]
    """Where each belongs in the result."""
    size: Int[Array, ""]
    epochs: Float[Array, " n"] | None
    """The epoch that each must be read in, whatever rounding says; NaN to go by its time."""

    @classmethod
    def of(cls, times: Float[Array, " n"], epochs: Float[Array, " n"] | None) -> "Targets":
        """From distances in any order, infinite for those that are not on the leg."""
        rows = jnp.argsort(times) if epochs is None else jnp.lexsort((epochs, times))
        rows = rows.astype(jnp.int32)
        if len(times) > 1:
            times, epochs = jax.tree.map(
                lambda x: x.at[rows].get(unique_indices=True, mode="promise_in_bounds"),
                (times, epochs),
            )
        return cls(times, rows, jnp.sum(times < jnp.inf, dtype=jnp.int32), epochs)


class Counts(NamedTuple):
    """As in `Stats`."""

    num_steps: Int[Array, ""]
    num_rejected: Int[Array, ""]
    num_evaluations: Int[Array, ""]

    def plus(self, *more: ArrayLike) -> "Counts":
        return Counts(*(x + jnp.asarray(y, x.dtype) for x, y in zip(self, more, strict=True)))


class Earlier(NamedTuple):
    """What the member's first leg used, if this is its second."""

    legs: Int[Array, ""]
    counts: Counts
    surplus: Int[Array, ""]
    """The segments that did not count against `max_steps`."""
    crossings: Int[Array, " events"]


class Leg(NamedTuple):
    y0: Float[Array, " d"]
    origin: Float[Array, ""]
    params: tuple[Array, ...]
    targets: Targets
    side: Side
    settings: Settings
    event_params: tuple[Array, ...]
    resume: Knot | None
    earlier: Earlier
    knots: Knots | None

    def clock(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The user's time."""
        return self.origin + self.side.direction * t


def distances(elapsed: Float[Array, " n"], side: Side) -> Float[Array, " n"]:
    """How far along this side each time lies, or infinity."""
    along = side.direction * elapsed
    return jnp.where((along > 0) | (along == 0) & side.has_start, along, jnp.inf)
