"""Derivatives in many inputs: the mesh on which they and the values are found together.

A mesh that suits the state can be far too coarse for its derivatives: at an equilibrium the state
has no error at all. So a *probe*, a fixed tangent in the state and the perturbed parameters, takes
part in error control, with one more derivative for each further order. It is not the caller's
tangent, so derivatives stay linear and all modes share one mesh.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._arrays import finite_or_zero, moving_as
from ..._backend.fusion import stored
from ..._noise import noise
from ..._rules.base import Segment
from ..._schemes.base import StepResult
from ..._schemes.system import OnCopies, Params
from ..._schemes.tolerance import SegmentTolerance, natural_size
from ..march.node import Node
from ..march.problem import Leg
from ..march.stepper import Stepped, Stepper
from .directions import Directions, Moves, replaced
from .widened import TANGENT_SHARE, exempt_share, own_share

# Up to this many times the size of the state, a probe must meet the state's own tolerance. Beyond
# it the probe is scaled back, so that chaos cannot overflow it.
_LARGEST_PROBE = 1 / TANGENT_SHARE
# Noise shows as a floor or a stalled series on a segment below this share of the leg, and a step of
# rounding on one below its square. Parameters stop reaching after this many steps, or its square of
# noisy segments in a row. Smooth problems stall by chance on about one segment in twenty.
_SHORT, _STRIKES = 2.0**-10, 4


class ProbeMemory(NamedTuple):
    tangents: Float[Array, " n"]
    """The first derivative, and then any others that are carried on."""
    gain: Float[Array, ""]
    """See `Directions.gain`."""
    strikes: Float[Array, ""]
    """Signs that it has magnified rounding. Whole ones are kept, and fractions only in a row."""
    reaches: Float[Array, " p"] | None = None
    """Of a steady probe."""

    def after(
        self, trial: StepResult, share_of_leg: Float[Array, ""], is_to_blame: Bool[Array, ""]
    ) -> "ProbeMemory":
        has_noise = jnp.isfinite(trial.most_growth) | jnp.asarray(trial.has_stalled)
        is_noisy = is_to_blame & has_noise & (share_of_leg < _SHORT)
        strike = jnp.where(share_of_leg < _SHORT**2, 1, 1 / _STRIKES).astype(self.strikes.dtype)
        strikes = jnp.where(is_noisy, self.strikes + strike, jnp.floor(self.strikes))
        return self._replace(gain=jnp.where(strikes < _STRIKES, self.gain, 1), strikes=strikes)


@dataclasses.dataclass(frozen=True)
class _Probe:
    """A `Widening`. `Params.probe` holds the parameters' moves, and the gain of each order."""

    copies: int

    def __call__(self, fn: OnCopies, /) -> OnCopies:
        def widened(t: Array, copies: Array, params: Params) -> Array:
            own = copies.reshape(self.copies, -1, copies.shape[-1])
            fixed_t, fixed, curve = lax.stop_gradient((t, params, own))
            moves, gains = fixed.probe

            def moved(x: Array, some: Moves) -> Array:
                return fn(fixed_t, x, fixed._replace(consts=replaced(fixed.consts, some)))

            some = {i: fixed.consts[i] for i in moves}
            curve = [curve[0], *(curve[1:] if gains is None else curve[1:] / gains)]
            value, *slopes = _derivatives(moved, curve, some, moves)
            value, slopes = moving_as(value, fn(t, own[0], params)), jnp.stack(slopes)
            slopes = finite_or_zero(slopes if gains is None else gains * slopes)
            return jnp.concatenate([value, slopes.reshape(-1, slopes.shape[-1])])

        return widened


class _Copies(NamedTuple):
    """The state and its derivatives as one state of a larger system, with all positions first."""

    parts: int
    size: int

    def join(self, states: list[Array]) -> Array:
        pieces = [jnp.split(state, self.parts) for state in states]
        return jnp.concatenate([piece for part in zip(*pieces, strict=True) for piece in part])

    def split(self, joined: Array) -> list[Array]:
        pieces = jnp.split(joined, self.parts * self.size, axis=-1)
        return [jnp.concatenate(pieces[i :: self.size], axis=-1) for i in range(self.size)]


