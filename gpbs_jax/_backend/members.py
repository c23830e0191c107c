"""An ensemble's inputs, and the few members of it that are being worked on."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .fusion import IS_RECENT
from .vectorise import vectorise

T = TypeVar("T")

# On CPU, a few lanes stay in cache and lose little while the last members finish. Before JAX 0.12,
# a kernel's loops over 32 lanes are unrolled and not vectorised.
_MOST_LANES = 32 if IS_RECENT else 64
_NUMBERS_IN_FLIGHT = 1 << 14


def lanes_for(state_size: int) -> int:
    return min(_MOST_LANES, _NUMBERS_IN_FLIGHT // state_size)


class Members(eqx.Module, Generic[T]):
    """A PyTree of inputs, in which a leaf either has a leading axis of members or is shared."""

    tree: T
    varies: tuple[bool, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    on_cpu: bool = eqx.field(static=True)

    def width(self, on_cpu: int) -> int:
        """How many members to advance together, given the best for a CPU. Elsewhere it is all."""
        return min(self.size, max(1, on_cpu)) if self.on_cpu else self.size

    @property
    def flags(self) -> Any:
        """`varies`, in the structure of the inputs."""
        return jax.tree.structure(self.tree).unflatten(self.varies)

    def rearrange(self, fn: Callable[..., Any], *others: "Members[Any]") -> "Members[Any]":
        """Apply a function that only picks and regroups the leaves of these ensembles."""
        tree = fn(self.tree, *(other.tree for other in others))
        flags = fn(self.flags, *(other.flags for other in others))
        return Members(tree, tuple(jax.tree.leaves(flags)), self.size, self.on_cpu)

    def map(self, fn: Callable[[T], Any]) -> "Members[Any]":
        """Apply a function to each member. Its results are shared if all its inputs are."""
        if not any(self.varies):
            return self.holding(fn(self.tree), varies=False)
        axes = jax.tree.map(lambda varies: 0 if varies else None, self.flags)
        return self.holding(jax.vmap(fn, (axes,))(self.tree), varies=True)

    def row(self, index: Int[Array, ""]) -> "Members[T]":
        """One row of each member's every leaf."""
        tree = jax.tree.map(
            lambda leaf, varies: lax.dynamic_index_in_dim(leaf, index, int(varies), keepdims=False),
            self.tree,
            self.flags,
        )
        return Members(tree, self.varies, self.size, self.on_cpu)

    def holding(self, tree: Any, *, varies: bool) -> "Members[Any]":
        """An ensemble of the same size, with other inputs."""
        return Members(tree, (varies,) * len(jax.tree.leaves(tree)), self.size, self.on_cpu)

    def take(self, ids: Int[Array, " lanes"]) -> T:
        """The inputs of some members, lanes last so that neighbours share a vector register."""
        leaves, treedef = jax.tree.flatten(self.tree)
        return treedef.unflatten(
            jnp.moveaxis(leaf.at[ids].get(mode="clip"), 0, -1) if varies else leaf
            for leaf, varies in zip(leaves, self.varies, strict=True)
        )

    def over_lanes(self, fn: Callable[..., Any], width: int) -> Callable[..., Any]:
        """Map `fn(inputs, *rest)` over lanes. All but the shared inputs have lanes last."""

        flags = self.flags
        return lambda inputs, *rest, active=None: vectorise(
            fn, (flags, *(True for _ in rest)), width, self.on_cpu
        )(inputs, *rest, active=active)
