"""A program in kernels gives what it gives without them, whatever XLA is left to simplify."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gpbs_jax._backend.fusion import stored
from gpbs_jax._backend.jaxprs import ELEMENTWISE
from gpbs_jax._backend.kernels import in_kernels
from tests.problems import optimised

RANDOM = np.random.default_rng(0)
X, MATRIX, TABLE = RANDOM.random((6, 32)), RANDOM.random((6, 6)), RANDOM.random((4000, 6))
UNARY = sorted(
    name
    for name in ELEMENTWISE - {"conj", "imag", "is_finite", "real", "stop_gradient"}
    if list(inspect.signature(getattr(lax, name, lax.max)).parameters)[:2]
    in (["x"], ["x", "accuracy"])
)
ROWS = np.array([3, 3999, 4000, 17, 9, 2**30])

BODIES = {
    "elementwise": lambda x, i: (
        sum(jnp.nan_to_num(getattr(lax, f)(x % 1)) for f in UNARY) / 99
        + jnp.arctan2(x, 2.0) * 0.5**x
        + jnp.abs(jnp.exp(1j * x).conj() / (2 + 1j * x))
    ),
    "reductions": lambda x, i: (
        x / x.sum(0)[None]
        + x.reshape(2, 3, 32).max((0, 1))[None]
        - x.min(1)[:, None] * jnp.any(x > 0.9, 0)[None] * jnp.all(x > 0.1, 0)[None]
        + x.argmax(0)[None] / 9
        + x.argmin(0)[None] / 9
        + lax.population_count(i + 5) / 9
    ),
    "pads": lambda x, i: (
        jnp.pad(x[2:3], ((1, 4), (0, 0)), constant_values=0.5)
        + jnp.pad(x[1:4], ((2, 1), (0, 0)), constant_values=0.25)
        + lax.pad(x[:3], 0.0, ((0, 1, 1), (-1, 1, 0)))
    ),
    "products": lambda x, i: (
        MATRIX @ x / 9
        + jnp.einsum("ijl,jl->il", x[:, None] * x[None], x) / 99
        + (x.T @ MATRIX).T / 9
    ),
    "a large product": lambda x, i: x + (TABLE @ x).mean(0)[None] / 9,
    "a sort and a scan": lambda x, i: jnp.sort(x, 0) / 2 + jnp.cumsum(x, 1) / 99,
    "branches": lambda x, i: lax.cond(
        i == 1, lambda: stored(x / 2), lambda: x[::-1] + x[i % 6][None]
    ),
}


def assert_unchanged(fn, *args, spells=True):
    fused = optimised(functools.partial(in_kernels, fn, spells_products=spells)).lower(*args)
    assert "xla_cpu_small_call" in fused.as_text()
    for found, plain in zip(fused.compile()(*args), optimised(fn)(*args), strict=True):
        np.testing.assert_allclose(found, plain, rtol=1e-12)


def damped(x):
    return functools.reduce(lambda x, c: jnp.abs(x) * c + 0.01, np.linspace(0.9, 1, 6), x)


def test_products_that_are_not_written_out():
    def turn(i, x):
        return damped(BODIES["products"](damped(x), i))

    assert_unchanged(lambda x: [lax.fori_loop(0, 3, turn, x)], X, spells=False)


@pytest.mark.parametrize("name", BODIES)
def test_a_loop(name):
    assert len(UNARY) > 25
    assert_unchanged(
        lambda x, n: [lax.fori_loop(0, n, lambda i, x: damped(BODIES[name](x, i)), x)], X, 3
    )


def test_a_short_sum_over_many_numbers_does_not_split_its_kernel():
    def fn(x):
        return [damped(damped(x).sum(1) - x.max(1))]

    x = RANDOM.random((6, 42, 32))
    assert_unchanged(fn, x)
    fused = jax.jit(functools.partial(in_kernels, fn, spells_products=True)).lower(x)
    assert "stablehlo.reduce" not in fused.as_text()


def test_rows_are_set_and_added_to_and_those_outside_dropped():
    def write(i, carry):
        table, x = carry
        table = table.at[ROWS + i].set(x[:, :6], mode="drop")
        return table.at[ROWS // 4, i].add(x[:, 7], mode="drop"), damped(x)

    assert_unchanged(lambda table, x, n: list(lax.fori_loop(0, n, write, (table, x))), TABLE, X, 3)


def test_inputs_that_are_constant_empty_or_simplified_away():
    """On JAX 0.10 each of these would abort the process, were it passed in as it is."""

    def fn(x, unused, empty, constant):
        x = jnp.sort(x, 0)
        return [damped(jnp.where(jnp.bool_(False), unused, x) * constant + empty.sum())]

    def with_constants(x, unused):
        return in_kernels(fn, x, unused, np.zeros(0), np.float64(2), spells_products=True)[0]

    expected = damped(2 * np.sort(X, 0))
    np.testing.assert_allclose(optimised(with_constants)(X, X), expected, rtol=1e-14)
    np.testing.assert_allclose(optimised(lambda: with_constants(X, X))(), expected, rtol=1e-14)


def test_only_equal_operations_are_merged():
    def fn(x):
        signed = [jnp.copysign(x, x * zero) for zero in (0.0, -0.0)]
        return [damped(x), damped(x), *signed, x * 1.000000001, x * 1.000000002, x[:2], x[1:3]]

    assert_unchanged(fn, X)


def test_a_reverse_derivative_of_a_branch_does_not_split_its_kernel():
    """JAX fills in the residuals of the branch that is not taken with `empty2`."""

    def turn(i, x):
        return jax.grad(lambda x: lax.cond(i == 1, jnp.sin, damped, x).sum())(damped(x))

    def fn(x):
        return [lax.fori_loop(0, 3, turn, x)]

    assert_unchanged(fn, X)
    fused = jax.make_jaxpr(functools.partial(in_kernels, fn, spells_products=True))(X)
    assert "scan" not in {x.primitive.name for x in fused.eqns}


def test_a_loop_that_writes_to_a_reference():
    def fn(x):
        total = jax.new_ref(jnp.zeros_like(x))

        def turn(i, x):
            total[...] += x
            return damped(x)

        return [damped(lax.fori_loop(0, 3, turn, x)), total[...]]

    assert_unchanged(fn, X)


def test_a_callback_still_runs_once_for_each_turn():
    seen = []

    def turn(i, x):
        jax.debug.callback(seen.append, i)
        return damped(x)

    def fn(x):
        return in_kernels(lambda x: [lax.fori_loop(0, 3, turn, x)], x, spells_products=True)

    jax.block_until_ready(jax.jit(fn)(X))
    jax.effects_barrier()
    assert sorted(map(int, seen)) == [0, 1, 2]