@dataclasses.dataclass(frozen=True)
class _ProbeTolerance(SegmentTolerance):
    """Each derivative, scaled back if it is too large, must meet the tolerance of the state.

    It is rounded as a whole, since a small component of it may be what is left of large terms.
    """

    rtols: Float[ArrayLike, "#d"] = 0.0
    least_size: Float[ArrayLike, "#d"] = 0.0

    @classmethod
    def of(
        cls, own: SegmentTolerance, copies: _Copies, y: Array, change: Array
    ) -> "_ProbeTolerance":
        """From the state's `own`. `change` is a rough guess at the increment."""
        # With axes of parts, copies and components. Joining pieces here would not vectorise.
        sizes = lax.stop_gradient(jnp.abs(y) + jnp.abs(change)).reshape(*copies, -1)
        state = jnp.abs(lax.stop_gradient(y)).reshape(sizes.shape)[:, :1]
        rtol, atol = own.rtol, own.atol.reshape(state.shape)
        natural = stored(natural_size(rtol, atol, sizes[:, :1]))
        excess = jnp.max(
            sizes * jnp.where(natural > 0, 1 / natural, 0), (0, 2), keepdims=True, initial=1
        )
        excess = stored(excess)
        scaled = (atol + rtol * state) * jnp.maximum(excess / _LARGEST_PROBE, 1)
        is_tangent = np.broadcast_to(np.arange(copies.size)[None, :, None] > 0, sizes.shape)
        return cls(
            y,
            rtol,
            jnp.where(is_tangent, scaled, atol).ravel(),
            level_rtol=own.level_rtol,
            rtols=rtol * np.where(is_tangent, 1 / _LARGEST_PROBE, 1).astype(y.dtype).ravel(),
            least_size=jnp.where(is_tangent, excess * natural, 0).ravel(),
        )

    def asked(self, increment: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        size = super().asked(increment)[1]
        return self.atol + self.rtols * size, jnp.maximum(size, self.least_size)


@dataclasses.dataclass(frozen=True)
class ProbedStepper(Stepper):
    perturbed: tuple[int, ...]
    """The parameters that the probe moves."""
    order: int

    has_exempt: ClassVar[bool] = True

    def blank_memory(self) -> ProbeMemory:
        zeros = jnp.zeros(self._carried * self.system.size, self.system.dtype)
        return ProbeMemory(zeros, zeros[0], zeros[0])

    def first_memory(self, leg: Leg, node: Node, /) -> ProbeMemory:
        leg, node = lax.stop_gradient((leg, node))
        gain = self._directions.gain(leg, node)
        return ProbeMemory(self._first_tangents(leg, node), gain, jnp.zeros_like(node.t))

    def memory_after_change(self, leg: Leg, node: Node, /) -> ProbeMemory:
        """A change may perturb the state in any direction, as the start does."""
        old, new = node.memory.tangents, self._first_tangents(*lax.stop_gradient((leg, node)))
        return node.memory._replace(tangents=jnp.where(jnp.abs(old) > jnp.abs(new), old, new))

    def attempt(
        self,
        leg: Leg,
        node: Node,
        length: Float[Array, ""],
        carry: PyTree,
        wants_path: Bool[Array, ""] | None,
        /,
    ) -> Stepped:
        """The state and its derivatives are one wider system, under the same scheme."""
        copies = _Copies(self.system.parts, self.order + 1)
        widenings = *self.system.widenings, _Probe(copies.size)
        system = dataclasses.replace(self.system, widenings=widenings)
        probe, reaches = self._aimed(*lax.stop_gradient((leg, node, length)))
        moves, gains = self._directions.of(lax.stop_gradient(leg), reaches, probe.gain), None
        if self._directions.has_gain(leg):
            # Dividing the rest by the gain multiplies the large parameters' share by it.
            gains = jnp.stack([probe.gain**k for k in range(1, copies.size)])[:, None, None]

        fresh = [jnp.zeros_like(node.y)] * (self.order - self._carried)
        y = copies.join([node.y, *jnp.split(probe.tangents, self._carried), *fresh])
        t, params = leg.clock(node.t), leg.params_after(node.jumps_passed)
        params = params._replace(probe=(moves, gains))
        slope = system(t, system.position(y), params)
        segment = Segment(t, leg.side.direction * length, y, slope, params)
        change = segment.length * system.rates(y, slope)
        tolerance = _ProbeTolerance.of(self.tolerance(leg, node.y), copies, y, change)
        result = self.scheme.attempt(system, segment, tolerance, carry, wants_path)

        increment, *changes = copies.split(result.increment)
        share = own_share(system, result, tolerance(result.increment))
        probe = probe.after(result, length / leg.side.span(node.t + length), ~(share > 0.5))
        if (path := result.path) is not None:
            coefficients, correction = (copies.split(x)[0] for x in path[:2])
            path = path._replace(coefficients=coefficients, correction=correction)
        size = leg.settings.natural_size(jnp.maximum(jnp.abs(node.y), jnp.abs(node.y + increment)))
        tangents = self._bounded(probe.tangents + jnp.concatenate(changes[: self._carried]), size)
        return Stepped(
            result._replace(increment=increment, path=path),
            lax.stop_gradient(probe._replace(tangents=tangents)),
            exempt_share(share, result),
        )

    @property
    def _directions(self) -> Directions:
        return Directions(self, self.perturbed, self.order)

    @property
    def _carried(self) -> int:
        """How many orders go on from one segment to the next."""
        return 1

    def _aimed(self, leg: Leg, node: Node, length: Float[Array, ""]) -> tuple[ProbeMemory, Moves]:
        """The probe at the start of a trial, and the reach of each small parameter."""
        probe = node.memory
        return probe, self._directions.reaches(leg, node, length, probe.strikes < _STRIKES)

    def _first_tangents(self, leg: Leg, node: Node) -> Float[Array, " n"]:
        size = leg.settings.natural_size(node.y)
        size = jnp.where(size > 0, size, jnp.where(jnp.any(size > 0), jnp.max(size), 1))
        tangent = size * noise(0, size.shape, size.dtype)
        return jnp.pad(tangent, (0, (self._carried - 1) * len(size)))

    def _bounded(self, tangents: Float[Array, " n"], size: Float[Array, " d"]) -> Array:
        return tangents * (1 / self._excess(tangents, size))

    def _excess(self, tangents: Float[Array, " n"], size: Float[Array, " d"]) -> Float[Array, ""]:
        """By what factor they are too large for a state of this size, or 1."""
        bounds = _LARGEST_PROBE * jnp.tile(size, self._carried)
        return jnp.max(jnp.where(bounds > 0, jnp.abs(tangents) / bounds, 0), initial=1)


def _derivatives(
    fn: Callable[[Array, Any], Array], curve: list[Array], params: Any, moves: Any
) -> list[Array]:
    """`fn` and its derivatives along a curve, given by as many, while `params` move steadily."""
    if len(curve) == 1:
        return [fn(curve[0], params)]
    lower, higher = jax.jvp(
        lambda curve, params: _derivatives(fn, curve, params, moves),
        (curve[:-1], params),
        (curve[1:], moves),
    )
    return [*lower, higher[-1]]
