"""The adaptive loop for one integral. Start reading at `QuadLoop.step`.

A *pass* covers each half-interval in turn (see `mesh.py`). Each step estimates one segment, and
either adds it to the sums and moves on toward the endpoint, or halves it and tries again.

Unlike QUADPACK, the loop keeps no list of segments, so its memory does not depend on `max_steps`.
It therefore cannot go back and refine the worst segment, and the tolerance is for the whole
integral, whose size is known only at the end. So the first pass allows each segment a fixed
fraction of the tolerance. If the errors add up to too much, another pass allows each segment less.

Two other kinds of step sample a segment without adding it: one measures rounding noise
(`noise.py`), and one scans for a peak that a pass has missed (`search.py`). Those steps have their
own bounds, and do not count toward `max_steps`. All kinds share one evaluation of the integrand, so
that it is compiled once: each step works out all three outcomes, and selects the one that applies.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import select
from .._methods.base import Method
from .._methods.power_series import PowerSeriesGP
from .._status import Stats, Status
from . import mesh, noise, rule, search
from . import tail as tails
from .integrand import Integrand
from .mesh import QuadProblem, QuadSegment
from .rule import SegmentEstimate
from .tail import Lookahead, Tail

# A segment may have an error of _SEGMENT_FRACTION * tolerance. Halving cuts a smooth segment's
# error 100,000-fold, so most segments use far less than that, and a second pass is rare.
_SEGMENT_FRACTION = 1 / 4
# Success means that _SAFETY * std <= tolerance.
_SAFETY = 2
# No pass follows one whose std is over _STALLED times that of the pass before. What is left of the
# error is then noise.
_STALLED = 0.8

# The next three constants choose between STEP_TOO_SMALL and PRECISION for a failed integral. An
# error that halving cannot remove is blamed on a singularity, and not on rounding, if it is over
# both _SINGULAR * eps * (magnitude so far) and (the segment's magnitude) / _SINGULAR. Chosen by
# trial.
_SINGULAR = 1e3
# Measured noise is blamed on rounding instead, and so is the error of a tail if error <=
# _TAIL_ROUNDING * (the tail's noise). Chosen by trial.
_TAIL_ROUNDING = 64
# Measured noise or a tail's error is still blamed on a singularity if it is over _UNCERTAIN_TAIL *
# (magnitude so far). Rounding can make the integral of 1/x seem to converge, but leaves it far more
# uncertain than that bound.
_UNCERTAIN_TAIL = 0.1

# A derivative that misses its tolerance is still returned if std <= eps^_ROUGH_EXPONENT * |value|,
# which is four digits in float64. A derivative whose samples have fewer correct digits counts as
# pure rounding error.
_ROUGH_EXPONENT = 1 / 4
# A derivative is also returned if std <= eps^_ZERO_EXPONENT * magnitude, since it may well be zero.
# In float64 the factor is 4e-10, the noise of a peak that only just meets the default tolerance.
_ZERO_EXPONENT = 0.6
# If the limits are differentiated, the integral of f needs std <= eps^_MOVING_EXPONENT * magnitude.
# Where a singularity moves with its limit only that error can be estimated, and the error of the
# derivative is up to 100 times as large.
_MOVING_EXPONENT = 0.4


class QuadSummary(NamedTuple):
    """All of an integral's result except its value. None of it is differentiated."""

    std: Float[Array, " d"]
    status: Int[Array, ""]
    stats: Stats


class QuadInputs(NamedTuple):
    """The inputs of the loop. The fields after `problem` are read only by `QuadLoop.term`."""

    problem: QuadProblem
    summary: QuadSummary | None = None
    """For a derivative, the summary of the run that gave the integral's value."""
    cotangent: Float[Array, " d"] | None = None


class _Sums(NamedTuple):
    """The sums over the accepted segments of one pass."""

    value: Float[Array, " d"]
    compensation: Float[Array, " d"]
    """What rounding has dropped from `value`, as in Kahan's summation."""
    magnitude: Float[Array, " d"]
    truncation: Float[Array, " d"]
    """The sum of the deviations that halving would reduce. Such errors may all have one sign."""
    noise: Float[Array, " d"]
    """The root of the sum of squares of the deviations that halving would not reduce."""
    num_segments: Int[Array, ""]
    met_singularity: Bool[Array, ""]

    @property
    def floor(self) -> Float[Array, " d"]:
        """The deviation that would remain however fine the mesh."""
        return self.noise + jnp.finfo(self.value.dtype).eps * self.magnitude

    @property
    def std(self) -> Float[Array, " d"]:
        return self.truncation + self.floor


