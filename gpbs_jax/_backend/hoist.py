"""Split a function into work on its parameters, done once, and the rest, done at every call.

Three things move out: an operation that is more than arithmetic (a custom rule, a solve, a loop, a
callback), arithmetic on large arrays, and whatever those need. Arithmetic on a few numbers stays.
It costs little, and inside the job a failed member's NaN is kept out of the others' gradients.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .jaxprs import apply, interpret, nested
from .operations import ARITHMETIC, LAYOUT, is_named_axis, is_smooth
from .rewrite import is_large_product, products_to_keep
from .widen import Wide, Widening, held, narrowed

# An array up to this size costs an ensemble about as much as a few outputs of each member do.
_FEW_NUMBERS = 64


@dataclasses.dataclass(eq=False)
class _Node:
    """One value of the function, with every `jit` inlined."""

    aval: Any
    step: "_Step | None" = None
    value: Any = None
    """Of a literal or a const."""
    is_fixed: bool = True
    """Whether it is the same at every call."""
    can_leave: bool = True
    smallest_source: float = math.inf
    """The size of the smallest const that it depends on."""

    @property
    def has_source(self) -> bool:
        return self.smallest_source < math.inf


@dataclasses.dataclass(eq=False)
class _Step:
    equation: Any
    inputs: list[_Node]
    outputs: list[_Node] = dataclasses.field(default_factory=list)
    leaves: bool = False


def hoist(closed: Any, dtype: Any, is_exact: bool = False) -> tuple[Any, tuple[Array, ...]]:
    """A jaxpr of (*consts, *arguments), rewritten, and its consts, none narrower than `dtype`.

    Say `is_exact` if even the last digit of its result may be compared with something.
    """
    steps: list[_Step] = []
    args = [_Node(aval, is_fixed=False, can_leave=False) for aval in closed.in_avals]
    results = _inline(closed, args, steps)
    kept = [step for step in steps if step.equation.effects and not step.leaves]
    inside, sources = _needed(steps, results, kept, lambda step: not step.leaves)
    sources = [x for x in sources if x.step or x.has_source]

    outside, _ = _needed(steps, sources, [], lambda step: True)
    values = _run(outside, {}, sources, lambda step, inputs: apply(step.equation, inputs))
    widening, exact = Widening(np.dtype(dtype)), _exact(inside, results if is_exact else [])
    products = set(itertools.compress(inside, products_to_keep([x.equation for x in inside])))

    def rule(step: _Step, inputs: list[Any]) -> list[Any]:
        if step in products and not any(isinstance(x, Wide) for x in inputs):
            return apply(step.equation, inputs)
        is_fixed = all(x.is_fixed for x in step.inputs) and any(x.has_source for x in step.inputs)
        return Widening(widening.state, step in exact).apply(step.equation, inputs, is_fixed)

    def rest(*inputs: Array) -> list[Array]:
        nodes = [*sources, *args]
        known = dict(zip(nodes, held(inputs, nodes), strict=True))
        return list(map(narrowed, _run(inside, known, results, rule)))

    consts = tuple(widening.array(jnp.asarray(x)) for x in values)
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (*consts, *closed.in_avals))
    # The user's rules of promotion have been applied already.
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.make_jaxpr(rest)(*shapes), consts


def _inline(closed: Any, args: list[_Node], steps: list[_Step]) -> list[_Node]:
    def rule(equation: Any, inputs: list[_Node]) -> list[_Node]:
        if equation.primitive.name == "jit":
            return _inline(equation.params["jaxpr"], inputs, steps)
        if _is_expandable(equation):
            expand = jax.make_jaxpr(
                functools.partial(equation.primitive.to_lojax, **equation.params)
            )
            return _inline(expand(*(x.aval for x in equation.invars)), inputs, steps)
        steps.append(_step(equation, inputs))
        return steps[-1].outputs

    consts = [
        _Node(var.aval, value=x, smallest_source=var.aval.size)
        for var, x in zip(closed.jaxpr.constvars, closed.consts, strict=True)
    ]
    return interpret(closed.jaxpr, consts + args, rule, lambda x: _Node(None, value=x))


def _is_expandable(equation: Any) -> bool:
    """Whether it stands for plain operations, as `searchsorted` does, and has no rule to lose."""
    return equation.primitive.name == "call_hi_primitive" and all(
        isinstance(x.aval, jax.core.ShapedArray) and jnp.issubdtype(x.aval.dtype, jnp.integer)
        for x in equation.outvars
    )


def _exact(steps: list[_Step], results: list[_Node]) -> set[_Step]:
    """The steps whose last digit could be magnified, or could reach these results."""
    matter, exact = set(results), set()
    for step in reversed(steps):
        # What a loop or a branch does with its own last digits is not known here.
        if any(x in matter for x in step.outputs) or step.equation.primitive.name not in ARITHMETIC:
            exact.add(step)
        if step in exact or not is_smooth(step.equation):
            matter.update(step.inputs)
    return exact


def _step(equation: Any, inputs: list[_Node]) -> _Step:
    # A named axis exists only outside a job, so that is the one effect which moves.
    is_fixed = all(x.is_fixed for x in inputs) and all(map(is_named_axis, equation.effects))
    smallest = min((x.smallest_source for x in inputs), default=math.inf)
    can_leave = is_fixed and all(x.can_leave for x in inputs)
    if equation.effects:
        smallest = 1
    elif can_leave:
        # Any const may turn out to be the only one that differs between members. Outside the job
        # all members are worked on at once, so a result may be no larger than the smallest.
        can_leave = _largest(nested(equation)) <= max(smallest, _FEW_NUMBERS)

    name = equation.primitive.name
    is_large = is_large_product(equation) or _largest([equation]) > _FEW_NUMBERS
    gains = name not in ARITHMETIC or is_large and name not in LAYOUT and smallest < math.inf
    step = _Step(equation, inputs, leaves=can_leave and gains)
    for var in equation.outvars:
        step.outputs.append(_Node(var.aval, step, None, is_fixed, can_leave, smallest))
    return step


def _largest(equations: Iterable[Any]) -> int:
    avals = (var.aval for equation in equations for var in equation.outvars)
    return max((x.size for x in avals if isinstance(x, jax.core.ShapedArray)), default=0)


def _needed(
    steps: list[_Step], results: list[_Node], kept: list[_Step], may_run: Callable[[_Step], bool]
) -> tuple[list[_Step], list[_Node]]:
    """The steps that lead to `results` or to those `kept`, and the values that they start from."""
    wanted, needed, forced = dict.fromkeys(results), [], set(kept)
    for step in reversed(steps):
        if may_run(step) and (step in forced or any(x in wanted for x in step.outputs)):
            needed.append(step)
            wanted.update(dict.fromkeys(reversed(step.inputs)))
    starts = [x for x in reversed(wanted) if x.step is None or not may_run(x.step)]
    return needed[::-1], starts


def _run(
    steps: list[_Step],
    known: dict[_Node, Any],
    results: list[_Node],
    rule: Callable[[_Step, list[Any]], Sequence[Any]],
) -> list[Any]:
    for step in steps:
        values = rule(step, [known.get(x, x.value) for x in step.inputs])
        known.update(zip(step.outputs, values, strict=True))
    return [known.get(x, x.value) for x in results]
