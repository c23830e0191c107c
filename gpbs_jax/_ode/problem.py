"""The arrays that define one solve, in the flat form that the integration loop uses.

Output times may lie on both sides of t0, so a solve has one or two *directions*, which are
integrated in turn. Within a direction, the loop's time `t` is the distance from t0, which is never
negative. So a far epoch costs no accuracy, and the loop need not know which way it runs.
`Problem.clock` converts a distance to the user's time.

A *jump* is a time in `jump_ts`. A *change* of state is an impulse or a reset, and an *arc* is the
part of the solution between two changes. A *target* is a place where the state is wanted: an output
time or, when derivatives are taken, also a crossing of an event or a checkpoint.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import row, with_tangent
from .._schemes.system import Params, Scalar, Vector
from .._schemes.tolerance import natural_size
from .._status import Stats

MAX_STEPS = 2**28
"""The greatest budget of steps. Several times this still fits in an int32."""

# The field is sampled at least _JUMP_MARGIN * eps * |t| away from a jump, so that `t < s`, `t <= s`
# and a rounded `floor(t / period)` all fall on the right side.
_JUMP_MARGIN = 4


def horizon(dtype: np.dtype) -> float:
    """The finite time that stands for an infinite one."""
    return float(jnp.finfo(dtype).max * jnp.finfo(dtype).eps)


class Times(NamedTuple):
    """The user's times in the state's dtype, with what rounding to that dtype dropped.

    Their differences stay accurate, so a float32 solve can start at a Julian date.
    """

    high: Any
    low: Any

    @classmethod
    def of(cls, times: np.ndarray | Array, dtype: np.dtype) -> "Times":
        high = times.astype(dtype)
        if isinstance(times, np.ndarray):
            with np.errstate(invalid="ignore"):
                return cls(high, np.asarray(np.nan_to_num(times - high), dtype))
        if times.dtype.itemsize <= dtype.itemsize or not jnp.issubdtype(times.dtype, jnp.floating):
            return cls(high, np.zeros(times.shape, dtype))
        # The compiler may skip a round trip through astype, but not reduce_precision.
        rounded = lax.reduce_precision(times, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
        return cls(high, lax.stop_gradient(jnp.nan_to_num(times - rounded)).astype(dtype))

    @property
    def first(self) -> "Times":
        return Times(self.high[0], self.low[0])

    def since(self, origin: "Times") -> Array:
        return (self.high - origin.high) + (self.low - origin.low)


class Direction(NamedTuple):
    """What lies on one side of t0."""

    sign: Scalar
    """+1 forwards in time, and -1 backwards."""
    end: Scalar
    """The distance of the furthest output."""
    has_t0: Bool[Array, ""]
    """Whether t0 itself belongs here. It is forwards, unless every other output is backwards."""
    jumps: Float[Array, " j"]
    """The distance of each jump, in increasing order. Those on the other side are infinite."""
    windows: Float[Array, "j+1 2"]
    """`Params.window` before the first jump, and after each."""
    impulses: Int[Array, " j"] | None
    """The user's number for each jump, if the solve has an impulse."""

    @classmethod
    def of(
        cls, sign: Scalar, t0: Times, ts: Times, jump_ts: Times, has_impulses: bool
    ) -> "Direction":
        end = jnp.max(jnp.maximum(sign * ts.since(t0), 0))
        runs_forward = jnp.any(ts.since(t0) > 0) | jnp.all(ts.since(t0) >= 0)
        has_t0 = runs_forward == (sign > 0)

        # A jump at t0 has no effect, and so no derivative, unless it brings an impulse.
        jumps = sign * jump_ts.since(t0)
        jumps = jnp.where((jumps > 0) | has_t0 & has_impulses, jumps, lax.stop_gradient(jumps))
        jumps = jnp.where(jumps >= 0, jumps, jnp.inf)
        order = jnp.argsort(jumps)
        jumps = jumps[order]

        # The windows are found in sign * (the user's time), which increases along the direction.
        first = sign * t0.high
        last, info = jnp.maximum(jnp.max(sign * ts.high), first), jnp.finfo(first.dtype)
        at = jnp.where(jnp.isinf(jumps), info.max, sign * jump_ts.high[order])
        margin = _JUMP_MARGIN * info.eps * jnp.abs(at) + info.tiny / info.eps
        starts, ends = jnp.append(first, at + margin), jnp.append(at - margin, last)
        bounds = sign * jnp.clip(jnp.stack([starts, ends], axis=1), first, last)
        windows = jnp.where(sign > 0, bounds, bounds[:, ::-1])
        impulses = order.astype(jnp.int32) if has_impulses else None
        return cls(
            sign, lax.stop_gradient(end), has_t0, jumps, lax.stop_gradient(windows), impulses
        )

    @property
    def is_endless(self) -> Bool[Array, ""]:
        return self.end == horizon(self.end.dtype)

    def span(self, otherwise: ArrayLike) -> Scalar:
        """The length of the direction as a scale of time, or `otherwise` if it is endless."""
        return jnp.where(self.is_endless, otherwise, self.end)

    def distances(self, elapsed: Float[Array, " n"]) -> Float[Array, " n"]:
        """The distance of each signed time since t0, or infinity if it is on the other side."""
        along = self.sign * elapsed
        return jnp.where((along > 0) | (along == 0) & self.has_t0, along, jnp.inf)

    def jump(self, number: Int[Array, ""], otherwise: float = np.inf) -> Scalar:
        """The distance of a jump, counted from 0, or `otherwise` if there is no such jump."""
        if not len(self.jumps):
            return jnp.asarray(otherwise, self.jumps.dtype)
        exists = (number >= 0) & (number < len(self.jumps))
        return jnp.where(exists, row(self.jumps, jnp.maximum(number, 0)), otherwise)

    def moving(self, t: Float[Array, "*n"], jumps_passed: Array) -> Float[Array, "*n"]:
        """Distances on the mesh, with the derivative of the last jump before each.

        A perturbed mesh moves in that way, so that none of its points crosses a jump.
        """
        if not len(self.jumps):
            return t
        jumps = jnp.pad(jnp.where(jnp.isfinite(self.jumps), self.jumps, 0), (1, 0))
        numbers = jnp.nan_to_num(jumps_passed).astype(jnp.int32)
        return with_tangent(t, jumps.at[numbers].get(mode="clip"))


