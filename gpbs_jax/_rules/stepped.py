"""The paths of the implicit rule: polynomials through side steps to Chebyshev points.

A stiff field magnifies the least error in the state, so its samples say little about the path.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev, polynomial

from .._backend.loops import in_any_lane
from .base import Samples
from .implicit import LinearlyImplicitEuler
from .levels import Levels
from .path import Path, Paths, product, to_powers

# That of the levels at the default tolerance.
_DEGREE = 8
_POINTS = chebyshev.chebpts2(_DEGREE + 1)
_SHARES = (_POINTS[1:] + 1) / 2
# From the mean velocities to their series, and from the increments to the last two terms of theirs.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS[1:], _DEGREE - 1))
_TO_TAIL = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))[-2:, 1:]
# The error is about the next term, which is smaller still. The last may vanish by symmetry.
_TAIL_WEIGHTS = np.array([[1 / 16], [1 / 2]])


@dataclasses.dataclass(frozen=True)
class SteppedPaths(Paths):
    """A path's `effort` is 2 if its segment is stiff, and otherwise 1."""

    @property
    def num_terms(self) -> int:
        return _DEGREE

    def find(
        self,
        levels: Levels,
        count: Int[Array, ""],
        samples: Samples | None,
        increment: Float[Array, " d"],
        goal: Float[Array, " d"],
        is_wanted: Bool[Array, ""],
    ) -> tuple[Path, Int[Array, ""]]:
        rule = levels.rule
        increments = jnp.concatenate([self._side_steps(levels, count), increment[None]])
        tail = product(jnp.asarray(_TO_TAIL, self.dtype), lax.stop_gradient(increments))
        error = jnp.sum(_TAIL_WEIGHTS.astype(self.dtype) * jnp.abs(tail), axis=0)
        path = self._through(levels, increments)
        substeps = sum(
            rule.count(j) * (j < count) for j in range(len(self.method.weights(self.dtype)))
        )
        calls = (_DEGREE - 1) * (rule.evaluations(jnp.asarray(substeps, jnp.int32), count) - 1)
        return path._replace(error=error), calls

    def again(
        self,
        levels: Levels,
        count: Int[Array, ""],
        samples: Samples | None,
        increment: Float[Array, " d"],
        effort: Int[Array, ""],
    ) -> Path:
        inner = lax.cond(
            in_any_lane(effort > 0),
            lambda: self._side_steps(levels, count),
            lambda: jnp.zeros((_DEGREE - 1, len(increment)), self.dtype),
        )
        return self._through(levels, jnp.concatenate([inner, increment[None]]))

    def _side_steps(self, levels: Levels, count: Int[Array, ""]) -> Float[Array, "inner d"]:
        def side_step(share: Float[Array, ""]) -> Float[Array, " d"]:
            shorter = levels.segment._replace(length=share * levels.segment.length)
            own = dataclasses.replace(levels, segment=shorter)
            return self.method.extrapolate(own, count, self.dtype)[0]

        return lax.map(side_step, jnp.asarray(_SHARES[:-1], self.dtype))

    def _through(self, levels: Levels, increments: Float[Array, "nodes d"]) -> Path:
        rule, segment = levels.rule, levels.segment
        assert isinstance(rule, LinearlyImplicitEuler)
        is_stiff = jnp.max(jnp.abs(lax.stop_gradient(segment.length) * rule.jacobian)) > 1
        is_empty, shares = segment.length == 0, _SHARES.astype(self.dtype)
        means = increments / (shares * jnp.where(is_empty, 1, segment.length))[:, None]
        means = jnp.where(is_empty, segment.slope[None], means)
        series = product(jnp.asarray(_TO_SERIES, self.dtype), means - means[-1:])
        coefficients = product(jnp.asarray(to_powers(_DEGREE), self.dtype), series)
        return Path(coefficients, means[-1], segment.length, 1 + is_stiff.astype(jnp.int32))


def velocity(path: Path, offset: Float[Array, ""]) -> Float[Array, " d"]:
    """At a signed offset along one of these paths; NaN unless its segment is stiff."""
    # The state is s H m(2s - 1), so this is m + (x + 1) m' at x = 2s - 1.
    slopes = polynomial.polyder(np.eye(_DEGREE))
    matrix = np.eye(_DEGREE) + np.pad(slopes, ((0, 1), (0, 0))) + np.pad(slopes, ((1, 0), (0, 0)))
    terms = product(jnp.asarray(matrix, offset.dtype), path.coefficients)
    x = 2 * offset / jnp.where(path.length == 0, 1, path.length) - 1
    rates = jnp.polyval(terms[::-1], x, unroll=_DEGREE) + path.correction
    return jnp.where(path.effort > 1, rates, jnp.nan)
