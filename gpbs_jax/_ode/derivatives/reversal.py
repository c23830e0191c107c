"""Walk some lanes back along a tape, pulling cotangents through each output and segment."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._rules.base import Segment
from ..._rules.path import increments
from ..._rules.recurrence import add
from ..._tracing.vectorise import select, vectorise
from ..events.changes import Occasion
from ..march.knots import Knot
from ..march.leg import Leg
from ..march.run import outputs_at_once
from . import tape
from .pullback import Pullback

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
        return Knot.unpack(self.entry.segments, self.entry.marks)


@dataclasses.dataclass(frozen=True)
class Reversal:
    """Every array here has lanes last."""

    leg: Leg
    knots: Knot
    cotangent: Float[Array, "rows d lanes"]
    pullback: Pullback
    uses_paths: bool
    order: int

    def visit(self, state: Reverse, block: tape.Block) -> Reverse:
        """Pull back through one block. Each lane takes its own outputs and segments in turn."""
        has_failed = state.bar.has_failed | block.has_failed
        state = state._replace(
            entry=state.entry._replace(previous=block.last),
            bar=state.bar._replace(has_failed=has_failed),
        )
        uses_paths = self.uses_paths

        def stepped_back(state: Reverse, where: Bool[Array, " lanes"]) -> Reverse:
            earlier = jax.tree.map(lambda rows: row_at(rows, state.entry.previous), block.tape)
            entry = select(where, earlier, state.entry)
            return state._replace(entry=entry, has_entry=state.has_entry | where)

        def next_moves(state: Reverse) -> tuple[Array, Array]:
            is_side = state.has_entry & self._holds(state.segment, state.target[None])[0][0]
            is_side &= not uses_paths
            return is_side & ~has_failed, ~is_side & (state.entry.previous >= 0) & ~has_failed

        def move(state: Reverse) -> Reverse:
            is_side, is_segment = next_moves(state)
            # What follows the last segment has no cotangent, and may have no derivative.
            has_end = is_segment & state.has_entry
            state = self._through_change(stepped_back(state, is_segment), has_end)
            return (
                self._with_path(state, is_segment)
                if uses_paths
                else self._without_path(state, is_side, is_segment)
            )

        if not uses_paths:
            # The last segment has no cotangent but that of its side steps.
            state = stepped_back(state, ~state.has_entry & (block.last >= 0))
        return lax.while_loop(
            lambda state: jnp.any(jnp.logical_or(*next_moves(state))), move, state
        )

    def _holds(self, segment: Knot, index: Int[Array, "n lanes"]) -> tuple[Array, Array]:
        """Whether these targets, which lie before the segment's end, are in it; and how far in."""
        targets = self.leg.targets
        times, epochs = jax.tree.map(lambda x: _rows_at(x, index), (targets.times, targets.epochs))
        is_first = (segment.t == self.knots.t[0]) & (segment.t_low == self.knots.t_low[0])
        is_first &= segment.jumps_passed == self.knots.jumps_passed[0]
        if segment.mark is not None and self.knots.mark is not None:
            is_first &= segment.mark.stage == self.knots.mark.stage[0]
        holds = (index >= 0) & (segment.precedes(times, epochs) | is_first)
        return holds, jnp.where(holds, (times - segment.t) - segment.t_low, 0)

    def _through_change(self, state: Reverse, has_end: Bool[Array, " lanes"]) -> Reverse:
        """Transpose the change of state that a segment ends with, in those lanes where it does."""
        knot, bar = state.segment, state.bar
        if knot.mark is None:
            return state
        change, is_active = knot.mark.change, has_end & (knot.mark.change != 0)

        def pulled() -> Cotangents:
            occasion = vectorise(Occasion.of, True, len(change))(
                self.leg, knot.mark, knot.jumps_passed, knot.y
            )
            found = self._pullback(knot).pull_change(
                self.order, is_active, (occasion, self.leg.clock(knot.t), knot.y), bar.y0
            )
            total = self._add_segment(bar, found, knot, jnp.zeros_like(is_active))
            return total._replace(y0=select(is_active, found.y, bar.y0))

        return state._replace(bar=lax.cond(jnp.any(is_active), pulled, lambda: bar))

    def _without_path(self, state: Reverse, is_side: Array, is_segment: Array) -> Reverse:
        """Transpose a side step, y + I(t, target - t), or a segment, (t + H, y + I(t, H))."""
        knot, bar, is_active = state.segment, state.bar, is_side | is_segment
        row = row_at(self.leg.targets.rows, state.target)
        from_output = select(is_side, row_at(self.cotangent, row), 0)
        length = jnp.where(is_side, self._holds(knot, state.target[None])[1][0], knot.length)
        pullback, segment, finish = self._segment(knot._replace(length=length), is_active)
        cotangent = from_output + select(is_segment, bar.y0, 0)
        found = pullback.add_levels(segment, cotangent, jax.tree.map(jnp.zeros_like, segment))
        found = pullback.masked(is_active, finish(found))

        offset_bar = jnp.where(is_side, self.leg.side.direction * found.length, 0)
        bar = self._add_segment(bar, found, knot, is_segment)
        bar = self._add_outputs(bar, row[None], from_output[None], offset_bar[None])
        return state._replace(target=state.target - is_side.astype(jnp.int32), bar=bar)

    def _with_path(self, state: Reverse, is_active: Bool[Array, " lanes"]) -> Reverse:
        """Transpose a segment, and the outputs read from its path."""
        knot, direction = state.segment, self.leg.side.direction
        pullback, segment, finish = self._segment(knot, is_active)
        zeros = jax.tree.map(jnp.zeros_like, segment)
        order = jnp.arange(outputs_at_once(len(self.cotangent)), dtype=jnp.int32)[:, None]

        def is_due(target: Int[Array, " lanes"]) -> Bool[Array, " lanes"]:
            return is_active & self._holds(knot, target[None])[0][0]

        def through_path() -> tuple[Any, ...]:
            path = pullback.record_path(segment, jnp.where(is_due(state.target), knot.sweeps, 0))

            def unread(carry: tuple[Any, ...]) -> tuple[Any, ...]:
                target, bar, *totals = carry
                holds, offsets = self._holds(knot, target - order)
                holds &= is_active
                rows = _rows_at(self.leg.targets.rows, target - order)
                cotangents = jnp.where(holds[:, None], _rows_at(self.cotangent, rows), 0)
                pull = jax.vjp(
                    vectorise(increments, True, self.cotangent.shape[-1]),
                    *path.polynomial,
                    direction * offsets,
                    segment.length,
                )[1]
                *path_bar, offsets_bar, length_bar = pull(cotangents)
                bar = self._add_outputs(
                    bar, rows, cotangents, jnp.where(holds, direction * offsets_bar, 0)
                )
                return (
                    target - jnp.sum(holds, 0, jnp.int32),
                    bar,
                    *add(totals, [tuple(path_bar), length_bar]),
                )

            carry = (
                state.target,
                read_bar,
                jax.tree.map(jnp.zeros_like, path.polynomial),
                zeros.length,
            )
            target, bar, path_bar, length_bar = lax.while_loop(
                lambda c: jnp.any(is_due(c[0])), unread, carry
            )
            total, *rest = pullback.pull_path(segment, path, path_bar)
            return target, bar, total._replace(length=total.length + length_bar), *rest

        def around_path() -> tuple[Any, ...]:
            samples = self.pullback.system.paths.blank_samples(segment.slope)
            return state.target, read_bar, zeros, zeros.y, samples

        read_bar = state.bar._replace(y0=zeros.y, begin=zeros.t, params={})
        target, read_bar, total, increment_bar, samples_bar = lax.cond(
            jnp.any(is_due(state.target)), through_path, around_path
        )
        cotangent = select(is_active, state.bar.y0 + increment_bar, 0)
        found = pullback.masked(
            is_active, finish(pullback.add_levels(segment, cotangent, total, samples_bar))
        )
        bar = self._add_segment(state.bar, found, knot, is_active)
        bar = bar._replace(
            y0=bar.y0 + read_bar.y0, begin=bar.begin + read_bar.begin, times=read_bar.times
        )
        return state._replace(target=target, bar=bar)

    def _segment(
        self, knot: Knot, is_active: Bool[Array, " lanes"]
    ) -> tuple[Pullback, Segment, Any]:
        pullback, start = self._pullback(knot).borrowing(
            is_active, self.leg.clock(knot.t), self.leg.side.direction * knot.length, knot.y
        )
        return pullback, *pullback.segment(*start)

    def _pullback(self, knot: Knot) -> Pullback:
        window = row_at(self.leg.side.windows, knot.jumps_passed)
        return dataclasses.replace(self.pullback, window=window)

    def _add_segment(
        self, bar: Cotangents, found: Segment, knot: Knot, is_segment: Array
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
            params=add(bar.params, found.params),
        )

    def _add_outputs(
        self, bar: Cotangents, rows: Array, cotangents: Array, offsets_bar: Array
    ) -> Cotangents:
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
