"""Check the arguments of an integral once, and flatten them into a `Setup`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._flatten import Layout, stack_lists
from .._methods.base import Method
from .._methods.power_series import PowerSeriesGP
from .arms import Integrand, Setup, cut

# (rtol, atol): about a hundred times what rounding leaves in an oscillatory integral of size 1.
_DEFAULT_TOLERANCES = {np.dtype(np.float32): (1e-5, 1e-5), np.dtype(np.float64): (1e-10, 1e-12)}
# Enough for about 5,000 periods, or 80 undeclared jumps, at the default tolerance.
DEFAULT_MAX_STEPS = 8192


class Request(NamedTuple):
    """The user's arguments, with their numbers as arrays so that new values do not recompile."""

    f: Callable[[Any, Any], PyTree]
    a: Float[Array, ""]
    b: Float[Array, ""]
    args: PyTree
    breakpoints: Float[Array, " n"]
    rtol: Float[Array, ""] | None
    atol: PyTree
    max_steps: Int[Array, ""]
    method: Method


def check(
    f: Callable[[Any, Any], PyTree],
    a: Any,
    b: Any,
    args: PyTree = None,
    *,
    rtol: Any = None,
    atol: PyTree = None,
    method: Method | None = None,
    max_steps: Any = DEFAULT_MAX_STEPS,
    breakpoints: Any = (),
) -> Request:
    """Refuse what is concrete and wrong. What is traced and wrong ends in a status."""
    if not callable(f):
        raise TypeError(f"f must be a function f(x, args), not {f!r}.")
    if not isinstance(method, Method | None):
        raise TypeError(
            f"method must be a way to extrapolate, such as Polynomial(), not {method!r}."
        )
    breakpoints = () if breakpoints is None else breakpoints
    atol = stack_lists(atol)
    for name, value in {"a": a, "b": b, "rtol": rtol, "max_steps": max_steps}.items():
        if np.ndim(value):
            raise ValueError(f"{name} must be a scalar. Use jax.vmap for many integrals.")
    for name, value in {"a": a, "b": b, "breakpoints": breakpoints}.items():
        _require(name, value, "real and not NaN", lambda x: ~np.isnan(x))
    for name, value in {"rtol": rtol, "atol": atol}.items():
        _require(name, value, "real and not negative", lambda x: x >= 0)
    _require("max_steps", max_steps, "a positive whole number", lambda x: (x >= 1) & (x % 1 == 0))
    if not isinstance(max_steps, jax.core.Tracer):
        max_steps = min(max_steps, np.iinfo(np.int32).max)
    # Python numbers stay weakly typed, so that they do not widen a float32 integrand.
    points = [_real(x) for x in breakpoints] if isinstance(breakpoints, list | tuple) else None
    if points is None:
        points = jnp.atleast_1d(_real(breakpoints))
    else:
        points = jnp.stack(points) if points else jnp.broadcast_to(0.0, (0,))
    if points.ndim != 1:
        raise ValueError(f"breakpoints must be a vector, but has shape {points.shape}.")
    return Request(
        f,
        _real(a),
        _real(b),
        args,
        points,
        None if rtol is None else _real(rtol),
        jax.tree.map(_real, atol),
        jnp.asarray(max_steps).astype(jnp.int32),
        PowerSeriesGP() if method is None else method,
    )


def _require(name: str, value: PyTree, what: str, holds: Callable[[np.ndarray], Any]) -> None:
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, jax.core.Tracer):
            is_right = not jnp.iscomplexobj(leaf)
        else:
            number = np.asarray(float(leaf) if isinstance(leaf, int) else leaf)
            is_right = number.dtype.kind in "biufV" and np.all(holds(number))
        if not is_right:
            raise ValueError(f"{name} must be {what}, not {leaf!r}.")


def _real(x: Any) -> Array:
    return jnp.asarray(float(x)) if isinstance(x, int | float) else jnp.asarray(x) * 1.0


def flatten(request: Request) -> tuple[Integrand, Layout, Setup]:
    """Trace the integrand, in the precision of its own result."""
    with jax.numpy_dtype_promotion("standard"):
        x = request.a + request.b
        x = x if x.dtype.itemsize >= 4 else x.astype(jnp.float32)

    def result(x: Float[Array, ""]) -> PyTree:
        value = jax.tree.map(jnp.asarray, stack_lists(request.f(x, request.args)))
        if not sum(leaf.size for leaf in jax.tree.leaves(value)):
            raise ValueError(f"f must return at least one number, not {value!r}.")
        return value

    # A result that is an integer, or a Python number, takes the precision of the limits.
    like = jax.tree.map(
        lambda y: (
            jnp.zeros(y.shape, y.dtype)
            if jnp.issubdtype(y.dtype, jnp.inexact) and not y.weak_type
            else jnp.zeros(y.shape, jnp.result_type(x, 1j if y.dtype.kind == "c" else 1.0))
        ),
        jax.eval_shape(result, x),
    )
    layout = Layout.of(like)
    dtype = layout.dtype
    point = jax.ShapeDtypeStruct((), dtype)
    integrand, consts = Integrand.trace(lambda x: layout.flatten(result(x)), point)

    rtol, atol = _DEFAULT_TOLERANCES[dtype]
    try:
        atol = layout.flatten_sizes(atol if request.atol is None else request.atol)
    except (ValueError, TypeError) as error:
        raise ValueError(f"atol must be a number or be shaped like f's result: {error}") from None
    a, b, breakpoints = (y.astype(dtype) for y in (request.a, request.b, request.breakpoints))
    arms = cut(a, b, breakpoints)
    has_nan = jnp.isnan(a) | jnp.isnan(b) | jnp.any(jnp.isnan(breakpoints))
    problem = Setup(
        arms._replace(reach=jnp.where(has_nan, jnp.nan, arms.reach)),
        consts,
        lax.stop_gradient(jnp.asarray(rtol if request.rtol is None else request.rtol, dtype)),
        lax.stop_gradient(atol),
        request.max_steps,
    )
    return integrand, layout, problem
