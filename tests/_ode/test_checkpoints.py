import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpbs_jax._ode.checkpoints import Spacing

CAPACITY = 7


@jax.jit
def kept(count):
    """The separation, and the segments kept out of `count`, when every other trial is rejected."""

    def trial(i, state):
        spacing = state[0].after(i % 2 == 1, CAPACITY)
        row = jnp.where(spacing.is_due, spacing.row_number(CAPACITY), CAPACITY)
        return spacing._replace(is_due=False), state[1].at[row].set(i // 2, mode="drop")

    spacing, table = jax.lax.fori_loop(0, 2 * count, trial, (Spacing.start(), jnp.zeros((7, 1))))
    return spacing.separation, spacing.in_order(table)


@pytest.mark.parametrize("count", [0, 1, 7, 8, 14, 15, 100, 897])
def test_the_checkpoints_are_evenly_spaced_and_fill_half_the_table(count):
    separation, rows = kept(count)
    expected = np.arange(0, count, int(separation))
    assert min(count, CAPACITY / 2) <= len(expected) <= CAPACITY
    np.testing.assert_array_equal(rows[: len(expected), 0], expected)
    assert np.isinf(rows[len(expected) :]).all()