class Settings(NamedTuple):
    """The tolerances and the limits on the steps. None of them has a derivative.

    The fields with defaults are those in which reference solves differ; see `error_bars.py`.
    """

    rtol: Scalar
    atol: Vector
    level_rtol: Scalar
    """See `SegmentTolerance.level_rtol`."""
    first_step: Scalar
    """Zero to have the controller choose it."""
    max_step: Scalar
    max_steps: Int[Array, ""]
    max_first_fraction: Any
    """The first segment after t0 or a jump is at most this fraction of `max_step`, and of the
    interval to the next jump or the end. Users' times are round, and so are the periods of their
    fields. With an irrational fraction, a segment cannot find a periodic field at one phase in
    every sample."""
    max_later_fraction: Any = np.inf
    """The limit that takes the place of `max_first_fraction` on all other segments."""
    first_step_factor: Any = 1.0
    """A factor on the first length that is tried."""
    underflow_guard: Any = 0.0
    """What each step adds to the size of every nonzero component, so that none can underflow."""
    reset_offset: Any = 2.0
    """How many roundings away from its surface a reset leaves the state."""
    floor_factor: Any = 1.0
    """See `SegmentTolerance.floor_factor`."""

    def natural_size(self, y: Vector) -> Vector:
        return natural_size(self.rtol, self.atol, y)

    @property
    def ample_steps(self) -> Int[Array, ""]:
        """A budget for a finer mesh than that of the values, which may well be twice as long."""
        return 4 * jnp.minimum(self.max_steps, MAX_STEPS) + 1000


class Limits(NamedTuple):
    """What a reference solve takes over from the solve that it checks, in one direction."""

    min_distance: Scalar
    """A terminal event does not cut off the outputs up to this distance."""
    max_distance: Scalar
    """No step starts beyond this distance."""
    atol_factor: Float[Array, " #d"]


class Target(NamedTuple):
    """The place of one target, or of several."""

    t: Float[Array, "*n"]
    t_low: Float[Array, "*n"] | None = None
    """What rounding dropped from `t`."""
    arc: Float[Array, "*n"] | None = None
    """The arc on which the target must be read, whatever rounding says of its time."""

    def since(self, node: Any) -> Float[Array, "*n"]:
        """The target's offset from a node."""
        low = -node.t_low if self.t_low is None else self.t_low - node.t_low
        return (self.t - node.t) + low


