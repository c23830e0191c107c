import jax
import jax.numpy as jnp
import numpy as np

import gpbs_jax as gpbs


def test_only_hopeless_stiffness_ends_early():
    def solve(rate, fading, until, end):
        def field(t, y, args):
            now = jnp.where(t < until, rate * jnp.exp(-fading * t), 1)
            return -now * (y - 2 - jnp.sin(t)) + jnp.cos(t)

        return gpbs.solve(field, 2, jnp.stack([0, end]), rtol=1e-6, atol=1e-6, error_bars=False)

    hopeless = [(1e8, 0, np.inf, 10), (1e7, 0, np.inf, 10), (1e5, 0, np.inf, 1e3)]
    mild = [(1e4, 0, np.inf, 20), (1e5, 1, np.inf, 100), (1e5, 0, 0.2, 30)]
    cases = np.array(hopeless + mild)
    sol = jax.jit(jax.vmap(solve))(*cases.T)
    assert np.all(sol.status[:3] == gpbs.Status.STIFF) and np.all(sol.stats.num_steps[:3] < 6000)
    assert "stiff=True" in gpbs.Status.STIFF.message
    assert np.all(sol.success[3:]) and np.all(sol.stats.num_steps[3:] > 3000)
    np.testing.assert_allclose(sol.ys[3:, 1], 2 + np.sin(cases[3:, 3]), atol=1e-4)
