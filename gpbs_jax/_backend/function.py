"""A user's function, traced once into a jaxpr whose every input is an explicit array.

A vector field, event function or integrand may close over arrays, some of which JAX is
differentiating or batching. A job (see `primitive.py`) can see only its own inputs, so those arrays
must become inputs too. `trace` finds them, and calls them the function's *parameters*:

    function, parameters = trace(lambda t, y: -k * y, size=3, dtype=float)  # parameters == (k,)
    function(t, y, parameters)  # -k * y

On the way, `hoist.py` moves costly work on the parameters out of the function. The user's Python
code is not called again, except for callbacks and custom derivative rules.

A `Function` also answers the solver's questions about the jaxpr: which modes of differentiation
work, what a call costs, and whether it is safe to batch.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.experimental import checkify
from jax.extend.core import Literal
from jaxtyping import Array

from .checks import call_audited, without_checks
from .enclosure import Enclosure
from .hoist import hoist
from .jaxprs import (
    INDEXING,
    as_function,
    cost,
    dependent_results,
    equations,
    interpret,
    is_check,
    is_named_axis,
    is_observable,
    is_write,
    may_be_periodic,
    needs_x64,
    nested,
    plain_shapes,
    restricted,
)
from .rewrite import is_large_product
from .vectorise import MappingMode

# What JAX raises when it is asked for a derivative that an operation does not have.
_NO_DERIVATIVE = (TypeError, ValueError, NotImplementedError, RuntimeError)


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A traced function with one result, called as `function(*arguments, parameters)`.

    Several functions may share one tuple of parameters, in which each has a slice of its own.
    Every method that takes parameters, or their indices, refers to the whole tuple.
    """

    jaxpr: Any
    """A closed jaxpr that takes the function's own parameters and then its arguments."""
    num_parameters: int
    """The number of the function's own parameters."""
    audited_errors: frozenset[Any] = frozenset()
    """The kinds of `checkify` error that each call records. Empty except in an `Audit`."""
    first_parameter: int = 0
    """The index of the function's first parameter in the shared tuple."""

    @classmethod
    def trace(
        cls, fn: Callable[..., Array], *shapes: jax.ShapeDtypeStruct, is_exact: bool = False
    ) -> tuple[Self, tuple[Array, ...]]:
        """The traced function and its parameters.

        Args:
            fn: A function of arrays that returns one array.
            shapes: The shapes of its arguments. The first has the dtype of the problem.
            is_exact: Whether the last digit of the result matters, as that of an event function
                does. See `rewrite.py`.
        """
        closed = jax.make_jaxpr(fn)(*shapes)
        with jax.enable_x64(needs_x64(closed)):
            closed, parameters = hoist(_without_references(closed), shapes[0].dtype, is_exact)
        axes = sorted({str(effect.name) for effect in closed.effects if is_named_axis(effect)})
        if axes:
            raise NotImplementedError(
                f"A field, event or integrand cannot communicate over the named axis "
                f"{', '.join(axes)}, since every member takes steps of its own. Apply the "
                "collective outside and pass its result in args, or solve the members as one state."
            )
        return cls(closed, len(parameters)), parameters

    def __call__(self, *inputs: Any) -> Array:
        """The result, given the arguments and then the tuple of parameters."""
        *args, parameters = inputs
        return self._call(*self.own_parameters(parameters), *args)[0]

    def own_parameters(self, parameters: tuple[Array, ...]) -> tuple[Array, ...]:
        """This function's slice of the shared tuple of parameters."""
        return parameters[self.first_parameter : self.first_parameter + self.num_parameters]

    def __deepcopy__(self, memo: Any) -> Self:
        # A function is immutable, and is compared by identity.
        return self

    @functools.cached_property
    def _call(self) -> Callable[..., list[Array]]:
        """The function as a job calls it: on its own parameters and its arguments."""
        if self.audited_errors:
            return lambda *inputs: call_audited(self.jaxpr, self.audited_errors, inputs)
        call = as_function(self._unchecked)
        return self._mapping_mode.mark(call) if self._mapping_mode else call

    @functools.cached_property
    def _unchecked(self) -> Any:
        """The jaxpr without its `checkify` checks."""
        return without_checks(self.jaxpr) if self.explicit_checks else self.jaxpr

    @property
    def _input_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return plain_shapes(self.jaxpr.jaxpr.invars)

    @property
    def _argument_positions(self) -> range:
        """The positions of the arguments among the jaxpr's inputs."""
        return range(self.num_parameters, len(self.jaxpr.in_avals))

    def _parameter_positions(self, indices: tuple[int, ...]) -> list[int]:
        """The positions among the jaxpr's inputs of those shared parameters that it takes."""
        positions = (i - self.first_parameter for i in indices)
        return [i for i in positions if 0 <= i < self.num_parameters]

    # ---- What the function computes ----

    @property
    def size(self) -> int:
        """The number of elements in the result."""
        return self.jaxpr.out_avals[0].size

    def depends_on_argument(self, argument: int) -> bool:
        """Whether the result may depend on the argument at this position: 0 for t in f(t, y)."""
        position = self._argument_positions[argument]
        flags = [i == position for i in range(len(self.jaxpr.in_avals))]
        return any(dependent_results(self.jaxpr, flags))

    def has_nan_constant(self, parameters: tuple[Array, ...]) -> Array:
        """Whether there is a NaN among its parameters, or among the literal operands of + - * /.

        Any other literal NaN, as in `jnp.where(is_defined, x, jnp.nan)`, is taken to be intended.
        """
        numbers = [
            operand.val
            for equation in equations(self.jaxpr)
            if equation.primitive.name in ("add", "div", "mul", "sub")
            for operand in equation.invars
            if isinstance(operand, Literal)
        ]
        numbers += self.own_parameters(parameters)
        floats = [x for x in numbers if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
        return functools.reduce(jnp.logical_or, (jnp.any(x != x) for x in floats), jnp.bool_(False))

    @functools.cached_property
    def may_be_periodic(self) -> bool:
        """Whether it holds a sine, a remainder or the like, or anything that could hide one."""
        return any(map(may_be_periodic, equations(self._unchecked)))

    @functools.cached_property
    def enclosure(self) -> Enclosure | None:
        """Bounds on the function, if it is plain arithmetic with kinks. See `enclosure.py`."""
        is_arithmetic = self.can_be_mapped and self._mapping_mode is None
        return Enclosure.of(self.jaxpr, self.num_parameters) if is_arithmetic else None

    # ---- What a call costs ----

    @functools.cached_property
    def num_equations(self) -> int:
        """The number of equations in the jaxpr, which governs the time to compile a call."""
        return sum(1 for _ in equations(self._unchecked))

    @functools.cached_property
    def cost_in_additions(self) -> float:
        """The rough cost of a call, in additions. It is infinite with a loop or a library call."""
        return sum(map(cost, equations(self._unchecked)))

    @functools.cached_property
    def has_large_products(self) -> bool:
        """Whether it holds a convolution, or a matrix product too large to be written out."""
        return any(map(is_large_product, equations(self.jaxpr)))

    # ---- Which derivatives exist ----

    @property
    def has_forward_derivative(self) -> bool:
        """Whether forward mode works in the arguments."""
        return self.supports_jvp(())

    def supports_jvp(self, indices: tuple[int, ...]) -> bool:
        """Whether forward mode works in the arguments and the parameters with these indices."""
        positions = self._parameter_positions(indices)
        jvp = self._trace_jvp(positions) if positions else self._jvp_in_arguments
        # The JVP of a `custom_vjp` can be traced. It leaves a `custom_lin`, which cannot compile.
        return jvp is not None and all(x.primitive.name != "custom_lin" for x in equations(jvp))

    def supports_vjp(self, indices: tuple[int, ...]) -> bool:
        """Whether reverse mode works in the parameters with these indices."""
        return self._can_trace_gradient(self._parameter_positions(indices))

    @functools.cached_property
    def gradient_transform(self) -> Callable[..., Any] | None:
        """`jax.grad` if reverse mode works in the arguments, or else `jax.jacfwd`, or else None."""
        if self._can_trace_gradient(self._argument_positions):
            return jax.grad
        return jax.jacfwd if self.has_forward_derivative else None

    @functools.cached_property
    def _jvp_in_arguments(self) -> Any:
        return self._trace_jvp([])

    def _trace_jvp(self, parameter_positions: list[int]) -> Any:
        """The jaxpr of the JVP in the arguments and some parameters, or None if tracing fails."""
        shapes = self._input_shapes
        floats = [i for i in parameter_positions if jnp.issubdtype(shapes[i].dtype, jnp.inexact)]

        def jvp(inputs: list[Array]) -> Any:
            varied = {i: inputs[i] for i in (*floats, *self._argument_positions)}
            call = restricted(lambda inputs: interpret(self._unchecked, inputs), inputs)
            return jax.jvp(call, (varied,), (varied,))

        try:
            return jax.make_jaxpr(jvp)(shapes)
        except _NO_DERIVATIVE:
            return None

    def _can_trace_gradient(self, positions: Iterable[int]) -> bool:
        def gradient(inputs: list[Array]) -> Any:
            total = restricted(lambda inputs: self._call(*inputs)[0].sum(), inputs)
            return jax.grad(total)({i: inputs[i] for i in positions})

        try:
            jax.eval_shape(gradient, self._input_shapes)
        except _NO_DERIVATIVE:
            return False
        return True

    # ---- Effects and batching ----

    @functools.cached_property
    def effects(self) -> frozenset[Any]:
        """What a call or its derivative does besides returning a result, apart from checks."""
        effects = (effect for jaxpr in self._jaxprs_that_may_run for effect in jaxpr.effects)
        return frozenset(x for x in effects if is_observable(x) and not is_check(x))

    @functools.cached_property
    def can_be_mapped(self) -> bool:
        """Whether `jax.vmap` over the arguments works, and does just what a loop would do."""
        if self.effects or self.explicit_checks:
            return False
        for equation in self._equations_that_may_run():
            if "callback" in equation.primitive.name or _is_branch_with_loop(equation):
                return False
        if self._mapping_mode is not MappingMode.BY_VMAP:
            return True
        shapes = self._input_shapes
        parameters, args = shapes[: self.num_parameters], shapes[self.num_parameters :]
        batch = [jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x in args]
        try:
            jax.eval_shape(jax.vmap(lambda p, x: self._call(*p, *x), (None, 0)), parameters, batch)
        except Exception:
            # A primitive without a batching rule may raise any kind of error.
            return False
        return True

    @functools.cached_property
    def _mapping_mode(self) -> MappingMode | None:
        """How `vectorise` must map a call. None if the function is plain arithmetic."""
        if self.effects:
            return MappingMode.BY_LOOP
        return MappingMode.without_effects(self._equations_that_may_run())

    @functools.cached_property
    def _jaxprs_that_may_run(self) -> list[Any]:
        """The function's jaxpr, and that of its JVP if a custom rule could put anything there."""
        has_rule = any(x.primitive.name == "custom_jvp_call" for x in equations(self.jaxpr))
        if has_rule and self._jvp_in_arguments is not None:
            return [self._unchecked, self._jvp_in_arguments]
        return [self._unchecked]

    def _equations_that_may_run(self) -> Iterable[Any]:
        return (equation for jaxpr in self._jaxprs_that_may_run for equation in equations(jaxpr))

    # ---- For `checks.py` ----

    @functools.cached_property
    def explicit_checks(self) -> frozenset[Any]:
        """The kinds of error reported by the `checkify` checks that the user wrote."""
        return frozenset(x.error_type for x in self.jaxpr.effects if is_check(x))

    @functools.cached_property
    def index_checks(self) -> frozenset[Any]:
        """`checkify.index_checks` if some index is known only at run time, and otherwise empty."""
        has_index = any(map(_has_traced_index, equations(self.jaxpr)))
        return checkify.index_checks if has_index else frozenset()

    def call_with_checks(self, *inputs: Array) -> Array:
        """Call the jaxpr on its own parameters and its arguments, with the checks left in.

        Returns whether the result has a NaN, only so that something can depend on the call.
        """
        return jnp.any(jnp.isnan(self._jitted_with_checks(*inputs)[0]))

    @functools.cached_property
    def _jitted_with_checks(self) -> Callable[..., list[Array]]:
        return jax.jit(as_function(self.jaxpr))


def trace(
    fn: Callable[[Array, Array], Array],
    size: int,
    dtype: Any,
    earlier: tuple[Array, ...] = (),
    is_exact: bool = False,
) -> tuple[Function, tuple[Array, ...]]:
    """Trace `fn(t, y)`, for a scalar t and a flat state y of this size and dtype.

    Returns the function and a shared tuple of parameters: those of `earlier` functions, and then
    its own. `is_exact` says that the last digit of the result matters (see `rewrite.py`).
    """
    shapes = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((size,), dtype)
    function, parameters = Function.trace(fn, *shapes, is_exact=is_exact)
    return dataclasses.replace(function, first_parameter=len(earlier)), (*earlier, *parameters)


def _is_branch_with_loop(equation: Any) -> bool:
    """Whether the equation is a `cond` with a while loop inside.

    Under `vmap` every branch runs, and a loop need not end in a branch that is not taken.
    """
    if equation.primitive.name != "cond":
        return False
    return any(inner.primitive.name == "while" for inner in nested(equation))


def _has_traced_index(equation: Any) -> bool:
    """Whether the equation reads or writes an array at an index that is not a literal."""
    return equation.primitive.name in INDEXING and any(
        not isinstance(x, Literal) and jnp.issubdtype(x.aval.dtype, jnp.integer)
        for x in equation.invars[1:]
    )


def _without_references(closed: Any) -> Any:
    """The jaxpr, with each `jax.Ref` that it closed over replaced by the value that it has now."""
    if not any(isinstance(x, jax.Ref) for x in closed.consts):
        return closed
    if any(map(is_write, closed.effects)):
        raise NotImplementedError(
            "A field, event or integrand cannot write to a jax.Ref made outside it, since it is "
            "also called for trial steps and derivatives. Make the quantity part of the state."
        )
    values = [x[...] if isinstance(x, jax.Ref) else x for x in closed.consts]

    def with_local_references(*args: Array) -> list[Any]:
        pairs = zip(closed.consts, values, strict=True)
        consts = [jax.new_ref(value) if isinstance(x, jax.Ref) else x for x, value in pairs]
        return interpret(closed, args, consts=consts)

    return jax.make_jaxpr(with_local_references)(*closed.in_avals)
