"""Rewrite a finished program so that XLA:CPU runs it fast.

`primitive.py` calls `in_kernels` when it lowers a job for a CPU, after the job has been vectorised
and every derivative has been taken. Three things are done to each jaxpr of the program. None
changes a result beyond rounding.

1. Each run of small operations, loops included, is put in a *kernel*: a call with a tag that asks
   XLA to compile it as one function. Otherwise XLA dispatches the operations one by one, and hands
   some to other threads, which costs several times their arithmetic. Before JAX 0.12 a kernel
   cannot call a library, and XLA aborts the process if it must, so a kernel holds only operations
   that are listed here as safe.
2. A few operations are *spelt out*: replaced by simpler ones that XLA vectorises, or that a kernel
   can hold. They are short reductions, pads, small matrix products and scatters of rows.
3. `fusion.with_barriers` stops XLA from computing the same value many times.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array

from .._arrays import add_up, row
from .fusion import IS_RECENT, as_call, stored, stored_in_finished_program, with_barriers
from .jaxprs import ARITHMETIC, ELEMENTWISE, LAYOUT, names, num_terms

# A function to use in place of an equation, or None if the equation is to stay as it is.
Spelling = Callable[..., Any] | None

# A kernel holds an operation only if each of its arrays has size <= _MOST_NUMBERS. Larger arrays
# gain from threads.
_MOST_NUMBERS = 1 << 14
# A kernel holds a reduction only if its operand has size <= _MOST_REDUCED. From 4,096 numbers, XLA
# gives a reduction to a library.
_MOST_REDUCED = 4000
# From JAX 0.12, a kernel can hand a matrix product to a library. It does so if the product has
# <= _MOST_LIBRARY_TERMS multiplications. Larger products gain from threads.
_MOST_LIBRARY_TERMS = 1 << 20
# A run becomes a kernel only if it has >= _FEWEST_OPERATIONS operations. A few fuse without help.
_FEWEST_OPERATIONS = 12

# LLVM vectorises a loop over an array's last axis only if that axis has length >= _LONG_AXIS.
_LONG_AXIS = 16
# A sum (or other reduction) of <= _SHORT_SUM terms is spelt out so that it vectorises. Chosen by
# trial.
_SHORT_SUM = 16
# A sum of <= _LONGEST_SUM terms is spelt out if a kernel could not otherwise hold it, or if it is
# part of a matrix product. Chosen by trial.
_LONGEST_SUM = 64
# A matrix product is spelt out only if it has <= _MOST_SPELT_TERMS multiplications. Spelt out, it
# takes about twice a library's time for each term, but has no fixed cost.
_MOST_SPELT_TERMS = 1 << 17
# The terms of a product are added in _PARTIAL_SUMS separate sums, which the processor can run side
# by side. In a single sum, each addition would wait for the one before.
_PARTIAL_SUMS = 3

_CONTROL_FLOW = names("cond scan while")
# These only call a jaxpr, which is the parameter of the given name.
_CALLS = {"custom_jvp_call": "call_jaxpr", "jit": "jaxpr", "remat2": "jaxpr"}
# The operations that are safe in a kernel follow. The reads and writes touch only a part of their
# first operand, which may therefore be of any size.
_READS = names("dynamic_slice gather")
_WRITES = names("dynamic_update_slice scatter scatter-add" if IS_RECENT else "dynamic_update_slice")
_SAFE = (
    ELEMENTWISE
    | LAYOUT
    | _READS
    | _WRITES
    | names(
        """bitcast_convert_type concatenate empty2 iota optimization_barrier pad population_count
        rev stack tile"""
    )
)
_COMBINERS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
_REDUCTIONS = frozenset({"argmax", "argmin", *_COMBINERS})


def in_kernels(fn: Callable[..., Sequence[Any]], *args: Any, spells_products: bool) -> list[Any]:
    """The results of `fn(*args)`, computed by the rewritten program.

    `fn` takes arrays and returns a sequence of arrays. Its small matrix products are spelt out
    only if `spells_products` is set, which it should be unless the program also has large ones.
    """
    # XLA would fold constant arguments in, and two calls would no longer share their kernels.
    given = stored(args) if IS_RECENT else args
    return _Rewriter(spells_products).evaluate(jax.make_jaxpr(fn)(*args), *given)


# Kernels.


class _Survey(NamedTuple):
    """Facts about an equation together with all the equations inside it."""

    fits: bool
    """Whether a kernel can hold it."""
    num_operations: int


class _Run(NamedTuple):
    """Consecutive equations of a jaxpr."""

    equations: list[Any]
    is_kernel: bool


class _Rewriter:
    """Rewrites one program. `evaluate` deals with a jaxpr outside kernels, and starts them."""

    def __init__(self, spells_products: bool) -> None:
        self.spells_products = spells_products
        self.survey = functools.cache(self._survey)

    def evaluate(self, closed: Any, *args: Any) -> list[Any]:
        """The results of a jaxpr that is not inside a kernel, computed one run at a time."""
        closed = _flattened(closed)
        jaxpr = closed.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))
        runs = self._runs(jaxpr.eqns)
        for i, run in enumerate(runs):
            later = _inputs(x for other in runs[i + 1 :] for x in other.equations)
            later |= _variables(jaxpr.outvars)
            inputs = [var for var in _inputs(run.equations) if var in values]
            outputs = [var for x in run.equations for var in x.outvars if var in later]
            part = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=run.equations)
            part = self._optimised(ClosedJaxpr(part, []), run.is_kernel)
            call = _as_kernel(part) if run.is_kernel else jaxpr_as_fun(part)
            values.update(zip(outputs, call(*(values[var] for var in inputs)), strict=True))
        return [x.val if isinstance(x, Literal) else values[x] for x in jaxpr.outvars]

    def _runs(self, equations: list[Any]) -> list[_Run]:
        """The equations, split into kernels and the runs between kernels."""
        runs: list[_Run] = []
        for fits, group in itertools.groupby(equations, lambda x: self.survey(x).fits):
            members = list(group)
            count = sum(self.survey(x).num_operations for x in members)
            is_kernel = fits and count >= _FEWEST_OPERATIONS
            if runs and not runs[-1].is_kernel and not is_kernel:
                runs[-1].equations.extend(members)
            else:
                runs.append(_Run(members, is_kernel))
        return runs

    def _optimised(self, closed: Any, in_kernel: bool) -> Any:
        """The jaxpr with its operations spelt out, its bodies rewritten, and barriers placed."""

        def rewritten(param: Any) -> Any:
            if type(param) is tuple:
                return tuple(map(rewritten, param))
            if not isinstance(param, ClosedJaxpr):
                return param
            if in_kernel:
                return self._optimised(param, in_kernel)
            return jax.make_jaxpr(functools.partial(self.evaluate, param))(*param.in_avals)

        def with_bodies_rewritten(equation: Any) -> Any:
            if equation.primitive.name not in _CONTROL_FLOW:
                return equation
            return equation.replace(params={k: rewritten(x) for k, x in equation.params.items()})

        closed = _flattened(closed, self._spelling_in_kernel if in_kernel else _spelling)
        jaxpr = closed.jaxpr.replace(eqns=list(map(with_bodies_rewritten, closed.jaxpr.eqns)))
        return ClosedJaxpr(
            with_barriers(jaxpr, has_large_products=not self.spells_products), closed.consts
        )

    def _survey(self, equation: Any) -> _Survey:
        name = equation.primitive.name
        if name in _CONTROL_FLOW or name in _CALLS:
            inner = [self.survey(x) for y in jaxprs_in_params(equation.params) for x in y.eqns]
            fits = not equation.effects and all(x.fits for x in inner)
            return _Survey(fits, sum(x.num_operations for x in inner))

        is_modest_product = name == "dot_general" and num_terms(equation) <= _MOST_LIBRARY_TERMS
        if name in _SAFE or self._spelling_in_kernel(equation) or is_modest_product and IS_RECENT:
            most = _MOST_NUMBERS
        elif name in _REDUCTIONS:
            most = _MOST_REDUCED
        else:
            return _Survey(fits=False, num_operations=1)

        if name in _READS:
            arrays = [*equation.invars[1:], *equation.outvars]
        elif name in _WRITES or name.startswith("scatter"):
            arrays = equation.invars[1:]
        else:
            arrays = [*equation.invars, *equation.outvars]
        return _Survey(fits=all(x.aval.size <= most for x in arrays), num_operations=1)

    def _spelling_in_kernel(self, equation: Any) -> Spelling:
        """`_spelling`, extended to the operations that a kernel cannot hold as they are."""
        name = equation.primitive.name
        if name in _COMBINERS and equation.invars[0].aval.size > _MOST_REDUCED:
            return _unrolled_reduction(equation, _LONGEST_SUM)
        if name == "dot_general" and self.spells_products:
            return _unrolled_product(equation)
        if name in ("scatter", "scatter-add") and not IS_RECENT:
            return _scatter_as_loop(equation)
        return _spelling(equation)


def _as_kernel(closed: Any) -> Callable[..., Sequence[Any]]:
    """A function that evaluates the jaxpr in a kernel."""
    fn = jaxpr_as_fun(closed)
    tagged = functools.partial(as_call, xla_cpu_small_call="true")
    if IS_RECENT:
        return tagged(fn)

    # Before JAX 0.12, the process aborts if XLA simplifies away an input of a kernel. So empty
    # inputs are made inside the kernel, and the kernel also returns all its other inputs. Large
    # tables that it updates are the exception, since returning the old table would copy it.
    table_shapes = {x.shape for x in closed.out_avals if x.size > _MOST_NUMBERS}

    def kernel(given: dict[int, Any]) -> Any:
        args = [
            given[i] if x.size else jnp.zeros(x.shape, x.dtype)
            for i, x in enumerate(closed.in_avals)
        ]
        return fn(*args), [x for x in given.values() if x.shape not in table_shapes]

    def call(*args: Any) -> Sequence[Any]:
        given = {i: x for i, x in enumerate(args) if jnp.size(x)}
        # XLA would still move a constant input inside. So the inputs first pass through another
        # call, together with a number that XLA cannot fold.
        opaque = lax.while_loop(lambda x: x < 2, lambda x: x + 1, jnp.float32(0))
        given = _first(stored_in_finished_program((given, opaque)))
        return _first(tagged(kernel)(given))

    return call


def _first(pair: tuple[Any, Any]) -> Any:
    """The first of the pair, without JAX dropping the second as dead code."""
    return lax.optimization_barrier(pair)[0]


# Flattening a jaxpr.


def _flattened(closed: Any, spelling: Callable[[Any], Spelling] | None = None) -> Any:
    """The jaxpr with its calls inlined and its dead code removed. Loops and branches stay.

    If `spelling` is given, operations are also spelt out, and repeated ones are merged. The result
    is then close to what XLA sees when it fuses. Merging must wait until the kernels are chosen,
    or a broadcast that two kernels need would be stored and passed from one to the other.

    The equations are copied and not traced again, which would be several times slower.
    """
    consts: dict[Var, Any] = {}
    equations: list[Any] = []
    known: dict[Hashable, list[Any]] = {}

    def inline(callee: Any, args: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(callee, "jaxpr", callee)
        consts.update(zip(jaxpr.constvars, getattr(callee, "consts", ()), strict=True))
        renamed = dict(zip(jaxpr.invars, args, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [x if isinstance(x, Literal) else renamed.get(x, x) for x in atoms]

        for equation in jaxpr.eqns:
            renamed.update(zip(equation.outvars, add(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def add(equation: Any, args: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in _CALLS:
            return inline(equation.params[_CALLS[name]], args)
        if spelling is None or name not in ARITHMETIC:
            return copy(equation, args)
        key = (name, *equation.params.items(), *map(_identity, args))
        if key not in known:
            known[key] = copy(equation, args)
        return known[key]

    def copy(equation: Any, args: list[Any]) -> list[Any]:
        replacement = spelling(equation) if spelling else None
        if replacement is not None:
            return inline(jax.make_jaxpr(replacement)(*(x.aval for x in args)), args)
        results = [Var(x.aval) for x in equation.outvars]
        equations.append(equation.replace(invars=args, outvars=results))
        return results

    outputs = inline(closed, closed.jaxpr.invars)
    live = _live(equations, outputs)
    jaxpr = closed.jaxpr.replace(constvars=list(consts), outvars=outputs, eqns=live)
    return ClosedJaxpr(jaxpr, list(consts.values()))


def _identity(atom: Any) -> Hashable:
    """A key that is equal for two operands only if they hold the same numbers."""
    if not isinstance(atom, Literal):
        return atom
    aval: Any = atom.aval
    is_number = aval.shape == () and isinstance(aval.dtype, np.dtype)
    return aval, np.asarray(atom.val).tobytes() if is_number else id(atom.val)


def _live(equations: list[Any], outputs: Sequence[Any]) -> list[Any]:
    """The equations that are needed. XLA does not look for dead code across a kernel's boundary."""
    wanted, live = _variables(outputs), []
    for equation in reversed(equations):
        if equation.effects or any(var in wanted for var in equation.outvars):
            live.append(equation)
            wanted |= _variables(equation.invars)
    return live[::-1]


