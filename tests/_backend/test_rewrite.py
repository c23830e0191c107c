"""Replaced powers, quotients and products differ from the originals only by rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpbs_jax._backend.function import trace
from gpbs_jax._backend.jaxprs import SEPARABLE, equations
from gpbs_jax._backend.kernels import in_kernels
from gpbs_jax._backend.rewrite import run_rewritten
from gpbs_jax._backend.vectorise import vectorise

X = jnp.array([0.0, 0.3, 2.0, 7.0, 1.0, 4.0])
COUNT = 20_000


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x**1.5 + x**2.0 + (x + 1) ** -0.5,
        lambda x: x @ x,
        lambda x: x.reshape(2, 3) @ x.reshape(3, 2),
        lambda x: jnp.einsum("ij,ij->j", x.reshape(2, 3), x[::-1].reshape(2, 3)),
        lambda x: jnp.einsum("bi,bj->bij", x.reshape(2, 3), x[:4].reshape(2, 2)),
    ],
)
def test_replacements_keep_values_and_derivatives(fn):
    closed = jax.make_jaxpr(fn)(X)

    def rewritten(x):
        return run_rewritten(closed, [x], is_exact=False)[0]

    text = str(jax.make_jaxpr(rewritten)(X))
    assert "dot_general" not in text and " pow " not in text
    np.testing.assert_allclose(rewritten(X), fn(X), rtol=1e-15)
    np.testing.assert_allclose(jax.jacrev(rewritten)(X), jax.jacrev(fn)(X), rtol=1e-14)


def anywhere(dtype, shape, seed):
    """Normal numbers of either sign and any size, with many at the ends, and the special values."""
    random, info = np.random.default_rng(seed), np.finfo(dtype)
    exponents = random.uniform(info.minexp - 40, info.maxexp + 40, shape)
    low, high = info.minexp + random.uniform(0, 4, shape), info.maxexp - random.uniform(0, 4, shape)
    exponents = np.where(exponents < info.minexp, low, np.where(exponents > high, high, exponents))
    values = (random.choice([-1, 1, 1], shape) * 2.0**exponents).astype(dtype)
    special = random.choice([0.0, -0.0, np.inf, -np.inf, np.nan, 1, info.max, info.tiny], shape)
    return np.where(random.uniform(size=shape) < 0.05, special, values).astype(dtype)


def in_lanes(fn, *args):
    closed = jax.make_jaxpr(fn)(*(x[..., 0] for x in args))
    return vectorise(lambda *x: run_rewritten(closed, x, is_exact=False)[0], True, COUNT)


def assert_rounding_apart(found, expected, roundings):
    info = np.finfo(expected.dtype)
    # Within rounding of the greatest float, a result may fall on either side of overflow.
    found, expected = (np.clip(x, -info.max, info.max) / 2 for x in (found, expected))
    np.testing.assert_allclose(found, expected, roundings * info.eps, 2 * info.tiny)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@np.errstate(all="ignore")
def test_a_quotient_holds_over_the_whole_range(dtype):
    a, b = anywhere(dtype, (3, COUNT), 0), anywhere(dtype, COUNT, 1)
    divide = in_lanes(lambda a, b: a / b, a, b)
    value, by_a = jax.jit(lambda a, b: jax.jvp(lambda a: divide(a, b), (a,), (a,)))(a, b)
    by_b = jax.jit(lambda a, b: jax.jvp(lambda b: divide(a, b), (b,), (jnp.ones_like(b),)))(a, b)[1]
    quotient = a / b[None]
    assert_rounding_apart(value, quotient, 2)
    assert_rounding_apart(by_a, quotient, 2)
    flushed = np.where(np.abs(quotient) < np.finfo(dtype).tiny, 0, quotient)
    assert_rounding_apart(by_b, -flushed / b[None], 4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_half_powers_hold_over_the_whole_range(dtype):
    exponents = [-8.0, -7.5, -3.0, -1.5, -1.0, -0.5, 0.5, 1.5, 2.0, 2.5, 7.5]
    # Each power also gets arguments that spread its results over the range.
    x = np.stack([anywhere(dtype, COUNT, 2)] * len(exponents))
    for row, exponent in zip(x, exponents, strict=True):
        row[::2] = np.copysign(np.abs(row[::2]) ** (1 / max(abs(exponent), 1)), row[::2])

    def powers(x):
        return jnp.stack([row**exponent for row, exponent in zip(x, exponents, strict=True)])

    def plain(x, exponents):
        return x ** exponents[:, None]

    ones, traced = np.ones_like(x), np.array(exponents, dtype)
    found = jax.jit(lambda x: jax.jvp(in_lanes(powers, x), (x,), (ones,)))(x)
    expected = jax.jit(lambda x, p: jax.jvp(lambda x: plain(x, p), (x,), (ones,)))(x, traced)
    assert_rounding_apart(found[0], np.asarray(expected[0]), 12)
    assert_rounding_apart(found[1] / 8, np.asarray(expected[1]) / 8, 12)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_narrow_floats_are_left_alone(dtype):
    def fn(x):
        return x / (x @ x) ** 1.5

    x = X.astype(dtype)
    closed = jax.make_jaxpr(fn)(x)
    rewritten = jax.make_jaxpr(lambda x: run_rewritten(closed, [x], is_exact=False))(x)
    assert str(rewritten) == str(closed)


def as_a_field(fn, x, is_exact=False):
    """The traced function's result at x: called directly, and in lanes as a job calls it."""
    function, parameters = trace(lambda t, y: fn(y), len(x), x.dtype, is_exact=is_exact)

    def run(y):
        mapped = vectorise(lambda y: function(0.0, y, parameters), True, 32)
        return function(0.0, y, parameters), mapped(jnp.tile(y[:, None], 32))[:, 0]

    return jax.jit(lambda y: in_kernels(run, y, spells_products=True))(x)


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        (lambda a: jnp.where(a / a.max() >= 1, 1.0, 0), [0, 1, 0]),
        (lambda a: jnp.floor(7 * a / a[1]), [1, 7, 3]),
        (lambda a: (a / a.max()).astype(int) * a, [0, 49, 0]),
        (lambda a: jnp.sign(1 - (a / a.max())[::-1]), [1, 0, 1]),
        (lambda a: jnp.arccos(a / a.max())[1] * a, [0, 0, 0]),
        (lambda a: jax.lax.cond(a[0] > 0, jnp.floor, jnp.ceil, a / a.max()), [0, 1, 0]),
        (lambda a: jnp.where((a + 3) ** -2.0 > 0.01, 1.0, 0), [0, 0, 0]),
    ],
)
def test_no_last_digit_is_magnified(fn, expected):
    for found in as_a_field(fn, jnp.array([7.0, 49, 21])):
        np.testing.assert_array_equal(found, expected)


