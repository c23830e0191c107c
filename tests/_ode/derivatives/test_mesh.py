"""The mesh suits every derivative, whatever the size or the unit of a parameter."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import gpbs_jax as gpbs
from tests.sharing import (
    COLUMNS,
    FORWARD,
    OneOf,
    by_columns,
    by_replay,
    in_turn,
    modes,
    routes,
    slow,
)

UNITS = [1e-15, 1e-7, 1.0, 1e7, 1e15]


def response(k, w=40, end=3):
    """y(end) for y' = -k y + cos(w t), from zero."""
    return (k * jnp.cos(w * end) + w * jnp.sin(w * end) - k * jnp.exp(-k * end)) / (k**2 + w**2)


FIELDS = OneOf()


@functools.cache
def gradient_in_parameters(mode):
    """Of y(end), in two parameters that the field sees in some units. Also the number of steps."""

    def run(p, units, number, y0, ts):
        sol = gpbs.solve(FIELDS.chosen, y0, ts, (number, (p * units, units)), error_bars=False)
        return sol.ys[1], sol.stats.num_steps

    return jax.jit(mode(run, has_aux=True))


def gradients(mode, field, y0, ts, ps, units=1):
    ps, units = np.broadcast_arrays(ps, np.asarray(units, ps.dtype))
    rest = FIELDS.number(field), ps.dtype.type(y0), np.array(ts, ps.dtype)
    return in_turn(gradient_in_parameters(mode), (0, 0, None, None, None))(ps, units, *rest)


@FIELDS.add
def forced_decay(t, y, args):
    p, units = args
    return -p[0] / units[0] * y + p[1] / units[1] * jnp.cos(40 * t)


@modes(COLUMNS, FORWARD)
def test_a_faint_forcing_beside_a_rate_in_one_array(mode):
    cases = np.array(
        [(1, a, *units) for a in (0, 1e-10, 1e-8, 1) for units in itertools.product(UNITS, UNITS)]
    )
    found, _ = gradients(mode, forced_decay, 1, (0, 3), cases[:, :2], cases[:, 2:])
    exact = jax.vmap(jax.grad(lambda p: jnp.exp(-3 * p[0]) + p[1] * response(p[0])))(cases[:, :2])
    assert exact[0, 1] == pytest.approx(0.0149837, abs=1e-7)
    np.testing.assert_allclose(found, exact, atol=1e-9)


# Envelopes of a forcing that is absent at first, and the time at which each begins.
ENVELOPES = {
    "in proportion to a growing state": (lambda t, y: y**2, 0),
    "beyond a threshold of the state": (lambda t, y: jnp.maximum(y - 0.8, 0), np.log(5)),
    "switched on late": (lambda t, y: t > 1.7, 1.7),
    "ramped up late": (lambda t, y: jnp.maximum(t - 1.3, 0) ** 3, 1.3),
}


def forced_growth(envelope):
    def field(t, y, args):
        p, units = args
        return p[0] * (1 - y) + p[1] * envelope(t, y) * jnp.cos(40 * t)

    return field


FORCED_GROWTHS = {name: FIELDS.add(forced_growth(fn)) for name, (fn, _) in ENVELOPES.items()}


@modes(COLUMNS, FORWARD)
@pytest.mark.parametrize("name", ENVELOPES)
def test_a_faint_forcing_that_is_absent_at_first(name, mode):
    envelope, start = ENVELOPES[name]

    def integrand(t):
        return np.exp(t - 3) * float(envelope(t, 1 - np.exp(-t)))

    exact = quad(integrand, np.nextafter(start, 3), 3, weight="cos", wvar=40, epsabs=1e-13)[0]
    # The second parameter is 1e-15 of what it takes to matter, or zero.
    found, _ = gradients(mode, FORCED_GROWTHS[name], 0, (0, 3), np.array([[1, 1e-15], [1, 0]]))
    np.testing.assert_allclose(found, [[3 * np.exp(-3), exact]] * 2, atol=1e-9)


