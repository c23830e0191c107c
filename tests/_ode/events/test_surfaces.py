"""Resets and crossings where rounding, a shared surface or a lost domain could mislead."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import assert_inside_bars
from tests.sharing import COLUMNS, QUICK, in_turn, slow

Status = gpbs.Status


@slow
def test_resets_on_one_surface_share_their_instant():
    def end(p):
        events = [
            gpbs.Event(lambda t, y, p: y[0] - 1, -1, reset=lambda t, y, p: y.at[0].multiply(p)),
            gpbs.Event(lambda t, y, p: jnp.log(y[0]), -1, reset=lambda t, y, p: y.at[1].set(0)),
        ]
        sol = gpbs.solve(
            lambda t, y, p: [-y[0], 3], [p - 0.5, 0], (0, 1.2), p, events=events, error_bars=False
        )
        return sol.ys[1], sol.ys[1]

    def exact(p):
        rest = 1.2 - jnp.log(p - 0.5)
        return jnp.stack([p * jnp.exp(-rest), 3 * rest])

    ps = np.append(2.5, np.random.default_rng(0).uniform(2.2, 3, 40))
    slopes, values = in_turn(COLUMNS(end, has_aux=True))(ps)
    np.testing.assert_allclose(values[0], [1.505971, 1.520558], atol=1e-6)
    np.testing.assert_allclose(values, jax.vmap(exact)(ps), atol=1e-9)
    np.testing.assert_allclose(slopes, jax.vmap(jax.jacfwd(exact))(ps), atol=1e-8)


@slow
def test_a_bead_that_loses_its_normal_velocity_stays_in_its_bowl():
    def slide(t, y, args):
        q, v = y
        return q, v - (v @ q) / (q @ q) * q

    def fall(x):
        wall = gpbs.Event(lambda t, y, args: y[0] @ y[0] - 1, reset=slide)
        return gpbs.solve_second_order(
            lambda t, q, args: [0, -9.81], [x, 0], [0, 0], (0, 1), events=[wall], error_bars=False
        )

    sol = in_turn(fall)(np.append(0.3, np.linspace(-0.9, 0.9, 60)))
    is_inside = sol.success & (np.linalg.norm(sol.ys[0][:, 1], axis=1) <= 1 + 1e-9)
    assert np.all(is_inside | (sol.status == Status.ENDLESS_RESETS))


@functools.cache
def balls_on_a_floor(direction, step_size):
    """A function that solves several cases of a ball that starts on its floor.

    A ball has a weight from `start` on, is pushed down from t = 1.3 on, and gets one kick.
    """
    floor = gpbs.Event(lambda t, y, a: y[0], direction, reset=lambda t, y, a: (y[0], -y[1]))

    def ball(case):
        return gpbs.solve_second_order(
            lambda t, q, a: (
                -case["weight"] * (t >= case["start"]) - case["push"] * jnp.maximum(t - 1.3, 0)
            ),
            0,
            case["speed"],
            (0, case["end"]),
            events=[floor],
            jump_ts=case["kick_time"][None],
            impulse=lambda i, t, y, a: (y[0], y[1] + case["kick"]),
            error_bars=False,
            max_steps=2000,
            step_size=step_size,
        )

    def solves(**given):
        case = {"weight": 0, "start": 0, "push": 0, "speed": 0, "kick": 0, "kick_time": 1e3} | given
        columns = np.array(np.broadcast_arrays(*case.values()), float)
        return in_turn(ball)(dict(zip(case, columns, strict=True)))

    return solves


@pytest.mark.parametrize("direction", [pytest.param(0, marks=slow), -1])
def test_a_ball_that_starts_on_its_floor(direction):
    sol = balls_on_a_floor(direction, None)(weight=10, speed=[2, -2, 0], end=0.5)
    # Only a direction tells a floor that is hit from a ceiling that is left.
    assert list(sol.success) == [True, direction != 0, False]
    np.testing.assert_allclose(sol.ys[0][sol.success, 1], 0.15, atol=1e-9)
    assert np.all(sol.status[~sol.success] == Status.ENDLESS_RESETS)


@slow
@pytest.mark.parametrize("step_size", [None, 0.05], ids=["adaptive", "fixed"])
def test_a_ball_that_is_at_rest_within_rounding_does_not_fall_through(step_size):
    rng, n = np.random.default_rng(0), 400
    gravity, end = 10 ** rng.uniform(-2, 2, (2, n))
    speed = gravity * end * 10 ** rng.uniform(-20, -13, n) * rng.choice([-1, 0, 1], n)
    start = rng.choice([0, 1 / 3], n) * end
    solves = balls_on_a_floor(-1, step_size)
    sol = solves(weight=gravity, start=start, kick=speed, kick_time=start, end=end)
    # Rounding can make the bounces grow, and the solve then ends by running out of steps.
    assert np.all(np.isin(sol.status, [Status.ENDLESS_RESETS, Status.MAX_STEPS]))
    assert np.mean(sol.status == Status.ENDLESS_RESETS) > 0.99


@slow
def test_a_relay_on_a_fast_component_passes_through():
    """At the relay the field's error is the state's times the rate, so its sign is unreliable."""

    def lag(rate, level):
        relay = gpbs.Event(lambda t, y, k: y[0] - level, 1, reset=lambda t, y, k: y.at[1].set(1))

        def field(t, y, k):
            return [k * (jnp.expm1(3 * t) / 19 + y[1] - y[0]) + 3 * jnp.exp(3 * t) / 19, 0]

        options = {"rtol": 1e-6, "atol": 1e-6, "stiff": True, "error_bars": False}
        return gpbs.solve(field, [0, 0], (0, 1), rate, events=[relay], **options)

    sol = jax.jit(jax.vmap(lag))(np.logspace(6, 14, 40), np.linspace(0.8, 0.1, 40))
    assert np.all(sol.success) and np.all(sol.events[0].count == 1)
    np.testing.assert_allclose(sol.ys[:, 1, 0], 1 + np.expm1(3) / 19, atol=1e-5)


def test_a_ball_at_rest_on_its_floor_is_not_pushed_through_later():
    sol = balls_on_a_floor(-1, None)(push=[0, 0, 0, 1], kick=[0, -1, 1, 0], kick_time=1, end=3)
    assert list(sol.status) == [Status.SUCCESS] * 3 + [Status.ENDLESS_RESETS]
    assert list(sol.events[0].count[:3]) == [0, 1, 0]
    np.testing.assert_allclose(sol.ys[0][:3, 1], [0, 2, 2], atol=1e-9)


@slow
def test_newtons_cradle():
    def contact(i):
        def swap(t, y, width):
            return y[0], y[1].at[i].set(y[1][i + 1]).at[i + 1].set(y[1][i])

        return gpbs.Event(lambda t, y, width: y[0][i + 1] - y[0][i] - width, -1, reset=swap)

    def swing(width):
        q0, v0 = jnp.array([-1.0, 0, 0, 0]) + width * np.arange(4), [1, 0, 0, 0]
        events = list(map(contact, range(3)))
        return gpbs.solve_second_order(
            lambda t, q, a: 0 * q, q0, v0, (0, 3), width, events=events, error_bars=False, **QUICK
        )

    widths = np.array([1, 0.1, 0.3, 0.7])
    sol = in_turn(swing)(widths)
    assert sol.success.all()
    exact = np.outer(widths, np.arange(4)) + [0, 0, 0, 2]
    np.testing.assert_allclose(sol.ys[0][:, 1], exact, atol=1e-9)


def topped_up(y0, rise, decay, dose, end, impulse_time):
    """y' = rise - decay y. A reset at y = 1 adds a dose, and an impulse takes 5 away."""
    level = gpbs.Event(lambda t, y, a: y - 1, reset=lambda t, y, a: y + dose)
    options = {"jump_ts": [impulse_time], "impulse": lambda i, t, y, a: y - 5, "error_bars": False}
    return gpbs.solve(lambda t, y, a: rise - decay * y, y0, (0, end), events=[level], **options)


