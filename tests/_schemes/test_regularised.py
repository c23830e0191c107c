"""Close encounters in a transformed time, against Kepler's equation, mpmath and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpbs_jax as gpbs
from tests.problems import gravity, optimised
from tests.sharing import COLUMNS, REVERSE, by_replay, in_turn, slow

POINT_MASS = gpbs.LogHamiltonian(lambda t, q, gm: -gm / jnp.linalg.norm(q))


def orbit(speed, ts, gm=1.0, accel=gravity, regularisation=POINT_MASS, start=2.0, **options):
    """Solve an orbit from an apsis at the distance `start`."""
    q0, v0 = jnp.stack([start, 0 * speed]), jnp.stack([0 * speed, speed])
    return gpbs.solve_second_order(accel, q0, v0, ts, gm, regularisation=regularisation, **options)


def speed_for(gap):
    """The speed at an apocentre of 2 that gives the eccentricity e = 1 - gap."""
    return np.sqrt(np.asarray(gap) / 2)


def exact(speed, t, gm=1, start=2):
    """The position and velocity, in mpmath's numbers."""
    speed, t, gm, start = map(mpmath.mpf, (speed, t, gm, start))
    a, e = 1 / (2 / start - speed**2 / gm), 1 - start * speed**2 / gm
    n = mpmath.sqrt(gm / a**3)
    ends = n * t - 1.01, n * t + 1.01
    x = mpmath.findroot(lambda x: x + e * mpmath.sin(x) - n * t, ends, "illinois", maxsteps=999)
    b, rate = a * mpmath.sqrt(1 - e**2), n / (1 + e * mpmath.cos(x))
    c, s = mpmath.cos(x), mpmath.sin(x)
    return [a * (c + e), b * s, -a * s * rate, b * c * rate]


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(40):
        yield


def states(sol):
    return np.concatenate(sol.ys, axis=-1)


