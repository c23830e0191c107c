"""Stop XLA:CPU from computing the same value many times, by placing optimisation barriers.

XLA:CPU compiles a program as *fusions*. A fusion is one loop nest, which writes one array, called
its *root*. To save memory traffic, XLA copies every cheap operation into each fusion that needs its
result, and evaluates the operation afresh for each element of the root. But a chain of cheap
operations is not cheap. Left alone, XLA would compute the acceptance test of a step once for each
field of the state, and within a field once for each component. That made ensembles of ODEs up to
2.5 times slower, and integrals 7 times.

A barrier on a value makes the value a root, so that it is computed once and stored. The price is
one more fusion to compile and to run. `with_barriers` models XLA's choices on the equations of one
jaxpr, and puts a barrier on a value v if

    (cost of one element of v - cost of loading it) * (surplus evaluations of v's elements)
        > _FUSION_COST + _STORE_COST * (size of v).

All costs are in additions. The model need not be exact, since a barrier changes no result beyond
rounding. Where several fusions could round a comparison differently, a barrier goes in whatever it
costs.

`kernels.py` applies `with_barriers` to every jaxpr of a finished CPU program, so the numerics need
no barriers of their own. The rest of the back end can place one by hand with `stored`.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import scheduling_groups, xla_metadata
from jax.extend.core import Literal, Var

from .jaxprs import ELEMENTWISE, LAYOUT, cost, names

T = TypeVar("T")

# XLA:CPU fuses and vectorises differently from JAX 0.12 on.
IS_RECENT = jax.__version_info__ >= (0, 12)

# The costs of the model, in additions of one pair of numbers. All were chosen by trial.
# A barrier must save more than _FUSION_COST, to pay for starting one more loop and for compiling it
# (about 10 ms).
_FUSION_COST = 2500
# In a program with large matrix products, such as a network's, it must save _COST_BESIDE_PRODUCTS.
# With the lower figure, the gradient of a driven network took 8% longer. With this one everywhere,
# an ensemble of orbits took 4% longer.
_COST_BESIDE_PRODUCTS = 10_000
# A stored array costs _STORE_COST * size to write.
_STORE_COST = 2
# Each copy of an operation costs _COPY_COST + (elements evaluated), times the cost of one element.
# The fixed part stands for compilation, which is what copies cost a program of scalars.
_COPY_COST = 8
# Loading a number costs 1. Loading a flag costs _FLAG_LOAD_COST, since a flag is stored as a byte
# and must be widened to a mask.
_FLAG_LOAD_COST = 3
# An element of a `dynamic_slice` costs _DYNAMIC_SLICE_COST. This is more than its arithmetic,
# because XLA must copy an array before an update in place that also reads a slice of that array.
_DYNAMIC_SLICE_COST = 4

# XLA:CPU fuses a concatenation only if it has at most _MOST_FUSED_PARTS operands.
_MOST_FUSED_PARTS = 8
# The model takes a value as a root once it is needed at more than _MOST_SITES places. XLA has a
# limit of this kind too. Without one, a chain of n `jnp.roll`s would have 2^n places to follow.
_MOST_SITES = 256
# XLA copies these operations into all their consumers. It fuses any other elementwise operation
# too, but only where each element would still be evaluated once.
_COPIED = LAYOUT | names(
    """abs add add_any and bitcast_convert_type ceil clamp concatenate cos dynamic_slice eq eq_to
    floor fma fmuladd ge gt integer_pow iota is_finite le le_to lt lt_to max min mul ne neg not or
    pad rev round select_n shift_left shift_right_arithmetic shift_right_logical sign sin square
    stack sub tan tile xor"""
)
_FUSED = _COPIED | ELEMENTWISE
# The model takes each of these as a root, with a loop of its own into which its operands are fused.
_OWN_LOOP = names(
    """argmax argmin dynamic_update_slice gather reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum"""
)
_COMPARISONS = names("eq ge gt le lt ne")
_PRODUCTS = names("integer_pow mul square")
_SUMS = names("add add_any sub")


# Barriers.


def stored(tree: T) -> T:
    """The same values, each behind a barrier, which `kernels.py` makes work on every JAX.

    Each leaf has its own barrier, because JAX gives a tangent to every operand of a barrier if one
    operand has a tangent.
    """
    return jax.tree.map(lax.optimization_barrier, tree)


def as_call(fn: Callable[..., Any], **tags: str) -> Callable[..., Any]:
    """`fn` as a call that XLA does not inline, with `tags` as the call's attributes."""
    # The function moved from one module to the other between releases of JAX.
    tagged = (vars(scheduling_groups) | vars(xla_metadata))["xla_metadata_call"]
    return tagged(fn, inlineable="false", **tags)


