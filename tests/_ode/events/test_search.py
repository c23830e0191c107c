"""No crossing is missed, invented, or found twice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import gravity, optimised, spring
from tests.sharing import QUICK, in_turn, slow

N = 600
# Each function is negative just where the distance d is below the radius r.
SHAPES = [
    lambda d, r: d - r,
    lambda d, r: jnp.log(d / r),
    lambda d, r: jnp.sqrt(d) - jnp.sqrt(r),
    lambda d, r: d**2 - r**2,
    lambda d, r: 1 - r / d,
    lambda d, r: 1 - (r / d) ** 2,
    lambda d, r: jnp.tanh(d / 3) - jnp.tanh(r / 3),
]


def sphere(t, y, args):
    centre, radius, shape = args
    distance = jnp.linalg.norm(y[0] - centre)
    return jnp.stack([fn(distance, radius) for fn in SHAPES])[shape]


@optimised
@jax.vmap
def fly_by(q0, v0, t0, t1, centre, radius, shape):
    """Follow an orbit along the unit circle, until it meets a sphere."""
    return gpbs.solve_second_order(
        lambda t, q, args: gravity(t, q, None),
        q0,
        v0,
        (t0, t1),
        (centre, radius, shape),
        events=[gpbs.Event(sphere, max_count=1)],
        rtol=1e-12,
        atol=1e-12,
        error_bars=False,
    )


@slow
@pytest.mark.parametrize("shape", range(len(SHAPES)))
def test_near_misses_and_hits_and_starting_again(shape):
    rng = np.random.default_rng(shape)
    sense, radius = rng.choice([-1.0, 1.0], N), 10 ** rng.uniform(-6, -1, N)
    angle = sense * rng.uniform(0.3, 5.8, N)
    offset = radius * rng.choice([0, 0.3, 0.9, 0.99, 1.01, 1.1, 3], N) * rng.choice([-1, 1], N)
    centre = (1 + offset[:, None]) * np.stack([np.cos(angle), np.sin(angle)], 1)
    is_hit = np.abs(offset) < radius
    half = 2 * np.arcsin(np.sqrt(np.maximum(radius**2 - offset**2, 0) / (4 * (1 + offset))))

    q, v, t = np.tile([1.0, 0], (N, 1)), np.tile([0, 1.0], (N, 1)), np.zeros(N)
    for expected in (angle - sense * half, angle + sense * half, np.nan * half):
        sol = fly_by(q, v, t, 6 * sense, centre, radius, np.full(N, shape))
        (event,) = sol.events
        assert sol.success.all()
        np.testing.assert_allclose(event.ts[:, 0], np.where(is_hit, expected, np.nan), atol=1e-9)
        found = np.isfinite(event.ts[:, 0])
        t = np.where(found, event.ts[:, 0], t)
        q, v = (
            np.where(found[:, None], new[:, 0], old)
            for new, old in zip(event.ys, (q, v), strict=True)
        )


def along_a_line(end, events, **options):
    """Solve x' = 1 from zero. Every scheme is exact here, so only the search is tested."""
    options |= {"events": events, "error_bars": False}
    return gpbs.solve(lambda *_: 1.0, 0, (0, end), **options, **QUICK)


def test_narrow_notches_on_a_straight_line():
    def one(centre, radius, end):
        events = [
            gpbs.Event(
                lambda t, x, a, fn=fn: fn(jnp.abs(x - centre), radius), terminal=False, max_count=2
            )
            for fn in SHAPES[:3]
        ]
        return along_a_line(end, events).events

    rng = np.random.default_rng(0)
    sense = np.append(1, rng.choice([-1.0, 1.0], N))
    centre, radius = (
        sense * np.append(5, rng.uniform(1, 9, N)),
        np.append(0.01, 10 ** rng.uniform(-9, -1, N)),
    )
    for event in in_turn(one)(centre, radius, 10 * sense):
        assert (event.count == 2).all()
        np.testing.assert_allclose(
            event.ts.T, [centre - sense * radius, centre + sense * radius], atol=1e-13
        )


def test_event_functions_that_leave_their_domain():
    """Each function turns NaN at the ground, soon after its zero or just at it."""
    heights = [1, 1e-6, 1e-6, 0]
    events = [
        gpbs.Event(fn, terminal=False, max_count=1)
        for fn in (
            lambda t, y, a: jnp.log(y[0]),
            lambda t, y, a: jnp.log(y[0] / 1e-6),
            lambda t, y, a: jnp.sqrt(y[0]) - 1e-3,
            lambda t, y, a: jnp.sqrt(y[0]),
            lambda t, y, a: jnp.sqrt(y[0]) + 1e-3,
        )
    ]

    def one(start, end):
        return gpbs.solve_second_order(
            lambda t, q, a: -9.81, start, 0, (0, end), events=events, error_bars=False, **QUICK
        )

    starts = np.append(10, np.random.default_rng(0).uniform(2, 50, 99))
    ends = np.resize([30.0, -30.0], 100)
    *found, never = in_turn(one)(starts, ends).events
    for event, height in zip(found, heights, strict=True):
        assert (event.count == 1).all()
        np.testing.assert_allclose(
            event.ts[:, 0], np.sign(ends) * np.sqrt(2 * (starts - height) / 9.81), rtol=1e-12
        )
    assert (never.count == 0).all()


