"""Look for what a blank pass may have stepped over, at every distance from every anchor.

To *scout* an arm is to sample it with narrow segments, and then logarithmically for as long as
floats last. Scouting adds nothing to the sums and ignores NaN, so it cannot fail. A survey scouts
every arm, and if it finds nothing the blank result stands. Otherwise each arm is scouted for the
depth of its last find, and then integrated with narrow segments down to that depth.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._backend.fusion import stored
from . import mesh
from .arms import Setup, Span
from .trial import Trial

_OFF, _SURVEY, _SCOUT, _FOLLOW = range(4)

# The widest linear segment. The first gives 8,000 samples to a piece, in about a millisecond. The
# second leaves the search to the logarithmic zones, and serves where some components were seen.
_FINE, _COARSE = 2.0**-6, 2.0**-2
# Beyond this many arms, the fine segments widen so that their number stays the same.
_MOST_FINE_ARMS = 32
# Past this many e-folds, which hold all of float32 and any physical unit, strides are longer. Their
# samples are 30% apart, which still finds a Gaussian whose width is 1% of its distance.
_REMOTE, _REMOTE_STRIDE = 96.0, 16.0
# A budget of up to this many steps, which a fine survey would dwarf, asks for little work. Then all
# strides of the survey are this many times longer, and ten segments cover an arm.
_SMALL_BUDGET, _HASTE = 512, 8.0
# A find is followed to this many times the least u, which leaves an anchored segment room to halve.
_DEPTH_MARGIN = 4
# The halvings that scouting one arm may spend on spikes. A peak takes about five.
_MOST_CHASES = 256


class Search(NamedTuple):
    stage: Int[Array, ""]
    faint: Float[Array, " d"]
    """Half a segment with half of this is a find. Infinite for components that were not blank."""
    widest: Float[Array, ""]
    depth: Float[Array, ""]
    """u at the last find on this arm, or 1."""
    chases: Int[Array, ""]

    @property
    def has_begun(self) -> Bool[Array, ""]:
        return self.stage != _OFF

    @property
    def is_surveying(self) -> Bool[Array, ""]:
        return self.stage == _SURVEY

    @property
    def is_scouting(self) -> Bool[Array, ""]:
        return (self.stage == _SURVEY) | (self.stage == _SCOUT)

    @property
    def has_found(self) -> Bool[Array, ""]:
        return self.depth < 1

    def for_next_arm(self, is_integrating: Bool[Array, ""]) -> "Search":
        stage = jnp.where(is_integrating & self.has_begun, _SCOUT, self.stage)
        return self._replace(stage=stage, depth=jnp.ones_like(self.depth), chases=0 * self.chases)


def off(like: Float[Array, " d"]) -> Search:
    one = jnp.ones((), like.dtype)
    return Search(jnp.int32(_OFF), jnp.full_like(like, jnp.inf), one, one, jnp.int32(0))


def survey(problem: Setup, faint: Float[Array, " d"], saw_nothing: Bool[Array, ""]) -> Search:
    crowding = max(1, 2 ** math.ceil(math.log2(problem.second_list / _MOST_FINE_ARMS)))
    is_fine = saw_nothing & (problem.max_steps > _SMALL_BUDGET)
    widest = jnp.where(is_fine, min(_FINE * crowding, _COARSE), _COARSE).astype(faint.dtype)
    return off(faint)._replace(stage=jnp.int32(_SURVEY), faint=faint, widest=widest)


def scout(
    problem: Setup, search: Search, segment: Span, trial: Trial
) -> tuple[Search, Span, Bool[Array, ""]]:
    """The search and the segment after one step of scouting, and whether to leave the arm."""
    arm = problem.arm(segment.arm)
    least = mesh.least_u(arm)
    inner, outer = (jnp.any(jnp.isfinite(x) & (2 * x > search.faint)) for x in trial.panel.halves)
    is_find = inner | outer
    depth = jnp.where(inner, segment.bottom, segment.u_at(segment.top - segment.width / 2))
    chases = jnp.any(trial.is_suspect(segment) & jnp.isfinite(search.faint))
    chases &= ~is_find & (search.chases < _MOST_CHASES)
    is_done = ~chases & ~(segment.bottom > least)
    is_find, chases, is_done = stored((is_find, chases, is_done))
    follows = is_done & ~search.is_surveying

    is_remote = segment.top - segment.width <= -_REMOTE
    stride = jnp.where(is_remote, _REMOTE_STRIDE, mesh.STRIDE).astype(least.dtype)
    stride = jnp.where(_is_hasty(problem, search), _HASTE * stride, stride)
    half = segment._replace(width=segment.width / 2)
    onward = select(chases, half, mesh.following(segment, stride))
    search = search._replace(
        stage=jnp.where(follows, _FOLLOW, search.stage),
        depth=jnp.where(is_find, jnp.maximum(depth, _DEPTH_MARGIN * least), search.depth),
        chases=search.chases + chases.astype(jnp.int32),
    )
    again = mesh.opening(segment.arm, least.dtype)
    return search, select(follows, again, onward), is_done & ~follows


def narrow(problem: Setup, search: Search, segment: Span) -> Span:
    """A segment that cannot step over what is sought, in place of one that the mesh proposes."""
    applies = ~segment.is_logarithmic & (search.is_scouting | (segment.top > search.depth))
    arm = problem.arm(segment.arm)
    narrowed = segment._replace(width=jnp.minimum(segment.width, search.widest))
    # A zone moves with a finite anchor, and would take any jump in it along. So a find near such an
    # anchor is approached by halves.
    half = segment._replace(width=segment.top / 2)
    inward = select(search.is_scouting | arm.is_infinite, mesh.logarithmic(segment, 1), half)
    narrowed = select(narrowed.is_anchored, inward, narrowed)
    hasty = mesh.logarithmic(segment, _HASTE * mesh.STRIDE)
    return select(applies, select(_is_hasty(problem, search), hasty, narrowed), segment)


def _is_hasty(problem: Setup, search: Search) -> Bool[Array, ""]:
    return search.is_surveying & (problem.max_steps <= _SMALL_BUDGET)
