"""What is known about JAX's operations, by name. Nothing is assumed about one that is not here."""

import math
from typing import Any


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


ELEMENTWISE = _names(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt imag
    integer_pow is_finite le log log1p log2 logistic lt max min mul ne neg not one_minus_square or
    pow real rem round rsqrt select_n shift_left shift_right_logical sign sin sinh sqrt square
    stop_gradient sub tan tanh xor"""
)

_BASIC = _names(
    """abs add add_any and eq ge gt integer_pow le lt max min mul ne neg not or select_n sign square
    sub"""
)

# These compute nothing: they pick, repeat or relabel numbers.
LAYOUT = _names(
    """broadcast_in_dim convert_element_type copy pvary reshape slice split squeeze stop_gradient
    transpose unstack"""
)

INDEXING = _names(
    """dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-max scatter-min
    scatter-mul scatter-sub"""
)

# Each is pure, takes a fixed time, and can be batched along any axis.
ARITHMETIC = (
    ELEMENTWISE
    | LAYOUT
    | INDEXING
    | _names(
        """argmax argmin bessel_i0e bessel_i1e bitcast_convert_type clz concatenate
        conv_general_dilated cumlogsumexp cummax cummin cumprod cumsum digamma dot_general eq_to fft
        iota le_to lgamma lt_to nextafter pad population_count reduce_and reduce_max reduce_min
        reduce_or reduce_precision reduce_prod reduce_sum reduce_xor rev shift_right_arithmetic sort
        stack tile top_k"""
    )
)

# These can be batched one at a time, if all that they hold can.
SEPARABLE = ARITHMETIC | _names("cond custom_jvp_call jit optimization_barrier remat2 scan while")

# JAX does not export the classes of its effects.
_PRIVATE_EFFECTS = _names("AccumEffect InternalMutableArrayEffect ReadEffect WriteEffect")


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
