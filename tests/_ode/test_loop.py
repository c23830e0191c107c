"""Failures: each has a status, keeps what was reached and ends only its own member."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from gpbs_jax import Status
from tests.problems import apocentre, assert_inside_bars, gravity, kepler, spring
from tests.sharing import OneOf, slow

FIELDS = OneOf()


def solve(field, y0, ts, *parameters, **options):
    """Solve with one shared program, which takes a scalar state and three output times.

    A test that needs only two times repeats the first.
    """
    return gpbs.solve(FIELDS.chosen, float(y0), ts, FIELDS.args(field, *parameters), **options)


def test_a_spent_budget():
    with pytest.warns(RuntimeWarning, match="max_steps"):
        sol = gpbs.solve_second_order(spring, 1, 0, (0, 0.1, 200), max_steps=3)
    assert sol.status == Status.MAX_STEPS and not sol.success and sol.stats.num_steps == 3
    np.testing.assert_allclose(sol.ys[0], [1, np.cos(0.1), np.nan])
    assert np.isfinite(sol.std[0][1]) and np.isnan(sol.std[0][2])
    with pytest.raises(RuntimeError, match="MAX_STEPS"):
        sol.raise_on_failure()


def test_an_unreachable_tolerance_gives_the_best_answer():
    sol = gpbs.solve_second_order(spring, 1, 0, (0, 5, 10), rtol=1e-18, atol=1e-18)
    sol.raise_on_failure()
    assert_inside_bars(sol.ys[0], sol.std[0], np.cos([0, 5, 10]))
    assert sol.std[0][2] < 1e-13 and sol.stats["num_steps"] < 100


def test_float32_explains_an_unreachable_tolerance():
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        sol = gpbs.solve_second_order(
            spring, np.float32(1), np.float32(0), (0, 10), rtol=1e-12, atol=1e-12
        )
    assert_inside_bars(sol.ys[0], sol.std[0], np.cos([0, 10]))
    assert sol.std[0][1] < 1e-5 and sol.stats.num_steps < 100


@FIELDS.add
def modulated(t, y, args):
    return y * jnp.cos(1.375 * t)


def test_a_noisy_field_does_not_spin_at_an_unreachable_tolerance():
    sol = solve(modulated, 1, (0, 0, 40), rtol=1e-18, atol=1e-18)
    assert_inside_bars(sol.ys[2], sol.std[2], np.exp(np.sin(55) / 1.375))
    assert sol.stats.num_steps < 2000


@FIELDS.add
def square(t, y, args):
    return y**2


def test_a_blow_up_and_a_nan_start():
    with pytest.warns(RuntimeWarning, match="singularity"):
        sol = solve(square, 1.0, (0, 0.5, 2))
    assert sol.status == Status.STEP_TOO_SMALL and sol.stats.num_steps < 1000
    np.testing.assert_allclose(sol.ys, [1, 2, np.nan], rtol=1e-10)
    with pytest.warns(RuntimeWarning, match="NaN"):
        sol = solve(square, np.nan, (0, 0.5, 2))
    assert sol.status == Status.NOT_FINITE and sol.stats.num_steps == 0


def test_a_nan_trial_is_retried_and_a_nan_region_is_reported():
    def field(t, y, wall):
        return -jnp.sqrt(y) + 0 * jnp.sqrt(wall - t)

    sol = gpbs.solve(field, 1, (0, 1, 1.98), 5.0, first_step=1.98, error_bars=False)
    assert sol.ys[2] == pytest.approx(1e-4, abs=1e-10) and sol.stats.num_rejected > 0
    with pytest.warns(RuntimeWarning):
        sol = gpbs.solve(field, 1, (0, 1, 1.98), 1.5, first_step=1.98, error_bars=False)
    assert sol.status == Status.NOT_FINITE and sol.stats.num_steps < 1000
    np.testing.assert_allclose(sol.ys, [1, 0.25, np.nan])


@FIELDS.add
def relaxation(t, y, args):
    return -1e6 * (y - jnp.cos(t))


def test_stiffness_is_named():
    with pytest.warns(RuntimeWarning, match="stiffness"):
        sol = solve(relaxation, 0, (0, 0, 10))
    assert sol.status == Status.STIFF


@FIELDS.add
def friction(t, v, args):
    """Dry friction, which stops a block near t = 1 and then holds it against a weaker push."""
    return 0.3 * jnp.cos(t) - jnp.sign(v)


@slow
def test_a_field_that_chatters_is_not_taken_for_one_at_rest():
    sol = solve(friction, 1, (0, 0, 3), rtol=1e-4, atol=1e-4)
    assert abs(sol.ys[2]) < min(1e-2, 3 * sol.std[2])
    with pytest.warns(RuntimeWarning, match="switching"):
        assert not gpbs.solve(friction, 1, (0, 3), rtol=1e-10, atol=1e-10, error_bars=False).success


def test_one_member_fails_alone():
    q0, v0 = apocentre([0.9999, 0.5, 1.0, np.nan])
    ts = np.array([0, 1, 2 * np.pi])
    sol = jax.vmap(lambda q, v: gpbs.solve_second_order(gravity, q, v, ts))(q0, v0)
    np.testing.assert_array_equal(sol.status, [0, 0, Status.STEP_TOO_SMALL, Status.NOT_FINITE])
    for i in (0, 1):
        assert_inside_bars(sol.ys[0][i], sol.std[0][i], kepler(q0[i], v0[i], ts)[0])
    assert np.isfinite(sol.ys[0][2, 1]).all() and np.isnan(sol.ys[0][2, 2]).all()
    with pytest.raises(RuntimeError, match="in 1 of 4 members"):
        sol.raise_on_failure()
