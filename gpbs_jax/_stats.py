"""The work that a result took."""

import equinox as eqx
from jaxtyping import Array, Int


class Stats(eqx.Module):
    """Counts for one member. Read them as attributes or by name: `stats["num_steps"]`."""

    num_steps: Int[Array, ""]
    """Segments tried, the rejected ones included. `max_steps` is their budget."""
    num_rejected: Int[Array, ""]
    num_evaluations: Int[Array, ""]
    """Calls of the user's function for the values; error bars and replays are not counted."""

    def __getitem__(self, name: str) -> Int[Array, ""]:
        return vars(self)[name]
