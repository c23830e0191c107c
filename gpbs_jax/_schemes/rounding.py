"""Measure the rounding inside a field, which sets a floor under the tolerance.

It can be far above eps times the field: between two bodies that are close together and far from
the origin, at a late epoch, or in a narrower dtype. A shorter segment would have less only in
proportion, so without the floor the march would creep.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import column_norms, finite_or_zero
from .._backend.dither import SEEDS, Seed, dither, dithered
from .._backend.loops import rarely
from .._rules.levels import Levels
from .system import System
from .tolerance import SegmentTolerance, natural_size

# The field is sampled at two shares of the segment, and the smaller scatter counts. A dither may
# cross a surface where the field jumps, but hardly at both.
_SHARES = 5**0.5 - 2, (3 - 5**0.5) / 2
NOISE_EVALUATIONS = len(_SHARES) * len(SEEDS)
# The noise in a level, over that scatter. A dither is about four times a rounding, but what an
# implicit rule is left with is not magnified. Chosen on the problems of the tests.
_EXPLICIT_NOISE, _IMPLICIT_NOISE = 0.5, 2.5
# A dither alone scatters a value by up to about this many times eps.
_LAST_DIGITS = 4
# At the floor, noise hides how close a segment is to failing, so the next grows by this at most.
_GROWTH = 1.5
# Noise averages out over more segments. So none is to have more than this share of the state, if
# the tolerance is tighter. One with several times that is rejected.
_GREATEST_NOISE, _LEAST_GROWTH = 2e-4, 0.25
# Within a few hundred roundings of a pole, a segment changes a component by more than this share,
# and noise is a share of the change in this range. On a jump or at an equilibrium it is more.
_STEEP_CHANGE, _STEEP_NOISE = 3e-3, (2e-3, 0.05)
# Of the default method's substep counts, by the size of the dtype.
_COMMON_MULTIPLE = {4: 120, 8: 840}


class Floor(NamedTuple):
    noise: Float[Array, " d"]
    """The rounding in one level."""
    most_growth: Float[Array, ""]
    """The longest that the next segment may be, over this one. Infinite if noise is no concern."""
    is_steep: Bool[Array, ""]

    @property
    def flat(self) -> Float[Array, " d+2"]:
        return jnp.concatenate([jnp.atleast_1d(x).astype(self.noise.dtype) for x in self])

    @property
    def is_reached(self) -> Bool[Array, ""]:
        return self.most_growth < jnp.inf

    @property
    def rejects(self) -> Bool[Array, ""]:
        return self.most_growth < _LEAST_GROWTH


def snapped(clock: Float[Array, ""], length: Float[Array, ""]) -> Float[Array, ""]:
    """A slightly shorter length, so that each substep is a whole number of the clock's ticks.

    Otherwise the times that the field sees are rounded unevenly, and extrapolation amplifies that.
    """
    multiple = _COMMON_MULTIPLE[length.itemsize]
    far = lax.stop_gradient(jnp.abs(clock)) + length
    substep = length / multiple - jnp.finfo(length.dtype).eps * far
    shorter = multiple * ((far + substep) - far)
    return jnp.where(shorter > length / 2, shorter, length)


def _is_snapped(clock: Float[Array, ""], length: Float[Array, ""]) -> Bool[Array, ""]:
    clock, length = jnp.abs(clock), jnp.abs(length)
    substep = length / _COMMON_MULTIPLE[length.itemsize]
    far = clock + length
    return jnp.abs(((far + substep) - far) - substep) <= 4 * jnp.finfo(length.dtype).eps * substep


def signs_of_noise(
    before: Int[Array, ""],
    error: Float[Array, ""],
    is_passed: Bool[Array, ""],
    has_stalled: Bool[ArrayLike, ""] | None,
    floor: Floor,
) -> Int[Array, ""]:
    """In the last trials: none, one, or two if they ended in a rejection or at the floor.

    The next trial measures the noise only after two. On Kepler orbits one comes too often.
    """
    # A rejection is put down to truncation if the series converged, only not far enough.
    is_sign = ~is_passed & ~((error > 1) & (error < jnp.inf)) | (before > 1)
    is_sign |= has_stalled is None or has_stalled
    is_second = is_sign & ~is_passed & (before > 0) | floor.is_reached
    return jnp.where(is_second, 2, is_sign.astype(jnp.int32))


def find_floor(
    system: System,
    levels: Levels,
    tolerance: SegmentTolerance,
    may_be_noisy: Bool[Array, ""],
    has_path: Bool[ArrayLike, ""],
) -> Floor:
    """That of the rule alone, unless the field `may_be_noisy`."""
    levels = dataclasses.replace(levels, segment=lax.stop_gradient(levels.segment))
    rule, (t, length, y, slope, _) = levels.rule, levels.segment
    own = Floor(rule.noise(levels.segment), jnp.full_like(length, jnp.inf), jnp.bool_(False))

    def measured() -> Floor:
        step = rule.euler_step(y, slope, length)
        # A path samples between the clock's ticks.
        scatter = _scatter(levels, rounds_time=has_path | ~_is_snapped(t, length))
        noise = (_EXPLICIT_NOISE if rule.is_explicit else _IMPLICIT_NOISE) * scatter
        before, after = (dataclasses.replace(tolerance, noise=x)(step) for x in (own.noise, noise))

        # Derivatives have other units, so only the state's own noise shortens a segment.
        size = natural_size(tolerance.rtol, tolerance.atol, jnp.abs(y) + jnp.abs(step))
        size, step, largest = system.state(size), system.state(step), jnp.max(system.state(noise))
        share = largest / jnp.max(size)
        growth = jnp.minimum(jnp.maximum(_GREATEST_NOISE, tolerance.rtol) / share, _GROWTH)
        (least, most), lost = _STEEP_NOISE, largest / jnp.max(jnp.abs(step))
        is_steep = jnp.any(jnp.abs(step) > _STEEP_CHANGE * size) & (lost > least) & (lost < most)
        growth = jnp.where(jnp.any(after > before), lax.stop_gradient(growth), jnp.inf)
        return Floor(jnp.maximum(own.noise, noise), growth, is_steep & (growth < jnp.inf))

    if system.on_cpu:
        return rarely(may_be_noisy, measured, own)
    # Each result of a branch is a kernel to launch.
    flat = rarely(may_be_noisy, lambda: measured().flat, own.flat)
    return Floor(flat[:-2], flat[-2], flat[-1] > 0)


class _Chain(NamedTuple):
    first: Array
    """The first sample of the field at this share."""
    change: Float[Array, " d"]
    """What the latest one's difference from that would do over the segment."""


