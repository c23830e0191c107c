"""The loops and branches inside a step, written for one member and scheduled for the platform.

The numerics say what to repeat, and this module chooses how:

- A CPU runs a loop whose length is known only at run time at no extra cost, so it takes exactly
  the iterations that are needed.
- On a GPU each test of such a loop waits for the host. So there a loop has a constant length, and
  the results of surplus iterations are discarded.
- JAX can differentiate a loop in reverse only if its length is constant. So a *reversible* loop has
  a static bound, and skips its surplus iterations with `lax.cond`.

Every choice gives the same results, up to rounding.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._arrays import row, select, set_row
from .packing import pack

# On a GPU, loops are unrolled if (operations in the field) * 2^(derivative order) is at most
# _MAX_UNROLLED_OPERATIONS. Unrolling saves a third of the kernels, but compiles the field once for
# each iteration. A few bodies under gravity take about 30 operations.
_MAX_UNROLLED_OPERATIONS = 200

Index = Int[Array, ""]
Samples = Float[Array, "substeps e"]


def possibly(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """A flag that is true whenever `flag` is, and may also be true when `flag` is not.

    Branch on the result to skip work that is harmless when it is not needed. All the members that
    are stepped together get the same answer, so they can really skip the branch.
    """
    return _staged_any(flag)


@jax.jit
def _staged_any(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`vectorise` finds this call by its name, and replaces it by `any` over the lanes."""
    return flag


