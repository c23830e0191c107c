"""The backward sweep: the exact transpose of the accepted segments and side steps.

Unlike the march, this is written for all lanes at once, so that the cotangent of a shared parameter
(a network's weights, say) is one matrix product and not one for each lane.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._ensemble.members import Members, lanes_for
from .._methods.power_series import count_levels, mean_weights
from .._rules.symmetric import Segment
from .._status import Status
from .._tracing.vectorise import select, vectorise
from .leg import Leg
from .march import March
from .system import System
from .tape import Block, Entry, block_length, replay_backwards, step_capacity

# Up to this many rows, a masked sum is cheaper than a scatter and keeps the loop in one kernel.
_FEW_ROWS = 16


class _Reverse(NamedTuple):
    row: Int[Array, " lanes"]
    """The latest output not yet pulled back, or -1."""
    node: Entry
    """The point of the mesh that `y_bar` and `t_bar` belong to."""
    y_bar: Float[Array, "d lanes"]
    t_bar: Float[Array, " lanes"]
    totals: dict[int, Array]
    """The cotangents of the other wanted leaves."""
    has_failed: Bool[Array, " lanes"]


def pull_back(
    march: March,
    members: Members[Leg],
    wanted: tuple[int, ...],
    cotangent: Float[Array, "members n d"],
    cost: Int[Array, " members"],
) -> list[Array]:
    """The cotangents of the wanted leaves, summed over members for those that are shared."""
    width = members.width(lanes_for(cotangent.shape[-1]))
    # Members of like cost share a chunk, so few lanes idle.
    order = jnp.pad(jnp.argsort(cost), (0, -members.size % width), constant_values=members.size)

    def add_chunk(totals: list[Array], ids: Int[Array, " lanes"]) -> tuple[list[Array], None]:
        is_real = ids < members.size
        leg = members.take(ids)
        leg = leg._replace(num_targets=jnp.where(is_real, leg.num_targets, 0))
        weights = select(is_real, jnp.moveaxis(cotangent.at[ids].get(mode="clip"), 0, -1), 0)
        parts = _Chunk(march, members, leg, wanted, weights).pull_back()
        return [
            total.at[ids].set(jnp.moveaxis(part, -1, 0), mode="drop")
            if members.varies[i]
            else total + part
            for i, total, part in zip(wanted, totals, parts, strict=True)
        ], None

    zeros = [jnp.zeros_like(jax.tree.leaves(members.tree)[i]) for i in wanted]
    return lax.scan(add_chunk, zeros, order.reshape(-1, width))[0]


class _Chunk:
    """The backward sweep for one set of lanes."""

    def __init__(
        self,
        march: March,
        members: Members[Leg],
        leg: Leg,
        wanted: tuple[int, ...],
        cotangent: Float[Array, "n d lanes"],
    ) -> None:
        self.march, self.members, self.inputs, self.wanted = march, members, leg, wanted
        self.cotangent = cotangent
        _, self.size, self.width = cotangent.shape
        self.numbers = leg.leaf_numbers()
        self.system: System = march.stepper.system
        # Here everything has lanes, except for the shared parameters.
        widened = members.over_lanes(lambda leg: leg._replace(params=()), self.width)(leg)
        self.leg: Leg = widened._replace(params=leg.params)
        self.shared = {n for n in self.numbers.params if not members.varies[n]}

    def pull_back(self) -> list[Array]:
        state = self._reverse()
        rows = jnp.arange(len(self.cotangent))[:, None]
        is_missing = (rows >= self.leg.num_targets) | state.has_failed
        is_spoilt = jnp.any(is_missing & jnp.any(self.cotangent != 0, axis=1), axis=0)
        # A product, so that the next derivative is NaN too.
        poison = jnp.where(is_spoilt, jnp.nan, 1)

        def finish(number: int) -> Array:
            total = state.y_bar if number == self.numbers.y0 else state.totals[number]
            if number in self.shared:
                return total * jnp.max(poison).astype(total.dtype)
            total = total * poison.astype(total.dtype)
            return total if self.members.varies[number] else jnp.sum(total, axis=-1)

        return [finish(number) for number in self.wanted]

    def _reverse(self) -> _Reverse:
        length = block_length(self.size * self.width)

        def over_lanes(method: Any) -> Any:
            def on_mesh(leg: Leg, *rest: Any) -> Any:
                budget = jnp.minimum(leg.max_steps, step_capacity(length))
                return method(leg.to_end_only()._replace(max_steps=budget), *rest)

            return functools.partial(self.members.over_lanes(on_mesh, self.width), self.inputs)

        start = over_lanes(self.march.start)()
        leaves = jax.tree.leaves(self.leg)
        state = _Reverse(
            row=self.leg.num_targets - 1,
            node=Entry.of(start, self.size, start.node.piece),
            y_bar=jnp.zeros_like(self.leg.y0),
            t_bar=jnp.zeros_like(self.leg.begin),
            totals={n: jnp.zeros_like(leaves[n]) for n in self.wanted if n != self.numbers.y0},
            has_failed=jnp.zeros(self.width, bool),
        )
        step = over_lanes(self.march.step)
        return replay_backwards(
            step, self.march.is_running, start, self._visit, state, self.size, length
        )

    def _visit(
        self, state: _Reverse, block: Block, is_first: Bool[Array, ""], is_final: Bool[Array, ""]
    ) -> _Reverse:
        """Pull back through one block. Each lane takes its own outputs and segments in turn."""
        node = select(is_final, Entry.of(block.state, self.size, block.last), state.node)
        has_failed = state.has_failed | (block.state.tally.status != Status.SUCCESS)
        state = state._replace(node=node._replace(previous=block.last), has_failed=has_failed)

        def plan(state: _Reverse) -> tuple[Array, Array, Array]:
            offset = (_at(self.leg.targets, state.row) - state.node.t) - state.node.t_low
            has_segment = state.node.previous >= 0
            is_output = (state.row >= 0) & ((offset > 0) | is_first & ~has_segment)
            return offset, is_output & ~has_failed, ~is_output & has_segment & ~has_failed

        def goes_on(state: _Reverse) -> Bool[Array, ""]:
            _, is_output, is_segment = plan(state)
            return jnp.any(is_output | is_segment)

        def move(state: _Reverse) -> _Reverse:
            offset, is_output, is_segment = plan(state)
            earlier = jax.tree.map(lambda rows: _at(rows, state.node.previous), block.tape)
            node = select(is_segment, earlier, state.node)
            node = node._replace(length=jnp.where(is_output, offset, node.length))
            return self._move(state._replace(node=node), is_output, is_segment)

        return lax.while_loop(goes_on, move, state)

    def _move(self, state: _Reverse, is_output: Array, is_segment: Array) -> _Reverse:
        """Transpose a side step, y + I(t, target - t), or a segment, (t + H, y + I(t, H))."""
        node, leg, numbers = state.node, self.leg, self.numbers
        is_active = is_output | is_segment
        from_output = select(is_output, _at(self.cotangent, state.row), 0)
        bar = self._pull_increment(
            node, from_output + select(is_segment, state.y_bar, 0), is_active
        )

        # Nodes move with the last jump before them, so only a move to a stated time changes length.
        to_jump = is_segment & node.ends_on_jump
        length_bar = jnp.where(is_output | to_jump, leg.direction * bar.length, 0)
        t_bar = jnp.where(to_jump, 0, state.t_bar) + leg.direction * bar.t - length_bar

        totals = dict(state.totals)
        for number, total in state.totals.items():
            if number == numbers.targets:
                totals[number] = _add_at(total, state.row, jnp.where(is_output, length_bar, 0))
            elif number == numbers.jumps:
                jump_bar = jnp.where(to_jump, length_bar + state.t_bar, 0)
                totals[number] = _add_at(total, node.piece, jump_bar)
            elif number == numbers.origin:
                totals[number] = total + bar.t
            elif number in bar.params:
                totals[number] = total + bar.params[number]
        row = state.row - is_output.astype(state.row.dtype)
        return _Reverse(
            row, node, state.y_bar + from_output + bar.y, t_bar, totals, state.has_failed
        )

    def _pull_increment(
        self, node: Entry, cotangent: Float[Array, "d lanes"], is_active: Bool[Array, " lanes"]
    ) -> Segment:
        leg, rule = self.leg, self.system.rule
        donor = jnp.max(jnp.where(is_active, jnp.arange(self.width), 0))

        def safe(x: Array) -> Array:
            # An idle lane may hold NaN, which a zero cotangent would not keep out of a shared sum.
            borrowed = lax.dynamic_index_in_dim(x, donor, -1)
            return jnp.where(is_active, x, borrowed) if self.shared & set(self.wanted) else x

        numbered = zip(self.numbers.params, leg.params, strict=True)
        params = {n: x if n in self.shared else safe(x) for n, x in numbered}
        window = safe(_at(leg.windows, node.piece))
        over_lanes = vectorise(
            self.system, (True, True, (True, self.members.flags.params)), self.width
        )

        def field(t: Array, position: Array, some: dict[int, Array]) -> Array:
            return over_lanes(
                t, position, (window, tuple((params | some).values())), active=is_active
            )

        t, y = safe(leg.origin + leg.direction * node.t), safe(node.y)
        some = {n: x for n, x in params.items() if n in self.wanted}
        slope, pull_slope = jax.vjp(lambda t, y, some: field(t, rule.position(y), some), t, y, some)
        segment = Segment(t, safe(leg.direction * node.length), y, slope, some)
        levels = count_levels(leg.relative_tolerance)
        weights = mean_weights(levels, y.dtype)

        def add_level(j: Int[Array, ""], total: Segment) -> Segment:
            return rule.add_pullback(
                field, segment, rule.stride * (j + 1), weights[:, j] * cotangent, total
            )

        bar = lax.fori_loop(
            jnp.int32(0), jnp.max(levels), add_level, jax.tree.map(jnp.zeros_like, segment)
        )
        t_bar, y_bar, some_bar = jax.tree.map(
            jnp.add, (bar.t, bar.y, bar.params), pull_slope(bar.slope)
        )
        some_bar = {
            n: x if n in self.shared else select(is_active, x, 0) for n, x in some_bar.items()
        }
        t_bar, length_bar, y_bar = (select(is_active, x, 0) for x in (t_bar, bar.length, y_bar))
        return Segment(t_bar, length_bar, y_bar, bar.slope, some_bar)


def _at(rows: Array, index: Int[Array, " lanes"]) -> Array:
    """Each lane's own row."""
    if len(rows) == 1:
        return rows[0]
    return jnp.take_along_axis(rows, index.reshape(*[1] * (rows.ndim - 1), -1), 0, mode="clip")[0]


def _add_at(rows: Float[Array, "n lanes"], index: Int[Array, " lanes"], term: Array) -> Array:
    if len(rows) <= _FEW_ROWS:
        return rows + jnp.where(jnp.arange(len(rows))[:, None] == index, term, 0)
    return rows.at[index, jnp.arange(len(term))].add(term, mode="drop")
