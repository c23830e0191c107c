"""Keep the derivatives in narrow parameters at the precision of the state.

Extrapolation adds the levels with large weights of both signs, which would amplify the rounding of
each call's cotangent to, say, bfloat16. So such a parameter, and arithmetic on such parameters, are
held in the state's dtype. Their values are still rounded as written; their tangents are not.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .jaxprs import interpret, scan_counts
from .operations import ARITHMETIC, INDEXING, LAYOUT
from .rewrite import apply_rewritten

# The others depend on the format of their operands, or hold a function of that format.
_AT_ANY_WIDTH = (
    ARITHMETIC
    - {"bitcast_convert_type", "fft", "nextafter"}
    - {name for name in INDEXING if name.startswith("scatter-")}
)
_DTYPE_PARAMS = frozenset({"dtype", "new_dtype", "out_dtype", "preferred_element_type"})


class Wide(NamedTuple):
    array: Array
    dtype: Any
    """The narrower one that the user's function gave it."""


def narrowed(x: Any) -> Any:
    return lax.convert_element_type(x.array, x.dtype) if isinstance(x, Wide) else x


@dataclasses.dataclass(frozen=True)
class Widening:
    """Applies equations to values of which some may be `Wide`."""

    state: np.dtype
    is_exact: bool = True
    """As in `rewrite.py`."""

    def dtype(self, dtype: Any) -> Any:
        """The dtype in which one is held."""
        if not jnp.issubdtype(dtype, jnp.inexact):
            return dtype
        if jnp.finfo(dtype).bits >= jnp.finfo(self.state).bits:
            return dtype
        is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
        return np.result_type(self.state, np.complex64) if is_complex else self.state

    def array(self, x: Any) -> Any:
        if isinstance(x, Wide):
            return x.array
        dtype = jax.typeof(x).dtype
        return x if self.dtype(dtype) == dtype else lax.convert_element_type(x, self.dtype(dtype))

    def apply(self, equation: Any, args: list[Any], is_fixed: bool = False) -> list[Any]:
        """`is_fixed` says that the operands are the same at every call."""
        name, params = equation.primitive.name, equation.params
        has_wide = any(isinstance(x, Wide) for x in args)
        if has_wide and name in ("jit", "remat2"):
            return self._run(params["jaxpr"], args)
        if has_wide and name in ("cond", "scan", "while"):
            method = {"cond": self._cond, "scan": self._scan, "while": self._while}[name]
            return method(equation, args)
        if name in _AT_ANY_WIDTH and params.get("update_jaxpr") is None:
            is_narrow = any(self.dtype(x.aval.dtype) != x.aval.dtype for x in equation.outvars)
            # A narrow result that depends on the state is as coarse as the user has made it.
            if (is_fixed or not any(map(_may_be_state, args))) if is_narrow else has_wide:
                return self._arithmetic(equation, args)
        return apply_rewritten(equation, list(map(narrowed, args)), self.is_exact)

    def _arithmetic(self, equation: Any, args: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, dict(equation.params)
        for key in _DTYPE_PARAMS & params.keys():
            params[key] = None if params[key] is None else self.dtype(params[key])
        args = list(map(self.array, args))
        results = apply_rewritten(equation.replace(params=params), args, self.is_exact)
        if name == "convert_element_type" or name not in LAYOUT:
            pairs = zip(results, equation.outvars, strict=True)
            results = [
                x if x.dtype == v.aval.dtype else _rounded(x, v.aval.dtype) for x, v in pairs
            ]
        return held(results, equation.outvars)

    def _run(self, jaxpr: Any, args: Sequence[Any]) -> list[Any]:
        inputs = [*getattr(jaxpr, "consts", ()), *args]
        return interpret(getattr(jaxpr, "jaxpr", jaxpr), inputs, self.apply, lambda x: x)

    def _cond(self, equation: Any, args: list[Any]) -> list[Any]:
        def branch(closed: Any) -> list[Array]:
            return list(map(self.array, self._run(closed, args[1:])))

        if equation.params.get("branches_platforms") is not None:
            return apply_rewritten(equation, list(map(narrowed, args)), self.is_exact)
        calls = [functools.partial(branch, closed) for closed in equation.params["branches"]]
        return held(lax.switch(args[0], calls), equation.outvars)

    def _scan(self, equation: Any, args: list[Any]) -> list[Any]:
        params = equation.params
        n, num_carried = scan_counts(params)
        rows = args[n + num_carried :]

        def iterate(old: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            pairs = zip(rows, row, strict=True)
            own = [Wide(x, like.dtype) if isinstance(like, Wide) else x for like, x in pairs]
            new = list(map(narrowed, self._run(params["jaxpr"], [*args[:n], *old, *own])))
            return new[:num_carried], new[num_carried:]

        start = list(map(narrowed, args[n : n + num_carried]))
        arrays = [x.array if isinstance(x, Wide) else x for x in rows]
        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        final, stacked = lax.scan(iterate, start, arrays, **options)
        return [*final, *stacked]

    def _while(self, equation: Any, args: list[Any]) -> list[Any]:
        params = equation.params
        n, m = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda old: self._run(params["cond_jaxpr"], [*args[:n], *old])[0],
            lambda old: list(map(narrowed, self._run(params["body_jaxpr"], [*args[n:m], *old]))),
            list(map(narrowed, args[m:])),
        )


def held(arrays: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
    """The arrays, marked as `Wide` where the variables that they stand for are narrower."""
    return [
        x if jax.typeof(x).dtype == var.aval.dtype else Wide(x, var.aval.dtype)
        for x, var in zip(arrays, variables, strict=True)
    ]


def _may_be_state(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.inexact)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _rounded(x: Array, dtype: Any) -> Array:
    return lax.convert_element_type(lax.convert_element_type(x, dtype), x.dtype)


@_rounded.defjvp
def _rounded_jvp(dtype: Any, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _rounded(primals[0], dtype), tangents[0]
