"""A function of the state, saved in its place."""

import functools
import pickle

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
from tests.sharing import COLUMNS, FORWARD, QUICK, slow

TSIT5 = gpbs.Tsit5()


def spring(t, q, args):
    return -(args[0] ** 2) * q


def test_any_pytree_at_the_users_own_times_while_events_and_dense_output_keep_the_state():
    def save(t, y, args):
        return {"t": t, "phasor": y[0] + 1j * y[1], "flags": [y[0] > 0, jnp.arange(2)], "no": None}

    ts = 1e3 + np.array([0.3, 0.1, -2.2, 0.3, 1.7, 9.0])
    stop = gpbs.Event(lambda t, y, args: y[0] + 0.9, terminal=True)
    sol = gpbs.solve_second_order(
        spring, 1, 0, ts, (1.0,), t0=ts[1], save=save, events=[stop], dense=True, **QUICK
    )
    exact = np.exp(-1j * (ts[:5] - ts[1]))
    np.testing.assert_array_equal(sol.ys["t"], [*ts[:5], np.nan])
    np.testing.assert_array_equal(sol.ys["flags"][0], [1, 1, 0, 1, 0, np.nan])
    assert sol.ys["flags"][1].shape == (6, 2) and sol.ys["no"] is None
    assert_inside_bars(sol.ys["phasor"][:5], sol.std["phasor"][:5], exact)
    assert np.all(sol.std["phasor"][:5] < 1e-9) and not np.any(sol.std["t"][:5] > 1e-12)
    assert_all_close(sol.refined["phasor"][:5], exact, 1e-11)
    assert sol.events[0].ys[0][0] == pytest.approx(-0.9)
    for each in (sol, pickle.loads(pickle.dumps(sol))):
        assert_all_close(each.evaluate(ts[1] + 1), (np.cos(1), -np.sin(1)), 1e-9)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None))
def radii_and_energies(q0, v0, tol):
    def save(t, y, args):
        return jnp.linalg.norm(y[0]), jnp.sum(y[1] ** 2) / 2 - 1 / jnp.linalg.norm(y[0])

    return gpbs.solve_second_order(gravity, q0, v0, np.arange(60.0), rtol=tol, atol=tol, save=save)


@slow
@pytest.mark.parametrize(("dtype", "tol"), [("f8", 1e-7), ("f8", 1e-13), ("f4", 1e-5)])
def test_error_bars_are_those_of_what_is_saved(dtype, tol):
    """The energy's error is far smaller than that of the positions would suggest."""
    (q0, v0), ts = (x.astype(dtype) for x in apocentre(np.linspace(0.1, 0.9, 32))), np.arange(60.0)
    sol = radii_and_energies(q0, v0, tol)
    qs = np.stack([kepler(q, v, ts)[0] for q, v in zip(q0, v0, strict=True)])
    energy = v0[:, 1:].astype(float) ** 2 / 2 - 1 / q0[:, :1].astype(float)
    for ys, std, exact in zip(sol.ys, sol.std, (np.linalg.norm(qs, axis=2), energy), strict=True):
        error, std = np.abs(ys - exact)[:, 1:], std[:, 1:]
        assert ys.dtype == dtype and np.mean(error <= 2 * std) >= 0.95
        assert np.median(std) < 3 * np.median(error)


def test_error_bars_follow_a_state_that_sinks_below_atol_and_returns():
    ts = np.linspace(0, 12, 7)
    options = {"rtol": 1e-6, "atol": 1e-6, "save": lambda t, y, args: 1e3 * y}
    sol = gpbs.solve(lambda t, y, args: (t - 6) * y, 1, ts, **options)
    assert_inside_bars(sol.ys, sol.std, 1e3 * np.exp(ts * (ts - 12) / 2))


def swing(x, ts, **options):
    """Solve a spring, and save an output with a weight of its own, and the speed.

    The speed is a norm, which has no derivative at the initial state. That state is no output.
    """

    def save(t, y, args):
        return args[1] * t * y[0], jnp.linalg.norm(y[1][None])

    options |= {"save": save, "error_bars": False, "t0": 0}
    return gpbs.solve_second_order(spring, x[2], 0, ts, x, **options)