def stored_in_finished_program(tree: T) -> T:
    """The same values, behind a barrier that works on every version of JAX.

    Before JAX 0.12, XLA drops barriers before it fuses, so a call of the identity takes their
    place. The call copies its operands. Use this only after every derivative has been taken.
    """
    return stored(tree) if IS_RECENT else as_call(lambda x: x)(tree)


def in_loop(tree: T, carried: jax.Array) -> T:
    """The same values, with each scalar made to depend on `carried`, an array that a loop changes.

    Otherwise XLA would move each small operation on those scalars out of the loop, into a fusion
    of its own.
    """
    leaves, treedef = jax.tree.flatten(tree)
    scalars = _tied({i: x for i, x in enumerate(leaves) if x.size == 1}, carried)
    return treedef.unflatten(scalars.get(i, x) for i, x in enumerate(leaves))


@jax.custom_jvp
def _tied(values: Any, other: jax.Array) -> Any:
    return lax.optimization_barrier((values, other))[0]


# The barrier's own rule would give a tangent to the values that have none.
_tied.defjvp(lambda primals, tangents: (_tied(*primals), tangents[0]), symbolic_zeros=True)


# The placement of barriers.


def with_barriers(jaxpr: Any, has_large_products: bool = False) -> Any:
    """The jaxpr, with a barrier on each value that XLA would otherwise waste time recomputing.

    The jaxpr must hold no plain calls and no repeated equations, since XLA removes both before it
    fuses. Its inner jaxprs are left alone.

    Whether a barrier pays depends on the barriers after it, which decide how often the value is
    evaluated, and on those before it, which decide what an evaluation costs. So there are three
    passes:

    1. Backwards, store every value that would be evaluated more than once. Those values are the
       candidates.
    2. Forwards, find the cost of an element of each candidate. That includes the cost of the
       earlier candidates that it reads and that are not worth storing.
    3. Backwards, count the evaluations again, storing only the candidates that are worth it.
    """
    equations = _not_constant(jaxpr)
    all_stored = _Fusions(equations, jaxpr.outvars, lambda var, surplus: True)
    element_costs: dict[Var, float] = {}
    fusion_cost = _COST_BESIDE_PRODUCTS if has_large_products else _FUSION_COST

    def pays(var: Any, surplus: float) -> bool:
        load_cost = _FLAG_LOAD_COST if var.aval.dtype == bool else 1
        saving = (element_costs.get(var, 0) - load_cost) * surplus
        return saving > fusion_cost + _STORE_COST * var.aval.size

    recomputed: set[Var] = set()
    for var, surplus in reversed(all_stored.barriers.items()):
        total = all_stored.costs[var]
        for earlier, count in all_stored.loads[var]:
            if earlier in recomputed:
                total += element_costs[earlier] * (count + _COPY_COST)
        element_costs[var] = total / (var.aval.size + _COPY_COST)
        if var not in all_stored.needed and not pays(var, surplus):
            recomputed.add(var)

    fusions = _Fusions(equations, jaxpr.outvars, pays)
    # XLA sometimes recomputes even a value that it must store anyway. A barrier prevents that, but
    # before JAX 0.12 the barrier's copy costs more than it saves.
    chosen = {var for var in fusions.barriers if IS_RECENT or var not in fusions.needed}
    chosen |= _for_consistency(equations, fusions)
    return jaxpr.replace(eqns=[x for old in jaxpr.eqns for x in _followed_by_barriers(old, chosen)])


