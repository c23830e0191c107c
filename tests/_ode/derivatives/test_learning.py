"""Gradients in real use."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import gpbs_jax as gpbs
from tests.problems import gravity, kepler
from tests.sharing import slow


def train(loss, model, optimiser, steps):
    @eqx.filter_jit
    def step(model, state):
        value, gradient = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, value

    state, values = optimiser.init(eqx.filter(model, eqx.is_array)), []
    for _ in range(steps):
        model, state, value = step(model, state)
        values.append(value)
    return model, values


@slow
def test_recover_an_orbit_and_its_mass():
    truth, ts = np.array([1.2, 0.1, -0.1, 0.8, 1.3]), np.linspace(0, 5, 30)
    data = kepler(truth[:2], truth[2:4], ts, truth[4])[0]
    data += 1e-3 * np.random.default_rng(0).normal(size=data.shape)

    def loss(p):
        sol = gpbs.solve_second_order(gravity, p[:2], p[2:4], ts, p[4], error_bars=False)
        return jnp.mean((sol.ys[0] - data) ** 2)

    guess = jnp.array([1.15, 0.05, -0.05, 0.85, 1.2])
    fitted, values = train(
        loss, guess, optax.adam(optax.cosine_decay_schedule(0.02, 1500), b2=0.9), 1500
    )
    np.testing.assert_allclose(fitted, truth, atol=5e-3)
    assert values[-1] < 1.2e-6


@slow
def test_train_a_network_as_a_force_law():
    q0, ts = jnp.linspace(-1, 1, 8)[:, None], np.linspace(0, 2, 4)
    data = q0 * np.cos(1.5 * ts)[None]

    def loss(model):
        def one(q):
            return gpbs.solve_second_order(
                lambda t, q, net: net(q),
                q,
                0 * q,
                ts,
                model,
                rtol=1e-6,
                atol=1e-6,
                error_bars=False,
            )

        return jnp.mean((jax.vmap(one)(q0).ys[0][..., 0] - data) ** 2)

    model = eqx.nn.MLP(1, 1, 16, 1, activation=jnp.tanh, key=jax.random.key(0))
    model, values = train(loss, model, optax.adam(0.03), 400)
    assert values[-1] < 1e-3 * values[0]
    np.testing.assert_allclose(jax.vmap(model)(q0[1:-1]), -2.25 * q0[1:-1], atol=0.1)
