"""The *tail*: the integral between the last logarithmic segment and its endpoint.

In t = log u a power of u is an exponential, so the integrals b_j over equal blocks of t form a
geometric series, or a sum of several. The rest of that series is summed under one of three models:

    negligible    the tail is zero
    one ratio     b_j = r b_(j-1), which is Aitken's method
    two ratios    b_j = p b_(j-1) + q b_(j-2), which is Shanks's transformation. It covers a power
                  plus a constant, and a power times a logarithm.

QUADPACK's epsilon algorithm plays the same part. The difference is that sampling here goes on for
as long as it is of any use, because a function such as (x + 1e-12)^-0.5 looks like a pure power
from afar. After each segment the loop asks `decide` whether to stop, and for the tail to add.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .integrand import Integrand
from .mesh import can_take_log_step, position_error
from .noise import CANCELLATION_FACTOR
from .rule import SegmentEstimate

_NEGLIGIBLE, _ONE_RATIO, _TWO_RATIOS = range(3)

# The *decay* is the magnitude over a segment's inner half divided by that over its outer half. The
# series counts as convergent if decay < _SLOWEST_DECAY, which is the decay of x^-0.9995 over a log
# step. Rounding error can imitate any slower decay.
_SLOWEST_DECAY = 0.999
# A derivative counts as divergent if decay > _DIVERGENT_DECAY, which is about that of x^-0.9.
_DIVERGENT_DECAY = 0.8
# Rounding leaves a relative error of eps * (_BLOCK_NOISE * position error + 1) in the last block.
# Chosen by trial.
_BLOCK_NOISE = 0.5
# A tail's noise is estimated only roughly, so its error counts as rounding if error <=
# _NOISE_SPREAD * noise. Chosen by trial.
_NOISE_SPREAD = 8
# Where noise grows along a segment, the innermost samples scatter by _INNER_SCATTER * std.
_INNER_SCATTER = 3
# Noise grows up to e^4 = 55 times in a log step. So sampling stops a step before the noise would
# exceed the tolerance, which is when _NOISE_GROWTH * noise >= allowed.
_NOISE_GROWTH = 64
# Two estimates of a tail differ by more than chance if they are over _TAILS_DIFFER * error apart.
_TAILS_DIFFER = 4


class Tail(NamedTuple):
    model: Int[Array, " d"]
    """_NEGLIGIBLE, _ONE_RATIO or _TWO_RATIOS."""
    value: Float[Array, " d"]
    error: Float[Array, " d"]
    """Infinite where the series does not converge."""
    noise: Float[Array, " d"]
    """The part of the error that is rounding, which grows toward an endpoint other than zero."""
    correction: Float[Array, " d"]
    """For a derivative, the part of its tail that differentiating the tail of f would miss."""

    @property
    def is_noise(self) -> Bool[Array, " d"]:
        return self.error <= _NOISE_SPREAD * self.noise


def no_tail(zeros: Float[Array, " d"]) -> Tail:
    return Tail(jnp.full(zeros.shape, _NEGLIGIBLE, jnp.int32), zeros, zeros, zeros, zeros)


class Lookahead(NamedTuple):
    """What rejected segments have shown of the part of a half-interval that is still to come."""

    at_endpoint: Float[Array, " d"]
    """f(x) dx/du at the endpoint."""
    has_nan: Bool[Array, ""]
    """Whether the last rejected segment was not finite."""


def decide(
    integrand: Integrand,
    estimate: SegmentEstimate,
    lookahead: Lookahead,
    scatter: Array,
    u_found: Array,
) -> tuple[Bool[Array, ""], Tail, Bool[Array, " d"]]:
    """Whether to stop after a segment, the tail beyond it, and the components to leave out.

    `scatter` is the measured rounding error of a sample. `u_found` is where a search found the
    integrand to matter, which must be reached first. The components to leave out of the sums are
    the derivatives that diverge as a steady power, for the reason in `_may_cancel`.
    """
    half, segment = estimate.half, estimate.segment
    u, allowed = segment.u_inner, estimate.allowed
    inner, outer = estimate.inner_magnitude, estimate.outer_magnitude
    # The geometric series of the magnitudes bounds the tail, whatever its sign.
    decay = inner / outer
    bound = jnp.where(decay < _SLOWEST_DECAY, inner * decay / (1 - decay), jnp.inf)
    bound = jnp.where(inner == 0, 0, bound)
    scatter = jnp.maximum(scatter, _INNER_SCATTER * jnp.minimum(estimate.rule_std, estimate.noise))
    tail = _fit(estimate.blocks, bound, position_error(half, segment), scatter)

    diverges = is_left_out = jnp.zeros(integrand.size, bool)
    if integrand.derivatives:
        tail = _check_derivatives(integrand, estimate.blocks, tail)
        diverges = segment.is_logarithmic & _may_cancel(integrand, inner, outer)
        ratios = estimate.blocks[1:] / estimate.blocks[:-1]
        is_steady = jnp.all(ratios > _DIVERGENT_DECAY ** (1 / 3), axis=0)
        is_left_out = diverges & is_steady & (segment.width >= 1)

    # A component needs no more segments if its tail is negligible, even were the integrand to keep
    # its value at the endpoint all the way there.
    constant = jnp.where(jnp.isfinite(lookahead.at_endpoint), jnp.abs(lookahead.at_endpoint) * u, 0)
    is_negligible = (bound + constant <= allowed) & (segment.width >= 1)

    # Once rounding is about to spoil any tail, a component also needs no more segments if the error
    # of its tail is within the tolerance or is noise. Rounding grows toward an endpoint other than
    # zero, and in a formula that cancels.
    x_is_coarse = ~half.is_infinite & (jnp.abs(half.length) * u < jnp.abs(half.origin))
    cancels = estimate.noise > CANCELLATION_FACTOR * estimate.expected_noise
    noise_grows = x_is_coarse | (cancels & (integrand.orders == 0))
    will_be_spoiled = jnp.any(noise_grows & (_NOISE_GROWTH * tail.noise >= allowed))
    is_at_best = will_be_spoiled & ((tail.error <= allowed) | tail.is_noise)

    # Stop only at the end of a log step, unless a NaN lies ahead. The outer half of a step can be
    # empty, although the whole step was rejected for something further in.
    is_settled = jnp.all(is_negligible | is_at_best | diverges) & (u <= u_found)
    is_last = is_settled | ~can_take_log_step(half, u, u_found)
    stops = (is_settled & lookahead.has_nan) | (segment.ends_log_step & is_last)

    # A tail that is accepted because it is small may not be the power law that it seems to be, so
    # its error is at least half its value.
    least_error = jnp.where(jnp.abs(tail.value) <= allowed, jnp.abs(tail.value) / 2, 0)
    tail = tail._replace(
        error=jnp.where(diverges, 0, jnp.maximum(tail.error, least_error)),
        correction=jnp.where(diverges, 0, tail.correction),
    )
    return segment.is_logarithmic & stops, tail, is_left_out


def _fit(blocks: Float[Array, "6 d"], bound: Array, x_error: Array, scatter: Array) -> Tail:
    """The tail under the model with the least error.

    The error of taking the tail as zero is `bound`. That of a series comes from how much its sum
    changes if the last two blocks are withheld. `x_error` is the segment's `position_error`.
    """
    unit, series = _normalise(blocks)
    # With a ratio r, the sum magnifies an error in the last block by 1 / gap^2, where gap = 1 - r.
    gap = 1 - series[-1] / series[-2]
    rounding = jnp.finfo(unit.dtype).eps * (_BLOCK_NOISE * x_error + 1) * jnp.abs(blocks[-1])
    noise = jnp.maximum(rounding, scatter / len(series)) / gap**2

    tail = no_tail(jnp.zeros_like(unit))._replace(error=bound)
    for model, sum_rest in _SERIES.items():
        rest, converges = sum_rest(series)
        earlier_rest, earlier_converges = sum_rest(series[:-2])
        # A ratio that drifts goes on drifting for the 1 / gap blocks over which the series decays.
        error = unit * jnp.abs(earlier_rest - series[-2] - series[-1] - rest) / jnp.abs(gap) + noise
        is_better = converges & earlier_converges & jnp.isfinite(bound) & (error < tail.error)
        model_noise = noise / gap**2 if model == _TWO_RATIOS else noise
        candidate = Tail(
            jnp.full_like(tail.model, model), unit * rest, error, model_noise, tail.correction
        )
        tail = select(is_better, candidate, tail)
    return tail


def evaluate(blocks: Float[Array, "6 d"], models: Int[Array, " d"]) -> Float[Array, " d"]:
    """The value of the tail under given models, in a form that can be differentiated."""
    # A model that is not chosen gets a harmless series, since NaN times a zero cotangent is NaN.
    j = jnp.arange(len(blocks), dtype=blocks.dtype)[:, None]
    total = jnp.zeros_like(blocks[0])
    for model, sum_rest in _SERIES.items():
        unit, series = _normalise(jnp.where((models == model)[None], blocks, 0.5**j + 0.25**j))
        rest, _ = sum_rest(series)
        total += jnp.where(models == model, unit * rest, 0)
    return total


def _normalise(blocks: Float[Array, "6 d"]) -> tuple[Float[Array, " d"], Float[Array, "6 d"]]:
    """The largest block, and the blocks divided by it, so that their products stay in range."""
    unit = lax.stop_gradient(jnp.max(jnp.abs(blocks), axis=0))
    return unit, blocks / unit[None]


def _one_ratio(series: Float[Array, "k d"]) -> tuple[Float[Array, " d"], Bool[Array, " d"]]:
    """The sum of all later terms if b_j = r b_(j-1), and whether that sum converges."""
    ratio = series[-1] / series[-2]
    return series[-1] * ratio / (1 - ratio), (ratio > 0) & (ratio < 1)


def _two_ratios(series: Float[Array, "k d"]) -> tuple[Float[Array, " d"], Bool[Array, " d"]]:
    """The sum of all later terms if b_j = p b_(j-1) + q b_(j-2), and whether that sum converges."""
    a, b, c, d = (series[j] for j in range(-4, 0))
    determinant = b * b - a * c
    p, q = (b * c - a * d) / determinant, (b * d - c * c) / determinant
    return (p * d + q * (c + d)) / (1 - p - q), (jnp.abs(p) < 1 - q) & (q > -1)


_SERIES = {_ONE_RATIO: _one_ratio, _TWO_RATIOS: _two_ratios}


def _check_derivatives(integrand: Integrand, blocks: Float[Array, "6 e"], tail: Tail) -> Tail:
    """`tail` with the `error` and `correction` of each derivative filled in.

    A derivative's tail can be found by differentiating the tail of f, or by fitting a series to the
    derivative's own blocks. The first is what the caller gets, and is the better if a power law
    only changes. But it misses a power law whose amplitude is zero, as that of p / sqrt(x) is at
    p = 0. So a clear difference between the two becomes a correction. Any other difference counts
    as error, as does every difference for a combined tangent, which cannot tell parameters apart.
    """
    models, dtype = tail.model[: integrand.layout.size], tail.value.dtype
    differentiated = integrand.differentiate(
        lambda c: evaluate(integrand.taylor_polynomial(blocks, c), models),
        jnp.zeros(integrand.num_tangents, dtype),
        jnp.eye(integrand.num_tangents, dtype=dtype),
    )
    gap = jnp.where(integrand.orders > 0, tail.value - differentiated, 0)
    is_corrected = (jnp.abs(gap) > _TAILS_DIFFER * tail.error) & (not integrand.is_combined)
    error = jnp.maximum(tail.error, jnp.where(is_corrected, 0, jnp.abs(gap)))
    return tail._replace(error=error, correction=jnp.where(is_corrected, gap, 0))


def _may_cancel(integrand: Integrand, inner: Array, outer: Array) -> Bool[Array, " e"]:
    """The derivatives that diverge at the endpoint, but may do so only along a control tangent.

    A derivative diverges if its tangent moves a singularity away from a limit. The caller's tangent
    may move the two together, as at the turning point of an orbit, and the divergences then cancel.
    So a divergence is held against a derivative only if no other tangent could cancel it.

    `inner` and `outer` are the magnitudes over the two halves of a logarithmic segment.
    """
    diverges = (inner > _DIVERGENT_DECAY * outer) & (integrand.orders > 0)
    diverges &= integrand.repeat_for_derivatives(inner < outer)
    if integrand.is_combined or integrand.moves_limits:
        return diverges
    # Count the divergent derivatives of the same order in the same component of f.
    orders = integrand.orders[:: integrand.layout.size]
    rows = diverges.reshape(len(orders), -1)
    counts = jnp.stack([rows[orders == order].sum(0) for order in np.unique(orders)])
    return diverges & (counts[orders].ravel() > 1)
