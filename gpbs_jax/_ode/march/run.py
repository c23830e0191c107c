"""A march as lanes run it: each accepted segment is read for outputs, events and knots."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import row
from ..._rules.path import Paths
from ..._status import Status
from ..._tracing.fusion import IS_RECENT, stored
from ..._tracing.vectorise import select
from .keeper import Keeper
from .leg import Counts, Leg
from .loop import March, Reading
from .state import State
from .stiffness import diagnose, unless_hopeless

# Outputs are read from a path several at a time: one for this many on the leg, up to the most. That
# was fastest on 1,000 outputs of 160 segments, and is less where there are more lanes.
_OUTPUTS_FOR_EACH_READ, _MOST_READ = 32, 16 if IS_RECENT else 8
_NO_ROW = 2**30


def outputs_at_once(count: int) -> int:
    return min(count // _OUTPUTS_FOR_EACH_READ + 1, _MOST_READ)


class Tables(NamedTuple):
    """What a march writes, or the numbers of some of those rows."""

    outputs: Any
    crossings: Any = None
    knots: Any = None


class Place(NamedTuple):
    """Where a crossing lies. Its row holds these, and then the state."""

    distance: Float[Array, "*n"]
    direction: Float[Array, "*n"]
    """Of its leg."""
    sign: Float[Array, "*n"]
    """Of the change in the event function."""
    jumps_passed: Float[Array, "*n"]
    epoch: Float[Array, "*n"]
    velocity: Float[Array, "*n v"]
    """See `Paths.velocity`."""

    @classmethod
    def unpack(cls, packed: Float[Array, "*n columns"]) -> "Place":
        scalars, velocity = jnp.split(packed, [len(cls._fields) - 1], axis=-1)
        return cls._make([*jnp.unstack(scalars, axis=-1), velocity])

    def pack(self) -> Float[Array, "n columns"]:
        scalars = [jnp.full_like(self.distance, x)[:, None] for x in self[:-1]]
        return jnp.hstack([*scalars, self.velocity])

    @classmethod
    def num_columns(cls, paths: Paths, size: int) -> int:
        return len(cls._fields) - 1 + paths.velocity_size(size)


class Watch(Protocol):
    """How far the search for events has come."""

    @property
    def is_open(self) -> Bool[Array, ""]:
        """Whether some of the accepted segment is still to be searched."""
        ...

    @property
    def limit(self) -> Float[Array, ""]:
        """Where a terminal event or a failure ended the leg; infinite if nothing has."""
        ...

    @property
    def status(self) -> Int[Array, ""]: ...

    @property
    def counts(self) -> Int[Array, " events"]: ...

    def reopened(self, has_segment: Bool[Array, ""], /) -> "Watch": ...


class Watcher(Protocol):
    @property
    def capacities(self) -> tuple[int, ...]:
        """The rows that each event has in the table of crossings."""
        ...

    def start(self, leg: Leg, state: State, /) -> Watch: ...

    def advance(self, leg: Leg, state: State, search: Any, /) -> tuple[Watch, Array, Array]:
        """Search on to the next crossings. Give their row numbers, or -1, and their rows."""
        ...


class Progress(NamedTuple):
    march: State
    reached: Int[Array, ""]
    left: Int[Array, ""]
    """The outputs delivered, and those still to come."""
    search: Any
    keeper: Keeper | None

    @property
    def limit(self) -> Float[Array, ""]:
        return (
            jnp.full_like(self.march.target, jnp.inf) if self.search is None else self.search.limit
        )


class LegSummary(NamedTuple):
    status: Int[Array, ""]
    counts: Counts
    surplus: Int[Array, ""]
    crossings: Int[Array, " events"]
    extent: Float[Array, ""]
    """How far the solution is known; negative if nowhere."""
    keeper: Keeper | None


@dataclasses.dataclass(frozen=True)
class Run:
    march: March
    watcher: Watcher | None = None
    num_knots: int = 0
    """For each leg. It must be odd, or zero."""
    gives_up: bool = False
    """Whether it may end with `STIFF` before its budget does."""

    @property
    def capacities(self) -> tuple[int, ...]:
        return () if self.watcher is None else self.watcher.capacities

    def start(self, leg: Leg, /) -> Progress:
        state = self.march.start(leg)
        if self.gives_up:
            state = state._replace(pace=jnp.zeros(2, leg.y0.dtype))
        search = None if self.watcher is None else self.watcher.start(leg, state)
        keeper = Keeper.start(state) if self.num_knots else None
        return Progress(state, jnp.int32(0), leg.targets.size, search, keeper)

    def step(self, leg: Leg, progress: Progress, /) -> Progress:
        before, _, _, search, keeper = progress
        is_running = stored(self.is_running(progress))
        state = self.march.step(leg, before, is_running)
        if self.gives_up:
            state = unless_hopeless(self.march.stepper.system, leg, before, state)
        is_new = is_running & state.accepted.exists & ~before.holds_target
        if keeper is not None:
            keeper = select(
                is_running, keeper.after(before.lengths, is_new, self.num_knots), keeper
            )
        search = None if search is None else search.reopened(is_new)
        return progress._replace(march=state, search=search, keeper=keeper)

    @property
    def writes_often(self) -> bool:
        return self.march.reading is not Reading.SIDE_STEPS or self.num_knots > 0

    def is_running(self, progress: Progress, /) -> Bool[Array, ""]:
        state = progress.march
        may_step = (state.status == Status.SUCCESS) | (
            state.status == Status.MAX_STEPS
        ) & state.holds_target
        return (
            may_step & (progress.left > 0) & jnp.isinf(progress.limit) & ~self.is_waiting(progress)
        )

    def is_waiting(self, progress: Progress, /) -> Bool[Array, ""]:
        state, _, left, search, keeper = progress
        can_read = state.accepted.has_path & state.holds_target & (state.target <= progress.limit)
        is_waiting = state.has_arrived | can_read & (left > 0)
        is_waiting |= False if search is None else search.is_open
        return is_waiting | (False if keeper is None else keeper.is_due)

    def deliver(self, leg: Leg, progress: Progress, /) -> tuple[Progress, Tables, Tables]:
        rows, values = {}, {}
        if self.watcher is not None:
            search, slots, values["crossings"] = self.watcher.advance(
                leg, progress.march, progress.search
            )
            rows["crossings"] = jnp.where(slots < 0, _NO_ROW, slots)
            progress = progress._replace(search=search)
        if (keeper := progress.keeper) is not None:
            slot, values["knots"] = keeper.row(progress.march, self.num_knots)
            rows["knots"] = jnp.where(
                keeper.is_due, slot + leg.earlier.legs * self.num_knots, _NO_ROW
            )
            progress = progress._replace(keeper=keeper._replace(is_due=jnp.bool_(False)))
        progress, rows["outputs"], values["outputs"] = self._read_outputs(leg, progress)
        return progress, Tables(**rows), Tables(**values)

    def summary(self, leg: Leg, progress: Progress, /) -> LegSummary:
        state, _, left, search, keeper = progress
        node, counts, earlier = state.node, state.counts, leg.earlier
        has_ended = (left == 0) | jnp.isfinite(progress.limit)
        ending = jnp.int32(Status.SUCCESS) if search is None else search.status

        covered = node.t + (jnp.where(state.accepted.exists, state.accepted.length, 0) + node.t_low)
        covered = jnp.minimum(covered, state.target * (1 - jnp.finfo(covered.dtype).eps))
        extent = jnp.where(has_ended, jnp.minimum(leg.side.end, progress.limit), covered)
        has_moved = (
            counts.num_steps - counts.num_rejected
            > earlier.counts.num_steps - earlier.counts.num_rejected
        )
        return LegSummary(
            status=jnp.where(has_ended, ending, diagnose(self.march.stepper.system, leg, state)),
            counts=counts,
            surplus=earlier.surplus + state.uncounted(leg.side),
            crossings=earlier.crossings + (0 if search is None else search.counts),
            extent=jnp.where(has_moved, extent, -1),
            keeper=keeper,
        )

    def _read_outputs(self, leg: Leg, progress: Progress) -> tuple[Progress, Array, Array]:
        """Take the output that a side step has reached, or the next few on the path."""
        state, targets = progress.march, leg.targets
        node, segment = state.node, state.accepted
        if segment.path is None:
            is_due, offsets = state.has_arrived[None], node.until(state.target)[None]
            rows, increments = row(targets.rows, progress.reached)[None], state.increment[None]
            doubt = jnp.zeros_like(node.y)
        else:
            order = jnp.arange(outputs_at_once(len(targets.times)), dtype=jnp.int32)
            times, rows, epochs = jax.tree.map(
                lambda x: x.at[progress.reached + order].get(mode="clip"),
                (targets.times, targets.rows, targets.epochs),
            )
            can_read = segment.has_path
            can_read &= True if progress.search is None else ~progress.search.is_open
            is_due = can_read & (order < progress.left) & segment.holds(node, times, epochs)
            is_due = is_due & (times <= progress.limit) | state.has_arrived & (order == 0)
            is_due = stored(is_due)
            offsets = stored(jnp.where(is_due, node.until(times), 0))
            increments = segment.read(leg.side, offsets)
            increments = jnp.where(state.has_arrived, state.increment[None], increments)
            doubt = jnp.where(segment.has_path, segment.path.doubt, 0)

        ys = node.y[None] + (increments + node.y_low[None])
        shares = offsets / jnp.where(segment.length > 0, segment.length, 1)
        values = self.march.stepper.output(ys, shares, doubt, (node.memory, segment.memory))
        if node.agenda is not None:
            values = jnp.hstack([values, jnp.full_like(values[:, :1], node.epoch)])
        count = jnp.sum(is_due, dtype=jnp.int32)
        reached = progress.reached + count
        state = state.aimed_at(targets, reached)._replace(has_arrived=jnp.bool_(False))
        progress = progress._replace(march=state, reached=reached, left=progress.left - count)
        return progress, jnp.where(is_due, rows, _NO_ROW), values