def _inputs(equations: Iterable[Any]) -> dict[Var, None]:
    return _variables(var for equation in equations for var in equation.invars)


def _variables(atoms: Iterable[Any]) -> dict[Var, None]:
    """The atoms that are not literals, as an ordered set.

    A fixed order makes the program the same in every process, so that a cache can find it.
    """
    return dict.fromkeys(x for x in atoms if not isinstance(x, Literal))


# Spellings.


def _spelling(equation: Any) -> Spelling:
    """A replacement that XLA compiles better than the equation, inside a kernel or outside."""
    name = equation.primitive.name
    if name == "optimization_barrier" and not IS_RECENT:
        return lambda *args: stored_in_finished_program(args)
    if name in _COMBINERS:
        return _unrolled_reduction(equation, _SHORT_SUM)
    return _vectorised_pad(equation) if name == "pad" else None


def _leaves_long_last_axis(shape: tuple[int, ...], axes: Sequence[int]) -> bool:
    """Whether an operation along `axes` could be vectorised over the array's last axis."""
    return len(axes) > 0 and shape[-1] >= _LONG_AXIS and len(shape) - 1 not in axes


def _unrolled_reduction(equation: Any, most_terms: int) -> Spelling:
    """A reduction as x[0] + x[1] + ..., if it is short and would then vectorise."""
    operand, axes = equation.invars[0].aval, equation.params["axes"]
    count = math.prod(operand.shape[i] for i in axes)
    # XLA sums 16-bit floats in float32, which the unrolled sum would not do.
    is_narrow = operand.dtype.itemsize == 2
    if is_narrow or not _leaves_long_last_axis(operand.shape, axes) or not 0 < count <= most_terms:
        return None

    def reduce(x: Array) -> Array:
        x = jnp.moveaxis(x, axes, range(len(axes))).reshape(count, *equation.outvars[0].aval.shape)
        return functools.reduce(_COMBINERS[equation.primitive.name], jnp.unstack(x))

    return reduce


