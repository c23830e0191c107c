"""The cache behind the entry points: fresh results, no new compilation, and nothing kept alive."""

import functools
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpbs_jax as gpbs
from gpbs_jax._backend.jit import cached_jit, with_floats_traced
from tests.problems import compilations
from tests.sharing import QUICK, slow


class Model:
    def __init__(self, rate):
        self.rate = rate

    def field(self, t, y, args):
        return -jax.nn.relu(self.rate * y) / jnp.sum(y**0)

    def run(self, y0):
        return gpbs.solve(lambda *x: self.field(*x), y0, (0, 1), error_bars=False, **QUICK).ys[1, 0]

    def __call__(self, x, args=None):
        return self.rate * x


@cached_jit
def call(fn, x, args):
    return fn(x, args)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda m: (m, None),
        lambda m: (m.__call__, None),
        lambda m: (functools.partial(m), None),
        lambda m: (lambda x, args: args.rate * x, m),
    ],
    ids=["object", "method", "partial", "in args"],
)
def test_an_object_is_read_afresh(arguments):
    model, x = Model(2.0), jnp.ones(2)
    fn, args = arguments(model)
    for model.rate in (2.0, 3.0, np.array([4.0, 5]), np.array([6.0, 7]), 2.0):
        np.testing.assert_array_equal(call(fn, x, args), model.rate * np.ones(2))
    with compilations() as seen:
        model.rate = np.array([8.0, 9])
        found = call(fn, x, args)
    assert not seen and found.tolist() == [8, 9]


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_change_to_a_derivative_rule_alone_is_seen(kind):
    class Scaled(Model):
        def __call__(self, x, args):
            rate, identity = self.rate, kind(lambda x: x)
            if kind is jax.custom_jvp:
                identity.defjvps(lambda dx, *_: rate * dx)
            else:
                identity.defvjp(lambda x: (x, None), lambda _, bar: (rate * bar,))
            return identity(x)

    model = Scaled(0)
    for model.rate in (2.0, 3.0):
        assert jax.grad(lambda x: call(model, x, None))(1.0) == model.rate


@slow
def test_map_ensemble_follows_an_object_and_compiles_only_for_a_change():
    model, y0 = Model(np.array([1.0, 1])), np.ones((4, 2))
    np.testing.assert_allclose(gpbs.map_ensemble(model.run, y0), np.exp(-0.5))
    model.rate = np.array([3.0, 3])
    np.testing.assert_allclose(gpbs.map_ensemble(model.run, y0), np.exp(-1.5))
    with compilations() as seen:
        found = gpbs.map_ensemble(model.run, 2 * y0)
    assert not seen
    np.testing.assert_allclose(found, 2 * np.exp(-1.5))


def test_map_ensemble_follows_a_closure():
    weights = {}

    def scaled(x):
        return weights["k"] * x

    for weights["k"] in (1.0, 2.0):
        np.testing.assert_array_equal(gpbs.map_ensemble(scaled, np.ones(3)), weights["k"])


def test_a_dense_solve_follows_an_object_and_compiles_once():
    def halfway():
        sol = gpbs.solve(model.field, np.ones(2), (0, 1), dense=True, error_bars=False, **QUICK)
        return np.asarray(sol.evaluate(0.5))

    model = Model(np.array([1.0, 1]))
    np.testing.assert_allclose(halfway(), np.exp(-0.25))
    model.rate = np.array([3.0, 3])
    with compilations() as seen:
        np.testing.assert_allclose(halfway(), np.exp(-0.75))
    assert not seen


USES = {
    "map_ensemble": lambda fn: gpbs.map_ensemble(fn, np.ones(2)),
    "integrate": lambda fn: gpbs.integrate(fn, 0, 1),
    "solve": lambda fn: gpbs.solve(fn, 1.0, (0, 1), error_bars=False, **QUICK),
    "method": lambda fn: call(Model(fn(1.0)).__call__, 1.0, fn),
}


@slow
@pytest.mark.parametrize("use", USES)
def test_a_function_and_its_arrays_are_freed(use):
    def used():
        table = jnp.arange(1000.0)

        def fn(x, *_):
            return jnp.sum(table * x)

        USES[use](fn)
        return weakref.ref(fn), weakref.ref(table)

    references = used()
    gc.collect()
    assert [x() for x in references] == [None, None]


def test_floats_stay_numbers_where_a_function_needs_that():
    def branching(x, args):
        return args["gain"] * x if args["gain"] > 0 else x

    for gain, expected in [(2.0, 6), (-1.0, 3)]:
        assert with_floats_traced(lambda args: call(branching, 3, args), {"gain": gain}) == expected
    dropout = eqx.nn.Dropout(0.0)
    sol = gpbs.solve(lambda t, y, layer: -layer(y), 1.0, (0, 1), dropout, error_bars=False, **QUICK)
    assert sol.ys[1] == pytest.approx(np.exp(-1), abs=1e-10)


def test_an_equinox_error_keeps_its_type():
    with pytest.raises(eqx.EquinoxRuntimeError, match="too large"):
        call(lambda x, _: eqx.error_if(x, x > 0, "too large"), jnp.ones(()), None)
