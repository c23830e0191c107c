"""Bound a function that has kinks or a limited domain, by interval arithmetic on its smooth pieces.

The search for events fits a polynomial to an event function g, to show that g has no zero in part
of a segment. No polynomial fits g = max(a(y), b(y)) near a kink, even if g is far from zero there,
so the search would subdivide at every kink. But a and b are smooth, and bounds on them give

    max(a_low, b_low) <= g <= max(a_high, b_high).

So the jaxpr of g is cut in two where its kinks, comparisons, roots, logarithms and poles begin. The
values that cross the cut, here a and b, are the *pieces*. The caller samples them with
`Enclosure.sample` and bounds each by a polynomial. Calling the `Enclosure` then evaluates the
*outer* part of g, after the cut, in interval arithmetic. Rounding is not directed.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, ArrayLike, Bool

from .jaxprs import LAYOUT, apply, interpret, names


class ValueRange(NamedTuple):
    """Elementwise bounds low <= x <= high on every value x that is not NaN.

    Both ends are NaN if x is always NaN. For a boolean, `low` says that x is certainly true, and
    `high` that x is possibly true.
    """

    low: Any
    high: Any
    may_be_nan: Bool[ArrayLike, ""] = False
    """Whether any element may be NaN."""


# Primitives that are defined only for x >= 0.
_LIMITED_DOMAIN = names("log rsqrt sqrt")
# Primitives with a kink or an edge. An enclosure is of use only to a function that has one.
_KINKED = _LIMITED_DOMAIN | names("abs clamp max min reduce_max reduce_min select_n")
_COMPARISONS = names("ge gt le lt")
# Primitives whose results do not decrease when any operand increases. Sums have their own rule.
_INCREASING = LAYOUT | names(
    """and atan clamp concatenate exp gather logistic max min optimization_barrier or reduce_and
    reduce_max reduce_min reduce_or rev sign stack tanh"""
)


@dataclasses.dataclass(frozen=True)
class Enclosure:
    """A function, cut into smooth pieces and an outer part that is evaluated on intervals."""

    jaxpr: Any
    """The closed jaxpr of the whole function, which takes its parameters and then its arguments."""
    outer: tuple[Any, ...]
    """The equations after the cut."""
    pieces: tuple[Any, ...]
    """The variables that cross the cut and depend on the function's arguments."""
    fixed: tuple[Any, ...]
    """The variables that cross the cut and depend only on the function's parameters."""

    @classmethod
    def of(cls, closed: Any, num_parameters: int) -> Self | None:
        """The enclosure of a jaxpr, or None if the outer part would have no kink, root or log.

        That is so if the function is smooth, or if each kink is followed by an operation that has
        no rule for intervals here.
        """
        jaxpr = closed.jaxpr
        # Going forwards, find the variables that depend on the arguments, and among them those that
        # come after an operation that a polynomial might not fit.
        varying, after_cut = set(jaxpr.invars[num_parameters:]), set()
        for equation in jaxpr.eqns:
            name, inputs = equation.primitive.name, _variables(equation.invars)
            if varying.intersection(inputs):
                varying.update(equation.outvars)
                has_pole = name == "div" and varying.intersection(_variables(equation.invars[1:]))
                starts_cut = name in _KINKED or name in _COMPARISONS or has_pole
                if starts_cut or after_cut.intersection(inputs):
                    after_cut.update(equation.outvars)

        # Going backwards from the result, take as many of those equations as have rules.
        crossing, outer = dict.fromkeys(_variables(jaxpr.outvars)), []
        for equation in reversed(jaxpr.eqns):
            is_wanted = any(x in crossing and x in after_cut for x in equation.outvars)
            if is_wanted and _has_rule(equation, varying):
                outer.append(equation)
                crossing = {x: None for x in crossing if x not in equation.outvars}
                crossing |= dict.fromkeys(_variables(equation.invars))
        if not any(x.primitive.name in _KINKED for x in outer):
            return None
        pieces = tuple(x for x in crossing if x in varying)
        fixed = tuple(x for x in crossing if x not in varying)
        return cls(closed, tuple(reversed(outer)), pieces, fixed)

    def sample(self, parameters: Sequence[Array], *args: Array) -> list[Array]:
        """The values of the pieces at one point, given the function's own parameters."""
        return self._values(self.pieces, [*parameters, *args])

    def __call__(
        self, pieces: Sequence[ValueRange], parameters: Sequence[Array], *args: Array
    ) -> ValueRange:
        """Bounds on the function, given bounds on its pieces. `args` may be those of any point."""
        fixed = self._values(self.fixed, [*parameters, *args])
        inputs = [*self.pieces, *self.fixed]
        outer = self._edited_jaxpr(constvars=[], invars=inputs, eqns=list(self.outer))
        (result,) = interpret(outer, [*pieces, *map(_point, fixed)], _apply, _point, consts=[])
        return result

    def _values(self, variables: tuple[Any, ...], inputs: list[Array]) -> list[Array]:
        """The values of some of the jaxpr's variables."""
        jaxpr = self._edited_jaxpr(outvars=list(variables))
        return interpret(jaxpr, inputs, consts=self.jaxpr.consts)

    def _edited_jaxpr(self, **changes: Any) -> Any:
        whole = self.jaxpr.jaxpr
        return whole.replace(**changes, debug_info=whole.debug_info.with_unknown_names())


def _variables(operands: Sequence[Any]) -> list[Any]:
    return [x for x in operands if not isinstance(x, Literal)]


