"""Choose how a trajectory is differentiated: by columns for few inputs, and else by a replay."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Float

from .._backend.primitive import bind
from .._schemes.system import Params, System
from .derivatives.sensitivities import Sensitivities, jacobian_product
from .march.legs import Rows, Summary
from .march.problem import Problem
from .trajectory import Trajectory

# A column costs about one solve, and a reverse pass about ten, but twice as long to compile.
MOST_INPUTS = 12
# Nor may the columns take more than this many numbers: in a step, and in one member's results.
_MOST_IN_FLIGHT, _MOST_KEPT = 1 << 12, 1 << 20

Result = tuple[Rows, Summary]


def solved(trajectory: Trajectory, problem: Problem) -> Result:
    """The rows, with any copies that its system has, and the summary."""
    is_plain = problem.resume is None and problem.knots is None and not trajectory.is_dense
    # The stiff rule's guard needs a tolerance in advance, which a column that is still zero lacks.
    is_plain &= not trajectory.scheme.is_stiff
    is_cheap = all(x.can_be_mapped and not x.has_large_products for x in trajectory.functions)
    return (_solved if is_plain and is_cheap else _bound)(trajectory, problem)


def _bound(trajectory: Trajectory, problem: Problem) -> Result:
    own = tuple(problem.leaf_numbers().bounds)
    problem = _widened(trajectory.system, problem)
    flat, summary = bind(trajectory, problem, own)
    return trajectory.rows(problem, flat), summary


def _widened(system: System, problem: Problem) -> Problem:
    """The column of each component of the initial state starts as a unit vector."""
    if not system.widenings:
        return problem
    units = np.zeros((1, len(problem.y0)), system.dtype)
    for columns in system.widenings:
        assert isinstance(columns, Sensitivities)
        wider = np.zeros((columns.copies, *units.shape), system.dtype)
        moved = np.arange(columns.states)
        wider[0], wider[1 + moved, 0, moved] = units, 1
        units = wider.reshape(-1, len(problem.y0))
    atol = system.join(jnp.broadcast_to(problem.settings.atol, units.shape))
    y0 = system.join(jnp.concatenate([problem.y0[None], units[1:]]))
    return problem._replace(y0=y0, settings=problem.settings._replace(atol=atol))


_solved = jax.custom_jvp(_bound, nondiff_argnums=(0,))


@functools.partial(_solved.defjvp, symbolic_zeros=True)
def _solved_jvp(trajectory: Trajectory, primals: tuple[Problem], tangents: tuple[Problem]) -> Any:
    (problem,), (tangent,) = primals, tangents
    leaves, treedef = jax.tree.flatten(problem)
    moved = {i: x for i, x in enumerate(jax.tree.leaves(tangent)) if type(x) is not SymbolicZero}
    moved = {i: x for i, x in moved.items() if x.size and jnp.issubdtype(x.dtype, jnp.inexact)}

    def restricted(some: dict[int, Array]) -> Result:
        return _bound(trajectory, treedef.unflatten(map(some.get, range(len(leaves)), leaves)))

    if (inputs := _few_inputs(trajectory, problem, set(moved))) is None:
        some = {i: leaves[i] for i in moved}
        rows, change, summary = jax.jvp(restricted, (some,), (moved,), has_aux=True)
    else:
        rows, change, summary = _by_columns(trajectory, problem, inputs, moved)
    return (rows, summary), (change, zero_from_primal(summary, symbolic_zeros=True))


def _by_columns(
    trajectory: Trajectory, problem: Problem, inputs: Sensitivities, moved: dict[int, Array]
) -> tuple[Rows, Rows, Summary]:
    """The rows, their tangent, and the summary."""
    system, elapsed = trajectory.system, problem.leaf_numbers().elapsed
    widenings = *system.widenings, inputs
    wider = dataclasses.replace(system, widenings=widenings, order=system.order + 1)
    tables, summary = _solved(dataclasses.replace(trajectory, system=wider), problem)
    direction = jnp.concatenate([x.ravel() for i, x in moved.items() if i != elapsed])

    def apart(table: Array, parts: int) -> tuple[Array, Array]:
        # With axes of rows, parts, the new copies, and all that a part had before.
        count, copies, width = len(table), 1 + inputs.size, table.shape[1] // (1 + inputs.size)
        table = table.reshape(count, parts, copies, width // parts)
        table = table.swapaxes(1, 2).reshape(count, copies, width)
        change = jacobian_product(table[:, 1:], direction[None]) if count else table[:, 0]
        return table[:, 0], change

    outputs, change = apart(tables.outputs, system.parts if trajectory.saving is None else 1)
    states, states_change = apart(tables.states, system.parts)
    if elapsed in moved:
        change += jacobian_product(
            _velocities(system, problem, outputs)[:, None], moved[elapsed][:, None]
        )
    last, last_change = (None, None) if tables.last is None else apart(tables.last, system.parts)
    return Rows(outputs, states, last), Rows(change, states_change, last_change), summary


def _velocities(system: System, problem: Problem, ys: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """At the outputs. A missing one shows the field the start instead."""
    sides, start = problem.sides, _widened(system, problem).y0

    def velocity(elapsed: Array, y: Array) -> Array:
        is_found = ~jnp.isnan(y[0])
        elapsed = jnp.where(is_found, elapsed, 0)
        is_backward = (elapsed < 0) | (elapsed == 0) & ~sides.has_start[0]
        side = jax.tree.map(lambda x: x[jnp.where(is_backward, len(x) - 1, 0)], sides)
        distance = jnp.abs(elapsed)
        is_after = (side.jumps == distance) & ((distance == 0) | (side.impulses is not None))
        window = side.windows[jnp.sum((side.jumps < distance) | is_after)]
        point = problem.origin + elapsed, jnp.where(is_found, y, start), problem.params
        t, y, params = jax.tree.map(lambda x: jnp.where(is_found, x, lax.stop_gradient(x)), point)
        return jnp.where(is_found, system.velocity(t, y, Params(window, params)), jnp.nan)

    return jax.vmap(velocity)(problem.elapsed, ys)


def _few_inputs(trajectory: Trajectory, problem: Problem, moved: set[int]) -> Sensitivities | None:
    """None unless columns can serve, and cost less."""
    numbers, system, most = problem.leaf_numbers(), trajectory.system, trajectory.most_inputs
    params = tuple(i for i, number in enumerate(numbers.params) if number in moved)
    states = len(problem.y0) if numbers.y0 in moved else 0
    inputs = Sensitivities(
        states, numbers.origin in moved, tuple((i, problem.params[i].size) for i in params)
    )
    served = {numbers.y0, numbers.origin, *numbers.params}
    # To move an output in time takes the state there.
    served |= {numbers.elapsed} if trajectory.saving is None else set()
    if not (moved <= served and 0 < inputs.size <= most and system.copies <= 1 + most):
        return None

    watcher, size = trajectory.watcher, system.size * (1 + inputs.size)
    width = system.size if trajectory.saving is None else trajectory.saving.width(system)
    kept = len(problem.elapsed) * width * (1 + inputs.size) + trajectory.num_crossings * size
    if size > _MOST_IN_FLIGHT or kept > _MOST_KEPT:
        return None
    events = () if watcher is None else watcher.events
    watching = [x.function for x in events if x.reset is None] + [x.condition for x in events]
    is_forward = all(x.pushes(params) for x in trajectory.functions if x not in watching)
    is_uniform = all(problem.params[i].dtype == system.dtype for i in params)
    return inputs if is_forward and is_uniform else None
