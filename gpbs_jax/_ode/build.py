"""Trace the user's functions, and choose the parts of the integration loop.

This is the one place that picks a scheme and a controller. Each user's function is traced once,
into a `Function` of flat arrays. All that it took from `args` or closed over becomes explicit
parameters, so that the solve can be batched and differentiated in them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._backend.function import Function, trace
from .._flatten import Layout
from .._inputs import check_numbers, check_signature
from .._methods.power_series import PowerSeriesGP
from .._schemes.base import Scheme, Setup
from .._schemes.extrapolated import Extrapolated
from .._schemes.regularised import Regularised
from .._schemes.rules import AuxiliaryVelocity, Leapfrog, ModifiedMidpoint
from .._schemes.stiff import LinearlyImplicitEuler, StiffExtrapolated
from .._schemes.system import System
from . import regularisation
from .control import Adaptive, Constant, Controller
from .dense import DENSE_CHECKPOINTS
from .diagnosis import StiffnessTest
from .events.detector import Detector
from .events.event import Event, TracedEvent
from .events.surface import EXACT_ORDERS
from .inputs import PAIR_HINT, Controls, Equation, Options
from .loop import Integrator
from .outputs import OutputMode, Save
from .stepper import Stepper
from .trajectory import Trajectory

# With up to _SPARSE_FACTOR * max_side_steps outputs, a solve takes side steps while the outputs are
# sparse. An ensemble's interpolants cost as much as two side steps on every segment, since some
# member always wants one.
_SPARSE_FACTOR = 4
# An impulse that indexes a list by its number, or branches on it, is traced once for each jump, up
# to _MAX_SEPARATE_IMPULSES.
_MAX_SEPARATE_IMPULSES = 64
_NEEDS_A_NUMBER = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)

Arrays = tuple[Array, ...]


class Built(NamedTuple):
    trajectory: Trajectory
    params: Arrays
    """See `Problem`."""
    event_params: Arrays
    num_skipped: int
    """1 if the first output is simply y0, as it is by default, and so is no target. Otherwise 0."""


def build(equation: Equation, options: Options, controls: Controls, args: PyTree) -> Built:
    system, params = trace_system(equation, args)
    tracer = _Tracer(equation, args, system, params)
    events = tuple(tracer.event(f"events[{i}]", x) for i, x in enumerate(options.events))
    impulse = save = None
    if options.impulse is not None and len(controls.jump_ts.high):
        impulse = tracer.impulse(options.impulse, jnp.asarray(controls.jump_ts.high))
    num_skipped = int(controls.t0 is None and len(controls.ts.high) > 1 and impulse is None)
    times = controls.ts.high[num_skipped:]
    if options.save is not None:
        save = tracer.save(options.save, jnp.append(times, controls.start.high))

    scheme = choose_scheme(equation, options.method)
    setup = scheme.init(system)
    controller = _choose_controller(equation, controls, setup)
    integrator = Integrator(
        Stepper(system, scheme, is_binding=controller.controls_error),
        controller,
        _choose_output_mode(equation, setup, len(times), options.dense or bool(events)),
        Detector(events, impulse) if events or impulse else None,
        save,
        _choose_stiffness_test(equation, controller, events),
        DENSE_CHECKPOINTS if options.dense else 0,
    )
    is_own_scheme = isinstance(options.method, Scheme)
    trajectory = Trajectory(
        integrator,
        smooth_scheme=scheme if is_own_scheme else choose_scheme(equation, PowerSeriesGP()),
        is_sorted=options.is_sorted,
        max_inputs=options.max_inputs,
        max_order=None if equation.regularisation is None else EXACT_ORDERS,
    )
    return Built(trajectory, tracer.params, tracer.event_params, num_skipped)


def choose_scheme(equation: Equation, method: Any) -> Scheme:
    """The scheme for the `method` argument, which is a scheme itself or a way to extrapolate."""
    if isinstance(method, Scheme):
        return method
    if equation.regularisation is not None:
        return Regularised(tau=equation.state.size)
    if equation.is_stiff:
        rule = LinearlyImplicitEuler.of(equation.state.dtype)
        return StiffExtrapolated(rule, rule.method if type(method) is PowerSeriesGP else method)
    if equation.position is None:
        return Extrapolated(ModifiedMidpoint(), method)
    return Extrapolated(
        Leapfrog() if equation.velocity_force is None else AuxiliaryVelocity(), method
    )


def _choose_controller(equation: Equation, controls: Controls, setup: Setup) -> Controller:
    if controls.step_size is not None:
        return Constant(setup.first_length_ratio, setup.has_equal_substeps)
    kind = Adaptive if equation.regularisation is None else regularisation.TransformedController
    return kind(setup.first_length_ratio, setup.has_equal_substeps, setup.target_error)


def _choose_output_mode(
    equation: Equation, setup: Setup, num_outputs: int, needs_interpolants: bool
) -> OutputMode:
    """The mode for the outputs alone. `Trajectory` raises it where events or derivatives need."""
    # A single output ends its direction, so the last trial is its side step.
    if not needs_interpolants and num_outputs <= max(setup.max_side_steps, 1):
        return OutputMode.SIDE_STEPS
    if not needs_interpolants and num_outputs <= _SPARSE_FACTOR * setup.max_side_steps:
        return OutputMode.SIDE_STEPS_WHILE_SPARSE
    # A side step has an exact length, so it would not be regularised.
    if equation.regularisation is not None:
        return OutputMode.ALWAYS_INTERPOLATE
    return OutputMode.INTERPOLATE


def _choose_stiffness_test(
    equation: Equation, controller: Controller, events: tuple[TracedEvent, ...]
) -> StiffnessTest | None:
    """Only an adaptive explicit scheme needs the test, and q'' = f(t, q) has no damping."""
    is_first_order = equation.position is None
    has_damping = is_first_order or equation.velocity_force is not None
    if equation.is_stiff or not controller.controls_error or not has_damping:
        return None
    # A solve stops early only if `stiff=True` is a remedy, and no event can end or change it.
    can_change = any(event.terminal or event.reset for event in events)
    return StiffnessTest(may_stop_early=is_first_order and not can_change)


def trace_system(equation: Equation, args: PyTree) -> tuple[System, Arrays]:
    """The flat equation, and the parameters of its field."""
    state, layout = equation.state, equation.position or equation.state
    name, num_parts = ("f", 1) if equation.position is None else ("accel", 2)

    def field(t: Array, x: Array) -> Array:
        return equation.flat_slope(
            name, equation.field(t, layout.unflatten(x[: layout.size]), args)
        )

    def force(t: Array, y: Array) -> Array:
        assert equation.velocity_force is not None
        q, v = state.unflatten(y)
        return equation.flat_slope("velocity_force", equation.velocity_force(t, q, v, args))

    if equation.regularisation is not None:
        return regularisation.extended_system(equation.regularisation, field, layout, args)
    terms = [field] if equation.velocity_force is None else [field, force]
    parts_read, functions, params = len(terms), [], ()
    for term in terms:
        function, params = trace(term, parts_read * layout.size, state.dtype, params)
        functions.append(function)
    if equation.is_stiff and functions[0].gradient_transform is None:
        raise TypeError(
            "stiff=True needs the Jacobian of f, which JAX cannot differentiate (it may use a "
            "callback). Give it a jax.custom_jvp."
        )
    return System(tuple(functions), num_parts, parts_read, state.dtype, equation.is_stiff), params


@dataclasses.dataclass
class _Tracer:
    """Traces the user's other functions, and collects their parameters after the field's.

    The loop's state y may be longer than the user's, since regularisation extends it.
    """

    equation: Equation
    args: PyTree
    system: System
    params: Arrays
    event_params: Arrays = ()

    def event(self, name: str, event: Event) -> TracedEvent:
        size, shapes = self.system.size, []

        def value(t: Array, y: Array) -> Array:
            value = jnp.asarray(event.fn(*self._as_user_sees(t, y), self.args))
            if value.ndim > 1 or not value.size or value.dtype == bool or jnp.iscomplexobj(value):
                raise ValueError(
                    f"{name} must return a real scalar that changes sign, or a vector of them; "
                    f"got {jax.typeof(value)}."
                )
            shapes.append(value.shape)
            return value.astype(t.dtype).ravel()

        def reset(t: Array, y_and_fired: Array) -> Array:
            assert event.reset is not None
            y, fired = y_and_fired[:size], [y_and_fired[size:] > 0] if shapes[0] else []
            usage = "reset(t, y, args, fired) for a vector fn" if fired else "reset(t, y, args)"
            check_signature(f"{name}.reset", event.reset, usage + PAIR_HINT, 3 + len(fired))
            new = event.reset(*self._as_user_sees(t, y), self.args, *fired)
            return self._replaced(y, f"{name}.reset", new)

        def condition(t: Array, y: Array) -> Array:
            assert event.condition is not None
            answer = jnp.asarray(event.condition(*self._as_user_sees(t, y), self.args))
            if answer.dtype != bool or answer.shape not in ((), shapes[0]):
                raise ValueError(
                    f"{name}.condition must return a boolean, or one for each component of fn, "
                    f"which has shape {shapes[0]}; got {jax.typeof(answer)}."
                )
            return jnp.broadcast_to(answer, shapes[0]).astype(t.dtype).ravel()

        terminal, has_reset = int(event.terminal or 0), event.reset is not None
        function = self._trace(value) if has_reset else self._trace_for_search(value)
        return TracedEvent(
            function,
            direction=int(event.direction or event.slope),
            is_slope=bool(event.slope),
            terminal=terminal,
            capacity=max(event.max_count, terminal),
            reset=self._trace(reset, extra_size=function.size) if has_reset else None,
            condition=None if event.condition is None else self._trace_for_search(condition),
        )

    def impulse(self, fn: Callable[..., PyTree], jump_ts: Array) -> Function:
        """A function of the number of a jump, as a float, and the state."""

        def at(i: Any, y: Array) -> Array:
            t = jump_ts.at[i].get(mode="promise_in_bounds")
            return self._replaced(
                y, "impulse", fn(i, t, self.equation.state.unflatten(y), self.args)
            )

        try:
            return self._trace(lambda number, y: at(number.astype(jnp.int32), y))
        except _NEEDS_A_NUMBER:
            if len(jump_ts) > _MAX_SEPARATE_IMPULSES:
                raise
        each = [functools.partial(at, i) for i in range(len(jump_ts))]
        return self._trace(lambda number, y: lax.switch(number.astype(jnp.int32), each, y))

    def save(self, fn: Callable[..., PyTree], times: Array) -> Save:
        """`fn` gets the user's own `times`, which the loop knows only as distances from t0."""
        state, layouts = self.equation.state, []
        field_params = self.params[: sum(x.num_parameters for x in self.system.functions)]

        def saved(number: Array, y: Array) -> Array:
            t = times.at[number.astype(jnp.int32)].get(mode="promise_in_bounds")
            if self.equation.regularisation is not None:
                y = regularisation.at_fixed_time(self.system, t, y, field_params)
            value = check_numbers("The result of save", fn(t, state.unflatten(y), self.args))
            layouts.append(dataclasses.replace(Layout.of(value), dtype=state.dtype))
            return layouts[-1].flatten(value)

        return Save(self._trace(saved), layouts[-1])

    def _as_user_sees(self, t: Array, y: Array) -> tuple[Array, PyTree]:
        if self.equation.regularisation is not None:
            t = regularisation.real_time(t, y)
        return t, self.equation.state.unflatten(y)

    def _replaced(self, y: Array, name: str, new: PyTree) -> Array:
        """y with a new state from the user's function of this name. Any extension is kept."""
        return jnp.concatenate([self.equation.flat_state(name, new), y[self.equation.state.size :]])

    def _trace(self, fn: Callable[[Array, Array], Array], extra_size: int = 0) -> Function:
        size, dtype = self.system.size + extra_size, self.system.dtype
        function, self.params = trace(fn, size, dtype, self.params, is_exact=True)
        return function

    def _trace_for_search(self, fn: Callable[[Array, Array], Array]) -> Function:
        """Trace a function that cannot affect the state. The loop never differentiates it."""
        size, dtype = self.system.size, self.system.dtype
        function, self.event_params = trace(fn, size, dtype, self.event_params, is_exact=True)
        return function
