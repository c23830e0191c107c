"""Walk some lanes back along a tape, pulling cotangents through each output and segment."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import select
from ..._backend.vectorise import vectorise
from ..._rules.path import Path
from ..march.knots import Knot
from ..march.legs import Rows
from ..march.outputs import outputs_at_once
from ..march.problem import Leg
from . import tape
from .pullback import Lanes, Pullback, Start

# Up to this many rows, a masked sum is cheaper than a scatter and keeps the loop in one kernel.
_FEW_ROWS = 16


class Cotangents(NamedTuple):
    """Those of a leg. `times` and `jumps` are None unless they are wanted."""

    y0: Array
    begin: Array
    origin: Array
    times: Array | None
    """Of the distance to each row of the result."""
    jumps: Array | None
    params: dict[int, Array]
    has_failed: Array


class Reverse(NamedTuple):
    target: Int[Array, " lanes"]
    """The latest output not yet pulled back, or -1."""
    entry: tape.Tape
    """One row: the segment from the node that `bar.y0` and `bar.begin` belong to."""
    has_entry: Bool[Array, " lanes"]
    bar: Cotangents

    @property
    def segment(self) -> Knot:
        return Knot.unpack(self.entry.segments, self.entry.changes)


@dataclasses.dataclass(frozen=True)
class Reversal:
    """Every array here has lanes last."""

    leg: Leg
    knots: Knot
    cotangent: Rows
    pullback: Pullback
    uses_paths: bool

    def visit(self, state: Reverse, block: tape.Block) -> Reverse:
        """Pull back through one block. Each lane takes its own outputs and segments in turn."""
        has_failed = state.bar.has_failed | block.has_failed
        state = state._replace(
            entry=state.entry._replace(previous=block.last),
            bar=state.bar._replace(has_failed=has_failed),
        )

        def stepped_back(state: Reverse, where: Lanes) -> Reverse:
            earlier = jax.tree.map(lambda rows: row_at(rows, state.entry.previous), block.tape)
            entry = select(where, earlier, state.entry)
            return state._replace(entry=entry, has_entry=state.has_entry | where)

        def next_moves(state: Reverse) -> tuple[Lanes, Lanes]:
            is_side = state.has_entry & self._holds(state.segment, state.target[None])[0][0]
            is_side &= not self.uses_paths
            return is_side & ~has_failed, ~is_side & (state.entry.previous >= 0) & ~has_failed

        def move(state: Reverse) -> Reverse:
            is_side, is_segment = next_moves(state)
            # What follows the last segment has no cotangent, and may have no derivative.
            has_end = is_segment & state.has_entry
            return self._through(stepped_back(state, is_segment), is_side, is_segment, has_end)

        if not self.uses_paths:
            # The last segment has no cotangent but that of its side steps.
            state = stepped_back(state, ~state.has_entry & (block.last >= 0))
        return lax.while_loop(
            lambda state: jnp.any(jnp.logical_or(*next_moves(state))), move, state
        )

    def _holds(self, segment: Knot, index: Int[Array, "n lanes"]) -> tuple[Array, Array]:
        """Whether these targets, which lie before the segment's end, are in it; and how far in."""
        places = jax.tree.map(lambda x: _rows_at(x, index), self.leg.targets.places)
        is_first = (segment.t == self.knots.t[0]) & (segment.t_low == self.knots.t_low[0])
        is_first &= segment.jumps_passed == self.knots.jumps_passed[0]
        if segment.change is not None and self.knots.change is not None:
            is_first &= segment.change.epoch == self.knots.change.epoch[0]
        holds = (index >= 0) & (segment.precedes(places) | is_first)
        return holds, jnp.where(holds, places.since(segment), 0)

    def _through(
        self, state: Reverse, is_side: Lanes, is_segment: Lanes, has_end: Lanes
    ) -> Reverse:
        """Transpose a side step, or a segment with its change of state and the outputs on its path.

        A side step is y + I(t, target - t), and a segment is (t + H, y + I(t, H)).
        """
        knot, (target, _, _, bar), direction = state.segment, state, self.leg.side.direction
        window = row_at(self.leg.side.windows, knot.jumps_passed)
        pullback = dataclasses.replace(self.pullback, window=window)
        holds, offset = (x[0] for x in self._holds(knot, target[None]))
        is_cut = has_end & (knot.change is not None and knot.change.length < knot.length)
        effort = jnp.where(is_segment & holds | is_cut, knot.effort, 0) if self.uses_paths else None
        start = self.leg.clock(knot.t), direction * jnp.where(is_side, offset, knot.length), knot.y
        own = None
        if knot.asked is not None:
            own = knot._replace(
                asked=jnp.where(is_side, 0, knot.asked), ends_on_jump=knot.ends_on_jump & ~is_side
            )
        increment, path, pull = pullback.step(is_side | is_segment, start, effort, own)

        path_bar = path and jax.tree.map(jnp.zeros_like, path[:3])
        if knot.change is not None and path is not None:
            end, pull_end = self._read(path, jnp.where(is_cut, knot.change.length, 0)[None])
            increment = select(is_cut, end[0], increment)
            bar = self._through_change(pullback, knot, increment, has_end, bar)
            path_bar = pull_end(select(is_cut, bar.y0, 0)[None])[0]
        elif knot.change is not None:
            bar = self._through_change(pullback, knot, increment, has_end, bar)
        increment_bar = select(is_segment & ~is_cut, bar.y0, 0)

        # What the outputs give belongs to the segment's start, so it joins the rest last.
        read = bar._replace(y0=jnp.zeros_like(bar.y0), begin=jnp.zeros_like(bar.begin))
        if path is None:
            row = row_at(self.leg.targets.rows, target)[None]
            from_output, read = self._at_outputs(knot, increment[None], is_side[None], row, read)
            found = pull(increment_bar + from_output[0], None)
            offset_bar = jnp.where(is_side, direction * found.length, 0)[None]
            read = _add_outputs(read, row, from_output, offset_bar)
            target -= is_side.astype(jnp.int32)
        else:
            target, read, path_bar = self._unread(knot, path, is_segment, (target, read, path_bar))
            found = pull(increment_bar, path_bar)
        bar = self._add_segment(bar._replace(params=read.params), found, knot, is_segment)
        bar = bar._replace(y0=bar.y0 + read.y0, begin=bar.begin + read.begin, times=read.times)
        return state._replace(target=target, bar=bar)

    def _read(self, path: Path, offsets: Float[Array, "n lanes"]) -> tuple[Array, Any]:
        """The increments, and the function that gives the cotangents of the path and offsets."""
        read = vectorise(self.pullback.replay.stepper.scheme.read, True, offsets.shape[-1])

        def at(floats: tuple[Array, ...], offsets: Array) -> Array:
            return read(Path._make([*floats, *path[3:]]), self.leg.side.direction * offsets)

        return jax.vjp(at, path[:3], offsets)

    def _unread(self, knot: Knot, path: Path, is_active: Lanes, carry: Any) -> Any:
        """Take the cotangents of the outputs on a path, a few at a time."""
        at_once = 1 if self.pullback.saving else outputs_at_once(len(self.cotangent.states))
        order = jnp.arange(at_once, dtype=jnp.int32)[:, None]

        def take(carry: Any) -> Any:
            target, bar, path_bar = carry
            holds, offsets = self._holds(knot, target - order)
            holds &= is_active
            rows = _rows_at(self.leg.targets.rows, target - order)
            increments, pull = self._read(path, jnp.where(holds, offsets, 0))
            cotangents, bar = self._at_outputs(knot, increments, holds, rows, bar)
            more, offsets_bar = pull(cotangents)
            bar = _add_outputs(bar, rows, cotangents, jnp.where(holds, offsets_bar, 0))
            return target - jnp.sum(holds, 0, jnp.int32), bar, _add(path_bar, more)

        return lax.while_loop(
            lambda c: jnp.any(is_active & self._holds(knot, c[0][None])[0][0]), take, carry
        )

    def _at_outputs(
        self, knot: Knot, increments: Array, holds: Array, rows: Array, bar: Cotangents
    ) -> tuple[Float[Array, "n d lanes"], Cotangents]:
        """The cotangents of the states at some targets. Those of a saved function join `bar`."""
        (outputs, states, last), saving = self.cotangent, self.pullback.saving
        if saving is None:
            return jnp.where(holds[:, None], _rows_at(states, rows), 0), bar
        y, is_saved = knot.y + (increments[0] + knot.y_low), rows[0] < saving.count
        found = self.pullback.save(holds[0] & is_saved, rows[0], y, row_at(outputs, rows[0]))
        total = found.y + select(holds[0] & (rows[0] == self.leg.last), last[0], 0)
        if len(states):
            total += select(holds[0] & ~is_saved, row_at(states, rows[0] - saving.count), 0)
        params = {i: bar.params[i] + x for i, x in found.params.items()}
        return total[None], bar._replace(params=bar.params | params)

    def _through_change(
        self, pullback: Pullback, knot: Knot, increment: Array, has_end: Lanes, bar: Cotangents
    ) -> Cotangents:
        """Transpose the change of state that a segment ends with, in those lanes where it does."""
        change = knot.change
        assert change is not None
        is_active = has_end & change.closes_epoch

        def pulled() -> Cotangents:
            t = self.leg.clock(knot.t + (change.length + knot.t_low))
            found = pullback.change(is_active, knot, t, knot.y + (increment + knot.y_low), bar.y0)
            total = self._add_segment(bar, found, knot, jnp.zeros_like(is_active))
            return total._replace(y0=select(is_active, found.y, bar.y0))

        return lax.cond(jnp.any(is_active), pulled, lambda: bar)

    def _add_segment(
        self, bar: Cotangents, found: Start, knot: Knot, is_segment: Lanes
    ) -> Cotangents:
        """Nodes move with the last jump before them, so only a segment to a jump stretches."""
        direction, to_jump = self.leg.side.direction, is_segment & knot.ends_on_jump
        length_bar = jnp.where(to_jump, direction * found.length, 0)
        jump_bar = jnp.where(to_jump, length_bar + bar.begin, 0)
        return bar._replace(
            y0=bar.y0 + found.y,
            begin=jnp.where(to_jump, 0, bar.begin) + direction * found.t - length_bar,
            origin=bar.origin + found.t,
            jumps=_add_at(bar.jumps, knot.jumps_passed[None], jump_bar[None]),
            params=_add(bar.params, found.params),
        )


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


