"""The problems that are timed, each with its truth and a way to hand it to either library."""

import dataclasses
import functools
import math
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import gpbs_jax as gpbs


@dataclasses.dataclass
class Workload:
    field: Callable
    """Of the position for order 2, and of the state for order 1."""
    order: int
    starts: np.ndarray
    """Flat states. With a leading axis, the solve is mapped over it."""
    ts: np.ndarray
    exact: Callable | None = None

    def rates(self, y):
        if self.order == 1:
            return self.field(y)
        q, v = jnp.split(y, 2)
        return jnp.concatenate([v, self.field(q)])

    def ours(self, y0, tol, error_bars=False, **options):
        """The positions (or states) at ts[1:], and what else is not to be dropped as unused."""
        options |= {"rtol": tol, "atol": tol, "error_bars": error_bars}

        def field(t, x, args):
            return self.field(x)

        if self.order == 1:
            sol = gpbs.solve(field, y0, self.ts, **options)
            return sol.ys[1:], sol.std
        sol = gpbs.solve_second_order(field, *jnp.split(y0, 2), self.ts, **options)
        return sol.ys[0][1:], (sol.std, sol.events)

    def theirs(self, y0, tol, controller=diffrax.PIDController, **options):
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: self.rates(y)),
            diffrax.Dopri8(),
            self.ts[0],
            self.ts[-1],
            None,
            y0,
            saveat=diffrax.SaveAt(ts=self.ts[1:]) if len(self.ts) > 2 else diffrax.SaveAt(t1=True),
            stepsize_controller=controller(rtol=tol, atol=tol),
            max_steps=16384,
            throw=False,
            **options,
        )
        return sol.ys[:, : len(y0) // self.order], None

    def runner(self, solve, mapper=jax.vmap):
        """A compiled function of the tolerance."""

        @jax.jit
        def run(starts, tol):
            one = functools.partial(solve, tol=tol)
            return mapper(one)(starts) if starts.ndim > 1 else one(starts)

        return functools.partial(run, jnp.asarray(self.starts))

    def gradient_runner(self, solve, mapper=jax.vmap):
        """The same, for each member's gradient of its first final component."""
        return self.runner(jax.grad(lambda y, tol: solve(y, tol)[0][-1, 0]), mapper)

    @functools.cached_property
    def true_gradient(self):
        return jax.vmap(jax.grad(lambda y: self.exact(y, self.ts[-1:])[0, 0]))(self.starts)

    def gradient_error(self, found):
        """The median over members, relative to the size of the gradient."""
        exact = self.true_gradient
        return np.median(np.max(np.abs(found - exact), axis=1) / np.max(np.abs(exact), axis=1))

    @functools.cached_property
    def truth(self):
        """The true outputs: of every member from a closed form, or else of up to 32 from DOP853."""
        starts = np.atleast_2d(self.starts)
        if self.exact is not None:
            return np.asarray(jax.vmap(self.exact, (0, None))(starts, self.ts[1:]))
        rates, options = jax.jit(lambda t, y: self.rates(y)), {"rtol": 2.3e-14, "atol": 1e-15}
        runs = (
            solve_ivp(rates, self.ts[[0, -1]], y, "DOP853", self.ts[1:], **options)
            for y in starts[:32]
        )
        return np.stack([run.y.T[:, : starts.shape[1] // self.order] for run in runs])

    def error(self, result):
        """The median over members of the largest error in any output."""
        ys = np.reshape(result[0], (-1, *self.truth.shape[1:]))[: len(self.truth)]
        return np.median(np.max(np.abs(ys - self.truth), axis=(1, 2)))


def gravity(q):
    return -q / jnp.linalg.norm(q) ** 3


POINT_MASS = gpbs.LogHamiltonian(lambda t, q, args: -1 / jnp.linalg.norm(q))


def kepler_positions(y0, ts):
    """The closed form, through the f and g functions, for a start near apocentre."""
    q, v = jnp.split(y0, 2)
    r = jnp.linalg.norm(q)
    a = 1 / (2 / r - v @ v)
    c, s, mean = 1 - r / a, q @ v / jnp.sqrt(a), ts * a**-1.5

    def newton(_, x):
        residual = x - c * jnp.sin(x) + s * (1 - jnp.cos(x)) - mean
        return x - residual / (1 - c * jnp.cos(x) + s * jnp.sin(x))

    x = jax.lax.fori_loop(0, 40, newton, 2 * jnp.pi * jnp.round(mean / (2 * jnp.pi)))
    return jnp.outer(1 - a / r * (1 - jnp.cos(x)), q) + jnp.outer(ts - (x - jnp.sin(x)) * a**1.5, v)


def kepler(e=None, outputs=1, end=20 * np.pi + 1):
    """By default workload K: 1,024 orbits in 3-D with a = GM = 1, from apocentre."""
    e = np.random.default_rng(0).uniform(0, 0.95, 1024) if e is None else np.asarray(e)
    zero = 0 * e
    starts = np.stack([1 + e, zero, zero, zero, np.sqrt((1 - e) / (1 + e)), zero], axis=-1)
    return Workload(gravity, 2, starts, np.linspace(0, end, outputs + 1), kepler_positions)


def pleiades():
    def field(flat):
        q = flat.reshape(7, 2)
        gaps = q[None] - q[:, None]
        squares = jnp.sum(gaps**2, -1) + jnp.eye(7)
        weights = jnp.arange(1.0, 8) / (squares * jnp.sqrt(squares))
        return jnp.sum(weights[..., None] * gaps, 1).ravel()

    q = [3, 3, 3, -3, -1, 2, -3, 0, 2, 0, -2, -4, 2, 4]
    v = [0, 0, 0, 0, 0, 0, 0, -1.25, 0, 1, 1.75, 0, -1.5, 0]
    return Workload(field, 2, np.array(q + v), np.array([0, 3.0]))


def planets():
    """The Sun and five planets on nearly circular orbits, in AU and years, for 1,000 years."""
    masses = 4 * np.pi**2 * np.array([1, 9.5e-4, 2.9e-4, 4.4e-5, 5.2e-5, 7e-9])

    def field(flat):
        q = flat.reshape(6, 3)
        gaps = q[None] - q[:, None]
        squares = jnp.sum(gaps**2, -1) + jnp.eye(6)
        return jnp.sum((masses / (squares * jnp.sqrt(squares)))[..., None] * gaps, 1).ravel()

    radii, angles = np.array([5.2, 9.5, 19.2, 30.1, 39.5]), np.array([0.6, 0.9, 5.5, 5.3, 4.2])
    outward = np.stack([np.cos(angles), np.sin(angles), 0.02 * np.cos(3 * angles)], 1)
    along = np.stack([-np.sin(angles), np.cos(angles), 0.02 * np.sin(2 * angles)], 1)
    q, v = radii[:, None] * outward, 2.04 * np.pi / np.sqrt(radii[:, None]) * along
    starts = np.concatenate([np.zeros(3), q.ravel(), np.zeros(3), v.ravel()])
    return Workload(field, 2, starts, np.array([0, 1000.0]))


def galaxy():
    """A Miyamoto-Nagai disc in an NFW halo, in units of about the Sun's radius and speed."""

    def potential(q):
        r = jnp.linalg.norm(q)
        height = 0.375 + jnp.sqrt(q[2] ** 2 + 0.035**2)
        return -0.7 / jnp.sqrt(q[0] ** 2 + q[1] ** 2 + height**2) - 6 * jnp.log1p(r / 2) / r

    scatter = np.random.default_rng(0).normal(size=(1024, 6)) * [0.2, 0.2, 0.05, 0.2, 0.2, 0.1]
    return Workload(
        lambda q: -jax.grad(potential)(q), 2, scatter + [1, 0, 0, 0, 1, 0], np.array([0, 30.0])
    )


def satellite(degree=6):
    """A low orbit for a day, in Earth's radii, under a long unrolled sum of spherical harmonics."""
    terms = np.random.default_rng(0).normal(size=(degree + 1, degree + 1, 2)) * 1e-6
    terms[0, 0], terms[1], terms[2, 0] = (1, 0), 0, (-1.08e-3, 0)

    def potential(q):
        inverse, total = 1 / (q @ q), 0.0
        x, y, z = q * inverse
        c, s = jnp.sqrt(inverse), 0.0
        for m in range(degree + 1):
            older, newer = (0.0, 0.0), (c, s)
            for n in range(m, degree + 1):
                first, second = terms[n, m] / math.sqrt(math.perm(n + m, 2 * m))
                total += first * newer[0] + second * newer[1]
                pairs, older = zip(newer, older, strict=True), newer
                newer = [
                    ((2 * n + 1) * z * a - (n + m) * inverse * b) / (n - m + 1) for a, b in pairs
                ]
            c, s = (2 * m + 1) * (x * c - y * s), (2 * m + 1) * (x * s + y * c)
        return total

    start = np.array([1.1, 0, 0, 0, 0.6, 0.74])
    return Workload(jax.grad(potential), 2, start, np.array([0, 107.0]))


def arenstorf():
    def field(state, m=0.012277471):
        x, y, u, v = state
        r1, r2 = (((x - centre) ** 2 + y**2) ** 1.5 for centre in (-m, 1 - m))
        ax = x + 2 * v - (1 - m) * (x + m) / r1 - m * (x - 1 + m) / r2
        return jnp.stack([u, v, ax, y - 2 * u - (1 - m) * y / r1 - m * y / r2])

    return Workload(field, 1, np.array([0.994, 0, 0, -2.00158510637908252]), np.array([0, 8.0]))


def lorenz():
    def field(y):
        return jnp.stack(
            [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
        )

    starts = np.random.default_rng(0).uniform(-5, 5, (256, 3)) + [-5, -5, 22]
    return Workload(field, 1, starts, np.array([0, 3.0]))


def network(outputs=1):
    """A costly first-order field: a random recurrent network of 256 units."""
    rng = np.random.default_rng(0)
    weights = jnp.asarray(rng.normal(size=(256, 256)) / 10)
    return Workload(
        lambda y: weights @ jnp.tanh(y) - y,
        1,
        rng.normal(size=256),
        np.linspace(0, 10, outputs + 1),
    )