def reference(accel, y0, ts, method="DOP853"):
    rates = jax.jit(lambda t, y: jnp.concatenate([y[len(y) // 2 :], accel(t, y[: len(y) // 2])]))
    return solve_ivp(rates, (ts[0], ts[-1]), y0, method, ts, rtol=3e-14, atol=1e-15).y.T


@slow
@pytest.mark.parametrize("ts", [(0, 10 * np.pi + 1), np.linspace(-12, 33, 41)], ids=["end", "many"])
def test_five_passages_at_any_eccentricity_are_right_and_covered(ts):
    speeds = speed_for([0.9, 0.5, 0.1, 1e-3, 1e-6, 1e-8, 1e-10, 0])
    sol = optimised(jax.vmap(lambda speed: orbit(speed, ts, t0=0)))(speeds)
    errors = np.abs(states(sol) - np.array([[exact(x, t) for t in ts] for x in speeds], float))
    assert sol.success.all() and errors.max() < 1e-7
    std = np.concatenate(sol.std, axis=-1)
    assert np.mean(errors <= 2 * std) > 0.95 and (errors[5] <= 3 * std[5]).all()
    assert np.median(std[errors > 0] / errors[errors > 0]) < 5
    assert sol.stats.num_evaluations.max() < (2000 if len(ts) == 2 else 20_000)


@slow
def test_fast_passages_whose_potential_is_lost_beside_the_kinetic_energy():
    def hyperbola(speed, t):
        """The exact position and velocity on a hyperbola, from a pericentre at a distance of 1."""
        e, t = mpmath.mpf(speed) ** 2 - 1, mpmath.mpf(t)
        mean = t * (e - 1) ** 1.5
        x = mpmath.findroot(lambda x: x - mpmath.asinh((mean + x) / e), mpmath.asinh(mean / e))
        b, rate = mpmath.sqrt(e**2 - 1) / (e - 1), (e - 1) ** 1.5 / (e * mpmath.cosh(x) - 1)
        c, s = mpmath.cosh(x), mpmath.sinh(x)
        return [(e - c) / (e - 1), b * s, -s * rate / (e - 1), b * c * rate]

    speeds, distances = np.geomspace(2, 1e8, 24), np.array([-1e3, 0, 1e2, 1e5, 1e9])
    ts = distances[None] / speeds[:, None]
    truth = np.array(
        [[hyperbola(x, t) for t in own] for x, own in zip(speeds, ts, strict=True)], float
    )

    def one(y, ts, tol):
        options = {"regularisation": POINT_MASS, "rtol": tol, "atol": tol, "error_bars": False}
        return gpbs.solve_second_order(gravity, y[:2], y[2:], ts, 1.0, **options)

    for tol in (1e-10, 1e-14):
        sol = in_turn(one, (0, 0, None))(truth[:, 0], ts, tol)
        assert sol.success.all()
        np.testing.assert_allclose(sol.ys[0], truth[..., :2], rtol=1e3 * tol, atol=1e3 * tol * 1e3)


def test_a_greatest_length_holds_and_costs_no_digits():
    sol = orbit(0.05, (0, 12), max_step_size=0.02, error_bars=False)
    assert 600 <= sol.stats.num_steps - sol.stats.num_rejected < 800
    np.testing.assert_allclose(states(sol)[-1], np.array(exact(0.05, 12), float), atol=1e-9)


def test_float32_and_loose_tolerances():
    ts, speeds = np.linspace(0, 20, 50), speed_for([0.7, 0.1, 1e-2, 1e-3]).astype(np.float32)
    truth = np.array([[exact(x.item(), t)[:2] for t in ts] for x in speeds], float)

    def solve(speed, tol):
        options = {"gm": np.float32(1), "start": np.float32(2), "rtol": tol, "atol": tol}
        return orbit(speed, ts, **options)

    for tol in np.float32([1e-2, 1e-4, 1e-6]):
        sol = in_turn(solve, (0, None))(speeds, tol)
        errors = np.abs(sol.ys[0] - truth)
        assert sol.ys[0].dtype == np.float32 and sol.success.all()
        assert errors.max() < 300 * tol and np.mean(errors <= 2 * sol.std[0]) > 0.9


@slow
def test_burraus_problem_takes_far_fewer_calls():
    masses, (i, j) = np.array([3.0, 4, 5]), np.triu_indices(3, 1)

    def potential(t, q, args=None):
        return -jnp.sum(masses[i] * masses[j] / jnp.linalg.norm(q[i] - q[j], axis=1))

    def accel(t, q, args=None):
        return -jax.grad(potential, 1)(t, q) / masses[:, None]

    q0 = np.array([[1.0, 3], [-2, -1], [1, -1]])
    flat = np.append(q0, 0 * q0)
    truth = reference(lambda t, q: accel(t, q.reshape(3, 2)).ravel(), flat, [0, 10])[-1, :6]
    ours, plain = (
        gpbs.solve_second_order(accel, q0, 0 * q0, (0, 10), regularisation=x, error_bars=False)
        for x in (gpbs.LogHamiltonian(potential, masses[:, None]), None)
    )
    own, theirs = (np.abs(x.ys[0][-1].ravel() - truth).max() for x in (ours, plain))
    assert own < min(theirs, 1e-7)
    assert ours.stats.num_evaluations < 0.6 * plain.stats.num_evaluations


@slow
def test_forces_that_the_potential_lacks_and_those_that_read_the_time():
    def gm(t, k):
        return 1 + k[0] * jnp.sin(0.7 * t)

    def accel(t, q, k):
        pulse = k[3] * jnp.maximum(1 - (t - 6) ** 2, 0) ** 12
        return (
            gravity(t, q, gm(t, k)) + k[1] * q * np.array([2, -1]) + k[2] * jnp.cos(3 * t) + pulse
        )

    def one(k):
        clock = gpbs.LogHamiltonian(lambda t, q, k: -gm(t, k) / jnp.linalg.norm(q), masses=k[4])
        return orbit(0.1, ts, k, accel, clock)

    # In the last case the masses are wrong, which costs only digits.
    ks, ts = np.diag([0.2, 0.003, 0.05, 0.1, 2]) + [0, 0, 0, 0, 1], np.linspace(0, 12, 7)
    sol = in_turn(one)(ks)
    truth = [reference(lambda t, q, k=k: accel(t, q, k), [2, 0, 0, 0.1], ts) for k in ks]
    assert sol.success.all()
    np.testing.assert_allclose(states(sol), truth, atol=3e-8)


def test_close_passages_in_a_tide_keep_their_energy():
    tide = np.array([2, -1])

    def error(gap, k):
        def accel(t, q, args):
            return gravity(t, q, 1) + k * tide * q

        sol = orbit(jnp.sqrt(gap / 2), (0, 12.5), accel=accel, error_bars=False)
        q, v = sol.ys
        energy = jnp.sum(v**2 - k * tide[None] * q**2, 1) / 2 - 1 / jnp.linalg.norm(q, axis=1)
        return jnp.abs(energy[1] - energy[0])

    gaps, ks = np.repeat([1e-3, 1e-5, 0], 30), np.tile(np.geomspace(1e-6, 3e-3, 30), 3)
    errors = in_turn(error)(gaps, ks).reshape(3, -1)
    assert np.median(errors, 1).max() < 2e-9 and errors.max() < 2e-7


@slow
def test_a_jump_that_is_not_declared_is_not_stepped_over():
    """The rule samples neither end of a segment, so its levels alone could miss a jump there."""

    def one(when, forces):
        def accel(t, q, args):
            return gravity(t, q, 1) + jnp.where(t > when, *forces)

        hidden = orbit(0.6, (0, 5), accel=accel, error_bars=False)
        return hidden, orbit(0.6, (0, 5), 1, accel, None, jump_ts=when[None], error_bars=False)

    forces = np.tile([[0.02, 0.01], [0.01, 0], [0, 0.01]], (100, 1))
    hidden, declared = in_turn(one)(np.random.default_rng(0).uniform(0, 5, 300), forces)
    assert hidden.success.all()
    np.testing.assert_allclose(states(hidden), states(declared), atol=3e-7)


@slow
def test_a_potential_may_jump_only_where_that_is_declared():
    def gm(t):
        return jnp.where(t < 4, 1, 1.5)

    @jax.jit
    def solve(jump):
        clock = gpbs.LogHamiltonian(lambda t, q, args: -gm(t) / jnp.linalg.norm(q))
        options = {"jump_ts": jump, "error_bars": False}
        return orbit(0.2, (0, 3, 9), None, lambda t, q, a: gravity(t, q, gm(t)), clock, **options)

    truth = reference(lambda t, q: gravity(t, q, 1.5), np.array(exact(0.2, 4), float), [4, 9])[-1]
    np.testing.assert_allclose(states(solve(4.0))[-1], truth, atol=1e-8)
    hidden = solve(20.0)
    assert hidden.status == gpbs.Status.STEP_TOO_SMALL and np.isnan(states(hidden)[-1]).all()
    np.testing.assert_allclose(states(hidden)[1], np.array(exact(0.2, 3), float), atol=1e-8)


@slow
def test_a_potential_that_is_not_below_zero():
    @in_turn
    def solve(offset):
        clock = gpbs.LogHamiltonian(lambda t, q, gm: offset - 1 / jnp.linalg.norm(q))
        return orbit(0.9, (0, 0.1, 30), regularisation=clock, error_bars=False)

    sol = solve(np.array([-1, 0.4, 0.5, 1]))
    assert sol.status.tolist() == [0] + [gpbs.Status.INVALID_INPUT] * 3
    assert "potential" in gpbs.Status.INVALID_INPUT.message
    np.testing.assert_allclose(states(sol)[0, 2], np.array(exact(0.9, 30), float), atol=1e-8)
    np.testing.assert_allclose(states(sol)[1, 1], np.array(exact(0.9, 0.1), float), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"velocity_force": lambda t, q, v, a: -v}, "velocity_force"),
        ({"method": gpbs.Tsit5()}, "default method"),
        ({"method": gpbs.Polynomial()}, "default method"),
        ({"step_size": 0.1}, "step_size"),
        ({"regularisation": gravity}, "LogHamiltonian"),
        ({"regularisation": gpbs.LogHamiltonian(lambda q: -1)}, "potential"),
        ({"regularisation": gpbs.LogHamiltonian(lambda t, q, a: q)}, "real scalar"),
        ({"regularisation": gpbs.LogHamiltonian(POINT_MASS.potential, [1, 2, 3])}, "masses"),
    ],
)
def test_what_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        orbit(0.5, (0, 1), **options)


def slopes(fn, point):
    """The Jacobian of a function of mpmath's numbers."""
    point, h = mpmath.matrix(list(point)), mpmath.mpf(10) ** -18
    steps = [h * mpmath.eye(len(point))[:, i] for i in range(len(point))]
    changes = [np.subtract(fn(*(point + x)), fn(*(point - x))) / (2 * h) for x in steps]
    return np.moveaxis(np.array(changes, float), 0, -1)


@pytest.mark.parametrize(
    ("mode", "outputs"),
    [(COLUMNS, 6), pytest.param(REVERSE, 1, marks=slow)],
    ids=["sensitivities, interpolants", "reverse replay, side steps"],
)
def test_derivatives_through_near_collisions(mode, outputs):
    fractions = np.arange(1, outputs + 1) / outputs

    def one(x):
        speed, end, gm, start = x
        return jnp.hstack(orbit(speed, end * fractions, gm, start=start, t0=0, error_bars=False).ys)

    def truth(speed, end, gm, start):
        return [exact(speed, end * fraction, gm, start) for fraction in fractions]

    points = [[x, 33, 1, 2] for x in speed_for([0.6, 1e-2, 1e-5, 1e-8])]
    jacobians = jax.jit(jax.vmap(mode(one))) if mode is COLUMNS else in_turn(mode(one))
    for found, point in zip(jacobians(np.array(points)), points, strict=True):
        expected = slopes(truth, point)
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@slow
def test_second_derivatives_of_a_saved_function():
    def one(speed):
        sol = orbit(speed, (0, 5, 9), save=lambda t, y, gm: t * y[0][0], error_bars=False)
        return sol.ys.sum()

    speeds = speed_for([0.5, 1e-4])
    found = in_turn(jax.hessian(one))(speeds)
    truth = [mpmath.diff(lambda x: sum(t * exact(x, t)[0] for t in (5, 9)), x, 2) for x in speeds]
    np.testing.assert_allclose(found, np.array(truth, float), rtol=1e-6)


@slow
def test_the_mesh_suits_a_force_that_is_switched_off():
    @by_replay
    def one(k):
        def accel(t, q, args):
            return gravity(t, q, 1) + k * jnp.sin(40 * t)

        return orbit(0.6, (0, 6), 1.0, accel, error_bars=False).ys[0][-1, 0]

    def truth(k):
        return reference(
            lambda t, q: gravity(t, q, 1) + k * jnp.sin(40 * t), [2, 0, 0, 0.6], [0, 6]
        )

    expected = (truth(1e-3) - truth(-1e-3))[-1, 0] / 2e-3
    np.testing.assert_allclose(jax.jit(jax.grad(one))(0.0), expected, rtol=1e-6)


@slow
def test_a_force_that_vanishes_on_the_orbit_but_not_beside_it():
    def accel(t, q, args=None):
        return gravity(t, q, 1) + 0.1 * q[2] * np.array([1, 0, -1])

    def one(z):
        start = jnp.array([2, 0, z]), [0, 0.3, 0]
        options = {"regularisation": POINT_MASS, "error_bars": False}
        return gpbs.solve_second_order(accel, *start, (0, 9), 1.0, **options).ys[0][-1]

    above, below = (reference(accel, [2, 0, z, 0, 0.3, 0], [0, 9])[-1, :3] for z in (1e-4, -1e-4))
    np.testing.assert_allclose(jax.jit(jax.jacfwd(one))(0.0), (above - below) / 2e-4, rtol=1e-5)


@slow
def test_pericentres_and_their_derivatives():
    def one(speed):
        event = gpbs.Event(lambda t, y, gm: y[0] @ y[1], direction=1, terminal=3, max_count=3)
        record = orbit(speed, (0, np.inf), events=[event], atol=1e-20).events[0]
        return record.ts, record.ys[0][:, 0], record.ts_std

    def truth(speed):
        a = 1 / (1 - speed**2)
        return np.pi * a**1.5 * np.array([1, 3, 5]), np.full(3, -2 * a) * speed**2

    speeds = speed_for([0.5, 1e-3, 1e-6])
    found, rates = in_turn(lambda x: jax.jvp(one, (x,), (1.0,)))(speeds)
    for i in range(2):
        expected = np.array([truth(x + 1e-30j)[i] for x in speeds])
        np.testing.assert_allclose(found[i], expected.real, rtol=1e-8)
        np.testing.assert_allclose(rates[i], 1e30 * expected.imag, rtol=1e-5)
    assert np.all(np.abs(found[0] - np.array([truth(x)[0] for x in speeds])) <= 3 * found[2])


@slow
def test_resets_impulses_and_jumps_with_their_derivatives():
    """The reference is the plain solver, which other tests compare with closed forms."""

    def one(x, regularisation):
        def accel(t, q, args):
            return gravity(t, q, 1) + jnp.where(t > x[0], x[1], 0)

        def bounce(t, y, args):
            return y[0], y[1] * np.array([-1, 1]) * (1 + x[3] * t)

        wall = gpbs.Event(lambda t, y, a: y[0][0] - 1.9 + x[3] * t, direction=1, reset=bounce)
        changes = {"jump_ts": x[:1], "impulse": lambda i, t, y, a: (y[0], x[2] * y[1])}
        options = {"events": [wall], "error_bars": False, "rtol": 1e-11, "atol": 1e-11}
        sol = orbit(x[4], (0, 3, 4, 11), 1.0, accel, regularisation, **changes, **options)
        return jnp.append(jnp.hstack(sol.ys), sol.events[0].ts[0])

    x = jnp.array([4, 0.01, 1.02, 0.01, 0.3]) + 0.1 * np.eye(5)[0]
    both = jax.jit(lambda x: REVERSE(lambda x: (one(x, POINT_MASS),) * 2, has_aux=True)(x))
    found, values = both(x)
    plain = in_turn(lambda x: one(x, None))(x[None] + 1e-5 * np.vstack([np.eye(5), -np.eye(5)]))
    assert np.isfinite(values).all()
    np.testing.assert_allclose(values, plain.mean(0), atol=1e-6)
    np.testing.assert_allclose(found.T, (plain[:5] - plain[5:]) / 2e-5, atol=2e-4, rtol=1e-5)


@slow
def test_dense_output_under_global_control():
    speed, ts = speed_for(1e-4).item(), np.linspace(0.3, 19, 9)
    options = {"dense": True, "error_control": "global", "rtol": 1e-8, "atol": 1e-8}
    sol = orbit(speed, (0, 20), **options)
    y, std = sol.evaluate(ts, return_std=True)
    errors = np.abs(np.hstack(y) - np.array([exact(speed, t) for t in ts], float))
    assert sol.success and errors.max() < 1e-6 and np.mean(errors <= 3 * np.hstack(std)) > 0.85
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(sol)


@slow
def test_derivatives_of_dense_output():
    def one(x):
        return orbit(x[0], (0, 20), dense=True, error_bars=False).evaluate(x[1])[0][0]

    point = [0.01, 12.3]
    found = jax.jit(jax.jacfwd(one))(jnp.array(point))
    np.testing.assert_allclose(found, slopes(exact, point)[0], rtol=1e-6)
