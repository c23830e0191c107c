"""Carry the many scalars of a loop's state as a few arrays.

XLA:CPU gives each carried array its own fusion and copy, and every fusion takes about as long to
compile, however small it is. An accelerator updates many arrays in one kernel, but must copy a
stack.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

Packed = list[Array]

# XLA:CPU fuses a concatenation of no more than this many.
_MOST_ROWS = 8


class Packing:
    """For a PyTree with lanes last. Floats share arrays, and so do counts and flags."""

    def __init__(self, like: PyTree, stacks: bool = True) -> None:
        leaves, self._treedef = jax.tree.flatten(like)
        self._dtypes = [leaf.dtype for leaf in leaves]
        groups: dict[str, list[int]] = {}
        for i, leaf in enumerate(leaves):
            if leaf.ndim == 1 and stacks:
                groups.setdefault(
                    "integer" if leaf.dtype in (bool, jnp.int32) else str(leaf.dtype), []
                ).append(i)
        self._groups = [
            group[i : i + _MOST_ROWS]
            for group in groups.values()
            for i in range(0, len(group), _MOST_ROWS)
        ]
        self._others = [i for i, leaf in enumerate(leaves) if leaf.ndim > 1 or not stacks]

    def pack(self, tree: PyTree) -> Packed:
        leaves = jax.tree.leaves(tree)
        stacks = [jnp.stack([leaves[i] for i in group]) for group in self._groups]
        return stacks + [leaves[i] for i in self._others]

    def unpack(self, packed: Packed) -> PyTree:
        rows = dict(zip(self._others, packed[len(self._groups) :], strict=True))
        for group, array in zip(self._groups, packed, strict=False):
            rows |= {i: array[row].astype(self._dtypes[i]) for row, i in enumerate(group)}
        return self._treedef.unflatten(rows[i] for i in range(len(rows)))
