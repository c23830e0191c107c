import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from gpbs_jax.diffrax import BulirschStoer
from tests.problems import apocentre, gravity, kepler
from tests.sharing import slow

Q0, V0 = apocentre(0.7)


def orbit(gm, end, tol, saveat):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, gm: (y[1], gravity(t, y[0], gm))),
        BulirschStoer(),
        0,
        end,
        None,
        (jnp.array(Q0), jnp.array(V0)),
        gm,
        saveat=saveat,
        stepsize_controller=diffrax.PIDController(rtol=tol, atol=tol),
    )


@jax.jit
def outputs_and_steps(ts, tol):
    saveat = diffrax.SaveAt(subs=(diffrax.SubSaveAt(ts=ts), diffrax.SubSaveAt(steps=True)))
    return orbit(1.0, ts[-1], tol, saveat)


@pytest.mark.parametrize("end", [7.0, -7.0])
@pytest.mark.parametrize("tol", [1e-6, 1e-10])
def test_the_interpolant_is_as_accurate_as_the_steps(end, tol):
    ts = jnp.linspace(0, end, 500)
    sol = outputs_and_steps(ts, tol)
    n = sol.stats["num_accepted_steps"]
    between = np.max(np.abs(sol.ys[0][0] - kepler(Q0, V0, ts)[0]))
    at_steps = np.max(np.abs(sol.ys[1][0][:n] - kepler(Q0, V0, sol.ts[1][:n])[0]))
    assert between <= 2 * at_steps <= 200 * tol and n < 60


@slow
def test_the_default_adjoint():
    def position(gm):
        return orbit(gm, 3.0, 1e-10, diffrax.SaveAt(ts=[1.234])).ys[0][0, 0]

    plus, minus = (kepler(Q0, V0, 1.234, 1 + x)[0][0] for x in (1e-6, -1e-6))
    assert jax.jit(jax.grad(position))(1.0) == pytest.approx((plus - minus) / 2e-6, abs=1e-8)


def test_a_complex_float32_state_with_constant_steps():
    term = diffrax.ODETerm(lambda t, z, a: 1j * z)
    with pytest.warns(UserWarning, match="Complex"):
        sol = diffrax.diffeqsolve(
            term, BulirschStoer(3), *np.float32([0, 2, 0.25]), jnp.complex64(1)
        )
    assert sol.ys.dtype == np.complex64 and sol.ys[0] == pytest.approx(np.exp(2j), abs=1e-5)


def test_bad_levels_are_named():
    with pytest.raises(ValueError, match="levels"):
        BulirschStoer(levels=2)


@jax.jit
def awkward(kind, start):
    """Solve one of two fields on which every level can agree on a wrong answer."""

    def field(t, y, args):
        hum = jnp.where(t > start, jnp.sin(120 * jnp.pi * t) ** 2, 0)
        return jnp.stack([jnp.where(kind == 0, -jnp.sign(y[0]), hum), -y[1] * (kind == 0)])

    controller = diffrax.PIDController(rtol=1e-6, atol=1e-6, jump_ts=jnp.arange(1.0, 10))
    options = {"stepsize_controller": controller, "max_steps": 20_000, "throw": False}
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field), BulirschStoer(), 0, 10, 1.0, jnp.ones(2), **options
    )


def test_a_chattering_field_gives_zero_or_a_failure():
    sol = awkward(0, 0.0)
    assert sol.result != diffrax.RESULTS.successful or abs(sol.ys[0, 0]) < 1e-3


@pytest.mark.parametrize("start", [0.0, 4.0])
def test_steps_of_whole_periods_are_rejected(start):
    assert awkward(1, start).ys[0, 0] == pytest.approx(1 + (10 - start) / 2, abs=1e-2)


def test_a_field_that_calls_back():
    def field(t, y, args):
        return jax.pure_callback(
            lambda y: -np.asarray(y), jax.ShapeDtypeStruct(y.shape, y.dtype), y
        )

    saveat = diffrax.SaveAt(ts=[0.3, 1])
    sol = diffrax.diffeqsolve(
        diffrax.ODETerm(field), BulirschStoer(), 0, 1, 0.5, jnp.ones(2), saveat=saveat
    )
    np.testing.assert_allclose(sol.ys[:, 0], np.exp([-0.3, -1]), atol=1e-9)


def controlled(control, controller, dt0=None, ts=(1.0,)):
    """The solution of dy = diag(y1, y0) dX at `ts`, where X is the `control`."""
    term = diffrax.ControlTerm(lambda t, y, args: jnp.diag(y[::-1]), control)
    options = {"stepsize_controller": controller, "saveat": diffrax.SaveAt(ts=jnp.array(ts))}
    return diffrax.diffeqsolve(term, BulirschStoer(), 0, 1, dt0, jnp.ones(2), **options).ys


KNOTS = jnp.linspace(0, 1, 5)
SERIES = jnp.stack([KNOTS, jnp.sin(5 * KNOTS)], 1)


def test_a_control_is_followed_between_the_ends_of_a_step():
    control = diffrax.CubicInterpolation(
        KNOTS, diffrax.backward_hermite_coefficients(KNOTS, SERIES)
    )
    found = controlled(control, diffrax.PIDController(rtol=1e-8, atol=1e-8), ts=(0.4, 1))
    rate = jax.jit(lambda t: control.derivative(t))
    exact = solve_ivp(
        lambda t, y: y[::-1] * rate(t), (0, 1), [1, 1], "DOP853", [0.4, 1], rtol=1e-11, atol=1e-11
    )
    np.testing.assert_allclose(found, exact.y.T, atol=2e-6)
    np.testing.assert_allclose(found[1], [1.64772, -1.58845], atol=1e-5)


def test_a_step_from_knot_to_knot_takes_its_own_slope():
    found = controlled(diffrax.LinearInterpolation(KNOTS, SERIES), diffrax.ConstantStepSize(), 0.25)
    exact = np.ones(2)
    for a, b in np.diff(SERIES, axis=0):
        exact = expm(np.array([[0, a], [b, 0]])) @ exact
    np.testing.assert_allclose(found[0], exact, atol=1e-9)
