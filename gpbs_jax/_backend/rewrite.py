"""Replace those operations in a user's function that XLA:CPU does not vectorise well.

Force laws are often written with `r2 ** 1.5`, `jnp.dot(q, q)` and `q / r3`. In a batch, XLA:CPU
makes these a scalar library call, a separate matrix product for each member, and a division for
each component. So `hoist.py` passes each equation of the function to `apply_rewritten`, which
makes three replacements:

    x ** (n + 1/2)       ->  x^n sqrt(x), with x^n found by multiplication
    array / scalar       ->  array * (1 / scalar), and likewise for any divisor that is broadcast
    small matrix product ->  elementwise products and a sum

The replacements and their derivatives differ from the originals only by rounding, over the whole
range of the dtype: no intermediate result overflows or underflows unless the final result does.

Even the last digit matters to a comparison or a floor, as in `a / max(a) >= 1`. `hoist.py` finds
the equations that lead to such an operation, and passes `is_exact` for them. A power or a quotient
is then computed to the same digits as in plain JAX.

The same pass removes from the function's types what `shard_map` recorded about devices, because
the solver that calls the function is traced without that record (see `primitive.py`).
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .fusion import stored
from .jaxprs import apply, descend, interpret, num_terms, retraced, varies_between_devices

# A matrix product is faster written out if it has at most _SMALL_PRODUCT multiplications.
_SMALL_PRODUCT = 256
# In a function that also has larger products, such as a neural network, a product is faster
# written out only if it has at most _TINY_PRODUCT multiplications.
_TINY_PRODUCT = 32
# x ** p is replaced only if |p| <= _LARGEST_EXPONENT. Up to there, repeated multiplication is
# accurate to about ten rounding errors.
_LARGEST_EXPONENT = 8
# These powers take at most one operation, which is correctly rounded, so they are always replaced.
_EXACT_EXPONENTS = (-1, 0, 0.5, 1, 2)
# Powers and quotients are replaced only in these dtypes. XLA computes narrower floats in float32
# and rounds once, which a sequence of several operations cannot imitate.
_FLOATS = (np.float32, np.float64)


def run_rewritten(jaxpr: Any, args: Sequence[Any], is_exact: bool) -> list[Any]:
    """The results of a jaxpr, with the replacements made."""
    return interpret(jaxpr, args, functools.partial(apply_rewritten, is_exact=is_exact))


def apply_rewritten(equation: Any, args: list[Any], is_exact: bool) -> list[Any]:
    """The results of one equation, or of its replacement if it has one."""
    name = equation.primitive.name
    if name == "jit":
        return descend(equation, args, functools.partial(run_rewritten, is_exact=is_exact))
    if name == "reshard" and equation.params["dst_sharding"].mesh.are_all_axes_manual:
        # Inside `shard_map`, JAX applies `reshard` to constants, although no data moves.
        return args
    avals = (x.aval for x in equation.outvars if isinstance(x.aval, jax.core.ShapedArray))
    if any(map(varies_between_devices, avals)):
        return _apply_as_on_one_device(equation, args, is_exact)
    return _apply_replacement(equation, args, is_exact)


def _apply_as_on_one_device(equation: Any, args: list[Any], is_exact: bool) -> list[Any]:
    """Apply an equation that was traced inside `shard_map`, without the types that it had there."""
    run = functools.partial(run_rewritten, is_exact=True)
    if equation.primitive.name == "pvary":
        # This primitive only marks a value as varying between devices.
        return args
    if equation.primitive.name != "custom_jvp_call":
        return _apply_replacement(retraced(equation, run), args, is_exact)

    # The derivative rule is a Python function that expects the old types. So it is traced with
    # those types, and its jaxpr goes through this pass too.
    def jvp(primals: Any, tangents: Any) -> Any:
        avals = [var.aval for var in equation.invars]
        trace = jax.make_jaxpr(lambda x, dx: jax.jvp(lambda *x: apply(equation, x), x, dx))
        rule = trace(avals, [aval.to_tangent_aval() for aval in avals])
        results, count = run(rule, [*primals, *tangents]), len(equation.outvars)
        return results[:count], results[count:]

    call = jax.custom_jvp(lambda *args: run(equation.params["call_jaxpr"], args))
    call.defjvp(jvp)
    return call(*args)


def _apply_replacement(equation: Any, args: list[Any], is_exact: bool) -> list[Any]:
    name = equation.primitive.name
    if name == "pow":
        base, exponent = args
        can_replace = _is_small_half_integer(exponent) and jnp.result_type(base) in _FLOATS
        if can_replace and (not is_exact or exponent in _EXACT_EXPONENTS):
            return [_half_integer_power(base, float(exponent))]
    if name == "div" and _has_broadcast_divisor(equation):
        (dividend, divisor), shape = args, equation.outvars[0].aval.shape
        if not is_exact:
            return [_divide(dividend, divisor, shape)]
        # Before JAX 0.12, XLA itself multiplies by the reciprocal of a divisor that it can see to
        # be broadcast. The barrier hides the broadcast, and so keeps the quotient exact.
        return apply(equation, [dividend, stored(jnp.broadcast_to(divisor, shape))])
    if name == "dot_general" and _can_write_out(equation, *args):
        return [_written_out_product(equation, *args)]
    return apply(equation, args)


# ---- Quotients ----


def _has_broadcast_divisor(equation: Any) -> bool:
    """Whether one reciprocal would serve several divisions, and is safe to take."""
    divisor, result = equation.invars[1].aval, equation.outvars[0].aval
    # A CPU reads a subnormal divisor as zero. A GPU does not, and there 1 / divisor would overflow.
    return result.dtype in _FLOATS and divisor.size < result.size and jax.default_backend() == "cpu"


def _divide(a: Array, b: Array, shape: tuple[int, ...]) -> Array:
    """a / b, computed as a * (c / b) * (1 / c), where c is 4 if 1 / b would underflow, else 1."""
    b = jnp.asarray(b)
    # The greatest float is just under 4 / tiny, so 4 / b never underflows.
    is_huge = lax.abs(lax.stop_gradient(b)) > 1 / jnp.finfo(b.dtype).tiny
    c = jnp.where(is_huge, b.dtype.type(4), b.dtype.type(1))
    scale = jnp.where(is_huge, b.dtype.type(1 / 4), b.dtype.type(1))
    # Only the tangent of b / c is used. It is not written b * scale, because XLA repeats a
    # multiplication in each operation that uses the result, whereas it makes a division once.
    parts = a, b / c, c / b, stored(scale)
    return _quotient(*(lax.broadcast_in_dim(x, shape, range(jnp.ndim(x))) for x in parts))


@jax.custom_jvp
def _quotient(a: Array, divisor: Array, reciprocal: Array, scale: Array) -> Array:
    """scale * a / divisor, given reciprocal = 1 / divisor."""
    return a * reciprocal * scale


@functools.partial(_quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # d(a / b) = (da - (a / b) db) / b. Differentiating the reciprocal instead would form 1 / b^2,
    # which overflows or underflows over half of the range of exponents.
    _, _, reciprocal, scale = primals
    da, db, _, _ = tangents
    quotient = _quotient(*primals)
    change = jnp.zeros_like(quotient) if isinstance(da, SymbolicZero) else da * scale
    if not isinstance(db, SymbolicZero):
        change = -quotient * db if isinstance(da, SymbolicZero) else change - quotient * db
    return quotient, change * reciprocal


# ---- Powers ----


def _is_small_half_integer(exponent: Any) -> bool:
    """Whether the exponent is a literal multiple of 1/2 that is small enough to be replaced."""
    if isinstance(exponent, jax.Array) or np.ndim(exponent) or np.iscomplexobj(exponent):
        return False
    return abs(exponent) <= _LARGEST_EXPONENT and float(2 * exponent).is_integer()


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _half_integer_power(x: Array, exponent: float) -> Array:
    """x ** exponent, from multiplications and at most one reciprocal and one square root."""
    n = int(abs(exponent))
    # The reciprocal is taken first, because x^n may underflow where x^-n is still finite.
    if exponent.is_integer():
        return lax.integer_pow(x if exponent >= 0 else 1 / x, n)
    if exponent == -0.5:
        power = lax.rsqrt(lax.abs(x))
    else:
        base = lax.abs(x) if exponent > 0 else 1 / lax.abs(x)
        power = lax.integer_pow(base, n) * lax.sqrt(base)
    # IEEE 754 gives -0 and -inf the same fractional powers as +0 and +inf.
    return jnp.where((x < 0) & (x > -np.inf), np.nan, power)


@_half_integer_power.defjvp
def _half_integer_power_jvp(exponent: float, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    # d(x^p) = p x^(p - 1) dx. The product rule on x sqrt(x) would give 0 * inf at x = 0.
    (x,), (dx,) = primals, tangents
    slope = exponent * _half_integer_power(x, exponent - 1) if exponent else 0
    return _half_integer_power(x, exponent), slope * dx


# ---- Matrix products ----


def is_large_product(equation: Any) -> bool:
    """Whether the equation is a convolution, or a matrix product too large to be written out."""
    if equation.primitive.name != "dot_general":
        return equation.primitive.name == "conv_general_dilated"
    return num_terms(equation) > _SMALL_PRODUCT


def products_to_keep(equations: Sequence[Any]) -> list[bool]:
    """For each equation of a function, whether it is a product that should not be written out."""
    has_large = any(map(is_large_product, equations))
    return [
        has_large and x.primitive.name == "dot_general" and num_terms(x) > _TINY_PRODUCT
        for x in equations
    ]


def _can_write_out(equation: Any, left: Any, right: Any) -> bool:
    """Whether a product is small, and all in one dtype that is at least as wide as float32."""
    dtype = equation.outvars[0].aval.dtype
    is_uniform = all(jax.typeof(x).dtype == dtype for x in (left, right))
    is_wide_enough = dtype.itemsize >= np.dtype(np.float32).itemsize
    return is_uniform and is_wide_enough and not is_large_product(equation)


def _written_out_product(equation: Any, left: Any, right: Any) -> Array:
    """A `dot_general` as an elementwise product of broadcast operands, and a sum.

    The axes of a `dot_general`'s result are the batch axes, which both operands share, then the
    free axes of the left operand, then the free axes of the right one.
    """
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    result, num_summed = equation.outvars[0].aval, len(left_summed)
    # Either operand may be a literal.
    left, right = jnp.asarray(left), jnp.asarray(right)

    def spread(x: Array, batch: Sequence[int], summed: Sequence[int], first_free: int) -> Array:
        """x, broadcast to (*summed axes, *result axes). Its free axes start at `first_free`."""
        free = [i for i in range(x.ndim) if i not in (*batch, *summed)]
        start = num_summed + first_free
        axes = [*range(num_summed + len(batch)), *range(start, start + len(free))]
        shape = (*(x.shape[i] for i in summed), *result.shape)
        return lax.broadcast_in_dim(jnp.transpose(x, (*summed, *batch, *free)), shape, axes)

    left_factors = spread(left, left_batch, left_summed, len(left_batch))
    right_factors = spread(right, right_batch, right_summed, left.ndim - num_summed)
    return jnp.sum(left_factors * right_factors, axis=tuple(range(num_summed)), dtype=result.dtype)
