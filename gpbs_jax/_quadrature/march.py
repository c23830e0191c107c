"""The quadrature driver: walk each arm toward its anchor, halving the segments that fail.

Segments are dyadic, so the next follows from the last and nothing is stored. The tolerance is for the
whole integral, whose size is known only at the end: a first pass allows each segment a fixed share
of it, and if the shares add up to too much, another pass allows them less.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._ensemble.vectorise import select
from .._flatten import Layout
from .._methods.base import Method
from .._status import Status
from . import tail as tails
from .arms import Problem, Segment, blur
from .panel import NODES, Panel
from .trial import Sampler, Trial, try_segment

# The share of the tolerance for one segment. Halving cuts a smooth segment's error 100,000-fold, so
# most use far less and a second pass is rare.
_SHARE = 1 / 4
# Success means that this many deviations fit in the tolerance.
_MARGIN = 2
# A pass that leaves more than this share of the last one's deviation is measuring noise.
_STALL = 0.8
# An anchor that looks singular gets the logarithmic coordinate once a segment this short fails.
_ZONE = 1 / 8
# One that is only NaN waits longer: a formula like (1 - cos x) / x^2 has no digits left near it.
_LATE_ZONE = 2.0**-8
# The longest logarithmic segment, in e-folds. Float32 has room for three between zone and anchor.
_STRIDE = 4.0
# Rounding grows by up to exp(_STRIDE) on each of them, so the tail takes over this far ahead.
_NOISE_AHEAD = 64
# A segment this many floats wide cannot be halved again.
_FEWEST_FLOATS = 8
# An error this many times eps of the integrand's size is put down to a singularity, not to rounding.
_SINGULAR = 1e3
# A pass that sees nothing at all may have stepped over a lone peak. One more then looks with segments
# no wider than this, for a millisecond, and follows infinite arms out to u = _SEARCH_DEPTH.
_SEARCH_WIDTH, _SEARCH_DEPTH = 2.0**-6, 1e-8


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


class Summary(NamedTuple):
    std: Float[Array, " d"]
    status: Int[Array, ""]
    num_steps: Int[Array, ""]
    num_rejected: Int[Array, ""]
    num_evaluations: Int[Array, ""]


class State(NamedTuple):
    summary: Summary
    """Its `std` is that of the last complete pass."""
    segment: Segment
    sums: Sums
    ceiling: Float[Array, " d"]
    """The most error allowed to one segment on this pass."""
    is_searching: Bool[Array, ""]
    at_anchor: Float[Array, " d"]
    """The integrand there, times dx/du."""
    nan_ahead: Bool[Array, ""]
    """Whether the last rejection was for a NaN."""
    is_running: Bool[Array, ""]


class Step(NamedTuple):
    """What one step did to the sum, so that a derivative can follow it."""

    was_added: Bool[Array, ""]
    tail_model: Int[Array, " d"]
    starts_over: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class March:
    """Integrates `copies` stacked values of the layout: the integrand's, then any derivative's."""

    sample: Sampler
    method: Method
    layout: Layout
    copies: int = 1

    def start(self, problem: Problem) -> State:
        none, no = jnp.int32(0), jnp.bool_(False)
        zeros = jnp.zeros(self.copies * self.layout.size, self.layout.dtype)
        is_valid = (problem.rtol >= 0) & jnp.all(problem.atol >= 0)
        is_valid &= jnp.all(jnp.isfinite(problem.arms.reach))
        status = jnp.where(problem.max_steps > 0, Status.SUCCESS, Status.MAX_STEPS)
        status = jnp.where(is_valid, status, Status.INVALID_INPUT).astype(jnp.int32)
        return State(
            summary=Summary(zeros + jnp.inf, status, none, none, none),
            segment=self._opening(none, no),
            sums=Sums(zeros, zeros, zeros, zeros, zeros, none, no),
            ceiling=zeros + jnp.inf,
            is_searching=no,
            at_anchor=zeros,
            nan_ahead=no,
            is_running=status == Status.SUCCESS,
        )

    def _opening(self, arm: Int[Array, ""], is_searching: Bool[Array, ""]) -> Segment:
        one = jnp.ones((), self.layout.dtype)
        return Segment(arm, one, jnp.where(is_searching, _SEARCH_WIDTH, one), 0 * one)

    def _tolerance(self, problem: Problem, value: Float[Array, " d"]) -> Float[Array, " d"]:
        parts = jnp.split(value, self.copies)
        return jnp.concatenate([tolerance(self.layout, problem, part) for part in parts])

    def advance(self, problem: Problem, state: State) -> tuple[State, Step]:
        """Try one segment."""
        segment, info = state.segment, jnp.finfo(self.layout.dtype)

        def allowance(panel: Panel) -> Float[Array, " d"]:
            share = _SHARE * self._tolerance(problem, state.sums.value + panel.mean)
            least = _SHARE * info.eps * state.sums.magnitude + info.tiny / info.eps
            return jnp.maximum(jnp.minimum(share, state.ceiling), least)

        trial = try_segment(self.sample, self.method, problem, segment, allowance)
        arm = problem.arm(segment.arm)
        is_empty, is_narrow = arm.reach == 0, _is_narrow(problem, segment)
        is_added = trial.is_finite & (trial.has_converged(segment) | is_narrow)
        is_added &= ~(state.is_searching & arm.is_infinite & segment.is_anchored)
        is_accepted = is_added | is_empty

        tail = tails.estimate(trial.panel, blur(arm, segment))
        has_tail = is_added & self._can_stop(problem, state, trial, tail)
        # A tail that is left because it is small may not be the power law that it seems to be.
        doubt = jnp.where(jnp.abs(tail.value) <= trial.allowed, jnp.abs(tail.value) / 2, 0)
        tail = tail._replace(error=jnp.maximum(tail.error, doubt))
        tail = select(has_tail, tail, jax.tree.map(jnp.zeros_like, tail))
        ends_arm = has_tail | is_accepted & segment.is_anchored
        sums = select(is_added, _add(state.sums, trial, tail, is_narrow), state.sums)

        substeps = 0 if trial.attempt is None else trial.attempt.substeps - trial.attempt.levels
        summary = state.summary._replace(
            num_steps=state.summary.num_steps + 1,
            num_rejected=state.summary.num_rejected + (~is_accepted).astype(jnp.int32),
            num_evaluations=state.summary.num_evaluations + len(NODES) + substeps,
        )
        next_arm = self._opening(segment.arm + 1, state.is_searching)
        following = _following(segment, state.is_searching)
        onward = select(is_accepted, following, _retry(problem, segment, trial))
        state = state._replace(
            summary=summary,
            segment=select(ends_arm, next_arm, onward),
            sums=sums,
            at_anchor=jnp.where(segment.is_anchored, trial.at_end / segment.width, state.at_anchor),
            nan_ahead=jnp.where(is_accepted, state.nan_ahead, ~trial.is_finite),
        )

        ends_pass = state.segment.arm == len(problem.arms.reach)
        state = select(ends_pass, self._review(problem, state), state)
        is_spent = state.is_running & (summary.num_steps >= problem.max_steps)
        state = _stop_if(is_spent, Status.MAX_STEPS, state)
        state = _stop_if(is_narrow & ~is_accepted, Status.NOT_FINITE, state)
        if trial.attempt is not None:
            state = _stop_if(trial.attempt.levels == 0, Status.PRECISION, state)
        return state, Step(is_added, tail.model, ends_pass & state.is_running)

    def _can_stop(
        self, problem: Problem, state: State, trial: Trial, tail: tails.Tail
    ) -> Bool[Array, ""]:
        """Whether the tail may stand for the rest of the arm.

        Sampling goes on while it can, because (x + 1e-12)^-0.5 looks like a power law from afar.
        """
        segment, arm = state.segment, problem.arm(state.segment.arm)
        bottom = segment.top - segment.width
        u = segment.u_at(bottom)
        unseen = jnp.where(jnp.isfinite(state.at_anchor), jnp.abs(state.at_anchor) * u, 0)
        is_negligible = (tail.bound + unseen <= trial.allowed) & (segment.width >= 1)
        is_negligible &= (
            ~(state.is_searching & arm.is_infinite & (u > _SEARCH_DEPTH)) | state.nan_ahead
        )

        is_coarse = ~arm.is_infinite & (jnp.abs(arm.reach) * u < jnp.abs(arm.origin))
        is_best = is_coarse & (_NOISE_AHEAD * tail.noise >= trial.allowed)
        is_best &= tail.error <= jnp.maximum(trial.allowed, _FEWEST_FLOATS * tail.noise)
        # The derivative along an arbitrary direction diverges if it parts a limit from its singularity.
        is_derivative = jnp.arange(len(unseen)) >= self.layout.size
        is_moot = is_derivative & (trial.panel.halves[0] > _STALL * trial.panel.halves[1])

        # Halves of a stride can be empty although the whole was rejected for what it saw further in.
        ends_stride = _divides(_STRIDE, bottom)
        is_settled = jnp.all(is_negligible | is_best | is_moot) & (ends_stride | state.nan_ahead)
        return segment.is_logarithmic & (is_settled | ends_stride & ~_has_room(problem, segment, u))

    def _review(self, problem: Problem, state: State) -> State:
        """At the end of a pass, finish or start another."""
        sums = state.sums
        budget = self._tolerance(problem, sums.value) / _MARGIN
        is_short = ~(sums.std <= budget)
        can_gain = is_short & (sums.truncation > sums.floor / 2) & jnp.isfinite(sums.std)
        goes_on = jnp.any(can_gain & (sums.std < _STALL * state.summary.std))
        spare = jnp.maximum(budget - sums.floor, sums.floor / 2)
        ceiling = jnp.where(
            can_gain, spare / (2 * sums.segments.astype(spare.dtype)), state.ceiling
        )

        is_blank = jnp.all(sums.magnitude <= jnp.finfo(budget.dtype).eps * budget)
        is_blank &= jnp.any(problem.arms.reach != 0) & ~state.is_searching
        is_blank &= problem.max_steps > 4 * len(problem.arms.reach) / _SEARCH_WIDTH
        is_searching, goes_on = state.is_searching | is_blank, goes_on | is_blank

        cause = jnp.where(sums.met_singularity, Status.STEP_TOO_SMALL, Status.PRECISION)
        status = jnp.where(jnp.any(is_short) & ~goes_on, cause, Status.SUCCESS).astype(jnp.int32)
        fresh = self.start(problem)
        return fresh._replace(
            summary=state.summary._replace(
                std=jnp.where(is_blank, jnp.inf, sums.std), status=status
            ),
            segment=self._opening(jnp.int32(0), is_searching),
            is_searching=is_searching,
            sums=select(goes_on, fresh.sums, sums),
            ceiling=ceiling,
            is_running=goes_on,
        )


def tolerance(layout: Layout, problem: Problem, value: Float[Array, " d"]) -> Float[Array, " d"]:
    """max(atol, rtol |value|), with the modulus of a complex entry for both its parts."""
    if any(layout.is_complex):
        value = layout.flatten_sizes(layout.unflatten_sizes(value))
    return jnp.maximum(problem.atol, problem.rtol * jnp.abs(value))


def _stop_if(has_failed: Bool[Array, ""], status: Status, state: State) -> State:
    """Give up part of the way along, where the sum so far says nothing of the integral."""
    failed = state.summary._replace(std=state.summary.std + jnp.inf, status=jnp.int32(status))
    summary = select(has_failed, failed, state.summary)
    return state._replace(summary=summary, is_running=state.is_running & ~has_failed)


def _add(sums: Sums, trial: Trial, tail: tails.Tail, is_narrow: Bool[Array, ""]) -> Sums:
    term = trial.mean + tail.value + sums.dropped
    value = sums.value + term
    magnitude = sums.magnitude + trial.panel.magnitude
    is_noise = (trial.error <= trial.noise) | is_narrow
    is_tail_noise = (tail.error > trial.allowed) | (tail.error <= _FEWEST_FLOATS * tail.noise)
    noise = jnp.where(is_noise, trial.std, 0) + jnp.where(is_tail_noise, tail.error, 0)
    harmless = jnp.maximum(trial.allowed, _SINGULAR * jnp.finfo(value.dtype).eps * magnitude)
    is_unresolved = noise > jnp.maximum(harmless, trial.panel.magnitude / _SINGULAR)
    return Sums(
        value=value,
        dropped=term - (value - sums.value),
        magnitude=magnitude,
        truncation=sums.truncation
        + jnp.where(is_noise, 0, trial.std)
        + jnp.where(is_tail_noise, 0, tail.error),
        noise=jnp.hypot(sums.noise, noise),
        segments=sums.segments + 1,
        met_singularity=sums.met_singularity | jnp.any(is_unresolved),
    )


def _divides(step: Float[Array, ""] | float, t: Float[Array, ""]) -> Bool[Array, ""]:
    return jnp.floor(t / step) == t / step


def _following(segment: Segment, is_searching: Bool[Array, ""]) -> Segment:
    """The next segment toward the anchor, twice as wide if that keeps it dyadic."""
    top = segment.top - segment.width
    width = jnp.where(_divides(2 * segment.width, top), 2 * segment.width, segment.width)
    widest = jnp.where(is_searching & ~segment.is_logarithmic, _SEARCH_WIDTH, _STRIDE)
    return segment._replace(top=top, width=jnp.minimum(width, widest))


def _retry(problem: Problem, segment: Segment, trial: Trial) -> Segment:
    """The outer half of a rejected segment, or the start of the logarithmic zone."""
    is_singular = trial.panel.grows_at_anchor | problem.arm(segment.arm).is_infinite
    enters_zone = is_singular & (segment.top <= _ZONE)
    enters_zone |= trial.panel.is_anchor_unseen & (segment.top <= _LATE_ZONE)
    enters_zone &= segment.is_anchored & _has_room(problem, segment, segment.top)
    zone = Segment(segment.arm, 0 * segment.top, 0 * segment.top + _STRIDE, segment.top)
    return select(enters_zone, zone, segment._replace(width=segment.width / 2))


def _has_room(problem: Problem, segment: Segment, u: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether floats can tell a stride beyond u from the anchor."""
    arm, info = problem.arm(segment.arm), jnp.finfo(u.dtype)
    u = u * math.exp(-_STRIDE)
    least = jnp.maximum(_FEWEST_FLOATS * info.eps * jnp.abs(arm.origin), info.tiny / info.eps)
    # Far out, x^2 must stay finite.
    is_in_range = u > jnp.abs(arm.reach) * math.sqrt(info.tiny)
    is_distinct = (jnp.abs(arm.reach) * u > least) & (u > info.tiny / info.eps)
    return jnp.where(arm.is_infinite, is_in_range, is_distinct)


def _is_narrow(problem: Problem, segment: Segment) -> Bool[Array, ""]:
    arm, info = problem.arm(segment.arm), jnp.finfo(segment.top.dtype)
    coordinate = jnp.where(segment.is_logarithmic, 1 - segment.top, segment.top)
    du = segment.width * jnp.where(segment.is_logarithmic, segment.u_at(segment.top), 1)
    spacing = _FEWEST_FLOATS * info.eps
    is_blurred = ~arm.is_infinite & (jnp.abs(arm.reach) * du <= spacing * jnp.abs(arm.origin))
    return is_blurred | (segment.width <= jnp.maximum(spacing * coordinate, info.tiny / info.eps))
