"""Tsitouras's explicit Runge-Kutta pair of orders 5 and 4.

The coefficients are from Ch. Tsitouras, Computers & Mathematics with Applications 62 (2011), 770.
Each stage k_i is written as k_1 + (k_i - k_1), and the weights below multiply only the differences.
So the tableau has no first column, a constant field is followed exactly, and rounding stays small.
"""

import dataclasses

import jax.numpy as jnp

from .._arrays import add_up
from .base import Request, Scheme, Setup, Step, embedded_step
from .interpolant import Interpolant
from .system import System, Vector

_C = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
_A = (
    (),
    (0.335480655492357,),
    (-6.359448489975075, 4.3622954328695815),
    (-11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (-12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
    (0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
)
_ERROR = (
    -0.0008164344596567469,
    0.007880878010261995,
    -0.1447110071732629,
    0.5823571654525552,
    -0.45808210592918697,
    1 / 66,
)
# At a fraction s of the step, the interpolant is Hermite's cubic plus h s^2 (1 - s)^2 times the sum
# with these weights.
_QUARTIC = (
    0.1017,
    2.490627285651253,
    -16.548102889244902,
    47.37952196281928,
    -34.87065786149661,
    2.5,
)


@dataclasses.dataclass(frozen=True)
class Tsit5(Scheme):
    """Step with Tsitouras's Runge-Kutta pair of orders 5 and 4, in place of extrapolation.

    Its steps are short and cheap. That suits loose tolerances, float32, and many `jump_ts`.
    """

    def init(self, system: System) -> Setup:
        return Setup(num_terms=4, target_error=0.25, has_equal_substeps=False)

    def step(self, system: System, request: Request, carry: None) -> Step:
        t, h, y, _, params = request.segment
        first, differences = request.segment.rate, []

        def weighted(weights: tuple[float, ...]) -> Vector:
            return add_up([w * x for w, x in zip(weights, differences, strict=True)])

        # The last stage is taken at the end of the step, so its `mean` is the step's mean rate.
        mean = first
        for c, weights in zip(_C, _A, strict=True):
            mean = c * first + weighted(weights) if weights else c * first
            differences.append(system.rate(t + c * h, y + h * mean, params) - first)

        rise, last, quartic = mean - first, differences[-1], weighted(_QUARTIC) / 8
        terms = mean - last / 4 + quartic, rise / 2 - quartic, last / 4 - rise / 2 - quartic
        interpolant = Interpolant(jnp.stack([*terms, quartic]), jnp.zeros_like(y), h)
        error = h * weighted(_ERROR)
        return embedded_step(request, h * mean, error, interpolant, order=5, evaluations=7)
