import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gpbs_jax._methods.power_series import PowerSeriesGP
from gpbs_jax._schemes.rules import Leapfrog, Levels, ModifiedMidpoint
from gpbs_jax._schemes.system import Segment

Y0 = jnp.array([0.9, 0.4])
CASES = {
    "leapfrog": (Leapfrog(), lambda t, q, k: jnp.cos(t) - k * jnp.sin(q)),
    "midpoint": (
        ModifiedMidpoint(),
        lambda t, y, k: jnp.stack([y[1], jnp.cos(t) - k * jnp.sin(y[0])]),
    ),
}
each_rule = pytest.mark.parametrize(("rule", "field"), CASES.values(), ids=CASES)


def segment(rule, field, length):
    t, k = jnp.array(0.3), jnp.array(2.0)
    return Segment(t, jnp.array(length), Y0, field(t, Y0[: len(Y0) // rule.num_parts], k), k)


def exact_increment(length):
    def f(t, y):
        return [y[1], np.cos(t) - 2 * np.sin(y[0])]

    return solve_ivp(f, (0.3, 0.3 + length), Y0, "DOP853", rtol=3e-14, atol=1e-16).y[:, -1] - Y0


@each_rule
def test_the_rule_is_second_order(rule, field):
    start, exact = segment(rule, field, 1.0), exact_increment(1.0)
    errors = [np.linalg.norm(Levels(rule, field, start)(n) - exact) for n in (64, 128)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.01)


@each_rule
@pytest.mark.parametrize("levels", [2, 3, 4])
def test_each_level_adds_two_orders(rule, field, levels):
    increment = jax.jit(lambda start, n: Levels(rule, field, start)(n))

    def error(length):
        start = segment(rule, field, length)
        values = np.array([increment(start, rule.stride * (j + 1)) for j in range(levels)])
        weights = PowerSeriesGP().weights(values.dtype)[levels - 1, :levels]
        return np.linalg.norm(weights @ values - exact_increment(length))

    assert np.log2(error(0.2) / error(0.1)) == pytest.approx(2 * levels + 1, abs=0.4)


@each_rule
def test_the_reversed_recurrence_is_the_exact_adjoint(rule, field):
    start, cotangent = segment(rule, field, 0.8), jnp.array([0.3, -1.2])

    def increment(segment, **options):
        """The increment at the third level, when three of at most four levels are taken."""
        return Levels(rule, field, segment, **options).table(jnp.int32(3), 4)[0][2]

    (found,) = jax.vjp(lambda s: increment(s, is_reversible=True), start)[1](cotangent)
    expected = jax.jacfwd(lambda s: cotangent @ increment(s))(start)
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-14)
