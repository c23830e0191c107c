"""The cache of compiled programs behind `solve`, `integrate` and the other entry points.

A second call with the same functions should compile nothing, even outside the user's own `jax.jit`.
`jax.jit` with static arguments would do that, but with two faults, which `cached_jit` avoids:

- It would keep the user's functions alive, with every array that they close over. Here they are
  held by weak references, and a program is dropped when one of its functions is.
- It would not notice a change to an object, such as `model.rate = 2` between two calls that pass
  `model.field`. Here a call that involves such an object is traced every time. If the new jaxpr has
  the same *fingerprint* as an earlier one, the earlier compiled program is used.

A plain function is traced only once, as it is under `jax.jit`.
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
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal
from jax.sharding import AbstractMesh, Mesh
from jaxtyping import PyTree

from .jaxprs import apply, interpret, restricted

T = TypeVar("T")

# To bound its memory, an entry point remembers at most _MOST_ENTRIES sets of static arguments, and
# drops the least recently used.
_MOST_ENTRIES = 512
# For one set that includes a mutable object, it keeps the last _MOST_PROGRAMS programs. They differ
# in the object's state, the shapes of the inputs or the configuration of JAX.
_MOST_PROGRAMS = 16
# The text that precedes the message of an `equinox.error_if` in the error that JAX raises.
_EQUINOX_ERROR = "_EquinoxRuntimeError: "
_PACKAGE = __name__.partition(".")[0]


def cached_jit(fn: Callable[..., T], *, always_traces: bool = False) -> Callable[..., T]:
    """`fn`, compiled. The arrays among its arguments are traced, and all other leaves are static.

    It is compiled even under `jax.disable_jit`, because a solve is one operation to JAX. The checks
    of `jax.debug_nans` and `jax.debug_infs` are off, because many results are padded with NaN or
    infinity. With `always_traces`, even plain functions are traced again at every call.
    """
    entries: collections.OrderedDict[_Key, _Entry] = collections.OrderedDict()

    @functools.wraps(fn)
    def call(*args: Any) -> T:
        arrays, static = eqx.partition(args, eqx.is_array)
        leaves, treedef = jax.tree.flatten(static)
        key = _Key(treedef, tuple(map(_leaf_key, leaves)))
        # Taking the entry out and putting it back makes it the most recently used.
        entry = entries.pop(key, None) or _Entry(fn, key, entries)
        # A cached closure may hold a tracer, which JAX would report as a leak. JAX turns its own
        # caches off while it looks for leaks, and so does this one.
        if not jax.config.jax_check_tracer_leaks:  # pyright: ignore[reportAttributeAccessIssue]
            entries[entry.key] = entry
        if len(entries) > _MOST_ENTRIES:
            entries.popitem(last=False)
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
            if always_traces or any(map(_may_change, leaves)):
                return _run_to_completion(entry.trace_again(arrays, static))
            return _run_to_completion(functools.partial(entry.jitted, arrays))

    return call


def with_floats_traced(call: Callable[[PyTree], T], args: PyTree) -> T:
    """`call(args)`, with Python's floats turned into arrays, so that new values do not recompile.

    If that raises an error in tracing, the call is made again with the floats as they were. The
    user's function may need to branch on one in Python, as a dropout layer does on its rate.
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


# ---- Keys ----


class _Key(NamedTuple):
    """The static arguments of a call, in a form that can be hashed."""

    treedef: Any
    leaves: tuple["_ByValue | _ByIdentity", ...]


class _ByValue(NamedTuple):
    """The key for a leaf that is compared by value. The type tells 1 from 1.0 and True."""

    kind: type
    value: Hashable

    def find(self) -> Any:
        return self.value


@dataclasses.dataclass(frozen=True)
class _ByIdentity:
    """The key for a function or another object, or for a bound method.

    Python makes a bound method anew at each access, so its key is its owner and its function.
    """

    address: int
    method: Any
    find: Callable[[], Any] = dataclasses.field(compare=False)
    """Returns the object, or the method's owner. It is a weak reference if the type allows one."""


