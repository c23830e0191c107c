"""A value and its derivatives belong to one trajectory."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpbs_jax as gpbs
from tests.problems import assert_all_close, gravity, optimised
from tests.sharing import COLUMNS, FORWARD, REVERSE, by_replay, modes, slow


def invariants(q, v):
    return jnp.stack([v @ v / 2 - 1 / jnp.linalg.norm(q), q[0] * v[1] - q[1] * v[0]])


def orbit(s, ts, tol, **options):
    return gpbs.solve_second_order(
        gravity, [1, 0], [0, s], ts, rtol=tol, atol=tol, error_bars=False, **options
    )


@slow
@modes(COLUMNS, REVERSE)
def test_conserved_quantities_after_a_thousand_periods(mode):
    def final(s, tol):
        qs, vs = orbit(s, (0, 4000), tol).ys
        return invariants(qs[1], vs[1])

    speeds, jacobian = np.array([0.8, 0.6, 0.75]), optimised(jax.vmap(mode(final), (0, None)))
    for tol, rtol in [(1e-8, 1e-2), (1e-10, 1e-3)]:
        np.testing.assert_allclose(jacobian(speeds, tol).T, [speeds, np.ones(3)], rtol=rtol)


@slow
def test_conserved_quantities_at_outputs_events_and_between():
    def energies(s):
        last = gpbs.Event(lambda t, y, a: y[0][1] - 0.3, direction=1, terminal=False, max_count=500)
        sol = orbit(s, (0, 777.7, 2000), 1e-8, events=[last], dense=True)
        states = (sol.ys, 1), (sol.events[0].ys, 499), (sol.evaluate([1999.0]), 0)
        return jnp.stack([invariants(qs[i], vs[i])[0] for (qs, vs), i in states])

    np.testing.assert_allclose(jax.jit(FORWARD(energies))(0.8), 0.8, rtol=1e-2)


def test_a_conserved_quantity_to_second_order():
    def energy(s):
        qs, vs = orbit(s, (0, 200), 1e-9).ys
        return invariants(qs[1], vs[1])[0]

    assert jax.jit(jax.hessian(energy))(0.8) == pytest.approx(1, rel=1e-2)


@slow
def test_interpolants_across_jumps_on_both_sides():
    """y' = (k before s, -1 after) y with a jump on each side, read at many times and between."""
    ts, between = np.linspace(-2, 3, 41) + 0.01, np.array([-1.9, -0.7, 0.2, 1.234, 2.9])

    def run(p, ts):
        y0, k, s, t0, between = p[0], p[1], p[2:4], p[4], p[5:]

        def field(t, y, args):
            return jnp.where((t > s[0]) & (t < s[1]), k * t, -1) * y

        sol = gpbs.solve(field, y0, ts, t0=t0, jump_ts=s, dense=True, error_bars=False)
        return jnp.concatenate([sol.ys, sol.evaluate(between)])

    def exact(p, ts):
        y0, k, s, t0, ts = p[0], p[1], p[2:4], p[4], jnp.concatenate([ts, p[5:]])
        inside = jnp.clip(ts, *s)
        return y0 * jnp.exp(k * (inside**2 - t0**2) / 2 - (ts - inside))

    p = jnp.array([1.3, 0.8, -0.6, 1.2, 0.1, *between])
    for found, expected in zip(
        jax.jit(REVERSE(run, (0, 1)))(p, ts), jax.jacfwd(exact, (0, 1))(p, ts), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=2e-8)


POPULATIONS, YEARS = np.array([13.402043, 25.805684]), np.arange(21.0)


@pytest.fixture(scope="module")
def predation():
    """300 sets of Lotka-Volterra rates such as an optimiser wanders to, and their gradients."""

    @by_replay
    def loss(p, atol, max_steps):
        def field(t, y, p):
            return [(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]]

        options = {"rtol": 1e-6, "atol": atol, "max_steps": max_steps, "error_bars": False}
        sol = gpbs.solve(field, POPULATIONS, YEARS, p, **options)
        return jnp.sum(jnp.log(sol.ys) ** 2), sol

    rng = np.random.default_rng(0)
    spread = np.repeat([1e-6, 1e-2, 1.0], 100)[:, None] * rng.normal(size=(300, 4))
    rates = np.array([29.593515, 0.0018103576, 1.9800314, 0.072823036]) * np.exp(spread)
    program = optimised(jax.vmap(jax.value_and_grad(loss, has_aux=True), (0, None, None)))
    return rates, functools.partial(program, rates)


@slow
def test_wild_parameters_give_a_finite_gradient_or_a_failure(predation):
    """The prey sinks far below this atol, where its sign is lost, so many members go astray."""
    (_, sol), gradient = predation[1](1e-6, 3000)
    is_sound = sol.success & np.all(sol.ys > 0, axis=(1, 2))
    assert is_sound.sum() > 10
    np.testing.assert_array_equal(np.isfinite(gradient).all(1)[sol.success], is_sound[sol.success])
    assert np.isnan(gradient[~sol.success]).all()


@slow
def test_with_no_atol_wild_parameters_have_their_gradients(predation):
    @np.errstate(all="ignore")  # SciPy's rejected trials overflow.
    def exact(p):
        """The gradient, by complex steps in the rates. SciPy integrates the log populations."""

        def rates(t, x, p):
            return [p[0] - p[1] * np.exp(x[1]), p[3] * np.exp(x[0]) - p[2]]

        start, options = np.log(POPULATIONS) + 0j, {"rtol": 1e-10, "atol": 1e-10}
        runs = (
            solve_ivp(rates, (0, 20), start, "DOP853", YEARS, args=(p + step,), **options)
            for step in 1e-30j * np.eye(4)
        )
        return np.array([1e30 * np.sum(run.y**2).imag for run in runs])

    rates, program = predation
    (_, sol), gradient = program(0.0, 10_000)
    # The conserved quantity gives the logarithm of the fewest prey, which must not underflow.
    (a, b, c, d), (x, y) = rates.T, POPULATIONS
    fewest = np.log(x) - (d * x + b * y - a - a * np.log(b * y / a)) / c
    is_representable = fewest > np.log(np.finfo(float).tiny)
    assert is_representable.sum() == 294
    np.testing.assert_array_equal(sol.success & np.isfinite(gradient).all(1), is_representable)
    for p, found in zip(rates[::30], gradient[::30], strict=True):
        assert_all_close(p * found, p * exact(p), 1e-4)


@slow
def test_value_and_grad_solves_once():
    calls = []

    def field(t, y, k):
        jax.debug.callback(lambda t: calls.append(float(t)), t)
        return -k * y

    def run(k):
        sol = gpbs.solve(field, 1.0, (0, 2), k, error_bars=False)
        return sol.ys[1], sol.stats

    value, pull, stats = jax.vjp(jax.jit(run), 1.0, has_aux=True)
    jax.effects_barrier()
    # Each evaluation calls the field for the state and for the control tangent.
    assert len(calls) <= 2.2 * stats.num_evaluations
    np.testing.assert_allclose([value, *pull(1.0)], [np.exp(-2), -2 * np.exp(-2)], rtol=1e-9)
