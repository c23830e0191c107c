"""The transposes of one step, one change of state and one saved output, in all lanes at once.

Unlike the march this is not written for one member, so that the cotangent of a shared parameter (a
network's weights, say) is one matrix product and not one for each lane.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import select
from ..._backend.vectorise import vectorise
from ..._rules.base import Segment
from ..._rules.path import Path
from ..._schemes.system import Params
from ..events.watcher import EventWatcher
from ..march.knots import Knot
from ..march.node import Node
from ..march.problem import Leg
from ..march.replay import Replay
from ..march.saving import Saving

Lanes = Bool[Array, " lanes"]


class Start(NamedTuple):
    """What a step depends on, in the user's own time; or the cotangents of that."""

    t: Float[Array, " lanes"]
    length: Float[Array, " lanes"]
    y: Float[Array, "d lanes"]
    params: dict[int, Array]
    """The wanted ones, `widened`."""


@dataclasses.dataclass(frozen=True)
class Pullback:
    replay: Replay
    saving: Saving | None
    leg: Leg
    has_lanes: Any
    """For each leaf of the leg."""
    wanted: tuple[int, ...]
    window: Float[Array, "2 lanes"]

    @property
    def wanted_params(self) -> dict[int, Array]:
        dtype = self.replay.stepper.system.dtype
        return {i: widened(self.leg.params[i], dtype) for i in self.wanted}

    def step(
        self,
        is_active: Lanes,
        start: tuple[Array, ...],
        effort: Int[Array, " lanes"] | None,
        knot: Knot | None,
    ) -> tuple[Array, Path | None, Callable[[Array, Any], Start]]:
        """The increment, the path, and a function of the cotangents of those two.

        A scheme that stretches needs the knot.
        """
        stepper, system = self.replay.stepper, self.replay.stepper.system
        safe, (start, known) = self._borrowing(is_active, (start, (effort, knot)))

        def one(leg: Leg, window: Array, t: Array, length: Array, y: Array, known: Any) -> Any:
            (effort, knot), params, scheme = known, Params(window, leg.params), stepper.scheme
            if knot is not None:
                node, is_exact = Node(knot.t, knot.t_low, y, y, knot.jumps_passed), knot.asked == 0
                scheme = scheme.timed(
                    node.timing(leg.side, knot.change, is_exact, knot.ends_on_jump)
                )
                length = jnp.where(is_exact, length, leg.side.direction * knot.asked)
            segment = Segment(t, length, y, system(t, system.position(y), params), params)
            increment, _, path = scheme.step(system, segment, stepper.tolerance(leg, y), effort)
            return increment, path and path[:3]

        def every(start: Start) -> Any:
            return safe._over_lanes(one, is_active, start.params, *start[:3], known)

        (increment, path), pull = jax.vjp(every, Start._make([*start, safe.wanted_params]))

        def pull_back(*cotangents: Any) -> Start:
            own = jax.tree.map(lambda x: select(is_active, x, 0), cotangents)
            return self._masked(is_active, pull(own)[0])

        return increment, path and Path._make([*path, known[0], None]), pull_back

    def change(self, is_active: Lanes, knot: Knot, t: Array, y: Array, cotangent: Array) -> Start:
        """At the end of a segment, whose time and state are given."""
        stepper, watcher = self.replay.stepper, self.replay.watcher
        assert isinstance(watcher, EventWatcher) and watcher.changes is not None
        changes = watcher.changes
        known = knot.change, knot.ends_on_jump, knot.jumps_passed
        safe, (known, t, y) = self._borrowing(is_active, (known, t, y))

        def one(leg: Leg, window: Array, t: Array, y: Array, known: Any) -> Array:
            due = changes.due(stepper, leg, *known, y=y)
            return changes.apply(stepper, due, t, y, Params(window, leg.params))[0]

        def every(t: Array, y: Array, some: dict[int, Array]) -> Array:
            return safe._over_lanes(one, is_active, some, t, y, known)

        t, y, some = jax.vjp(every, t, y, safe.wanted_params)[1](select(is_active, cotangent, 0))
        return self._masked(is_active, Start(t, jnp.zeros_like(t), y, some))

    def save(self, is_active: Lanes, number: Array, y: Array, cotangent: Array) -> Start:
        """Its `params` are only those of the saved function."""
        saving, system = self.saving, self.replay.stepper.system
        assert saving is not None
        first, count = saving.function.first_parameter, saving.function.num_parameters
        own = dataclasses.replace(
            self, wanted=tuple(i for i in self.wanted if 0 <= i - first < count)
        )
        safe, (number, y) = own._borrowing(is_active, (number, y))

        def one(leg: Leg, window: Array, number: Array, y: Array) -> Array:
            return saving(system, number, y, Params(window, leg.params))

        def every(y: Array, some: dict[int, Array]) -> Array:
            return safe._over_lanes(one, is_active, some, number, y)

        inputs, zero = (y, safe.wanted_params), jnp.zeros_like(y[0])
        y, some = lax.cond(
            jnp.any(is_active),
            lambda: jax.vjp(every, *inputs)[1](select(is_active, cotangent, 0)),
            lambda: jax.tree.map(jnp.zeros_like, inputs),
        )
        return own._masked(is_active, Start(zero, zero, y, some))

    def _over_lanes(
        self, fn: Callable[..., Any], active: Lanes, some: dict[int, Array], *rest: Any
    ) -> Any:
        params = (
            some[i].astype(x.dtype) if i in some else x for i, x in enumerate(self.leg.params)
        )
        flags = self.has_lanes, True, *(True for _ in rest)
        on_cpu = self.replay.stepper.system.on_cpu
        mapped = vectorise(fn, flags, len(active), on_cpu, is_reversed=True)
        return mapped(self.leg._replace(params=tuple(params)), self.window, *rest, active=active)

    def _borrowing(self, is_active: Lanes, values: Any) -> tuple[Self, Any]:
        """This and some values, with an active lane's numbers in the idle ones.

        An idle lane may hold NaN, which a zero cotangent would not keep out of a shared sum.
        """
        if len(is_active) == 1 or all(self.has_lanes.params[i] for i in self.wanted):
            return self, values
        donor = jnp.max(jnp.where(is_active, jnp.arange(len(is_active)), 0))

        def borrow(x: Array) -> Array:
            return select(is_active, x, lax.dynamic_index_in_dim(x, donor, -1))

        leg = jax.tree.map(lambda x, flag: borrow(x) if flag else x, self.leg, self.has_lanes)
        safe = dataclasses.replace(self, leg=leg, window=borrow(self.window))
        return safe, jax.tree.map(borrow, values)

    def _masked(self, is_active: Lanes, bar: Start) -> Start:
        def mask(x: Array) -> Array:
            return select(is_active, x, 0)

        params = {i: mask(x) if self.has_lanes.params[i] else x for i, x in bar.params.items()}
        return Start._make([*map(mask, bar[:-1]), params])


def widened(x: Array, dtype: Any) -> Array:
    """Cotangents of the levels cancel to a small part of their size, so they are summed in this."""
    return x.astype(jnp.promote_types(x.dtype, dtype))
