"""Families of ODEs for calibration. Each field takes a math module, so heyoka can read it too."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Family(NamedTuple):
    name: str
    order: int
    field: Callable
    """field(m, t, x) gives a list: x is the position for order 2 and the state for order 1."""
    starts: Callable
    durations: tuple[float, float]


def near(centre, width):
    return lambda rng, n: np.array(centre) + width * rng.uniform(-1, 1, (n, len(centre)))


def ellipses(rng, n):
    e, angle = rng.uniform(0, 0.95, n), rng.uniform(0, 2 * np.pi, n)
    r, v, c, s = 1 + e, np.sqrt((1 - e) / (1 + e)), np.cos(angle), np.sin(angle)
    return np.stack([r * c, r * s, -v * s, v * c], axis=1)


def kepler(m, t, q):
    r3 = (q[0] ** 2 + q[1] ** 2) ** 1.5
    return [-q[0] / r3, -q[1] / r3]


def three_bodies(m, t, q):
    def pull(i, j, k):
        dx, dy = q[2 * j] - q[2 * i], q[2 * j + 1] - q[2 * i + 1]
        return (dx, dy)[k] / (dx**2 + dy**2) ** 1.5

    return [pull(i, (i + 1) % 3, k) + pull(i, (i + 2) % 3, k) for i in range(3) for k in range(2)]


def restricted_three_body(m, t, y, mu=0.012277471):
    r1, r2 = (((y[0] - x) ** 2 + y[1] ** 2) ** 1.5 for x in (-mu, 1 - mu))
    return [
        y[2],
        y[3],
        y[0] + 2 * y[3] - (1 - mu) * (y[0] + mu) / r1 - mu * (y[0] - (1 - mu)) / r2,
        y[1] - 2 * y[2] - (1 - mu) * y[1] / r1 - mu * y[1] / r2,
    ]


def lorenz(m, t, y):
    return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]


def damped(m, t, y):
    return [y[1], -y[0] - 0.25 * y[1]]


def lotka_volterra(m, t, y):
    return [y[0] * (1.5 - y[1]), y[1] * (y[0] - 3)]


def henon_heiles(m, t, q):
    return [-q[0] - 2 * q[0] * q[1], -q[1] - q[0] ** 2 + q[1] ** 2]


def van_der_pol(m, t, y):
    return [y[1], 3 * (1 - y[0] ** 2) * y[1] - y[0]]


def rigid_body(m, t, y):
    return [y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]]


def duffing(m, t, y):
    return [y[1], y[0] - y[0] ** 3 - 0.25 * y[1] + 0.375 * m.cos(t)]


def relaxation(m, t, y):
    return [-20 * (y[0] - m.sin(1.375 * t))]


EIGHT = [0.970004, -0.243088, -0.970004, 0.243088, 0, 0]
EIGHT += [0.466204, 0.432366, 0.466204, 0.432366, -0.932407, -0.864731]

TUNED = [
    Family("Kepler", 2, kepler, ellipses, (7, 630)),
    Family("damped oscillator", 1, damped, near([1, 0], 1), (5, 100)),
    Family("Lotka-Volterra", 1, lotka_volterra, near([2, 2], 1.5), (3, 200)),
    Family("Lorenz", 1, lorenz, near([-5, -5, 22], 5), (2, 15)),
    Family("forced relaxation", 1, relaxation, near([0], 2), (1, 100)),
]
HELD_OUT = [
    Family("pendulum", 2, lambda m, t, q: [-m.sin(q[0])], near([1.5, 0], 1), (5, 1000)),
    Family("Henon-Heiles", 2, henon_heiles, near([0, 0.1, 0.5, 0], 0.04), (10, 300)),
    Family("figure-eight", 2, three_bodies, near(EIGHT, 0.005), (6, 200)),
    Family("restricted 3-body", 1, restricted_three_body, near([0.5, 0, 0, 0.8], 0.08), (3, 60)),
    Family("van der Pol", 1, van_der_pol, near([1, 0], 2), (4, 200)),
    Family("rigid body", 1, rigid_body, near([0, 1, 1], 0.4), (5, 500)),
    Family("forced Duffing", 1, duffing, near([0.5, 0], 1), (6, 80)),
    Family("logistic", 1, lambda m, t, y: [y[0] * (1 - y[0] / 20) / 4], near([2], 1.9), (3, 60)),
]
