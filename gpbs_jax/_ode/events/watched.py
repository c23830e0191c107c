"""Events, traced. The search sees the *components* of all their functions as one vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import row
from ..._backend.function import Function

Values = Float[Array, " components"]


class Watched(NamedTuple):
    function: Function
    """It gives a vector, even of one."""
    direction: int
    is_slope: bool
    """Whether the direction is that in real time, and not that along the leg."""
    terminal: int
    capacity: int
    reset: Function | None
    """Of a time, and the state followed by a flag for each component. With one, the consts of both
    are among the field's."""
    condition: Function | None
    """It gives 1 or 0 for each component."""

    @property
    def size(self) -> int:
        return self.function.size

    def consts(self, inputs: Any) -> tuple[Array, ...]:
        """From a leg or a problem."""
        return inputs.event_params if self.reset is None else inputs.params

    def component(self, index: Int[Array, ""] | int, consts: tuple[Array, ...]) -> Any:
        """As a function of a time and a state."""
        return lambda t, y: row(self.function(t, y, consts), index)


def each(events: tuple[Watched, ...], fn: Callable[[Watched], Any]) -> np.ndarray:
    """Something about each component's event."""
    return np.repeat([fn(event) for event in events], [event.size for event in events])


def slices(events: tuple[Watched, ...]) -> list[slice]:
    """Each event's components."""
    ends = np.cumsum([event.size for event in events]).tolist()
    return [slice(end - event.size, end) for event, end in zip(events, ends, strict=True)]


def directions(events: tuple[Watched, ...], way: Float[Array, ""]) -> Values:
    """As a leg that runs this way proceeds."""
    own = jnp.asarray(each(events, lambda x: x.direction), way.dtype)
    is_slope = each(events, lambda x: x.is_slope)
    return jnp.where(is_slope, way * own, own) if is_slope.any() else own


def may_be_walls(events: tuple[Watched, ...]) -> Bool[np.ndarray, " components"]:
    """The resets with a direction. Even a state that sets off from a wall meets it."""
    return each(events, lambda x: x.reset is not None and x.direction != 0)


def allowed(
    events: tuple[Watched, ...], roots: Bool[Array, " components"], t: Array, y: Array, leg: Any
) -> Bool[Array, " components"]:
    """Those of some roots at one point that meet their events' conditions."""

    def asked(event: Watched, own: Array) -> Array:
        if (condition := event.condition) is None:
            return own
        return lax.cond(
            jnp.any(own), lambda: own & (condition(t, y, leg.event_params) > 0), lambda: own
        )

    return jnp.concatenate(
        [asked(x, roots[i]) for x, i in zip(events, slices(events), strict=True)]
    )
