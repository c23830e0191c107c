"""An equation as a scheme sees it: flat, and perhaps widened by its variational equations.

A widened state holds *copies*: the state itself, and then its derivatives. For an equation of
second order, the positions of all the copies come before their velocities.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import with_tangent
from .._backend.terms import Terms

# In equations. A few bodies under gravity take about 30.
_SHORT_FIELD = 200


class Params(NamedTuple):
    window: Float[Array, "2"]
    """The least and greatest times that the field may see."""
    consts: tuple[Array, ...]
    """Of the user's functions."""


def within(window: Float[Array, "2"], t: Array) -> Array:
    return with_tangent(jnp.clip(t, window[0], window[1]), t)


OnCopies = Callable[[Array, Float[Array, "copies m"], Params], Float[Array, "copies n"]]


class Widening(Protocol):
    @property
    def copies(self) -> int:
        """How many it makes of each."""
        ...

    def __call__(self, fn: OnCopies, /) -> OnCopies:
        """The function, followed by its derivatives."""
        ...


@dataclasses.dataclass(frozen=True)
class System:
    field: Terms
    parts: int
    """The order of the equation. The state is this many vectors."""
    parts_read: int
    """The field reads so many of them."""
    dtype: np.dtype
    widenings: tuple[Widening, ...] = ()
    order: int = 0
    """Of the highest derivative of the solution, whether it is a copy or is taken by JAX."""
    on_cpu: bool = True

    def __call__(self, t: Array, position: Array, params: Params, term: int | None = None) -> Array:
        """The field or one term of it, held in a window of time that rounding cannot then leave."""
        field = self.field if term is None else self.field.functions[term]
        t = within(params.window, t)
        if not self.widenings:
            return field(t, position, params.consts)
        widened = self.widen(lambda t, x, params: field(t, x, params.consts))
        return widened(t, self.split(position, self.parts_read), params).ravel()

    def widen(self, fn: Callable[[Array, Array, Params], Array]) -> OnCopies:
        """A function of a time, a state and the parameters, with all its derivatives."""

        def alone(t: Array, copies: Array, params: Params) -> Array:
            return fn(t, copies[0], params)[None]

        widened: OnCopies = alone
        for widening in self.widenings:
            widened = widening(widened)
        return widened

    def position(self, y: Float[Array, " d"]) -> Array:
        """What the field reads."""
        return y[: len(y) // self.parts * self.parts_read]

    def rates(self, y: Float[Array, " d"], slope: Array) -> Float[Array, " d"]:
        """The time derivative of the whole state, given the field."""
        return slope if self.parts == 1 else jnp.concatenate([y[len(y) // 2 :], slope])

    def velocity(self, t: Array, y: Float[Array, " d"], params: Params) -> Float[Array, " d"]:
        return self.rates(y, self(t, self.position(y), params))

    @property
    def copies(self) -> int:
        return math.prod(widening.copies for widening in self.widenings)

    @property
    def size(self) -> int:
        return self.parts * self.copies * self.field.size

    @property
    def bare(self) -> "System":
        """That of the state alone."""
        return dataclasses.replace(self, widenings=())

    def state(self, y: Float[Array, "*n d"]) -> Float[Array, "*n m"]:
        """The first copy."""
        if self.copies == 1:
            return y
        starts = range(0, y.shape[-1], self.copies * self.field.size)
        return jnp.concatenate([y[..., i : i + self.field.size] for i in starts], axis=-1)

    def split(self, y: Float[Array, "*n d"], parts: int = 0) -> Float[Array, "*n copies m"]:
        """The copies of a state, or of so many of its parts."""
        pieces = jnp.split(y, parts or self.parts, axis=-1)
        shape = *y.shape[:-1], self.copies, self.field.size
        return jnp.concatenate([piece.reshape(shape) for piece in pieces], axis=-1)

    def join(self, copies: Float[Array, "copies m"]) -> Float[Array, " d"]:
        return jnp.concatenate([part.ravel() for part in jnp.split(copies, self.parts, axis=-1)])

    @property
    def is_flat(self) -> bool:
        """Whether loops in a step have constant lengths. On a GPU, others wait for the host."""
        return not self.on_cpu and self.field.can_be_mapped

    @property
    def is_short(self) -> bool:
        """Whether the field is quick enough to compile once for each turn of those loops."""
        return self.field.length * 2**self.order <= _SHORT_FIELD
