"""What the march may ask of a scheme.

A new one needs only `order`, `evaluations`, `num_terms` and `step`. Outputs, events, every
derivative and the error bars are built on those. The other methods are there to be improved on.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._methods.base import rms
from .._rules.base import Segment
from .._rules.path import Path, increments
from .system import System
from .tolerance import SegmentTolerance


class Step(NamedTuple):
    increment: Float[Array, " d"]
    error: Float[Array, " d"] | None
    """An estimate. It is read only by the default `attempt`."""
    path: Path | None


class Timing(NamedTuple):
    """What a scheme that `stretches` must know of a segment."""

    is_exact: Bool[Array, ""]
    """Whether it is to have just the length that is asked."""
    opens: Bool[Array, ""]
    """Whether it is the first after t0, a jump or a change of state."""
    settles: Bool[Array, ""] | None
    """Whether it ends on a jump, if there are any."""


class Stretch(NamedTuple):
    """What such a scheme made of it."""

    length: Float[Array, ""]
    pace: Float[Array, ""]
    """The length that the same step would be asked as at the end, over that at the start."""
    is_invalid: Bool[Array, ""]
    """Whether the user's clock is to blame, should the march be stuck here."""


class StepResult(NamedTuple):
    """A step, with all that the march needs in order to judge it."""

    increment: Float[Array, " d"]
    std: Float[Array, " d"]
    error: Float[Array, ""]
    """In units of the tolerance. Above 1, or NaN, is a rejection."""
    order: Float[ArrayLike, ""]
    """The error goes like this power of the length. Infinity asks only to halve and double."""
    evaluations: Int[ArrayLike, ""]
    path: Path | None
    has_path: Bool[ArrayLike, ""]
    """Whether that is within the tolerance."""
    carry: PyTree = None
    """For the next trial, whether or not this one is accepted."""
    has_stalled: Bool[ArrayLike, ""] = False
    """Whether the error is not that of a smooth solution, and so says little of the next length."""
    noise: Float[Array, " d"] | None = None
    """The rounding in the increment, if that was measured; or zero."""
    most_growth: Float[ArrayLike, ""] = float("inf")
    """The longest that the next segment may be, over this one. It is finite only under noise."""
    is_steep: Bool[ArrayLike, ""] = False
    """Whether rounding may be blunting a singularity, which the march must then not pass."""
    is_declined: Bool[ArrayLike, ""] = False
    """Whether the tolerance is out of reach at any length."""
    stretch: Stretch | None = None


@dataclasses.dataclass(frozen=True)
class Scheme(abc.ABC):
    """It must be hashable. A segment is in the user's own time, so its length has a sign."""

    order: ClassVar[int]
    """The error estimate goes like this power of the length."""
    evaluations: ClassVar[int]
    """Of the field in a step, that of the segment's `slope` included."""
    target_error: ClassVar[float] = 0.01
    """The share of the tolerance to aim at. For extrapolation on nine problems the work at matched
    error was least here; above it the rejections cost more than the longer segments save."""
    is_fixed: ClassVar[bool] = False
    """Whether the lengths are the user's, so that no trial may be halved."""
    stretches: ClassVar[bool] = False
    """Whether a step may take another length than it is asked for. It is then `timed` first."""

    @abc.abstractmethod
    def num_terms(self, system: System) -> int:
        """The coefficients in a path."""

    @abc.abstractmethod
    def step(
        self,
        system: System,
        segment: Segment,
        tolerance: SegmentTolerance,
        effort: Int[Array, ""] | None,
    ) -> Step:
        """One step, which JAX must be able to reverse: any loop needs a static bound.

        With no `effort` it has no path. Otherwise that is the `effort` of the path that `attempt`
        found, or zero if the path will not be read.
        """

    def attempt(
        self,
        system: System,
        segment: Segment,
        tolerance: SegmentTolerance,
        carry: PyTree,
        wants_path: Bool[Array, ""] | None,
    ) -> StepResult:
        """The same step, judged. Without `wants_path`, no path is compiled."""
        effort = None if wants_path is None else wants_path.astype(jnp.int32)
        increment, error, path = self.step(system, segment, tolerance, effort)
        assert error is not None
        std, allowed = jnp.abs(lax.stop_gradient(error)), tolerance(increment)
        has_path = False
        if wants_path is not None and path is not None:
            has_path = wants_path & (rms(path.error / allowed) <= 1)
        return StepResult(
            increment, std, rms(std / allowed), self.order, self.evaluations, path, has_path
        )

    def read(self, path: Path, offsets: Float[Array, " n"]) -> Float[Array, "n d"]:
        """The change of state at some signed offsets into a segment."""
        return increments(path, offsets)

    def timed(self, timing: Timing) -> "Scheme":
        """The scheme for one segment."""
        return self

    def unextended(self, y: Array, slope: Array, atol: Array) -> tuple[Array, Array, Array]:
        """These as the user's own equation has them."""
        return y, slope, atol

    def first_carry(self) -> PyTree:
        return None

    @property
    def is_stiff(self) -> bool:
        """Whether it damps what decays within a segment."""
        return False

    @property
    def opening(self) -> float:
        """As in `Variant`."""
        return (5**0.5 - 1) / 2

    @property
    def first_share(self) -> float:
        """The first length tried, over the time in which the state changes by its own size."""
        return 0.1

    def trimmed(self, clock: Float[Array, ""], length: Float[Array, ""]) -> Float[Array, ""]:
        """A length, perhaps a little shorter, that suits a segment from this time."""
        return length

    def few_outputs(self, system: System) -> int:
        """Up to this many are cheaper to reach by side steps than to read from paths."""
        return 0

    def footprint(self, system: System) -> int:
        """About how many numbers a lane keeps at work."""
        return system.size

    def linear(self) -> "Scheme":
        """The one for derivatives and error bars: its step is a smooth function of the state."""
        return self

    def jacobian(self, system: System, segment: Segment) -> Float[Array, "d d"] | None:
        """Of the state's own field at the start, for a stiff scheme."""
        return None

    def velocity(self, path: Path, offset: Float[Array, ""]) -> Float[Array, " d"] | None:
        """Along a path, for a stiff scheme, whose field magnifies the path's error.

        It is NaN where the field is the better guide after all.
        """
        return None
