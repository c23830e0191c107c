"""The quadrature driver: walk each arm toward its anchor, halving the segments that fail.

No segment is stored. The tolerance is for the whole integral, whose size is known only at the end:
a first pass allows each segment a fixed share of it, and if the shares add up to too much, another
pass allows them less. A pass that sees nothing may have stepped over a peak, so a search follows.

Every step samples one segment. Most do so to integrate it, and the rest to scout or to measure
rounding. Those are bounded by their own rules, and do not count toward `max_steps`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._backend.fusion import stored
from .._methods.base import Method
from .._status import Status
from . import ending, mesh, rounding, search
from .arms import Setup, Span
from .goal import Goal
from .panel import NODES, Panel
from .sums import Sums, add
from .trial import Sampler, Trial, try_segment, underflow

# The share of the tolerance for one segment. Halving cuts a smooth segment's error 100,000-fold, so
# most use far less and a second pass is rare.
_SHARE = 1 / 4
# Success means that this many deviations fit in the tolerance.
_MARGIN = 2
# A pass that leaves more than this share of the last one's deviation is measuring noise.
_STALL = 0.8


class Report(NamedTuple):
    std: Float[Array, " d"]
    status: Int[Array, ""]
    num_steps: Int[Array, ""]
    num_rejected: Int[Array, ""]
    num_evaluations: Int[Array, ""]


class Walking(NamedTuple):
    summary: Report
    """Its `std` and `status` are those of the last complete pass."""
    segment: Span
    sums: Sums
    ceiling: Float[Array, " d"]
    """The most error allowed to one segment on this pass."""
    ahead: ending.Ahead
    rounding: rounding.Rounding
    search: search.Search
    is_running: Bool[Array, ""]


class Step(NamedTuple):
    """What one step did to the sum, so that a derivative can follow it."""

    was_added: Bool[Array, ""]
    tail_model: Int[Array, " d"]
    tail_correction: Float[Array, " d"]
    starts_over: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Walk:
    sample: Sampler
    method: Method
    goal: Goal

    def start(self, problem: Setup) -> Walking:
        none, no = jnp.int32(0), jnp.bool_(False)
        zeros = jnp.zeros(self.goal.size, self.goal.layout.dtype)
        is_valid = (problem.rtol >= 0) & jnp.all(problem.atol >= 0)
        is_valid &= jnp.all(jnp.isfinite(problem.arms.reach))
        status = jnp.where(problem.max_steps > 0, Status.SUCCESS, Status.MAX_STEPS)
        status = jnp.where(is_valid, status, Status.INVALID_INPUT).astype(jnp.int32)
        # The whole line has no finite anchor of its own.
        is_line = jnp.all(problem.arms.is_infinite[:2]) & (problem.second_list == 2)
        return Walking(
            summary=Report(zeros + jnp.inf, status, none, none, none),
            segment=mesh.opening(jnp.where(is_line, problem.second_list, none), zeros.dtype),
            sums=Sums(zeros, zeros, zeros, zeros, zeros, none, no),
            ceiling=zeros + jnp.inf,
            ahead=ending.Ahead(zeros, no),
            rounding=rounding.Rounding(zeros, none, no),
            search=search.off(zeros),
            is_running=status == Status.SUCCESS,
        )

    def advance(self, problem: Setup, state: Walking) -> tuple[Walking, Step]:
        """Sample one segment."""
        segment, is_scouting = state.segment, state.search.is_scouting
        is_measuring = state.rounding.is_due & ~is_scouting
        is_integrating = ~is_scouting & ~is_measuring
        tried = select(is_measuring, rounding.window(self.goal, problem, segment), segment)
        top, width = stored((tried.top, tried.width))
        tried = segment._replace(top=top, width=width)
        trial = self._try(problem, state, tried, is_integrating)

        integrated, step, ends_arm = self._integrate(problem, state, trial)
        scouted, onward, leaves_arm = search.scout(problem, state.search, segment, trial)
        measured = rounding.measured(self.goal, state.rounding, segment, tried, trial)
        state = select(is_measuring, state._replace(rounding=measured), state)
        state = select(is_scouting, state._replace(search=scouted, segment=onward), state)
        state = select(is_integrating, integrated, state)
        substeps = 0 if trial.attempt is None else trial.attempt.substeps - trial.attempt.levels
        evaluations = state.summary.num_evaluations + len(NODES) + substeps
        state = state._replace(summary=state.summary._replace(num_evaluations=evaluations))

        ends_arm = stored(is_integrating & ends_arm | is_scouting & leaves_arm)
        state = state._replace(segment=stored(state.segment), sums=stored(state.sums))
        state, starts_over = self._move_on(problem, state, ends_arm)
        state = state._replace(segment=search.narrow(problem, state.search, state.segment))
        is_spent = state.summary.num_steps >= problem.max_steps
        is_spent &= state.is_running & ~state.search.is_surveying
        state = _stop_if(is_spent, Status.MAX_STEPS, state)
        if trial.attempt is not None:
            state = _stop_if(is_integrating & (trial.attempt.levels == 0), Status.PRECISION, state)
        return state, step._replace(
            was_added=is_integrating & step.was_added, starts_over=starts_over
        )

    def _try(
        self, problem: Setup, state: Walking, segment: Span, is_integrating: Bool[Array, ""]
    ) -> Trial:
        info, sums = jnp.finfo(self.goal.layout.dtype), state.sums

        def allowance(panel: Panel) -> Float[Array, " d"]:
            so_far = sums.value + panel.mean, sums.magnitude + panel.magnitude
            share = _SHARE * self.goal.tolerance(problem, *so_far)
            least = _SHARE * info.eps * sums.magnitude + info.tiny / info.eps
            allowed = jnp.maximum(jnp.minimum(share, state.ceiling), least)
            return jnp.where(is_integrating, allowed, jnp.inf)

        noise = state.rounding.noise
        trial = try_segment(
            self.sample, self.method, problem, segment, allowance, measured_noise=noise
        )
        names = ("std", "error", "allowed", "expected_noise")
        return trial._replace(**stored({name: getattr(trial, name) for name in names}))

    def _integrate(
        self, problem: Setup, state: Walking, trial: Trial
    ) -> tuple[Walking, Step, Bool[Array, ""]]:
        """Add the segment or halve it, and say whether that ends the arm."""
        segment, ahead, scatter = state.segment, state.ahead, state.rounding.scatter
        is_empty, is_narrow = problem.arm(segment.arm).reach == 0, mesh.is_narrow(problem, segment)
        is_added = trial.is_finite & (trial.has_converged(segment) | is_narrow)
        is_added, is_narrow = stored((is_added, is_narrow))
        is_accepted = is_added | is_empty

        has_tail, tail, correction, is_moot = ending.consider(
            self.goal, problem, segment, trial, ahead, scatter, state.search.depth
        )
        has_tail = stored(has_tail & is_added)
        tail = stored(select(has_tail, tail, jax.tree.map(jnp.zeros_like, tail)))
        counted = self._counted(trial, scatter, is_moot) if self.goal.derivatives else trial
        sums = add(state.sums, counted, tail, is_narrow, underflow(problem, segment, trial.panel))
        onward = select(
            is_accepted, mesh.onward(problem, segment), mesh.retry(problem, segment, trial.panel)
        )
        at_end = trial.at_end / segment.width
        state = state._replace(
            summary=state.summary._replace(
                num_steps=state.summary.num_steps + 1,
                num_rejected=state.summary.num_rejected + (~is_accepted).astype(jnp.int32),
            ),
            segment=onward,
            sums=select(is_added, sums, state.sums),
            ahead=ending.Ahead(
                jnp.where(segment.is_anchored, at_end, ahead.at_anchor),
                jnp.where(is_accepted, ahead.has_nan, ~trial.is_finite),
            ),
            rounding=rounding.after(self.goal, state.rounding, segment, trial, onward),
        )
        state = _stop_if(is_narrow & ~is_accepted, Status.NOT_FINITE, state)
        step = Step(is_added, tail.model, jnp.where(has_tail, correction, 0), jnp.bool_(False))
        return state, step, has_tail | is_accepted & segment.is_anchored

    def _counted(
        self, trial: Trial, scatter: Float[Array, " d"], is_moot: Bool[Array, " d"]
    ) -> Trial:
        """The trial without what should not be held against the derivatives."""
        is_excused = self.goal.is_rounding_alone(scatter, trial.panel.magnitude)
        std = jnp.where(is_excused, jnp.minimum(trial.std, trial.expected_noise), trial.std)
        mean, std, halves = jax.tree.map(
            lambda x: jnp.where(is_moot, 0, x), (trial.mean, std, trial.panel.halves)
        )
        return trial._replace(mean=mean, std=std, panel=trial.panel._replace(halves=halves))

    def _move_on(
        self, problem: Setup, state: Walking, ends_arm: Bool[Array, ""]
    ) -> tuple[Walking, Bool[Array, ""]]:
        """Go to the next arm or pass if it is time, and say whether the sums start over."""
        fresh, arm, is_surveying = self.start(problem), state.segment.arm, state.search.is_surveying
        has_found = is_surveying & state.search.has_found
        next_arm = state._replace(
            segment=mesh.opening(arm + 1, self.goal.layout.dtype),
            ahead=fresh.ahead,
            rounding=fresh.rounding,
            search=state.search.for_next_arm(~is_surveying | has_found),
        )
        ends_pass = ends_arm & problem.ends_list(arm)
        state = select(ends_arm | has_found, next_arm, state)

        reviewed, goes_on = self._review(problem, state)
        state = select(ends_pass & ~is_surveying, reviewed, state)
        unknown = state._replace(
            summary=state.summary._replace(std=fresh.summary.std), ceiling=fresh.ceiling
        )
        state = select(has_found, unknown, state)
        starts_over = has_found | ends_pass & ~is_surveying & goes_on
        first = jnp.where(state.search.has_begun, problem.second_list, fresh.segment.arm)
        is_over = ends_pass & ~starts_over & (is_surveying | ~state.search.is_surveying)
        return state._replace(
            segment=state.segment._replace(
                arm=jnp.where(ends_pass | has_found, first, state.segment.arm)
            ),
            sums=select(starts_over, fresh.sums, state.sums),
            is_running=state.is_running & ~is_over,
        ), starts_over

    def _review(self, problem: Setup, state: Walking) -> tuple[Walking, Bool[Array, ""]]:
        """Judge a pass, and say whether a stricter one would gain. If not, a survey may begin."""
        sums = state.sums
        budget = self.goal.tolerance(problem, sums.value, sums.magnitude) / _MARGIN
        is_short = ~(sums.std <= budget)
        can_gain = is_short & (sums.truncation > sums.floor / 2) & jnp.isfinite(sums.std)
        goes_on = jnp.any(can_gain & (sums.std < _STALL * state.summary.std))
        spare = jnp.maximum(budget - sums.floor, sums.floor / 2)
        ceiling = jnp.where(
            can_gain, spare / (2 * sums.segments.astype(spare.dtype)), state.ceiling
        )

        if self.goal.derivatives:
            has_failed, cause = ~self.goal.has_converged(problem, sums), Status.STEP_TOO_SMALL
        else:
            has_failed = jnp.any(is_short)
            cause = jnp.where(sums.met_singularity, Status.STEP_TOO_SMALL, Status.PRECISION)
        status = jnp.where(has_failed, cause, Status.SUCCESS).astype(jnp.int32)

        faint = self.goal.faint(budget, sums)
        is_blank = jnp.isfinite(faint)
        surveys = jnp.any(is_blank) & ~goes_on & ~state.search.has_begun
        surveys &= jnp.any(problem.arms.reach != 0)
        surveys, goes_on = stored((surveys, goes_on))
        survey = search.survey(problem, faint, jnp.all(is_blank | self.goal.in_limits_alone))
        return state._replace(
            summary=state.summary._replace(std=sums.std, status=status),
            ceiling=ceiling,
            search=select(surveys, survey, state.search),
        ), goes_on


def _stop_if(has_failed: Bool[Array, ""], status: Status, state: Walking) -> Walking:
    """Give up part of the way along, where the sum so far says nothing of the integral."""
    failed = state.summary._replace(std=state.summary.std + jnp.inf, status=jnp.int32(status))
    summary = select(has_failed, failed, state.summary)
    return state._replace(summary=summary, is_running=state.is_running & ~has_failed)
