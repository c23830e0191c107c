"""The entry point for integrals, and its result."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._backend.jit import cached_jit, with_floats_traced
from .._backend.primitive import bind
from .._methods.base import Method
from .._stats import Stats
from .._status import Status, raise_on_failure, warn_beyond_precision, warn_on_failure
from . import inputs
from .job import Quadrature


class Integral(eqx.Module):
    """The result of `integrate`. `value` and `std` have the structure of the integrand's result."""

    value: PyTree
    """NaN if the end of the interval was not reached, or the integral seems to diverge."""
    std: PyTree
    """One standard deviation of the error: real, on the cautious side, and not differentiated."""
    status: Int[Array, ""]
    stats: Stats

    @property
    def success(self) -> Bool[Array, ""]:
        return self.status == Status.SUCCESS

    def raise_on_failure(self) -> None:
        """Raise RuntimeError, with the likely cause and a remedy, unless every member succeeded."""
        raise_on_failure(self.status)


def integrate(
    f: Callable[[Any, Any], PyTree],
    a: Float[ArrayLike, ""],
    b: Float[ArrayLike, ""],
    args: PyTree = None,
    *,
    rtol: Float[ArrayLike, ""] | None = None,
    atol: PyTree = None,
    method: Method | None = None,
    max_steps: Int[ArrayLike, ""] = inputs.DEFAULT_MAX_STEPS,
    breakpoints: Float[ArrayLike, " n"] | Sequence[Float[ArrayLike, ""]] | None = (),
) -> Integral:
    """Integrate `f(x, args)` over x from a to b.

    Every mode of differentiation works, in `args`, in values that `f` closes over, in the limits
    and in the breakpoints. A derivative that does not converge is NaN.

    Args:
        f: A function of a scalar x that returns a number, an array or a PyTree, real or complex. It
            may be singular or NaN at a limit or a breakpoint.
        a: The lower limit, which may be infinite or above `b`.
        b: The upper limit, which may be infinite.
        args: Any PyTree, passed to `f`.
        rtol: Success means that twice `std` is within `max(atol, rtol * abs(value))` in every
            component. The default is 1e-10 in float64 and 1e-5 in float32.
        atol: A number, or a PyTree like the result. The default is 1e-12 in float64 and 1e-5 in
            float32.
        method: `PowerSeriesGP()` by default.
        max_steps: The most segments to try. The search that follows a blank pass is extra, and is
            brief if this is 512 or less.
        breakpoints: Points where `f` jumps, peaks or is singular, in any order. Those outside the
            interval are ignored.

    Raises:
        ValueError: If a concrete argument is invalid. A traced one gives `Status.INVALID_INPUT`.
    """
    request = inputs.check(
        f,
        a,
        b,
        args,
        rtol=rtol,
        atol=atol,
        method=method,
        max_steps=max_steps,
        breakpoints=breakpoints,
    )
    result = with_floats_traced(lambda x: _integrate(request._replace(args=x)), args)
    if isinstance(rtol, float):
        warn_beyond_precision(rtol, jax.tree.leaves(result.std)[0].dtype)
    warn_on_failure(result.status)
    return result


@cached_jit
def _integrate(request: inputs.Request) -> Integral:
    integrand, layout, problem = inputs.flatten(request)
    value, summary = bind(Quadrature(integrand, request.method, layout), problem)
    stats = Stats(summary.num_steps, summary.num_rejected, summary.num_evaluations)
    return Integral(
        layout.unflatten(value), layout.unflatten_sizes(summary.std), summary.status, stats
    )
