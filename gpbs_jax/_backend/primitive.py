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
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .audit import audits, outlive
from .form import OUTPUT, POINT, Form, Job, Operand, evaluate, result_avals
from .jaxprs import needs_x64, varies_between_devices
from .kernels import in_kernels

# Members in each part of a batch of unknown size: a few turns of the lanes, and little padding.
_CHUNK = 128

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
    operands = tuple(Operand(POINT, i, ()) for i in range(len(leaves)))
    results = tuple(Operand(OUTPUT, i, ()) for i in range(len(shapes)))
    has_x64 = any(needs_x64(function.jaxpr) for function in job.functions)
    form = Form(job, treedef, len(leaves), tuple(shapes), (), operands, results, has_x64, own)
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


def _abstract_eval(*avals: Any, form: Form) -> tuple[list[ShapedArray], frozenset[Any]]:
    effects = frozenset().union(*(function.effects for function in form.job.functions))
    return result_avals(*avals, form=form), effects


def _batch(args: Sequence[Array], dims: Sequence[Any], *, form: Form) -> tuple[Any, list[int]]:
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


def _in_chunks(args: Sequence[Array], dims: Sequence[Any], form: Form, size: Any) -> list[Array]:
    """Lanes need a number of members, which a program for `jax.export` may leave open."""
    axes = [None if d is None else 0 for d in dims]

    def chunk(ids: Array) -> list[Array]:
        own = [x if d is None else x[ids] for x, d in zip(args, dims, strict=True)]
        return _batch(own, axes, form=form)[0]

    count = (size + _CHUNK - 1) // _CHUNK
    ids = jnp.minimum(jnp.arange(count * _CHUNK), jnp.asarray(size) - 1).reshape(count, _CHUNK)
    rows, columns = jnp.divmod(jnp.arange(size), _CHUNK)
    return [x[rows, columns] for x in jax.lax.map(chunk, ids)]


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, form: Form) -> tuple[Any, list[Any]]:
    moved = [
        (x, t)
        for x, t in zip(form.operands, tangents, strict=True)
        if type(t) is not ad.Zero and x.leaf < form.num_inputs
    ]
    num_results, summary = len(form.results), None
    if perturbed := tuple(x.leaf for x, _ in moved if x.slot == POINT):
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
            (Operand(POINT, len(args) + i, x.levels), out[1 + i])
            for i, x in enumerate(form.results[1:])
        ]
        treedef = jax.tree.structure((form.treedef.unflatten(args), summary))
        form = dataclasses.replace(form, treedef=treedef, results=form.results[:1])
        out = out[:num_results]

    terms = []
    for slot in sorted({x.slot for x, _ in moved}):
        new_slot = form.order if slot == POINT else slot
        kept = [(x, value) for x, value in given if x.slot != new_slot]
        kept += [(x._replace(slot=new_slot), t) for x, t in moved if x.slot == slot]
        terms.append(_bind_pairs(form, kept, form.results))
    total = [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]
    return out, total + [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in out[len(total) :]]


def _one_member(form: Form, args: Sequence[Array]) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(jnp.shape(value)[sum(x.levels) :], jnp.result_type(value))
        for x, value in zip(form.operands, args, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *args: Any, form: Form) -> list[Any]:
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
    form: Form, pairs: list[tuple[Operand, Array]], results: tuple[Operand, ...]
) -> list[Array]:
    operands, args = zip(*pairs, strict=True)
    return _job_p.bind(*args, form=dataclasses.replace(form, operands=operands, results=results))


@contextlib.contextmanager
def _own_rules(form: Form) -> Iterator[None]:
    """The user's functions were traced earlier, under the user's own."""
    with (
        jax.enable_x64(form.has_x64),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
    ):
        yield


def _execute(*args: Array, form: Form) -> list[Array]:
    """Outside any `jit`, as when JAX runs a program again to find a NaN."""
    with _own_rules(form), jax.debug_nans(False), jax.debug_infs(False):
        return jax.jit(functools.partial(_job_p.bind, form=form))(*args)


def _lowering(on_cpu: bool) -> Any:
    def lower(ctx: Any, *args: Any, form: Form) -> Any:
        # A job never communicates, so it has no use for shard_map's record of what varies between
        # devices, which every loop inside would otherwise have to keep straight.
        def plain(avals: Sequence[Any]) -> list[ShapedArray]:
            return [ShapedArray(aval.shape, aval.dtype) for aval in avals]

        inner = ctx.replace(avals_in=plain(ctx.avals_in), avals_out=plain(ctx.avals_out))
        run = functools.partial(evaluate, form=form, on_cpu=on_cpu)
        if on_cpu:
            own = not any(function.has_large_products for function in form.job.functions)
            run = functools.partial(in_kernels, run, spells_products=own)
        with _own_rules(form):
            results = mlir.lower_fun(run, multiple_results=True)(inner, *args)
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
