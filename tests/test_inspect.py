"""Inspection, and the plots that draw it."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import gpbs_jax as gpbs
from gpbs_jax import plot


def spring(t, q, args):
    return -q


@pytest.fixture(scope="module")
def integral():
    return gpbs.inspect_segment(gpbs.integrate, lambda x, k: jnp.exp(k * x), 1, 3, args=2.0)


def test_an_integrals_levels_are_trapezoid_rules(integral):
    grids = [np.linspace(1, 3, n + 1) for n in integral.counts]
    np.testing.assert_allclose(integral.values, [np.trapezoid(np.exp(2 * x), x) for x in grids])
    assert integral.accepted
    assert abs(integral.mean - (np.exp(6) - np.exp(2)) / 2) <= 3 * integral.std
    assert integral.estimate().mean == pytest.approx(float(integral.mean), rel=1e-14)
    assert "rate" in integral.estimate().hyperparameters


def test_an_ode_segment_is_the_one_the_solver_takes():
    seen = gpbs.inspect_segment(gpbs.solve_second_order, spring, 1.0, 0.0, (0, 0.5))
    solution = gpbs.solve_second_order(spring, 1.0, 0.0, (0, 0.5), first_step=0.5, error_bars=False)
    assert seen.accepted and solution.stats.num_steps == 1
    assert solution.stats.num_evaluations - seen.counts.sum() in (1, 2)
    assert solution.ys[0][-1] == pytest.approx(1 + float(seen.mean[0]), abs=1e-15)
    assert seen.values[0][0] == pytest.approx(-(0.5**2) / 2)  # One leapfrog step.


def test_a_long_segment_is_rejected():
    seen = gpbs.inspect_segment(gpbs.solve, spring, 1.0, (0, 20), method=gpbs.Polynomial(levels=4))
    assert not seen.accepted and seen.counts.tolist() == [2, 4, 6, 8]
    with pytest.raises(ValueError, match="levels"):
        seen.estimate(5)


def test_misuse_is_explained():
    with pytest.raises(TypeError, match="solver"):
        gpbs.inspect_segment(print, spring, 0, 1)
    with pytest.raises(ValueError, match="finite"):
        gpbs.inspect_segment(gpbs.integrate, spring, 0, np.inf)
    with pytest.raises(ValueError, match="two ends"):
        gpbs.inspect_segment(gpbs.solve, spring, 1.0, (0, 1, 2))


def test_extrapolation_plot_shows_the_levels_and_the_limit(integral):
    ax = plot.extrapolation(integral, ax=Figure().subplots())
    _, levels, limit = ax.lines
    np.testing.assert_allclose(levels.get_xydata().T, [1 / integral.counts, integral.values])
    np.testing.assert_allclose(limit.get_xydata()[0], [0, integral.mean])
    with pytest.raises(ValueError, match="component"):
        plot.extrapolation(integral, component=1)


def test_trajectory_plot_sorts_times_and_draws_the_band():
    solution = gpbs.solve(spring, 1.0, [0, 2, 1], rtol=1e-3, atol=1e-3, method=gpbs.Tsit5())
    ax = plot.trajectory(solution, deviations=5, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp([0, -1, -2]), atol=1e-2)
    band = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 2, 1]) == pytest.approx(10 * float(solution.std[1]))


def test_a_chattering_segment_is_rejected_as_the_solver_would():
    seen = gpbs.inspect_segment(gpbs.solve, lambda t, y, a: -jnp.sign(y), 1e-9, (0, 1))
    assert not seen.accepted
