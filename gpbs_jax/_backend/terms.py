"""A sum of traced functions, which can do whatever all of them can."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import add_up
from .function import Function


@dataclasses.dataclass(frozen=True)
class Terms:
    """The functions share one tuple of consts, and come first in it. See `Function`."""

    functions: tuple[Function, ...]

    def __call__(self, *inputs: Any) -> Array:
        return add_up(function(*inputs) for function in self.functions)

    def supports_jvp(self, indices: tuple[int, ...]) -> bool:
        return all(function.supports_jvp(indices) for function in self.functions)

    def supports_vjp(self, indices: tuple[int, ...]) -> bool:
        return all(function.supports_vjp(indices) for function in self.functions)

    def jacobian(self, fn: Callable[[Array], Array], y: Float[Array, " d"]) -> Float[Array, "d d"]:
        """Of a function that calls these, by whatever means they allow."""
        basis = jnp.eye(len(y), dtype=y.dtype)

        def each(line: Callable[[Array], Array]) -> Array:
            return jax.vmap(line)(basis) if self.can_be_mapped else lax.map(line, basis)

        if self.has_forward_derivative:
            return each(lambda tangent: jax.jvp(fn, (y,), (tangent,))[1]).T
        pull = jax.vjp(fn, y)[1]
        return each(lambda cotangent: pull(cotangent)[0])

    def depends_on_argument(self, argument: int) -> bool:
        return any(function.depends_on_argument(argument) for function in self.functions)

    @property
    def has_forward_derivative(self) -> bool:
        return self.supports_jvp(())

    @property
    def can_be_mapped(self) -> bool:
        return all(function.can_be_mapped for function in self.functions)

    @property
    def has_large_products(self) -> bool:
        return any(function.has_large_products for function in self.functions)

    @property
    def may_be_periodic(self) -> bool:
        return any(function.may_be_periodic for function in self.functions)

    @property
    def size(self) -> int:
        return self.functions[0].size

    @property
    def num_parameters(self) -> int:
        return sum(function.num_parameters for function in self.functions)

    @property
    def num_equations(self) -> int:
        return sum(function.num_equations for function in self.functions)

    @property
    def cost_in_additions(self) -> float:
        return sum(function.cost_in_additions for function in self.functions)
