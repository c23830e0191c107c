"""Bound a function that has kinks or a limited domain, given bounds on its smooth pieces.

Such a function is far from any polynomial, however far it is from zero. So it is cut where those
operations begin. What goes into them are its *pieces*, and the rest is interval arithmetic.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, ArrayLike, Bool

from .jaxprs import apply, interpret, replay
from .operations import LAYOUT, names


class Interval(NamedTuple):
    """It holds every value that is a number. Its ends are NaN if there is none."""

    low: Any
    high: Any
    may_be_nan: Bool[ArrayLike, ""] = False


_DOMAINS = frozenset({"log", "rsqrt", "sqrt"})
_KINKS = frozenset({"abs", "clamp", "max", "min", "reduce_max", "reduce_min", "select_n"})
_ORDERS = frozenset({"ge", "gt", "le", "lt"})
# None of these falls as any operand rises.
_RISING = LAYOUT | names(
    """add and atan clamp concatenate exp logistic max min optimization_barrier or reduce_and
    reduce_max reduce_min reduce_or reduce_sum rev sign stack tanh"""
)


@dataclasses.dataclass(frozen=True)
class Enclosure:
    jaxpr: Any
    """The function's own, closed."""
    outer: tuple[Any, ...]
    """The equations that are taken on intervals."""
    pieces: tuple[Any, ...]
    fixed: tuple[Any, ...]
    """These two are the variables that those read: the ones that vary, and the others."""

    @classmethod
    def of(cls, closed: Any, num_consts: int) -> Self | None:
        """None if the function is smooth, or if what follows its kinks has no rule here."""
        jaxpr = closed.jaxpr
        varying, rough, cut = set(jaxpr.invars[num_consts:]), set(), set()
        for equation in jaxpr.eqns:
            name, inputs = equation.primitive.name, _variables(equation.invars)
            if varying.intersection(inputs):
                varying.update(equation.outvars)
                is_rough = name in _KINKS | _DOMAINS or rough.intersection(inputs)
                has_pole = name == "div" and varying.intersection(_variables(equation.invars[1:]))
                rough.update(equation.outvars if is_rough else ())
                if is_rough or has_pole or name in _ORDERS or cut.intersection(inputs):
                    cut.update(equation.outvars)
        wanted, outer = dict.fromkeys(_variables(jaxpr.outvars)), []
        for equation in reversed(jaxpr.eqns):
            if any(x in wanted and x in cut for x in equation.outvars) and _rule(equation, varying):
                outer.append(equation)
                wanted = {x: None for x in wanted if x not in equation.outvars}
                wanted |= dict.fromkeys(_variables(equation.invars))
        if not any(x.primitive.name in _KINKS | _DOMAINS for x in outer):
            return None
        pieces, fixed = ([x for x in wanted if (x in varying) == flag] for flag in (True, False))
        return cls(closed, tuple(outer[::-1]), tuple(pieces), tuple(fixed))

    def sample(self, consts: Sequence[Array], *args: Array) -> list[Array]:
        """The pieces at a point."""
        return self._values(self.pieces, *consts, *args)

    def __call__(
        self, pieces: Sequence[Interval], consts: Sequence[Array], *args: Array
    ) -> Interval:
        """The arguments may be those of any point."""
        known = self._values(self.fixed, *consts, *args)
        jaxpr = self._part(constvars=[], invars=[*self.pieces, *self.fixed], eqns=list(self.outer))

        def rule(equation: Any, args: list[Interval]) -> list[Interval]:
            may_be_nan = functools.reduce(jnp.logical_or, (x.may_be_nan for x in args))
            own = _rule(equation, set())
            assert own is not None
            found = own(equation, *(x._replace(may_be_nan=may_be_nan) for x in args))
            found = [found] if isinstance(found, Interval) else found
            return [x._replace(may_be_nan=jnp.logical_or(x.may_be_nan, may_be_nan)) for x in found]

        return interpret(jaxpr, [*pieces, *map(_exactly, known)], rule, _exactly)[0]

    def _values(self, variables: tuple[Any, ...], *inputs: Array) -> list[Array]:
        return replay(self.jaxpr.replace(jaxpr=self._part(outvars=list(variables))), *inputs)

    def _part(self, **changes: Any) -> Any:
        whole = self.jaxpr.jaxpr
        return whole.replace(**changes, debug_info=whole.debug_info.with_unknown_names())


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def _exactly(x: Any) -> Interval:
    return Interval(x, x, jnp.any(x != x))


