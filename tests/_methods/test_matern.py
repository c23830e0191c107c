"""The Matern GP: its algebra against scikit-learn, and its choice of levels against the paper."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

import gpbs_jax as gpbs
from gpbs_jax._methods import matern as gp
from tests.sharing import slow

NUS = [0.5, 1.5, 2.5, math.inf]
H = 1 / np.array([1.0, 2, 3, 4, 5, 7])
JITTER = gp.jitter(np.dtype(np.float64))
PAPER_INTEGRAL = 0.18930213168778384
FROM_FOUR = gpbs.MaternGP(initial_levels=(1, 2, 3, 4))


def paper(x, _):
    return jnp.exp(-((x - 0.35) ** 2) / 0.02) - jnp.sin(10 * x) / 3


def inspect(atol, method=FROM_FOUR):
    return gpbs.inspect_segment(gpbs.integrate, paper, 0, 1, rtol=0, atol=atol, method=method)


def paper_table():
    """The trapezoid rule on the paper's integrand at the steps H, less its finest value."""
    grids = [np.linspace(0, 1, round(1 / h) + 1) for h in H]
    levels = [
        np.trapezoid(np.exp(-((x - 0.35) ** 2) / 0.02) - np.sin(10 * x) / 3, x) for x in grids
    ]
    return np.array(levels) - levels[-1]


def as_data(residuals, padding=0):
    return gp.Observations(
        jnp.pad(H, (0, padding), constant_values=1),
        jnp.pad(residuals[:, None], ((0, padding), (0, 0))),
        jnp.arange(len(H) + padding) < len(H),
    )


@pytest.mark.parametrize("nu", NUS)
def test_posterior_and_likelihood_match_scikit_learn(nu):
    residuals, length, at = paper_table(), 0.2, np.array([0, 0.05, 0.17, 0.4, 0.8])
    data, log_length = as_data(residuals, padding=3), jnp.log(length)
    fit = jax.jit(gp.factorise, static_argnums=0)(nu, log_length, data)
    posterior = gp.MaternPosterior(nu, data, log_length, fit, jnp.zeros(1), jnp.ones(()))
    mean, std_per_scale = jax.jit(gp.MaternPosterior.predict)(posterior, at)

    variance = float(fit.scale[0]) ** 2
    kernel = ConstantKernel(variance) * Matern(length, nu=nu)
    reference = GaussianProcessRegressor(kernel, alpha=JITTER * variance, optimizer=None)
    reference.fit(H[:, None], residuals)
    expected_mean, expected_std = reference.predict(at[:, None], return_std=True)
    np.testing.assert_allclose(mean[:, 0], expected_mean, rtol=1e-8, atol=1e-15)
    np.testing.assert_allclose(std_per_scale * fit.scale[0], expected_std, rtol=1e-6)
    likelihood = jax.jit(gp.log_likelihood, static_argnums=1)(log_length, nu, data)
    np.testing.assert_allclose(likelihood, reference.log_marginal_likelihood(), rtol=1e-9)


@slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("nu", NUS)
def test_ascent_reaches_the_optimum_of_scikit_learn(nu):
    @jax.jit
    def fit(data):
        log_length = gp.fit_log_length(nu, data)
        return log_length, gp.factorise(nu, log_length, data).scale

    random = np.random.default_rng(0)
    for residuals in [paper_table(), *(np.sin(w * H + 1) for w in random.uniform(5, 15, 3))]:
        kernel = ConstantKernel(1.0) * Matern(0.3, (1e-3, 1e3), nu=nu)
        reference = GaussianProcessRegressor(
            kernel, alpha=1e-14, n_restarts_optimizer=5, random_state=0
        ).fit(H[:, None], residuals)
        log_length, scale = fit(as_data(residuals))
        ours = reference.log_marginal_likelihood(np.array([2 * np.log(scale[0]), log_length]))
        assert ours > reference.log_marginal_likelihood() - 1e-3


def test_the_papers_two_iterations():
    seen = inspect(0.1)
    assert seen.counts[: seen.levels].tolist() == [1, 2, 3, 4, 5, 7]
    assert seen.accepted and abs(seen.mean - PAPER_INTEGRAL) < seen.std < 0.1


def test_a_level_goes_where_scikit_learn_has_gamma_times_the_deviation():
    seen = inspect(1e-3)
    k = int(seen.levels) - 1
    before = seen.estimate(k)
    fitted = {name: float(np.squeeze(x)) for name, x in before.hyperparameters.items()}
    kernel = ConstantKernel(fitted["scale"] ** 2) * Matern(fitted["length"], nu=1.5)
    reference = GaussianProcessRegressor(kernel, alpha=1e-16, optimizer=None)
    reference.fit(np.asarray(before.hs)[:, None], before.values - before.values[-1])
    _, std = reference.predict([[0], [1 / int(seen.counts[k])]], return_std=True)
    assert std[1] / std[0] == pytest.approx(0.5, abs=0.02)
    # Both the deviation and the change made by the last level are within the tolerance.
    assert seen.std <= 1e-3 and abs(seen.mean - before.mean) <= 1e-3


def test_the_cap_rejects_the_segment():
    seen = inspect(1e-9)
    assert not seen.accepted and seen.counts.max() == FROM_FOUR.max_substeps


@pytest.mark.parametrize("prior_mean, expected", [("zero", 0), ("average", 4), ("last", 3)])
def test_far_from_the_data_the_posterior_is_the_prior_mean(prior_mean, expected):
    estimate = gpbs.extrapolate([0.25, 1, 0.5], [3, 2, 7], gpbs.MaternGP(prior_mean=prior_mean))
    mean, _ = estimate.at([0.5, 1e6])
    np.testing.assert_allclose(mean, [7, expected], atol=1e-9)


@slow
def test_orbits_in_a_batch_and_an_unreachable_tolerance():
    def orbit(tol):
        return gpbs.solve_second_order(
            lambda t, q, _: -q / jnp.sum(q * q) ** 1.5,
            [1, 0],
            [0, 0.1],
            [0, 2 * np.pi / 1.99**1.5],
            rtol=tol,
            atol=tol,
            method=gpbs.MaternGP(),
            error_bars=False,
        )

    solution = jax.jit(jax.vmap(orbit))(jnp.array([1e-5, 1e-7, 1e-18]))
    errors = np.max(np.abs(solution.ys[0][:, -1] - np.array([[1, 0]])), axis=1)
    assert solution.success.tolist() == [True, True, False]
    assert errors[0] < 1e-3 and errors[1] < 1e-5 and np.isnan(errors[2])
    assert solution.stats.num_evaluations[2] < 1000


def test_first_order_in_float32():
    method = gpbs.MaternGP(math.inf, "average", 0.3, max_levels=8)
    solution = gpbs.solve(
        lambda t, y, _: -(y**3) / 2, jnp.float32(1), [0, 20], method=method, error_bars=False
    )
    assert solution.ys.dtype == jnp.float32
    assert solution.ys[-1] == pytest.approx(21**-0.5, abs=1e-5)


@pytest.mark.parametrize(
    "name, value",
    [
        ("nu", 2),
        ("prior_mean", "median"),
        ("gamma", 1.5),
        ("gamma", 0),
        ("gamma", math.nan),
        ("initial_levels", (2, 2)),
        ("initial_levels", (1,)),
        ("initial_levels", (0.5, 1)),
        ("max_levels", 2),
        ("max_substeps", 1),
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        gpbs.MaternGP(**{name: value})


def test_equal_options_hash_alike():
    assert hash(gpbs.MaternGP(initial_levels=[1, 2, 3, 4])) == hash(FROM_FOUR)
