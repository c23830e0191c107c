"""The controller and the statuses, on made-up steps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from gpbs_jax import Status
from gpbs_jax._ode import build
from gpbs_jax._ode.control import Adaptive, Proposal, Verdict, time_scale
from gpbs_jax._ode.loop import status_after
from gpbs_jax._ode.state import Lengths
from gpbs_jax._schemes.base import Roughness, Step


def made_up_step(error, **rest):
    return Step(None, jnp.array(1.0), None, jnp.array(error), 4, 0, None, False, **rest)


def after(error, ideal=0.0, is_accepted=True, was_cut=False, max_step=np.inf, **roughness):
    """The next length, after a step of length 1 and order 4 that was to have length 3."""
    step = made_up_step(error, roughness=Roughness(**roughness))
    lengths = Lengths(jnp.array(3.0), jnp.array(ideal))
    proposal = Proposal(jnp.array(1.0), jnp.bool_(False), jnp.bool_(was_cut))
    new = Adaptive().next_lengths(lengths, proposal, step, jnp.bool_(is_accepted), max_step)
    return float(new.next)


@pytest.mark.parametrize(
    ("given", "length"),
    [
        ({"error": 0.01}, 1),
        ({"error": 0.16}, 0.5),
        ({"error": 0.0}, 4),
        ({"error": 0.0, "max_step": 1.5}, 1.5),
        ({"error": 0.0, "max_growth": 1.25}, 1.25),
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
    ("is_trial", "verdict", "is_finite", "is_declined", "status"),
    [
        (True, Status.SUCCESS, True, False, Status.SUCCESS),
        (True, Status.SUCCESS, False, False, Status.SUCCESS),
        (True, Status.STEP_TOO_SMALL, True, False, Status.STEP_TOO_SMALL),
        (True, Status.STEP_TOO_SMALL, False, False, Status.NOT_FINITE),
        (True, Status.SUCCESS, True, True, Status.PRECISION),
        (True, Status.INVALID_INPUT, True, False, Status.INVALID_INPUT),
        (True, Status.INVALID_INPUT, False, False, Status.INVALID_INPUT),
        (False, Status.STEP_TOO_SMALL, True, False, Status.SUCCESS),
        (False, Status.SUCCESS, False, False, Status.NOT_FINITE),
    ],
)
def test_the_status_after_a_step(is_trial, verdict, is_finite, is_declined, status):
    step, verdict = made_up_step(2.0, is_declined=is_declined), Verdict(None, None, verdict)
    assert status_after(step, verdict, jnp.bool_(is_trial), jnp.bool_(is_finite)) == status


@dataclasses.dataclass(frozen=True)
class Elementary(Adaptive):
    """The textbook controller (Hairer, Norsett and Wanner, section II.4)."""

    def next_lengths(self, lengths, proposal, step, is_accepted, max_step):
        factor = jnp.clip(0.9 * jnp.nan_to_num(step.error ** (-1 / step.order)), 0.2, 5)
        factor = jnp.where(is_accepted, factor, jnp.minimum(factor, 0.5))
        length = jax.lax.stop_gradient(factor * proposal.length)
        return lengths._replace(next=jnp.minimum(length, max_step))


def test_a_new_controller_needs_only_its_rule_for_the_next_length(monkeypatch):
    def decay():
        options = {"method": gpbs.Tsit5(), "rtol": 1e-8, "atol": 1e-8, "error_bars": False}
        return gpbs.solve(lambda t, y, args: -y, 1.0, (0, 5), **options)

    default = decay()
    monkeypatch.setattr(build, "_choose_controller", lambda *_: Elementary())
    sol = decay()
    assert sol.success and sol.ys[1] == pytest.approx(np.exp(-5), abs=1e-8)
    # It aims at 0.9^5 of the tolerance, and the default at a quarter.
    assert sol.stats.num_steps < default.stats.num_steps