def _has_rule(equation: Any, varying: set[Any]) -> bool:
    """Whether `_apply` can evaluate an equation. It knows only real floats and booleans."""
    name = equation.primitive.name
    operands = equation.invars
    if name == "gather":
        # The indices must be known exactly.
        operands, indices = operands[:1], operands[1:]
        if varying.intersection(_variables(indices)):
            return False
    if name == "integer_pow" and equation.params["y"] < 1:
        return False
    kinds = {getattr(x.aval.dtype, "kind", None) for x in (*operands, *equation.outvars)}
    allowed = {"f"} if name == "convert_element_type" else {"b", "f"}
    return kinds <= allowed and name in _RULES


# ---- Interval arithmetic ----


def _point(x: Any) -> ValueRange:
    """The interval that holds only x."""
    return ValueRange(x, x, jnp.any(x != x))


def _apply(equation: Any, args: list[ValueRange]) -> list[ValueRange]:
    """Bounds on an equation's results. They may be NaN if any operand may be."""
    may_be_nan = functools.reduce(jnp.logical_or, (x.may_be_nan for x in args))
    args = [x._replace(may_be_nan=may_be_nan) for x in args]
    results = _RULES[equation.primitive.name](equation, *args)
    return [x._replace(may_be_nan=jnp.logical_or(x.may_be_nan, may_be_nan)) for x in results]


def _hull(values: Sequence[Array], is_always_nan: Array) -> ValueRange:
    """The least interval that holds some values, which an operation gave at the ends of intervals.

    A NaN from inf - inf or 0 * inf at an end says nothing about the inside. The bounds are then
    infinite, unless the result is known to be always NaN.
    """
    low, high = functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)
    is_unknown = jnp.isnan(low) & ~is_always_nan
    return ValueRange(jnp.where(is_unknown, -jnp.inf, low), jnp.where(is_unknown, jnp.inf, high))


def _increasing(equation: Any, *args: ValueRange) -> list[ValueRange]:
    lows, highs = apply(equation, [x.low for x in args]), apply(equation, [x.high for x in args])
    return list(map(ValueRange, lows, highs))


def _decreasing(equation: Any, a: ValueRange) -> list[ValueRange]:
    return _increasing(equation, ValueRange(a.high, a.low))


def _sum(equation: Any, *args: ValueRange) -> list[ValueRange]:
    (total,) = _increasing(equation, *args)
    return [_hull([total.low, total.high], jnp.isnan(total.low) & jnp.isnan(total.high))]


def _at_corners(equation: Any, a: ValueRange, b: ValueRange) -> list[ValueRange]:
    """For an operation that is monotone in each operand, and so has its extremes at corners."""
    corners = [apply(equation, [x, y])[0] for x in (a.low, a.high) for y in (b.low, b.high)]
    return [_hull(corners, jnp.isnan(a.low) | jnp.isnan(b.low))]


def _quotient(equation: Any, a: ValueRange, b: ValueRange) -> list[ValueRange]:
    (result,) = _at_corners(equation, a, b)
    has_pole = (b.low <= 0) & (b.high >= 0)
    low, high = jnp.where(has_pole, -jnp.inf, result.low), jnp.where(has_pole, jnp.inf, result.high)
    return [ValueRange(low, high)]


def _power(equation: Any, a: ValueRange) -> list[ValueRange]:
    """For a positive integer power or `abs`. An even function increases with |a|."""
    is_odd = equation.primitive.name == "integer_pow" and equation.params["y"] % 2 == 1
    if not is_odd:
        a = ValueRange(jnp.maximum(jnp.maximum(a.low, -a.high), 0), jnp.maximum(-a.low, a.high))
    return _increasing(equation, a)


def _on_domain(equation: Any, a: ValueRange) -> list[ValueRange]:
    """For a function of x >= 0. An interval that is wholly negative gives NaN at both ends."""
    inside = ValueRange(jnp.where(a.high < 0, a.high, jnp.maximum(a.low, 0)), a.high)
    rule = _decreasing if equation.primitive.name == "rsqrt" else _increasing
    (result,) = rule(equation, inside)
    return [result._replace(may_be_nan=jnp.any(a.low < 0))]


def _comparison(equation: Any, a: ValueRange, b: ValueRange) -> list[ValueRange]:
    """Certainly true if true at both extremes of a - b with no NaN, and possibly so if at one."""
    (at_least,) = apply(equation, [a.low, b.high])
    (at_most,) = apply(equation, [a.high, b.low])
    return [ValueRange(at_least & at_most & jnp.logical_not(a.may_be_nan), at_least | at_most)]


def _selection(
    equation: Any, flag: ValueRange, if_false: ValueRange, if_true: ValueRange
) -> list[ValueRange]:
    """For `jnp.where`. If the flag is uncertain, the result covers both choices."""

    def end(outermost: Callable[..., Array], when_false: Array, when_true: Array) -> Array:
        unless_true = jnp.where(flag.high, outermost(when_false, when_true), when_false)
        return jnp.where(flag.low, when_true, unless_true)

    low, high = end(jnp.fmin, if_false.low, if_true.low), end(jnp.fmax, if_false.high, if_true.high)
    return [ValueRange(low, high)]


_RULES: dict[str, Callable[..., list[ValueRange]]] = {
    **dict.fromkeys(_INCREASING, _increasing),
    **dict.fromkeys(("add", "reduce_sum"), _sum),
    **dict.fromkeys(("neg", "not"), _decreasing),
    **dict.fromkeys(("mul", "sub"), _at_corners),
    **dict.fromkeys(("abs", "integer_pow", "square"), _power),
    **dict.fromkeys(_LIMITED_DOMAIN, _on_domain),
    **dict.fromkeys(_COMPARISONS, _comparison),
    "div": _quotient,
    "select_n": _selection,
}
