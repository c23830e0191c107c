"""`map_ensemble`: map a function over a batch of any size, in chunks and across devices.

`jax.vmap` needs work arrays for all members at once, and uses one device. Here the members are
padded to (devices) x (chunks per device) x (chunk size), with copies of the last member. Then
`shard_map` gives each device its part, `lax.map` goes through that part's chunks in turn, and
`jax.vmap` maps each chunk. The function need not be a solve: nothing here depends on the solvers,
except the warning about failed members.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._status import warn_on_failure
from .jit import cached_jit

# By default a device works on at most _CHUNK_SIZE members at once. That is enough that little time
# is lost while a chunk's last members finish. It also keeps the work arrays for orbits with a few
# outputs within some tens of megabytes.
_CHUNK_SIZE = 16_384
# With a progress bar, the default chunk size is at most members / (_PROGRESS_UPDATES * devices),
# so that the bar moves about _PROGRESS_UPDATES times or more.
_PROGRESS_UPDATES = 20


def map_ensemble(
    fn: Callable[[Any], PyTree],
    inputs: PyTree,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> PyTree:
    """Compute `jax.vmap(fn)(inputs)` in bounded memory, on several devices.

    One problem of the batch is called a member. The call works under `jit` and `grad`. Outside
    them, it warns if a solve or an integral among the results has failed.

    Args:
        fn: A function of one member's inputs.
        inputs: A PyTree whose arrays share a leading axis of members, of any length.
        chunk_size: The most members that a device works on at once.
        mesh: The devices to use, which may span processes. By default they are those of
            the current mesh, as set by `jax.set_mesh`, or else all the local devices.
        progress: Show a tqdm bar. This needs the `progress` extra, and is ignored under `jit`.

    Returns:
        The results of `fn`, with a leading axis of members on every array.
    """
    arrays, static = eqx.partition(inputs, eqx.is_array)
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise ValueError(
            f"inputs must be arrays with one leading axis in common; got shapes {shapes}."
        )
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive integer; got {chunk_size!r}.")
    if mesh is None:
        mesh = _default_mesh(arrays)
    elif not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh; got {mesh!r}.")

    size = shapes[0][0]
    # Under `jit`, even a sum of constants is a tracer.
    is_traced = any(isinstance(x, Tracer) for x in (jnp.add(0, 0), *jax.tree.leaves(arrays)))
    if jax.export.is_symbolic_dim(size):
        raise ValueError("map_ensemble needs the number of members. For a symbolic one, use vmap.")
    if progress and size and not is_traced:
        chunk_size = chunk_size or min(
            _CHUNK_SIZE, math.ceil(size / (_PROGRESS_UPDATES * mesh.size))
        )
        results = _with_progress(fn, arrays, static, size, int(chunk_size), mesh)
    else:
        results = _mapped(fn, arrays, static, size, int(chunk_size or _CHUNK_SIZE), mesh)

    for result in filter(_has_status, jax.tree.leaves(results, is_leaf=_has_status)):
        # If a result is spread over several processes, none of them can read all of it.
        if not isinstance(result.status, Tracer) and result.status.is_fully_addressable:
            warn_on_failure(result.status)
    return results


def _has_status(result: Any) -> bool:
    """Whether part of a PyTree is the result of a solve or an integral."""
    return hasattr(result, "raise_on_failure")


def _default_mesh(arrays: PyTree) -> Mesh:
    """The current mesh, or the mesh named in the inputs' types, or one of all local devices."""
    input_meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays)]
    explicit_meshes = [mesh for mesh in input_meshes if mesh.explicit_axes]
    for mesh in (jax.sharding.get_abstract_mesh(), *explicit_meshes):
        if not mesh.empty:
            return cast(Mesh, mesh)
    return Mesh(np.array(jax.local_devices()), ("members",), axis_types=(AxisType.Auto,))


@functools.partial(cached_jit, always_traces=True)
def _mapped(
    fn: Callable[[Any], PyTree],
    arrays: PyTree,
    static: PyTree,
    size: int,
    chunk_size: int,
    mesh: Mesh,
) -> PyTree:
    """The results for `size` members, whose inputs are split into arrays and other leaves."""
    over_chunk = jax.vmap(lambda member: fn(eqx.combine(member, static)))
    if not size:
        return over_chunk(arrays)
    # All chunks have one size, so that they share a program. It is the least that will do, so that
    # there is little padding.
    num_chunks = math.ceil(size / (mesh.size * chunk_size))
    chunk_size = math.ceil(size / (mesh.size * num_chunks))

    def on_device(arrays: PyTree) -> PyTree:
        chunks = jax.tree.map(lambda x: x.reshape(num_chunks, chunk_size, *x.shape[1:]), arrays)
        # Without `jax.checkpoint`, a gradient would store what the reverse pass needs for all the
        # chunks at once. With it, each chunk is computed again when its turn comes.
        body = jax.checkpoint(over_chunk, prevent_cse=False) if num_chunks > 1 else over_chunk
        results = lax.map(body, chunks)
        return jax.tree.map(lambda x: x.reshape(num_chunks * chunk_size, *x.shape[2:]), results)

    spec = PartitionSpec(mesh.axis_names)
    # With `check_vma`, each loop in `fn` would have to declare which of its values vary between
    # devices. Without it, `fn` may hold any loop that works under `vmap`.
    sharded = jax.shard_map(on_device, in_specs=spec, out_specs=spec, mesh=mesh, check_vma=False)
    if jax.device_count() == 1:
        sharded = on_device
    padded_size = mesh.size * num_chunks * chunk_size
    if padded_size == size:
        return sharded(_resharded(arrays, mesh, spec))
    results = sharded(_resharded(_take_members(arrays, 0, padded_size, mesh), mesh, spec))
    return _take_members(results, 0, size, mesh)


def _resharded(arrays: PyTree, mesh: Mesh, spec: PartitionSpec) -> PyTree:
    """The arrays, sharded by `spec` if the mesh has explicit axes. JAX does that itself if not."""
    if not mesh.explicit_axes or jax.device_count() == 1:
        return arrays
    return jax.sharding.reshard(arrays, NamedSharding(mesh, spec))


def _take_members(arrays: PyTree, start: int, length: int, mesh: Mesh) -> PyTree:
    """`length` members from the index `start`, padded with copies of the last member."""

    def take(x: Array) -> Array:
        part = x[start : start + length]
        filler = jnp.broadcast_to(x[-1:], (length - len(part), *x.shape[1:]))
        return jnp.concatenate([part, filler])

    return jax.tree.map(take, _resharded(arrays, mesh, PartitionSpec()))


def _with_progress(
    fn: Callable[[Any], PyTree],
    arrays: PyTree,
    static: PyTree,
    size: int,
    chunk_size: int,
    mesh: Mesh,
) -> PyTree:
    """The same as `_mapped`, but in a Python loop that updates a progress bar after each chunk."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: install the `progress` extra.") from error

    stride, parts = min(size, chunk_size * mesh.size), []
    with tqdm(total=size, unit="member") as bar:
        for start in range(0, size, stride):
            inputs = _take_members(arrays, start, stride, mesh)
            part = _mapped(fn, inputs, static, stride, chunk_size, mesh)
            parts.append(jax.block_until_ready(part))
            bar.update(min(stride, size - start))
    return _take_members(jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts), 0, size, mesh)
