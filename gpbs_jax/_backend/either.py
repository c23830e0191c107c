"""Choose between two calculations of the same results, once JAX knows which results are used.

The error bars of a solve come from reference solves at tighter tolerances, and XLA compiles the
integration loop once for each place that calls it. So there are two ways to arrange the program:

- *apart*: the solve in one place, and the reference solves in another. If the error bars are never
  used, JAX drops the reference solves as dead code. If they are used, two loops are compiled.
- *together*: all the solves in one loop over tolerances. One loop is compiled, but no solve can be
  dropped.

Which is better is not known until the user's whole program has been traced. So both are traced, and
their results become the operands of a primitive. When JAX removes dead code, it tells each
primitive which of its results are used. This primitive then keeps one set of operands, and the
other calculation becomes dead code. Until then, and under any derivative, it gives the results that
were found apart.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

T = TypeVar("T")

# The operands are `count` results found apart, and then the same results found together. In each
# set, the optional results start at the index `first_optional`. After the choice, one set remains.
_either_p = Primitive("gpbs_either")
_either_p.multiple_results = True


def either(apart: tuple[T, Any], together: tuple[T, Any]) -> tuple[T, Any]:
    """One of two equal pairs of (main results, optional results).

    It is `together` if an optional result is used and nothing is differentiated, and else `apart`.
    """
    leaves, treedef = jax.tree.flatten(apart)
    options = {"count": len(leaves), "first_optional": len(jax.tree.leaves(apart[0]))}
    return treedef.unflatten(_either_p.bind(*leaves, *jax.tree.leaves(together), **options))


def _first_set(*args: Any, count: int, first_optional: int) -> list[Any]:
    return list(args[:count])


def _choose(used: Sequence[bool], *rest: Any) -> tuple[list[bool], Any]:
    """The rule for dead code: which operands are needed, and the equation that then remains."""
    equation = rest[-1]  # Newer releases of JAX pass further arguments before the equation.
    count, first_optional = equation.params["count"], equation.params["first_optional"]
    other_set = [False] * (len(equation.invars) - count)
    needed = [*other_set, *used] if any(used[first_optional:]) else [*used, *other_set]
    chosen = equation.replace(
        invars=[x for x, keep in zip(equation.invars, needed, strict=True) if keep],
        outvars=[x for x, keep in zip(equation.outvars, used, strict=True) if keep],
        params={"count": sum(used), "first_optional": 0},
    )
    return needed, chosen if any(used) else None


def _batch(args: Sequence[Any], axes: Sequence[Any], **options: int) -> tuple[Any, list[Any]]:
    """The rule for `vmap`. A result is mapped, in both sets, if it is mapped in either set."""
    count = options["count"]
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    is_mapped = [any(axis is not None for axis in axes[i::count]) for i in range(count)]
    args = [
        batching.bdim_at_front(x, axis, size) if is_mapped[i % count] else x
        for i, (x, axis) in enumerate(zip(args, axes, strict=True))
    ]
    return _either_p.bind(*args, **options), [0 if flag else None for flag in is_mapped]


def _jvp(args: Sequence[Any], tangents: Sequence[Any], **options: int) -> tuple[Any, Any]:
    return _first_set(*args, **options), _first_set(*tangents, **options)


_either_p.def_impl(_first_set)
_either_p.def_abstract_eval(_first_set)
partial_eval.dce_rules[_either_p] = _choose
batching.primitive_batchers[_either_p] = _batch
ad.primitive_jvps[_either_p] = _jvp
mlir.register_lowering(_either_p, lambda context, *args, **options: _first_set(*args, **options))
