"""The control tangent: one tangent that stands for many inputs in the control of the error.

With a thousand weights, a sensitivity for each would be too costly. So one tangent w is integrated
beside the state, from a pseudo-random start and with a pseudo-random change v of the
differentiated parameters. `sensitivities.py` holds it to about the tolerance of the state.
A mesh that resolves such a mixture very likely resolves each of its terms. That is a local control
of forward derivatives: the error of the gradient itself is never estimated.

The control tangent is no output. It is not the caller's tangent either, so derivatives stay linear,
and forward and reverse mode share one mesh. Nor need it be a true derivative of the solution, and
this module uses that freedom. In a mixture, a large term would hide the error of a small one, so:

- w is scaled back whenever it exceeds 16 times the state's natural size n. Otherwise its
  growth would hide what the parameters add later.
- Each number in a *small* array, of at most 16 parameters, gets its own magnitude in v, chosen
  afresh for every trial, so that each would change the state by about n in a short time.
- The *large* arrays, such as a network's weights, keep one direction for the whole solve. Each
  entry moves by about max(|p_j|, mean |p|). If together they would change the state by less than n
  over the whole interval, one common factor makes that up, as far as the noise in w allows.

A parameter whose dtype is narrower than the state's is left out of v, since the rounding of its
tangent would look like error. The start of w still controls the error of the variational equation.

Each further order of derivative adds one more block: the next derivative of w in the same v.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._arrays import finite_or_zero, moving_as, pseudo_random
from ..._backend.dither import SEEDS, Seed, dithered
from ..._backend.linalg import diagonal
from ..._schemes.system import OnBlocks, Params, ParamTangent, System, directional_derivative
from ..._schemes.tolerance import TANGENT_FRACTION
from ..problem import Problem
from ..state import Node

# The control tangent starts with a size of about 1. With this peak, it is allowed the state's own
# tolerance.
_CONTROL_PEAK = 1 / TANGENT_FRACTION
# A parameter array is *small* if size <= _LARGEST_SMALL_ARRAY, and each of its numbers is then
# scaled separately. Larger arrays, such as a network's weights, share one factor. They so keep one
# direction for all the members of a batch, and still enter one matrix product.
_LARGEST_SMALL_ARRAY = 16
# The "short time" of a small parameter is h + _SHORT_TIME * (t_end - t0), on a segment of length h.
# With h alone, a jump in df/dp would cause the same error on any segment, however short.
_SHORT_TIME = 1 / 256
# The large arrays are scaled once, from df/dp at _SAMPLE_POINT * (the way to the first jump or to
# the end). The number is irrational, since a forcing often vanishes at round times.
_SAMPLE_POINT = (3 - 5**0.5) / 2
# df/dp is sampled at two states, which are nudge * n apart, where
# nudge = clip(_NUDGE_FRACTION * rtol, _LEAST_NUDGE * eps, sqrt(eps)). So small a move cannot leave
# the field's domain, and noise that is scaled down to the nudge stays below the tolerance.
_NUDGE_FRACTION = 0.01
# The nudge is at least _LEAST_NUDGE * eps, so that it is not lost in the rounding of the state.
_LEAST_NUDGE = 32
# A parameter that has no effect at a node may act beyond a threshold that the segment crosses.
# So df/dp is also sampled at t + h and y + _LOOK_AHEAD * h * y'. The factor exceeds 1 because
# Euler's step falls short of a state that is speeding up.
_LOOK_AHEAD = 2
# A stiff solve changes v only once some part of v is _STIFF_SLACK times too large, since the
# transient that follows a change may cost forty trials.
_STIFF_SLACK = 16.0


@dataclasses.dataclass(frozen=True, eq=False)
class _ControlAugmentation:
    """Augments a system by the first `order` derivatives of its state along v = factor * direction.

    The replay differentiates only the state's own field, and not these tangents. Where the slope of
    a tangent is not finite it is taken as zero, so that the tangent cannot spoil the step.
    """

    order: int
    direction: ParamTangent
    factor: Float[Array, ""] | None
    """None stands for 1. The factor differs between members, while the large arrays' direction
    must not. So the slope is found as factor * ((df/dy) w / factor + (df/dp) direction)."""

    @property
    def num_blocks(self) -> int:
        return 1 + self.order

    def __call__(self, fn: OnBlocks, /) -> OnBlocks:
        def derivatives(t: Array, curve: list[Array], params: Params) -> list[Array]:
            """fn and its derivatives along a curve, from the curve's point and derivatives."""
            if len(curve) == 1:
                return [fn(t, curve[0], params)]
            lower, higher = directional_derivative(
                derivatives, t, curve[:-1], params, curve[1:], self.direction
            )
            return [*lower, higher[-1]]

        def augmented(t: Array, blocks: Array, params: Params) -> Array:
            state, *tangents = jnp.split(blocks, self.num_blocks)
            factors = [
                1 if self.factor is None else self.factor**k for k in range(1, self.num_blocks)
            ]
            curve = [state, *(w / factor for w, factor in zip(tangents, factors, strict=True))]
            value, *slopes = derivatives(*lax.stop_gradient((t, curve, params)))
            slopes = [finite_or_zero(factor * x) for x, factor in zip(slopes, factors, strict=True)]
            return jnp.concatenate([moving_as(value, fn(t, state, params)), *slopes])

        return augmented


