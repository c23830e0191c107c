"""Output times, late starting times, units and jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import assert_inside_bars, spring
from tests.sharing import FORWARD, QUICK, OneOf, in_turn, slow

FIELDS = OneOf()


def solve(field, y0, ts, *parameters, **options):
    """Solve for a scalar state and one output, with one shared program for each dtype."""
    y0, (number, p) = np.asarray(y0 * 1.0), FIELDS.args(field, *parameters)
    options = {"max_step_size": np.inf} | options
    return gpbs.solve(FIELDS.chosen, y0, ts, (number, p.astype(y0.dtype)), **options)


@FIELDS.add
def growth(t, y, args):
    return t * y


@pytest.mark.parametrize(
    "ts",
    [
        (0, 0, 1e-9, 1, np.nextafter(1, 2), 7, 7),
        (7, 1, -3, 0, -3, 2, -1e-300),
        (-1, -2, -3, -4, -5, -6, -7),
    ],
)
def test_any_order_on_either_side(ts):
    sol = gpbs.solve_second_order(spring, 1, 0, ts, t0=0)
    np.testing.assert_array_equal(sol.ts, ts)
    np.testing.assert_allclose(sol.ys, [np.cos(ts), -np.sin(ts)], atol=1e-10)
    assert_inside_bars(sol.ys[0], sol.std[0], np.cos(ts))


def test_a_julian_date_costs_no_accuracy():
    ts = np.array([0, 10, 1, 2, 3, 4, 5.0])
    near, far = (gpbs.solve_second_order(spring, 1, 0, t0 + ts, t0=t0) for t0 in (0, 2460000.5))
    assert np.max(np.abs(far.ys[0] - np.cos(ts))) <= 2 * np.max(np.abs(near.ys[0] - np.cos(ts)))


@FIELDS.add
def forced(t, y, p):
    return y * jnp.cos(t - p[0])


def test_a_forced_field_at_a_julian_date():
    t0 = 2460000.5
    sol = solve(forced, 1, (t0, t0 + 10), t0, rtol=1e-12, atol=1e-12)
    assert_inside_bars(sol.ys[1], sol.std[1], np.exp(np.sin(10)))
    assert sol.std[1] < 1e-10 and sol.stats.num_steps < 200


def test_float32_keeps_the_digits_of_a_julian_date():
    ts = 2460000.5 + np.array([0, 10.1])
    sol = gpbs.solve_second_order(spring, np.float32(1), np.float32(0), ts)
    assert sol.ys[0].dtype == sol.std[0].dtype == np.float32
    assert_inside_bars(sol.ys[0][1], sol.std[0][1], np.cos(10.1))
    assert sol.std[0][1] < 1e-4


def test_each_member_has_its_own_direction():
    def final(end):
        return gpbs.solve(growth, 1.0, (2, end), error_bars=False, **QUICK).ys[1]

    np.testing.assert_allclose(jax.vmap(final)(jnp.array([0.0, 3, 2])), np.exp([-2, 2.5, 0]), 1e-9)


def test_a_start_with_zero_slope():
    assert solve(growth, 1, (0, 1)).ys[1] == pytest.approx(np.exp(0.5), rel=1e-10)


@FIELDS.add
def decay(t, y, p):
    return -y / p[0]


@slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-5), (np.float64, 1e-9)])
def test_any_unit_of_time(dtype, rtol):
    sols = [solve(decay, dtype(1), (0, 2 * s), s) for s in (1e-15, 1.0, 1e15)]
    for sol in sols:
        assert sol.ys.dtype == dtype and sol.ys[1] == pytest.approx(np.exp(-2), rel=rtol)
        assert 0 < sol.std[1] < rtol
    assert np.ptp([sol.stats.num_steps for sol in sols]) <= 1


def test_the_field_is_never_called_outside_the_interval():
    seen = []

    def field(t, y, args):
        jax.debug.callback(lambda t: seen.append(float(t)), t)
        return -y

    for start, end in [(0.1, 0.7), (0.3, -1 / 3), (1e6 + 0.1, 1e6 + 0.4)]:
        seen.clear()
        jax.block_until_ready(gpbs.solve(field, 1.0, (start, end)))
        assert min(seen) == min(start, end) and max(seen) <= max(start, end)


def test_many_outputs_are_as_accurate_as_the_end():
    ts = np.linspace(0, 20, 2001)
    sol = gpbs.solve_second_order(spring, 1, 0, ts, rtol=1e-12, atol=1e-12)
    errors = np.hypot(sol.ys[0] - np.cos(ts), sol.ys[1] + np.sin(ts))
    assert errors.max() <= 2 * errors[-1] < 1e-11
    assert_inside_bars(sol.ys[0], sol.std[0], np.cos(ts))
    assert sol.stats.num_steps < 60


@FIELDS.add
def pulse(t, y, args):
    return jax.scipy.stats.norm.pdf(t, 70, 0.05)


def test_max_step_size_finds_a_pulse():
    sol = solve(pulse, 0, (0, 100), max_step_size=0.1)
    assert sol.ys[1] == pytest.approx(1, abs=1e-9) and sol.stats.num_steps >= 1000


def switch(t, y, s):
    return jnp.where(t < s, 1.0, -2.0)


@slow
@pytest.mark.parametrize("order", [1, 2])
def test_an_undeclared_jump_stays_inside_the_bars(order):
    s = np.append(0.3, np.random.default_rng(0).uniform(0, 1, 99))

    def one(s, tol):
        if order == 1:
            return gpbs.solve(switch, 0, (0, 1), s, rtol=tol, atol=tol)
        return gpbs.solve_second_order(switch, 0, 0, (0, 1), s, rtol=tol, atol=tol)

    run = in_turn(one, (0, None))
    for tol in (1e-4, 1e-8, 1e-12):
        sol = run(s, tol)
        y, std = (jax.tree.leaves(x)[-1][:, 1] for x in (sol.ys, sol.std))
        assert_inside_bars(y, std, 3 * s - 2)
        assert np.max(np.abs(y - (3 * s - 2))) < 100 * tol


def test_declared_jumps_are_exact_and_differentiable():
    def ends(s):
        def field(t, y, args):
            return switch(t, y, s[0]) + jnp.where(t <= s[1], 0.0, 5.0)

        sol = gpbs.solve(field, 0, (1, -1), t0=0, jump_ts=[s[0], 7.0, s[1]], error_bars=False)
        return sol.ys, sol

    jacobian, sol = jax.jit(FORWARD(ends, has_aux=True))(jnp.array([0.3, -0.6]))
    np.testing.assert_allclose(sol.ys, [3.9, -4], atol=1e-14)
    np.testing.assert_allclose(jacobian, [[3, 0], [0, 5]], atol=1e-13)
    assert sol.stats.num_rejected == 0


WAVES = {
    "sine": lambda x: jnp.sin(jnp.pi * x) ** 2,
    "floor": lambda x: 15 * ((x - jnp.floor(x)) * (x - jnp.floor(x) - 1)) ** 2,
}


@slow
@pytest.mark.parametrize("wave", WAVES)
def test_round_limits_do_not_put_segments_in_step_with_the_field(wave):
    """A fast periodic forcing starts at a declared jump, and is zero at every round time."""

    def one(cycles, start, limit):
        def hum(t, y, args):
            return jnp.where(t >= start, WAVES[wave](cycles * t), 0)

        options = {"rtol": 1e-6, "atol": 1e-6, "max_step_size": limit}
        return gpbs.solve(hum, 0, (0, 60), jump_ts=jnp.arange(1, 60), **options)

    cycles, start, limit = np.array(
        [[120, 0, np.inf], [120, 7, 1], [240, 3, 0.5], [840, 59, np.inf]]
    ).T
    sol = in_turn(one)(cycles, start, limit)
    np.testing.assert_allclose(sol.ys[:, 1], (60 - start) / 2, atol=1e-3)
    assert_inside_bars(sol.ys[:, 1], sol.std[:, 1], (60 - start) / 2)


def test_a_short_interval_between_jumps_takes_one_segment():
    rng = np.random.default_rng(0)
    knots, inputs = np.cumsum(np.append(0, rng.uniform(0.02, 0.1, 60))), rng.normal(size=61)

    def driven(t, y, args):
        return jnp.interp(t, knots, inputs) - y

    sol = gpbs.solve(driven, 1, knots[[0, -1]], jump_ts=knots, rtol=1e-6, atol=1e-6)
    exact = 1
    for h, u, rise in zip(np.diff(knots), inputs, np.diff(inputs), strict=False):
        exact = exact + rise + (exact - u + rise / h) * np.expm1(-h)
    assert 60 <= sol.stats.num_steps <= 62 and abs(sol.ys[1] - exact) < 1e-8
    assert_inside_bars(sol.ys[1], sol.std[1], exact)


def test_each_jump_adds_one_segment_to_the_budget():
    jumps = np.arange(1, 500)
    sol = gpbs.solve(
        lambda t, y, a: jnp.floor(t), 0, (0, 499.5), jump_ts=jumps, max_steps=510, error_bars=False
    )
    assert sol.success and sol.ys[1] == pytest.approx(jumps.sum() - 499 / 2)
