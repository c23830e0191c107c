"""Convert between a user's PyTree of real or complex arrays and one flat real vector.

The solvers and the quadrature work only on real vectors of one dtype. A `Layout` records the
structure of the user's state or integrand, so that inputs can be flattened on the way in, and
results rebuilt on the way out. Tolerances and deviations, called *sizes* here, are real even where
the value is complex, and so have conversions of their own.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree


def _is_list_of_numbers(node: Any) -> bool:
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(_is_list_of_numbers(x) or jnp.isscalar(x) for x in node)
    )


def stack_lists(tree: PyTree) -> PyTree:
    """Read each (nested) list of scalars as one array, as NumPy would. Tuples stay PyTrees."""
    return jax.tree.map(
        lambda x: jnp.asarray(x) if isinstance(x, list) else x, tree, is_leaf=_is_list_of_numbers
    )


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a PyTree lies in a real vector.

    The leaves are ravelled and joined in JAX's order. A complex leaf gives all its real parts, and
    then all its imaginary parts.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    """The shape of each leaf."""
    is_complex: tuple[bool, ...]
    """Whether each leaf is complex."""
    dtype: np.dtype
    """The real dtype of the vector."""

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        """The layout of `tree`, in the widest of its floating dtypes and at least float32."""
        leaves, treedef = jax.tree.flatten(tree)
        inexact = [x for x in leaves if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]
        with jax.numpy_dtype_promotion("standard"):
            widest = jnp.finfo(jnp.result_type(*inexact, float)).dtype
        return cls(
            treedef,
            tuple(np.shape(x) for x in leaves),
            tuple(jnp.iscomplexobj(x) for x in leaves),
            np.dtype(widest if widest.itemsize >= 4 else np.float32),
        )

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(
            math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.is_complex, strict=True)
        )

    def flatten(self, tree: PyTree) -> Float[Array, " d"]:
        """The vector for a tree with this layout. A real leaf may stand for a complex one."""
        parts = []
        for leaf, is_complex in zip(jax.tree.leaves(tree), self.is_complex, strict=True):
            leaf = jnp.ravel(jnp.asarray(leaf))
            parts += [leaf.real, leaf.imag] if is_complex else [leaf]
        return jnp.concatenate([part.astype(self.dtype) for part in parts])

    def flatten_sizes(self, tree: PyTree) -> Float[Array, " d"]:
        """The vector of real sizes, such as tolerances, with one for each entry of `flatten`.

        A size is broadcast over the subtree and the array that it stands for, so a single number
        will do. The size of a complex number applies to both its parts.
        """
        template = self.treedef.unflatten(range(len(self.shapes)))
        sizes = jax.tree.leaves(jax.tree.broadcast(tree, template))
        return jnp.concatenate(
            [
                jnp.tile(jnp.broadcast_to(jnp.asarray(size, self.dtype), shape).ravel(), 1 + c)
                for size, shape, c in zip(sizes, self.shapes, self.is_complex, strict=True)
            ]
        )

    def unflatten(self, flat: Float[Array, "*batch d"]) -> PyTree:
        """The tree for a vector. Any leading axes of `flat` become leading axes of every leaf."""
        return self._unflatten(flat, jax.lax.complex)

    def unflatten_sizes(self, flat: Float[Array, "*batch d"]) -> PyTree:
        """The tree of real sizes, such as deviations. A complex entry gets hypot(real, imag)."""
        return self._unflatten(flat, jnp.hypot)

    def moduli(self, flat: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """Absolute values, with the modulus of a complex entry in place of each of its parts."""
        if not any(self.is_complex):
            return jnp.abs(flat)
        moduli = jnp.vectorize(
            lambda x: self.flatten_sizes(self.unflatten_sizes(x)), signature="(d)->(d)"
        )
        return jnp.abs(moduli(flat))

    def _unflatten(self, flat: Float[Array, "*batch d"], join: Any) -> PyTree:
        """The tree for a vector, with `join(real parts, imaginary parts)` for a complex leaf."""
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            n = math.prod(shape)
            leaf = flat[..., start : start + n]
            if is_complex:
                leaf = join(leaf, flat[..., start + n : start + 2 * n])
            leaves.append(leaf.reshape(flat.shape[:-1] + shape))
            start += n * (1 + is_complex)
        return self.treedef.unflatten(leaves)
