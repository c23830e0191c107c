"""Tell why a march is spending its budget, and end one that stiffness has made hopeless."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._status import Status
from ..._tracing.vectorise import rarely, select
from .leg import Leg
from .node import Node
from .noise import noise
from .state import State
from .system import System

# A segment limited by accuracy changes some component by a large share of its size. One that
# changes them all by less than this may be limited by stability.
_CREEPING_CHANGE = 0.02
# Stability limits a segment to 3.5 to 7 times the fastest decay time, and a rejection halves that.
_LEAST_DECAY = 1.5
# That rate is found from so many Euler steps each way, with this many to a segment. The 32 segments
# that they span outweigh any swing in the size of a perturbation that comes from the units.
_EULER_STEPS, _STEPS_TO_SEGMENT = 256, 8
# In units of the perturbation.
_CLEARANCE = 32
# The pace is judged after every so many trials, a power of two.
_WINDOW = 1024
# A march is hopeless if it would need a number of budgets in this range: the most at first, and
# fewer as the stiffness lasts. That of a field that reads the time is likelier to end, so it gets
# twice as many.
_BUDGETS = (4, 32)


def diagnose(system: System, leg: Leg, state: State) -> Int[Array, ""]:
    """The status, with a spent budget put down to its likely cause."""
    leg, state = lax.stop_gradient((leg, state))
    is_spent = state.status == Status.MAX_STEPS
    is_too_tight = is_spent & _is_creeping(leg, state, state.increment) & _is_too_tight(leg, state)
    status = jnp.where(is_too_tight, jnp.int32(Status.PRECISION), state.status)
    return jnp.where(_is_stiff(system, leg, state, is_spent), jnp.int32(Status.STIFF), status)


def unless_hopeless(system: System, leg: Leg, before: State, state: State) -> State:
    """The state after a step. It is out of budget if its pace is far too slow, and not rising."""
    assert state.pace is not None
    steps = state.counts.num_steps - leg.earlier.counts.num_steps
    is_due = (state.counts.num_steps > before.counts.num_steps) & (steps & (_WINDOW - 1) == 0)
    leg, now, pace = lax.stop_gradient((leg, state, state.pace))
    t = now.node.t

    def is_hopeless() -> Bool[Array, ""]:
        stop = jnp.minimum(now.node.next_jump(leg.side), leg.side.end)
        earlier, latest = pace[1] - pace[0], t - pace[1]
        budget = leg.settings.max_steps.astype(t.dtype)
        allowed = budget * jnp.clip(budget / (2 * steps), *_BUDGETS) * (1 + system.field.reads(0))
        is_slow = _WINDOW * (stop - t) > allowed * latest
        # A rate that decays exponentially falls by as much in each window, until it is gone.
        is_slow &= (latest - earlier) * 2 * budget < _WINDOW * latest
        return _is_stiff(system, leg, now, is_slow)

    is_judged = is_due & (state.status == Status.SUCCESS) & (steps > _WINDOW)
    gives_up = rarely(is_judged, is_hopeless, jnp.bool_(False))
    return state._replace(
        status=jnp.where(gives_up, jnp.int32(Status.MAX_STEPS), state.status),
        pace=jnp.where(is_due, jnp.stack([pace[1], t]), pace),
    )


def _is_creeping(leg: Leg, state: State, change: Float[Array, " d"]) -> Bool[Array, ""]:
    is_free = (state.lengths.next < leg.settings.max_step) & ~leg.side.is_endless
    size = leg.settings.natural_size(state.node.y)
    return is_free & jnp.all(jnp.abs(change) <= _CREEPING_CHANGE * size)


def _is_too_tight(leg: Leg, state: State) -> Bool[Array, ""]:
    size = jnp.max(jnp.abs(state.node.y))
    return jnp.min(leg.settings.atol) + leg.settings.rtol * size < jnp.finfo(size.dtype).eps * size


def _is_stiff(system: System, leg: Leg, state: State, is_asked: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a segment barely changes the state, though some mode decays within it."""
    rule = system.rule
    # With no force that depends on velocity, nothing of second order is damped.
    if not rule.is_explicit or rule.parts_read < rule.parts:
        return jnp.bool_(False)

    def test() -> Bool[Array, ""]:
        length = jnp.maximum(state.lengths.next, state.lengths.ideal)
        found = _perturb(system, leg, state.node, length)
        return _is_creeping(leg, state, length * found.velocity) & (found.decay > _LEAST_DECAY)

    return rarely(is_asked, test, jnp.bool_(False))


class _Perturbation(NamedTuple):
    direction: Float[Array, " d"]
    velocity: Float[Array, " d"]
    """Without it."""
    decay: Float[Array, ""]
    """By how many more powers of e it grows over a segment run backwards than forwards."""


def _perturb(system: System, leg: Leg, node: Node, length: Float[Array, ""]) -> _Perturbation:
    """Run one each way, since a fast orbit has large eigenvalues too, but in opposite pairs."""
    t, params = leg.clock(node.t), system.params(leg, node)
    h = leg.side.direction * length / _STEPS_TO_SEGMENT
    unit = jnp.finfo(h.dtype).eps ** (2 / 3) * leg.settings.natural_size(node.y)
    first = noise(0, unit.shape, unit.dtype)
    # Clear of any surface that the state chatters across, which would look like damping.
    y = node.y + jnp.where(node.y < 0, -_CLEARANCE, _CLEARANCE) * unit * jnp.abs(first)

    def euler(i: Int[Array, ""], old: _Perturbation) -> _Perturbation:
        """Each run opens with a step that only finds the velocity."""
        opens, way = i % _EULER_STEPS == 0, jnp.where(i < _EULER_STEPS, 1, -1).astype(h.dtype)
        velocity = system.velocity(t, y + jnp.where(opens, 0, unit * old.direction), params)
        moved = old.direction + way * h * jnp.where(unit > 0, (velocity - old.velocity) / unit, 0)
        growth = jnp.max(jnp.abs(moved))
        decay = old.decay - way * jnp.log(growth) * (_STEPS_TO_SEGMENT / _EULER_STEPS)
        new = _Perturbation(moved / growth, old.velocity, decay)
        return select(opens, _Perturbation(first, velocity, old.decay), new)

    start = _Perturbation(first, first, jnp.zeros_like(h))
    return lax.fori_loop(0, 2 * _EULER_STEPS, euler, start)
