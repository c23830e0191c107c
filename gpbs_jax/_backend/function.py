"""A user's function, traced once into a flat function of explicit arrays."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.experimental import checkify
from jax.extend.core import Literal
from jaxtyping import Array

from .checks import note_failure, without_checks
from .enclosure import Enclosure
from .hoist import hoist
from .jaxprs import apply, equations, interpret, needs_x64, nested, plain_shapes, reaches, replay
from .operations import (
    INDEXING,
    cost,
    is_check,
    is_named_axis,
    is_observable,
    is_write,
    may_be_periodic,
)
from .rewrite import is_large_product
from .whole import Mapping


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """A traced function. What it needs of all that it closed over has become `consts`."""

    jaxpr: Any
    """Closed, and a function of the consts and then the arguments."""
    num_consts: int
    watched: frozenset[Any] = frozenset()
    """The kinds of `checkify` error that each call notes, during an audit."""
    first: int = 0
    """Where its consts start, in a tuple that it shares with other functions."""

    @classmethod
    def trace(
        cls, fn: Callable[..., Array], *shapes: jax.ShapeDtypeStruct, is_exact: bool = False
    ) -> tuple[Self, tuple[Array, ...]]:
        """The function and its consts. Its first argument has the precision of the problem."""
        closed = jax.make_jaxpr(fn)(*shapes)
        with jax.enable_x64(needs_x64(closed)):
            closed, consts = hoist(_without_references(closed), shapes[0].dtype, is_exact)
        if axes := sorted({str(e.name) for e in closed.effects if is_named_axis(e)}):
            raise NotImplementedError(
                f"A field, event or integrand cannot communicate over the named axis "
                f"{', '.join(axes)}, since every member takes steps of its own. Apply the "
                "collective outside and pass its result in args, or solve the members as one state."
            )
        return cls(closed, len(consts)), consts

    def __call__(self, *inputs: Any) -> Array:
        """The result for the arguments and then the tuple of consts, as in `f(t, y, consts)`."""
        *args, consts = inputs
        return self._call(*self.own(consts), *args)[0]

    def own(self, consts: tuple[Array, ...]) -> tuple[Array, ...]:
        return consts[self.first : self.first + self.num_consts]

    @functools.cached_property
    def enclosure(self) -> Enclosure | None:
        is_plain = self.can_be_mapped and self._mapping is None
        return Enclosure.of(self.jaxpr, self.num_consts) if is_plain else None

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def has_forward_derivative(self) -> bool:
        """Whether forward mode works in the arguments."""
        return self._is_forward(self._pushed)

    def pushes(self, indices: tuple[int, ...]) -> bool:
        """Whether forward mode works in the arguments and these consts together."""
        own = self._own(indices)
        return self._is_forward(self._push(own) if own else self._pushed)

    def pulls(self, indices: tuple[int, ...]) -> bool:
        """Whether reverse mode works in these consts."""
        return self._pulls(self._own(indices))

    @functools.cached_property
    def gradient(self) -> Callable[..., Any] | None:
        """`jax.grad` or `jax.jacfwd`, whichever can differentiate it in its arguments."""
        if self._pulls(range(self.num_consts, len(self.jaxpr.in_avals))):
            return jax.grad
        return jax.jacfwd if self.has_forward_derivative else None

    def reads(self, argument: int) -> bool:
        """Whether the result may depend on the argument at this position."""
        flags = [i == self.num_consts + argument for i in range(len(self.jaxpr.in_avals))]
        return any(reaches(self.jaxpr.jaxpr, flags))

    def holds_nan(self, consts: tuple[Array, ...]) -> Array:
        """Whether it was given a NaN to work with: among its consts, or written into a sum."""
        sums = (
            x for x in equations(self.jaxpr) if x.primitive.name in ("add", "div", "mul", "sub")
        )
        numbers = [x.val for y in sums for x in y.invars if isinstance(x, Literal)]
        numbers += self.own(consts)
        flags = (
            jnp.any(x != x) for x in numbers if jnp.issubdtype(jnp.result_type(x), jnp.inexact)
        )
        return functools.reduce(jnp.logical_or, flags, jnp.bool_(False))

    @property
    def size(self) -> int:
        """Of its result."""
        return self.jaxpr.out_avals[0].size

    @functools.cached_property
    def length(self) -> int:
        """The number of its equations."""
        return sum(1 for _ in equations(self._unchecked))

    @functools.cached_property
    def operations(self) -> float:
        """A rough count of the additions that a call is worth."""
        return sum(map(cost, equations(self._unchecked)))

    @functools.cached_property
    def has_large_products(self) -> bool:
        """Whether it holds a product or a convolution that is too large to be written out."""
        return any(map(is_large_product, equations(self.jaxpr)))

    @functools.cached_property
    def may_be_periodic(self) -> bool:
        """Whether it holds a sine, a remainder or the like, or anything that could hide one."""
        return any(map(may_be_periodic, equations(self._unchecked)))

    @functools.cached_property
    def can_be_mapped(self) -> bool:
        """Whether `jax.vmap` over sample points is safe, and means the same as a loop."""
        if self.effects or self.written_checks:
            return False
        if any("callback" in x.primitive.name or _guards_a_loop(x) for x in self._equations):
            return False
        if self._mapping is not Mapping.TOGETHER:
            return True
        consts, args = self._shapes
        rows = [jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x in args]
        try:
            jax.eval_shape(jax.vmap(lambda c, x: self._call(*c, *x), (None, 0)), consts, rows)
        except Exception:
            # A primitive without a batching rule may raise anything.
            return False
        return True

    @functools.cached_property
    def effects(self) -> frozenset[Any]:
        """What a call, or its derivative, does besides returning its result."""
        effects = (effect for jaxpr in self._jaxprs for effect in jaxpr.effects)
        return frozenset(x for x in effects if is_observable(x) and not is_check(x))

    @functools.cached_property
    def written_checks(self) -> frozenset[Any]:
        """The kinds of error that its own `checkify` checks report."""
        return frozenset(x.error_type for x in self.jaxpr.effects if is_check(x))

    @functools.cached_property
    def index_checks(self) -> frozenset[Any]:
        """`checkify.index_checks`, if it has an index that is not known while tracing."""
        has_index = any(map(_has_traced_index, equations(self.jaxpr)))
        return checkify.index_checks if has_index else frozenset()

    def check(self, *inputs: Array) -> Array:
        """Call it on the consts and arguments, for `checkify` to see, and say if it gave NaN."""
        return jnp.any(jnp.isnan(self._checked(*inputs)[0]))

    def _own(self, indices: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(i - self.first for i in indices if 0 <= i - self.first < self.num_consts)

    def _pulls(self, positions: Iterable[int]) -> bool:
        def gradient(inputs: list[Array]) -> Any:
            def restricted(some: dict[int, Array]) -> Array:
                return self._call(*map(some.get, range(len(inputs)), inputs))[0].sum()

            return jax.grad(restricted)({i: inputs[i] for i in positions})

        try:
            jax.eval_shape(gradient, plain_shapes(self.jaxpr.jaxpr.invars))
        except (TypeError, ValueError, NotImplementedError, RuntimeError):
            return False
        return True

    @functools.cached_property
    def _checked(self) -> Callable[..., list[Array]]:
        return jax.jit(functools.partial(replay, self.jaxpr))

    @functools.cached_property
    def _unchecked(self) -> Any:
        return without_checks(self.jaxpr) if self.written_checks else self.jaxpr

    @functools.cached_property
    def _call(self) -> Callable[..., list[Array]]:
        if self.watched:
            return lambda *inputs: note_failure(self.jaxpr, self.watched, inputs)
        call = functools.partial(replay, self._unchecked)
        return self._mapping.mark(call) if self._mapping else call

    @functools.cached_property
    def _mapping(self) -> Mapping | None:
        return Mapping.IN_TURN if self.effects else Mapping.for_pure(self._equations)

    @property
    def _equations(self) -> Iterable[Any]:
        return (equation for jaxpr in self._jaxprs for equation in equations(jaxpr))

    @functools.cached_property
    def _jaxprs(self) -> list[Any]:
        """Its own, and that of its derivative if a custom rule might put anything there."""
        has_rule = any(x.primitive.name == "custom_jvp_call" for x in equations(self.jaxpr))
        return [self._unchecked, *([self._pushed] if has_rule and self._pushed else [])]

    @property
    def _shapes(self) -> tuple[list[jax.ShapeDtypeStruct], list[jax.ShapeDtypeStruct]]:
        shapes = plain_shapes(self.jaxpr.jaxpr.invars)
        return shapes[: self.num_consts], shapes[self.num_consts :]

    @functools.cached_property
    def _pushed(self) -> Any:
        return self._push(())

    def _push(self, indices: tuple[int, ...]) -> Any:
        """The jaxpr of the JVP, or None if it cannot be traced."""

        def derivative(consts: list[Array], args: list[Array]) -> Any:
            def restricted(some: dict[int, Array], args: list[Array]) -> list[Array]:
                return replay(self._unchecked, *map(some.get, range(len(consts)), consts), *args)

            some = {i: consts[i] for i in indices if jnp.issubdtype(consts[i].dtype, jnp.inexact)}
            return jax.jvp(restricted, (some, args), (some, args))

        try:
            return jax.make_jaxpr(derivative)(*self._shapes)
        except (TypeError, ValueError, NotImplementedError, RuntimeError):
            return None

    @staticmethod
    def _is_forward(pushed: Any) -> bool:
        # The JVP of a custom_vjp traces, and fails only when compiled.
        return bool(pushed) and all(x.primitive.name != "custom_lin" for x in equations(pushed))


def trace(
    fn: Callable[[Array, Array], Array],
    size: int,
    dtype: Any,
    earlier: tuple[Array, ...] = (),
    is_exact: bool = False,
) -> tuple[Function, tuple[Array, ...]]:
    """Trace a function of a time and a flat state. Its consts are added to the `earlier` ones."""
    shapes = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((size,), dtype)
    function, consts = Function.trace(fn, *shapes, is_exact=is_exact)
    return dataclasses.replace(function, first=len(earlier)), (*earlier, *consts)


def _guards_a_loop(equation: Any) -> bool:
    """Under `vmap` both branches run, and a loop need not end in the one that is not taken."""
    names = (inner.primitive.name for inner in nested(equation))
    return equation.primitive.name == "cond" and "while" in names


def _has_traced_index(equation: Any) -> bool:
    name, operands = equation.primitive.name, equation.invars[1:]
    return name in INDEXING and any(
        not isinstance(x, Literal) and jnp.issubdtype(x.aval.dtype, jnp.integer) for x in operands
    )


def _without_references(closed: Any) -> Any:
    """The jaxpr with each `jax.Ref` that it closed over read once, here."""
    if not any(isinstance(x, jax.Ref) for x in closed.consts):
        return closed
    if any(map(is_write, closed.effects)):
        raise NotImplementedError(
            "A field, event or integrand cannot write to a jax.Ref made outside it, since it is "
            "also called for trial steps and derivatives. Make the quantity part of the state."
        )
    values = [x[...] if isinstance(x, jax.Ref) else x for x in closed.consts]

    def fn(*args: Array) -> list[Any]:
        pairs = zip(closed.consts, values, strict=True)
        consts = [jax.new_ref(value) if isinstance(x, jax.Ref) else x for x, value in pairs]
        return interpret(closed.jaxpr, [*consts, *args], apply, lambda x: x)

    return jax.make_jaxpr(fn)(*closed.in_avals)
