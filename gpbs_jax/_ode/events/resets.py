"""Bring a march to the surface of each reset, and take its state across.

An accepted segment that crosses a surface is taken again, *aimed* to end at the crossing. The reset
is then a map of the state at that fixed time, whose derivative allows for the time's moving:

    dt = -(g_y dy + g_p dp) / (g_t + g_y f-),    dy+ = R_y dy + R_p dp + (R_y f- + R_t - f+) dt
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._rules.path import Paths
from ..._status import Status
from ..._tracing.function import Function
from ..._tracing.vectorise import select
from ..march.leg import Leg
from ..march.node import Accepted, Node
from ..march.state import Trial, Verdict
from .search import Scan, Search
from .surface import Crossing, Scalar, Surface, Vector, drifting

# A state that stays on the surface is put this many roundings to the side that it is bound for. So
# the field sees that side, and the same crossing is not found again.
_STANDOFF = 2
# Resets are endless once the function stays within this many roundings of zero between two of
# them, or the time within this many of its own. The standoff sustains a bounce of 50 roundings at a
# restitution of 0.98.
_LEAST_EXCURSION, _LEAST_INTERVAL = 64, 8
# So are this many in a row, at a rate at which this many budgets would not get much further.
_LONGEST_RUSH, _BUDGETS = 1000, 10
# After a rejection, the next trial goes this many times the likely way to a surface. If a jump in
# the field there defeats it, its half ends just short: seven bits nearer, where halving gains one.
_OVERSHOOT = 1.99

Values = Float[Array, " resets"]


class Aim(NamedTuple):
    """The next segment, which ends on a crossing."""

    signs: Values
    """Of the crossings there; all zero if there is no aim."""
    velocity: Float[Array, " v"]
    length: Scalar
    increment: Vector
    scan: Scan


class Lookout(NamedTuple):
    scan: Scan
    aim: Aim
    ages: Values
    """The time since each reset was last made."""
    rush: Int[Array, ""]
    """How many resets in a row have come at a hopeless rate."""
    pace: Scalar
    """The longest recent segment. Those that close in on a jump say nothing of the field."""
    was_rejected: Bool[Array, ""]
    error: Vector
    """How far the last segment was from the path that it was aimed by, if it was."""


class Departure(NamedTuple):
    y: Vector
    standoff: Vector
    value: Scalar
    """Of the event function, as the search should see it."""
    rounding: Scalar


@dataclasses.dataclass(frozen=True)
class Resets:
    surfaces: tuple[Function, ...]
    directions: tuple[int, ...]
    maps: tuple[Function, ...]

    def blank(self, size: int, velocity: Float[Array, " v"]) -> Lookout:
        scan, zeros = Scan.blank(len(self.maps), velocity.dtype), jnp.zeros(size, velocity.dtype)
        aim = Aim(scan.values, velocity, zeros[0], zeros, scan)
        return Lookout(scan, aim, scan.peak, jnp.int32(0), zeros[0], jnp.bool_(False), zeros)

    def review(self, paths: Paths, trial: Trial, verdict: Verdict) -> tuple[Verdict, Lookout]:
        """Search a trial. Also give the lookout at its end."""
        leg, (node, segment, lengths, status) = trial.leg, verdict
        assert node.agenda is not None
        lookout: Lookout = node.agenda.lookout
        is_trial, is_aimed = trial.is_made & ~node.is_changing, jnp.any(lookout.aim.signs != 0)
        scan = lookout.scan.reopened(is_trial & segment.exists & ~is_aimed)
        aim = self._aim(
            self.search(leg, node), paths, lax.stop_gradient(segment), scan, trial.is_clear
        )
        is_found, is_spent = jnp.any(aim.signs != 0), aim.scan.is_spent(leg)

        end = lookout._replace(
            scan=select(is_aimed, lookout.aim.scan, aim.scan),
            aim=aim,
            ages=lookout.ages + lax.stop_gradient(segment.length),
            pace=jnp.maximum(lookout.pace / (1 + 3 * is_aimed), lax.stop_gradient(segment.length)),
            was_rejected=jnp.bool_(False),
            error=lax.stop_gradient(
                jnp.where(is_aimed, lookout.aim.increment - segment.increment, 0)
            ),
        )
        retry = lookout._replace(aim=aim, was_rejected=~segment.exists)
        node = node._replace(agenda=node.agenda._replace(lookout=select(is_trial, retry, lookout)))

        nearest = _OVERSHOOT * self._distance(lookout.scan, aim.scan, segment.length)
        is_closing = lookout.was_rejected & segment.exists
        length = jnp.where(is_closing, jnp.fmin(lengths.next, nearest), lengths.next)
        is_there = is_aimed & segment.exists
        afresh = lengths._replace(
            next=jnp.minimum(2 * end.pace, leg.settings.max_step), ideal=jnp.zeros_like(length)
        )
        lengths = select(is_there, afresh, lengths._replace(next=length))

        segment = _corrected(leg, segment, end.error)
        segment = segment._replace(exists=segment.exists & ~is_found & ~is_spent)
        status = jnp.where(is_trial & is_spent, jnp.int32(Status.MAX_STEPS), status)
        return Verdict(node, segment, lengths, status), end

    def cross(
        self, index: int, surface: Surface, crossing: Crossing, direction: Scalar, order: int
    ) -> Departure:
        """Make one reset, on a leg that runs in this direction."""
        t, y, sign, _ = crossing
        surface = surface.corrected(crossing)
        dt, met = surface.meet(crossing, order) if order else (0.0, y)
        new = self.maps[index](t + dt, met, surface.consts)

        fixed_t, before, after = lax.stop_gradient((t, y, new))
        plane = surface.plane(t, new)
        rate = direction * plane.rate(surface.velocity(plane, -sign)(fixed_t, after))
        side = jnp.where(jnp.all(after == before), sign, -sign)
        side = jnp.where(rate > 0, 1, jnp.where(rate < 0, -1, side))
        residual = jnp.abs(lax.stop_gradient(surface(fixed_t, before)))
        is_on = jnp.abs(plane.value) <= residual + surface.clearance(plane)
        side = jnp.where(is_on, side, jnp.sign(plane.value))

        rounding = plane.rounding(jnp.abs(after))
        standoff = plane.shift(side, _STANDOFF * rounding, surface.size)[1]
        value = lax.stop_gradient(surface(fixed_t, after + standoff))
        if order:
            new = drifting(surface.velocity(plane, side), t + dt, new, order)[0](-jnp.asarray(dt))
        return Departure(new + standoff, standoff, jnp.where(side * value < 0, 0, value), rounding)

    def after(
        self, leg: Leg, node: Node, is_made: Bool[Array, " resets"], departure: Departure
    ) -> tuple[Lookout, Bool[Array, ""]]:
        """The lookout after any change of the node's state, and whether the resets are endless."""
        assert node.agenda is not None
        lookout: Lookout = node.agenda.lookout
        y, _, value, rounding = lax.stop_gradient(departure)
        scan = self.search(leg, node).across(lookout.scan, y)
        t, age = lax.stop_gradient(node.t), jnp.min(jnp.where(is_made, lookout.ages, jnp.inf))
        budget = _BUDGETS * leg.settings.max_steps.astype(t.dtype)
        rush = jnp.where(age * budget < jnp.minimum(t, leg.side.end - t), lookout.rush + 1, 0)
        is_endless = jnp.any(is_made & (scan.peak <= _LEAST_EXCURSION * rounding))
        is_endless |= (age <= _LEAST_INTERVAL * jnp.finfo(t.dtype).eps * t) | (rush > _LONGEST_RUSH)
        scan = scan._replace(
            values=jnp.where(is_made, value, scan.values),
            rise=jnp.where(is_made, 0, scan.rise),
            peak=jnp.where(is_made, 0, scan.peak),
        )
        ages, error = jnp.where(is_made, 0, lookout.ages), jnp.zeros_like(y)
        return lookout._replace(scan=scan, ages=ages, rush=rush, error=error), is_endless

    def search(self, leg: Leg, node: Node) -> Search:
        leg, node = lax.stop_gradient((leg, node))
        return Search(self.surfaces, self.directions, leg.params, leg, node)

    def _aim(
        self, search: Search, paths: Paths, segment: Accepted, scan: Scan, is_clear: Any
    ) -> Aim:
        """At the first crossing in the segment. If there is none, its scan is that at the end."""
        assert segment.path is not None
        scan, signs, shares = search.next_crossings(segment, scan)
        signs = jnp.where(is_clear, 0, signs)
        share = jnp.min(jnp.where(signs != 0, shares, 1))
        scan = scan._replace(covered=jnp.ones_like(share))

        def at_crossing() -> Aim:
            # A crossing that is later, if only by rounding, must still be found.
            values = search.value_at(segment, share)
            is_later = (signs != 0) & (shares > share)
            tiny = jnp.finfo(share.dtype).tiny
            values = jnp.where(is_later, -signs * jnp.maximum(jnp.abs(values), tiny), values)
            length = share * segment.length
            increment = segment.read(search.leg.side, length[None])[0]
            increment = jnp.where(share == 1, segment.increment, increment)
            aim = Aim(jnp.where(is_later, 0, signs), velocity, length, increment, scan)
            return aim._replace(scan=scan._replace(values=values))

        velocity = paths.velocity(segment.path, share)
        none = Aim(signs, velocity, segment.length, segment.increment, scan)
        return lax.cond(jnp.any(signs != 0), at_crossing, lambda: none)

    def _distance(self, start: Scan, end: Scan, length: Scalar) -> Scalar:
        """From a segment's end to the next crossing, were the functions linear."""
        lengths = end.values / (start.values - end.values)
        is_ahead = (lengths > 0) & (np.array(self.directions, length.dtype) * end.values <= 0)
        return lax.stop_gradient(length) * jnp.min(jnp.where(is_ahead, lengths, jnp.inf))


def _corrected(leg: Leg, segment: Accepted, error: Vector) -> Accepted:
    """The segment and its path, ending so much further on."""
    assert segment.path is not None
    length = lax.stop_gradient(leg.side.direction * segment.length)
    tilt = segment.path.tilt + jnp.where(length == 0, 0, error / length)
    return segment._replace(
        increment=segment.increment + error, path=segment.path._replace(tilt=tilt)
    )