def _leaf_key(leaf: Any) -> _ByValue | _ByIdentity:
    if _is_value(leaf):
        return _ByValue(type(leaf), leaf)
    owner, method = (leaf.__self__, leaf.__func__) if inspect.ismethod(leaf) else (leaf, None)
    try:
        return _ByIdentity(id(owner), method, weakref.ref(owner))
    except TypeError:
        return _ByIdentity(id(owner), method, lambda: owner)


def _is_value(leaf: Any) -> bool:
    """Whether a leaf is hashed by its contents, as a number, a string or a frozen record is."""
    # JAX hashes a device mesh by its address, but reuses an equal mesh while that one is alive. So
    # a key must keep its mesh alive, or the next call would bring a new mesh and compile again.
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
    """Whether a leaf is, or wraps, an object that may behave differently under the same key."""
    if isinstance(leaf, functools.partial):
        return any(map(_may_change, jax.tree.leaves((leaf.func, leaf.args, leaf.keywords))))
    if hasattr(leaf, "__wrapped__") and not inspect.ismethod(leaf):
        return _may_change(leaf.__wrapped__)
    is_plain = inspect.isfunction(leaf) or inspect.isbuiltin(leaf) or inspect.isclass(leaf)
    return not (is_plain or eqx.is_array(leaf) or _is_value(leaf))


# ---- Programs ----


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Static:
    """The leaves of a result that are not arrays, wrapped so that `jax.jit` can return them."""

    leaves: list[Any]
    treedef: Any


def _call_split(fn: Callable[..., Any], arrays: PyTree, static: PyTree) -> tuple[PyTree, _Static]:
    """Call `fn` on arguments split into arrays and other leaves, and split its results likewise."""
    result_arrays, rest = eqx.partition(fn(*eqx.combine(arrays, static)), eqx.is_array)
    return result_arrays, _Static(*jax.tree.flatten(rest))


class _Program(NamedTuple):
    """A program that was compiled from one trace of a call with a mutable object."""

    fingerprint: Any
    run: Callable[[list[Any], list[Any]], list[Any]]
    """Takes the arrays that a trace closed over, and the leaves of the arguments."""
    result_treedef: Any


class _Entry:
    """The compiled programs for one set of static arguments."""

    def __init__(self, fn: Callable[..., Any], key: _Key, entries: dict[_Key, "_Entry"]) -> None:
        def run(arrays: PyTree) -> tuple[PyTree, _Static]:
            return _call_split(fn, arrays, key.treedef.unflatten(x.find() for x in key.leaves))

        run.__name__ = fn.__name__
        self.fn, self.key = fn, key
        # Calls without a mutable object use `jitted`, and the others use `_programs`.
        self.jitted = jax.jit(run)
        self._programs: collections.deque[_Program] = collections.deque(maxlen=_MOST_PROGRAMS)
        # Each of these removes the entry when an object in its key is freed.
        self._finalisers = [
            weakref.ref(x.find(), lambda _: entries.pop(key, None))
            for x in key.leaves
            if isinstance(x.find, weakref.ref)
        ]

    def trace_again(self, arrays: PyTree, static: PyTree) -> Callable[[], tuple[PyTree, _Static]]:
        """Trace the call, find or make its program, and return a function that runs the program."""
        trace = jax.make_jaxpr(lambda x: _call_split(self.fn, x, static), return_shape=True)
        closed, shapes = trace(arrays)
        treedef = jax.tree.structure(shapes)
        # The closed-over arrays are inputs of the program, so new values need no new program.
        fingerprint = _fingerprint(closed, with_consts=False), _comparable(treedef)
        program = next((x for x in self._programs if x.fingerprint == fingerprint), None)
        if program is None:
            program = _Program(fingerprint, _compiled(closed.jaxpr), treedef)
            self._programs.appendleft(program)
        # The results get the treedef of the program's first trace. A dense solution holds traced
        # functions in its treedef, and finds its own compiled programs by their identity.
        consts, args = list(closed.consts), jax.tree.leaves(arrays)
        return lambda: program.result_treedef.unflatten(program.run(consts, args))


def _compiled(jaxpr: Any) -> Callable[[list[Any], list[Any]], list[Any]]:
    return jax.jit(lambda consts, args: interpret(jaxpr, args, consts=consts))


