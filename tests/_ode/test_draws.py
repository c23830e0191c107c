"""Joint draws of the true solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from tests.problems import apocentre, gravity, kepler, optimised
from tests.sharing import QUICK, in_turn, slow

KEY = jax.random.key(0)


def orbit(q0, v0, ts, tolerance):
    return gpbs.solve_second_order(gravity, q0, v0, ts, rtol=tolerance, atol=tolerance)


@optimised
def many_draws(sol):
    return sol.sample(KEY, (50, 40))


@slow
@pytest.mark.parametrize("tolerance", [1e-7, 1e-13])
def test_they_have_the_mean_and_deviation_and_carry_the_error(tolerance):
    ts, starts = np.linspace(0, 60, 40), apocentre(np.linspace(0.1, 0.9, 32))
    sol = in_turn(orbit, (0, 0, None, None))(*starts, ts, tolerance)
    draws = many_draws(sol)
    assert draws[0].shape == (50, 40, 32, 40, 2)
    q = np.array(draws[0]).reshape(2000, 32, 40, 2)
    scores = (q - sol.ys[0][None])[:, :, 1:] / sol.std[0][None, :, 1:]
    assert np.abs(scores.mean(0)).max() < 0.15 and np.abs(scores.std(0) - 1).max() < 0.1
    assert (
        np.all(q[:, :, 0] == starts[0][None])
        and abs(np.corrcoef(scores[:, :2, -1, 1].T)[0, 1]) < 0.1
    )

    # Draws that were independent at each output would give too little spread to the first function
    # below, a mean, and too much to the second, a difference.
    truth = np.array([kepler(*y, ts)[0] for y in zip(*starts, strict=True)])
    for fn in (
        lambda q: np.mean(np.arctan(q[..., 1] / q[..., 0]), -1),
        lambda q: q[..., -1, 0] - q[..., -5, 0],
    ):
        errors, spread = np.abs(fn(np.array(sol.ys[0])) - fn(truth)), fn(q).std(0)
        assert np.mean(errors <= 2 * spread) > 0.8 and np.median(spread / errors) < 4


def test_complex_states_repeated_times_and_missing_outputs():
    def solve(rate):
        stop = gpbs.Event(lambda t, y, a: t - 3)
        ts, start = (2, -1, 0, 2, 5), {"z": 1 + 0j}
        return gpbs.solve(
            lambda t, y, a: {"z": 1j * rate * y["z"]}, start, ts, t0=0, events=[stop], **QUICK
        )

    sol = solve(1.0)
    gaps = sol.sample(KEY, 4000)["z"] - sol.ys["z"][None]
    np.testing.assert_allclose(np.sqrt(np.mean(np.abs(gaps) ** 2, 0)), sol.std["z"], rtol=0.05)
    np.testing.assert_allclose(gaps[:, 0], gaps[:, 3], atol=1e-15)
    slope = jax.jit(jax.jacfwd(lambda rate: solve(rate).sample(KEY)["z"][0]))(1.0)
    np.testing.assert_allclose(slope, 2j * jnp.exp(2j), rtol=1e-8)


def test_they_need_error_bars():
    with pytest.raises(ValueError, match="error_bars=True"):
        gpbs.solve(lambda t, y, a: -y, 1, (0, 1), error_bars=False, **QUICK).sample(KEY)
