"""Other spellings of a few operations, which XLA:CPU vectorises or can keep inside a kernel.

They are applied after every derivative has been taken. Each function takes an equation, and gives
the function to use in its place, or None.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import add_up, row
from .fusion import IS_RECENT, kept

Spelling = Callable[..., Any] | None

# LLVM vectorises a loop over the last axis only if it is at least this long.
_LONG_AXIS = 16
_MOST_UNROLLED = 16
# Written out, a product takes about twice a library's time for each term, but has no fixed cost.
_MOST_TERMS, _LONGEST_SUM = 1 << 17, 64
_CHAINS = 3
FOLDS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}


def vectorised(equation: Any) -> Spelling:
    name = equation.primitive.name
    if name == "optimization_barrier" and not IS_RECENT:
        return lambda *args: kept(args)
    return _pad(equation) if name == "pad" else reduction(equation, _MOST_UNROLLED)


def reduction(equation: Any, most: int = _LONGEST_SUM) -> Spelling:
    """A short one, across a long last axis, is unrolled."""
    if equation.primitive.name not in FOLDS:
        return None
    like, axes = equation.invars[0].aval, equation.params["axes"]
    count = math.prod(like.shape[i] for i in axes)
    # XLA sums narrower floats in float32.
    if not _spares_last(like.shape, axes) or not 0 < count <= most or like.dtype.itemsize == 2:
        return None

    def fold(x: Array) -> Array:
        x = jnp.moveaxis(x, axes, range(len(axes))).reshape(count, *equation.outvars[0].aval.shape)
        return functools.reduce(FOLDS[equation.primitive.name], jnp.unstack(x))

    return fold


def _pad(equation: Any) -> Spelling:
    """Such as the transpose of a slice. Fused as it is, it makes the whole fusion scalar."""
    config, shape = equation.params["padding_config"], equation.outvars[0].aval.shape
    axes = [i for i, widths in enumerate(config) if any(widths)]
    if not _spares_last(shape, axes) or any(min(x) < 0 or x[2] for x in config):
        return None

    def select(x: Array, fill: Array) -> Array:
        grid = np.indices(shape, sparse=True)
        is_inside = functools.reduce(np.logical_and, (grid[i] == config[i][0] for i in axes))
        return jnp.where(is_inside, x, fill)

    def join(x: Array, fill: Array) -> Array:
        for i in axes:
            low, high = (
                jnp.full((*x.shape[:i], n, *x.shape[i + 1 :]), fill) for n in config[i][:2]
            )
            x = jnp.concatenate(
                [part if part is x else kept(part) for part in (low, x, high) if part.size], i
            )
        return kept(x)

    return select if all(equation.invars[0].aval.shape[i] == 1 for i in axes) else join


def _spares_last(shape: tuple[int, ...], axes: Any) -> bool:
    return len(axes) > 0 and shape[-1] >= _LONG_AXIS and len(shape) - 1 not in axes


def product(equation: Any) -> Spelling:
    """A small one is unrolled. Fused with its neighbours, it would repeat them for every term."""
    if equation.primitive.name != "dot_general":
        return None
    (left_sum, right_sum), (left_batch, right_batch) = equation.params["dimension_numbers"]
    left, right, out = (x.aval for x in (*equation.invars, *equation.outvars))
    length = math.prod(left.shape[i] for i in left_sum)
    is_plain = left.dtype == right.dtype == out.dtype and out.dtype in (jnp.float32, jnp.float64)
    if not (is_plain and length <= _LONGEST_SUM and 0 < length * out.size <= _MOST_TERMS):
        return None

    def terms(x: Array, summed: Any, batch: Any, first_free: int) -> list[Array]:
        free = [i for i in range(x.ndim) if i not in (*summed, *batch)]
        x = jnp.transpose(x, (*summed, *batch, *free))
        x = kept(x.reshape(length, *x.shape[len(summed) :]))
        axes = [*range(len(batch)), *range(first_free, first_free + len(free))]
        return [lax.broadcast_in_dim(row, out.shape, axes) for row in jnp.unstack(x)]

    def multiply(a: Array, b: Array) -> Array:
        lefts = terms(a, left_sum, left_batch, len(left_batch))
        rights = terms(b, right_sum, right_batch, left.ndim - len(left_sum))
        # Each sum waits for the last, so several are run side by side.
        products = list(map(lax.mul, lefts, rights))
        return kept(add_up(add_up(products[i::_CHAINS]) for i in range(min(length, _CHAINS))))

    return multiply


def scatter(equation: Any) -> Spelling:
    """One that sets or adds to whole rows, picked along the leading axes, becomes a loop."""
    if equation.primitive.name not in ("scatter", "scatter-add"):
        return None
    # `x.at[i].apply(fn)` is a scatter too, with a function of its own.
    if equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None:
        return None
    table, indices, rows = (x.aval for x in equation.invars)
    numbers, depth, batch = (
        equation.params["dimension_numbers"],
        indices.shape[-1],
        indices.shape[:-1],
    )
    is_by_rows = (
        numbers.inserted_window_dims == numbers.scatter_dims_to_operand_dims == tuple(range(depth))
        and numbers.update_window_dims == tuple(range(len(batch), rows.ndim))
        and rows.shape == batch + table.shape[depth:]
        and not numbers.operand_batching_dims
        and equation.params["mode"] != lax.GatherScatterMode.CLIP
        and min(table.size, rows.size, depth) > 0
    )
    adds = equation.primitive.name == "scatter-add"
    return functools.partial(_put_rows, adds) if is_by_rows else None


def _put_rows(adds: bool, table: Array, indices: Array, rows: Array) -> Array:
    """Those outside the table are dropped."""
    depth = indices.shape[-1]
    shape = (1,) * depth + table.shape[depth:]
    indices, rows = indices.reshape(-1, depth), rows.reshape(-1, *shape)
    columns = zip(jnp.unstack(indices, axis=1), table.shape, strict=False)
    is_inside = functools.reduce(jnp.logical_and, ((x >= 0) & (x < n) for x, n in columns))

    def put(i: Array, table: Array) -> Array:
        start = [
            *jnp.unstack(row(indices, i)),
            *[jnp.zeros((), indices.dtype)] * (table.ndim - depth),
        ]
        old = lax.dynamic_slice(table, start, shape, allow_negative_indices=False)
        new = lax.select(row(is_inside, i), row(rows, i) + old if adds else row(rows, i), old)
        return lax.dynamic_update_slice(table, new, start, allow_negative_indices=False)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), put, table)
