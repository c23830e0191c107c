"""Integrands at every scale, and ones that cancel. The table compiles once for each dtype."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, inf, log, pi, sin, sqrt, where
from scipy.special import ellipk

import gpbs_jax as gpbs
from gpbs_jax import Status
from tests.sharing import slow

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def hydrogen(x, a):
    return 4 * (x / a) ** 2 * exp(-2 * abs(x / a)) / abs(a)


def lognormal(x, centre):
    density = exp(-((log(abs(x)) - log(abs(centre))) ** 2) / 2) / abs(x) / math.sqrt(2 * pi)
    return where(x * jnp.sign(centre) > 0, density, 0)


def radial(r, e):
    return -1 + 2 / r - (1 - e * e) / r**2


# Each integrates to 1 over the half-line on the side of its parameter.
DENSITIES = {
    "hydrogen": hydrogen,
    "lognormal": lognormal,
    "on a faint slope": lambda x, a: hydrogen(x, a) + 1e-15 * exp(-abs(x)),
    "box": lambda x, a: ((x / a > 1) & (x / a < 2)) / abs(a),
    "Lorentzian": lambda x, a: 2 / (pi * abs(a) * (1 + (x / a) ** 2)),
    "singular": lambda x, a: exp(-abs(x / a)) / sqrt(pi * abs(x / a)) / abs(a),
}
INTEGRANDS = DENSITIES | {
    "by a limit": lambda x, a: hydrogen(x - 1, a),
    "zero": lambda x, _: 0 * x,
    "faint and NaN": lambda x, _: 1e-30 * x**3 / (exp(x) - 1),
    "period": lambda r, e: 2 / sqrt(radial(r, e)),
    "action": lambda r, e: sqrt(radial(r, e)),
    "pendulum": lambda x, amplitude: 1 / sqrt(2 * (cos(x) - cos(amplitude))),
    "noisy pole": lambda r, e: 1 / radial(r, e),
    "softened": lambda x, softening: (x + softening) ** -0.99,
    "ripple": lambda x, size: 1 + size * sin(3000 * x),
    "wave": lambda x, a: sin(20 * x / a) * (x / a) ** -0.5,
}


def any_integrand(x, args):
    index, parameter, factor = args
    return factor * jax.lax.switch(index, list(INTEGRANDS.values()), x, parameter)


def run(name, parameter, a, b, dtype=np.float64, factor=1, **options):
    args = (
        np.asarray(list(INTEGRANDS).index(name)),
        np.asarray(dtype(parameter)),
        np.asarray(dtype(factor)),
    )
    rtol, atol = (1e-10, 1e-12) if dtype == np.float64 else (1e-5, 1e-5)
    options = {"rtol": rtol, "atol": atol * float(factor)} | options
    return gpbs.integrate(any_integrand, dtype(a), dtype(b), args, **options)


def assert_right(result, exact):
    assert result.success and abs(result.value - exact) <= 3 * result.std


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_is_found_in_any_unit(name, dtype):
    whole = 1 if name in ("lognormal", "box") else 2
    for scale in [5.29e-11, 1e-15, 1e15, *10 ** np.random.default_rng(0).uniform(-15, 15, 12)]:
        for sign, a, b, exact in [(1, 0, inf, 1), (-1, -inf, 0, 1), (-1, inf, -inf, -whole)]:
            result = run(name, sign * scale, a, b, dtype)
            assert result.success
            assert result.value == pytest.approx(exact, rel=1e-10 if dtype == np.float64 else 1e-5)


@slow
@pytest.mark.parametrize("dtype, most", [(np.float64, 290), (np.float32, 30)])
def test_the_search_covers_the_decades_of_the_dtype(dtype, most):
    for centre in [min(2e33, 10.0**most), *10 ** np.linspace(-most, most, 21)]:
        intervals = [(0, inf), (-inf, inf)] + [(0, 1), (-2, 3)] * int(centre < 1e-9)
        for a, b in intervals:
            result = run("lognormal", centre, a, b, dtype)
            assert result.success and result.value == pytest.approx(
                1, rel=1e-10 if dtype == np.float64 else 3e-5
            )


@slow
@pytest.mark.parametrize("name, scale", [("lognormal", 2e33), ("Lorentzian", 4e29)])
def test_a_tail_that_underflows_widens_the_error_bar(name, scale):
    result = run(name, scale, 0, inf, np.float32)
    assert result.status == Status.PRECISION and abs(result.value - 1) < 3 * result.std < 1e-2


@slow
def test_the_search_goes_toward_a_limit_other_than_zero():
    assert_right(run("by a limit", 1e-9, 0, 1, rtol=1e-5), 1)


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_search_that_finds_nothing_changes_nothing_and_takes_no_steps(dtype):
    for a, b in [(0, 1), (-1, 1), (2, inf), (-inf, inf)]:
        result = run("zero", 0, a, b, dtype, max_steps=4)
        assert result.success and result.value == result.std == 0 and result.stats.num_steps <= 4
        assert result.stats.num_evaluations < 50 * 64
    result = run("faint and NaN", 0, 0, inf, dtype, max_steps=20)
    assert result.success and abs(result.value) < 1e-28


@slow
def test_a_small_budget_cannot_hide_a_peak():
    assert run("hydrogen", 5.29e-11, 0, inf, max_steps=20).status == Status.MAX_STEPS
    for name in ("hydrogen", "lognormal"):
        for scale in 10 ** np.linspace(-40, 40, 30):
            assert_right(run(name, scale, 0, inf, max_steps=300), 1)


@slow
@pytest.mark.parametrize("name", ["wave", "singular", "box"])
def test_units_rescale_a_finite_integral_and_do_nothing_else(name):
    base = run(name, 1, 0, 3)
    for length, height in 2.0 ** np.random.default_rng(1).integers(-50, 51, (10, 2)):
        size = height * length if name == "wave" else height
        result = run(name, length, 0, 3 * length, factor=height, atol=1e-12 * size)
        assert result.success and result.stats.num_steps == base.stats.num_steps
        assert result.value / size == pytest.approx(float(base.value), rel=1e-14)
        assert result.std / size == pytest.approx(float(base.std), rel=1e-2)


@slow
def test_the_unit_of_the_integrand_does_not_matter_on_an_infinite_interval():
    base = run("hydrogen", 1e-9, 0, inf)
    for height in 10 ** np.random.default_rng(2).uniform(-15, 15, 10):
        result = run("hydrogen", 1e-9, 0, inf, factor=height)
        assert_right(result, height)
        assert result.stats.num_steps == base.stats.num_steps


@slow
@pytest.mark.parametrize("dtype, least", [(np.float64, 1e-3), (np.float32, 0.1)])
def test_rounding_at_a_turning_point_is_not_taken_for_divergence(dtype, least):
    for e in map(dtype, [0.1, *np.geomspace(least, 0.99, 40)]):
        exact = {
            "period": 2 * pi,
            "action": pi * (1 - math.sqrt(1 - float(e) ** 2)),
            "pendulum": 2 * ellipk(math.sin(1.5 * float(e)) ** 2),
        }
        for name, value in exact.items():
            arguments = (3 * e, -3 * e, 3 * e) if name == "pendulum" else (e, 1 - e, 1 + e)
            result = run(name, *arguments, dtype)
            assert result.status in (Status.SUCCESS, Status.PRECISION), (name, e)
            assert abs(result.value - value) <= 3 * result.std < 1e3 * np.finfo(dtype).eps ** 0.5
        assert run("noisy pole", e, 1 - e, 1 + e, dtype).status not in (
            Status.SUCCESS,
            Status.PRECISION,
        )


@slow
def test_detail_is_not_taken_for_rounding():
    for size in (1e-9, 1e-6, 1e-2):
        assert_right(run("ripple", size, 0, 1), 1 + size * (1 - math.cos(3000)) / 3000)
    for softening in (1e-14, 1e-30, 1e-100):
        assert_right(run("softened", softening, 0, 1), 100 * (1 - softening**0.01))


def wave_and_atom(x, args):
    cycles, radius = args
    return jnp.array([sin(cycles * pi * x) ** 2 * (x < 6), hydrogen(x, radius)])


def run_pair(cycles, radius, end, tolerance):
    options = {"rtol": tolerance, "atol": tolerance, "breakpoints": np.arange(1.0, 7)}
    return gpbs.integrate(wave_and_atom, 0, end, (float(cycles), radius), **options)


def test_a_negligible_component_is_sought_beside_one_that_was_seen():
    for radius, end in [(5.29e-11, 6), (5.29e-11, inf), (3e20, inf)]:
        result = run_pair(1, radius, end, 1e-10)
        assert result.success
        np.testing.assert_allclose(result.value, [3, 1], rtol=1e-10)


def test_breakpoints_at_whole_periods_do_not_alias():
    for cycles in [*range(1, 130), 240, 360]:
        for tolerance in (1e-3, 1e-6):
            result = run_pair(cycles, 0.1, 6, tolerance)
            assert result.success and abs(result.value[0] - 3) <= 3 * tolerance
