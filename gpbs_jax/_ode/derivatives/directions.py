"""How far a probe should move each parameter, so that it sees them all whatever their units.

A parameter's own size is no guide: it may be zero, or tiny, while its derivative is not. So each is
moved by at least its *reach*: the change that would, at the field's present response to it, change
the state by its own size within a short while.

A faint response may also be mere rounding, as in the tails of tanh. Magnified, that would stall the
march, so it is looked for, and a march that stalls all the same gives up reaching.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._arrays import finite_or_zero
from ..._noise import noise
from ..._rules.linear import diagonal
from ..._schemes.system import Params, System
from ..march.node import Node
from ..march.problem import Leg
from ..march.stepper import Stepper

# Larger arrays, such as a network's weights, reach only all together. They then have one direction
# for all lanes, and still enter one matrix product.
LARGEST_BALANCED = 16
# The short while is the segment and this share of the leg. Without the second, a response that
# jumps would look as rough on any segment, however short.
_SHARE_OF_LEG = 1 / 256
# The response is sampled this far along, clear of the round times at which it may vanish.
_SAMPLE_SHARE = (3 - 5**0.5) / 2
# How the response varies is seen over this share of the tolerance, or this many eps. So
# little cannot leave the field's domain, and any noise that it finds stays below the tolerance.
_NUDGE_SHARE, _LEAST_NUDGE = 0.01, 32

Moves = dict[int, Array]


def replaced(params: tuple[Array, ...], some: Moves) -> tuple[Array, ...]:
    return tuple(some.get(i, p) for i, p in enumerate(params))


@dataclasses.dataclass(frozen=True)
class Directions:
    stepper: Stepper
    perturbed: tuple[int, ...]
    order: int

    @property
    def system(self) -> System:
        return self.stepper.system

    def of(self, leg: Leg, reaches: Moves, gain: Float[Array, ""]) -> Moves:
        """Each perturbed parameter's direction; a small one's is over the gain."""

        def move(i: int, param: Array) -> Array:
            size = _unless_zero(jnp.maximum(jnp.abs(param), finite_or_zero(reaches[i])))
            return _scattered(i, size / gain.astype(size.dtype), param)

        return self._large(leg) | {i: move(i, p) for i, p in self._small(leg).items()}

    def reaches(
        self, leg: Leg, node: Node, length: Float[Array, ""], may_reach: Bool[Array, ""]
    ) -> Moves:
        """Of the small parameters, on a segment. They are not finite where there is no response."""
        if not (small := self._small(leg)):
            return {}
        segment = self.stepper.segment(leg, node, _SAMPLE_SHARE * length)
        y = node.y + finite_or_zero(segment.length * self.system.rates(node.y, segment.slope))
        rate = self._rate(leg, node, segment.t + segment.length, y, length)
        derivative = jax.grad if self.system.field.supports_vjp(tuple(small)) else jax.jacfwd
        units = {i: _unless_zero(jnp.abs(p)) for i, p in small.items()}
        nudge = _nudge(leg)

        def response(variant: Array) -> Moves:
            """As it is, with everything nudged, or with the parameters nudged away from zero."""
            moved = {
                i: p
                + nudge
                * jnp.where(variant == 2, units[i], (variant == 1) * jnp.abs(p)).astype(p.dtype)
                for i, p in small.items()
            }
            return derivative(rate)(moved, variant == 1)

        responses = _each(response, 2 if self.order == 1 else 3)

        def reach_of(i: int, g: Array) -> Array:
            # Its variation stands for the size of terms that may have cancelled into noise.
            reach = 1 / (jnp.abs(g[0]) + jnp.abs(g[1] - g[0]) / nudge)
            # If it does not vary it is constant, or a step of rounding. Neither needs a reach.
            varies = (g[1] != g[0]) | self.system.field.depends_on_argument(0)
            limit = jnp.where(may_reach & varies, jnp.inf, units[i])
            reach = jnp.where(reach < jnp.inf, jnp.minimum(reach, limit), reach)
            if self.order > 1:
                curvature = jnp.abs(g[2] - g[0]) / nudge
                reach = jnp.minimum(reach, jnp.sqrt(units[i]) / jnp.sqrt(curvature))
                reach = jnp.where(may_reach, reach, jnp.minimum(reach, units[i]))
            return reach

        return {i: reach_of(i, g) for i, g in responses.items()}

    def has_gain(self, leg: Leg) -> bool:
        return len(self._small(leg)) < len(self.perturbed)

    def gain(self, leg: Leg, node: Node) -> Float[Array, ""]:
        """The reach of the large parameters together, in units of their direction, or 1."""
        large, one = self._large(leg), jnp.ones_like(node.t)
        if not large:
            return one
        window, span = leg.params_after(node.jumps_passed).window, leg.side.span(1)
        t = window[0] + _SAMPLE_SHARE * (window[1] - window[0])
        t = jnp.where(leg.side.is_endless, leg.clock(_SAMPLE_SHARE * span), t)
        rate = self._rate(leg, node, t, node.y, span)
        some = {i: leg.params[i] for i in large}
        g = _each(lambda variant: jax.jvp(lambda p: rate(p, variant == 1), (some,), (large,))[1], 2)
        reach = 1 / (jnp.abs(g[0]) + jnp.abs(g[1] - g[0]) / _nudge(leg))
        return jnp.clip(finite_or_zero(reach), 1, jnp.finfo(g.dtype).max ** (0.5 / self.order))

    def _rate(
        self, leg: Leg, node: Node, t: Array, y: Array, length: Array
    ) -> Callable[[Moves, Array], Float[Array, ""]]:
        """A random sum of the relative changes that the field would make in the short while."""
        system, (window, params, _) = self.system, leg.params_after(node.jumps_passed)
        size = leg.settings.natural_size(y)
        duration = length + _SHARE_OF_LEG * leg.side.span(node.t + length)
        if self.stepper.scheme.is_stiff:
            jacobian = self.stepper.scheme.jacobian(system, self.stepper.segment(leg, node, length))
            assert jacobian is not None
            # A fast component responds only for as long as it takes to relax.
            duration /= 1 + duration * jnp.tile(jnp.abs(diagonal(jacobian)), system.copies)
        weights = finite_or_zero(duration / size) * noise(1, y.shape, y.dtype)
        nudge = _nudge(leg) * size * jnp.abs(noise(2, y.shape, y.dtype))
        nudge = jnp.where(y < 0, -nudge, nudge)

        def rate(some: Moves, is_nudged: Array) -> Float[Array, ""]:
            position = system.position(jnp.where(is_nudged, y + nudge, y))
            slope = system(t, position, Params(window, replaced(params, some)))
            return jnp.sum(weights[-len(slope) :] * slope)

        return rate

    def _small(self, leg: Leg) -> Moves:
        return {i: leg.params[i] for i in self.perturbed if leg.params[i].size <= LARGEST_BALANCED}

    def _large(self, leg: Leg) -> Moves:
        def move(i: int, size: Array) -> Array:
            return _scattered(i, _unless_zero(jnp.maximum(size, jnp.mean(size))), leg.params[i])

        small = self._small(leg)
        return {i: move(i, jnp.abs(leg.params[i])) for i in self.perturbed if i not in small}


def _nudge(leg: Leg) -> Float[Array, ""]:
    rtol, eps = leg.settings.rtol, float(jnp.finfo(leg.y0.dtype).eps)
    return jnp.clip(
        _NUDGE_SHARE * jnp.where(rtol > 0, rtol, eps**0.5), _LEAST_NUDGE * eps, eps**0.5
    )


def _each(fn: Callable[[Array], Any], count: int) -> Any:
    """The stacked results for 0, 1, ..., from one trace of `fn` in a loop that keeps lanes last."""
    fn = jax.jit(fn)
    blank = jax.tree.map(
        lambda x: jnp.zeros((count, *x.shape), x.dtype), jax.eval_shape(fn, jnp.int32(0))
    )

    def fill(i: Array, rows: Any) -> Any:
        return jax.tree.map(lambda xs, x: lax.dynamic_update_index_in_dim(xs, x, i, 0), rows, fn(i))

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), fill, blank)


def _scattered(seed: int, size: Array, param: Array) -> Array:
    return (size * noise(seed + 3, size.shape, size.dtype)).astype(param.dtype)


def _unless_zero(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)