def recomputed(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A loop body that keeps only its inputs for the reverse pass, and recomputes the rest."""
    return jax.checkpoint(fn, prevent_cse=False)


def map_rows(fn: Callable[[Any], Any], rows: PyTree, functions: Sequence[Any]) -> Any:
    """`jax.vmap(fn)(rows)`, or a loop if `fn` calls traced `functions` that cannot be mapped."""
    can_be_mapped = all(x.can_be_mapped for x in functions)
    return jax.vmap(fn)(rows) if can_be_mapped else lax.map(fn, rows)


class Recurrence(NamedTuple):
    """n substeps of a base rule: `finish(advance(n, ... advance(1, start())))`."""

    start: Callable[[], PyTree]
    advance: Callable[[Index, PyTree], tuple[PyTree, Array]]
    """From the number i of a substep and the registers, the next registers and a sample."""
    finish: Callable[[PyTree], Array]


@dataclasses.dataclass(frozen=True)
class Loops:
    """The schedule for the loops that call one field. The defaults suit a CPU."""

    on_cpu: bool = True
    has_constant_lengths: bool = False
    is_unrolled: bool = False
    maps_all_rows: bool = False
    """Whether `update_rows` calls its function on every row at once, the unused rows included."""

    @classmethod
    def of(cls, on_cpu: bool, functions: Sequence[Any], derivative_order: int) -> Self:
        """The schedule for a field that is made of some traced functions."""
        can_be_mapped = all(x.can_be_mapped for x in functions)
        has_constant_lengths = can_be_mapped and not on_cpu
        operations = sum(x.num_equations for x in functions) * 2**derivative_order
        # A large matrix times many vectors costs little more than the matrix times one.
        has_large_products = any(x.has_large_products for x in functions)
        return cls(
            on_cpu,
            has_constant_lengths,
            is_unrolled=has_constant_lengths and operations <= _MAX_UNROLLED_OPERATIONS,
            maps_all_rows=has_constant_lengths or can_be_mapped and has_large_products,
        )

    def rarely(self, flag: Bool[Array, ""], fn: Callable[[], PyTree], otherwise: PyTree) -> Any:
        """`fn() if flag else otherwise`, for a costly `fn` whose flag is seldom true."""

        def branch(fn: Callable[[], PyTree], otherwise: PyTree) -> Any:
            def for_each_member() -> Any:
                return lax.cond(flag, fn, lambda: otherwise)

            return lax.cond(possibly(flag), for_each_member, lambda: otherwise)

        if self.on_cpu or len(jax.tree.leaves(otherwise)) == 1:
            return branch(fn, otherwise)
        # A GPU launches a kernel for each result of a branch.
        return branch(lambda: pack(fn()), pack(otherwise)).unpack()

    def while_loop(
        self,
        goes_on: Callable[[Any], Bool[Array, ""]],
        body: Callable[[Any], Any],
        start: PyTree,
        max_count: int,
    ) -> Any:
        """`lax.while_loop`, for a loop that is known to end within `max_count` iterations."""
        if not self.has_constant_lengths:
            return lax.while_loop(goes_on, body, start)

        def iterate(_: Index, state: PyTree) -> PyTree:
            return select(goes_on(state), body(state), state)

        return lax.fori_loop(0, max_count, iterate, start, unroll=self.is_unrolled)

    def reversible_loop(
        self,
        count: Int[ArrayLike, ""],
        body: Callable[[Index, Any], Any],
        start: PyTree,
        max_count: int,
    ) -> Any:
        """`lax.fori_loop(0, count, body, start)`, in a form that JAX can reverse."""

        def iterate(state: PyTree, i: Index) -> tuple[PyTree, None]:
            def taken(state: PyTree) -> PyTree:
                return select(i < count, body(i, state), state)

            if self.has_constant_lengths:
                return taken(state), None
            return lax.cond(possibly(i < count), taken, lambda same: same, state), None

        return lax.scan(iterate, start, jnp.arange(max_count, dtype=jnp.int32))[0]

    def update_rows(
        self,
        table: Array,
        last: Index,
        fn: Callable[..., Array],
        arguments: tuple[Array, ...],
        is_reversible: bool = False,
    ) -> Array:
        """Set `table[j] = fn(*(x[j] for x in arguments))` for j = 1, ..., `last`.

        Later rows may be set too.
        """
        if self.maps_all_rows:
            return jnp.concatenate([table[:1], jax.vmap(fn)(*(x[1:] for x in arguments))])
        if is_reversible:
            rows = lax.map(recomputed(lambda own: fn(*own)), [x[1:] for x in arguments])
            return jnp.concatenate([table[:1], rows])

        def update(j: Index, table: Array) -> Array:
            return set_row(table, j, fn(*(row(x, j) for x in arguments)))

        return lax.fori_loop(jnp.int32(1), last + 1, update, table)

    def levels(
        self,
        recurrence: Callable[[Index], Recurrence],
        counts: Int[np.ndarray, " max_levels"],
        num_levels: Int[ArrayLike, ""],
        blank: tuple[Float[Array, "max_levels m"], Samples | None],
        is_reversible: bool = False,
        is_costly_to_set_up: bool = False,
    ) -> tuple[Float[Array, "max_levels m"], Samples | None]:
        """Run `recurrence(n)` for each n in `counts[:num_levels]`.

        Args:
            recurrence: Gives the level with n substeps.
            counts: The n of every level that may be wanted.
            num_levels: How many levels are wanted.
            blank: Zeros in the shapes of the results. Its second item is None to keep no samples.
            is_reversible: Whether JAX must be able to reverse the loops.
            is_costly_to_set_up: Whether `recurrence(n)` itself is too costly to call on each
                substep, as when it factorises a matrix. Such a recurrence keeps no samples.

        Returns:
            The result of each level, and the samples of all the substeps, level after level. Rows
            beyond those of the wanted levels hold numbers that mean nothing.
        """
        if self.has_constant_lengths:
            unroll = self.is_unrolled and not is_costly_to_set_up
            results, samples = _side_by_side(recurrence, counts, num_levels, unroll)
        elif not is_reversible:
            return _one_level_at_a_time(recurrence, counts, num_levels, blank)
        elif is_costly_to_set_up:
            level = recomputed(functools.partial(_reversible_level, recurrence, counts))
            return self.reversible_loop(num_levels, level, blank[0], len(counts)), None
        else:
            results, samples = _one_substep_at_a_time(recurrence, counts, num_levels)
        return results, None if blank[1] is None else samples


def _side_by_side(
    recurrence: Callable[[Index], Recurrence],
    counts: np.ndarray,
    num_levels: Int[ArrayLike, ""],
    unroll: bool,
) -> tuple[Array, Samples]:
    """Map the levels with `vmap`, in one loop that is as long as the finest level.

    A level that is not wanted repeats the coarsest, and a level that has finished repeats its
    first substep. So the field is called only where the wanted levels call it.
    """

    def level(n: Index) -> tuple[Array, Array]:
        start, advance, finish = recurrence(n)
        first = start()

        def substep(old: PyTree, i: Index) -> tuple[PyTree, Array]:
            new, sample = advance(*select(i <= n, (i, old), (jnp.int32(1), first)))
            return select(i <= n, new, old), sample

        numbers = jnp.arange(1, counts[-1] + 1, dtype=jnp.int32)
        final, samples = lax.scan(substep, first, numbers, unroll=unroll)
        return finish(final), samples

    is_wanted = np.arange(len(counts), dtype=np.int32) < num_levels
    results, samples = jax.vmap(level)(jnp.where(is_wanted, counts, counts[0]))
    return results, jnp.concatenate([samples[j, :n] for j, n in enumerate(counts)])


def _one_level_at_a_time(
    recurrence: Callable[[Index], Recurrence],
    counts: np.ndarray,
    num_levels: Int[ArrayLike, ""],
    blank: tuple[Array, Samples | None],
) -> tuple[Array, Samples | None]:
    """A loop over the substeps inside a loop over the levels, with no surplus iteration."""

    def level(j: Index, tables: tuple[Array, Samples | None]) -> tuple[Array, Samples | None]:
        j = jnp.asarray(j, jnp.int32)
        if np.all(np.diff(counts) == counts[0]):
            # XLA would give each look-up in a table a kernel of its own.
            n, first_row = counts[0] * (j + 1), counts[0] * lax.div(j * (j + 1), jnp.int32(2))
        else:
            n, first_row = row(counts, j), row(np.cumsum(counts, dtype=np.int32) - counts, j)
        start, advance, finish = recurrence(n)

        def substep(done: Index, state: tuple[PyTree, Samples | None]) -> tuple[PyTree, Any]:
            registers, samples = state
            registers, sample = advance(done + 1, registers)
            if samples is not None:
                samples = set_row(samples, first_row + done, sample)
            return registers, samples

        results, samples = tables
        final, samples = lax.fori_loop(jnp.int32(0), n, substep, (start(), samples))
        return set_row(results, j, finish(final)), samples

    return lax.fori_loop(jnp.int32(0), jnp.asarray(num_levels, jnp.int32), level, blank)


def _one_substep_at_a_time(
    recurrence: Callable[[Index], Recurrence], counts: np.ndarray, num_levels: Int[ArrayLike, ""]
) -> tuple[Array, Samples]:
    """One reversible loop over the substeps of all levels, which is faster than nested loops."""

    def one_substep() -> tuple[PyTree, Array]:
        start, advance, _ = recurrence(jnp.int32(1))
        return advance(jnp.int32(1), start())

    def substep(registers: PyTree, place: tuple[Index, Index, Index]) -> tuple[PyTree, Any]:
        level, n, i = place
        start, advance, finish = recurrence(n)

        def taken() -> tuple[PyTree, Array]:
            return advance(i, lax.cond(i == 1, start, lambda: registers))

        new, sample = lax.cond(level < num_levels, taken, lambda: (registers, no_sample))
        return new, (finish(new), sample)

    blank, no_sample = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_substep))
    places = (
        np.repeat(np.arange(len(counts)), counts),
        np.repeat(counts, counts),
        np.concatenate([1 + np.arange(n) for n in counts]),
    )
    places = tuple(jnp.asarray(x, jnp.int32) for x in places)
    results, samples = lax.scan(recomputed(substep), blank, places)[1]
    return results[np.cumsum(counts) - 1], samples


def _reversible_level(
    recurrence: Callable[[Index], Recurrence], counts: np.ndarray, j: Index, results: Array
) -> Array:
    """`results` with the result of level j, from a loop that is as long as the finest level."""
    n = row(counts, j)
    start, advance, finish = recurrence(n)

    def substep(registers: PyTree, i: Index) -> tuple[PyTree, None]:
        return lax.cond(i <= n, lambda: advance(i, registers)[0], lambda: registers), None

    numbers = jnp.arange(1, counts[-1] + 1, dtype=jnp.int32)
    return set_row(results, j, finish(lax.scan(recomputed(substep), start(), numbers)[0]))
