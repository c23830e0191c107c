"""Ordinary JAX in a field, an event function or an integrand, through the public calls."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax.experimental import checkify

import gpbs_jax as gpbs
from tests._backend.constructs import in_place, on_host, reverse_only
from tests.sharing import QUICK, by_replay, in_turn, slow


def final(field, args, y0=1.0, **options):
    return gpbs.solve(field, y0, (0, 2), args, error_bars=False, **options).ys[-1]


@slow
def test_idle_lanes_trip_no_error_and_a_true_one_is_raised():
    def field(t, y, args):
        k, y0 = args
        return -k * eqx.error_if(y, (y > 2 * y0) | (y < y0 / 1e3), "out of bounds")

    @jax.jit
    @jax.vmap
    @jax.grad
    def slopes(k, y0):
        return final(field, (k, y0), y0, atol=0) / y0

    # There are more members than lanes. Their sizes differ so much that the field would raise if
    # one member's state were checked against another's bounds.
    k, y0 = jnp.linspace(0.1, 2, 131), 10.0 ** jnp.linspace(-99, 99, 131)
    np.testing.assert_allclose(slopes(k, y0), -2 * np.exp(-2 * k), rtol=1e-8)
    # The class of a callback's error depends on whether the program has run before.
    with pytest.raises((RuntimeError, ValueError), match="out of bounds"):
        jax.block_until_ready(slopes(3 * k, y0))


def test_callbacks_and_references_in_an_integrand():
    seen = []

    def integrand(x, k):
        jax.debug.callback(seen.append, x, ordered=True)
        return on_host(k * x) + in_place(jnp.full(3, x), jnp.eye(3))[1]

    k = np.array([1.0, 2.0])
    value = jax.jit(jax.vmap(lambda k: gpbs.integrate(integrand, 0, 1, k).value))(k)
    np.testing.assert_allclose(value, np.log(np.cosh(k)) / k + 1 / 3, rtol=1e-10)
    assert min(seen) == 0 and max(seen) == 1


@slow
def test_checks_reach_checkify_for_each_member_under_grad():
    def field(t, y, k):
        checkify.check(y > 0.1, "too low")
        return -k * y

    k = np.array([0.5, 2.0])
    error, slope = jax.jit(
        jax.vmap(checkify.checkify(jax.grad(lambda k: final(field, k, **QUICK))))
    )(k)
    np.testing.assert_allclose(slope, -2 * np.exp(-2 * k), rtol=1e-8)
    assert jax.tree.map(lambda x: x[0], error).get() is None
    assert "too low" in jax.tree.map(lambda x: x[1], error).get()


@slow
def test_an_index_is_checked_at_every_call():
    def solve(k):
        return final(lambda t, y, k: -k * jnp.ones(3)[(k * t).astype(int)] * y, k, **QUICK)

    for fn in (solve, jax.grad(solve)):
        checked = jax.jit(checkify.checkify(fn, checkify.index_checks))
        assert checked(1.0)[0].get() is None
        assert "out-of-bounds" in checked(2.0)[0].get()


def test_a_narrow_parameter_behind_a_custom_vjp_leaks_no_tracer():
    with jax.checking_leaks():
        slope = jax.jit(jax.grad(lambda k: final(lambda t, y, k: -reverse_only(k) * y, k)))
        found = slope(jnp.bfloat16(1))
    assert float(found) == pytest.approx(-2 * np.cos(1) * np.exp(-2 * np.sin(1)), rel=0.02)


def test_a_closed_over_tracer_does_not_leak():
    def run(k):
        return final(lambda t, y, _: -k * y, None) + gpbs.integrate(lambda x, _: k * x, 0, 1).value

    with jax.checking_leaks():
        assert jax.eval_shape(jax.vmap(jax.grad(run)), jnp.ones(3)).shape == (3,)


@slow
def test_the_gradient_of_an_event_with_an_inner_solve():
    def field(t, y, k):
        cubic = optimistix.root_find(
            lambda x, k: x**3 - k * y, optimistix.Newton(1e-13, 1e-13), y, k
        )
        return -(cubic.value**3)

    def half_life(k):
        event = gpbs.Event(lambda t, y, k: y - 0.5, max_count=2)
        return gpbs.solve(field, 1.0, (0, 2), k, events=[event], error_bars=False).events[0].ts[0]

    k = np.array([1.0, 2.0])
    np.testing.assert_allclose(in_turn(jax.grad(half_life))(k), -np.log(2) / k**2, rtol=1e-8)


def test_gravity_in_si_units_and_float32():
    gm, radius = 1.327e20, 4.5e12
    speed = (gm / radius) ** 0.5
    q0, v0 = np.float32([radius, 0]), np.float32([0, speed])
    sol = gpbs.solve_second_order(
        lambda t, q, args: -gm * q / jnp.linalg.norm(q) ** 3,
        q0,
        v0,
        (0, np.pi / 2 * radius / speed),
        error_bars=False,
    )
    np.testing.assert_allclose(sol.ys[0][-1], [0, radius], atol=1e-5 * radius)


@slow
def test_a_branch_that_a_member_skips_keeps_its_nan_out_of_a_shared_gradient():
    def field(t, y, k):
        return jax.lax.cond(y > 0, lambda: k * jnp.sqrt(y), lambda: -k)

    @by_replay
    def total(k):
        solve = jax.vmap(
            lambda y0: gpbs.solve(field, y0, (0, 1), k, error_bars=False, **QUICK).ys[1]
        )
        return solve(jnp.array([-1.0, 4.0])).sum()

    # The two members end at -1 - k and (2 + k / 2)^2.
    assert jax.jit(jax.grad(total))(1.0) == pytest.approx(1.5, rel=1e-9)
