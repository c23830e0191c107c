"""The interface between the integration loop and a scheme.

A scheme takes one step, and estimates its error. It neither chooses the length nor accepts the
step: a controller does both (`_ode/control.py`). A new scheme defines `init` and `step`, and then
gets outputs, events, dense output, every derivative and error bars from the loop. `tsit5.py` is the
smallest example.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._methods.base import rms
from .interpolant import Interpolant
from .system import Scalar, Segment, System, Vector
from .tolerance import SegmentTolerance

Flag = Bool[ArrayLike, ""]


class Setup(NamedTuple):
    """What must be known of a scheme before its first step."""

    num_terms: int
    """The number of coefficients in an interpolant."""
    carry: PyTree = None
    """The first value of whatever the scheme passes from one trial to the next."""
    target_error: float = 0.01
    """The error, in tolerances, at which the controller should aim. For extrapolation on nine
    problems, 0.01 took the least work at matched error: above it, the rejections cost more than the
    longer segments save."""
    first_length_ratio: float = 0.1
    """The first length to try, over the time in which the state changes by its own size."""
    has_equal_substeps: bool = True
    """Whether the field is sampled at evenly spaced times. The controller then keeps the segments
    out of step with a periodic field, and makes those times exactly representable."""
    max_side_steps: int = 0
    """Up to how many outputs are cheaper to reach by steps of their own than by interpolation."""
    working_size: int | None = None
    """About how many numbers a step keeps at work, if that is far more than the state's."""


class Request(NamedTuple):
    """A step to be taken. Only a scheme that transforms the time needs the last three fields."""

    segment: Segment
    tolerance: SegmentTolerance
    wants_interpolant: Bool[Array, ""] | None
    """None in a solve that never interpolates, so that no interpolant need be compiled."""
    is_exact: Flag = True
    """Whether the step must have exactly the segment's length."""
    is_restart: Flag = False
    """Whether the segment starts at t0, at a jump in the field or at a change of state."""
    ends_on_jump: Flag | None = None
    """None in a solve that has no jumps."""


class Roughness(NamedTuple):
    """Signs that a step's error is not the truncation error of a smooth solution."""

    has_stalled: Flag = False
    """Whether a higher order stopped reducing the error, as it does at a kink or under noise."""
    noise: Any = None
    """The rounding in the increment if that was measured, and otherwise zero."""
    max_growth: Float[ArrayLike, ""] = float("inf")
    """A bound on (ideal length) / (this length). It is finite only while noise sets the error."""
    is_near_pole: Flag = False
    """Whether rounding may be blunting a singularity, which the solve must not then pass."""


class Step(NamedTuple):
    """A step that has been taken, but not yet accepted."""

    increment: Vector
    """y(t + length) - y(t)."""
    length: Scalar
    """The signed length that the step took."""
    std: Vector
    """The estimated error of each component of the increment."""
    error: Scalar
    """The error in units of the tolerance. Above 1, or NaN, it calls for a rejection."""
    order: Float[ArrayLike, ""]
    """The controller takes the error to be proportional to length^order. Infinity means that no
    such law is known."""
    evaluations: Int[ArrayLike, ""]
    """The calls of the field, including the one for the segment's slope."""
    interpolant: Interpolant | None
    has_interpolant: Flag
    """Whether an interpolant was wanted, and meets the tolerance."""
    carry: PyTree = None
    """What the next trial gets, whether or not this step is accepted."""
    roughness: Roughness = Roughness()
    is_declined: Flag = False
    """Whether the tolerance is out of the scheme's reach at any length."""
    details: Any = None
    """Anything else, for a controller that was written for this scheme."""


@dataclasses.dataclass(frozen=True)
class Scheme(abc.ABC):
    """A way to take one step. It must be hashable, and call the field only through `system`."""

    @abc.abstractmethod
    def init(self, system: System) -> Setup:
        """Describe the scheme on this system."""

    @abc.abstractmethod
    def step(self, system: System, request: Request, carry: PyTree) -> Step:
        """Take a step, and estimate its error."""

    def interpolate(self, interpolant: Interpolant, offsets: Array) -> Float[Array, "n d"]:
        """y(t + u) - y(t), at some signed offsets u into a segment."""
        return interpolant.increments(offsets)

    def repeat(
        self, system: System, request: Request, iterations: Int[Array, ""]
    ) -> tuple[Vector, Interpolant | None]:
        """The increment and interpolant of an accepted step again, for `jax.vjp` to reverse.

        Override this only if `step` has a while loop, which JAX cannot reverse. `iterations` is
        that of the step's interpolant, or zero if the interpolant will not be read.
        """
        step = self.step(system, request, self.init(system).carry)
        return step.increment, step.interpolant


def embedded_step(
    request: Request,
    increment: Vector,
    error: Vector,
    interpolant: Interpolant,
    order: int,
    evaluations: int,
) -> Step:
    """The `Step` of an embedded Runge-Kutta pair, whose interpolant is as accurate as its `error`.

    `error` is the difference between the pair's two increments.
    """
    std, wanted = jnp.abs(lax.stop_gradient(error)), request.wants_interpolant
    norm = rms(std / request.tolerance(increment))
    step = Step(increment, request.segment.length, std, norm, order, evaluations, None, False)
    if wanted is None:
        return step
    is_good = (norm <= 1) | (not request.tolerance.is_binding)
    return step._replace(interpolant=interpolant, has_interpolant=wanted & is_good)
