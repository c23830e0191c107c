"""Rescaling the state, the time or a parameter rescales every result, and does nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.sharing import in_turn, slow

N = 100


def pendulum(x, units, rtol):
    """Solve a pendulum in `units`, and give the results in natural ones. The drive may be faint."""
    (q0, v0, drive), (length, time, unit) = x, units

    def accel(t, q, drive):
        return length / time**2 * (drive / unit * jnp.cos(7 * t / time) - jnp.sin(q / length))

    lowest = gpbs.Event(lambda t, y, a: y[0], terminal=False, max_count=1)
    sol = gpbs.solve_second_order(
        accel,
        q0 * length,
        v0 * length / time,
        time * jnp.array([0, 1.3, 6]),
        drive * unit,
        rtol=rtol,
        atol=(1e-7 * length, 1e-7 * length / time),
        events=[lowest],
    )
    values = jnp.append(sol.ys[0][1:] / length, sol.events[0].ts / time)
    return values, sol.std[0][1:] / length, sol.stats.num_steps


def predation(x, units, rtol):
    (hares, lynx, birth), (size, time, unit) = x, units
    sizes = jnp.stack([size, unit])

    def field(t, y, birth):
        eaten = y[0] / size * y[1] / unit
        return sizes / time * jnp.stack([birth * time * y[0] / size - eaten, eaten - y[1] / unit])

    y0, ts = (2 + jnp.stack([hares, lynx])) * sizes, time * jnp.array([0, 4.0])
    sol = gpbs.solve(field, y0, ts, (1 + birth) / time, rtol=rtol, atol=1e-7 * sizes)
    values = sol.ys[1] / sizes
    return values, sol.std[1] / sizes, sol.stats.num_steps


@slow
@pytest.mark.parametrize("problem", [pendulum, predation])
def test_values_bars_events_and_gradients(problem):
    def both(*inputs):
        return *problem(*inputs), jax.jacrev(lambda *inputs: problem(*inputs)[0])(*inputs)

    run = in_turn(both, (0, 0, None))
    rng = np.random.default_rng(0)
    x = np.stack(
        [rng.uniform(0.3, 1, N), rng.uniform(-0.5, 0.5, N), 10 ** rng.uniform(-12, -1, N)], 1
    )
    for rtol in (1e-7, 0.0):
        values, std, steps, gradient = run(x, np.ones((N, 3)), rtol)
        scaled = run(x, 10 ** rng.uniform(-15, 15, (N, 3)), rtol)
        np.testing.assert_allclose(scaled[0], values, rtol=0, atol=1e-10)
        # Rounding can change the reference solve's mesh, and so the bars by that solve's tolerance.
        np.testing.assert_allclose(scaled[1], std, rtol=0.1, atol=1e-7 / 256)
        assert np.median(scaled[1] / std) == pytest.approx(1, abs=0.01)
        np.testing.assert_array_equal(scaled[2], steps)
        np.testing.assert_allclose(scaled[3], gradient, rtol=0, atol=1e-9)