def _rule(equation: Any, varying: set[Any]) -> Callable[..., Any] | None:
    name, params = equation.primitive.name, equation.params
    operands = equation.invars[:1] if name == "gather" else equation.invars
    kinds = {getattr(x.aval.dtype, "kind", None) for x in (*operands, *equation.outvars)}
    if not kinds <= {"b", "f"} or name == "convert_element_type" and kinds != {"f"}:
        return None
    if name == "gather":
        return None if varying.intersection(_variables(equation.invars[1:])) else _rising
    if name == "integer_pow" and params["y"] < 1:
        return None
    return _rising if name in _RISING else _compared if name in _ORDERS else _RULES.get(name)


def _rising(equation: Any, *args: Interval) -> list[Interval]:
    lows, highs = (apply(equation, [x[i] for x in args]) for i in range(2))
    if equation.primitive.name in ("reduce_sum", "add"):
        # Infinities of both signs give no number, but those are only the ends.
        is_void = jnp.isnan(lows[0]) & jnp.isnan(highs[0])
        return [_span([lows[0], highs[0]], is_void)]
    return list(map(Interval, lows, highs))


def _span(ends: Sequence[Array], is_void: Array) -> Interval:
    """Of some values. One that is NaN says nothing, unless the result is void."""
    low, high = (functools.reduce(fn, ends) for fn in (jnp.minimum, jnp.maximum))
    is_unknown = jnp.isnan(low) & ~is_void
    return Interval(jnp.where(is_unknown, -jnp.inf, low), jnp.where(is_unknown, jnp.inf, high))


def _corners(equation: Any, a: Interval, b: Interval) -> Interval:
    ends = [apply(equation, [x, y])[0] for x in a[:2] for y in b[:2]]
    return _span(ends, jnp.isnan(a.low) | jnp.isnan(b.low))


def _quotient(equation: Any, a: Interval, b: Interval) -> Interval:
    low, high, _ = _corners(equation, a, b)
    has_pole = (b.low <= 0) & (b.high >= 0)
    return Interval(jnp.where(has_pole, -jnp.inf, low), jnp.where(has_pole, jnp.inf, high))


def _falling(equation: Any, a: Interval) -> Interval:
    return Interval(*(apply(equation, [x])[0] for x in (a.high, a.low)))


def _power(equation: Any, a: Interval) -> Interval:
    """Or an absolute value."""
    if equation.params.get("y", 2) % 2 == 0:
        a = Interval(jnp.maximum(jnp.maximum(a.low, -a.high), 0), jnp.maximum(-a.low, a.high))
    return _rising(equation, a)[0]


def _on_domain(equation: Any, a: Interval) -> Interval:
    inside = Interval(jnp.where(a.high < 0, a.high, jnp.maximum(a.low, 0)), a.high)
    is_rising = equation.primitive.name != "rsqrt"
    found = _rising(equation, inside)[0] if is_rising else _falling(equation, inside)
    return found._replace(may_be_nan=jnp.any(a.low < 0))


def _compared(equation: Any, a: Interval, b: Interval) -> Interval:
    first, second = (apply(equation, pair)[0] for pair in ([a.low, b.high], [a.high, b.low]))
    return Interval(first & second & jnp.logical_not(a.may_be_nan), first | second)


def _selected(equation: Any, flag: Interval, no: Interval, yes: Interval) -> Interval:
    def either(fn: Callable[..., Array], i: int) -> Array:
        return jnp.where(flag.low, yes[i], jnp.where(flag.high, fn(no[i], yes[i]), no[i]))

    return Interval(either(jnp.fmin, 0), either(jnp.fmax, 1))


_RULES: dict[str, Callable[..., Interval]] = {
    **dict.fromkeys(("abs", "integer_pow", "square"), _power),
    **dict.fromkeys(_DOMAINS, _on_domain),
    **dict.fromkeys(("neg", "not"), _falling),
    **dict.fromkeys(("mul", "sub"), _corners),
    "div": _quotient,
    "select_n": _selected,
}
