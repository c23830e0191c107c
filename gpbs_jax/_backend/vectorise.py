"""Map a function of one member over several members at once, as `jax.vmap` does but faster on CPU.

A *lane* is one slot of a vector register, and holds one member while that member is being advanced.
`vectorise` gives each array that differs between members a last axis of lanes, so a state of shape
(6,) becomes (6, 32). XLA:CPU vectorises the innermost loop, which then runs over the 32 lanes.
`jax.vmap` would move the mapped axis to the front at every loop, broadcast and concatenation. The
innermost loops would then run over three or six components, which is about three times slower. So
those operations have rules of their own here, and every other one goes through `jax.vmap`.

All lanes execute the same instructions. A while loop goes on until it has ended in every lane, and
where lanes disagree on a branch, both sides are computed. A lane is *idle* while it computes
something that its member did not ask for, and otherwise *active*. The results of an idle lane are
discarded, which is enough for plain arithmetic. But a user's function might raise an error, print,
or loop for ever on an idle lane's values. So `Function` marks any function that is more than
arithmetic with a `MappingMode`, and a marked call never sees the values of an idle lane.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._arrays import select
from .fusion import stored
from .jaxprs import (
    ELEMENTWISE,
    SEPARABLE,
    apply,
    cost,
    dependent_results,
    descend,
    equations,
    interpret,
    is_branch,
    names,
    nested,
    scan_operands,
    while_operands,
)
from .loops import recomputed

# On CPU, a branch that no lane takes is skipped if its cost is at least _COSTLY_BRANCH additions.
# A cheaper branch is computed regardless, which saves the test. Chosen by trial.
_COSTLY_BRANCH = 128
# Primitives that name the axes on which they work, and so leave an extra last axis alone.
_ALONG_GIVEN_AXES = names("reduce_and reduce_max reduce_or reduce_sum split squeeze unstack")


def vectorise(
    fn: Callable[..., Any],
    has_lanes: PyTree,
    width: int,
    on_cpu: bool = True,
    *,
    is_reversed: bool = False,
) -> Callable[..., Any]:
    """`fn`, mapped over a last axis of lanes. Every result has that axis.

    The mapped function takes a keyword `active`: a mask of the lanes whose results will be used, of
    which there must be at least one. No error, callback or loop in a user's function sees the
    other lanes.

    Args:
        fn: A function of one member.
        has_lanes: For each argument, or for each of its leaves, whether it has the axis of lanes.
            The others are shared by all lanes.
        width: The number of lanes.
        on_cpu: Whether the program is being made for a CPU.
        is_reversed: Whether JAX will take a reverse-mode derivative of the mapped function.
    """

    def mapped(*args: Any, active: Bool[Array, " lanes"] | None = None) -> Any:
        flags = jax.tree.leaves(jax.tree.broadcast(has_lanes, args))
        leaves, treedef = jax.tree.flatten(args)
        values = list(map(_LaneValue, leaves, flags))
        if width == 1:
            # An axis of length one would only hinder XLA's fusions and matrix products.
            member = treedef.unflatten(x.array[..., 0] if x.has_lanes else x.array for x in values)
            return jax.tree.map(lambda x: jnp.asarray(x)[..., None], fn(*member))
        shapes = treedef.unflatten(jax.ShapeDtypeStruct(x.shape, x.array.dtype) for x in values)
        closed, result_shapes = jax.make_jaxpr(fn, return_shape=True)(*shapes)
        results = _run(closed, values, _Lanes(width, active, on_cpu, is_reversed))
        return jax.tree.structure(result_shapes).unflatten(_in_lanes(x, width) for x in results)

    return mapped


class MappingMode(enum.Enum):
    """How to map a call of a user's function that is more than arithmetic.

    `mark` wraps the function in a `jit` whose name is the mode's value. JAX keeps that name through
    every derivative, so `vectorise` can find the call in whatever program is made from it.
    """

    BY_EQUATION = "gpbs_lanes_last"
    """One equation at a time, like arithmetic. For a function with a while loop, which is marked
    only because an idle lane's values might never end the loop."""
    BY_VMAP = "gpbs_vmap"
    """By one `jax.vmap` of the whole call. For a function with a primitive not in `SEPARABLE`."""
    BY_LOOP = "gpbs_loop"
    """One lane after another. For a function with effects, which must be those of each member."""

    @classmethod
    def without_effects(cls, equations: Iterable[Any]) -> "MappingMode | None":
        """The mode for a function that has these equations and no effect. None if it needs none."""
        primitives = {equation.primitive.name for equation in equations}
        if not primitives <= SEPARABLE:
            return cls.BY_VMAP
        return cls.BY_EQUATION if "while" in primitives else None

    @classmethod
    def of(cls, equation: Any) -> "MappingMode | None":
        """The mode with which an equation is marked, or None if it is not a marked call."""
        if equation.primitive.name != "jit":
            return None
        return next((mode for mode in cls if mode.value == equation.params["name"]), None)

    def mark(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """`fn`, wrapped so that each call appears in a jaxpr as a `jit` named after this mode."""

        def named(*args: Any) -> Any:
            return fn(*args)

        named.__name__ = self.value
        jitted = jax.jit(named)

        def call(*args: Any) -> Any:
            with jax.disable_jit(False):
                return jitted(*args)

        return call


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _LaneValue:
    """An array that either has a last axis of lanes, or is shared by all lanes."""

    array: Any
    has_lanes: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one member's value."""
        shape = jnp.shape(self.array)
        return shape[:-1] if self.has_lanes else shape


class _Lanes(NamedTuple):
    """The arguments of `vectorise`, and the lanes that are active at this point of the program."""

    width: int
    active: Bool[Array, " lanes"] | None
    """None if no lane is idle, or if nothing here needs to know."""
    on_cpu: bool
    is_reversed: bool

    def where(self, condition: Array) -> "_Lanes":
        """The same lanes, of which those that fail the condition have become idle."""
        condition = jnp.broadcast_to(condition, self.width)
        return self._replace(active=condition if self.active is None else self.active & condition)


def _run(jaxpr: Any, args: Sequence[_LaneValue], lanes: _Lanes) -> list[_LaneValue]:
    return interpret(jaxpr, args, functools.partial(_rule, lanes=lanes), _LaneValue)


def _rule(equation: Any, args: list[_LaneValue], lanes: _Lanes) -> list[_LaneValue]:
    """The results of one equation, in every lane."""
    name, has_lanes = equation.primitive.name, any(x.has_lanes for x in args)
    if name == "jit" and equation.params["name"] == "_staged_any":
        # This is `loops.in_any_lane`, the one operation that combines the lanes.
        return [_LaneValue(jnp.any(args[0].array))]
    if name == "optimization_barrier" and not lanes.on_cpu:
        return args
    if has_lanes and name == "jit" and not MappingMode.of(equation):
        return _run(equation.params["jaxpr"], args, lanes)
    if has_lanes and name == "remat2" and lanes.is_reversed:
        return _checkpoint(equation, args, lanes)

    modes = set(filter(None, map(MappingMode.of, nested(equation))))
    if not modes:
        # Only a marked call needs to know which lanes are idle.
        lanes = lanes._replace(active=None)
    if not has_lanes:
        return _on_active_lanes(functools.partial(_shared, equation), args, lanes.active)
    if name == "while":
        return _while(equation, args, lanes, has_marked_call=bool(modes))
    if name == "scan":
        return _scan(equation, args, lanes)
    if is_branch(equation) or (name == "cond" and modes):
        return _cond(equation, args, lanes)
    if modes:
        return _marked_call(equation, args, lanes, modes)
    if name not in SEPARABLE:
        return _by_vmap(equation, args)
    return [_LaneValue(x, True) for x in _arithmetic(equation, args, lanes.width)]


def _shared(equation: Any, args: list[_LaneValue]) -> list[_LaneValue]:
    """The results of an equation whose operands are all shared."""
    return [_LaneValue(x) for x in apply(equation, [x.array for x in args])]


def _in_lanes(x: _LaneValue, width: int, shape: tuple[int, ...] | None = None) -> Array:
    """The array of x, broadcast to (*shape, width). The default shape is that of x."""
    shape = x.shape if shape is None else shape
    if x.has_lanes and x.array.shape == (*shape, width):
        return x.array
    axes = tuple(range(len(x.shape))) + ((len(shape),) if x.has_lanes else ())
    return lax.broadcast_in_dim(x.array, (*shape, width), axes)


def _given_lanes(
    values: Sequence[_LaneValue], width: int, flags: Sequence[bool] | None = None
) -> list[_LaneValue]:
    """The values, with lanes given to those that are flagged, or by default to all."""
    flags = [True] * len(values) if flags is None else flags
    return [
        _LaneValue(_in_lanes(x, width) if flag else x.array, flag)
        for x, flag in zip(values, flags, strict=True)
    ]


# ---- Arithmetic ----


def _arithmetic(equation: Any, args: list[_LaneValue], width: int) -> Sequence[Array]:
    """The results, with lanes last, of an operation that has at least one operand with lanes."""
    name, options = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    first, *rest = args
    if name in ELEMENTWISE:
        return apply(equation, [_in_lanes(x, width, shape) for x in args])
    if name in ("concatenate", "optimization_barrier"):
        return apply(equation, [_in_lanes(x, width) for x in args])
    if name == "stack":
        return [jnp.stack([_in_lanes(x, width) for x in args], options["axis"])]
    if name == "broadcast_in_dim":
        axes = (*options["broadcast_dimensions"], len(shape))
        return [lax.broadcast_in_dim(first.array, (*shape, width), axes)]
    if name in _ALONG_GIVEN_AXES:
        return apply(equation, [first.array])
    if name == "slice":
        start, limit = (*options["start_indices"], 0), (*options["limit_indices"], width)
        strides = options["strides"] and (*options["strides"], 1)
        return [lax.slice(first.array, start, limit, strides)]
    if name == "reshape" and options["dimensions"] is None:
        return [first.array.reshape(*shape, width)]
    if name == "dynamic_slice" and shape and not any(x.has_lanes for x in rest):
        start, sizes = _from_first_lane(rest), (*shape, width)
        return [lax.dynamic_slice(first.array, start, sizes, allow_negative_indices=False)]
    if name == "dynamic_update_slice" and shape:
        update, *indices = rest
        if not any(x.has_lanes for x in indices):
            operands = _in_lanes(first, width), _in_lanes(update, width), _from_first_lane(indices)
            return [lax.dynamic_update_slice(*operands, allow_negative_indices=False)]
    if name == "custom_jvp_call" and _is_elementwise(options["call_jaxpr"]):
        # `jax.vmap` leaves the mapped axis last only if every operand has that axis.
        args = _given_lanes(args, width)
    axes = [-1 if x.has_lanes else None for x in args]
    return jax.vmap(lambda arrays: apply(equation, arrays), (axes,), -1)([x.array for x in args])


def _is_elementwise(closed: Any) -> bool:
    shapes = {aval.shape for aval in (*closed.in_avals, *closed.out_avals)}
    return len(shapes) == 1 and all(x.primitive.name in ELEMENTWISE for x in equations(closed))


def _from_first_lane(indices: Sequence[_LaneValue]) -> list[Array]:
    """The shared start indices of a slice, and a zero for the axis of lanes."""
    return [*(x.array for x in indices), jnp.zeros_like(indices[0].array)]


# ---- Loops and branches ----


def _flags(values: Sequence[_LaneValue]) -> list[bool]:
    return [x.has_lanes for x in values]


def _carried_flags(
    start: Sequence[_LaneValue], after_iteration: Callable[[list[bool]], list[bool]]
) -> list[bool]:
    """Which values that a loop carries need lanes: those that ever depend on a value with lanes.

    `after_iteration` maps the flags before one iteration to the flags after it.
    """
    flags = _flags(start)
    while True:
        grown = [old or new for old, new in zip(flags, after_iteration(flags), strict=True)]
        if grown == flags:
            return flags
        flags = grown


def _scan(equation: Any, args: list[_LaneValue], lanes: _Lanes) -> list[_LaneValue]:
    fixed, start, rows, _ = scan_operands(equation, args)

    def after_iteration(flags: list[bool]) -> list[bool]:
        body = equation.params["jaxpr"]
        return dependent_results(body, _flags(fixed) + flags + _flags(rows))[: len(start)]

    flags = _carried_flags(start, after_iteration)
    join = functools.partial(_given_lanes, width=lanes.width, flags=flags)
    return descend(equation, args, functools.partial(_run, lanes=lanes), join)


def _while(
    equation: Any, args: list[_LaneValue], lanes: _Lanes, has_marked_call: bool
) -> list[_LaneValue]:
    """A loop that goes on while any active lane does. A lane that has stopped keeps its values."""
    for_test, for_body, start, _ = while_operands(equation, args)
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]

    def test_has_lanes(flags: list[bool]) -> bool:
        return dependent_results(test, _flags(for_test) + flags)[0]

    def after_iteration(flags: list[bool]) -> list[bool]:
        if test_has_lanes(flags):
            return [True] * len(flags)
        return dependent_results(body, _flags(for_body) + flags)

    flags = _carried_flags(start, after_iteration)
    stop_separately = test_has_lanes(flags)

    def goes_on(carried: list[_LaneValue]) -> Array:
        (result,) = _run(test, [*for_test, *carried], lanes)
        if stop_separately and lanes.active is not None:
            return result.array & lanes.active
        return result.array

    def iterate(old: list[_LaneValue]) -> list[_LaneValue]:
        running = lanes.where(goes_on(old)) if stop_separately and has_marked_call else lanes
        new = _given_lanes(_run(body, [*for_body, *old], running), lanes.width, flags)
        return select(goes_on(old), new, old) if stop_separately else new

    start = _given_lanes(start, lanes.width, flags)
    return lax.while_loop(lambda carried: jnp.any(goes_on(carried)), iterate, start)