def exact_swing(x, ts):
    return x[1] * ts * x[2] * jnp.cos(x[0] * ts), jnp.abs(x[2] * x[0] * jnp.sin(x[0] * ts))


@slow
@pytest.mark.parametrize(
    ("mode", "count"), [(FORWARD, 3), (COLUMNS, 40)], ids=["side steps", "interpolants"]
)
def test_derivatives_of_outputs_and_crossings(mode, count):
    ts, zero = np.linspace(-1.1, 4, count), gpbs.Event(lambda t, y, x: y[0], terminal=False)
    events = [zero] if count > 3 else []

    def found(x):
        sol = swing(x, ts, events=events)
        return sol.ys, [(record.ts[:2], record.ys[1][:2]) for record in sol.events]

    def exact(x):
        crossings = np.pi / x[0] * np.array([0.5, 1.5]), x[2] * x[0] * np.array([-1, 1])
        return exact_swing(x, ts), [crossings] * len(events)

    x = jnp.array([1.3, 0.7, 2.0])
    assert_all_close(jax.jit(mode(found))(x), mode(exact)(x), 1e-8)


@slow
def test_an_ensemble_that_shares_its_parameters_and_moves_its_times():
    def loss(solve, x, ts):
        return sum(jnp.sum(y**2) for y in jax.vmap(lambda ts: solve(x, ts))(ts))

    ts = np.random.default_rng(0).uniform(0.1, 1, (5, 12)) * np.arange(1, 6)[:, None]
    found, exact = (
        jax.jit(jax.grad(loss, (1, 2)), static_argnums=0)(solve, jnp.array([1.3, 0.7, 2.0]), ts)
        for solve in (lambda x, ts: swing(x, ts, method=TSIT5).ys, exact_swing)
    )
    assert_all_close(found, exact, 1e-8)


def test_two_derivatives_across_an_impulse():
    ts = np.array([0, 0.5, 1, 2])

    def found(k):
        options = {"jump_ts": [1], "impulse": lambda i, t, y, k: y + k, "method": TSIT5}
        sol = gpbs.solve(lambda t, y, k: -k * y, 1, ts, k, save=lambda t, y, k: k * y**2, **options)
        return jnp.sum(sol.ys)

    def exact(k):
        return jnp.sum(k * (jnp.exp(-k * ts) + (ts >= 1) * k * jnp.exp(-k * (ts - 1))) ** 2)

    assert_all_close(two_derivatives(found)(0.8), two_derivatives(exact)(0.8), 1e-8)


def test_global_control_bounds_what_is_saved():
    ts, options = np.array([0, 30, 100]), {"rtol": 0, "atol": 1e-6, "error_control": "global"}
    sol = gpbs.solve_second_order(
        spring, 1, 0, ts, (1.0,), save=lambda t, y, a: 1e3 * y[0], **options
    )
    assert sol.success and np.all(np.abs(sol.ys - 1e3 * np.cos(ts)) < 1e-6)


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.grad])
def test_no_table_of_states_is_kept(transform):
    def loss(rate, count):
        options = {"save": lambda t, y, args: jnp.mean(y), "method": TSIT5}
        sol = gpbs.solve(lambda t, y, k: -k * y, jnp.ones(500), np.arange(count), rate, **options)
        return jnp.sum(sol.ys + sol.std)

    text = jax.jit(transform(loss), static_argnums=1).lower(jnp.ones(500), 1001).as_text()
    shapes = {x.split("<")[-1] for x in text.split("xf64>")}
    sizes = [
        np.prod([int(n) for n in x.split("x")]) for x in shapes if x.replace("x", "").isdigit()
    ]
    assert 1000 < max(sizes) < 1000 * 500 / 2


@pytest.mark.parametrize(
    ("save", "error", "message"),
    [
        (lambda y: y, TypeError, r"called as save\(t, y, args\)"),
        (lambda t, y, args: None, ValueError, "result of save must hold at least one number"),
        (lambda t, y, args: "y", TypeError, "result of save must be an array"),
    ],
)
def test_bad_input(save, error, message):
    with pytest.raises(error, match=message):
        gpbs.solve(lambda t, y, args: -y, 1, (0, 1), save=save)
