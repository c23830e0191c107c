"""What a traced program contains, in a form that is equal for two traces of the same program."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .jaxprs import apply

_PACKAGE = __name__.partition(".")[0]
# These hold their rules as Python functions, which are new in every trace.
_CUSTOM = frozenset({"custom_jvp_call", "custom_vjp_call"})


def contents(closed: Any, with_consts: bool = True, with_rules: bool = True) -> Any:
    """Whatever is not understood is compared as it is, which at worst compiles again."""
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, Any] = {x: i for i, x in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def atom(x: Any) -> Any:
        return (x.aval, described(x.val)) if isinstance(x, Literal) else numbers[x]

    consts = getattr(closed, "consts", ()) if with_consts else ()
    found = [[x.aval for x in numbers], described(consts)]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in _CUSTOM:
            params = (
                contents(params["call_jaxpr"], with_rules=False),
                with_rules and _rule(equation),
            )
        else:
            params = described(params, with_rules)
        operands = list(map(atom, equation.invars))
        found.append((equation.primitive, operands, params, equation.ctx))
        numbers |= {x: (len(found), i) for i, x in enumerate(equation.outvars)}
    return [*found, list(map(atom, jaxpr.outvars))]


def _rule(equation: Any) -> Any:
    """The contents of its first derivative, or None if it has none."""

    def derivative(*args: Any) -> Any:
        def call(some: dict[int, Any]) -> list[Any]:
            return apply(equation, [some.get(i, x) for i, x in enumerate(args)])

        own = enumerate(args[(first := equation.params["num_consts"]) :], first)
        some = {i: x for i, x in own if jnp.issubdtype(x.dtype, jnp.inexact)}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (some,), (some,))
        results, pull = jax.vjp(call, some)
        return pull(
            [x if jnp.issubdtype(x.dtype, jnp.inexact) else _no_tangent(x) for x in results]
        )

    try:
        traced = jax.make_jaxpr(derivative)(*(x.aval for x in equation.invars))
    except Exception:
        # A rule is the user's own code, and may raise anything.
        return None
    return contents(traced, with_rules=False)


def _no_tangent(x: Any) -> np.ndarray:
    return np.zeros(x.shape, jax.dtypes.float0)


def described(x: Any, with_rules: bool = True) -> Any:
    """The same for anything that a program may hold."""
    if isinstance(x, jax.tree_util.PyTreeDef):
        x = x.node_data(), x.children()
    if hasattr(x, "eqns"):
        return contents(x, with_rules=with_rules)
    if isinstance(x, jax.Array | np.ndarray | np.generic | float | complex):
        try:
            return np.shape(x), np.asarray(x).dtype, np.asarray(x).tobytes()
        except (TypeError, RuntimeError):
            return object()
    if isinstance(x, dict):
        x = list(x.items())
    elif dataclasses.is_dataclass(x) and type(x).__module__.startswith(_PACKAGE):
        return type(x), [described(getattr(x, f.name), with_rules) for f in dataclasses.fields(x)]
    return (type(x), [described(y, with_rules) for y in x]) if isinstance(x, list | tuple) else x
