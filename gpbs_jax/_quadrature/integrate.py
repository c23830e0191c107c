"""The entry point for integrals, from the user's arguments to the loop and back.

`integrate` checks its arguments, traces `f` into a function of flat real vectors, and cuts the
interval into the half-intervals of a `QuadProblem`. `Quadrature` then has the back end run the loop
of `loop.py` on that problem, or on a batch of them, and defines the derivatives of the result.
`try_as_one_segment` serves `inspect_segment`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._backend.function import Function
from .._backend.jaxprs import equations
from .._backend.jit import cached_jit, with_floats_traced
from .._backend.lanes import Members, run_lanes
from .._backend.primitive import bind
from .._flatten import Layout, stack_lists
from .._inputs import as_numbers, check_signature
from .._methods.base import Attempt, Method
from .._methods.power_series import PowerSeriesGP
from .._status import Stats, Status, raise_on_failure, warn_beyond_precision, warn_on_failure
from . import mesh, rule
from . import tail as tails
from .integrand import Integrand, split_leaves
from .loop import QuadInputs, QuadLoop, QuadSummary
from .mesh import QuadProblem, QuadSegment
from .tail import Tail

# The default (rtol, atol): about 100 times the rounding error of an oscillatory integral of size 1.
_DEFAULT_TOLERANCES = {np.dtype(np.float32): (1e-5, 1e-5), np.dtype(np.float64): (1e-10, 1e-12)}
# Enough for about 5,000 periods, or 80 undeclared jumps, at the default tolerance.
_DEFAULT_MAX_STEPS = 8192
# A step keeps about _NUMBERS_PER_COMPONENT at work for each component of the integrand: its
# samples, and the sums of them. The back end chooses from that how many members to step together.
_NUMBERS_PER_COMPONENT = 256
# A step is mostly overhead until about _MEMBERS_AT_ONCE integrals share it.
_MEMBERS_AT_ONCE = 64


class Integral(eqx.Module):
    """The result of `integrate`. `value` and `std` have the structure of the integrand's result."""

    value: PyTree
    """NaN if the end of the interval was not reached, or the integral seems to diverge."""
    std: PyTree
    """One standard deviation of the error: real, on the cautious side, and not differentiated."""
    status: Int[Array, ""]
    """A `Status`, which says why an integral failed."""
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
    max_steps: Int[ArrayLike, ""] = _DEFAULT_MAX_STEPS,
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
        max_steps: The most segments to try. If `f` seems to be zero, a search for a missed peak
            is extra. That search is brief if `max_steps` is 512 or less.
        breakpoints: Points where `f` jumps, peaks or is singular, in any order. Those outside the
            interval are ignored.

    Raises:
        TypeError: If `f` or `method` is of the wrong kind, or a number is not real.
        ValueError: If a concrete argument is invalid. A traced one gives `Status.INVALID_INPUT`.
    """
    request = check_request(QuadRequest(f, a, b, args, rtol, atol, method, max_steps, breakpoints))
    result = with_floats_traced(lambda x: _integrate(request._replace(args=x)), args)
    if isinstance(rtol, float):
        warn_beyond_precision(rtol, jax.tree.leaves(result.std)[0].dtype)
    warn_on_failure(result.status)
    return result


class QuadRequest(NamedTuple):
    """The arguments of `integrate`."""

    f: Callable[[Any, Any], PyTree]
    a: Any
    b: Any
    args: PyTree
    rtol: Any
    atol: PyTree
    method: Any
    max_steps: Any = _DEFAULT_MAX_STEPS
    breakpoints: Any = None


@cached_jit
def _integrate(request: QuadRequest) -> Integral:
    integrand, problem = _flatten(request)
    value, (std, status, stats) = bind(Quadrature(integrand, request.method), problem)
    layout = integrand.layout
    return Integral(layout.unflatten(value), layout.unflatten_sizes(std), status, stats)


# From the user's arguments to a flat problem.


def check_request(request: QuadRequest) -> QuadRequest:
    """The request with its numbers as arrays, so that new values do not recompile.

    A concrete value that is wrong raises an error here. A traced one is caught by the loop.
    """
    check_signature("f", request.f, "f(x, args)", 2)
    method = PowerSeriesGP() if request.method is None else request.method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be a way to extrapolate, such as Polynomial(), not {method!r}."
        )
    request = request._replace(atol=stack_lists(request.atol), method=method)
    for name in ("a", "b", "rtol", "max_steps"):
        if np.ndim(getattr(request, name)):
            raise ValueError(f"{name} must be a scalar. Use jax.vmap for many integrals.")

    def require(name: str, requirement: str, holds: Callable[[np.ndarray], Any]) -> None:
        for leaf in jax.tree.leaves(getattr(request, name)):
            # `as_numbers` takes neither Booleans nor integers beyond 64 bits.
            needs_float = isinstance(leaf, int) or getattr(leaf, "dtype", None) == np.bool_
            numbers = as_numbers(name, leaf * 1.0 if needs_float else leaf)
            if isinstance(numbers, np.ndarray) and not np.all(holds(numbers)):
                raise ValueError(f"{name} must be {requirement}, not {leaf!r}.")

    for name in ("a", "b", "breakpoints"):
        require(name, "real and not NaN", lambda x: ~np.isnan(x))
    for name in ("rtol", "atol"):
        require(name, "real and not negative", lambda x: x >= 0)
    require("max_steps", "a positive whole number", lambda x: (x >= 1) & (x % 1 == 0))
    max_steps = request.max_steps
    if not isinstance(max_steps, Tracer):
        max_steps = min(max_steps, np.iinfo(np.int32).max)

    points = request.breakpoints
    if not isinstance(points, list | tuple | None):
        points = jnp.atleast_1d(_as_float(points))
    elif points:
        points = jnp.stack([_as_float(x) for x in points])
    else:
        points = jnp.broadcast_to(0.0, (0,))
    if points.ndim != 1:
        raise ValueError(f"breakpoints must be a vector, but has shape {points.shape}.")
    return request._replace(
        a=_as_float(request.a),
        b=_as_float(request.b),
        rtol=jax.tree.map(_as_float, request.rtol),
        atol=jax.tree.map(_as_float, request.atol),
        max_steps=jnp.asarray(max_steps).astype(jnp.int32),
        breakpoints=points,
    )


def _as_float(x: Any) -> Array:
    """A floating array. A Python number stays weakly typed, so as not to widen a float32 `f`."""
    return jnp.asarray(float(x)) if isinstance(x, int | float) else jnp.asarray(x) * 1.0


def _flatten(request: QuadRequest) -> tuple[Integrand, QuadProblem]:
    """The traced `f` and the problem, both in the precision of the result of `f`."""
    with jax.numpy_dtype_promotion("standard"):
        x = request.a + request.b
        x = x if x.dtype.itemsize >= 4 else x.astype(jnp.float32)

    def evaluate(x: Float[Array, ""]) -> PyTree:
        value = jax.tree.map(jnp.asarray, stack_lists(request.f(x, request.args)))
        if not sum(leaf.size for leaf in jax.tree.leaves(value)):
            raise ValueError(f"f must return at least one number, not {value!r}.")
        return value

    def floating_zeros(leaf: Any) -> Array:
        """A result that is an integer or a Python number takes the precision of the limits."""
        if jnp.issubdtype(leaf.dtype, jnp.inexact) and not leaf.weak_type:
            return jnp.zeros(leaf.shape, leaf.dtype)
        return jnp.zeros(leaf.shape, jnp.result_type(x, 1j if leaf.dtype.kind == "c" else 1.0))

    layout = Layout.of(jax.tree.map(floating_zeros, jax.eval_shape(evaluate, x)))
    dtype = layout.dtype
    point = jax.ShapeDtypeStruct((), dtype)
    function, parameters = Function.trace(lambda x: layout.flatten(evaluate(x)), point)

    rtol, atol = _DEFAULT_TOLERANCES[dtype]
    rtol = jnp.asarray(rtol if request.rtol is None else request.rtol, dtype)
    try:
        atol = layout.flatten_sizes(atol if request.atol is None else request.atol)
    except (ValueError, TypeError) as error:
        raise ValueError(f"atol must be a number or be shaped like f's result: {error}") from None
    rtol, atol = lax.stop_gradient((rtol, atol))
    halves = mesh.cut(*(x.astype(dtype) for x in (request.a, request.b, request.breakpoints)))
    problem = QuadProblem(halves, parameters, rtol, atol, request.max_steps)
    return Integrand(function, layout), problem


# The integral and its derivatives, as the back end sees them.


@dataclasses.dataclass(frozen=True)
class Quadrature:
    """A batch of integrals as one differentiable operation. One problem of a batch is a *member*.

    The back end calls `run` for the values. JAX cannot reverse a while loop, and no mesh is stored,
    so for a derivative the back end calls `forward_mode` or `reverse_mode`, which run the loop
    again. That run holds the derivatives of f to the tolerance as well (see `integrand.py`), and
    always uses the default method. Each segment that it accepts adds the derivative of
    `_segment_integral`.
    """

    integrand: Integrand
    """The user's function alone, without derivatives."""
    method: Method
    order: int = 0
    """The order of the highest derivative that is being taken."""
    perturbed: tuple[int, ...] = ()
    """The indices of the leaves of the `QuadProblem` in which derivatives are being taken."""

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self.integrand.function,)

    def for_derivative(self, perturbed: tuple[int, ...], /) -> "Quadrature":
        """The operation to use once the leaves in `perturbed` are differentiated one more time."""
        leaves = tuple(sorted({*self.perturbed, *perturbed}))
        return dataclasses.replace(self, order=self.order + 1, perturbed=leaves)

    def result_shapes(self, problem: QuadProblem, /) -> tuple[Any, QuadSummary]:
        """The shapes of one member's part of the result of `run`."""
        vector: Any = jax.ShapeDtypeStruct((self.integrand.size,), self.integrand.layout.dtype)
        count: Any = jax.ShapeDtypeStruct((), jnp.int32)
        return vector, QuadSummary(vector, count, Stats(count, count, count))

    def run(self, members: Members[QuadProblem], /) -> tuple[Array, QuadSummary]:
        """Each member's integral and summary. A component with no finite std is NaN."""
        loop = QuadLoop(self.integrand, self.method)
        value, summary, _ = self._run_loop(loop, members.map(QuadInputs))
        is_known = jnp.isfinite(summary.std)
        std = jnp.where(is_known, summary.std, jnp.nan)
        return jnp.where(is_known, value, jnp.nan), summary._replace(std=std)

    def forward_mode(self, members: Members[Any], /) -> Float[Array, "members d"]:
        """The integrals, in a form whose forward derivatives are accurate, or else NaN.

        Each member is a pair: its problem, and its summary from `run`.
        """

        def term(integrand: Integrand, inputs: QuadInputs, segment: QuadSegment, tail: Tail) -> Any:
            return _segment_integral(integrand, inputs.problem, segment, tail)

        total, is_usable = self._sum_over_mesh(term, members.map(lambda x: QuadInputs(*x)))
        # A product with NaN, unlike a selection of NaN, reaches the tangents too.
        return total * jnp.where(is_usable, 1, jnp.nan).astype(total.dtype)[:, None]

    def reverse_mode(
        self, members: Members[Any], wanted: tuple[int, ...], cotangent: Array, /
    ) -> list[Array]:
        """`cotangent` times the Jacobian of `forward_mode`, for each `wanted` leaf."""

        def term(integrand: Integrand, inputs: QuadInputs, segment: QuadSegment, tail: Tail) -> Any:
            leaves, rebuild = split_leaves(inputs.problem, wanted)
            _, pullback = jax.vjp(
                lambda x: _segment_integral(integrand, rebuild(x), segment, tail), leaves
            )
            (gradients,) = pullback(inputs.cotangent)
            # Terms may cancel, so they are summed in at least the precision of the integral.
            return [x.astype(jnp.promote_types(x.dtype, cotangent.dtype)) for x in gradients]

        cotangents = members.holding(cotangent, varies=True)
        inputs = members.map(lambda x, c: QuadInputs(*x, cotangent=c), cotangents)
        totals, is_usable = self._sum_over_mesh(term, inputs)
        # A failed member gives NaN if the loss uses it, and zero if its cotangent is zero.
        on_failure = jnp.where(jnp.any(cotangent != 0, axis=1), jnp.nan, 0)

        def finish(index: int, total: Array) -> Array:
            per_member = (slice(None), *[None] * (total.ndim - 1))
            factor = on_failure.astype(total.dtype)[per_member]
            failed = jnp.where(factor == 0, 0, total * factor)
            total = jnp.where(is_usable[per_member], total, failed)
            total = total if members.varies[index] else total.sum(0)
            return total.astype(jax.tree.leaves(members.tree)[index].dtype)

        return list(map(finish, wanted, totals))

    def _sum_over_mesh(
        self, term: Callable[..., PyTree], members: Members[QuadInputs]
    ) -> tuple[PyTree, Bool[Array, " members"]]:
        """The sum of `term` over a mesh that resolves the derivatives, and where that succeeded."""
        integrand = self.integrand
        # Control tangents need forward mode. With a custom_vjp, f alone determines the mesh.
        if all(x.primitive.name != "custom_vjp_call" for x in equations(integrand.function.jaxpr)):
            one_problem = jax.tree.map(
                lambda x, varies: jax.ShapeDtypeStruct(x.shape[1:] if varies else x.shape, x.dtype),
                members.tree.problem,
                members.flags.problem,
            )
            integrand = integrand.for_derivatives(self.perturbed, self.order, one_problem)

        if integrand.is_weighted:
            # An extra run, on the mesh of f, measures the effect of each parameter.
            def effects(inputs: Any, segment: QuadSegment, tail: Tail) -> tuple[Array, ...]:
                # The tolerance is the one size that each component is sure to have in its own unit.
                size = jnp.fmax(inputs.problem.atol, inputs.summary.std)
                unit = size / jnp.finfo(size.dtype).eps
                return integrand.effects(inputs.problem, segment, unit)

            loop = QuadLoop(self.integrand, PowerSeriesGP(), effects)
            _, _, measured = self._run_loop(loop, lax.stop_gradient(members))
            members = members.map(
                lambda inputs, x: inputs._replace(problem=inputs.problem._replace(effects=x)),
                members.holding(measured, varies=True),
            )

        loop = QuadLoop(integrand, PowerSeriesGP(), functools.partial(term, integrand))
        _, summary, total = self._run_loop(loop, members)
        return total, _has_finished(members.tree.summary) & _has_finished(summary)

    @staticmethod
    def _run_loop(loop: QuadLoop, members: Members[Any]) -> tuple[Array, QuadSummary, PyTree]:
        """`QuadLoop.summary` of every member, once its loop has stopped."""
        working_size = _NUMBERS_PER_COMPONENT * loop.integrand.size
        _, summaries = run_lanes(loop, members, working_size, max_together=_MEMBERS_AT_ONCE)
        return summaries


