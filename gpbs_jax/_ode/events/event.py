"""An event as the user gives it, the record that the user gets back, and the event once traced.

An *event function* g(t, y) returns a scalar or a vector. The detector joins the functions of all
the events into one vector, whose entries are the *components*. A *crossing* is a change of sign of
one component along the solution, and a component's *surface* is the set g = 0. The functions at the
end of this module convert between events and components.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._arrays import row
from ..._backend.function import Function
from ..._schemes.system import Scalar, Vector
from ..problem import Problem

# max_count and terminal are at most _MAX_RECORDED. A table of _MAX_RECORDED crossings takes at
# least 5 GB in float64.
_MAX_RECORDED = 10**8

Values = Float[Array, " components"]
Mask = Bool[Array, " components"]


class _UnlessReset(int):
    """The default for `terminal`. It prints as True, but is distinct from an explicit True."""

    def __repr__(self) -> str:
        return "True"


_UNLESS_RESET = _UnlessReset(True)


class Event(eqx.Module):
    """Something to watch for during a solve: a zero of `fn(t, y, args)`.

    For a second-order problem `y` is the pair `(q, v)`. A zero at `t0` itself is not a crossing,
    except at a wall: a reset that turns back a state which sets off from its surface.

    Attributes:
        fn: Returns a real scalar, continuous along the solution, or a vector of them. The crossings
            of all its components share one record and one count.
        direction: +1 for crossings from negative to positive as the solve proceeds, -1 for the
            opposite, and 0 for both.
        terminal: The crossing that ends the solve, successfully: True or 1 for the first, 2 for the
            second, and so on. False or 0 never ends the solve. The default is True, unless there
            is a `reset`.
        max_count: How many crossings to record. Later ones are only counted. If `terminal` is
            greater, `terminal` crossings are recorded.
        reset: At each crossing the state becomes `reset(t, y, args)`. The field may jump across
            the surface `fn = 0`, so a reset that returns `y` declares such a surface. For a vector
            `fn` the call is `reset(t, y, args, fired)`, with a mask of the components that cross.
        condition: A crossing counts only if `condition(t, y, args)` is true there. It may give one
            answer for each component.
        slope: In place of `direction`: +1 for crossings where `fn` rises in real time, and -1 where
            it falls, whichever way the solve runs.
    """

    fn: Callable[[Any, Any, Any], ArrayLike]
    direction: int = eqx.field(static=True)
    terminal: bool | int = eqx.field(static=True)
    max_count: int = eqx.field(static=True)
    reset: Callable[..., PyTree] | None
    condition: Callable[[Any, Any, Any], ArrayLike] | None
    slope: int = eqx.field(static=True)

    def __init__(
        self,
        fn: Callable[[Any, Any, Any], ArrayLike],
        direction: int = 0,
        terminal: bool | int = _UNLESS_RESET,
        max_count: int = 16,
        *,
        reset: Callable[..., PyTree] | None = None,
        condition: Callable[[Any, Any, Any], ArrayLike] | None = None,
        slope: int = 0,
    ) -> None:
        self.fn, self.direction, self.max_count, self.reset = fn, direction, max_count, reset
        self.terminal = reset is None if terminal is _UNLESS_RESET else terminal
        self.condition, self.slope = condition, slope

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"An Event's fn must be callable as fn(t, y, args); got {self.fn!r}.")
        for name, fn in {"reset": self.reset, "condition": self.condition}.items():
            if not (fn is None or callable(fn)):
                raise TypeError(f"{name} must be callable as {name}(t, y, args); got {fn!r}.")
        for name, sign in {"direction": self.direction, "slope": self.slope}.items():
            if np.ndim(sign) or sign not in (-1, 0, 1):
                raise ValueError(f"{name} must be -1, 0 or 1; got {sign!r}.")
        if self.direction and self.slope:
            raise ValueError(
                "Give direction (as the solve proceeds) or slope (in real time), but not both."
            )
        terminal = np.asarray(self.terminal or 0) if np.ndim(self.terminal) == 0 else np.nan
        if not (np.asarray(terminal).dtype.kind in "biuf" and terminal >= 0 and terminal % 1 == 0):
            raise ValueError(
                f"terminal must be True, False or a count of crossings; got {self.terminal!r}."
            )
        if not isinstance(self.max_count, int) or self.max_count < 1:
            raise ValueError(f"max_count must be a positive integer; got {self.max_count!r}.")
        for name, count in {"max_count": self.max_count, "terminal": terminal}.items():
            if count > _MAX_RECORDED:
                raise ValueError(
                    f"{name} may be at most {_MAX_RECORDED:,}, since memory is set aside for so "
                    f"many crossings; got {count}. Those beyond max_count are still counted."
                )


class EventRecord(eqx.Module):
    """The crossings of one event, in the order met, padded with NaN to `max_count`."""

    ts: Float[Array, " max_count"]
    """The times of the crossings."""
    ys: PyTree
    """The states, before any reset."""
    count: Int[Array, ""]
    """The number of crossings met, including any beyond `max_count`."""
    directions: Float[Array, " max_count"]
    """+1 where the function rose as the solve proceeded, and -1 where it fell."""
    ts_std: Float[Array, " max_count"] | None
    """One standard deviation of the error of `ts`; None without error bars."""
    indices: Int[Array, " max_count"]
    """The component of the function that crossed, padded with -1."""

    @property
    def overflowed(self) -> Bool[Array, ""]:
        """Whether there were more crossings than `max_count`."""
        return self.count > self.ts.shape[-1]


class TracedEvent(NamedTuple):
    """An `Event` whose functions have been traced, and take a flat state."""

    function: Function
    """g(t, y). It returns a vector, of length 1 if the user's function is scalar."""
    direction: int
    """+1 if only rising crossings count, -1 if only falling ones do, and 0 for both."""
    is_slope: bool
    """Whether `direction` refers to real time, and not to the way in which the solve proceeds."""
    terminal: int
    """The number of the crossing that ends the solve, counted from 1; or 0 if none does."""
    capacity: int
    """The number of rows that the event has in the table of crossings."""
    reset: Function | None
    """R(t, x), where x is the state followed by 1 or 0 for each component: whether it fired."""
    condition: Function | None
    """A function of (t, y) that gives 1 for each component whose crossing counts, and else 0."""

    @property
    def size(self) -> int:
        """The number of components."""
        return self.function.size

    def arrays(self, problem: Problem) -> tuple[Array, ...]:
        """The parameters of `function` and `reset`.

        An event with a reset affects the solution, so its parameters are among those of the field.
        """
        return problem.event_params if self.reset is None else problem.params

    def component(
        self, index: Int[ArrayLike, ""], arrays: tuple[Array, ...]
    ) -> Callable[[Scalar, Vector], Scalar]:
        """One component of the event function, as a function of (t, y)."""
        return lambda t, y: row(self.function(t, y, arrays), index)


