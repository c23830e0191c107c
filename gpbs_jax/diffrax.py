"""A solver for `diffrax.diffeqsolve`. It needs the `diffrax` extra.

One diffrax step is one extrapolated step of Gragg's rule, with the step as the unit of time.
diffrax's controller keeps the tolerance to itself, so every test that `solve` would make of a step
is here turned into one error estimate for each component.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from numpy.polynomial import chebyshev, legendre

from ._flatten import Layout
from ._methods.base import rms
from ._methods.power_series import FixedLevels
from ._schemes.extrapolated import extrapolate_levels
from ._schemes.interpolant import evaluate_chebyshev
from ._schemes.picard import Picard
from ._schemes.rules import Levels, ModifiedMidpoint
from ._schemes.system import Segment
from ._schemes.tolerance import SegmentTolerance

__all__ = ["BulirschStoer"]

# With no tolerance to measure it against, the rule's guard has failed if it is over _GUARD_MARGIN
# times the step's own error. On smooth problems it seldom is.
_GUARD_MARGIN = 10.0
# Off the levels' grids, the field differs from its posterior mean by up to a few thousand times the
# error of a step. So _DEFECT_FRACTION of that difference counts as error, and all of a gross one.
_DEFECT_FRACTION = 1e-4
# A control's slope is sampled at least _KNOT_MARGIN * eps * |t| inside the step. Constant steps
# gather one rounding each, which mostly cancel.
_KNOT_MARGIN = 32

_TERM_OR_NOISE = diffrax.AbstractTerm, diffrax.AbstractBrownianPath


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any
    t1: Any
    y0: PyTree
    coefficients: PyTree

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        fraction = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return jax.tree.map(
            lambda y0, series: y0 + evaluate_chebyshev(series, fraction.astype(y0.dtype)),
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
        layout, rule = Layout.of(y0), ModifiedMidpoint()
        rate, missed = _control_rate(terms, t0, t1, self.levels)
        y, method = layout.flatten(y0), FixedLevels(self.levels)

        def unflatten(flat: Array) -> PyTree:
            return jax.tree.map(lambda x, like: x.astype(like.dtype), layout.unflatten(flat), y0)

        def field(fraction: Array, y: Array, _: None) -> Array:
            """The field, with the step as the unit of time."""
            fraction = fraction.astype(jnp.result_type(t0, float))
            t = jnp.minimum(t0 + fraction * (t1 - t0), t1)
            return layout.flatten(terms.vf_prod(t, unflatten(y), args, rate(fraction)))

        zero = jnp.zeros((), y.dtype)
        segment = Segment(zero, zero + 1, y, field(zero, y, None), None)
        levels = Levels(rule, field, segment, keeps_samples=True, is_reversible=True)
        increment, error = _step(levels, method)
        if missed is not None:
            error += jnp.abs(lax.stop_gradient(layout.flatten(terms.vf_prod(t0, y0, args, missed))))

        def side_step(fraction: Float[Array, ""]) -> Float[Array, " d"]:
            shorter = Levels(rule, field, segment._replace(length=fraction), is_reversible=True)
            return method.extrapolate(shorter, self.levels, layout.dtype)[0]

        nodes, to_series = (jnp.asarray(x, y.dtype) for x in _hermite(self.levels + 2))
        increments = jnp.vstack([jnp.zeros_like(y), lax.map(side_step, nodes[1:-1]), increment])
        slopes = lax.map(lambda x: field(x[0], y + x[1], None), (nodes[1:], increments[1:]))
        data = jnp.vstack([increments, segment.slope, slopes])
        dense = {
            "y0": y0,
            "coefficients": unflatten(jnp.matmul(to_series, data, precision="highest")),
        }
        return unflatten(y + increment), unflatten(error), dense, None, diffrax.RESULTS.successful


def _control_rate(
    terms: Any, t0: Any, t1: Any, levels: int
) -> tuple[Callable[..., PyTree], PyTree]:
    """The control's derivative in the fraction of a step, and the change that is not seen in that.

    The second is a jump in the control, or a bend that the step is too long for. It is spread over
    the step, and counts as error.
    """
    chord = terms.contr(t0, t1)
    if _follows_chords(terms):
        return lambda _: chord, None
    info = jnp.finfo(jnp.result_type(t0, float))
    t0, t1 = jnp.asarray(t0, info.dtype), jnp.asarray(t1, info.dtype)
    # A step may end on a knot, or a few roundings past it, and must see its own side's slope.
    margin = _KNOT_MARGIN * info.eps * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
    margin = lax.stop_gradient(jnp.minimum(margin, (t1 - t0) / 4))

    def derivative(fraction: Float[Array, ""]) -> PyTree:
        t = t0 + fraction * (t1 - t0)
        t += lax.stop_gradient(jnp.clip(t, t0 + margin, t1 - margin) - t)
        return jax.jvp(lambda t: terms.contr(t0, t), (t,), (t1 - t0,))[1]

    nodes, weights = legendre.leggauss(levels)

    def rest(whole: Array, rates: Array) -> Array:
        return whole - jnp.tensordot(
            jnp.asarray(weights / 2, rates.dtype), rates, 1, precision="highest"
        )

    missed = jax.tree.map(
        rest, chord, lax.map(derivative, jnp.asarray((nodes + 1) / 2, info.dtype))
    )
    return lambda fraction: jax.tree.map(jnp.add, derivative(fraction), missed), missed


def _follows_chords(term: Any) -> bool:
    """Whether a term's control is the time, or a Brownian path, which has no derivative."""
    parts = jax.tree.leaves(term, lambda x: x is not term and isinstance(x, _TERM_OR_NOISE))
    parts = [x for x in parts if isinstance(x, _TERM_OR_NOISE)]
    is_plain = isinstance(term, diffrax.ODETerm | diffrax.AbstractBrownianPath)
    return is_plain or bool(parts) and all(map(_follows_chords, parts))


