import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import assert_all_close, assert_inside_bars, two_derivatives
from tests.sharing import QUICK, by_columns, by_replay, routes, slow

G = 9.81


def fall(t, q, args):
    return -G + 0 * q


def height(t, y, args):
    return y[0] - args["floor"]


def rebound(t, y, args):
    return y[0], -args["restitution"] * y[1]


def ball(drop, restitution, ts, floor=0.0, more=(), **options):
    events = [gpbs.Event(height, reset=rebound), *more]
    args = {"floor": floor, "restitution": restitution}
    return gpbs.solve_second_order(fall, floor + drop, 0 * drop, ts, args, events=events, **options)


def bounce(drop, restitution, n):
    """The time of bounce n, and the speed after it."""
    speed = jnp.sqrt(2 * G * drop)
    flights = 2 * restitution * (1 - restitution ** (n - 1.0)) / (1 - restitution)
    return speed / G * (1 + flights), speed * restitution**n


def flight(drop, restitution, n, t):
    start, speed = bounce(drop, restitution, n)
    return (speed - G / 2 * (t - start)) * (t - start), speed - G * (t - start)


@jax.jit
@jax.vmap
def balls(drop, restitution, floor, ts):
    """A bouncing ball, with two more events that only record its bounces and highest points."""
    floor_again = gpbs.Event(height, terminal=False)
    top = gpbs.Event(lambda t, y, args: y[1], terminal=False)
    return ball(drop, restitution, ts, floor, [floor_again, top], t0=0)


def random_balls():
    rng = np.random.default_rng(0)
    return rng.uniform(0.5, 2, 8), rng.uniform(0.6, 0.9, 8), np.repeat([0.0, 3.0], 4)


def test_a_ball_bounces_twelve_times():
    drop, restitution, floor = random_balls()
    times, speeds = bounce(drop[:, None], restitution[:, None], np.arange(1, 13)[None])
    counts = np.array([3, 12])
    ts = times[:, counts - 1] + 0.7 * speeds[:, counts - 1] / G
    sol = balls(drop, restitution, floor, ts)
    assert np.all(sol.success)
    q, v = flight(drop[:, None], restitution[:, None], counts[None], ts)
    assert_all_close(sol.ys, (q + floor[:, None], v), 1e-9)
    assert_inside_bars(sol.ys[1], sol.std[1], v, deviations=4)

    bounces, again, tops = sol.events
    for record in (bounces, again):
        assert np.all(record.count == 12) and np.all(record.directions[:, :12] == -1)
        assert np.all(np.isnan(record.directions[:, 12:]) & np.isnan(record.ts_std[:, 12:]))
        assert_all_close(record.ts[:, :12], times, 1e-11)
        assert np.mean(np.abs(record.ts[:, :12] - times) <= 2 * record.ts_std[:, :12]) >= 0.9
        assert np.all(record.ts_std[:, :12] < 1e-10)
        assert_all_close(record.ys[1][:, :12], -speeds / restitution[:, None], 1e-10)
    # A change of sign that a reset makes is no crossing.
    assert np.all(tops.count == 11)


def test_another_event_on_the_same_surface_misses_no_bounce():
    rng = np.random.default_rng(1)
    for drop, restitution in zip(
        rng.uniform(0.5, 2, (50, 8)), rng.uniform(0.6, 0.9, (50, 8)), strict=True
    ):
        time, speed = bounce(drop, restitution, 12)
        sol = balls(drop, restitution, np.zeros(8), np.outer(time + 0.7 * speed / G, [0, 1]))
        assert np.all(sol.events[0].count == 12) and np.all(sol.events[1].count == 12)


def test_endless_bouncing_says_so_and_keeps_what_it_reached():
    restitution = np.tile([0.0, 0.1, 0.8, 0.99], 2)
    drop, floor = np.ones(8), np.repeat([0.0, 3.0], 4)
    sol = balls(drop, restitution, floor, np.tile([0.3, 200.0], (8, 1)))
    assert np.all(sol.status == gpbs.Status.ENDLESS_RESETS)
    assert "bounces" in gpbs.Status.ENDLESS_RESETS.message
    np.testing.assert_allclose(sol.ys[0][:, 0], floor + 1 - G / 2 * 0.3**2, rtol=1e-12)
    assert np.all(np.isnan(sol.ys[0][:, 1])) and np.all(np.isfinite(sol.std[0][:, 0]))
    np.testing.assert_allclose(sol.events[0].ts[:, 0], np.sqrt(2 / G), rtol=1e-12)
    assert np.all(sol.stats.num_steps < 20_000)


