"""A user's equation, and its flat form."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float, PyTree

from .._flatten import Layout
from .._methods.power_series import PowerSeriesGP
from .._rules.base import BaseRule
from .._rules.symmetric import Leapfrog, ModifiedMidpoint
from .._tracing.function import trace
from .inputs import check_state, conform
from .march.system import System

UserField = Callable[[Any, Any, Any], PyTree]


class Equation(NamedTuple):
    field: UserField
    rule: BaseRule
    position: Layout
    """Of what the field takes and returns."""
    state: Layout
    names: tuple[str, str]
    """What the user calls the field and its argument."""

    def system(self, args: PyTree) -> tuple[System, tuple[Array, ...]]:
        """Trace the field. All that it closed over, `args` included, becomes the parameters."""
        (name, like), position = self.names, self.position

        def field(t: Array, x: Array) -> Array:
            value = self.field(t, position.unflatten(x), args)
            return position.flatten(conform(f"The result of {name}", value, like, position))

        function, params = trace(field, position.size, position.dtype)
        return System(function, self.rule, PowerSeriesGP(), position.dtype), params

    def flat_atol(self, atol: PyTree) -> Float[Array, " d"]:
        try:
            return self.state.flatten_sizes(atol)
        except ValueError as error:
            raise ValueError(
                "atol must be a scalar, or have the structure and shapes of the state."
            ) from error


def first_order(f: UserField, y0: PyTree) -> tuple[Equation, PyTree]:
    """The equation, and its initial state."""
    check_signature("f", f, "f(t, y, args). Put any parameters in args, which may be None")
    y0 = check_state("y0", y0)
    layout = Layout.of(y0)
    return Equation(f, ModifiedMidpoint(), layout, layout, ("f", "y0")), y0


def second_order(accel: UserField, q0: PyTree, v0: PyTree) -> tuple[Equation, PyTree]:
    check_signature(
        "accel",
        accel,
        "accel(t, q, args), with no velocity. For a force that depends on velocity, use solve with "
        "the state (q, v)",
    )
    q0, v0 = check_state("q0", q0), check_state("v0", v0)
    position = Layout.of(q0)
    v0 = conform(
        "v0", v0, "q0", dataclasses.replace(position, is_complex=(True,) * len(position.shapes))
    )
    pair = Layout.of((q0, v0))
    is_complex = tuple(
        q or v for q, v in zip(position.is_complex, Layout.of(v0).is_complex, strict=True)
    )
    position = dataclasses.replace(position, is_complex=is_complex, dtype=pair.dtype)
    pair = dataclasses.replace(pair, is_complex=2 * is_complex)
    return Equation(accel, Leapfrog(), position, pair, ("accel", "q0")), (q0, v0)


def check_signature(name: str, fn: Any, usage: str) -> None:
    """Refuse a function that cannot take three arguments, where its signature shows that."""
    if not callable(fn):
        raise TypeError(f"{name} must be callable; got {fn!r}.")
    try:
        signature = inspect.signature(fn, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, None, None)
    except TypeError:
        raise TypeError(f"{name} takes {signature}, but is called as {usage}.") from None
