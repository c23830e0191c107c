"""Make a function round afresh at a point, so that a few calls show how much it rounds.

Moving the arguments by their last digit does that for most operations. It does not where a change
so small is absorbed: by a narrower dtype, by the sum with a larger term, or by a function that is
nearly flat. Those results are moved by a last digit of their own. So is a product with the time,
which the caller may have left alone because it is exact.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jaxtyping import Array, Int

from .jaxprs import apply, interpret, scan_counts
from .operations import CALLS
from .whole import Mapping

# Odd multipliers, with no pattern among them.
SEEDS = np.array([0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F, 0x632BE5AB]).astype(np.int32)
# A number is moved by up to this many times eps. Less would often round back to the same number.
_REACH = 1.5
_FLAT = frozenset({"atan", "cos", "cosh", "erf", "erfc", "exp", "exp2", "logistic", "sin", "tanh"})
_PRODUCTS = frozenset({"div", "dot_general", "integer_pow", "mul", "pow", "sqrt", "square"})
# These add many terms, in an order of their own. They are linear in the operands at these places.
_SUMS = {"dot_general": (0,), "reduce_sum": (0,), "scatter-add": (0, 2)}

Seed = Int[Array, ""]


def dither(x: Array, seed: Seed, dtype: Any = None) -> Array:
    """x, moved by about the rounding of `dtype`, which is by default its own.

    Its own last digits choose the amount. So equal numbers stay equal, and small whole ones stay.
    """
    info = jnp.finfo(x.dtype)
    digits = lax.bitcast_convert_type(x.real, f"int{info.bits}").astype(jnp.int32)
    draw = (digits & (2 ** (info.nmant // 2) - 1)) * seed
    reach = _REACH * float(jnp.finfo(dtype or x.dtype).eps) / 2**31
    return x + x * (reach * draw.astype(jnp.float32)).astype(x.dtype)


def dithered(fn: Callable[..., Array], seed: Seed, t: Array, y: Array, every_sum: bool) -> Array:
    """`fn(t, y)`, dithered wherever it would absorb a dither of the arguments.

    Where the larger term of a sum varies too, its own dither is as large as what the sum drops. So
    `every_sum` is needed only to tell the two apart, and it makes the program much longer.
    """
    sources = [_Source.TIME, _Source.DITHERED]
    return _Dither(seed, every_sum).call(jax.make_jaxpr(fn)(t, y), sources, t, y)[0]


class _Source(enum.IntEnum):
    """What a value comes from. The later of two holds for an operation on both."""

    CONSTANT = 0
    """Its rounding is the same at every call, and so is not noise."""
    DITHERED = 1
    TIME = 2


class _Value(NamedTuple):
    array: Any
    source: _Source = _Source.CONSTANT


class _Dither(NamedTuple):
    seed: Seed
    every_sum: bool

    def call(self, jaxpr: Any, sources: list[_Source], *args: Any) -> list[Any]:
        return [x.array for x in self._run(jaxpr, list(map(_Value, args, sources)))]

    def _run(self, jaxpr: Any, args: list[_Value]) -> list[_Value]:
        inputs = [*map(_Value, getattr(jaxpr, "consts", ())), *args]
        return interpret(getattr(jaxpr, "jaxpr", jaxpr), inputs, self._equation, _Value)

    def _equation(self, equation: Any, args: list[_Value]) -> list[_Value]:
        name, arrays = equation.primitive.name, [x.array for x in args]
        if not any(sources := [x.source for x in args]):
            return list(map(_Value, apply(equation, arrays)))
        if name in CALLS and not Mapping.of(equation):
            return self._run(equation.params[CALLS[name]], args)
        rule = self._control if name in ("cond", "jit", "scan") else self._operation
        is_dithered = name in _PRODUCTS or name in _FLAT or not any(map(_eps, equation.outvars))
        source = _Source.DITHERED if is_dithered else max(sources)
        return [_Value(x, source) for x in rule(equation, arrays, sources)]

    def _control(self, equation: Any, args: list[Any], sources: list[_Source]) -> Sequence[Any]:
        params = equation.params
        if mapping := Mapping.of(equation):
            return mapping.mark(functools.partial(self.call, params["jaxpr"], sources))(*args)
        if equation.primitive.name == "cond":
            if params.get("branches_platforms") is not None:
                return apply(equation, args)
            branches = [functools.partial(self.call, x, sources[1:]) for x in params["branches"]]
            return lax.switch(args[0], branches, *args[1:])

        n, num_carried = scan_counts(params)
        sources[n : n + num_carried] = [max(sources)] * num_carried

        def iterate(old: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            new = self.call(params["jaxpr"], sources, *args[:n], *old, *row)
            return new[:num_carried], new[num_carried:]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        start, rows = args[n : n + num_carried], args[n + num_carried :]
        final, stacked = lax.scan(iterate, start, rows, **options)
        return [*final, *stacked]

    def _operation(self, equation: Any, args: list[Any], sources: list[_Source]) -> Sequence[Any]:
        name, eps = equation.primitive.name, max(map(_eps, equation.outvars), default=0)
        if not eps:
            return apply(equation, args)
        if name == "convert_element_type" and 0 < _eps(equation.invars[0]) < eps:
            return apply(equation, [dither(args[0], self.seed, equation.params["new_dtype"])])
        if name in _FLAT or name in _PRODUCTS and _Source.TIME in sources:
            return [dither(apply(equation, args)[0], self.seed)]
        if name in ("add", "add_any", "sub") and (self.every_sum or not all(sources)):
            (total,) = apply(equation, args)
            return [jnp.where((args[0] == 0) | (args[1] == 0), total, dither(total, self.seed))]
        if name in _SUMS and self.every_sum and all(_eps(equation.invars[i]) for i in _SUMS[name]):
            # At another scale its terms fall otherwise between the floats. Those that cancel
            # exactly still do.
            scale = 0.75 + self.seed.astype(jnp.float32) / 2**33
            for i in _SUMS[name]:
                args[i] = args[i] * scale.astype(equation.invars[i].aval.dtype)
            (total,) = apply(equation, args)
            return [total / scale.astype(total.dtype)]
        return apply(equation, args)


def _eps(var: Any) -> float:
    """Zero unless it is an array of floats of whole bytes."""
    if not (isinstance(var.aval, ShapedArray) and jnp.issubdtype(var.aval.dtype, jnp.inexact)):
        return 0
    info = jnp.finfo(var.aval.dtype)
    return float(info.eps) if info.bits >= 8 else 0
