"""Run each leg of every member, the forward one first, into one set of tables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._backend.lanes import run_lanes
from ..._backend.members import Members, lanes_for
from ..._status import Status
from .knots import Knots, Target
from .problem import Counts, Earlier, Leg, Problem, Targets, distances
from .run import LegSummary, Run, Tables
from .spacing import Spacing, in_order, knot_widths
from .state import Errors

Legs = Callable[[Int[Array, ""]], Members[Leg]]
"""Gives the first or the second leg of each member."""


class Rows(NamedTuple):
    """All that has a derivative."""

    outputs: Any
    states: Any
    """At the crossings, and then at the knots if they are for dense output."""
    last: Any = None
    """The state at the last output, as one row, if the outputs are not states."""


class Summary(NamedTuple):
    """One member's. What a derivative adds must come last."""

    status: Int[Array, ""]
    counts: Counts
    crossings: Int[Array, " events"]
    extent: Float[Array, " legs"]
    errors: Errors
    """With a leading axis of legs."""
    ends: Float[Array, "legs d+1"]
    """As in `LegSummary`."""
    places: Float[Array, "crossings columns"] | None
    """Of each crossing that was kept: its row, but for the state."""
    epochs: Float[Array, " n"] | None
    """Those in which the outputs were read, if the state can change."""
    extremes: Float[Array, "legs 2 d"] | None
    """Of the states at the outputs, if those are not kept."""
    knots: Knots | None
    """With a leading axis of legs."""


def legs_of(members: Members[Problem], is_sorted: bool) -> Legs:
    """The legs whose targets are the problem's own times."""

    def legs(index: Int[Array, ""]) -> Members[Leg]:
        side = members.rearrange(lambda problem: problem.sides).row(index)
        times = members.rearrange(
            lambda problem, side: (problem.elapsed, side.without_jumps()), side
        )
        targets = times.map(lambda x: Targets.of(Target(distances(*x)), is_sorted))
        return assemble(members, index, targets)

    return legs


def assemble(
    members: Members[Problem], index: Int[Array, ""], targets: Members[Targets]
) -> Members[Leg]:
    def leg(p: Problem, own: Any, targets: Targets, earlier: Earlier) -> Leg:
        side, bounds, knots = own
        rest = p.settings, p.event_params, p.resume, earlier, knots, p.last
        return Leg(p.y0, p.origin, p.params, targets, side, bounds, *rest)

    own = members.rearrange(lambda p: (p.sides, p.bounds, p.knots)).row(index)
    none = jnp.int32(0)
    nothing = Earlier(none, Counts(none, none, none), none, jnp.zeros(0, jnp.int32))
    return members.rearrange(leg, own, targets, members.holding(nothing, varies=False))


def march_legs(run: Run, legs: Legs, num_legs: int) -> tuple[Tables, Summary]:
    """The tables, with NaN where nothing was written, and the summaries."""
    like = jax.eval_shape(legs, jnp.int32(0))
    stepper = run.march.stepper
    lanes = lanes_for(stepper.scheme.footprint(stepper.system))

    def march(carry: tuple[Tables, Earlier], index: Array) -> tuple[Any, LegSummary]:
        tables, earlier = carry
        members = legs(index)
        members = members.rearrange(
            lambda leg, earlier, index: leg._replace(earlier=earlier._replace(legs=index)),
            members.holding(earlier, varies=num_legs > 1),
            members.holding(index, varies=False),
        )
        tables, done = run_lanes(run, members, members.width(lanes), tables)
        earlier = earlier._replace(counts=done.counts, exempt=done.exempt, crossings=done.crossings)
        return (tables, earlier), done

    none = jnp.zeros(like.size if num_legs > 1 else (), jnp.int32)
    crossings = jnp.zeros((*none.shape, len(run.capacities)), jnp.int32)
    tables = _blank_tables(run, like.size, like.tree.targets.rows.shape[-1], num_legs)
    start = tables, Earlier(none, Counts(none, none, none), none, crossings)
    if num_legs == 1:
        (tables, _), done = march(start, jnp.int32(0))
        return _gathered(run, tables, jax.tree.map(lambda x: x[:, None], done))
    (tables, _), done = lax.scan(march, start, jnp.arange(num_legs, dtype=jnp.int32))
    return _gathered(run, tables, jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), done))


def result_shapes(run: Run, problem: Problem) -> tuple[Tables, Summary]:
    """Those that `march_legs` gives for one member, without tracing the march."""

    def blank() -> tuple[Tables, Summary]:
        none = jnp.zeros((1, problem.num_legs), jnp.int32)
        zero, no = none.astype(problem.y0.dtype), none > 0
        crossings = jnp.zeros((*none.shape, len(run.capacities)), jnp.int32)
        counts, errors = Counts(none, none, none), Errors(zero, no)
        size, spacing = run.march.stepper.system.bare.size, Spacing(none, none, no)
        extremes = run.saving and jnp.zeros((*none.shape, 2, size), zero.dtype)
        ends = jnp.zeros((*none.shape, 1 + size), zero.dtype)
        done = LegSummary(none, counts, none, crossings, zero, errors, ends, spacing, extremes)
        tables = _blank_tables(run, 1, problem.elapsed.shape[0], problem.num_legs)
        return jax.tree.map(lambda x: x[0], _gathered(run, tables, done))

    return jax.eval_shape(blank)


def _blank_tables(run: Run, members: int, targets: int, num_legs: int) -> Tables:
    stepper, watcher = run.march.stepper, run.march.watcher
    widths, system = knot_widths(run.march), stepper.system
    outputs = targets if run.saving is None else run.saving.count

    def table(rows: int, columns: int) -> Array | None:
        return jnp.full((members, rows, columns), jnp.nan, system.dtype) if rows else None

    return Tables(
        table(outputs, run.width + (widths[1] > 0)),
        table(targets - outputs, system.size),
        run.saving and table(1, system.size),
        watcher and table(sum(run.capacities), watcher.num_columns(stepper)),
        table(num_legs * run.num_knots, sum(widths)),
    )


def _gathered(run: Run, tables: Tables, done: LegSummary) -> tuple[Tables, Summary]:
    """Tables of values alone, and all the rest. `done` has axes of members and legs."""
    size, knots, places, epochs = run.march.stepper.system.size, None, None, None
    outputs, crossings = tables.outputs, tables.crossings
    if run.num_knots:
        widths = knot_widths(run.march)
        each = jax.vmap(jax.vmap(lambda rows, spacing: in_order(rows, spacing, widths)))
        knots = each(tables.knots.reshape(*done.status.shape, run.num_knots, -1), done.spacing)
    if crossings is not None:
        places, crossings = crossings[..., :-size], crossings[..., -size:]
    if outputs.shape[-1] > run.width:
        outputs, epochs = outputs[..., :-1], outputs[..., -1]
    first, last = done.status[:, 0], done.status[:, -1]
    counts, found = jax.tree.map(lambda x: x[:, -1], (done.counts, done.crossings))
    status = jnp.where(first != Status.SUCCESS, first, last)
    rest = done.extent, done.errors, done.end, places, epochs, done.extremes, knots
    return Tables(outputs, tables.states, tables.last, crossings), Summary(
        status, counts, found, *rest
    )
