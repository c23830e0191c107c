"""The entry points for ODEs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._flatten import Layout, trace_floats
from .._methods.base import Method
from .._methods.power_series import PowerSeriesGP
from .._rules.symmetric import Leapfrog, ModifiedMidpoint, SymmetricRule
from .._status import warn_on_failure
from .._tracing.function import trace
from .crossings import CrossingSweep
from .events import Event, EventRecord
from .inputs import Controls, as_numbers, check_controls, check_state, conform
from .plan import Plan
from .solution import Solution
from .sweep import ValueSweep
from .system import System

_Field = Callable[[Any, Any, Any], PyTree]
_TimesLike = ArrayLike | Sequence[ArrayLike]
_MAX_STEPS = 100_000


def solve(
    f: _Field,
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
        max_steps: The most segments to try. Memory does not depend on it.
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
    y0 = check_state("y0", y0)
    layout = Layout.of(y0)
    return _solve(
        _Equation(f, ModifiedMidpoint(), layout, layout, ("f", "y0")),
        y0,
        args,
        Controls(ts, t0, jump_ts, rtol, atol, first_step, max_step_size, max_steps),
        _Choices(method, events, error_bars, dense),
    )


def solve_second_order(
    accel: _Field,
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
    q0, v0 = check_state("q0", q0), check_state("v0", v0)
    position = Layout.of(q0)
    v0 = conform(
        "v0", v0, "q0", dataclasses.replace(position, is_complex=(True,) * len(position.shapes))
    )
    pair = Layout.of((q0, v0))
    is_complex = tuple(
        q or v for q, v in zip(position.is_complex, Layout.of(v0).is_complex, strict=True)
    )
    position = dataclasses.replace(position, is_complex=is_complex, dtype=pair.dtype)
    pair = dataclasses.replace(pair, is_complex=2 * is_complex)
    return _solve(
        _Equation(accel, Leapfrog(), position, pair, ("accel", "q0")),
        (q0, v0),
        args,
        Controls(ts, t0, jump_ts, rtol, atol, first_step, max_step_size, max_steps),
        _Choices(method, events, error_bars, dense),
    )


class _Equation(NamedTuple):
    field: _Field
    rule: SymmetricRule
    position: Layout
    """Of what the field takes and returns."""
    state: Layout
    names: tuple[str, str]
    """What the user calls the field and its argument."""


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
        return _Choices(method, tuple(events), bool(self.error_bars), bool(self.dense))


def _solve(
    equation: _Equation, y0: PyTree, args: PyTree, given: Controls, choices: _Choices
) -> Solution:
    if not callable(equation.field):
        raise TypeError(f"{equation.names[0]} must be callable; got {equation.field!r}.")
    controls = check_controls(equation.state.dtype, given)
    ts = as_numbers("ts", given.ts)
    solution = _compiled(equation, y0, trace_floats(args), ts, controls, choices.checked())
    warn_on_failure(solution.status, stacklevel=4)
    return solution


@eqx.filter_jit
def _compiled(
    equation: _Equation, y0: PyTree, args: PyTree, ts: Any, controls: Controls, choices: _Choices
) -> Solution:
    position, state = equation.position, equation.state

    def field(t: Array, x: Array) -> Array:
        value = equation.field(t, position.unflatten(x), args)
        name, like = equation.names
        return position.flatten(conform(f"The result of {name}", value, like, position))

    def events(t: Array, y: Array) -> Array:
        values = [jnp.asarray(event.fn(t, state.unflatten(y), args)) for event in choices.events]
        for i, value in enumerate(values):
            if value.shape or value.dtype == bool or jnp.iscomplexobj(value):
                raise ValueError(
                    f"events[{i}] must return a real scalar that changes sign; "
                    f"got {jax.typeof(value)}."
                )
        return jnp.stack([value.astype(state.dtype) for value in values])

    function, params = trace(field, position.size, state.dtype)
    system = System(function, equation.rule)
    max_counts = tuple(event.max_count for event in choices.events)
    crossings, consts = None, ()
    if choices.events:
        function, consts = trace(events, state.size, state.dtype)
        directions, terminal = zip(
            *((e.direction, bool(e.terminal)) for e in choices.events), strict=True
        )
        crossings = CrossingSweep(system, function, directions, terminal, max(max_counts))

    try:
        controls = controls._replace(atol=state.flatten_sizes(controls.atol))
    except ValueError as error:
        raise ValueError(
            "atol must be a scalar, or have the structure and shapes of the state."
        ) from error
    plan = Plan(
        ValueSweep(system, choices.method), crossings, max_counts, choices.error_bars, choices.dense
    )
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
