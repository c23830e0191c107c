"""Choose between two ways to the same results, once JAX knows which of them are used.

One way finds some extra results apart, so that they can be dropped. The other finds them together
with the rest, which compiles less if they are kept.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

T = TypeVar("T")

# Its operands are the results found apart, and then, until the choice is made, those found
# together. It gives the first of them.
_either_p = Primitive("gpbs_either")
_either_p.multiple_results = True


def either(apart: tuple[T, Any], together: tuple[T, Any]) -> tuple[T, Any]:
    """Of two equal pairs, `together` if the second item is used and nothing is differentiated."""
    leaves, treedef = jax.tree.flatten(apart)
    sizes = {"count": len(leaves), "first_extra": len(jax.tree.leaves(apart[0]))}
    return treedef.unflatten(_either_p.bind(*leaves, *jax.tree.leaves(together), **sizes))


def _first(*args: Any, count: int, first_extra: int) -> list[Any]:
    return list(args[:count])


def _choose(used: Sequence[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # Newer releases of JAX pass more before it.
    count, first_extra = equation.params["count"], equation.params["first_extra"]
    none = [False] * (len(equation.invars) - count)
    needed = [*none, *used] if any(used[first_extra:]) else [*used, *none]
    chosen = equation.replace(
        invars=[x for x, keep in zip(equation.invars, needed, strict=True) if keep],
        outvars=[x for x, keep in zip(equation.outvars, used, strict=True) if keep],
        params={"count": sum(used), "first_extra": 0},
    )
    return needed, chosen if any(used) else None


def _batch(args: Sequence[Any], dims: Sequence[Any], **sizes: int) -> tuple[Any, list[Any]]:
    count = sizes["count"]
    size = next(x.shape[d] for x, d in zip(args, dims, strict=True) if d is not None)
    axes = [0 if any(d is not None for d in dims[i::count]) else None for i in range(count)]
    args = [
        x if axes[i % count] is None else batching.bdim_at_front(x, d, size)
        for i, (x, d) in enumerate(zip(args, dims, strict=True))
    ]
    return _either_p.bind(*args, **sizes), axes


_either_p.def_impl(_first)
_either_p.def_abstract_eval(_first)
partial_eval.dce_rules[_either_p] = _choose
batching.primitive_batchers[_either_p] = _batch
ad.primitive_jvps[_either_p] = lambda *pair, **sizes: tuple(_first(*x, **sizes) for x in pair)
mlir.register_lowering(_either_p, lambda ctx, *args, **sizes: _first(*args, **sizes))