def test_a_new_state_keeps_its_last_digit():
    for found in as_a_field(lambda a: a / a.max(), jnp.array([7.0, 49, 21]), is_exact=True):
        assert found[1] == 1


@pytest.mark.parametrize(
    "fn",
    [
        lambda y: jnp.dot(3.0, y[0]) * y + jnp.dot(y[1], 2.0) + jnp.vdot(2.0, y[2]),
        lambda y: (y.at[0].apply(jnp.cos) * y + jnp.sin(y) * y) ** 3 * (y - 1) * (y + 2) - y * y,
        lambda y: y.at[jnp.array([0, 2])].apply(jnp.exp).at[1].mul(3).at[0].min(0.5),
        lambda y: jnp.interp(y, jnp.arange(5.0), jnp.arange(5.0) ** 2),
        lambda y: jax.scipy.special.gammaln(y + 1) + jax.scipy.special.erfinv(y / 9),
    ],
    ids=["literal products", "apply", "other scatters", "interp", "special functions"],
)
def test_rare_spellings_keep_their_meaning_and_their_lanes(fn):
    for found in as_a_field(fn, X[1:4]):
        np.testing.assert_allclose(found, fn(X[1:4]), rtol=1e-14)
    function = trace(lambda t, y: fn(y), 3, X.dtype)[0]
    assert {x.primitive.name for x in equations(function.jaxpr)} <= SEPARABLE
