"""Tsit5, against diffrax's and against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import (
    apocentre,
    assert_all_close,
    assert_inside_bars,
    gravity,
    kepler,
    two_derivatives,
)
from tests.sharing import COLUMNS, slow

TSIT5 = gpbs.Tsit5()
TS = np.linspace(0, 4, 9)


def forced(t, y, args):
    return jnp.stack([y[1], (1 - y[0] ** 2) * y[1] - y[0] + jnp.cos(2 * t)])


@pytest.mark.parametrize("ts", [[0, 0.6, 1.9, 3], [0, -0.1, -0.9, -1]])
def test_steps_and_interpolant_are_those_of_diffrax(ts):
    y0, ts = jnp.array([1.0, 0.5]), np.array(ts, float)
    sol = gpbs.solve(forced, y0, ts, method=TSIT5, step_size=0.25, error_bars=False)
    term, saveat, h = diffrax.ODETerm(forced), diffrax.SaveAt(ts=ts), 0.25 * np.sign(ts[-1])
    theirs = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, ts[-1], h, y0, saveat=saveat)
    np.testing.assert_allclose(sol.ys, theirs.ys, rtol=0, atol=1e-13)
    assert sol.stats.num_steps == theirs.stats["num_steps"]


@pytest.mark.parametrize(
    ("dtype", "tolerances"), [("f8", [1e-4, 1e-7, 1e-10]), ("f4", [1e-4, 1e-6])]
)
def test_error_bars_cover_an_ensemble_of_orbits(dtype, tolerances):
    q0, v0 = (x.astype(dtype) for x in apocentre(np.linspace(0, 0.9, 24)))
    ts = np.arange(41) / 4
    exact = np.stack([np.hstack(kepler(q, v, ts[1:])) for q, v in zip(q0, v0, strict=True)])

    def orbit(q0, v0, tol):
        sol = gpbs.solve_second_order(gravity, q0, v0, ts, method=TSIT5, rtol=tol, atol=tol)
        return jnp.hstack(sol.ys)[1:], jnp.hstack(sol.std)[1:]

    solve = jax.jit(jax.vmap(orbit, (0, 0, None)))
    for tol in tolerances:
        ys, std = solve(q0, v0, tol)
        error = np.abs(ys - exact)
        assert ys.dtype == dtype and np.median(error) < 30 * tol
        assert np.mean(error <= 2 * std) >= 0.95 and np.median(std / error) < 2


def test_error_bars_at_a_tolerance_beyond_the_dtype():
    q0, v0 = (x.astype("f4") for x in apocentre(np.linspace(0, 0.8, 24)))
    ts = 16.0 * np.arange(41)
    exact = np.stack([kepler(q, v, ts[1:])[0] for q, v in zip(q0, v0, strict=True)])

    def orbit(q0, v0):
        sol = gpbs.solve_second_order(gravity, q0, v0, ts, method=TSIT5, rtol=1e-8, atol=1e-8)
        return sol.ys[0][1:], sol.std[0][1:]

    ys, std = jax.jit(jax.vmap(orbit))(q0, v0)
    error = np.abs(ys - exact)
    assert np.mean(error <= 2 * std) >= 0.95 and np.median(std / error) < 2


def swing(w, ts=TS, **options):
    options |= {"method": TSIT5, "rtol": 1e-9, "atol": 1e-9}
    return gpbs.solve_second_order(lambda t, q, w: -(w**2) * q, 1, 0, ts, w, **options)


@slow
def test_events_and_dense_output_with_a_force_of_the_velocity():
    zero = gpbs.Event(lambda t, y, w: y[0], terminal=2)
    sol = swing(2.0, events=[zero], dense=True, velocity_force=lambda t, q, v, w: -0.4 * v)
    w = np.sqrt(4 - 0.04)
    zeros = (np.arctan(-w / 0.2) + np.pi * np.array([1, 2])) / w
    assert sol.success and sol.events[0].count == 2 and np.isnan(sol.ys[0][-1])
    assert_inside_bars(sol.events[0].ts[:2], sol.events[0].ts_std[:2], zeros)
    (q, _), (std, _) = sol.evaluate(1.234, return_std=True)
    assert_inside_bars(q, std, np.exp(-0.2468) * (np.cos(1.234 * w) + 0.2 / w * np.sin(1.234 * w)))
    assert std < 1e-8


@slow
def test_derivatives_across_a_reset():
    def bounces(w):
        wall = gpbs.Event(lambda t, y, w: y[0], reset=lambda t, y, w: (y[0], -y[1]), max_count=2)
        sol = swing(w, events=[wall], error_bars=False)
        return jnp.concatenate([sol.ys[0], sol.events[0].ts])

    def exact(w):
        return jnp.concatenate([jnp.abs(jnp.cos(w * TS)), np.pi / w * np.array([0.5, 1.5])])

    assert_all_close(jax.jit(COLUMNS(bounces))(1.3), COLUMNS(exact)(1.3), 1e-8)


def test_two_derivatives_at_an_equilibrium():
    def end(x):
        return gpbs.solve(lambda t, y, a: y * (1 - y), x, (0, 3), method=TSIT5).ys[1]

    exact = two_derivatives(lambda x: x / (x + (1 - x) * np.exp(-3)))(0.0)
    assert_all_close(two_derivatives(end)(0.0), exact, 1e-8)


@slow
def test_one_step_crosses_each_interval_of_a_series_but_not_of_a_hum():
    knots = np.arange(61.0)
    values = np.random.default_rng(0).normal(size=61)

    def field(t, y, hum):
        return jnp.interp(t, knots, values) + hum * (t > 7) * jnp.sin(120 * jnp.pi * t) ** 2

    options = {"jump_ts": knots, "method": TSIT5, "rtol": 1e-8, "atol": 1e-8, "first_step": 1}
    plain, humming = (gpbs.solve(field, 0, (0, 60), hum, **options) for hum in (0.0, 1.0))
    assert plain.stats.num_steps == 60
    np.testing.assert_allclose(plain.ys[1], np.trapezoid(values), atol=1e-12)
    np.testing.assert_allclose(humming.ys[1], np.trapezoid(values) + 26.5, atol=1e-3)
    assert_inside_bars(humming.ys[1], humming.std[1], np.trapezoid(values) + 26.5)


def test_failures_are_named():
    def status(rate, power):
        def field(t, y, args):
            return y**power - rate * (y - jnp.cos(t))

        options = {"method": TSIT5, "max_steps": 2000, "error_bars": False}
        return gpbs.solve(field, 1, (0, 5), rtol=1e-5, atol=1e-5, **options).status

    stiff, pole = jax.jit(jax.vmap(status))(jnp.array([1e5, 0]), jnp.array([0.0, 2]))
    assert stiff == gpbs.Status.STIFF and pole == gpbs.Status.STEP_TOO_SMALL


def test_it_is_refused_where_it_cannot_serve():
    with pytest.raises(ValueError, match=r"Tsit5\(\) is explicit"):
        gpbs.solve(forced, [1, 0], (0, 1), method=TSIT5, stiff=True)
    with pytest.raises(TypeError, match="must be an instance"):
        gpbs.solve(forced, [1, 0], (0, 1), method=gpbs.Tsit5)
    with pytest.raises(TypeError, match="way to extrapolate"):
        gpbs.integrate(lambda x, args: x, 0, 1, method=TSIT5)
