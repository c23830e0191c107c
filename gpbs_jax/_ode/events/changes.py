"""Changes of state during a march: impulses at known times, and resets at crossings.

Each is a segment of no length, whose end is a map of its start. So a knot or a tape can hold it
like any other, and every pass meets the same changes in the same way.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import row
from ..._status import Status
from ..._tracing.function import Function
from ..._tracing.vectorise import select
from ..march.knots import Mark
from ..march.leg import Leg
from ..march.loop import March
from ..march.node import Agenda, Node, Sequel
from ..march.state import Trial, Verdict
from ..march.step import Passage
from ..march.system import Params, System
from .resets import Departure, Resets
from .surface import EXACT_ORDERS, Crossing, Scalar, Surface, Vector


class Occasion(NamedTuple):
    """What a change needs to know, besides the things that it is differentiated in."""

    mark: Mark
    impulse: Int[Array, ""]
    """The user's number for the last jump."""
    direction: Scalar
    size: Vector

    @classmethod
    def of(cls, leg: Leg, mark: Mark, jumps_passed: Array, y: Vector) -> "Occasion":
        impulses = leg.side.impulses
        number = (
            jumps_passed if impulses is None else row(impulses, jnp.maximum(jumps_passed - 1, 0))
        )
        return lax.stop_gradient(
            cls(mark, number, leg.side.direction, leg.settings.natural_size(y))
        )


