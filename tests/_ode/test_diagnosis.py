import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.sharing import in_turn, slow


def test_only_hopeless_stiffness_ends_early():
    def solve(rate, fading, until, end):
        def field(t, y, args):
            now = jnp.where(t < until, rate * jnp.exp(-fading * t), 1)
            return -now * (y - 2 - jnp.sin(t)) + jnp.cos(t)

        return gpbs.solve(field, 2, jnp.stack([0, end]), rtol=1e-6, atol=1e-6, error_bars=False)

    hopeless = [(1e8, 0, np.inf, 10), (1e7, 0, np.inf, 10), (1e5, 0, np.inf, 1e3)]
    mild = [(1e4, 0, np.inf, 20), (1e5, 1, np.inf, 100), (1e5, 0, 0.2, 30)]
    cases = np.array(hopeless + mild)
    sol = jax.jit(jax.vmap(solve))(*cases.T)
    assert np.all(sol.status[:3] == gpbs.Status.STIFF) and np.all(sol.stats.num_steps[:3] < 6000)
    assert "stiff=True" in gpbs.Status.STIFF.message
    assert np.all(sol.success[3:]) and np.all(sol.stats.num_steps[3:] > 3000)
    np.testing.assert_allclose(sol.ys[3:, 1], 2 + np.sin(cases[3:, 3]), atol=1e-4)


def gravity(t, q, args):
    gaps = q[None] - q[:, None]
    return jnp.sum(gaps / (jnp.sum(gaps**2, -1) + jnp.eye(3))[..., None] ** 1.5, 1)


@slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_tight_binary_far_away_is_not_stiff(order):
    def scatter(drift, tol):
        q0 = np.array([[1000.01, 1000], [999.99, 1000], [0, 0]])
        v0 = np.array([[0, 5.0], [0, -5], [0, 0]]) + drift
        options = {"rtol": tol, "atol": tol, "max_steps": 1000, "error_bars": False}
        if order == 2:
            return gpbs.solve_second_order(gravity, q0, v0, (0, 100), **options)
        return gpbs.solve(
            lambda t, y, a: (y[1], gravity(t, y[0], a)), (q0, v0), (0, 100), **options
        )

    sol = in_turn(scatter)(np.resize([0, 1e3], 32), np.geomspace(1e-8, 1e-12, 32))
    assert np.all(sol.status == gpbs.Status.MAX_STEPS)


def test_only_damping_is_called_stiff():
    def solve(drag, forcing, frequency):
        def accel(t, q, args):
            return -(frequency**2) * (q - 1) + forcing * jnp.sin(1e5 * t)

        def force(t, q, v, args):
            return -drag * v

        options = {"velocity_force": force, "max_steps": 500, "error_bars": False}
        return gpbs.solve_second_order(accel, 1 + 1 / frequency**2, 0, (0, 100), **options).status

    statuses = in_turn(solve)(*np.array([(1e5, 0, 1), (1, 1, 1), (0, 0, 1e4)]).T)
    assert statuses.tolist() == [gpbs.Status.STIFF, gpbs.Status.MAX_STEPS, gpbs.Status.MAX_STEPS]
