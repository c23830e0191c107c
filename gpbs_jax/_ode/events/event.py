"""Events as users see them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree


class Event(eqx.Module):
    """Something to watch for during a solve: a zero of `fn(t, y, args)`.

    For a second-order problem `y` is the pair `(q, v)`. A zero at `t0` itself is not a crossing.

    Attributes:
        fn: Returns a real scalar, continuous along the solution.
        direction: +1 for crossings from negative to positive as the solve proceeds, -1 for the
            opposite, and 0 for both.
        terminal: The crossing that ends the solve, successfully: True or 1 for the first, 2 for the
            second, and so on. False or 0 never ends it.
        max_count: How many crossings to keep. Later ones are only counted. It is raised to
            `terminal` if that is more.
    """

    fn: Callable[[Any, Any, Any], ArrayLike]
    direction: int = eqx.field(default=0, static=True)
    terminal: bool | int = eqx.field(default=True, static=True)
    max_count: int = eqx.field(default=16, static=True)

    def __check_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"An Event's fn must be callable as fn(t, y, args); got {self.fn!r}.")
        if self.direction not in (-1, 0, 1):
            raise ValueError(f"direction must be -1, 0 or 1; got {self.direction!r}.")
        terminal = np.asarray(self.terminal or 0) if np.ndim(self.terminal) == 0 else np.nan
        if not (np.asarray(terminal).dtype.kind in "biuf" and terminal >= 0 and terminal % 1 == 0):
            raise ValueError(
                f"terminal must be True, False or a count of crossings; got {self.terminal!r}."
            )
        if not isinstance(self.max_count, int) or self.max_count < 1:
            raise ValueError(f"max_count must be a positive integer; got {self.max_count!r}.")


class EventRecord(eqx.Module):
    """The crossings of one event, in the order met, padded with NaN to `max_count`."""

    ts: Float[Array, " max_count"]
    ys: PyTree
    count: Int[Array, ""]
    """All the crossings met, kept or not."""

    @property
    def overflowed(self) -> Bool[Array, ""]:
        """Whether there were more crossings than `max_count`."""
        return self.count > self.ts.shape[-1]