Events = tuple[TracedEvent, ...]


def per_component(events: Events, fn: Callable[[TracedEvent], Any]) -> np.ndarray:
    """`fn(event)`, repeated for each of the event's components."""
    return np.repeat([fn(event) for event in events], [event.size for event in events])


def component_slices(events: Events) -> list[slice]:
    """Where each event's components lie in the vector of all components."""
    ends = np.cumsum([event.size for event in events]).tolist()
    return [slice(end - event.size, end) for event, end in zip(events, ends, strict=True)]


def wanted_signs(events: Events, time_sign: Scalar) -> Values:
    """The sign of the crossings that count as the solve proceeds, or 0 if both signs count.

    `time_sign` is +1 for a solve that runs forwards in time, and -1 for one that runs backwards.
    """
    signs = jnp.asarray(per_component(events, lambda x: x.direction), time_sign.dtype)
    is_slope = per_component(events, lambda x: x.is_slope)
    return jnp.where(is_slope, time_sign * signs, signs) if is_slope.any() else signs


def has_directed_reset(events: Events) -> Bool[np.ndarray, " components"]:
    """Whether each component has both a reset and a direction.

    Only such a component can be crossed by a state that starts with g = 0; see `change.py`.
    """
    return per_component(events, lambda x: x.reset is not None and x.direction != 0)


def meets_condition(events: Events, is_root: Mask, t: Scalar, y: Vector, problem: Problem) -> Mask:
    """Which of the components that have a root at (t, y) also meet their event's condition.

    A condition is evaluated only if its event has a root, since it need not be defined elsewhere.
    """

    def for_event(event: TracedEvent, is_root: Array) -> Array:
        condition = event.condition
        if condition is None:
            return is_root
        return lax.cond(
            jnp.any(is_root),
            lambda: is_root & (condition(t, y, problem.event_params) > 0),
            lambda: is_root,
        )

    parts = zip(events, component_slices(events), strict=True)
    return jnp.concatenate([for_event(event, is_root[part]) for event, part in parts])
