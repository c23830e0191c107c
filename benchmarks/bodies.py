"""Few-body problems with close encounters and events."""

import jax.numpy as jnp
import numpy as np

import gpbs_jax as gpbs

I, J = np.triu_indices(3, 1)  # noqa: E741


def pair_forces(q, masses):
    gaps = q[None] - q[:, None]
    squares = jnp.sum(gaps**2, -1) + np.eye(len(q))
    return jnp.sum((masses[None] / (squares * jnp.sqrt(squares)))[..., None] * gaps, 1)


def three_bodies(q0, v0, ts, masses, is_regularised=False, **options):
    def potential(t, q, masses):
        return -jnp.sum(masses[I] * masses[J] / jnp.linalg.norm(q[I] - q[J], axis=1))

    clock = gpbs.LogHamiltonian(potential, masses[:, None]) if is_regularised else None
    return gpbs.solve_second_order(
        lambda t, q, masses: pair_forces(q, masses),
        *(q0, v0, ts, masses),
        regularisation=clock,
        error_bars=False,
        **options,
    )


def scatterings(count=512):
    """A circular binary of unit masses and separation, met by a third body from ten away."""
    rng = np.random.default_rng(0)
    phase, impact = rng.uniform(0, 2 * np.pi, count), rng.uniform(-3, 3, count)
    out = np.stack([np.cos(phase), np.sin(phase)], -1)
    along, third = out[:, ::-1] * [-1, 1], np.stack([10 + 0 * impact, impact], -1)
    q = np.stack([out / 2, -out / 2, third], 1)
    v = np.stack([along / 2**0.5, -along / 2**0.5, [-0.85, 0] + 0 * third], 1)
    return q - q.mean(1, keepdims=True), v - v.mean(1, keepdims=True)


def escape_terms(y):
    """For each of three unit masses: distance beyond 15, outward speed, and energy."""
    q, v = (1.5 * x for x in y)
    distance = jnp.linalg.norm(q, axis=1)
    return distance - 15, jnp.sum(q * v, 1) / distance, jnp.sum(v * v, 1) / 2 - 3 / distance


def has_escaped(t, y, args):
    distance, speed, energy = escape_terms(y)
    return jnp.max(jnp.minimum(jnp.minimum(distance, speed), energy))


def has_escaped_if_leaving(t, y, args):
    distance, speed, energy = escape_terms(y)
    return jnp.where((speed > 0) & (energy > 0), distance, jnp.nan)


def has_spread(t, y, args):
    """A smooth event function, which is zero when one body is about as far away as in an escape."""
    return jnp.sum(y[0] ** 2) - 150


def planetary_system():
    """Three planets near resonance, in days and stellar masses, seen along z: q, v and masses."""
    periods, masses = np.array([10, 20.4, 41.7]), np.array([3e-5, 1e-4, 5e-5])
    radii, angles = (periods / (2 * np.pi)) ** (2 / 3), np.array([0.3, 2.1, 4.4])
    out = np.stack([np.cos(angles), 0.01 * np.sin(angles + 1), np.sin(angles)], 1)
    along = np.stack([-np.sin(angles), 0.01 * np.cos(angles + 1), np.cos(angles)], 1)
    q, v = radii[:, None] * out, (np.array([1.01, 0.99, 1.02]) / radii**0.5)[:, None] * along
    return np.concatenate([q.ravel(), v.ravel(), masses])


TRANSIT_SPAN, TRANSITS = 1290.0, 219


def transit_times(x, tol):
    """The times of the planets' transits, from a solve in coordinates centred on the star."""

    def accel(t, q, masses):
        pull = q / jnp.linalg.norm(q, axis=1, keepdims=True) ** 3
        return pair_forces(q, masses) - pull - jnp.sum(masses[:, None] * pull, 0)[None]

    nearest = gpbs.Event(
        lambda t, y, args: jnp.sum(y[0][:, :2] * y[1][:, :2], 1),
        direction=1,
        terminal=False,
        max_count=TRANSITS,
        condition=lambda t, y, args: y[0][:, 2] > 0,
    )
    options = {"events": [nearest], "rtol": tol, "atol": tol, "error_bars": False}
    q0, v0 = x[:18].reshape(2, 3, 3)
    return gpbs.solve_second_order(accel, q0, v0, (0, TRANSIT_SPAN), x[18:], **options).events[0].ts
