"""The user's times, and their division into legs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .problem import Side

# The field is sampled this many spacings inside a jump, so that `t < s`, `t <= s` and a rounded
# `floor(t / period)` all fall on the right side.
_JUMP_MARGIN = 4


class Times(NamedTuple):
    """Times in the state's dtype, with what rounding to it dropped.

    Differences stay accurate, so a float32 solve can start at a Julian date.
    """

    high: Any
    low: Any

    @classmethod
    def of(cls, times: np.ndarray | Array, dtype: np.dtype) -> "Times":
        if isinstance(times, np.ndarray):
            high = times.astype(dtype)
            with np.errstate(invalid="ignore"):
                return cls(high, np.asarray(np.nan_to_num(times - high), dtype))
        if times.dtype.itemsize <= dtype.itemsize or not jnp.issubdtype(times.dtype, jnp.floating):
            return cls(times.astype(dtype), np.zeros(times.shape, dtype))
        # XLA may skip a round trip through astype, but not this.
        rounded = lax.reduce_precision(times, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
        return cls(
            times.astype(dtype), lax.stop_gradient(jnp.nan_to_num(times - rounded)).astype(dtype)
        )

    def part(self, index: Any) -> "Times":
        return jax.tree.map(lambda x: x[index], self)

    def since(self, origin: "Times") -> Array:
        return (self.high - origin.high) + (self.low - origin.low)


def side_of(
    direction: Float[Array, ""], t0: Times, ts: Times, jump_ts: Times, has_impulses: bool
) -> Side:
    end = jnp.max(jnp.maximum(direction * ts.since(t0), 0))
    runs_forward = jnp.any(ts.since(t0) > 0) | jnp.all(ts.since(t0) >= 0)
    has_start = runs_forward == (direction > 0)
    ahead = direction * jump_ts.since(t0)
    # A jump at t0 is behind the leg from the start, unless it brings an impulse.
    ahead = jnp.where((ahead > 0) | has_start & has_impulses, ahead, lax.stop_gradient(ahead))
    ahead = jnp.where(ahead >= 0, ahead, jnp.inf)
    order = jnp.argsort(ahead)
    jumps = ahead[order]

    # Work in direction * t, which increases along the leg.
    first = direction * t0.high
    last = jnp.maximum(jnp.max(direction * ts.high), first)
    info = jnp.finfo(first.dtype)
    at = jnp.where(jnp.isinf(jumps), info.max, direction * jump_ts.high[order])
    margin = _JUMP_MARGIN * info.eps * jnp.abs(at) + info.tiny / info.eps
    starts, ends = jnp.append(first, at + margin), jnp.append(at - margin, last)
    bounds = direction * jnp.clip(jnp.stack([starts, ends], axis=1), first, last)
    windows = jnp.where(direction > 0, bounds, bounds[:, ::-1])
    end, windows = lax.stop_gradient((end, windows))
    impulses = order.astype(jnp.int32) if has_impulses else None
    return Side(direction, end, has_start, jumps, windows, impulses)
