"""The controller and the statuses, on made-up steps."""

import jax.numpy as jnp
import numpy as np
import pytest
from gpbs_jax._ode.march.control import next_lengths

from gpbs_jax import Status
from gpbs_jax._ode.control import time_scale
from gpbs_jax._ode.loop import status_after
from gpbs_jax._ode.state import Lengths
from gpbs_jax._schemes.base import StepResult, Stretch


def after(error, ideal=0.0, is_accepted=True, was_cut=False, max_step=np.inf, **rest):
    """The next length, after a step of length 1 and order 4 that was to have length 3."""
    result = StepResult(None, None, jnp.array(error), 4, 0, None, False, **rest)
    lengths = Lengths(jnp.array(3.0), jnp.array(ideal))
    flags = jnp.bool_(is_accepted), jnp.bool_(was_cut)
    return float(next_lengths(lengths, jnp.array(1.0), result, *flags, max_step).next)


@pytest.mark.parametrize(
    ("given", "length"),
    [
        ({"error": 0.01}, 1),
        ({"error": 0.16}, 0.5),
        ({"error": 0.0}, 4),
        ({"error": 0.0, "max_step": 1.5}, 1.5),
        ({"error": 0.0, "most_growth": 1.25}, 1.25),
        ({"error": 0.01, "ideal": 2.0}, 0.5),
        ({"error": 0.16, "ideal": 2.0, "has_stalled": True}, 1.1),
        ({"error": 0.01 / 16, "was_cut": True}, 3),
        ({"error": 1e6, "is_accepted": False}, 0.5),
        ({"error": np.nan, "is_accepted": False}, 0.5),
    ],
)
def test_the_next_length(given, length):
    assert after(**given) == pytest.approx(length, rel=1e-6)


def test_the_time_scale_does_not_depend_on_units():
    y, slope, units = jnp.array([1.0, 4]), jnp.array([8.0, 1]), jnp.array([1e-9, 1e5])
    assert time_scale(y * units, slope * units, units) == pytest.approx(0.5)
    assert time_scale(y, slope[:1], jnp.ones(2)) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("has_failed", "is_finite", "rest", "status"),
    [
        (False, True, {}, Status.SUCCESS),
        (False, False, {}, Status.SUCCESS),
        (True, True, {}, Status.STEP_TOO_SMALL),
        (True, False, {}, Status.NOT_FINITE),
        (False, True, {"is_declined": True}, Status.PRECISION),
        (True, True, {"stretch": Stretch(1.0, 1.0, is_invalid=True)}, Status.INVALID_INPUT),
    ],
)
def test_the_status_after_a_step(has_failed, is_finite, rest, status):
    result = StepResult(None, None, jnp.array(2.0), 4, 0, None, False, **rest)
    assert status_after(result, has_failed, is_finite) == status
