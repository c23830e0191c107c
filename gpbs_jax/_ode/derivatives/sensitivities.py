"""Error control for derivatives: tangents are integrated beside the state, and judged with it.

A mesh that suits the state can be far too coarse for its derivatives. At an equilibrium, for
example, the state has no error at all. So whenever y' = f(t, y, p) is differentiated, the system is
widened by tangents w, each of which solves the variational equation

    w' = (df/dy) w + (df/dp) v

for some direction v of the parameters. The scheme steps the state and the tangents as one vector,
and a segment is accepted only if all of it meets the tolerance. Sizes are measured against the
state's natural size n = |y| + atol / rtol, so that size(w) = max_i |w_i| / n_i. Component i of a
tangent is allowed the error

    (scale * (atol_i + rtol |y_i|) + rtol |w_i|) / 16,    scale = max(size(w), peak).

Tangents differ only in their direction v and their `peak`. `route.py` chooses between two kinds.

*Sensitivities* serve few inputs. Each input has one, along its own unit vector, whose peak is its
greatest size so far. Its relative accuracy therefore does not depend on the unit of the input. The
sensitivities are the columns of the Jacobian, and are part of the outputs. A second derivative
widens the widened system again.

The *control tangent* serves many inputs. It is a single sensitivity, along a pseudo-random
direction of the initial state and of all the differentiated parameters. It is no output: it only
shapes the mesh, which JAX then differentiates in a replay (`replay.py`, `backward.py`). Since it is
not the caller's tangent, derivatives stay linear, and forward and reverse mode share one mesh.

The control tangent is a sum over the inputs, in which a large term would hide the error of a small
one. Two rules keep the terms comparable. Each parameter's part of v is scaled so that the parameter
would change the state by about n in a short time. And the peak is a constant, to which the tangent
is scaled back whenever it grows larger. `ControlTangent` applies both rules.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._arrays import finite_or_zero, moving_as
from ..._backend.dither import SEEDS, Seed, dithered
from ..._backend.fusion import stored
from ..._noise import noise
from ..._rules.base import Segment
from ..._rules.linear import diagonal
from ..._schemes.base import Scheme, StepResult
from ..._schemes.system import OnCopies, Params, System
from ..._schemes.tolerance import SegmentTolerance, natural_size
from ..march.node import Node
from ..march.problem import Leg
from ..march.stepper import Stepped, Stepper

# A tangent's relative tolerance is _TANGENT_FRACTION * rtol. That keeps the derivative of a
# conserved quantity, in which large terms cancel, within 1% over a thousand orbits at 1e-8.
_TANGENT_FRACTION = 1 / 16
# The control tangent starts with a size of about 1, and has the peak 1 / _TANGENT_FRACTION. While
# it is small it therefore meets the state's own tolerance.
_CONTROL_PEAK = 1 / _TANGENT_FRACTION

# A sensitivity that starts abruptly from zero has the same relative error on any segment that holds
# its onset, however short. So the onset may be misplaced in time by _ONSET_ROUNDINGS * eps * |t|.
_ONSET_ROUNDINGS = 64
# Once rounding noise has been measured in a sensitivity, its tolerance stays at or above
# _NOISE_MARGIN * noise. Estimates of the error are about a hundred times the noise.
_NOISE_MARGIN = 1000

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

# The key of the time in a `Direction`.
_TIME = -1

# A direction v: the change of each parameter that moves, by its position in `Params.consts`.
Direction = dict[int, Array]


def _replaced(params: Params, some: Direction) -> Params:
    return params._replace(consts=tuple(some.get(i, p) for i, p in enumerate(params.consts)))


def _along(
    fn: Callable, t: Array, y: PyTree, params: Params, tangent: PyTree, direction: Direction
) -> tuple[PyTree, PyTree]:
    """fn(t, y, p), and its derivative (dfn/dy) tangent + (dfn/dp) direction."""

    def restricted(y: PyTree, some: Direction) -> PyTree:
        return fn(some.get(_TIME, t), y, _replaced(params, some))

    point = {i: t if i == _TIME else params.consts[i] for i in direction}
    return jax.jvp(restricted, (y, point), (tangent, direction))


@dataclasses.dataclass(frozen=True)
class Sensitivities:
    """Widens a system by one tangent for each input: the initial state, t0, then the parameters."""

    states: int
    """The size of the initial state if it is differentiated, and otherwise zero."""
    has_origin: bool
    """Whether t0 is differentiated."""
    params: tuple[tuple[int, int], ...]
    """The position and the size of each differentiated parameter array."""

    @property
    def size(self) -> int:
        """The number of inputs."""
        return self.states + self.has_origin + sum(size for _, size in self.params)

    @property
    def copies(self) -> int:
        return 1 + self.size

    def __call__(self, fn: OnCopies, /) -> OnCopies:
        def widened(t: Array, copies: Array, params: Params) -> Array:
            def sensitivity(tangent: Array, direction: PyTree) -> tuple[Array, Array]:
                return _along(fn, t, blocks[0], params, tangent, direction)

            blocks = copies.reshape(self.copies, -1, copies.shape[-1])
            inputs = {_TIME: t} if self.has_origin else {}
            inputs |= {i: params.consts[i] for i, _ in self.params}
            cuts = np.cumsum([self.states, *(x.size for x in inputs.values())])
            units = np.split(np.eye(self.size), cuts, axis=1)[1:-1]
            directions = {
                i: unit.reshape(self.size, *x.shape).astype(x.dtype)
                for (i, x), unit in zip(inputs.items(), units, strict=True)
            }
            value, slopes = jax.vmap(sensitivity, out_axes=(None, 0))(blocks[1:], directions)
            return jnp.concatenate([value, slopes.reshape(-1, value.shape[-1])])

        return widened


@dataclasses.dataclass(frozen=True, eq=False)
class _ControlWidening:
    """Widens a system by the first `order` derivatives of its state along v = factor * direction.

    The replay differentiates only the state's own field, and not these tangents. Where the slope of
    a tangent is not finite it is taken as zero, so that the tangent cannot spoil the step.
    """

    order: int
    direction: Direction
    factor: Float[Array, ""] | None
    """None stands for 1. The factor differs between members, while the large arrays' direction
    must not. So the slope is found as factor * ((df/dy) w / factor + (df/dp) direction)."""

    @property
    def copies(self) -> int:
        return 1 + self.order

    def __call__(self, fn: OnCopies, /) -> OnCopies:
        def derivatives(t: Array, curve: list[Array], params: Params) -> list[Array]:
            """fn and its derivatives along a curve, from the curve's point and derivatives."""
            if len(curve) == 1:
                return [fn(t, curve[0], params)]
            lower, higher = _along(derivatives, t, curve[:-1], params, curve[1:], self.direction)
            return [*lower, higher[-1]]

        def widened(t: Array, copies: Array, params: Params) -> Array:
            state, *tangents = jnp.split(copies, self.copies)
            factors = [1 if self.factor is None else self.factor**k for k in range(1, self.copies)]
            curve = [state, *(w / factor for w, factor in zip(tangents, factors, strict=True))]
            value, *slopes = derivatives(*lax.stop_gradient((t, curve, params)))
            slopes = [finite_or_zero(factor * x) for x, factor in zip(slopes, factors, strict=True)]
            return jnp.concatenate([moving_as(value, fn(t, state, params)), *slopes])

        return widened


