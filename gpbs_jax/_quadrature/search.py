"""Search for a peak that fell between the samples, if the integrand seemed to be zero.

A density of width 1e-10 on [0, inf) is zero at every sample of an ordinary pass, whose error
estimates are then zero too. So if a pass finds a component's magnitude negligible, the loop looks
for the missing mass at every distance from every endpoint, and from zero.

To *scan* a half-interval is to sample it with narrow segments, and then with logarithmic ones for
as far as floats go. Scanning adds nothing to the sums and ignores NaN, so it cannot fail. A search
has these stages:

    _OFF        There has been no search.
    _DETECT     Scan every half-interval. If nothing is found, the first result stands. At the first
                find, the integral starts again, with the next two stages on each half-interval.
    _LOCATE     Scan the half-interval to the end, for the find that is nearest to its endpoint.
    _RESOLVE    Integrate the half-interval, with narrow segments as far as that find.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from . import mesh
from .integrand import Integrand
from .mesh import QuadProblem, QuadSegment
from .rule import SegmentEstimate

_OFF, _DETECT, _LOCATE, _RESOLVE = range(4)

# If every component was negligible, linear segments are at most _FINE_WIDTH wide in u. That gives
# a piece 8,000 samples, in about a millisecond.
_FINE_WIDTH = 2.0**-6
# If some component was not negligible, linear segments are at most _COARSE_WIDTH wide, which leaves
# the search to the logarithmic segments.
_COARSE_WIDTH = 2.0**-2
# With n > _MOST_FINE_HALVES half-intervals, the fine width grows by about n / _MOST_FINE_HALVES, so
# that the number of fine segments stays the same.
_MOST_FINE_HALVES = 32
# The range t > -_REMOTE holds all of float32 and any physical unit.
_REMOTE = 96.0
# For t <= -_REMOTE a segment is _REMOTE_LOG_STEP wide. The samples are then 30% apart, which still
# finds a Gaussian whose width is 1% of its distance from the endpoint.
_REMOTE_LOG_STEP = 16.0
# max_steps <= _SMALL_BUDGET is taken as a request for little work, which a fine search would dwarf.
_SMALL_BUDGET = 512
# With a small budget the _DETECT stage takes only logarithmic segments, _QUICK_FACTOR times as wide
# as usual, so that ten of them cover a half-interval.
_QUICK_FACTOR = 8.0
# A find is recorded at u >= _FIND_MARGIN * least_u, so that the segment between the find and the
# endpoint can still be halved.
_FIND_MARGIN = 4
# A scan of one half-interval halves at most _MOST_HALVINGS times for spikes. A peak takes about 5.
_MOST_HALVINGS = 256


class PeakSearch(NamedTuple):
    stage: Int[Array, ""]
    threshold: Float[Array, " d"]
    """The magnitude up to which a component is negligible. Infinite for those not searched for."""
    widest: Float[Array, ""]
    """The greatest width of a linear segment."""
    u_found: Float[Array, ""]
    """u at the innermost find so far on this half-interval, or 1 if there is none."""
    num_halvings: Int[Array, ""]
    """The halvings that the scan of this half-interval has spent on spikes."""

    @property
    def has_begun(self) -> Bool[Array, ""]:
        return self.stage != _OFF

    @property
    def is_detecting(self) -> Bool[Array, ""]:
        return self.stage == _DETECT

    @property
    def is_scanning(self) -> Bool[Array, ""]:
        return (self.stage == _DETECT) | (self.stage == _LOCATE)

    @property
    def has_detected(self) -> Bool[Array, ""]:
        """Whether the _DETECT stage has just made its find."""
        return self.is_detecting & (self.u_found < 1)

    def for_next_half(self) -> "PeakSearch":
        """The state in which to start on another half-interval."""
        locates = self.has_begun & (~self.is_detecting | self.has_detected)
        return self._replace(
            stage=jnp.where(locates, _LOCATE, self.stage),
            u_found=jnp.ones_like(self.u_found),
            num_halvings=0 * self.num_halvings,
        )


def no_search(zeros: Float[Array, " d"]) -> PeakSearch:
    one = jnp.ones((), zeros.dtype)
    return PeakSearch(jnp.int32(_OFF), jnp.full_like(zeros, jnp.inf), one, one, jnp.int32(0))


def propose(
    integrand: Integrand, problem: QuadProblem, magnitude: Array, allowed: Array
) -> tuple[Bool[Array, ""], PeakSearch]:
    """Whether a pass left some component negligible, and the state in which to search for it.

    A component of f is negligible if its `magnitude` is within the error that is `allowed` for the
    whole integral. A derivative has no absolute tolerance, so its magnitude must all but underflow.
    """
    info, size = jnp.finfo(magnitude.dtype), integrand.layout.size
    threshold = jnp.maximum(jnp.where(integrand.orders == 0, allowed, 0), info.tiny / info.eps)
    is_small = (integrand.moduli(magnitude) <= threshold).reshape(-1, size)
    is_sought = is_small[0]
    if integrand.derivatives:
        # A parameter often leaves some components of f alone. So derivatives are searched for only
        # if a parameter's control tangent has no effect on any component, at any order.
        tangents = range(integrand.moves_limits, integrand.num_tangents)
        involves = np.array([[i in x for x in integrand.derivatives] for i in tangents], bool)
        involves = involves.reshape(len(tangents), len(integrand.derivatives))
        has_no_effect = jnp.all(~involves | jnp.all(is_small[1:], axis=1)[None], axis=1)
        of_derivatives = jnp.any(involves & has_no_effect[:, None], axis=0)
        is_sought = jnp.append(is_sought, jnp.repeat(of_derivatives, size))
    threshold = jnp.where(is_sought, threshold, jnp.inf)
    is_sought = jnp.isfinite(threshold)

    is_fine = jnp.all(is_sought | integrand.is_in_limits) & (problem.max_steps > _SMALL_BUDGET)
    widening = max(1, 2 ** math.ceil(math.log2(problem.second_list / _MOST_FINE_HALVES)))
    fine_width = min(_FINE_WIDTH * widening, _COARSE_WIDTH)
    widest = jnp.where(is_fine, fine_width, _COARSE_WIDTH).astype(magnitude.dtype)
    state = no_search(magnitude)._replace(
        stage=jnp.int32(_DETECT), threshold=threshold, widest=widest
    )
    return jnp.any(is_sought) & jnp.any(problem.halves.length != 0), state


def scan(
    problem: QuadProblem, state: PeakSearch, estimate: SegmentEstimate
) -> tuple[PeakSearch, QuadSegment, Bool[Array, ""]]:
    """One step of a scan: the new state, the next segment, and whether the half-interval ends."""
    segment = estimate.segment

    def holds_find(half_magnitude: Float[Array, " d"]) -> Bool[Array, ""]:
        return jnp.any(jnp.isfinite(half_magnitude) & (2 * half_magnitude > state.threshold))

    in_inner_half = holds_find(estimate.inner_magnitude)
    is_find = in_inner_half | holds_find(estimate.outer_magnitude)
    u_find = jnp.where(
        in_inner_half, segment.u_inner, segment.u_at(segment.top - segment.width / 2)
    )
    # A spike that is too small to be a find may be the flank of one, so its segment is halved.
    is_halved = jnp.any(estimate.may_hide_peak & jnp.isfinite(state.threshold))
    is_halved &= ~is_find & (state.num_halvings < _MOST_HALVINGS)
    least_u = mesh.least_u(estimate.half)
    is_done = ~is_halved & ~(segment.u_inner > least_u)

    is_remote = segment.top - segment.width <= -_REMOTE
    widest = jnp.where(is_remote, _REMOTE_LOG_STEP, mesh.LOG_STEP).astype(least_u.dtype)
    widest = jnp.where(_is_quick(problem, state), _QUICK_FACTOR * widest, widest)
    outer_half = segment._replace(width=segment.width / 2)
    following = select(is_halved, outer_half, mesh.next_dyadic(segment, widest))

    # At the end of the _LOCATE stage, return to the start of the half-interval to integrate it.
    resolves = is_done & ~state.is_detecting
    following = select(resolves, mesh.first_segment(segment.half_index, least_u.dtype), following)
    state = state._replace(
        stage=jnp.where(resolves, _RESOLVE, state.stage),
        u_found=jnp.where(is_find, jnp.maximum(u_find, _FIND_MARGIN * least_u), state.u_found),
        num_halvings=state.num_halvings + is_halved.astype(jnp.int32),
    )
    return state, following, is_done & ~resolves


def restrict(problem: QuadProblem, state: PeakSearch, segment: QuadSegment) -> QuadSegment:
    """`segment`, narrowed if need be so that it cannot step over what the search is looking for."""
    applies = ~segment.is_logarithmic & (state.is_scanning | (segment.top > state.u_found))
    narrowed = segment._replace(width=jnp.minimum(segment.width, state.widest))
    # Next to the endpoint, go on with logarithmic segments. But in a derivative the logarithmic
    # zone moves with a finite endpoint, and would carry along any jump in it. So when integrating,
    # approach a finite endpoint by halving the distance.
    uses_log = state.is_scanning | problem.half_interval(segment).is_infinite
    outer_half = segment._replace(width=segment.top / 2)
    inward = select(uses_log, mesh.start_log_zone(segment, 1), outer_half)
    narrowed = select(narrowed.touches_endpoint, inward, narrowed)
    quick = mesh.start_log_zone(segment, _QUICK_FACTOR * mesh.LOG_STEP)
    return select(applies, select(_is_quick(problem, state), quick, narrowed), segment)


def _is_quick(problem: QuadProblem, state: PeakSearch) -> Bool[Array, ""]:
    return state.is_detecting & (problem.max_steps <= _SMALL_BUDGET)
