"""Check the arguments of a solve, and sort them into three records.

- `Equation` has the user's field, and the layout of the state in a flat vector.
- `Options` has all else that shapes the compiled program.
- `Controls` has the numbers: times, tolerances and limits. New values of those do not recompile.

Nothing is traced here. A concrete value that is invalid raises an error. A traced one cannot, so it
gives the status `INVALID_INPUT` instead.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._flatten import Layout, stack_lists
from .._inputs import as_numbers, check_signature, check_state, conform
from .._methods.base import Method
from .._methods.power_series import PowerSeriesGP
from .._schemes.base import Scheme
from .._status import warn_beyond_precision
from .events.event import Event
from .problem import MAX_STEPS, Times, horizon
from .regularisation import LogHamiltonian

# About a million times the precision in float64, and ten times in float32.
_DEFAULT_TOLERANCE = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-10}
# At this size a Jacobian takes 134 MB, and a segment several seconds.
_MAX_STIFF_EQUATIONS = 4096

PAIR_HINT = ", where y is (q, v) for solve_second_order"

UserField = Callable[[Any, Any, Any], PyTree]
VelocityForce = Callable[[Any, Any, Any, Any], PyTree]


class Equation(NamedTuple):
    field: UserField
    """`f` or `accel`."""
    state: Layout
    """The layout of y, or of the pair (q, v)."""
    position: Layout | None = None
    """The layout of q, if the equation is of second order."""
    is_stiff: bool = False
    velocity_force: VelocityForce | None = None
    regularisation: LogHamiltonian | None = None

    def flat_atol(self, atol: PyTree) -> Float[Array, " d"]:
        try:
            return self.state.flatten_sizes(atol)
        except ValueError as error:
            raise ValueError(
                "atol must be a scalar, or have the structure and shapes of the state."
            ) from error

    def flat_slope(self, name: str, value: PyTree) -> Float[Array, " e"]:
        """The result of the field, which the user knows by this name, checked and flattened."""
        like, layout = ("y0", self.state) if self.position is None else ("q0", self.position)
        return layout.flatten(conform(f"The result of {name}", value, like, layout))

    def flat_state(self, name: str, value: PyTree) -> Float[Array, " d"]:
        """A new state from a reset or an impulse. A pair may hold lists, as q0 and v0 may."""
        if self.position is not None and isinstance(value, list | tuple) and len(value) == 2:
            parts = zip("qv", value, strict=True)
            value = tuple(conform(f"{x} from {name}", y, "q0", self.position) for x, y in parts)
        like = "y0" if self.position is None else "(q0, v0)"
        return self.state.flatten(conform(f"The result of {name}", value, like, self.state))


def first_order(f: UserField, y0: PyTree, stiff: bool = False) -> tuple[Equation, PyTree]:
    """The equation of `solve`, and its initial state."""
    check_signature("f", f, "f(t, y, args). Put any parameters in args, which may be None")
    y0 = check_state("y0", y0)
    layout = Layout.of(y0)
    if stiff and layout.size > _MAX_STIFF_EQUATIONS:
        raise ValueError(
            f"stiff=True factorises a dense Jacobian, so it takes up to {_MAX_STIFF_EQUATIONS} "
            f"real equations; got {layout.size}. Use a solver with sparse or matrix-free linear "
            "algebra, such as SciPy's BDF with jac_sparsity, or SUNDIALS' CVODE."
        )
    return Equation(f, layout, is_stiff=stiff), y0


def second_order(
    accel: UserField,
    q0: PyTree,
    v0: PyTree,
    velocity_force: VelocityForce | None = None,
    regularisation: LogHamiltonian | None = None,
) -> tuple[Equation, PyTree]:
    """The equation of `solve_second_order`, and its initial state."""
    check_signature(
        "accel",
        accel,
        "accel(t, q, args), with no velocity. For a force that depends on velocity, use "
        "velocity_force",
    )
    if velocity_force is not None:
        check_signature("velocity_force", velocity_force, "velocity_force(t, q, v, args)", 4)
    if regularisation is not None:
        if not isinstance(regularisation, LogHamiltonian):
            raise TypeError(
                f"regularisation must be a LogHamiltonian(potential); got {regularisation!r}."
            )
        check_signature("potential", regularisation.potential, "potential(t, q, args)")
        if velocity_force is not None:
            raise ValueError("regularisation cannot be given with velocity_force.")

    # q and v get one layout. A leaf is complex if it is so in either of them.
    q0, v0 = check_state("q0", q0), check_state("v0", v0)
    position = Layout.of(q0)
    all_complex = dataclasses.replace(position, is_complex=(True,) * len(position.shapes))
    v0 = conform("v0", v0, "q0", all_complex)
    pair, flags = (
        Layout.of((q0, v0)),
        zip(position.is_complex, Layout.of(v0).is_complex, strict=True),
    )
    is_complex = tuple(q or v for q, v in flags)
    position = dataclasses.replace(position, is_complex=is_complex, dtype=pair.dtype)
    pair = dataclasses.replace(pair, is_complex=2 * is_complex)
    return Equation(accel, pair, position, False, velocity_force, regularisation), (q0, v0)


class Controls(NamedTuple):
    """The numerical arguments: as the user gave them, or as `check_controls` returns them."""

    ts: Any
    t0: Any = None
    jump_ts: Any = None
    rtol: Any = None
    atol: PyTree = None
    first_step: Any = None
    max_step_size: Any = None
    max_steps: Any = 1
    step_size: Any = None

    @property
    def start(self) -> Times:
        return self.ts.first if self.t0 is None else self.t0

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the values pass the checks that could not be made while they were traced."""
        tests = []
        for name, value in self._asdict().items():
            leaves = [value.high] if isinstance(value, Times) else jax.tree.leaves(value)
            tests += [jnp.all(_REQUIREMENTS[name].test(x)) for x in leaves]
        return jnp.all(jnp.stack(tests))

    def is_sorted(self) -> bool:
        """Whether the times are known to lead away from t0 on one side, in order."""
        times = jax.tree.leaves((self.ts, self.t0))
        if not all(isinstance(x, np.ndarray | np.generic) for x in times):
            return False
        with np.errstate(all="ignore"):
            steps = np.diff(self.ts.since(self.start), prepend=0)
        return bool(np.all(steps >= 0) or np.all(steps <= 0))


