"""Give a calculation that is made of while loops every mode and order of derivative, and batching.

An adaptive solver loops a number of times that is known only at run time. JAX cannot reverse such a
loop, and its `vmap` makes every member wait for the slowest. `jax.custom_vjp` would allow reverse
mode but forbid forward mode, and `jax.custom_jvp` alone cannot be given a reverse pass. So the
whole calculation, called a *job*, is presented to JAX as one new primitive with rules of its own.
The job's loops are traced only at *lowering*, when JAX translates the program for XLA. By then
every `grad`, `jvp` and `vmap` that the user applied is known.

What a job supplies
-------------------
A job maps inputs p, a PyTree, to a vector F(p) and a *summary*, which has no derivative. The
summary holds such things as the status and the mesh that was chosen. There are three calculations,
each for a whole batch of members. `Job` and `DifferentiableJob` give the details.

    run(p)                   F(p) and the summary. JAX never differentiates this.
    forward_mode(p, summary)
                             F(p) again, as code whose JVPs are the derivatives that are wanted.
    reverse_mode(p, summary, c)
                             The vector-Jacobian product c . DF(p), as code that also has JVPs.

JAX can take the JVP of a while loop, to any order. So all three may loop as they please.

How every derivative follows
----------------------------
A derivative of order k is the multilinear form

    c . D^k F(p)[v_1, ..., v_k]

with one of its *slots* c, v_1, ..., v_k left open, and vectors given for the rest.

- With c open, the result is D^k F(p)[v_1, ..., v_k]. That is k nested JVPs of `forward_mode`.
- With some v_i open, the result is a covector. D^k F is symmetric, so the open slot can be taken
  first, and the result is k - 1 nested JVPs of `reverse_mode`, in the other directions v_j.

The primitive computes any such form, and its option `Form` says which. JAX builds all of its
differentiation from two rules, and each rule turns a form into other forms:

- The *JVP rule*. A tangent of p fills a new slot v_(k+1). A tangent of the vector in a slot takes
  the place of that vector, because the form is linear in it.
- The *transpose rule*, which turns a JVP into reverse mode. The cotangent fills the slot that was
  open, and the slot that is being transposed is opened.

For example, `jax.grad` first applies the JVP rule, which gives DF[v_1] with c open. It transposes
that to c . DF with v_1 open, which is `reverse_mode`. `jax.hessian` then applies the JVP rule
again, which gives c . D^2 F[v_1, v_2] with v_1 open. That is one JVP of `reverse_mode`.

Batching
--------
The rule for `vmap` only records which operands have gained an axis. At lowering, all the vmaps
that vary p are merged into one axis of members, which the job schedules as it likes. A vmap that
varies only the vectors in the slots, as that of `jax.jacfwd` does, becomes a plain `jax.vmap` of
`forward_mode` or `reverse_mode`. So all of its directions share one mesh.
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

from .checks import audits, keep_alive
from .function import Function
from .jaxprs import needs_x64, restricted, varies_between_devices
from .kernels import in_kernels
from .lanes import Members

# A batch whose size is symbolic, under `jax.export`, is run _SYMBOLIC_CHUNK members at a time. That
# is enough to fill the lanes a few times over, and the last chunk needs little padding.
_SYMBOLIC_CHUNK = 128


class Job(Protocol):
    """A calculation on a batch of members. It is hashable, and every traced array is an input."""

    @property
    def functions(self) -> tuple[Function, ...]:
        """The user's functions that the job calls."""
        ...

    def result_shapes(self, inputs: Any, /) -> PyTree:
        """The shapes and dtypes of one member's result, given those of one member's inputs."""
        ...

    def run(self, members: Members[Any], /) -> PyTree:
        """The results, each with a leading axis of members."""
        ...


