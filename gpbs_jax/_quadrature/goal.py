"""What a march must achieve, for the integrand and for each derivative that it carries.

`atol` is in the units of the integral, and says nothing of a derivative in a parameter whose unit
is unknown. So a derivative is held to `rtol` of itself, or to the rounding of its own magnitude.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._flatten import Layout
from .arms import Setup
from .sums import Sums
from .taylor import Indices

# A derivative that cancels is refined to this many times eps of its magnitude, which is just above
# what rounding leaves in a smooth one.
_CANCELLED = 64
# One that falls short is still returned with this share of the dtype's digits: four in float64.
_FEWEST_DIGITS = 1 / 4
# So is one whose error is this share of the digits below its magnitude, since it may well be zero.
# That is 4e-10 in float64, the noise of a peak that only just meets the default tolerance.
_ZERO_DIGITS = 0.6
# Where a singularity moves with its limit, only the value's error can be measured, and the
# derivative's is up to 100 times more. So a value that falls short needs this share.
_MOVING_DIGITS = 0.4


def tolerance(layout: Layout, problem: Setup, value: Float[Array, " d"]) -> Float[Array, " d"]:
    """max(atol, rtol |value|), with the modulus of a complex entry for both its parts."""
    return jnp.maximum(problem.atol, problem.rtol * _modulus(layout, value))


def _modulus(layout: Layout, value: Float[Array, " d"]) -> Float[Array, " d"]:
    if any(layout.is_complex):
        value = layout.flatten_sizes(layout.unflatten_sizes(value))
    return jnp.abs(value)


@dataclasses.dataclass(frozen=True)
class Goal:
    """For stacked copies of a layout: the integrand's, and then one for each derivative."""

    layout: Layout
    derivatives: Indices = ()
    moves_limits: bool = False
    """Whether direction 0 moves each anchor by about the length of its arm."""
    is_complete: bool = False
    """Whether every direction that a caller can ask for is a combination of these."""

    @property
    def num_directions(self) -> int:
        return sum(len(directions) == 1 for directions in self.derivatives)

    @property
    def size(self) -> int:
        return (1 + len(self.derivatives)) * self.layout.size

    @property
    def orders(self) -> np.ndarray:
        """The order of derivative in each component."""
        return np.repeat([0, *map(len, self.derivatives)], self.layout.size)

    @property
    def in_limits_alone(self) -> np.ndarray:
        """The components that are derivatives, but have the units of the integral."""
        flags = [self.moves_limits and not any(directions) for directions in self.derivatives]
        return np.repeat([False, *flags], self.layout.size)

    def of_integrand(self, x: Array) -> Array:
        """The integrand's part of x, repeated for every copy."""
        return jnp.tile(x[: self.layout.size], 1 + len(self.derivatives))

    def count_alike(self, flags: Bool[Array, " e"]) -> Int[Array, " e"]:
        """For each component, how many of the same order and place in the layout are flagged."""
        orders = self.orders[:: self.layout.size]
        flags = flags.reshape(len(orders), -1)
        counts = jnp.stack([flags[orders == order].sum(0) for order in np.unique(orders)])
        return counts[orders].ravel()

    def _modulus(self, x: Float[Array, " e"]) -> Float[Array, " e"]:
        if not any(self.layout.is_complex):
            return jnp.abs(x)
        copies = x.reshape(-1, self.layout.size)
        return jax.vmap(lambda copy: _modulus(self.layout, copy))(copies).ravel()

    def tolerance(
        self, problem: Setup, value: Float[Array, " e"], magnitude: Float[Array, " e"]
    ) -> Float[Array, " e"]:
        size, eps = self.layout.size, float(jnp.finfo(self.layout.dtype).eps)
        own = tolerance(self.layout, problem, value[:size])
        if not self.derivatives:
            return own
        own, magnitude = self.of_integrand(own), self._modulus(magnitude)
        implied = jnp.fmin(own / self.of_integrand(magnitude), eps**0.5)
        rtol = jnp.where(problem.rtol > 0, problem.rtol, implied)
        relative = jnp.maximum(rtol * self._modulus(value), _CANCELLED * eps * magnitude)
        relative = jnp.where(self.in_limits_alone, jnp.maximum(relative, own), relative)
        return jnp.where(self.orders == 0, own, relative)

    def faint(self, budget: Float[Array, " e"], sums: Sums) -> Float[Array, " e"]:
        """For each component that a pass left blank, the most that is still nothing; else infinity.

        A derivative is blank only if all are that share one of its directions, as a parameter often
        leaves some components alone.
        """
        info = jnp.finfo(self.layout.dtype)
        level = jnp.maximum(jnp.where(self.orders == 0, budget, 0), info.tiny / info.eps)
        is_faint = (self._modulus(sums.magnitude) <= level).reshape(-1, self.layout.size)
        is_blank = is_faint[0]
        if self.derivatives:
            directions = range(self.moves_limits, self.num_directions)
            has = np.array([[i in some for some in self.derivatives] for i in directions], bool)
            has = has.reshape(len(directions), len(self.derivatives))
            is_idle = jnp.all(~has | jnp.all(is_faint[1:], axis=1)[None], axis=1)
            of_derivatives = jnp.any(has & is_idle[:, None], axis=0)
            is_blank = jnp.append(is_blank, jnp.repeat(of_derivatives, self.layout.size))
        return jnp.where(is_blank, level, jnp.inf)

    def has_converged(self, problem: Setup, sums: Sums) -> Bool[Array, ""]:
        """Whether the derivatives can be returned."""
        info = jnp.finfo(self.layout.dtype)
        magnitude = self._modulus(sums.magnitude)
        # The derivative in a limit is the integrand there, which often is zero.
        size = jnp.where(self.in_limits_alone, magnitude, self._modulus(sums.value))
        enough = jnp.maximum(
            float(info.eps) ** _FEWEST_DIGITS * size, float(info.eps) ** _ZERO_DIGITS * magnitude
        )
        of_value = float(info.eps) ** _MOVING_DIGITS * magnitude if self.moves_limits else jnp.inf
        enough = jnp.where(self.orders == 0, of_value, enough)
        enough += self.tolerance(problem, sums.value, sums.magnitude)
        enough += sums.segments.astype(enough.dtype) * (info.tiny / info.eps)
        return jnp.all(jnp.isfinite(sums.std) & (sums.std <= enough))

    def is_rounding_alone(
        self, scatter: Float[Array, " e"], magnitude: Float[Array, " e"]
    ) -> Bool[Array, " e"]:
        """The derivatives that JAX itself gives with too few digits, as it does an invariant's."""
        share = float(jnp.finfo(self.layout.dtype).eps) ** _FEWEST_DIGITS
        return (self.orders > 0) & (scatter > share * magnitude)
