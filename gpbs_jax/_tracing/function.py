"""A user's function of (t, y), traced once into a flat function of explicit arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .jaxprs import equations
from .rewrite import evaluate


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A traced function. Everything it closed over, `args` included, has become `consts`."""

    jaxpr: Any

    def __call__(
        self, t: Float[Array, ""], y: Float[Array, " d"], consts: tuple[Array, ...]
    ) -> Float[Array, " e"]:
        return evaluate(self.jaxpr, consts, t, y)[0]

    @functools.cached_property
    def has_forward_derivative(self) -> bool:
        def derivative(t: Array, y: Array, *consts: Array) -> Any:
            return jax.jvp(lambda t, y: self(t, y, consts), (t, y), (t, y))

        inputs = [*self.jaxpr.invars[-2:], *self.jaxpr.constvars]
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in inputs]
        try:
            traced = jax.make_jaxpr(derivative)(*shapes)
        except (TypeError, ValueError, NotImplementedError):
            return False
        # The JVP of a custom_vjp traces, and fails only when compiled.
        return all(equation.primitive.name != "custom_lin" for equation in equations(traced))


def trace(
    fn: Callable[[Array, Array], Array], size: int, dtype: Any
) -> tuple[Function, tuple[Array, ...]]:
    shapes = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((size,), dtype)
    closed = jax.make_jaxpr(fn)(*shapes)
    return Function(closed.jaxpr), tuple(jnp.asarray(const) for const in closed.consts)
