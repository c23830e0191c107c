"""Derivatives are right or NaN, whatever the size and unit of a parameter."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, inf, pi, sin, sqrt
from scipy.special import ellipe, ellipk

import gpbs_jax as gpbs
from tests.sharing import slow


def radial(r, e):
    return -1 + 2 / r - (1 - e * e) / r**2


# Each is f(x, p, q).
INTEGRANDS = {
    "two waves": lambda x, p, q: 1 + p * cos(400 * x) + q * exp(x),
    "Lorentzian": lambda x, z, height: height * z / ((x - 1) ** 2 + z * z),
    "period": lambda r, e, _: 2 / sqrt(radial(r, e)),
    "action": lambda r, e, _: sqrt(radial(r, e)),
    "pendulum": lambda x, amplitude, _: 1 / sqrt(2 * (cos(x) - cos(amplitude))),
    "new singularity": lambda x, p, q: q + p / sqrt(1 - x),
    "invariant": lambda x, p, q: (
        q * exp(x) * (sin(p * x + p) ** 2 + cos(p * x + p) ** 2) * (x + p + 1) / (1 + p + x)
    ),
    "hidden": lambda x, p, a: exp(-x) + p * 4 * (x / a) ** 2 * exp(-2 * x / a) / a,
    "box": lambda x, p, _: p * ((x > 1e-6) & (x < 2e-6)),
    "oscillator": lambda x, energy, k: 1 / sqrt(energy - k * x * x),
    "decay": lambda x, k, height: height * exp(-k * x),
}

# Each row: f(x, k), (a, b, breakpoint, k), and the gradient in those four. None is not checked.
GRADIENTS = {
    "half-line": (
        lambda x, k: jnp.exp(-k * x),
        (1, np.inf, 0, 2),
        (-0.1353352832, 0, 0, -0.1015014624),
    ),
    "pole inside": (lambda x, k: jnp.log(abs(x - k)), (0, 1, 2, 0.3), (None, None, None, np.nan)),
    "trivial integrand": (lambda x, k: x**k, (0, 1, 2, 0), (None, 1, 0, -1)),
    "singular integrand": (lambda x, k: x**k, (0, 1, 2, -0.5), (None, 1, 0, -4)),
    "zero integrand": (
        lambda x, k: jnp.sin(k * jnp.cos(200 * x)),
        (0, 1, 2, 0),
        (0, 0, 0, math.sin(200) / 200),
    ),
    "NaN slope at a limit": (lambda x, k: jnp.sqrt(k * x), (0, 1, 2, 1), (0, 1, 0, 1 / 3)),
    "declared jump": (lambda x, k: jnp.where(x < k, 1.0, -2.0), (0, 1, 0.3, 0.3), (-1, -2, 3, 0)),
    "reversed jump": (lambda x, k: jnp.where(x < k, 1.0, -2.0), (1, 0, 0.3, 0.3), (2, 1, -3, 0)),
    "jump by a limit": (lambda x, k: jnp.where(x < 0.999, 0, k), (0, 1, 2, 5), (0, 5, 0, 0.001)),
    "empty": (lambda x, k: k * x, (2, 2, 0, 3), (-6, 6, 0, 0)),
    "divergent": (lambda x, k: k / x, (0, 1, 2, 1), (np.nan, np.nan, None, np.nan)),
}
# Between the turning points of an oscillator. Only the derivative along (-1, 1, 0, 1) exists.
TURNING = (lambda x, k: x * x / jnp.sqrt(k * k - x * x), (-1.3, 1.3, 5, 1.3))
INTEGRANDS |= {
    name: lambda x, k, _, f=f: f(x, k)
    for name, (f, *_) in (GRADIENTS | {"turning": TURNING}).items()
}


@jax.jit
@jax.grad
def _gradient(point, index, units, tolerance):
    limits, parameters = point

    def f(x, p):
        return jax.lax.switch(index, list(INTEGRANDS.values()), x, *(p * units))

    options = {"rtol": tolerance[0], "atol": tolerance[1], "breakpoints": limits[2:]}
    return gpbs.integrate(f, limits[0], limits[1], parameters, **options).value


def gradient(name, a, b, p, q=1, *, breakpoint=-9, units=(1, 1), rtol=1e-10, atol=1e-12):
    """The gradients of an integral in (a, b, breakpoint) and in (p, q).

    The integral is given (p, q) as one array, measured in `units`.
    """
    units = np.array(units, float)
    point = np.array([a, b, breakpoint], float), np.array([p, q]) / units
    found = _gradient(point, list(INTEGRANDS).index(name), units, np.array([rtol, atol]))
    return np.asarray(found[0]), np.asarray(found[1]) / units


def gradient_of_row(name, point):
    """The gradient in (a, b, breakpoint, k) for a row of GRADIENTS, at the default tolerances."""
    a, b, breakpoint, k = point
    limits, parameters = gradient(name, a, b, k, breakpoint=breakpoint, atol=1e-10)
    return np.append(limits, parameters[0])


@pytest.mark.parametrize("name", GRADIENTS)
def test_gradients_in_limits_breakpoints_and_parameters(name):
    _, point, exact = GRADIENTS[name]
    for found, expected in zip(gradient_of_row(name, point), exact, strict=True):
        if expected is not None:
            np.testing.assert_allclose(found, expected, atol=1e-9)


def test_singularities_that_move_with_their_limits():
    found = gradient_of_row("turning", TURNING[1])
    assert found @ np.array([-1, 1, 0, 1]) == pytest.approx(1.3 * np.pi, abs=1e-7)


@pytest.mark.parametrize("p", [0, 1e-30, 1e-10, 1e-8, 1])
def test_a_parameter_steers_the_mesh_at_any_size_and_in_any_unit(p):
    for units in 10 ** np.random.default_rng(0).uniform(-15, 15, (10, 2)):
        for rtol in (1e-5, 1e-10):
            _, found = gradient("two waves", 0, 1, p, units=units, rtol=rtol, atol=rtol)
            np.testing.assert_allclose(found, [math.sin(400) / 400, math.e - 1], rtol=rtol)


def test_units_rescale_a_gradient():
    for length, height, unit in 10 ** np.random.default_rng(1).uniform(-15, 15, (20, 3)):
        for end in (3, inf):
            options = {"units": (unit, 1), "atol": 1e-12 * height * length, "breakpoint": -length}
            limits, found = gradient("decay", 0, end * length, 1 / length, height, **options)
            last = math.exp(-end)
            moment = 1 - last * (1 + min(end, 1e3))
            np.testing.assert_allclose(limits / height, [-1, last, 0], atol=1e-10)
            np.testing.assert_allclose(
                found, [-height * length**2 * moment, length * (1 - last)], rtol=1e-10
            )


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_a_derivative_lost_in_rounding_is_nan(rtol):
    for z in 10.0 ** -np.arange(1, 13, 0.5):
        _, found = gradient("Lorentzian", 0, 3, z, breakpoint=1, rtol=rtol)
        exact = -2 / (4 + z * z) - 1 / (1 + z * z)
        assert abs(found[0] - exact) < max(rtol, 1e-3) or z < 1e-5 and np.isnan(found[0])


def test_turning_points_that_move_with_their_parameter():
    def total(name, a, b, p):
        limits, found = gradient(name, a, b, p)
        return limits[1] - limits[0] + found[0]

    for e in [0.1, *np.geomspace(0.01, 0.99, 30)]:
        assert abs(total("period", 1 - e, 1 + e, e)) < 1e-8 / e**2
        assert total("action", 1 - e, 1 + e, e) == pytest.approx(
            pi * e / math.sqrt(1 - e * e), rel=1e-8
        )
        m = math.sin(1.5 * e) ** 2
        exact = (ellipe(m) - (1 - m) * ellipk(m)) / math.sqrt(m * (1 - m))
        assert total("pendulum", -3 * e, 3 * e, 3 * e) == pytest.approx(exact, abs=1e-8 / e**2)


def test_two_parameters_that_together_keep_a_turning_point_still():
    _, found = gradient("oscillator", -1.5, 1.5, 4.5, 2)
    assert 2.25 * found[0] + found[1] == pytest.approx(-pi / 2 / 2**1.5, rel=1e-8)


@pytest.mark.parametrize("q", [0, 1])
def test_a_singularity_of_zero_amplitude(q):
    assert gradient("new singularity", 0, 1, 0, q)[1][0] == pytest.approx(2, rel=1e-10)


@pytest.mark.parametrize("p", [0, 1e-9, 0.3])
def test_a_derivative_that_is_only_rounding_is_zero(p):
    np.testing.assert_allclose(gradient("invariant", 0, 1, p)[1], [0, math.e - 1], atol=1e-14)


def test_a_derivative_that_seems_zero_is_searched_for():
    assert gradient("hidden", 0, inf, 0, 5.29e-11)[1][0] == pytest.approx(1, rel=1e-10)


def test_a_limit_does_not_move_what_a_search_found():
    limits, found = gradient("box", 0, 1, 1e6)
    np.testing.assert_allclose([*limits, 1e6 * found[0]], [0, 0, 0, 1], atol=1e-9)


@jax.jit
@jax.jacrev
@jax.jacrev
def hessian(p, weights, is_decay):
    """The Hessian in p of an integral: of waves on (0, 10), or of exp(-p[1] x) on (p[0], inf)."""

    def f(x, p):
        def waves():
            terms = jnp.array([cos(20 * x) ** 2, cos(70 * x), 1 / sqrt(10 - x)])
            return 1 + jnp.sum(weights * jnp.array([p[0] ** 2, p[0] * p[1], p[1] ** 2]) * terms)

        return jax.lax.cond(is_decay, lambda: exp(-p[1] * x), waves)

    return gpbs.integrate(f, is_decay * p[0], jnp.where(is_decay, inf, 10), p).value


@slow
def test_second_derivatives_in_a_limit_and_a_rate():
    p = np.array([1.0, 2.0])
    exact = jax.hessian(lambda p: exp(-p[1] * p[0]) / p[1])(p)
    np.testing.assert_allclose(hessian(p, np.zeros(3), True), exact, rtol=1e-9)


@slow
def test_second_derivatives_steer_where_the_first_vanish():
    exact = np.array([10 + math.sin(400) / 40, math.sin(700) / 70, 4 * math.sqrt(10)])
    for weights in [*np.eye(3), np.array([1e-20, 1e-5, 1e10])]:
        found = hessian(np.zeros(2), weights, False)
        np.testing.assert_allclose(found.ravel()[np.array([0, 1, 3])], weights * exact, rtol=1e-9)


@slow
def test_many_parameters_in_mixed_units_and_narrow_dtypes():
    random = np.random.default_rng(2)
    frequencies = np.append(np.linspace(1, 3, 19), 500)

    def integral(point, units):
        def f(x, _):
            amplitudes, rates = point[0] * units, [rate.astype(x.dtype) for rate in point[1:]]
            steps = sum(exp(-rate * x) * jnp.floor(20 * x) for rate in rates)
            return jnp.sum(amplitudes * cos(frequencies * x)) + has_steps * steps

        has_steps = units[0] == 1
        return gpbs.integrate(f, 0, 1).value

    differentiate = jax.jit(jax.grad(integral))
    point = np.zeros(20), jnp.bfloat16(1), jnp.float16(1)
    for units in 10 ** random.uniform(-15, 15, (10, 20)):
        found = differentiate(point, units)[0] / units
        np.testing.assert_allclose(found, np.sin(frequencies) / frequencies, rtol=1e-8)

    edges = np.arange(1, 20) / 20
    exact = np.sum(2 / math.e - (1 + edges) * np.exp(-edges))
    for found in differentiate(point, np.ones(20))[1:]:
        assert float(found) == pytest.approx(exact, rel=float(jnp.finfo(found.dtype).eps))
