"""A scheme that gives only its step gets everything else from the integration loop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import gpbs_jax as gpbs
from gpbs_jax._schemes.base import Scheme, Setup, embedded_step
from gpbs_jax._schemes.interpolant import Interpolant
from tests.problems import assert_all_close, two_derivatives
from tests.sharing import REVERSE, in_turn, slow


@dataclasses.dataclass(frozen=True)
class BogackiShampine(Scheme):
    """A Runge-Kutta pair of orders 3 and 2, with Hermite's cubic as its interpolant."""

    def init(self, system):
        return Setup(num_terms=3)

    def step(self, system, request, carry):
        t, h, y, _, params = request.segment
        first = request.segment.rate
        second = system.rate(t + h / 2, y + h / 2 * first, params)
        third = system.rate(t + 3 * h / 4, y + 3 * h / 4 * second, params)
        mean = (2 * first + 3 * second + 4 * third) / 9
        last = system.rate(t + h, y + h * mean, params)
        error = h * (mean - (7 * first + 6 * second + 8 * third + 3 * last) / 24)
        terms = [mean + (first - last) / 4, (mean - first) / 2, (first + last - 2 * mean) / 4]
        interpolant = Interpolant(jnp.stack(terms), 0 * mean, h)
        return embedded_step(request, h * mean, error, interpolant, order=3, evaluations=4)


OPTIONS = {"method": BogackiShampine(), "rtol": 1e-6, "atol": 1e-6}
TS = np.linspace(0, 4, 9)


def swing(w, ts=TS, **options):
    return gpbs.solve_second_order(lambda t, q, w: -(w**2) * q, 1, 0, ts, w, **OPTIONS, **options)


@slow
def test_outputs_events_dense_output_and_their_error_bars():
    def solved(w):
        zero = gpbs.Event(lambda t, y, w: y[0], terminal=False, max_count=1)
        sol = swing(w, events=[zero], dense=True)
        (q, _), (std, _) = sol.evaluate(1.234, return_std=True)
        values = [sol.ys[0][1:], sol.events[0].ts, q[None]]
        return map(jnp.concatenate, (values, [sol.std[0][1:], sol.events[0].ts_std, std[None]]))

    w = np.linspace(0.5, 2, 16)[:, None]
    values, std = in_turn(lambda w: tuple(solved(w)))(w[:, 0])
    error = np.abs(values - np.hstack([np.cos(w * TS[None, 1:]), np.pi / 2 / w, np.cos(1.234 * w)]))
    assert 1e-12 < error.max() < 1e-6
    assert np.mean(error <= 2 * std) >= 0.95 and np.median(std / error) < 1.5


@slow
def test_derivatives_across_a_reset():
    def bounces(w):
        wall = gpbs.Event(lambda t, y, w: y[0], reset=lambda t, y, w: (y[0], -y[1]), max_count=2)
        sol = swing(w, events=[wall], error_bars=False)
        return jnp.concatenate([sol.ys[0], sol.events[0].ts])

    def exact(w):
        return jnp.concatenate([jnp.abs(jnp.cos(w * TS)), np.pi / w * np.array([0.5, 1.5])])

    assert_all_close(jax.jit(REVERSE(bounces))(1.3), REVERSE(exact)(1.3), 1e-6)


def test_two_derivatives_by_side_steps():
    found = two_derivatives(lambda w: swing(w, (0, 2), error_bars=False).ys[0][1])(1.3)
    assert_all_close(found, two_derivatives(lambda w: jnp.cos(2 * w))(1.3), 1e-6)
