"""Walking and replaying jaxprs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from jax.extend.core import Literal, jaxprs_in_params

T = TypeVar("T")

ELEMENTWISE = frozenset(
    """abs add add_any and atan2 ceil clamp convert_element_type copy cos div eq erf exp expm1
    floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not
    one_minus_square or pow rem round rsqrt select_n shift_left shift_right_logical sign sin
    sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)


def varies_between_devices(aval: Any) -> frozenset[Any]:
    """The mesh axes over which a value varies, inside `shard_map`."""
    return aval.manual_axis_type.varying


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, those of its inner jaxprs included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def interpret(
    jaxpr: Any,
    inputs: Sequence[T],
    rule: Callable[[Any, list[T]], Sequence[T]],
    lift: Callable[[Any], T],
) -> list[T]:
    """Run `rule` on each equation. `inputs` are the constants, then the arguments."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(var: Any) -> T:
        return lift(var.val) if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        results = rule(equation, [read(var) for var in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def apply(equation: Any, args: Sequence[Any]) -> list[Any]:
    """The equation's own operation on new arguments."""
    with equation.ctx.manager:
        results = equation.primitive.bind(
            *args, **equation.primitive.get_bind_params(equation.params)
        )
    return results if equation.primitive.multiple_results else [results]


def reaches(jaxpr: Any, flags: list[bool]) -> list[bool]:
    """Which results may depend on the flagged arguments."""

    def rule(equation: Any, flags: list[bool]) -> list[bool]:
        return [any(flags)] * len(equation.outvars)

    return interpret(jaxpr, [False] * len(jaxpr.constvars) + flags, rule, lambda _: False)
