"""Derivatives by sensitivities and by replay, against closed forms."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import apocentre, assert_inside_bars, gravity, kepler, spring
from tests.sharing import COLUMNS, FORWARD, QUICK, REVERSE, by_columns, by_replay, modes, slow


def quadratic_decay(p, **options):
    return gpbs.solve(lambda t, y, k: -k * y**2, p[0], (0, 1), p[1], **options).ys[1]


@slow
@pytest.mark.parametrize(
    ("outer", "inner", "route"),
    [
        (jax.jacrev, jax.jacfwd, by_columns),
        (jax.jacrev, jax.jacrev, by_replay),
    ],
)
def test_hessians(outer, inner, route):
    decay = functools.partial(quadratic_decay, error_bars=False, **QUICK)

    def gradient(p):
        return (inner(route(decay))(p),) * 2

    hessian, slope = jax.jit(outer(gradient, has_aux=True))(jnp.ones(2))
    np.testing.assert_allclose(slope, [0.25, -0.25], atol=1e-10)
    np.testing.assert_allclose(hessian, [[-0.25, -0.25], [-0.25, 0.25]], atol=1e-9)


def test_every_method():
    def lowered(method):
        run = functools.partial(
            quadratic_decay, method=method, rtol=1e-5, atol=1e-5, error_bars=False
        )
        return jax.jit(jax.grad(lambda p: run(p))).lower(jnp.ones(2))

    first, *rest = map(lowered, [gpbs.Polynomial(), gpbs.Rational(), gpbs.MaternGP()])
    assert all(other.as_text() == first.as_text() for other in rest)
    np.testing.assert_allclose(first.compile()(jnp.ones(2)), [0.25, -0.25], atol=1e-5)


def closed_over(k):
    return gpbs.solve(lambda t, y, a: -k * y, 1.0, (0, 2), error_bars=False, **QUICK).ys[1]


@pytest.mark.parametrize(
    "gradient",
    [
        jax.vmap(jax.grad(jax.jit(closed_over))),
        jax.jit(jax.grad(lambda k: jnp.sum(jax.vmap(closed_over)(k)))),
    ],
)
def test_a_closed_over_value(gradient):
    k = jnp.linspace(0, 2, 5)
    np.testing.assert_allclose(gradient(k), -2 * np.exp(-2 * k), rtol=1e-9)


@functools.cache
def power_law_decay(mode):
    """The gradient of y(end) + std(end) for y' = -k y^n, in (y0, k, end); and the solution."""

    def run(x, t0, is_root):
        def field(t, y, k):
            return -k * jax.lax.cond(is_root, jnp.sqrt, lambda y: y, y)

        sol = gpbs.solve(field, x[0], (t0, x[2]), x[1], first_step=1.9)
        return sol.ys[1] + sol.std[1], sol

    return jax.jit(mode(run, has_aux=True))


@modes(COLUMNS, REVERSE)
def test_a_rejected_nan_trial_leaves_no_trace(mode):
    gradient, sol = power_law_decay(mode)(np.array([1, 1, 1.9]), 0.0, True)
    assert sol.stats.num_rejected > 0
    np.testing.assert_allclose(gradient[:2], [0.05, -0.095], rtol=1e-8)


@modes(COLUMNS, REVERSE)
def test_a_zero_length_solve(mode):
    gradient, sol = power_law_decay(mode)(np.array([3.0, 2, 4]), 4.0, False)
    assert sol.ys[1] == 3 and sol.std[1] == 0
    np.testing.assert_allclose(gradient[np.array([0, 2])], [1, -6], rtol=1e-13)


def test_a_zero_length_solve_that_chooses_its_first_step():
    def run(y0, end):
        return gpbs.solve(lambda t, y, a: -2 * y, y0, (4, end), error_bars=False).ys[1]

    np.testing.assert_allclose(jax.jit(jax.grad(run, (0, 1)))(3.0, 4.0), [1, -6], rtol=1e-13)


