"""Impulses."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import assert_all_close, assert_inside_bars, gravity, two_derivatives
from tests.sharing import QUICK, slow


def burn(i, t, y, sizes):
    q, v = y
    return q, v * (1 + sizes[i] / jnp.linalg.norm(v))


def hohmann(radius, end, **options):
    """A Hohmann transfer from the unit circle. The burn at t0 comes last in `jump_ts`."""
    axis = (1 + radius) / 2
    sizes = jnp.stack([(1 - axis**-0.5) / radius**0.5, (radius / axis) ** 0.5 - 1])
    jump_ts = jnp.stack([jnp.pi * axis**1.5, 0])
    return gpbs.solve_second_order(
        lambda t, q, args: gravity(t, q, None),
        [1, 0],
        [0, 1],
        jnp.stack([0, end]),
        sizes,
        jump_ts=jump_ts,
        impulse=burn,
        **options,
    )


def on_the_circle(radius, end):
    angle = jnp.pi + (end - jnp.pi * ((1 + radius) / 2) ** 1.5) / radius**1.5
    return radius * jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def test_a_hohmann_transfer():
    radii = np.linspace(1.5, 6, 40)
    sol = jax.jit(jax.vmap(lambda radius: hohmann(radius, 100.0)))(radii)
    exact = jax.vmap(on_the_circle, (0, None))(radii, 100.0)
    assert np.all(sol.success)
    np.testing.assert_allclose(sol.ys[1][:, 0, 1], np.sqrt(2 * radii / (1 + radii)), rtol=1e-15)
    np.testing.assert_allclose(sol.ys[0][:, 1], exact, atol=1e-8)
    assert np.mean(np.abs(sol.ys[0][:, 1] - exact) <= 2 * sol.std[0][:, 1]) >= 0.9
    assert np.all(sol.std[0] < 1e-8)


@slow
def test_two_derivatives_in_the_sizes_and_times_of_burns():
    found = two_derivatives(lambda x: hohmann(*x, error_bars=False).ys[0][1, 0])
    exact = two_derivatives(lambda x: on_the_circle(*x)[0])
    for x in jnp.array([[2.5, 20], [1.3, 150]]):
        assert_all_close(found(x), exact(x), 1e-7)


def dosed(jump_ts, doses, ts, **options):
    """y' = -y from 1 at t = 0. Each impulse adds its dose and its time to y."""

    def dose(i, t, y, doses):
        return y + doses[i] + t

    return gpbs.solve(
        lambda t, y, args: -y, 1, ts, doses, t0=0, jump_ts=jump_ts, impulse=dose, **options
    )


def exact_dosed(jump_ts, doses, ts):
    t, at = ts[:, None], jump_ts[None]
    is_given = (at >= 0) & (at <= t) | (at < 0) & (at >= t)
    return jnp.exp(-ts) + jnp.sum(is_given * (doses[None] + at) * jnp.exp(at - t), axis=1)


# These jumps are out of order and repeated. They lie on both sides of t0, at t0, at the ends of the
# interval and beyond it.
JUMP_TS = jnp.array([2.0, 1, -0.5, 1, 0, 7, -1])
DOSES = jnp.arange(1.0, 8)


@slow
@pytest.mark.parametrize("count", [7, 49], ids=["side steps", "interpolants"])
def test_an_output_at_an_impulse_sees_the_new_state(count):
    ts = jnp.arange(count) * (3 / (count - 1)) - 1
    sol = dosed(JUMP_TS, DOSES, ts, max_steps=40)
    assert sol.success
    assert_all_close(sol.ys, exact_dosed(JUMP_TS, DOSES, ts), 1e-10)
    assert_all_close(sol.refined, sol.ys, 1e-10)
    assert np.all(sol.std < 1e-9)


def test_reverse_mode_through_interpolants_and_a_record():
    ts, weights = jnp.arange(49) / 16 - 1, jnp.cos(jnp.arange(49))

    def solved(jump_ts, doses):
        low = gpbs.Event(lambda t, y, args: y - 4, direction=-1, terminal=False)
        sol = dosed(jump_ts, doses, ts, events=[low], error_bars=False, **QUICK)
        return sol.ys @ weights + sol.events[0].ts[0]

    def exact(jump_ts, doses):
        crossing = jnp.log(exact_dosed(jump_ts, doses, jnp.array([0.2]))[0] / 4) + 0.2
        return exact_dosed(jump_ts, doses, ts) @ weights + crossing

    found, expected = (jax.jit(jax.grad(fn, (0, 1)))(JUMP_TS, DOSES) for fn in (solved, exact))
    assert_all_close(found, expected, 1e-8)


@slow
def test_dense_output_across_impulses():
    sol = dosed(JUMP_TS, DOSES, jnp.array([-1.0, 2]), dense=True, **QUICK)
    ts = jnp.arange(13) / 4 - 1
    exact = exact_dosed(JUMP_TS, DOSES, ts)
    ys, std = sol.evaluate(ts, return_std=True)
    assert_inside_bars(ys, std + 1e-14, exact)
    for found in (ys, pickle.loads(pickle.dumps(sol)).evaluate(ts)):
        assert_all_close(found, exact, 1e-10)


def test_an_impulse_may_index_a_list():
    def end(dose):
        def add(i, t, y, args):
            return y + [dose, 2.0, t][i]

        options = {"jump_ts": [2, 1, 3], "impulse": add, "error_bars": False} | QUICK
        return gpbs.solve(lambda t, y, args: -y, 0, (0, 4), **options).ys[1]

    found = jax.jit(jax.value_and_grad(end))(0.5)
    exact = 0.5 * np.exp(-2) + 2 * np.exp(-3) + 3 * np.exp(-1), np.exp(-2)
    np.testing.assert_allclose(found, exact, rtol=1e-9)


def test_bad_impulses():
    with pytest.raises(ValueError, match="impulse needs jump_ts"):
        gpbs.solve(gravity, 1, (0, 1), impulse=burn)
    with pytest.raises(TypeError, match=r"impulse\(i, t, y, args\)"):
        gpbs.solve(gravity, 1, (0, 1), jump_ts=[0.5], impulse=gravity)