class ControlState(NamedTuple):
    """The control tangent at a node of the mesh."""

    tangents: Float[Array, "parts blocks e"]
    """The tangent w, followed by its higher derivatives."""
    factor: Float[Array, ""] | None
    """The factor on the large arrays' part of v, if there are large arrays."""
    moves: Float[Array, " p"] | None
    """In a stiff solve, the magnitudes of the small parameters' part of v, which seldom change."""


class _Sample(NamedTuple):
    """Where the response of the field to its parameters is measured."""

    t: Float[Array, ""]
    y: Float[Array, " d"]
    seed: Seed
    """Chooses the rounding errors of the field; see `dither.py`."""
    params_nudge: Float[Array, ""]
    """Each parameter p is moved by params_nudge * |p|, or by params_nudge if p is zero."""


@dataclasses.dataclass(frozen=True)
class ControlTangent:
    """Starts the control tangent, chooses its direction v, and scales it back.

    A parameter's own size is no guide to its part of v: the parameter may be zero, or tiny, while
    the derivative is not. So parameter j of a small array moves by a pseudo-random multiple of
    max(|p_j|, 1 / r_j). Its *response* r_j is the relative change of the state, for a unit of p_j,
    in a short time T:

        r_j = |sum_i c_i T (df_i/dp_j) / n_i|,    with pseudo-random c_i of about 1.

    The responses of small parameters are found for each trial. Found once, they would miss a
    forcing that starts late, or that acts through a component that has yet to grow.

    A faint response may be mere rounding, as when a parameter cancels, or in the tails of tanh.
    Magnified by 1 / r, that noise would stall the solve. So a second sample r' is taken, at a
    nudged state and with fresh rounding errors, and |r' - r| / nudge is added to r. The same term
    finds a parameter that multiplies a component that is still zero.
    """

    system: System
    """Without the control tangent."""
    order: int
    """The number of derivatives that the replay will take."""
    perturbed: tuple[int, ...]
    """The positions of the parameters that move."""

    def blank(self) -> ControlState:
        """A control state of the right shapes, with a tangent of zero."""
        system, dtype = self.system, self.system.dtype
        tangents = system.arranged(jnp.zeros(self.order * system.size, dtype))
        factor = jnp.ones((), dtype) if self._large else None
        count = sum(self._size_of(i) for i in self._small)
        moves = jnp.full(count, jnp.inf, dtype) if self.system.is_stiff and count else None
        return ControlState(tangents, factor, moves)

    def first(self, problem: Problem, node: Node) -> ControlState:
        """The control state at t0. Its factor is max(1, 1 / r), for the large arrays together."""
        state = self.seeded(self.blank(), problem, node.y)
        if not self._large:
            return state
        direction, span = self._large_direction(problem), problem.direction.span(1)

        def derivative(fn: Callable, point: ParamTangent) -> Array:
            return jax.jvp(fn, (point,), (direction,))[1]

        ahead = _SAMPLE_POINT * jnp.minimum(node.until(node.next_jump(problem.direction)), span)
        samples = _sample_pair(problem, problem.clock(node.t + ahead), node.y)
        weights = span / problem.settings.natural_size(node.y)
        first, second = self._responses(derivative, self._large, problem, node, weights, samples)
        response = _with_variation(problem, first, second)[0]
        greatest = jnp.finfo(response.dtype).max ** (0.5 / self.order)
        return state._replace(factor=jnp.clip(finite_or_zero(1 / response), 1, greatest))

    def seeded(self, state: ControlState, problem: Problem, y: Float[Array, " d"]) -> ControlState:
        """The control state, with each component of w no smaller than n times a random number."""
        size = self.system.state(problem.settings.natural_size(y))
        size = jnp.where(size > 0, size, jnp.where(jnp.any(size > 0), jnp.max(size), 1))
        old, new = (
            state.tangents,
            self.system.arranged(size * pseudo_random(0, size.shape, size.dtype)),
        )
        new = jnp.pad(new, ((0, 0), (0, old.shape[1] - 1), (0, 0)))
        return state._replace(tangents=jnp.where(jnp.abs(old) > jnp.abs(new), old, new))

    def aimed(
        self, state: ControlState, problem: Problem, node: Node, length: Float[Array, ""]
    ) -> tuple[_ControlAugmentation, Float[Array, " p"] | None]:
        """The augmentation for a trial of this length, and the `moves` to keep after the trial."""
        direction, moves = self._large_direction(problem), None
        if self._small:
            sizes, unflatten = ravel_pytree({i: jnp.abs(problem.params[i]) for i in self._small})
            moves = self._small_moves(sizes, problem, node, length)
            if state.moves is not None:
                kept, moves = state.moves, moves.astype(state.moves.dtype)
                is_outdated = jnp.any(_STIFF_SLACK * moves < kept)
                moves = jnp.where(is_outdated, jnp.minimum(moves, kept), kept)
            # A parameter that the field does not respond to moves by its own size, or by 1.
            magnitudes = jnp.where(moves < jnp.inf, moves, _unless_zero(sizes))
            if state.factor is not None:
                # The augmentation multiplies the whole direction by the factor.
                magnitudes /= state.factor
            for i, size in unflatten(magnitudes.astype(sizes.dtype)).items():
                direction[i] = _randomised(i, size, problem.params[i])
        augmentation = _ControlAugmentation(self.order, direction, state.factor)
        return augmentation, moves if self.system.is_stiff else None

    def peaks(self, own: Float[Array, " blocks"]) -> Float[Array, " order*blocks"]:
        """The peak of each control tangent, given those of the state and of any sensitivities."""
        return jnp.tile(_CONTROL_PEAK * jnp.where(np.arange(len(own)) == 0, 1, own), self.order)

    def advanced(
        self,
        state: ControlState,
        tangents: Float[Array, "parts blocks e"],
        excess: Float[Array, " blocks"],
        moves: Float[Array, " p"] | None,
    ) -> ControlState:
        """The control state at a segment's end, where the tangents are `excess` times their peaks.

        In a stiff solve, any change to w or v starts a fast transient, and one at every node would
        keep all segments short. There w is scaled back only if v has changed, or against overflow.
        """
        is_due = excess > 1
        if self.system.is_stiff:
            is_allowed = jnp.any(excess > jnp.finfo(excess.dtype).max ** 0.25)
            if moves is not None:
                is_allowed |= jnp.any(moves != state.moves)
            is_due &= is_allowed
        factors = jnp.where(is_due, 1 / excess, 1)[None, :, None]
        return ControlState(tangents * factors, state.factor, moves)

    def quietened(self, state: ControlState, in_state: Array, in_tangent: Array) -> ControlState:
        """The control state, with a lower factor if the noise in w exceeds the tolerance.

        The factor is set at one point, and a response that is faint there may be noisy elsewhere.
        The lower factor leaves a noise of _NUDGE_FRACTION times the tolerance. The arguments are
        size(noise) / rtol for y and for w. Noise that y has too is tolerated.
        """
        if state.factor is None:
            return state
        excess = in_tangent / (_CONTROL_PEAK * jnp.maximum(in_state, 1))
        lowered = jnp.maximum(state.factor * _NUDGE_FRACTION / excess, 1)
        return state._replace(factor=jnp.where(excess > 1, lowered, state.factor))

    def _small_moves(
        self, sizes: Float[Array, " p"], problem: Problem, node: Node, length: Float[Array, ""]
    ) -> Float[Array, " p"]:
        """max(|p_j|, 1 / r_j) for each small parameter, or infinity where r_j is zero or NaN."""
        system, nudge = self.system, _nudge(problem)
        segment = system.segment(
            problem.clock(node.t),
            problem.direction.sign * length,
            node.y,
            problem.params_after(node.jumps_passed),
        )
        rates = finite_or_zero(segment.rate)
        # Under a stiff scheme, a fast component changes only for as long as it takes to relax.
        decay = 0
        if system.is_stiff:
            decay = jnp.abs(diagonal(system.jacobian(segment.t, node.y, segment.params)))

        # The response is taken at the trial's last time, so that a growing forcing cannot swamp the
        # rest. A stiff solve takes the first time. Otherwise the trial that changes v would be
        # rejected for its transient, and shorter ones would put the change off again and again.
        ahead = jnp.zeros_like(length) if self.system.is_stiff else length
        duration = ahead + _SHORT_TIME * problem.direction.span(node.t + ahead)
        durations = duration / (1 + duration * decay)
        # A component that starts from zero is measured against the size that it is about to have.
        weights = durations / (problem.settings.natural_size(node.y) + durations * jnp.abs(rates))

        # Two samples can round alike by chance. With this shift a shorter trial has different ones.
        shift = finite_or_zero(ahead / duration)
        samples = _sample_pair(problem, problem.clock(node.t + ahead), node.y, shift)
        # A stiff solve looks ahead only in time. To resolve the tangent at a threshold of the state
        # would put a node just before it, where a fast component has yet to relax, and that would
        # spoil the derivative of a reset at the threshold.
        # A field with a check or a callback is sampled no further ahead than a step samples it,
        # since it might raise an error outside its domain.
        is_pure = all(function.can_be_mapped for function in system.functions)
        fraction = 0 if system.is_stiff else _LOOK_AHEAD if is_pure else _SAMPLE_POINT
        step = fraction * segment.length * rates
        samples.append(samples[0]._replace(t=segment.t + segment.length, y=node.y + step))
        if self.order > 1:
            samples.append(samples[0]._replace(params_nudge=nudge))
        transform = (
            jax.grad if all(x.supports_vjp(self._small) for x in system.functions) else jax.jacfwd
        )
        first, second, later, *at_nudged_params = self._responses(
            lambda fn, point: transform(fn)(point), self._small, problem, node, weights, samples
        )

        responses = _with_variation(problem, first, second)
        if self.order > 1:
            # A parameter whose first derivative vanishes may have a large second one, so
            # r >= sqrt(|dr/dp|).
            curvature = jnp.abs(at_nudged_params[0] - first) / nudge
            responses = jnp.maximum(responses, jnp.sqrt(curvature) / jnp.sqrt(_unless_zero(sizes)))
        # A response that varies with neither the time nor the state, such as that to a network's
        # last bias, has no fast forcing to hide. To magnify it would only cost steps.
        is_constant = (responses > 0) & (second == first) & (not system.reads_time)
        greatest = jnp.where(is_constant, _unless_zero(sizes), jnp.inf)
        responses = jnp.where(responses > 0, responses, jnp.abs(later))
        return jnp.where(responses > 0, jnp.clip(1 / responses, sizes, greatest), jnp.inf)

    def _responses(
        self,
        derivative: Callable[[Callable, ParamTangent], PyTree],
        moved: tuple[int, ...],
        problem: Problem,
        node: Node,
        weights: Float[Array, " d"],
        samples: list[_Sample],
    ) -> Float[Array, "samples p"]:
        """The signed responses to the `moved` parameters at each sample, for the weights T / n.

        `derivative(fn, point)` differentiates a scalar function of those parameters.
        """
        system, params = self.system, problem.params_after(node.jumps_passed)
        weights = finite_or_zero(weights) * pseudo_random(1, node.y.shape, node.y.dtype)

        def at(sample: _Sample) -> Array:
            def response(t: Array, y: Array) -> Array:
                def change(some: ParamTangent) -> Float[Array, ""]:
                    slope = system.slope(t, y, params.replaced(some))
                    return jnp.sum(weights[-len(slope) :] * slope)

                return ravel_pytree(derivative(change, point))[0]

            def nudged(p: Array) -> Array:
                return p + (sample.params_nudge * _unless_zero(jnp.abs(p))).astype(p.dtype)

            point = {i: params.arrays[i] for i in moved}
            point = jax.tree.map(nudged, point) if self.order > 1 else point
            return dithered(response, sample.seed, sample.t, sample.y, every_sum=False)

        # A loop, so that the field is traced and compiled once for all the samples.
        return lax.map(at, jax.tree.map(lambda *xs: jnp.stack(xs), *samples))

    def _large_direction(self, problem: Problem) -> ParamTangent:
        """The large arrays' part of v, before the factor: about max(|p_j|, mean |p|) in each."""
        direction = {}
        for i in self._large:
            size = jnp.abs(problem.params[i])
            size = _unless_zero(jnp.maximum(size, jnp.mean(size)))
            direction[i] = _randomised(i, size, problem.params[i])
        return direction

    def _size_of(self, position: int) -> int:
        functions = self.system.functions
        shapes = [
            x for function in functions for x in function.jaxpr.in_avals[: function.num_parameters]
        ]
        return shapes[position].size

    @property
    def _small(self) -> tuple[int, ...]:
        return tuple(i for i in self.perturbed if self._size_of(i) <= _LARGEST_SMALL_ARRAY)

    @property
    def _large(self) -> tuple[int, ...]:
        return tuple(i for i in self.perturbed if i not in self._small)


