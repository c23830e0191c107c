"""Integrals and their derivatives under other transformations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import gpbs_jax as gpbs
from tests.sharing import slow


def decay(p, method=None):
    """The integral of exp(-k x) from a to infinity, which is exp(-k a) / k."""
    return gpbs.integrate(lambda x, k: jnp.exp(-k * x), p[0], jnp.inf, p[1], method=method).value


def closed_form(p):
    return jnp.exp(-p[1] * p[0]) / p[1]


@slow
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


@slow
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