class DifferentiableJob(Job, Protocol):
    """A job whose result is a pair: one array F(p), and a summary that has no derivative.

    The members that `forward_mode` and `reverse_mode` receive are pairs too: the inputs p, and the
    summary that `run` gave for them. JAX must be able to take JVPs of both methods in p.
    """

    def for_derivative(self, perturbed: tuple[int, ...], /) -> "DifferentiableJob":
        """The job to use once one more derivative is taken, in the leaves of p with these indices.

        It replaces this job, for values as well as derivatives. So its `run` can choose a mesh on
        which the derivatives are accurate too. Its summary may have more leaves, at the end, which
        reach `forward_mode` and `reverse_mode` but not the caller of `bind`.
        """
        ...

    def forward_mode(self, members: Members[Any], /) -> Array:
        """F(p) for each member, computed so that its JVPs are accurate too."""
        ...

    def reverse_mode(
        self, members: Members[Any], wanted: tuple[int, ...], cotangent: Array, /
    ) -> list[Array]:
        """The transpose of the JVP of `forward_mode`: a cotangent for each leaf of p in `wanted`.

        `cotangent` has a leading axis of members. So has the result for a leaf that varies between
        members, whereas the result for a shared leaf is summed over them.
        """
        ...


def bind(job: Job, inputs: PyTree, always_mapped: tuple[int, ...] = ()) -> Any:
    """The job's result for one member, as an operation that JAX can batch and differentiate.

    Args:
        job: The calculation. Unless it is a `DifferentiableJob`, stop the gradient of the inputs.
        inputs: The PyTree p for one member.
        always_mapped: The indices of leaves of p that get an axis of members whenever any leaf
            does. Calls that differ only in whether those leaves are batched then make the same
            program, which is traced and compiled once.
    """
    flags = []
    for audit in audits(job, inputs):
        failure = _bind_job(audit, jax.lax.stop_gradient(inputs))
        inputs, new_flags = audit.report(failure, inputs)
        flags += new_flags
    (first, *rest), treedef = jax.tree.flatten(_bind_job(job, inputs, always_mapped))
    return treedef.unflatten([functools.reduce(keep_alive, flags, first), *rest])


def vary_together(tree: PyTree) -> PyTree:
    """The tree, with every leaf marked as varying along each mesh axis along which any leaf does.

    This matters only inside `shard_map`, where a value's type says whether it varies between
    devices. With one such type for all inputs, every result can have that type too. JAX then sums
    the cotangent of a replicated input over the devices by itself.
    """

    def axes(x: Array) -> frozenset[Any]:
        return varies_between_devices(jax.typeof(x))

    all_axes = frozenset().union(*map(axes, jax.tree.leaves(tree)))

    def marked(x: Array) -> Array:
        missing = all_axes - axes(x)
        return jax.lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(marked, tree)


# ---- The primitive and its options ----

_job_p = Primitive("gpbs_job")
_job_p.multiple_results = True

# The slots of the directions v_1, v_2, ... are numbered 0, 1, ... These two numbers stand for the
# point p, and for the slot c, which also takes the results of `run`.
_POINT, _OUTPUT = -2, -1


class _Role(NamedTuple):
    """What one operand or result of the primitive stands for."""

    slot: int
    """`_POINT`, `_OUTPUT`, or the number of a direction."""
    leaf: int
    """The index of a leaf of the job's result if the slot is `_OUTPUT`, and otherwise of p.
    A direction has an array only for those leaves of p in which it is not zero."""
    is_mapped: tuple[bool, ...]
    """For each vmap, outermost first, whether the array has a leading axis for it. A result is
    summed over the vmaps for which it has no axis."""

    @property
    def num_axes(self) -> int:
        """The number of leading axes that vmaps have given the array."""
        return sum(self.is_mapped)


