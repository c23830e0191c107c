"""The cache of compiled programs behind the entry points.

It holds the user's functions weakly, and drops a program with them. As in `jax.jit`, a plain
function is traced once. An object can change, so a call that involves one is traced every time, and
finds its program by what that trace contains.
"""

import collections
import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.sharding import AbstractMesh, Mesh
from jaxtyping import PyTree

from .contents import contents, described
from .jaxprs import apply, interpret

T = TypeVar("T")

_MOST_ENTRIES = 512
# For one object: so many of its states, shapes of input and configurations of JAX.
_MOST_TRACES = 16
_EQUINOX_ERROR = "_EquinoxRuntimeError: "


def cached_jit(fn: Callable[..., T], *, always_traces: bool = False) -> Callable[..., T]:
    """`jax.jit` in the arrays among the arguments.

    It compiles even under `disable_jit`, since a job is one operation. It also looks for no NaN or
    infinity, which pad many results.
    """
    entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()

    @functools.wraps(fn)
    def call(*args: Any) -> T:
        arrays, static = eqx.partition(args, eqx.is_array)
        leaves, treedef = jax.tree.flatten(static)
        key = treedef, *map(_key, leaves)
        entry = entries.pop(key, None) or _Entry(fn, key, entries)
        # A closure may hold a tracer, which JAX's own caches let go while it looks for leaks.
        if not jax.config.jax_check_tracer_leaks:  # pyright: ignore[reportAttributeAccessIssue]
            entries[entry.key] = entry
        if len(entries) > _MOST_ENTRIES:
            entries.popitem(last=False)
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
            if always_traces or any(map(_may_change, leaves)):
                return _finished(entry.traced_afresh(arrays, static))
            return _finished(functools.partial(entry.traced_once, arrays))

    return call


def with_floats_traced(call: Callable[[PyTree], T], args: PyTree) -> T:
    """`call(args)`, with Python's floats as arrays so that new values do not recompile.

    If that fails they are left as they are: a function may branch on one, as a dropout layer does.
    """
    if any(isinstance(x, float | complex) for x in jax.tree.leaves(args)):
        traced = jax.tree.map(
            lambda x: jnp.asarray(x) if isinstance(x, float | complex) else x, args
        )
        try:
            return call(traced)
        except (eqx.EquinoxRuntimeError, jax.errors.JaxRuntimeError):
            raise
        except Exception:
            pass
    return call(args)


@dataclasses.dataclass(frozen=True)
class _Identity:
    """Stands for an object, or for a method of it, which is a new object each time."""

    address: int
    method: Any
    find: Callable[[], Any] = dataclasses.field(compare=False)


def _key(leaf: Any) -> Hashable:
    if _is_value(leaf):
        return type(leaf), leaf
    owner, method = (leaf.__self__, leaf.__func__) if inspect.ismethod(leaf) else (leaf, None)
    try:
        return _Identity(id(owner), method, weakref.ref(owner))
    except TypeError:
        return _Identity(id(owner), method, lambda: owner)


def _is_value(leaf: Any) -> bool:
    """Whether it is hashed by what it holds, as a number, a string or a frozen record is."""
    # JAX hashes a mesh by its address, but reuses an equal mesh for as long as that one is alive.
    # So a key must keep its mesh alive, or the next call would bring a new one and compile again.
    if isinstance(leaf, Mesh | AbstractMesh):
        return True
    if inspect.isroutine(leaf) or type(leaf).__hash__ in (None, object.__hash__):
        return False
    try:
        hash(leaf)
    except TypeError:
        return False
    return True


def _may_change(leaf: Any) -> bool:
    if isinstance(leaf, functools.partial):
        return any(map(_may_change, jax.tree.leaves((leaf.func, leaf.args, leaf.keywords))))
    if hasattr(leaf, "__wrapped__") and not inspect.ismethod(leaf):
        return _may_change(leaf.__wrapped__)
    is_fixed = inspect.isfunction(leaf) or inspect.isbuiltin(leaf) or inspect.isclass(leaf)
    return not (is_fixed or eqx.is_array(leaf) or _is_value(leaf))


class _Program(NamedTuple):
    contents: Any
    run: Callable[[list[Any]], list[Any]]
    treedef: Any
    """Of its results."""


class _Entry:
    """The programs for one set of arguments that are not arrays."""

    def __init__(self, fn: Callable[..., Any], key: Any, entries: dict[Hashable, "_Entry"]) -> None:
        def run(arrays: PyTree) -> Any:
            leaves = (x.find() if isinstance(x, _Identity) else x[1] for x in key[1:])
            return _split(fn(*eqx.combine(arrays, key[0].unflatten(leaves))))

        run.__name__ = fn.__name__
        self.fn, self.key, self._once = fn, key, jax.jit(run)
        self._programs: collections.deque[_Program] = collections.deque(maxlen=_MOST_TRACES)
        finders = (x.find for x in key[1:] if isinstance(x, _Identity))
        self._watches = [
            weakref.ref(find(), lambda _: entries.pop(key, None))
            for find in finders
            if isinstance(find, weakref.ref)
        ]

    def traced_once(self, arrays: PyTree) -> Any:
        return _joined(self._once(arrays))

    def traced_afresh(self, arrays: PyTree, static: PyTree) -> Callable[[], Any]:
        """The call, ready to be made."""
        trace = jax.make_jaxpr(
            lambda x: _split(self.fn(*eqx.combine(x, static))), return_shape=True
        )
        closed, shapes = trace(arrays)
        treedef = jax.tree.structure(shapes)
        found = contents(closed, with_consts=False), described(treedef)
        # The old treedef holds the old traces, by which a dense solution finds its own programs.
        program = next((x for x in self._programs if x.contents == found), None)
        if program is None:
            self._programs.appendleft(program := _Program(found, _compiled(closed), treedef))
        inputs = [*closed.consts, *jax.tree.leaves(arrays)]
        return lambda: _joined(program.treedef.unflatten(program.run(inputs)))


def _compiled(closed: Any) -> Callable[[list[Any]], list[Any]]:
    """Of the consts and then the arguments."""
    jaxpr = closed.jaxpr
    return jax.jit(lambda inputs: interpret(jaxpr, inputs, apply, lambda literal: literal))


def _split(results: PyTree) -> tuple[PyTree, Any]:
    arrays, rest = eqx.partition(results, eqx.is_array)
    return arrays, _Static(*jax.tree.flatten(rest))


def _joined(results: tuple[PyTree, Any]) -> PyTree:
    return eqx.combine(results[0], results[1].treedef.unflatten(results[1].leaves))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Static:
    leaves: list[Any]
    treedef: Any


def _finished(call: Callable[[], T]) -> T:
    """Its results, or the error of an `equinox.error_if` as `equinox.filter_jit` raises it."""
    try:
        results = call()
        if not any(isinstance(x, Tracer) for x in jax.tree.leaves(results)):
            jax.block_until_ready(results)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if _EQUINOX_ERROR not in str(error):
            raise
        raise eqx.EquinoxRuntimeError(str(error).rpartition(_EQUINOX_ERROR)[2]) from None
    return results
