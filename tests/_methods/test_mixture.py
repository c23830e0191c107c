"""`extrapolate` with an order or a noise that it must learn."""

import functools

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import gpbs_jax as gpbs
from benchmarks import tables
from gpbs_jax._methods.mixture import Models, ScaledComponent, solve_least_squares
from tests.problems import optimised
from tests.sharing import slow

HS = 0.5 / 2.0 ** np.arange(6)
NOISY = "monte_carlo", "noisy_slope"
learn = functools.partial(gpbs.extrapolate, exponent=None)


def test_the_least_squares_solution_is_the_gaussian_posterior():
    rng = np.random.default_rng(0)
    table = ScaledComponent(np.log(HS / HS[0]), rng.normal(size=6), rng.uniform(1, 2, 6), 0.0)
    models = Models(*np.array([[1.3, 0.5, 2, -0.5, -3], [0.7, 0, 0, -1, -2]]).T)
    found, at = solve_least_squares(table, models), models.features(np.array([-0.3]))[:, 0]
    for i in range(2):
        features = np.array(models.features(table.log_x))[..., i]
        # A flat prior on the constant is the limit of a wide one.
        wide, noise = 1e7, table.noise * np.exp(models.log_ratio[i])
        gram = wide + features.T @ features + np.diag(noise**2)
        cross, weights = wide + at[:, i] @ features, np.linalg.solve(gram, table.values)
        variance = wide + at[:, i] @ at[:, i] - cross @ np.linalg.solve(gram, cross)
        volume = (np.linalg.slogdet(gram)[1] - np.log(wide)) / 2
        expected = cross @ weights, variance, table.values @ weights, volume
        ours = np.array([*found.predict(at), found.misfit, found.log_volume])[:, i]
        np.testing.assert_allclose(ours, expected, rtol=1e-4)


@optimised
def learnt_limit(hs, values, options):
    estimate = learn(hs, values, **options)
    return estimate.mean, estimate.std


@slow
@pytest.mark.parametrize("family", tables.TUNED_ON + tables.LEFT_OUT, ids=lambda fn: fn.__name__)
def test_error_bars_on_real_tables(family):
    rng = np.random.default_rng(1)
    hs, values, limits, noise = map(
        np.array,
        zip(*(family(rng) for _ in range(12 if family.__name__ in NOISY else 20)), strict=True),
    )
    rows = zip(values, noise, strict=True)
    mean, std = np.array(
        [learnt_limit(hs[0], v, {"noise": s} if s.any() else {}) for v, s in rows]
    ).T
    errors, finest = np.abs(mean - limits), np.abs(values[:, -1] - limits)
    assert np.mean(errors <= 2 * std) >= 0.9 and np.median(std / errors) < 15
    assert np.median(finest) > (1 if noise.any() else 200) * np.median(errors)


def test_each_component_has_its_own_order_and_predictions():
    def table(h):
        return {
            "a": 1 + h ** (4 / 3) / (1 + h / 3),
            "b": np.stack([np.cos(h) * (2 + 1j), 3 + 0 * h], -1),
        }

    estimate = learn(HS[::-1], table(HS[::-1]))
    for h, (mean, std) in [(0.0, (estimate.mean, estimate.std)), (0.004, estimate.at(0.004))]:
        for name, truth in table(np.array(h)).items():
            assert np.all(np.abs(mean[name] - truth) <= 2 * std[name]) and np.all(std[name] < 1e-5)
    orders = estimate.hyperparameters["exponent"]
    np.testing.assert_allclose([orders[0], orders[1], estimate.exponent], [4 / 3, 2, 2], atol=1e-3)
    assert gpbs.extrapolate(HS, HS).exponent == 2


@slow
@pytest.mark.parametrize("exponent", [2, None])
def test_noise_is_learnt_or_weighed(exponent):
    hs, rng = np.linspace(1, 0.1, 24), np.random.default_rng(0)
    values = 5 + hs**2 + 1e-3 * rng.normal(size=24)
    learnt = gpbs.extrapolate(hs, values, exponent=exponent, noise=None)
    assert abs(learnt.mean - 5) < 2 * learnt.std < 0.01 and abs(learnt.exponent - 2) < 0.02
    assert 0.5e-3 < learnt.hyperparameters["noise"][0] < 2e-3

    values[-1], noise = 6, np.append(np.full(23, 1e-3), 1)
    given = gpbs.extrapolate(hs[::-1], values[::-1], exponent=exponent, noise=noise[::-1])
    assert abs(given.mean - 5) < 2 * given.std < 0.01


