"""The cotangents of a problem, from the adjoint of each of its legs."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._backend.members import Members
from ..march.legs import Legs, Rows, Summary
from ..march.problem import Problem, Side, Targets
from ..march.replay import Replay
from ..march.saving import Saving
from .adjoint import Adjoint
from .reversal import Cotangents
from .targets import moving_times


def pull_back(
    replay: Replay,
    saving: Saving | None,
    trusts_knots: bool,
    members: Members[tuple[Problem, Summary]],
    wanted: tuple[int, ...],
    cotangent: Rows,
    legs: Legs,
    is_dense: bool,
) -> list[Array]:
    """The cotangents of the wanted leaves, summed over members for those that are shared.

    Outputs that are states count among the `cotangent.states`.
    """
    problem, summary = members.tree
    numbers = problem.leaf_numbers()
    params = tuple(i for i, number in enumerate(numbers.params) if number in wanted)
    wants_times = numbers.elapsed in wanted or numbers.sides.jumps in wanted
    adjoint = Adjoint(replay, saving, params, wants_times, trusts_knots)
    cost = jnp.broadcast_to(summary.counts.num_steps, members.size)

    def pull_leg(index: Int[Array, ""]) -> tuple[Cotangents, Bool[Array, "members rows"]]:
        own = legs(index)
        bar = adjoint(own, cotangent, cost)
        if wants_times:
            given = own.rearrange(
                lambda leg, pair, bars: (leg.side, pair[1], *bars),
                members,
                own.holding((bar.times, bar.jumps), varies=True),
            )
            times, jumps = given.map(functools.partial(_pull_times, problem, index, is_dense)).tree
            bar = bar._replace(times=times, jumps=jumps)
        is_reached = own.rearrange(lambda leg: leg.targets).map(_is_reached).tree
        return bar, is_reached & ~bar.has_failed[:, None]

    if problem.num_legs == 1:
        bars, is_reached = jax.tree.map(lambda x: x[None], pull_leg(jnp.int32(0)))
    else:
        bars, is_reached = lax.map(pull_leg, jnp.arange(problem.num_legs, dtype=jnp.int32))
    is_used = jnp.hstack([jnp.any(x != 0, axis=2) for x in jax.tree.leaves(cotangent[:2])])
    if cotangent.last is not None and problem.last is not None:
        is_last = jnp.arange(is_used.shape[1])[None] == problem.last.reshape(-1, 1)
        is_used |= is_last & jnp.any(cotangent.last != 0, axis=2)
    is_spoilt = jnp.any(~is_reached.any(0) & is_used, axis=1)
    total = jax.tree.map(lambda x: x.sum(0), bars)
    found = {numbers.y0: total.y0, numbers.origin: total.origin, numbers.elapsed: total.times}
    found[numbers.sides.jumps] = None if bars.jumps is None else bars.jumps.swapaxes(0, 1)
    found |= {} if numbers.resume is None else {numbers.resume.t: total.begin}
    found |= {numbers.params[i]: x for i, x in total.params.items()}

    def finish(number: int) -> Array:
        like, varies = jax.tree.leaves(problem)[number], members.varies[number]
        if (bar := found.get(number)) is None:
            return jnp.zeros_like(like)
        # A product, so that the next derivative is NaN too.
        poison = jnp.where(is_spoilt, jnp.nan, 1).astype(bar.dtype)
        if bar.ndim == like.ndim and not varies:
            return (bar * (poison.sum() / members.size)).astype(like.dtype)
        bar *= jnp.expand_dims(poison, range(1, bar.ndim))
        return (bar if varies else bar.sum(0)).astype(like.dtype)

    return list(map(finish, wanted))


def _is_reached(targets: Targets) -> Bool[Array, " rows"]:
    is_due = jnp.arange(len(targets.rows)) < targets.size
    return jnp.zeros_like(is_due).at[targets.rows].set(is_due)


def _pull_times(
    problem: Problem,
    index: Int[Array, ""],
    is_dense: bool,
    given: tuple[Side, Summary, Array, Array],
) -> tuple[Float[Array, " n"], Float[Array, " j"]]:
    """The cotangents of `elapsed` and of a leg's jumps, from those of its distances and jumps."""
    side, summary, times_bar, jumps_bar = given
    elapsed_bar, rest_bar = jnp.split(times_bar, [problem.elapsed.shape[-1]])

    def rest(jumps: Float[Array, " j"]) -> Float[Array, " rows"]:
        knots = summary.knots if is_dense else None
        return jnp.concatenate(
            moving_times(index, side._replace(jumps=jumps), summary.places, knots)
        )

    if len(rest_bar):
        jumps_bar += jax.vjp(rest, side.jumps)[1](rest_bar)[0]
    return side.direction * elapsed_bar, jumps_bar
