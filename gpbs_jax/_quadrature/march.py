"""The quadrature driver: walk each arm toward its anchor, halving the segments that fail.

No segment is stored. The tolerance is for the whole integral, whose size is known only at the end:
a first pass allows each segment a fixed share of it, and if the shares add up to too much, another
pass allows them less. A pass that sees nothing at all may have stepped over a lone peak, so one
more searches with narrow segments.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._flatten import Layout
from .._methods.base import Method
from .._status import Status
from .._tracing.vectorise import select
from . import mesh
from . import tail as tails
from .arms import Problem, Segment, blur
from .panel import NODES, Panel
from .sums import Sums, add
from .trial import Sampler, Trial, try_segment

# The share of the tolerance for one segment. Halving cuts a smooth segment's error 100,000-fold, so
# most use far less and a second pass is rare.
_SHARE = 1 / 4
# Success means that this many deviations fit in the tolerance.
_MARGIN = 2
# A pass that leaves more than this share of the last one's deviation is measuring noise.
_STALL = 0.8
# Rounding grows up to 55-fold with each logarithmic stride, so the tail takes over this far ahead.
_NOISE_AHEAD = 64
# A search follows infinite arms down to this u, which is x near 1e8.
_SEARCH_DEPTH = 1e-8
# Over half a stride, x^-0.9 decays to this. A derivative that decays less is taken to diverge.
_DIVERGING = 0.8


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
            segment=mesh.opening(none, no, self.layout.dtype),
            sums=Sums(zeros, zeros, zeros, zeros, zeros, none, no),
            ceiling=zeros + jnp.inf,
            is_searching=no,
            at_anchor=zeros,
            nan_ahead=no,
            is_running=status == Status.SUCCESS,
        )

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
        is_empty, is_narrow = arm.reach == 0, mesh.is_narrow(problem, segment)
        is_added = trial.is_finite & (trial.has_converged(segment) | is_narrow)
        is_added &= ~(state.is_searching & arm.is_infinite & segment.is_anchored)
        is_accepted = is_added | is_empty

        has_tail, tail, is_moot = self._tail(problem, state, trial)
        has_tail &= is_added
        tail = select(has_tail, tail, jax.tree.map(jnp.zeros_like, tail))
        trial = trial._replace(std=jnp.where(is_moot, 0, trial.std))
        ends_arm = has_tail | is_accepted & segment.is_anchored
        sums = select(is_added, add(state.sums, trial, tail, is_narrow), state.sums)

        substeps = 0 if trial.attempt is None else trial.attempt.substeps - trial.attempt.levels
        summary = state.summary._replace(
            num_steps=state.summary.num_steps + 1,
            num_rejected=state.summary.num_rejected + (~is_accepted).astype(jnp.int32),
            num_evaluations=state.summary.num_evaluations + len(NODES) + substeps,
        )
        next_arm = mesh.opening(segment.arm + 1, state.is_searching, self.layout.dtype)
        following = mesh.following(segment, state.is_searching)
        onward = select(is_accepted, following, mesh.retry(problem, segment, trial.panel))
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

    def _tail(
        self, problem: Problem, state: State, trial: Trial
    ) -> tuple[Bool[Array, ""], tails.Tail, Bool[Array, " d"]]:
        """Whether a tail may stand for the rest of the arm, the tail, and the components to ignore.

        Sampling goes on while it can, because (x + 1e-12)^-0.5 looks like a power law from afar.
        """
        segment, arm = state.segment, problem.arm(state.segment.arm)
        tail = tails.estimate(trial.panel, blur(arm, segment))
        u = segment.u_at(segment.top - segment.width)
        unseen = jnp.where(jnp.isfinite(state.at_anchor), jnp.abs(state.at_anchor) * u, 0)
        must_search = state.is_searching & arm.is_infinite & (u > _SEARCH_DEPTH) & ~state.nan_ahead
        is_negligible = (tail.bound + unseen <= trial.allowed) & (segment.width >= 1) & ~must_search

        # Near an anchor other than zero, rounding makes one component's tail best taken now.
        is_coarse = ~arm.is_infinite & (jnp.abs(arm.reach) * u < jnp.abs(arm.origin))
        is_due = is_coarse & jnp.any(_NOISE_AHEAD * tail.noise >= trial.allowed)
        is_best = is_due & ((tail.error <= trial.allowed) | tail.is_noise)

        # A derivative in an arbitrary direction diverges if it parts a limit from its singularity.
        inner, outer = trial.panel.halves
        is_derivative = jnp.arange(len(inner)) >= self.layout.size
        is_moot = segment.is_logarithmic & is_derivative & (inner > _DIVERGING * outer)

        # Half a stride can be empty although the whole was rejected for what it saw further in.
        is_settled = jnp.all(is_negligible | is_best | is_moot)
        can_stop = is_settled & state.nan_ahead
        can_stop |= mesh.ends_stride(segment) & (is_settled | ~mesh.has_room(problem, segment, u))

        # A tail that is left because it is small may not be the power law that it seems to be.
        doubt = jnp.where(jnp.abs(tail.value) <= trial.allowed, jnp.abs(tail.value) / 2, 0)
        tail = tail._replace(error=jnp.where(is_moot, 0, jnp.maximum(tail.error, doubt)))
        return segment.is_logarithmic & can_stop, tail, is_moot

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
        is_blank &= problem.max_steps > 4 * len(problem.arms.reach) / mesh.SEARCH_WIDTH
        is_searching, goes_on = state.is_searching | is_blank, goes_on | is_blank

        cause = jnp.where(sums.met_singularity, Status.STEP_TOO_SMALL, Status.PRECISION)
        status = jnp.where(jnp.any(is_short) & ~goes_on, cause, Status.SUCCESS).astype(jnp.int32)
        fresh = self.start(problem)
        return fresh._replace(
            summary=state.summary._replace(
                std=jnp.where(is_blank, jnp.inf, sums.std), status=status
            ),
            segment=mesh.opening(jnp.int32(0), is_searching, self.layout.dtype),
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
