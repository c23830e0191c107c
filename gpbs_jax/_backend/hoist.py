"""Split a user's function into work on its parameters, done once, and the rest, done at each call.

A solver calls the vector field thousands of times with the same parameters. Given

    lambda t, y: jnp.linalg.inv(m) @ y

`hoist` computes a = inv(m) at once, and returns `lambda a, t, y: a @ y` with the parameters (a,).
So the *parameters* of a traced function are the arrays that the remaining part needs: some that the
function closed over, and some that were computed from those. JAX differentiates the hoisted work in
its usual way, outside the solver.

Three kinds of operation are hoisted, if they do not depend on the function's arguments: operations
that are more than arithmetic (a custom derivative rule, a linear solve, a loop, a pure callback),
arithmetic on large arrays, and whatever those two kinds need. Arithmetic on a few numbers is not
hoisted. It costs little, and only inside the solver can the NaN of a failed member be kept out of
the gradient of a parameter that other members share.

The remaining part is traced again, with two changes:

- Each equation goes through `rewrite.py`.
- Parameters that are narrower than the state, such as bfloat16 weights, are *promoted* to the
  state's dtype, and so is arithmetic on them. Extrapolation adds its levels with large weights of
  both signs, which would amplify the error if each call's cotangent were rounded to bfloat16.
  Values are still rounded wherever the user's code rounds them, but tangents are not.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .jaxprs import (
    ARITHMETIC,
    INDEXING,
    LAYOUT,
    apply,
    descend,
    interpret,
    is_branch,
    is_named_axis,
    is_smooth,
    nested,
)
from .rewrite import apply_rewritten, is_large_product, products_to_keep

# An array is large if size > _FEW_NUMBERS. To keep a smaller array for every member costs a batch
# about as much memory as a few outputs do.
_FEW_NUMBERS = 64


@dataclasses.dataclass(eq=False)
class _Variable:
    """One value in the function, after every `jit` has been inlined."""

    aval: Any
    operation: "_Operation | None" = None
    """The operation that computes it. None for an argument, a literal or a closed-over array."""
    value: Any = None
    """The value of a literal or a closed-over array."""
    is_invariant: bool = True
    """Whether it is the same at every call of the function."""
    can_be_hoisted: bool = True
    """Whether it is invariant, and can be computed in advance without too much memory."""
    smallest_source: float = math.inf
    """The size of the smallest closed-over array that it depends on. Infinite if there is none."""

    @property
    def has_source(self) -> bool:
        return self.smallest_source < math.inf


@dataclasses.dataclass(eq=False)
class _Operation:
    """One equation of the function, after every `jit` has been inlined."""

    equation: Any
    inputs: list[_Variable]
    outputs: list[_Variable]
    is_hoisted: bool
    """Whether to hoist it for its own sake. The operations that it needs are then hoisted too."""


def hoist(closed: Any, dtype: Any, is_exact: bool) -> tuple[Any, tuple[Array, ...]]:
    """A jaxpr of (*parameters, *arguments) for the work at each call, and the parameters.

    Args:
        closed: The jaxpr of the user's function.
        dtype: The dtype of the state. No floating-point parameter is returned in a narrower one.
        is_exact: Whether even the last digit of the function's result matters. See `rewrite.py`.
    """
    operations: list[_Operation] = []
    args = [_Variable(aval, is_invariant=False, can_be_hoisted=False) for aval in closed.in_avals]
    results = _inline(closed, args, operations)

    # The operations to repeat at each call, and the variables that they need from outside.
    remaining, needed = _backward_slice(
        [x for x in operations if not x.is_hoisted], results, keeps_effects=True
    )
    parameters = [x for x in needed if x.operation or x.has_source]

    hoisted, _ = _backward_slice(operations, parameters, keeps_effects=False)
    values = _run(hoisted, {}, parameters, lambda x, inputs: apply(x.equation, inputs))
    values = tuple(_promoted_array(jnp.asarray(x), dtype) for x in values)

    exact = _sensitive_operations(remaining, results if is_exact else [])
    is_kept = products_to_keep([x.equation for x in remaining])
    kept_products = set(itertools.compress(remaining, is_kept))

    def rule(operation: _Operation, inputs: list[Any]) -> list[Any]:
        if operation in kept_products and not any(isinstance(x, _Promoted) for x in inputs):
            return apply(operation.equation, inputs)
        is_invariant = all(x.is_invariant for x in operation.inputs)
        on_parameters = is_invariant and any(x.has_source for x in operation.inputs)
        promotion = _Promotion(dtype, is_exact=operation in exact)
        return promotion.apply(operation.equation, inputs, on_parameters)

    def remaining_part(*inputs: Array) -> list[Array]:
        variables = [*parameters, *args]
        known = dict(zip(variables, _labelled(inputs, variables), strict=True))
        return _demoted(_run(remaining, known, results, rule))

    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (*values, *closed.in_avals))
    # If the user has made JAX's promotion strict, the first trace has already enforced that.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.make_jaxpr(remaining_part)(*shapes), values


def _inline(closed: Any, args: list[_Variable], operations: list[_Operation]) -> list[_Variable]:
    """Append a jaxpr's equations to `operations`, with each `jit` inlined. Return its results."""

    def rule(equation: Any, inputs: list[_Variable]) -> list[_Variable]:
        if equation.primitive.name == "jit":
            return _inline(equation.params["jaxpr"], inputs, operations)
        if _is_expandable(equation):
            expansion = functools.partial(equation.primitive.to_lojax, **equation.params)
            expanded = jax.make_jaxpr(expansion)(*(x.aval for x in equation.invars))
            return _inline(expanded, inputs, operations)
        operations.append(_classify(equation, inputs))
        return operations[-1].outputs

    consts = [
        _Variable(var.aval, value=x, smallest_source=var.aval.size)
        for var, x in zip(closed.jaxpr.constvars, closed.consts, strict=True)
    ]
    return interpret(closed, args, rule, lambda literal: _Variable(None, value=literal), consts)


