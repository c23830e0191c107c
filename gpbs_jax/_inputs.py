"""Checks of a user's arguments that the solvers, `integrate` and `extrapolate` share.

Each function takes the `name` by which the user knows an argument, and raises an error that starts
with that name and says what is wrong. Types and shapes are known even under `jit`, so these checks
always apply. Checks of values, which may be traced, are left to each entry point.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from ._flatten import Layout, stack_lists


def as_numbers(name: str, value: Any) -> np.ndarray | Array:
    """`value` as one array of real numbers, or TypeError if it holds anything else.

    A traced value gives a JAX array. A concrete value gives a NumPy array in float64, which keeps
    its full precision even if JAX is limited to float32, and can be tested inside `jit`.
    """
    is_traced = any(isinstance(x, Tracer) for x in jax.tree.leaves(value))
    try:
        array = jnp.asarray(value) if is_traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        _refuse_units(name, value)
        raise TypeError(f"{name} must be a real number or an array of them.") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must hold real numbers; got {value!r}.")
    return array if is_traced else array.astype(np.float64)


def check_signature(name: str, fn: Any, usage: str, count: int = 3) -> None:
    """Raise TypeError unless `fn` can be called with `count` positional arguments.

    `usage` shows the expected call in the message, as in "f(t, y, args)". A callable whose
    signature Python cannot read is accepted.
    """
    if not callable(fn):
        raise TypeError(f"{name} must be callable; got {fn!r}.")
    try:
        signature = inspect.signature(fn, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*[None] * count)
    except TypeError:
        raise TypeError(f"{name} takes {signature}, but is called as {usage}.") from None


def check_state(name: str, state: PyTree) -> PyTree:
    """An initial state with an array at every leaf. A list of scalars is read as one array."""
    return check_numbers(name, state, stack_lists)


def check_numbers(name: str, tree: PyTree, read: Callable[[Any], Any] = lambda x: x) -> PyTree:
    """`read(tree)` with a JAX array at every leaf. It must hold at least one number."""
    try:
        tree = jax.tree.map(jnp.asarray, read(tree))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers, or a PyTree of them.") from error
    if not sum(leaf.size for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"{name} must hold at least one number.")
    return tree


def conform(name: str, value: PyTree, like: str, layout: Layout) -> PyTree:
    """`value` in the tree structure of `layout`, or an error that says how the two differ.

    `like` is the user's name for the argument that `layout` describes, such as "y0". A list or a
    tuple may stand for an array, and a list for a tuple. Shapes must match exactly. A leaf may be
    real where the layout is complex, but not the reverse.
    """
    if jax.tree.structure(value) != layout.treedef and isinstance(value, list | tuple):
        is_array = jax.tree_util.treedef_is_leaf(layout.treedef)
        value = jnp.asarray(value) if is_array else tuple(value)
    leaves, treedef = jax.tree.flatten(
        value if jax.tree.structure(value) == layout.treedef else stack_lists(value)
    )
    if treedef != layout.treedef:
        _refuse_units(name, (value, layout.treedef.unflatten(map(np.zeros, layout.shapes))))
        raise ValueError(
            f"{name} must have the structure of {like}, {layout.treedef}; got {treedef}."
        )
    for leaf, shape, is_complex in zip(leaves, layout.shapes, layout.is_complex, strict=True):
        if np.shape(leaf) != shape:
            raise ValueError(
                f"{name} must have the shape of {like}, {shape}; got {np.shape(leaf)}."
            )
        if jnp.iscomplexobj(leaf) and not is_complex:
            raise TypeError(f"{name} is complex where {like} is real. Make {like} complex: add 0j.")
    return treedef.unflatten(leaves)


def _refuse_units(name: str, tree: PyTree) -> None:
    """Raise ValueError if any part of `tree` carries a physical unit.

    Call this only for an argument that has failed another check, to name the likely cause.
    """

    def has_unit(node: Any) -> bool:
        return hasattr(node, "unit") or hasattr(node, "units")

    if any(map(has_unit, jax.tree.leaves(tree, is_leaf=has_unit))):
        raise ValueError(
            f"{name} involves a quantity with a unit, which the solver cannot carry: a state and "
            "its derivative differ in unit. Convert the state and the times to plain numbers in "
            "one system of units (in unxt, with ustrip), and have the field return plain numbers."
        )