def _not_constant(jaxpr: Any) -> list[Any]:
    """The jaxpr's equations, without those that XLA folds into constants."""
    constants, equations = set(jaxpr.constvars), []
    for equation in jaxpr.eqns:
        if equation.primitive.name in _FUSED and constants.issuperset(_operands(equation)):
            constants.update(equation.outvars)
        else:
            equations.append(equation)
    return equations


def _for_consistency(equations: list[Any], fusions: "_Fusions") -> set[Var]:
    """The values to store so that no two fusions can disagree on a comparison.

    LLVM may round a * b + c once in one fusion (a fused multiply-add) and twice in another. Two
    copies of a test such as a * b + c <= 1 could then differ, so that a step would be accepted for
    one field of the state and rejected for another. To prevent that, either the comparisons or the
    sums that they read are stored, whichever are fewer.
    """
    products: set[Var] = set()
    # For each float, the sums of products that it comes from, with nothing stored in between.
    sums: dict[Var, frozenset[Var]] = {}
    comparisons: dict[frozenset[Var], list[Var]] = collections.defaultdict(list)
    for equation in equations:
        name, operands = equation.primitive.name, _operands(equation)
        if name not in _COPIED:
            continue
        results = [var for var in equation.outvars if var not in fusions.barriers]
        floats = [var for var in results if jnp.issubdtype(var.aval.dtype, jnp.floating)]
        reads_product = not products.isdisjoint(operands)
        sources = frozenset().union(*(sums.get(var, ()) for var in operands))
        if name in _PRODUCTS or reads_product and (name in LAYOUT or name == "neg"):
            products.update(floats)
        if reads_product and name in _SUMS:
            sums |= {var: frozenset([var]) for var in floats}
        elif sources:
            sums |= dict.fromkeys(floats, sources)
        if sources and name in _COMPARISONS:
            comparisons[sources] += [var for var in results if fusions.num_copies(var) > 1]
    return {var for pair in comparisons.items() for var in min(pair[1], pair[0], key=len)}


def _followed_by_barriers(equation: Any, chosen: set[Var]) -> list[Any]:
    """The equation, and then a barrier for each of its results that is `chosen`."""
    raw = {var: Var(var.aval) for var in equation.outvars if var in chosen}
    if not raw:
        return [equation]
    barriers = [_barrier(var.aval).replace(invars=[raw[var]], outvars=[var]) for var in raw]
    return [equation.replace(outvars=[raw.get(var, var) for var in equation.outvars]), *barriers]


@functools.cache
def _barrier(aval: Any) -> Any:
    """The equation of a barrier on a value of this type."""
    (equation,) = jax.make_jaxpr(stored_in_finished_program)(aval).eqns
    return equation


def _operands(equation: Any) -> list[Any]:
    return [x for x in equation.invars if not isinstance(x, Literal)]


# The model of XLA's fusions.


class _Position(NamedTuple):
    """An index along one axis of an array: a loop's counter plus an offset."""

    loop: int | None
    """The depth of the loop in its fusion, with 0 for the innermost. None for a constant index."""
    offset: int


_FIRST = _Position(None, 0)


class _Site(NamedTuple):
    """A place in the compiled code where an element of a value is needed.

    Equal sites share one evaluation of the element. Different sites evaluate it separately.
    """

    root: Var
    """The root of the fusion."""
    branch: Hashable
    """Tells apart the places in one fusion that cannot share work, as the parts of a stack do."""
    element: tuple[_Position, ...]
    """The index of the element that is needed."""


