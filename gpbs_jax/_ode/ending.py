"""Where a solve stopped: at its last time, at a terminal event, or where it failed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import moving_as, select
from .events.event import EventRecord
from .events.watched import Watched
from .march.legs import Summary
from .march.problem import Problem


class End(NamedTuple):
    t: Float[Array, ""]
    y: Float[Array, " d"]


def last_output(elapsed: Float[Array, " n"]) -> Int[Array, ""]:
    """The furthest on the later side of t0 that has any; of equals, the last."""
    along = jnp.where(jnp.any(elapsed > 0), elapsed, -elapsed)
    return len(elapsed) - 1 - jnp.argmax(along[::-1]).astype(jnp.int32)


def reached(problem: Problem, summary: Summary, last: End) -> End:
    """The last output, or the node at which its leg failed. That has no derivative but NaN."""
    leg = jnp.where(problem.sides.has_start[0], 0, problem.num_legs - 1)
    node, is_missing = summary.ends[leg], jnp.isnan(last.y[0])
    t = problem.origin + problem.sides.direction[leg] * node[0]
    spoilt = End(jnp.where(is_missing, last.y[0], last.t), last.y)
    return moving_as(select(is_missing, End(t, node[1:]), last), spoilt)


def have_stopped(
    events: tuple[Watched, ...], problem: Problem, directions: Float[Array, " rows"]
) -> list[Bool[Array, ""] | None]:
    """Whether each terminal event ended the later leg, given those of the legs of all crossings."""
    sides, firsts = problem.sides, np.cumsum([0, *(x.capacity for x in events)])
    later = jnp.where(sides.has_start[0], sides.direction[0], sides.direction[-1])
    return [
        directions[first + event.terminal - 1] == later if event.terminal else None
        for event, first in zip(events, firsts, strict=False)
    ]


def at_events(
    end: End, events: tuple[Watched, ...], records: tuple[EventRecord, ...], stopped: list
) -> End:
    for event, record, has_stopped in zip(events, records, stopped, strict=True):
        if has_stopped is not None:
            last = event.terminal - 1
            end = select(has_stopped, End(record.ts[last], record.ys[last]), end)
    return end
