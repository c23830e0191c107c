"""The options that shape a solve's compiled program, and the plan that they lead to."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._backend.function import Function, trace
from .._flatten import Layout
from .._inputs import check_numbers, check_signature
from .._methods.base import Method
from .._methods.power_series import PowerSeriesGP
from .._schemes.base import Scheme
from .._schemes.extended import Extended, ExtendedField
from .._schemes.fixed import Fixed
from .._schemes.system import System
from .equation import Equation
from .events.event import Event
from .events.watched import Watched
from .events.watcher import EventWatcher
from .inputs import Controls
from .march.saving import Saving
from .march.times import Times
from .plan import Plan
from .regularisation import at_fixed_time

_PAIR = ", where y is (q, v) for solve_second_order"
# An impulse that indexes a list by its number, or branches on it, is traced once for each jump.
_NEEDS_A_NUMBER = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_MOST_SEPARATE_IMPULSES = 64


class Choices(NamedTuple):
    method: Any
    events: Any
    impulse: Any
    error_bars: bool
    dense: bool
    error_control: str
    save: Any
    is_sorted: bool = False
    most_inputs: int = 0
    """These two are as in `Trajectory`."""

    def checked(self, equation: Equation, given: Controls) -> "Choices":
        method = PowerSeriesGP() if self.method is None else self.method
        if not isinstance(method, Method | Scheme):
            raise TypeError(
                "method must be an instance, such as gpbs_jax.PowerSeriesGP() or gpbs_jax.Tsit5(); "
                f"got {method!r}."
            )
        if isinstance(method, Scheme) and not equation.rule.is_explicit:
            raise ValueError(f"{method!r} is explicit, so it cannot be given with stiff=True.")
        if equation.regularisation is not None:
            if type(method) is not PowerSeriesGP:
                raise ValueError(f"regularisation needs the default method; got {method!r}.")
            if given.step_size is not None:
                raise ValueError(
                    "regularisation sets the steps, so it cannot be given with step_size."
                )
        events = [self.events] if isinstance(self.events, Event) else self.events or ()
        if not isinstance(events, Sequence) or not all(isinstance(e, Event) for e in events):
            raise TypeError(f"events must be a sequence of Event(fn); got {events!r}.")
        for i, event in enumerate(events):
            check_signature(f"events[{i}].fn", event.fn, "fn(t, y, args)" + _PAIR)
            if event.condition is not None:
                usage = "condition(t, y, args)" + _PAIR
                check_signature(f"events[{i}].condition", event.condition, usage)
        if self.impulse is not None:
            check_signature("impulse", self.impulse, "impulse(i, t, y, args)" + _PAIR, 4)
            if given.jump_ts is None:
                raise ValueError("impulse needs jump_ts, the times at which it acts.")
        if self.error_control not in ("local", "global"):
            raise ValueError(
                f'error_control must be "local" or "global"; got {self.error_control!r}.'
            )
        if self.error_control == "global" and given.step_size is not None:
            raise ValueError('step_size fixes every step, so error_control cannot be "global".')
        if self.save is not None:
            check_signature("save", self.save, "save(t, y, args)" + _PAIR)
        return self._replace(
            method=method,
            events=tuple(events),
            error_bars=bool(self.error_bars) or self.error_control == "global",
            dense=bool(self.dense),
        )

    def plan(
        self, equation: Equation, args: PyTree, controls: Controls
    ) -> tuple[Plan, tuple[Array, ...], tuple[Array, ...]]:
        """Trace every function. Also give the march's consts, and those of the other events."""
        system, params = equation.system(args)
        tracer = _Tracer(equation, args, system, [params, ()])
        watched = tuple(tracer.event(i, event) for i, event in enumerate(self.events))
        impulse, saving, ts = None, None, controls.ts
        if self.impulse is not None and len(controls.jump_ts.high):
            impulse = tracer.impulse(self.impulse, controls.jump_ts)
        watcher = EventWatcher(watched, impulse) if watched or impulse else None
        skip = int(controls.t0 is None and len(ts.high) > 1 and impulse is None)
        if self.save is not None:
            t0 = ts.part(0) if controls.t0 is None else controls.t0
            saving = tracer.saving(self.save, jnp.append(ts.high[skip:], t0.high))
        scheme = equation.scheme(self.method)
        scheme = scheme if controls.step_size is None else Fixed(scheme)
        options = self.error_bars, self.dense, self.is_sorted, self.most_inputs
        return Plan(system, scheme, watcher, saving, skip, *options), *tracer.consts


