"""Measure the rounding inside a field, which sets a floor under the tolerance.

That rounding, the *noise*, can be far above eps times the field: between two bodies that are close
together and far from the origin, at a late epoch, or in a narrower dtype. Halving a segment only
halves its noise, so without a floor the solve would creep.

Measuring the noise takes ten calls of the field, so it starts only after two suspicious trials in
a row, and goes on only while the noise raises the floor (`next_suspicion`). The field is called at
points that differ in their last digits, which is called *dithering*, and the scatter of the results
is the noise.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._arrays import GOLDEN, column_norms, finite_or_zero
from .._backend.dither import SEEDS, Seed, dither, dithered
from .base import Flag, Roughness
from .rules import Levels
from .system import Scalar, System, Vector
from .tolerance import SegmentTolerance, natural_size

# The scatter is measured at these two fractions of the segment, and the smaller counts. A dither
# may cross a surface where the field jumps, but hardly at both.
_FRACTIONS = 2 * GOLDEN - 1, 1 - GOLDEN
NOISE_EVALUATIONS = len(_FRACTIONS) * len(SEEDS)
# noise = _EXPLICIT_FACTOR * scatter for an explicit rule, since a dither is about four roundings.
# An implicit rule does not magnify what it is left with, and takes _IMPLICIT_FACTOR. Both were
# chosen on the problems of the tests.
_EXPLICIT_FACTOR = 0.5
_IMPLICIT_FACTOR = 2.5
# Dithering alone scatters a value by up to about _LAST_DIGITS * eps * |value|.
_LAST_DIGITS = 4
# Noise hides how close a segment is to failing, so the length that the controller takes as ideal is
# at most _MAX_GROWTH times that of the segment.
_MAX_GROWTH = 1.5
# Noise averages out over more segments, so each is kept to noise <= max(_MAX_NOISE, rtol) * |y|.
_MAX_NOISE = 2e-4
# A segment is rejected if that bound asks for under _MIN_GROWTH times its length.
_MIN_GROWTH = 0.25
# Within a few hundred roundings of a pole, a segment changes some component by over
# _POLE_CHANGE * |y|, and noise / change lies in _POLE_NOISE_RANGE. On a jump in the field or at an
# equilibrium, that ratio is higher.
_POLE_CHANGE = 3e-3
_POLE_NOISE_RANGE = (2e-3, 0.05)
# The least common multiple of the default method's substep counts, by the bytes in the dtype.
_COMMON_MULTIPLE = {4: 120, 8: 840}

MEASURE = 2
"""The suspicion of noise at which a trial measures it."""


def snapped(t: Scalar, length: Scalar) -> Scalar:
    """A slightly shorter length, on which every substep from t lands on a representable time.

    Otherwise the times that the field sees are rounded unevenly, and extrapolation amplifies that.
    """
    multiple = _COMMON_MULTIPLE[length.itemsize]
    far = lax.stop_gradient(jnp.abs(t)) + length
    substep = length / multiple - jnp.finfo(length.dtype).eps * far
    shorter = multiple * ((far + substep) - far)
    return jnp.where(shorter > length / 2, shorter, length)


def _is_snapped(t: Scalar, length: Scalar) -> Bool[Array, ""]:
    substep, far = jnp.abs(length) / _COMMON_MULTIPLE[length.itemsize], jnp.abs(t) + jnp.abs(length)
    return jnp.abs(((far + substep) - far) - substep) <= 4 * jnp.finfo(length.dtype).eps * substep


def next_suspicion(
    suspicion: Int[Array, ""], error: Scalar, has_passed: Flag, looks_rough: Flag, found: Roughness
) -> Int[Array, ""]:
    """How strongly noise is suspected after a trial: 0, 1 or 2. At 2 the next trial measures it.

    A trial is suspicious if it `looks_rough`, or if it failed in some other way than by a finite
    error, which truncation would explain. One such trial gives 1, which on Kepler orbits comes too
    often to act on. A second in a row gives 2 if it failed, and so does any trial whose tolerance
    the noise has raised.
    """
    is_truncation = (error > 1) & (error < jnp.inf)
    has_failed = jnp.logical_not(has_passed)
    is_suspicious = (has_failed & ~is_truncation) | (suspicion == MEASURE) | looks_rough
    is_second = is_suspicious & has_failed & (suspicion > 0)
    return jnp.where(
        is_second | jnp.isfinite(found.max_growth), MEASURE, is_suspicious.astype(jnp.int32)
    )


def is_too_noisy(found: Roughness) -> Bool[Array, ""]:
    return jnp.less(found.max_growth, _MIN_GROWTH)


def find_noise(
    system: System,
    levels: Levels,
    tolerance: SegmentTolerance,
    is_suspected: Bool[Array, ""],
    interpolates: Flag,
) -> Roughness:
    """The noise in one level. Unless noise `is_suspected`, it is only that of the rule itself."""
    levels = dataclasses.replace(levels, segment=lax.stop_gradient(levels.segment))
    rule, (t, length, y, slope, _) = levels.rule, levels.segment
    rule_noise = rule.noise(levels.segment)

    def measured() -> tuple[Vector, Scalar, Flag]:
        step = rule.euler_step(y, slope, length)
        # An interpolant samples the field at times that are not representable.
        scatter = _scatter(system, levels, rounds_time=interpolates | ~_is_snapped(t, length))
        noise = (_EXPLICIT_FACTOR if rule.is_explicit else _IMPLICIT_FACTOR) * scatter
        without = dataclasses.replace(tolerance, noise=rule_noise)(step)
        raises_floor = jnp.any(dataclasses.replace(tolerance, noise=noise)(step) > without)

        # Tangents have other units, so only the noise of the user's state shortens a segment.
        size = natural_size(tolerance.rtol, tolerance.atol, jnp.abs(y) + jnp.abs(step))
        size, change = system.state(size), jnp.abs(system.state(step))
        largest = jnp.max(system.state(noise))
        growth = jnp.maximum(_MAX_NOISE, tolerance.rtol) / (largest / jnp.max(size))
        growth = jnp.where(raises_floor, jnp.minimum(growth, _MAX_GROWTH), jnp.inf)

        (low, high), ratio = _POLE_NOISE_RANGE, largest / jnp.max(change)
        is_near_pole = jnp.any(change > _POLE_CHANGE * size) & (ratio > low) & (ratio < high)
        is_near_pole &= growth < jnp.inf
        return jnp.maximum(rule_noise, noise), lax.stop_gradient(growth), is_near_pole

    quiet = rule_noise, jnp.full_like(length, jnp.inf), jnp.bool_(False)
    noise, max_growth, is_near_pole = system.loops.rarely(is_suspected, measured, quiet)
    return Roughness(noise=noise, max_growth=max_growth, is_near_pole=is_near_pole)


class _Samples(NamedTuple):
    first: Array
    """The first dithered sample of the field at the present fraction of the segment."""
    change: Vector
    """What the latest sample's difference from `first` would do to the state over the segment."""


