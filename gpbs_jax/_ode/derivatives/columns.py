"""Derivatives in few inputs: solve the variational equations beside the state.

Each input has a *column* of the Jacobian, which is one more copy in a widened system. Values and
derivatives then share a mesh that suits them all, and a tangent is a matrix product, which JAX can
transpose by itself. A second derivative widens the system again.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._arrays import finite_or_zero
from ..._backend.fusion import stored
from ..._rules.base import Segment
from ..._schemes.system import OnCopies, Params, System
from ..._schemes.tolerance import SegmentTolerance, natural_size
from ..march.node import Node
from ..march.problem import Leg
from ..march.stepper import Stepped, Stepper
from .widened import TANGENT_SHARE, exempt_share, own_share

# A column that sets in abruptly may do so this many roundings of the time early or late.
_ONSET = 64
# The tolerance of a column that has proved noisy, over its noise. Estimates of the error are about
# a hundred times that.
_NOISE_MARGIN = 1000
# The number that t0 has among the parameters.
_ORIGIN = -1


class Inputs(NamedTuple):
    """Those that have columns, in the order of the columns."""

    states: int
    """The size of the initial state, or zero."""
    has_origin: bool
    params: tuple[tuple[int, int], ...]
    """The number and the size of each."""

    @property
    def size(self) -> int:
        return self.states + self.has_origin + sum(size for _, size in self.params)


@dataclasses.dataclass(frozen=True)
class Columns:
    """A `Widening`."""

    inputs: Inputs

    @property
    def copies(self) -> int:
        return 1 + self.inputs.size

    def __call__(self, fn: OnCopies, /) -> OnCopies:
        inputs = self.inputs

        def widened(t: Array, copies: Array, params: Params) -> Array:
            def moved(x: Array, some: dict[int, Array]) -> Array:
                consts = tuple(some.get(i, const) for i, const in enumerate(params.consts))
                return fn(some.get(_ORIGIN, t), x, params._replace(consts=consts))

            def column(tangent: Array, moves: Any) -> tuple[Array, Array]:
                return jax.jvp(moved, (own[0], some), (tangent, moves))

            own = copies.reshape(self.copies, -1, copies.shape[-1])
            some = {_ORIGIN: t} if inputs.has_origin else {}
            some |= {i: params.consts[i] for i, _ in inputs.params}
            cuts = np.cumsum([inputs.states, *(x.size for x in some.values())])
            units = np.split(np.eye(inputs.size), cuts, axis=1)[1:]
            moves = {
                i: unit.reshape(inputs.size, *x.shape).astype(x.dtype)
                for (i, x), unit in zip(some.items(), units, strict=False)
            }
            value, columns = jax.vmap(column, out_axes=(None, 0))(own[1:], moves)
            return jnp.concatenate([value, columns.reshape(-1, value.shape[-1])])

        return widened


@dataclasses.dataclass(frozen=True)
class _Finite:
    """A `Widening` that adds nothing, and keeps NaN in a column from spoiling the step."""

    copies: ClassVar[int] = 1

    def __call__(self, fn: OnCopies, /) -> OnCopies:
        def finite(t: Array, copies: Array, params: Params) -> Array:
            values = fn(t, copies, params)
            is_state = np.arange(len(values))[:, None] == 0
            return jnp.where(is_state | jnp.isfinite(values), values, 0)

        return finite


@dataclasses.dataclass(frozen=True)
class _ColumnTolerance(SegmentTolerance):
    """Each column meets the state's tolerance, scaled by its greatest size so far.

    So its accuracy does not depend on the unit of its input. It is rounded as a whole, since a
    small component of it may be what is left of large terms.
    """

    system: Any = None
    peaks: Float[ArrayLike, " copies"] = 0.0
    """In units of the state's natural size."""
    onset: Float[ArrayLike, ""] = 0.0
    """The share of the segment that the time's rounding is."""

    def _arranged(self, x: Float[Array, " d"]) -> Float[Array, "parts copies e"]:
        return x.reshape(self.system.parts, self.system.copies, -1)

    def relative_sizes(self, x: Array, increment: Array) -> tuple[Float[Array, " copies"], Array]:
        """Of some copies, and the state's natural size."""
        y, increment, atol = (self._arranged(x)[:, :1] for x in (self.y, increment, self.atol))
        natural = natural_size(self.rtol, atol, jnp.maximum(jnp.abs(y), jnp.abs(y + increment)))
        weights = jnp.where(natural > 0, 1 / natural, 0)
        return jnp.max(self._arranged(x) * weights, axis=(0, 2)), natural

    def scales(self, increment: Float[Array, " d"]) -> tuple[Float[Array, " copies"], Array]:
        sizes, natural = self.relative_sizes(super().asked(increment)[1], increment)
        return stored(jnp.maximum(sizes, self.peaks)), natural

    def asked(self, increment: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        own, sizes = map(self._arranged, super().asked(increment))
        scales, natural = self.scales(increment)
        growth = jnp.where(scales > 2 * self.peaks, self.onset * scales, 0)[None, :, None]
        scales = _with_products(self.system, scales)
        # Nothing is known yet of one that is still zero.
        scales = jnp.where(scales > 0, scales, jnp.finfo(scales.dtype).max ** 0.5)[None, :, None]
        asked = TANGENT_SHARE * (scales * own[:, :1] + self.rtol * sizes) + growth * natural
        is_state = np.arange(self.system.copies)[None, :, None] == 0
        sizes = jnp.where(is_state, sizes, jnp.maximum(sizes, scales * natural))
        # Fused with what follows, these would be indexed by division, and computed for each use.
        asked, sizes = stored((jnp.where(is_state, own, asked), sizes))
        return asked.ravel(), sizes.ravel()


def _with_products(system: System, scales: Float[Array, " copies"]) -> Float[Array, " copies"]:
    """A second derivative is made of terms as large as the product of the first two."""
    if len(system.widenings) != 2:
        return scales
    table = scales.reshape(system.widenings[1].copies, -1)
    is_second = np.outer(np.arange(len(table)), np.arange(table.shape[1])) > 0
    return jnp.maximum(table, jnp.where(is_second, table[:, :1] * table[:1], 0)).ravel()


@dataclasses.dataclass(frozen=True)
class ColumnStepper(Stepper):
    """Its memory is the `peaks`. A column that stops being finite is NaN from there on."""

    has_exempt: ClassVar[bool] = True

    def blank_memory(self) -> Float[Array, " copies"]:
        return jnp.zeros(self.system.copies, self.system.dtype)

    def attempt(
        self,
        leg: Leg,
        node: Node,
        length: Float[Array, ""],
        carry: PyTree,
        wants_path: Bool[Array, ""] | None,
        /,
    ) -> Stepped:
        system, info = self.system, jnp.finfo(length.dtype)
        segment, is_lost = self._finite(self.segment(leg, node, length))
        clock = jnp.maximum(jnp.abs(segment.t) + node.t, info.eps**0.5 * leg.side.span(1))
        own = self.tolerance(leg, segment.y)
        tolerance = _ColumnTolerance(
            **vars(own),
            system=system,
            peaks=node.memory,
            onset=_ONSET * info.eps * clock / jnp.maximum(length, info.tiny),
        )
        guarded = dataclasses.replace(system, widenings=(*system.widenings, _Finite()))
        result = self.scheme.attempt(guarded, segment, tolerance, carry, wants_path)

        allowed, peaks = tolerance(result.increment), tolerance.scales(result.increment)[0]
        exempt = exempt_share(own_share(system, result, allowed), result)
        if result.noise is not None:
            # An error that rounding has made once may be made again, with no need to measure it.
            noise = tolerance.relative_sizes(result.noise, result.increment)[0]
            rtol = jnp.where(own.rtol > 0, jnp.maximum(own.rtol, info.eps), info.eps**0.5)
            peaks = jnp.maximum(peaks, _NOISE_MARGIN * noise / (TANGENT_SHARE * rtol))
        lost = jnp.where(is_lost, jnp.nan, 0).astype(length.dtype)
        path = result.path and result.path._replace(correction=result.path.correction + lost)
        return Stepped(result._replace(increment=result.increment + lost, path=path), peaks, exempt)

    def _finite(self, segment: Segment) -> tuple[Segment, Bool[Array, " d"]]:
        """With zeros in the columns that are lost, and which components those are."""
        system, info = self.system, jnp.finfo(segment.y.dtype)
        y = segment.y.reshape(system.parts, system.copies, -1)
        slope = segment.slope.reshape(1, system.copies, -1)
        is_sound = jnp.abs(jnp.concatenate([y, slope])) < info.max * info.eps
        is_lost = ~jnp.all(is_sound, axis=(0, 2)) & (np.arange(system.copies) > 0)
        is_lost = stored(is_lost)[None, :, None]
        y, slope = (jnp.where(is_lost, 0, x).ravel() for x in (y, slope))
        is_lost = jnp.broadcast_to(is_lost, (system.parts, system.copies, system.field.size))
        return segment._replace(y=y, slope=slope), is_lost.ravel()


def product(
    columns: Float[Array, "rows inputs d"], tangents: Float[Array, "#rows inputs"]
) -> Float[Array, "rows d"]:
    """NaN where a column is. In reverse that spoils only a cotangent that is not zero there."""
    is_missing = jnp.any(~jnp.isfinite(columns), axis=1)
    # This is how JAX lets a linear function choose its own transpose.
    return lax.custom_linear_solve(
        lambda x: x,
        jnp.sum(finite_or_zero(columns) * tangents[:, :, None], axis=1),
        solve=lambda _, x: jnp.where(is_missing, jnp.nan, x),
        transpose_solve=lambda _, x: jnp.where(is_missing & (x != 0), jnp.nan, x),
    )