@pytest.mark.parametrize("floor", [0, 1e-9, 3])
def test_no_restitution_lets_a_ball_fall_through(floor):
    for restitution in np.geomspace(1e-18, 0.5, 96).reshape(-1, 8):
        sol = balls(
            np.ones(8), restitution, np.full(8, floor, float), np.tile([0.3, 200.0], (8, 1))
        )
        assert np.all(sol.status == gpbs.Status.ENDLESS_RESETS)


def across_resets(x, is_ball):
    """A loss for a ball, and for the well q'' = -depth sign q, whose reset changes nothing.

    The inputs are the first height, the restitution or the depth, and the final time.
    """

    def accel(t, q, args):
        return jnp.where(is_ball, -G, -x[1] * jnp.sign(q))

    def reset(t, y, args):
        return y[0], jnp.where(is_ball, -x[1], 1) * y[1]

    options = {"events": [gpbs.Event(lambda t, y, a: y[0], reset=reset)], "error_bars": False}
    sol = gpbs.solve_second_order(accel, x[0], 0, jnp.stack([0.0, x[2]]), **options)
    record, crossing = sol.events[0], jnp.where(is_ball, 11, 0)
    rest = sol.ys[1][1] ** 2 + record.ts[crossing] * record.ys[1][crossing]
    return sol.ys[0][1] + is_ball * rest


@functools.cache
def derivatives_across_resets(route):
    """The value and gradient, and with forward sensitivities the Hessian too."""
    if route is by_columns:
        return two_derivatives(across_resets)
    return jax.jit(jax.value_and_grad(route(across_resets)))


def assert_derivatives(found, expected, route):
    assert_all_close(found, expected if route is by_columns else expected[:2], 1e-8)


@routes(by_columns, by_replay)
def test_the_derivatives_of_a_ball(route):
    def exact(x, n):
        (time, speed), (q, v) = bounce(x[0], x[1], 12), flight(x[0], x[1], n, x[2])
        return q + v**2 - time * speed / x[1]

    found, expected = derivatives_across_resets(route), two_derivatives(exact)
    # The second ball has more bounces than its record keeps, and more segments than checkpoints.
    for restitution, n in [(0.8, 12), (0.97, 90)]:
        time, speed = bounce(1.0, restitution, n)
        x = np.array([1.0, restitution, time + 0.6 * speed / G])
        assert_derivatives(found(x, True), expected(x, n), route)


def well(q0, ts, depth=1.0, **options):
    """Solve q'' = -depth sign q from rest, with the surface q = 0 declared by a reset."""
    events = [gpbs.Event(lambda t, y, args: y[0], reset=lambda t, y, args: y, max_count=4)]
    return gpbs.solve_second_order(
        lambda t, q, args: -depth * jnp.sign(q), q0, 0, ts, events=events, **options
    )


def in_the_well(q0, t, depth=1.0):
    quarter = jnp.sqrt(2 * q0 / depth)
    swings = jnp.round(t / (2 * quarter))
    return (1 - 2 * (swings % 2)) * (q0 - depth / 2 * (t - 2 * swings * quarter) ** 2)


@routes(by_columns, by_replay)
def test_an_identity_reset_declares_a_switch(route):
    found = derivatives_across_resets(route)
    exact = two_derivatives(lambda x: in_the_well(x[0], x[2], x[1]))
    assert found(np.array([0.5, 1, 2]), False)[1][0] == pytest.approx(-1, abs=1e-9)
    for x in np.array([[0.5, 1, 2], [0.3, 1.7, 20]]):
        assert_derivatives(found(x, False), exact(x), route)


@slow
def test_switches_in_forward_mode_at_records_and_between_outputs():
    """The field also jumps at a time that is differentiated, so the mesh moves with an input."""

    def solved(x):
        def field(t, y, args):
            return jnp.where(t < x[1], 1, 2) * jnp.where(jnp.sin(jnp.pi * y) > 0, 1, x[0])

        surface = gpbs.Event(lambda t, y, args: jnp.sin(jnp.pi * y), reset=lambda t, y, args: y)
        options = {"events": [surface], "jump_ts": x[1:], "dense": True, "error_bars": False}
        sol = gpbs.solve(field, 0.5, (0, 2), **options, **QUICK)
        record = sol.events[0]
        return sol.ys[1], record.ts[:3], record.ys[:3] + x[0], sol.evaluate(jnp.array([0.6, 1.0]))

    def exact(x):
        speed, jump = x
        times = jump + (0.5 + jnp.array([0, 1 / speed, 1 + 1 / speed]) - jump) / 2
        end = 6 + 2 * (2 - times[2] - 0.5 - 1 / speed)
        return end, times, speed + jnp.arange(1, 4), 2 + 2 * (jnp.array([0.6, 1.0]) - times[1])

    x = jnp.array([3.0, 0.2])
    assert_all_close(jax.jit(jax.jacfwd(solved))(x), jax.jacfwd(exact)(x), 1e-8)