def _scatter(system: System, levels: Levels, rounds_time: Flag) -> Vector:
    """The deviation of the increment, were one dithered sample to hold all along the segment."""
    rule, (t, length, y, slope, params) = levels.rule, levels.segment
    zeros, count = jnp.zeros_like(y), len(SEEDS)

    def field(t: Array, x: Array) -> Array:
        return system(t, x, params)

    def sample(old: _Samples, turn: tuple[Array, Seed, Array]) -> tuple[_Samples, Array]:
        fraction, seed, j = turn
        time, step = t + fraction * length, rule.euler_step(y, slope, fraction * length)
        time = jnp.where(rounds_time, dither(time, seed), time)
        point = jnp.where(step != 0, dither(y + step, seed), y)
        # Each point is moved by what the last one found, as in the series of exp(H J / 2). So
        # rounding in one component is also seen in the components that it drives.
        point += jnp.where(j > 1, old.change / (2 * (j - 1)), 0)
        # An implicit rule damps the rounding of a sum's large terms, and is left with the digits
        # that the sum drops from its small terms. So for such a rule every sum is dithered.
        value = dithered(field, seed, time, system.argument(point), every_sum=not rule.is_explicit)
        first = jnp.where(j == 0, value, old.first)
        change = finite_or_zero(rule.euler_step(zeros, value - first, length))
        return _Samples(first, change), change

    fractions, js = np.repeat(_FRACTIONS, count), np.resize(np.arange(count), NOISE_EVALUATIONS)
    turns = jnp.asarray(fractions, y.dtype), jnp.asarray(SEEDS[js]), jnp.asarray(js, y.dtype)
    last, changes = lax.scan(sample, _Samples(slope, zeros), turns)
    scatter = jnp.minimum(*map(column_norms, jnp.split(changes, 2))) / (2 * (count - 1)) ** 0.5
    # The last digits of the field's own value set no floor. Every tolerance allows for them, and a
    # stiff field that is huge here is small once Newton's method has settled.
    size = rule.euler_bound(zeros, jnp.abs(last.first), jnp.abs(length))
    return jnp.where(scatter > _LAST_DIGITS * jnp.finfo(y.dtype).eps * size, scatter, 0)
