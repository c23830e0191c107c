"""The leapfrog of the logarithmic Hamiltonian, and its paths.

It is that of Mikkola and Tanikawa (1999), and of Preto and Tremaine (1999). A *drift* moves the
positions and the time at a rate that depends on the velocities, and a *kick* moves the velocities
at a rate that depends on the positions. In the order drift-kick-drift it follows a Kepler orbit
exactly, but for the timing. So it samples the force only at the middle of each substep.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import add_up, row
from .._backend.fusion import stored
from .base import Field, FirstOrder, Samples, Segment, Vector
from .path import product
from .recurrence import Count, Recurrence
from .sweeps import Slopes, SweptPaths

# At an end of the segment, the kick may miss what the levels foretell by this many times their own
# doubt. On smooth orbits it seldom misses by more than one.
_GREATEST_MISS = 8.0
# The rounding in a level's time, in eps. Its terms may all be equal, and so be rounded alike.
_TIME_ROUNDING = 4.0

Half = Float[Array, "copies m"]
"""The positions and the time, or the velocities and the binding energy."""


class Halves(NamedTuple):
    drifted: Half
    kicked: Half


class Splitting(Protocol):
    """A field that is the sum of the rates of a drift and of a kick."""

    def halves(self, y: Vector, /) -> Halves: ...

    def whole(self, halves: Halves, /) -> Vector: ...

    def drift(self, state: Halves, params: Any, /) -> Half: ...

    def kick(self, state: Halves, h: Float[Array, ""] | None, params: Any, /) -> Half:
        """The mean rate over a kick of this length, or with None that at an instant."""
        ...


@dataclasses.dataclass(frozen=True)
class DriftKickDrift(FirstOrder, Recurrence):
    """Its registers are the increments of both halves, and its samples are the kicks alone."""

    splitting: Splitting = dataclasses.field(default=None, compare=False)  # pyright: ignore

    stride, num_guards, lag = 1, 1, 0.5
    residues = (0.005, 0.05, 0.1, 0.2)

    def open(self, field: Field, substep: Segment) -> Halves:
        drift = self.splitting.halves(substep.slope).drifted
        return Halves(substep.length / 2 * drift, jnp.zeros_like(drift))

    def advance(
        self, field: Field, n: Count, i: Int[Array, ""], substep: Segment, registers: Halves
    ) -> tuple[Halves, Vector]:
        splitting, h, params = self.splitting, substep.length, substep.params
        start, (drifted, kicked) = splitting.halves(substep.y), registers
        middle = start.drifted + drifted
        sample = splitting.kick(Halves(middle, start.kicked + kicked), h, params)
        kicked += h * sample
        drift = splitting.drift(Halves(middle, start.kicked + kicked), params)
        return Halves(drifted + jnp.where(i == n, h / 2, h) * drift, kicked), sample.ravel()

    def close(self, registers: Halves) -> Vector:
        return self.splitting.whole(registers)

    def guard(self, segment: Segment, registers: Halves, allowed: Vector) -> Array:
        """Room for `misses_an_end`, which needs all the levels."""
        return jnp.zeros(1, allowed.dtype)

    def noise(self, segment: Segment) -> Vector:
        """The time starts each segment from zero, so it has no larger rounding to hide in."""
        drifted, kicked = self.splitting.halves(lax.stop_gradient(segment.length * segment.slope))
        is_time = np.arange(drifted.shape[1])[None] == drifted.shape[1] - 1
        share = _TIME_ROUNDING * jnp.finfo(drifted.dtype).eps
        rounding = jnp.where(is_time, share * jnp.abs(drifted), 0)
        return self.splitting.whole(Halves(rounding, jnp.zeros_like(kicked)))

    def sample_of(self, slope: Vector) -> Vector:
        return self.splitting.halves(slope).kicked.ravel()


@dataclasses.dataclass(frozen=True)
class SplitPaths(SweptPaths):
    """The drifts at the nodes follow from the kicks, so a sweep gains as much as leapfrog's."""

    rule: DriftKickDrift  # pyright: ignore[reportIncompatibleVariableOverride]

    def posterior(self, segment: Segment, levels: Int[Array, ""], samples: Samples) -> Slopes:
        splitting, first = self.rule.splitting, self.rule.sample_of(segment.slope)[None]
        kicks = first + product(self._matrices(levels).posterior, samples - first)
        return self._with_drifts(segment, levels, kicks, splitting.halves(segment.y))

    def sweep(
        self,
        field: Field,
        segment: Segment,
        levels: Int[Array, ""],
        slopes: Slopes,
        is_reversed: bool = False,
    ) -> Slopes:
        kicks = jax.vmap(self.rule.sample_of)(
            super().sweep(field, segment, levels, slopes, is_reversed)
        )
        return self._with_drifts(segment, levels, kicks, self.rule.splitting.halves(segment.y))

    def _with_drifts(
        self, segment: Segment, levels: Int[Array, ""], kicks: Array, start: Halves
    ) -> Slopes:
        splitting, matrices = self.rule.splitting, self._matrices(levels)
        changes = (matrices.shares * segment.length)[:, None] * product(
            matrices.integrals[0], kicks
        )

        def slope(kick: Array, change: Array) -> Vector:
            kick, change = (x.reshape(start.kicked.shape) for x in (kick, change))
            drift = splitting.drift(start._replace(kicked=start.kicked + change), segment.params)
            return splitting.whole(Halves(drift, kick))

        return jax.vmap(slope)(kicks, changes)


def misses_an_end(
    samples: Samples, ends: tuple[Vector, Vector], levels: Int[Array, ""], allowed: Vector
) -> Array:
    """Whether the field jumps between an end of a unit segment and the samples nearest to it.

    Every level would agree on the wrong answer. So their first samples, and their last, are
    extrapolated in h to the kicks at the `ends`.
    """
    most = int((2 * len(samples)) ** 0.5)
    weights, doubts = (row(x.astype(allowed.dtype), levels - 1) for x in _end_weights(most))
    firsts, scales = np.cumsum(np.arange(most)), 1 / allowed

    def misses(end: Vector, places: np.ndarray) -> Array:
        foretold, doubt = stored(
            [add_up(x[j] * samples[i] for j, i in enumerate(places)) for x in (weights, doubts)]
        )
        miss, doubt = (jnp.sum((scales * x) ** 2) for x in (foretold - end, doubt))
        return miss > jnp.maximum(_GREATEST_MISS**2 * doubt, (2 * levels) ** 2)

    return stored(misses(ends[0], firsts) | misses(ends[1], firsts + np.arange(most)))


@functools.cache
def _end_weights(
    most: int,
) -> tuple[Float[np.ndarray, "most most"], Float[np.ndarray, "most most"]]:
    """For each number of levels: Lagrange's weights at h = 0, and what the coarsest adds."""

    def lagrange(counts: range) -> np.ndarray:
        own = [np.prod([n / (n - m) for m in counts if m != n]) for n in counts]
        return np.pad(own, (counts.start - 1, most + 1 - counts.stop))

    every, finer = (np.stack([lagrange(range(i, k + 2)) for k in range(most)]) for i in (1, 2))
    return every, every - finer
