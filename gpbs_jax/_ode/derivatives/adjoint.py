"""Reverse mode: the exact transpose of the accepted segments, and of what was read from them."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._backend.members import Members, lanes_for
from ..march.knots import Knot, Knots
from ..march.legs import Rows
from ..march.loop import Reading
from ..march.problem import Leg
from ..march.replay import Replay
from ..march.saving import Saving
from . import tape
from .pullback import Pullback, widened
from .reversal import Cotangents, Reversal, Reverse, row_at

# A replay from one knot to another is planned to fill this share of the tape, which leaves room for
# its rejected trials.
_TAPE_SHARE = 0.75


@dataclasses.dataclass(frozen=True)
class Adjoint:
    replay: Replay
    saving: Saving | None
    wanted_params: tuple[int, ...]
    wants_times: bool
    trusts_knots: bool
    """Whether the states at the knots will do, as no derivative of this will be taken."""

    def __call__(
        self, members: Members[Leg], cotangent: Rows, cost: Int[Array, " members"]
    ) -> Cotangents:
        """Each member's, except that those of shared parameters are summed."""
        system = self.replay.stepper.system
        width = members.width(lanes_for(self.replay.stepper.scheme.footprint(system)))
        size, dtype = system.size, system.dtype
        # Members of like cost share a chunk, so few lanes idle.
        order = jnp.pad(jnp.argsort(cost), (0, -members.size % width), constant_values=members.size)
        has_lanes: Any = Cotangents._make([True] * len(Cotangents._fields))
        has_lanes = has_lanes._replace(
            params={i: members.flags.params[i] for i in self.wanted_params}
        )

        def add_chunk(
            i: Array, carry: tuple[Cotangents, tape.Tape]
        ) -> tuple[Cotangents, tape.Tape]:
            (totals, used_tape), ids = carry, chunks[i]
            leg = members.take(ids)
            count = jnp.where(ids < members.size, leg.targets.size, 0)
            chunk = _Chunk(
                self,
                members,
                leg._replace(targets=leg.targets._replace(size=count)),
                jax.tree.map(lambda x: jnp.moveaxis(x.at[ids].get(mode="clip"), 0, -1), cotangent),
            )

            def store(varies: bool, total: Array | None, part: Array) -> Array | None:
                if total is None or not varies:
                    return None if total is None else total + part
                return total.at[ids].set(jnp.moveaxis(part, -1, 0), mode="drop")

            found, used_tape = chunk.pull_back(used_tape)
            return jax.tree.map(store, has_lanes, totals, found), used_tape

        def zeros(*shape: int) -> Array:
            return jnp.zeros((members.size, *shape), dtype)

        leg = members.tree
        totals = Cotangents(
            y0=zeros(size),
            begin=zeros(),
            origin=zeros(),
            times=zeros(leg.targets.rows.shape[-1]) if self.wants_times else None,
            jumps=zeros(leg.side.jumps.shape[-1]) if self.wants_times else None,
            params={i: jnp.zeros_like(widened(leg.params[i], dtype)) for i in self.wanted_params},
            has_failed=zeros().astype(bool),
        )
        chunks = order.reshape(-1, width)
        num_chunks = jnp.where(jnp.any(leg.targets.size > 0), len(chunks), 0)
        assert leg.knots is not None
        blank = tape.blank(leg.knots, size, width)
        return lax.fori_loop(0, num_chunks, add_chunk, (totals, blank))[0]


class _Chunk:
    """The adjoint of one set of lanes."""

    def __init__(self, adjoint: Adjoint, members: Members[Leg], leg: Leg, cotangent: Rows) -> None:
        self.adjoint, self.members, self.inputs = adjoint, members, leg
        self.cotangent = cotangent
        _, self.size, self.width = cotangent.states.shape
        # Here everything has lanes.
        self.leg: Leg = members.over_lanes(
            lambda leg: leg._replace(params=(), event_params=()), self.width
        )(leg)
        assert self.leg.knots is not None
        self.kept: Knots = self.leg.knots
        self.knots = Knot.unpack(*jax.tree.map(lambda x: x.swapaxes(0, 1), self.kept[1:]))
        self.pullback = Pullback(
            adjoint.replay,
            adjoint.saving,
            leg,
            members.flags,
            adjoint.wanted_params,
            self.leg.side.windows[0],
        )

    def pull_back(self, blank: tape.Tape) -> tuple[Cotangents, tape.Tape]:
        """Visit the stretches between knots, last to first, each as many as the tape may hold."""
        knots, targets = self.knots, self.leg.targets
        length = tape.block_length(len(knots.t), self.size, self.width)
        last = jax.tree.map(lambda x: row_at(x, targets.size - 1), targets.places)
        is_passed = knots.precedes(last)
        num_knots = jnp.where(targets.size > 0, jnp.maximum(jnp.sum(is_passed, 0, jnp.int32), 1), 0)
        # Where every segment is a knot, there is nothing to replay.
        is_complete = (self.kept.stride == 1) & self.adjoint.trusts_knots
        at_once = jnp.maximum(int(_TAPE_SHARE * length) // self.kept.stride, 1)
        at_once = jnp.where(is_complete | (not self.adjoint.trusts_knots), len(knots.t), at_once)

        def over_lanes(fn: Any) -> Any:
            def within_capacity(leg: Leg, *rest: Any) -> Any:
                budget = jnp.minimum(leg.settings.max_steps, tape.step_capacity(length) // 8)
                return fn(leg._replace(settings=leg.settings._replace(max_steps=budget)), *rest)

            return functools.partial(
                self.members.over_lanes(within_capacity, self.width), self.inputs
            )

        start = over_lanes(functools.partial(tape.Recording.start, self.adjoint.replay))
        step = over_lanes(lambda leg, recording: recording.step(self.adjoint.replay, leg))
        num_stretches = jnp.max(-(-num_knots // at_once))

        uses_paths = self.adjoint.replay.reading is not Reading.SIDE_STEPS
        reversal = Reversal(self.leg, knots, self.cotangent, self.pullback, uses_paths)

        def visit_stretch(
            done: Array, carry: tuple[Reverse, tape.Tape]
        ) -> tuple[Reverse, tape.Tape]:
            first = (num_stretches - 1 - done) * at_once
            is_needed = first < num_knots
            recording = start(first, first + at_once, is_needed & ~is_complete)
            last = jnp.where(is_needed & is_complete, num_knots - 1, -1)
            block = tape.Block(carry[1], jnp.int32(len(knots.t)), last, no)
            return tape.fold_backwards(step, recording, block, reversal.visit, carry[0])

        blank = tape.with_knots(blank, self.kept)
        zero, no = jnp.zeros_like(self.leg.origin), jnp.zeros(self.width, bool)
        bar = Cotangents(
            y0=jnp.zeros_like(self.leg.y0),
            begin=zero,
            origin=zero,
            times=jnp.zeros_like(targets.places.t) if self.adjoint.wants_times else None,
            jumps=jnp.zeros_like(self.leg.side.jumps) if self.adjoint.wants_times else None,
            params=jax.tree.map(jnp.zeros_like, self.pullback.wanted_params),
            has_failed=no,
        )
        state = Reverse(targets.size - 1, jax.tree.map(lambda x: x[0], blank), no, bar)
        state, blank = lax.fori_loop(jnp.int32(0), num_stretches, visit_stretch, (state, blank))
        return state.bar._replace(has_failed=state.bar.has_failed | (state.target >= 0)), blank
