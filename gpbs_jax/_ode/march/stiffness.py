"""Tell why a march is spending its budget, and end one that stiffness has made hopeless."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import select
from ..._backend.loops import rarely
from ..._noise import noise
from ..._schemes.system import System
from ..._status import Status
from .problem import Leg
from .state import State
from .stepper import Stepper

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


def can_be_stiff(stepper: Stepper) -> bool:
    """With no force that depends on velocity, nothing of second order is damped."""
    scheme, system = stepper.scheme, stepper.system
    is_limited = not (scheme.is_stiff or scheme.is_fixed or scheme.stretches)
    return is_limited and system.parts_read == system.parts


def first_pace(stepper: Stepper) -> tuple[Array, Array]:
    """The march's time at the last two checks."""
    zero = jnp.zeros((), stepper.system.dtype)
    return zero, zero


def with_cause(
    stepper: Stepper, leg: Leg, before: State, state: State, pace: tuple[Array, Array] | None
) -> tuple[State, tuple[Array, Array] | None]:
    """The state after a step, and its pace.

    It is `STIFF` if that has just spent its budget, or if its pace is far too slow and not rising.
    """
    system, (leg, now) = stepper.system, lax.stop_gradient((leg, state))
    t, is_trial = now.node.t, state.counts.num_steps > before.counts.num_steps
    is_asked = (state.status == Status.MAX_STEPS) & (t <= leg.bounds.most)
    if pace is not None:
        steps = state.counts.num_steps - leg.earlier.counts.num_steps
        is_due = is_trial & (steps & (_WINDOW - 1) == 0)
        stop = jnp.minimum(now.node.next_jump(leg.side), leg.side.end)
        earlier, latest = pace[1] - pace[0], t - pace[1]
        budget = leg.settings.max_steps.astype(t.dtype)
        allowed = (
            budget
            * jnp.clip(budget / (2 * steps), *_BUDGETS)
            * (1 + system.field.depends_on_argument(0))
        )
        is_slow = _WINDOW * (stop - t) > allowed * latest
        # A rate that decays exponentially falls by as much in each window, until it is gone.
        is_slow &= (latest - earlier) * 2 * budget < _WINDOW * latest
        is_asked |= is_due & (state.status == Status.SUCCESS) & (steps > _WINDOW) & is_slow
        pace = select(is_due, (pace[1], t), pace)

    def status() -> Int[Array, ""]:
        """Whether a segment barely changes the state, though some mode decays within it."""
        length = jnp.maximum(now.lengths.next, now.lengths.ideal)
        found = _perturb(system, leg, now, length)
        is_stiff = _is_creeping(system, leg, now, length * found.velocity)
        is_stiff &= found.decay > _LEAST_DECAY
        return jnp.where(is_stiff, jnp.int32(Status.STIFF), state.status)

    return state._replace(status=rarely(is_trial & is_asked, status, state.status)), pace


def with_precision(stepper: Stepper, leg: Leg, state: State) -> Int[Array, ""]:
    """The status, with a spent budget put down to a tolerance beyond the dtype's, if it is."""
    system, (leg, state) = stepper.system, lax.stop_gradient((leg, state))
    size, atol = jnp.max(jnp.abs(system.state(state.node.y))), system.state(leg.settings.atol)
    is_too_tight = jnp.min(atol) + leg.settings.rtol * size < jnp.finfo(size.dtype).eps * size
    is_too_tight &= _is_creeping(system, leg, state, system.state(state.increment))
    is_cause = is_too_tight & (state.status == Status.MAX_STEPS)
    return jnp.where(is_cause, jnp.int32(Status.PRECISION), state.status)


def _is_creeping(system: System, leg: Leg, state: State, change: Array) -> Bool[Array, ""]:
    is_free = (state.lengths.next < leg.settings.max_step) & ~leg.side.is_endless
    size = system.state(leg.settings.natural_size(state.node.y))
    return is_free & jnp.all(jnp.abs(change) <= _CREEPING_CHANGE * size)


class _Perturbation(NamedTuple):
    direction: Float[Array, " d"]
    velocity: Float[Array, " d"]
    """Without it."""
    decay: Float[Array, ""]
    """By how many more powers of e it grows over a segment run backwards than forwards."""


def _perturb(system: System, leg: Leg, state: State, length: Float[Array, ""]) -> _Perturbation:
    """Run one each way, since a fast orbit has large eigenvalues too, but in opposite pairs."""
    node = state.node
    t, params, y = leg.clock(node.t), leg.params_after(node.jumps_passed), system.state(node.y)
    h = leg.side.direction * length / _STEPS_TO_SEGMENT
    unit = jnp.finfo(h.dtype).eps ** (2 / 3) * system.state(leg.settings.natural_size(node.y))
    first = noise(0, unit.shape, unit.dtype)
    # Clear of any surface that the state chatters across, which would look like damping.
    y += jnp.where(y < 0, -_CLEARANCE, _CLEARANCE) * unit * jnp.abs(first)

    def euler(i: Int[Array, ""], old: _Perturbation) -> _Perturbation:
        """Each run opens with a step that only finds the velocity."""
        opens, way = i % _EULER_STEPS == 0, jnp.where(i < _EULER_STEPS, 1, -1).astype(h.dtype)
        velocity = system.bare.velocity(t, y + jnp.where(opens, 0, unit * old.direction), params)
        moved = old.direction + way * h * jnp.where(unit > 0, (velocity - old.velocity) / unit, 0)
        growth = jnp.max(jnp.abs(moved))
        decay = old.decay - way * jnp.log(growth) * (_STEPS_TO_SEGMENT / _EULER_STEPS)
        new = _Perturbation(moved / growth, old.velocity, decay)
        return select(opens, _Perturbation(first, velocity, old.decay), new)

    start = _Perturbation(first, first, jnp.zeros_like(h))
    return lax.fori_loop(0, 2 * _EULER_STEPS, euler, start)