@dataclasses.dataclass(frozen=True)
class Changes:
    impulse: Function | None
    """Of the jump's number, as a float, and the state."""
    resets: Resets | None

    @property
    def functions(self) -> tuple[Function, ...]:
        own = () if self.impulse is None else (self.impulse,)
        return own if self.resets is None else (*own, *self.resets.surfaces, *self.resets.maps)

    def blank(self, system: System, size: int) -> Agenda:
        count = 0 if self.resets is None else len(self.resets.maps)
        velocity = jnp.full(system.paths.velocity_size(size), jnp.nan, system.dtype)
        lookout = None if self.resets is None else self.resets.blank(size, velocity)
        return Agenda.of(jnp.int32(0), jnp.zeros(1 + count, system.dtype), velocity, lookout)

    def start(
        self, system: System, leg: Leg, node: Node, velocity: Vector, length: Scalar
    ) -> Agenda:
        agenda = self.blank(system, len(node.y))
        if self.resets is None:
            return agenda
        scan = self.resets.search(leg, node).start(*lax.stop_gradient((velocity, length)))
        return agenda._replace(lookout=agenda.lookout._replace(scan=scan, pace=length))

    def fixed_length(self, node: Node) -> tuple[Bool[Array, ""], Scalar]:
        """Whether the next segment's length has been settled, and that length."""
        assert node.agenda is not None
        if self.resets is None:
            return node.is_changing, jnp.zeros_like(node.t)
        aim = node.agenda.lookout.aim
        is_aimed = jnp.any(aim.signs != 0)
        return node.is_changing | is_aimed, jnp.where(node.is_changing, 0, aim.length)

    def review(self, march: March, trial: Trial, verdict: Verdict) -> Verdict:
        """Give a trial its sequel. One that crosses a reset's surface is not accepted after all."""
        leg, node, is_change = trial.leg, verdict.node, trial.is_made & verdict.node.is_changing
        assert node.agenda is not None
        lookout, signs, velocity = None, node.y[:0], node.agenda.mark.velocity
        if self.resets is not None:
            signs, velocity = node.agenda.lookout.aim[:2]
            verdict, lookout = self.resets.review(march.stepper.system.paths, trial, verdict)
        has_impulse = verdict.accepted.ends_on_jump & (self.impulse is not None)
        due = jnp.concatenate([has_impulse[None].astype(signs.dtype), signs])
        limit = jnp.where(has_impulse, lax.stop_gradient(node.next_jump(leg.side)), jnp.inf)
        sequel = Sequel(
            Agenda.of(node.agenda.mark.stage | 1, due, velocity, lookout), node.y, limit
        )
        segment = verdict.accepted._replace(sequel=sequel)

        # An output that must be read after a reset cannot be reached if this march has missed it.
        is_lost = ~segment.holds(node, trial.before.target, trial.before.target_epoch)
        is_lost &= trial.is_made & trial.ends_leg & segment.exists
        status = jnp.where(is_lost, jnp.int32(Status.STEP_TOO_SMALL), verdict.status)

        idle = sequel, segment.memory, status
        sequel, memory, status = lax.cond(
            is_change, lambda: self._make(march, leg, node), lambda: idle
        )
        change = segment._replace(
            exists=status == Status.SUCCESS,
            increment=jnp.zeros_like(node.y),
            memory=memory,
            has_path=jnp.bool_(segment.path is not None),
            sequel=sequel,
        )
        segment, lengths = select(
            is_change, (change, trial.before.lengths), (segment, verdict.lengths)
        )
        return Verdict(verdict.node, segment, lengths, status)

    def apply(
        self, system: System, order: int, occasion: Occasion, t: Scalar, y: Vector, params: Params
    ) -> Departure:
        """The change that is due, with derivatives that are right up to this order."""

        def impulse(t: Scalar, y: Vector, params: Params) -> Departure:
            assert self.impulse is not None
            new = self.impulse(occasion.impulse.astype(y.dtype), y, params[1])
            return Departure(new, jnp.zeros_like(y), jnp.zeros_like(t), jnp.zeros_like(t))

        def reset(resets: Resets, i: int, t: Scalar, y: Vector, params: Params) -> Departure:
            surface = Surface(system, params, resets.surfaces[i], params[1], occasion.size)
            sign = jnp.sign(occasion.mark.change).astype(y.dtype)
            crossing = Crossing(t, y, sign, occasion.mark.velocity)
            return resets.cross(i, surface, crossing, occasion.direction, order)

        branches = [] if self.impulse is None else [impulse]
        if (resets := self.resets) is not None:
            if order > EXACT_ORDERS:
                raise NotImplementedError(
                    f"Derivatives across a reset go up to order {EXACT_ORDERS}, not {order}."
                )
            branches += [functools.partial(reset, resets, i) for i in range(len(resets.maps))]
        index = jnp.abs(occasion.mark.change) - 1 - (self.impulse is None)
        return lax.switch(index, branches, t, y, params)

    def _make(self, march: March, leg: Leg, node: Node) -> tuple[Sequel, Array, Int[Array, ""]]:
        """The sequel of a change, the memory after it, and the status."""
        assert node.agenda is not None
        system, (mark, due, lookout) = march.stepper.system, node.agenda
        t, params = leg.clock(node.t), system.params(leg, node)
        occasion = Occasion.of(leg, mark, node.jumps_passed, node.y)
        departure = self.apply(system, march.order, occasion, t, node.y, params)

        def push(tangent: Vector) -> Vector:
            def moved(y: Vector) -> Vector:
                return self.apply(system, 1, occasion, t, y, params).y

            return jax.jvp(moved, (node.y,), (tangent,))[1]

        error = jnp.zeros_like(node.y) if lookout is None else lookout.error
        passage = Passage(push, error, departure.standoff)
        memory = march.stepper.memory_after(leg, node._replace(y=departure.y), passage)
        is_made: Float[Array, " 1+resets"] = np.arange(1, len(due) + 1) == jnp.abs(mark.change)
        status = jnp.where(jnp.all(jnp.isfinite(departure.y)), Status.SUCCESS, Status.NOT_FINITE)
        if self.resets is not None:
            lookout, is_endless = self.resets.after(leg, node, is_made[1:], departure)
            status = jnp.where(is_endless, Status.ENDLESS_RESETS, status)
        # The state has changed, so any other reset that is due must go by the field.
        velocity = jnp.full_like(mark.velocity, jnp.nan)
        agenda = Agenda.of((mark.stage | 1) + 1, jnp.where(is_made, 0, due), velocity, lookout)
        sequel = Sequel(agenda, departure.y, jnp.full_like(t, -jnp.inf))
        return sequel, memory, status.astype(jnp.int32)
