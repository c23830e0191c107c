"""The transpose of a segment's path, in all lanes at once, for each way of finding one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._rules.base import Samples, Segment
from ..._rules.recurrence import add
from ..._rules.stepped import SteppedPaths
from ..._rules.sweeps import SweptPaths
from ..._tracing.vectorise import select
from .pullback import Pullback


class _Swept(NamedTuple):
    """A path, with the stages that led to it."""

    samples: Samples
    increment: Float[Array, "d lanes"]
    slopes: Float[Array, "stages nodes e lanes"]
    """Before each sweep, and after the last."""
    sweeps: Int[Array, " lanes"]
    polynomial: tuple[Array, Array]
    """The coefficients and the tilt."""


class _Stepped(NamedTuple):
    increments: Float[Array, "nodes d lanes"]
    polynomial: tuple[Array, Array]


class SweptPullback(Pullback):
    @property
    def paths(self) -> SweptPaths:
        assert isinstance(paths := self.system.paths, SweptPaths)
        return paths

    def record_path(self, segment: Segment, sweeps: Int[Array, " lanes"]) -> _Swept:
        paths = self.paths

        def sweep(j: Int[Array, ""], slopes: Array) -> Array:
            swept = dataclasses.replace(self, active=j < sweeps)._sweep(segment, slopes[j])
            swept = select(j < sweeps, swept, slopes[j])
            return lax.dynamic_update_index_in_dim(slopes, swept, j + 1, 0)

        increment, samples = self.over_lanes(self.cross, segment)
        first = self.over_lanes(paths.posterior, segment, samples)
        slopes = jnp.broadcast_to(first, (paths.most_sweeps + 1, *first.shape))
        slopes = lax.fori_loop(0, self._most(sweeps), sweep, slopes)
        polynomial = self._integrate(segment, slopes[self._most(sweeps)], increment)
        return _Swept(samples, increment, slopes, sweeps, polynomial)

    def pull_path(
        self, segment: Segment, path: _Swept, cotangent: tuple[Array, Array]
    ) -> tuple[Segment, Array, Samples]:
        most = self._most(path.sweeps)
        pull = jax.vjp(self._integrate, segment, path.slopes[most], path.increment)[1]
        total, slopes_bar, increment_bar = pull(cotangent)

        def unsweep(done: Int[Array, ""], carry: tuple[Segment, Array]) -> tuple[Segment, Array]:
            (total, slopes_bar), j = carry, most - 1 - done
            is_active = j < path.sweeps
            safe, (*start, slopes) = self.borrowing(is_active, *segment[:-1], path.slopes[j])
            pull = jax.vjp(safe._sweep, Segment._make([*start, safe.wanted_params]), slopes)[1]
            bar, earlier_bar = pull(select(is_active, slopes_bar, 0))
            return add(total, self.masked(is_active, bar)), select(
                is_active, earlier_bar, slopes_bar
            )

        total, slopes_bar = lax.fori_loop(0, most, unsweep, (total, slopes_bar))
        posterior = functools.partial(self.over_lanes, self.paths.posterior)
        bar, samples_bar = jax.vjp(posterior, segment, path.samples)[1](slopes_bar)
        return add(total, bar), increment_bar, samples_bar

    def _most(self, sweeps: Int[Array, " lanes"]) -> Any:
        return self.paths.most_sweeps if self.system.is_flat else jnp.max(sweeps)

    def _integrate(self, segment: Segment, slopes: Array, increment: Array) -> tuple[Array, Array]:
        return self.over_lanes(self.paths.integrate, segment, slopes, increment)

    def _sweep(self, segment: Segment, slopes: Array) -> Array:
        def each(fn: Callable[..., Array], *points: Array) -> Array:
            if self.system.field.can_be_mapped:
                return jax.vmap(fn)(*points)
            return lax.map(lambda point: fn(*point), points)

        sweep = functools.partial(self.paths.sweep, self.system, each=each)
        return self.over_lanes(sweep, segment, slopes)


class SteppedPullback(Pullback):
    @property
    def paths(self) -> SteppedPaths:
        assert isinstance(paths := self.system.paths, SteppedPaths)
        return paths

    def record_path(self, segment: Segment, sweeps: Int[Array, " lanes"]) -> _Stepped:
        def side_step(share: Float[Array, ""]) -> Array:
            return self.over_lanes(self.cross, segment._replace(length=share * segment.length))[0]

        increments = lax.map(side_step, self.paths.shares)
        return _Stepped(increments, self._through(segment, increments))

    def pull_path(
        self, segment: Segment, path: _Stepped, cotangent: tuple[Array, Array]
    ) -> tuple[Segment, Array, None]:
        def add_side_step(total: Segment, node: tuple[Array, Array]) -> tuple[Segment, None]:
            (share, bar), zero = node, jnp.zeros_like(total.length)
            side_step = segment._replace(length=share * segment.length)
            new = self.add_levels(side_step, bar, total._replace(length=zero))
            return new._replace(length=total.length + share * new.length), None

        total, bars = jax.vjp(self._through, segment, path.increments)[1](cotangent)
        total, _ = lax.scan(add_side_step, total, (self.paths.shares[:-1], bars[:-1]))
        return total, bars[-1], None

    def _through(self, segment: Segment, increments: Array) -> tuple[Array, Array]:
        return self.over_lanes(lambda x, _, rows: self.paths.through(x, rows), segment, increments)
