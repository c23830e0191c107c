"""The legs on which derivatives are taken, with a target for each row that the values reached.

The rows are the user's times, then the crossings, and then the knots if they are for dense output.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._ensemble.members import Members
from ..march.leg import MOST_STEPS, Knots, Leg, Problem, Side, Targets, distances
from ..march.legs import Legs, Summary, assemble
from ..march.replay import moving_time


def replay_legs(members: Members[tuple[Problem, Summary]], is_dense: bool) -> Legs:
    problems, summaries = (members.rearrange(lambda pair, i=i: pair[i]) for i in range(2))
    # The march has kept to the user's budget already.
    budget = problems.rearrange(lambda p: p.settings).map(
        lambda x: jnp.minimum(x.ample_steps, MOST_STEPS)
    )
    problems = problems.rearrange(
        lambda p, summary, budget: p._replace(
            knots=summary.knots, settings=p.settings._replace(max_steps=budget)
        ),
        summaries,
        budget,
    )

    def legs(index: Int[Array, ""]) -> Members[Leg]:
        side = problems.rearrange(lambda p: p.sides).row(index)

        def needed(p: Problem, summary: Summary, side: Side) -> tuple[Any, ...]:
            """No more than this, so that members share their targets where they can."""
            side = side if is_dense else side.without_jumps()
            return p.elapsed, side, summary.crossing_times, summary.knots if is_dense else None

        targets = problems.rearrange(needed, summaries, side).map(
            lambda x: Targets.of(_times(index, *x))
        )
        extent = summaries.rearrange(lambda summary: summary.extent).row(index)
        count = jnp.sum(targets.tree.times <= extent.tree[..., None], axis=-1, dtype=jnp.int32)
        count = members.holding(jnp.broadcast_to(count, members.size), varies=True)
        targets = targets.rearrange(lambda targets, count: targets._replace(size=count), count)
        return assemble(problems, index, targets)

    return legs


def _times(
    index: Int[Array, ""],
    elapsed: Float[Array, " n"],
    side: Side,
    crossings: Array | None,
    knots: Knots | None,
) -> Float[Array, " rows"]:
    parts = [distances(elapsed, side)]
    if crossings is not None:
        parts.append(jnp.where(crossings[:, 1] == side.direction, crossings[:, 0], jnp.inf))
    if knots is not None:
        is_mine = jnp.arange(len(knots.rows))[:, None] == index
        parts.append(jnp.where(is_mine, moving_time(knots.columns, side), jnp.inf).ravel())
    return jnp.concatenate(parts)