def _is_expandable(equation: Any) -> bool:
    """Whether the equation only stands for simpler ones, as that of `searchsorted` does.

    Its results must be integers, so that no derivative rule is lost by expanding it.
    """
    return equation.primitive.name == "call_hi_primitive" and all(
        isinstance(x.aval, jax.core.ShapedArray) and jnp.issubdtype(x.aval.dtype, jnp.integer)
        for x in equation.outvars
    )


def _classify(equation: Any, inputs: list[_Variable]) -> _Operation:
    """The operation for an equation, with the decision whether to hoist it."""
    # An equation with an effect must run at every call. The exception is the use of a named axis
    # of the user's `vmap` or `shard_map`, which exists only outside the solver.
    has_lasting_effect = not all(map(is_named_axis, equation.effects))
    is_invariant = not has_lasting_effect and all(x.is_invariant for x in inputs)
    can_be_hoisted = is_invariant and all(x.can_be_hoisted for x in inputs)
    smallest_source = min((x.smallest_source for x in inputs), default=math.inf)
    if equation.effects:
        # A result such as `axis_index` differs between members, as a scalar parameter may.
        smallest_source = 1
    elif can_be_hoisted:
        # Hoisted work is stored for all members at once, and any one source may be all that
        # differs between them. To hoist scalar * matrix could then take a matrix for each member.
        # So no large result may exceed the smallest source.
        can_be_hoisted = _largest_result(nested(equation)) <= max(smallest_source, _FEW_NUMBERS)

    name = equation.primitive.name
    is_large = is_large_product(equation) or _largest_result([equation]) > _FEW_NUMBERS
    is_large_arithmetic = is_large and name not in LAYOUT and smallest_source < math.inf
    is_costly = name not in ARITHMETIC or is_large_arithmetic
    operation = _Operation(equation, inputs, [], is_hoisted=can_be_hoisted and is_costly)
    operation.outputs = [
        _Variable(var.aval, operation, None, is_invariant, can_be_hoisted, smallest_source)
        for var in equation.outvars
    ]
    return operation