@dataclasses.dataclass(frozen=True)
class _FiniteTangents:
    """Adds no tangent, but takes as zero any slope of a tangent that is not finite."""

    copies: ClassVar[int] = 1

    def __call__(self, fn: OnCopies, /) -> OnCopies:
        def finite(t: Array, copies: Array, params: Params) -> Array:
            values = fn(t, copies, params)
            is_state = np.arange(len(values))[:, None] == 0
            return jnp.where(is_state | jnp.isfinite(values), values, 0)

        return finite


def _arranged(system: System, x: Float[Array, " d"]) -> Float[Array, "parts copies e"]:
    """A widened vector with three axes: positions or velocities, state or tangent, component."""
    return x.reshape(system.parts, -1, system.field.size)


def _sizes(
    magnitudes: Float[Array, "parts copies e"], natural: Float[Array, "parts 1 e"]
) -> Float[Array, " copies"]:
    """size(w) = max_i |w_i| / n_i, for the state and each tangent."""
    return jnp.max(magnitudes * jnp.where(natural > 0, 1 / natural, 0), axis=(0, 2))


class _Scales(NamedTuple):
    magnitudes: Float[Array, "parts copies e"]
    """The greater absolute value of each component, at the two ends of a segment."""
    natural: Float[Array, "parts 1 e"]
    """The state's natural size n."""
    tangents: Float[Array, " copies"]
    """max(size(w), peak), for the state and each tangent."""


