"""The main jobs under JAX's own defaults: one device, float32, and XLA's optimisation on.

conftest.py changes all three for the rest of the suite, and none can be changed back within a
process. So test_as_users.py runs this file in a process of its own, with `pytest --noconftest`.
"""

import gc
import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import gpbs_jax as gpbs
from tests.problems import apocentre, assert_all_close, compilations, gravity, kepler


def test_nothing_has_been_configured():
    assert jax.device_count() == 1 and not jax.config.jax_enable_x64
    assert "XLA_FLAGS" not in os.environ


def test_an_ensemble_of_orbits_with_error_bars_and_an_event():
    pericentre = gpbs.Event(lambda t, y, a: y[0] @ y[1], direction=1, terminal=False, max_count=2)
    q0, v0 = (np.float32(x) for x in apocentre(np.linspace(0.1, 0.8, 100)))
    ts = np.arange(41) / 4

    def orbit(start):
        return gpbs.solve_second_order(gravity, *start, ts, events=[pericentre])

    sol = gpbs.map_ensemble(orbit, (q0, v0))
    exact = np.stack([kepler(q, v, ts)[0] for q, v in zip(q0, v0, strict=True)])
    error, std = np.abs(sol.ys[0] - exact)[:, 1:], sol.std[0][:, 1:]
    assert sol.ys[0].dtype == np.float32 and sol.success.all() and error.max() < 1e-3
    assert np.mean(error <= 2 * std) >= 0.95 and np.median(std / error) < 4
    np.testing.assert_allclose(sol.events[0].ts, np.tile([np.pi, 3 * np.pi], (100, 1)), atol=1e-3)


@pytest.mark.parametrize("options", [dict, lambda: {"mesh": jax.make_mesh((1,), ("x",))}])
def test_map_ensemble_compiles_once(options):
    inputs = np.arange(4.0)
    gpbs.map_ensemble(jnp.sin, inputs, **options())
    with compilations() as seen:
        for scale in (2, 3):
            gc.collect()
            found = gpbs.map_ensemble(jnp.sin, scale * inputs, **options())
    assert not seen
    np.testing.assert_allclose(found, np.sin(3 * inputs), atol=1e-6)


def test_gradients_in_an_initial_state():
    def final(q0):
        return gpbs.solve_second_order(lambda t, q, a: -(q0**2) * q, q0, 0, (0, 5)).ys[0][-1]

    q0 = np.linspace(0.5, 2, 64, dtype=np.float32)
    exact = np.cos(5 * q0) - 5 * q0 * np.sin(5 * q0)
    assert_all_close(jax.jit(jax.vmap(jax.grad(final)))(q0), exact, 1e-5)


def test_the_gradient_in_the_weights_of_a_layer():
    """With 400 weights the gradient takes the reverse pass, and the field has a matrix product."""
    layer = eqx.nn.Linear(20, 20, use_bias=False, key=jax.random.key(0))
    starts = np.random.default_rng(0).normal(size=(8, 20)).astype(np.float32)

    def loss(layer):
        def final(y0):
            return gpbs.solve(lambda t, y, net: net(y), y0, (0, 1), layer, method=gpbs.Tsit5()).ys

        return jnp.sum(jax.vmap(final)(starts)[:, -1, 0])

    # The derivative of exp(W) in a direction E is the corner of exp([[W, E], [0, W]]).
    transposed = np.asarray(layer.weight, float).T
    direction = np.outer(np.eye(20)[0], starts.sum(0))
    exact = expm(np.block([[transposed, direction], [0 * direction, transposed]]))[:20, 20:]
    assert_all_close(eqx.filter_jit(eqx.filter_grad(loss))(layer).weight, exact, 1e-5)


def test_a_stiff_solve():
    sol = gpbs.solve(lambda t, y, a: -1e5 * (y - jnp.sin(t)) + jnp.cos(t), 1, (0, 3), stiff=True)
    assert sol.success and sol.stats.num_steps < 100
    assert abs(sol.ys[1] - np.sin(3)) <= 3 * sol.std[1] < 1e-4


def test_an_integral_and_a_table():
    integral = gpbs.integrate(lambda x, a: jnp.exp(-x * x), -np.inf, np.inf)
    assert abs(integral.value - np.pi**0.5) <= 3 * integral.std < 1e-4
    hs = 1 / np.array([6, 12, 24])
    estimate = gpbs.extrapolate(hs, np.sin(np.pi * hs) / hs)
    assert abs(estimate.mean - np.pi) <= 3 * estimate.std < 1e-3
