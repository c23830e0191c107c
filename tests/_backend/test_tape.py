"""The reverse pass's bounded tape, on a toy integration whose steps only count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gpbs_jax._backend import tape

LANES, ROWS = 3, 4


@jax.jit
def handed_back(totals):
    """For each lane, how many segments the reverse pass left out, and whether it kept the order."""

    def step(before):
        """Every third trial is rejected. A segment's record is its number, from 1."""
        trials, segments = before.state
        is_accepted = before.is_running & (trials % 3 != 2)
        trials, segments = trials + before.is_running, segments + is_accepted
        is_running = before.is_running & (segments < totals)
        return tape.Recording((trials, segments), is_running, is_accepted, no), segments[None]

    def visit(carry, chunk):
        def back(walk):
            row, expected, is_ordered = walk
            is_due, lanes = row >= 0, np.arange(LANES)
            is_ordered &= ~is_due | (chunk.tape.records[row, 0, lanes] == expected)
            return (
                jnp.where(is_due, chunk.tape.previous[row, lanes], -1),
                expected - is_due,
                is_ordered,
            )

        return lax.while_loop(lambda walk: jnp.any(walk[0] >= 0), back, (chunk.last, *carry))[1:]

    zeros, no = jnp.zeros(LANES, jnp.int32), jnp.zeros(LANES, bool)
    start = tape.Recording((zeros, zeros), totals > 0, no, no)
    empty = tape.Tape(jnp.zeros((ROWS, 1, LANES), jnp.int32), jnp.zeros((ROWS, LANES), jnp.int32))
    first = tape.Chunk(empty, jnp.int32(0), zeros - 1, no)
    return tape.fold_backwards(step, start, first, visit, (totals, ~no))[0]


@pytest.mark.parametrize("totals", [(0, 1, 2), (3, 3, 3), (5, 0, 11), (43, 700, 86)])
def test_every_segment_comes_back_once_and_last_first(totals):
    left, is_ordered = handed_back(np.array(totals, np.int32))
    assert is_ordered.all() and not left.any()