def _step(levels: Levels, method: FixedLevels) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The increment, and every test of it as one error for each component."""
    segment = lax.stop_gradient(levels.segment)
    # In place of a tolerance, components are weighed by their size.
    size, rtol = jnp.abs(segment.y) + jnp.abs(segment.slope), jnp.finfo(segment.y.dtype).eps ** 0.5
    atol = jnp.full_like(size, rtol * jnp.mean(size))
    tolerance = SegmentTolerance(segment.y, rtol + 0 * segment.t, atol, rtol + 0 * segment.t)
    extrapolation = extrapolate_levels(levels, method, tolerance)
    attempt, guard = lax.stop_gradient(extrapolation)
    unit = tolerance(attempt.mean)
    error = attempt.std * jnp.nan_to_num(attempt.error / rms(attempt.std / unit), nan=1)
    error = jnp.maximum(error, jnp.where(guard > _GUARD_MARGIN * attempt.error, guard * unit, 0))
    # Steps that diffrax chooses may be whole periods of the field, which every level would miss.
    defect = jnp.abs(
        lax.stop_gradient(Picard(levels, method, attempt.levels).defect(attempt.samples))
    )
    error = jnp.fmax(error, defect * jnp.fmax(_DEFECT_FRACTION, defect / (size + defect)))
    return extrapolation.attempt.mean, jnp.where(jnp.isnan(attempt.std), jnp.inf, error)


@functools.cache
def _hermite(count: int) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, "2*m 2*m"]]:
    """Nodes in [0, 1], and the matrix from values and slopes there to Chebyshev coefficients."""
    x = chebyshev.chebpts2(count)
    values = chebyshev.chebvander(x, 2 * count - 1)
    slopes = 2 * chebyshev.chebval(x, chebyshev.chebder(np.eye(2 * count))).T
    return (x + 1) / 2, np.linalg.inv(np.concatenate([values, slopes]))
