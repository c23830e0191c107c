"""Put the passes of a solve together: events, values and error bars, on each side of t0."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._ensemble.primitive import bind, vary_together
from .._stats import Stats
from .._status import Status
from .crossings import Crossings, CrossingSweep
from .dense import KNOTS, Dense, knots
from .error_bars import deviation, reference
from .events import EventRecord, follow_crossing
from .inputs import Controls
from .leg import Leg
from .sweep import ValueSweep
from .times import Times, jumps_and_windows


class Outcome(NamedTuple):
    """A solution whose states are still flat."""

    ys: Float[Array, "n d"]
    std: Float[Array, "n d"] | None
    status: Int[Array, ""]
    stats: Stats
    events: tuple[EventRecord, ...]
    dense: Dense | None


class _Travelled(NamedTuple):
    """One leg's results. Rows are the user's times, then the knots, then the crossings."""

    leg: Leg
    ys: Float[Array, "rows d"]
    posterior: Float[Array, "rows 2*d"] | None
    crossings: Crossings | None
    status: Int[Array, ""]
    stats: Stats


@dataclasses.dataclass(frozen=True)
class Plan:
    values: ValueSweep
    crossings: CrossingSweep | None
    max_counts: tuple[int, ...]
    error_bars: bool
    dense: bool

    def run(
        self,
        y0: Float[Array, " d"],
        controls: Controls,
        params: tuple[Array, ...],
        consts: tuple[Array, ...],
    ) -> Outcome:
        """`controls.atol` is flat here. `params` belong to the field and `consts` to the events."""
        y0, controls, params, consts = vary_together((y0, controls, params, consts))
        t0 = controls.ts.part(0) if controls.t0 is None else controls.t0
        elapsed, is_valid = controls.ts.since(t0), controls.is_valid()
        # By default the first output is the initial state, and needs no leg.
        skip = int(controls.t0 is None and len(elapsed) > 1)
        asked = elapsed[skip:]
        is_backward = asked < 0
        both = jnp.array([1, -1], y0.dtype)
        directions = both if len(asked) > 1 else jnp.where(is_backward, both[1], both[0])

        def travel(budget: Int[Array, ""], direction: Array) -> tuple[Array, _Travelled]:
            leg = _leg(y0, controls, params, t0, direction)._replace(max_steps=budget)
            is_mine = is_valid & (is_backward == (direction < 0))
            travelled = self._travel(leg, direction * asked, is_mine, consts)
            return budget - travelled.stats.num_steps, travelled

        _, legs = lax.scan(travel, controls.max_steps, directions)

        def outputs(rows: Array, at_start: Array) -> Array:
            rows = jnp.where(is_backward[:, None], rows[-1, : len(asked)], rows[0, : len(asked)])
            return jnp.concatenate([at_start[None], rows]) if skip else rows

        is_start = (elapsed == 0)[:, None]
        start = jnp.where(is_valid, y0, jnp.nan)
        ys = outputs(legs.ys, start)
        ys = jnp.where(is_start & jnp.isnan(ys), start[None], ys)
        std = None
        if legs.posterior is not None:
            std = deviation(ys, outputs(legs.posterior, jnp.zeros_like(legs.posterior[0, 0])))
            std = jnp.where(is_start & ~jnp.isnan(ys), 0, std)

        status = jnp.where(legs.status[0] != Status.SUCCESS, legs.status[0], legs.status[-1])
        status = jnp.where(is_valid, status, jnp.int32(Status.INVALID_INPUT))
        stats = jax.tree.map(lambda x: jnp.sum(x, dtype=x.dtype), legs.stats)
        dense = None
        if self.dense:
            kept = jax.tree.map(lambda x: x[:, len(asked) :][:, :KNOTS], (legs.ys, legs.posterior))
            dense = Dense(self.values, t0, params, legs.leg, *kept)
        return Outcome(ys, std, status, stats, self._records(legs, params, consts), dense)

    def _travel(
        self,
        leg: Leg,
        times: Float[Array, " n"],
        is_mine: Bool[Array, " n"],
        consts: tuple[Array, ...],
    ) -> _Travelled:
        end = lax.stop_gradient(jnp.max(jnp.where(is_mine, times, 0)))
        leg = leg._replace(targets=end[None], num_targets=jnp.any(is_mine).astype(jnp.int32))
        parts, crossings = [jnp.where(is_mine, times, jnp.inf)], None
        if self.crossings is not None:
            crossings = bind(self.crossings, lax.stop_gradient((leg, consts)))
            leg = leg._replace(targets=jnp.minimum(end, crossings.limit)[None])
        if self.dense:
            parts.append(jnp.where(leg.num_targets > 0, knots(leg.end), jnp.inf))
        if crossings is not None:
            parts += [row[:n] for row, n in zip(crossings.times, self.max_counts, strict=True)]

        times = jnp.concatenate(parts)
        is_due = times <= leg.end
        order = jnp.argsort(jnp.where(is_due, times, jnp.inf))
        whole = leg._replace(
            targets=_permute(jnp.where(is_due, times, 0), order),
            num_targets=jnp.sum(is_due, dtype=jnp.int32),
        )
        ys, tally = bind(self.values, whole)
        posterior = reference(self.values.system, whole, tally.reached) if self.error_bars else None
        ys, posterior = jax.tree.map(lambda x: _permute(x, jnp.argsort(order)), (ys, posterior))

        status, evaluations = tally.status, tally.num_evaluations
        if crossings is not None:
            status = jnp.where(status != Status.SUCCESS, status, crossings.status)
            evaluations += crossings.num_evaluations
        stats = Stats(tally.num_steps, tally.num_rejected, evaluations)
        return _Travelled(leg._replace(params=()), ys, posterior, crossings, status, stats)

    def _records(
        self, legs: _Travelled, params: tuple[Array, ...], consts: tuple[Array, ...]
    ) -> tuple[EventRecord, ...]:
        sweep, found = self.crossings, legs.crossings
        if sweep is None or found is None:
            return ()

        def record(index: int) -> EventRecord:
            first_row = -sum(self.max_counts[index:])

            def slot(i: Int[Array, ""]) -> tuple[Array, Array]:
                # The forward leg's crossings come first.
                side = jnp.where(i < found.counts[0, index], 0, len(found.counts) - 1)
                i = jnp.where(side > 0, i - found.counts[0, index], i)
                leg, s = jax.tree.map(lambda x: x[side], legs.leg), found.times[side, index, i]
                window = leg.windows[jnp.minimum(jnp.sum(leg.jumps < s), len(leg.jumps))]
                t, y = leg.origin + leg.direction * s, legs.ys[side, first_row + i]
                return follow_crossing(
                    sweep.system, sweep.events, index, t, y, (window, params), consts
                )

            ts, ys = jax.vmap(slot)(jnp.arange(self.max_counts[index], dtype=jnp.int32))
            return EventRecord(ts, ys, jnp.sum(found.counts[:, index], dtype=jnp.int32))

        return tuple(record(index) for index in range(len(self.max_counts)))


def _permute(rows: Array, order: Int[Array, " n"]) -> Array:
    return (
        rows
        if len(rows) == 1
        else rows.at[order].get(unique_indices=True, mode="promise_in_bounds")
    )


def _leg(
    y0: Float[Array, " d"],
    controls: Controls,
    params: tuple[Array, ...],
    t0: Times,
    direction: Array,
) -> Leg:
    """A leg that has no targets yet."""
    jumps, windows = jumps_and_windows(direction, t0, controls.ts, controls.jump_ts)
    fixed, zero = lax.stop_gradient(controls), jnp.zeros((), y0.dtype)
    return Leg(
        y0=y0,
        targets=zero[None],
        jumps=jumps,
        origin=t0.high,
        params=params,
        num_targets=jnp.int32(0),
        begin=zero,
        direction=direction,
        windows=windows,
        rtol=fixed.rtol,
        atol=fixed.atol,
        first_step=zero if fixed.first_step is None else fixed.first_step,
        first_share=zero + 1,
        max_step=zero + jnp.inf if fixed.max_step_size is None else fixed.max_step_size,
        max_steps=fixed.max_steps,
        spread=jnp.zeros_like(y0),
    )
