"""The equation as a scheme sees it: a function of a time and a flat vector.

There are two kinds of equation. One of first order is y' = f(t, y). One of second order is
q'' = f(t, q) or f(t, q, v), and its state y = (q, v) has two *parts*. In both, f is the *field*,
a value of f is a *slope*, and dy/dt for the whole state is the *rate*.

When a solve is differentiated, its system is *augmented* by variational equations. The state then
holds several *blocks*: the user's state, followed by its tangents. For an equation of second order,
the positions of all the blocks come before their velocities, so a scheme can step an augmented
system without knowing that it is one. `_ode/derivatives/sensitivities.py` does the augmenting.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import add_up, finite_or_zero, with_tangent
from .._backend.function import Function
from .._backend.loops import Loops, map_rows

Scalar = Float[Array, ""]
Vector = Float[Array, " d"]


class Params(NamedTuple):
    """What the field takes besides the time and the state."""

    window: Float[Array, "2"]
    """The earliest and latest times that the field may see. They lie just inside the interval
    between two jumps, so that rounding cannot put a sample on the wrong side of one."""
    arrays: tuple[Array, ...]
    """Everything that the user's functions take from `args` or close over."""

    def clipped(self, t: Array) -> Array:
        """The time, moved into the window. Its derivative is left alone."""
        return with_tangent(jnp.clip(t, self.window[0], self.window[1]), t)

    def replaced(self, some: "ParamTangent") -> "Params":
        """The same, with some of the arrays replaced, by their positions."""
        return self._replace(arrays=tuple(some.get(i, x) for i, x in enumerate(self.arrays)))


ParamTangent = dict[int, Array]
"""A change of some of `Params.arrays`, by their positions, and perhaps of the time."""

TIME = -1
"""The key of the time in a `ParamTangent`."""


def directional_derivative(
    fn: Callable[..., Any], t: Array, y: Any, params: Params, tangent: Any, change: ParamTangent
) -> tuple[Any, Any]:
    """fn(t, y, p), and its derivative (dfn/dy) tangent + (dfn/dp) change."""

    def restricted(y: Any, some: ParamTangent) -> Any:
        return fn(some.get(TIME, t), y, params.replaced(some))

    point = {i: t if i == TIME else params.arrays[i] for i in change}
    return jax.jvp(restricted, (y, point), (tangent, change))


class Segment(NamedTuple):
    """The interval of one step, and all that is known at its start."""

    t: Scalar
    length: Scalar
    """Negative if the solve runs backwards in time."""
    y: Vector
    slope: Vector
    """The field at (t, y)."""
    params: Any

    @property
    def rate(self) -> Vector:
        """dy/dt at the start."""
        return rate_of(self.y, self.slope)


def rate_of(y: Vector, slope: Vector) -> Vector:
    """dy/dt, given the field: f itself, or (v, f) for an equation of second order."""
    return slope if len(slope) == len(y) else jnp.concatenate([y[len(slope) :], slope])


OnBlocks = Callable[[Array, Float[Array, "blocks m"], Params], Float[Array, "blocks n"]]


