"""What is known about JAX's operations, by name. Nothing is assumed about one that is not here."""

import math
from typing import Any

import jax.numpy as jnp


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


ELEMENTWISE = names(
    """abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi cbrt
    ceil clamp complex conj convert_element_type copy cos cosh cospi div eq eq_to erf erf_inv erfc
    exp exp2 exp2m1 expm1 floor fma fmuladd ge gt imag integer_pow is_finite le le_to log log1p log2
    log2p1 logistic lt lt_to max min mul ne neg not one_minus_square or polynomial pow real rem
    round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sinpi
    sqrt square stop_gradient sub tan tanh tanpi xor"""
)

_BASIC = names(
    """abs add add_any and eq eq_to fma fmuladd ge gt integer_pow le le_to lt lt_to max min mul ne
    neg not or select_n sign square sub"""
)

# These compute nothing: they pick, repeat or relabel numbers.
LAYOUT = names(
    """broadcast_in_dim convert_element_type copy pvary reshape slice split squeeze stop_gradient
    transpose unstack"""
)

INDEXING = names(
    """dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-max scatter-min
    scatter-mul scatter-sub"""
)

# Each is pure, takes a fixed time, and can be batched along any axis.
ARITHMETIC = (
    ELEMENTWISE
    | LAYOUT
    | INDEXING
    | names(
        """argmax argmin bessel_i0e bessel_i1e bitcast_convert_type clz concatenate
        conv_general_dilated cumlogsumexp cummax cummin cumprod cumsum digamma dot_general fft iota
        lgamma nextafter pad population_count reduce_and reduce_max reduce_min reduce_or
        reduce_precision reduce_prod reduce_sum reduce_xor rev sort stack tile top_k"""
    )
)

# These have no jump, and no edge to their domain, that could magnify the last digit of an operand.
_SMOOTH = (
    LAYOUT
    | INDEXING
    | names(
        """abs add add_any asinh atan complex concatenate conj conv_general_dilated cos cosh cumsum
        div dot_general erf erfc exp exp2 expm1 imag integer_pow logistic max min mul neg
        optimization_barrier pad polynomial real reduce_max reduce_min reduce_prod reduce_sum rev
        select_n sin sinh square stack sub tanh tile"""
    )
)

_PERIODIC = names("ceil cos cospi floor rem round sin sinpi tan tanpi")

# These can be batched one at a time, if all that they hold can.
SEPARABLE = ARITHMETIC | names("cond custom_jvp_call jit optimization_barrier remat2 scan while")

# These only call a jaxpr, which is the parameter of this name.
CALLS = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}

# JAX does not export the classes of its effects.
_PRIVATE_EFFECTS = names("AccumEffect InternalMutableArrayEffect ReadEffect WriteEffect")


def cost(equation: Any) -> float:
    """In additions, roughly, and apart from what it holds. Loops and libraries count as endless."""
    name = equation.primitive.name
    if name in LAYOUT or name in (
        "concatenate",
        "cond",
        "custom_jvp_call",
        "jit",
        "optimization_barrier",
        "stack",
    ):
        return 0
    if name not in ARITHMETIC or name in ("conv_general_dilated", "dot_general", "fft", "sort"):
        return math.inf
    is_basic = name in _BASIC or name not in ELEMENTWISE
    weight = 1 if is_basic else 3 if name in ("div", "rsqrt", "sqrt") else 15
    return weight * max(x.aval.size for x in (*equation.invars, *equation.outvars))


def num_terms(product: Any) -> int:
    """The multiplications in a `dot_general`."""
    (summed, _), _ = product.params["dimension_numbers"]
    return product.outvars[0].aval.size * math.prod(product.invars[0].aval.shape[i] for i in summed)


def may_be_periodic(equation: Any) -> bool:
    """Whether it may repeat itself as an operand grows. What it holds is not looked at."""
    name = equation.primitive.name
    kinds = {x.aval.dtype.kind for x in equation.outvars if hasattr(x.aval.dtype, "kind")}
    if name == "convert_element_type" and kinds <= {"i", "u"}:
        return jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)
    if name in ARITHMETIC:
        return name in _PERIODIC or name in ELEMENTWISE - _BASIC - LAYOUT and "c" in kinds
    return name not in SEPARABLE and name not in CALLS


def is_smooth(equation: Any) -> bool:
    """Whether it keeps a change in the last digit of a float as small as that."""
    gives_floats = (jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in equation.outvars)
    return equation.primitive.name in _SMOOTH and all(gives_floats)


def is_named_axis(effect: Any) -> bool:
    """Whether the effect is that of a collective, or of `axis_index`."""
    return type(effect).__name__ == "NamedAxisEffect"


def is_check(effect: Any) -> bool:
    return type(effect).__name__ == "ErrorEffect"


def is_observable(effect: Any) -> bool:
    """Whether the effect is seen outside a function, as its use of references of its own is not."""
    return type(effect).__name__ not in _PRIVATE_EFFECTS


def is_write(effect: Any) -> bool:
    return type(effect).__name__ in ("AccumEffect", "WriteEffect")
