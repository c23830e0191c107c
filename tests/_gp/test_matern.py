"""The Matern GP against scikit-learn."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from gpbs_jax._gp import matern as gp
from tests.sharing import slow

NUS = [0.5, 1.5, 2.5, math.inf]
H = 1 / np.array([1.0, 2, 3, 4, 5, 7])
JITTER = gp.jitter(np.dtype(np.float64))


def paper_table():
    grids = [np.linspace(0, 1, round(1 / h) + 1) for h in H]
    levels = [
        np.trapezoid(np.exp(-((x - 0.35) ** 2) / 0.02) - np.sin(10 * x) / 3, x) for x in grids
    ]
    return np.array(levels) - levels[-1]


def as_data(residuals, padding=0):
    return gp.Data(
        jnp.pad(H, (0, padding), constant_values=1),
        jnp.pad(residuals[:, None], ((0, padding), (0, 0))),
        jnp.arange(len(H) + padding) < len(H),
    )


@pytest.mark.parametrize("nu", NUS)
def test_posterior_and_likelihood_match_scikit_learn(nu):
    residuals, length, at = paper_table(), 0.2, np.array([0, 0.05, 0.17, 0.4, 0.8])
    data, log_length = as_data(residuals, padding=3), jnp.log(length)
    fit = jax.jit(gp.condition, static_argnums=0)(nu, log_length, data)
    mean, spread = jax.jit(gp.predict, static_argnums=0)(nu, log_length, data, fit, at)

    variance = float(fit.scale[0]) ** 2
    kernel = ConstantKernel(variance) * Matern(length, nu=nu)
    reference = GaussianProcessRegressor(kernel, alpha=JITTER * variance, optimizer=None)
    reference.fit(H[:, None], residuals)
    expected_mean, expected_std = reference.predict(at[:, None], return_std=True)
    np.testing.assert_allclose(mean[:, 0], expected_mean, rtol=1e-8, atol=1e-15)
    np.testing.assert_allclose(spread * fit.scale[0], expected_std, rtol=1e-6)
    likelihood = jax.jit(gp.log_likelihood, static_argnums=1)(log_length, nu, data)
    np.testing.assert_allclose(likelihood, reference.log_marginal_likelihood(), rtol=1e-9)


@slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("nu", NUS)
def test_ascent_reaches_the_optimum_of_scikit_learn(nu):
    @jax.jit
    def fit(data):
        log_length = gp.fit_log_length(nu, data)
        return log_length, gp.condition(nu, log_length, data).scale

    random = np.random.default_rng(0)
    for residuals in [paper_table(), *(np.sin(w * H + 1) for w in random.uniform(5, 15, 3))]:
        kernel = ConstantKernel(1.0) * Matern(0.3, (1e-3, 1e3), nu=nu)
        reference = GaussianProcessRegressor(
            kernel, alpha=1e-14, n_restarts_optimizer=5, random_state=0
        ).fit(H[:, None], residuals)
        log_length, scale = fit(as_data(residuals))
        ours = reference.log_marginal_likelihood(np.array([2 * np.log(scale[0]), log_length]))
        assert ours > reference.log_marginal_likelihood() - 1e-3
