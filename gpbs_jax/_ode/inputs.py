"""Check a solve's arguments and put them in one form, so that new values do not recompile."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._flatten import stack_lists
from .._inputs import as_numbers
from .._status import warn_beyond_precision
from .march.problem import MOST_STEPS, horizon
from .march.times import Times

# About a million times the precision in float64, and ten times in float32.
_DEFAULT_TOLERANCE = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-10}


class Controls(NamedTuple):
    """The numerical arguments: as given, or after `check_controls` has converted them."""

    ts: Any
    t0: Any
    jump_ts: Any
    rtol: Any
    atol: PyTree
    first_step: Any
    max_step_size: Any
    max_steps: Any
    step_size: Any = None

    def is_valid(self) -> Bool[Array, ""]:
        """The checks that could not be made while the values were traced."""
        values = self._asdict() | {
            name: getattr(getattr(self, name), "high", None) for name in ("ts", "t0", "jump_ts")
        }
        tests = [_RULES[name][0](x) for name in values for x in jax.tree.leaves(values[name])]
        return jnp.all(jnp.stack([jnp.all(test) for test in tests]))


_RULES: dict[str, tuple[Callable[[Any], Any], str]] = {
    "ts": (lambda x: abs(x) < np.inf, "finite, unless there is a terminal event to end the solve"),
    "t0": (lambda x: abs(x) < np.inf, "finite"),
    "jump_ts": (lambda x: abs(x) >= 0, "free of NaN"),
    "rtol": (lambda x: (x >= 0) & (x < np.inf), "finite and not negative"),
    "atol": (lambda x: x >= 0, "zero or positive"),
    "first_step": (lambda x: x > 0, "positive, whichever way the solve runs"),
    "max_step_size": (lambda x: x > 0, "positive, whichever way the solve runs"),
    "step_size": (lambda x: x > 0, "positive, whichever way the solve runs"),
    "max_steps": (lambda x: x >= 1, "at least 1"),
}


def _checked(name: str, value: Any, ndim: int | None) -> np.ndarray | Array:
    array = as_numbers(name, value)
    if ndim is not None and array.ndim != ndim:
        kind = "one-dimensional" if ndim else "a scalar"
        raise ValueError(
            f"{name} must be {kind}; got shape {array.shape}. Use jax.vmap for a batch."
        )
    test, requirement = _RULES[name]
    if isinstance(array, np.ndarray) and not np.all(test(array)):
        raise ValueError(f"{name} must be {requirement}; got {array}.")
    return array


def check_controls(dtype: np.dtype, given: Controls, may_be_endless: bool = False) -> Controls:
    """Validate the user's own values, and fill in the defaults."""

    def times(name: str, value: Any, ndim: int) -> Times:
        return Times.of(_checked(name, value, ndim), dtype)

    def size(name: str, value: Any, ndim: int | None = 0) -> Any:
        return None if value is None else _checked(name, value, ndim).astype(dtype)

    ts = as_numbers("ts", given.ts)
    if may_be_endless and ts.ndim == 1:
        ts = _within_horizon(ts, dtype, has_t0=given.t0 is not None)
    ts = times("ts", ts, 1)
    if not len(ts.high):
        raise ValueError("ts must hold at least one time.")
    default = _DEFAULT_TOLERANCE[dtype]
    rtol = size("rtol", default if given.rtol is None else given.rtol)
    if isinstance(rtol, np.ndarray):
        warn_beyond_precision(float(rtol), dtype, stacklevel=5)
    atol = default if given.atol is None else stack_lists(given.atol)
    jump_ts = as_numbers("jump_ts", [] if given.jump_ts is None else given.jump_ts)
    max_steps = _checked("max_steps", given.max_steps, 0)
    for name in ("first_step", "max_step_size"):
        if given.step_size is not None and getattr(given, name) is not None:
            raise ValueError(f"step_size fixes every step, so it cannot be given with {name}.")
    return Controls(
        ts=ts,
        t0=None if given.t0 is None else times("t0", given.t0, 0),
        jump_ts=times("jump_ts", jump_ts if jump_ts.ndim else jump_ts[None], 1),
        rtol=rtol,
        atol=jax.tree.map(lambda x: size("atol", x, None), atol),
        first_step=size("first_step", given.first_step),
        max_step_size=size("max_step_size", given.max_step_size),
        max_steps=max_steps.clip(max=MOST_STEPS).astype(np.int32),
        step_size=size("step_size", given.step_size),
    )


def is_sorted(controls: Controls) -> bool:
    """Whether the times are known to lead away from t0 on one side, in order."""
    ts, t0 = controls.ts, controls.t0
    if not all(isinstance(x, np.ndarray | np.generic) for x in jax.tree.leaves((ts, t0))):
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(ts.since(ts.part(0) if t0 is None else t0), prepend=0)
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _within_horizon(ts: np.ndarray | Array, dtype: np.dtype, has_t0: bool) -> np.ndarray | Array:
    """The times, with the horizon in place of infinity, except in one that stands for t0."""
    xp: Any = np if isinstance(ts, np.ndarray) else jnp
    is_endless = xp.isinf(ts) & ((np.arange(len(ts)) > 0) | has_t0)
    return xp.where(is_endless, xp.sign(ts).astype(dtype) * horizon(dtype), ts)
