"""Map a function over an ensemble of any size, in chunks and across devices."""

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

# Large enough that little is lost while a chunk's last members finish, and small enough to keep the
# work arrays of an orbit with a few outputs within some tens of megabytes.
_CHUNK_SIZE = 16_384
# With a progress bar, the default chunk is cut down to give about this many updates.
_UPDATES = 20


def map_ensemble(
    fn: Callable[[Any], PyTree],
    inputs: PyTree,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> PyTree:
    """Compute `jax.vmap(fn)(inputs)` in bounded memory, on several devices.

    It works under `jit` and `grad`.

    Args:
        fn: Takes one member's inputs.
        inputs: A PyTree whose arrays share a leading axis of members, of any length.
        chunk_size: The most members that a device works on at once.
        mesh: The devices to use, which may span processes. By default, those of the mesh in
            force, or else all the local ones.
        progress: Show a tqdm bar. This needs the `progress` extra, and is ignored under `jit`.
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
    is_staged = any(isinstance(x, Tracer) for x in (jnp.add(0, 0), *jax.tree.leaves(arrays)))
    if jax.export.is_symbolic_dim(size):
        raise ValueError("map_ensemble needs the number of members. For a symbolic one, use vmap.")
    if progress and size and not is_staged:
        chunk_size = chunk_size or min(_CHUNK_SIZE, math.ceil(size / (_UPDATES * mesh.size)))
        results = _with_progress(fn, arrays, static, size, int(chunk_size), mesh)
    else:
        results = _mapped(fn, arrays, static, size, int(chunk_size or _CHUNK_SIZE), mesh)

    for node in filter(_has_status, jax.tree.leaves(results, is_leaf=_has_status)):
        # No process can read the whole of a result that spans several.
        if not isinstance(node.status, Tracer) and node.status.is_fully_addressable:
            warn_on_failure(node.status)
    return results


def _has_status(node: Any) -> bool:
    return hasattr(node, "raise_on_failure")


def _default_mesh(arrays: PyTree) -> Mesh:
    """The mesh in force, or the one that the inputs' types name, or else all the local devices."""
    typed = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays)]
    for mesh in (jax.sharding.get_abstract_mesh(), *(mesh for mesh in typed if mesh.explicit_axes)):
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
    over_chunk = jax.vmap(lambda member: fn(eqx.combine(member, static)))
    if not size:
        return over_chunk(arrays)
    # Equal chunks need the least padding, and one compiled program.
    num_chunks = math.ceil(size / (mesh.size * chunk_size))
    chunk_size = math.ceil(size / (mesh.size * num_chunks))

    def on_device(arrays: PyTree) -> PyTree:
        chunks = jax.tree.map(lambda x: x.reshape(num_chunks, chunk_size, *x.shape[1:]), arrays)
        # A gradient would otherwise hold what every chunk keeps for its backward pass.
        results = lax.map(
            jax.checkpoint(over_chunk, prevent_cse=False) if num_chunks > 1 else over_chunk, chunks
        )
        return jax.tree.map(lambda x: x.reshape(num_chunks * chunk_size, *x.shape[2:]), results)

    spec = PartitionSpec(mesh.axis_names)
    # Unchecked, so that `fn` may hold any loop that works under vmap.
    sharded = jax.shard_map(on_device, in_specs=spec, out_specs=spec, mesh=mesh, check_vma=False)
    if jax.device_count() == 1:
        sharded = on_device
    length = mesh.size * num_chunks * chunk_size
    if length == size:
        return sharded(_lay_out(arrays, mesh, spec))
    results = sharded(_lay_out(_stretch(arrays, 0, length, mesh), mesh, spec))
    return _stretch(results, 0, size, mesh)


def _lay_out(arrays: PyTree, mesh: Mesh, spec: PartitionSpec) -> PyTree:
    """On a mesh with explicit axes, JAX moves no data unless told to."""
    if not mesh.explicit_axes or jax.device_count() == 1:
        return arrays
    return jax.sharding.reshard(arrays, NamedSharding(mesh, spec))


def _stretch(arrays: PyTree, start: int, length: int, mesh: Mesh) -> PyTree:
    """`length` members from `start`, repeating the last one where they run out."""

    def stretch(x: Array) -> Array:
        part = x[start : start + length]
        filler = jnp.broadcast_to(x[-1:], (length - len(part), *x.shape[1:]))
        return jnp.concatenate([part, filler])

    return jax.tree.map(stretch, _lay_out(arrays, mesh, PartitionSpec()))


def _with_progress(
    fn: Callable[[Any], PyTree],
    arrays: PyTree,
    static: PyTree,
    size: int,
    chunk_size: int,
    mesh: Mesh,
) -> PyTree:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: install the `progress` extra.") from error

    stride, parts = min(size, chunk_size * mesh.size), []
    with tqdm(total=size, unit="member") as bar:
        for start in range(0, size, stride):
            part = _mapped(
                fn, _stretch(arrays, start, stride, mesh), static, stride, chunk_size, mesh
            )
            parts.append(jax.block_until_ready(part))
            bar.update(min(stride, size - start))
    return _stretch(jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts), 0, size, mesh)
