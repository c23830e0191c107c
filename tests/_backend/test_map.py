"""`map_ensemble` agrees with `jax.vmap`, for any number of members, chunks and devices."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import gpbs_jax as gpbs
from gpbs_jax._backend.function import trace
from gpbs_jax._backend.jaxprs import SEPARABLE, equations
from tests.sharing import QUICK, slow

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "several_machines.py"


def decay(y0, k=1.0):
    return gpbs.solve(lambda t, y, a: -k * y, y0, (0, 1), error_bars=False, **QUICK)


@pytest.mark.parametrize("size", [0, 1, 4, 7, 50])
@pytest.mark.parametrize("chunk_size", [None, 1, 3])
def test_any_number_of_members(size, chunk_size):
    inputs = {"x": np.arange(2.0 * size).reshape(size, 2), "name": "shared"}
    out = gpbs.map_ensemble(lambda m: (m["x"].sum(), m["x"][::-1]), inputs, chunk_size)
    np.testing.assert_array_equal(out[0], inputs["x"].sum(1), strict=True)
    np.testing.assert_array_equal(out[1], inputs["x"][:, ::-1], strict=True)


def test_it_uses_every_device_in_bounded_chunks():
    def run(x):
        return gpbs.map_ensemble(lambda x: jnp.sum(jnp.sort(x * jnp.arange(1000.0))), x, 10)

    x = jnp.ones(2000)
    assert jax.jit(run).lower(x).compile().memory_analysis().temp_size_in_bytes < 1e6
    assert len(run(x).sharding.device_set) == 2


def test_solutions_progress_and_warnings(capsys):
    y0 = np.append(np.arange(6.0), np.nan)
    with pytest.warns(RuntimeWarning, match="1 of 7 members"):
        sol = gpbs.map_ensemble(decay, y0, chunk_size=2, progress=True)
    np.testing.assert_allclose(sol.ys[:, 1], y0 / np.e)
    assert "7/7" in capsys.readouterr().err


def test_gradients_under_jit():
    def loss(y0, k):
        return jnp.sum(gpbs.map_ensemble(lambda y: decay(y, k).ys[1], y0, 2, progress=True))

    by_y0, by_k = jax.jit(jax.grad(loss, (0, 1)))(jnp.arange(7.0), 1.0)
    np.testing.assert_allclose(by_y0, 1 / np.e)
    np.testing.assert_allclose(by_k, -21 / np.e)


def test_a_mesh_with_explicit_axes():
    mesh = jax.make_mesh((1, 2), ("a", "b"))
    x = jax.device_put(jnp.arange(6.0), NamedSharding(mesh, P("b")))
    for options in ({"mesh": mesh, "chunk_size": 2}, {}):
        np.testing.assert_allclose(gpbs.map_ensemble(jnp.sin, x, **options), np.sin(np.arange(6)))
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(gpbs.map_ensemble(jnp.sin, np.ones(3)), np.sin(1))


@slow
def test_inside_a_users_shard_map():
    def member(k, y0):
        def field(t, y, args):
            return -jax.nn.relu(k * y) * jax.lax.fori_loop(0, 2, lambda i, x: x, k / k)

        sol = gpbs.solve(field, y0, (0, 1), **QUICK)
        integral = gpbs.integrate(lambda x, a: jnp.exp(-k * x), 0, 1)
        return sol.ys[1] + sol.std[1] + k * integral.value

    def loss(k, y0):
        each = jax.vmap(lambda k: member(k, y0))
        return jnp.sum(jax.shard_map(each, in_specs=P("x"), out_specs=P("x"))(k))

    k = np.arange(1.0, 5)
    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        value, (by_k, by_y0) = jax.jit(jax.value_and_grad(loss, (0, 1)))(
            jax.device_put(k, P("x")), 2.0
        )
    np.testing.assert_allclose(value, np.sum(1 + np.exp(-k)))
    np.testing.assert_allclose(by_k, -np.exp(-k))
    np.testing.assert_allclose(by_y0, np.sum(np.exp(-k)))


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (((np.ones(2), np.ones(3)),), "inputs"),
        ((1.0,), "inputs"),
        ((np.ones(2), 0), "chunk_size"),
        ((np.ones(2), 1, "all"), "mesh"),
    ],
)
def test_bad_input_is_named(arguments, name):
    with pytest.raises((TypeError, ValueError), match=name):
        gpbs.map_ensemble(jnp.sin, *arguments)


@slow
def test_two_processes_match_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = [[]] + [["--coordinator", address, "--processes", "2", "--rank", rank] for rank in "01"]
    runs = [
        subprocess.Popen([sys.executable, EXAMPLE, *x], stdout=subprocess.PIPE, text=True)
        for x in flags
    ]
    try:
        one, *two = (json.loads(run.communicate(timeout=240)[0].splitlines()[-1]) for run in runs)
    finally:
        for run in runs:
            run.kill()
    for result in two:
        assert result["devices"] == 2 * one["devices"]
        np.testing.assert_allclose(result["final_x"], one["final_x"], atol=1e-9)
    np.testing.assert_allclose(one["final_x"], 1 + np.linspace(0, 0.9, 101), atol=1e-8)


def test_a_field_stays_plain_arithmetic_on_several_devices():
    """Otherwise the field would be mapped by `jax.vmap`, which is several times slower."""
    names = set()

    def member(q):
        def field(t, q):
            return jnp.ones_like(q) - q / jnp.linalg.norm(q) ** 3 / (q @ q) ** 1.5

        names.update(x.primitive.name for x in equations(trace(field, 2, q.dtype)[0].jaxpr))
        return q

    gpbs.map_ensemble(member, np.ones((4, 2)))
    assert "sqrt" in names and names <= SEPARABLE


def test_a_symbolic_number_of_members_is_refused():
    inputs = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
    with pytest.raises(ValueError, match="use vmap"):
        jax.eval_shape(lambda x: gpbs.map_ensemble(jnp.sin, x), inputs)