@dataclasses.dataclass(frozen=True)
class Form:
    """The static description of one use of the primitive: which derivative, under which vmaps."""

    job: Any
    treedef: Any
    """The structure of the point: p, or in a derivative the pair (p, summary)."""
    num_inputs: int
    """The number of leaves in p. Any later leaves of the point are those of the summary."""
    result_shapes: tuple[jax.ShapeDtypeStruct, ...]
    """The shapes of one member's results from `run`."""
    vmap_sizes: tuple[int, ...]
    """The size of each vmap that has been applied, outermost first."""
    operands: tuple[_Role, ...]
    """The roles of the operands. The leaves of the point come first, in order."""
    results: tuple[_Role, ...]
    """The roles of the results. All are in the same slot, which is the open one."""
    has_x64: bool
    """Whether 64-bit types were needed in `bind`. By the time of lowering, a user's
    `with jax.enable_x64()` may have ended."""
    always_mapped: tuple[int, ...]
    """The leaves of p that get an axis from each vmap that varies any leaf of p."""

    @property
    def order(self) -> int:
        """The order k of the derivative. It is zero for the job's own results."""
        return len({x.slot for x in self.operands + self.results} - {_POINT, _OUTPUT})

    def __repr__(self) -> str:
        return f"{type(self.job).__name__}(order={self.order}, vmap={self.vmap_sizes})"


def _bind_job(job: Job, inputs: PyTree, always_mapped: tuple[int, ...] = ()) -> Any:
    """The result of the form of order zero, under no vmap."""
    leaves, treedef = jax.tree.flatten(inputs)
    shapes, result_treedef = jax.tree.flatten(job.result_shapes(inputs))
    form = Form(
        job=job,
        treedef=treedef,
        num_inputs=len(leaves),
        result_shapes=tuple(shapes),
        vmap_sizes=(),
        operands=tuple(_Role(_POINT, i, ()) for i in range(len(leaves))),
        results=tuple(_Role(_OUTPUT, i, ()) for i in range(len(shapes))),
        has_x64=any(needs_x64(function.jaxpr) for function in job.functions),
        always_mapped=always_mapped,
    )
    return result_treedef.unflatten(_job_p.bind(*vary_together(leaves), form=form))


def _bind_form(
    form: Form, operands: list[tuple[_Role, Array]], results: tuple[_Role, ...]
) -> list[Array]:
    """The results of a form like this one, but with other operands and results."""
    roles, args = zip(*operands, strict=True)
    return _job_p.bind(*args, form=dataclasses.replace(form, operands=roles, results=results))


def _result_avals(avals: Sequence[Any], form: Form) -> list[ShapedArray]:
    """The types of the primitive's results, given the types of its operands."""

    def result_aval(role: _Role) -> ShapedArray:
        if role.slot == _OUTPUT:
            like = form.result_shapes[role.leaf]
            member_shape = like.shape
        else:
            like = avals[role.leaf]
            member_shape = like.shape[form.operands[role.leaf].num_axes :]
        pairs = zip(form.vmap_sizes, role.is_mapped, strict=True)
        shape = (*(size for size, is_mapped in pairs if is_mapped), *member_shape)
        # The type is made from that of an operand, so that it varies along the same mesh axes.
        sharding = avals[0].sharding.update(spec=jax.sharding.PartitionSpec(*[None] * len(shape)))
        return avals[0].update(shape=shape, dtype=like.dtype, weak_type=False, sharding=sharding)

    return [result_aval(role) for role in form.results]


def _abstract_eval(*avals: Any, form: Form) -> tuple[list[ShapedArray], frozenset[Any]]:
    """The rule for tracing: the types of the results, and the effects of the user's functions."""
    effects = frozenset().union(*(function.effects for function in form.job.functions))
    return _result_avals(avals, form), effects


# ---- The rules for derivatives ----


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, form: Form) -> tuple[Any, list[Any]]:
    """The results and their tangents. The tangents are a sum with one form for each varied slot."""
    varied = [
        (role, tangent)
        for role, tangent in zip(form.operands, tangents, strict=True)
        if type(tangent) is not ad.Zero and role.leaf < form.num_inputs
    ]
    perturbed = tuple(role.leaf for role, _ in varied if role.slot == _POINT)
    if perturbed:
        form = dataclasses.replace(form, job=form.job.for_derivative(perturbed))
    if form.order == 0:
        results, form, operands = _run_for_derivative(args, form)
    else:
        results = _job_p.bind(*args, form=form)
        operands = list(zip(form.operands, args, strict=True))

    terms = []
    for slot in sorted({role.slot for role, _ in varied}):
        # A tangent of p goes into a new slot. Any other tangent replaces the vector in its slot.
        target = form.order if slot == _POINT else slot
        others = [(role, x) for role, x in operands if role.slot != target]
        filling = [(role._replace(slot=target), x) for role, x in varied if role.slot == slot]
        terms.append(_bind_form(form, others + filling, form.results))
    total = [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]
    # The remaining results are the summary.
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results[len(total) :]]
    return results, total + zeros


