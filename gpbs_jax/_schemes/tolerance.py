"""What error a segment is allowed."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._arrays import finite_or_zero

# The least error asked of a segment, in units of eps: against the state, whose own rounding that
# is, and against the increment, whose rounding the convergence tests would otherwise take for
# error.
_STATE_FLOOR = 1.0
_INCREMENT_FLOOR = 16.0
# And against the noise in a level, by the size of the dtype. This is enough for guards and paths:
# the series has its own allowance for it.
_NOISE_GAINS = {4: 8.0, 8: 32.0}
# With rtol = 0 the levels are those of this one, since atol alone would tie them to the units.
_NO_RTOL = 1e-9


def rtol_for_levels(rtol: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.where(rtol > 0, rtol, _NO_RTOL)


def natural_size(
    rtol: Float[Array, ""], atol: Float[Array, " d"], y: Float[Array, " d"]
) -> Float[Array, " d"]:
    """The size of the state, or the size below which the user does not care about it."""
    rtol = jnp.where(rtol > 0, rtol, jnp.finfo(y.dtype).eps ** 0.5)
    return jnp.abs(y) + finite_or_zero(atol / rtol)


@dataclasses.dataclass(frozen=True)
class SegmentTolerance:
    """A share of atol + rtol |y|, raised where needed to what rounding allows."""

    y: Float[Array, " d"]
    rtol: Float[Array, ""]
    atol: Float[Array, " d"]
    share: float = 1.0
    num_free: int = 0
    """Components after the state's, which may have any error."""
    level_share: float = 1.0
    """Levels are chosen as for this share of the tolerance."""
    level_rtol: Float[Array, ""] | None = None
    """It stands for `rtol` in that choice."""
    noise: Float[Array, " d"] | None = None
    """The rounding in one level; see `rounding.py`."""
    floor: Float[ArrayLike, ""] = 1.0
    """A factor on what rounding allows."""
    is_binding: bool = True
    """Whether a step that misses it is rejected."""

    @property
    def relative(self) -> Float[Array, ""]:
        own = rtol_for_levels(self.rtol) if self.level_rtol is None else self.level_rtol
        return self.level_share * own

    @property
    def requested_rtol(self) -> Float[Array, ""]:
        absolute = jnp.nanmin(self.atol / jnp.abs(self.y), initial=jnp.inf)
        return jnp.where(self.rtol > 0, self.rtol, absolute)

    def __call__(self, increment: Float[Array, " d"], /) -> Float[Array, " d"]:
        floor = _STATE_FLOOR * (1 + self.share) / 2
        info, increment = jnp.finfo(self.y.dtype), lax.stop_gradient(increment[: len(self.y)])
        asked, size = lax.stop_gradient(self.asked(increment))
        # Scaled first: an overflow here would allow any error in a trial that has blown up.
        rounding = (info.eps * floor) * size + (info.eps * _INCREMENT_FLOOR) * jnp.abs(increment)
        if self.noise is not None:
            rounding += _NOISE_GAINS[increment.itemsize] * self.noise
        allowed = jnp.maximum(self.share * asked, self.floor * rounding) + info.tiny
        return jnp.pad(allowed, (0, self.num_free), constant_values=info.max**0.5)

    def level_noise(self) -> Float[Array, " d"] | None:
        return None if self.noise is None else jnp.pad(self.noise, (0, self.num_free))

    def scaled(self, share: float) -> Self:
        return dataclasses.replace(self, share=share * self.share)

    def asked(self, increment: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The user's tolerance, and the size of what is rounded."""
        size = jnp.maximum(jnp.abs(self.y), jnp.abs(self.y + increment))
        return self.atol + self.rtol * size, size