@slow
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-8), (np.float32, 3e-4)])
def test_starting_again_from_each_crossing(dtype, atol):
    @optimised
    @jax.vmap
    def onward(y, t, level):
        event = gpbs.Event(lambda t, y, a: y[0] - level, max_count=1)
        sol = gpbs.solve(
            lambda t, y, a: [y[1], -y[0]], y, (t, t + 10), events=[event], error_bars=False
        )
        return sol.events[0].ys[0], sol.events[0].ts[0]

    level = np.append(0, np.random.default_rng(0).uniform(-0.9, 0.9, 199)).astype(dtype)
    y, t = np.tile(np.array([1, 0], dtype), (200, 1)), np.zeros(200, dtype)
    for i in range(1, 9):
        y, t = onward(y, t, level)
        np.testing.assert_allclose(
            t, 2 * np.pi * (i // 2) - (-1) ** i * np.arccos(level), atol=atol
        )


@slow
def test_a_count_of_crossings_ends_the_solve():
    events = [
        gpbs.Event(lambda t, y, a: y[0], terminal=3, max_count=2),
        gpbs.Event(lambda t, y, a: jnp.sin(1000 * t + 1), terminal=0, max_count=3000),
    ]
    sol = gpbs.solve_second_order(spring, 1, 0, (0, 7, 20), events=events, error_bars=False)
    np.testing.assert_allclose(sol.events[0].ts / np.pi, [0.5, 1.5, 2.5], atol=1e-10)
    np.testing.assert_allclose(sol.ys[0], [1, np.cos(7), np.nan], atol=1e-10)
    assert sol.success and sol.events[1].count == 2500
    np.testing.assert_allclose(
        sol.events[1].ts[:2500], (np.pi * np.arange(1, 2501) - 1) / 1000, atol=1e-13
    )


@pytest.mark.parametrize("terminal", [-1, 1.5, "yes", [1]])
def test_a_bad_count_is_refused(terminal):
    with pytest.raises(ValueError, match="terminal"):
        gpbs.Event(spring, terminal=terminal)


def test_a_constant_that_is_mostly_rounding_neither_crosses_nor_stalls():
    def energy(t, y, args):
        return jnp.float32(y[0]) ** 2 + jnp.float32(y[1]) ** 2 - 0.99

    sol = gpbs.solve_second_order(
        spring, 1, 0, (0, 50), events=[gpbs.Event(energy)], error_bars=False, **QUICK
    )
    assert sol.success and sol.events[0].count == 0


@slow
def test_narrow_dips_and_poles_behind_a_kink():
    def one(centres, radius):
        def inside(fn):
            return lambda t, x, args: jnp.min(fn(jnp.abs(x - centres), radius))

        def outside(fn):
            return lambda t, x, args: fn(jnp.min(jnp.abs(x - centres)), radius)

        functions = [*map(inside, SHAPES), *map(outside, SHAPES)]
        events = [gpbs.Event(fn, terminal=False, max_count=4) for fn in functions]
        return along_a_line(10, events).events

    rng = np.random.default_rng(0)
    centres = np.cumsum(rng.uniform(0.3, 4.8, (100, 2)), axis=1)
    radius = 10 ** rng.uniform(-5, -1, 100)
    expected = np.repeat(centres, 2, axis=1) + np.outer(radius, [-1, 1, -1, 1])
    for event in in_turn(one)(centres, radius):
        np.testing.assert_allclose(event.ts, expected, atol=1e-12)


def test_kinks_and_gaps_far_from_zero_spend_no_budget():
    """Closing in on each kink would take a hundred cells, and there are thousands."""
    events = [
        gpbs.Event(lambda t, y, a: jnp.max(jnp.abs(jnp.sin(np.arange(1, 4) * t))) + 1),
        gpbs.Event(lambda t, y, a: jnp.where(jnp.sin(3 * t) > 0, y + 1, jnp.nan)),
        gpbs.Event(lambda t, y, a: jnp.sqrt(jnp.cos(2 * t)) + 1),
    ]
    sol = along_a_line(300, events, max_steps=20)
    assert sol.success and sol.t_end == 300
