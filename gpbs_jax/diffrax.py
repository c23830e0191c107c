"""A solver for `diffrax.diffeqsolve`. It needs the `diffrax` extra."""

import math
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ._flatten import Layout
from ._methods.power_series import assess, table_weights
from ._ode import interpolant
from ._rules.symmetric import ModifiedMidpoint, Segment

__all__ = ["BulirschStoer"]


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any
    t1: Any
    y0: PyTree
    coefficients: PyTree

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        share = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return jax.tree.map(
            lambda y0, series: y0 + interpolant.evaluate(series, share.astype(y0.dtype)),
            self.y0,
            self.coefficients,
        )


class BulirschStoer(diffrax.AbstractAdaptiveSolver):
    """Gragg's modified midpoint rule, extrapolated by the power-series GP, as one diffrax step.

    The GP's deviation is the error estimate that the step size controller sees. The interpolant
    passes through side steps of full order, which are computed only if it is used.

    Attributes:
        levels: From 3 to 7, for order 6 to 14. Five suits tolerances from 1e-5 to 1e-9.
    """

    levels: int = eqx.field(default=5, static=True)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Interpolation

    def __check_init__(self) -> None:
        if self.levels not in range(3, 8):
            raise ValueError(f"levels must be an integer from 3 to 7; got {self.levels!r}.")

    def order(self, terms: Any) -> int:
        return 2 * self.levels

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Any,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, diffrax.RESULTS]:
        layout, control, rule = Layout.of(y0), terms.contr(t0, t1), ModifiedMidpoint()
        y, levels = layout.flatten(y0), self.levels

        def unflatten(flat: Array) -> PyTree:
            return jax.tree.map(lambda x, like: x.astype(like.dtype), layout.unflatten(flat), y0)

        def field(share: Array, y: Array, _: None) -> Array:
            """The field, with the step as the unit of time."""
            t = jnp.minimum(t0 + share.astype(jnp.result_type(t0, float)) * (t1 - t0), t1)
            return layout.flatten(terms.vf_prod(t, unflatten(y), args, control))

        zero = jnp.zeros((), y.dtype)
        slope = field(zero, y, None)

        def tabulate(share: Float[Array, ""]) -> Float[Array, "levels d"]:
            segment = Segment(zero, share, y, slope, None)
            counts = rule.stride * jnp.arange(1, levels + 1)
            values = lax.map(
                lambda n: rule.increment(field, segment, n, rule.stride * levels), counts
            )
            weights = jnp.asarray(table_weights(levels)[-1], y.dtype)
            return _weigh(weights, values - values[-1:]).at[0].add(values[-1])

        table = tabulate(zero + 1)
        # The controller keeps the tolerance to itself, so components are weighed by their size.
        size = jnp.abs(y) + jnp.abs(table[0])
        unit = jnp.finfo(y.dtype).eps ** 0.5 * (size + jnp.mean(size)) + jnp.finfo(y.dtype).tiny
        attempt = assess(lax.stop_gradient(table), jnp.int32(levels), rule.stride, lambda _: unit)
        # The second test: dropping the coarsest level moves the mean by d_(k-1) / (k!)^2.
        error = jnp.maximum(attempt.std, jnp.abs(table[-1]) / math.factorial(levels) ** 2)

        nodes, to_coefficients = (jnp.asarray(x, y.dtype) for x in interpolant.hermite(levels + 2))
        inner = jax.vmap(tabulate)(nodes[1:-1])[:, 0]
        increments = jnp.concatenate([jnp.zeros_like(table[:1]), inner, table[:1]])
        slopes = jax.vmap(field)(nodes[1:], y[None] + increments[1:], None)
        coefficients = _weigh(to_coefficients, jnp.concatenate([increments, slope[None], slopes]))
        dense = {"y0": y0, "coefficients": unflatten(coefficients)}
        return unflatten(y + table[0]), unflatten(error), dense, None, diffrax.RESULTS.successful


def _weigh(weights: Float[Array, "m k"], rows: Float[Array, "k d"]) -> Float[Array, "m d"]:
    return jnp.matmul(weights, rows, precision="highest")
