"""Read and re-evaluate traced programs, and classify the operations in them.

JAX *traces* a Python function by calling it with placeholders that have only a shape and a dtype.
The record of that call is a *jaxpr*: a list of assignments. For `lambda t, y: y * jnp.sin(y) - t`:

    { lambda ; t:f64[] y:f64[3]. let
        a:f64[3] = sin y
        b:f64[3] = mul y a
        c:f64[3] = sub b t
      in (c,) }

- Each assignment is an *equation*. It reads its operands `invars`, defines its results `outvars`,
  and has static options, such as an axis, in `params`.
- The operation of an equation, such as `sin`, is a *primitive*. JAX has rules for differentiating,
  batching and compiling each primitive. To *bind* a primitive is to call it.
- An operand is a variable or a *literal*, which is a scalar written into the program. The shape
  and dtype of either are its `aval`.
- Arrays that the function closed over are the jaxpr's `constvars`. A *closed* jaxpr also holds
  their values, as `consts`. From JAX 0.12 every jaxpr is closed.
- Branches (`cond`), loops (`scan`, `while`) and calls (`jit` and others) are equations that hold
  inner jaxprs among their options.
- An *effect* is anything that an equation does besides computing its results, such as printing.

Each pass in this folder transforms a function in the same way. It traces the function, and then
calls `interpret` with a *rule* that says what to do in place of each equation. The rule calls
`apply` to leave an equation as it is, and `descend` to go on inside a branch, loop or call. The
operations that the rule performs are traced in their turn, and become the transformed program.

The second half of this file lists what is known about primitives, by name. Nothing is assumed
about a primitive that is not listed, so a new one costs speed but not correctness.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

T = TypeVar("T")

# Evaluates a jaxpr on a list of values, in the manner of one pass.
Run = Callable[[Any, list[T]], list[T]]


# ---- Evaluating a jaxpr ----


def apply(equation: Any, args: Sequence[Any]) -> list[Any]:
    """The results of the equation's own operation on new operands."""
    with equation.ctx.manager:
        results = equation.primitive.bind(
            *args, **equation.primitive.get_bind_params(equation.params)
        )
    return results if equation.primitive.multiple_results else [results]


