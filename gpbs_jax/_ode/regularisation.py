"""Regularisation of close encounters, as the rest of a solve sees it.

The method is in `_schemes/time_transformation.py`. It needs two things from outside the scheme:

- The state is extended by two numbers, tau and B. `extended_system` traces the extended equation,
  and `solve_extended` wraps a whole solve: it extends the inputs, and takes the extension off the
  results again.
- A step may take another real length than it is asked for, so it has a controller of its own.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._arrays import finite_or_zero, moving_as, select, with_tangent
from .._backend.function import trace
from .._backend.loops import map_rows
from .._flatten import Layout, stack_lists
from .._schemes.base import Step
from .._schemes.system import Scalar, System, Vector
from .._schemes.time_transformation import Extended, ExtendedSystem
from .._status import Status
from .control import Adaptive, Proposal, Verdict
from .dense import Dense
from .events.surface import EXACT_ORDERS, drifting
from .problem import Problem
from .results import End, Inputs, Outcome, States
from .state import Lengths, State

# The potential is taken to give the whole force if the two differ by at most
# _FORCE_ROUNDING * eps * |force|.
_FORCE_ROUNDING = 16
# A regularised step may cover at most _CLEARANCE of the way to the next stop, so that a step of
# exact length always lands there.
_CLEARANCE = 1 - 2.0**-12
# It is asked for at most _ASKED_FRACTION of the longest length that is allowed.
_ASKED_FRACTION = 0.9
# A step that overshot is tried again at _RETRY_FRACTION of the length that should just fit, unless
# that is under _MIN_RETRY times its own length. It is then halved as usual.
_RETRY_FRACTION = 0.99
_MIN_RETRY = 1 / 16


class LogHamiltonian(eqx.Module):
    """Step in a time that runs slowly where the potential is deep, as in a close encounter.

    Pass it to `solve_second_order` as `regularisation`. `accel` is still the whole force, and may
    have parts that the potential lacks.

    Attributes:
        potential: `potential(t, q, args)` is the potential energy that sets the clock. It must be
            below zero, as -1 / r is, and continuous except at `jump_ts`.
        masses: The masses in the kinetic energy. They broadcast against `q`, or against each of its
            leaves: for positions of shape `(bodies, 3)`, give shape `(bodies, 1)`.
    """

    potential: Callable[[Any, Any, Any], ArrayLike]
    masses: PyTree = 1.0

    def __init__(
        self, potential: Callable[[Any, Any, Any], ArrayLike], masses: PyTree = 1.0
    ) -> None:
        self.potential, self.masses = potential, stack_lists(masses)


def extended_system(
    given: LogHamiltonian, accel: Callable[[Scalar, Vector], Vector], position: Layout, args: PyTree
) -> tuple[System, tuple[Array, ...]]:
    """Trace the flat acceleration together with the potential, so that they share parameters."""
    size, dtype = position.size, position.dtype
    try:
        jax.eval_shape(lambda: position.flatten_sizes(given.masses))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"masses must broadcast against q0, whose leaves have shapes {position.shapes}; got "
            f"{jax.tree.map(jnp.shape, given.masses)}. For a body in each row, use masses[:, None]."
        ) from error

    def depth(t: Scalar, q: Vector) -> Scalar:
        value = jnp.asarray(given.potential(t, position.unflatten(q), args))
        if value.shape or jnp.iscomplexobj(value):
            raise ValueError(
                f"potential must return a real scalar, the whole energy; got {jax.typeof(value)}."
            )
        return -value.astype(dtype)

    def momenta(t: Scalar, v: Vector) -> Vector:
        return position.flatten_sizes(given.masses) * v

    def forces(t: Scalar, q: Vector) -> Vector:
        a, (value, (by_time, gradient)) = accel(t, q), jax.value_and_grad(depth, (0, 1))(t, q)
        excess = gradient - momenta(t, a)
        # Near a collision, the work done by the rounding alone would be most of the energy.
        rounding = _FORCE_ROUNDING * jnp.finfo(dtype).eps * jnp.max(jnp.abs(gradient))
        is_rounding = jnp.max(jnp.abs(excess)) <= rounding
        excess = with_tangent(jnp.where(is_rounding, 0, excess), excess)
        return Extended(a, excess, by_time[None], value[None]).flat

    first, params = trace(forces, size, dtype)
    second, params = trace(momenta, size, dtype, params)
    return ExtendedSystem((first, second), num_parts=1, parts_read=1, dtype=dtype), params


def solve_extended(
    system: System, run: Callable[[Inputs], Outcome], has_save: bool, inputs: Inputs
) -> Outcome:
    """`run` a solve of the extended state, given inputs and giving results for the user's own."""
    assert isinstance(system, ExtendedSystem)
    controls, t0 = inputs.controls, inputs.controls.start.high
    # The first step finds B. Its atol is the relative tolerance times the first U.
    q0 = inputs.y0[: len(inputs.y0) // 2]
    depth = system.forces(*lax.stop_gradient((t0, q0, inputs.params))).depth
    rtol = jnp.where(controls.rtol > 0, controls.rtol, jnp.finfo(q0.dtype).eps ** 0.5)
    atol = jnp.append(controls.atol, jnp.stack([0 * rtol, rtol * jnp.abs(finite_or_zero(depth))]))
    y0 = jnp.pad(inputs.y0, (0, 2))
    outcome = run(inputs._replace(y0=y0, controls=controls._replace(atol=atol)))

    def users_states(ts: Array, ys: States) -> States:
        return _at_fixed_times(system, ts, ys, (t0, y0, inputs.params))[:, :-2]

    if not has_save:
        states = outcome.ys, outcome.refined
        ys, refined = jax.tree.map(functools.partial(users_states, controls.ts.high), states)
        std = None if outcome.std is None else outcome.std[:, :-2]
        outcome = outcome._replace(ys=ys, std=std, refined=refined)
    t_end, y_end = outcome.last_reached
    return outcome._replace(
        events=tuple(
            dataclasses.replace(x, ts=real_time(x.ts, x.ys), ys=x.ys[:, :-2])
            for x in outcome.events
        ),
        crossing_std=None if outcome.crossing_std is None else outcome.crossing_std[:, :-2],
        dense=outcome.dense and _RegularisedDense(**vars(outcome.dense)),
        last_reached=End(t_end, users_states(t_end[None], y_end[None])[0]),
    )


class _RegularisedDense(Dense):
    def at(self, elapsed: Float[Array, " n"], with_std: bool) -> tuple[States, States | None]:
        (ys, std), problem = super().at(elapsed, with_std), self.problem
        start = problem.t0, problem.y0, problem.params
        return _at_fixed_times(self.trajectory.system, problem.t0 + elapsed, ys, start), std

    def __reduce__(self) -> Any:
        raise TypeError(
            "A regularised solution with dense=True cannot be pickled, since no polynomial in "
            "time follows its segments. Evaluate it, and save those arrays."
        )


def real_time(t: Float[Array, "*n"], y: Float[Array, "*n d"]) -> Float[Array, "*n"]:
    """t + tau, the time of an extended state. It differs from t only in its derivatives."""
    return t + Extended.of(y).tau[..., 0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_fixed_time(system: System, t: Scalar, y: Vector, params: tuple[Array, ...]) -> Vector:
    """The same extended state, with its derivatives taken at the time t and not at t + tau."""
    return y


@at_fixed_time.defjvp
def _at_fixed_time_jvp(system: System, primals: Any, tangents: Any) -> Any:
    def drifted(t: Scalar, y: Vector, params: tuple[Array, ...]) -> Vector:
        state_after = drifting(lambda t, y: system.field(t, y, params), t, y, EXACT_ORDERS)[0]
        tau = Extended.of(y).tau[0]
        return state_after(lax.stop_gradient(tau) - tau)

    return jax.jvp(drifted, primals, tangents)


def _at_fixed_times(system: System, ts: Float[Array, " n"], ys: States, start: Any) -> States:
    """`at_fixed_time` for each row. `start` is (t0, y0, params).

    For a state that was not reached, the field is called at the start instead.
    """
    t0, y0, params = start

    def one(row: tuple[Scalar, Vector]) -> Vector:
        is_found = ~jnp.isnan(row[1][0])
        point = *select(is_found, row, (t0, y0)), params
        safe = jax.tree.map(lambda x: select(is_found, x, lax.stop_gradient(x)), point)
        return jnp.where(is_found, at_fixed_time(system, *safe), row[1])

    return moving_as(ys, map_rows(one, (ts, ys), system.functions))


@dataclasses.dataclass(frozen=True)
class TransformedController(Adaptive):
    """`Adaptive`, for steps whose real length is known only afterwards.

    The lengths that it holds are those that are asked for. A step that overshoots the next stop is
    rejected, and the last step before a stop has an exact length.
    """

    max_length_ratio: ClassVar[float] = 4.0

    def init(self, problem: Problem, y0: Vector, slope: Array, atol: Vector) -> Lengths:
        return super().init(problem, y0[:-2], Extended.of(slope).v, atol[:-2])

    def propose(self, problem: Problem, state: State, to_stop: Scalar, limit: Scalar) -> Proposal:
        limit = jnp.minimum(limit, problem.settings.max_step)
        wanted = jnp.minimum(state.lengths.next, limit)
        reaches_stop = to_stop <= wanted
        return Proposal(
            length=jnp.where(reaches_stop, to_stop, jnp.minimum(wanted, _ASKED_FRACTION * limit)),
            reaches_stop=reaches_stop,
            is_shortened=reaches_stop | (limit < state.lengths.next),
            is_exact=reaches_stop,
            max_length=_CLEARANCE * jnp.minimum(to_stop, limit),
        )

    def judge(
        self, problem: Problem, state: State, proposal: Proposal, step: Step, is_usable: Array
    ) -> Verdict:
        asked, taken, rescaling = lax.stop_gradient(
            (proposal.length, jnp.abs(step.length), step.details.rescaling)
        )
        limit = lax.stop_gradient(jnp.where(proposal.is_exact, jnp.inf, proposal.max_length))
        has_overshot = jnp.logical_not(proposal.is_exact | (taken <= limit))
        is_accepted = is_usable & ~has_overshot & (step.error <= 1)
        lengths = self.next_lengths(
            state.lengths, proposal, step, is_accepted, problem.settings.max_step
        )

        # The real length is a curved function of the asked one. Whichever way it is curved, either
        # its secant or its tangent gives a length that falls short of the limit.
        fitting = _RETRY_FRACTION * jnp.minimum(
            asked * limit / taken, asked - (taken - limit) / rescaling
        )
        retry = jnp.where((taken > limit) & (fitting > _MIN_RETRY * asked), fitting, lengths.next)
        lengths = lengths._replace(
            next=jnp.where(is_accepted, rescaling * lengths.next, retry),
            ideal=jnp.where(is_accepted, rescaling, 1) * lengths.ideal,
        )

        status = self.status(problem, state.node.t, lengths.next, proposal, step, is_accepted)
        is_invalid = (status != Status.SUCCESS) & step.details.is_potential_zero
        return Verdict(
            is_accepted, lengths, jnp.where(is_invalid, jnp.int32(Status.INVALID_INPUT), status)
        )