def _cond(equation: Any, args: list[_LaneValue], lanes: _Lanes) -> list[_LaneValue]:
    """A true branch if the lanes share the index. Otherwise all run, and each lane picks one."""
    index, *operands = args
    if not index.has_lanes:
        join = functools.partial(_given_lanes, width=lanes.width)
        return descend(equation, args, functools.partial(_run, lanes=lanes), join)
    branches = equation.params["branches"]
    chosen = stored(index.array) if lanes.on_cpu else index.array

    def branch(i: int) -> list[Array]:
        taking, inputs = lanes.where(chosen == i), operands
        if lanes.is_reversed:
            inputs = [_stop_idle_gradient(x, taking) for x in operands]
        return [_in_lanes(x, lanes.width) for x in _run(branches[i], inputs, taking)]

    def branch_if_taken(i: int) -> list[Array]:
        if not lanes.on_cpu or sum(map(cost, equations(branches[i]))) < _COSTLY_BRANCH:
            return branch(i)

        def zeros() -> list[Array]:
            return [jnp.zeros((*x.shape, lanes.width), x.dtype) for x in branches[i].out_avals]

        return lax.cond(jnp.any(chosen == i), lambda: branch(i), zeros)

    results = branch_if_taken(0)
    for i in range(1, len(branches)):
        results = select(chosen == i, branch_if_taken(i), results)
    return [_LaneValue(x, True) for x in results]


