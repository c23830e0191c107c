"""What interpolants cost, in calls of the field, and how accurate they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import apocentre, assert_inside_bars, gravity, kepler
from tests.sharing import slow

Q0, V0 = apocentre(0.7)
TS = np.linspace(0, 20, 2001)
calls = []


def counted_gravity(t, q, args):
    jax.debug.callback(lambda t: calls.append(None), t)
    return gravity(t, q, args)


def counted(fn):
    calls.clear()
    result = jax.block_until_ready(fn())
    jax.effects_barrier()
    return result, len(calls)


def orbit(ts=(0, 20), v0=V0, **options):
    return gpbs.solve_second_order(counted_gravity, Q0, v0, ts, error_bars=False, **options)


@slow
def test_outputs_events_and_dense_output_take_few_calls():
    exact = kepler(Q0, V0, TS)[0]
    sol, plain = counted(orbit)
    assert sol.stats.num_evaluations == plain

    many, cost = counted(lambda: orbit(TS))
    assert cost - 1 <= many.stats.num_evaluations <= cost <= 1.8 * plain
    np.testing.assert_allclose(many.ys[0], exact, atol=1e-8)

    pericentre = gpbs.Event(lambda t, y, a: y[0] @ y[1], direction=1, terminal=False)
    sol, cost = counted(lambda: orbit(events=[pericentre]))
    assert cost <= 1.8 * plain
    np.testing.assert_allclose(sol.events[0].ts[:3], np.pi * np.array([1, 3, 5]), atol=1e-9)

    (qs, _), cost = counted(lambda: orbit(dense=True).evaluate(TS))
    assert cost <= 3.5 * plain
    np.testing.assert_allclose(qs, many.ys[0], atol=1e-12)


@slow
def test_a_few_outputs_cost_no_more_than_many():
    few, many = (counted(lambda n=n: orbit(np.linspace(0, 20, n)))[1] for n in (30, 200))
    assert few <= 1.15 * many


@slow
@pytest.mark.parametrize("method", [None, gpbs.Polynomial(levels=10), gpbs.MaternGP()])
def test_interpolants_serve_every_method_and_lie_inside_the_bars(method):
    ts = np.linspace(0, 6, 301)

    def field(t, y, args):
        return [jnp.cos(3 * t) * y[0], jnp.abs(t - 2.34)]

    sol = gpbs.solve(field, [1, 0], ts, rtol=1e-6, atol=1e-6, method=method)
    exact = np.stack(
        [np.exp(np.sin(3 * ts) / 3), ((ts - 2.34) * np.abs(ts - 2.34) + 2.34**2) / 2], 1
    )
    np.testing.assert_allclose(sol.ys, exact, atol=5e-5)
    assert_inside_bars(sol.ys, sol.std, exact, deviations=4)


@slow
def test_outputs_leave_the_mesh_alone_where_interpolants_fail():
    """At the limit of stability the Picard iteration diverges, and side steps take over."""

    def run(ts):
        return gpbs.solve(
            lambda t, y, a: -300 * (y - jnp.cos(t)), 1.0, ts, rtol=1e-6, atol=1e-6, error_bars=False
        )

    ts = np.linspace(0, 5, 501)
    few, many = run((0, 5)), run(ts)
    assert few.stats.num_steps == many.stats.num_steps
    exact = (9e4 * np.cos(ts) + 300 * np.sin(ts) + np.exp(-300 * ts)) / (9e4 + 1)
    np.testing.assert_allclose(many.ys, exact, atol=3e-6)


def test_a_costly_field_reads_few_outputs_from_interpolants():
    size = 40
    rotation = jnp.asarray(np.kron(np.eye(size // 2), [[0, 1], [-1, 0]]))
    ts = np.linspace(0, 3, 21)
    sol = gpbs.solve(lambda t, y, a: rotation @ y, np.resize([1.0, 0], size), ts, error_bars=False)
    np.testing.assert_allclose(sol.ys[:, 0], np.cos(ts), atol=1e-10)
    assert sol.stats.num_evaluations < 2 * 57 * sol.stats.num_steps
