"""Events with several components, conditions and slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import spring
from tests.sharing import COLUMNS, FORWARD, QUICK, REVERSE, slow

LEVELS = np.array([0.9, -0.2, 0.9001, 2])


def crossings(levels, end):
    """The times, components and signs of the crossings of cos t through `levels`, in order."""
    found = [
        (2 * np.pi * k - sign * np.arccos(level), i, sign)
        for i, level in enumerate(levels)
        for k in range(9)
        for sign in (-1, 1)
        if abs(level) < 1
    ]
    return np.array(sorted(x for x in found if 0 < x[0] < end)).T


def test_components_share_one_record_in_the_order_met():
    def levels(t, y, args):
        return y[0] - LEVELS

    events = [
        gpbs.Event(levels, terminal=False, max_count=20),
        gpbs.Event(lambda t, y, a: t - 1, terminal=False, max_count=2),
        gpbs.Event(levels, direction=1, terminal=5, max_count=1),
        gpbs.Event(levels, terminal=False, max_count=3),
    ]
    sol = gpbs.solve_second_order(spring, 1, 0, (0, 30), events=events)
    every, scalar, rising, few = sol.events
    ts, indices, signs = crossings(LEVELS, 30)
    end = ts[signs > 0][4]
    n = np.sum(ts <= end)
    assert every.count == few.count == n == 11 and few.overflowed and rising.count == 5
    assert np.all(np.abs(every.ts[:n] - ts[:n]) <= np.minimum(3 * every.ts_std[:n], 1e-9))
    assert every.indices.tolist() == [*indices[:n], *[-1] * (20 - n)]
    assert every.indices.dtype == np.int32 and scalar.indices.tolist() == [0, -1]
    np.testing.assert_array_equal(every.directions[:n], signs[:n])
    np.testing.assert_array_equal(rising.indices, indices[signs > 0][:5])
    np.testing.assert_array_equal(few.ts, every.ts[:3])
    np.testing.assert_allclose([sol.t_end, sol.y_end[0]], [end, 0.9], atol=1e-9)


def test_components_that_cross_together_are_all_kept():
    event = gpbs.Event(lambda t, y, a: jnp.array([y[0], y[1] + 2, y[0]]), max_count=3)
    (record,) = gpbs.solve_second_order(
        spring, 1, 0, (0, 9), events=[event], error_bars=False, **QUICK
    ).events
    assert record.indices.tolist() == [0, 2, -1] and record.count == 2


def test_derivatives_of_each_component():
    def one(levels):
        event = gpbs.Event(lambda t, y, a: y[0] - levels, terminal=False, max_count=6)
        sol = gpbs.solve_second_order(
            spring, levels[3] / 2, 0, (0, 7), events=[event], error_bars=False, **QUICK
        )
        return sol.events[0].ts

    _, indices, signs = crossings(LEVELS, 7)[:, :6]
    own = LEVELS[indices.astype(int)]
    expected = (signs / np.sqrt(1 - own**2))[:, None] * (
        np.eye(4)[indices.astype(int)] - np.outer(own, [0, 0, 0, 0.5])
    )
    np.testing.assert_allclose(jax.jit(REVERSE(one))(LEVELS), expected, atol=1e-7)


def test_a_condition_is_asked_only_at_roots():
    asked = []

    def is_late(t, y, args):
        jax.debug.callback(lambda x: asked.append(float(x)), y[0])
        return t > 4

    events = [
        gpbs.Event(lambda t, y, a: y[0], condition=is_late, terminal=3),
        gpbs.Event(
            lambda t, y, a: y[0] - LEVELS[:2],
            condition=lambda t, y, a: y[1] * np.array([1, -1]) > 0,
            terminal=False,
        ),
    ]
    late, chosen = gpbs.solve_second_order(
        spring, 1, 0, (0, 30), events=events, error_bars=False, **QUICK
    ).events
    jax.effects_barrier()
    np.testing.assert_allclose(late.ts[:3] / np.pi, [1.5, 2.5, 3.5], atol=1e-10)
    assert late.count == 3 and len(asked) == 4 and np.max(np.abs(asked)) < 1e-14
    ts, indices, signs = crossings(LEVELS[:2], 3.5 * np.pi)
    expected = ts[signs == 1 - 2 * indices]
    np.testing.assert_allclose(chosen.ts[: chosen.count], expected, atol=1e-9)


def test_a_slope_is_in_real_time_on_both_sides():
    events = [
        gpbs.Event(lambda t, y, a: y[0], terminal=False, max_count=2, **way)
        for way in ({"slope": 1}, {"slope": -1}, {"direction": 1})
    ]
    sol = gpbs.solve_second_order(
        spring, 1, 0, (-6, 6), t0=0, events=events, error_bars=False, **QUICK
    )
    found = np.array([x.ts for x in sol.events]) / np.pi
    np.testing.assert_allclose(found, [[1.5, -0.5], [0.5, -1.5], [1.5, -1.5]], atol=1e-10)


@slow
def test_a_wall_with_a_slope_and_a_condition():
    """A ball meets a floor that has gone by its third fall, backwards in time too."""

    def one(height, way):
        floor = gpbs.Event(
            lambda t, y, a: y[0],
            slope=-way,
            reset=lambda t, y, a: (y[0], -y[1]),
            condition=lambda t, y, a: way * t < 4,
        )
        options = {"events": [floor], "error_bars": False} | QUICK
        return gpbs.solve_second_order(lambda *_: -2, height, 0, (0, 6 * way), **options).y_end[0]

    def exact(height):
        return height - (6 - 4 * jnp.sqrt(height)) ** 2

    np.testing.assert_allclose(
        jax.jit(COLUMNS(one), static_argnums=1)(1.1, -1), jax.grad(exact)(1.1), rtol=1e-9
    )


def balls(heights, reset):
    floors = gpbs.Event(lambda t, y, a: y[0], direction=-1, reset=reset)
    options = {"events": [floors], "error_bars": False} | QUICK
    return gpbs.solve_second_order(
        lambda t, q, a: -2 + 0 * q, heights, 0 * heights, (0, 2), **options
    )


def test_a_vector_reset_gets_the_components_that_fire():
    def one(heights):
        sol = balls(heights, lambda t, y, a, fired: (y[0], jnp.where(fired, -0.9 * y[1], y[1])))
        return sol.ys[0][-1], (sol.ys[0][-1], sol.events[0].indices[:4])

    def exact(heights):
        flight = 2 - jnp.sqrt(heights)
        return 1.8 * jnp.sqrt(heights) * flight - flight**2

    # The first and last balls land together, and each keeps the derivative of its own time.
    heights = np.array([1.2, 0.8, 1.2])
    jacobian, (values, indices) = jax.jit(FORWARD(one, has_aux=True))(heights)
    assert indices.tolist() == [1, 0, 2, -1]
    np.testing.assert_allclose(values, exact(heights), atol=1e-12)
    np.testing.assert_allclose(jacobian, jax.jacfwd(exact)(heights), atol=1e-9)


@slow
def test_a_reset_is_called_once_for_components_that_fire_together():
    def one(height):
        def reset(t, y, args, fired):
            return y[0], -y[1] * jnp.sum(fired) / 2

        return balls(height * jnp.ones(2), reset).ys[0][-1, 0]

    def exact(height):
        return height - (2 - 2 * jnp.sqrt(height)) ** 2

    np.testing.assert_allclose(
        jax.jit(jax.value_and_grad(one))(1.2), jax.value_and_grad(exact)(1.2), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"slope": 1, "direction": 1}, "not both"),
        ({"slope": 2}, "slope must be"),
        ({"condition": True}, "callable"),
        ({"condition": lambda t, y, a: y}, "boolean"),
        ({"condition": lambda t, y, a: jnp.ones(3, bool)}, "each component"),
        ({"condition": lambda y: True}, r"condition\(t, y, args\)"),
        ({"reset": lambda t, y, a: y}, "fired"),
        ({"fn": lambda t, y, a: jnp.eye(2)}, "vector"),
    ],
)
def test_what_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        event = gpbs.Event(**{"fn": lambda t, y, a: y, **options})
        gpbs.solve(lambda t, y, a: -y, [1, 2], (0, 1), events=[event])
