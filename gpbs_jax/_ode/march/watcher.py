"""What the march asks of whatever watches it for events, and may change its state."""

from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..._backend.function import Function
from .knots import Change
from .node import Accepted, Node
from .problem import Leg
from .state import State
from .stepper import Stepper


class Tally(NamedTuple):
    counts: Int[Array, " events"]
    limit: Float[Array, ""]
    """Where a terminal event or a failure ended the leg; infinite if nothing has."""
    status: Int[Array, ""]


class Found(NamedTuple):
    """For each component, a row of the table of crossings, and its number there or -1."""

    numbers: Int[Array, " components"]
    rows: Float[Array, "components columns"]


class Watcher(Protocol):
    @property
    def capacities(self) -> tuple[int, ...]:
        """The rows that each event has in the table of crossings. Empty if none is kept."""
        ...

    @property
    def functions(self) -> tuple[Function, ...]: ...

    def num_columns(self, stepper: Stepper, /) -> int: ...

    def blank(self, stepper: Stepper, /) -> tuple[PyTree, Change | None]:
        """A node's `watch`, and a segment's `change`."""
        ...

    def start(self, stepper: Stepper, leg: Leg, state: State, slope: Array, /) -> State: ...

    def moved(
        self, stepper: Stepper, leg: Leg, before: State, state: State, has_moved: Array, /
    ) -> State:
        """The state at the end of the segment that was accepted `before`, after any change."""
        ...

    def tried(
        self, node: Node, segment: Accepted, is_trial: Bool[Array, ""], /
    ) -> tuple[Node, Accepted]: ...

    def is_open(self, segment: Accepted, /) -> Bool[Array, ""]:
        """Whether some of it is still to be searched."""
        ...

    def search(
        self,
        stepper: Stepper,
        leg: Leg,
        state: State,
        tally: Tally,
        is_clear: Bool[ArrayLike, ""],
        /,
    ) -> tuple[Accepted, Tally, Any]:
        """Go on to the next crossings, and give what was `Found`, if it keeps any.

        A replay may know that the segment `is_clear` of changes.
        """
        ...
