import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpbs_jax as gpbs
from tests.problems import apocentre, assert_inside_bars, gravity, kepler, optimised
from tests.sharing import slow


def check_calibration(values, std, exact):
    error = np.abs(np.asarray(values, float) - exact)
    assert np.mean(error <= 2 * std) >= 0.95
    assert np.median(std / np.maximum(error, 1e-300)) <= 4


@slow
@pytest.mark.parametrize(
    ("dtype", "tolerances"), [(np.float64, (1e-5, 1e-8, 1e-12)), (np.float32, (1e-4, 1e-6))]
)
def test_kepler_bars_are_calibrated_and_grow_along_the_track(dtype, tolerances):
    q0, v0 = (x.astype(dtype) for x in apocentre(np.random.default_rng(1).uniform(0, 0.9, 100)))
    ts = np.array([0, 2, 7, 20, 60, 189])
    exact = np.stack([np.hstack(kepler(q, v, ts)) for q, v in zip(q0, v0, strict=True)])

    def one(q, v, tol):
        sol = gpbs.solve_second_order(gravity, q, v, ts, rtol=tol, atol=tol)
        return jnp.hstack(sol.ys), jnp.hstack(sol.std)

    run = optimised(jax.vmap(one, (0, 0, None)))
    for tol in tolerances:
        ys, std = run(q0, v0, tol)
        check_calibration(ys[:, 1:], std[:, 1:], exact[:, 1:])
        # The last output is near apocentre, where the track runs along y.
        assert np.median(std[:, -1, 1] / std[:, 2, 1]) > 20
        assert np.median(std[:, -1, 1] / std[:, -1, 0]) > 2


def lorenz(t, y, args=None):
    return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]


def test_chaotic_bars_grow_exponentially_and_leave_the_values_alone():
    y0, ts = [-5.0, -6, 22], np.linspace(0, 15, 31)
    exact = solve_ivp(lorenz, (0, 15), y0, "DOP853", ts, rtol=3e-14, atol=1e-14).y.T
    sol, bare = (
        gpbs.solve(lorenz, y0, ts, rtol=1e-8, atol=1e-8, error_bars=x) for x in (True, False)
    )
    check_calibration(sol.ys[1:], sol.std[1:], exact[1:])
    lyapunov = np.polyfit(ts[1:], np.log(np.linalg.norm(sol.std[1:], axis=1)), 1)[0]
    assert 0.6 < lyapunov < 1.2
    assert bare.std is None
    np.testing.assert_array_equal(sol.ys, bare.ys)


@slow
def test_reference_solves_do_not_share_the_rounding_of_an_early_output():
    y0, ts = np.linspace(0.1, 3.9, 200), np.array([0, 0.375, 0.75, 3])
    run = jax.vmap(lambda y0: gpbs.solve(lambda t, y, a: y * (1 - y / 20) / 4, y0, ts))
    sol, wide = optimised(run)(y0), y0.astype(np.longdouble)[:, None]
    exact = 20 / (1 + (20 / wide - 1) * np.exp(-ts[1:].astype(np.longdouble) / 4))
    assert (
        np.mean(np.abs(np.asarray(sol.ys[:, 1:]) - exact) <= 2 * np.asarray(sol.std[:, 1:])) > 0.95
    )


def test_a_field_with_no_derivative_at_the_start():
    sol = gpbs.solve(lambda t, v, a: jnp.array([0, 1.0]) - jnp.linalg.norm(v) * v, [0, 0], (0, 2))
    assert_inside_bars(sol.ys[1], sol.std[1], [0, np.tanh(2)])
    assert sol.std[1, 1] < 1e-9


def test_memory_is_linear_in_the_state():
    def run(y0):
        return gpbs.solve(lambda t, y, a: jnp.roll(y, 1) - y, y0, (0, 1))

    size = 20_000
    compiled = jax.jit(run).lower(jnp.ones(size)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * 8 * size
    phase = 2 * np.pi * np.arange(size) / 8
    sol = compiled(jnp.array(np.cos(phase % (2 * np.pi))))
    exact = np.real(np.exp(1j * (phase % (2 * np.pi)) + np.exp(-2j * np.pi / 8) - 1))
    assert (
        np.mean(np.abs(sol.ys[1] - exact) <= 2 * sol.std[1] + 1e-11) > 0.95 and sol.std.max() < 1e-9
    )


@jax.jit
def decay(rate, turn, end, atol, limit):
    """y' = rate (turn - t) y while turn is finite, and y' = rate y otherwise."""

    def field(t, y, args):
        return rate * jnp.where(jnp.isfinite(turn), turn - t, 1) * y

    return gpbs.solve(field, 1.0, (0, end), atol=atol, max_step_size=limit)


@pytest.mark.parametrize("limit", [np.inf, 100.0])
@pytest.mark.parametrize("end", [30.0, 900.0, 20_000.0])
def test_bars_stay_sharp_long_after_a_decay(end, limit):
    sol = decay(-1.0, np.inf, end, 1e-10, limit)
    error = abs(sol.ys[1] - np.exp(-end))
    assert sol.success and error / 3 <= sol.std[1] <= 3 * error + 1e-13


@pytest.mark.parametrize("limit", [np.inf, 100.0])
@pytest.mark.parametrize("atol", [0.0, 1e-300, 1e-10])
@pytest.mark.parametrize("turn", [8.0, 30.0, 38.0, 40.0, 60.0])
def test_a_dip_through_underflow_is_not_taken_for_zero(turn, atol, limit):
    """y falls from 1 to exp(-turn^2 / 2) and returns, so an error at the turn grows as much."""
    sol, growth = decay(-1.0, turn, 2 * turn, atol, limit), turn**2 / 2
    if atol > 0 and np.log(atol) + growth > np.log(np.finfo(float).max):
        assert sol.status == gpbs.Status.NOT_FINITE and np.isnan(sol.ys[1])
        return
    error = abs(sol.ys[1] - 1)
    assert sol.success and error <= 3 * sol.std[1]
    if turn <= 30 and atol < 1e-200:
        assert sol.std[1] < 1e-7
    elif atol == 1e-10:
        assert sol.std[1] <= 3 * error
    else:
        assert sol.std[1] > 1
