import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import gpbs_jax as gpbs
from benchmarks.stiff_problems import HIRES, ROBER, VDPOL, relaxation
from tests.problems import assert_all_close, assert_inside_bars, optimised, two_derivatives
from tests.sharing import in_turn, slow

solve = functools.partial(gpbs.solve, stiff=True)

# From the Bari IVP test set.
HIRES_END = [7.371312573325668e-4, 1.442485726316185e-4, 5.888729740967575e-5]
HIRES_END += [1.175651343283149e-3, 2.386356198831331e-3, 6.238968252742796e-3]
HIRES_END += [2.849998395185769e-3, 2.850001604814231e-3]
ROBER_END = [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050]
PUBLISHED = {
    "ROBER": (ROBER._replace(end=1e11), 0.04, ROBER_END),
    "VDPOL": (VDPOL, 1e6, [1.706167732170483, -0.8928097010247975]),
    "HIRES": (HIRES, 280.0, HIRES_END),
}


@pytest.mark.parametrize(("problem", "parameter", "end"), PUBLISHED.values(), ids=PUBLISHED)
def test_errors_follow_the_tolerance(problem, parameter, end):
    y0, errors = np.array(problem.y0, float), []
    for tol in [1e-4, 1e-6, 1e-8, 1e-10]:
        options = {"rtol": tol, "atol": tol * np.abs(end), "error_bars": False}
        sol = solve(problem.field, y0, (0, problem.end), parameter, **options)
        errors.append(np.max(np.abs(sol.ys[1] / np.array(end) - 1)))
        assert sol.success and errors[-1] < 10 * tol
    assert errors[-1] < 0.01 * errors[0]


def relaxed(rate, ts):
    return jnp.sin(ts) + jnp.exp(-rate * ts)


@slow
@pytest.mark.parametrize("count", [9, 400], ids=["side steps", "interpolants"])
def test_error_bars_where_extrapolation_loses_order(count):
    rates, ts = np.geomspace(10, 1e8, 15), np.linspace(0, 10, count)

    @optimised
    def solves(tol):
        return jax.vmap(lambda rate: solve(relaxation, 1, ts, rate, rtol=tol, atol=tol))(rates)

    for tol in [1e-4, 1e-7, 1e-10]:
        sol = solves(tol)
        error = np.abs(sol.ys - jax.vmap(relaxed, (0, None))(rates, ts))[:, 1:]
        assert np.all(sol.success) and np.max(error) < 10 * tol
        assert np.mean(error <= 2 * sol.std[:, 1:]) >= 0.9
        assert np.median(sol.std[:, 1:] / (error + 1e-17)) <= 10


@slow
def test_two_derivatives_in_a_rate_an_amplitude_and_a_time():
    def solved(x):
        def field(t, y, args):
            return -jnp.exp(x[0]) * (y - x[1] * jnp.sin(t))

        return solve(field, 0, jnp.stack([0, x[2]]), error_bars=False).ys[1]

    def exact(x):
        rate, t = jnp.exp(x[0]), x[2]
        return x[1] * rate / (1 + rate**2) * (rate * jnp.sin(t) - jnp.cos(t) + jnp.exp(-rate * t))

    found, expected = two_derivatives(solved, jax.jacfwd), two_derivatives(exact)
    for log_rate in [2.0, 7.0, 16.0]:
        x = jnp.array([log_rate, 1.3, 4])
        assert_all_close(found(x), expected(x), 1e-7)


@jax.jit
@jax.value_and_grad
def across_a_stiff_reset(x, is_switch):
    """The loss and its gradient for either of the next two tests, which share one program."""
    (speed, level, dose, when), (c, rate, fast, _) = x, x

    def field(t, y, args):
        def following():
            return jnp.stack([speed, -1e8 * (y[1] - jnp.sin(y[0]))])

        def switching():
            return jnp.stack(
                [-y[0], jnp.where(y[0] > c, fast * (y[0] ** 2 - y[1]), 1 - rate * y[1])]
            )

        return jax.lax.cond(is_switch, switching, following)

    event = gpbs.Event(
        lambda t, y, args: jnp.where(is_switch, c - y[0], y[1] - level),
        direction=1,
        reset=lambda t, y, args: is_switch * y,
    )
    tolerance = jnp.where(is_switch, 1e-6, 1e-10)
    sol = solve(
        field,
        is_switch * jnp.ones(2),
        (0, 2 + is_switch),
        events=[event],
        jump_ts=when[None],
        impulse=lambda i, t, y, args: y.at[0].add(dose),
        rtol=tolerance,
        atol=tolerance,
        error_bars=False,
    )
    return sol.ys[1, 1] + ~is_switch * sol.events[0].ts[jnp.where(is_switch, 0, 1)]


@slow
def test_events_resets_and_impulses_have_their_gradients():
    """A fast variable follows a slow one, which is emptied when the fast one reaches a level."""

    def exact(x):
        speed, level, dose, _ = x
        period = jnp.arcsin(level) / speed + 1e-8
        second = 2 * period - dose / speed
        return jnp.sin(speed * (2 - second - 1e-8)) + second

    x = np.array([1.1, 0.8, 0.1, 0.3])
    assert_all_close(across_a_stiff_reset(x, False), jax.value_and_grad(exact)(x), 1e-7)


