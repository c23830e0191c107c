"""Where a solve stopped."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.sharing import (
    COLUMNS,
    FORWARD,
    QUICK,
    REVERSE,
    by_columns,
    by_replay,
    in_turn,
    routes,
    slow,
)


def product(t, y, args):
    return t * y


def blow_up(y0, ts, level, save, **options):
    """Solve y' = y^2 until y reaches `level`. The solution is y = y0 / (1 - y0 t)."""
    events = [gpbs.Event(lambda t, y, a: y - level, max_count=1)]
    return gpbs.solve(
        lambda t, y, a: y * y, y0, ts, t0=0, events=events, save=save, error_bars=False, **options
    )


@pytest.mark.parametrize("save", [None, pytest.param(product, marks=slow)], ids=["states", "saved"])
def test_each_way_to_stop(save):
    cases = [
        # The times, the event's level, the budget, and the end.
        ((0.5, -2, 0.1), 9, 999, 0.5),
        ((-1, -3, 0), 9, 999, -3),
        ((0, 0, 0), 9, 999, 0),
        ((0.9, -2, 0.1), 4, 999, 0.75),
        ((0.9, -2, 0.1), 0.5, 999, 0.9),
        ((-1, -3, -2), 0.4, 999, -1.5),
        ((0.5, 2, -1), -1, 9999, 1),
        ((0.1, 0.999, 0.2), -1, 14, None),
    ]
    ts, levels, budgets, ends = zip(*cases, strict=True)
    solve = jax.vmap(lambda ts, level, n: blow_up(1.0, ts, level, save, max_steps=n))
    sol = jax.jit(solve)(np.array(ts), np.array(levels), np.array(budgets))
    assert sol.success.tolist() == [True] * 6 + [False] * 2
    np.testing.assert_allclose(sol.t_end[:-1], ends[:-1], atol=1e-9)
    np.testing.assert_allclose(1 / sol.y_end, 1 - sol.t_end, atol=1e-9)
    assert 0.2 < sol.t_end[-1] < 0.999


@pytest.mark.parametrize(
    ("mode", "save"),
    [(COLUMNS, product), pytest.param(FORWARD, None, marks=slow), (REVERSE, product)],
    ids=["sensitivities, saved", "forward replay, states", "reverse replay, saved"],
)
def test_their_derivatives(mode, save):
    def one(x):
        sol = blow_up(x[0], jnp.stack([x[1], x[1] / 2]), x[2], save, **QUICK)
        return jnp.stack([sol.t_end, sol.y_end])

    found = in_turn(mode(one))(np.array([[1, 0.5, 9], [1, 0.9, 4], [1, 2, -1]]))
    expected = [[[0, 1, 0], [4, 4, 0]], [[-1, 0, 1 / 16], [0, 0, 1]]]
    np.testing.assert_allclose(found[:2], expected, atol=1e-8)
    assert np.isnan(found[2, :, 0]).all()


@slow
@routes(by_columns, by_replay)
def test_with_save_and_no_event(route):
    @route
    def one(y0):
        sol = gpbs.solve(
            lambda t, y, a: y * y,
            y0,
            (0, 0.5),
            save=lambda t, y, a: 0 * y,
            error_bars=False,
            **QUICK,
        )
        return sol.y_end

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(one))(1.0), (2, 4), rtol=1e-9)


def test_a_start_that_is_not_valid():
    solve = in_turn(lambda y0, tol: gpbs.solve(lambda t, y, a: jnp.log(y), y0, (3, 4), rtol=tol))
    sol = solve(np.array([-1.0, 2]), np.array([1e-6, -1]))
    np.testing.assert_array_equal([sol.t_end, sol.y_end], [[3, np.nan], [-1, np.nan]])
