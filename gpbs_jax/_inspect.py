"""Show the levels and the extrapolation on a single segment of an integral or an ODE.

The solvers keep only the outcome of each segment. `inspect_segment` treats a whole interval as one
segment, with the same base rule, method and acceptance test as a solver, and returns every level.
The result can be refitted with `Inspection.estimate`, or drawn with `gpbs_jax.plot.extrapolation`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ._backend.jit import cached_jit, with_floats_traced
from ._extrapolate import Estimate, extrapolate
from ._flatten import Layout
from ._inputs import as_numbers
from ._methods.base import Attempt, Method, Rule
from ._methods.power_series import PowerSeriesGP
from ._ode.build import choose_scheme, trace_system
from ._ode.inputs import Controls, Equation, check_controls, first_order, second_order
from ._ode.solve import solve, solve_second_order
from ._quadrature.integrate import QuadRequest, check_request, integrate, try_as_one_segment
from ._schemes.extrapolated import Extrapolated, extrapolate_levels
from ._schemes.system import Params
from ._schemes.tolerance import SegmentTolerance, rtol_for_levels

# The rows of an inspection if the method does not list its levels, which then have 1, 2, 3, ...
# times the base rule's fewest substeps. The default method never takes as many on an ODE.
_HARMONIC_LEVELS = 12


class Inspection(eqx.Module):
    """The result of `inspect_segment`. For an ODE, each value is a change of the state."""

    levels: Int[Array, ""]
    """How many levels were computed. Later rows of `counts` hold 0, and of `values` NaN."""
    counts: Int[Array, " most"]
    """The substeps of each level, in the order in which they were taken."""
    values: PyTree
    """The base rule's result at each level."""
    mean: PyTree
    """The levels extrapolated to h = 0."""
    std: PyTree
    """The standard deviation of the error in `mean`."""
    accepted: Bool[Array, ""]
    """Whether the segment meets the tolerance. If not, a solver would halve it."""
    method: Method

    def estimate(self, levels: int | None = None) -> Estimate:
        """The posterior and hyperparameters after the first `levels` levels, by default all.

        The estimate's step sizes h are fractions of the segment's length. Inside `jit`, `levels`
        must be given.
        """
        if not isinstance(self.levels, jax.core.Tracer):
            levels = int(self.levels) if levels is None else levels
            if not 2 <= levels <= self.levels:
                raise ValueError(f"levels must be from 2 to {self.levels}, not {levels}.")
        elif levels is None:
            raise TypeError("levels must be given where the number of levels is traced.")
        values = jax.tree.map(lambda x: x[:levels], self.values)
        return extrapolate(1 / self.counts[:levels].astype(float), values, self.method)


def inspect_segment(
    solver: Callable[..., Any],
    *arguments: Any,
    args: PyTree = None,
    rtol: Float[ArrayLike, ""] | None = None,
    atol: PyTree = None,
    method: Method | None = None,
) -> Inspection:
    """Try an interval as one segment, without halving it, and return every level.

    Args:
        solver: `integrate`, `solve` or `solve_second_order`.
        arguments: The solver's leading arguments: `f, a, b`, or `f, y0, (t0, t1)`, or
            `accel, q0, v0, (t0, t1)`. An integrand must be finite at both limits.
        args: Passed to the function.
        rtol: The relative tolerance for this segment.
        atol: The absolute tolerance for this segment: a number or a PyTree.
        method: `PowerSeriesGP()` by default.
    """
    expected = {integrate: 3, solve: 3, solve_second_order: 4}.get(solver)
    if expected is None:
        raise TypeError(f"solver must be integrate, solve or solve_second_order, not {solver!r}.")
    if len(arguments) != expected:
        raise TypeError(f"{solver.__name__} takes {expected} arguments here; pass args by name.")
    if not isinstance(method, Method | None):
        raise TypeError(
            f"method must be a way to extrapolate, such as Polynomial(), not {method!r}."
        )
    method = PowerSeriesGP() if method is None else method
    f, *state, ts = arguments
    if solver is integrate:
        _, a, b = arguments
        limits = as_numbers("a", a), as_numbers("b", b)
        if any(isinstance(x, np.ndarray) and np.any(np.isinf(x)) for x in limits):
            raise ValueError("a and b must be finite to be one segment.")
        request = check_request(QuadRequest(f, a, b, args, rtol, atol, method))
        return with_floats_traced(lambda x: _inspect_integral(request._replace(args=x)), args)

    equation, y0 = (first_order if solver is solve else second_order)(f, *state)
    controls = check_controls(equation.state.dtype, Controls(ts, rtol=rtol, atol=atol))
    if len(controls.ts.high) != 2:
        raise ValueError("ts must hold the two ends of the segment.")
    return with_floats_traced(lambda x: _inspect_ode(equation, y0, x, controls, method), args)


@cached_jit
def _inspect_integral(request: QuadRequest) -> Inspection:
    return _record(*try_as_one_segment(request), request.method)


@cached_jit
def _inspect_ode(
    equation: Equation, y0: PyTree, args: PyTree, controls: Any, method: Method
) -> Inspection:
    (system, arrays), y = trace_system(equation, args), equation.state.flatten(y0)
    params = Params(jnp.sort(controls.ts.high), arrays)
    segment = system.segment(controls.start.high, controls.ts.since(controls.start)[1], y, params)
    atol = equation.flat_atol(controls.atol)
    tolerance = SegmentTolerance(y, controls.rtol, atol, rtol_for_levels(controls.rtol))

    scheme = choose_scheme(equation, method)
    assert isinstance(scheme, Extrapolated)
    levels = scheme.levels(system, segment)
    found = extrapolate_levels(levels, method, scheme.with_order(system, tolerance))
    return _record(found.attempt._replace(error=found.error), levels, equation.state, method)


def _record(attempt: Attempt, rule: Rule, layout: Layout, method: Method) -> Inspection:
    """The inspection of a method's `attempt`. Methods keep no levels, so `rule` recomputes them."""
    counts = attempt.counts
    if counts is None:
        counts = rule.stride * jnp.arange(1, _HARMONIC_LEVELS + 1, dtype=jnp.int32)
    is_used = jnp.arange(len(counts), dtype=jnp.int32) < attempt.levels
    values = lax.map(rule, jnp.where(is_used, counts, rule.stride))
    return Inspection(
        levels=attempt.levels,
        counts=jnp.where(is_used, counts, 0),
        values=layout.unflatten(jnp.where(is_used[:, None], values, jnp.nan)),
        mean=layout.unflatten(attempt.mean),
        std=layout.unflatten_sizes(attempt.std),
        accepted=attempt.error <= 1,
        method=method,
    )