class _Fusions:
    """The fusions that XLA would make of some equations, found by going backwards from `outputs`.

    `wants_barrier(var, surplus)` is asked about each value that XLA would recompute. `surplus`
    counts the evaluations of the value's elements that a barrier would save.
    """

    def __init__(
        self,
        equations: list[Any],
        outputs: Sequence[Any],
        wants_barrier: Callable[[Any, float], bool],
    ) -> None:
        # The values that must be in memory: outputs, and operands of operations that do not fuse.
        self.needed = {x for x in outputs if not isinstance(x, Literal)}
        # The surplus of each value that was given a barrier, with the last value first.
        self.barriers: dict[Any, float] = {}
        # For each root, the cost of its fusion.
        self.costs: dict[Var, float] = collections.defaultdict(float)
        # For each root, the earlier roots that its fusion reads, with the number of elements read.
        self.loads: dict[Var, list[tuple[Var, float]]] = collections.defaultdict(list)
        # For each value, the sites that need it, with the number of times that each site is run.
        self._sites: dict[Var, dict[_Site, float]] = collections.defaultdict(dict)
        self._wants_barrier = wants_barrier
        self._broadcasts = {x.outvars[0] for x in equations if _repeats_elements(x)}

        for equation in reversed(equations):
            name = equation.primitive.name
            if name in _OWN_LOOP:
                self._add_own_loop(equation)
            elif name in _FUSED and len(equation.invars) <= _MOST_FUSED_PARTS:
                for var in equation.outvars:
                    self._add_fused(equation, var)
            else:
                self.needed.update(_operands(equation))

    def num_copies(self, var: Any) -> int:
        """The number of fusions that would compute the value if it had no barrier."""
        return len({site.root for site in self._sites[var]}) + (var in self.needed)

    def _add_own_loop(self, equation: Any) -> None:
        """Record that the equation's loop goes once over each operand, or over a part of it."""
        name, root = equation.primitive.name, equation.outvars[0]
        for var in _operands(equation):
            is_first = var is equation.invars[0]
            if is_first and name == "dynamic_update_slice":
                self.needed.add(var)
            else:
                count = root.aval.size if is_first and name == "gather" else var.aval.size
                self._sites[var][_Site(root, None, _every_element(var.aval.shape))] = count

    def _add_fused(self, equation: Any, var: Any) -> None:
        """Charge one result of the equation to the fusions that compute it."""
        sites = self._sites[var]
        if self._is_root(equation, var):
            for site, count in sites.items():
                self.loads[site.root].append((var, count))
            sites = {_Site(var, None, _every_element(var.aval.shape)): var.aval.size}
        element_cost = _element_cost(equation)
        for site, count in sites.items():
            self.costs[site.root] += element_cost * (count + _COPY_COST)
            for operand, operand_site, fraction in _operand_sites(equation, var, site):
                if not isinstance(operand, Literal):
                    self._sites[operand][operand_site] = count * fraction

    def _is_root(self, equation: Any, var: Any) -> bool:
        """Whether the value is stored, by XLA's own choice or by a barrier, which is recorded."""
        counts, is_needed = self._sites[var].values(), var in self.needed
        surplus = sum(counts) + _COPY_COST * len(counts)
        if not is_needed:
            surplus -= var.aval.size + _COPY_COST
        if surplus <= 0:
            return is_needed
        if not self._is_copied(equation):
            return True
        # Behind a slice or a broadcast, the whole array is the better one to store: one fusion then
        # serves every slice of it.
        name = equation.primitive.name
        is_view = name in LAYOUT and name != "convert_element_type" and not is_needed
        if not is_view and self._wants_barrier(var, surplus):
            self.barriers[var] = surplus
        return is_needed or var in self.barriers or len(counts) > _MOST_SITES

    def _is_copied(self, equation: Any) -> bool:
        """Whether XLA would copy the operation into every fusion that needs its result."""
        if equation.primitive.name != "div" or IS_RECENT:
            return equation.primitive.name in _COPIED
        # Before JAX 0.12, XLA turns a division by a broadcast into a product with its reciprocal.
        divisor, size = equation.invars[1], equation.outvars[0].aval.size
        return (
            isinstance(divisor, Literal) or divisor in self._broadcasts or divisor.aval.size < size
        )


