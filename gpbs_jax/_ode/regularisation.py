"""Regularisation as users see it, and the passage between their state and the extended one."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._arrays import finite_or_zero, moving_as, select, with_tangent
from .._backend.function import trace
from .._flatten import Layout, stack_lists
from .._schemes.extended import Extended, ExtendedField, Scalar, Vector
from .._schemes.system import System
from .events.surface import EXACT_ORDERS, drifting

# The gradient of the potential is taken to be the whole force if they differ by this many eps.
_ROUNDINGS = 16


class LogHamiltonian(eqx.Module):
    """Step in a time that runs slowly where the potential is deep, as in a close encounter.

    Pass it to `solve_second_order` as `regularisation`. `accel` is still the whole force, and may
    have parts that the potential lacks.

    Attributes:
        potential: `potential(t, q, args)` is the potential energy that sets the clock. It must be
            below zero, as -1 / r is, and continuous except at `jump_ts`.
        masses: Those in the kinetic energy. They broadcast against `q`, or against each of its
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
    """Trace the flat acceleration with the potential, so that they share their parameters."""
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
        rounding = _ROUNDINGS * jnp.finfo(dtype).eps * jnp.max(jnp.abs(gradient))
        is_rounding = jnp.max(jnp.abs(excess)) <= rounding
        excess = with_tangent(jnp.where(is_rounding, 0, excess), excess)
        return Extended(a, excess, by_time[None], value[None]).flat

    first, params = trace(forces, size, dtype)
    second, params = trace(momenta, size, dtype, params)
    return System(ExtendedField((first, second)), 1, 1, dtype), params


def extended_start(
    field: ExtendedField, t0: Scalar, y0: Vector, rtol: Scalar, atol: Vector, params: Any
) -> tuple[Vector, Vector]:
    """The state and its `atol`. The first segment finds B, whose `atol` follows the first U."""
    t0, q0, params = lax.stop_gradient((t0, y0[: len(y0) // 2], params))
    depth = field.forces(t0, q0, params).depth
    share = jnp.where(rtol > 0, rtol, jnp.finfo(y0.dtype).eps ** 0.5)
    own = share * jnp.abs(finite_or_zero(depth))
    return jnp.pad(y0, (0, 2)), jnp.append(atol, jnp.stack([0 * share, own]))


def at_fixed_times(
    field: ExtendedField, ts: Float[Array, " n"], ys: Float[Array, "n d"], start: Any
) -> Float[Array, "n d"]:
    """Extended states with no tau in their derivatives. A missing one shows the field the `start`.

    That is a time, a state and the parameters.
    """

    def one(row: tuple[Scalar, Vector]) -> Vector:
        is_found = ~jnp.isnan(row[1][0])
        given = *select(is_found, row, start[:2]), start[2]
        safe = jax.tree.map(lambda x: select(is_found, x, lax.stop_gradient(x)), given)
        return jnp.where(is_found, at_fixed_time(field, *safe), row[1])

    return moving_as(ys, jax.vmap(one)((ts, ys)) if field.can_be_mapped else lax.map(one, (ts, ys)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_fixed_time(field: ExtendedField, t: Scalar, y: Vector, params: Any) -> Vector:
    return y


@at_fixed_time.defjvp
def _at_fixed_time_jvp(field: ExtendedField, primals: Any, tangents: Any) -> Any:
    def drifted(t: Scalar, y: Vector, params: Any) -> Vector:
        drift = drifting(lambda t, y: field(t, y, params), t, y, EXACT_ORDERS)[0]
        lag = Extended.of(y).tau[0]
        return drift(lax.stop_gradient(lag) - lag)

    return jax.jvp(drifted, primals, tangents)
