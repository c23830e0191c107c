"""`either` is given two different sets of results here, so that its choice can be seen."""

import jax
import jax.numpy as jnp
import numpy as np

from gpbs_jax._backend.either import either


@jax.jit
def pair(x, y):
    return either((x, 2 * x), (3 * y, 4 * y))


def test_the_results_come_together_only_if_the_extra_ones_are_used():
    assert jax.jit(lambda: pair(1.0, 1.0)[0])() == 1
    assert jax.jit(lambda: pair(1.0, 1.0)[1])() == 4
    assert jax.jit(lambda x: pair(x, x))(1.0) == (3, 4)


def test_derivatives_come_apart():
    assert jax.jit(jax.value_and_grad(lambda x: sum(pair(x, x))))(1.0) == (3, 3)


def test_one_way_may_be_mapped_and_the_other_not():
    xs = jnp.arange(3.0)
    for axes, args, expected in [((0, None), (xs, 1.0), 4), ((None, 0), (1.0, xs), 4 * xs)]:
        found = jax.jit(jax.vmap(pair, axes))(*args)[1]
        np.testing.assert_array_equal(found, jnp.broadcast_to(expected, 3))
