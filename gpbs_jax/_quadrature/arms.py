"""Where the integrand is sampled.

Each piece between limits and breakpoints is cut into two *arms*. An arm runs from its *anchor*, the
end of the piece, at u = 0 to a point inside at u = 1, so both ends get the full resolution of
floats near zero. A finite arm is x = anchor + reach u, and an infinite one is x = origin + reach
(1/u - 1). Next to a singular anchor the coordinate changes to t = log(u / zone), in which a power
law is smooth.

A problem lists its arms twice: as they are, and then with zero as one more breakpoint. The second
list serves where the scale of x is in doubt, since only an anchor is resolved at every scale.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.function import Function
from .._backend.fusion import stored

# Pieces are cut here and not at a half. No sample then falls on a round number, where integrands
# keep their removable singularities, or in step with a period that divides the interval.
_CUT = 0.4871393
# The finite arm beside an infinite one is about 1 long, or this share of its distance from zero.
_FAR_SHARE = 2.0**-10
# Up to this many arms, which is an integral with no breakpoints, selecting beats a gather.
_FEW_ARMS = 6


class Arms(NamedTuple):
    origin: Float[Array, "*arms"]
    """The anchor of a finite arm, and the finite end of an infinite one."""
    reach: Float[Array, "*arms"]
    middle: Float[Array, "*arms"]
    """x at u = 1."""
    nudge: Float[Array, "*arms"]
    """Added to x at u = 0, so that a breakpoint is seen from this arm's side."""
    is_infinite: Bool[Array, "*arms"]


class Setup(NamedTuple):
    """One integral. Only `arms.origin` and `consts` carry derivatives."""

    arms: Arms
    consts: tuple[Array, ...]
    rtol: Float[Array, ""]
    atol: Float[Array, " d"]
    max_steps: Int[Array, ""]

    @property
    def second_list(self) -> int:
        """The index of the first arm of the list that is also cut at zero."""
        return len(self.arms.origin) // 2 - 1

    def ends_list(self, index: Int[Array, ""]) -> Bool[Array, ""]:
        return (index == self.second_list - 1) | (index == len(self.arms.origin) - 1)

    def arm(self, index: Int[Array, ""]) -> Arms:
        def pick(x: Array) -> Array:
            if len(x) > _FEW_ARMS:
                return x.at[index].get(mode="clip")
            return functools.reduce(
                lambda y, i: jnp.where(index == i, x[i], y), range(1, len(x)), x[0]
            )

        return jax.tree.map(pick, self.arms)


class Span(NamedTuple):
    """The stretch [top - width, top] of an arm's coordinate: u, or t where `zone` is positive."""

    arm: Int[Array, ""]
    top: Float[Array, ""]
    width: Float[Array, ""]
    zone: Float[Array, ""]

    @property
    def is_logarithmic(self) -> Bool[Array, ""]:
        return self.zone > 0

    @property
    def is_anchored(self) -> Bool[Array, ""]:
        return ~self.is_logarithmic & (self.width == self.top)

    @property
    def bottom(self) -> Float[Array, ""]:
        """u at the end nearer the anchor."""
        return self.u_at(self.top - self.width)

    def u_at(self, coordinate: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.where(self.is_logarithmic, self.zone * jnp.exp(coordinate), coordinate)


def cut(a: Float[Array, ""], b: Float[Array, ""], breakpoints: Float[Array, " n"]) -> Arms:
    """Both lists of arms."""
    # A breakpoint of the user's at zero may move, so it gets no fixed twin.
    zero = jnp.where(jnp.any(breakpoints == 0), a, 0)
    lists = _arms(a, b, breakpoints), _arms(a, b, jnp.append(breakpoints, zero))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *lists)


def _arms(a: Float[Array, ""], b: Float[Array, ""], breakpoints: Float[Array, " n"]) -> Arms:
    """Two arms for each piece, in order from a to b. Breakpoints outside give empty pieces."""
    direction = jnp.where(a <= b, 1, -1).astype(a.dtype)
    inner = direction * jnp.sort(direction * breakpoints) if len(breakpoints) > 1 else breakpoints
    inner = jnp.where(direction * inner <= direction * a, a, inner)
    inner = jnp.where(direction * inner >= direction * b, b, inner)
    edges = jnp.concatenate([a[None], inner, b[None]])
    is_void = jnp.isinf(edges[:-1]) & (edges[:-1] == edges[1:])
    start, end = jnp.where(is_void, 0, edges[:-1]), jnp.where(is_void, 0, edges[1:])

    anchors = jnp.stack([start, end], axis=1).ravel()
    middle = jnp.repeat(lax.stop_gradient(_middle(start, end)), 2)
    fixed = lax.stop_gradient(anchors)
    is_infinite = jnp.isinf(fixed)
    outward = jnp.sign(fixed) * jnp.maximum(jnp.abs(middle), 2 * _CUT)
    reach = jnp.where(is_infinite, outward, middle - fixed)

    info = jnp.finfo(a.dtype)
    nudge = jnp.sign(reach) * jnp.maximum(2 * info.eps * jnp.abs(fixed), 4 * info.tiny)
    nudge = jnp.where(is_infinite, 0, nudge).at[0].set(0).at[-1].set(0)
    return Arms(jnp.where(is_infinite, middle, anchors), reach, middle, nudge, is_infinite)


