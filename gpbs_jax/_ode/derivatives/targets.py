"""The legs on which derivatives are taken, with a target for each row that the values reached.

The rows are the user's times, then the crossings, and then the knots if they are for dense output.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._backend.members import Members
from ..events.watcher import Place
from ..march.knots import Knots, Target
from ..march.legs import Legs, Summary, assemble
from ..march.problem import MOST_STEPS, Leg, Problem, Side, Targets, distances
from ..march.replay import moving_time


def replay_legs(members: Members[tuple[Problem, Summary]], is_dense: bool, is_sorted: bool) -> Legs:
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
            side = side if is_dense or summary.places is not None else side.without_jumps()
            knots = summary.knots if is_dense else None
            return p.elapsed, side, summary.places, knots, summary.epochs

        def targets_of(x: tuple[Any, ...]) -> Targets:
            elapsed, side, places, knots, epochs = x
            times = [distances(elapsed, side), *moving_times(index, side, places, knots)]
            rest = [] if places is None else [Place.unpack(places)]
            rest += [] if knots is None else [knots.columns]
            lows = None
            if rest:
                lows = jnp.concatenate([jnp.zeros_like(elapsed), *(x.t_low.ravel() for x in rest)])
            if epochs is not None:
                more = ((x if isinstance(x, Place) else x.change).epoch for x in rest)
                epochs = jnp.concatenate([epochs, *(x.ravel().astype(epochs.dtype) for x in more)])
            return Targets.of(Target(jnp.concatenate(times), lows, epochs), is_sorted and not rest)

        targets = problems.rearrange(needed, summaries, side).map(targets_of)
        extent = summaries.rearrange(lambda summary: summary.extent).row(index)
        count = jnp.sum(targets.tree.places.t <= extent.tree[..., None], axis=-1, dtype=jnp.int32)
        count = members.holding(jnp.broadcast_to(count, members.size), varies=True)
        targets = targets.rearrange(lambda targets, count: targets._replace(size=count), count)
        return assemble(problems, index, targets)

    return legs


def moving_times(
    index: Int[Array, ""], side: Side, places: Array | None, knots: Knots | None
) -> list[Float[Array, " rows"]]:
    """The distances along a leg of the rows after the user's, which move with its jumps."""
    parts = []
    if places is not None:
        place = Place.unpack(places)
        times = moving_time(place.t, place.jumps_passed, side)
        parts.append(jnp.where(place.direction == side.direction, times, jnp.inf))
    if knots is not None:
        is_mine = jnp.arange(len(knots.rows))[:, None] == index
        times = moving_time(knots.columns.t, knots.columns.jumps_passed, side)
        parts.append(jnp.where(is_mine, times, jnp.inf).ravel())
    return parts
