"""Choose how a solve is differentiated. There are two routes, and both serve every mode of JAX.

*Few inputs.* The system is augmented by one sensitivity for each input, and solved once. That gives
the whole Jacobian, so a tangent is a matrix product, which JAX can transpose by itself. A second
derivative augments the system again.

*Many inputs.* The solve keeps checkpoints, and JAX's derivative goes to the `forward_mode` and
`reverse_mode` methods of `Trajectory`. Forward mode differentiates a replay (`replay.py`), and
reverse mode is the discrete adjoint (`reverse.py`).

On both routes, `sensitivities.py` makes the mesh suit the derivatives as well as the values.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Float

from ..._backend.primitive import bind
from ..._schemes.system import Params, System
from ..loop import Summary, Tables
from ..problem import Problem
from ..trajectory import Trajectory
from .sensitivities import Sensitivities, jacobian_product

MAX_INPUTS = 12
"""The most inputs that count as few. A sensitivity costs about one solve. A reverse pass costs
about ten, and takes twice as long to compile."""

# Sensitivities are also ruled out if the augmented state would have over _MAX_STATE numbers, or one
# member's augmented results over _MAX_RESULTS.
_MAX_STATE = 1 << 12
_MAX_RESULTS = 1 << 20

Result = tuple[Tables, Summary]


def solved(trajectory: Trajectory, problem: Problem) -> Result:
    """Integrate a problem. The `outputs`, `last` and `states` can be differentiated in any way."""
    is_plain = problem.resume is None and problem.checkpoints is None and not trajectory.is_dense
    # The stiff rule's guard needs a tolerance before the step, which a sensitivity that is still
    # zero lacks.
    is_plain &= not trajectory.system.is_stiff
    # Sensitivities call each function under `vmap`. A large product has over 256 multiplications.
    is_cheap = all(x.can_be_mapped and not x.has_large_products for x in trajectory.functions)
    return (_by_either_route if is_plain and is_cheap else _integrated)(trajectory, problem)


def _integrated(trajectory: Trajectory, problem: Problem) -> Result:
    """The result, with any sensitivities. A derivative of it takes the route for many inputs."""
    # Reference solves differ from the solve itself in their limits, and can share its program.
    differing = tuple(problem.leaf_numbers().limits)
    problem = _augmented(trajectory.system, problem)
    flat, summary = bind(trajectory, problem, differing)
    return trajectory.tables(problem, flat), summary


_by_either_route = jax.custom_jvp(_integrated, nondiff_argnums=(0,))


@functools.partial(_by_either_route.defjvp, symbolic_zeros=True)
def _jvp(trajectory: Trajectory, primals: tuple[Problem], tangents: tuple[Problem]) -> Any:
    (problem,), (leaves, treedef) = primals, jax.tree.flatten(primals)
    moved = {
        i: x
        for i, x in enumerate(jax.tree.leaves(tangents))
        if type(x) is not SymbolicZero and x.size and jnp.issubdtype(x.dtype, jnp.inexact)
    }

    def restricted(some: dict[int, Array]) -> Result:
        new = treedef.unflatten(some.get(i, x) for i, x in enumerate(leaves))
        return _integrated(trajectory, *new)

    if (sensitivities := _few_inputs(trajectory, problem, set(moved))) is None:
        point = {i: leaves[i] for i in moved}
        tables, change, summary = jax.jvp(restricted, (point,), (moved,), has_aux=True)
    else:
        tables, change, summary = _by_sensitivities(trajectory, problem, sensitivities, moved)
    return (tables, summary), (change, zero_from_primal(summary, symbolic_zeros=True))


def _few_inputs(trajectory: Trajectory, problem: Problem, moved: set[int]) -> Sensitivities | None:
    """Sensitivities for the `moved` leaves of the problem, if they can serve and cost less."""
    numbers, system, loop = problem.leaf_numbers(), trajectory.system, trajectory.integrator
    params = tuple(i for i, number in enumerate(numbers.params) if number in moved)
    wanted = Sensitivities(
        len(problem.y0) if numbers.y0 in moved else 0,
        numbers.t0 in moved,
        tuple((i, problem.params[i].size) for i in params),
    )
    # The derivative in an output's time is the rate there, which needs the state itself.
    served = {numbers.y0, numbers.t0, *numbers.params, *([] if loop.save else [numbers.elapsed])}
    limit = trajectory.max_inputs
    if not (moved <= served and 0 < wanted.size <= limit and system.num_blocks <= 1 + limit):
        return None

    results = (
        len(problem.elapsed) * trajectory.output_width + trajectory.num_crossings * system.size
    )
    if system.size * wanted.num_blocks > _MAX_STATE or results * wanted.num_blocks > _MAX_RESULTS:
        return None

    # The loop does not differentiate conditions, or the functions of events that have no reset.
    events = () if loop.detector is None else loop.detector.events
    searched = [x.function for x in events if x.reset is None] + [x.condition for x in events]
    has_jvp = all(x.supports_jvp(params) for x in trajectory.functions if x not in searched)
    has_one_dtype = all(problem.params[i].dtype == system.dtype for i in params)
    return wanted if has_jvp and has_one_dtype else None


def _by_sensitivities(
    trajectory: Trajectory, problem: Problem, wanted: Sensitivities, moved: dict[int, Array]
) -> tuple[Tables, Tables, Summary]:
    """The tables, their tangent, and the summary. `moved` has the tangent of each moved leaf."""
    system, elapsed = trajectory.system, problem.leaf_numbers().elapsed
    augmented = dataclasses.replace(
        system,
        augmentations=(*system.augmentations, wanted),
        derivative_order=system.derivative_order + 1,
    )
    tables, summary = _by_either_route(trajectory.with_stepper(system=augmented), problem)
    tangent = jnp.concatenate([x.ravel() for i, x in moved.items() if i != elapsed])

    def value_and_tangent(table: Array | None, num_parts: int) -> tuple[Any, Any]:
        if table is None:
            return None, None
        count, width = len(table), table.shape[1] // wanted.num_blocks
        table = table.reshape(count, num_parts, wanted.num_blocks, width // num_parts)
        table = table.swapaxes(1, 2).reshape(count, wanted.num_blocks, width)
        return table[:, 0], jacobian_product(table[:, 1:], tangent[None]) if count else table[:, 0]

    output_parts = 1 if trajectory.integrator.save else system.num_parts
    outputs, outputs_change = value_and_tangent(tables.outputs, output_parts)
    last, last_change = value_and_tangent(tables.last, system.num_parts)
    states, states_change = value_and_tangent(tables.states, system.num_parts)
    if elapsed in moved:
        rates = _rates_at_outputs(system, problem, outputs)
        outputs_change += jacobian_product(rates[:, None], moved[elapsed][:, None])
    return (
        Tables(outputs, last, states),
        Tables(outputs_change, last_change, states_change),
        summary,
    )


def _augmented(system: System, problem: Problem) -> Problem:
    """The problem with y0 and atol for every block of an augmented system.

    The sensitivity to a component of y0 starts as a unit vector, and every other as zero.
    """
    if not system.augmentations:
        return problem
    starts = np.zeros((1, len(problem.y0)), system.dtype)
    for sensitivities in system.augmentations:
        wider = np.zeros((sensitivities.num_blocks, *starts.shape), system.dtype)
        components = np.arange(sensitivities.states)
        wider[0], wider[1 + components, 0, components] = starts, 1
        starts = wider.reshape(-1, len(problem.y0))
    atol = system.join(jnp.broadcast_to(problem.settings.atol, starts.shape))
    y0 = system.join(jnp.concatenate([problem.y0[None], starts[1:]]))
    return problem._replace(y0=y0, settings=problem.settings._replace(atol=atol))


def _rates_at_outputs(system: System, problem: Problem, ys: Float[Array, "n d"]) -> Array:
    """dy/dt at each output, or NaN at one that was not reached."""
    y0 = _augmented(system, problem).y0

    def rate(elapsed: Array, y: Array) -> Array:
        # For a missing output the field is called at the start instead, with no derivative.
        is_found = ~jnp.isnan(y[0])
        elapsed = jnp.where(is_found, elapsed, 0)
        point = problem.t0 + elapsed, jnp.where(is_found, y, y0), problem.params
        t, y, arrays = jax.tree.map(lambda x: jnp.where(is_found, x, lax.stop_gradient(x)), point)

        # An output on a jump sees the field before the jump, unless it is at t0 or has an impulse.
        direction = problem.side((elapsed < 0) | (elapsed == 0) & ~problem.direction.has_t0[0])
        distance, has_impulses = jnp.abs(elapsed), direction.impulses is not None
        is_after = (direction.jumps == distance) & ((distance == 0) | has_impulses)
        window = direction.windows[jnp.sum((direction.jumps < distance) | is_after)]
        return jnp.where(is_found, system.rate(t, y, Params(window, arrays)), jnp.nan)

    return jax.vmap(rate)(problem.elapsed, ys)
