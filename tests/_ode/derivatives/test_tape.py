"""The reverse pass's bounded tape, on a toy integration whose steps only count."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gpbs_jax._ode.derivatives import tape

LANES, ROWS = 3, 4


class Accepted(NamedTuple):
    exists: Any


class Counting(NamedTuple):
    """Every third trial is rejected. A segment's one column is its number, from 1."""

    trials: Any
    segments: Any
    accepted: Accepted
    status: Any
    lengths: None = None


def knot_of(state, lengths):
    return SimpleNamespace(pack=lambda: state.segments[None].astype(float), packed_change=None)


@jax.jit
def handed_back(totals):
    """For each lane, the number that it should be handed next, and whether all came in order."""

    def step(recording, active):
        state = recording.state
        exists = active & (state.trials % 3 != 2)
        state = Counting(state.trials + active, state.segments + exists, Accepted(exists), zeros)
        return recording._replace(state=state, is_running=active & (state.segments < totals))

    def visit(carry, block):
        def back(walk):
            row, expected, is_ordered = walk
            is_due, lanes = row >= 0, np.arange(LANES)
            is_ordered &= ~is_due | (block.tape.segments[row, 0, lanes] == expected)
            return (
                jnp.where(is_due, block.tape.previous[row, lanes], -1),
                expected - is_due,
                is_ordered,
            )

        return lax.while_loop(lambda walk: jnp.any(walk[0] >= 0), back, (block.last, *carry))[1:]

    zeros, no = jnp.zeros(LANES, jnp.int32), jnp.zeros(LANES, bool)
    start = tape.Recording(Counting(zeros, zeros, Accepted(no), zeros), zeros, totals > 0)
    blank = tape.Tape(jnp.zeros((ROWS, 1, LANES)), jnp.zeros((ROWS, LANES), jnp.int32), None)
    first = tape.Block(blank, jnp.int32(0), zeros - 1, no)
    return tape.fold_backwards(step, start, first, visit, (totals, ~no))[0]


@pytest.mark.parametrize("totals", [(0, 1, 2), (3, 3, 3), (5, 0, 11), (43, 700, 86)])
def test_every_segment_comes_back_once_and_last_first(totals, monkeypatch):
    monkeypatch.setattr(tape, "knot_of", knot_of)
    left, is_ordered = handed_back(np.array(totals, np.int32))
    assert is_ordered.all() and not left.any()