def _middle(start: Float[Array, " n"], end: Float[Array, " n"]) -> Float[Array, " n"]:
    """Beside an infinite end, the finite arm takes in zero, where most mass tends to be."""
    finite = jnp.where(jnp.isinf(start), end, start)
    side = jnp.sign(jnp.where(jnp.isinf(start), start, end))
    near = jnp.maximum(side * finite, 0)
    beyond = side * (near + 2 * _CUT * jnp.maximum(1, _FAR_SHARE * near))
    between = jnp.where(start == end, start, (1 - _CUT) * start + _CUT * end)
    middle = jnp.where(jnp.isinf(start) | jnp.isinf(end), beyond, between)
    return jnp.where(jnp.isinf(finite), 0.5 - _CUT, middle)


class Integrand(Function):
    """A traced function of x, in which all that it closed over has become `Setup.consts`."""

    def sample(self, problem: Setup, segment: Span, s: Float[Array, " m"]) -> Float[Array, "m d"]:
        """The integrand times dx/ds, for s from 0, nearer the anchor, to 1 across the segment."""

        def at(x: Float[Array, ""]) -> Float[Array, " d"]:
            return self(x, problem.consts)

        x, jacobian = _place(problem.arm(segment.arm), segment, s)
        x = stored(x)
        # The second arm of a piece runs against the direction of integration.
        jacobian = stored(jnp.where(segment.arm % 2 == 0, jacobian, -jacobian))
        values = jax.vmap(at)(x) if self.can_be_mapped else lax.map(at, x)
        return stored(values) * jacobian[:, None]


def blur(arm: Arms, segment: Span) -> Float[Array, ""]:
    """The most that rounding moves a sample, in units of eps times the segment's length."""
    top, bottom = segment.u_at(segment.top), segment.bottom
    du = segment.width * jnp.where(segment.is_logarithmic, bottom, 1)
    far = (jnp.abs(arm.origin / arm.reach) * top + 1) * top / segment.width
    far = jnp.where(segment.is_logarithmic, far / top, far)
    size = jnp.abs(arm.origin + arm.reach * bottom)
    finite = jnp.where(arm.reach == 0, 1, size / jnp.abs(arm.reach * du) + 1)
    return jnp.where(arm.is_infinite, far, finite)


def distance(arm: Arms, segment: Span) -> Float[Array, ""]:
    """About how far the segment lies from the finite end of its arm, in x."""
    u = segment.u_at(segment.top)
    return jnp.abs(arm.reach) * jnp.where(arm.is_infinite, 1 / u, u)


def _place(arm: Arms, segment: Span, s: Float[Array, " m"]) -> tuple[Float[Array, " m"], ...]:
    """x and dx/ds."""
    _, top, width, zone = segment
    is_log, origin = segment.is_logarithmic, lax.stop_gradient(arm.origin)
    # Two factors, so that the rounding of a large t is not repeated in every sample.
    u = lax.cond(
        is_log,
        lambda: segment.u_at(top) * jnp.exp(width * (s - 1)),
        lambda: (top - width) + width * s,
    )
    du = jnp.where(is_log, width * u, width)

    # Neighbours round their common end alike, so x keeps its own precision far from the anchor.
    near = origin + arm.reach * (top - width)
    span = jnp.where(top == 1, arm.middle, origin + arm.reach * top) - near
    base, offset = jnp.where(is_log, origin, near), jnp.where(is_log, arm.reach * u, span * s)
    jacobian = jnp.where(is_log, arm.reach * du, span)

    # A moving anchor stretches the one segment that touches it, or the whole logarithmic zone. So a
    # singularity moves with its limit, while a jump further in stays where it is.
    shift = jnp.where(is_log | segment.is_anchored, arm.origin - origin, 0)
    stretch = shift / jnp.where(is_log, zone, top)
    offset = jnp.where(u == 0, arm.nudge, offset) + (shift - stretch * u)
    jacobian -= stretch * du

    # Infinity itself is never sampled: a NaN Jacobian marks the value there as unknown.
    inverse = 1 / jnp.where(u == 0, top, u)
    far_jacobian = jnp.where(u == 0, jnp.nan, -arm.reach * inverse * (du * inverse))
    x = jnp.where(arm.is_infinite, origin + arm.reach * (inverse - 1), base + offset)
    return x, jnp.where(arm.is_infinite, far_jacobian, jacobian)
