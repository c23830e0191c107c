"""Each column is held to its own size, and none can spoil the values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from gpbs_jax._ode.derivatives.sensitivities import jacobian_product
from tests.sharing import in_turn, slow


def jacobian_of(field, y0, end, **options):
    def run(p):
        sol = gpbs.solve(field, y0, (0, end), p, error_bars=False, **options)
        return sol.ys[1], sol

    return in_turn(jax.jacfwd(run, has_aux=True))


def test_a_parameter_that_cancels_costs_little():
    def field(t, y, mass):
        return [y[1], -(mass * 9.81 * jnp.sin(y[0])) / mass]

    slopes, sol = jacobian_of(field, [1.0, 0], 20)(np.array([1, 0.3, 7e5, 1.1e-9]))
    assert np.all(sol.success) and sol.stats.num_steps.max() < 2 * sol.stats.num_steps[0] + 50
    np.testing.assert_allclose(slopes * np.array([1, 0.3, 7e5, 1.1e-9])[:, None], 0, atol=1e-10)


def test_columns_that_set_in_late_or_abruptly():
    def field(t, y, p):
        onsets = jnp.stack([jnp.where(t > 1, 1, 0), jnp.maximum(t - 1, 0), t**20, jnp.sqrt(t)])
        return p * jnp.append(onsets, jnp.exp(-((8 * (t - 1.5)) ** 2))) + jnp.cos(t)

    slopes, sol = jacobian_of(field, np.ones(5), 3)(np.outer([0, 1e-30], np.ones(5)))
    assert np.all(sol.success) and sol.stats.num_steps.max() < 1000
    exact = np.diag([2, 2, 3**21 / 21, 2 * 3**0.5, np.pi**0.5 / 8])
    np.testing.assert_allclose(slopes, [exact] * 2, rtol=1e-8)


def test_a_column_that_overflows_leaves_the_values_alone():
    slopes, sol = jacobian_of(lambda t, y, p: y + p, np.float32(0), 200)(np.zeros(1, np.float32))
    assert sol.success and sol.ys[0, 1] == 0 and np.isnan(slopes)


def test_a_missing_column_spoils_only_what_uses_it():
    columns = jnp.array([[[1.0], [2]], [[jnp.nan], [3]]])
    change, pull = jax.vjp(lambda x: jacobian_product(columns, x[None]), jnp.ones(2))
    np.testing.assert_array_equal(change, [[3], [np.nan]])
    np.testing.assert_array_equal(pull(jnp.array([[2.0], [0]]))[0], [2, 4])
    assert np.isnan(pull(jnp.ones((2, 1)))[0]).all()


def test_many_inputs_outside_few():
    def slope(weights):
        def end(y0):
            sol = gpbs.solve(
                lambda t, y, w: -jnp.sum(w * y**2), y0, (0, 1), weights, error_bars=False
            )
            return sol.ys[1]

        return jax.grad(end)(1.0)

    # The slope is (1 + k)^-2, for the sum k.
    found = jax.jit(jax.grad(slope))(jnp.full(20, 0.05))
    assert found == pytest.approx(-0.25, abs=1e-9)


@slow
def test_a_tiny_column_stays_right_under_a_derivative_that_needs_a_replay():
    def final(p, end):
        def field(t, y, p):
            return -y + 1e-12 * p * jnp.sin(50 * t)

        return 1e12 * gpbs.solve(field, 0.0, end[None], p, t0=0.0, error_bars=False).ys[0]

    def exact(p, end):
        return p * (jnp.sin(50 * end) - 50 * jnp.cos(50 * end) + 50 * jnp.exp(-end)) / 2501

    def both(fn):
        return jax.jvp(lambda end: jax.grad(fn)(0.0, end), (10.0,), (1.0,))

    np.testing.assert_allclose(jax.jit(lambda: both(final))(), both(exact), rtol=1e-6)
