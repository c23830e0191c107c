"""The finer solve behind the error bars, and its doubt about its own result.

Each segment adds the GP's deviation and the rounding. While the user's tolerance is far above
those, the gap between the two solves tells nearly all, and they are only summed. Otherwise a few
random probes carry them through the tangent map of every later segment, so the cost is still linear
in the size of the state.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import column_norms, row
from ..._rules.base import Segment
from ..._tracing.fusion import stored
from ..march.control import Stagger
from ..march.leg import Leg
from ..march.node import Node
from ..march.noise import finite_or_zero, noise
from ..march.step import Passage, Stepper, StepResult, take_step

_PROBES = 4
# Probes share the calls of a field of up to this many equations. A longer one takes them in turn,
# which is a third slower but compiles much sooner.
_LONGEST_MAPPED = 200
# The finer solve's share of the tolerance.
TOLERANCE_SHARE = 1 / 256
# Its segments are shorter than those of the values wherever a limit sets their length. The shares
# are irrational, so that the two meshes have no sample in common.
_STAGGER = Stagger(first=(5**0.5 - 1) / 2, opening=2**0.5 - 1, later=2**0.5 - 1)
# Sigma is widened to be safe on every segment. A sum over many needs less of that margin.
_SIGMA_SHARE = 0.4
# A stiff series errs most in the fast components, in ways that keep invariants. A random probe
# would break those and last, so it gets this share. Chosen on HIRES.
_STIFF_SHARE = 0.08
# The rounding in one level, in units of eps times its increment. Chosen on the tuned families of
# benchmarks/calibration.py, at tolerances that rounding does not let a solve reach.
_ROUNDING = 0.7
# The same for a noisy field or a stiff rule, in units of the noise at the floor.
_NOISE_SHARE = 0.3
# The same for a time: a quarter of eps in each sample, averaged over several.
_CLOCK_ROUNDING = 0.1
# Probes start at the first segment whose noise is this share of the user's tolerance. That is about
# the true error of a typical segment, and rounding alone reaches it below a tolerance of 3e-11.
_NOISY_SHARE = 5.6e-4
# A stalled series counts for less: only once it has missed the finer tolerance itself.
_STALLED_WEIGHT = _NOISY_SHARE / TOLERANCE_SHARE / 2
# A segment is too long for the tangent map if its finest level changes a probe by this share.
_PROBE_TOLERANCE = 0.3
# A mode that grows by this over a stiff segment could be damped by the next few, as they lengthen.
_GROWTH = 1.2
# Probes this far below the state's last digit are dropped, so that they stop limiting segments.
_FADED = 2.0**-10


class Doubt(NamedTuple):
    spread: Float[Array, " d"]
    """The deviation of the state."""
    probes: Float[Array, "probes d"]
    has_probes: Bool[Array, ""]


class _Carried(NamedTuple):
    doubt: Doubt
    error: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class FinerStepper(Stepper):
    stagger: ClassVar[Stagger] = _STAGGER

    def blank_memory(self, size: int, /) -> Doubt:
        zeros = jnp.zeros((_PROBES, size), self.system.dtype)
        return Doubt(zeros[0], zeros, jnp.bool_(False))

    def first_memory(self, leg: Leg, node: Node, /) -> Doubt:
        # Segments that the user has shortened may be accurate to rounding at any tolerance.
        is_limited = jnp.isfinite(leg.settings.max_step) | jnp.any(leg.side.jumps < leg.side.end)
        # A plain sum would not forget the errors that stiffness damps.
        has_probes = is_limited | (not self.system.rule.is_explicit)
        return self.blank_memory(len(node.y))._replace(has_probes=has_probes)

    def memory_after(self, leg: Leg, node: Node, passage: Passage, /) -> Doubt:
        dtype, before = self.system.dtype, node.memory
        draws = noise(-2 - node.epoch, (2, *before.probes.shape), dtype)
        probes = _probes_of(before) + passage.error[None] * draws[0]
        moved = finite_or_zero(lax.map(passage.push, probes)) + passage.bias[None]
        moved += jnp.finfo(dtype).eps * jnp.abs(node.y)[None] * draws[1]
        return Doubt(column_norms(moved) / _PROBES**0.5, moved, jnp.bool_(True))

    def attempt(
        self,
        leg: Leg,
        node: Node,
        length: Float[Array, ""],
        serial: Int[Array, ""],
        wants_path: Bool[Array, ""] | None,
        may_be_noisy: Bool[Array, ""],
        /,
    ) -> StepResult:
        system, before = self.system, node.memory
        segment = system.segment(leg, node, length)
        tolerance = self.tolerance(leg, node.y).scaled(TOLERANCE_SHARE)
        trial = take_step(system, self.method, system, segment, tolerance, wants_path, may_be_noisy)
        attempt, info = trial.attempt, jnp.finfo(length.dtype)

        # By how much extrapolation amplifies independent errors in the levels.
        gains = np.linalg.norm(system.linear.weights(system.dtype), axis=1)
        gain = row(gains.astype(system.dtype), attempt.levels - 1)
        rounding = _ROUNDING * gain * info.eps * jnp.abs(attempt.mean)
        rounding += _NOISE_SHARE * gain * trial.floor.noise
        # Underflow rounds too: a component that was not zero may be anything below this.
        has_underflowed = (jnp.abs(node.y + attempt.mean) < info.tiny / info.eps) & (
            (node.y != 0) | (before.spread > 0)
        )
        rounding += jnp.where(has_underflowed, info.tiny / info.eps, 0)
        remainder = stored(jnp.asarray(attempt.remainder))
        local = jnp.maximum(_SIGMA_SHARE * attempt.std, remainder)
        local = (local if system.rule.is_explicit else _STIFF_SHARE * local) + rounding
        # The field's clock may lack digits of the time since t0, and its own arithmetic rounds
        # more.
        clock_error = (
            jnp.abs((segment.t - leg.origin) - leg.side.direction * node.t)
            + _CLOCK_ROUNDING * gain * info.eps * node.t
        )

        noisiness = rounding + _STALLED_WEIGHT * remainder
        if system.field.reads(0):
            noisiness += finite_or_zero(clock_error / length) * jnp.abs(attempt.mean)
        is_noisy = jnp.any(
            noisiness > _NOISY_SHARE * tolerance.scaled(1 / TOLERANCE_SHARE)(attempt.mean)
        )
        # With no tangent map, the doubt is taken to shrink as the state does, and never to grow.
        shrinkage = jnp.fmin(jnp.abs(node.y + attempt.mean) / jnp.abs(node.y), 1)
        summed = before._replace(spread=_hypot(shrinkage * before.spread, local))

        allowed = tolerance(attempt.mean)
        carried = lax.cond(
            (before.has_probes | is_noisy) & (attempt.error <= 1),
            lambda: self._carry(
                segment, attempt.levels, before, local, clock_error, serial, allowed
            ),
            lambda: _Carried(summed, jnp.zeros_like(length)),
        )
        attempt = attempt._replace(error=jnp.maximum(attempt.error, carried.error))
        return trial._replace(attempt=attempt, memory=carried.doubt)

    def num_columns(self, size: int, /) -> int:
        return 2 * size

    def output(
        self,
        ys: Float[Array, "n d"],
        shares: Float[Array, " n"],
        doubt: Float[Array, " d"],
        memories: tuple[Doubt, Doubt],
        /,
    ) -> Float[Array, "n 2*d"]:
        start, end = (memory.spread[None] for memory in memories)
        return jnp.hstack([ys, start + shares[:, None] * (end - start) + doubt[None]])

    def _carry(
        self,
        segment: Segment,
        levels: Int[Array, ""],
        before: Doubt,
        local: Float[Array, " d"],
        clock_error: Float[Array, ""],
        serial: Int[Array, ""],
        allowed: Float[Array, " d"],
    ) -> _Carried:
        """Take the probes across a segment, and add its own errors to them."""
        system, dtype = self.system, self.system.dtype
        # Fewer than this, and the tangent map's own error makes the bars grow falsely on long runs.
        levels = jnp.maximum(levels - 2, 3)

        def flow(t: Array, y: Array) -> tuple[Array, Array]:
            rule = system.levels(system, segment._replace(t=t, y=y, slope=None))
            return system.linear.extrapolate(rule, levels, dtype)[:2]

        def transport(clock_error: Array, probe: Array) -> tuple[Array, Array]:
            return jax.tree.map(
                finite_or_zero, jax.jvp(flow, (segment.t, segment.y), (clock_error, probe))[1]
            )

        draws = noise(serial, (_PROBES, len(local) + 1), dtype)
        probes = _probes_of(before)
        tangents = clock_error * draws[:, -1], probes
        if system.field.can_be_mapped and system.field.length <= _LONGEST_MAPPED:
            change, unsettled = jax.vmap(transport)(*tangents)
        else:
            change, unsettled = lax.map(lambda x: transport(*x), tangents)
        moved = probes + change + local[None] * draws[:, :-1]
        # Once a probe is near overflow the bar says all it can; the reference must still go on.
        moved = jnp.where(jnp.abs(moved) < jnp.finfo(dtype).max / 1e4, moved, probes)
        spread = column_norms(moved) / _PROBES**0.5

        def largest(x: Array) -> Float[Array, ""]:
            return jnp.max(jnp.abs(x) / allowed[None])

        sizes = jnp.maximum(jnp.abs(probes), jnp.abs(probes + change))
        if system.rule.is_explicit:
            error = largest(unsettled) / largest(sizes + local[None])
        else:
            # Fresh errors decay too fast for any stiff segment, so only growth steers its length.
            error = largest(unsettled) / largest(sizes)
            counts = (largest(sizes) > _GROWTH * largest(probes)) | (error > _PROBE_TOLERANCE)
            error = jnp.where(counts, error, 0)
        has_faded = jnp.all(spread <= _FADED * jnp.finfo(dtype).eps * jnp.abs(segment.y))
        doubt = Doubt(spread, jnp.where(has_faded, 0, moved), jnp.bool_(True))
        return _Carried(doubt, finite_or_zero(error) / _PROBE_TOLERANCE)


def _probes_of(doubt: Doubt) -> Float[Array, "probes d"]:
    first = doubt.spread[None] * noise(-1, doubt.probes.shape, doubt.spread.dtype)
    return jnp.where(doubt.has_probes, doubt.probes, first)


def _hypot(a: Array, b: Array) -> Array:
    """Of two sizes, in a third of the operations of `jnp.hypot`."""
    larger = jnp.maximum(a, b)
    return larger * jnp.sqrt(1 + (jnp.minimum(a, b) / (larger + jnp.finfo(a.dtype).tiny)) ** 2)
