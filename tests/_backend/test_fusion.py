"""Barriers go where XLA would repeat costly work or a fragile decision, and nowhere else."""

import functools

import jax
import numpy as np
import pytest
from jax import lax

from gpbs_jax._backend.fusion import with_barriers
from gpbs_jax._backend.kernels import in_kernels
from tests.problems import optimised

RANDOM = np.random.default_rng(0)
LANES, STATE = RANDOM.random(64), RANDOM.random((6, 64))


def costly(x):
    """A long chain of operations that XLA takes as cheap. The last is a `max`."""
    return functools.reduce(lambda x, c: lax.max(x * c, x - c), np.linspace(0.5, 1, 30), x)


def stored_values(fn, *args):
    """The operation and shape of each value that gets a barrier."""
    before = jax.make_jaxpr(fn)(*args).jaxpr
    after = with_barriers(before)
    assert with_barriers(after).eqns == after.eqns
    known = {var for x in before.eqns for var in x.outvars}
    return [
        (x.primitive.name, v.aval.shape) for x in after.eqns for v in x.outvars if v not in known
    ]


def shared(x, y):
    z = costly(x)
    return z + 1, z * 2, z - 3


def broadcast(x, y):
    return [costly(x)[None] * y]


def rows_of_one_array(x, y):
    z = costly(y)
    return [sum(z[i : i + 1] * y for i in range(6))]


@pytest.mark.parametrize(
    ("fn", "shape"), [(shared, (64,)), (broadcast, (64,)), (rows_of_one_array, (6, 64))]
)
def test_costly_work_that_would_be_repeated_is_stored_once_at_its_end(fn, shape):
    assert stored_values(fn, LANES, STATE) == [("max", shape)]
    found = optimised(functools.partial(in_kernels, fn, spells_products=True))(LANES, STATE)
    np.testing.assert_allclose(found, fn(LANES, STATE), rtol=1e-13)


@pytest.mark.parametrize(
    "fn",
    [
        pytest.param(lambda x, y: costly(y) + y, id="one consumer"),
        pytest.param(lambda x, y: (lambda z: z * (z + 1))(costly(y)), id="one fusion"),
        pytest.param(lambda x, y: (lambda z: (z + 1, z + 2))(x * 2), id="cheap"),
        pytest.param(lambda x, y: (lambda z: (z + 1, z + 2))(lax.exp(costly(x))), id="not copied"),
        pytest.param(lambda x, y: (lambda z: z[:3] + z[3:])(costly(y)), id="each row once"),
        pytest.param(lambda x, y: costly(x[0]) * x, id="moved out of the loop"),
        pytest.param(lambda x, y: costly(lax.iota(float, 64))[None] * y, id="constant"),
    ],
)
def test_nothing_else_is_stored(fn):
    assert stored_values(fn, LANES, STATE) == []


def test_a_long_chain_that_only_moves_numbers_is_followed_quickly():
    def roll(x, _):
        return lax.concatenate([x[1:], x[:1]], 0)

    assert stored_values(lambda y: functools.reduce(roll, range(60), y), STATE) == []


def test_a_decision_that_copies_could_round_differently_is_made_once():
    def branch(is_accepted, x):
        return lax.select(is_accepted, x, -x), lax.select(is_accepted, x + 1, x)

    assert stored_values(lambda x: branch(x * x + x <= 1, x), LANES) == [("le", (64,))]
    assert stored_values(lambda x: branch(x + x <= 1, x), LANES) == []


@pytest.mark.parametrize("has_callback", [False, True])
def test_xla_computes_the_shared_value_in_a_loop_once(has_callback):
    def turn(i, state):
        if has_callback:
            jax.debug.callback(lambda i: None, i)
        z = lax.sin(costly(state[0]))
        return tuple(x * z for x in state)

    def fn(*state):
        return lax.fori_loop(0, 5, turn, state)

    rewritten = optimised(functools.partial(in_kernels, fn, spells_products=True))
    assert rewritten.lower(*STATE).compile().as_text().count(" sine(") == 1