@functools.cache
def forced_springs(mode):
    """For four members, the gradient of a weighted sum of outputs in (q0, v0, forcing, w)."""

    def loss(x, drive, ts, weights):
        def accel(t, q, p):
            return -(p[1] ** 2) * q + p[0] * jnp.cos(drive * t)

        sol = gpbs.solve_second_order(accel, x[0], x[1], ts, x[2:], error_bars=False)
        return jnp.sum(weights * jnp.stack(sol.ys))

    return jax.jit(jax.vmap(mode(loss), (0, None, None, 0)))


@modes(COLUMNS, REVERSE)
def test_an_equilibrium_in_state_and_parameter(mode):
    weights = np.zeros((4, 2, 7))
    weights[0, 0, -1] = weights[1, 1, -1] = 1
    found = forced_springs(mode)(
        np.tile([0.0, 0, 0, 1], (4, 1)), 20.0, np.linspace(0, 50, 7), weights
    )
    c, s = np.cos(50), np.sin(50)
    exact = [[c, s, (c - np.cos(1000)) / 399], [-s, c, (20 * np.sin(1000) - s) / 399]]
    np.testing.assert_allclose(found[:2, :3], exact, atol=1e-8)


@modes(COLUMNS, REVERSE)
def test_a_long_reverse_pass_replays_from_checkpoints(mode):
    """Some 20,000 segments, of which the tape holds 2,048, in lanes of unequal length."""
    ts, frequencies = np.linspace(0, 12000, 7), np.array([0.01, 0.37, 1.0, 2.1])
    starts = np.array([[1, 0, 0, w] for w in frequencies])
    found = forced_springs(mode)(starts, 0.0, ts, np.broadcast_to([[1.0], [0]], (4, 2, 7)))
    exact = -np.sum(ts * np.sin(np.outer(frequencies, ts)), axis=1)
    np.testing.assert_allclose(found[:, 3], exact, atol=1e-3, rtol=1e-7)


@pytest.mark.parametrize(
    "mode", [COLUMNS, pytest.param(FORWARD, marks=slow)], ids=["sensitivities", "replay"]
)
def test_times_on_both_sides(mode):
    def run(t0, ts):
        return gpbs.solve(lambda t, y, a: t * y, 1.0, ts, t0=t0, error_bars=False).ys

    ts = jnp.append(jnp.linspace(-1, 2, 18), jnp.array([0.5, 2]))
    by_t0, by_ts = jax.jit(mode(run, (0, 1)))(0.5, ts)
    exact = np.exp((ts**2 - 0.25) / 2)
    np.testing.assert_allclose(by_t0, -0.5 * exact, rtol=1e-8)
    np.testing.assert_allclose(by_ts, np.diag(ts * exact), atol=1e-8)


def test_filtered_transforms_and_integer_arguments():
    def field(t, y, args):
        assert isinstance(args["n"], int) and args["m"].dtype == np.int32
        return -args["k"] * args["n"] * args["m"] * args["link"](y)

    args = {"k": jnp.array(0.5), "n": 2, "m": jnp.int32(1), "link": jax.nn.relu}
    gradient = eqx.filter_jit(eqx.filter_grad(lambda a: gpbs.solve(field, 1.0, (0, 1), a).ys[1]))(
        args
    )
    assert gradient["k"] == pytest.approx(-2 / np.e, rel=1e-9)


@functools.cache
def orbits_with_one_mass(mode):
    """The Jacobian of three orbits' states, in each one's start and in the mass that they share."""

    def states(starts, gm, ts, tol):
        def one(y):
            options = {"rtol": tol, "atol": tol, "error_bars": False}
            return jnp.hstack(gpbs.solve_second_order(gravity, y[:2], y[2:], ts, gm, **options).ys)

        return jax.vmap(one)(starts)

    return jax.jit(mode(states, (0, 1)))


