"""The trapezoid rules that the quadrature extrapolates."""

import jax
import jax.numpy as jnp
import numpy as np

from gpbs_jax._quadrature.rule import Trapezoid, trapezoid_weights


def reference(n):
    x = np.linspace(0, 1, n + 1)
    return np.trapezoid(np.exp(x), x)


def test_shared_samples_hold_every_rule():
    counts = (1, 4, 5, 12, 60)
    levels = trapezoid_weights(60, counts) @ np.exp(np.linspace(0, 1, 61))
    np.testing.assert_allclose(levels, [reference(n) for n in counts], rtol=1e-15)


def test_traced_counts_across_batch_boundaries():
    rule = Trapezoid(lambda s: jnp.exp(s)[:, None], (jnp.ones(1), jnp.exp(jnp.ones(1))))
    counts = np.array([1, 2, 32, 33, 34, 65, 1000])
    levels = jax.jit(jax.vmap(rule))(counts)[:, 0]
    np.testing.assert_allclose(levels, [reference(n) for n in counts], rtol=1e-14)
