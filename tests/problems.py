"""Fields and exact solutions that several test files share.

Using the same function object lets tests share one compiled solve.
"""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np

# `jax.jit` with XLA's optimisation on, as users have it. It serves long runs, and runs that depend
# on how XLA rounds.
optimised = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 3})


def spring(t, q, args):
    return -q


def gravity(t, q, gm):
    return -(1.0 if gm is None else gm) * q / jnp.linalg.norm(q) ** 3


def apocentre(e):
    """The start of an orbit with a = GM = 1."""
    e = np.asarray(e, float)
    return np.stack([1 + e, 0 * e], -1), np.stack([0 * e, np.sqrt((1 - e) / (1 + e))], -1)


def kepler(q0, v0, t, gm=1.0):
    """The exact (q, v) of one bound orbit, from the f and g functions in extended precision."""
    q0, v0, t = (np.asarray(x, np.longdouble) for x in (q0, v0, t))
    r0 = np.sqrt(q0 @ q0)
    a = 1 / (2 / r0 - v0 @ v0 / gm)
    n, c, s = np.sqrt(gm / a**3), 1 - r0 / a, q0 @ v0 / np.sqrt(gm * a)
    low, high = n * t - 2, n * t + 2
    for _ in range(80):
        x = (low + high) / 2
        is_early = x - c * np.sin(x) + s * (1 - np.cos(x)) < n * t
        low, high = np.where(is_early, x, low), np.where(is_early, high, x)
    r = a * (1 - c * np.cos(x) + s * np.sin(x))
    f, g = 1 - a / r0 * (1 - np.cos(x)), t - (x - np.sin(x)) / n
    df, dg = -n * a**2 * np.sin(x) / (r * r0), 1 - a / r * (1 - np.cos(x))
    outer = np.multiply.outer
    return (outer(f, q0) + outer(g, v0)).astype(float), (outer(df, q0) + outer(dg, v0)).astype(
        float
    )


def assert_inside_bars(value, std, exact, deviations=3):
    error = np.abs(np.asarray(value) - exact)
    assert np.all(np.isfinite(std))
    assert np.all(error <= deviations * np.asarray(std)), (error, std)


def two_derivatives(fn, first=jax.grad):
    """The value, gradient and Hessian of a scalar function in its first argument, in one call."""

    def gradient(x, *rest):
        slope, value = first(lambda x: (fn(x, *rest),) * 2, has_aux=True)(x)
        return slope, (value, slope)

    def every(x, *rest):
        hessian, lower = jax.jacfwd(gradient, has_aux=True)(x, *rest)
        return *lower, hessian

    return jax.jit(every)


def assert_all_close(found, expected, tolerance):
    """Compare each pair of arrays, with a tolerance that is relative to the largest entry."""
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.max(np.abs(b)))


@contextlib.contextmanager
def compilations():
    """A list that gains an item whenever XLA compiles a program."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
