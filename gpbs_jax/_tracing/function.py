"""A user's function, traced once into a flat function of explicit arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .jaxprs import equations, reaches
from .rewrite import evaluate, is_large_product


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A traced function. Everything it closed over, `args` included, has become `consts`."""

    jaxpr: Any

    def __call__(self, *inputs: Any) -> Array:
        """The result for the arguments and then the tuple of consts, as in `f(t, y, consts)`."""
        *args, consts = inputs
        return evaluate(self.jaxpr, consts, *args)[0]

    def __deepcopy__(self, memo: Any) -> "Function":
        return self

    @functools.cached_property
    def has_forward_derivative(self) -> bool:
        """Whether forward mode works in the arguments."""
        return self.pushes(())

    def pushes(self, indices: tuple[int, ...]) -> bool:
        """Whether forward mode works in the arguments and these consts together."""

        def derivative(args: list[Array], consts: list[Array]) -> Any:
            def restricted(args: list[Array], some: dict[int, Array]) -> Array:
                return self(*args, tuple(some.get(i, x) for i, x in enumerate(consts)))

            point = args, {i: consts[i] for i in indices}
            return jax.jvp(restricted, point, point)

        shapes = [
            [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]
            for variables in (self.jaxpr.invars, self.jaxpr.constvars)
        ]
        try:
            traced = jax.make_jaxpr(derivative)(*shapes)
        except (TypeError, ValueError, NotImplementedError):
            return False
        # The JVP of a custom_vjp traces, and fails only when compiled.
        return all(equation.primitive.name != "custom_lin" for equation in equations(traced))

    @functools.cached_property
    def can_be_mapped(self) -> bool:
        """Whether `jax.vmap` over sample points is safe, and means the same as a loop."""
        names = (equation.primitive.name for equation in equations(self.jaxpr))
        return not self.jaxpr.effects and not any("callback" in name for name in names)

    def reads(self, argument: int) -> bool:
        """Whether the result may depend on the argument at this position."""
        flags = [i == argument for i in range(len(self.jaxpr.invars))]
        return any(reaches(self.jaxpr, flags))

    @functools.cached_property
    def has_large_products(self) -> bool:
        """Whether it holds a product or a convolution that is too large to be written out."""
        return any(map(is_large_product, equations(self.jaxpr)))


def trace(
    fn: Callable[[Array, Array], Array], size: int, dtype: Any
) -> tuple[Function, tuple[Array, ...]]:
    shapes = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((size,), dtype)
    closed = jax.make_jaxpr(fn)(*shapes)
    return Function(closed.jaxpr), tuple(jnp.asarray(const) for const in closed.consts)
