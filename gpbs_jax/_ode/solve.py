"""The entry points for ODEs.

A call goes through four stages, each in a module of its own:

1. `inputs.py` checks the arguments.
2. `build.py` traces the user's functions, and chooses the scheme and the controller.
3. `results.py` runs the solve. The integration itself is in `trajectory.py` and `loop.py`.
4. The flat results are given the structure of the user's state again, here.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .._arrays import add_up
from .._backend.jit import cached_jit, with_floats_traced
from .._inputs import as_numbers
from .._methods.base import Method
from .._schemes.tsit5 import Tsit5
from .._status import warn_on_failure
from . import results
from .build import build
from .derivatives import route
from .events.event import Event
from .global_control import GlobalControl
from .inputs import (
    Controls,
    Equation,
    Options,
    UserField,
    VelocityForce,
    check_controls,
    check_options,
    first_order,
    second_order,
)
from .regularisation import LogHamiltonian, solve_extended
from .solution import Solution

_Impulse = Callable[[Any, Any, Any, Any], PyTree]
_TimesLike = ArrayLike | Sequence[ArrayLike]
# The budget takes no memory, so it only decides how soon a hopeless solve ends.
_DEFAULT_MAX_STEPS = 100_000


def solve(
    f: UserField,
    y0: PyTree,
    ts: _TimesLike,
    args: PyTree = None,
    *,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    method: Method | Tsit5 | None = None,
    max_steps: ArrayLike = _DEFAULT_MAX_STEPS,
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
        max_steps: The most segments to try, and one more for each jump or impulse. Those that only
            a derivative needs do not count. Memory does not depend on it.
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
        Options(method, events, impulse, save, error_bars, dense, error_control),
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
    max_steps: ArrayLike = _DEFAULT_MAX_STEPS,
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
        Options(method, events, impulse, save, error_bars, dense, error_control),
    )


def _solve(
    equation: Equation, y0: PyTree, args: PyTree, given: Controls, options: Options
) -> Solution:
    options = check_options(options, equation, given)
    may_be_endless = any(event.terminal for event in options.events)
    controls = check_controls(equation.state.dtype, given, may_be_endless)
    ts = as_numbers("ts", given.ts)
    # A single output is in order whatever its value, so it need not compile two programs.
    has_several_outputs = len(ts) > 1 + (given.t0 is None)
    options = options._replace(
        is_sorted=has_several_outputs and controls.is_sorted(), max_inputs=route.MAX_INPUTS
    )
    solution = with_floats_traced(lambda x: _compiled(equation, y0, x, ts, controls, options), args)
    warn_on_failure(solution.status, stacklevel=4)
    return solution


@cached_jit
def _compiled(
    equation: Equation, y0: PyTree, args: PyTree, ts: Any, controls: Controls, options: Options
) -> Solution:
    trajectory, params, event_params, num_skipped = build(equation, options, controls, args)
    state, save, detector = (
        equation.state,
        trajectory.integrator.save,
        trajectory.integrator.detector,
    )

    run = functools.partial(results.run, trajectory, num_skipped, options.error_bars)
    if equation.regularisation is not None:
        run = functools.partial(solve_extended, trajectory.system, run, save is not None)
    if options.error_control == "global":
        run = GlobalControl(run, state, save and save.layout)
    controls = controls._replace(atol=equation.flat_atol(controls.atol))
    outcome = run(results.Inputs(state.flatten(y0), controls, params, event_params))

    saved = state if save is None else save.layout
    ts = ts if jnp.issubdtype(ts.dtype, jnp.floating) else controls.ts.high
    end = outcome.end(() if detector is None else detector.events)
    return Solution(
        ts=ts,
        ys=saved.unflatten(outcome.ys),
        std=None if outcome.std is None else saved.unflatten_sizes(outcome.std),
        refined=None if outcome.refined is None else saved.unflatten(outcome.refined),
        status=outcome.status,
        stats=outcome.stats,
        events=tuple(dataclasses.replace(x, ys=state.unflatten(x.ys)) for x in outcome.events),
        t_end=end.t,
        y_end=state.unflatten(end.y),
        _t0=ts[0] if controls.t0 is None else add_up(x.astype(ts.dtype) for x in controls.t0),
        _dense=outcome.dense,
        _layout=state,
    )
