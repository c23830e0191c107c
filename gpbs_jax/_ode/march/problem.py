"""A solve in the flat form that the march uses, and a leg: the part that runs one way from t0.

Inside a leg, time is the distance s >= 0 from t0, so a far epoch costs no accuracy and the march
need not know which way it runs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._arrays import row
from ..._schemes.system import Params
from ..._schemes.tolerance import natural_size
from .knots import Knot, Knots, Target

MOST_STEPS = 2**28


def horizon(dtype: np.dtype) -> float:
    """The finite time that stands for an infinite one."""
    return float(jnp.finfo(dtype).max * jnp.finfo(dtype).eps)


class Variant(NamedTuple):
    """What sets the siblings behind the error bars apart, besides their tolerances.

    Times that users give are round, and so are the periods of their fields. A segment from one such
    time to another could find a periodic field at the same phase in every sample. So the shares are
    irrational.
    """

    first: Any = 1.0
    """A factor on the first length tried."""
    opening: Any = 1.0
    """Just after t0 or a jump: the greatest share of `max_step`, and of the way to the next."""
    later: Any = np.inf
    """The same for the other segments."""
    smallest: Any = 0.0
    """What each segment adds to the size of a component, so that it cannot underflow."""
    offset: Any = 2.0
    """How many roundings from its surface a reset leaves the state."""
    floor: Any = 1.0
    """A factor on the least error that is asked of a segment."""


class Settings(NamedTuple):
    rtol: Float[Array, ""]
    atol: Float[Array, " d"]
    level_rtol: Float[Array, ""]
    """What sets the number of levels. Lanes are fastest when they share that."""
    first_step: Float[Array, ""]
    """Zero to have one chosen."""
    max_step: Float[Array, ""]
    max_steps: Int[Array, ""]
    variant: Variant

    def natural_size(self, y: Float[Array, " d"]) -> Float[Array, " d"]:
        return natural_size(self.rtol, self.atol, y)

    @property
    def ample_steps(self) -> Int[Array, ""]:
        """The budget of a finer mesh than that of the values, which can be twice as long."""
        return 4 * jnp.minimum(self.max_steps, MOST_STEPS) + 1000


class Bounds(NamedTuple):
    """What a sibling takes over from the solve whose error it measures, on each leg."""

    least: Float[Array, "*legs"]
    """A terminal event does not cut off the outputs up to here."""
    most: Float[Array, "*legs"]
    """No trial starts beyond this."""
    atol_share: Float[Array, "*legs #d"]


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
    bounds: Bounds
    settings: Settings
    event_params: tuple[Array, ...] = ()
    resume: Knot | None = None
    """Where `y0` holds, if not at t0."""
    knots: Knots | None = None
    """For a replay: those of the march that it follows, with a leading axis like `sides`."""
    last: Int[Array, ""] | None = None
    """The output whose state is wanted too, if the outputs are not states."""

    @property
    def num_legs(self) -> int:
        return self.sides.end.shape[-1]

    def leaf_numbers(self) -> Any:
        """A Problem that holds the position of each leaf."""
        treedef = jax.tree.structure(self)
        return treedef.unflatten(range(treedef.num_leaves))


class Targets(NamedTuple):
    """The outputs on a leg."""

    places: Target
    """Their times increase, and are infinite after the first `size`."""
    rows: Int[Array, " n"]
    """Where each belongs in the result."""
    size: Int[Array, ""]

    @classmethod
    def of(cls, places: Target, is_sorted: bool = False) -> "Targets":
        """Times are infinite for those that are not on the leg."""
        size, count = jnp.sum(places.t < jnp.inf, dtype=jnp.int32), len(places.t)
        rows = jnp.arange(count, dtype=jnp.int32)
        if is_sorted or count == 1:
            return cls(places, rows, size)
        keys = jax.lax.stop_gradient(jax.tree.leaves(places))
        rows = jax.lax.sort([*keys, rows], num_keys=len(keys))[-1]
        places = jax.tree.map(
            lambda x: x.at[rows].get(unique_indices=True, mode="promise_in_bounds"), places
        )
        return cls(places, rows, size)

    def at(self, index: Int[ArrayLike, ""]) -> Target:
        return jax.tree.map(lambda x: row(x, index), self.places)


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
    exempt: Int[Array, ""]
    """The trials that did not count against `max_steps`."""
    crossings: Int[Array, " events"]


class Leg(NamedTuple):
    y0: Float[Array, " d"]
    origin: Float[Array, ""]
    params: tuple[Array, ...]
    targets: Targets
    side: Side
    bounds: Bounds
    settings: Settings
    event_params: tuple[Array, ...]
    resume: Knot | None
    earlier: Earlier
    knots: Knots | None
    last: Int[Array, ""] | None

    def clock(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The user's time."""
        return self.origin + self.side.direction * t

    def params_after(self, jumps_passed: Int[Array, ""]) -> Params:
        return Params(row(self.side.windows, jumps_passed), self.params)


def distances(elapsed: Float[Array, " n"], side: Side) -> Float[Array, " n"]:
    """How far along this side each time lies, or infinity."""
    along = side.direction * elapsed
    return jnp.where((along > 0) | (along == 0) & side.has_start, along, jnp.inf)
