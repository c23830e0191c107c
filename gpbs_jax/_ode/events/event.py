"""Events as users see them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

# Their table then takes at least 5 GB in float64.
_MOST_KEPT = 10**8


class _UnlessReset(int):
    """The default for `terminal`, which can be told from a True that was given."""

    def __repr__(self) -> str:
        return "True"


_UNLESS_RESET = _UnlessReset(True)


class Event(eqx.Module):
    """Something to watch for during a solve: a zero of `fn(t, y, args)`.

    For a second-order problem `y` is the pair `(q, v)`. A zero at `t0` itself is not a crossing.

    Attributes:
        fn: Returns a real scalar, continuous along the solution, or a vector of them. The crossings
            of all its components share one record and one count.
        direction: +1 for crossings from negative to positive as the solve proceeds, -1 for the
            opposite, and 0 for both.
        terminal: The crossing that ends the solve, successfully: True or 1 for the first, 2 for the
            second, and so on. False or 0 never ends it. By default it is True, unless there
            is a `reset`.
        max_count: How many crossings to keep. Later ones are only counted. It is raised to
            `terminal` if that is more.
        reset: At each crossing the state becomes `reset(t, y, args)`. The field may jump there, so
            a reset that returns `y` declares a surface where it does. For a vector `fn` it is
            called as `reset(t, y, args, fired)`, with a mask of the components that cross there.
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
            if count > _MOST_KEPT:
                raise ValueError(
                    f"{name} may be at most {_MOST_KEPT:,}, since memory is set aside for so many "
                    f"crossings; got {count}. Those beyond max_count are still counted."
                )


class EventRecord(eqx.Module):
    """The crossings of one event, in the order met, padded with NaN to `max_count`."""

    ts: Float[Array, " max_count"]
    ys: PyTree
    """The states, before any reset."""
    count: Int[Array, ""]
    """All the crossings met, kept or not."""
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
