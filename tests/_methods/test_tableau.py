"""The classical methods, `Polynomial` and `Rational`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BarycentricInterpolator

import gpbs_jax as gpbs
from gpbs_jax._methods.tableau import substep_counts
from tests.sharing import slow

ALGORITHM_2 = gpbs.Polynomial(sequence="deuflhard", levels=8, control="halving")


def kepler(t, q, args):
    return -q / jnp.sum(q * q) ** 1.5


@pytest.mark.parametrize(
    "sequence, expected",
    [
        ("harmonic", [1, 2, 3, 4, 5, 6, 7]),
        ("deuflhard", [2, 4, 6, 8, 10, 12, 14]),
        ("bulirsch", [2, 4, 6, 8, 12, 16, 24]),
        ("romberg", [2, 4, 8, 16, 32, 64, 128]),
    ],
)
def test_sequences(sequence, expected):
    assert substep_counts(sequence, 7, stride=1).tolist() == expected
    assert np.all(substep_counts(sequence, 7, stride=2) % 2 == 0)


def test_neville_matches_scipy():
    hs, at = 1 / np.arange(1.0, 7), np.array([0, 0.3, 0.9])
    values = np.random.default_rng(0).normal(size=6)
    mean, _ = gpbs.extrapolate(hs, values, gpbs.Polynomial()).at(at)
    np.testing.assert_allclose(mean, BarycentricInterpolator(hs**2, values)(at**2), rtol=1e-10)


def test_rational_is_exact_on_rational_functions():
    def exact(h):
        return (2 + h**2 - 3 * h**4) / (1 + 25 * h**2 + h**4)

    hs, at = 1 / np.arange(1.0, 6) - 0.05, np.array([0, 0.4])
    mean, _ = gpbs.extrapolate(hs, exact(hs), gpbs.Rational()).at(at)
    np.testing.assert_allclose(mean, exact(at), rtol=1e-11)


def test_rational_survives_zeros_and_constants():
    hs = 1 / np.arange(1.0, 6)
    table = np.stack([0 * hs, 0 * hs + 3, 1 - hs**2, 0.25 - hs**2], axis=1)
    estimate = gpbs.extrapolate(hs, table, gpbs.Rational())
    assert np.all(np.abs(estimate.mean - np.array([0, 3, 1, 0.25])) <= 3 * estimate.std + 1e-14)


def test_a_series_stalls_on_noise_but_not_on_its_last_digits():
    """The controller lengthens a stalled segment, so a false stall would step across kinks."""

    class Rule:
        stride, exponent = 1, 2

        def __init__(self, noise):
            self.noise = noise

        def __call__(self, n):
            return jnp.atleast_1d(1 + 1 / jnp.float64(n) ** 2 + self.noise * (-1.0) ** n)

    class Tolerance:
        relative = requested_rtol = jnp.asarray(1e-6)

        def level_noise(self):
            return None

        def __call__(self, value):
            return 1e-6 * value

    attempts = jax.vmap(lambda noise: gpbs.Polynomial(levels=6).converge(Rule(noise), Tolerance()))
    assert attempts(np.array([0, 1e-14, 1e-7])).has_stalled.tolist() == [False, False, True]


def test_algorithm_2_stops_at_the_first_agreement():
    seen = gpbs.inspect_segment(
        gpbs.integrate, lambda x, _: jnp.exp(x), 0, 1, rtol=0, atol=1e-9, method=ALGORITHM_2
    )
    k = int(seen.levels)
    assert seen.counts[:k].tolist() == list(range(2, 2 * k + 1, 2))
    x, values = 1 / np.asarray(seen.counts[:k], float) ** 2, np.asarray(seen.values[:k])
    estimates = [
        values[0],
        *(BarycentricInterpolator(x[:i], values[:i])(0) for i in range(2, k + 1)),
    ]
    changes = np.abs(np.diff(estimates))
    assert changes[-1] < 1e-9 < np.min(changes[:-1])
    assert seen.mean == pytest.approx(np.e - 1, abs=1e-9)


@slow
@pytest.mark.parametrize("method", [gpbs.Polynomial(), gpbs.Rational("bulirsch"), ALGORITHM_2])
def test_the_papers_orbit_closes_as_the_tolerance_asks(method):
    tolerances = jnp.array([1e-5, 1e-8, 1e-11, 1e-18])

    def orbit(tol):
        ts = [0, 2 * np.pi / 1.99**1.5]
        return gpbs.solve_second_order(
            kepler, [1, 0], [0, 0.1], ts, rtol=tol, atol=tol, method=method, error_bars=False
        )

    solution = jax.jit(jax.vmap(orbit))(tolerances)
    errors = np.max(np.abs(solution.ys[0][:, -1] - np.array([[1, 0]])), axis=1)
    assert np.all(solution.success) and np.all(solution.stats.num_steps < 1000)
    assert np.all(errors < 100 * np.maximum(tolerances, 1e-13))


@pytest.mark.parametrize("method", [gpbs.Polynomial("romberg", levels=3), gpbs.Rational()])
def test_first_order_in_float32(method):
    solution = gpbs.solve(
        lambda t, y, _: y * jnp.cos(t), jnp.float32(1), [0, 20], method=method, error_bars=False
    )
    assert solution.ys.dtype == jnp.float32
    assert solution.ys[-1] == pytest.approx(np.exp(np.sin(20)), rel=1e-4)


@pytest.mark.parametrize("method", [gpbs.Polynomial, gpbs.Rational])
@pytest.mark.parametrize(
    "name, value", [("sequence", "prime"), ("levels", 1), ("levels", 2.5), ("control", "pid")]
)
def test_bad_options_are_named(method, name, value):
    with pytest.raises(ValueError, match=name):
        method(**{name: value})
