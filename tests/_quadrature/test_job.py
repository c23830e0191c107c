"""Derivatives of integrals, and integrals under other transformations."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import gpbs_jax as gpbs


def decay(p, method=None):
    """The integral of exp(-k x) from a to infinity, which is exp(-k a) / k."""
    return gpbs.integrate(lambda x, k: jnp.exp(-k * x), p[0], jnp.inf, p[1], method=method).value


def closed_form(p):
    return jnp.exp(-p[1] * p[0]) / p[1]


def test_reverse_over_reverse():
    p = jnp.array([1.0, 2.0])
    hessian = jax.jit(jax.jacrev(jax.jacrev(decay)))(p)
    np.testing.assert_allclose(hessian, jax.hessian(closed_form)(p), rtol=1e-9)


# Each row: f(x, k), (a, b, breakpoint, k), and the gradient in those four. None is not checked.
GRADIENTS = {
    "half-line": (
        lambda x, k: jnp.exp(-k * x),
        (1, np.inf, 0, 2),
        (-0.1353352832, 0, 0, -0.1015014624),
    ),
    "pole inside": (lambda x, k: jnp.log(abs(x - k)), (0, 1, 2, 0.3), (None, None, None, np.nan)),
    "trivial integrand": (lambda x, k: x**k, (0, 1, 2, 0), (None, 1, 0, -1)),
    "singular integrand": (lambda x, k: x**k, (0, 1, 2, -0.5), (None, 1, 0, -4)),
    "zero integrand": (
        lambda x, k: jnp.sin(k * jnp.cos(200 * x)),
        (0, 1, 2, 0),
        (0, 0, 0, math.sin(200) / 200),
    ),
    "NaN slope at a limit": (lambda x, k: jnp.sqrt(k * x), (0, 1, 2, 1), (0, 1, 0, 1 / 3)),
    "declared jump": (lambda x, k: jnp.where(x < k, 1.0, -2.0), (0, 1, 0.3, 0.3), (-1, -2, 3, 0)),
    "reversed jump": (lambda x, k: jnp.where(x < k, 1.0, -2.0), (1, 0, 0.3, 0.3), (2, 1, -3, 0)),
    "jump by a limit": (lambda x, k: jnp.where(x < 0.999, 0, k), (0, 1, 2, 5), (0, 5, 0, 0.001)),
    "empty": (lambda x, k: k * x, (2, 2, 0, 3), (-6, 6, 0, 0)),
    "divergent": (lambda x, k: k / x, (0, 1, 2, 1), (np.nan, np.nan, None, np.nan)),
}
# Between the turning points of an oscillator. Only the derivative along (-1, 1, 0, 1) exists.
TURNING = (lambda x, k: x * x / jnp.sqrt(k * k - x * x), (-1.3, 1.3, 5, 1.3))


@pytest.fixture(scope="module")
def gradients():
    rows = [*GRADIENTS.values(), TURNING]

    def integral(p, index):
        def f(x, _):
            return jax.lax.switch(index, [row[0] for row in rows], x, p[3])

        return gpbs.integrate(f, p[0], p[1], breakpoints=p[2:3]).value

    gradient = jax.jit(jax.grad(integral))
    return [gradient(jnp.array(row[1], float), i) for i, row in enumerate(rows)]


@pytest.mark.parametrize("index, name", list(enumerate(GRADIENTS)), ids=list(GRADIENTS))
def test_gradients_in_limits_breakpoints_and_closed_over_values(gradients, index, name):
    for found, expected in zip(gradients[index], GRADIENTS[name][2], strict=True):
        if expected is not None:
            np.testing.assert_allclose(found, expected, atol=1e-9)


def test_singularities_that_move_with_their_limits(gradients):
    assert gradients[-1] @ np.array([-1, 1, 0, 1]) == pytest.approx(1.3 * np.pi, abs=1e-7)


def test_a_failed_member_spoils_no_other_gradient_even_with_only_a_reverse_rule():
    @jax.custom_vjp
    def root(y):
        return jnp.sqrt(y)

    root.defvjp(lambda y: (jnp.sqrt(y), y), lambda y, cotangent: (cotangent / (2 * jnp.sqrt(y)),))

    def loss(k):
        def one(a):
            return gpbs.integrate(lambda x, _: root(k * x), a, 1, method=gpbs.Polynomial()).value

        return jax.vmap(one)(jnp.float32([0, -1]))[0]

    assert jax.jit(jax.grad(loss))(jnp.float32(1)) == pytest.approx(1 / 3, abs=1e-5)


def test_forward_mode_inside_shard_map():
    mesh = jax.make_mesh((len(jax.devices()),), ("members",), (AxisType.Auto,))
    points = jnp.asarray(np.random.default_rng(0).uniform(1, 2, (2 * mesh.size, 2)))
    spec = PartitionSpec("members")
    mapped = jax.shard_map(jax.vmap(jax.jacfwd(decay)), mesh=mesh, in_specs=spec, out_specs=spec)
    np.testing.assert_allclose(
        jax.jit(mapped)(points), jax.vmap(jax.grad(closed_form))(points), rtol=1e-9
    )


def test_the_papers_gp_lowers_for_cuda_and_stays_on_the_device():
    program = jax.jit(jax.vmap(jax.value_and_grad(lambda p: decay(p, gpbs.MaternGP()))))
    text = jax.export.export(program, platforms=["cuda"])(jnp.ones((8, 2))).mlir_module()
    targets = re.findall(r"custom_call @(\w+)", text)
    assert "stablehlo.while" in text and not any("callback" in target for target in targets)
