"""One JAX primitive that gives a job its own batching and every mode and order of derivative.

A job computes F(p) with while loops, so JAX can neither reverse it nor batch it well. Every
derivative of F is the multilinear form

    c . D^k F(p)[v_1, ..., v_k]

with one slot left open. With c open it is k nested JVPs of the forward job. With a v open it is,
by the symmetry of D^k F, k - 1 nested JVPs of the backward job. So the primitive is closed under
both rules that JAX needs: a JVP adds a slot, and a transpose opens a different one.

`vmap` only records which operands gained an axis. At lowering, the levels of vmap that vary p are
merged into one axis of members for the job to schedule. The others vary only the directions, as
in `jacfwd`, and become a plain vmap that shares one mesh.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._tracing.jaxprs import needs_x64, varies_between_devices
from .._tracing.kernels import in_kernels
from .audit import audits, outlive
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


class _Operand(NamedTuple):
    slot: int
    """_POINT, _OUTPUT, or the number of a direction v."""
    leaf: int
    levels: tuple[bool, ...]
    """Whether it has an axis for each vmap, outermost first. A result is summed over the rest."""


_POINT, _OUTPUT = -2, -1
# Members in each part of a batch of unknown size: a few turns of the lanes, and little padding.
_CHUNK = 128


@dataclasses.dataclass(frozen=True)
class _Form:
    job: Any
    treedef: Any
    num_inputs: int
    """The leaves of p. Any after them are a summary."""
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    """Of one member's results from `run`."""
    sizes: tuple[int, ...]
    operands: tuple[_Operand, ...]
    """The leaves of p come first."""
    results: tuple[_Operand, ...]
    has_x64: bool
    """When it was bound. A job is traced at lowering, by when a user's block may have ended."""
    own: tuple[int, ...]

    @property
    def order(self) -> int:
        return len({x.slot for x in self.operands + self.results if x.slot >= 0})

    def axes(self, x: _Operand) -> tuple[int, ...]:
        return tuple(size for size, has in zip(self.sizes, x.levels, strict=True) if has)

    def __repr__(self) -> str:
        return f"{type(self.job).__name__}(order={self.order}, vmap={self.sizes})"


_job_p = Primitive("gpbs_job")
_job_p.multiple_results = True


def bind(job: Job, inputs: PyTree, own: tuple[int, ...] = ()) -> Any:
    """One member's result. Stop the gradient of the inputs unless the job is differentiable.

    The leaves that are numbered in `own` vary between members if any does. Calls that differ only
    in those are then one program, which is traced and compiled once.
    """
    flags = []
    for audit in audits(job, inputs):
        inputs, more = audit.report(_bind(audit, jax.lax.stop_gradient(inputs)), inputs)
        flags += more
    (first, *rest), treedef = jax.tree.flatten(_bind(job, inputs, own))
    return treedef.unflatten([functools.reduce(outlive, flags, first), *rest])


def _bind(job: Job, inputs: PyTree, own: tuple[int, ...] = ()) -> Any:
    leaves, treedef = jax.tree.flatten(inputs)
    shapes, result_treedef = jax.tree.flatten(job.result_shapes(inputs))
    operands = tuple(_Operand(_POINT, i, ()) for i in range(len(leaves)))
    results = tuple(_Operand(_OUTPUT, i, ()) for i in range(len(shapes)))
    has_x64 = any(needs_x64(function.jaxpr) for function in job.functions)
    form = _Form(job, treedef, len(leaves), tuple(shapes), (), operands, results, has_x64, own)
    return result_treedef.unflatten(_job_p.bind(*vary_together(leaves), form=form))


def vary_together(tree: PyTree) -> PyTree:
    """Inside `shard_map`, mark every leaf as varying over each mesh axis that any of them does.

    Results can then take that one type, and JAX sums the cotangent of a replicated input itself.
    """

    def axes(x: Array) -> frozenset[Any]:
        return varies_between_devices(jax.typeof(x))

    union = frozenset().union(*map(axes, jax.tree.leaves(tree)))
    return jax.tree.map(
        lambda x: jax.lax.pcast(x, tuple(union - axes(x)), to="varying") if union - axes(x) else x,
        tree,
    )


def _result_avals(*avals: Any, form: _Form) -> list[ShapedArray]:
    def aval(x: _Operand) -> ShapedArray:
        like = form.shapes[x.leaf] if x.slot == _OUTPUT else avals[x.leaf]
        skip = 0 if x.slot == _OUTPUT else sum(form.operands[x.leaf].levels)
        shape = form.axes(x) + like.shape[skip:]
        # Updating an operand's type keeps the mesh axes that it varies over.
        sharding = avals[0].sharding.update(spec=jax.sharding.PartitionSpec(*[None] * len(shape)))
        return avals[0].update(shape=shape, dtype=like.dtype, weak_type=False, sharding=sharding)

    return [aval(x) for x in form.results]


