"""The mesh on which values and derivatives are found together.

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
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._rules.base import Segment
from ..._rules.path import Path
from ..._tracing.fusion import stored
from ..march.leg import Leg, natural_size
from ..march.node import Node
from ..march.noise import finite_or_zero, noise
from ..march.step import Passage, Stepper, StepResult, take_step
from ..march.tolerance import SegmentTolerance
from .directions import Directions, Moves, replaced

# Up to this many times the size of the state, a probe must meet the state's own tolerance. That
# keeps the derivative of a conserved quantity, in which large terms cancel, within 1% over a
# thousand orbits at 1e-8. Beyond it the probe is scaled back, so that chaos cannot overflow it.
_LARGEST_PROBE = 16.0
# Levels are chosen as for this share of the tolerance, by the size of the dtype, since that is
# about what the probe asks. In float32 more levels would only amplify rounding.
_LEVEL_SHARES = {4: 1.0, 8: 1 / 32}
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
        has_noise = trial.floor.is_reached | jnp.asarray(trial.attempt.has_stalled)
        is_noisy = is_to_blame & has_noise & (share_of_leg < _SHORT)
        strike = jnp.where(share_of_leg < _SHORT**2, 1, 1 / _STRIKES).astype(self.strikes.dtype)
        strikes = jnp.where(is_noisy, self.strikes + strike, jnp.floor(self.strikes))
        return self._replace(gain=jnp.where(strikes < _STRIKES, self.gain, 1), strikes=strikes)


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
            level_share=own.level_share,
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

    has_surplus: ClassVar[bool] = True

    def tolerance(self, leg: Leg, y: Float[Array, " d"], /) -> SegmentTolerance:
        own = super().tolerance(leg, y)
        return dataclasses.replace(own, level_share=own.level_share * _LEVEL_SHARES[y.itemsize])

    def blank_memory(self, size: int, /) -> ProbeMemory:
        zeros = jnp.zeros(self._carried * size, self.system.dtype)
        return ProbeMemory(zeros, zeros[0], zeros[0])

    def first_memory(self, leg: Leg, node: Node, /) -> ProbeMemory:
        leg, node = lax.stop_gradient((leg, node))
        gain = self._directions.gain(leg, node)
        return ProbeMemory(self._first_tangents(leg, node), gain, jnp.zeros_like(node.t))

    def memory_after(self, leg: Leg, node: Node, passage: Passage, /) -> ProbeMemory:
        """A change may perturb the state in any direction, as the start does."""
        old, new = node.memory.tangents, self._first_tangents(*lax.stop_gradient((leg, node)))
        return node.memory._replace(tangents=jnp.where(jnp.abs(old) > jnp.abs(new), old, new))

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
        """The state and its derivatives are one larger system, under the same rule."""
        system, settings = self.system, leg.settings
        copies = _Copies(system.rule.parts, self.order + 1)
        probe, reaches = self._aimed(*lax.stop_gradient((leg, node, length)))
        moves = self._directions.of(lax.stop_gradient(leg), reaches, probe.gain)
        # Dividing the rest by the gain multiplies the large parameters' share by it.
        gains = probe.gain ** jnp.arange(1, self.order + 1, dtype=length.dtype)[:, None]
        gains = gains if self._directions.has_gain(leg) else 1

        def field(t: Array, positions: Array, params: Any, term: int | None = None) -> Array:
            position, *rest = copies._replace(parts=system.rule.parts_read).split(positions)
            fixed_t, (window, fixed), *curve = lax.stop_gradient(
                (t, params, position, jnp.stack(rest) / gains)
            )

            def moved(x: Array, some: dict[int, Array]) -> Array:
                return system(fixed_t, x, (window, replaced(fixed, some)), term)

            some = {i: fixed[i] for i in moves}
            slopes = _derivatives(moved, [curve[0], *curve[1]], some, moves)[1:]
            slopes = finite_or_zero(gains * jnp.stack(slopes))
            return jnp.concatenate([system(t, position, params, term), slopes.ravel()])

        fresh = [jnp.zeros_like(node.y)] * (self.order - self._carried)
        y = copies.join([node.y, *jnp.split(probe.tangents, self._carried), *fresh])
        t, params = leg.clock(node.t), system.params(leg, node)
        segment = Segment(
            t, leg.side.direction * length, y, field(t, system.rule.position(y), params), params
        )
        tolerance = _ProbeTolerance.of(
            self.tolerance(leg, node.y),
            copies,
            y,
            segment.length * system.rule.velocity(y, segment.slope),
        )
        trial = take_step(system, self.method, field, segment, tolerance, wants_path, may_be_noisy)

        attempt, path = trial.attempt, trial.path
        increment, *changes = copies.split(attempt.mean)
        errors = attempt.std + jnp.where(trial.floor.is_reached, trial.floor.noise, 0)
        errors = lax.stop_gradient(errors * (1 / tolerance(attempt.mean)))
        squares = (errors.reshape(*copies, -1) ** 2).sum(2).sum(0)
        own_share = jnp.sqrt((self.order + 1) * squares[0] / squares.sum()).astype(jnp.float32)
        probe = probe.after(trial, length / leg.side.span(node.t + length), ~(own_share > 0.5))
        # A segment that the probe has shortened counts for the share that it is of the state's own.
        share = own_share ** (1 / attempt.order.astype(jnp.float32))
        if path is not None:
            path = Path._make([*(copies.split(x)[0] for x in path[:-1]), path.sweeps])
        size = settings.natural_size(jnp.maximum(jnp.abs(node.y), jnp.abs(node.y + increment)))
        tangents = self._bounded(probe.tangents + jnp.concatenate(changes[: self._carried]), size)
        return trial._replace(
            attempt=attempt._replace(mean=increment),
            path=path,
            memory=lax.stop_gradient(probe._replace(tangents=tangents)),
            surplus=lax.stop_gradient(jnp.where(share < 1, 1 - share, 0).astype(length.dtype)),
        )

    @property
    def _directions(self) -> Directions:
        return Directions(self.system, self.perturbed, self.order)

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