class _Tracer(NamedTuple):
    equation: Equation
    args: PyTree
    system: System
    consts: list[Any]
    """Those of the functions that the march differentiates, and of events that only watch."""

    def event(self, i: int, event: Event) -> Watched:
        name, size, shapes = f"events[{i}]", self.system.size, []

        def value(t: Array, y: Array) -> Array:
            value = jnp.asarray(event.fn(*self._seen(t, y), self.args))
            if value.ndim > 1 or not value.size or value.dtype == bool or jnp.iscomplexobj(value):
                raise ValueError(
                    f"{name} must return a real scalar that changes sign, or a vector of them; "
                    f"got {jax.typeof(value)}."
                )
            shapes.append(value.shape)
            return value.astype(t.dtype).ravel()

        def new_state(t: Array, x: Array) -> Array:
            assert event.reset is not None
            fired = [x[size:] > 0] if shapes[0] else []
            usage = "reset(t, y, args, fired) for a vector fn" if fired else "reset(t, y, args)"
            check_signature(f"{name}.reset", event.reset, usage + _PAIR, 3 + len(fired))
            new = event.reset(*self._seen(t, x[:size]), self.args, *fired)
            return self._changed(f"{name}.reset", new, x[:size])

        def answers(t: Array, y: Array) -> Array:
            assert event.condition is not None
            answer = jnp.asarray(event.condition(*self._seen(t, y), self.args))
            if answer.dtype != bool or answer.shape not in ((), shapes[0]):
                raise ValueError(
                    f"{name}.condition must return a boolean, or one for each component of fn, "
                    f"which has shape {shapes[0]}; got {jax.typeof(answer)}."
                )
            return jnp.broadcast_to(answer, shapes[0]).astype(t.dtype).ravel()

        terminal, has_reset = int(event.terminal or 0), event.reset is not None
        function = self._trace(value, only_watches=not has_reset)
        return Watched(
            function,
            direction=int(event.direction or event.slope),
            is_slope=bool(event.slope),
            terminal=terminal,
            capacity=max(event.max_count, terminal),
            reset=self._trace(new_state, more=function.size) if has_reset else None,
            condition=None if event.condition is None else self._trace(answers, only_watches=True),
        )

    def impulse(self, fn: Any, jump_ts: Times) -> Function:
        times = jnp.asarray(jump_ts.high)

        def at(i: Any, y: Array) -> Array:
            t = times.at[i].get(mode="promise_in_bounds")
            return self._changed(
                "impulse", fn(i, t, self.equation.state.unflatten(y), self.args), y
            )

        try:
            return self._trace(lambda number, y: at(number.astype(jnp.int32), y))
        except _NEEDS_A_NUMBER:
            if len(times) > _MOST_SEPARATE_IMPULSES:
                raise
        each = [functools.partial(at, i) for i in range(len(times))]
        return self._trace(lambda number, y: lax.switch(number.astype(jnp.int32), each, y))

    def saving(self, fn: Any, times: Array) -> Saving:
        """The times are the user's own, which the march knows only as distances from t0."""
        layouts: list[Layout] = []

        field, params = self.system.field, self.consts[0][: self.system.field.num_consts]

        def saved(number: Array, y: Array) -> Array:
            t = times.at[number.astype(jnp.int32)].get(mode="promise_in_bounds")
            y = at_fixed_time(field, t, y, params) if isinstance(field, ExtendedField) else y
            value = fn(t, self.equation.state.unflatten(y), self.args)
            value = check_numbers("The result of save", value)
            layouts.append(dataclasses.replace(Layout.of(value), dtype=self.equation.state.dtype))
            return layouts[-1].flatten(value)

        return Saving(self._trace(saved), len(times) - 1, layouts[-1])

    def _seen(self, t: Array, y: Array) -> tuple[Array, PyTree]:
        """The time and the state, as the user's functions take them."""
        is_extended = isinstance(self.system.field, ExtendedField)
        return t + Extended.of(y).tau[0] if is_extended else t, self.equation.state.unflatten(y)

    def _changed(self, name: str, new: PyTree, y: Array) -> Array:
        """A change leaves alone whatever the march has added to the state."""
        return jnp.concatenate([self.equation.flat_state(name, new), y[self.equation.state.size :]])

    def _trace(self, fn: Any, only_watches: bool = False, more: int = 0) -> Function:
        system, earlier = self.system, self.consts[only_watches]
        function, self.consts[only_watches] = trace(
            fn, system.size + more, system.dtype, earlier, is_exact=True
        )
        return function