@modes(COLUMNS, FORWARD, REVERSE)
def test_a_failed_member_poisons_only_losses_that_use_it(mode):
    ts = np.array([0, 1, 2 * np.pi])
    starts = np.array([[1.0, 0, 0, 1], [1, 0, 0, 0], [1, 0, np.nan, 0]])
    by_starts, by_gm = orbits_with_one_mass(mode)(starts, 1.0, ts, 1e-10)
    by_v0, by_gm = by_starts[:, :, 1, :, 2:], by_gm[:, :, 1]
    plus, minus = (kepler(*np.split(starts[0], 2), ts, 1 + x)[0][:, 1] for x in (1e-6, -1e-6))
    np.testing.assert_allclose(by_gm[0], (plus - minus) / 2e-6, atol=1e-7)
    assert (
        np.isfinite(by_v0[0]).all() and np.isfinite(by_v0[1, 1]).all() and np.isfinite(by_gm[1, 1])
    )
    assert np.isnan(by_gm[1, 2]) and np.isnan(by_v0[1, 2, 1]).all()


def transition_matrices(mode, starts):
    by_starts, _ = orbits_with_one_mass(mode)(starts, 1.0, np.array([0.0, 4, 9]), 1e-12)
    return np.stack([by_starts[i, -1, :, i] for i in range(3)])


@modes(COLUMNS, FORWARD, REVERSE)
def test_the_state_transition_matrix(mode):
    starts, omega = np.hstack(apocentre([0.1, 0.6, 0.9])), np.kron([[0, 1], [-1, 0]], np.eye(2))
    for y, matrix in zip(starts, transition_matrices(mode, starts), strict=True):
        np.testing.assert_allclose(matrix.T @ omega @ matrix, omega, atol=1e-8)
        moved = [
            [np.hstack(kepler(*np.split(y + s * dy, 2), 9)) for dy in np.eye(4)]
            for s in (1e-7, -1e-7)
        ]
        np.testing.assert_allclose(matrix, np.subtract(*moved).T / 2e-7, rtol=1e-6, atol=1e-6)


def test_forward_and_reverse_mode_give_one_matrix():
    starts = np.hstack(apocentre([0.1, 0.6, 0.9]))
    forward, reverse = (transition_matrices(mode, starts) for mode in (FORWARD, REVERSE))
    np.testing.assert_allclose(forward, reverse, atol=1e-9)


@slow
def test_nested_vmaps_with_partly_shared_inputs():
    @by_replay
    def one(y0, k):
        return gpbs.solve(lambda t, y, k: -k * y, y0, (0, 1), k, error_bars=False, **QUICK).ys[1]

    def total(y0, k):
        return jnp.sum(jax.vmap(jax.vmap(one, (0, None)), (None, 0))(y0, k))

    y0, k = jnp.linspace(1, 2, 47), jnp.linspace(0, 3, 7)
    by_y0, by_k = jax.jit(jax.grad(total, (0, 1)))(y0, k)
    np.testing.assert_allclose(by_y0, np.sum(np.exp(-k)), rtol=1e-9)
    np.testing.assert_allclose(by_k, -np.sum(y0) * np.exp(-k), rtol=1e-9)


@slow
def test_a_field_with_only_a_reverse_derivative():
    @jax.custom_vjp
    def force(q):
        return -q

    force.defvjp(lambda q: (-q, None), lambda _, bar: (-bar,))

    def run(q0):
        sol = gpbs.solve_second_order(lambda t, q, a: force(q), q0, 0, (0, 2))
        return sol.ys[0][1], sol.std[0][1]

    (value, std), slope = jax.jit(jax.value_and_grad(run, has_aux=True))(1.0)
    assert_inside_bars(value, std, np.cos(2))
    assert std < 1e-9 and slope == pytest.approx(np.cos(2), abs=1e-9)


@slow
def test_solves_and_gradients_lower_for_cuda_without_callbacks():
    @by_replay
    def one(q0):
        event = gpbs.Event(lambda t, y, a: y[0], terminal=False)
        sol = gpbs.solve_second_order(spring, q0, 0, (0, 1, 2), events=[event])
        integral = gpbs.integrate(lambda x, k: jnp.exp(k * x), 0, 1, q0)
        return sol.ys[0][2] + sol.events[0].ts[0] + integral.value, (sol.std, integral.std)

    run = jax.jit(jax.vmap(jax.value_and_grad(one, has_aux=True)))
    text = jax.export.export(run, platforms=["cuda"])(jnp.ones(512)).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text
    # An accelerator gets every member at once.
    assert "tensor<2x512xf64>" in text
