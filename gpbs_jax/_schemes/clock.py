"""Check that a regularised march's two clocks agree: that of the drifts, and that of the kicks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._arrays import finite_or_zero, select
from .._backend.fusion import stored
from .extended import Extended, Scalar
from .system import Params, within
from .transformed import Transformed

# A march that is stuck within this many of its lengths of U = 0 has run into that.
_NEAR_ZERO = 1e3
# The tolerance bounds a root mean square, so one component may have a few times its share.
_LEAK_MARGIN = 4


class Clocks(NamedTuple):
    """Both, at one end of a segment."""

    rate: Scalar
    """T + B."""
    depth: Scalar
    rounding: Scalar
    """A generous bound on that of the depth."""
    rise: Scalar
    """Of the depth, in unit time."""
    doubt: Scalar
    """What errors within the tolerance could do to the `ratio`."""
    excess: Scalar
    """The force that the potential lacks, in tolerances of the velocity in unit time."""

    @classmethod
    def at(cls, system: Transformed, y: Array, allowed: Array, params: Params) -> "Clocks":
        t, y, allowed, params = lax.stop_gradient((system.t, y, allowed, params))
        (q, v, tau, binding), most = (Extended.of(system.state(x)) for x in (y, allowed))
        field = system.field
        forces = field.forces(within(params.window, t + tau[0]), q, params.consts)
        gradient = forces.excess + field.momenta(forces.accel, params.consts)
        doubt = jnp.sum(jnp.abs(gradient) * most.q) + jnp.abs(forces.by_time) * most.tau[0]
        momenta = jnp.abs(field.momenta(most.v, params.consts))
        doubt += jnp.sum(momenta * jnp.abs(v))
        excess = jnp.max(jnp.where(forces.excess == 0, 0, jnp.abs(forces.excess) / momenta))
        eps = jnp.finfo(t.dtype).eps
        doubt += 16 * eps * (forces.depth + jnp.abs(binding[0]))
        rate = field.kinetic(v, params.consts) + binding[0]
        rate, doubt, excess = stored((rate, _LEAK_MARGIN * doubt / forces.depth, excess))
        rise = forces.by_time + jnp.sum(gradient * v)
        rounding = eps**0.5 * (jnp.sum(jnp.abs(gradient * q)) + jnp.abs(forces.by_time * t))
        return cls(rate, forces.depth, rounding, rise, doubt, excess)

    @property
    def ratio(self) -> Scalar:
        """The solution keeps it at 1, unless the potential jumps, which no sample would show."""
        return jnp.where(self.depth > 0, self.rate / self.depth, jnp.nan)

    def is_near_zero(self, length: Scalar) -> Bool[Array, ""]:
        """Whether the depth is lost in rounding, or soon will be in segments of this length."""
        return self.depth + _NEAR_ZERO * lax.stop_gradient(length) * self.rise <= self.rounding


class Carry(NamedTuple):
    signs_of_noise: Int[Array, ""]
    has_leaked: Bool[Array, ""]
    """Whether the last trial failed its check."""
    ratio: Scalar
    next_ratio: Scalar
    doubt: Scalar
    """These three are of that trial."""

    def checked(
        self, first: Clocks, last: Clocks, opens: Array, has_missed: Array
    ) -> tuple[Array, "Carry"]:
        """Whether a trial kept the ratio and missed no force, and the carry after it."""
        # A jump in the potential may also fall between the end of one trial and the next.
        gap = jnp.fmin(jnp.abs(first.ratio - self.ratio), jnp.abs(first.ratio - self.next_ratio))
        is_joined = opens | (gap <= self.doubt)
        is_tight = (
            is_joined
            & ~has_missed
            & (jnp.abs(last.ratio - first.ratio) <= first.doubt + last.doubt)
        )
        doubt = first.doubt + jnp.abs(finite_or_zero(last.doubt))
        after = Carry(self.signs_of_noise, ~is_tight, first.ratio, last.ratio, doubt)
        return is_tight, select(is_joined, after, self)
