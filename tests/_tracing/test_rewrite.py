import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpbs_jax._tracing.rewrite import evaluate

X = jnp.array([0.0, 0.3, 2.0, 7.0, 1.0, 4.0])


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x**1.5 + x**2.0 + (x + 1) ** -0.5,
        lambda x: x @ x,
        lambda x: x.reshape(2, 3) @ x.reshape(3, 2),
        lambda x: jnp.einsum("ij,ij->j", x.reshape(2, 3), x[::-1].reshape(2, 3)),
        lambda x: jnp.einsum("bi,bj->bij", x.reshape(2, 3), x[:4].reshape(2, 2)),
    ],
)
def test_replacements_keep_values_and_derivatives(fn):
    closed = jax.make_jaxpr(fn)(X)

    def rewritten(x):
        return evaluate(closed.jaxpr, closed.consts, x)[0]

    text = str(jax.make_jaxpr(rewritten)(X))
    assert "dot_general" not in text and " pow " not in text
    np.testing.assert_allclose(rewritten(X), fn(X), rtol=1e-15)
    np.testing.assert_allclose(jax.jacrev(rewritten)(X), jax.jacrev(fn)(X), rtol=1e-14)
