"""A pass that changes nothing gives the same results through every branch, loop and call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gpbs_jax._backend.jaxprs import CALLS, apply, descend, interpret, retraced

X = np.array([0.5, 3.0, 9.0])


def halvings(x):
    return lax.while_loop(lambda x: jnp.abs(x) > 1, lambda x: x / 2, x)


# Each function, and the number of times that it evaluates `abs` at X.
FUNCTIONS = {
    "call": (lambda x: jax.checkpoint(jax.jit(jnp.abs))(x), 1),
    "cond": (lambda x: lax.cond(x[0] > 0, jnp.abs, jnp.sin, x), 1),
    "scan": (lambda x: lax.scan(lambda a, b: (jnp.abs(a - b), a * x), 0.0, x, reverse=True), 3),
    "while": (lambda x: halvings(x[2]), 5),
    "batched while": (jax.vmap(halvings), 5),
}


def holds_jaxprs(equation):
    return equation.primitive.name in CALLS | {"cond", "scan", "while"}


def run_descending(jaxpr, args):
    def rule(equation, args):
        if holds_jaxprs(equation):
            return descend(equation, args, run_descending)
        return apply(equation, args)

    return interpret(jaxpr, args, rule)


def run_retracing(jaxpr, args):
    return interpret(jaxpr, args, lambda x, args: apply(retraced(x, run_retracing), args))


def run_counting(jaxpr, values):
    """Evaluate `jaxpr`, counting calls of `abs`. The count is the last input and last result."""
    *args, count = values

    def rule(equation, args):
        nonlocal count
        if not holds_jaxprs(equation):
            count += equation.primitive.name == "abs"
            return apply(equation, args)
        *results, count = descend(equation, [*args, count], run_counting)
        return results

    results = interpret(jaxpr, args, rule)
    return [*results, count]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_results_are_unchanged_and_a_state_is_threaded_through(name):
    fn, expected_count = FUNCTIONS[name]
    closed = jax.make_jaxpr(fn)(X)

    @jax.jit
    def run(x):
        *results, count = run_counting(closed, [x, jnp.int32(0)])
        passes = run_descending(closed, [x]), run_retracing(closed, [x]), results
        return jax.tree.leaves(fn(x)), passes, count

    expected, passes, count = run(X)
    for results in passes:
        jax.tree.map(np.testing.assert_array_equal, results, expected)
    assert count == expected_count