class _QuadState(NamedTuple):
    std: Float[Array, " d"]
    """The deviation from the last complete pass, or infinity if there is none."""
    status: Int[Array, ""]
    num_steps: Int[Array, ""]
    num_rejected: Int[Array, ""]
    num_evaluations: Int[Array, ""]
    segment: QuadSegment
    """The segment to try next."""
    sums: _Sums
    error_cap: Float[Array, " d"]
    """A limit on each segment's error, set by the pass before. On the first pass it is infinite."""
    lookahead: Lookahead
    noise: noise.NoiseState
    search: search.PeakSearch
    is_running: Bool[Array, ""]
    total: PyTree = ()
    """The sum of `QuadLoop.term` over the accepted segments of this pass."""


@dataclasses.dataclass(frozen=True)
class QuadLoop:
    """The loop for one integral. The back end calls `step` for as long as `is_running` is true."""

    integrand: Integrand
    method: Method
    term: Callable[[QuadInputs, QuadSegment, Tail], PyTree] = lambda inputs, segment, tail: ()
    """Something else to sum over the accepted segments. Only this sum carries derivatives."""

    def start(self, inputs: QuadInputs, /) -> _QuadState:
        state = _initial_state(self.integrand, lax.stop_gradient(inputs.problem))
        shapes = jax.eval_shape(lambda: self.term(inputs, state.segment, tails.no_tail(state.std)))
        return state._replace(total=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))

    def is_running(self, state: _QuadState, /) -> Bool[Array, ""]:
        return state.is_running

    def summary(
        self, inputs: QuadInputs, state: _QuadState, /
    ) -> tuple[Array, QuadSummary, PyTree]:
        """The integral, its summary, and the sum of `term`."""
        stats = Stats(state.num_steps, state.num_rejected, state.num_evaluations)
        return state.sums.value, QuadSummary(state.std, state.status, stats), state.total

    def step(self, inputs: QuadInputs, old: _QuadState, /) -> _QuadState:
        """The state after sampling one segment. A state that has stopped comes back unchanged."""
        integrand, problem, segment = self.integrand, lax.stop_gradient(inputs.problem), old.segment
        is_scanning = old.search.is_scanning
        is_measuring = old.noise.is_due & ~is_scanning
        is_integrating = ~is_scanning & ~is_measuring

        def allowed_error(mean: Array, magnitude: Array) -> Array:
            allowed = _allowed_error(integrand, problem, old, mean, magnitude)
            return jnp.where(is_integrating, allowed, jnp.inf)

        # 1. Apply the rule to the segment, or to a window in it if this step measures noise.
        window = noise.window(integrand, problem.half_interval(segment), segment)
        sampled = select(is_measuring, window, segment)
        estimate = rule.apply_rule(integrand, problem, sampled, allowed_error, old.noise.error)
        num_evaluations, attempt = old.num_evaluations + len(rule.NODES), None
        if not isinstance(self.method, PowerSeriesGP):
            # A segment that the default method rejects is rejected whatever another method finds.
            is_needed = estimate.has_converged
            estimate, attempt = rule.apply_method(self.method, problem, estimate, is_needed)
            num_evaluations += attempt.substeps - attempt.levels

        # 2. Accept or halve the segment. The other kinds of step update only their own state.
        integrated, is_added, tail, ends_half = _accept_or_halve(integrand, old, estimate)
        scanned, following, ends_scan = search.scan(problem, old.search, estimate)
        measured = noise.measure(integrand, old.noise, segment, estimate)
        state = select(is_measuring, old._replace(noise=measured), old)
        state = select(is_scanning, state._replace(search=scanned, segment=following), state)
        state = select(is_integrating, integrated, state)
        ends_half = (is_integrating & ends_half) | (is_scanning & ends_scan)
        state = state._replace(num_evaluations=num_evaluations)

        # 3. At the end of a half-interval go on to the next. At the end of a pass, judge the sums.
        state, restarts = _move_on(integrand, problem, state, ends_half)
        state = state._replace(segment=search.restrict(problem, state.search, state.segment))

        # 4. Fail if the steps have run out, or if the method declines the tolerance.
        is_spent = state.is_running & (state.num_steps >= problem.max_steps)
        state = _fail_if(is_spent & ~state.search.is_detecting, Status.MAX_STEPS, state)
        if attempt is not None:
            state = _fail_if(is_integrating & (attempt.levels == 0), Status.PRECISION, state)

        # 5. Sum `term` over the same segments as the integral.
        def accumulate(total: Array, term: Array) -> Array:
            return jnp.where(restarts, 0, total + jnp.where(is_integrating & is_added, term, 0))

        total = jax.tree.map(accumulate, old.total, self.term(inputs, segment, tail))
        return select(old.is_running, state._replace(total=total), old)


