"""Walking and replaying jaxprs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import Literal, jaxprs_in_params

T = TypeVar("T")

_WIDE = frozenset({"complex128", "float64", "int64", "uint64"})


def varies_between_devices(aval: Any) -> frozenset[Any]:
    """The mesh axes over which a value varies, inside `shard_map`."""
    return aval.manual_axis_type.varying


def plain_shapes(variables: Iterable[Any]) -> list[jax.ShapeDtypeStruct]:
    """The variables' types, without what they say about devices."""
    return [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in variables]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, those of its inner jaxprs included."""
    for equation in jaxpr.eqns:
        yield from nested(equation)


def needs_x64(jaxpr: Any) -> bool:
    """Whether 64-bit types are on, or were in a block of the function that was traced."""
    avals = (x.aval for equation in equations(jaxpr) for x in equation.outvars)
    return jax.dtypes.canonicalize_dtype(float) == "float64" or any(
        str(getattr(aval, "dtype", "")) in _WIDE for aval in avals
    )


def nested(equation: Any) -> Iterator[Any]:
    """An equation, and then all those inside it."""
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


def replay(closed: Any, *args: Any) -> list[Any]:
    """A closed jaxpr's results for new arguments."""
    return interpret(closed.jaxpr, [*closed.consts, *args], apply, lambda literal: literal)


def reaches(jaxpr: Any, flags: list[bool]) -> list[bool]:
    """Which results may depend on the flagged arguments."""

    def rule(equation: Any, flags: list[bool]) -> list[bool]:
        return [any(flags)] * len(equation.outvars)

    return interpret(jaxpr, [False] * len(jaxpr.constvars) + flags, rule, lambda _: False)


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constant, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carried, _ = params["ft_in"].unpack()
    return len(consts), len(carried)