def _stop_idle_gradient(x: _LaneValue, lanes: _Lanes) -> _LaneValue:
    """x, with no derivative in idle lanes.

    A branch that a lane does not take gets a zero cotangent there. If the branch's derivative is
    infinite in that lane, then 0 * inf would put a NaN into the cotangent of x.
    """
    if lanes.active is None or not jnp.issubdtype(jax.typeof(x.array).dtype, jnp.inexact):
        return x
    array = _in_lanes(x, lanes.width)
    return _LaneValue(select(lanes.active, array, lax.stop_gradient(array)), True)


def _checkpoint(equation: Any, args: list[_LaneValue], lanes: _Lanes) -> list[_LaneValue]:
    """A `jax.checkpoint` with lanes last inside, whose work is still repeated in a reverse pass."""

    def call(args: list[_LaneValue]) -> list[_LaneValue]:
        return _given_lanes(_run(equation.params["jaxpr"], args, lanes), lanes.width)

    return recomputed(call)(args)


# ---- Calls that are more than arithmetic ----


def _marked_call(
    equation: Any, args: list[_LaneValue], lanes: _Lanes, modes: set[MappingMode]
) -> list[_LaneValue]:
    """The results of a marked call, or of another call that holds calls marked with `modes`."""
    if MappingMode.of(equation) is MappingMode.BY_EQUATION:
        run = functools.partial(_run, equation.params["jaxpr"], lanes=lanes._replace(active=None))
        return _on_active_lanes(run, args, lanes.active)
    if MappingMode.BY_LOOP in modes:
        return _by_loop(equation, args, lanes.active)
    try:
        return _on_active_lanes(functools.partial(_by_vmap, equation), args, lanes.active)
    except Exception:
        # The call has been traced successfully before, so only its batching can have failed.
        return _by_loop(equation, args, lanes.active)


