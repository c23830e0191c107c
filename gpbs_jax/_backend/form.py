"""A job, and the forms that its values and derivatives take. `primitive.py` has the rules."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jaxtyping import Array, PyTree

from .members import Members


class Job(Protocol):
    """A hashable calculation on an ensemble."""

    @property
    def functions(self) -> tuple[Any, ...]:
        """The user's traced functions that it calls."""
        ...

    def result_shapes(self, inputs: Any, /) -> PyTree:
        """The shapes and dtypes of one member's result, from those of its inputs."""
        ...

    def run(self, members: Members[Any], /) -> PyTree:
        """Every member's result."""
        ...


class DifferentiableJob(Job, Protocol):
    """A job whose result is a pair: F(p), and a summary that has no derivative.

    `forward` and `backward` get members of (inputs, summary). JAX must be able to take their JVPs.
    """

    def refined(self, perturbed: tuple[int, ...], /) -> "DifferentiableJob":
        """The job that gives values and derivatives once these leaves have one more tangent.

        Its summary may have more leaves, at the end. They reach `forward` and `backward` only.
        """
        ...

    def forward(self, members: Members[Any], /) -> Array:
        """F(p), computed so that its derivatives are accurate too."""
        ...

    def backward(
        self,
        members: Members[Any],
        wanted: tuple[int, ...],
        cotangent: Array,
        /,
    ) -> list[Array]:
        """The transpose of the JVP of `forward`, for the wanted leaves."""
        ...


class Operand(NamedTuple):
    slot: int
    """POINT, OUTPUT, or the number of a direction v."""
    leaf: int
    levels: tuple[bool, ...]
    """Whether it has an axis for each vmap, outermost first. A result is summed over the rest."""


POINT, OUTPUT = -2, -1


@dataclasses.dataclass(frozen=True)
class Form:
    job: Any
    treedef: Any
    num_inputs: int
    """The leaves of p. Any after them are a summary."""
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    """Of one member's results from `run`."""
    sizes: tuple[int, ...]
    operands: tuple[Operand, ...]
    """The leaves of p come first."""
    results: tuple[Operand, ...]
    has_x64: bool
    """When it was bound. A job is traced at lowering, by when a user's block may have ended."""
    own: tuple[int, ...]

    @property
    def order(self) -> int:
        return len({x.slot for x in self.operands + self.results if x.slot >= 0})

    def axes(self, x: Operand) -> tuple[int, ...]:
        return tuple(size for size, has in zip(self.sizes, x.levels, strict=True) if has)

    def __repr__(self) -> str:
        return f"{type(self.job).__name__}(order={self.order}, vmap={self.sizes})"


def result_avals(*avals: Any, form: Form) -> list[ShapedArray]:
    def aval(x: Operand) -> ShapedArray:
        like = form.shapes[x.leaf] if x.slot == OUTPUT else avals[x.leaf]
        skip = 0 if x.slot == OUTPUT else sum(form.operands[x.leaf].levels)
        shape = form.axes(x) + like.shape[skip:]
        # Updating an operand's type keeps the mesh axes that it varies over.
        sharding = avals[0].sharding.update(spec=jax.sharding.PartitionSpec(*[None] * len(shape)))
        return avals[0].update(shape=shape, dtype=like.dtype, weak_type=False, sharding=sharding)

    return [aval(x) for x in form.results]


def evaluate(*args: Array, form: Form, on_cpu: bool) -> list[Array]:
    """Peel off the levels that vary only directions, and merge the rest."""
    if 0 in form.sizes:
        return [
            jnp.zeros(x.shape, x.dtype) for x in result_avals(*map(jax.typeof, args), form=form)
        ]
    point = [x for x in form.operands if x.slot == POINT]
    for level, size in enumerate(form.sizes):
        if not any(x.levels[level] for x in point):
            inner = functools.partial(evaluate, form=_without(form, level), on_cpu=on_cpu)
            in_axes = [sum(x.levels[:level]) if x.levels[level] else None for x in form.operands]
            out = jax.vmap(inner, tuple(in_axes), axis_size=size)(*args)
            return [
                jnp.moveaxis(y, 0, sum(x.levels[:level])) if x.levels[level] else y.sum(0)
                for x, y in zip(form.results, out, strict=True)
            ]

    # A leaf of p varies between members if it, or any direction along it, does.
    varying = {x.leaf for x in form.operands + form.results if x.slot != OUTPUT and any(x.levels)}

    def varies(x: Operand) -> bool:
        return x.slot == OUTPUT or x.leaf in varying

    args = tuple(
        _merge(form, x, value) if varies(x) else value
        for x, value in zip(form.operands, args, strict=True)
    )

    def members(leaves: Sequence[Array]) -> Members[Any]:
        flags = tuple(map(varies, point))
        return Members(form.treedef.unflatten(leaves), flags, math.prod(form.sizes), on_cpu)

    out = _contract(form, members, args)
    return [
        _unmerge(form, x, y) if varies(x) else y for x, y in zip(form.results, out, strict=True)
    ]


def _contract(
    form: Form, members: Callable[[Sequence[Array]], Members[Any]], args: Sequence[Array]
) -> list[Array]:
    """The form itself, on one axis of members."""
    slots: dict[int, dict[int, Array]] = {}
    for x, value in zip(form.operands, args, strict=True):
        slots.setdefault(x.slot, {})[x.leaf] = value
    point = list(slots.pop(POINT).values())
    if form.order == 0:
        return jax.tree.leaves(form.job.run(members(point)))

    cotangent = slots.pop(OUTPUT, None)

    def job(leaves: list[Array]) -> list[Array]:
        if cotangent is None:
            return [form.job.forward(members(leaves))]
        wanted = tuple(x.leaf for x in form.results)
        return form.job.backward(members(leaves), wanted, cotangent[0])

    return functools.reduce(_along, slots.values(), job)(point)


def _along(fn: Callable[[list[Array]], Any], direction: dict[int, Array]) -> Callable[..., Any]:
    """The derivative of `fn` in a direction given for some of its leaves."""

    def derivative(leaves: list[Array]) -> Any:
        def restricted(some: dict[int, Array]) -> Any:
            return fn([some.get(i, leaf) for i, leaf in enumerate(leaves)])

        return jax.jvp(restricted, ({i: leaves[i] for i in direction},), (direction,))[1]

    return derivative


def _without(form: Form, level: int) -> Form:
    def drop(xs: tuple[Operand, ...]) -> tuple[Operand, ...]:
        return tuple(x._replace(levels=x.levels[:level] + x.levels[level + 1 :]) for x in xs)

    sizes = form.sizes[:level] + form.sizes[level + 1 :]
    return dataclasses.replace(
        form, sizes=sizes, operands=drop(form.operands), results=drop(form.results)
    )


def _merge(form: Form, x: Operand, value: Array) -> Array:
    shape = value.shape[sum(x.levels) :]
    value = jnp.expand_dims(value, [i for i, has in enumerate(x.levels) if not has])
    return jnp.broadcast_to(value, form.sizes + shape).reshape(math.prod(form.sizes), *shape)


def _unmerge(form: Form, x: Operand, value: Array) -> Array:
    value = value.reshape(form.sizes + value.shape[1:])
    return value if all(x.levels) else value.sum([i for i, has in enumerate(x.levels) if not has])
