"""Accuracy against closed forms and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import apocentre, assert_inside_bars, gravity, kepler
from tests.sharing import QUICK

TOLERANCES = [1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-13]


def bodies(t, q, masses):
    gaps = q[None] - q[:, None]
    squares = jnp.sum(gaps**2, -1) + jnp.eye(len(q))
    return jnp.sum((masses[None] / squares**1.5)[..., None] * gaps, 1)


def check_errors_follow(error_at, factor, floor=0.0):
    errors = [error_at(tol) for tol in TOLERANCES]
    for tol, error in zip(TOLERANCES, errors, strict=True):
        assert error <= factor * tol + floor, errors
    assert errors[0] > 1e4 * errors[-1]


@pytest.mark.parametrize("order", [1, 2])
def test_kepler_ensemble(order):
    """More members than lanes, so that lanes are refilled."""
    q0, v0 = apocentre(np.random.default_rng(0).uniform(0, 0.95, 300))
    ts = np.array([0, 2.0, 2 * np.pi + 1])
    exact = np.stack([kepler(q, v, ts)[0] for q, v in zip(q0, v0, strict=True)])

    def one(q, v, tol):
        options = {"rtol": tol, "atol": tol, "error_bars": False}
        if order == 2:
            return gpbs.solve_second_order(gravity, q, v, ts, **options).ys[0]
        return gpbs.solve(lambda t, y, a: (y[1], gravity(t, y[0], a)), (q, v), ts, **options).ys[0]

    run = jax.jit(jax.vmap(one, (0, 0, None)))
    check_errors_follow(lambda tol: np.max(np.abs(run(q0, v0, tol) - exact)), 100)


def test_pleiades():
    """Hairer's problem, with the reference values of the Bari test set."""
    q0 = np.transpose([[3, 3, -1, -3, 2, -2, 2], [3, -3, 2, 0, 0, -4, 4]])
    v0 = np.transpose([[0, 0, 0, 0, 0, 1.75, -1.5], [0, 0, 0, -1.25, 1, 0, 0]])
    exact = [
        (0.3706139143970502, -3.943437585517392),
        (3.237284092057233, -3.271380973972550),
        (-3.222559032418324, 5.225081843456543),
        (0.6597091455775310, -2.590612434977470),
        (0.3425581707156584, 1.198213693392275),
        (1.562172101400631, -0.2429682344935824),
        (-0.7003092922212495, 1.091449240428980),
    ]

    def error(tol):
        sol = gpbs.solve_second_order(bodies, q0, v0, (0, 3), np.arange(1.0, 8), rtol=tol, atol=tol)
        assert_inside_bars(sol.ys[0][1], sol.std[0][1] + 1e-13, exact)
        return np.max(np.abs(sol.ys[0][1] - np.array(exact)))

    check_errors_follow(error, 1000)


def test_figure_eight():
    """Chenciner and Montgomery's orbit, with Simo's values."""
    q, v = (
        np.array([0.97000435669734, -0.24308753153583]),
        np.array([-0.93240737144104, -0.86473146092102]),
    )
    q0, v0 = np.stack([q, -q, 0 * q]), np.stack([-v / 2, -v / 2, v])

    def error(tol):
        sol = gpbs.solve_second_order(
            bodies, q0, v0, (0, 6.32591398292621), np.ones(3), rtol=tol, atol=tol, error_bars=False
        )
        return np.max(np.abs(sol.ys[0][1] - q0))

    check_errors_follow(error, 30)


def test_arenstorf():
    def field(t, state, m):
        x, y, u, v = state
        r1, r2 = jnp.hypot(x + m, y) ** 3, jnp.hypot(x - (1 - m), y) ** 3
        ax = x + 2 * v - (1 - m) * (x + m) / r1 - m * (x - (1 - m)) / r2
        return [u, v, ax, y - 2 * u - (1 - m) * y / r1 - m * y / r2]

    y0, ts = [0.994, 0, 0, -2.00158510637908252], (0, 17.0652165601579626)

    def error(tol):
        sol = gpbs.solve(field, y0, ts, 0.012277471, rtol=tol, atol=tol)
        # With constants rounded to float64, the exact orbit closes only to 5e-11.
        assert_inside_bars(sol.ys[1], sol.std[1] + 5e-11, y0)
        return np.max(np.abs(sol.ys[1, :2] - np.array(y0[:2])))

    check_errors_follow(error, 1000, floor=5e-11)


def test_detest_class_a():
    def field(t, y, args):
        return -(y[0] ** 3) / 2, y[1] * jnp.cos(t), y[2] / 4 * (1 - y[2] / 20)

    exact = np.array([21**-0.5, np.exp(np.sin(20)), 20 / (1 + 19 * np.exp(-5))])

    def error(tol):
        sol = gpbs.solve(field, (1, 1, 1), (0, 20), rtol=tol, atol=tol)
        assert_inside_bars(np.array(sol.ys)[:, 1], np.array(sol.std)[:, 1], exact)
        return np.max(np.abs(np.array(sol.ys)[:, 1] - exact))

    check_errors_follow(error, 30)


def test_forward_memory_does_not_depend_on_the_budget():
    def memory(max_steps):
        def one(q, v):
            return gpbs.solve_second_order(
                gravity, q, v, (0, 9), max_steps=max_steps, error_bars=False, **QUICK
            ).ys

        compiled = jax.jit(jax.vmap(one)).lower(*apocentre([0.1, 0.5])).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10**8) == memory(100)