def _initial_state(integrand: Integrand, problem: QuadProblem) -> _QuadState:
    """The state before the first step. If a traced input is invalid, it has already stopped."""
    zero, no = jnp.int32(0), jnp.bool_(False)
    zeros = jnp.zeros(integrand.size, integrand.layout.dtype)
    is_valid = (problem.rtol >= 0) & jnp.all(problem.atol >= 0)
    is_valid &= jnp.all(jnp.isfinite(problem.halves.length))
    status = jnp.where(problem.max_steps > 0, Status.SUCCESS, Status.MAX_STEPS)
    status = jnp.where(is_valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    # The whole real line has no finite endpoint, so it uses the list that is cut at zero.
    is_line = jnp.all(problem.halves.is_infinite[:2]) & (problem.second_list == 2)
    return _QuadState(
        std=zeros + jnp.inf,
        status=status,
        num_steps=zero,
        num_rejected=zero,
        num_evaluations=zero,
        segment=mesh.first_segment(jnp.where(is_line, problem.second_list, zero), zeros.dtype),
        sums=_Sums(zeros, zeros, zeros, zeros, zeros, zero, no),
        error_cap=zeros + jnp.inf,
        lookahead=Lookahead(zeros, no),
        noise=noise.NoiseState(zeros, zero, no),
        search=search.no_search(zeros),
        is_running=status == Status.SUCCESS,
    )


def _allowed_error(
    integrand: Integrand, problem: QuadProblem, state: _QuadState, mean: Array, magnitude: Array
) -> Float[Array, " d"]:
    """The error allowed for a segment with this mean and magnitude.

    It is a fraction of the tolerance for the integral so far, but no less than the sum's rounding.
    """
    info, sums = jnp.finfo(mean.dtype), state.sums
    tolerance = integrand.tolerance(problem, sums.value + mean, sums.magnitude + magnitude)
    least = _SEGMENT_FRACTION * info.eps * sums.magnitude + info.tiny / info.eps
    return jnp.maximum(jnp.minimum(_SEGMENT_FRACTION * tolerance, state.error_cap), least)


def _accept_or_halve(
    integrand: Integrand, state: _QuadState, estimate: SegmentEstimate
) -> tuple[_QuadState, Bool[Array, ""], Tail, Bool[Array, ""]]:
    """The new state, whether the segment was added, its tail, and whether the half-interval ends.

    A segment is added if it has converged, or if it is finite and too narrow to halve. On an empty
    half-interval it is accepted even if it is NaN. The tail is zero unless a logarithmic zone ends.
    """
    half, segment = estimate.half, estimate.segment
    lookahead, scatter = state.lookahead, state.noise.scatter
    is_narrow = mesh.is_too_narrow(half, segment)
    is_added = estimate.is_finite & (estimate.has_converged | is_narrow)
    is_accepted = is_added | (half.length == 0)

    has_tail, tail, is_left_out = tails.decide(
        integrand, estimate, lookahead, scatter, state.search.u_found
    )
    has_tail &= is_added
    tail = select(has_tail, tail, tails.no_tail(jnp.zeros_like(scatter)))
    counted = _discount(integrand, estimate, scatter, is_left_out)
    sums = _add(state.sums, counted, tail, is_narrow, _underflow_error(estimate))

    is_unknown = ~jnp.all(jnp.isfinite(estimate.inner_sample))
    retry = mesh.after_rejection(half, segment, estimate.grows_inward, is_unknown)
    following = select(is_accepted, mesh.after_acceptance(half, segment), retry)
    at_inner_end = estimate.inner_sample / segment.width
    state = state._replace(
        num_steps=state.num_steps + 1,
        num_rejected=state.num_rejected + (~is_accepted).astype(jnp.int32),
        segment=following,
        sums=select(is_added, sums, state.sums),
        lookahead=Lookahead(
            at_endpoint=jnp.where(segment.touches_endpoint, at_inner_end, lookahead.at_endpoint),
            has_nan=jnp.where(is_accepted, lookahead.has_nan, ~estimate.is_finite),
        ),
        noise=noise.update(integrand, state.noise, estimate, following),
    )
    state = _fail_if(is_narrow & ~is_accepted, Status.NOT_FINITE, state)
    return state, is_added, tail, has_tail | (is_accepted & segment.touches_endpoint)


def _discount(
    integrand: Integrand, estimate: SegmentEstimate, scatter: Array, is_left_out: Array
) -> SegmentEstimate:
    """The estimate without the errors that should not make the derivatives fail.

    It drops the components that `tail.decide` leaves out, and the measured noise of a derivative
    that is all rounding error, as the derivative of sin(p)^2 + cos(p)^2 is.
    """
    if not integrand.derivatives:
        return estimate
    fraction = float(jnp.finfo(scatter.dtype).eps) ** _ROUGH_EXPONENT
    is_rounding = (integrand.orders > 0) & (scatter > fraction * estimate.magnitude)
    std = jnp.where(is_rounding, jnp.minimum(estimate.std, estimate.expected_noise), estimate.std)
    return estimate._replace(
        mean=jnp.where(is_left_out, 0, estimate.mean),
        std=jnp.where(is_left_out, 0, std),
        inner_magnitude=jnp.where(is_left_out, 0, estimate.inner_magnitude),
        outer_magnitude=jnp.where(is_left_out, 0, estimate.outer_magnitude),
    )


def _underflow_error(estimate: SegmentEstimate) -> Array:
    """What may be lost if the samples drop to zero in this segment, as they do below tiny.

    If 1 / x^2 underflows at a distance x, it loses x * tiny. A steeper integrand loses less.
    """
    at_start, at_end = estimate.trapezoid.ends
    drops = (estimate.magnitude > 0) & ((at_start == 0) | (at_end == 0))
    half, u = estimate.half, estimate.segment.u_outer
    distance = jnp.abs(half.length) * jnp.where(half.is_infinite, 1 / u, u)
    return jnp.where(drops, distance * jnp.finfo(u.dtype).tiny, 0)


def _add(
    sums: _Sums, estimate: SegmentEstimate, tail: Tail, is_narrow: Array, underflow: Array
) -> _Sums:
    """The sums with one more segment and its tail, whose errors count as truncation or as noise."""
    term = estimate.mean + tail.value + sums.compensation
    value = sums.value + term
    magnitude = sums.magnitude + estimate.magnitude

    is_noise = (estimate.error <= estimate.noise) | is_narrow
    is_tail_noise = (tail.error > estimate.allowed) | tail.is_noise
    irreducible = jnp.where(is_noise, estimate.std, 0) + jnp.where(is_tail_noise, tail.error, 0)
    truncation = jnp.where(is_noise, 0, estimate.std) + jnp.where(is_tail_noise, 0, tail.error)

    # Decide whether an irreducible error is from rounding or a singularity, to name a failure.
    was_measured = (estimate.noise > estimate.expected_noise) & ~is_narrow
    is_rounding = (tail.error <= _TAIL_ROUNDING * tail.noise) & (was_measured | (tail.error > 0))
    harmless = jnp.maximum(estimate.allowed, _SINGULAR * jnp.finfo(value.dtype).eps * magnitude)
    plausible = jnp.where(is_rounding, _UNCERTAIN_TAIL * magnitude, estimate.magnitude / _SINGULAR)
    is_singular = irreducible > jnp.maximum(harmless, plausible)
    return _Sums(
        value=value,
        compensation=term - (value - sums.value),
        magnitude=magnitude,
        truncation=sums.truncation + truncation,
        noise=jnp.hypot(sums.noise, irreducible + underflow),
        num_segments=sums.num_segments + 1,
        met_singularity=sums.met_singularity | jnp.any(is_singular),
    )


def _move_on(
    integrand: Integrand, problem: QuadProblem, state: _QuadState, ends_half: Bool[Array, ""]
) -> tuple[_QuadState, Bool[Array, ""]]:
    """The state after any change of half-interval or of pass, and whether the sums restart."""
    initial, index = _initial_state(integrand, problem), state.segment.half_index
    was_detecting, has_detected = state.search.is_detecting, state.search.has_detected
    ends_list = ends_half & problem.ends_list(index)
    ends_pass = ends_list & ~was_detecting

    on_next_half = state._replace(
        segment=mesh.first_segment(index + 1, integrand.layout.dtype),
        lookahead=initial.lookahead,
        noise=initial.noise,
        search=state.search.for_next_half(),
    )
    state = select(ends_half | has_detected, on_next_half, state)
    judged, repeats = _judge_pass(integrand, problem, state)
    state = select(ends_pass, judged, state)
    # A search that finds something discredits the passes before it.
    state = select(
        has_detected, state._replace(std=initial.std, error_cap=initial.error_cap), state
    )

    # At the end of the list the loop stops, unless another pass or a search begins.
    restarts = has_detected | (ends_pass & repeats)
    begins_search = ~was_detecting & state.search.is_detecting
    stops = ends_list & ~restarts & ~begins_search
    first = jnp.where(state.search.has_begun, problem.second_list, initial.segment.half_index)
    index = jnp.where(ends_list | has_detected, first, state.segment.half_index)
    state = state._replace(
        segment=state.segment._replace(half_index=index),
        sums=select(restarts, initial.sums, state.sums),
        is_running=state.is_running & ~stops,
    )
    return state, restarts


def _judge_pass(
    integrand: Integrand, problem: QuadProblem, state: _QuadState
) -> tuple[_QuadState, Bool[Array, ""]]:
    """The state with the std and status of a finished pass, and whether to repeat the pass.

    If the pass is not repeated, and a component seems to be zero, the state begins a search.
    """
    sums = state.sums
    tolerance = integrand.tolerance(problem, sums.value, sums.magnitude)
    target = tolerance / _SAFETY
    misses = ~(sums.std <= target)
    if integrand.derivatives:
        has_failed, cause = (
            ~_derivatives_are_usable(integrand, sums, tolerance),
            Status.STEP_TOO_SMALL,
        )
    else:
        has_failed = jnp.any(misses)
        cause = jnp.where(sums.met_singularity, Status.STEP_TOO_SMALL, Status.PRECISION)
    status = jnp.where(has_failed, cause, Status.SUCCESS).astype(jnp.int32)

    # A stricter pass helps where truncation is a good part of the error. It divides half of the
    # error that the noise leaves over among as many segments as this pass had.
    can_improve = misses & (sums.truncation > sums.floor / 2) & jnp.isfinite(sums.std)
    repeats = jnp.any(can_improve & (sums.std < _STALLED * state.std))
    spare = jnp.maximum(target - sums.floor, sums.floor / 2)
    error_cap = spare / (2 * sums.num_segments.astype(spare.dtype))

    searches, new_search = search.propose(integrand, problem, sums.magnitude, target)
    searches &= ~repeats & ~state.search.has_begun
    state = state._replace(
        std=sums.std,
        status=status,
        error_cap=jnp.where(can_improve, error_cap, state.error_cap),
        search=select(searches, new_search, state.search),
    )
    return state, repeats


def _derivatives_are_usable(integrand: Integrand, sums: _Sums, tolerance: Array) -> Bool[Array, ""]:
    """Whether every derivative meets its tolerance, or else is accurate enough to be returned."""
    info, magnitude = jnp.finfo(sums.value.dtype), integrand.moduli(sums.magnitude)
    eps = float(info.eps)
    # The derivative in a limit is f there, which is often zero, so it is measured by its magnitude.
    size = jnp.where(integrand.is_in_limits, magnitude, integrand.moduli(sums.value))
    for_derivatives = jnp.maximum(eps**_ROUGH_EXPONENT * size, eps**_ZERO_EXPONENT * magnitude)
    for_f = eps**_MOVING_EXPONENT * magnitude if integrand.moves_limits else jnp.inf
    allowed = jnp.where(integrand.orders == 0, for_f, for_derivatives) + tolerance
    allowed += sums.num_segments.astype(allowed.dtype) * (info.tiny / info.eps)
    return jnp.all(jnp.isfinite(sums.std) & (sums.std <= allowed))


def _fail_if(has_failed: Bool[Array, ""], status: Status, state: _QuadState) -> _QuadState:
    """Stop in the middle of a pass. The sum so far says nothing of the integral, so std is inf."""
    return state._replace(
        std=jnp.where(has_failed, jnp.inf, state.std),
        status=jnp.where(has_failed, jnp.int32(status), state.status),
        is_running=state.is_running & ~has_failed,
    )