def _repeats_elements(equation: Any) -> bool:
    is_broadcast = equation.primitive.name == "broadcast_in_dim"
    return is_broadcast and equation.outvars[0].aval.size > equation.invars[0].aval.size


def _element_cost(equation: Any) -> float:
    """The cost of one element of a fused operation, without the cost of its operands."""
    if equation.primitive.name in ELEMENTWISE:
        return cost(equation) / max(1, equation.outvars[0].aval.size)
    return _DYNAMIC_SLICE_COST if equation.primitive.name == "dynamic_slice" else 0


@functools.cache
def _every_element(shape: tuple[int, ...]) -> tuple[_Position, ...]:
    """The index by which a loop nest visits a whole array. An axis of length 1 has no loop."""
    depths = [sum(n > 1 for n in shape[axis + 1 :]) for axis in range(len(shape))]
    return tuple(_Position(d, 0) if n > 1 else _FIRST for d, n in zip(depths, shape, strict=True))


def _operand_sites(equation: Any, var: Any, site: _Site) -> Iterator[tuple[Any, _Site, float]]:
    """What a fused operation reads, to compute its result `var` at one site.

    Yields each operand, the operand's site, and the fraction of the site's runs that read it.
    """
    name, params = equation.primitive.name, equation.params
    shape, index = var.aval.shape, site.element
    if name in ("concatenate", "stack"):
        yield from _part_sites(equation, site)
        return
    for operand in equation.invars:
        operand_shape = operand.aval.shape
        if name in ELEMENTWISE and operand_shape == shape:
            yield operand, site, 1
        elif name in ELEMENTWISE or name == "broadcast_in_dim":
            axes = params.get("broadcast_dimensions", range(len(operand_shape)))
            kept = {axis for axis, n in zip(axes, operand_shape, strict=True) if n > 1}
            at = tuple(index[axis] if axis in kept else _FIRST for axis in axes)
            # LLVM moves out of the innermost loop whatever does not depend on that loop's counter.
            hoisted = [n for i, n in enumerate(shape) if index[i].loop == 0 and i not in kept]
            yield operand, site._replace(element=at), 1 / max([1, *hoisted])
        elif name == "slice":
            pairs = zip(index, params["start_indices"], strict=True)
            at = tuple(_Position(x.loop, x.offset + start) for x, start in pairs)
            yield operand, site._replace(element=at), 1
        elif name == "unstack":
            axis, row = params["axis"], _Position(None, equation.outvars.index(var))
            yield operand, site._replace(element=(*index[:axis], row, *index[axis:])), 1
        elif name in ("reshape", "squeeze") and _long_axes(shape) == _long_axes(operand_shape):
            positions = (x for x, n in zip(index, shape, strict=True) if n != 1)
            at = tuple(next(positions) if n != 1 else _FIRST for n in operand_shape)
            yield operand, site._replace(element=at), 1
        else:
            # The model does not follow other indices, and takes each as unlike any other.
            yield (
                operand,
                _Site(site.root, (site.branch, index, var), _every_element(operand_shape)),
                1,
            )


def _part_sites(equation: Any, site: _Site) -> Iterator[tuple[Any, _Site, float]]:
    """`_operand_sites` for a concatenation or a stack. XLA gives each part its own branch."""
    is_stack = equation.primitive.name == "stack"
    axis = equation.params["axis" if is_stack else "dimension"]
    position, total = site.element[axis], equation.outvars[0].aval.shape[axis]
    start = 0
    for part in equation.invars:
        length = 1 if is_stack else part.aval.shape[axis]
        within = _Position(position.loop, position.offset - start) if length > 1 else _FIRST
        at = (*site.element[:axis], *([] if is_stack else [within]), *site.element[axis + 1 :])
        if position.loop is not None:
            yield part, _Site(site.root, (site.branch, start, length), at), length / max(1, total)
        elif start <= position.offset < start + length:
            yield part, site._replace(element=at), 1
        start += length


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [n for n in shape if n != 1]
