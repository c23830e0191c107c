"""Seeded properties, on random problems that share a few compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.sharing import slow

N = 200
each_seed = pytest.mark.parametrize("seed", range(5))


def pendulum(t, q, p):
    length, time, drive = p
    return length / time**2 * (drive * jnp.cos(t / time) - jnp.sin(q / length))


def swing(q, v, ts, p):
    atol = (1e-10 * p[0], 1e-10 * p[0] / p[1])
    sol = gpbs.solve_second_order(pendulum, q, v, ts, p, atol=atol, error_bars=False)
    return jnp.stack(sol.ys, axis=-1)


swing_all = jax.jit(jax.vmap(swing))


def draw(seed):
    rng = np.random.default_rng(seed)
    p = np.stack([np.ones(N), np.ones(N), rng.uniform(0, 0.3, N)], axis=1)
    return *rng.uniform(-1, 1, (2, N)), rng.uniform(-5, 5, (N, 2)), p


@each_seed
def test_reversing_time_returns_to_the_start(seed):
    q, v, ts, p = draw(seed)
    back = swing_all(*swing_all(q, v, ts, p)[:, 1].T, ts[:, ::-1], p)[:, 1]
    np.testing.assert_allclose(back.T, [q, v], atol=1e-8)


@each_seed
def test_rescaling_units_rescales_the_answer(seed):
    q, v, ts, p = draw(seed)
    length, time = 10 ** np.random.default_rng(seed).uniform(-15, 15, (2, N))
    scaled = swing_all(
        q * length, v * length / time, ts * time[:, None], np.stack([length, time, p[:, 2]], 1)
    )
    units = np.stack([length, length / time], axis=1)[:, None]
    np.testing.assert_allclose(scaled / units, swing_all(q, v, ts, p), atol=1e-11)


@each_seed
def test_a_member_matches_its_solo_run(seed):
    inputs = draw(seed)
    batch = swing_all(*inputs)
    for i in range(0, N, 10):
        np.testing.assert_allclose(swing(*(x[i] for x in inputs)), batch[i], atol=1e-12)


@slow
@each_seed
def test_extra_outputs_leave_the_end_unchanged(seed):
    q, v, ts, p = draw(seed)
    fractions = np.random.default_rng(seed).uniform(size=(N, 9))
    more = np.hstack([ts, ts[:, :1] + fractions * np.diff(ts)])
    np.testing.assert_allclose(swing_all(q, v, more, p)[:, :2], swing_all(q, v, ts, p), atol=1e-12)


@jax.jit
@jax.vmap
def assorted(y0, p, end, tol):
    """Independent equations with closed forms: linear, kinked, nearly singular and forced."""

    def field(t, y, p):
        return [p[0] * y[0], jnp.abs(t - p[1]), y[2] ** 2, p[2] * jnp.cos(p[2] * t) * y[3]]

    return gpbs.solve(field, y0, (0, end / 3, end), p, rtol=tol, atol=tol)


@slow
@each_seed
def test_no_success_is_far_outside_its_bars(seed):
    rng = np.random.default_rng(seed)
    y0, end, tol = rng.uniform(0.1, 1, (N, 4)), rng.uniform(-3, 3, N), 10 ** rng.uniform(-14, -2, N)
    p = np.stack([rng.uniform(-20, 5, N), rng.uniform(-3, 3, N), 10 ** rng.uniform(-1, 2, N)], 1)
    sol = assorted(y0, p, end, tol)
    t, (a, s, w), y = np.stack([end / 3, end]).astype(np.longdouble), p.T, y0.T
    kink = ((t - s) * np.abs(t - s) + s * np.abs(s)) / 2
    exact = [y[0] * np.exp(a * t), y[1] + kink, y[2] / (1 - y[2] * t), y[3] * np.exp(np.sin(w * t))]
    np.testing.assert_array_equal(sol.success, y[2] * end < 1)
    ratio = np.abs(sol.ys[:, 1:] - np.transpose(exact).astype(float)) / sol.std[:, 1:]
    assert np.max(ratio[sol.success]) < 10
