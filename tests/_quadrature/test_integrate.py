"""Values, statuses and inputs. The table of integrands shares one compilation."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, inf, log, nan, pi, sin, sqrt, where
from scipy.special import sici

import gpbs_jax as gpbs
from benchmarks.integrands import FAMILIES, draw
from gpbs_jax import Status
from tests.sharing import slow

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class Case(NamedTuple):
    f: Any
    a: float
    b: float
    exact: float
    in_float32: bool = True


def paper(x):
    return exp(-((x - 0.35) ** 2) / 0.02) - sin(10 * x) / 3


CASES = {
    "paper": Case(paper, 0, 1, 0.18930213168778384),
    "exp": Case(exp, 0, 1, math.e - 1),
    "reciprocal": Case(lambda x: 1 / (1 + x), 0, 1, math.log(2)),
    "runge": Case(lambda x: 1 / (1 + 25 * x * x), -1, 1, 0.4 * math.atan(5)),
    "sqrt": Case(sqrt, 0, 1, 2 / 3),
    "inverse sqrt": Case(lambda x: x**-0.5, 0, 1, 2),
    "log": Case(log, 0, 1, -1),
    "x^-0.9": Case(lambda x: x**-0.9, 0, 1, 10),
    "singular at 1": Case(lambda x: (1 - x) ** -0.5, 0, 1, 2),
    "singular at both": Case(lambda x: 1 + (1 - x * x) ** -0.5, -1, 1, 2 + pi, False),
    "power and log at 1": Case(lambda x: log(1 - x) / sqrt(1 - x), 0, 1, -4, False),
    "nearly singular": Case(lambda x: (x + 1e-12) ** -0.5, 0, 1, 2 - 2e-6 + 1e-12),
    "log inside": Case(lambda x: log(abs(x - 0.5)), 0, 1, math.log(0.5) - 1),
    "NaN at 0": Case(lambda x: x / (exp(x) - 1), 0, 1, 0.77750463411224828),
    "cancels at 0": Case(lambda x: (1 - cos(x)) / x**2, 0, 1, sici(1)[0] + math.cos(1) - 1, False),
    "NaN at the centre": Case(lambda x: sin(x) / x, -1, 1, 2 * sici(1)[0]),
    "step": Case(lambda x: x >= 0.3, 0, 1, 0.7),
    "step by a limit": Case(lambda x: x >= 1e-4, 0, 1, 0.9999),
    **{
        f"cos^2 {m}x": Case(lambda x, m=m: cos(m * x) ** 2, 0, 2 * pi, pi)
        for m in (16, 24, 48, 60, 96, 120)
    },
    "aliased on a half-interval": Case(
        lambda x: cos(60 * pi * x / 0.4871393) ** 2 * (x < 0.4871393), 0, 1, 0.4871393 / 2
    ),
    "sinc": Case(lambda x: sin(100 * pi * x) / (pi * x), 0.1, 1, 0.0090986375391668429),
    "peak": Case(lambda x: exp(-2 * (x - 31) ** 2), 0, 100, 1.2533141373155003),
    "lone peak": Case(lambda x: exp(-x * x), -1e4, 1e4, math.sqrt(pi)),
    "far peak": Case(lambda x: exp(-((x - 500) ** 2)), -inf, inf, math.sqrt(pi), False),
    "boundary layer": Case(lambda x: exp(-x), 0, 1e6, 1),
    "half-line": Case(lambda x: exp(-2 * x), 1, inf, math.exp(-2) / 2),
    "left half-line": Case(exp, -inf, 0, 1),
    "line": Case(lambda x: exp(-x * x), -inf, inf, math.sqrt(pi)),
    "slow tail": Case(lambda x: x**-1.1, 1, inf, 10),
    "overflow in the tail": Case(lambda x: exp(x) / (1 + exp(x)) ** 2, -inf, inf, 1),
    "singular and infinite": Case(lambda x: exp(-x) / sqrt(x), 0, inf, math.sqrt(pi)),
    "reversed": Case(exp, 1, 0, 1 - math.e),
    "reversed and infinite": Case(lambda x: exp(-x), inf, 0, -1),
    "empty": Case(lambda x: 1 / x, 0, 0, 0),
    "empty at infinity": Case(exp, inf, inf, 0),
    "zero": Case(lambda x: 0 * x, -inf, 1, 0),
    "1/x": Case(lambda x: 1 / x, 0, 1, nan),
    "faint 1/x": Case(lambda x: 1e-14 / x, 0, 1, nan),
    "1/(1 - x)": Case(lambda x: 1 / (1 - x), 0, 1, nan),
    "1/x to infinity": Case(lambda x: 1 / x, 1, inf, nan),
    "pole inside": Case(lambda x: 1 / x, -1, 1, nan),
    "NaN inside": Case(lambda x: where(abs(x - 0.6) < 0.01, nan, 1.0), 0, 1, nan),
    "NaN up to a limit": Case(lambda x: sqrt(x - 0.01), 0, 1, nan),
}


def any_case(x, index):
    return jax.lax.switch(index, [lambda x, f=c.f: f(x).astype(x.dtype) for c in CASES.values()], x)


def run(name, tolerance, dtype=np.float64, **options):
    case, index = CASES[name], np.asarray(list(CASES).index(name))
    options = {"rtol": tolerance, "atol": tolerance} | options
    return gpbs.integrate(any_case, dtype(case.a), dtype(case.b), index, **options)


def assert_right(result, exact, tolerance):
    error = np.abs(result.value - exact)
    assert np.all(result.success)
    assert np.all(error <= tolerance * np.maximum(1, np.abs(exact)))
    assert np.all(error <= 3 * result.std)


@pytest.mark.parametrize(
    "dtype, tolerances", [(np.float64, (1e-4, 1e-7, 1e-10)), (np.float32, (1e-4,))]
)
@pytest.mark.parametrize("name", CASES)
def test_right_or_openly_failed(name, dtype, tolerances):
    for tolerance in tolerances:
        result = run(name, tolerance, dtype)
        assert result.value.dtype == result.std.dtype == dtype
        if np.isnan(CASES[name].exact):
            assert result.status in (Status.STEP_TOO_SMALL, Status.NOT_FINITE)
        elif dtype == np.float64 or CASES[name].in_float32:
            assert_right(result, CASES[name].exact, tolerance)


def test_statuses_name_the_cause():
    assert run("NaN inside", 1e-8).status == Status.NOT_FINITE
    assert run("1/x", 1e-8).status == Status.STEP_TOO_SMALL
    spent = run("sinc", 1e-8, max_steps=3)
    assert spent.status == Status.MAX_STEPS and spent.stats.num_steps == 3 and np.isnan(spent.value)
    with pytest.raises(RuntimeError, match="max_steps"):
        spent.raise_on_failure()
    with pytest.warns(RuntimeWarning, match="PRECISION"):
        best = run("paper", 1e-20)
    assert abs(best.value - CASES["paper"].exact) <= 3 * best.std < 1e-14
    assert best.stats.num_steps < 100


def test_the_tolerance_is_for_the_whole_of_a_cancelling_integral():
    result = run("sinc", 1e-6, atol=0.0)
    assert result.success and 2 * result.std <= 1e-6 * CASES["sinc"].exact


@slow
@pytest.mark.parametrize("method", [gpbs.MaternGP(), gpbs.Polynomial("romberg"), gpbs.Rational()])
def test_every_method(method):
    def f(x, p):
        return x ** p[0] * cos(p[1] * x) ** 2 * (x > p[2])

    def integrate(p, b, tolerance=1e-6):
        p = jnp.array(p, float)
        return gpbs.integrate(f, 0, b, p, rtol=tolerance, atol=tolerance, method=method)

    assert_right(integrate([0, 24, -1], 2 * pi), pi, 1e-6)
    assert_right(integrate([0, 0, 0.3], 1), 0.7, 1e-6)
    assert_right(integrate([-0.5, 0, -1], 1), 2, 1e-6)
    assert_right(integrate([-2, 0, 3], inf), 1 / 3, 1e-6)
    assert not integrate([-1, 0, -1], 1, 1e-3).success
    assert integrate([3, 0, -1], 1, 1e-20).status == Status.PRECISION


@slow
def test_random_integrands_in_a_batch_where_bad_input_fails_alone():
    random = np.random.default_rng(7)
    drawn = [draw(family, 10, random) for family in FAMILIES]
    parameters, exact = (np.concatenate(part) for part in zip(*drawn, strict=True))
    index = np.repeat(np.arange(len(FAMILIES)), 10)
    upper, rtol = np.array([family.upper for family in FAMILIES])[index], np.full(len(index), 1e-8)
    upper[0], rtol[1] = nan, -1

    def one(index, parameters, upper, rtol):
        branches = [lambda x, f=family.f: f(jnp, x, *parameters) for family in FAMILIES]
        return gpbs.integrate(lambda x, _: jax.lax.switch(index, branches, x), 0, upper, rtol=rtol)

    result = jax.jit(jax.vmap(one))(index, parameters, upper, rtol)
    assert np.all(result.status[:2] == Status.INVALID_INPUT) and np.all(np.isnan(result.value[:2]))
    assert np.mean(result.success[2:]) > 0.97
    assert_right(jax.tree.map(lambda x: x[result.success], result), exact[result.success], 1e-8)


def test_pytrees_complex_values_and_breakpoints():
    traces = []

    def f(x, args):
        traces.append(None)
        assert isinstance(args["n"], int)
        jump, pole = x > args["jump"], abs(x - args["pole"]) ** -0.5
        return {"z": exp(1j * args["n"] * x), "real": [jump, pole], "m": x * jnp.eye(2)}

    def integrate(jump, pole, rtol):
        args, atol = {"n": 1, "jump": jump, "pole": pole}, {"z": 0.0, "real": 1e-9, "m": 0.0}
        return gpbs.integrate(f, 0, pi, args, rtol=rtol, atol=atol, breakpoints=[pole, jump, 7, 0])

    result = integrate(1.0, 2.0, 1e-9)
    assert result.success and result.stats.num_steps < 60 and not jnp.iscomplexobj(result.std["z"])
    np.testing.assert_allclose(result.value["z"], 2j, atol=1e-12)
    np.testing.assert_allclose(result.value["m"], pi**2 / 2 * np.eye(2), rtol=1e-12)
    expected = [pi - 1, 2 * math.sqrt(2) + 2 * math.sqrt(pi - 2)]
    np.testing.assert_allclose(result.value["real"], expected, rtol=1e-9)

    count = len(traces)
    assert integrate(3.0, 0.5, 1e-6).value["real"][0] == pytest.approx(pi - 3, abs=1e-13)
    assert len(traces) == count


@pytest.mark.parametrize(
    "name, value",
    [
        ("a", nan),
        ("a", 1j),
        ("b", [1, 2]),
        ("rtol", -1.0),
        ("atol", nan),
        ("atol", np.ones(3)),
        ("max_steps", 0),
        ("breakpoints", [nan]),
        ("breakpoints", np.ones((2, 2))),
        ("method", "gp"),
        ("f", 3),
        ("f", lambda x, _: None),
    ],
)
def test_concrete_bad_input_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} must"):
        gpbs.integrate(**({"f": lambda x, _: x, "a": 0, "b": 1} | {name: value}))
