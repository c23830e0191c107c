"""A solve in the flat form that the drivers use, and a leg: the part that runs one way from t0.

Inside a leg, time is the distance s >= 0 from t0, so a far epoch costs no accuracy and the drivers
need not know which way they run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._arrays import row

MOST_STEPS = 2**28
# The fields of a knot that come before its state.
_SCALARS = 8


class Settings(NamedTuple):
    rtol: Float[Array, ""]
    atol: Float[Array, " d"]
    first_step: Float[Array, ""]
    """Zero to have one chosen."""
    max_step: Float[Array, ""]
    max_steps: Int[Array, ""]

    @property
    def ample_steps(self) -> Int[Array, ""]:
        """The budget of a finer mesh than that of the values, which can be twice as long."""
        return 4 * jnp.minimum(self.max_steps, MOST_STEPS) + 1000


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

    def without_jumps(self) -> "Side":
        return self._replace(jumps=None, windows=None)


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
    memory: Float[Array, " m"] | None
    """The stepper's, flattened."""

    @classmethod
    def unpack(cls, packed: Float[Array, "columns *lanes"], memory: Array | None = None) -> "Knot":
        t, t_low, passed, length, ends_on_jump, sweeps, *lengths = jnp.unstack(packed[:_SCALARS])
        passed, sweeps = passed.astype(jnp.int32), sweeps.astype(jnp.int32)
        states = jnp.split(packed[_SCALARS:], 2)
        return cls._make(
            [t, t_low, passed, length, ends_on_jump > 0, sweeps, *lengths, *states, memory]
        )

    def pack(self) -> Float[Array, "columns *lanes"]:
        """All but the memory, as one row. Every array costs XLA kernels of its own."""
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
    memories: Float[Array, "n m"] | None

    def knot(self, index: Int[Array, ""]) -> Knot:
        return Knot.unpack(
            row(self.rows, index), None if self.memories is None else row(self.memories, index)
        )

    @property
    def columns(self) -> Knot:
        """Every knot, along the last axis."""
        return Knot.unpack(jnp.moveaxis(self.rows, -1, 0))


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

    @classmethod
    def of(cls, times: Float[Array, " n"]) -> "Targets":
        """From distances in any order, infinite for those that are not on the leg."""
        rows = jnp.argsort(times).astype(jnp.int32)
        if len(times) > 1:
            times = times.at[rows].get(unique_indices=True, mode="promise_in_bounds")
        return cls(times, rows, jnp.sum(times < jnp.inf, dtype=jnp.int32))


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
