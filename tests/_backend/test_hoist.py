"""Which work on parameters is hoisted, and the precision of gradients in narrow parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gpbs_jax._backend.function import trace
from gpbs_jax._backend.jaxprs import equations

RANDOM = np.random.default_rng(0)
SIZE = 20
Y, W = RANDOM.normal(size=SIZE), RANDOM.normal(size=(SIZE, SIZE))


def test_costly_work_on_parameters_is_done_once_and_unused_ones_go():
    w, unused = jnp.asarray(W), jnp.ones(3)
    function, parameters = trace(
        lambda t, y: (unused * t, jnp.linalg.inv(w + w.T) @ y)[1], SIZE, float
    )
    assert {x.primitive.name for x in equations(function.jaxpr)} <= {"dot_general", "transpose"}
    np.testing.assert_allclose(parameters, [np.linalg.inv(W + W.T)], rtol=1e-8)


def test_nothing_that_an_ensemble_would_multiply_is_hoisted():
    k, w, packed = jnp.array(2.0), jnp.asarray(W), jnp.arange(3.0)
    _, parameters = trace(lambda t, y: jnp.tanh(k * w) @ y + sum(packed), SIZE, float)
    assert sorted(x.shape for x in parameters) == [(), (3,), (SIZE, SIZE)]


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32])
@pytest.mark.parametrize(
    "field",
    [
        lambda t, y, w: -w[0, 0] * y,
        lambda t, y, w: jax.jit(lambda y, w: -w @ y)(y, w),
        lambda t, y, w: (w[0, 0] * w) @ y + jax.nn.softplus(w[1]) * y,
        lambda t, y, w: jnp.where(t > 0, w[0], w[1]) * y,
        lambda t, y, w: lax.cond(t > 0, lambda: w @ y, lambda: y),
        lambda t, y, w: lax.scan(lambda x, row: (x + row * y, None), y, w)[0],
        lambda t, y, w: jax.checkpoint(lambda y, w: w.T @ y)(y, w),
    ],
)
def test_cotangents_of_a_narrow_parameter_are_added_before_they_are_rounded(field, dtype):
    def gradient(call, weights):
        def loss(w):
            at = call(w)
            return sum(weight * jnp.sum(at(Y)) for weight in weights)

        return jax.jit(jax.value_and_grad(loss))(jnp.asarray(W, dtype))

    def ours(w):
        function, parameters = trace(lambda t, y: field(t, y, w), SIZE, float)
        assert all(x.dtype == float for x in parameters)
        return lambda y: function(1.0, y, parameters)

    # Like those of extrapolation, the weights are large and add up to one.
    value, found = gradient(ours, [1000.3, -999.3])
    plain, expected = gradient(lambda w: lambda y: field(1.0, y, w), [1.0])
    bound = 4 * float(jnp.finfo(dtype).eps)
    assert value == pytest.approx(plain, rel=bound)
    expected = np.asarray(expected, float)
    np.testing.assert_allclose(np.asarray(found, float), expected, 0, bound * abs(expected).max())


def test_a_narrow_parameter_in_a_batched_while_loop():
    def shrink(x, factor):
        return lax.while_loop(lambda x: x > 1, lambda x: factor * x, x)

    factors = jnp.float32([0.5, 0.25])
    function, parameters = trace(lambda t, y: jax.vmap(shrink)(y, factors), 2, float)
    np.testing.assert_array_equal(function(0.0, jnp.array([12.0, 2.0]), parameters), [0.75, 0.5])


def test_a_reference_from_outside_may_be_read_but_not_written():
    rate = jax.new_ref(jnp.array(3.0))
    function, parameters = trace(lambda t, y: rate[...] * y, SIZE, float)
    np.testing.assert_array_equal(function(0.0, Y, parameters), 3 * Y)
    with pytest.raises(NotImplementedError, match="part of the state"):
        trace(lambda t, y: jax.ref.swap(rate, ..., t) * y, SIZE, float)


def test_a_named_axis_may_be_used_for_parameters_only():
    def call(field, k):
        function, parameters = trace(lambda t, y: field(y, k), 1, float)
        return function(0.0, jnp.ones(1), parameters)[0]

    def mapped(field):
        return jax.vmap(lambda k: call(field, k), axis_name="i")(jnp.array([1.0, 2.0]))

    assert mapped(lambda y, k: lax.axis_index("i") * lax.psum(k, "i") * y).tolist() == [0, 3]
    with pytest.raises(NotImplementedError, match="named axis i"):
        mapped(lambda y, k: lax.psum(k * y, "i"))
