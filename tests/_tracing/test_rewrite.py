import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpbs_jax._tracing.rewrite import evaluate
from gpbs_jax._tracing.vectorise import vectorise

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
        return evaluate(closed.jaxpr, closed.consts, x)[0]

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
    return vectorise(lambda *x: evaluate(closed.jaxpr, closed.consts, *x)[0], True, COUNT)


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

    closed = jax.make_jaxpr(fn)(X.astype(dtype))
    rewritten = jax.make_jaxpr(lambda x: evaluate(closed.jaxpr, (), x))(X.astype(dtype))
    assert str(rewritten) == str(closed)
