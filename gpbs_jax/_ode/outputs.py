"""How the state is found at the output times, and what `save` makes of it.

An output inside an accepted segment is read in one of two ways. It is interpolated, or it is
reached by a *side step*: a shorter step from the segment's start, which has the scheme's full order
and leaves the mesh alone. Side steps are cheaper for a few outputs, and need no interpolant to be
compiled.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import row
from .._backend.function import Function
from .._backend.lanes import NO_ROW, rows_at_once
from .._backend.loops import map_rows
from .._flatten import Layout
from .._schemes.base import Scheme
from .._schemes.system import System, Vector
from .problem import Problem
from .state import State


class OutputMode(enum.Enum):
    """When segments get interpolants."""

    SIDE_STEPS = enum.auto()
    """Never."""
    SIDE_STEPS_WHILE_SPARSE = enum.auto()
    """Never while the outputs so far are under half as many as the trials, and otherwise as for
    `INTERPOLATE`."""
    INTERPOLATE = enum.auto()
    """On segments that hold an output. If the interpolant misses the tolerance, as it may near the
    limit of stability, those outputs get side steps."""
    ALWAYS_INTERPOLATE = enum.auto()
    """On segments that hold an output. If the interpolant misses, the segment is rejected."""
    EVERY_SEGMENT = enum.auto()
    """On every segment, as events need. If the interpolant misses, the segment is rejected."""


def read_outputs(
    scheme: Scheme, problem: Problem, state: State, may_read: Bool[ArrayLike, ""], end: ArrayLike
) -> tuple[State, Int[Array, " n"], Float[Array, "n d"]]:
    """Read the target that the last step ended on, or interpolate the next few up to an `end`.

    Returns the new state of the loop, the row of the result for each target (`NO_ROW` for one that
    is not due), and the states at the targets.
    """
    node, segment, targets = state.node, state.accepted, problem.targets
    if segment.interpolant is None:
        is_due, rows = state.is_on_target[None], row(targets.rows, state.next_target)[None]
        increments = state.last_increment[None]
    else:
        ahead = jnp.arange(rows_at_once(len(targets.rows)), dtype=jnp.int32)
        numbers = state.next_target + ahead
        places, rows = jax.tree.map(
            lambda x: x.at[numbers].get(mode="clip"), (targets.places, targets.rows)
        )
        is_due = segment.holds(problem.direction, node, places) & (numbers < targets.count)
        is_due &= segment.has_interpolant & may_read & (places.t <= end)
        is_due |= state.is_on_target & (ahead == 0)
        offsets = jnp.where(is_due, problem.direction.sign * places.since(node), 0)
        increments = scheme.interpolate(segment.interpolant, offsets)
        increments = jnp.where(state.is_on_target, state.last_increment[None], increments)

    ys = node.y[None] + (increments + node.y_low[None])
    state = state.aimed_at(problem, state.next_target + jnp.sum(is_due, dtype=jnp.int32))
    return state._replace(is_on_target=jnp.bool_(False)), jnp.where(is_due, rows, NO_ROW), ys


@dataclasses.dataclass(frozen=True)
class Save:
    """The user's `save`, which is written at each output in place of the state."""

    function: Function
    """Takes the number of an output, as a float, and the state. The number after the last output
    stands for t0."""
    layout: Layout
    """The structure of its result."""

    def __call__(
        self, system: System, problem: Problem, number: Int[Array, ""], y: Vector
    ) -> Array:
        """The row for one output: the saved value, and then its tangents if the system has any."""
        number = jnp.minimum(number, len(problem.elapsed) - 1).astype(y.dtype)
        augmented = system.augment(lambda _, y, params: self.function(number, y, params.arrays))
        return augmented(number, system.split(y), problem.params_after(jnp.int32(0))).ravel()

    def rows(self, system: System, problem: Problem, numbers: Array, ys: Array) -> Array:
        return map_rows(lambda x: self(system, problem, *x), (numbers, ys), [self.function])


class Extremes(NamedTuple):
    """What the reference solves need to know of the states at outputs, if `save` replaces those."""

    smallest: Vector
    """|y| at the output where the state was smallest, in units of atol."""
    largest: Vector
    """The greatest |y| of each component."""

    @classmethod
    def start(cls, system: System, y0: Vector) -> "Extremes":
        size = jnp.abs(lax.stop_gradient(system.state(y0)))
        return cls(size, size)

    def including(self, system: System, atol: Vector, y: Vector) -> "Extremes":
        size, atol = jnp.abs(lax.stop_gradient(system.state(y))), system.state(atol)
        is_smaller = jnp.max(in_units(size, atol)) < jnp.max(in_units(self.smallest, atol))
        return Extremes(jnp.where(is_smaller, size, self.smallest), jnp.maximum(size, self.largest))


def in_units(sizes: Array, atol: Array) -> Array:
    """sizes / atol, with 0 / 0 = 0."""
    return jnp.where(sizes == 0, 0, sizes / atol)