@dataclasses.dataclass(frozen=True)
class _TangentTolerance(SegmentTolerance):
    """The user's tolerance for the state, and the module's formula for each tangent."""

    system: System = dataclasses.field(kw_only=True)
    peaks: Float[Array, " copies"] = dataclasses.field(kw_only=True)
    onset: Float[Array, ""] | None = None
    """The relative error allowed in a tangent that grows to over twice its peak on the segment."""

    def scales(self, increment: Float[Array, " d"]) -> _Scales:
        """The sizes that set the tolerance, over both ends of a segment with this increment."""
        magnitudes = jnp.maximum(jnp.abs(self.y), jnp.abs(self.y + increment))
        magnitudes, atol = (_arranged(self.system, x) for x in (magnitudes, self.atol))
        natural = natural_size(self.rtol, atol[:, :1], magnitudes[:, :1])
        tangents = stored(jnp.maximum(_sizes(magnitudes, natural), self.peaks))
        return _Scales(magnitudes, natural, tangents)

    def asked(self, increment: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The error allowed in each component, and the magnitude that sets its rounding error."""
        magnitudes, natural, own_scales = self.scales(increment)
        plain = _arranged(self.system, self.atol)[:, :1] + self.rtol * magnitudes[:, :1]
        scales = self._with_products(own_scales)
        # A tangent that is still zero has no scale, and any error is allowed in it.
        scales = jnp.where(scales > 0, scales, jnp.finfo(scales.dtype).max ** 0.5)[None, :, None]
        asked = _TANGENT_FRACTION * (scales * plain + self.rtol * magnitudes)
        if self.onset is not None:
            at_onset = jnp.where(own_scales > 2 * self.peaks, self.onset * own_scales, 0)
            asked += at_onset[None, :, None] * natural
        # A small component of a tangent may be what is left of large terms, so every component is
        # taken to be rounded as the largest is.
        is_state = np.arange(self.system.copies)[None, :, None] == 0
        rounded = jnp.where(is_state, magnitudes, jnp.maximum(magnitudes, scales * natural))
        asked, rounded = stored((jnp.where(is_state, plain, asked), rounded))
        return asked.ravel(), rounded.ravel()

    def _with_products(self, scales: Float[Array, " copies"]) -> Float[Array, " copies"]:
        """The scales, with scale_ij >= scale_i * scale_j for second-order sensitivities.

        The equation of a second derivative has terms as large as the product of the first two.
        """
        widenings = self.system.widenings
        if len(widenings) != 2 or not isinstance(widenings[1], Sensitivities):
            return scales
        table = scales.reshape(widenings[1].copies, -1)
        is_second = np.outer(np.arange(len(table)), np.arange(table.shape[1])) > 0
        return jnp.maximum(table, jnp.where(is_second, table[:, :1] * table[:1], 0)).ravel()


class ControlState(NamedTuple):
    """The control tangent at a node of the mesh."""

    tangents: Float[Array, "parts copies e"]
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
    the derivative is not. So parameter j moves by a pseudo-random multiple of max(|p_j|, 1 / r_j).
    Its *response* r_j is the relative change of the state, for a unit of p_j, in a short time T:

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
    scheme: Scheme
    order: int
    """The number of derivatives that the replay will take."""
    perturbed: tuple[int, ...]
    """The positions of the parameters that move."""

    def blank(self) -> ControlState:
        """A control state of the right shapes, with a tangent of zero."""
        system, dtype = self.system, self.system.dtype
        tangents = _arranged(system, jnp.zeros(self.order * system.size, dtype))
        factor = jnp.ones((), dtype) if self._large else None
        count = sum(self._size_of(i) for i in self._small)
        moves = jnp.full(count, jnp.inf, dtype) if self.scheme.is_stiff and count else None
        return ControlState(tangents, factor, moves)

    def first(self, leg: Leg, node: Node) -> ControlState:
        """The control state at t0. Its factor is max(1, 1 / r), for the large arrays together."""
        state = self.seeded(self.blank(), leg, node.y)
        if not self._large:
            return state
        direction, span = self._large_direction(leg), leg.side.span(1)

        def derivative(fn: Callable, point: Direction) -> Array:
            return jax.jvp(fn, (point,), (direction,))[1]

        ahead = _SAMPLE_POINT * jnp.minimum(node.until(node.next_jump(leg.side)), span)
        samples = _sample_pair(leg, leg.clock(node.t + ahead), node.y)
        weights = span / leg.settings.natural_size(node.y)
        first, second = self._responses(derivative, self._large, leg, node, weights, samples)
        response = _with_variation(leg, first, second)[0]
        greatest = jnp.finfo(response.dtype).max ** (0.5 / self.order)
        return state._replace(factor=jnp.clip(finite_or_zero(1 / response), 1, greatest))

    def seeded(self, state: ControlState, leg: Leg, y: Float[Array, " d"]) -> ControlState:
        """The control state, with each component of w no smaller than n times a random number."""
        size = self.system.state(leg.settings.natural_size(y))
        size = jnp.where(size > 0, size, jnp.where(jnp.any(size > 0), jnp.max(size), 1))
        old, new = state.tangents, _arranged(self.system, size * noise(0, size.shape, size.dtype))
        new = jnp.pad(new, ((0, 0), (0, old.shape[1] - 1), (0, 0)))
        return state._replace(tangents=jnp.where(jnp.abs(old) > jnp.abs(new), old, new))

    def aimed(
        self, state: ControlState, leg: Leg, node: Node, length: Float[Array, ""]
    ) -> tuple[_ControlWidening, Float[Array, " p"] | None]:
        """The widening for a trial of this length, and the `moves` to keep after the trial."""
        direction, moves = self._large_direction(leg), None
        if self._small:
            sizes, unflatten = ravel_pytree({i: jnp.abs(leg.params[i]) for i in self._small})
            moves = self._small_moves(sizes, leg, node, length)
            if state.moves is not None:
                kept, moves = state.moves, moves.astype(state.moves.dtype)
                is_outdated = jnp.any(_STIFF_SLACK * moves < kept)
                moves = jnp.where(is_outdated, jnp.minimum(moves, kept), kept)
            # A parameter that the field does not respond to moves by its own size, or by 1.
            magnitudes = jnp.where(moves < jnp.inf, moves, _unless_zero(sizes))
            if state.factor is not None:
                # The widening multiplies the whole direction by the factor.
                magnitudes /= state.factor
            for i, size in unflatten(magnitudes.astype(sizes.dtype)).items():
                direction[i] = _randomised(i, size, leg.params[i])
        widening = _ControlWidening(self.order, direction, state.factor)
        return widening, moves if self.scheme.is_stiff else None

    def peaks(self, own: Float[Array, " copies"]) -> Float[Array, " order*copies"]:
        """The peak of each control tangent, given those of the state and of any sensitivities."""
        return jnp.tile(_CONTROL_PEAK * jnp.where(np.arange(len(own)) == 0, 1, own), self.order)

    def advanced(
        self,
        state: ControlState,
        tangents: Float[Array, "parts copies e"],
        excess: Float[Array, " copies"],
        moves: Float[Array, " p"] | None,
    ) -> ControlState:
        """The control state at a segment's end, where the tangents are `excess` times their peaks.

        In a stiff solve, any change to w or v starts a fast transient, and one at every node would
        keep all segments short. There w is scaled back only if v has changed, or against overflow.
        """
        is_due = excess > 1
        if self.scheme.is_stiff:
            is_allowed = jnp.any(excess > jnp.finfo(excess.dtype).max ** 0.25)
            if moves is not None:
                is_allowed |= jnp.any(moves != state.moves)
            is_due &= is_allowed
        factors = jnp.where(is_due, 1 / excess, 1)[None, :, None]
        return ControlState(tangents * factors, state.factor, moves)

    def quietened(self, state: ControlState, in_state: Array, in_tangent: Array) -> ControlState:
        """The control state, with a lower factor if the noise in w exceeds the tolerance.

        The factor is set at one point, and a response that is faint there may be noisy elsewhere.
        The lower factor leaves a noise of _NUDGE_FRACTION times the tolerance.
        The arguments are size(noise) / rtol for y and for w. Noise that y has too is tolerated.
        """
        if state.factor is None:
            return state
        excess = in_tangent / (_CONTROL_PEAK * jnp.maximum(in_state, 1))
        lowered = jnp.maximum(state.factor * _NUDGE_FRACTION / excess, 1)
        return state._replace(factor=jnp.where(excess > 1, lowered, state.factor))

    def _small_moves(
        self, sizes: Float[Array, " p"], leg: Leg, node: Node, length: Float[Array, ""]
    ) -> Float[Array, " p"]:
        """max(|p_j|, 1 / r_j) for each small parameter, or infinity where r_j is zero or NaN."""
        system, nudge = self.system, _nudge(leg)
        segment = Stepper(system, self.scheme).segment(leg, node, length)
        rates = finite_or_zero(system.rates(node.y, segment.slope))
        # Under a stiff scheme, a fast component changes only for as long as it takes to relax.
        jacobian = self.scheme.jacobian(system, segment)
        decay = 0 if jacobian is None else jnp.abs(diagonal(jacobian))

        # The response is taken at the trial's last time, so that a growing forcing cannot swamp the
        # rest. A stiff solve takes the first time. Otherwise the trial that changes v would be
        # rejected for its transient, and shorter ones would put the change off again and again.
        ahead = jnp.zeros_like(length) if self.scheme.is_stiff else length
        duration = ahead + _SHORT_TIME * leg.side.span(node.t + ahead)
        durations = duration / (1 + duration * decay)
        # A component that starts from zero is measured against the size that it is about to have.
        weights = durations / (leg.settings.natural_size(node.y) + durations * jnp.abs(rates))

        # Two samples can round alike by chance. With this shift a shorter trial has different ones.
        shift = finite_or_zero(ahead / duration)
        samples = _sample_pair(leg, leg.clock(node.t + ahead), node.y, shift)
        # A stiff solve looks ahead only in time. To resolve the tangent at a threshold of the state
        # would put a node just before it, where a fast component has yet to relax, and that would
        # spoil the derivative of a reset at the threshold.
        step = 0 if self.scheme.is_stiff else _LOOK_AHEAD * segment.length * rates
        samples.append(samples[0]._replace(t=segment.t + segment.length, y=node.y + step))
        if self.order > 1:
            samples.append(samples[0]._replace(params_nudge=nudge))
        transform = jax.grad if system.field.pulls(self._small) else jax.jacfwd
        first, second, later, *at_nudged_params = self._responses(
            lambda fn, point: transform(fn)(point), self._small, leg, node, weights, samples
        )

        responses = _with_variation(leg, first, second)
        if self.order > 1:
            # A parameter whose first derivative vanishes may have a large second one, so
            # r >= sqrt(|dr/dp|).
            curvature = jnp.abs(at_nudged_params[0] - first) / nudge
            responses = jnp.maximum(responses, jnp.sqrt(curvature) / jnp.sqrt(_unless_zero(sizes)))
        # A response that varies with neither the time nor the state, such as that to a network's
        # last bias, has no fast forcing to hide. To magnify it would only cost steps.
        is_constant = (responses > 0) & (second == first) & (not system.field.reads(0))
        greatest = jnp.where(is_constant, _unless_zero(sizes), jnp.inf)
        responses = jnp.where(responses > 0, responses, jnp.abs(later))
        return jnp.where(responses > 0, jnp.clip(1 / responses, sizes, greatest), jnp.inf)

    def _responses(
        self,
        derivative: Callable[[Callable, Direction], PyTree],
        moved: tuple[int, ...],
        leg: Leg,
        node: Node,
        weights: Float[Array, " d"],
        samples: list[_Sample],
    ) -> Float[Array, "samples p"]:
        """The signed responses to the `moved` parameters at each sample, for the weights T / n.

        `derivative(fn, point)` differentiates a scalar function of those parameters.
        """
        system, params = self.system, leg.params_after(node.jumps_passed)
        weights = finite_or_zero(weights) * noise(1, node.y.shape, node.y.dtype)

        def at(sample: _Sample) -> Array:
            def response(t: Array, y: Array) -> Array:
                def change(some: Direction) -> Float[Array, ""]:
                    slope = system(t, system.position(y), _replaced(params, some))
                    return jnp.sum(weights[-len(slope) :] * slope)

                return ravel_pytree(derivative(change, point))[0]

            def nudged(p: Array) -> Array:
                return p + (sample.params_nudge * _unless_zero(jnp.abs(p))).astype(p.dtype)

            point = {i: params.consts[i] for i in moved}
            point = jax.tree.map(nudged, point) if self.order > 1 else point
            return dithered(response, sample.seed, sample.t, sample.y, every_sum=False)

        # A loop, so that the field is traced and compiled once for all the samples.
        return lax.map(at, jax.tree.map(lambda *xs: jnp.stack(xs), *samples))

    def _large_direction(self, leg: Leg) -> Direction:
        """The large arrays' part of v, before the factor: about max(|p_j|, mean |p|) in each."""
        direction = {}
        for i in self._large:
            size = jnp.abs(leg.params[i])
            size = _unless_zero(jnp.maximum(size, jnp.mean(size)))
            direction[i] = _randomised(i, size, leg.params[i])
        return direction

    def _size_of(self, position: int) -> int:
        functions = self.system.field.functions
        shapes = [
            x for function in functions for x in function.jaxpr.in_avals[: function.num_consts]
        ]
        return shapes[position].size

    @property
    def _small(self) -> tuple[int, ...]:
        return tuple(i for i in self.perturbed if self._size_of(i) <= _LARGEST_SMALL_ARRAY)

    @property
    def _large(self) -> tuple[int, ...]:
        return tuple(i for i in self.perturbed if i not in self._small)


def _nudge(leg: Leg) -> Float[Array, ""]:
    """The relative distance between two samples of a response."""
    rtol, eps = leg.settings.rtol, float(jnp.finfo(leg.y0.dtype).eps)
    nudge = _NUDGE_FRACTION * jnp.where(rtol > 0, rtol, eps**0.5)
    return jnp.clip(nudge, _LEAST_NUDGE * eps, eps**0.5)


def _sample_pair(leg: Leg, t: Array, y: Array, shift: ArrayLike = 0) -> list[_Sample]:
    """Two samples that round differently, at `shift` and `shift + 1` nudges from y."""
    size = leg.settings.natural_size(y)
    # Each component moves away from zero, where the field's domain may end.
    offset = _nudge(leg) * jnp.where(y < 0, -size, size) * jnp.abs(noise(2, y.shape, y.dtype))
    seeds, zero = jnp.asarray(SEEDS), jnp.zeros((), y.dtype)
    return [_Sample(t, y + (shift + i) * offset, seeds[i], zero) for i in range(2)]


def _with_variation(leg: Leg, first: Array, second: Array) -> Array:
    """|r| + |r' - r| / nudge, for the responses r and r' at a pair of samples."""
    return jnp.abs(first) + jnp.abs(second - first) / _nudge(leg)


def _randomised(position: int, size: Array, param: Array) -> Array:
    """A pseudo-random tangent of a parameter array, with entries of about the given sizes."""
    return (size * noise(position + 3, size.shape, size.dtype)).astype(param.dtype)


def _unless_zero(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


class Memory(NamedTuple):
    """What a `TangentStepper` carries from one segment to the next."""

    peaks: Float[Array, " copies"] | None
    """The greatest size so far of the state and of each sensitivity, if there are sensitivities."""
    control: ControlState | None


@dataclasses.dataclass(frozen=True)
class TangentStepper(Stepper):
    """Steps a system that has sensitivities, a control tangent, or both.

    It has both when a derivative in many inputs is taken of a derivative in few. The control
    tangent then differentiates each sensitivity as well as the state.
    """

    control: ControlTangent | None = None

    has_exempt: ClassVar[bool] = True

    def blank_memory(self) -> Memory:
        system = self.system
        peaks = jnp.zeros(system.copies, system.dtype) if system.widenings else None
        return Memory(peaks, self.control and self.control.blank())

    def first_memory(self, leg: Leg, node: Node, /) -> Memory:
        control = self.control and self.control.first(*lax.stop_gradient((leg, node)))
        return self.blank_memory()._replace(control=control)

    def memory_after_change(self, leg: Leg, node: Node, /) -> Memory:
        """A reset or an impulse may perturb the state in any direction, as the start may."""
        if self.control is None:
            return node.memory
        control = self.control.seeded(node.memory.control, *lax.stop_gradient((leg, node.y)))
        return node.memory._replace(control=control)

    def attempt(
        self,
        leg: Leg,
        node: Node,
        length: Float[Array, ""],
        carry: PyTree,
        wants_path: Bool[Array, ""] | None,
        /,
    ) -> Stepped:
        """A trial of the state and all its tangents. The result leaves out the control tangent."""
        system, control, memory = self.system, self.control, node.memory
        plain, y = self.tolerance(leg, node.y), node.y
        own_peaks = jnp.ones(1, y.dtype) if memory.peaks is None else memory.peaks
        peaks, moves = own_peaks, None
        if control is not None:
            widening, moves = control.aimed(memory.control, *lax.stop_gradient((leg, node, length)))
            system = dataclasses.replace(system, widenings=(*system.widenings, widening))
            y = jnp.concatenate([_arranged(system, y), memory.control.tangents], axis=1).ravel()
            atol = jnp.tile(_arranged(system, plain.atol), (1, widening.copies, 1)).ravel()
            plain = dataclasses.replace(plain, atol=atol)
            peaks = jnp.concatenate([own_peaks, control.peaks(own_peaks)])
        segment = Stepper(system, self.scheme).segment(leg, node._replace(y=y), length)

        guarded, is_lost, onset = system, None, None
        if self.system.widenings:
            guarded = dataclasses.replace(system, widenings=(*system.widenings, _FiniteTangents()))
            segment, is_lost = _without_lost(system, segment)
            info = jnp.finfo(length.dtype)
            clock = jnp.maximum(jnp.abs(segment.t) + node.t, info.eps**0.5 * leg.side.span(1))
            onset = _ONSET_ROUNDINGS * info.eps * clock / jnp.maximum(length, info.tiny)
        plain = dataclasses.replace(plain, y=segment.y)
        tolerance = _TangentTolerance(**vars(plain), system=system, peaks=peaks, onset=onset)
        result = self.scheme.attempt(guarded, segment, tolerance, carry, wants_path)
        exempt = _fraction_for_tangents(system, result, tolerance(result.increment))

        scales, copies = tolerance.scales(result.increment), self.system.copies
        noise_rtols = _noise_over_rtol(result, scales, tolerance.rtol)
        if memory.peaks is not None:
            # An error that rounding has made once may be made again, with no need to measure it.
            clear_of_noise = _NOISE_MARGIN / _TANGENT_FRACTION * noise_rtols
            own_peaks = jnp.maximum(scales.tangents, clear_of_noise)[:copies]
            memory = memory._replace(peaks=own_peaks)
        if control is not None:
            tangents = _arranged(system, y + result.increment)[:, copies:]
            excess = _sizes(jnp.abs(tangents), scales.natural) / control.peaks(own_peaks)
            state = control.advanced(memory.control, tangents, excess, moves)
            state = control.quietened(state, noise_rtols[0], noise_rtols[copies])
            memory = memory._replace(control=state)
        return Stepped(self._outputs(result, is_lost), lax.stop_gradient(memory), exempt)

    def _outputs(self, result: StepResult, is_lost: Bool[Array, " d"] | None) -> StepResult:
        """The result without the control tangent, and with NaN in each lost sensitivity."""
        increment, path = result.increment, result.path
        if is_lost is not None:
            lost = jnp.where(is_lost, jnp.nan, 0).astype(increment.dtype)
            increment += lost
            path = path and path._replace(correction=path.correction + lost)
        if self.control is not None:
            count, parts = 1 + self.control.order, self.system.parts

            def own(x: Array) -> Array:
                return jnp.concatenate(jnp.split(x, parts * count, axis=-1)[::count], axis=-1)

            increment = own(increment)
            path = path and path._replace(
                coefficients=own(path.coefficients), correction=own(path.correction)
            )
        return result._replace(increment=increment, path=path)


def _without_lost(system: System, segment: Segment) -> tuple[Segment, Bool[Array, " d"]]:
    """The segment with zeros for the lost tangents, and which components those are.

    A tangent is lost once it, or its slope, is NaN or near overflow. It must not spoil the values.
    """
    info = jnp.finfo(segment.y.dtype)
    y = _arranged(system, segment.y)
    slope = segment.slope.reshape(1, system.copies, -1)
    is_sound = jnp.abs(jnp.concatenate([y, slope])) < info.max * info.eps
    is_lost = ~jnp.all(is_sound, axis=(0, 2)) & (np.arange(system.copies) > 0)
    is_lost = stored(is_lost)[None, :, None]
    y, slope = (jnp.where(is_lost, 0, x).ravel() for x in (y, slope))
    is_lost = jnp.broadcast_to(is_lost, (system.parts, system.copies, system.field.size))
    return segment._replace(y=y, slope=slope), is_lost.ravel()


def _noise_over_rtol(
    result: StepResult, scales: _Scales, rtol: Float[Array, ""]
) -> Float[Array, " copies"]:
    """size(noise) / rtol for the state and each tangent, or zero if no noise was measured."""
    if result.noise is None:
        return jnp.zeros_like(scales.tangents)
    eps = jnp.finfo(result.noise.dtype).eps
    sizes = _sizes(result.noise.reshape(scales.magnitudes.shape), scales.natural)
    return sizes / jnp.where(rtol > 0, jnp.maximum(rtol, eps), eps**0.5)


def _fraction_for_tangents(
    system: System, result: StepResult, allowed: Float[Array, " d"]
) -> Float[Array, ""]:
    """The fraction of a trial that only the tangents needed, which `max_steps` does not count.

    With e the error of the state alone and E that of the widened vector, both in units of the
    tolerance, the state could have taken a segment (E / e)^(1 / order) times as long.
    """
    errors = result.std if result.noise is None else result.std + result.noise
    squares = (lax.stop_gradient(errors * (1 / allowed)) ** 2).astype(jnp.float32)
    ratio = jnp.sqrt(jnp.mean(system.state(squares)) / jnp.mean(squares))
    counted = ratio ** (1 / jnp.asarray(result.order, jnp.float32))
    return lax.stop_gradient(jnp.where(counted < 1, 1 - counted, 0).astype(result.error.dtype))


def jacobian_product(
    sensitivities: Float[Array, "rows inputs d"], tangents: Float[Array, "#rows inputs"]
) -> Float[Array, "rows d"]:
    """The sum over the inputs of sensitivity * tangent, which is NaN where any sensitivity is.

    In reverse mode a NaN spoils the gradient only if the cotangent is not zero at that place.
    """
    is_missing = jnp.any(~jnp.isfinite(sensitivities), axis=1)
    # `custom_linear_solve` is how JAX lets a linear function choose its own transpose.
    return lax.custom_linear_solve(
        lambda x: x,
        jnp.sum(finite_or_zero(sensitivities) * tangents[:, :, None], axis=1),
        solve=lambda _, x: jnp.where(is_missing, jnp.nan, x),
        transpose_solve=lambda _, x: jnp.where(is_missing & (x != 0), jnp.nan, x),
    )
