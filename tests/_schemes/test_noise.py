"""Rounding inside a field sets a floor, and nothing else is taken for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpbs_jax as gpbs
from tests.problems import optimised
from tests.sharing import in_turn, slow


def truth(field, y0, end):
    return solve_ivp(field, (0, end), y0, "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]


def check_bars(values, std, exact):
    error = np.abs(values - exact)
    assert np.mean(error <= 2 * std) >= 0.9 and np.median(std / error) < 10


@slow
def test_two_charges_far_from_the_origin():
    def repulsion(t, x, args):
        return jnp.array([1, -1]) * jnp.sign(x[0] - x[1]) / (x[0] - x[1]) ** 2

    def collide(centre):
        x0 = centre + jnp.array([1, -1])
        return gpbs.solve_second_order(repulsion, x0, [-50, 50], (0, 0.04), rtol=1e-12, atol=1e-12)

    centres = np.r_[0, 100:3100:100]
    sol = optimised(jax.vmap(collide))(centres)
    x, v = truth(lambda t, y: [y[1], 1 / (2 * y[0]) ** 2], [1, -50], 0.04)
    assert np.all(sol.success) and np.all(sol.stats.num_steps < 1.5 * sol.stats.num_steps[0])
    np.testing.assert_allclose([y[1, 1, 0] for y in sol.ys], [100.9984198, 49.99999209], atol=1e-7)
    check_bars(sol.ys[0][1:, 1, 0] - centres[1:], sol.std[0][1:, 1, 0], x)
    check_bars(sol.ys[1][1:, 1, 0], sol.std[1][1:, 1, 0], v)


@slow
def test_a_late_epoch():
    def passage(t0):
        def pull(t, q, args):
            gap = q - 0.4 * (t - t0)
            return -0.01 * gap / (gap**2 + 1e-4) ** 1.5

        ts = t0 + jnp.array([0, 5])
        return gpbs.solve_second_order(pull, 0.3, 0.4, ts, rtol=1e-13, atol=1e-13)

    sol = optimised(jax.vmap(passage))(np.array([0, 1.7e9, 2.46e6, 1e11]))
    exact = 2 + truth(lambda t, y: [y[1], -0.01 * y[0] / (y[0] ** 2 + 1e-4) ** 1.5], [0.3, 0], 5)[0]
    assert np.all(sol.success) and np.all(sol.stats.num_steps < 2 * sol.stats.num_steps[0])
    np.testing.assert_allclose(sol.ys[0][:3, 1], 1.8135047, atol=1e-7)
    assert np.all(np.abs(sol.ys[0][1:, 1] - exact) < 3 * sol.std[0][1:, 1])


def test_a_phase_that_rounds_at_a_late_epoch():
    t0, frequencies = 1.7e9, np.linspace(0.7, 1.4, 16)

    def forced(w):
        return gpbs.solve(lambda t, y, w: jnp.cos(w * t), 0, (t0, t0 + 30), w)

    sol = in_turn(forced)(frequencies)
    w = frequencies.astype(np.longdouble)
    assert np.all(sol.success) and np.all(sol.stats.num_steps < 50)
    check_bars(
        sol.ys[:, 1], sol.std[:, 1], np.float64((np.sin(w * (t0 + 30)) - np.sin(w * t0)) / w)
    )


ANGLES = 1 + np.arange(16) / 32


def pendulum(sine, angle, ts=(0, 10), **options):
    def field(t, y, args):
        return jnp.stack([y[1], -sine(y[0]).astype(y.dtype)])

    return gpbs.solve(field, jnp.stack([angle, 0 * angle]), ts, **options)


def swings():
    return np.array([truth(lambda t, y: [y[1], -np.sin(y[0])], [x, 0], 10) for x in ANGLES])


@slow
def test_a_sine_in_bfloat16():
    def swing(angle):
        return pendulum(lambda x: jnp.sin(x.astype(jnp.bfloat16)), angle)

    sol = optimised(jax.vmap(swing))(np.float32(ANGLES))
    costs = sol.stats.num_evaluations / 528
    assert np.all(sol.success) and max(costs[0], np.median(costs)) < 5 and np.max(costs) < 8
    np.testing.assert_allclose(sol.ys[0, 1], [-0.999, -0.042], atol=1e-2)
    check_bars(sol.ys[:, 1], sol.std[:, 1], swings())


@slow
def test_a_large_offset_with_outputs_and_events():
    def swing(angle, offsets):
        bottom = gpbs.Event(lambda t, y, args: y[0], terminal=False)
        ts = np.linspace(0, 10, 50)
        return pendulum(
            lambda x: jnp.sin((x + offsets[0]) - offsets[1]), angle, ts, events=[bottom]
        )

    sol = in_turn(swing, (0, None))(ANGLES, np.full(2, 1e9))
    assert np.all(sol.success) and np.all(sol.stats.num_steps < 40)
    assert np.all(sol.events[0].count == 3) and np.all(sol.std < 1e-4)
    check_bars(sol.ys[:, -1], sol.std[:, -1], swings())


def test_a_gradient_through_float32_in_a_branch():
    def sine(x):
        return jax.lax.cond(x < 9, lambda: jnp.sin(x.astype(jnp.float32)).astype(float), lambda: x)

    def end(angle):
        sol = pendulum(sine, angle, error_bars=False)
        return sol.ys[1, 1], sol.stats.num_steps

    def variational(t, y):
        return [y[1], -np.sin(y[0]), y[3], -np.cos(y[0]) * y[2]]

    slope, steps = jax.jit(jax.grad(end, has_aux=True))(1.0)
    assert slope == pytest.approx(truth(variational, [1, 0, 1, 0], 10)[3], abs=1e-4) and steps < 60


def test_a_classical_method_finds_the_floor():
    options = {"method": gpbs.Polynomial(), "error_bars": False}
    sol = pendulum(lambda x: jnp.sin(x.astype(jnp.float32)), jnp.float64(1), **options)
    assert sol.success and sol.stats.num_steps < 100
    np.testing.assert_allclose(sol.ys[1], swings()[0], atol=1e-4)


def test_a_classical_method_does_not_creep_for_want_of_a_rejection():
    def force(t, q, args):
        return -jnp.sin(q.astype(jnp.float32)).astype(q.dtype)

    def swing(angle):
        options = {"method": gpbs.Polynomial(), "rtol": 1e-9, "atol": 1e-9, "error_bars": False}
        return gpbs.solve_second_order(force, angle, 0.0, (0, 10), **options)

    sol = in_turn(swing)(np.linspace(0.2, 2.8, 24))
    assert np.all(sol.success) and np.max(sol.stats.num_steps) < 100


def test_real_roughness_is_not_taken_for_rounding():
    """A faint hum, a fine staircase, a front that starts steep, and ties that must hold."""

    def field(t, y, kind):
        mode, twin = y[1] == 0.3, jnp.sign(y[2] - y[3])
        terms = [1e-6 * jnp.sin(1e4 * t), jnp.floor(50 * t) / 1e6, jnp.tanh(1e14 * (y[2] - 1))]
        rate = jnp.stack([*terms, jnp.where(mode, 1, 9) + twin])[kind]
        return jnp.stack([rate + (t > 0.5), 0, 0.7, 0.7])

    def solve(kind):
        return gpbs.solve(field, [0, 0.3, 1, 1], (0, 1), kind, error_bars=False)

    sol = in_turn(solve)(np.arange(4))
    exact = 0.5 + np.array([1e-10 * (1 - np.cos(1e4)), 24.5e-6, 1, 1])
    assert np.all(sol.success)
    np.testing.assert_allclose(sol.ys[:, 1, 0], exact, rtol=0, atol=3e-8)


def test_a_trial_that_nearly_overflows_is_rejected():
    def solve(tol):
        def field(t, y, args):
            return -1e5 * (y - jnp.cos(t))

        options = {"rtol": tol, "atol": tol, "max_steps": 100, "error_bars": False}
        return gpbs.solve(field, np.float32(1), (0, 61.8), first_step=61.8, **options)

    sol = in_turn(solve)(np.geomspace(1e-2, 1e-4, 8))
    assert not np.any(sol.success) and not np.any(sol.status == gpbs.Status.NOT_FINITE)


@slow
@pytest.mark.parametrize(("dtype", "tightest"), [(np.float64, 1e-13), (np.float32, 1e-6)])
def test_rounding_does_not_carry_a_solve_through_a_singularity(dtype, tightest):
    """Solves must fail at three poles and a collision, and must pass an integrable singularity.

    No float lands on any of the singularities.
    """

    def field(t, y, kind):
        gap, pole = y[0] - y[1], 2 - t * t
        pulls = [jnp.tan(t), 1 / pole, 1 / pole**2, -jnp.sign(gap) / gap**2, jnp.abs(pole) ** -0.5]
        pull, moves = jnp.stack(pulls)[kind], kind == 3
        return jnp.stack([moves * y[2], -(moves * y[2]), pull])

    def solve(kind, tol):
        y0 = np.array([101, 99, 0], dtype)
        return gpbs.solve(field, y0, (0, 3), kind, rtol=tol, atol=tol, error_bars=False)

    kinds, tols = np.meshgrid(
        range(5), np.geomspace(10 * tightest**0.75, tightest, 8), indexing="ij"
    )
    sol = in_turn(solve)(kinds.ravel(), tols.ravel())
    sol = jax.tree.map(lambda x: x.reshape(5, 8, *x.shape[1:]), sol)
    assert not np.any(sol.success[:4]) and np.all(sol.stats.num_steps < 1000)
    assert np.all(sol.success[4])
    exact = np.pi / 2 + np.arccosh(3 / np.sqrt(2))
    np.testing.assert_allclose(sol.ys[4, -1, 1, 2], exact, atol=30 * np.finfo(dtype).eps ** 0.5)