def _segment_integral(
    integrand: Integrand, problem: QuadProblem, segment: QuadSegment, tail: Tail
) -> Float[Array, " d"]:
    """What an accepted segment and its tail add to the integral, as a function of `problem`."""
    # A derivative may be NaN at an endpoint. The rule ignores that sample, so it is taken nearby.
    nodes = jnp.asarray(rule.NODES, integrand.layout.dtype)
    nodes = jnp.where(segment.touches_endpoint & (nodes == 0), nodes[rule.NEAR_INDEX], nodes)
    mean, blocks = rule.integrals(integrand.sample_f(problem, segment, nodes), segment)
    value = mean + tails.evaluate(blocks, tail.model[: integrand.layout.size])
    if not integrand.derivatives or integrand.is_combined:
        return value
    # This polynomial is zero, but its derivatives along the control tangents are the corrections.
    displacement = integrand.displacement(problem, segment)
    return value + integrand.taylor_polynomial(tail.correction, displacement)


def _has_finished(summary: Any) -> Bool[Array, "*members"]:
    """Whether a run with this `QuadSummary` succeeded, or missed its tolerance only by rounding."""
    is_close = (summary.status == Status.PRECISION) & jnp.all(jnp.isfinite(summary.std), axis=-1)
    return (summary.status == Status.SUCCESS) | is_close


