"""Tsitouras's explicit Runge-Kutta pair of orders 5 and 4.

The coefficients are from Ch. Tsitouras, Computers & Mathematics with Applications 62 (2011), 770.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import add_up
from .._rules.base import Segment
from .._rules.path import Path
from .base import Scheme, Step
from .system import System
from .tolerance import SegmentTolerance

# The first stage has no weights here. Each row weighs the others' differences from it, so a steady
# field is followed exactly and rounding stays small.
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
# The interpolant is Hermite's cubic, plus this sum times h s^2 (1 - s)^2.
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

    order: ClassVar[int] = 5
    evaluations: ClassVar[int] = 7
    target_error: ClassVar[float] = 0.25

    @property
    def opening(self) -> float:
        """Its stages are too unevenly spaced to be in step with any field."""
        return 1.0

    def num_terms(self, system: System) -> int:
        return 4

    def step(
        self,
        system: System,
        segment: Segment,
        tolerance: SegmentTolerance,
        effort: Int[Array, ""] | None,
    ) -> Step:
        t, h, y, slope, params = segment
        first, changes = system.rates(y, slope), []

        def weighted(weights: tuple[float, ...]) -> Float[Array, " d"]:
            return add_up([w * change for w, change in zip(weights, changes, strict=True)])

        mean = first
        for c, weights in zip(_C, _A, strict=True):
            mean = c * first + weighted(weights) if weights else c * first
            changes.append(system.velocity(t + c * h, y + h * mean, params) - first)
        error = h * weighted(_ERROR)
        if effort is None:
            return Step(h * mean, error, None)

        rise, last, quartic = mean - first, changes[-1], weighted(_QUARTIC) / 8
        terms = mean - last / 4 + quartic, rise / 2 - quartic, last / 4 - rise / 2 - quartic
        path = Path(jnp.stack([*terms, quartic]), jnp.zeros_like(y), h, effort, jnp.abs(error))
        return Step(h * mean, error, path)