def _run_for_derivative(
    args: Sequence[Array], form: Form
) -> tuple[list[Array], Form, list[tuple[_Role, Array]]]:
    """Run a job whose first derivative is being taken, and add its summary to the point.

    Returns the results that the caller expects, and the form and operands from which derivatives
    are to be made. That form has the point (p, summary), and F as its only result.
    """
    operands, num_expected = list(zip(form.operands, args, strict=True)), len(form.results)
    one_member = form.treedef.unflatten(
        jax.ShapeDtypeStruct(jnp.shape(x)[role.num_axes :], jnp.result_type(x))
        for role, x in operands
    )
    # The job has just been replaced, and the new job's summary may have more leaves.
    with _standard_configuration(form):
        value_shape, summary_shapes = form.job.result_shapes(one_member)
    shapes = (value_shape, *jax.tree.leaves(summary_shapes))
    value_role = form.results[0]
    roles = tuple(value_role._replace(leaf=i) for i in range(len(shapes)))
    form = dataclasses.replace(form, result_shapes=shapes, results=roles)
    value, *summary = _job_p.bind(*args, form=form)

    for i, x in enumerate(summary, start=len(args)):
        operands.append((_Role(_POINT, i, value_role.is_mapped), x))
    treedef = jax.tree.structure((one_member, summary_shapes))
    form = dataclasses.replace(form, treedef=treedef, results=(value_role,))
    return [value, *summary][:num_expected], form, operands


def _transpose(cotangents: Sequence[Any], *args: Any, form: Form) -> list[Any]:
    """The cotangents of the operands in one slot, which JAX passes as undefined, and else None."""
    operands = list(zip(form.operands, args, strict=True))
    opened = tuple(role for role, x in operands if ad.is_undefined_primal(x))
    others = [(role, x) for role, x in operands if role.slot != opened[0].slot]
    filling = [
        (role, x)
        for role, x in zip(form.results, cotangents, strict=True)
        if type(x) is not ad.Zero
    ]
    if not filling:
        return [None] * len(args)
    results = dict(zip(opened, _bind_form(form, others + filling, opened), strict=True))
    return [results.get(role) for role in form.operands]


# ---- The rule for vmap ----


def _batch(args: Sequence[Array], axes: Sequence[Any], *, form: Form) -> tuple[Any, list[int]]:
    """The results under one more vmap, and their mapped axes. `axes` has None for no axis."""
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    is_mapped = [axis is not None for axis in axes]
    args = [x if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(args, axes, strict=True)]
    if any(is_mapped[: form.num_inputs]):
        for i in sorted(form.always_mapped):
            if not is_mapped[i]:
                args[i], is_mapped[i] = jax.lax.broadcast(args[i], (size,)), True
    bind_mapped = _bind_in_chunks if jax.export.is_symbolic_dim(size) else _bind_mapped
    return bind_mapped(args, is_mapped, size, form), [0] * len(form.results)


def _bind_mapped(args: list[Array], is_mapped: list[bool], size: Any, form: Form) -> list[Array]:
    """The results of the form under one more vmap, whose axis is first in the flagged operands."""
    operands = tuple(
        role._replace(is_mapped=(flag, *role.is_mapped))
        for role, flag in zip(form.operands, is_mapped, strict=True)
    )
    results = tuple(role._replace(is_mapped=(True, *role.is_mapped)) for role in form.results)
    sizes = (size, *form.vmap_sizes)
    form = dataclasses.replace(form, vmap_sizes=sizes, operands=operands, results=results)
    return _job_p.bind(*args, form=form)