class _Requirement(NamedTuple):
    test: Callable[[Any], Any]
    words: str


_POSITIVE = _Requirement(lambda x: x > 0, "positive, whichever way the solve runs")
_REQUIREMENTS = {
    "ts": _Requirement(
        lambda x: abs(x) < np.inf, "finite, unless there is a terminal event to end the solve"
    ),
    "t0": _Requirement(lambda x: abs(x) < np.inf, "finite"),
    "jump_ts": _Requirement(lambda x: abs(x) >= 0, "free of NaN"),
    "rtol": _Requirement(lambda x: (x >= 0) & (x < np.inf), "finite and not negative"),
    "atol": _Requirement(lambda x: x >= 0, "zero or positive"),
    "first_step": _POSITIVE,
    "max_step_size": _POSITIVE,
    "step_size": _POSITIVE,
    "max_steps": _Requirement(lambda x: x >= 1, "at least 1"),
}


def check_controls(dtype: np.dtype, given: Controls, may_be_endless: bool = False) -> Controls:
    """Validate the user's values, convert them to the state's dtype, and fill in the defaults."""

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
        max_steps=max_steps.clip(max=MAX_STEPS).astype(np.int32),
        step_size=size("step_size", given.step_size),
    )


def _checked(name: str, value: Any, ndim: int | None) -> np.ndarray | Array:
    array, requirement = as_numbers(name, value), _REQUIREMENTS[name]
    if ndim is not None and array.ndim != ndim:
        kind = "one-dimensional" if ndim else "a scalar"
        raise ValueError(
            f"{name} must be {kind}; got shape {array.shape}. Use jax.vmap for a batch."
        )
    if isinstance(array, np.ndarray) and not np.all(requirement.test(array)):
        raise ValueError(f"{name} must be {requirement.words}; got {array}.")
    return array


def _within_horizon(ts: np.ndarray | Array, dtype: np.dtype, has_t0: bool) -> np.ndarray | Array:
    """The times, with the horizon in place of infinity, except in a time that stands for t0."""
    xp: Any = np if isinstance(ts, np.ndarray) else jnp
    is_endless = xp.isinf(ts) & ((np.arange(len(ts)) > 0) | has_t0)
    return xp.where(is_endless, xp.sign(ts).astype(dtype) * horizon(dtype), ts)


class Options(NamedTuple):
    """The arguments that shape the compiled program. `solve` describes them."""

    method: Any
    events: Any
    impulse: Any
    save: Any
    error_bars: bool
    dense: bool
    error_control: str
    is_sorted: bool = False
    """See `Trajectory`, which this and `max_inputs` are passed to."""
    max_inputs: int = 0


def check_options(given: Options, equation: Equation, controls: Controls) -> Options:
    """Validate the options, alone and in combination, and fill in the defaults."""
    method = PowerSeriesGP() if given.method is None else given.method
    if not isinstance(method, Method | Scheme):
        raise TypeError(
            "method must be an instance, such as gpbs_jax.PowerSeriesGP() or gpbs_jax.Tsit5(); "
            f"got {method!r}."
        )
    if isinstance(method, Scheme) and equation.is_stiff:
        raise ValueError(f"{method!r} is explicit, so it cannot be given with stiff=True.")
    if equation.regularisation is not None:
        if type(method) is not PowerSeriesGP:
            raise ValueError(f"regularisation needs the default method; got {method!r}.")
        if controls.step_size is not None:
            raise ValueError("regularisation sets the steps, so it cannot be given with step_size.")

    events = [given.events] if isinstance(given.events, Event) else given.events or ()
    if not isinstance(events, Sequence) or not all(isinstance(e, Event) for e in events):
        raise TypeError(f"events must be a sequence of Event(fn); got {events!r}.")
    for i, event in enumerate(events):
        check_signature(f"events[{i}].fn", event.fn, "fn(t, y, args)" + PAIR_HINT)
        if event.condition is not None:
            usage = "condition(t, y, args)" + PAIR_HINT
            check_signature(f"events[{i}].condition", event.condition, usage)
    if given.impulse is not None:
        check_signature("impulse", given.impulse, "impulse(i, t, y, args)" + PAIR_HINT, 4)
        if controls.jump_ts is None:
            raise ValueError("impulse needs jump_ts, the times at which it acts.")
    if given.save is not None:
        check_signature("save", given.save, "save(t, y, args)" + PAIR_HINT)

    if given.error_control not in ("local", "global"):
        raise ValueError(f'error_control must be "local" or "global"; got {given.error_control!r}.')
    if given.error_control == "global" and controls.step_size is not None:
        raise ValueError('step_size fixes every step, so error_control cannot be "global".')
    return given._replace(
        method=method,
        events=tuple(events),
        error_bars=bool(given.error_bars) or given.error_control == "global",
        dense=bool(given.dense),
    )
