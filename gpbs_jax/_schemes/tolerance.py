"""The error that a step is allowed in each component.

The user asks for atol + rtol |y|. Rounding sets a floor under that, since the convergence tests
would take rounding for truncation error and shorten the segments for ever:

    allowed = max(atol + rtol |y|,  eps |y| + 16 eps |increment| + c noise)

Here |y| is the larger of its values at the two ends of the segment, and the noise is the rounding
inside the field, which `noise.py` measures when it seems to matter.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._arrays import finite_or_zero
from .system import Scalar, Vector

# The floor holds _INCREMENT_FLOOR * eps * |increment|, for the rounding that extrapolation
# amplifies.
_INCREMENT_FLOOR = 16.0
# The floor holds _NOISE_FLOOR * noise, by the bytes in the dtype. That is enough for the tests of
# guards and interpolants. The convergence test of the levels has its own allowance for noise.
_NOISE_FLOOR = {4: 8.0, 8: 32.0}
# With rtol = 0, the number of levels is that of rtol = _STAND_IN_RTOL, since atol alone would tie
# it to the units.
_STAND_IN_RTOL = 1e-9

TANGENT_FRACTION = 1 / 16
"""A sensitivity's relative tolerance is TANGENT_FRACTION * rtol. That keeps the derivative of a
conserved quantity, in which large terms cancel, within 1% over a thousand orbits at 1e-8."""


def rtol_for_levels(rtol: Scalar) -> Scalar:
    """The relative tolerance from which the number of levels is chosen."""
    return jnp.where(rtol > 0, rtol, _STAND_IN_RTOL)


def natural_size(rtol: Scalar, atol: Vector, y: Vector) -> Vector:
    """|y| + atol / rtol: a component's size, or the size below which the user ignores it."""
    rtol = jnp.where(rtol > 0, rtol, jnp.finfo(y.dtype).eps ** 0.5)
    return jnp.abs(y) + finite_or_zero(atol / rtol)


@dataclasses.dataclass(frozen=True)
class SegmentTolerance:
    """Calling it with a step's increment gives the error allowed in each component."""

    y: Vector
    """The state at the start of the segment."""
    rtol: Scalar
    atol: Vector
    level_rtol: Scalar
    """The relative tolerance that sets the number of levels, and so the order."""
    floor_factor: Float[ArrayLike, ""] = 1.0
    """A factor on the floor. Reference solves aim below the floor of the solve itself."""
    is_binding: bool = True
    """False for fixed steps, which are taken whatever their error."""
    fraction: float = 1.0
    """A factor on the user's tolerance."""
    noise: Vector | None = None
    """The rounding in one level."""
    num_guards: int = 0
    """How many components follow the state's. They may have any error."""

    def __call__(self, increment: Vector, /) -> Vector:
        info, increment = jnp.finfo(self.y.dtype), lax.stop_gradient(increment[: len(self.y)])
        asked, size = lax.stop_gradient(self.asked(increment))
        # Each term is scaled before the sum, whose overflow would allow any error in a trial that
        # has blown up. A fraction of the tolerance has a floor down to half as high.
        floor = (info.eps * (1 + self.fraction) / 2) * size
        floor += (info.eps * _INCREMENT_FLOOR) * jnp.abs(increment)
        if self.noise is not None:
            floor += _NOISE_FLOOR[increment.itemsize] * self.noise
        allowed = jnp.maximum(self.fraction * asked, self.floor_factor * floor) + info.tiny
        return jnp.pad(allowed, (0, self.num_guards), constant_values=info.max**0.5)

    def asked(self, increment: Vector) -> tuple[Vector, Vector]:
        """The user's tolerance, and the size of the numbers that are rounded."""
        size = jnp.maximum(jnp.abs(self.y), jnp.abs(self.y + increment))
        return self.atol + self.rtol * size, size

    def scaled(self, fraction: float) -> Self:
        return dataclasses.replace(self, fraction=fraction * self.fraction)

    # The rest is what a method of extrapolation asks of a tolerance; see `_methods/base.py`.

    @property
    def relative(self) -> Scalar:
        return self.level_rtol

    @property
    def requested_rtol(self) -> Scalar:
        absolute = jnp.nanmin(self.atol / jnp.abs(self.y), initial=jnp.inf)
        return jnp.where(self.rtol > 0, self.rtol, absolute)

    def level_noise(self) -> Float[Array, " d"] | None:
        return None if self.noise is None else jnp.pad(self.noise, (0, self.num_guards))
