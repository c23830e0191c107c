import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import assert_all_close, spring, two_derivatives
from tests.sharing import by_replay, slow


def charge(x, ts, **options):
    """A charge that leaves the origin in crossed fields. x is (B, E, the initial speed)."""
    return gpbs.solve_second_order(
        lambda t, q, args: jnp.stack([0, x[1]]),
        [0, 0],
        jnp.stack([x[2], 0]),
        ts,
        velocity_force=lambda t, q, v, args: x[0] * jnp.stack([v[1], -v[0]]),
        **options,
    )


def trochoid(x, ts):
    magnetic, electric, speed = x
    drift, angle = electric / magnetic, magnetic * ts
    radius = (speed - drift) / magnetic
    return jnp.stack([drift * ts + radius * jnp.sin(angle), radius * (jnp.cos(angle) - 1)], -1)


def test_a_charge_in_a_magnetic_field():
    xs, ts = np.random.default_rng(0).uniform(0.5, 2, (8, 3)), jnp.linspace(0, 50, 200)
    sol = jax.jit(jax.vmap(lambda x: charge(x, ts)))(xs)
    error = np.abs(sol.ys[0] - jax.vmap(trochoid, (0, None))(xs, ts))
    assert np.all(sol.success) and np.max(error) < 1e-8
    assert np.mean(error <= 2 * sol.std[0]) > 0.95


@slow
def test_it_has_two_derivatives():
    x, ts = jnp.array([1.3, 0.4, 0.9]), jnp.array([0, 20.0])
    found = two_derivatives(lambda x: charge(x, ts, error_bars=False).ys[0][1].sum())
    assert_all_close(found(x), two_derivatives(lambda x: trochoid(x, ts)[1].sum())(x), 1e-8)


@slow
def test_forces_that_depend_on_time_and_position_through_interpolants():
    """The solution is q = sin(w t) for every w, so its derivative in w is known too."""
    ts = jnp.linspace(0, 8, 40)

    def solved(w):
        def drag(t, q, v, args):
            return (2 + q) * (w * jnp.cos(w * t) - v) / 4

        sol = gpbs.solve_second_order(
            lambda t, q, args: -(w**2) * q, 0, w, ts, velocity_force=drag, error_bars=False
        )
        return sol.ys[0].sum()

    exact = jax.value_and_grad(lambda w: jnp.sin(w * ts).sum())(1.2)
    assert_all_close(jax.jit(jax.value_and_grad(by_replay(solved)))(1.2), exact, 1e-8)


def test_stats_count_the_calls_of_accel():
    calls = []

    def counted(t, q, args):
        jax.debug.callback(calls.append, t)
        return -q

    sol = gpbs.solve_second_order(
        counted, 1, 0, (0, 5), velocity_force=lambda t, q, v, args: -v / 4, error_bars=False
    )
    jax.effects_barrier()
    assert len(calls) == sol.stats.num_evaluations


def test_dry_friction_is_no_false_success():
    def friction(t, q, v, args):
        return -0.7 * jnp.sign(v)

    with pytest.warns(RuntimeWarning):
        sol = gpbs.solve_second_order(
            spring, 1, 0, (0, 3, 9), velocity_force=friction, error_bars=False, max_steps=2000
        )
    assert sol.ys[0][1] == pytest.approx(0.7 + 0.3 * np.cos(3), abs=1e-8)


def test_bad_forces():
    with pytest.raises(TypeError, match=r"velocity_force\(t, q, v, args\)"):
        gpbs.solve_second_order(spring, 1, 0, (0, 1), velocity_force=spring)
    with pytest.raises(ValueError, match="velocity_force must have the shape of q0"):
        gpbs.solve_second_order(spring, 1, 0, (0, 1), velocity_force=lambda *_: jnp.zeros(2))
