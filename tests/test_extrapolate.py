"""`extrapolate` with a given order and exact values. See test_mixture.py for the other cases."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.sharing import slow

HS = 0.5 ** np.arange(1, 6)


@pytest.mark.parametrize(
    "method, sharpness",
    [(None, 1e-10), (gpbs.Polynomial(), 1e-10), (gpbs.Rational(), 1e-10), (gpbs.MaternGP(), 1e-2)],
)
def test_polygons_give_pi_in_any_order(method, sharpness):
    hs = 1 / np.array([6, 48, 12, 96, 24])
    perimeters = np.sin(np.pi * hs) / hs
    estimate = gpbs.extrapolate(hs, perimeters, method)
    assert abs(estimate.mean - np.pi) <= 3 * estimate.std < sharpness
    assert estimate.mean == gpbs.extrapolate(hs[::-1], perimeters[::-1], method).mean
    np.testing.assert_allclose(estimate.at(hs)[0], perimeters, rtol=1e-7)


def test_the_stated_exponent_is_used():
    compound = (1 + HS) ** (1 / HS)
    assert abs(gpbs.extrapolate(HS, compound, exponent=1).mean - np.e) < 1e-4
    assert abs(gpbs.extrapolate(HS, compound).mean - np.e) > 1e-2


@pytest.mark.parametrize("step", [1.0, 1e-3], ids=["truncation", "rounding"])
def test_the_deviation_covers_finite_differences(step):
    random = np.random.default_rng(0)
    x, h = random.uniform(-2, 2, (300, 1)), step * random.uniform(0.3, 2, (300, 1)) * HS
    tables = (np.arctan(x + h) - np.arctan(x - h)) / (2 * h)
    estimate = jax.vmap(lambda table: gpbs.extrapolate(HS, table))(tables)
    assert np.mean(np.abs(estimate.mean - 1 / (1 + x[:, 0] ** 2)) <= 2 * estimate.std) > 0.8


def test_pytrees_complex_values_and_float32():
    rows = [{"z": np.complex64(1j + h * h), "m": np.full((2, 3), 2 - h**4, np.float32)} for h in HS]
    estimate = gpbs.extrapolate(list(HS), rows)
    assert estimate.mean["z"].dtype == jnp.complex64 and estimate.std["z"].dtype == jnp.float32
    np.testing.assert_allclose(estimate.mean["z"], 1j, atol=1e-6)
    np.testing.assert_allclose(estimate.mean["m"], np.full((2, 3), 2), atol=1e-6)
    assert estimate.at(np.ones((4, 1)))[1]["m"].shape == (4, 1, 2, 3)


@slow
@pytest.mark.parametrize("method", [None, gpbs.Polynomial(), gpbs.Rational(), gpbs.MaternGP()])
def test_no_product_is_left_to_an_accelerators_default_precision(method):
    def results(values):
        integral = gpbs.integrate(lambda x, v: jnp.exp(v[0] * x), 0, 1, values, method=method)
        return gpbs.extrapolate(HS, values, method).mean + integral.value

    traced = jax.jit(jax.value_and_grad(results)).trace(np.float32(HS))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general .*", text)
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)


def test_the_gradient_is_richardsons_weights():
    weights = jax.grad(lambda v: gpbs.extrapolate([1, 0.5], v).mean)(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(weights, [-1 / 3, 4 / 3])


@pytest.mark.parametrize(
    "hs, values, message",
    [
        ([1], [1], "at least two"),
        ([1, 1], [1, 2], "duplicate"),
        ([1, 0], [1, 2], "positive"),
        ([1, np.nan], [1, 2], "positive"),
        ([1, 0.5], [1, 2, 3], "one row for each"),
    ],
)
def test_bad_tables_are_explained(hs, values, message):
    with pytest.raises(ValueError, match=message):
        gpbs.extrapolate(hs, values)


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="exponent"):
        gpbs.extrapolate(HS, HS, exponent=0)
    with pytest.raises(TypeError, match="method"):
        gpbs.extrapolate(HS, HS, gpbs.Polynomial)


def test_a_traced_bad_table_gives_nan():
    tables = jnp.array([[1, 0.5], [1, 1], [1, -1]])
    means = jax.vmap(lambda hs: gpbs.extrapolate(hs, jnp.array([2, 1.25])).mean)(tables)
    np.testing.assert_allclose(means, [1, np.nan, np.nan])