def _abstract_eval(*avals: Any, form: _Form) -> tuple[list[ShapedArray], frozenset[Any]]:
    effects = frozenset().union(*(function.effects for function in form.job.functions))
    return _result_avals(*avals, form=form), effects


def _batch(args: Sequence[Array], dims: Sequence[Any], *, form: _Form) -> tuple[Any, list[int]]:
    size = next(x.shape[d] for x, d in zip(args, dims, strict=True) if d is not None)
    args = [x if d is None else jnp.moveaxis(x, d, 0) for x, d in zip(args, dims, strict=True)]
    if any(d is not None for d in dims[: form.num_inputs]):
        shared = [i for i in form.own if dims[i] is None]
        args = [jax.lax.broadcast(x, (size,)) if i in shared else x for i, x in enumerate(args)]
        dims = [0 if i in shared else d for i, d in enumerate(dims)]
    if jax.export.is_symbolic_dim(size):
        return _in_chunks(args, dims, form, size), [0] * len(form.results)
    form = dataclasses.replace(
        form,
        sizes=(size, *form.sizes),
        operands=tuple(
            x._replace(levels=(d is not None, *x.levels))
            for x, d in zip(form.operands, dims, strict=True)
        ),
        results=tuple(x._replace(levels=(True, *x.levels)) for x in form.results),
    )
    return _job_p.bind(*args, form=form), [0] * len(form.results)


def _in_chunks(args: Sequence[Array], dims: Sequence[Any], form: _Form, size: Any) -> list[Array]:
    """Lanes need a number of members, which a program for `jax.export` may leave open."""
    axes = [None if d is None else 0 for d in dims]

    def chunk(ids: Array) -> list[Array]:
        own = [x if d is None else x[ids] for x, d in zip(args, dims, strict=True)]
        return _batch(own, axes, form=form)[0]

    count = (size + _CHUNK - 1) // _CHUNK
    ids = jnp.minimum(jnp.arange(count * _CHUNK), jnp.asarray(size) - 1).reshape(count, _CHUNK)
    rows, columns = jnp.divmod(jnp.arange(size), _CHUNK)
    return [x[rows, columns] for x in jax.lax.map(chunk, ids)]


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, form: _Form) -> tuple[Any, list[Any]]:
    moved = [
        (x, t)
        for x, t in zip(form.operands, tangents, strict=True)
        if type(t) is not ad.Zero and x.leaf < form.num_inputs
    ]
    num_results, summary = len(form.results), None
    if perturbed := tuple(x.leaf for x, _ in moved if x.slot == _POINT):
        form = dataclasses.replace(form, job=form.job.refined(perturbed))
    if form.order == 0:
        with _own_rules(form):
            shapes = form.job.result_shapes(form.treedef.unflatten(_one_member(form, args)))
        leaves, summary = tuple(jax.tree.leaves(shapes)), shapes[1]
        results = tuple(form.results[0]._replace(leaf=i) for i in range(len(leaves)))
        form = dataclasses.replace(form, shapes=leaves, results=results)
    out = _job_p.bind(*args, form=form)
    given = list(zip(form.operands, args, strict=True))
    if form.order == 0:
        # The summary joins p, so that derivative jobs can follow the one that gave the values.
        given += [
            (_Operand(_POINT, len(args) + i, x.levels), out[1 + i])
            for i, x in enumerate(form.results[1:])
        ]
        treedef = jax.tree.structure((form.treedef.unflatten(args), summary))
        form = dataclasses.replace(form, treedef=treedef, results=form.results[:1])
        out = out[:num_results]

    terms = []
    for slot in sorted({x.slot for x, _ in moved}):
        new_slot = form.order if slot == _POINT else slot
        kept = [(x, value) for x, value in given if x.slot != new_slot]
        kept += [(x._replace(slot=new_slot), t) for x, t in moved if x.slot == slot]
        terms.append(_bind_pairs(form, kept, form.results))
    total = [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]
    return out, total + [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in out[len(total) :]]


def _one_member(form: _Form, args: Sequence[Array]) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(jnp.shape(value)[sum(x.levels) :], jnp.result_type(value))
        for x, value in zip(form.operands, args, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *args: Any, form: _Form) -> list[Any]:
    pairs = list(zip(form.operands, args, strict=True))
    opened = tuple(x for x, value in pairs if ad.is_undefined_primal(value))
    kept = [(x, value) for x, value in pairs if x.slot != opened[0].slot]
    closing = [
        (x, c) for x, c in zip(form.results, cotangents, strict=True) if type(c) is not ad.Zero
    ]
    if not closing:
        return [None] * len(args)
    found = dict(zip(opened, _bind_pairs(form, kept + closing, opened), strict=True))
    return [found.get(x) for x in form.operands]


