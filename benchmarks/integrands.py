"""A seeded battery of integrands, each family with a closed form that mpmath evaluates."""

from collections.abc import Callable
from typing import NamedTuple

import mpmath as mp
import numpy as np


class Family(NamedTuple):
    kind: str
    name: str
    f: Callable
    """f(xp, x, p, c), where xp is numpy or jax.numpy and c is uniform in (0.02, 0.98)."""
    exact: Callable
    """The integral from 0 to `upper`, given (p, c)."""
    p_range: tuple[float, float]
    """p is uniform in its logarithm if both ends are positive, and otherwise in itself."""
    upper: float = 1.0


def _gaussian(p, c, upper=1):
    return p * mp.sqrt(mp.pi) / 2 * (mp.erf((upper - c) / p) + mp.erf(c / p))


def _chirp(p, c):
    return mp.fresnelc(mp.sqrt(2 * p / mp.pi)) * mp.sqrt(mp.pi / (2 * p))


# fmt: off
FAMILIES = [
    Family("smooth", "exponential", lambda xp, x, p, c: xp.exp(p * (x - c)),
           lambda p, c: (mp.exp(p * (1 - c)) - mp.exp(-p * c)) / p, (-10, 10)),
    Family("smooth", "near pole", lambda xp, x, p, c: c / (x + p),
           lambda p, c: c * mp.log(1 + 1 / p), (1e-3, 1)),
    Family("smooth", "polynomial", lambda xp, x, p, c: (x + c) ** xp.floor(p),
           lambda p, c: ((1 + c) ** (int(p) + 1) - c ** (int(p) + 1)) / (int(p) + 1), (1, 30)),
    Family("smooth", "half-line", lambda xp, x, p, c: xp.exp(-p * x) * xp.cos(3 * c * p * x),
           lambda p, c: 1 / (p * (1 + 9 * c * c)), (1e-2, 1e2), np.inf),
    Family("peaked", "Gaussian", lambda xp, x, p, c: xp.exp(-(((x - c) / p) ** 2)) / p,
           lambda p, c: _gaussian(p, c) / p, (3e-4, 0.1)),
    Family("peaked", "Gaussian on a slope", lambda xp, x, p, c: x + xp.exp(-(((x - c) / p) ** 2)),
           lambda p, c: _gaussian(p, c) + 0.5, (1e-3, 0.1)),
    Family("peaked", "Lorentzian", lambda xp, x, p, c: p / ((x - c) ** 2 + p * p),
           lambda p, c: mp.atan((1 - c) / p) + mp.atan(c / p), (1e-6, 0.1)),
    Family("peaked", "far Gaussian", lambda xp, x, p, c: xp.exp(-(((x - 300 * c) / p) ** 2)),
           lambda p, c: _gaussian(p, 300 * c, mp.inf), (1, 30), np.inf),
    Family("oscillatory", "cosine", lambda xp, x, p, c: xp.cos(p * x + 6 * c),
           lambda p, c: (mp.sin(p + 6 * c) - mp.sin(6 * c)) / p, (10, 2000)),
    Family("oscillatory", "whole periods", lambda xp, x, p, c: xp.cos(np.pi * xp.floor(p) * x) ** 2,
           lambda p, c: 0.5, (4, 500)),
    Family("oscillatory", "chirp", lambda xp, x, p, c: xp.cos(p * x * x), _chirp, (10, 1000)),
    Family("oscillatory", "sinc", lambda xp, x, p, c: xp.sin(p * x) / x,
           lambda p, c: mp.si(p), (10, 1000)),
    Family("discontinuous", "step", lambda xp, x, p, c: xp.where(x > c, xp.exp(p * x), 0.0),
           lambda p, c: (mp.exp(p) - mp.exp(p * c)) / p, (-3, 3)),
    Family("discontinuous", "small step", lambda xp, x, p, c: xp.cos(x) + p * (x > c),
           lambda p, c: mp.sin(1) + p * (1 - c), (1e-9, 1e-2)),
    Family("discontinuous", "kink", lambda xp, x, p, c: xp.exp(-p * xp.abs(x - c)),
           lambda p, c: (2 - mp.exp(-p * c) - mp.exp(p * (c - 1))) / p, (0.5, 50)),
    Family("discontinuous", "staircase", lambda xp, x, p, c: xp.floor(p * x + c),
           lambda p, c: mp.fsum(1 - (j - c) / p for j in range(1, int(p + c) + 1)), (1, 10)),
    Family("singular", "power at 0", lambda xp, x, p, c: x**p * (1 + c * x),
           lambda p, c: 1 / (p + 1) + c / (p + 2), (-0.95, 1)),
    Family("singular", "both ends", lambda xp, x, p, c: x ** (c - 1) * (1 - x) ** p,
           lambda p, c: mp.beta(c, p + 1), (-0.8, 1)),
    Family("singular", "power and log", lambda xp, x, p, c: x**p * xp.log(c * x),
           lambda p, c: mp.log(c) / (p + 1) - 1 / (p + 1) ** 2, (-0.8, 1)),
    Family("singular", "softened", lambda xp, x, p, c: (x + p) ** -c,
           lambda p, c: ((1 + p) ** (1 - c) - p ** (1 - c)) / (1 - c), (1e-14, 1e-3)),
    Family("singular", "interior power", lambda xp, x, p, c: xp.abs(x - c) ** p,
           lambda p, c: (c ** (p + 1) + (1 - c) ** (p + 1)) / (p + 1), (-0.5, 1)),
    Family("singular", "slow tail", lambda xp, x, p, c: (x + c) ** -p,
           lambda p, c: c ** (1 - p) / (p - 1), (1.1, 3), np.inf),
]
# fmt: on


def draw(family, count, random):
    """Parameters (p, c) for some members of a family, and their exact integrals."""
    low, high = family.p_range
    if low > 0:
        p = np.exp(random.uniform(np.log(low), np.log(high), count))
    else:
        p = random.uniform(low, high, count)
    parameters = np.stack([p, random.uniform(0.02, 0.98, count)], axis=1)
    with mp.workdps(30):
        exact = [float(family.exact(*map(mp.mpf, row))) for row in parameters]
    return parameters, np.array(exact)
