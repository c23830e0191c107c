import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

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
