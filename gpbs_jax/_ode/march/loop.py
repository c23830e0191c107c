"""The paper's Algorithm 3: try a segment, and accept it or halve it.

An accepted segment stays in the state until the next step, so that outputs and events can be read
from its path. An output with no path to read gets a *side step* from the segment's start, which has
the segment's full order and leaves the mesh alone. Each `step` makes exactly one trial or side
step, so members at different stages share their lanes evenly.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._arrays import select
from ..._backend.fusion import stored
from ..._rules.path import Path
from ..._status import Status
from .control import (
    Lengths,
    first_lengths,
    is_too_short,
    longest_length,
    next_lengths,
    stretched,
    time_scale,
)
from .knots import Knot
from .node import Accepted, Node
from .problem import Leg
from .state import Errors, State, status_after, within_budget
from .stepper import Stepped, Stepper
from .watcher import Watcher

# A stretched segment ends clear of the next stop, so that one of exact length always lands there.
_ROOM_SHARE = 1 - 2.0**-12
# It is asked for at most this share of the greatest length.
_ASKED_SHARE = 0.9
# It has a path if an output lies within this many times the length that is asked.
_GREATEST_STRETCH = 4.0


class Reading(enum.Enum):
    """How outputs are found."""

    SIDE_STEPS = enum.auto()
    MIXED = enum.auto()
    """By side steps while they are under half as many as the trials, and otherwise as below."""
    PATHS = enum.auto()
    """From paths, and by side steps where a path fails its check."""
    ONLY_PATHS = enum.auto()
    """A segment that holds an output is halved until its path passes."""
    EVERY_PATH = enum.auto()
    """So is every other."""


class Proposal(NamedTuple):
    length: Float[Array, ""]
    is_cut: Bool[Array, ""]
    ends_on_jump: Bool[Array, ""]
    ends_leg: Bool[Array, ""]
    is_exact: Bool[Array, ""]
    room: Float[Array, ""]
    """If the length need not be exact, a scheme may stretch it as far as this."""


@dataclasses.dataclass(frozen=True)
class March:
    stepper: Stepper
    reading: Reading
    watcher: Watcher | None = None

    def step(self, leg: Leg, state: State, may_step: Bool[Array, ""]) -> State:
        # Go on to the end of the last segment, unless an output inside it needs a side step.
        is_trial = stored(may_step & ~state.holds_target)
        state = self.moved_on(leg, state, is_trial & state.accepted.exists)
        scheme, node, target = self.stepper.scheme, state.node, leg.targets.at(state.reached)
        if self.watcher is not None:
            may_step &= ~is_trial | (state.status == Status.SUCCESS)
            is_trial &= may_step

        # Choose a length. The segment that ends the leg is also the side step to an output there.
        length, is_cut, ends_on_jump, ends_leg, is_exact, room = self.propose(leg, state)
        ends_on_target = ends_leg & (target.t == leg.side.end)
        ends_on_target &= self.reading is Reading.SIDE_STEPS
        length = stored(jnp.where(~is_trial | ends_on_target, target.since(node), length))

        # Take the step, and compare its error with the tolerance.
        reach = _GREATEST_STRETCH * length if scheme.stretches else length
        wants_path = self._wants_path(state, is_trial, target.since(node) <= reach)
        carry = select(is_trial, state.carry, scheme.first_carry())
        is_exact |= ~is_trial
        timing = node.timing(leg.side, state.accepted.change, is_exact, ends_on_jump & is_trial)
        stepper = dataclasses.replace(self.stepper, scheme=scheme.timed(timing))
        stepped = stepper.attempt(leg, node, length, carry, wants_path)
        result = stepped.result
        is_finite = jnp.isfinite(self.stepper.system.state(node.y + result.increment))
        is_finite = stored(jnp.all(is_finite))
        converged = is_finite & (result.error <= 1)
        if (stretch := result.stretch) is not None:
            converged &= is_exact | (stretch.length <= room)
            if wants_path is not None and self.reading is Reading.ONLY_PATHS:
                wants_path = is_trial & (target.since(node) <= stretch.length)
        if wants_path is not None and self.reading in (Reading.ONLY_PATHS, Reading.EVERY_PATH):
            converged &= jnp.where(wants_path, result.has_path, True)

        # Accept the segment and choose the next length, or halve this one.
        aims = leg.settings.max_step, scheme.target_error
        lengths = next_lengths(state.lengths, length, result, converged, is_cut, *aims)
        if stretch is not None:
            lengths = stretched(
                lengths, length, stretch, converged, jnp.where(is_exact, jnp.inf, room)
            )
        is_stuck = is_too_short(leg.side, node.t, length, lengths, result) & ~(converged & is_cut)
        is_stuck = ~converged if scheme.is_fixed else is_stuck
        status = status_after(result, jnp.where(is_trial, is_stuck, ~is_finite), is_finite)
        has_arrived = jnp.where(is_trial, converged & ends_on_target, is_finite)
        segment = state.accepted._replace(
            exists=converged, length=length, ends_on_jump=ends_on_jump
        )
        if stretch is not None:
            segment = segment._replace(length=stretch.length, asked=jnp.where(is_exact, 0, length))
        state = self._tried(state, is_trial, segment, stepped)._replace(
            lengths=select(is_trial, lengths, state.lengths),
            increment=select(may_step, result.increment, state.increment),
            has_arrived=jnp.where(may_step, has_arrived, state.has_arrived),
            status=jnp.where(may_step & (status != Status.SUCCESS), status, state.status),
            counts=state.counts.plus(
                is_trial, is_trial & ~converged, jnp.where(may_step, result.evaluations, 0)
            ),
        )
        return within_budget(leg, state.aimed(leg, state.reached))

    def moved_on(self, leg: Leg, state: State, moves: Bool[Array, ""]) -> State:
        node = stored(select(moves, state.node.after(leg, state.accepted), state.node))
        segment = state.accepted._replace(exists=state.accepted.exists & ~moves)
        moved = state._replace(node=node, accepted=segment)
        if self.watcher is None:
            return moved
        return self.watcher.moved(self.stepper, leg, state, moved, moves)

    def propose(self, leg: Leg, state: State) -> Proposal:
        """The next trial stops at a jump or at the end of the leg, if it would pass one."""
        node, end, scheme = state.node, leg.side.end, self.stepper.scheme
        jump = node.next_jump(leg.side)
        meets_jump = jump < end if leg.side.impulses is None else jump <= end
        stop = jnp.where(meets_jump, jump, end)
        longest = longest_length(leg, node, stop)
        if scheme.stretches:
            longest = jnp.minimum(longest, leg.settings.max_step)
        wanted, to_stop = jnp.minimum(state.lengths.next, longest), node.until(stop)
        # Rounding must not leave a sliver after the last of some fixed steps.
        lands = to_stop <= wanted * (1 + scheme.is_fixed * float(jnp.finfo(end.dtype).eps) ** 0.5)
        # Only a jump moves the segment that ends on it. All others keep their lengths.
        to_stop = jnp.where(meets_jump, to_stop, lax.stop_gradient(to_stop))
        if self.watcher is not None:
            # A change of state may have come a rounding error beyond the stop.
            to_stop -= lax.stop_gradient(jnp.minimum(to_stop, 0))
        trimmed = scheme.trimmed(leg.clock(node.t), wanted)
        if scheme.is_fixed:
            # The user's steps are exact. Only the siblings' shorter ones may be trimmed.
            trimmed = jnp.where(wanted < leg.settings.max_step, trimmed, wanted)
        if scheme.stretches:
            trimmed = jnp.minimum(trimmed, _ASKED_SHARE * longest)
        length = jnp.where(lands, to_stop, trimmed)
        is_cut = lands | (longest < state.lengths.next)
        room = _ROOM_SHARE * jnp.minimum(to_stop, longest)
        return Proposal(length, is_cut, lands & meets_jump, lands & ~meets_jump, lands, room)

    def is_clear(self, leg: Leg, state: State) -> Bool[ArrayLike, ""]:
        """Whether the accepted segment is known to hold no change of state."""
        return False

    def start(self, leg: Leg) -> State:
        if leg.resume is not None:
            return self.resume(leg, leg.resume._replace(y=leg.y0))
        system, zero = self.stepper.system, jnp.zeros_like(leg.origin)
        passed = jnp.sum(leg.side.jumps <= 0, dtype=jnp.int32)
        if leg.side.impulses is not None:
            passed = jnp.where(leg.side.has_start, 0, passed)
        y0, atol = system.state(leg.y0), system.state(leg.settings.atol)
        slope = system.bare(leg.origin, system.position(y0), leg.params_after(passed))
        scale = time_scale(*self.stepper.scheme.unextended(y0, slope, atol))
        node = Node(zero, zero, leg.y0, jnp.zeros_like(leg.y0), passed)
        node = node._replace(memory=self.stepper.first_memory(leg, node))
        state = self._at(leg, node, first_lengths(leg, scale, self.stepper.scheme.first_share))
        is_sound = jnp.all(jnp.isfinite(jnp.concatenate([y0, slope])))
        state = state._replace(
            status=jnp.where(is_sound, state.status, jnp.int32(Status.NOT_FINITE)),
            counts=state.counts.plus(0, 0, leg.targets.size > 0),
        )
        if self.watcher is not None:
            state = self.watcher.start(self.stepper, leg, state, slope)
        return within_budget(leg, state)

    def resume(self, leg: Leg, knot: Knot) -> State:
        """The state that is about to take a knot's segment again."""

        def unravel(blank: PyTree, flat: Array | None) -> PyTree:
            if flat is None:
                return blank
            like, restore = ravel_pytree(blank)
            return restore(flat.astype(like.dtype))

        watch, change = (None, None) if self.watcher is None else self.watcher.blank(self.stepper)
        node = Node(knot.t, knot.t_low, knot.y, knot.y_low, knot.jumps_passed)
        memory = unravel(self.stepper.blank_memory(), knot.memory)
        memory = self.stepper.first_memory(leg, node) if knot.memory is None else memory
        node = node._replace(memory=memory)
        state = self._at(leg, node, Lengths(knot.next_length, knot.ideal_length))
        return state._replace(
            node=node._replace(watch=unravel(watch, knot.watch)),
            accepted=state.accepted._replace(change=change and knot.change),
            carry=unravel(state.carry, knot.carry),
        )

    def _at(self, leg: Leg, node: Node, lengths: Lengths) -> State:
        no, zero, zeros = jnp.bool_(False), jnp.zeros_like(node.t), jnp.zeros_like(node.y)
        system, scheme, path = self.stepper.system, self.stepper.scheme, None
        if self.reading is not Reading.SIDE_STEPS:
            path = Path.blank(scheme.num_terms(system), zeros)
        memory, asked = (
            jax.tree.map(jnp.zeros_like, node.memory),
            zero if scheme.stretches else None,
        )
        blank = (None, None) if self.watcher is None else self.watcher.blank(self.stepper)
        return State(
            node=node._replace(watch=blank[0]),
            accepted=Accepted(no, zero, zeros, no, path, no, asked, memory, *blank),
            lengths=lengths,
            carry=scheme.first_carry(),
            reached=jnp.int32(0),
            holds_target=no,
            increment=zeros,
            has_arrived=no,
            status=jnp.int32(Status.SUCCESS),
            counts=leg.earlier.counts,
            errors=Errors(zero, no),
            exempt=zero if self.stepper.has_exempt else None,
        )

    def _wants_path(self, state: State, is_trial: Array, holds_target: Array) -> Array | None:
        if self.reading is Reading.SIDE_STEPS:
            return None
        if self.reading is Reading.MIXED:
            holds_target &= 2 * state.reached > state.counts.num_steps
        return is_trial & (holds_target | (self.reading is Reading.EVERY_PATH))

    def _tried(
        self, state: State, is_trial: Bool[Array, ""], segment: Accepted, stepped: Stepped
    ) -> State:
        """The state with what only a trial changes."""
        node, result = state.node, stepped.result
        segment = segment._replace(
            increment=result.increment,
            path=result.path and result.path._replace(error=None),
            has_path=jnp.asarray(result.has_path),
            memory=stepped.memory,
        )
        if self.watcher is not None:
            node, segment = self.watcher.tried(node, segment, is_trial)
        if (chosen_from := state.chosen_from) is not None:
            state = state._replace(
                chosen_from=select(is_trial, (state.lengths, state.carry), chosen_from)
            )
        if stepped.exempt is not None:
            state = state._replace(exempt=state.exempt + jnp.where(is_trial, stepped.exempt, 0))
        return state._replace(
            node=node,
            accepted=select(is_trial, segment, state.accepted),
            carry=select(is_trial, result.carry, state.carry),
            errors=state.errors.plus(result, is_trial & segment.exists),
        )