def _scatter(levels: Levels, rounds_time: Bool[ArrayLike, ""]) -> Float[Array, " d"]:
    """Of the increment, were one dithered sample of the field to hold all along the segment."""
    rule, (t, length, y, slope, params) = levels.rule, levels.segment
    zeros, count = jnp.zeros_like(y), len(SEEDS)

    def field(t: Array, position: Array) -> Array:
        return levels.field(t, position, params)

    def sample(chain: _Chain, turn: tuple[Array, Seed, Array]) -> tuple[_Chain, Array]:
        share, seed, j = turn
        time, step = t + share * length, rule.euler_step(y, slope, share * length)
        time = jnp.where(rounds_time, dither(time, seed), time)
        point = jnp.where(step != 0, dither(y + step, seed), y)
        # Each point is moved by what the last found, as in the series of exp(H J / 2). So rounding
        # in one component is seen in those that it drives.
        point += jnp.where(j > 1, chain.change / (2 * (j - 1)), 0)
        # An implicit rule damps what the large terms of a sum do, and is left with what it drops.
        value = dithered(field, seed, time, rule.position(point), every_sum=not rule.is_explicit)
        first = jnp.where(j == 0, value, chain.first)
        change = finite_or_zero(rule.euler_step(zeros, value - first, length))
        return _Chain(first, change), change

    shares, places = np.repeat(_SHARES, count), np.resize(np.arange(count), NOISE_EVALUATIONS)
    turns = jnp.asarray(shares, y.dtype), jnp.asarray(SEEDS[places]), jnp.asarray(places, y.dtype)
    chain, changes = lax.scan(sample, _Chain(slope, zeros), turns)
    scatter = jnp.minimum(*map(column_norms, jnp.split(changes, 2))) / (2 * (count - 1)) ** 0.5
    # The last digits of the field's own value set no floor: every tolerance allows for them, and
    # a stiff field that is huge here is small once Newton's method has settled.
    size = rule.uncancelled().euler_step(zeros, jnp.abs(chain.first), jnp.abs(length))
    return jnp.where(scatter > _LAST_DIGITS * jnp.finfo(y.dtype).eps * size, scatter, 0)
