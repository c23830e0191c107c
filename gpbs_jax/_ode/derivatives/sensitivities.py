"""Error control for derivatives, by either route: tangents are integrated beside the state, and
judged with it.

A mesh that suits the state can be far too coarse for its derivatives. At an equilibrium, for
example, the state has no error at all. So whenever y' = f(t, y, p) is differentiated, the system is
augmented by tangents w, each of which solves the variational equation

    w' = (df/dy) w + (df/dp) v

for some change v of the parameters. The scheme steps the state and the tangents as one vector, and
judges its error in one root mean square. Sizes are measured against the state's natural size
n = |y| + atol / rtol, so that size(w) = max_i |w_i| / n_i. A tangent that passes through zero must
not be held to ever less, so each has a floor under its size, called its *peak*. Component i of a
tangent is allowed the error

    (scale * (atol_i + rtol |y_i|) + rtol |w_i|) / 16,    scale = max(size(w), peak).

No other test judges the error of a derivative. This one serves two kinds of tangent, between which
`route.py` chooses.

*Sensitivities* serve few inputs. Each input has one, along its own unit vector, whose peak is its
greatest size so far. So it is held to a sixteenth of the relative tolerance, whatever the unit of
the input. The sensitivities are the columns of the Jacobian, and are part of the outputs. A second
derivative augments the augmented system again.

The *control tangent* serves many inputs. It is one tangent that mixes all of them, and that only
shapes the mesh; see `control_tangent.py`. It is scaled back so that its size never exceeds 16, and
that is its peak. This cancels the sixteenth, so it is allowed about the same error as the state.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._arrays import finite_or_zero
from ..._schemes.base import Step
from ..._schemes.system import TIME, OnBlocks, Params, Segment, System, directional_derivative
from ..._schemes.tolerance import TANGENT_FRACTION, SegmentTolerance, natural_size
from ..problem import Problem
from ..state import Node
from ..stepper import Stepper, StepPlan, Taken
from .control_tangent import ControlState, ControlTangent

# A sensitivity that starts abruptly from zero has the same relative error on any segment that holds
# its onset, however short. So the onset may be misplaced in time by _ONSET_ROUNDINGS * eps * |t|.
_ONSET_ROUNDINGS = 64
# Once rounding noise has been measured in a sensitivity, its tolerance stays at or above
# _NOISE_MARGIN * noise. Estimates of the error are about a hundred times the noise.
_NOISE_MARGIN = 1000


@dataclasses.dataclass(frozen=True)
class Sensitivities:
    """Augments a system by one tangent for each input: y0, t0, and then the parameters."""

    states: int
    """The size of the initial state if it is differentiated, and otherwise zero."""
    has_t0: bool
    """Whether t0 is differentiated."""
    params: tuple[tuple[int, int], ...]
    """The position and the size of each differentiated parameter array."""

    @property
    def size(self) -> int:
        """The number of inputs."""
        return self.states + self.has_t0 + sum(size for _, size in self.params)

    @property
    def num_blocks(self) -> int:
        return 1 + self.size

    def __call__(self, fn: OnBlocks, /) -> OnBlocks:
        def augmented(t: Array, stacked: Array, params: Params) -> Array:
            def sensitivity(tangent: Array, direction: PyTree) -> tuple[Array, Array]:
                return directional_derivative(fn, t, blocks[0], params, tangent, direction)

            blocks = stacked.reshape(self.num_blocks, -1, stacked.shape[-1])
            inputs = {TIME: t} if self.has_t0 else {}
            inputs |= {i: params.arrays[i] for i, _ in self.params}
            cuts = np.cumsum([self.states, *(x.size for x in inputs.values())])
            units = np.split(np.eye(self.size), cuts, axis=1)[1:-1]
            directions = {
                i: unit.reshape(self.size, *x.shape).astype(x.dtype)
                for (i, x), unit in zip(inputs.items(), units, strict=True)
            }
            value, slopes = jax.vmap(sensitivity, out_axes=(None, 0))(blocks[1:], directions)
            return jnp.concatenate([value, slopes.reshape(-1, value.shape[-1])])

        return augmented


@dataclasses.dataclass(frozen=True)
class _FiniteTangents:
    """Adds no tangent, but takes as zero any slope of a tangent that is not finite."""

    num_blocks: ClassVar[int] = 1

    def __call__(self, fn: OnBlocks, /) -> OnBlocks:
        def finite(t: Array, blocks: Array, params: Params) -> Array:
            values = fn(t, blocks, params)
            is_state = np.arange(len(values))[:, None] == 0
            return jnp.where(is_state | jnp.isfinite(values), values, 0)

        return finite


def _sizes(
    magnitudes: Float[Array, "parts blocks e"], natural: Float[Array, "parts 1 e"]
) -> Float[Array, " blocks"]:
    """size(w) = max_i |w_i| / n_i, for the state and each tangent."""
    return jnp.max(magnitudes * jnp.where(natural > 0, 1 / natural, 0), axis=(0, 2))


class _Scales(NamedTuple):
    magnitudes: Float[Array, "parts blocks e"]
    """The greater absolute value of each component, at the two ends of a segment."""
    natural: Float[Array, "parts 1 e"]
    """The state's natural size n."""
    tangents: Float[Array, " blocks"]
    """max(size(w), peak), for the state and each tangent."""


