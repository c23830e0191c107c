import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import apocentre, gravity, spring
from tests.sharing import QUICK, in_turn, slow


def test_close_crossings_directions_and_overflow():
    events = [
        gpbs.Event(lambda t, y, a: y - 0.9999, terminal=False),
        gpbs.Event(lambda t, y, a: y - (1 - 1e-9), direction=-1, terminal=False),
        gpbs.Event(lambda t, y, a: jnp.sin(50 * t) - 0.99, 1, terminal=False, max_count=4),
        gpbs.Event(lambda t, y, a: y + 1),
    ]
    sol = gpbs.solve(
        lambda t, y, a: jnp.cos(t),
        0,
        (0, 3),
        events=events,
        rtol=1e-13,
        atol=1e-13,
        error_bars=False,
    )
    pair, grazing, fast, never = sol.events
    assert [event.count for event in sol.events] == [2, 1, 24, 0]
    np.testing.assert_allclose(pair.ts[:3], [1.5566540733, 1.5849385803, np.nan], atol=1e-9)
    np.testing.assert_allclose(pair.ys[:3], [0.9999, 0.9999, np.nan], atol=1e-13)
    assert grazing.ts[0] == pytest.approx(np.pi - np.arcsin(1 - 1e-9), abs=1e-8)
    np.testing.assert_allclose(fast.ts, (np.arcsin(0.99) + 2 * np.pi * np.arange(4)) / 50)
    assert fast.overflowed and not pair.overflowed and np.isnan(never.ts).all()
    assert sol.ys[1] == pytest.approx(np.sin(3))


def fall(height, g, **options):
    ground = gpbs.Event(lambda t, y, a: y[0])
    return gpbs.solve_second_order(
        lambda t, q, a: -g, height, 0, (0, 1, 5), events=[ground], **options
    )


@slow
def test_a_terminal_event_is_a_success():
    sol = in_turn(fall, (0, None))(jnp.array([2.0, 0.125, 100.0]), 1.0)
    assert sol.success.all()
    np.testing.assert_allclose(sol.events[0].ts[:, 0], [2, 0.5, np.nan], rtol=1e-13)
    np.testing.assert_allclose(sol.events[0].ys[1][:, 0], [-2, -0.5, np.nan], rtol=1e-13)
    np.testing.assert_allclose(sol.ys[0][:, 1:], [[1.5, np.nan], [np.nan] * 2, [99.5, 87.5]])
    np.testing.assert_array_equal(np.isnan(sol.std[0]), np.isnan(sol.ys[0]))


def landing(p):
    (event,) = fall(*p, error_bars=False).events
    return jnp.stack([event.ts[0], event.ys[1][0]])


def exact_landing(p):
    return jnp.stack([jnp.sqrt(2 * p[0] / p[1]), -jnp.sqrt(2 * p[0] * p[1])])


# Returns the Hessian and the Jacobian of `landing`.
landing_slopes = jax.jit(jax.jacfwd(lambda p: (jax.jacrev(landing)(p),) * 2, has_aux=True))


def test_the_gradient_of_an_event_and_of_one_that_never_came():
    found = landing_slopes(np.array([2.0, 1]))[1]
    np.testing.assert_allclose(found, [[0.5, -1], [-0.5, -1]], rtol=1e-11)
    assert np.isnan(landing_slopes(np.array([100.0, 1]))[1]).all()


def test_the_second_derivative_of_an_event():
    p = np.array([2.0, 1.3])
    np.testing.assert_allclose(landing_slopes(p)[0], jax.hessian(exact_landing)(p), atol=1e-10)


@slow
def test_pericentre_passages_of_an_ensemble():
    e = np.linspace(0.01, 0.99, 150)
    pericentre = gpbs.Event(lambda t, y, a: y[0] @ y[1], direction=1, terminal=False, max_count=3)

    def one(q, v):
        return gpbs.solve_second_order(
            gravity, q, v, (0, 18), events=[pericentre], error_bars=False
        )

    (found,) = jax.jit(jax.vmap(one))(*apocentre(e)).events
    np.testing.assert_allclose(found.ts, np.tile(np.pi * np.array([1, 3, 5]), (150, 1)), atol=1e-6)
    np.testing.assert_allclose(
        np.linalg.norm(found.ys[0], axis=-1).T, np.tile(1 - e, (3, 1)), atol=1e-8
    )


def test_events_on_both_sides_of_the_start():
    events = [
        gpbs.Event(lambda t, y, a: y[0], terminal=False, max_count=4),
        gpbs.Event(lambda t, y, a: t + 2),
    ]
    sol = gpbs.solve_second_order(
        spring, 1, 0, (5, -1, -5), t0=0, events=events, error_bars=False, **QUICK
    )
    np.testing.assert_allclose(sol.events[0].ts / np.pi, [0.5, 1.5, -0.5, np.nan], atol=1e-10)
    np.testing.assert_allclose(sol.ys[0], [np.cos(5), np.cos(1), np.nan], atol=1e-10)


@pytest.mark.parametrize(
    "bad",
    [{"direction": 2}, {"max_count": 0}, {"max_count": 10**10}, {"terminal": 10**10}, {"fn": 1}],
)
def test_a_bad_event_is_named(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        gpbs.Event(**{"fn": spring} | bad)


def test_an_infinite_end_needs_a_terminal_event():
    def escape(speed):
        far = gpbs.Event(lambda t, y, args: y - 1e6)
        return gpbs.solve(
            lambda t, y, args: speed, 0, (0, 1, np.inf), events=[far], error_bars=False
        )

    speeds = np.array([1e-12, 1, 1e12, 0, -1])
    sol = in_turn(escape)(speeds)
    assert list(sol.success) == [True, True, True, False, False]
    np.testing.assert_allclose(sol.events[0].ts[:3, 0], 1e6 / speeds[:3], rtol=1e-12)
    assert np.all(np.isnan(sol.ys[:, 2])) and sol.ys[4, 1] == pytest.approx(-1)
    for ts, terminal in [((0, np.inf), False), ((-np.inf, 0), True)]:
        with pytest.raises(ValueError, match="ts must be finite"):
            event = gpbs.Event(lambda t, y, args: y, terminal=terminal)
            gpbs.solve(lambda t, y, args: y, 1, ts, events=[event])
