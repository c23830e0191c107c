"""The entry points for ODEs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._arrays import add_up
from .._backend.jit import cached_jit, with_floats_traced
from .._inputs import as_numbers
from .._methods.base import Method
from .._schemes.runge_kutta import Tsit5
from .._status import warn_on_failure
from . import route
from .choices import Choices
from .equation import Equation, UserField, VelocityForce, first_order, second_order
from .events.event import Event
from .global_control import GlobalControl
from .inputs import Controls, check_controls, is_sorted
from .plan import Inputs
from .regularisation import LogHamiltonian
from .solution import Solution

_Impulse = Callable[[Any, Any, Any, Any], PyTree]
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
    method: Method | Tsit5 | None = None,
    max_steps: ArrayLike = _MAX_STEPS,
    t0: ArrayLike | None = None,
    error_bars: bool = True,
    first_step: ArrayLike | None = None,
    max_step_size: ArrayLike | None = None,
    jump_ts: _TimesLike | None = None,
    events: Sequence[Event] = (),
    dense: bool = False,
    impulse: _Impulse | None = None,
    error_control: Literal["local", "global"] = "local",
    step_size: ArrayLike | None = None,
    save: UserField | None = None,
    stiff: bool = False,
) -> Solution:
    """Solve y' = f(t, y, args) by extrapolating Gragg's modified midpoint rule.

    The call works under `jit`, `vmap` and every mode of differentiation.

    Args:
        f: Returns the derivative, in the structure of `y0`.
        y0: The state at `t0`: an array or a PyTree, real or complex.
        ts: The output times, in any order and on either side of `t0`. With a terminal event, one
            may be infinite.
        args: A PyTree passed on to `f` and to the events.
        rtol: Relative tolerance for each segment: by default 1e-10, or 1e-6 in float32.
        atol: Absolute tolerance, with the same default. It may be a PyTree like the state.
        method: How to extrapolate: by default `PowerSeriesGP()`. `Tsit5()` takes Runge-Kutta steps
            instead.
        max_steps: The most segments to try, and one more for each jump or impulse. Memory does not
            depend on it.
        t0: When `y0` holds: by default `ts[0]`.
        error_bars: Whether to compute `std`. It does not affect `ys`.
        first_step: The length of the first segment tried.
        max_step_size: The greatest length of a segment. Set it below the width of any brief pulse.
        jump_ts: Times at which `f` jumps.
        events: Conditions to record, to stop at, or to reset the state at.
        dense: Whether to keep what `Solution.evaluate` needs.
        impulse: At `jump_ts[i]` the state becomes `impulse(i, t, y, args)`. An output at that very
            time sees the new state. With over 64 jumps, it must accept a traced `i`.
        error_control: With "global", `rtol` and `atol` bound the accumulated error: success means
            that `2 * std <= atol + rtol * abs(y)` at every output.
        step_size: Take steps of this length, cut at jumps and at the end, whatever their error.
            `std` then comes from shorter ones.
        save: `ys`, `std` and `refined` hold `save(t, y, args)`, any PyTree, in place of the state.
        stiff: Whether to extrapolate the linearly implicit Euler rule instead. It takes up to 4,096
            equations.

    Returns:
        A `Solution`. A failure does not raise: see its `status`.
    """
    return _solve(
        *first_order(f, y0, bool(stiff)),
        args,
        Controls(ts, t0, jump_ts, rtol, atol, first_step, max_step_size, max_steps, step_size),
        Choices(method, events, impulse, error_bars, dense, error_control, save),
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
    method: Method | Tsit5 | None = None,
    max_steps: ArrayLike = _MAX_STEPS,
    t0: ArrayLike | None = None,
    error_bars: bool = True,
    first_step: ArrayLike | None = None,
    max_step_size: ArrayLike | None = None,
    jump_ts: _TimesLike | None = None,
    events: Sequence[Event] = (),
    dense: bool = False,
    impulse: _Impulse | None = None,
    error_control: Literal["local", "global"] = "local",
    step_size: ArrayLike | None = None,
    save: UserField | None = None,
    velocity_force: VelocityForce | None = None,
    regularisation: LogHamiltonian | None = None,
) -> Solution:
    """Solve q'' = accel(t, q, args) by extrapolating leapfrog, at half the cost of `solve`.

    The options are those of `solve`. The state is the pair `(q, v)`: so `qs, vs = sol.ys`, and
    `atol`, the events and `impulse` see that pair. `velocity_force(t, q, v, args)` is added to
    `accel`. It is called three times as often, so leave in `accel` all that needs no velocity.
    `regularisation=LogHamiltonian(potential)` takes close encounters in a transformed time.
    """
    return _solve(
        *second_order(accel, q0, v0, velocity_force, regularisation),
        args,
        Controls(ts, t0, jump_ts, rtol, atol, first_step, max_step_size, max_steps, step_size),
        Choices(method, events, impulse, error_bars, dense, error_control, save),
    )


def _solve(
    equation: Equation, y0: PyTree, args: PyTree, given: Controls, choices: Choices
) -> Solution:
    choices = choices.checked(equation, given)
    may_be_endless = any(event.terminal for event in choices.events)
    controls = check_controls(equation.state.dtype, given, may_be_endless)
    ts = as_numbers("ts", given.ts)
    # One output is in order whatever it is, so its program need not know.
    is_known = len(ts) > 1 + (given.t0 is None) and is_sorted(controls)
    choices = choices._replace(is_sorted=is_known, most_inputs=route.MOST_INPUTS)
    solution = with_floats_traced(lambda x: _compiled(equation, y0, x, ts, controls, choices), args)
    warn_on_failure(solution.status, stacklevel=4)
    return solution


@cached_jit
def _compiled(
    equation: Equation, y0: PyTree, args: PyTree, ts: Any, controls: Controls, choices: Choices
) -> Solution:
    state = equation.state
    plan, params, event_params = choices.plan(equation, args, controls)
    controls = controls._replace(atol=equation.flat_atol(controls.atol))
    driver = GlobalControl(plan, state) if choices.error_control == "global" else plan
    out = driver.run(Inputs(state.flatten(y0), controls, params, event_params))
    saved = state if plan.saving is None else plan.saving.layout
    ts = ts if jnp.issubdtype(ts.dtype, jnp.floating) else controls.ts.high
    return Solution(
        ts=ts,
        ys=saved.unflatten(out.ys),
        std=None if out.std is None else saved.unflatten_sizes(out.std),
        refined=None if out.refined is None else saved.unflatten(out.refined),
        status=out.status,
        stats=out.stats,
        events=tuple(dataclasses.replace(x, ys=state.unflatten(x.ys)) for x in out.events),
        t_end=out.end.t,
        y_end=state.unflatten(out.end.y),
        _t0=ts[0] if controls.t0 is None else add_up(x.astype(ts.dtype) for x in controls.t0),
        _dense=out.dense,
        _layout=state,
    )
