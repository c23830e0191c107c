"""The values along a leg, as a sweep that JAX can batch and differentiate."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ensemble.lanes import run_lanes
from .._ensemble.members import Members, lanes_for
from .._methods.base import Method
from .._methods.power_series import PowerSeriesGP
from .adjoint import pull_back
from .leg import Leg
from .march import March, Summary
from .sensitivity import ProbedStepper
from .stepper import StateStepper, Stepper
from .system import System


def march_shapes(leg: Leg, row_size: int) -> tuple[jax.ShapeDtypeStruct, Summary]:
    count: Any = jax.ShapeDtypeStruct((), jnp.int32)
    rows = jax.ShapeDtypeStruct((len(leg.targets), row_size), leg.y0.dtype)
    return rows, Summary(*[count] * len(Summary._fields))


def march_all(
    stepper: Stepper, members: Members[Leg]
) -> tuple[Float[Array, "members n f"], Summary]:
    legs = members.tree
    return run_lanes(
        March(stepper), members, members.width(lanes_for(legs.y0.shape[-1])), legs.targets.shape[-1]
    )


@dataclasses.dataclass(frozen=True)
class ValueSweep:
    """The state at each target. Derivatives are those of a frozen mesh, with the default method."""

    system: System
    method: Method

    @property
    def functions(self) -> tuple[Any, ...]:
        return (self.system.field,)

    def refined(self, perturbed: tuple[int, ...], /) -> "ValueSweep":
        return self

    def result_shapes(self, leg: Leg, /) -> tuple[jax.ShapeDtypeStruct, Summary]:
        return march_shapes(leg, len(leg.y0))

    def run(self, members: Members[Leg], /) -> tuple[Float[Array, "members n d"], Summary]:
        return march_all(StateStepper(self.system, self.method), members)

    def forward(
        self, members: Members[tuple[Leg, Summary]], perturbed: tuple[int, ...], /
    ) -> Float[Array, "members n d"]:
        ys, _ = march_all(self._stepper(members, perturbed), _as_far_as_reached(members))
        # The product makes the derivative of a missing output NaN as well.
        return ys * jnp.where(jnp.isnan(ys), jnp.nan, 1).astype(ys.dtype)

    def backward(
        self,
        members: Members[tuple[Leg, Summary]],
        perturbed: tuple[int, ...],
        wanted: tuple[int, ...],
        cotangent: Float[Array, "members n d"],
        /,
    ) -> list[Array]:
        march = March(self._stepper(members, perturbed))
        cost = jnp.broadcast_to(members.tree[1].num_steps, members.size)
        return pull_back(march, _as_far_as_reached(members), wanted, cotangent, cost)

    def _stepper(
        self, members: Members[tuple[Leg, Summary]], perturbed: tuple[int, ...]
    ) -> Stepper:
        if not self.system.field.has_forward_derivative:
            return StateStepper(self.system, PowerSeriesGP())
        numbers = members.tree[0].leaf_numbers().params
        return ProbedStepper(self.system, tuple(i for i, n in enumerate(numbers) if n in perturbed))


def _as_far_as_reached(members: Members[tuple[Leg, Summary]]) -> Members[Leg]:
    """Legs that stop at their last output reached, and so keep clear of whatever ended them."""
    leg, summary = members.tree
    varies = members.flags[0]._replace(num_targets=True)
    leg = leg.for_second_pass(jnp.broadcast_to(summary.reached, members.size))
    return Members(leg, tuple(jax.tree.leaves(varies)), members.size, members.on_cpu)