def _bind_in_chunks(args: list[Array], is_mapped: list[bool], size: Any, form: Form) -> list[Array]:
    """The same as `_bind_mapped`, for a symbolic size. A job needs a definite number of members."""

    def run_chunk(indices: Array) -> list[Array]:
        chunk = [x[indices] if flag else x for x, flag in zip(args, is_mapped, strict=True)]
        return _bind_mapped(chunk, is_mapped, _SYMBOLIC_CHUNK, form)

    # The last chunk is padded with copies of the last member.
    num_chunks = (size + _SYMBOLIC_CHUNK - 1) // _SYMBOLIC_CHUNK
    indices = jnp.minimum(jnp.arange(num_chunks * _SYMBOLIC_CHUNK), jnp.asarray(size) - 1)
    indices = indices.reshape(num_chunks, _SYMBOLIC_CHUNK)
    chunks, positions = jnp.divmod(jnp.arange(size), _SYMBOLIC_CHUNK)
    return [x[chunks, positions] for x in jax.lax.map(run_chunk, indices)]


# ---- Lowering: from a form to calls of the job ----


def _evaluate(*args: Array, form: Form, on_cpu: bool) -> list[Array]:
    """The primitive's results, computed in plain JAX."""
    if 0 in form.vmap_sizes:
        avals = _result_avals([jax.typeof(x) for x in args], form)
        return [jnp.zeros(x.shape, x.dtype) for x in avals]
    point = [role for role in form.operands if role.slot == _POINT]
    for i in range(len(form.vmap_sizes)):
        if not any(role.is_mapped[i] for role in point):
            return _evaluate_by_vmap(args, form, on_cpu, i)

    # Every vmap that remains varies the point, and they are merged into one axis of members. A leaf
    # of the point gets that axis if the leaf is mapped, or if any direction is mapped in that leaf.
    roles = form.operands + form.results
    varying_leaves = {role.leaf for role in roles if role.slot != _OUTPUT and role.num_axes}

    def varies(role: _Role) -> bool:
        return role.slot == _OUTPUT or role.leaf in varying_leaves

    def as_members(leaves: Sequence[Array]) -> Members[Any]:
        flags = tuple(map(varies, point))
        return Members(form.treedef.unflatten(leaves), flags, math.prod(form.vmap_sizes), on_cpu)

    merged = [
        _merge_axes(x, role, form.vmap_sizes) if varies(role) else x
        for role, x in zip(form.operands, args, strict=True)
    ]
    return [
        _restore_axes(x, role, form.vmap_sizes) if varies(role) else x
        for role, x in zip(form.results, _call_job(merged, form, as_members), strict=True)
    ]


def _evaluate_by_vmap(args: Sequence[Array], form: Form, on_cpu: bool, i: int) -> list[Array]:
    """The primitive's results, with `jax.vmap` for the i-th vmap, which does not vary the point."""

    def without_entry(entries: tuple[Any, ...]) -> tuple[Any, ...]:
        return entries[:i] + entries[i + 1 :]

    def without_vmap(roles: tuple[_Role, ...]) -> tuple[_Role, ...]:
        return tuple(role._replace(is_mapped=without_entry(role.is_mapped)) for role in roles)

    def axis(role: _Role) -> int:
        return sum(role.is_mapped[:i])

    inner_form = dataclasses.replace(
        form,
        vmap_sizes=without_entry(form.vmap_sizes),
        operands=without_vmap(form.operands),
        results=without_vmap(form.results),
    )
    inner = functools.partial(_evaluate, form=inner_form, on_cpu=on_cpu)
    in_axes = tuple(axis(role) if role.is_mapped[i] else None for role in form.operands)
    results = jax.vmap(inner, in_axes, axis_size=form.vmap_sizes[i])(*args)
    return [
        jnp.moveaxis(x, 0, axis(role)) if role.is_mapped[i] else x.sum(0)
        for role, x in zip(form.results, results, strict=True)
    ]


def _merge_axes(x: Array, role: _Role, vmap_sizes: tuple[int, ...]) -> Array:
    """An operand, broadcast along every vmap, with the axes of the vmaps merged into one."""
    shape = x.shape[role.num_axes :]
    x = jnp.expand_dims(x, [i for i, flag in enumerate(role.is_mapped) if not flag])
    return jnp.broadcast_to(x, vmap_sizes + shape).reshape(math.prod(vmap_sizes), *shape)


