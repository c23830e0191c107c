"""The program that an accelerator gets, with every member in a lane, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir

import gpbs_jax as gpbs
from gpbs_jax._backend import primitive
from tests.sharing import by_replay, slow


@pytest.fixture
def as_on_an_accelerator():
    mlir.register_lowering(primitive._job_p, primitive._lowering(on_cpu=False), platform="cpu")
    yield
    mlir.register_lowering(primitive._job_p, primitive._lowering(on_cpu=True), platform="cpu")


@slow
def test_values_bars_events_integrals_and_gradients(as_on_an_accelerator):
    @by_replay
    def one(w):
        event = gpbs.Event(lambda t, y, a: y[0], terminal=False, max_count=1)
        sol = gpbs.solve_second_order(lambda t, q, w: -(w**2) * q, 1, 0, (0, 40), w, events=[event])
        integral = gpbs.integrate(lambda x, w: jnp.exp(-w * x), 0, jnp.inf, w)
        parts = jnp.stack([sol.ys[0][1], sol.events[0].ts[0], integral.value])
        return parts.sum(), (parts, sol.std[0][1])

    w = np.linspace(0.1, 3, 150)
    lowered = jax.jit(jax.vmap(jax.value_and_grad(one, has_aux=True))).lower(w)
    assert "tensor<2x150xf64>" in lowered.as_text()
    (_, (parts, std)), gradient = lowered.compile()(w)
    np.testing.assert_allclose(parts.T, [np.cos(40 * w), np.pi / 2 / w, 1 / w], atol=1e-9)
    assert np.mean(np.abs(parts[:, 0] - np.cos(40 * w)) <= 2 * std) > 0.9 and std.max() < 1e-9
    np.testing.assert_allclose(gradient, -40 * np.sin(40 * w) - (np.pi / 2 + 1) / w**2, atol=1e-7)


def test_side_steps_and_gradients_with_each_members_own_levels(as_on_an_accelerator):
    def one(k, tol):
        sol = gpbs.solve(lambda t, y, k: -k * y**2, 1.0, (0, 1, 3), k, rtol=tol, atol=tol)
        return sol.ys.sum()

    k, tol = np.linspace(0.5, 2, 6), 10.0 ** -np.arange(2, 14, 2)
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(one)))(k, tol)
    assert np.all(np.abs(value - (1 + 1 / (1 + k) + 1 / (1 + 3 * k))) < tol)
    assert np.all(np.abs(gradient + 1 / (1 + k) ** 2 + 3 / (1 + 3 * k) ** 2) < 10 * tol)


@slow
def test_the_stiff_rule_and_velocity_forces(as_on_an_accelerator):
    def one(k):
        def drag(t, q, v, args):
            return -k * v

        def follow(t, y, args):
            return -1e6 * (y - jnp.sin(k * t)) + k * jnp.cos(k * t)

        options = {"ts": (0, 2), "error_bars": False}
        coasting = gpbs.solve_second_order(lambda *_: 0, 0, 1, velocity_force=drag, **options)
        return coasting.ys[1][1] + gpbs.solve(follow, 0, stiff=True, **options).ys[1]

    k = np.linspace(0.5, 2, 6)
    value, gradient = jax.jit(jax.vmap(lambda k: jax.jvp(one, (k,), (1.0,))))(k)
    np.testing.assert_allclose(value, np.exp(-2 * k) + np.sin(2 * k), atol=1e-9)
    np.testing.assert_allclose(gradient, 2 * np.cos(2 * k) - 2 * np.exp(-2 * k), atol=1e-8)