def _nudge(problem: Problem) -> Float[Array, ""]:
    """The relative distance between two samples of a response."""
    rtol, eps = problem.settings.rtol, float(jnp.finfo(problem.y0.dtype).eps)
    nudge = _NUDGE_FRACTION * jnp.where(rtol > 0, rtol, eps**0.5)
    return jnp.clip(nudge, _LEAST_NUDGE * eps, eps**0.5)


def _sample_pair(problem: Problem, t: Array, y: Array, shift: ArrayLike = 0) -> list[_Sample]:
    """Two samples that round differently, at `shift` and `shift + 1` nudges from y."""
    size = problem.settings.natural_size(y)
    # Each component moves away from zero, where the field's domain may end.
    offset = (
        _nudge(problem)
        * jnp.where(y < 0, -size, size)
        * jnp.abs(pseudo_random(2, y.shape, y.dtype))
    )
    seeds, zero = jnp.asarray(SEEDS), jnp.zeros((), y.dtype)
    return [_Sample(t, y + (shift + i) * offset, seeds[i], zero) for i in range(2)]


def _with_variation(problem: Problem, first: Array, second: Array) -> Array:
    """|r| + |r' - r| / nudge, for the responses r and r' at a pair of samples."""
    return jnp.abs(first) + jnp.abs(second - first) / _nudge(problem)


def _randomised(position: int, size: Array, param: Array) -> Array:
    """A pseudo-random tangent of a parameter array, with entries of about the given sizes."""
    return (size * pseudo_random(position + 3, size.shape, size.dtype)).astype(param.dtype)


def _unless_zero(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)
