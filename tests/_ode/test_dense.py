import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import apocentre, assert_inside_bars, gravity, kepler, spring
from tests.sharing import QUICK, slow


def test_values_and_bars_anywhere_in_the_interval():
    q0, v0 = apocentre(0.9)
    sol = gpbs.solve_second_order(gravity, q0, v0, (0, 30, -7), dense=True)
    ts = np.append([0, 30, -7, 30.1, -7.1, np.nan], np.random.default_rng(0).uniform(-7, 30, 200))
    (qs, _), (std, _) = sol.evaluate(ts, return_std=True)
    assert np.isnan(qs[3:6]).all()
    np.testing.assert_allclose(qs[:3], sol.ys[0], atol=1e-10)
    assert_inside_bars(qs[6:], std[6:], kepler(q0, v0, ts[6:])[0])
    assert np.median(std[6:]) < 1e-8

    backward = gpbs.solve_second_order(gravity, q0, v0, (0, -3, -7), dense=True, **QUICK)
    (qs, _), _ = backward.evaluate(ts, return_std=True)
    is_inside = (ts <= 0) & (ts >= -7)
    np.testing.assert_allclose(qs[is_inside], kepler(q0, v0, ts[is_inside])[0], atol=1e-8)
    assert np.isnan(qs[~is_inside]).all()


@slow
def test_derivatives_through_a_batch():
    def position(q0, t):
        sol = gpbs.solve_second_order(spring, q0, 0, (0, 9), dense=True, error_bars=False, **QUICK)
        return sol.evaluate(t)[0]

    q0, t = jnp.array([1.0, 2.0]), jnp.array([0.3, 8.0])
    by_q0, by_t = jax.jit(jax.vmap(jax.grad(position, (0, 1))))(q0, t)
    np.testing.assert_allclose([by_q0, by_t], [np.cos(t), -q0 * np.sin(t)], atol=1e-8)


@slow
def test_it_stops_at_a_terminal_event_and_respects_jumps():
    def field(t, y, args):
        return jnp.where(t < 1, 1.0, -2.0)

    stop = gpbs.Event(lambda t, y, a: y)
    sol = gpbs.solve(
        field, 0.2, (0, 5), jump_ts=[1], events=[stop], dense=True, error_bars=False, **QUICK
    )
    found = sol.evaluate([0.999, 1.001, sol.events[0].ts[0], 1.7])
    np.testing.assert_allclose(found, [1.199, 1.198, 0, np.nan], atol=1e-13)
    with pytest.raises(ValueError, match="error_bars=True"):
        sol.evaluate(1.0, return_std=True)


def test_it_must_be_asked_for():
    with pytest.raises(ValueError, match="dense=True"):
        gpbs.solve_second_order(spring, 1, 0, (0, 1), error_bars=False, **QUICK).evaluate(0.5)


@pytest.fixture(scope="module")
def long_orbits():
    """Two dense solves that have more segments than checkpoints, in both directions."""
    ts = np.array([0, 3.3, 77.7, 150, -40])
    return jax.vmap(lambda q, v: gpbs.solve_second_order(gravity, q, v, ts, dense=True))(
        *apocentre([0.3, 0.9])
    )


@slow
def test_it_agrees_with_the_outputs_and_survives_copying(long_orbits):
    sol = jax.tree.map(lambda x: x[1], long_orbits)
    for ts in (sol.ts, np.tile(sol.ts, 20)):
        (qs, _), (std, _) = copy.deepcopy(sol).evaluate(ts, return_std=True)
        np.testing.assert_allclose(qs[:5], sol.ys[0], atol=1e-12)
        np.testing.assert_allclose(std[:5], sol.std[0], rtol=0.05, atol=1e-13)


@slow
def test_a_pickled_solution_needs_no_field(long_orbits):
    ts = np.append([0, 150, -40, 151, np.nan], np.random.default_rng(0).uniform(-40, 150, 20))
    stored = pickle.dumps(long_orbits)
    assert b"gravity" not in stored
    for i in range(2):
        sol, loaded = (
            jax.tree.map(lambda x, i=i: x[i], each) for each in (long_orbits, pickle.loads(stored))
        )
        ((qs, _), (std, _)), expected = (x.evaluate(ts, return_std=True) for x in (loaded, sol))
        np.testing.assert_allclose(qs, expected[0][0], atol=1e-11)
        np.testing.assert_allclose(
            np.linalg.norm(std, axis=1), np.linalg.norm(expected[1][0], axis=1), rtol=0.2
        )
    velocity = jax.jacfwd(lambda t: loaded.evaluate(t)[0])(12.3)
    np.testing.assert_allclose(velocity, loaded.evaluate(12.3)[1], atol=1e-8)


def test_a_batch_must_be_evaluated_under_vmap(long_orbits):
    with pytest.raises(ValueError, match="jax.vmap"):
        long_orbits.evaluate(1.0)
