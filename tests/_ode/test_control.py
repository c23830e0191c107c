"""The controller and the statuses on made-up steps, and a new controller in a solve."""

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
class ProportionalIntegral(Adaptive):
    """Gustafsson's PI controller (Hairer and Wanner, section IV.2). It remembers the last error."""

    def blank(self, dtype):
        return super().blank(dtype)._replace(memory=jnp.ones((), dtype))

    def next_lengths(self, lengths, proposal, step, is_accepted, max_step):
        length, error = jax.lax.stop_gradient((proposal.length, step.error / self.target_error))
        error = jnp.maximum(error, 1e-4)
        factor = error ** (-0.7 / step.order) * lengths.memory ** (0.4 / step.order)
        return lengths._replace(
            next=jnp.minimum(jnp.where(is_accepted, factor, 0.5) * length, max_step),
            memory=jnp.where(is_accepted, error, lengths.memory),
        )


def test_a_new_controller_needs_only_its_memory_and_its_rule(monkeypatch):
    def doses():
        """Decay from 1, with 1 added at t = 2."""
        options = {"method": gpbs.Tsit5(), "rtol": 1e-8, "atol": 1e-8, "error_bars": False}
        dose = {"jump_ts": 2.0, "impulse": lambda i, t, y, args: y + 1}
        return gpbs.solve(lambda t, y, args: -y, 1.0, (0, 5), **dose, **options)

    default = doses()
    monkeypatch.setattr(build, "_choose_controller", lambda *_: ProportionalIntegral())
    sol = doses()
    assert sol.success and sol.ys[1] == pytest.approx(np.exp(-5) + np.exp(-3), abs=1e-9)
    # PI aims at 0.01 tolerances and the default at 0.25, so it takes 25^(1/5) times the steps.
    assert 1.5 < sol.stats.num_steps / default.stats.num_steps < 2.5