@slow
@pytest.mark.parametrize(
    "options",
    [{"exponent": None}, {"exponent": 1.5, "noise": None}, {"exponent": None, "noise": 1e-3}],
)
def test_derivatives_in_the_values(options):
    def limit(values):
        return gpbs.extrapolate(HS, values, **options).mean

    values = 1 + HS**1.5 * np.exp(HS) + 1e-5 * np.sin(np.arange(6))
    slopes, steps = jax.jit(jax.grad(limit))(values), 1e-8 * np.eye(6)
    tables = np.vstack([values + steps, values - steps, values])
    *moved, own = map(optimised(limit), tables)
    np.testing.assert_allclose(slopes, np.subtract(moved[:6], moved[6:]) / 2e-8, atol=5e-3)
    np.testing.assert_allclose([slopes.sum(), slopes @ values], [1, own], atol=2e-3)


@slow
def test_a_table_that_does_not_converge_gets_no_tight_bar():
    for values in (np.log(HS), 1 / HS, HS**-0.2 + HS, np.log(HS) ** 2):
        assert learn(HS, values).std == np.inf
    for values in [
        np.sin(1 / HS),
        (-1.0) ** np.arange(6),
        *np.random.default_rng(0).normal(size=(9, 6)),
    ]:
        assert learn(HS, values).std == np.inf
    assert np.isnan(learn(HS, np.append(HS[1:], np.nan)).std)


@slow
def test_a_given_order_or_noise_that_is_wrong_gets_no_tight_bar():
    rough = 1 + HS**2 + 0.01 * np.random.default_rng(0).normal(size=6)
    for noise in (1e-9, 1e-3):
        for values in (np.log(HS), 1 / HS):
            assert gpbs.extrapolate(HS, values, noise=noise).std > abs(values[-1] - values[-2]) / 2
        for values in (rough, 1 + HS**0.5):
            estimate = gpbs.extrapolate(HS, values, noise=noise)
            assert abs(estimate.mean - 1) < 4 * estimate.std
            np.testing.assert_allclose(estimate.at(0.0)[1], estimate.std)


@slow
def test_short_tables():
    three = learn(HS[:3], 1 + HS[:3] ** 1.7)
    assert three.std == np.inf and abs(three.mean - 1) < HS[2] ** 1.7 / 4
    assert learn(HS[:4], 1 + HS[:4], noise=None).std == np.inf
    two = gpbs.extrapolate(HS[:2], 1 + HS[:2] ** 2, noise=0.01)
    assert abs(two.mean - 1) < two.std < 1


def test_float32_in_any_unit():
    for unit in np.float32([1e-20, 1, 1e20]):
        estimate = learn(np.float32(1e-6 * HS), unit * np.float32(1 + HS**0.8 * np.exp(HS)))
        assert estimate.mean.dtype == np.float32
        assert abs(estimate.mean / unit - 1) < 2 * estimate.std / unit < 0.01


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (2, {"exponent": None}, "three rows"),
        (6, {"noise": -1}, "not negative"),
        (6, {"noise": np.nan}, "finite"),
        (6, {"noise": [1, 2]}, "each of the 6"),
        (6, {"noise": 1, "method": gpbs.Polynomial()}, "default method"),
        (6, {"exponent": None, "method": gpbs.MaternGP()}, "default method"),
    ],
)
def test_what_is_refused(rows, options, words):
    with pytest.raises(ValueError, match=words):
        gpbs.extrapolate(HS[:rows], HS[:rows], **options)


def test_a_traced_noise_may_be_zero_but_not_negative():
    means = jax.jit(jax.vmap(lambda s: gpbs.extrapolate(HS, jnp.cos(HS), noise=s).mean))
    np.testing.assert_allclose(means(np.array([0.0, -1])), [1, np.nan], atol=1e-12)


@slow
def test_the_plot_names_the_order():
    matplotlib.use("agg")
    from gpbs_jax import plot

    axes = plot.extrapolation(learn(HS, 1 + HS**1.5 * np.exp(HS)))
    assert "order 1.5" in axes.get_legend().get_texts()[0].get_text()
    hs, curve = axes.lines[0].get_data()
    np.testing.assert_allclose(curve, 1 + hs**1.5 * np.exp(hs), atol=1e-4)
