"""A traced function computes what the user's function does, and describes itself correctly."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

from gpbs_jax._backend.function import trace
from gpbs_jax._backend.vectorise import vectorise

from .constructs import DIFFERENTIABLE, OTHERS, reverse_only

LANES = 3
RANDOM = np.random.default_rng(0)
TS, YS, W = RANDOM.uniform(size=LANES), RANDOM.normal(size=(3, LANES)), RANDOM.normal(size=(3, 3))
TABLE = DIFFERENTIABLE | OTHERS


def traced(construct, w=W):
    return trace(lambda t, y: construct(t, y, jnp.asarray(w)), 3, jnp.float64)


def with_gradient(fn, name):
    """A function of (t, y, w) that gives the value, and a VJP if there is one."""
    if name in OTHERS:
        return fn

    def both(*args):
        value, pull = jax.vjp(fn, *args)
        return value, pull(jnp.cos(value))

    return both


def assert_close(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-11, 1e-13), found, expected)


@pytest.mark.parametrize("name", TABLE)
def test_a_field_means_what_it_does_in_plain_jax(name):
    def plain(*args):
        if name == "checks":
            return checkify.checkify(TABLE[name])(*args)[1]
        return TABLE[name](*args)

    def ours(t, y, w):
        function, parameters = traced(TABLE[name], w)
        return function(t, y, parameters)

    def in_lanes(ts, ys, w):
        function, parameters = traced(TABLE[name], w)
        mapped = vectorise(function, (True, True, False), LANES, is_reversed=True)
        return mapped(ts, ys, parameters, active=jnp.ones(LANES, bool))

    def each(fn):
        return lax.map(lambda x: with_gradient(fn, name)(*x, W), (TS, YS.T))

    @jax.jit
    def run(ts, ys):
        inside = vectorise(with_gradient(ours, name), (True, True, False), LANES)(ts, ys, W)
        return each(plain), each(ours), inside, with_gradient(in_lanes, name)(ts, ys, W)

    # Equinox's own loops promote ranks.
    with jax.numpy_rank_promotion("allow"):
        expected, alone, inside, outside = run(TS, YS)
    assert_close(alone, expected)
    assert_close(jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), inside), expected)
    if name in OTHERS:
        assert_close(outside.T, expected)
    else:
        value, (t_bar, y_bar, w_bar) = expected
        assert_close(outside, (value.T, (t_bar, y_bar.T, w_bar.sum(0))))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("force law", True),
        ("linear solve", True),
        ("while", True),
        ("error_if", False),
        ("pure_callback", False),
        ("ordered callback", False),
        ("checks", False),
    ],
)
def test_can_be_mapped(name, expected):
    assert traced(TABLE[name])[0].can_be_mapped == expected


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        (lambda t, y, w: jnp.tanh(w @ y) * jnp.interp(t, jnp.arange(3.0), w[0]), False),
        (lambda t, y, w: jax.nn.softplus(y) / jnp.linalg.norm(y) ** 3, False),
        (lambda t, y, w: y * (t % 1 < 0.5), True),
        (lambda t, y, w: y * (t - jnp.floor(t)), True),
        (lambda t, y, w: y * jnp.abs(t - jnp.round(t)), True),
        (lambda t, y, w: y * (t - t.astype(int)), True),
        (lambda t, y, w: jnp.exp(1j * y).real, True),
        (lambda t, y, w: lax.cond(t > 0, jnp.cos, jnp.abs, y), True),
        (TABLE["pure_callback"], True),
    ],
)
def test_what_may_be_periodic(fn, expected):
    assert traced(fn)[0].may_be_periodic == expected


def test_small_products_are_written_out_unless_there_are_large_ones():
    def products(width):
        weights = jnp.ones((width, 3)), jnp.ones((width, width)), jnp.ones((3, width))
        function, parameters = traced(lambda t, y, w: weights[2] @ (weights[1] @ (weights[0] @ y)))
        np.testing.assert_allclose(function(0.0, YS[:, 0], parameters), width**2 * YS[:, 0].sum())
        return str(function.jaxpr).count("dot_general")

    assert products(16) == 0 and products(48) == 3


def test_what_a_function_says_of_itself():
    function, _ = traced(TABLE["products"])
    assert (
        function.depends_on_argument(1)
        and not function.depends_on_argument(0)
        and not function.has_large_products
    )
    assert function.has_forward_derivative and function.supports_jvp((0,))
    assert copy.deepcopy(function) is function
    assert traced(lambda t, y, w: jnp.outer(jnp.ones(99), y) @ w @ y)[0].has_large_products
    assert not traced(TABLE["custom_vjp"])[0].has_forward_derivative

    function, _ = traced(lambda t, y, w: reverse_only(jnp.tile(w, (9, 1))) @ y)
    assert function.has_forward_derivative and not function.supports_jvp((0,))
