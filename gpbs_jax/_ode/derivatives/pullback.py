"""The transpose of one segment, in all lanes at once.

Unlike the march this is not written for one member, so that the cotangent of a shared parameter (a
network's weights, say) is one matrix product and not one for each lane.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._rules.base import Samples, Segment
from ..._rules.recurrence import add
from ..._tracing.vectorise import select, vectorise
from ..march.system import System


@dataclasses.dataclass(frozen=True)
class Pullback(abc.ABC):
    """The `params` of its segments are a dict of the wanted ones, `widened`."""

    system: System
    params: tuple[Array, ...]
    has_lanes: tuple[bool, ...]
    """For each of the `params`."""
    wanted: tuple[int, ...]
    levels: Int[Array, "*lanes"]
    window: Float[Array, "2 lanes"]
    active: Bool[Array, " lanes"] | None = None

    @property
    def wanted_params(self) -> dict[int, Array]:
        return {i: widened(self.params[i], self.system.dtype) for i in self.wanted}

    def segment(
        self, t: Array, length: Array, y: Array
    ) -> tuple[Segment, Callable[[Segment], Segment]]:
        """A segment, and a function that takes the cotangent of its slope into the others."""

        def slope(t: Array, y: Array, some: dict[int, Array]) -> Array:
            return self._field(t, self.system.rule.position(y), some)

        some = self.wanted_params
        value, pull = jax.vjp(slope, t, y, some)

        def finish(bar: Segment) -> Segment:
            t, y, some = add((bar.t, bar.y, bar.params), pull(bar.slope))
            return bar._replace(t=t, y=y, params=some)

        return Segment(t, length, y, value, some), finish

    def borrowing(self, is_active: Bool[Array, " lanes"], *values: Any) -> tuple[Self, Any]:
        """This and some values, with an active lane's numbers in the idle ones.

        An idle lane may hold NaN, which a zero cotangent would not keep out of a shared sum.
        """
        if all(self.has_lanes[i] for i in self.wanted):
            return dataclasses.replace(self, active=is_active), values
        donor = jnp.max(jnp.where(is_active, jnp.arange(len(is_active)), 0))

        def borrow(x: Array) -> Array:
            return jnp.where(is_active, x, lax.dynamic_index_in_dim(x, donor, -1))

        params = tuple(
            borrow(x) if flag else x for x, flag in zip(self.params, self.has_lanes, strict=True)
        )
        safe = dataclasses.replace(
            self, params=params, window=borrow(self.window), active=is_active
        )
        return safe, jax.tree.map(borrow, values)

    def masked(self, is_active: Bool[Array, " lanes"], bar: Segment) -> Segment:
        def mask(x: Array) -> Array:
            return select(is_active, x, 0)

        params = {i: mask(x) if self.has_lanes[i] else x for i, x in bar.params.items()}
        return Segment._make([*map(mask, bar[:-1]), params])

    def add_levels(
        self, segment: Segment, cotangent: Array, total: Segment, samples_bar: Samples | None = None
    ) -> Segment:
        """Add the cotangent of a segment, from those of its increment and its samples."""
        dtype = self.system.dtype
        if self.system.is_flat:
            (_, samples), pull = jax.vjp(functools.partial(self.over_lanes, self.cross), segment)
            bar = jax.tree.map(jnp.zeros_like, samples) if samples_bar is None else samples_bar
            return add(total, pull((cotangent, bar))[0])
        rule = self.system.rule.given(
            self.over_lanes(lambda x, _: self.system.resolvent(x), segment)
        )
        weights = jnp.asarray(self.system.linear.weights(dtype).T, dtype)[:, self.levels - 1]

        def add_level(j: Int[Array, ""], total: Segment) -> Segment:
            n = rule.count(j)
            return rule.add_pullback(
                self._field, segment, n, weights[j] * cotangent, total, samples_bar
            )

        return lax.fori_loop(jnp.int32(0), jnp.max(self.levels), add_level, total)

    def pull_change(
        self, order: int, is_active: Bool[Array, " lanes"], start: Any, cotangent: Array
    ) -> Segment:
        """The cotangents of a change of state. Its `start` is an occasion, a time and a state."""
        assert self.system.changes is not None
        safe, (occasion, t, y) = self.borrowing(is_active, *start)
        change = functools.partial(self.system.changes.apply, self.system, order)
        change = safe._mapped(change, (True, True, True, (True, self.has_lanes)))

        def new_state(t: Array, y: Array, some: dict[int, Array]) -> Array:
            return change(occasion, t, y, (safe.window, safe._merged(some)), active=is_active).y

        t, y, some = jax.vjp(new_state, t, y, safe.wanted_params)[1](
            select(is_active, cotangent, 0)
        )
        return self.masked(is_active, Segment(t, jnp.zeros_like(t), y, y, some))

    @abc.abstractmethod
    def record_path(self, segment: Segment, sweeps: Int[Array, " lanes"]) -> Any:
        """Find a path again. The record's `polynomial` is its coefficients and its tilt."""

    @abc.abstractmethod
    def pull_path(
        self, segment: Segment, path: Any, cotangent: tuple[Array, Array]
    ) -> tuple[Segment, Array, Samples | None]:
        """The cotangents of the segment, its increment and its samples, from that of the path."""

    def cross(self, segment: Segment, levels: Array) -> tuple[Array, Samples | None]:
        """One lane's increment and samples."""
        system = self.system
        rule = system.levels(system, segment, system.paths.blank_samples(segment.slope))
        increment, _, samples = system.linear.extrapolate(rule, levels, system.dtype)
        return increment, samples

    def _field(
        self, t: Array, position: Array, some: dict[int, Array], term: int | None = None
    ) -> Array:
        field = functools.partial(self.system, term=term)
        field = self._mapped(field, (True, True, (True, self.has_lanes)))
        return field(t, position, (self.window, self._merged(some)), active=self.active)

    def over_lanes(self, fn: Callable[..., Any], segment: Segment, *rest: Array) -> Any:
        """`fn(segment, levels, *rest)` for each lane."""
        flags = Segment._make([*[True] * 4, (True, self.has_lanes)]), bool(self.levels.ndim)
        segment = segment._replace(params=(self.window, self._merged(segment.params)))
        mapped = self._mapped(fn, (*flags, *(True for _ in rest)))
        return mapped(segment, self.levels, *rest, active=self.active)

    def _mapped(self, fn: Callable[..., Any], has_lanes: Any) -> Callable[..., Any]:
        return vectorise(fn, has_lanes, self.window.shape[-1], self.system.on_cpu, is_reversed=True)

    def _merged(self, some: dict[int, Array]) -> tuple[Array, ...]:
        return tuple(some[i].astype(x.dtype) if i in some else x for i, x in enumerate(self.params))


def widened(x: Array, dtype: Any) -> Array:
    """Cotangents of the levels cancel to a small part of their size, so they are summed in this."""
    return x.astype(jnp.promote_types(x.dtype, dtype))
