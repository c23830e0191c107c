"""An enclosure holds every value, and is tight enough to be of use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpbs_jax._backend.enclosure import ValueRange
from gpbs_jax._backend.function import trace

PAIRS = np.array([0, 0, 1]), np.array([1, 2, 2])
FUNCTIONS = [
    lambda t, y: jnp.max(jnp.minimum(y - 1, t * y[::-1])),
    lambda t, y: 1 - jnp.abs(t) / jnp.linalg.norm(y),
    lambda t, y: jnp.where(y[0] > t, y[1] ** 2 - 1, jnp.nan),
    lambda t, y: jnp.where(jnp.sqrt(y[0]) >= 0, 1.0, -1.0) + jnp.log(y[1]),
    lambda t, y: jnp.where(~(y[0] < 0) & (y[1] <= 1), y[2], -jnp.clip(t, 1, 2)),
    lambda t, y: jnp.min(jnp.abs(y[PAIRS[0]] - y[PAIRS[1]])[PAIRS[1]]) - 0.3,
    lambda t, y: jnp.sum(jnp.maximum(y, 0) ** 3) - jax.lax.rsqrt(t) * jnp.abs(y[0]) ** 2,
    lambda t, y: jnp.sort(jnp.log(y))[0] / jnp.maximum(t, -1) + jnp.exp(-jnp.abs(t)),
    lambda t, y: jnp.maximum(y[jnp.argmax(y)], jnp.sin(jnp.abs(t))) - jnp.where(y[0] == 0, 1, 2.0),
]


@pytest.mark.parametrize("fn", FUNCTIONS)
def test_it_holds_every_value(fn):
    function, parameters = trace(fn, 3, np.float64, is_exact=True)
    enclosure = function.enclosure

    @jax.jit
    @jax.vmap
    def on_a_line(start, step):
        points = start[None] + np.linspace(0, 1, 50)[:, None] * step[None]
        pieces = jax.vmap(lambda x: enclosure.sample(parameters, x[0], x[1:]))(points)
        pieces = [
            ValueRange(jnp.nanmin(x, 0), jnp.nanmax(x, 0), jnp.isnan(x).any()) for x in pieces
        ]
        values = jax.vmap(lambda x: function(x[0], x[1:], parameters))(points)
        return values, *enclosure(pieces, parameters, start[0], start[1:])[:2]

    rng = np.random.default_rng(0)
    steps = rng.normal(size=(2000, 4)) * np.repeat([1, 1e-4], 1000)[:, None]
    values, low, high = map(np.asarray, on_a_line(rng.normal(size=(2000, 4)), steps))
    assert np.all(np.isnan(values.T) | (low - 1e-12 <= values.T) & (high + 1e-12 >= values.T))
    assert np.nanmedian((high - low)[1000:]) < 1e-3


def test_a_smooth_function_has_none():
    assert trace(lambda t, y: y @ y / t - jnp.sin(t), 3, np.float64)[0].enclosure is None
