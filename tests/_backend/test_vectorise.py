"""`vectorise` agrees with `jax.vmap`, and keeps idle lanes away from a user's function."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gpbs_jax._backend.function import trace
from gpbs_jax._backend.vectorise import vectorise


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, w: jnp.concatenate([x, w[0]]).reshape(2, 3).T * x[:, None],
        lambda x, w: jnp.stack([w[1], x], axis=1).sum(0) + jnp.clip(x[0], 0, w[0, 0]),
        lambda x, w: jnp.tanh(w @ x) + jnp.cross(x, w[2]) + jax.nn.softplus(x),
        lambda x, w: w[jnp.argmax(x)] + jnp.sort(x).at[1].set(0.0) + jnp.linalg.solve(w, x),
        lambda x, w: lax.dynamic_update_slice(w, x[None], (jnp.argmax(w[0]), 0)),
        lambda x, w: lax.dynamic_slice(x, (jnp.argmin(w[0, :2]),), (2,)),
        lambda x, w: lax.while_loop(
            lambda c: c[0] < 9, lambda c: (c[0] + x @ x, c[1] + 1), (0.0, 0)
        ),
        lambda x, w: lax.fori_loop(0, jnp.int32(3), lambda i, c: (c[1], c[0] + x), (w[0], w[1])),
        lambda x, w: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x) + jnp.cumsum(x),
        lambda x, w: (w, 1.0, jnp.real(jnp.exp(1j * x))),
    ],
)
def test_it_agrees_with_vmap(fn):
    rng = np.random.default_rng(0)
    x, w = jnp.array(rng.normal(size=(3, 5))), jnp.array(rng.normal(size=(3, 3)))
    found = jax.jit(vectorise(fn, (True, False), 5))(x, w)
    expected = jax.jit(jax.vmap(fn, (-1, None), -1))(x, w)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-13, strict=True), found, expected
    )


def count_down(field, y):
    """Calls the field at y, y - 1, ... while they are positive."""

    def step(state):
        return state[0] - 1, state[1] + field(state[0])

    return lax.while_loop(lambda state: state[0][0] > 0, step, (y, 0 * y))[1]


DRIVERS = {
    "while": count_down,
    "cond": lambda field, y: lax.cond(y[0] > 0, field, jnp.zeros_like, y),
    "scan": lambda field, y: lax.scan(lambda x, _: (x + count_down(field, y), x), y, length=2)[0],
    "jvp": lambda field, y: jax.jvp(lambda y: count_down(field, y), (y,), (y,))[1],
}
FRAGILE = {
    "error": lambda t, y: eqx.error_if(y, y[0] <= 0, "not positive"),
    "endless": lambda t, y: lax.while_loop(lambda x: x[0] < 9, lambda x: 2 * x, y),
}


@pytest.mark.parametrize("field", FRAGILE)
@pytest.mark.parametrize("driver", DRIVERS)
def test_idle_lanes_do_not_reach_the_field(driver, field):
    function, parameters = trace(FRAGILE[field], 1, jnp.float64)

    def drive(y):
        return DRIVERS[driver](lambda y: function(0.0, y, parameters), y)

    ys = jnp.array([[-1.0, 3.5, 1.5]])
    found = jax.jit(vectorise(drive, True, 3))(ys).T
    np.testing.assert_allclose(found, lax.map(drive, ys.T), 1e-11, 1e-13)


def test_an_active_lane_still_raises():
    function, parameters = trace(FRAGILE["error"], 1, jnp.float64)
    mapped = eqx.filter_jit(vectorise(lambda y: function(0.0, y, parameters), True, 3))
    ys = jnp.array([[1.0, -1.0, 2.0]])
    mapped(ys, active=jnp.array([True, False, True]))
    with pytest.raises(eqx.EquinoxRuntimeError, match="not positive"):
        mapped(ys, active=jnp.array([True, True, False]))


def test_a_callback_sees_each_active_lane_once():
    seen = []

    def field(t, y):
        jax.debug.callback(lambda y: seen.append(float(y[0])), y, ordered=True)
        return y

    function, parameters = trace(field, 1, jnp.float64)
    mapped = vectorise(lambda y: count_down(lambda y: function(0.0, y, parameters), y), True, 3)
    jax.jit(mapped)(jnp.array([[2.5, 0.25, 9.0]]), active=jnp.array([True, True, False]))
    jax.effects_barrier()
    assert seen == [2.5, 0.25, 1.5, 0.5]
