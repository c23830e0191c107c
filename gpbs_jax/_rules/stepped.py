"""The paths of the implicit rule: polynomials through side steps to Chebyshev points.

A stiff field magnifies the least error in the state, so its samples say little about the path.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev, polynomial

from .base import Samples, Segment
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
    """A path's `sweeps` is 1 if its segment is stiff, and otherwise 0."""

    @property
    def num_terms(self) -> int:
        return _DEGREE

    @property
    def shares(self) -> Float[Array, " nodes"]:
        """The last is the end."""
        return jnp.asarray(_SHARES, self.dtype)

    def find(
        self,
        levels: Levels,
        count: Int[Array, ""],
        samples: Samples | None,
        increment: Float[Array, " d"],
        goal: Float[Array, " d"],
        is_wanted: Bool[Array, ""],
    ) -> tuple[Path, Int[Array, ""]]:
        rule, segment = levels.rule, levels.segment
        assert isinstance(rule, LinearlyImplicitEuler)

        def side_step(share: Float[Array, ""]) -> Float[Array, " d"]:
            shorter = segment._replace(length=share * segment.length)
            return self.method.extrapolate(
                dataclasses.replace(levels, segment=shorter), count, self.dtype
            )[0]

        increments = jnp.concatenate([lax.map(side_step, self.shares[:-1]), increment[None]])
        tail = product(jnp.asarray(_TO_TAIL, self.dtype), lax.stop_gradient(increments))
        doubt = jnp.sum(_TAIL_WEIGHTS.astype(self.dtype) * jnp.abs(tail), axis=0)
        is_stiff = jnp.max(jnp.abs(lax.stop_gradient(segment.length) * rule.jacobian)) > 1
        path = Path(*self.through(segment, increments), doubt, is_stiff.astype(jnp.int32))
        substeps = sum(
            rule.count(j) * (j < count) for j in range(len(self.method.weights(self.dtype)))
        )
        return path, (_DEGREE - 1) * (rule.evaluations(jnp.asarray(substeps, jnp.int32), count) - 1)

    def through(
        self, segment: Segment, increments: Float[Array, "nodes d"]
    ) -> tuple[Float[Array, "terms d"], Float[Array, " d"]]:
        """The coefficients and the tilt of a path."""
        is_empty = segment.length == 0
        means = increments / (self.shares * jnp.where(is_empty, 1, segment.length))[:, None]
        means = jnp.where(is_empty, segment.slope[None], means)
        series = product(jnp.asarray(_TO_SERIES, self.dtype), means - means[-1:])
        return product(jnp.asarray(to_powers(_DEGREE), self.dtype), series), means[-1]

    def velocity(self, path: Path, share: Float[Array, ""]) -> Float[Array, " d"]:
        # The state is s H m(2s - 1), so this is m + (x + 1) m' at x = 2s - 1.
        slopes = polynomial.polyder(np.eye(_DEGREE))
        matrix = (
            np.eye(_DEGREE) + np.pad(slopes, ((0, 1), (0, 0))) + np.pad(slopes, ((1, 0), (0, 0)))
        )
        terms = product(jnp.asarray(matrix, self.dtype), path.coefficients)
        velocity = jnp.polyval(terms[::-1], 2 * share - 1, unroll=_DEGREE) + path.tilt
        return jnp.where(path.sweeps > 0, velocity, jnp.nan)

    def velocity_size(self, size: int) -> int:
        return size