class Targets(NamedTuple):
    """The targets of one direction, in the order in which the loop meets them."""

    places: Target
    rows: Int[Array, " n"]
    """The row of the result to which each belongs."""
    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    """How many are to be reached. The rest lie in the other direction, or are not wanted."""

    @classmethod
    def of(cls, places: Target, is_sorted: bool) -> "Targets":
        """From places in the order of the result, with t = infinity for those not wanted."""
        count = jnp.sum(places.t < jnp.inf, dtype=jnp.int32)
        rows = jnp.arange(len(places.t), dtype=jnp.int32)
        if is_sorted or len(rows) == 1:
            return cls(places, rows, count)
        keys = lax.stop_gradient(jax.tree.leaves(places))
        rows = lax.sort([*keys, rows], num_keys=len(keys))[-1]
        places = jax.tree.map(
            lambda x: x.at[rows].get(unique_indices=True, mode="promise_in_bounds"), places
        )
        return cls(places, rows, count)

    def at(self, index: Int[ArrayLike, ""]) -> Target:
        return jax.tree.map(lambda x: row(x, index), self.places)


class Totals(NamedTuple):
    """Counts that run on from the first direction to the second."""

    stats: Stats
    uncounted_steps: Int[Array, ""]
    """The trials that do not count against `max_steps`."""
    crossings: Int[Array, " events"]

    @classmethod
    def zero(cls, num_events: int) -> "Totals":
        none = jnp.int32(0)
        return cls(Stats(none, none, none), none, jnp.zeros(num_events, jnp.int32))


class Problem(NamedTuple):
    """One member's solve.

    `direction`, `limits` and `checkpoints` have a leading axis with one row for each direction.
    `towards` picks one row and fills in the last three fields, and the loop takes that form.
    Derivatives are taken in the first four fields, in `direction.jumps` and in `resume`'s time.
    """

    y0: Vector
    t0: Scalar
    params: tuple[Array, ...]
    """`Params.arrays` for the field, and for the resets, the impulse and `save`."""
    elapsed: Float[Array, " n"]
    """The output times less t0, in any order. NaN marks one that is not wanted."""
    direction: Direction
    limits: Limits
    settings: Settings
    event_params: tuple[Array, ...] = ()
    """The arrays of the events that have no reset, and of all conditions."""
    last_output: Int[Array, ""] | None = None
    """With `save`, the output at which the state itself is wanted too."""
    resume: Any = None
    """The `Checkpoint` at which `y0` holds, if that is not at t0."""
    checkpoints: Any = None
    """For a replay, the `Checkpoints` of the solve that it follows."""
    targets: Any = None
    direction_number: Any = None
    """0 for the first direction, and 1 for the second."""
    earlier: Any = None
    """The `Totals` at the start of this direction."""

    @property
    def num_directions(self) -> int:
        return self.direction.end.shape[-1]

    def towards(self, number: Int[ArrayLike, ""], is_sorted: bool) -> "Problem":
        """The problem of one direction. `is_sorted` promises that its outputs are in order."""
        direction, limits, checkpoints = jax.tree.map(
            lambda x: row(x, number), (self.direction, self.limits, self.checkpoints)
        )
        return self._replace(
            direction=direction,
            limits=limits,
            checkpoints=checkpoints,
            targets=Targets.of(Target(direction.distances(self.elapsed)), is_sorted),
            direction_number=jnp.asarray(number, jnp.int32),
        )

    def side(self, is_backward: Bool[Array, ""]) -> Direction:
        """The backward or the forward direction, or the only one."""
        return jax.tree.map(lambda x: x[jnp.where(is_backward, len(x) - 1, 0)], self.direction)

    def clock(self, t: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """The user's time at a distance along the direction."""
        return self.t0 + self.direction.sign * t

    def params_after(self, jumps_passed: Int[Array, ""]) -> Params:
        return Params(row(self.direction.windows, jumps_passed), self.params)

    def leaf_numbers(self) -> Any:
        """A `Problem` that holds, in place of each array, its position among the leaves."""
        treedef = jax.tree.structure(self)
        return treedef.unflatten(range(treedef.num_leaves))
