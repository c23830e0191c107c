"""Take `checkify`'s checks out of a function, and find the first call of it that fails them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import checkify
from jaxtyping import Array, Bool

from .jaxprs import apply, interpret, replay, scan_counts
from .operations import is_check


class Witness(NamedTuple):
    has_failed: Bool[Array, ""]
    inputs: list[Any]
    """Those of the first call that failed, or else of the last."""


def without_checks(closed: Any) -> Any:
    checked = checkify.checkify(functools.partial(replay, closed), frozenset())
    return jax.make_jaxpr(lambda *inputs: checked(*inputs)[1])(*closed.in_avals)


def note_failure(closed: Any, errors: frozenset[Any], inputs: Sequence[Array]) -> list[Array]:
    """The jaxpr's results. Whether it failed is noted, with its inputs, for `first_failure`."""
    error, results = checkify.checkify(functools.partial(replay, closed), errors)(*inputs)
    (tests, *_), _ = jax.tree_util.flatten_one_level(error)
    has_failed = functools.reduce(jnp.logical_or, jax.tree.leaves(tests), jnp.bool_(False))
    checkify.check(~has_failed, "", *inputs)
    return results


def first_failure(fn: Callable[[], Any], like: Witness) -> Witness:
    """Run `fn` for what its calls of `note_failure` say.

    `checkify` would do the same, but it refuses any loop of a driver that `vmap` has batched.
    """
    closed = jax.make_jaxpr(fn)()
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
    return _run(closed, [], blank)[1]


def _run(jaxpr: Any, args: Sequence[Any], witness: Witness) -> tuple[list[Any], Witness]:
    def rule(equation: Any, args: list[Any]) -> list[Any]:
        nonlocal witness
        if not any(map(is_check, equation.effects)):
            return apply(equation, args)
        results, witness = _RULES.get(equation.primitive.name, _call)(
            equation.params, args, witness
        )
        return results

    inputs = [*getattr(jaxpr, "consts", ()), *args]
    return interpret(getattr(jaxpr, "jaxpr", jaxpr), inputs, rule, lambda x: x), witness


def _check(params: Any, args: list[Any], old: Witness) -> tuple[list[Any], Witness]:
    has_failed, _code, *inputs = args
    new = Witness(has_failed, inputs)
    return [], jax.tree.map(lambda a, b: jnp.where(old.has_failed, a, b), old, new)


def _call(params: Any, args: list[Any], witness: Witness) -> tuple[list[Any], Witness]:
    return _run(params["jaxpr" if "jaxpr" in params else "call_jaxpr"], args, witness)


def _cond(params: Any, args: list[Any], witness: Witness) -> tuple[list[Any], Witness]:
    calls = [functools.partial(_run, branch, args[1:]) for branch in params["branches"]]
    return lax.switch(args[0], calls, witness)


def _scan(params: Any, args: list[Any], witness: Witness) -> tuple[list[Any], Witness]:
    n, num_carried = scan_counts(params)

    def iterate(old: tuple[list[Array], Witness], row: list[Array]) -> Any:
        new, witness = _run(params["jaxpr"], [*args[:n], *old[0], *row], old[1])
        return (new[:num_carried], witness), new[num_carried:]

    options = {name: params[name] for name in ("length", "reverse")}
    start, rows = args[n : n + num_carried], args[n + num_carried :]
    (final, witness), stacked = lax.scan(iterate, (start, witness), rows, **options)
    return [*final, *stacked], witness


def _while(params: Any, args: list[Any], witness: Witness) -> tuple[list[Any], Witness]:
    n, m = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def tested(values: list[Array], witness: Witness) -> tuple[Array, list[Array], Witness]:
        (goes_on,), witness = _run(params["cond_jaxpr"], [*args[:n], *values], witness)
        return goes_on, values, witness

    def iterate(state: tuple[Array, list[Array], Witness]) -> tuple[Array, list[Array], Witness]:
        goes_on, old, witness = state
        new, witness = _run(params["body_jaxpr"], [*args[n:m], *old], witness)

        def kept(a: Array, b: Array) -> Array:
            """A batched loop's test has the leading axes of all that it carries."""
            return lax.select(lax.broadcast_in_dim(goes_on, a.shape, range(goes_on.ndim)), a, b)

        return tested(list(map(kept, new, old)) if goes_on.ndim else new, witness)

    return lax.while_loop(lambda state: jnp.any(state[0]), iterate, tested(args[m:], witness))[1:]


_RULES = {"check": _check, "cond": _cond, "scan": _scan, "while": _while}
