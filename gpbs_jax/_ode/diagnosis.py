"""Say why a solve has spent its budget of steps, and stop one that stiffness has made hopeless.

Nothing here changes a step. It only replaces the status `MAX_STEPS` by a more useful one:

- `STIFF`, if a segment barely changes the state although some mode decays within it. The segments
  of an explicit scheme are then held short by stability.
- `PRECISION`, if a segment barely changes the state and the tolerance is below its rounding.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._arrays import pseudo_random, select
from .._schemes.system import Scalar, System, Vector
from .._status import Status
from .problem import Problem
from .state import State

# A segment that is limited by accuracy changes some component by a large fraction of its size. One
# that changes every component by at most _CREEPING * (its natural size) may be limited otherwise.
_CREEPING = 0.02
# Stability limits a segment to between 3.5 and 7 times the fastest decay time, and a rejection
# halves that. So a problem is stiff if (length) * (decay rate) > _MIN_DECAY.
_MIN_DECAY = 1.5
# The decay rate is found from _EULER_STEPS steps of a perturbation each way in time, each of
# 1 / _EULER_STEPS_PER_SEGMENT of a segment. The 32 segments that they span outweigh any swing in
# the size of the perturbation that comes from the units.
_EULER_STEPS = 256
_EULER_STEPS_PER_SEGMENT = 8
# The perturbation is taken about a point _CLEARANCE times its own size from the state. A surface
# that the state chatters across would otherwise look like damping.
_CLEARANCE = 32
# Progress is judged after every _WINDOW trials. It must be a power of two.
_WINDOW = 1024
# A solve is hopeless if it would need more than clip(max_steps / (2 trials so far), *_BUDGETS)
# budgets. That falls as the stiffness lasts. It is doubled for a field that reads the time, whose
# stiffness is likelier to end.
_BUDGETS = (4, 32)


class Progress(NamedTuple):
    """The distances that had been reached at the ends of the last two windows of trials."""

    older: Scalar
    newer: Scalar


@dataclasses.dataclass(frozen=True)
class StiffnessTest:
    may_stop_early: bool
    """Whether to end a hopeless solve before its budget is spent."""

    def start(self, zero: Scalar) -> Progress | None:
        return Progress(zero, zero) if self.may_stop_early else None

    def after_step(
        self, system: System, problem: Problem, state: State, is_trial: Bool[Array, ""]
    ) -> State:
        """The state, marked `STIFF` if that is why it has just run out of steps or surely will."""
        problem, now = lax.stop_gradient((problem, state))
        is_suspected = (now.status == Status.MAX_STEPS) & (
            now.node.t <= problem.limits.max_distance
        )
        if self.may_stop_early:
            trials = now.stats.num_steps - problem.earlier.stats.num_steps
            ends_window = is_trial & (trials & (_WINDOW - 1) == 0)
            is_hopeless = (trials > _WINDOW) & _is_too_slow(system, problem, now, trials)
            is_suspected |= ends_window & (now.status == Status.SUCCESS) & is_hopeless
            progress = Progress(now.progress.newer, now.node.t)
            state = state._replace(progress=select(ends_window, progress, now.progress))

        def tested() -> Int[Array, ""]:
            length = jnp.maximum(now.lengths.next, now.lengths.ideal)
            found = _perturb(system, problem, now, length)
            is_stiff = _is_creeping(system, problem, now, length * found.rate)
            is_stiff &= found.decay > _MIN_DECAY
            return jnp.where(is_stiff, jnp.int32(Status.STIFF), now.status)

        return state._replace(
            status=system.loops.rarely(is_trial & is_suspected, tested, now.status)
        )


def final_status(system: System, problem: Problem, state: State) -> Int[Array, ""]:
    """The state's status, or `PRECISION` if too tight a tolerance has spent the budget."""
    problem, state = lax.stop_gradient((problem, state))
    size, atol = jnp.max(jnp.abs(system.state(state.node.y))), system.state(problem.settings.atol)
    is_too_tight = jnp.min(atol) + problem.settings.rtol * size < jnp.finfo(size.dtype).eps * size
    is_too_tight &= _is_creeping(system, problem, state, system.state(state.last_increment))
    is_cause = is_too_tight & (state.status == Status.MAX_STEPS)
    return jnp.where(is_cause, jnp.int32(Status.PRECISION), state.status)


def _is_too_slow(
    system: System, problem: Problem, state: State, trials: Int[Array, ""]
) -> Bool[Array, ""]:
    """Whether many budgets would not reach the next stop, at a speed that is not rising."""
    t, progress, direction = state.node.t, state.progress, problem.direction
    to_go = jnp.minimum(state.node.next_jump(direction), direction.end) - t
    earlier, latest = progress.newer - progress.older, t - progress.newer
    budget = problem.settings.max_steps.astype(t.dtype)
    allowed = budget * jnp.clip(budget / (2 * trials), *_BUDGETS) * (1 + system.reads_time)
    # A stiff rate that decays exponentially falls by the same amount in each window, until it is
    # gone. The second test asks whether that would take over two budgets.
    is_lasting = (latest - earlier) * 2 * budget < _WINDOW * latest
    return (_WINDOW * to_go > allowed * latest) & is_lasting


def _is_creeping(system: System, problem: Problem, state: State, change: Array) -> Bool[Array, ""]:
    """Whether a segment's `change` is tiny, although no limit of the user's keeps it short."""
    is_free = (state.lengths.next < problem.settings.max_step) & ~problem.direction.is_endless
    size = system.state(problem.settings.natural_size(state.node.y))
    return is_free & jnp.all(jnp.abs(change) <= _CREEPING * size)


class _Perturbation(NamedTuple):
    direction: Vector
    rate: Vector
    """dy/dt without the perturbation."""
    decay: Scalar
    """The logarithm of its growth over a segment run backwards, less that over one run forwards."""


def _perturb(system: System, problem: Problem, state: State, length: Scalar) -> _Perturbation:
    """Run a small perturbation forwards and backwards in time, with the state held fixed.

    Both ways are needed, since a fast orbit has large eigenvalues too, but in opposite pairs.
    """
    node = state.node
    t, params = problem.clock(node.t), problem.params_after(node.jumps_passed)
    h = problem.direction.sign * length / _EULER_STEPS_PER_SEGMENT
    unit = jnp.finfo(h.dtype).eps ** (2 / 3) * system.state(problem.settings.natural_size(node.y))
    first, y = pseudo_random(0, unit.shape, unit.dtype), system.state(node.y)
    y += jnp.where(y < 0, -_CLEARANCE, _CLEARANCE) * unit * jnp.abs(first)

    def euler(i: Int[Array, ""], old: _Perturbation) -> _Perturbation:
        # Each of the two runs opens with a step that only finds the unperturbed rate.
        is_first, sign = i % _EULER_STEPS == 0, jnp.where(i < _EULER_STEPS, 1, -1).astype(h.dtype)
        rate = system.bare.rate(t, y + jnp.where(is_first, 0, unit * old.direction), params)
        moved = old.direction + sign * h * jnp.where(unit > 0, (rate - old.rate) / unit, 0)
        growth = jnp.max(jnp.abs(moved))
        decay = old.decay - sign * jnp.log(growth) * (_EULER_STEPS_PER_SEGMENT / _EULER_STEPS)
        new = _Perturbation(moved / growth, old.rate, decay)
        return select(is_first, _Perturbation(first, rate, old.decay), new)

    return lax.fori_loop(0, 2 * _EULER_STEPS, euler, _Perturbation(first, first, jnp.zeros_like(h)))
