import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from gpbs_jax._backend.linalg import MAX_ELEMENTWISE
from gpbs_jax._backend.vectorise import vectorise
from gpbs_jax._schemes import stiff

SIZES = [1, 2, 7, 12, MAX_ELEMENTWISE + 1]


@jax.jit
def solve(jacobian, longest, h, y, b):
    """Solve (I - h J) x = b for the columns of b, with one member in each lane."""

    def one(jacobian, y, b):
        return stiff.Resolvent.of(jacobian, longest, y).solver(h)(b.T).T

    in_lanes = (jnp.moveaxis(x, 0, -1) for x in (jacobian, y, b))
    return jnp.moveaxis(vectorise(one, True, len(y))(*in_lanes), -1, 0)


@pytest.mark.parametrize("size", SIZES)
def test_each_lane_pivots_for_itself(size):
    rng = np.random.default_rng(size)
    matrices, b = rng.normal(size=(40, size, size)), rng.normal(size=(40, size, 2))
    if size > 1:
        matrices[::2, 0, 0] = 0
    matrices[0, -1] = 0
    jacobians = 2 * (np.eye(size) - matrices)
    found = solve(jacobians, 0.5, 0.5, np.ones((40, size)), b)
    shifted = np.eye(size) - 0.5 * stiff._SHIFT * jacobians
    determinants = np.linalg.det(matrices), np.linalg.det(shifted)
    is_positive, is_negative = np.minimum(*determinants) > 0, np.minimum(*determinants) < 0
    assert 0 < is_positive.sum() < 39 and np.all(np.isnan(found[is_negative]))
    assert not np.any(np.abs(found[0]) < 1e9)
    expected = np.linalg.solve(matrices[is_positive], b[is_positive])
    np.testing.assert_allclose(found[is_positive], expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("size", SIZES[2:])
def test_every_component_keeps_its_digits_in_any_units(size):
    """Chains of first-order reactions, with rates over fifteen decades."""
    rng = np.random.default_rng(size)
    rates = np.tril(10 ** rng.uniform(-4, 11, (40, size, size)), -1)
    rates *= rng.uniform(size=rates.shape) < 0.3
    order, units = rng.permutation(size), 10 ** rng.uniform(-9, 9, (40, size))
    jacobians = (rates - np.eye(size) * rates.sum(1)[:, None])[:, order][:, :, order]
    jacobians *= units[:, :, None] / units[:, None]
    found = solve(jacobians, 1.0, 0.1, units, np.stack([units] * 2, -1))[..., 0]
    with mpmath.workdps(80):
        for jacobian, b, x in zip(jacobians[:4], units, found, strict=False):
            matrix = mpmath.eye(size) - mpmath.matrix(jacobian.tolist()) * 0.1
            np.testing.assert_allclose(x, list(map(float, mpmath.lu_solve(matrix, b))), rtol=1e-12)
