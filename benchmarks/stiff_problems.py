"""Stiff problems. Each field takes a time, a state and one parameter, which ensembles vary."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp


class Problem(NamedTuple):
    name: str
    field: Callable
    y0: tuple
    end: float
    parameters: tuple[float, float]
    """The range over an ensemble, which is even in the logarithm."""
    scale: float = 1.0
    """atol over rtol."""

    def ensemble(self, size):
        return np.exp(np.random.default_rng(0).uniform(*np.log(self.parameters), size))

    def truth(self, parameter, ts):
        """The solution at `ts`, from SciPy's Radau."""
        field, jacobian = compiled(self.field)
        options = {"args": (parameter,), "jac": jacobian, "rtol": 1e-13}
        options["atol"] = 1e-15 * self.scale
        ys = [np.array(self.y0, float)]
        # Radau's dense output is less accurate than its steps, so a solve ends at each time.
        for span in zip(ts[:-1], ts[1:], strict=True):
            ys.append(solve_ivp(field, span, ys[-1], "Radau", **options).y[:, -1])
        return np.array(ys)


@functools.cache
def compiled(field):
    return jax.jit(field), jax.jit(jax.jacfwd(field, 1))


def rober(t, y, k):
    slow, back, fast = k * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.stack([back - slow, slow - back - fast, fast])


def vdpol(t, y, mu):
    return jnp.stack([y[1], mu * ((1 - y[0] ** 2) * y[1] - y[0])])


def hires(t, y, k):
    r = k * y[5] * y[7]
    return jnp.stack(
        [
            -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
            1.71 * y[0] - 8.75 * y[1],
            -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
            8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
            -1.745 * y[4] + 0.43 * (y[5] + y[6]),
            -r + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
            r - 1.81 * y[6],
            1.81 * y[6] - r,
        ]
    )


def oregonator(t, y, s):
    return jnp.stack(
        [
            s * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
            (y[2] - (1 + y[0]) * y[1]) / s,
            0.161 * (y[0] - y[2]),
        ]
    )


def relaxation(t, y, rate):
    """Prothero and Robinson's: the solution is sin t + y0 exp(-rate t)."""
    return -rate * (y - jnp.sin(t)) + jnp.cos(t)


def diffusion(t, y, alpha):
    """The Brusselator on a line."""
    u, v = jnp.split(y, 2)

    def spread(x, edge):
        padded = jnp.concatenate([jnp.full(1, edge, x.dtype), x, jnp.full(1, edge, x.dtype)])
        return alpha * (len(x) + 1) ** 2 * (padded[2:] - 2 * x + padded[:-2])

    return jnp.concatenate([1 + u * u * v - 4 * u + spread(u, 1), 3 * u - u * u * v + spread(v, 3)])


def brusselator(size, parameters):
    x = np.arange(1, size // 2 + 1) / (size // 2 + 1)
    y0 = (*(1 + np.sin(2 * np.pi * x)), *np.full_like(x, 3))
    return Problem(f"Brusselator, {size}", diffusion, y0, 10, parameters)


ROBER = Problem("ROBER", rober, (1, 0, 0), 1e5, (0.02, 0.08), 1e-4)
VDPOL = Problem("VDPOL", vdpol, (2, 0), 2, (5e5, 2e6))
HIRES = Problem("HIRES", hires, (1, 0, 0, 0, 0, 0, 0, 0.0057), 321.8122, (200, 400), 1e-3)
OREGONATOR = Problem("Oregonator", oregonator, (1, 2, 3), 360, (60, 90))
RELAXATION = Problem("relaxation", relaxation, (1,), 10, (10, 1e8))
