"""A user's equation, and its flat form."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array, Float, PyTree

from .._backend.function import trace
from .._backend.terms import Terms
from .._flatten import Layout
from .._inputs import check_signature, check_state, conform
from .._methods.base import Method
from .._methods.power_series import PowerSeriesGP
from .._rules.auxiliary import AuxiliaryVelocity
from .._rules.implicit import LinearlyImplicitEuler
from .._rules.recurrence import Recurrence
from .._rules.symmetric import Leapfrog, ModifiedMidpoint
from .._schemes.base import Scheme
from .._schemes.extrapolated import Extrapolated
from .._schemes.regularised import Regularised
from .._schemes.stiff import StiffExtrapolated
from .._schemes.system import System
from .regularisation import LogHamiltonian, extended_system

# At this size a Jacobian takes 134 MB, and a segment several seconds.
_MOST_STIFF_EQUATIONS = 4096

UserField = Callable[[Any, Any, Any], PyTree]
VelocityForce = Callable[[Any, Any, Any, Any], PyTree]


class Equation(NamedTuple):
    field: UserField
    rule: Recurrence
    position: Layout
    """Of what the field takes and returns."""
    state: Layout
    names: tuple[str, str]
    """What the user calls the field and its argument."""
    velocity_force: VelocityForce | None = None
    regularisation: LogHamiltonian | None = None

    def system(self, args: PyTree) -> tuple[System, tuple[Array, ...]]:
        """Trace the field. All that it closed over, `args` included, becomes the parameters."""
        (name, like), position = self.names, self.position

        def flat(name: str, value: PyTree) -> Array:
            return position.flatten(conform(f"The result of {name}", value, like, position))

        def field(t: Array, x: Array) -> Array:
            return flat(name, self.field(t, position.unflatten(x[: position.size]), args))

        def force(t: Array, y: Array) -> Array:
            assert self.velocity_force is not None
            q, v = self.state.unflatten(y)
            return flat("velocity_force", self.velocity_force(t, q, v, args))

        if self.regularisation is not None:
            return extended_system(self.regularisation, field, position, args)
        functions, params = [], ()
        for term in [field] if self.velocity_force is None else [field, force]:
            size = self.rule.parts_read * position.size
            function, params = trace(term, size, position.dtype, params)
            functions.append(function)
        if not self.rule.is_explicit and functions[0].gradient is None:
            raise TypeError(
                "stiff=True needs the Jacobian of f, which JAX cannot differentiate (it may use a "
                "callback). Give it a jax.custom_jvp."
            )
        parts = self.rule.parts, self.rule.parts_read
        return System(Terms(tuple(functions)), *parts, position.dtype), params

    def scheme(self, method: Method | Scheme) -> Scheme:
        if self.regularisation is not None:
            return Regularised(self.state.size + 2, self.state.dtype)
        if isinstance(method, Scheme):
            return method
        kind = Extrapolated if self.rule.is_explicit else StiffExtrapolated
        return kind(self.rule, self.rule.method if type(method) is PowerSeriesGP else method)

    def flat_atol(self, atol: PyTree) -> Float[Array, " d"]:
        try:
            return self.state.flatten_sizes(atol)
        except ValueError as error:
            raise ValueError(
                "atol must be a scalar, or have the structure and shapes of the state."
            ) from error

    def flat_state(self, name: str, value: PyTree) -> Float[Array, " d"]:
        """A new state from a user's function. A pair may hold lists, as q0 and v0 may."""
        if self.rule.parts == 2 and isinstance(value, list | tuple) and len(value) == 2:
            parts = zip("qv", value, strict=True)
            value = tuple(conform(f"{x} from {name}", y, "q0", self.position) for x, y in parts)
        like = "(q0, v0)" if self.rule.parts == 2 else "y0"
        return self.state.flatten(conform(f"The result of {name}", value, like, self.state))


def first_order(f: UserField, y0: PyTree, stiff: bool = False) -> tuple[Equation, PyTree]:
    """The equation, and its initial state."""
    check_signature("f", f, "f(t, y, args). Put any parameters in args, which may be None")
    y0 = check_state("y0", y0)
    layout = Layout.of(y0)
    if stiff and layout.size > _MOST_STIFF_EQUATIONS:
        raise ValueError(
            f"stiff=True factorises a dense Jacobian, so it takes up to {_MOST_STIFF_EQUATIONS} "
            f"real equations; got {layout.size}. Use a solver with sparse or matrix-free linear "
            "algebra, such as SciPy's BDF with jac_sparsity, or SUNDIALS' CVODE."
        )
    rule = LinearlyImplicitEuler.of(layout.dtype) if stiff else ModifiedMidpoint()
    return Equation(f, rule, layout, layout, ("f", "y0")), y0


def second_order(
    accel: UserField,
    q0: PyTree,
    v0: PyTree,
    velocity_force: VelocityForce | None = None,
    regularisation: LogHamiltonian | None = None,
) -> tuple[Equation, PyTree]:
    check_signature(
        "accel",
        accel,
        "accel(t, q, args), with no velocity. For a force that depends on velocity, use "
        "velocity_force",
    )
    if velocity_force is not None:
        check_signature("velocity_force", velocity_force, "velocity_force(t, q, v, args)", 4)
    if regularisation is not None:
        if not isinstance(regularisation, LogHamiltonian):
            raise TypeError(
                f"regularisation must be a LogHamiltonian(potential); got {regularisation!r}."
            )
        check_signature("potential", regularisation.potential, "potential(t, q, args)")
        if velocity_force is not None:
            raise ValueError("regularisation cannot be given with velocity_force.")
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
    rule = Leapfrog() if velocity_force is None else AuxiliaryVelocity()
    options = velocity_force, regularisation
    return Equation(accel, rule, position, pair, ("accel", "q0"), *options), (q0, v0)