def _by_vmap(equation: Any, args: list[_LaneValue]) -> list[_LaneValue]:
    """Apply an equation under `jax.vmap` with the axis first, which every batching rule supports.

    A result that does not depend on the lanes stays shared. Equinox's `error_if` relies on that to
    keep its test a true branch.
    """
    is_mapped: list[bool] = []

    # JAX reveals which values are mapped only to a batching rule, so this identity has one.
    @jax.custom_batching.custom_vmap
    def observe(results: list[Array]) -> list[Array]:
        return results

    @observe.def_vmap
    def _(size: int, in_batched: Sequence[list[bool]], results: list[Array]) -> Any:
        is_mapped[:] = in_batched[0]
        return results, in_batched[0]

    def mapped_and_shared(arrays: list[Array]) -> tuple[list[Array], list[Array]]:
        results = list(apply(equation, arrays))
        is_mapped[:] = [False] * len(results)
        observe(lax.stop_gradient(results))
        pairs = list(zip(results, is_mapped, strict=True))
        return [x for x, flag in pairs if flag], [x for x, flag in pairs if not flag]

    axes = [0 if x.has_lanes else None for x in args]
    arrays = [jnp.moveaxis(x.array, -1, 0) if x.has_lanes else x.array for x in args]
    mapped, shared = map(iter, jax.vmap(mapped_and_shared, (axes,), (-1, None))(arrays))
    return [_LaneValue(next(mapped if flag else shared), flag) for flag in is_mapped]