def _add_outputs(bar: Cotangents, rows: Array, cotangents: Array, offsets_bar: Array) -> Cotangents:
    """An output is the node's state, plus an increment that depends on target - t."""
    return bar._replace(
        y0=bar.y0 + cotangents.sum(0),
        begin=bar.begin - offsets_bar.sum(0),
        times=_add_at(bar.times, rows, offsets_bar),
    )


def _rows_at(rows: Array, index: Int[Array, "n lanes"]) -> Array:
    """Each lane's own rows."""
    if len(rows) == 1:
        return jnp.broadcast_to(rows, (len(index), *rows.shape[1:]))
    index = jnp.expand_dims(jnp.maximum(index, 0), range(1, rows.ndim - 1))
    return jnp.take_along_axis(rows, index, 0, mode="clip")


def row_at(rows: Array, index: Int[Array, " lanes"]) -> Array:
    return _rows_at(rows, index[None])[0]


def _add_at(
    rows: Float[Array, "m lanes"] | None, index: Int[Array, "n lanes"], terms: Array
) -> Array | None:
    if rows is None:
        return None
    if len(rows) <= _FEW_ROWS:
        return rows + jnp.where(jnp.arange(len(rows))[:, None, None] == index, terms, 0).sum(1)
    return rows.at[index, jnp.arange(index.shape[1])].add(terms, mode="drop")
