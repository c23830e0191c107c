import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpbs_jax._rules import linear


@jax.jit
def solve(jacobian, h, b):
    return linear.factorise(jacobian, h).solve(b)


@pytest.mark.parametrize("size", [1, 2, 7, linear.MOST_IN_LANES + 1])
def test_each_lane_pivots_for_itself(size):
    rng = np.random.default_rng(size)
    matrices, b = rng.normal(size=(20, size, size)), rng.normal(size=(20, size, 2))
    if size > 1:
        matrices[::2, 0, 0] = 0
    matrices[0, -1] = 0
    jacobians = np.moveaxis(2 * (np.eye(size) - matrices), 0, -1)
    found = np.transpose(solve(jacobians, jnp.full(20, 0.5), b.T))
    is_positive = np.linalg.det(matrices) > 0
    assert 0 < is_positive.sum() < 19 and np.all(np.isnan(found[~is_positive]))
    expected = np.linalg.solve(matrices[is_positive], b[is_positive])
    np.testing.assert_allclose(found[is_positive], expected, rtol=1e-9, atol=1e-11)
