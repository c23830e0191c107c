"""A solve in the flat form that the drivers use, and a leg: the part that runs one way from t0.

Inside a leg, time is the distance s >= 0 from t0, so a far epoch costs no accuracy and the drivers
need not know which way they run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .knots import Knot, Knots
from .noise import finite_or_zero

MOST_STEPS = 2**28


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
