"""Step-size controllers: they choose the length of each segment, and accept or reject its step.

The integration loop calls three methods:

- `init` gives the first length.
- `propose` turns the wanted length into that of the next trial, stopping at a jump or at the end.
- `judge` accepts or rejects the step that was taken, and sets the length that is wanted next.

`Adaptive` is the default, and `Constant` serves `step_size`. `regularisation.py` has a third.
`build.py` chooses which one a solve gets.

To add a controller, subclass `Adaptive` and override `next_lengths`, or subclass `Controller` and
define `judge`. A controller is a frozen dataclass. What it must remember goes in `Lengths.memory`,
whose first value comes from `blank`. Its next length must

- have no derivative (`lax.stop_gradient`), and be at most `max_step`;
- be shorter after a rejection, whose error may be infinite or NaN;
- allow for an accepted error of exactly zero;
- allow for an infinite `Step.order`, if it is to serve the Matern method.

It should also heed `Proposal.is_shortened` and `Step.roughness`, as `Adaptive` does. To ignore them
costs steps, and on a noisy field some accuracy.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import GOLDEN
from .._schemes.base import Flag, Setup, Step
from .._schemes.noise import snapped
from .._schemes.system import Scalar, Vector
from .._status import Status
from .problem import Problem
from .state import Lengths, State

# The error model is trusted up to ideal = _MAX_GROWTH * length. The trend is applied on top of
# that.
_MAX_GROWTH = 4.0
# The trend of the ideal length is trusted within these factors.
_TREND_RANGE = (0.25, 2.0)
# The error of a series that has stalled says little of the next length, which then grows by at
# least _STALLED_GROWTH until a rejection halves it, unless measured noise limits it.
_STALLED_GROWTH = 1.1
# Where the state gives no time scale, the first length is _BLIND_START times the whole interval. No
# periodic field is likely to be in step with that.
_BLIND_START = GOLDEN / 10
# A loose solve may have only a few segments, so its first is longer by (rtol / low)^(1/4), with
# rtol clipped to this range.
_LOOSE_RANGE = (1e-4, 1e-1)
# A reference solve shortens its first segment by at most this factor, which four steps make up.
_MIN_FIRST_FACTOR = _MAX_GROWTH**-4


class Proposal(NamedTuple):
    """The length of the next trial."""

    length: Scalar
    reaches_stop: Bool[Array, ""]
    """Whether the segment ends on the next jump, or on the end of the direction."""
    is_shortened: Bool[Array, ""]
    """Whether a stop, or the `limit` given to `propose`, has made it shorter than
    `Lengths.next`."""
    is_exact: Flag = True
    """False if the scheme may take another length."""
    max_length: Float[ArrayLike, ""] = np.inf
    """If the length is not exact, the most that the step may turn out to take."""


class Verdict(NamedTuple):
    is_accepted: Bool[Array, ""]
    lengths: Lengths
    status: Int[Array, ""]
    """`SUCCESS` if the solve can go on, whether or not this step is accepted."""


@dataclasses.dataclass(frozen=True)
class Controller(abc.ABC):
    first_length_ratio: float = Setup._field_defaults["first_length_ratio"]
    """This and the other fields must be copied from the scheme's `Setup`, which explains them."""
    has_equal_substeps: bool = True

    controls_error: ClassVar[bool] = True
    """False if steps are accepted whatever their error."""
    max_length_ratio: ClassVar[float] = 1.0
    """The most that a step is likely to take, over the length that was proposed."""

    def init(self, problem: Problem, y0: Vector, slope: Array, atol: Vector) -> Lengths:
        """The first length, from the user's state and field at t0."""
        settings, scale = problem.settings, time_scale(y0, slope, atol)
        span = problem.direction.span(jnp.where((scale > 0) & (scale < 1), scale, 1))
        is_informative = (scale > jnp.finfo(span.dtype).eps * span) & (scale < 10 * span)
        looseness = jnp.sqrt(jnp.sqrt(jnp.clip(settings.rtol, *_LOOSE_RANGE) / _LOOSE_RANGE[0]))
        guess = self.first_length_ratio * looseness * scale
        guess = jnp.where(is_informative, guess, _BLIND_START * span)
        length = jnp.where(settings.first_step > 0, settings.first_step, guess)
        length *= settings.first_step_factor

        # A reference solve stops short of the first output. Otherwise it would reach that output by
        # the same step as the solve that it checks, with the same rounding.
        times = problem.targets.places.t[:2]
        nearest = jnp.min(jnp.where(times > 0, times, jnp.inf))
        short = jnp.maximum(settings.max_later_fraction * nearest, _MIN_FIRST_FACTOR * length)
        length = jnp.minimum(jnp.minimum(length, short), settings.max_step)
        return self.blank(length.dtype)._replace(next=lax.stop_gradient(length))

    def blank(self, dtype: np.dtype) -> Lengths:
        """The state with no length in it, and with `memory` as at t0, a reset or an impulse."""
        return Lengths(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def propose(self, problem: Problem, state: State, to_stop: Scalar, limit: Scalar) -> Proposal:
        """The next trial, given the distance to the next stop and a `limit` on any length."""
        wanted = jnp.minimum(state.lengths.next, limit)
        reaches_stop = to_stop <= wanted
        if self.has_equal_substeps:
            wanted = snapped(problem.clock(state.node.t), wanted)
        length = jnp.where(reaches_stop, to_stop, wanted)
        return Proposal(length, reaches_stop, reaches_stop | (limit < state.lengths.next))

    @abc.abstractmethod
    def judge(
        self, problem: Problem, state: State, proposal: Proposal, step: Step, is_usable: Array
    ) -> Verdict:
        """Accept or reject a step.

        A step is not `is_usable`, and must be rejected, if its end is not finite or if it lacks an
        interpolant that the loop needs.
        """


@dataclasses.dataclass(frozen=True)
class Adaptive(Controller):
    """Accept a step whose error is at most one tolerance, and otherwise halve it."""

    target_error: float = Setup._field_defaults["target_error"]

    def judge(
        self, problem: Problem, state: State, proposal: Proposal, step: Step, is_usable: Array
    ) -> Verdict:
        is_accepted = is_usable & (step.error <= 1)
        lengths = self.next_lengths(
            state.lengths, proposal, step, is_accepted, problem.settings.max_step
        )
        status = self.status(problem, state.node.t, lengths.next, proposal, step, is_accepted)
        return Verdict(is_accepted, lengths, status)

    def status(
        self,
        problem: Problem,
        t: Scalar,
        next_length: Scalar,
        proposal: Proposal,
        step: Step,
        is_accepted: Bool[Array, ""],
    ) -> Int[Array, ""]:
        """`STEP_TOO_SMALL` if the next length is too short to go on with, at the distance t."""
        # Time is held in two floats, so a segment may be far shorter than the spacing of one. But
        # rounding blunts a pole or a collision, and segments so short would pass through it.
        eps = float(jnp.finfo(t.dtype).eps)
        is_stuck = next_length <= eps**1.5 * jnp.maximum(t, eps * problem.direction.span(1))
        is_stuck |= step.roughness.is_near_pole & (proposal.length < eps**0.75 * t)
        return _status(is_stuck & ~(is_accepted & proposal.is_shortened))

    def next_lengths(
        self,
        lengths: Lengths,
        proposal: Proposal,
        step: Step,
        is_accepted: Bool[Array, ""],
        max_step: Scalar,
    ) -> Lengths:
        """Half the length after a rejection, and otherwise a rule like Gustafsson's predictive one:

            ideal = length * min((target_error / error)^(1 / order), _MAX_GROWTH)
            next  = ideal * clip(ideal / (the last ideal), *_TREND_RANGE)

        The comments below give the exceptions: for noise, and for a segment that was cut short.
        """
        length, roughness = lax.stop_gradient(proposal.length), step.roughness
        has_stalled = jnp.asarray(roughness.has_stalled)
        # The factor needs few digits, and log and exp are much faster in float32.
        excess = lax.stop_gradient(step.error / self.target_error).astype(jnp.float32)
        order = jnp.asarray(step.order, jnp.float32)
        factor = jnp.exp(-jnp.log(excess) / order).astype(length.dtype)
        factor = jnp.where(has_stalled, jnp.maximum(factor, _STALLED_GROWTH), factor)
        # A method with no known order doubles the length. Measured noise limits `ideal`.
        factor = jnp.where(jnp.isinf(order), 2, jnp.minimum(factor, _MAX_GROWTH))
        ideal = length * jnp.minimum(factor, roughness.max_growth)

        # The ideal length falls steadily into a pericentre and rises out of it, so its last change
        # is expected again. After a stall it is a mere multiple of the length that was tried, and
        # a fall would feed on itself.
        has_trend = (lengths.ideal > 0) & ~jnp.isinf(order)
        trend = jnp.where(has_trend, jnp.clip(ideal / lengths.ideal, *_TREND_RANGE), 1)
        wanted = ideal * jnp.where(has_stalled, jnp.maximum(trend, 1), trend)
        # A segment that was cut short says little about the next one.
        is_uninformative = proposal.is_shortened & (ideal >= length)
        wanted = jnp.where(is_uninformative, jnp.maximum(ideal, lengths.next), wanted)
        return lengths._replace(
            next=jnp.minimum(jnp.where(is_accepted, wanted, length / 2), max_step),
            ideal=jnp.where(is_accepted & ~proposal.is_shortened, ideal, lengths.ideal),
        )


@dataclasses.dataclass(frozen=True)
class Constant(Controller):
    """Fixed steps, whose length is both `first_step` and `max_step` in the problem's settings.

    A reference solve starts with a shorter step, and doubles it until it meets its own limit.
    """

    controls_error: ClassVar[bool] = False

    def propose(self, problem: Problem, state: State, to_stop: Scalar, limit: Scalar) -> Proposal:
        wanted = jnp.minimum(state.lengths.next, limit)
        # Rounding must not leave a sliver after the last step.
        reaches_stop = to_stop <= wanted * (1 + float(jnp.finfo(wanted.dtype).eps) ** 0.5)
        if self.has_equal_substeps:
            # The user's steps are exact. Only a reference solve's shorter ones may be altered.
            is_own = wanted >= problem.settings.max_step
            wanted = jnp.where(is_own, wanted, snapped(problem.clock(state.node.t), wanted))
        length = jnp.where(reaches_stop, to_stop, wanted)
        return Proposal(length, reaches_stop, reaches_stop | (limit < state.lengths.next))

    def judge(
        self, problem: Problem, state: State, proposal: Proposal, step: Step, is_usable: Array
    ) -> Verdict:
        doubled = 2 * lax.stop_gradient(proposal.length)
        wanted = jnp.where(proposal.is_shortened, jnp.maximum(doubled, state.lengths.next), doubled)
        lengths = state.lengths._replace(next=jnp.minimum(wanted, problem.settings.max_step))
        return Verdict(is_usable, lengths, _status(is_stuck=~is_usable))


def _status(is_stuck: Bool[Array, ""]) -> Int[Array, ""]:
    return jnp.where(is_stuck, jnp.int32(Status.STEP_TOO_SMALL), jnp.int32(Status.SUCCESS))


def time_scale(y: Vector, slope: Array, atol: Vector) -> Scalar:
    """Roughly how long the state takes to change by its own size.

    That is |y| / |f| for an equation of first order, and min(sqrt(|q| / |f|), |q| / |v|) for one of
    second order. Components are compared in units of their atol, if every one has an atol.
    """
    weights = jnp.min(atol) / atol
    weights = jnp.where(jnp.all(weights > 0), weights, 1)[: len(slope)]
    rows = jnp.concatenate([y, slope]).reshape(-1, len(slope))
    sizes = jnp.max(jnp.abs(weights[None] * rows), axis=1)
    if len(sizes) == 2:
        return sizes[0] / sizes[1]
    return jnp.fmin(jnp.sqrt(sizes[0]) / jnp.sqrt(sizes[2]), sizes[0] / sizes[1])