# Inspection.


def try_as_one_segment(request: QuadRequest) -> tuple[Attempt, rule.Trapezoid, Layout]:
    """The method's attempt on the whole of a finite [a, b], with the base rule and its layout."""
    integrand, problem = _flatten(request)
    layout = integrand.layout
    # [a, b] is made the outer half of a half-interval, so that it is like any interior segment.
    a, b = (jnp.full(2, x, layout.dtype) for x in (request.a, request.b))
    halves = mesh.HalfInterval(a - (b - a), 2 * (b - a), b, inset=0 * a, is_infinite=jnp.isinf(a))
    problem = problem._replace(halves=halves)
    segment = mesh.first_segment(jnp.int32(0), layout.dtype)
    segment = segment._replace(width=segment.width / 2)

    tolerance = functools.partial(integrand.tolerance, problem)
    estimate = rule.apply_rule(integrand, problem, segment, tolerance)
    if not isinstance(request.method, PowerSeriesGP):
        _, attempt = rule.apply_method(request.method, problem, estimate, is_needed=True)
        return attempt, estimate.trapezoid, layout
    counts = jnp.asarray(rule.COUNTS, jnp.int32)
    attempt = Attempt(
        mean=estimate.mean,
        std=estimate.std,
        error=jnp.where(estimate.has_converged, 0, jnp.inf),
        order=jnp.ones((), layout.dtype),
        substeps=counts.sum(),
        levels=jnp.int32(len(counts)),
        counts=counts,
    )
    return attempt, estimate.trapezoid, layout