@slow
def test_an_impulse_that_follows_a_reset_makes_no_crossing():
    times = 1 + np.finfo(float).eps * np.arange(-8, 9)
    sol = in_turn(topped_up)(*np.broadcast_arrays(0.0, 1.0, 0.0, 0.0, 2.0, times))
    assert sol.success.all() and np.all(sol.events[0].count <= 1)
    np.testing.assert_allclose(sol.ys[:, 1], -3, atol=1e-9)


@slow
def test_a_replay_takes_the_segments_of_the_solve_across_resets():
    floor = gpbs.Event(lambda t, y, a: y[0], -1, reset=lambda t, y, a: jnp.array([y[0], -y[1]]))
    ts, options = np.linspace(0, 6, 40), {"rtol": 1e-3, "atol": 1e-3, "error_bars": False}

    def drag(t, y, args):
        return [y[1], -10 - 0.3 * y[1] * jnp.sqrt(0.1 + y[1] ** 2) + jnp.sin(5 * t)]

    sol = gpbs.solve(drag, [3, 0], ts, events=[floor], dense=True, **options)
    assert sol.events[0].count > 4
    np.testing.assert_allclose(sol.evaluate(ts), sol.ys, rtol=0, atol=1e-10)


def test_a_kick_is_not_given_at_the_start():
    kick = gpbs.Event(lambda t, y, a: y[0], 1, reset=lambda t, y, a: (y[0], 2 * y[1]))
    sol = gpbs.solve_second_order(
        lambda t, q, a: -q, 0, 1, (0, 7), events=[kick], error_bars=False, **QUICK
    )
    assert sol.events[0].count == 1 and sol.ys[0][1] == pytest.approx(2 * np.sin(7), abs=1e-9)


