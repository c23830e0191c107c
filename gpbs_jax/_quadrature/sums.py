"""Add up accepted segments, with the two kinds of doubt that they bring."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .tail import Tail
from .trial import Trial

# An error that no halving removes is put down to a singularity, and not to rounding, if it is this
# many times eps of the whole integral and over the inverse of this of its own segment.
_SINGULAR = 1e3
# Measured noise is not, nor a tail's error within this factor of its rounding, while under this
# share of the whole. Rounding can make 1/x seem to converge, but leaves it far more uncertain.
_TAIL_ROUNDING, _UNCERTAIN_TAIL = 64, 0.1


class Sums(NamedTuple):
    """What the accepted segments of one pass add up to."""

    value: Float[Array, " d"]
    dropped: Float[Array, " d"]
    """What rounding has dropped from `value`."""
    magnitude: Float[Array, " d"]
    truncation: Float[Array, " d"]
    """Deviations that halving would lower. They may share a sign, so they add."""
    noise: Float[Array, " d"]
    """Deviations that it would not. They add in quadrature."""
    segments: Int[Array, ""]
    met_singularity: Bool[Array, ""]

    @property
    def floor(self) -> Float[Array, " d"]:
        return self.noise + jnp.finfo(self.value.dtype).eps * self.magnitude

    @property
    def std(self) -> Float[Array, " d"]:
        return self.truncation + self.floor


def add(
    sums: Sums, trial: Trial, tail: Tail, is_narrow: Bool[Array, ""], lost: Float[Array, " d"]
) -> Sums:
    term = trial.mean + tail.value + sums.dropped
    value = sums.value + term
    magnitude = sums.magnitude + trial.panel.magnitude
    is_noise = (trial.error <= trial.noise) | is_narrow
    is_tail_noise = (tail.error > trial.allowed) | tail.is_noise
    noise = jnp.where(is_noise, trial.std, 0) + jnp.where(is_tail_noise, tail.error, 0)
    harmless = jnp.maximum(trial.allowed, _SINGULAR * jnp.finfo(value.dtype).eps * magnitude)
    was_measured = (trial.noise > trial.expected_noise) & ~is_narrow
    is_rounding = (tail.error <= _TAIL_ROUNDING * tail.noise) & (was_measured | (tail.error > 0))
    least = jnp.where(is_rounding, _UNCERTAIN_TAIL * magnitude, trial.panel.magnitude / _SINGULAR)
    is_unresolved = noise > jnp.maximum(harmless, least)
    truncation = jnp.where(is_noise, 0, trial.std) + jnp.where(is_tail_noise, 0, tail.error)
    return Sums(
        value=value,
        dropped=term - (value - sums.value),
        magnitude=magnitude,
        truncation=sums.truncation + truncation,
        noise=jnp.hypot(sums.noise, noise + lost),
        segments=sums.segments + 1,
        met_singularity=sums.met_singularity | jnp.any(is_unresolved),
    )