def _bind_pairs(
    form: _Form, pairs: list[tuple[_Operand, Array]], results: tuple[_Operand, ...]
) -> list[Array]:
    operands, args = zip(*pairs, strict=True)
    return _job_p.bind(*args, form=dataclasses.replace(form, operands=operands, results=results))


def _evaluate(*args: Array, form: _Form, on_cpu: bool) -> list[Array]:
    """Peel off the levels that vary only directions, and merge the rest."""
    if 0 in form.sizes:
        return [
            jnp.zeros(x.shape, x.dtype) for x in _result_avals(*map(jax.typeof, args), form=form)
        ]
    point = [x for x in form.operands if x.slot == _POINT]
    for level, size in enumerate(form.sizes):
        if not any(x.levels[level] for x in point):
            inner = functools.partial(_evaluate, form=_without(form, level), on_cpu=on_cpu)
            in_axes = [sum(x.levels[:level]) if x.levels[level] else None for x in form.operands]
            out = jax.vmap(inner, tuple(in_axes), axis_size=size)(*args)
            return [
                jnp.moveaxis(y, 0, sum(x.levels[:level])) if x.levels[level] else y.sum(0)
                for x, y in zip(form.results, out, strict=True)
            ]

    # A leaf of p varies between members if it, or any direction along it, does.
    varying = {x.leaf for x in form.operands + form.results if x.slot != _OUTPUT and any(x.levels)}

    def varies(x: _Operand) -> bool:
        return x.slot == _OUTPUT or x.leaf in varying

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
    form: _Form, members: Callable[[Sequence[Array]], Members[Any]], args: Sequence[Array]
) -> list[Array]:
    """The form itself, on one axis of members."""
    slots: dict[int, dict[int, Array]] = {}
    for x, value in zip(form.operands, args, strict=True):
        slots.setdefault(x.slot, {})[x.leaf] = value
    point = list(slots.pop(_POINT).values())
    if form.order == 0:
        return jax.tree.leaves(form.job.run(members(point)))

    cotangent = slots.pop(_OUTPUT, None)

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


def _without(form: _Form, level: int) -> _Form:
    def drop(xs: tuple[_Operand, ...]) -> tuple[_Operand, ...]:
        return tuple(x._replace(levels=x.levels[:level] + x.levels[level + 1 :]) for x in xs)

    sizes = form.sizes[:level] + form.sizes[level + 1 :]
    return dataclasses.replace(
        form, sizes=sizes, operands=drop(form.operands), results=drop(form.results)
    )


def _merge(form: _Form, x: _Operand, value: Array) -> Array:
    shape = value.shape[sum(x.levels) :]
    value = jnp.expand_dims(value, [i for i, has in enumerate(x.levels) if not has])
    return jnp.broadcast_to(value, form.sizes + shape).reshape(math.prod(form.sizes), *shape)


def _unmerge(form: _Form, x: _Operand, value: Array) -> Array:
    value = value.reshape(form.sizes + value.shape[1:])
    return value if all(x.levels) else value.sum([i for i, has in enumerate(x.levels) if not has])


@contextlib.contextmanager
def _own_rules(form: _Form) -> Iterator[None]:
    """The user's functions were traced earlier, under the user's own."""
    with (
        jax.enable_x64(form.has_x64),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
    ):
        yield


def _execute(*args: Array, form: _Form) -> list[Array]:
    """Outside any `jit`, as when JAX runs a program again to find a NaN."""
    with _own_rules(form), jax.debug_nans(False), jax.debug_infs(False):
        return jax.jit(functools.partial(_job_p.bind, form=form))(*args)


def _lowering(on_cpu: bool) -> Any:
    def lower(ctx: Any, *args: Any, form: _Form) -> Any:
        # A job never communicates, so it has no use for shard_map's record of what varies between
        # devices, which every loop inside would otherwise have to keep straight.
        def plain(avals: Sequence[Any]) -> list[ShapedArray]:
            return [ShapedArray(aval.shape, aval.dtype) for aval in avals]

        inner = ctx.replace(avals_in=plain(ctx.avals_in), avals_out=plain(ctx.avals_out))
        evaluate = functools.partial(_evaluate, form=form, on_cpu=on_cpu)
        if on_cpu:
            own = not any(function.has_large_products for function in form.job.functions)
            evaluate = functools.partial(in_kernels, evaluate, spells_products=own)
        with _own_rules(form):
            results = mlir.lower_fun(evaluate, multiple_results=True)(inner, *args)
        ctx.set_tokens_out(inner.tokens_out)
        return results

    return lower


_job_p.def_impl(_execute)
_job_p.def_effectful_abstract_eval(_abstract_eval)
batching.primitive_batchers[_job_p] = _batch
ad.primitive_jvps[_job_p] = _jvp
ad.primitive_transposes[_job_p] = _transpose
mlir.register_lowering(_job_p, _lowering(on_cpu=False))
mlir.register_lowering(_job_p, _lowering(on_cpu=True), platform="cpu")