def _run_to_completion(call: Callable[[], tuple[PyTree, _Static]]) -> Any:
    """Make a call, wait for its results, and join their arrays to their other leaves.

    A failed `equinox.error_if` is raised in the same form as `equinox.filter_jit` gives it.
    """
    try:
        arrays, static = call()
        if not any(isinstance(x, Tracer) for x in jax.tree.leaves(arrays)):
            jax.block_until_ready(arrays)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if _EQUINOX_ERROR not in str(error):
            raise
        raise eqx.EquinoxRuntimeError(str(error).rpartition(_EQUINOX_ERROR)[2]) from None
    return eqx.combine(arrays, static.treedef.unflatten(static.leaves))


# ---- Fingerprints ----


def _fingerprint(closed: Any, with_consts: bool = True, with_rules: bool = True) -> Any:
    """A description of a jaxpr that compares equal for two traces of the same program.

    Jaxprs themselves are compared by identity. Here each variable is replaced by the place where it
    was defined. `with_consts` includes the values of the closed-over arrays, and `with_rules`
    includes the first derivative of each function that has a custom derivative rule.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    places: dict[Any, Any] = {x: i for i, x in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def operand(x: Any) -> Any:
        return (x.aval, _comparable(x.val)) if isinstance(x, Literal) else places[x]

    consts = getattr(closed, "consts", ()) if with_consts else ()
    parts = [[x.aval for x in places], _comparable(consts)]
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            # The rule is a Python function that is new in every trace, so its jaxpr is compared.
            body = _fingerprint(equation.params["call_jaxpr"], with_rules=False)
            options = body, (_rule_fingerprint(equation) if with_rules else None)
        else:
            options = _comparable(equation.params, with_rules)
        operands = list(map(operand, equation.invars))
        parts.append((equation.primitive, operands, options, equation.ctx))
        places |= {x: (len(parts), i) for i, x in enumerate(equation.outvars)}
    return [*parts, list(map(operand, jaxpr.outvars))]


def _rule_fingerprint(equation: Any) -> Any:
    """The fingerprint of the first derivative of a call with a custom rule. None if it has none."""

    def is_float(x: Any) -> bool:
        return jnp.issubdtype(x.dtype, jnp.inexact)

    def derivative(*args: Any) -> Any:
        call = restricted(functools.partial(apply, equation), args)
        # The first operands are arrays that the function closed over, which its rule ignores.
        num_closed_over = equation.params["num_consts"]
        varied = {i: x for i, x in enumerate(args) if i >= num_closed_over and is_float(x)}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (varied,), (varied,))
        results, vjp = jax.vjp(call, varied)
        return vjp([x if is_float(x) else np.zeros(x.shape, jax.dtypes.float0) for x in results])

    try:
        traced = jax.make_jaxpr(derivative)(*(x.aval for x in equation.invars))
    except Exception:
        # The rule is the user's own code, and may raise any kind of error.
        return None
    return _fingerprint(traced, with_rules=False)


def _comparable(x: Any, with_rules: bool = True) -> Any:
    """Anything that a jaxpr may hold, in a form that `==` compares by contents.

    An unknown kind of object is returned as it is, which at worst causes a needless compilation.
    """
    if isinstance(x, jax.tree_util.PyTreeDef):
        x = x.node_data(), x.children()
    if hasattr(x, "eqns"):
        return _fingerprint(x, with_rules=with_rules)
    if isinstance(x, jax.Array | np.ndarray | np.generic | float | complex):
        try:
            return np.shape(x), np.asarray(x).dtype, np.asarray(x).tobytes()
        except (TypeError, RuntimeError):
            # The array cannot be read, as a tracer cannot, so it must be equal to nothing.
            return object()
    if isinstance(x, dict):
        x = list(x.items())
    if dataclasses.is_dataclass(x) and type(x).__module__.startswith(_PACKAGE):
        return type(x), [_comparable(getattr(x, f.name), with_rules) for f in dataclasses.fields(x)]
    if isinstance(x, list | tuple):
        return type(x), [_comparable(item, with_rules) for item in x]
    return x