@slow
def test_error_bars_across_an_impulse_between_resets():
    sol = well(0.5, (0, 4), jump_ts=[2], impulse=lambda i, t, y, args: (y[0], y[1] + 0.5))
    # The time that q takes to reach zero from q = -0.5, at a starting speed of 0.5.
    climb = np.sqrt(1.25) - 0.5
    exact = np.sqrt(1.25) * (2 - climb) - (2 - climb) ** 2 / 2
    assert sol.success and sol.std[0][1] < 1e-8 and sol.events[0].ts_std[1] < 1e-8
    assert_inside_bars(sol.ys[0][1], sol.std[0][1], exact)


@slow
def test_resets_at_one_instant_are_all_made():
    def floor(i):
        def reset(t, y, args):
            return y[0], y[1].at[i].multiply(-0.8)

        return gpbs.Event(lambda t, y, args: y[0][i], direction=-1, reset=reset)

    @by_replay
    def ends(drops):
        sol = gpbs.solve_second_order(
            fall,
            drops,
            jnp.zeros(2),
            (0, 2),
            events=[floor(0), floor(1)],
            error_bars=False,
            **QUICK,
        )
        return sol.ys[0][1] @ jnp.array([1, 2.0])

    def exact(drops):
        return flight(drops, 0.8, 3, 2)[0] @ jnp.array([1, 2.0])

    drops = np.stack([np.ones(6), 1 + np.array([0, 2e-16, -2e-16, 1e-15, 1e-12, 0.01])], axis=1)
    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(fn)))(drops) for fn in (ends, exact))
    assert_all_close(found, expected, 1e-10)


@slow
def test_a_count_ends_an_endless_span_in_float32_and_backwards():
    fire = gpbs.Event(lambda t, y, args: y - 1, terminal=20, reset=lambda t, y, args: 0)
    sol = gpbs.solve(
        lambda t, y, args: y - 2,
        jnp.float32(0),
        (0, -1, -np.inf),
        events=[fire],
        dense=True,
        method=gpbs.Tsit5(),
    )
    record, times = sol.events[0], -np.log(2) * np.arange(1, 21)
    assert sol.success and sol.ts[2] == -np.inf and np.isnan(sol.ys[2])
    assert record.ts.dtype == jnp.float32 and np.all(record.directions == 1)
    assert_inside_bars(record.ts, record.ts_std, times)
    np.testing.assert_allclose(record.ts, times, rtol=1e-5)
    ts = np.linspace(-13, -0.01, 7)
    exact = 2 - 2 * np.exp(-(-ts % np.log(2)))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(sol)).evaluate(ts), exact, atol=1e-4)


@slow
def test_chatter_is_endless_too():
    stop = gpbs.Event(lambda t, v, args: v, reset=lambda t, v, args: v)
    with pytest.warns(RuntimeWarning, match="ENDLESS_RESETS"):
        sol = gpbs.solve(
            lambda t, v, args: 0.3 - jnp.sign(v), 1, (0, 1, 3), events=[stop], error_bars=False
        )
    assert sol.ys[1] == pytest.approx(0.3) and np.isnan(sol.ys[2])


def test_only_a_terminal_that_is_given_ends_a_reset():
    assert gpbs.Event(height).terminal is True
    assert not gpbs.Event(height, reset=rebound).terminal
    assert gpbs.Event(height, terminal=True, reset=rebound).terminal is True


@pytest.mark.parametrize(
    ("reset", "error", "message"),
    [
        (1.0, TypeError, "reset must be callable"),
        (lambda t, y: y, TypeError, r"events\[0\].reset takes"),
        (lambda t, y, args: y[0], ValueError, "must have the structure of"),
        (lambda t, y, args: (y[0], jnp.zeros(2)), ValueError, "must have the shape of q0"),
    ],
)
def test_bad_resets(reset, error, message):
    with pytest.raises(error, match=message):
        event = gpbs.Event(lambda t, y, args: y[0], reset=reset)
        gpbs.solve_second_order(fall, 1, 0, (0, 1), events=[event])