def _by_loop(
    equation: Any, args: list[_LaneValue], active: Bool[Array, " lanes"] | None
) -> list[_LaneValue]:
    """Apply an equation to one lane after another. An idle lane is skipped, and gets zeros."""

    def one_lane(lane: tuple[Array | None, dict[int, Array]]) -> list[Array]:
        is_active, row = lane
        operands = [row.get(i, x.array) for i, x in enumerate(args)]
        return _zeros_unless(is_active, lambda: list(apply(equation, operands)))

    rows = {i: jnp.moveaxis(x.array, -1, 0) for i, x in enumerate(args) if x.has_lanes}
    return [_LaneValue(jnp.moveaxis(x, 0, -1), True) for x in lax.map(one_lane, (active, rows))]


def _on_active_lanes(
    call: Callable[[list[_LaneValue]], list[_LaneValue]],
    args: list[_LaneValue],
    active: Bool[Array, " lanes"] | None,
) -> list[_LaneValue]:
    """`call(args)`, in which each idle lane repeats the first active lane's work and gets zeros.

    The call is skipped if no lane is active.
    """
    if active is None:
        return call(args)
    first_active = jnp.argmax(active)

    def replace_idle(x: _LaneValue, substitute: Callable[[Array], Array]) -> _LaneValue:
        if not x.has_lanes:
            return x
        mask = jnp.broadcast_to(active, x.array.shape)
        return _LaneValue(lax.select(mask, x.array, substitute(x.array)), True)

    def copies_of_active(x: Array) -> Array:
        return jnp.broadcast_to(lax.dynamic_index_in_dim(x, first_active, x.ndim - 1), x.shape)

    def run() -> list[_LaneValue]:
        results = call([replace_idle(x, copies_of_active) for x in args])
        return [replace_idle(x, jnp.zeros_like) for x in results]

    return _zeros_unless(jnp.any(active), run)


def _zeros_unless(condition: Bool[Array, ""] | None, fn: Callable[[], PyTree]) -> PyTree:
    """`fn()` if the condition is true or None. Otherwise zeros, without running `fn`."""
    if condition is None:
        return fn()
    # Under `jit`, one trace serves both to find the shapes and to make the branch.
    jitted = jax.jit(fn)
    shapes = jitted.eval_shape()

    def zeros() -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    return lax.cond(condition, jitted, zeros)