@dataclasses.dataclass(frozen=True)
class System:
    """A flat equation, perhaps augmented. Calling it evaluates the field."""

    functions: tuple[Function, ...]
    """The user's traced functions, whose sum is the field: f, or `accel` and `velocity_force`."""
    num_parts: int
    """The order of the equation."""
    parts_read: int
    """How many parts the field reads: 1 for f(t, y) and f(t, q), and 2 for f(t, q, v)."""
    dtype: np.dtype
    is_stiff: bool = False
    """Whether the user has declared it stiff. The field then magnifies errors in the state."""
    augmentations: tuple[Any, ...] = ()
    """Each one maps a function on blocks to the function followed by some of its derivatives, and
    multiplies the number of blocks by its own `num_blocks`."""
    derivative_order: int = 0
    """The order of the highest derivative of the solution, be it a block or one that JAX takes."""
    loops: Loops = Loops()
    """Runs the loops that call the field."""

    def __call__(self, t: Array, x: Array, params: Params, term: int | None = None) -> Array:
        """The field, or one of its `functions`. `x` holds only the parts that the field reads."""

        def field(t: Array, x: Array, params: Params) -> Array:
            if term is None:
                return self.field(t, x, params.arrays)
            return self.functions[term](t, x, params.arrays)

        t = params.clipped(t)
        if not self.augmentations:
            return field(t, x, params)
        return self.augment(field)(t, self.split(x, self.parts_read), params).ravel()

    def field(self, t: Array, x: Array, arrays: tuple[Array, ...]) -> Array:
        """The field of the user's state alone, at any time."""
        return add_up(function(t, x, arrays) for function in self.functions)

    def argument(self, y: Vector) -> Array:
        """The parts of a state that the field reads."""
        return y[: len(y) // self.num_parts * self.parts_read]

    def slope(self, t: Array, y: Vector, params: Params) -> Array:
        return self(t, self.argument(y), params)

    def rate(self, t: Array, y: Vector, params: Params) -> Vector:
        return rate_of(y, self.slope(t, y, params))

    def segment(self, t: Scalar, length: Scalar, y: Vector, params: Params) -> Segment:
        return Segment(t, length, y, self.slope(t, y, params), params)

    def jacobian(self, t: Scalar, y: Vector, params: Params) -> Float[Array, "d d"]:
        """df/dy for the user's state y. It has no derivative, and zeros for entries not finite."""
        t, y, params = jax.lax.stop_gradient((t, y, params))

        def field(y: Vector) -> Vector:
            return self.bare(t, y, params)

        basis = jnp.eye(len(y), dtype=y.dtype)
        if self.has_forward_derivative():
            columns = map_rows(lambda dy: jax.jvp(field, (y,), (dy,))[1], basis, self.functions)
            return finite_or_zero(columns.T)
        pull = jax.vjp(field, y)[1]
        return finite_or_zero(map_rows(lambda weights: pull(weights)[0], basis, self.functions))

    def has_forward_derivative(self, arrays: tuple[int, ...] = ()) -> bool:
        """Whether `jax.jvp` works on the field, in its arguments and the arrays so numbered."""
        return all(function.supports_jvp(arrays) for function in self.functions)

    @property
    def has_large_products(self) -> bool:
        """Whether the field multiplies large matrices, as a neural network does."""
        return any(function.has_large_products for function in self.functions)

    @property
    def reads_time(self) -> bool:
        return any(function.depends_on_argument(0) for function in self.functions)

    # The layout of an augmented state.

    @property
    def part_size(self) -> int:
        """The size of one part of one block."""
        return self.functions[0].size

    @property
    def num_blocks(self) -> int:
        return math.prod(augmentation.num_blocks for augmentation in self.augmentations)

    @property
    def size(self) -> int:
        return self.num_parts * self.num_blocks * self.part_size

    @property
    def bare(self) -> Self:
        """The system of the user's state alone."""
        return dataclasses.replace(self, augmentations=())

    def augment(self, fn: Callable[[Array, Array, Params], Array]) -> OnBlocks:
        """Extend `fn(t, state, params)` to all the blocks: its value, and then its tangents."""

        def on_one_block(t: Array, blocks: Array, params: Params) -> Array:
            return fn(t, blocks[0], params)[None]

        augmented: OnBlocks = on_one_block
        for augmentation in self.augmentations:
            augmented = augmentation(augmented)
        return augmented

    def state(self, y: Float[Array, "*n d"]) -> Float[Array, "*n m"]:
        """The first block, which is the user's state."""
        if self.num_blocks == 1:
            return y
        starts = range(0, y.shape[-1], self.num_blocks * self.part_size)
        return jnp.concatenate([y[..., i : i + self.part_size] for i in starts], axis=-1)

    def arranged(self, y: Vector) -> Float[Array, "parts blocks e"]:
        """A vector with any number of blocks, given axes of parts, blocks and components."""
        return y.reshape(self.num_parts, -1, self.part_size)

    def split(self, y: Float[Array, "*n d"], num_parts: int = 0) -> Float[Array, "*n blocks m"]:
        """The blocks of a state, or of a vector that holds only its first `num_parts`."""
        parts = jnp.split(y, num_parts or self.num_parts, axis=-1)
        shape = *y.shape[:-1], self.num_blocks, self.part_size
        return jnp.concatenate([part.reshape(shape) for part in parts], axis=-1)

    def join(self, blocks: Float[Array, "blocks m"]) -> Vector:
        """The inverse of `split`."""
        parts = jnp.split(blocks, self.num_parts, axis=-1)
        return jnp.concatenate([part.ravel() for part in parts])