@slow
def test_a_faint_forcing_in_a_large_array():
    def run(weights, unit):
        def field(t, y, args):
            return -y + jnp.cos(40 * t) * (weights / unit) @ jnp.exp(y * jnp.zeros(200))

        return gpbs.solve(field, 1.0, (0, 3), error_bars=False).ys[1]

    gradient = jax.jit(jax.grad(lambda weights, unit: run(unit * weights, unit)))
    for size, unit in itertools.product((0, 1e-12), UNITS):
        np.testing.assert_allclose(
            gradient(jnp.full(200, float(size)), unit), response(1.0), atol=1e-9
        )


@slow
@routes(by_columns, by_replay)
def test_second_derivatives_where_the_first_vanishes(route):
    @route
    def run(x, unit):
        def field(t, y, p):
            # Not p^2 times a function of time, which would be taken apart before the solve.
            return [(p / unit * jnp.cos(20 * t)) ** 2, (y[1] * jnp.cos(45 * t)) ** 2]

        return gpbs.solve(field, [0, x[1]], (0, 10), x[0] * unit, error_bars=False).ys[1].sum()

    hessian = jax.jit(jax.jacfwd(jax.jacfwd(run)))
    exact = np.diag([10 + np.sin(400) / 40, 10 + np.sin(900) / 90])
    assert exact[0, 0] == pytest.approx(9.97873, abs=1e-5)
    for p, unit in itertools.product((0, 1e-10), UNITS):
        np.testing.assert_allclose(hessian(jnp.array([p, 0.0]), unit), exact, atol=1e-7)


@FIELDS.add
def towards_a_root(t, y, args):
    (rate, square), _ = args
    return rate * (square - y**2)


@modes(COLUMNS, FORWARD)
def test_an_equilibrium_that_holds_only_to_rounding(mode):
    gradient, steps = gradients(mode, towards_a_root, np.sqrt(2), (0, 50), np.array([[0.7, 2]]))
    np.testing.assert_allclose(gradient[0], [0, 8**-0.5], atol=1e-9)
    assert steps < 200


@slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_parameter_of_few_digits(dtype):
    def run(k):
        return gpbs.solve(lambda t, y, k: -k * y, np.float64(1), (0, 2), k, error_bars=False).ys[1]

    gradient = jax.jit(jax.grad(run))(dtype(0.75))
    assert gradient.dtype == dtype
    assert float(gradient) == pytest.approx(-2 * np.exp(-1.5), rel=float(jnp.finfo(dtype).eps))


@slow
@routes(by_columns, by_replay)
def test_the_budget_counts_what_the_values_need(route):
    @route
    def run(q0, budget):
        sol = gpbs.solve_second_order(
            lambda t, q, a: -q, q0, 0, (0, 200), max_steps=budget, error_bars=False
        )
        return sol.ys[0][1], sol.status

    gradient = jax.jit(jax.jacfwd(run, has_aux=True))
    slope, status = gradient(1.0, 20)
    assert status == gpbs.Status.MAX_STEPS and np.isnan(slope)
    # At rest the values take a few segments, and the derivative hundreds.
    slope, status = gradient(0.0, 20)
    assert status == gpbs.Status.SUCCESS and slope == pytest.approx(np.cos(200), abs=1e-8)


@FIELDS.add
def soft_switch(t, y, args):
    (centre, width), _ = args
    return jnp.cos(3 * t) * jnp.tanh((t - centre) / width)


@slow
@modes(COLUMNS, FORWARD)
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-8), (np.float32, 3e-4)])
def test_a_response_that_is_only_rounding_in_its_tails(dtype, atol, mode):
    """JAX differentiates tanh as 1 - tanh^2, which falls to zero in steps."""
    p = np.array([[0, 0.5], [1e-3, 0.7], [3, 0.4], [-4, 0.3]], dtype)
    gradient, steps = gradients(mode, soft_switch, 0, (-20, 20), p)
    # The Fourier transform of sech^2.
    exact = -3 * np.pi * p[:, 1] / np.sinh(1.5 * np.pi * p[:, 1]) * np.cos(3 * p[:, 0])
    np.testing.assert_allclose(gradient[:, 0], exact, atol=atol)
    assert steps.max() < 600
