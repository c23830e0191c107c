"""Ways for tests to compile less. Nearly all of the suite's time is tracing and compilation.

A plain solve takes about two seconds to compile, events double that, `vmap` adds a little, and a
derivative by replay multiplies it by three or four. So a test should

- share a program with its neighbours, choosing its field with `OneOf`;
- solve many cases `in_turn`, unless batching is its subject;
- take the `QUICK` scheme, unless extrapolation is its subject;
- name only the `modes` or `routes` of differentiation that can get its answer wrong.

Mark a test `slow` if it still takes over four seconds, unless no other quick test covers its
feature.
"""

import dataclasses
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs

slow = pytest.mark.slow

# Tsit5 compiles in about half the time of the default method. At this tolerance it is as accurate.
QUICK = {"method": gpbs.Tsit5(), "rtol": 1e-12, "atol": 1e-12}


class OneOf:
    """Several fields behind one function, so that their problems share one compiled program.

    Decorate each field with `add`. Then solve with `chosen` as the field, and with
    `(number(field), parameters)` as its arguments, where the parameters have one shape for all the
    fields. `args` makes that pair for fields that have at most one parameter.
    """

    def __init__(self):
        self.fields = []

        def chosen(t, y, args):
            number, parameters = args

            def branch(field):
                return lambda: jnp.asarray(field(t, y, parameters), y.dtype)

            return jax.lax.switch(number, [branch(field) for field in self.fields])

        self.chosen = chosen

    def add(self, field):
        self.fields.append(field)
        return field

    def number(self, field):
        return np.int32(self.fields.index(field))

    def args(self, field, parameter=0):
        return self.number(field), np.array([parameter], float)


def in_turn(fn, in_axes=0):
    """The results of `jax.vmap(fn, in_axes)`, from one compiled call for each member."""
    compiled = jax.jit(fn)

    def mapped(*args):
        axes = (in_axes,) * len(args) if in_axes == 0 else in_axes
        size = len(jax.tree.leaves(args[axes.index(0)])[0])

        def member(i):
            for axis, arg in zip(axes, args, strict=True):
                yield arg if axis is None else jax.tree.map(lambda x: np.asarray(x)[i], arg)

        results = [compiled(*member(i)) for i in range(size)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    return mapped


def by_columns(fn):
    """Leave `fn` on the default route for few inputs, which integrates one sensitivity for each.

    The sensitivities are the columns of the Jacobian. Dense output, stiff solves and derivatives in
    `jump_ts` cannot take this route, and are replayed.
    """
    return fn


def by_replay(fn):
    """Send the solves inside `fn` by the route for many inputs, which replays from checkpoints."""
    return mock.patch("gpbs_jax._ode.derivatives.route.MAX_INPUTS", 0)(fn)


@dataclasses.dataclass(frozen=True)
class Mode:
    """A way to take a Jacobian. It is called as `jax.jacfwd` is."""

    name: str
    route: Callable
    jacobian: Callable

    def __call__(self, fn, *args, **options):
        return self.jacobian(self.route(fn), *args, **options)


# With sensitivities, forward and reverse mode are the same program but for one matrix product.
COLUMNS = Mode("sensitivities", by_columns, jax.jacrev)
FORWARD = Mode("forward replay", by_replay, jax.jacfwd)
REVERSE = Mode("reverse replay", by_replay, jax.jacrev)


def modes(*chosen):
    """Run a test once with each of these as its `mode`."""
    return pytest.mark.parametrize("mode", chosen, ids=lambda mode: mode.name)


def routes(*chosen):
    """Run a test once with each of these as its `route`."""
    return pytest.mark.parametrize("route", chosen, ids=lambda route: route.__name__)
