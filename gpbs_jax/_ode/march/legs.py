"""Run each leg of every member, the forward one first, into one set of tables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._ensemble.lanes import run_lanes
from ..._ensemble.members import Members, lanes_for
from ..._status import Status
from .keeper import in_order, knot_widths
from .knots import Knots
from .leg import Counts, Earlier, Leg, Problem, Side, Targets, distances
from .run import LegSummary, Place, Run, Tables

Legs = Callable[[Int[Array, ""]], Members[Leg]]
"""Gives the first or the second leg of each member."""


class Summary(NamedTuple):
    """One member's. What a derivative adds must come last."""

    status: Int[Array, ""]
    counts: Counts
    crossings: Int[Array, " events"]
    extent: Float[Array, " legs"]
    places: Place | None
    """Of each crossing that was kept."""
    epochs: Float[Array, " n"] | None
    """Those in which the outputs were read, if the state can change."""
    knots: Knots | None
    """With a leading axis of legs."""


def legs_of(members: Members[Problem]) -> Legs:
    """The legs whose targets are the problem's own times."""

    def legs(index: Int[Array, ""]) -> Members[Leg]:
        side = members.rearrange(lambda problem: problem.sides).row(index)
        times = members.rearrange(
            lambda problem, side: (problem.elapsed, side.without_jumps(), problem.epochs), side
        )
        return assemble(members, index, times.map(lambda x: Targets.of(distances(*x[:2]), x[2])))

    return legs


def assemble(
    members: Members[Problem], index: Int[Array, ""], targets: Members[Targets]
) -> Members[Leg]:
    def leg(p: Problem, own: tuple[Side, Knots | None], targets: Targets, earlier: Earlier) -> Leg:
        return Leg(
            p.y0,
            p.origin,
            p.params,
            targets,
            own[0],
            p.settings,
            p.event_params,
            p.resume,
            earlier,
            own[1],
        )

    own = members.rearrange(lambda problem: (problem.sides, problem.knots)).row(index)
    none = jnp.int32(0)
    nothing = Earlier(none, Counts(none, none, none), none, jnp.zeros(0, jnp.int32))
    return members.rearrange(leg, own, targets, members.holding(nothing, varies=False))


def march_legs(run: Run, legs: Legs, num_legs: int) -> tuple[Tables, Summary]:
    """The tables, with NaN where nothing was written, and the summaries."""
    like = jax.eval_shape(legs, jnp.int32(0))
    count, size, dtype = like.size, like.tree.y0.shape[-1], like.tree.y0.dtype
    stepper, capacities = run.march.stepper, run.capacities
    widths, has_epochs = knot_widths(stepper, size), stepper.system.changes is not None
    lanes = lanes_for(stepper.system.rule.footprint(size))

    def table(rows: int, columns: int) -> Array | None:
        return jnp.full((count, rows, columns), jnp.nan, dtype) if rows else None

    def march(carry: tuple[Tables, Earlier], index: Array) -> tuple[Any, LegSummary]:
        tables, earlier = carry
        members = legs(index)
        members = members.rearrange(
            lambda leg, earlier, index: leg._replace(earlier=earlier._replace(legs=index)),
            members.holding(earlier, varies=True),
            members.holding(index, varies=False),
        )
        tables, done = run_lanes(run, members, members.width(lanes), tables)
        return (
            tables,
            earlier._replace(counts=done.counts, surplus=done.surplus, crossings=done.crossings),
        ), done

    tables = Tables(
        table(like.tree.targets.times.shape[-1], stepper.num_columns(size) + has_epochs),
        table(sum(capacities), Place.num_columns(stepper.system.paths, size) + size),
        table(num_legs * run.num_knots, sum(widths)),
    )
    none = jnp.zeros(count, jnp.int32)
    nothing = Earlier(
        none, Counts(none, none, none), none, jnp.zeros((count, len(capacities)), jnp.int32)
    )
    (tables, total), done = lax.scan(
        march, (tables, nothing), jnp.arange(num_legs, dtype=jnp.int32)
    )
    done = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), done)

    kept = None
    if run.num_knots:
        each = jax.vmap(jax.vmap(lambda rows, keeper: in_order(rows, keeper, widths)))
        kept = each(tables.knots.reshape(count, num_legs, run.num_knots, -1), done.keeper)
    first, last = done.status[:, 0], done.status[:, -1]
    status = jnp.where(first != Status.SUCCESS, first, last)
    places, epochs = None, None
    if capacities:
        columns, states = jnp.split(tables.crossings, [tables.crossings.shape[-1] - size], axis=-1)
        places, tables = Place.unpack(columns), tables._replace(crossings=states)
    if has_epochs:
        epochs, tables = tables.outputs[..., -1], tables._replace(outputs=tables.outputs[..., :-1])
    return tables, Summary(status, total.counts, total.crossings, done.extent, places, epochs, kept)


def summary_shapes(run: Run, problem: Problem) -> Summary:
    size, num_legs = problem.y0.shape[0], problem.sides.end.shape[0]
    stepper, capacities = run.march.stepper, run.capacities

    def blank() -> Summary:
        none, dtype = jnp.int32(0), problem.y0.dtype
        widths = knot_widths(stepper, size)
        places = jnp.zeros((sum(capacities), Place.num_columns(stepper.system.paths, size)), dtype)
        rows: Any = (
            jnp.zeros((num_legs, run.num_knots + 1, n), dtype) if n else None for n in widths
        )
        return Summary(
            status=none,
            counts=Counts(none, none, none),
            crossings=jnp.zeros(len(capacities), jnp.int32),
            extent=jnp.zeros(num_legs, dtype),
            places=Place.unpack(places) if capacities else None,
            epochs=jnp.zeros(problem.elapsed.shape, dtype) if stepper.system.changes else None,
            knots=Knots(jnp.zeros(num_legs, jnp.int32), *rows) if run.num_knots else None,
        )

    return jax.eval_shape(blank)