@slow
def test_small_resets_after_a_long_approach():
    doses = np.array([0.01, 1e-5, 1e-8])
    ends = np.append(2.101979, np.log(5) + 49.5 * np.log1p(doses[1:]))
    sol = in_turn(topped_up)(*np.broadcast_arrays(5.0, 0.0, 1.0, doses, ends, 99.0))
    assert np.all(sol.success) and np.all(sol.events[0].count == 50)
    np.testing.assert_allclose(sol.ys[:, 1], [1.004988, *np.sqrt(1 + doses[1:])], atol=1e-6)


@slow
def test_the_time_of_an_event_within_a_rounding_of_blow_up():
    def time(k, level):
        far = gpbs.Event(lambda t, y, args: y - level)
        sol = gpbs.solve(lambda t, y, args: k * y**3, 1, (0, 1), events=[far], error_bars=False)
        return sol.events[0].ts[0]

    slopes = in_turn(COLUMNS(time), (None, 0))(4.0, np.array([1e5, 1e7, 1e9]))
    np.testing.assert_allclose(slopes, -0.03125, rtol=1e-5)


def test_a_pole_at_the_edge_of_a_domain_is_a_crossing():
    def solved(level, x0):
        events = [
            gpbs.Event(lambda t, x, a: 1 / jnp.sqrt(x) - level, terminal=False),
            gpbs.Event(lambda t, x, a: jnp.sqrt(x) + level, terminal=False),
        ]
        return gpbs.solve(
            lambda t, x, a: -1 - x, x0, (0, 5), events=events, error_bars=False, **QUICK
        )

    levels, starts = np.resize([1e10, 1e12, 1e6], 30), np.append(3, np.linspace(1, 9, 29))
    pole, root = in_turn(solved)(levels, starts).events
    assert np.all(pole.count == 1) and np.all(root.count == 0)
    np.testing.assert_allclose(pole.ts[:, 0], np.log1p(starts), atol=1e-9)


@slow
def test_an_event_that_is_given_nan_fails():
    def solved(level):
        events = [
            gpbs.Event(lambda t, y, level: y - level),
            gpbs.Event(lambda t, y, level: jnp.where(y > 9, y - 10, jnp.nan)),
        ]
        options = {"events": events, "error_bars": False}
        return gpbs.solve(lambda t, y, level: -y, 1, (0, 1), level, **options, **QUICK)

    assert list(in_turn(solved)(np.array([np.nan, 0.5])).status) == [Status.NOT_FINITE, 0]
    written = gpbs.Event(lambda t, y, args: y - np.nan)
    with pytest.warns(RuntimeWarning, match="NOT_FINITE"):
        gpbs.solve(lambda t, y, args: -y, 1, (0, 1), events=[written], error_bars=False, **QUICK)


@slow
def test_a_steady_state_of_a_stiff_system():
    def field(t, y, k):
        return jnp.stack([1 - k * (y[0] - y[1]), k * (y[0] - y[1]) - 0.1 * y[1]])

    def time(k):
        steady = gpbs.Event(lambda t, y, k: jnp.linalg.norm(field(t, y, k)) - 1e-6)
        options = {"stiff": True, "rtol": 1e-8, "atol": 1e-8}
        (record,) = gpbs.solve(field, [0, 0], (0, 1000), k, events=[steady], **options).events
        return record.ts[0]

    # The slow mode is exp(-t / 20). At k = 1e8 one rounding of the state adds a quarter of the
    # threshold to the function, which can delay the crossing by 0.65. The sign then flickers for a
    # while, and any of those changes may be the one that is found.
    rates = np.append(np.outer([1e5, 1e6], 1 + np.arange(8) / 25), np.linspace(1e8, 1.3e8, 200))
    times, exact = in_turn(time)(rates), 20 * np.log(1e6 / 2**0.5)
    np.testing.assert_allclose(times[:16], exact, rtol=1e-5)
    assert np.all(np.percentile(np.abs(times[16:] - exact), [50, 90, 100]) < [0.33, 1, 4])


@slow
def test_error_bars_of_crossings_far_below_atol():
    zero = gpbs.Event(lambda t, y, args: y[0], terminal=100)
    sol = gpbs.solve_second_order(
        lambda t, q, args: -q,
        1,
        0,
        (0, 1000),
        velocity_force=lambda t, q, v, args: -0.1 * v,
        events=[zero],
        rtol=1e-4,
        atol=1e-4,
    )
    w = np.sqrt(1 - 0.05**2)
    exact = (np.pi * np.arange(1, 101) - np.arctan(w / 0.05)) / w
    assert exact[-1] == pytest.approx(313.030, abs=1e-3)
    assert_inside_bars(sol.events[0].ts[-1], sol.events[0].ts_std[-1], exact[-1])
    assert np.mean(np.abs(sol.events[0].ts - exact) <= 2 * sol.events[0].ts_std) >= 0.95
