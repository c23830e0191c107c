"""The power-series GP, against the same GP solved by its Gram matrix in 120-digit arithmetic."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import gpbs_jax as gpbs
from gpbs_jax._methods import power_series as gp

HS = 1 / np.arange(1.0, 7)
VALUES = 1 / (1 + 0.4 * HS**2) + np.sin(HS**2)
# A prior variance on the constant d_0 that is large enough to stand for a flat prior.
FLAT = mp.mpf(10) ** 40


def dense_gp(scale, rate, at):
    """The posterior mean and deviation at h = `at`, and the log marginal likelihood."""
    with mp.workdps(120):
        x = [mp.mpf(h) ** 2 for h in HS]

        def kernel(a, b):
            terms = (
                mp.mpf(rate) ** (2 * j) * mp.fprod((a - xi) * (b - xi) for xi in x[:j])
                for j in range(1, len(x) + 1)
            )
            return FLAT + mp.mpf(scale) ** 2 * mp.fsum(terms)

        gram, y = mp.matrix([[kernel(a, b) for a in x] for b in x]), mp.matrix(VALUES.tolist())
        at = mp.mpf(at) ** 2
        cross = mp.matrix([kernel(at, b) for b in x])
        weights = mp.lu_solve(gram, cross)
        fit = (y.T * mp.lu_solve(gram, y))[0]
        likelihood = -(fit + mp.log(mp.det(2 * mp.pi * gram))) / 2
        # Take out the flat term, and change variables from the values to their differences.
        likelihood += mp.log(2 * mp.pi * FLAT) / 2
        likelihood += mp.fsum(mp.log(abs(a - b)) for i, a in enumerate(x) for b in x[:i])
        std = mp.sqrt(kernel(at, at) - (weights.T * cross)[0])
        return float((weights.T * y)[0]), float(std), float(likelihood)


def squares():
    """The squared divided differences d_1^2, ..., d_5^2 of the table."""
    return gp.divided_differences(jnp.array(HS**2), jnp.array(VALUES)[:, None])[1:, 0] ** 2


@pytest.mark.parametrize("h", [0.0, 0.1, 0.7])
def test_the_posterior_is_that_of_a_dense_gp(h):
    posterior = gpbs.PowerSeriesGP().fit(jnp.array(HS), jnp.array(VALUES)[:, None], 2)
    fitted = posterior.hyperparameters
    mean, std, _ = dense_gp(float(fitted["scale"][0]), float(fitted["rate"]), h)
    np.testing.assert_allclose(np.ravel(posterior.at(jnp.array(h))), [mean, std], rtol=1e-11)


@pytest.mark.parametrize("rate", [0.1, 0.5, 3.0])
def test_the_likelihood_is_that_of_a_dense_gp(rate):
    scale = float(jnp.sqrt(gp.scale_squared(squares(), 5, jnp.log(rate))))
    likelihood = dense_gp(scale, rate, 0)[2]
    assert gp.log_likelihood(jnp.log(rate), squares(), 5) == pytest.approx(likelihood, abs=1e-8)
    assert all(dense_gp(scale * x, rate, 0)[2] < likelihood for x in (0.99, 1.01))


def test_the_ascent_climbs_to_the_maximum():
    fit, likelihood = jax.jit(gp.fit_log_rate), jax.jit(gp.log_likelihood)
    rng = np.random.default_rng(0)
    for _ in range(30):
        data = jnp.array((rng.normal(size=6) * rng.uniform(0.05, 3) ** np.arange(1, 7)) ** 2)
        best = minimize_scalar(
            lambda x, data=data: -float(likelihood(jnp.array(x), data, 6)),
            bounds=(-7, 3),
            options={"xatol": 1e-9},
        )
        heights = [float(likelihood(fit(data, 6, steps), data, 6)) for steps in (0, 1, 2, 200)]
        assert heights[0] < heights[1] <= heights[2] + 1e-12
        assert heights[3] == pytest.approx(-best.fun, abs=1e-9)


def test_a_segment_gets_the_posterior_of_a_dense_gp():
    table = jnp.array(VALUES)[:, None]
    attempt = gp.assess(table, jnp.int32(6), 1, lambda mean: jnp.full(1, 1e-7))
    log_rate = gp.fit_log_rate(squares(), 5, steps=2)
    scale = float(jnp.sqrt(gp.scale_squared(squares(), 5, log_rate)))
    mean, std, _ = dense_gp(scale, float(jnp.exp(log_rate)), 0)
    np.testing.assert_allclose(attempt.mean, mean, rtol=1e-13)
    # A segment's deviation is calibrated by the factor 4 k, and here k = 6.
    np.testing.assert_allclose(attempt.std, 24 * std, rtol=1e-4)
    np.testing.assert_allclose(attempt.error, attempt.std[0] / 1e-7, rtol=1e-5)
