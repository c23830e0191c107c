"""A polynomial through one accepted segment, accurate enough to search for events on."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev

from .._methods.power_series import count_levels, posterior_mean
from .leg import Leg, Move
from .system import System

# With a slope at each node, the degree is above the order of the most levels that the dtype uses.
_NODES = {np.dtype(np.float32): 6, np.dtype(np.float64): 8}


@functools.cache
def hermite(count: int) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, "2*m 2*m"]]:
    """Nodes in [0, 1], and the matrix from values and slopes there to Chebyshev coefficients."""
    x = chebyshev.chebpts2(count)
    values = chebyshev.chebvander(x, 2 * count - 1)
    slopes = 2 * chebyshev.chebval(x, chebyshev.chebder(np.eye(2 * count))).T
    return (x + 1) / 2, np.linalg.inv(np.concatenate([values, slopes]))


def evaluate(coefficients: Float[Array, "m *d"], share: Float[Array, ""]) -> Float[Array, "*d"]:
    """A Chebyshev series on [0, 1], by Clenshaw's recurrence."""
    x, newer, older = 2 * share - 1, 0.0, 0.0
    for j in reversed(range(1, len(coefficients))):
        newer, older = coefficients[j] + 2 * x * newer - older, newer
    return coefficients[0] + x * newer - older


def interpolate(
    system: System, leg: Leg, move: Move
) -> tuple[Callable[[Float[Array, ""]], Float[Array, " d"]], Int[Array, ""]]:
    """The state as a function of the share of the move covered, and the evaluations that took."""
    dtype, stride = move.y.dtype, system.rule.stride
    nodes, to_coefficients = hermite(_NODES[dtype])
    levels = count_levels(leg.relative_tolerance)

    def add_node(i: Int[Array, ""], total: Float[Array, "2*m d"]) -> Float[Array, "2*m d"]:
        length = jnp.asarray(nodes, dtype)[i] * move.length
        increment = posterior_mean(system.levels(leg, move._replace(length=length)), levels, dtype)
        there = system.segment(leg, move._replace(t=move.t + length, y=move.y + increment))
        slope = leg.direction * move.length * system.rule.velocity(there.y, there.slope)
        matrix = jnp.asarray(to_coefficients, dtype)
        return (
            total + jnp.outer(matrix[:, i], increment) + jnp.outer(matrix[:, len(nodes) + i], slope)
        )

    # A traced bound makes this a while loop, which keeps its lanes last.
    zeros = jnp.zeros((2 * len(nodes), len(move.y)), dtype)
    coefficients = lax.fori_loop(jnp.int32(0), jnp.int32(len(nodes)), add_node, zeros)

    def state(share: Float[Array, ""]) -> Float[Array, " d"]:
        return move.y + evaluate(coefficients, share)

    return state, len(nodes) * (stride * levels * (levels + 1) // 2 + 2)
