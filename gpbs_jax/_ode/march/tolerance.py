"""What error a segment is allowed."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._methods.base import Attempt, rms

# The least error asked of a segment, in units of eps: against the state, whose own rounding that
# is, and against the increment, whose rounding the convergence tests would otherwise take for
# error.
_STATE_FLOOR = 1.0
_INCREMENT_FLOOR = 16.0
# And against a stiff rule's noise, by the size of the dtype. This is enough for guards and paths:
# the series has its own allowance for it.
_NOISE_GAINS = {4: 8.0, 8: 32.0}
# A field can be noisier than that: cos(t) at large t, or a force between two distant bodies. Then
# the series stalls, and shorter segments hardly help. So a stalled series is always allowed the
# first of these multiples of eps (by the size of the dtype), about eight times what the levels
# amplify. A finer solve may also relax to a share of the user's tolerance, but not past the second,
# where a jump is likelier than noise.
_STALLED_FLOORS = {4: (64.0, 256.0), 8: (256.0, 1e5)}
_STALLED_SHARE = 1 / 4
# Below this error a stalled series needs no relief, since its segments are growing.
_NEAR_REJECTION = 0.5
# In float32 a finer solve keeps to the levels of this tolerance, and takes more segments. The
# rounding that a fifth level amplifies made error bars three times wider.
_FOUR_LEVELS = 1e-4
# With rtol = 0 the levels are those of this one, since atol alone would tie them to the units.
_NO_RTOL = 1e-9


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
    """As in `BaseRule`."""

    @property
    def relative(self) -> Float[Array, ""]:
        rtol = self.rtol if self.level_rtol is None else self.level_rtol
        relative = self.share * self.level_share * jnp.where(rtol > 0, rtol, _NO_RTOL)
        is_fine_float32 = self.share < 1 and self.y.dtype == jnp.float32
        return jnp.maximum(relative, _FOUR_LEVELS) if is_fine_float32 else relative

    @property
    def tightest(self) -> Float[Array, ""]:
        absolute = jnp.nanmin(self.atol / jnp.abs(self.y), initial=jnp.inf)
        return jnp.where(self.rtol > 0, self.rtol, absolute)

    def __call__(self, increment: Float[Array, " d"], /) -> Float[Array, " d"]:
        # Even at the floor, a finer solve must get a mesh, and rounding errors, of its own.
        return self._allowed(increment, self.share, _STATE_FLOOR * (1 + self.share) / 2)

    def if_stalled(self, increment: Float[Array, " d"]) -> Float[Array, " d"]:
        least, most = _STALLED_FLOORS[increment.itemsize]
        return jnp.minimum(
            self._allowed(increment, max(self.share, _STALLED_SHARE), least),
            self._allowed(increment, self.share, most),
        )

    def level_noise(self) -> Float[Array, " d"] | None:
        return None if self.noise is None else jnp.pad(self.noise, (0, self.num_free))

    def scaled(self, share: float) -> Self:
        return dataclasses.replace(self, share=share * self.share)

    def relieve(self, attempt: Attempt) -> Attempt:
        """The attempt, judged more leniently if its series has stalled."""
        mean, remainder = lax.stop_gradient((attempt.mean, jnp.asarray(attempt.remainder)))

        def relief() -> Float[Array, ""]:
            share = rms(remainder / self.if_stalled(mean)) / rms(remainder / self(mean))
            return jnp.where(share > 0, share, 1)

        may_matter = attempt.has_stalled & (attempt.error > _NEAR_REJECTION)
        factor = lax.cond(may_matter, relief, lambda: jnp.ones_like(attempt.error))
        return attempt._replace(error=attempt.error * factor)

    def asked(self, increment: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The user's tolerance, and the size of what is rounded."""
        size = jnp.maximum(jnp.abs(self.y), jnp.abs(self.y + increment))
        return self.atol + self.rtol * size, size

    def _allowed(
        self, increment: Float[Array, " d"], share: float, floor: float
    ) -> Float[Array, " d"]:
        info, increment = jnp.finfo(self.y.dtype), increment[: len(self.y)]
        asked, size = lax.stop_gradient(self.asked(increment))
        rounding = info.eps * (
            floor * size + _INCREMENT_FLOOR * jnp.abs(lax.stop_gradient(increment))
        )
        if self.noise is not None:
            rounding += _NOISE_GAINS[increment.itemsize] * self.noise
        allowed = jnp.maximum(share * asked, rounding) + info.tiny
        return jnp.pad(allowed, (0, self.num_free), constant_values=info.max**0.5)