def _vectorised_pad(equation: Any) -> Spelling:
    """A pad as a selection or a concatenation, since a fusion that holds a pad is not vectorised.

    Pads come mostly from the reverse derivatives of slices.
    """
    config, shape = equation.params["padding_config"], equation.outvars[0].aval.shape
    axes = [i for i, widths in enumerate(config) if any(widths)]
    only_extends = all(low >= 0 and high >= 0 and gap == 0 for low, high, gap in config)
    if not only_extends or not _leaves_long_last_axis(shape, axes):
        return None

    def select(x: Array, fill: Array) -> Array:
        grid = np.indices(shape, sparse=True)
        is_inside = functools.reduce(np.logical_and, (grid[i] == config[i][0] for i in axes))
        return jnp.where(is_inside, x, fill)

    def concatenate(x: Array, fill: Array) -> Array:
        for i in axes:
            low, high, _ = config[i]
            before, after = (
                stored(jnp.full((*x.shape[:i], n, *x.shape[i + 1 :]), fill)) for n in (low, high)
            )
            x = jnp.concatenate([part for part in (before, x, after) if part.size], i)
        return stored(x)

    is_one_row = all(equation.invars[0].aval.shape[i] == 1 for i in axes)
    return select if is_one_row else concatenate


def _unrolled_product(equation: Any) -> Spelling:
    """A small matrix product as a sum of outer products, a[:, 0] b[0] + a[:, 1] b[1] + ...

    The factors and the result are stored, or XLA would repeat their calculation for every term.
    """
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    left, right, out = (x.aval for x in (*equation.invars, *equation.outvars))
    length = math.prod(left.shape[i] for i in left_summed)
    is_plain = left.dtype == right.dtype == out.dtype and out.dtype in (jnp.float32, jnp.float64)
    if not (is_plain and length <= _LONGEST_SUM and 0 < length * out.size <= _MOST_SPELT_TERMS):
        return None

    def factors(x: Array, summed: Any, batch: Any, first_free: int) -> list[Array]:
        """The factor that x gives to each term. Its free axes start at out's axis `first_free`."""
        free = [i for i in range(x.ndim) if i not in (*summed, *batch)]
        x = jnp.transpose(x, (*summed, *batch, *free))
        x = stored(x.reshape(length, *x.shape[len(summed) :]))
        axes = [*range(len(batch)), *range(first_free, first_free + len(free))]
        return [lax.broadcast_in_dim(part, out.shape, axes) for part in jnp.unstack(x)]

    def multiply(a: Array, b: Array) -> Array:
        lefts = factors(a, left_summed, left_batch, len(left_batch))
        rights = factors(b, right_summed, right_batch, left.ndim - len(left_summed))
        terms = list(map(lax.mul, lefts, rights))
        sums = [add_up(terms[i::_PARTIAL_SUMS]) for i in range(min(length, _PARTIAL_SUMS))]
        return stored(add_up(sums))

    return multiply


