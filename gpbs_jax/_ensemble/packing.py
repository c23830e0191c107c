"""Carry the many scalars of a loop's state as two arrays.

XLA:CPU gives each carried array its own kernel and copy, and hands them to other threads when more
than a few are ready at once. For arrays this small, that costs a third of the run time.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


class Packing:
    """For a PyTree with lanes last. Floats share one array, and counts and flags another."""

    def __init__(self, like: PyTree) -> None:
        leaves, self._treedef = jax.tree.flatten(like)
        self._dtypes = [leaf.dtype for leaf in leaves]
        groups: dict[object, list[int]] = {}
        for i, leaf in enumerate(leaves):
            kind = "integer" if leaf.dtype in (bool, jnp.int32) else str(leaf.dtype)
            groups.setdefault(kind if leaf.ndim == 1 else i, []).append(i)
        self._groups = list(groups.values())

    def pack(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        return [jnp.stack([leaves[i] for i in group]) for group in self._groups]

    def unpack(self, packed: list[Array]) -> PyTree:
        rows = {
            i: array[row]
            for group, array in zip(self._groups, packed, strict=True)
            for row, i in enumerate(group)
        }
        return self._treedef.unflatten(
            rows[i].astype(dtype) for i, dtype in enumerate(self._dtypes)
        )
