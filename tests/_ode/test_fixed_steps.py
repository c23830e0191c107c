"""Fixed steps: where they fall, and whether their error bars are right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import apocentre, assert_all_close, assert_inside_bars, gravity, kepler
from tests.sharing import by_columns, by_replay, in_turn, slow

TSIT5 = gpbs.Tsit5()


def decay(t, y, rate):
    return -rate * y


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_steps_are_cut_only_at_jumps_and_at_the_end(dtype):
    @jax.jit
    @jax.vmap
    def stats(t0, end, h, jump):
        options = {"step_size": h, "jump_ts": jump[None], "method": TSIT5, "error_bars": False}
        return gpbs.solve(decay, np.ones((), dtype), jnp.stack([t0, end]), 3.0, **options).stats

    cases = np.array(
        [
            [0, 0.9, 0.3, 9, 3],
            [0, 0.7, 0.1, 9, 7],
            [0, 100, 0.1, -1, 1000],
            [5, 3.95, 0.1, 9, 11],
            [0, 1, 0.1, 0.25, 11],
            [0, 1, 0.1, 0.3, 10],
            [0, 1, 7, 9, 1],
        ]
    )
    found = stats(*cases.T[:4].astype(dtype))
    np.testing.assert_array_equal(found.num_steps, cases[:, 4])
    assert not found.num_rejected.any()


@slow
@pytest.mark.parametrize(
    "method", [None, TSIT5, gpbs.Polynomial(levels=2), gpbs.Rational()], ids=repr
)
def test_error_bars_cover_fine_and_coarse_steps(method):
    (q0, v0), ts = apocentre(np.linspace(0, 0.7, 16)), np.linspace(0, 7, 41)
    exact = np.stack([np.hstack(kepler(q, v, ts[1:])) for q, v in zip(q0, v0, strict=True)])

    def orbit(q0, v0, h):
        sol = gpbs.solve_second_order(gravity, q0, v0, ts, method=method, step_size=h, rtol=1e-2)
        return jnp.hstack(sol.ys)[1:], jnp.hstack(sol.std)[1:], sol.stats.num_steps

    solve, medians = in_turn(orbit, (0, 0, None)), []
    for h in (0.5, 0.125):
        ys, std, steps = solve(q0, v0, h)
        error = np.abs(ys - exact)
        assert np.all(steps == 7 / h)
        assert np.mean(error <= 2 * std) >= 0.95 and np.median(std / error) < 1.5
        medians.append(np.median(error))
    assert medians[1] < medians[0] / 100


def test_error_bars_see_a_rounding_that_is_the_same_in_every_step():
    q0, ts = np.linspace(1, 2, 32, dtype="f4"), 5 * np.arange(65) / 64

    def swing(q0, h):
        sol = gpbs.solve(lambda t, y, _: [y[1], -y[0]], [q0, 0 * q0], ts, rtol=1e-5, step_size=h)
        return sol.ys[1:, 0], sol.std[1:, 0]

    solve = in_turn(swing, (0, None))
    for count in (15, 30, 60):
        ys, std = map(np.asarray, solve(q0, 5 / count))
        assert np.mean(np.abs(ys - np.outer(q0, np.cos(ts[1:]))) <= 2 * std) >= 0.95


@slow
def test_the_papers_gp_and_the_stiff_rule():
    ts = np.array([0, 0.01, 1, 2])
    sol = gpbs.solve(decay, 1, ts, 1.0, method=gpbs.MaternGP(), rtol=1e-4, step_size=0.5)
    assert sol.success and sol.stats.num_steps == 4
    assert_inside_bars(sol.ys, sol.std, np.exp(-ts))

    def relaxation(t, y, args):
        return -1e6 * (y - jnp.sin(t)) + jnp.cos(t)

    sol = gpbs.solve(relaxation, 0, ts, stiff=True, step_size=0.5)
    assert sol.success and sol.stats.num_steps == 4 and sol.std.max() < 1e-6
    assert_inside_bars(sol.ys, sol.std, np.sin(ts))


@slow
@pytest.mark.parametrize(
    ("method", "route"), [(None, by_replay), (TSIT5, by_columns)], ids=["default", "Tsit5"]
)
def test_derivatives_are_those_of_the_steps_taken(method, route):
    """The derivatives match finite differences of the solve, however inaccurate the solve is."""

    @route
    def loss(rate):
        options = {"method": method, "step_size": 1.0, "rtol": 1e-2, "error_bars": False}
        sol = gpbs.solve(
            lambda t, y, k: jnp.cos(t) - k * y**3, 1, np.arange(41) / 10, rate, **options
        )
        return jnp.sum(sol.ys**2)

    value, slope = jax.jit(jax.value_and_grad(loss))(0.4)
    values = in_turn(loss)(0.4 + 1e-6 * np.arange(-1, 2))
    np.testing.assert_allclose(value, values[1], 1e-12)
    np.testing.assert_allclose(slope, (values[2] - values[0]) / 2e-6, 1e-7)


def test_steps_go_on_from_each_reset():
    floor = gpbs.Event(lambda t, y, args: y[0], -1, reset=lambda t, y, args: (y[0], -y[1]))
    options = {"events": [floor], "step_size": 0.3, "method": TSIT5}
    sol = gpbs.solve_second_order(lambda t, q, args: -2.0, 1, 0, (0, 5.5), **options)
    assert_all_close(sol.events[0].ts[:3], np.array([1, 3, 5]), 1e-13)
    assert sol.ys[0][1] == pytest.approx(0.75) and sol.stats.num_steps == 4 + 7 + 7 + 2


def test_a_step_that_is_not_finite_ends_the_solve():
    options = {"step_size": 0.25, "method": TSIT5}
    with pytest.warns(RuntimeWarning, match="NOT_FINITE"):
        sol = gpbs.solve(lambda t, y, args: jnp.sqrt(0.6 - t), 0, (0, 0.4, 0.55, 1), **options)
    assert sol.status == gpbs.Status.NOT_FINITE and sol.stats.num_steps == 3
    assert np.all(np.isnan(sol.ys[2:]))
    assert_inside_bars(sol.ys[1], sol.std[1], (0.6**1.5 - 0.2**1.5) / 1.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_size": 0}, "step_size must be positive"),
        ({"step_size": [0.1, 0.2]}, "step_size must be a scalar"),
        ({"step_size": 0.1, "first_step": 0.1}, "with first_step"),
        ({"step_size": 0.1, "max_step_size": 0.1}, "with max_step_size"),
        ({"step_size": 0.1, "error_control": "global"}, 'cannot be "global"'),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        gpbs.solve(decay, 1, (0, 1), 1.0, **options)
