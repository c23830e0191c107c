"""Awkward and invalid arguments."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import assert_inside_bars, spring
from tests.sharing import QUICK


def rotate(t, y, args):
    return [y[1], -y[0]]


def test_integers_lists_and_numpy_equal_clean_floats():
    clean = gpbs.solve(
        rotate, jnp.array([1.0, 0.0]), jnp.array([0.0, 2.0]), error_bars=False, **QUICK
    )
    for y0, ts in [([1, 0], (0, 2)), (np.array([1, 0]), np.arange(0, 3, 2)), ([1.0, 0], [0, 2.0])]:
        np.testing.assert_array_equal(
            gpbs.solve(rotate, y0, ts, error_bars=False, **QUICK).ys, clean.ys
        )


def test_a_dict_of_mixed_dtypes_with_a_tolerance_for_each():
    def field(t, y, args):
        return {"x": y["v"], "v": -y["x"], "tiny": -args["rate"] * y["tiny"]}

    y0 = {"x": np.float32(1), "v": 0, "tiny": np.full((2, 2), 1e-20)}
    atol = {"x": 1e-10, "v": 1e-10, "tiny": np.full((2, 2), 1e-40)}
    sol = gpbs.solve(field, y0, (0, 2), {"rate": 9, "note": "text"}, atol=atol)
    assert sol.ys["x"].dtype == np.float64 and sol.std["tiny"].shape == (2, 2, 2)
    assert sol.ys["x"][1] == pytest.approx(np.cos(2), abs=1e-10)
    np.testing.assert_allclose(sol.ys["tiny"][1], 1e-20 * np.exp(-18), rtol=1e-8)


def test_a_complex_state():
    def field(t, z, args):
        return 1j * t * z

    sol = gpbs.solve(field, 1 + 0j, (0, 2))
    assert sol.ys[1] == pytest.approx(np.exp(2j), abs=1e-10) and sol.std.dtype == np.float64
    assert_inside_bars(sol.ys[1], sol.std[1], np.exp(2j))
    with pytest.raises(TypeError, match="Make y0 complex"):
        gpbs.solve(field, 1.0, (0, 2))


def test_a_complex_velocity_makes_the_position_complex():
    sol = gpbs.solve_second_order(spring, 1, 1j, (0, 2), error_bars=False, **QUICK)
    assert sol.ys[0][1] == pytest.approx(np.exp(2j), abs=1e-10)


def test_strict_dtype_promotion_in_float32():
    def loss(q0):
        sol = gpbs.solve_second_order(spring, q0, jnp.float32(0), jnp.arange(3, dtype="float32"))
        return sol.ys[0][2] + sol.std[0][2]

    with jax.numpy_dtype_promotion("strict"):
        jax.jit(jax.grad(loss)).lower(jnp.float32(1))
        assert jax.eval_shape(jax.grad(loss), jnp.float32(1)).dtype == np.float32


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"f": lambda t, y, a: jnp.zeros(3)}, "result of f must have the shape"),
        ({"f": lambda t, y, a: {"y": y}}, "result of f must have the structure"),
        ({"f": 3}, "f must be callable"),
        ({"y0": "one"}, "y0"),
        ({"y0": []}, "y0"),
        ({"ts": []}, "ts"),
        ({"ts": [0, np.nan]}, "ts"),
        ({"ts": [0, np.inf]}, "ts"),
        ({"ts": 1.0}, "ts"),
        ({"ts": [0, [1, 2]]}, "ts must be a real number or an array"),
        ({"ts": [0, 1j]}, "ts must hold real numbers"),
        ({"t0": np.nan}, "t0"),
        ({"rtol": -1e-6}, "rtol"),
        ({"rtol": [1e-6, 1e-6]}, "rtol"),
        ({"atol": -1}, "atol"),
        ({"atol": np.ones(3)}, "atol"),
        ({"atol": {"x": 1.0}}, "atol"),
        ({"first_step": 0}, "first_step"),
        ({"max_step_size": -1}, "max_step_size"),
        ({"max_steps": 0}, "max_steps"),
        ({"jump_ts": [np.nan]}, "jump_ts"),
        ({"method": gpbs.Polynomial}, "method"),
        ({"events": [rotate]}, "events"),
        ({"events": [gpbs.Event(lambda t, y, a: y[None])]}, r"events\[0\]"),
        ({"events": [gpbs.Event(lambda t, y, a: y[0] > 0)]}, r"events\[0\]"),
    ],
)
def test_bad_input_is_named(change, name):
    with pytest.raises((TypeError, ValueError), match=name):
        gpbs.solve(**{"f": rotate, "y0": [1, 0], "ts": (0, 1)} | change)


def test_a_velocity_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="v0 must have the shape of q0"):
        gpbs.solve_second_order(spring, [1, 0], [0, 1, 0], (0, 1))


def test_bad_traced_input_gives_a_status():
    def one(end, rtol):
        return gpbs.solve(rotate, [1, 0], (0, end), rtol=rtol, error_bars=False)

    sol = jax.vmap(one)(jnp.array([1, np.nan, 1, 1]), jnp.array([1e-9, 1e-9, -1, 1e-3]))
    bad = gpbs.Status.INVALID_INPUT
    np.testing.assert_array_equal(sol.status, [0, bad, bad, 0])
    assert np.isnan(sol.ys[1:3]).all()
    errors = np.abs(sol.ys[::3, 1, 0] - np.cos(1))
    assert errors[0] < 1e-9 and errors[1] < 1e-3
    assert sol.stats.num_evaluations[3] < 0.6 * sol.stats.num_evaluations[0]


def test_new_values_do_not_recompile():
    traces = []

    def field(t, y, k):
        traces.append(None)
        return -k * y

    def run(y0, end, k, tol, budget):
        options = {"rtol": tol, "atol": tol, "max_steps": budget, "error_bars": False}
        return gpbs.solve(field, y0, (0, end), k, **options).ys[1]

    rng = np.random.default_rng(0)
    for call in (run, jax.jit(run)):
        traces.clear()
        for i in range(200):
            y0, end, k = rng.uniform(0.5, 2, 3).tolist()
            tol = 10 ** -float(rng.uniform(4, 12))
            assert call(y0, end, k, tol, 1000 + i) == pytest.approx(
                y0 * np.exp(-k * end), abs=10 * tol
            )
        assert len(traces) <= 1


def test_a_field_with_the_wrong_arguments_names_the_remedy():
    with pytest.raises(TypeError, match=r"depends on velocity, use velocity_force"):
        gpbs.solve_second_order(lambda t, q, v, args: -q - v, 1, 0, (0, 1))
    with pytest.raises(TypeError, match=r"f\(t, y, args\)"):
        gpbs.solve(lambda t, y: -y, 1, (0, 1))
    with pytest.raises(TypeError, match=r"events\[0\].fn"):
        gpbs.solve(rotate, [1, 0], (0, 1), events=[gpbs.Event(lambda t, y: y[0])])


def test_a_state_with_units_names_the_remedy():
    class Quantity(eqx.Module):
        value: jax.Array
        unit: str = eqx.field(static=True)

    with pytest.raises(ValueError, match="plain numbers"):
        gpbs.solve(lambda t, y, a: Quantity(-y.value, "m/s"), Quantity(jnp.ones(2), "m"), (0, 1))
