"""The two parts of the event search that need no solve: judging a cell, and finding its root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpbs_jax._ode.events.search import SAMPLE_POINTS, Point, find_root, is_simple, piece_bounds

FINE = np.linspace(0, 1, 2001)


@jax.jit
def are_simple(samples):
    """Whether each function is simple. A column of `samples` is one function at nine points."""
    return is_simple(samples, jnp.zeros(samples.shape[1]), 0.0)


def quintics(points):
    coefficients = np.random.default_rng(0).normal(size=(6, 4000)) * 0.4 ** np.arange(6)[:, None]
    return np.polynomial.polynomial.polyval(2 * points - 1, coefficients).T


def test_a_simple_cell_holds_at_most_one_crossing():
    crossings = np.sum(np.diff(np.sign(quintics(FINE)), axis=0) != 0, axis=0)
    simple = np.asarray(are_simple(quintics(SAMPLE_POINTS)))
    assert np.sum(crossings > 1) > 40 and np.all(crossings[simple] <= 1)
    assert np.mean(simple[crossings == 0]) > 0.5 and np.mean(simple[crossings == 1]) > 0.2


@pytest.mark.parametrize("power", [-1, 0.5, 1, 1.5])
def test_a_narrow_dip_between_the_samples_is_never_simple(power):
    centres = np.random.default_rng(1).uniform(0.001, 0.999, 4000)
    distances = np.abs(SAMPLE_POINTS[:, None] - centres[None])
    assert not are_simple(np.sign(power) * (distances**power - 1e-6**power)).any()


def test_bounds_hold_every_value_in_the_cell():
    low, high, _ = jax.jit(piece_bounds)(quintics(SAMPLE_POINTS), jnp.zeros(()))
    values = quintics(FINE)
    assert np.all(low <= values.min(0)) and np.all(high >= values.max(0))
    assert np.median((high - low) / np.ptp(values, axis=0)) < 2


@pytest.mark.parametrize(
    "shape",
    [lambda x: x, lambda x: jnp.expm1(30 * x), jnp.cbrt, lambda x: jnp.where(x < 0, -1, jnp.nan)],
    ids=["line", "steep", "cusp", "edge of a domain"],
)
def test_a_root_is_found_to_its_last_digit_and_never_early(shape):
    def found(root):
        ends = (Point(x, shape(x - root)) for x in jnp.array([0.0, 1]))
        return find_root(lambda x: shape(x - root), *ends, jnp.zeros(()))

    roots = np.random.default_rng(2).uniform(0.01, 0.99, 100)
    lateness = jax.jit(jax.vmap(found))(roots) - roots
    assert np.all(lateness >= 0) and np.all(lateness <= 2 * np.finfo(float).eps * roots)
