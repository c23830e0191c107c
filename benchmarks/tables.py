"""Families of convergence tables with known limits. Each function draws one: steps, values, limit,
and the deviation of the noise.
"""

import mpmath
import numpy as np
from scipy import linalg, special


def singular_integrand(rng):
    """The trapezoid rule for x^a e^(bx) on [0, 1], whose order is 1 + a."""
    a, b, counts = rng.uniform(0.1, 0.9), rng.uniform(-2, 2), 4 * 2 ** np.arange(6)
    grids = (np.linspace(0, 1, n + 1) for n in counts)
    values = [np.trapezoid(x**a * np.exp(b * x), x) for x in grids]
    return 1 / counts, values, float(mpmath.hyp1f1(a + 1, a + 2, b) / (a + 1)), 0


def partial_sums(rng):
    """Partial sums of Hurwitz's zeta function, at uneven counts."""
    s, shift, counts = rng.uniform(1.3, 3.5), rng.uniform(0.2, 2), np.array([6, 10, 15, 25, 40, 64])
    values = [np.sum((np.arange(n) + shift) ** -s) for n in counts]
    return 1 / counts, values, special.zeta(s, shift), 0


def logistic_growth(rng):
    """The logistic equation, by Euler's method or Heun's."""
    rate, start, is_heun = rng.uniform(0.5, 3), rng.uniform(0.05, 0.6), rng.random() < 0.5
    counts, values = 8 * 2 ** np.arange(5), []
    for n in counts:
        y = start
        for _ in range(n):
            step = rate / n * y * (1 - y)
            y += (step + rate / n * (y + step) * (1 - y - step)) / 2 if is_heun else step
        values.append(y)
    return 1 / counts, values, 1 / (1 + (1 / start - 1) * np.exp(-rate)), 0


def monte_carlo(rng, paths=40_000):
    """The mean of a geometric Brownian motion, by the Euler-Maruyama method."""
    drift, volatility = rng.uniform(0.5, 1.5), rng.uniform(0.1, 0.4)
    counts = np.array([2, 3, 4, 6, 8, 11, 16, 22, 32, 45])
    ends = [
        np.prod(1 + drift / n + volatility / n**0.5 * rng.normal(size=(n, paths)), 0)
        for n in counts
    ]
    return 1 / counts, np.mean(ends, 1), np.exp(drift), np.std(ends, 1) / paths**0.5


def fractional_derivative(rng):
    """Caputo's derivative of e^(bt) at t = 1, by the L1 scheme, whose order is 2 - a."""
    a, b, counts = rng.uniform(0.2, 0.8), rng.uniform(0.5, 2), 5 * 2 ** np.arange(6)
    grids = (np.linspace(0, 1, n + 1) for n in counts)
    sums = [-np.diff(np.exp(b * t)) @ np.diff((1 - t) ** (1 - a)) / t[1] for t in grids]
    limit = b**a * np.exp(b) * special.gammainc(1 - a, b)
    return 1 / counts, np.array(sums) / special.gamma(2 - a), limit, 0


def bessel_eigenvalue(rng):
    """The lowest eigenvalue of -u'' + (v^2 - 1/4) u / x^2, by finite differences of order 2v."""
    v, counts, values = rng.uniform(0.55, 0.95), 10 * 2 ** np.arange(5), []
    for n in counts:
        diagonal = 2 + (v**2 - 0.25) / np.arange(1, n) ** 2
        values.append(n**2 * linalg.eigvalsh_tridiagonal(diagonal, -np.ones(n - 2))[0])
    return 1 / counts, values, float(mpmath.besseljzero(v, 1)) ** 2, 0


def noisy_slope(rng):
    """Central differences of a sine that is measured with noise."""
    x, hs, noise = rng.uniform(-1, 1), np.geomspace(1.5, 0.05, 10), 10 ** rng.uniform(-5, -3)
    rise = np.sin(x + hs) - np.sin(x - hs) + noise * rng.normal(size=10)
    return hs, rise / (2 * hs), np.cos(x), noise / (2 * hs)


TUNED_ON = singular_integrand, partial_sums, logistic_growth, monte_carlo
LEFT_OUT = fractional_derivative, bessel_eigenvalue, noisy_slope
