"""Stop XLA:CPU from copying one calculation into each of its consumers.

It would copy an integrand five times, and a step's decisions once for each field of the state,
which doubles the time to compile and to run.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental import scheduling_groups, xla_metadata

T = TypeVar("T")

IS_RECENT = jax.__version_info__ >= (0, 12)
_tag = (
    getattr(xla_metadata, "xla_metadata_call", None) or vars(scheduling_groups)["xla_metadata_call"]
)


def stored(tree: T) -> T:
    """The same values, each computed once. Apart, so that those without a tangent get none."""
    return jax.tree.map(lax.optimization_barrier, tree)


def in_loop(tree: T, carried: jax.Array) -> T:
    """The same values, with scalars that seem to change along with an array that a loop carries.

    XLA would move each small operation on those out of the loop, into a fusion of its own.
    """
    leaves, treedef = jax.tree.flatten(tree)
    scalars = _tied({i: x for i, x in enumerate(leaves) if x.size == 1}, carried)
    return treedef.unflatten(scalars.get(i, x) for i, x in enumerate(leaves))


@jax.custom_jvp
def _tied(values: Any, other: jax.Array) -> Any:
    return lax.optimization_barrier((values, other))[0]


# A barrier's own rule would give a tangent to those that have none.
_tied.defjvp(lambda primals, tangents: (_tied(*primals), tangents[0]), symbolic_zeros=True)


def kept(tree: T) -> T:
    """The same, in a finished program. Before JAX 0.12, XLA drops a barrier but not a call."""
    return stored(tree) if IS_RECENT else as_call(lambda x: x)(tree)


def as_call(fn: Callable[..., Any], **tags: str) -> Callable[..., Any]:
    """A call that XLA does not inline."""
    return _tag(fn, inlineable="false", **tags)