def _restore_axes(x: Array, role: _Role, vmap_sizes: tuple[int, ...]) -> Array:
    """The transpose of `_merge_axes`: a result is summed over the vmaps that it has no axis for."""
    x = x.reshape(vmap_sizes + x.shape[1:])
    unmapped = [i for i, flag in enumerate(role.is_mapped) if not flag]
    return x.sum(unmapped) if unmapped else x


def _call_job(
    args: Sequence[Array], form: Form, as_members: Callable[[Sequence[Array]], Members[Any]]
) -> list[Array]:
    """The form on one axis of members: `run`, or nested JVPs of one of the two modes."""
    slots: dict[int, dict[int, Array]] = {}
    for role, x in zip(form.operands, args, strict=True):
        slots.setdefault(role.slot, {})[role.leaf] = x
    point = list(slots.pop(_POINT).values())
    if form.order == 0:
        return jax.tree.leaves(form.job.run(as_members(point)))
    cotangent = slots.pop(_OUTPUT, None)

    def forward_or_backward(point: list[Array]) -> list[Array]:
        if cotangent is None:
            return [form.job.forward_mode(as_members(point))]
        wanted = tuple(role.leaf for role in form.results)
        return form.job.reverse_mode(as_members(point), wanted, cotangent[0])

    derivative = forward_or_backward
    for direction in slots.values():
        derivative = functools.partial(_directional_derivative, derivative, direction)
    return derivative(point)


def _directional_derivative(
    fn: Callable[[list[Array]], list[Array]], direction: dict[int, Array], point: list[Array]
) -> list[Array]:
    """The JVP of `fn` at a point, in a direction that is given for some of the point's leaves."""
    varied = {i: point[i] for i in direction}
    _, tangent = jax.jvp(restricted(fn, point), (varied,), (direction,))
    return tangent


@contextlib.contextmanager
def _standard_configuration(form: Form) -> Iterator[None]:
    """The configuration of JAX under which a job is traced, whatever the user has set.

    The user's own functions were traced earlier, under the user's configuration.
    """
    with (
        jax.enable_x64(form.has_x64),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
    ):
        yield


def _execute(*args: Array, form: Form) -> list[Array]:
    """The rule for a call outside any `jit`, as when JAX runs a program again to find a NaN."""
    with _standard_configuration(form), jax.debug_nans(False), jax.debug_infs(False):
        return jax.jit(functools.partial(_job_p.bind, form=form))(*args)


def _lowering(on_cpu: bool) -> Any:
    """The rule that traces the job and translates it for XLA, on a CPU or on an accelerator."""

    def without_devices(avals: Sequence[Any]) -> list[ShapedArray]:
        return [ShapedArray(aval.shape, aval.dtype) for aval in avals]

    def lower(context: Any, *args: Any, form: Form) -> Any:
        # A job never communicates between devices. So it is traced without `shard_map`'s record of
        # what varies between them, which each of its loops would have to keep consistent.
        inner = context.replace(
            avals_in=without_devices(context.avals_in), avals_out=without_devices(context.avals_out)
        )
        run = functools.partial(_evaluate, form=form, on_cpu=on_cpu)
        if on_cpu:
            only_small = not any(function.has_large_products for function in form.job.functions)
            run = functools.partial(in_kernels, run, spells_products=only_small)
        with _standard_configuration(form):
            results = mlir.lower_fun(run, multiple_results=True)(inner, *args)
        # Tokens keep ordered effects, such as a user's printing, in order.
        context.set_tokens_out(inner.tokens_out)
        return results

    return lower


_job_p.def_impl(_execute)
_job_p.def_effectful_abstract_eval(_abstract_eval)
batching.primitive_batchers[_job_p] = _batch
ad.primitive_jvps[_job_p] = _jvp
ad.primitive_transposes[_job_p] = _transpose
mlir.register_lowering(_job_p, _lowering(on_cpu=False))
mlir.register_lowering(_job_p, _lowering(on_cpu=True), platform="cpu")