@slow
def test_a_switch_out_of_stiffness_and_one_within_it():
    # The field magnifies the state's rounding by its rate.
    for fast, error in [(1e8, 1e-5), (1e10, 3e-4)]:
        for c in np.linspace(0.1, 0.9, 41):
            for rate, exact in [(0, 2 * c + 1 / c), (1e9, 0)]:
                _, slopes = across_a_stiff_reset(np.array([c, rate, fast, 99]), True)
                np.testing.assert_allclose(slopes[0], exact, atol=error)


@slow
def test_a_pytree_in_float32_under_global_control():
    def field(t, y, args):
        return {"fast": -1e4 * (y["fast"] - y["slow"]), "slow": -1j * y["slow"]}

    y0 = {"fast": jnp.complex64(0), "slow": jnp.complex64(1)}
    sol = solve(field, y0, (0, 10), rtol=1e-3, atol=1e-3, error_control="global")
    assert sol.success and sol.ys["fast"].dtype == jnp.complex64 and sol.stats.num_steps < 1000
    assert abs(sol.ys["fast"][1] - np.exp(-10j) / (1 - 1e-4j)) < 2e-3


@slow
def test_kinetics_in_float32_at_the_default_tolerance():
    y0, atol = np.float32([1, 0, 0]), np.float32([1e-6, 1e-10, 1e-6])
    rates = ROBER.ensemble(32).astype(np.float32)
    sol = in_turn(lambda k: solve(ROBER.field, y0, (0, 1e5), k, atol=atol))(rates)
    ys, std = sol.ys[:, 1], sol.std[:, 1]
    assert np.all(sol.success) and np.all(sol.stats.num_steps < 200) and np.all(std < 3e-4 * ys)
    problem = jax.jit(ROBER.field), (0, 1e5), np.float64(y0), "LSODA"
    exact = [solve_ivp(*problem, args=(k,), rtol=1e-9, atol=1e-14).y[:, -1] for k in rates]
    assert np.mean(np.abs(ys - np.array(exact)) <= 2 * std) >= 0.9


def test_pivots_keep_the_digits_of_a_slow_component():
    """In van der Pol's sudden jumps, one component's rate is a millionth of the other's."""
    sol = solve(VDPOL.field, np.float32([2, 0]), (0, 2), 1e6, error_bars=False)
    assert sol.success
    np.testing.assert_allclose(sol.ys[1], PUBLISHED["VDPOL"][2], rtol=1e-3)


@slow
def test_a_large_system_in_a_batch():
    size = 40
    matrix = (size + 1) ** 2 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))

    def heat(kappa):
        sol = solve(lambda t, y, args: kappa * matrix @ y, np.ones(size), (0, 1), error_bars=False)
        return sol.ys[1].sum()

    kappas = np.array([0.1, 0.3])
    ends = np.array([expm(kappa * matrix).sum(1) for kappa in kappas])
    found = jax.jit(jax.vmap(jax.value_and_grad(heat)))(kappas)
    assert_all_close(found, (ends.sum(1), (ends @ matrix).sum(1)), 1e-8)


def test_no_jump_hides_near_the_end_of_a_segment():
    def field(t, y, x):
        return jnp.stack([jnp.where(t < x, 1, 2), jnp.where(y[1] < 3 - x, 1, 2), -1e6 * y[2]])

    xs = np.random.default_rng(0).uniform(0, 3, 200)
    sol = in_turn(lambda x: solve(field, [0, 0, 1], (0, 3), x, error_bars=False))(xs)
    assert np.all(sol.success)
    np.testing.assert_allclose(sol.ys[:, 1, :2], np.stack([6 - xs, 3 + xs], 1), atol=1e-6)


def test_a_growing_mode_is_not_damped():
    sol = solve(
        lambda t, y, args: 1e4 * y * (1 - y), 1e-3, (0, 10), first_step=10, rtol=1e-4, atol=1e-4
    )
    assert_inside_bars(sol.ys[1], sol.std[1], 1)
    assert sol.std[1] < 1e-4


def test_error_bars_see_an_oscillation_that_grows_below_atol():
    def field(t, y, args):
        return 1e4 * ((1 - y @ y) * y + jnp.stack([y[1], -y[0]]))

    sol = solve(field, [1e-30, 1e-30], (0, 0.02))
    exact = np.array([np.cos(200 - np.pi / 4), -np.sin(200 - np.pi / 4)])
    assert np.all(np.abs(sol.ys[1] - exact) <= 3 * sol.std[1])


def test_a_classical_method_uses_the_rules_exponent():
    sol = solve(relaxation, 1, (0, 10), 1e3, method=gpbs.Polynomial(), rtol=1e-8, error_bars=False)
    assert sol.ys[1] == pytest.approx(np.sin(10), abs=1e-7) and sol.stats.num_steps < 1000


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="up to 4096 real equations.*sparse"):
        solve(relaxation, np.zeros(5000), (0, 1), 1.0)
    with pytest.raises(TypeError, match="Jacobian"):
        solve(lambda t, y, args: jax.pure_callback(np.negative, y, y), 1.0, (0, 1))
