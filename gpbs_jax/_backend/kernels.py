"""Ask XLA:CPU to compile each stretch of small operations as one kernel.

Otherwise it dispatches them one by one, and hands some to other threads, which costs several times
their arithmetic. The request is a tag on a call, and changes no result beyond rounding. Before JAX
0.12 a tagged call cannot fall back to a library, so only what is known to be safe goes into one.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

from . import spell
from .fusion import IS_RECENT, as_call, kept, stored
from .jaxprs import ELEMENTWISE, LAYOUT, apply, num_terms

_CONTROL = frozenset({"cond", "scan", "while"})
_CALLS = {"custom_jvp_call": "call_jaxpr", "jit": "jaxpr", "remat2": "jaxpr"}
# These touch only a part of their first operand, which may be of any size.
_READS = frozenset({"dynamic_slice", "gather"})
_WRITES = frozenset({"dynamic_update_slice", *(("scatter", "scatter-add") if IS_RECENT else ())})
_PLAIN = (
    ELEMENTWISE
    | LAYOUT
    | {"bitcast_convert_type", "concatenate", "iota", "optimization_barrier"}
    | {"pad", "rev", "stack", "tile"}
)
_REDUCTIONS = frozenset({"argmax", *spell.FOLDS})
# Larger arrays gain from threads. From 4,096 numbers, XLA gives a reduction to a library.
_MOST_NUMBERS, _MOST_REDUCED, _MOST_TERMS = 1 << 14, 4000, 1 << 20
# A few operations fuse without help.
_FEWEST_OPERATIONS = 12

Values = dict[Any, Any]


def in_kernels(fn: Callable[..., Sequence[Any]], *args: Any, spells_products: bool) -> list[Any]:
    """The results of a flat function. Its small matrix products may be written out, to fit."""
    # XLA would fold constant arguments in, and two calls would no longer share their kernels.
    given = stored(args) if IS_RECENT else args
    return _Pass(spells_products).run(jax.make_jaxpr(fn)(*args), *given, is_inside=False)


class _Survey(NamedTuple):
    """Of an equation and all that it holds."""

    fits: bool
    operations: int
    has_spelling: bool
    """Whether any would be spelt otherwise in a kernel."""


class _Pass:
    """`is_inside` is always whether the code is within a kernel already."""

    def __init__(self, spells_products: bool) -> None:
        self.spells_products = spells_products
        self.survey = functools.cache(self._survey)

    def run(self, closed: Any, *args: Any, is_inside: bool) -> list[Any]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))
        groups = itertools.groupby(_live(jaxpr), lambda x: not is_inside and self.survey(x).fits)
        stretches = [(fits, list(some)) for fits, some in groups]
        for i, (fits, some) in enumerate(stretches):
            if fits and sum(self.survey(x).operations for x in some) >= _FEWEST_OPERATIONS:
                later = _inputs(x for _, rest in stretches[i + 1 :] for x in rest)
                values |= self._kernel(some, values, later | _variables(jaxpr.outvars))
            else:
                self._evaluate(some, values, is_inside)
        return [_read(values, var) for var in jaxpr.outvars]

    def _evaluate(self, equations: list[Any], values: Values, is_inside: bool) -> Values:
        for equation in equations:
            results = self._apply(equation, [_read(values, x) for x in equation.invars], is_inside)
            values.update(zip(equation.outvars, results, strict=True))
        return values

    def _apply(self, equation: Any, args: list[Any], is_inside: bool) -> list[Any]:
        run = functools.partial(self.run, is_inside=is_inside)

        def retrace(param: Any) -> Any:
            if hasattr(param, "consts"):
                return jax.make_jaxpr(functools.partial(run, param))(*param.in_avals)
            return tuple(map(retrace, param)) if type(param) is tuple else param

        name, params = equation.primitive.name, equation.params
        if equation.effects or is_inside and not self.survey(equation).has_spelling:
            return apply(equation, args)
        if name in _CALLS:
            return run(params[_CALLS[name]], *args)
        if name in _CONTROL:
            return apply(equation.replace(params={k: retrace(x) for k, x in params.items()}), args)
        spelling = spell.vectorised(equation) or (self._fitted(equation) if is_inside else None)
        return apply(equation, args) if spelling is None else jax.tree.leaves(spelling(*args))

    def _kernel(self, equations: list[Any], values: Values, wanted: Values) -> Values:
        results = [var for equation in equations for var in equation.outvars if var in wanted]
        inputs = [var for var in _inputs(equations) if var in values]

        def call(args: list[Any]) -> list[Any]:
            found = self._evaluate(equations, dict(zip(inputs, args, strict=True)), is_inside=True)
            return [found[var] for var in results]

        args = [values[var] for var in inputs]
        tables = {x.aval.shape for x in results if x.aval.size > _MOST_NUMBERS}
        found = _as_kernel(call)(args) if IS_RECENT else _with_every_input_used(call, args, tables)
        return dict(zip(results, found, strict=True))

    def _survey(self, equation: Any) -> _Survey:
        name = equation.primitive.name
        if name in _CONTROL or name in _CALLS:
            inner = [self.survey(x) for y in jaxprs_in_params(equation.params) for x in y.eqns]
            return _Survey(
                not equation.effects and all(x.fits for x in inner),
                sum(x.operations for x in inner),
                any(x.has_spelling for x in inner),
            )
        is_spelt = bool(spell.vectorised(equation) or self._fitted(equation))
        atoms = [*equation.invars, *equation.outvars]
        if name in _READS or name in _WRITES or name.startswith("scatter"):
            atoms = atoms[1:] if name in _READS else equation.invars[1:]
        if (
            is_spelt
            or _is_modest_product(equation)
            or name in _PLAIN
            or name in _READS
            or name in _WRITES
        ):
            most = _MOST_NUMBERS
        else:
            most = _MOST_REDUCED if name in _REDUCTIONS else -1
        return _Survey(most >= 0 and all(x.aval.size <= most for x in atoms), 1, is_spelt)

    def _fitted(self, equation: Any) -> spell.Spelling:
        """For an operation that a kernel cannot hold as it is."""
        if equation.primitive.name in _REDUCTIONS and equation.invars[0].aval.size > _MOST_REDUCED:
            return spell.reduction(equation)
        product = spell.product(equation) if self.spells_products else None
        return product or (None if IS_RECENT else spell.scatter(equation))


def _is_modest_product(equation: Any) -> bool:
    """One that a kernel can hand to a library, and that would gain nothing from threads."""
    is_product = IS_RECENT and equation.primitive.name == "dot_general"
    return is_product and num_terms(equation) <= _MOST_TERMS


def _as_kernel(fn: Callable[..., Any]) -> Callable[..., Any]:
    return as_call(fn, xla_cpu_small_call="true")


def _with_every_input_used(
    call: Callable[[list[Any]], list[Any]], args: list[Any], tables: set[tuple[int, ...]]
) -> list[Any]:
    """Before JAX 0.12, a kernel with an input that XLA has simplified away aborts the process.

    So each is also returned, but for the tables that it updates, which that would copy. XLA would
    still move a constant inside, so the inputs first pass through a call that it cannot fold.
    """
    opaque = lax.while_loop(lambda x: x < 2, lambda x: x + 1, jnp.float32(0))
    given = _first(kept(({i: x for i, x in enumerate(args) if jnp.size(x)}, opaque)))
    empty = {i: jax.typeof(x) for i, x in enumerate(args) if i not in given}

    def kernel(given: dict[int, Any]) -> Any:
        every = given | {i: jnp.zeros(x.shape, x.dtype) for i, x in empty.items()}
        results = call([every[i] for i in range(len(args))])
        return results, [x for x in given.values() if x.shape not in tables]

    return _first(_as_kernel(kernel)(given))


def _first(pair: tuple[Any, Any]) -> Any:
    """Without JAX dropping the second as dead code."""
    return lax.optimization_barrier(pair)[0]


def _live(jaxpr: Any) -> list[Any]:
    """The equations that are needed. XLA does not look for the others across a tagged call."""
    wanted, live = _variables(jaxpr.outvars), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(var in wanted for var in equation.outvars):
            live.append(equation)
            wanted |= _variables(equation.invars)
    return live[::-1]


def _inputs(equations: Iterable[Any]) -> Values:
    return _variables(var for equation in equations for var in equation.invars)


def _variables(atoms: Iterable[Any]) -> Values:
    """In order, so that the program is the same in every process, and a cache can find it."""
    return dict.fromkeys(x for x in atoms if not isinstance(x, Literal))


def _read(values: Values, atom: Any) -> Any:
    return atom.val if isinstance(atom, Literal) else values[atom]