def interpret(
    jaxpr: Any,
    args: Sequence[T],
    rule: Callable[[Any, list[T]], Sequence[T]] = apply,
    lift: Callable[[Any], T] = lambda constant: constant,
    consts: Sequence[T] | None = None,
) -> list[T]:
    """The results of a jaxpr, closed or not, with `rule(equation, operands)` for each equation.

    The values may be of any type that the rule understands. `lift` converts a literal or a
    closed-over array to that type. If `consts` is given, it replaces the closed-over arrays.
    """
    if consts is None:
        consts = [lift(x) for x in getattr(jaxpr, "consts", ())]
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(var: Any) -> T:
        return lift(var.val) if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        results = rule(equation, [read(var) for var in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def as_function(jaxpr: Any) -> Callable[..., list[Any]]:
    """A Python function that evaluates the jaxpr unchanged, and returns a list of its results."""

    def evaluate(*args: Any) -> list[Any]:
        return interpret(jaxpr, args)

    return evaluate


def restricted(fn: Callable[[list[Any]], T], args: Sequence[Any]) -> Callable[[dict[int, Any]], T]:
    """`fn` as a function of some of its `args`, which it takes as a dict by position.

    The other arguments are held fixed, so a derivative of the result gives them no tangent.
    """
    return lambda varied: fn([varied.get(i, x) for i, x in enumerate(args)])


# ---- Branches, loops and calls ----


def descend(
    equation: Any, args: Sequence[T], run: Run[T], join: Callable[[list[T]], list[T]] = list
) -> list[T]:
    """The results of a branch, loop or call, with `run` evaluating each jaxpr that it holds.

    The branch or loop is built anew with `lax.switch`, `lax.scan` or `lax.while_loop`, so `run` may
    change shapes and dtypes, and may close over other arrays. A call is inlined.

    Args:
        equation: A `cond`, `scan` or `while`, or a call of one jaxpr.
        args: The operands. Each is an array, or a PyTree of one array and a static label.
            Any further values, after the operands, are a state to be threaded through. `run` then
            gets the state after its arguments, and must return the new state after its results.
            The last state is returned after the equation's results.
        run: Takes an inner jaxpr and its arguments, and returns its results.
        join: JAX needs the same types and labels wherever two paths meet. So `join` is applied to
            the results of each branch, and to what a loop carries, at the start and after each
            iteration.
    """
    name, options = equation.primitive.name, equation.params
    if name == "scan":
        return _descend_scan(equation, args, run, join)
    if name == "while":
        return _descend_while(equation, args, run, join)
    if name != "cond":
        return run(options["jaxpr" if "jaxpr" in options else "call_jaxpr"], list(args))
    index, *operands = args

    def branch(jaxpr: Any) -> list[T]:
        return join(run(jaxpr, operands))

    return lax.switch(_array(index), [functools.partial(branch, x) for x in options["branches"]])


def _descend_scan(
    equation: Any, args: Sequence[T], run: Run[T], join: Callable[[list[T]], list[T]]
) -> list[T]:
    fixed, start, rows, state = scan_operands(equation, args)
    num_stacked = len(equation.outvars) - len(start)

    def iterate(old: tuple[list[T], list[T]], row: list[T]) -> Any:
        carried, state = old
        results = run(equation.params["jaxpr"], [*fixed, *carried, *row, *state])
        carried, outputs, state = _split(results, len(start), num_stacked)
        return (join(carried), state), outputs

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    (final, state), stacked = lax.scan(iterate, (join(start), state), rows, **options)
    return [*final, *stacked, *state]


def _descend_while(
    equation: Any, args: Sequence[T], run: Run[T], join: Callable[[list[T]], list[T]]
) -> list[T]:
    for_test, for_body, start, state = while_operands(equation, args)
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    if not state and not test.out_avals[0].shape:
        return lax.while_loop(
            lambda carried: _array(run(test, [*for_test, *carried])[0]),
            lambda carried: join(run(body, [*for_body, *carried])),
            join(start),
        )

    # The test of `lax.while_loop` can neither update a state nor be an array, which the test of a
    # loop under `vmap` is. So here the test is made at the end of the body, and carried.
    def tested(carried: list[T], state: list[T]) -> tuple[Any, list[T], list[T]]:
        goes_on, *state = run(test, [*for_test, *carried, *state])
        return _array(goes_on), carried, state

    def iterate(last: tuple[Any, list[T], list[T]]) -> tuple[Any, list[T], list[T]]:
        goes_on, old, state = last
        new, state = _split(run(body, [*for_body, *old, *state]), len(start))

        def unless_stopped(new: Any, old: Any) -> Any:
            # The axes of a batched test are the leading axes of every carried array.
            mask = lax.broadcast_in_dim(goes_on, new.shape, range(goes_on.ndim))
            return lax.select(mask, new, old)

        new = join(new)
        return tested(jax.tree.map(unless_stopped, new, old) if goes_on.ndim else new, state)

    _, final, state = lax.while_loop(lambda x: jnp.any(x[0]), iterate, tested(join(start), state))
    return [*final, *state]


def scan_operands(equation: Any, args: Sequence[T]) -> list[list[T]]:
    """Four lists: a scan's loop invariants, first carry and scanned arrays, and any extra args."""
    options = equation.params
    if "num_consts" in options:
        num_fixed, num_carried = options["num_consts"], options["num_carry"]
    else:  # From JAX 0.12.
        num_fixed, num_carried, _ = map(len, options["ft_in"].unpack())
    return _split(args, num_fixed, num_carried, len(equation.invars) - num_fixed - num_carried)


def while_operands(equation: Any, args: Sequence[T]) -> list[list[T]]:
    """Four lists: the invariants of the test and of the body, the first carry, any extra args."""
    options = equation.params
    return _split(args, options["cond_nconsts"], options["body_nconsts"], len(equation.outvars))


def retraced(equation: Any, run: Run[Any]) -> Any:
    """A copy of the equation, in which each closed inner jaxpr is replaced by a trace of `run`.

    Unlike `descend`, this keeps the equation itself with all its options, whatever its primitive.
    In return `run` must keep every shape and dtype, and must close over no traced array.
    """

    def retrace(option: Any) -> Any:
        if hasattr(option, "consts"):
            trace = jax.make_jaxpr(lambda *args: run(option, list(args)))
            return trace(*plain_shapes(option.jaxpr.invars))
        return tuple(map(retrace, option)) if type(option) is tuple else option

    return equation.replace(params={name: retrace(x) for name, x in equation.params.items()})


def is_branch(equation: Any) -> bool:
    """Whether the equation is a `cond` on a value.

    `lax.platform_dependent` also makes a `cond`, which must not be built anew, because each of its
    branches may compile on only one platform.
    """
    return equation.primitive.name == "cond" and equation.params.get("branches_platforms") is None


def _split(values: Sequence[T], *counts: int) -> list[list[T]]:
    """Consecutive lists with these numbers of values, and then a list of the rest."""
    cuts = [0, *itertools.accumulate(counts), len(values)]
    return [list(values[start:end]) for start, end in itertools.pairwise(cuts)]


def _array(value: Any) -> Any:
    """The one array in a value that may have a label."""
    (array,) = jax.tree.leaves(value)
    return array


# ---- Questions about a jaxpr ----


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, including those of its inner jaxprs."""
    for equation in jaxpr.eqns:
        yield from nested(equation)


def nested(equation: Any) -> Iterator[Any]:
    """An equation, and then every equation inside it."""
    yield equation
    for inner in jaxprs_in_params(equation.params):
        yield from equations(inner)


def dependent_results(closed: Any, flags: list[bool]) -> list[bool]:
    """For each result of a jaxpr, whether it may depend on one of the flagged arguments."""

    def rule(equation: Any, flags: list[bool]) -> list[bool]:
        return [any(flags)] * len(equation.outvars)

    return interpret(closed, flags, rule, lambda constant: False)


def needs_x64(jaxpr: Any) -> bool:
    """Whether 64-bit types are enabled now, or were enabled in some part of the traced function."""
    if jax.dtypes.canonicalize_dtype(float) == "float64":
        return True
    avals = (x.aval for equation in equations(jaxpr) for x in equation.outvars)
    wide = ("complex128", "float64", "int64", "uint64")
    return any(str(getattr(aval, "dtype", "")) in wide for aval in avals)


def varies_between_devices(aval: Any) -> frozenset[Any]:
    """The axes of the device mesh along which a value varies. It is empty outside `shard_map`."""
    return aval.manual_axis_type.varying


def plain_shapes(variables: Iterable[Any]) -> list[jax.ShapeDtypeStruct]:
    """The shapes and dtypes of some variables, without what their types say about devices."""
    return [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in variables]


# ---- What is known about primitives ----


def names(text: str) -> frozenset[str]:
    """The set of the words in a text."""
    return frozenset(text.split())


# Each element of the result depends only on the same element of each operand.
ELEMENTWISE = names(
    """abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi cbrt
    ceil clamp complex conj convert_element_type copy cos cosh cospi div eq eq_to erf erf_inv erfc
    exp exp2 exp2m1 expm1 floor fma fmuladd ge gt imag integer_pow is_finite le le_to log log1p log2
    log2p1 logistic lt lt_to max min mul ne neg not one_minus_square or polynomial pow real rem
    round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sinpi
    sqrt square stop_gradient sub tan tanh tanpi xor"""
)

# Elementwise primitives that cost about as much as an addition.
_CHEAP = names(
    """abs add add_any and eq eq_to fma fmuladd ge gt integer_pow le le_to lt lt_to max min mul ne
    neg not or select_n sign square sub"""
)

# Primitives that do no arithmetic: they only pick, repeat or convert numbers.
LAYOUT = names(
    """broadcast_in_dim convert_element_type copy pvary reshape slice split squeeze stop_gradient
    transpose unstack"""
)

# Primitives that read or update their first operand at indices given by later operands.
INDEXING = names(
    """dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-max scatter-min
    scatter-mul scatter-sub"""
)

# Primitives that have no effect, take a fixed time, and can be batched along any axis.
ARITHMETIC = (
    ELEMENTWISE
    | LAYOUT
    | INDEXING
    | names(
        """argmax argmin bessel_i0e bessel_i1e bitcast_convert_type clz concatenate
        conv_general_dilated cumlogsumexp cummax cummin cumprod cumsum digamma dot_general fft iota
        lgamma nextafter pad population_count reduce_and reduce_max reduce_min reduce_or
        reduce_precision reduce_prod reduce_sum reduce_xor rev sort stack tile top_k"""
    )
)

# Primitives that only call one inner jaxpr. `remat2` is `jax.checkpoint`.
CALLS = names("custom_jvp_call custom_vjp_call jit remat2")

# A function made only of these primitives can be batched separately for each of its equations, as
# `vectorise.py` prefers. Any other function is batched as a whole.
SEPARABLE = ARITHMETIC | names("cond custom_jvp_call jit optimization_barrier remat2 scan while")

# Primitives with no jump, and no edge to their domain, that could magnify a rounding error.
_SMOOTH = (
    LAYOUT
    | INDEXING
    | names(
        """abs add add_any asinh atan complex concatenate conj conv_general_dilated cos cosh cumsum
        div dot_general erf erfc exp exp2 expm1 imag integer_pow logistic max min mul neg
        optimization_barrier pad polynomial real reduce_max reduce_min reduce_prod reduce_sum rev
        select_n sin sinh square stack sub tanh tile"""
    )
)

# Primitives that are periodic, or that give a periodic function as x - floor(x) does.
_PERIODIC = names("ceil cos cospi floor rem round sin sinpi tan tanpi")

# For `cost`: primitives that count as nothing, and primitives that call a library.
_FREE = LAYOUT | names("concatenate cond custom_jvp_call jit optimization_barrier stack")
_LIBRARY_CALLS = names("conv_general_dilated dot_general fft sort")
# A division or a square root costs roughly _DIVISION_COST additions.
_DIVISION_COST = 3
# Any other elementwise function, such as exp, costs roughly _FUNCTION_COST additions.
_FUNCTION_COST = 15


def cost(equation: Any) -> float:
    """The rough cost of an equation, in additions, without the equations inside it.

    It is infinite for a loop, a library call or an unknown primitive.
    """
    name = equation.primitive.name
    if name in _FREE:
        return 0
    if name not in ARITHMETIC or name in _LIBRARY_CALLS:
        return math.inf
    size = max(x.aval.size for x in (*equation.invars, *equation.outvars))
    if name in _CHEAP or name not in ELEMENTWISE:
        return size
    return size * (_DIVISION_COST if name in ("div", "rsqrt", "sqrt") else _FUNCTION_COST)


def num_terms(product: Any) -> int:
    """The number of multiplications in a `dot_general`, the primitive for matrix products."""
    (summed, _), _ = product.params["dimension_numbers"]
    return product.outvars[0].aval.size * math.prod(product.invars[0].aval.shape[i] for i in summed)


def may_be_periodic(equation: Any) -> bool:
    """Whether an equation could make a function periodic. Equations inside it are not examined.

    A conversion from float to integer could, and so could a complex function such as exp(ix), or
    an unknown primitive.
    """
    name = equation.primitive.name
    kinds = {x.aval.dtype.kind for x in equation.outvars if hasattr(x.aval.dtype, "kind")}
    if name == "convert_element_type" and kinds <= {"i", "u"}:
        return jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)
    if name in ARITHMETIC:
        is_complex_function = "c" in kinds and name in ELEMENTWISE - _CHEAP - LAYOUT
        return name in _PERIODIC or is_complex_function
    return name not in SEPARABLE and name not in CALLS


def is_smooth(equation: Any) -> bool:
    """Whether a change in an operand's last digit can only cause a change of that order."""
    if equation.primitive.name not in _SMOOTH:
        return False
    return all(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in equation.outvars)


# JAX does not export the classes of its effects, so they are recognised by name.


def is_named_axis(effect: Any) -> bool:
    """Whether the effect is that of a collective, such as `psum`, or of `axis_index`."""
    return type(effect).__name__ == "NamedAxisEffect"


def is_check(effect: Any) -> bool:
    """Whether the effect is that of a `checkify` check."""
    return type(effect).__name__ == "ErrorEffect"


def is_write(effect: Any) -> bool:
    """Whether the effect is a write to a `jax.Ref`, which is a mutable array."""
    return type(effect).__name__ in ("AccumEffect", "WriteEffect")


def is_observable(effect: Any) -> bool:
    """Whether the effect shows outside the function. Using a `jax.Ref` of its own does not."""
    is_read = type(effect).__name__ in ("InternalMutableArrayEffect", "ReadEffect")
    return not (is_read or is_write(effect))
