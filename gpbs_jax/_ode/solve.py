"""The entry points for ODEs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._flatten import trace_floats
from .._methods.base import Method
from .._methods.power_series import PowerSeriesGP
from .._status import warn_on_failure
from .._tracing.function import trace
from .._tracing.jit import cached_jit
from .equation import Equation, UserField, check_signature, first_order, second_order
from .events.event import Event, EventRecord
from .events.search import EventWatcher
from .inputs import Controls, as_numbers, check_controls
from .plan import Plan
from .solution import Solution

_TimesLike = ArrayLike | Sequence[ArrayLike]
_MAX_STEPS = 100_000


def solve(
    f: UserField,
    y0: PyTree,
    ts: _TimesLike,
    args: PyTree = None,
    *,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    method: Method | None = None,
    max_steps: ArrayLike = _MAX_STEPS,
    t0: ArrayLike | None = None,
    error_bars: bool = True,
    first_step: ArrayLike | None = None,
    max_step_size: ArrayLike | None = None,
    jump_ts: _TimesLike | None = None,
    events: Sequence[Event] = (),
    dense: bool = False,
) -> Solution:
    """Solve y' = f(t, y, args) by extrapolating Gragg's modified midpoint rule.

    The call works under `jit`, `vmap` and every mode of differentiation.

    Args:
        f: Returns the derivative, in the structure of `y0`.
        y0: The state at `t0`: an array or a PyTree, real or complex.
        ts: The output times, in any order and on either side of `t0`.
        args: A PyTree passed on to `f` and to the events.
        rtol: Relative tolerance for each segment: by default 1e-10, or 1e-6 in float32.
        atol: Absolute tolerance, with the same default. It may be a PyTree like the state.
        method: How to extrapolate: by default `PowerSeriesGP()`.
        max_steps: The most segments to try, and one more for each jump. Memory does not depend on
            it.
        t0: When `y0` holds: by default `ts[0]`.
        error_bars: Whether to compute `std`. It does not affect `ys`.
        first_step: The length of the first segment tried.
        max_step_size: The greatest length of a segment. Set it below the width of any brief pulse.
        jump_ts: Times at which `f` jumps.
        events: Conditions to record, or to stop at.
        dense: Whether to keep what `Solution.evaluate` needs.

    Returns:
        A `Solution`. A failure does not raise: see its `status`.
    """
    return _solve(
        *first_order(f, y0),
        args,
        Controls(ts, t0, jump_ts, rtol, atol, first_step, max_step_size, max_steps),
        _Choices(method, events, error_bars, dense),
    )


def solve_second_order(
    accel: UserField,
    q0: PyTree,
    v0: PyTree,
    ts: _TimesLike,
    args: PyTree = None,
    *,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    method: Method | None = None,
    max_steps: ArrayLike = _MAX_STEPS,
    t0: ArrayLike | None = None,
    error_bars: bool = True,
    first_step: ArrayLike | None = None,
    max_step_size: ArrayLike | None = None,
    jump_ts: _TimesLike | None = None,
    events: Sequence[Event] = (),
    dense: bool = False,
) -> Solution:
    """Solve q'' = accel(t, q, args) by extrapolating leapfrog, at half the cost of `solve`.

    The options are those of `solve`. The state is the pair `(q, v)`: so `qs, vs = sol.ys`, and
    `atol` and the events see that pair. A force that depends on velocity needs `solve`.
    """
    return _solve(
        *second_order(accel, q0, v0),
        args,
        Controls(ts, t0, jump_ts, rtol, atol, first_step, max_step_size, max_steps),
        _Choices(method, events, error_bars, dense),
    )


class _Choices(NamedTuple):
    """The options that shape the compiled program."""

    method: Any
    events: Any
    error_bars: bool
    dense: bool

    def checked(self) -> "_Choices":
        method = PowerSeriesGP() if self.method is None else self.method
        if not isinstance(method, Method):
            raise TypeError(f"method must be an instance, such as PowerSeriesGP(); got {method!r}.")
        events = [self.events] if isinstance(self.events, Event) else self.events or ()
        if not isinstance(events, Sequence) or not all(isinstance(e, Event) for e in events):
            raise TypeError(f"events must be a sequence of Event(fn); got {events!r}.")
        for i, event in enumerate(events):
            check_signature(
                f"events[{i}].fn",
                event.fn,
                "fn(t, y, args), where y is (q, v) for solve_second_order",
            )
        return _Choices(method, tuple(events), bool(self.error_bars), bool(self.dense))


def _solve(
    equation: Equation, y0: PyTree, args: PyTree, given: Controls, choices: _Choices
) -> Solution:
    controls = check_controls(equation.state.dtype, given)
    ts = as_numbers("ts", given.ts)
    solution = _compiled(equation, y0, trace_floats(args), ts, controls, choices.checked())
    warn_on_failure(solution.status, stacklevel=4)
    return solution


@cached_jit
def _compiled(
    equation: Equation, y0: PyTree, args: PyTree, ts: Any, controls: Controls, choices: _Choices
) -> Solution:
    state = equation.state

    def events(t: Array, y: Array) -> Array:
        values = [jnp.asarray(event.fn(t, state.unflatten(y), args)) for event in choices.events]
        for i, value in enumerate(values):
            if value.shape or value.dtype == bool or jnp.iscomplexobj(value):
                raise ValueError(
                    f"events[{i}] must return a real scalar that changes sign; "
                    f"got {jax.typeof(value)}."
                )
        return jnp.stack([value.astype(state.dtype) for value in values])

    system, params = equation.system(args)
    watcher, consts = None, ()
    if choices.events:
        function, consts = trace(events, state.size, state.dtype)
        kinds = ((int(e.direction), int(e.terminal or 0), e.max_count) for e in choices.events)
        directions, terminal, counts = zip(*kinds, strict=True)
        watcher = EventWatcher(function, directions, terminal, tuple(map(max, counts, terminal)))

    controls = controls._replace(atol=equation.flat_atol(controls.atol))
    plan = Plan(system, choices.method, watcher, choices.error_bars, choices.dense)
    out = plan.run(state.flatten(y0), controls, params, consts)
    return Solution(
        ts=ts if jnp.issubdtype(ts.dtype, jnp.floating) else controls.ts.high,
        ys=state.unflatten(out.ys),
        std=None if out.std is None else state.unflatten_sizes(out.std),
        status=out.status,
        stats=out.stats,
        events=tuple(EventRecord(e.ts, state.unflatten(e.ys), e.count) for e in out.events),
        _dense=out.dense,
        _layout=state,
    )
