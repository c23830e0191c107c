import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import apocentre, gravity, kepler, spring
from tests.sharing import by_columns, by_replay, in_turn, routes, slow

TS = np.linspace(0, 200, 5)


@jax.jit
def orbits(q0, v0, tol, max_steps=100_000):
    def orbit(q0, v0):
        return gpbs.solve_second_order(
            gravity, q0, v0, TS, rtol=tol, atol=tol, max_steps=max_steps, error_control="global"
        )

    return jax.vmap(orbit)(q0, v0)


def errors(sol, q0, v0, tol):
    """The largest error of each member, in units of the tolerance."""
    exact = np.array([np.hstack(kepler(*start, TS)) for start in zip(q0, v0, strict=True)])
    return np.max(np.abs(np.concatenate(sol.ys, -1) - exact) / (tol + tol * np.abs(exact)), (1, 2))


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-8])
def test_the_tolerance_bounds_each_members_error(tol):
    q0, v0 = apocentre(np.linspace(0, 0.9, 12))
    sol = orbits(q0, v0, tol)
    assert np.all(sol.success)
    for ys, std in zip(sol.ys, sol.std, strict=True):
        assert np.all(2 * std <= tol + tol * np.abs(ys))
    found = errors(sol, q0, v0, tol)
    assert np.max(found) <= 1 and np.median(found) >= 0.01


def test_a_member_does_not_depend_on_the_others():
    first, second = (orbits(*apocentre(np.linspace(0.3, e, 12)), 1e-6) for e in (0.31, 0.99))
    np.testing.assert_array_equal(first.ys[0][0], second.ys[0][0])
    assert first.stats.num_steps[0] == second.stats.num_steps[0]


def test_what_is_out_of_reach_fails_with_the_best_values():
    q0, v0 = apocentre(np.linspace(0.5, 0.9, 12))
    sol = orbits(q0, v0, 1e-15)
    assert np.all(sol.status == gpbs.Status.PRECISION)
    assert np.max(errors(sol, q0, v0, 1e-7)) <= 1


def test_chaos_fails_openly():
    def lorenz(t, y, args):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    with pytest.warns(RuntimeWarning, match="PRECISION"):
        sol = gpbs.solve(
            lorenz, [1, 1, 20], (0, 5, 80), rtol=1e-3, atol=1e-3, error_control="global"
        )
    assert np.all(np.isfinite(sol.ys)) and np.all(sol.std[1] < 1e-9) and np.max(sol.std[2]) > 1e-2


@slow
@routes(by_columns, by_replay)
def test_derivatives_come_with_the_same_promise(route):
    @route
    def solved(w):
        sol = gpbs.solve(
            lambda t, z, args: 1j * w * z,
            1 + 0j,
            (0, 300),
            rtol=1e-5,
            atol=0,
            error_control="global",
        )
        return sol.ys[1].real, sol

    (value, sol), slope = jax.jit(jax.value_and_grad(solved, has_aux=True))(1.1)
    assert sol.success and 2 * sol.std[1] <= 1e-5
    assert value == pytest.approx(np.cos(330), abs=1e-5)
    assert slope == pytest.approx(-300 * np.sin(330), abs=300 * 1e-5)


@slow
def test_the_refined_solution_measures_the_error_of_a_gradient():
    @by_replay
    def ends(w, tol):
        sol = gpbs.solve_second_order(
            lambda t, q, args: -(w**2) * q, 1, 0, (0, 100), rtol=tol, atol=tol
        )
        both = jnp.stack([sol.ys[0][1], sol.refined[0][1]])
        return both, (both, sol.std[0][1])

    run, w = in_turn(jax.jacfwd(ends, has_aux=True), (0, None)), np.linspace(0.7, 2, 32)
    for tol in [1e-4, 1e-5, 1e-8]:
        slopes, (values, std) = run(w, tol)
        assert np.mean(np.abs(values[:, 0] - np.cos(100 * w)) <= 2 * std) >= 0.9
        for pairs, exact in [(values, np.cos(100 * w)), (slopes, -100 * np.sin(100 * w))]:
            own, finer = np.median(np.abs(pairs - exact[:, None]), axis=0)
            assert finer < 0.1 * own


def test_bad_error_control():
    with pytest.raises(ValueError, match='"local" or "global"'):
        gpbs.solve(spring, 1, (0, 1), error_control="total")
