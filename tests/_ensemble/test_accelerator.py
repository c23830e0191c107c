"""The program that an accelerator gets, with every member in a lane, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir

import gpbs_jax as gpbs
from gpbs_jax._ensemble import primitive


@pytest.fixture
def as_on_an_accelerator():
    mlir.register_lowering(primitive._job_p, primitive._lowering(on_cpu=False), platform="cpu")
    yield
    mlir.register_lowering(primitive._job_p, primitive._lowering(on_cpu=True), platform="cpu")


def test_values_bars_events_integrals_and_gradients(as_on_an_accelerator):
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
