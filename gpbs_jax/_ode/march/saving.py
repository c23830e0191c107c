"""Write a function of the state at each output, in place of the state."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._backend.function import Function
from ..._flatten import Layout
from ..._schemes.system import Params, System
from .problem import Leg


@dataclasses.dataclass(frozen=True)
class Saving:
    function: Function
    """Of an output's number and the state. Number `count` stands for t0."""
    count: int
    """Of the outputs. Any later targets are wanted as states."""
    layout: Layout

    def __call__(
        self, system: System, number: Int[Array, ""], y: Float[Array, " d"], params: Params
    ) -> Float[Array, " m"]:
        """One row, with a copy for each that the system has."""
        index = jnp.minimum(number, self.count - 1).astype(y.dtype)
        widened = system.widen(lambda _, y, params: self.function(index, y, params.consts))
        return widened(index, system.split(y), params).ravel()

    def rows(
        self, system: System, leg: Leg, numbers: Int[Array, " n"], ys: Float[Array, "n d"]
    ) -> Float[Array, "n m"]:
        def one(output: tuple[Array, Array]) -> Array:
            return self(system, *output, Params(leg.side.windows[0], leg.params))

        outputs = numbers, ys
        return jax.vmap(one)(outputs) if self.function.can_be_mapped else lax.map(one, outputs)

    def width(self, system: System) -> int:
        return system.copies * self.function.size


def first_extremes(system: System, leg: Leg) -> Float[Array, "2 d"]:
    """What siblings need of states that are not kept: the least, and the most of each component."""
    return jnp.tile(jnp.abs(lax.stop_gradient(system.state(leg.y0)))[None], (2, 1))


def next_extremes(
    system: System,
    leg: Leg,
    extremes: Float[Array, "2 d"],
    is_due: Bool[Array, " n"],
    ys: Float[Array, "n d"],
) -> Float[Array, "2 d"]:
    """It is enough to look at the first of the outputs that are read together."""
    (least, most), y = extremes, jnp.abs(lax.stop_gradient(system.state(ys[0])))
    atol = system.state(leg.settings.atol)
    is_less = jnp.max(in_units(y, atol)) < jnp.max(in_units(least, atol))
    new = jnp.stack([jnp.where(is_less, y, least), jnp.maximum(y, most)])
    return jnp.where(is_due[0], new, extremes)


def in_units(sizes: Array, atol: Array) -> Array:
    return jnp.where(sizes == 0, 0, sizes / atol)