def _scatter_as_loop(equation: Any) -> Spelling:
    """A scatter as a loop, if it sets or adds to whole rows that are picked by the leading axes."""
    adds = equation.primitive.name == "scatter-add"
    # `x.at[i].apply(fn)` is a scatter too, with a function of its own.
    if not adds and equation.params["update_jaxpr"] is not None:
        return None
    table, indices, rows = (x.aval for x in equation.invars)
    numbers = equation.params["dimension_numbers"]
    batch_shape, depth = indices.shape[:-1], indices.shape[-1]
    is_by_rows = (
        numbers.inserted_window_dims == numbers.scatter_dims_to_operand_dims == tuple(range(depth))
        and numbers.update_window_dims == tuple(range(len(batch_shape), rows.ndim))
        and rows.shape == batch_shape + table.shape[depth:]
        and not numbers.operand_batching_dims
        and equation.params["mode"] != lax.GatherScatterMode.CLIP
        and min(table.size, rows.size, depth) > 0
    )
    return functools.partial(_put_rows, adds=adds) if is_by_rows else None


def _put_rows(table: Array, indices: Array, rows: Array, *, adds: bool) -> Array:
    """The table with each row set, or added, at its index. Rows outside the table are dropped."""
    depth = indices.shape[-1]
    shape = (1,) * depth + table.shape[depth:]
    indices, rows = indices.reshape(-1, depth), rows.reshape(-1, *shape)
    by_axis = zip(jnp.unstack(indices, axis=1), table.shape[:depth], strict=True)
    is_inside = functools.reduce(jnp.logical_and, ((x >= 0) & (x < n) for x, n in by_axis))

    def put(i: Array, table: Array) -> Array:
        zeros = [jnp.zeros((), indices.dtype)] * (table.ndim - depth)
        start = [*jnp.unstack(row(indices, i)), *zeros]
        old = lax.dynamic_slice(table, start, shape, allow_negative_indices=False)
        new = lax.select(row(is_inside, i), row(rows, i) + old if adds else row(rows, i), old)
        return lax.dynamic_update_slice(table, new, start, allow_negative_indices=False)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), put, table)
