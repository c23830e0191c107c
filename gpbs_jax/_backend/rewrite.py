"""Replace the operations of a field that would stop its lanes from vectorising.

Force laws are often written with `r2 ** 1.5`, `jnp.dot(q, q)` and `q / r3`. XLA:CPU makes these a
scalar library call, a matrix product for each lane, and a division for each component. The
replacements, and their derivatives, differ only in rounding over the dtype's whole range: none of
their intermediate results overflows or underflows unless the final one does.

A last digit is enough to turn a comparison or a floor, as in `a / max(a) >= 1`. So a power or a
quotient that leads to one is kept *exact*.

The types that shard_map gave the field are dropped on the way, as a job is traced without them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .fusion import stored
from .jaxprs import apply, interpret, plain_shapes, varies_between_devices
from .operations import num_terms

# A product with at most this many multiplications is faster written out.
_SMALL_PRODUCT = 256
# But in a function with larger ones, such as a network, only one of up to this many is.
_TINY_PRODUCT = 32
# Up to this exponent, repeated multiplication is good to about ten roundings.
_LARGEST_EXPONENT = 8
# These take one operation, which is correctly rounded.
_EXACT_EXPONENTS = (-1, 0, 0.5, 1, 2)
# XLA works on narrower floats in float32 and rounds once, which several operations cannot imitate.
_FLOATS = (np.float32, np.float64)


def evaluate(jaxpr: Any, consts: Sequence[Any], *args: Any, is_exact: bool = False) -> list[Any]:
    rule = functools.partial(apply_rewritten, is_exact=is_exact)
    return interpret(jaxpr, [*consts, *args], rule, lambda literal: literal)


def apply_rewritten(equation: Any, args: list[Any], is_exact: bool) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return evaluate(params["jaxpr"].jaxpr, params["jaxpr"].consts, *args, is_exact=is_exact)
    if name == "reshard" and params["dst_sharding"].mesh.are_all_axes_manual:
        # JAX adds these to constants inside shard_map, where they move nothing.
        return args
    if any(varies_between_devices(var.aval) for var in equation.outvars if _is_array(var)):
        return _as_on_one_device(equation, args, is_exact)
    return _rewrite(equation, args, is_exact)


def _is_array(var: Any) -> bool:
    return isinstance(var.aval, jax.core.ShapedArray)


def _as_on_one_device(equation: Any, args: list[Any], is_exact: bool) -> list[Any]:
    """Apply an equation traced inside shard_map without the types that it was given there."""

    def replay(closed: Any) -> Callable[..., list[Any]]:
        return functools.partial(evaluate, closed.jaxpr, closed.consts, is_exact=True)

    def retrace(param: Any) -> Any:
        if hasattr(param, "consts"):
            return jax.make_jaxpr(replay(param))(*plain_shapes(param.jaxpr.invars))
        return tuple(map(retrace, param)) if type(param) is tuple else param

    if equation.primitive.name == "pvary":
        return args
    if equation.primitive.name != "custom_jvp_call":
        params = {name: retrace(param) for name, param in equation.params.items()}
        return _rewrite(equation.replace(params=params), args, is_exact)

    def rule(primals: Any, tangents: Any) -> Any:
        avals = [var.aval for var in equation.invars]
        trace = jax.make_jaxpr(lambda x, dx: jax.jvp(lambda *x: apply(equation, x), x, dx))
        out = replay(trace(avals, [aval.to_tangent_aval() for aval in avals]))(*primals, *tangents)
        return out[: len(out) // 2], out[len(out) // 2 :]

    call = jax.custom_jvp(lambda *args: replay(equation.params["call_jaxpr"])(*args))
    call.defjvp(rule)
    return call(*args)


def _rewrite(equation: Any, args: list[Any], is_exact: bool) -> list[Any]:
    name = equation.primitive.name
    is_power = name == "pow" and _is_half_integer(args[1]) and jnp.result_type(args[0]) in _FLOATS
    if is_power and (not is_exact or args[1] in _EXACT_EXPONENTS):
        return [_half_power(args[0], float(args[1]))]
    if name == "div" and _is_shared_divisor(equation):
        shape = equation.outvars[0].aval.shape
        if is_exact:
            # Before JAX 0.12, XLA itself multiplies by the reciprocal of a broadcast divisor.
            return apply(equation, [args[0], stored(jnp.broadcast_to(args[1], shape))])
        return [_divide(args[0], args[1], shape)]
    if name == "dot_general" and (product := _small_product(equation, *args)) is not None:
        return [product]
    return apply(equation, args)


def _is_shared_divisor(equation: Any) -> bool:
    divisor, out = equation.invars[1].aval, equation.outvars[0].aval
    # A CPU reads a subnormal divisor as zero. A GPU does not, and its reciprocal would overflow.
    return out.dtype in _FLOATS and divisor.size < out.size and jax.default_backend() == "cpu"


def _divide(a: Array, b: Array, shape: tuple[int, ...]) -> Array:
    """a / b as a (c / b) / c, where c is 4 if 1 / b would underflow and otherwise 1."""
    b = jnp.asarray(b)
    # The greatest float is just under 4 / tiny.
    is_huge = lax.abs(lax.stop_gradient(b)) > 1 / jnp.finfo(b.dtype).tiny
    c, scale = (jnp.where(is_huge, b.dtype.type(x), b.dtype.type(1)) for x in (4, 1 / 4))
    # b / c is there for its tangent. XLA copies a product into each consumer, but not a division.
    parts = a, b / c, c / b, stored(scale)
    return _quotient(*(lax.broadcast_in_dim(x, shape, range(jnp.ndim(x))) for x in parts))


@jax.custom_jvp
def _quotient(a: Array, divisor: Array, reciprocal: Array, scale: Array) -> Array:
    """scale a / divisor."""
    return a * reciprocal * scale


@functools.partial(_quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # The reciprocal's own derivative holds 1 / b^2, which has half the range.
    (_, _, reciprocal, scale), (da, db, _, _) = primals, tangents
    quotient = _quotient(*primals)
    change = jnp.zeros_like(quotient) if isinstance(da, SymbolicZero) else da * scale
    if not isinstance(db, SymbolicZero):
        change = -quotient * db if isinstance(da, SymbolicZero) else change - quotient * db
    return quotient, change * reciprocal


def _is_half_integer(exponent: Any) -> bool:
    if isinstance(exponent, jax.Array) or np.ndim(exponent) or np.iscomplexobj(exponent):
        return False
    return abs(exponent) <= _LARGEST_EXPONENT and float(2 * exponent).is_integer()


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _half_power(x: Array, exponent: float) -> Array:
    whole = int(abs(exponent))
    # The reciprocal comes first, since x^n may underflow where x^-n is still finite.
    if exponent.is_integer():
        return lax.integer_pow(x if exponent >= 0 else 1 / x, whole)
    if exponent == -0.5:
        power = lax.rsqrt(lax.abs(x))
    else:
        base = lax.abs(x) if exponent > 0 else 1 / lax.abs(x)
        power = lax.integer_pow(base, whole) * lax.sqrt(base)
    # As in IEEE 754, -0 and -inf have the powers of +0 and +inf.
    return jnp.where((x < 0) & (x > -np.inf), np.nan, power)


@_half_power.defjvp
def _half_power_jvp(exponent: float, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    # The product rule would give 0 * inf for x ** 1.5 at zero.
    slope = exponent * _half_power(primals[0], exponent - 1) if exponent else 0
    return _half_power(primals[0], exponent), slope * tangents[0]


def is_large_product(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return equation.primitive.name == "conv_general_dilated"
    return num_terms(equation) > _SMALL_PRODUCT


def products_to_keep(equations: Sequence[Any]) -> list[bool]:
    """Which are small products that are better left as they are."""
    has_large = any(map(is_large_product, equations))
    return [
        has_large and x.primitive.name == "dot_general" and num_terms(x) > _TINY_PRODUCT
        for x in equations
    ]


def _small_product(equation: Any, left: Array, right: Array) -> Array | None:
    (left_sum, right_sum), (left_batch, right_batch) = equation.params["dimension_numbers"]
    out = equation.outvars[0].aval
    if (
        is_large_product(equation)
        or len({out.dtype, *(jax.typeof(x).dtype for x in (left, right))}) > 1
    ):
        return None
    if out.dtype.itemsize < np.dtype(_FLOATS[0]).itemsize:
        return None

    # Either may be a literal.
    left, right = jnp.asarray(left), jnp.asarray(right)

    def spread(x: Array, batch: Sequence[int], summed: Sequence[int], first_free: int) -> Array:
        """Lay x out along (summed axes, result axes)."""
        free = [i for i in range(x.ndim) if i not in (*batch, *summed)]
        n = len(summed)
        axes = [*range(n + len(batch)), *range(n + first_free, n + first_free + len(free))]
        shape = (*(x.shape[i] for i in summed), *out.shape)
        return lax.broadcast_in_dim(jnp.transpose(x, (*summed, *batch, *free)), shape, axes)

    terms = spread(left, left_batch, left_sum, len(left_batch)) * spread(
        right, right_batch, right_sum, left.ndim - len(left_sum)
    )
    return jnp.sum(terms, axis=tuple(range(len(left_sum))), dtype=out.dtype)
