"""What a driver may ask of a base rule for ODEs.

States may carry trailing axes, against which `t` and `length` broadcast.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._methods.base import LinearMethod
from .._methods.power_series import PowerSeriesGP

Vector = Float[Array, "d *lanes"]
Scalar = Float[Array, "*lanes"]
Samples = Float[Array, "m d *lanes"]
"""The field at every substep of the levels 1, 2, 3, ... strides, in that order."""
Field = Callable[..., Vector]
"""Of a time, a position and the parameters; then, for one term of the field alone, its number."""


class Segment(NamedTuple):
    """What every level of one segment starts from."""

    t: Scalar
    length: Scalar
    y: Vector
    slope: Vector
    """The field at the start."""
    params: PyTree


class Level(NamedTuple):
    """One crossing of a segment."""

    increment: Vector
    guard: Float[Array, "g *lanes"]
    """Quantities that must vanish at h = 0 for the increment to be believed."""
    samples: Samples | None


@dataclasses.dataclass(frozen=True)
class BaseRule(abc.ABC):
    stride: ClassVar[int]
    """The fewest substeps. Methods that choose their own counts take multiples of it."""
    parts: ClassVar[int]
    """The order of the equation. The state is this many vectors."""
    parts_read: ClassVar[int] = 1
    """The field reads so many of them."""
    num_guards: ClassVar[int]
    """The length of `Level.guard`."""
    exponent: ClassVar[int] = 2
    """Its error is a series in this power of h."""
    is_explicit: ClassVar[bool] = True
    first_share: ClassVar[float] = 0.47
    """As in `Scheme`. From 0.3 to 0.6 made little difference."""

    @property
    def method(self) -> LinearMethod:
        """Its own, which paths, derivatives and error bars are built on."""
        return PowerSeriesGP()

    def count(self, level: Any) -> Any:
        """The substeps of a level, numbered from 0, under that method."""
        return self.stride * (level + 1)

    def evaluations(self, substeps: Int[Array, ""], levels: Int[Array, ""]) -> Int[Array, ""]:
        """The calls of the field on a segment."""
        return substeps + 1

    def noise(self, segment: Segment) -> Vector:
        """The rounding in one level that need not shrink with the segment."""
        return jnp.zeros_like(segment.y)

    def uncancelled(self) -> Self:
        """The same, but for an `euler_step` that takes sizes to a bound on the increment."""
        return self

    def position(self, y: Vector) -> Vector:
        """The part of the state that the field reads."""
        return y[: len(y) // self.parts * self.parts_read]

    @abc.abstractmethod
    def velocity(self, y: Vector, slope: Vector) -> Vector:
        """The time derivative of the whole state."""

    @abc.abstractmethod
    def euler_step(self, y: Vector, slope: Vector, length: Scalar) -> Vector:
        """The increment if the field kept this value."""

    @abc.abstractmethod
    def level(
        self,
        field: Field,
        segment: Segment,
        n: Int[ArrayLike, ""],
        allowed: Vector | None = None,
        samples: Samples | None = None,
        most: int | None = None,
    ) -> Level:
        """Cross the segment in n substeps, and add this level's to the `samples`, if any.

        The guard is measured against the errors `allowed`, and fails above 1. Given a static bound
        on n as `most`, JAX can reverse the loop itself.
        """

    @abc.abstractmethod
    def side_by_side(
        self,
        field: Field,
        segment: Segment,
        levels: Int[ArrayLike, ""],
        most: int,
        allowed: Vector | None = None,
        is_short: bool = False,
    ) -> Level:
        """The first `most` levels, stacked, in one loop of constant length.

        Those beyond `levels` stay at the start. The field is mapped over them all. If it
        `is_short` the loop is written out, which saves an accelerator a third of its kernels.
        """

    def in_turn(
        self, field: Field, segment: Segment, levels: Int[ArrayLike, ""], most: int
    ) -> Level | None:
        """The same with no guard, in one loop over all substeps that JAX can reverse.

        That is faster than a loop in a loop. A rule whose levels are costly to open gives None.
        """
        return None

    @abc.abstractmethod
    def mean_velocity(
        self,
        y: Float[Array, " d"],
        length: Float[Array, ""],
        one: Float[Array, " m"],
        once: Float[Array, "m e"],
        twice: Float[Array, "m e"],
    ) -> list[Float[Array, "m e"]]:
        """(y(s) - y(0)) / (s length), from 1 and the field's first two integrals in s, over s.

        These three may be in any basis. There is one result for each part of the state.
        """


class FirstOrder(BaseRule):
    """For y' = field."""

    parts = 1

    def velocity(self, y: Vector, slope: Vector) -> Vector:
        return slope

    def euler_step(self, y: Vector, slope: Vector, length: Scalar) -> Vector:
        return length * slope

    def mean_velocity(
        self, y: Array, length: Array, one: Array, once: Array, twice: Array
    ) -> list[Float[Array, "m e"]]:
        return [once]


class SecondOrder(BaseRule):
    """For q'' = field, on y = (q, v)."""

    parts = 2

    def velocity(self, y: Vector, slope: Vector) -> Vector:
        return jnp.concatenate([y[len(y) // 2 :], slope])

    def euler_step(self, y: Vector, slope: Vector, length: Scalar) -> Vector:
        return length * jnp.concatenate([y[len(y) // 2 :] + length / 2 * slope, slope])

    def mean_velocity(
        self, y: Array, length: Array, one: Array, once: Array, twice: Array
    ) -> list[Float[Array, "m e"]]:
        return [one[:, None] * y[None, len(y) // 2 :] + length * twice, once]
