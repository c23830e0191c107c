"""Make a function round differently at the same point, so that a few calls show its rounding error.

A vector field may lose many digits, and a solver that mistook this noise for truncation error would
shorten its segments without end. To measure the noise, the solver evaluates the field several times
at one point, with pseudo-random changes in the last digit, and takes the scatter of the results.
Such a change is called a *dither*.

For most operations it is enough to dither the function's arguments, which the caller does with
`dither`. But three kinds of operation absorb so small a change, and would round in the same way at
every call:

- a conversion to a narrower dtype;
- a sum with a much larger term, as in (1e8 + y) - 1e8;
- a function that is nearly flat, such as cos(y) near y = 0.

So `dithered` evaluates the function with a further dither at each of these. It also dithers a
product with the time, because the caller leaves the time as it is when the time is exact.
The insides of a `while_loop` or a callback are not dithered.
"""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jaxtyping import Array, Int

from .jaxprs import CALLS, apply, descend, interpret, is_branch, names
from .vectorise import MappingMode

# Each seed gives a different dither. They are odd multipliers with no pattern among them.
SEEDS = np.array([0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F, 0x632BE5AB]).astype(np.int32)
# A dither changes x by at most _AMPLITUDE * eps * |x|. A smaller one would often round back to x.
_AMPLITUDE = 1.5

# Functions that are nearly flat somewhere.
_FLAT = names("atan cos cosh erf erfc exp exp2 logistic sin tanh")
_PRODUCTS = names("div dot_general integer_pow mul pow sqrt square")
# Primitives that add many terms in an order of their own, each with the positions of the operands
# in which it is linear.
_LONG_SUMS = {"dot_general": (0,), "reduce_sum": (0,), "scatter-add": (0, 2)}

Seed = Int[Array, ""]


def dither(x: Array, seed: Seed, dtype: Any = None) -> Array:
    """x (1 + _AMPLITUDE eps u), where u is pseudo-random in [-1, 1] and eps is that of `dtype`.

    The default dtype is that of x. The number u is a hash of the seed and the lower half of the
    digits of x. So equal numbers stay equal, and small integers, for which u = 0, are unchanged.
    """
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x.real, f"int{info.bits}").astype(jnp.int32)
    # The product wraps round, and so is spread over the whole range of int32.
    hashed = (bits & (2 ** (info.nmant // 2) - 1)) * seed
    scale = _AMPLITUDE * float(jnp.finfo(dtype or x.dtype).eps) / 2**31
    return x + x * (scale * hashed.astype(jnp.float32)).astype(x.dtype)


def dithered(fn: Callable[..., Array], seed: Seed, t: Array, y: Array, every_sum: bool) -> Array:
    """`fn(t, y)`, with a dither wherever the function would absorb a dither of its arguments.

    By default a sum is dithered only if one term is constant. If the larger term varies too, then
    the dither of that term is already as large as the rounding error of the sum. With `every_sum`,
    all sums are dithered. That is needed only to tell those two errors apart, and it makes the
    program much longer.
    """
    args = [_Tracked(t, _Origin.TIME), _Tracked(y, _Origin.DITHERED)]
    (result,) = _Dithering(seed, every_sum).run(jax.make_jaxpr(fn)(t, y), args)
    return result.array


class _Origin(enum.IntEnum):
    """What a value depends on. The result of an operation takes the greatest among its operands."""

    CONSTANT = 0
    """Neither argument. Its rounding error is the same at every call, and so is not noise."""
    DITHERED = 1
    """A value that has been dithered."""
    TIME = 2
    """The time, which may not have been dithered."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Tracked:
    """An array, labelled with what it depends on."""

    array: Any
    origin: _Origin = dataclasses.field(default=_Origin.CONSTANT, metadata={"static": True})


class _Dithering(NamedTuple):
    """The pass behind `dithered`."""

    seed: Seed
    every_sum: bool

    def run(self, jaxpr: Any, args: Sequence[_Tracked]) -> list[_Tracked]:
        return interpret(jaxpr, args, self._rule, _Tracked)

    def _rule(self, equation: Any, args: list[_Tracked]) -> list[_Tracked]:
        name = equation.primitive.name
        origin = max((x.origin for x in args), default=_Origin.CONSTANT)
        if origin is _Origin.CONSTANT:
            return [_Tracked(x) for x in apply(equation, [x.array for x in args])]

        def relabelled(values: list[_Tracked]) -> list[_Tracked]:
            return [_Tracked(x.array, origin) for x in values]

        mode = MappingMode.of(equation)
        if mode:
            # The call must keep the mark by which `vectorise` recognises it.
            call = mode.mark(lambda *args: self.run(equation.params["jaxpr"], args))
            arrays = [x.array for x in call(*args)]
        elif name in CALLS:
            return descend(equation, args, self.run)
        elif name == "scan" or is_branch(equation):
            arrays = [x.array for x in descend(equation, args, self.run, relabelled)]
        else:
            arrays = self._apply(equation, args)
        # These results have a dither of their own, or are not floats and need none.
        is_dithered = name in _PRODUCTS or name in _FLAT or not any(map(_eps, equation.outvars))
        return [_Tracked(x, _Origin.DITHERED if is_dithered else origin) for x in arrays]

    def _apply(self, equation: Any, args: list[_Tracked]) -> list[Any]:
        """The results of one operation, with a dither if the operation needs one."""
        name, eps = equation.primitive.name, max(map(_eps, equation.outvars), default=0)
        arrays, origins = [x.array for x in args], [x.origin for x in args]
        if not eps:
            return apply(equation, arrays)
        if name == "convert_element_type" and 0 < _eps(equation.invars[0]) < eps:
            return apply(equation, [dither(arrays[0], self.seed, equation.params["new_dtype"])])
        if name in _FLAT or (name in _PRODUCTS and _Origin.TIME in origins):
            (result,) = apply(equation, arrays)
            return [dither(result, self.seed)]
        if name in ("add", "add_any", "sub") and (self.every_sum or _Origin.CONSTANT in origins):
            (total,) = apply(equation, arrays)
            is_exact = (arrays[0] == 0) | (arrays[1] == 0)
            return [jnp.where(is_exact, total, dither(total, self.seed))]
        linear = _LONG_SUMS.get(name)
        if self.every_sum and linear and all(_eps(equation.invars[i]) for i in linear):
            # The partial sums cannot be reached. So compute sum(c x) / c, for a c in [1/2, 1] that
            # depends on the seed. Each partial sum then rounds differently, and terms that
            # cancelled exactly still do.
            scale = 0.75 + self.seed.astype(jnp.float32) / 2**33
            for i in linear:
                arrays[i] = arrays[i] * scale.astype(equation.invars[i].aval.dtype)
            (total,) = apply(equation, arrays)
            return [total / scale.astype(total.dtype)]
        return apply(equation, arrays)


def _eps(var: Any) -> float:
    """The machine epsilon of a variable, or zero unless it holds floats of at least 8 bits."""
    if not (isinstance(var.aval, ShapedArray) and jnp.issubdtype(var.aval.dtype, jnp.inexact)):
        return 0
    info = jnp.finfo(var.aval.dtype)
    return float(info.eps) if info.bits >= 8 else 0
