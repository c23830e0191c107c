"""Hold the many small leaves of a record in a few arrays.

XLA gives each array that a loop carries or stores a kernel of its own, and every kernel takes about
as long to compile, however small it is. So a record that is stored in a table becomes one row of
floats (`pack`), and the scalars that a loop carries are stacked (`Stacking`).
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

# XLA:CPU fuses a concatenation of at most _MAX_STACKED arrays.
_MAX_STACKED = 8


class Packed(eqx.Module):
    """A record as one row of floats, or a table of such rows.

    It is a PyTree whose one leaf is `data`, so `jax.tree.map` can index or stack it.
    """

    data: Float[Array, "*rows columns"]
    treedef: Any = eqx.field(static=True)
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...] = eqx.field(static=True)
    """The shape and dtype of each leaf of one record."""

    def unpack(self) -> Any:
        """The record, whose leaves all have the table's leading axes."""
        leaves, start = [], 0
        for shape, dtype in self.leaves:
            columns = self.data[..., start : start + math.prod(shape)]
            leaves.append(columns.reshape(self.data.shape[:-1] + shape).astype(dtype))
            start += math.prod(shape)
        return self.treedef.unflatten(leaves)


def pack(record: PyTree, num_axes: int = 0) -> Packed:
    """Pack a record with at least one float, or records along `num_axes` leading axes.

    Integers are held as floats, so in float32 they are exact up to 2^24.
    """
    leaves, treedef = jax.tree.flatten(record)
    leaves = list(map(jnp.asarray, leaves))
    dtype = next(x.dtype for x in leaves if jnp.issubdtype(x.dtype, jnp.floating))
    columns = [
        x.astype(dtype).reshape(*x.shape[:num_axes], math.prod(x.shape[num_axes:])) for x in leaves
    ]
    while len(columns) > 1:
        columns = [jnp.concatenate(group, axis=-1) for group in _groups(columns)]
    return Packed(columns[0], treedef, tuple((x.shape[num_axes:], x.dtype) for x in leaves))


class Stacking:
    """Converts a PyTree with lanes last to and from a short list of arrays.

    Scalar floats are stacked together, and so are scalar counts and flags. A GPU updates many
    arrays in one kernel but must copy a stack, so there `is_enabled` should be false.
    """

    def __init__(self, like: PyTree, is_enabled: bool = True) -> None:
        leaves, self._treedef = jax.tree.flatten(like)
        self._dtypes = [leaf.dtype for leaf in leaves]
        by_kind: dict[str, list[int]] = {}
        self._others: list[int] = []
        for i, leaf in enumerate(leaves):
            if leaf.ndim == 1 and is_enabled:
                kind = "integer" if leaf.dtype in (bool, jnp.int32) else str(leaf.dtype)
                by_kind.setdefault(kind, []).append(i)
            else:
                self._others.append(i)
        self._stacks = [group for numbers in by_kind.values() for group in _groups(numbers)]

    def stack(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        stacks = [jnp.stack([leaves[i] for i in group]) for group in self._stacks]
        return stacks + [leaves[i] for i in self._others]

    def unstack(self, arrays: list[Array]) -> PyTree:
        leaves = dict(zip(self._others, arrays[len(self._stacks) :], strict=True))
        for group, array in zip(self._stacks, arrays, strict=False):
            leaves |= {i: array[row].astype(self._dtypes[i]) for row, i in enumerate(group)}
        return self._treedef.unflatten(leaves[i] for i in range(len(leaves)))


def _groups(items: list[Any]) -> list[list[Any]]:
    return [items[i : i + _MAX_STACKED] for i in range(0, len(items), _MAX_STACKED)]