def _largest_result(equations: Iterable[Any]) -> int:
    avals = (var.aval for equation in equations for var in equation.outvars)
    return max((x.size for x in avals if isinstance(x, jax.core.ShapedArray)), default=0)


def _backward_slice(
    operations: list[_Operation], results: list[_Variable], keeps_effects: bool
) -> tuple[list[_Operation], list[_Variable]]:
    """The operations that `results` depend on, and the variables that those need from elsewhere.

    With `keeps_effects`, an operation that has an effect is included even if no result uses it.
    """
    # A dict serves as an ordered set, so that the program is the same in every process.
    wanted, needed = dict.fromkeys(results), []
    for operation in reversed(operations):
        is_used = any(x in wanted for x in operation.outputs)
        if is_used or (keeps_effects and operation.equation.effects):
            needed.append(operation)
            wanted.update(dict.fromkeys(reversed(operation.inputs)))
    included = set(needed)
    return needed[::-1], [x for x in reversed(wanted) if x.operation not in included]


def _sensitive_operations(
    operations: list[_Operation], exact_results: list[_Variable]
) -> set[_Operation]:
    """The operations whose last digit could be magnified later, or could reach `exact_results`."""
    sensitive_variables, sensitive = set(exact_results), set()
    for operation in reversed(operations):
        # A loop or a branch counts too, because it might magnify last digits inside itself.
        is_opaque = operation.equation.primitive.name not in ARITHMETIC
        if is_opaque or any(x in sensitive_variables for x in operation.outputs):
            sensitive.add(operation)
        if operation in sensitive or not is_smooth(operation.equation):
            sensitive_variables.update(operation.inputs)
    return sensitive


def _run(
    operations: list[_Operation],
    known: dict[_Variable, Any],
    results: list[_Variable],
    rule: Callable[[_Operation, list[Any]], Sequence[Any]],
) -> list[Any]:
    """The values of `results`, found by applying `rule` to each operation in turn."""
    for operation in operations:
        values = rule(operation, [known.get(x, x.value) for x in operation.inputs])
        known.update(zip(operation.outputs, values, strict=True))
    return [known.get(x, x.value) for x in results]


# ---- Promoting narrow parameters to the dtype of the state ----

# Primitives that mean the same in a wider dtype. Those left out depend on the format of their
# operands, or hold an inner jaxpr that was traced for that format.
_PROMOTABLE = (
    ARITHMETIC
    - {"bitcast_convert_type", "fft", "nextafter"}
    - {name for name in INDEXING if name.startswith("scatter-")}
)
# The options in which an equation may name a dtype.
_DTYPE_OPTIONS = frozenset({"dtype", "new_dtype", "out_dtype", "preferred_element_type"})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Promoted:
    """A value that is held in a wider dtype than the user's function gave it."""

    array: Array
    user_dtype: Any = dataclasses.field(metadata={"static": True})


