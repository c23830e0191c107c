"""Each of JAX's configuration contexts leaves the meaning of a call as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.sharing import QUICK, slow

HALF = gpbs.Event(lambda t, y, args: y - 0.5, terminal=False)


def decay(t, y, args):
    return -y


def everything():
    return gpbs.solve(decay, 1.0, (0, 1), events=[HALF], dense=True, error_bars=False, **QUICK)


@pytest.mark.parametrize(
    "context",
    [jax.disable_jit, lambda: jax.debug_nans(True), lambda: jax.debug_infs(True)],
    ids=["disable_jit", "debug_nans", "debug_infs"],
)
def test_padding_is_no_fault_while_debugging(context):
    with context():
        sol = everything()
        middle = sol.evaluate(0.5)
    found = sol.ys[1], middle, sol.events[0].ts[0]
    np.testing.assert_allclose(found, [np.exp(-1), np.exp(-0.5), np.log(2)], atol=1e-10)


def test_debug_nans_names_a_real_one():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="NOT_FINITE"):
        gpbs.integrate(lambda x, args: jnp.sqrt(x - 0.5), 0, 1)


@slow
def test_a_gradient_under_disable_jit():
    with jax.disable_jit():
        slope = jax.grad(lambda k: gpbs.integrate(lambda x, k: x**k, 0, 1, k).value)(2.0)
    assert slope == pytest.approx(-1 / 9, abs=1e-10)


@slow
def test_float64_in_a_block_of_a_float32_program():
    def both():
        with jax.enable_x64(True):
            sol = gpbs.solve(decay, 1.0, (0, 1), error_bars=False)
            integral = gpbs.integrate(lambda x, args: jnp.exp(x), 0, 1)
            return jnp.stack([sol.ys[1], integral.value])

    with jax.enable_x64(False):
        found = np.asarray(jax.jit(both)())
    np.testing.assert_allclose(found, [np.exp(-1), np.e - 1], atol=1e-11)


@slow
def test_every_option_traces_under_strict_promotion():
    """Only the entry points are traced here. Their loops are traced later, with usual promotion."""
    kick = gpbs.Event(lambda t, y, args: y[0] - 0.5, reset=lambda t, y, args: y)
    changes = {"impulse": lambda i, t, y, args: y, "dense": True}

    def solves(x):
        pair = (gpbs.Event(lambda t, y, args: y[0]), kick)
        sols = [
            gpbs.solve(decay, x, (0, 1), events=[HALF], dense=True, error_control="global"),
            gpbs.solve(decay, x, (0, 1), events=[HALF], dense=True, stiff=True),
            gpbs.solve_second_order(
                decay, x, x, (0, 1), jump_ts=x[None] / 2, events=pair, **changes
            ),
        ]
        parts = [(s.ys, s.refined, s.events[0].ts, s.evaluate(x, return_std=True)) for s in sols]
        parts.append(gpbs.integrate(lambda y, k: y**k, 0, x, x, breakpoints=[x / 2]).value)
        parts.append(gpbs.extrapolate([1, 0.5, 0.25], jnp.stack([x, x, x])).at(0.1))
        return sum(jnp.nansum(leaf) for leaf in jax.tree.leaves(parts))

    with jax.numpy_dtype_promotion("strict"):
        for dtype in (jnp.float32, jnp.float64):
            x = jnp.ones((), dtype)
            assert jax.eval_shape(jax.grad(solves), x).dtype == dtype
            found = jax.eval_shape(lambda x: gpbs.inspect_segment(gpbs.solve, decay, x, (0, 1)), x)
            assert found.mean.dtype == dtype


@slow
def test_strict_promotion_gives_the_value():
    with jax.numpy_dtype_promotion("strict"):
        sol = gpbs.solve(decay, 1.0, (0, 1), dense=True, error_control="global", **QUICK)
        assert sol.evaluate(0.5) == pytest.approx(np.exp(-0.5), abs=1e-10)


def test_export_with_a_symbolic_number_of_members():
    def loss(rates, y0):
        def end(k):
            sol = gpbs.solve(lambda t, y, k: -k * y, y0, (0, 1), k, error_bars=False, **QUICK)
            return sol.ys[1]

        ends = jax.vmap(end)(rates)
        return ends.sum(), ends

    rates = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
    exported = jax.export.export(jax.jit(jax.grad(loss, 1, has_aux=True)))(rates, np.float64(2))
    rates = np.linspace(0.1, 2, 131)
    by_y0, ends = exported.call(rates, np.float64(2))
    np.testing.assert_allclose(ends, 2 * np.exp(-rates), atol=1e-10)
    assert by_y0 == pytest.approx(np.exp(-rates).sum(), abs=1e-8)


def test_float64_in_a_block_of_a_float32_field():
    def field(t, y, offset):
        with jax.enable_x64(True):
            return (offset - (y.astype(float) + offset)).astype(y.dtype)

    with jax.enable_x64(False):
        sol = gpbs.solve(field, 1.0, (0, 1), 1e8, error_bars=False)
        assert sol.ys.dtype == np.float32 and sol.ys[1] == pytest.approx(np.exp(-1), abs=2e-6)
