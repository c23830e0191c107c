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


def kept(tree: T) -> T:
    """The same, in a finished program. Before JAX 0.12, XLA drops a barrier but not a call."""
    return stored(tree) if IS_RECENT else as_call(lambda x: x)(tree)


def as_call(fn: Callable[..., Any], **tags: str) -> Callable[..., Any]:
    """A call that XLA does not inline."""
    return _tag(fn, inlineable="false", **tags)