@dataclasses.dataclass(frozen=True)
class _TangentTolerance(SegmentTolerance):
    """The user's tolerance for the state, and the module's formula for each tangent."""

    system: System = dataclasses.field(kw_only=True)
    peaks: Float[Array, " blocks"] = dataclasses.field(kw_only=True)
    onset: Float[Array, ""] | None = None
    """The relative error allowed in a tangent that grows to over twice its peak on the segment."""

    def scales(self, increment: Float[Array, " d"]) -> _Scales:
        """The sizes that set the tolerance, over both ends of a segment with this increment."""
        magnitudes = jnp.maximum(jnp.abs(self.y), jnp.abs(self.y + increment))
        magnitudes, atol = (self.system.arranged(x) for x in (magnitudes, self.atol))
        natural = natural_size(self.rtol, atol[:, :1], magnitudes[:, :1])
        tangents = jnp.maximum(_sizes(magnitudes, natural), self.peaks)
        return _Scales(magnitudes, natural, tangents)

    def asked(self, increment: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The error allowed in each component, and the magnitude that sets its rounding error."""
        magnitudes, natural, own_scales = self.scales(increment)
        plain = self.system.arranged(self.atol)[:, :1] + self.rtol * magnitudes[:, :1]
        scales = self._with_products(own_scales)
        # A tangent that is still zero has no scale, and any error is allowed in it.
        scales = jnp.where(scales > 0, scales, jnp.finfo(scales.dtype).max ** 0.5)[None, :, None]
        asked = TANGENT_FRACTION * (scales * plain + self.rtol * magnitudes)
        if self.onset is not None:
            at_onset = jnp.where(own_scales > 2 * self.peaks, self.onset * own_scales, 0)
            asked += at_onset[None, :, None] * natural
        # A small component of a tangent may be what is left of large terms, so every component is
        # taken to be rounded as the largest is.
        is_state = np.arange(self.system.num_blocks)[None, :, None] == 0
        rounded = jnp.where(is_state, magnitudes, jnp.maximum(magnitudes, scales * natural))
        return jnp.where(is_state, plain, asked).ravel(), rounded.ravel()

    def _with_products(self, scales: Float[Array, " blocks"]) -> Float[Array, " blocks"]:
        """The scales, with scale_ij >= scale_i * scale_j for second-order sensitivities.

        The equation of a second derivative has terms as large as the product of the first two.
        """
        augmentations = self.system.augmentations
        if len(augmentations) != 2 or not isinstance(augmentations[1], Sensitivities):
            return scales
        table = scales.reshape(augmentations[1].num_blocks, -1)
        is_second = np.outer(np.arange(len(table)), np.arange(table.shape[1])) > 0
        return jnp.maximum(table, jnp.where(is_second, table[:, :1] * table[:1], 0)).ravel()


class Memory(NamedTuple):
    """What a `TangentStepper` carries from one segment to the next."""

    peaks: Float[Array, " blocks"] | None
    """The greatest size so far of the state and of each sensitivity, if there are sensitivities."""
    control: ControlState | None


@dataclasses.dataclass(frozen=True)
class TangentStepper(Stepper):
    """Steps a system that has sensitivities, a control tangent, or both.

    It has both when a derivative in many inputs is taken of a derivative in few. The control
    tangent then differentiates each sensitivity as well as the state.
    """

    control: ControlTangent | None = None

    has_uncounted_steps: ClassVar[bool] = True

    def blank_memory(self) -> Memory:
        system = self.system
        peaks = jnp.zeros(system.num_blocks, system.dtype) if system.augmentations else None
        return Memory(peaks, self.control and self.control.blank())

    def first_memory(self, problem: Problem, node: Node, /) -> Memory:
        control = self.control and self.control.first(*lax.stop_gradient((problem, node)))
        return self.blank_memory()._replace(control=control)

    def memory_after_change(self, problem: Problem, node: Node, /) -> Memory:
        """A reset or an impulse may perturb the state in any direction, as the start may."""
        if self.control is None:
            return node.memory
        control = self.control.seeded(node.memory.control, *lax.stop_gradient((problem, node.y)))
        return node.memory._replace(control=control)

    def step(self, problem: Problem, node: Node, plan: StepPlan, carry: PyTree, /) -> Taken:
        """A trial of the state and all its tangents. The result leaves out the control tangent."""
        system, control, memory = self.system, self.control, node.memory
        plain, y, length = self.tolerance(problem, node.y), node.y, plan.length
        own_peaks = jnp.ones(1, y.dtype) if memory.peaks is None else memory.peaks
        peaks, moves = own_peaks, None
        if control is not None:
            augmentation, moves = control.aimed(
                memory.control, *lax.stop_gradient((problem, node, length))
            )
            system = dataclasses.replace(
                system, augmentations=(*system.augmentations, augmentation)
            )
            y = jnp.concatenate([system.arranged(y), memory.control.tangents], axis=1).ravel()
            atol = jnp.tile(system.arranged(plain.atol), (1, augmentation.num_blocks, 1)).ravel()
            plain = dataclasses.replace(plain, atol=atol)
            peaks = jnp.concatenate([own_peaks, control.peaks(own_peaks)])
        request = Stepper(system, self.scheme).request(problem, node._replace(y=y), plan, plain)
        segment = request.segment

        guarded, is_lost, onset = system, None, None
        if self.system.augmentations:
            guarded = dataclasses.replace(
                system, augmentations=(*system.augmentations, _FiniteTangents())
            )
            segment, is_lost = _without_lost(system, segment)
            info = jnp.finfo(length.dtype)
            clock = jnp.maximum(
                jnp.abs(segment.t) + node.t, info.eps**0.5 * problem.direction.span(1)
            )
            onset = _ONSET_ROUNDINGS * info.eps * clock / jnp.maximum(length, info.tiny)
        plain = dataclasses.replace(plain, y=segment.y)
        tolerance = _TangentTolerance(**vars(plain), system=system, peaks=peaks, onset=onset)
        request = request._replace(segment=segment, tolerance=tolerance)
        step = self.scheme.step(guarded, request, carry)
        uncounted = _fraction_for_tangents(system, step, tolerance(step.increment))

        scales, blocks = tolerance.scales(step.increment), self.system.num_blocks
        noise_rtols = _noise_over_rtol(step, scales, tolerance.rtol)
        if memory.peaks is not None:
            # An error that rounding has made once may be made again, with no need to measure it.
            clear_of_noise = _NOISE_MARGIN / TANGENT_FRACTION * noise_rtols
            own_peaks = jnp.maximum(scales.tangents, clear_of_noise)[:blocks]
            memory = memory._replace(peaks=own_peaks)
        if control is not None:
            tangents = system.arranged(y + step.increment)[:, blocks:]
            excess = _sizes(jnp.abs(tangents), scales.natural) / control.peaks(own_peaks)
            state = control.advanced(memory.control, tangents, excess, moves)
            state = control.quietened(state, noise_rtols[0], noise_rtols[blocks])
            memory = memory._replace(control=state)
        return Taken(self._outputs(step, is_lost), lax.stop_gradient(memory), uncounted)

    def _outputs(self, step: Step, is_lost: Bool[Array, " d"] | None) -> Step:
        """The result without the control tangent, and with NaN in each lost sensitivity."""
        increment, interpolant = step.increment, step.interpolant
        if is_lost is not None:
            lost = jnp.where(is_lost, jnp.nan, 0).astype(increment.dtype)
            increment += lost
            interpolant = interpolant and interpolant._replace(
                correction=interpolant.correction + lost
            )
        if self.control is not None:
            count, parts = 1 + self.control.order, self.system.num_parts

            def own(x: Array) -> Array:
                return jnp.concatenate(jnp.split(x, parts * count, axis=-1)[::count], axis=-1)

            increment = own(increment)
            interpolant = interpolant and interpolant._replace(
                coefficients=own(interpolant.coefficients), correction=own(interpolant.correction)
            )
        return step._replace(increment=increment, interpolant=interpolant)


def differentiated_stepper(
    plain: Stepper, problem: Problem, order: int, perturbed: frozenset[int]
) -> Stepper:
    """The stepper of a solve that has sensitivities, or whose replay JAX will differentiate.

    JAX takes `order` derivatives of the replay, in the `perturbed` leaves of the problem.
    """
    system = plain.system
    if not plain.is_binding:
        return plain
    if not order or not system.has_forward_derivative():
        return TangentStepper(**vars(plain)) if system.augmentations else plain

    count, numbers = sum(x.num_parameters for x in system.functions), problem.leaf_numbers().params
    moved = [i for i in range(count) if numbers[i] in perturbed]
    # The tangent of a parameter that is narrower than the state would be rounded, and look like
    # error.
    eps = jnp.finfo(system.dtype).eps
    moved = tuple(i for i in moved if jnp.finfo(problem.params[i].dtype).eps <= eps)
    if not system.has_forward_derivative(moved):
        moved = tuple(i for i in moved if system.has_forward_derivative((i,)))
    return TangentStepper(**vars(plain), control=ControlTangent(system, order, moved))


def _without_lost(system: System, segment: Segment) -> tuple[Segment, Bool[Array, " d"]]:
    """The segment with zeros for the lost tangents, and which components those are.

    A tangent is lost once it, or its slope, is NaN or near overflow. It must not spoil the values.
    """
    info = jnp.finfo(segment.y.dtype)
    y = system.arranged(segment.y)
    slope = segment.slope.reshape(1, system.num_blocks, -1)
    is_sound = jnp.abs(jnp.concatenate([y, slope])) < info.max * info.eps
    is_lost = ~jnp.all(is_sound, axis=(0, 2)) & (np.arange(system.num_blocks) > 0)
    is_lost = is_lost[None, :, None]
    y, slope = (jnp.where(is_lost, 0, x).ravel() for x in (y, slope))
    is_lost = jnp.broadcast_to(is_lost, (system.num_parts, system.num_blocks, system.part_size))
    return segment._replace(y=y, slope=slope), is_lost.ravel()


def _noise_over_rtol(
    step: Step, scales: _Scales, rtol: Float[Array, ""]
) -> Float[Array, " blocks"]:
    """size(noise) / rtol for the state and each tangent, or zero if no noise was measured."""
    if step.roughness.noise is None:
        return jnp.zeros_like(scales.tangents)
    eps = jnp.finfo(step.roughness.noise.dtype).eps
    sizes = _sizes(step.roughness.noise.reshape(scales.magnitudes.shape), scales.natural)
    return sizes / jnp.where(rtol > 0, jnp.maximum(rtol, eps), eps**0.5)


def _fraction_for_tangents(
    system: System, step: Step, allowed: Float[Array, " d"]
) -> Float[Array, ""]:
    """The fraction of a trial that only the tangents needed, which `max_steps` does not count.

    With e the error of the state alone and E that of the augmented vector, both in units of the
    tolerance, the state could have taken a segment (E / e)^(1 / order) times as long.
    """
    errors = step.std if step.roughness.noise is None else step.std + step.roughness.noise
    squares = (lax.stop_gradient(errors * (1 / allowed)) ** 2).astype(jnp.float32)
    ratio = jnp.sqrt(jnp.mean(system.state(squares)) / jnp.mean(squares))
    counted = ratio ** (1 / jnp.asarray(step.order, jnp.float32))
    return lax.stop_gradient(jnp.where(counted < 1, 1 - counted, 0).astype(step.error.dtype))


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