@dataclasses.dataclass(frozen=True)
class _Promotion:
    """The rule that applies an equation to operands of which some may be `_Promoted`."""

    state_dtype: Any
    is_exact: bool
    """Whether the last digit of the results matters. It is passed on to `apply_rewritten`."""

    def apply(self, equation: Any, args: list[Any], on_parameters: bool = False) -> list[Any]:
        """The equation's results. `on_parameters` says that it depends on parameters alone."""
        name = equation.primitive.name
        has_promoted = any(isinstance(x, _Promoted) for x in args)
        if has_promoted and name in ("jit", "remat2"):
            return descend(equation, args, self._run)
        if has_promoted and is_branch(equation):
            # The branches must agree, so each promotes all of its narrow results.
            def promote(results: list[Any]) -> list[Any]:
                arrays = [_promoted_array(x, self.state_dtype) for x in results]
                return _labelled(arrays, equation.outvars)

            return descend(equation, args, self._run, promote)
        if has_promoted and name in ("scan", "while"):
            # A loop reads promoted values, but carries and returns the user's dtypes.
            return descend(equation, args, lambda *x: _demoted(self._run(*x)), _demoted)
        if name in _PROMOTABLE and equation.params.get("update_jaxpr") is None:
            dtypes = [x.aval.dtype for x in equation.outvars]
            if any(_promoted_dtype(x, self.state_dtype) != x for x in dtypes):
                # A narrow result that depends on the state stays as coarse as the user made it.
                should_promote = on_parameters or not any(map(_may_depend_on_state, args))
            else:
                should_promote = has_promoted
            if should_promote:
                return self._apply_promoted(equation, args)
        return apply_rewritten(equation, _demoted(args), self.is_exact)

    def _run(self, jaxpr: Any, args: list[Any]) -> list[Any]:
        return interpret(jaxpr, args, self.apply)

    def _apply_promoted(self, equation: Any, args: list[Any]) -> list[Any]:
        """Compute in the state's dtype, and round the values of the results to the user's."""
        name, options = equation.primitive.name, dict(equation.params)
        for key in _DTYPE_OPTIONS & options.keys():
            if options[key] is not None:
                options[key] = _promoted_dtype(options[key], self.state_dtype)
        args = [_promoted_array(x, self.state_dtype) for x in args]
        results = apply_rewritten(equation.replace(params=options), args, self.is_exact)
        if name == "convert_element_type" or name not in LAYOUT:
            results = [
                x if x.dtype == var.aval.dtype else _rounded(x, var.aval.dtype)
                for x, var in zip(results, equation.outvars, strict=True)
            ]
        return _labelled(results, equation.outvars)


def _promoted_dtype(dtype: Any, state_dtype: Any) -> Any:
    """The state's dtype, or its complex form, for a narrower float. Any other dtype is kept."""
    if not jnp.issubdtype(dtype, jnp.inexact):
        return dtype
    if jnp.finfo(dtype).bits >= jnp.finfo(state_dtype).bits:
        return dtype
    is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
    return np.result_type(state_dtype, np.complex64) if is_complex else np.dtype(state_dtype)


def _promoted_array(x: Any, state_dtype: Any) -> Any:
    """An array or a `_Promoted`, as a plain array in its promoted dtype."""
    if isinstance(x, _Promoted):
        return x.array
    dtype = jax.typeof(x).dtype
    promoted = _promoted_dtype(dtype, state_dtype)
    return x if promoted == dtype else lax.convert_element_type(x, promoted)


def _labelled(arrays: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
    """The arrays, each wrapped in a `_Promoted` if it is wider than the variable it stands for."""
    return [
        x if jax.typeof(x).dtype == var.aval.dtype else _Promoted(x, var.aval.dtype)
        for x, var in zip(arrays, variables, strict=True)
    ]


def _demoted(values: Sequence[Any]) -> list[Any]:
    """The values as plain arrays in the user's dtypes."""
    return [
        lax.convert_element_type(x.array, x.user_dtype) if isinstance(x, _Promoted) else x
        for x in values
    ]


def _may_depend_on_state(x: Any) -> bool:
    """Whether an operand is a traced float that is not known to come from a narrow parameter."""
    return isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.inexact)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _rounded(x: Array, dtype: Any) -> Array:
    """x rounded to a narrower dtype, but still held in its own. The tangent is not rounded."""
    return lax.convert_element_type(lax.convert_element_type(x, dtype), x.dtype)


@_rounded.defjvp
def _rounded_jvp(dtype: Any, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _rounded(primals[0], dtype), tangents[0]
