"""Mass action with rates over fifteen decades, species that start at zero and fast equilibria."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpbs_jax as gpbs
from tests.sharing import OneOf, in_turn, slow

REACTIONS = """A>E 1e4, B>F 1, CJ>KD 10, DE>HL 100, E>L 1e-2, FE>LC 1, G>D 1e-2, H>B 1e-4, I>F 1e-4,
    J>H 10, K>L 1, L>G 1e11, KL>BG 1, H>B 1e-3, JB>GD 10"""


def network(reactions, size):
    """Each reaction's reactants (padded with `size`), its changes to the species, and its rate."""
    reactants, changes = np.full((len(reactions), 2), size), np.zeros((size, len(reactions)))
    for j, (used, made, _) in enumerate(reactions):
        reactants[j, : len(used)] = used
        changes[used, j], changes[made, j] = -1, 1
    return reactants, changes, np.array([rate for *_, rate in reactions])


def written():
    for reaction in REACTIONS.split(","):
        formula, rate = reaction.split()
        yield *([ord(x) - ord("A") for x in side] for side in formula.split(">")), float(rate)


def drawn(seed):
    rng = np.random.default_rng(seed)
    for _ in range(15):
        species = rng.choice(12, rng.choice([2, 4]), replace=False)
        yield *np.split(species, 2), 10.0 ** rng.choice([rng.integers(-4, 3), rng.integers(-4, 12)])


def mass_action(t, y, network):
    reactants, changes, rates = network
    return changes @ (rates * jnp.prod(jnp.append(y, 1)[reactants], axis=1))


@functools.partial(jax.jit, static_argnums=1)
def react(network, size):
    y0 = np.where(np.arange(size) < 4, 0.1, 0)
    return gpbs.solve(mass_action, y0, (0, 100), network, stiff=True, error_bars=False)


FIELD, JACOBIAN = jax.jit(mass_action), jax.jit(jax.jacfwd(mass_action, 1))


@slow
@pytest.mark.parametrize("size", [12, 30], ids=["in lanes", "by LAPACK"])
def test_one_rate_far_above_the_others(size):
    sol = react(network(list(written()), size), size)
    assert sol.success and sol.stats.num_steps < 70
    np.testing.assert_allclose(
        sol.ys[1, np.r_[2, 3, 5]], [0.101426294, 0.064851482, 0.108678681], atol=1e-9
    )


def test_random_networks_take_fewer_steps_than_radau():
    for seed in range(6):
        reactions = network(list(drawn(seed)), 12)
        sol = react(reactions, 12)
        options = {"args": (reactions,), "jac": JACOBIAN, "rtol": 1e-9, "atol": 1e-11}
        radau = solve_ivp(FIELD, (0, 100), sol.ys[0], "Radau", **options)
        assert sol.success and sol.stats.num_steps < len(radau.t)
        np.testing.assert_allclose(sol.ys[1], radau.y[:, -1], atol=1e-8)


def binding(t, y, k):
    bound, made = k[0] * (y[0] * y[1] - y[2] / 2), k[1] * y[2]
    return jnp.stack([made - bound, -bound, bound - made, made])


def product(rate):
    """The amount of product at t = 2000, in the limit of an infinitely fast equilibrium."""

    def slow(t, made):
        total = 3.5 - made
        return rate * (total - np.sqrt(total**2 - 4 * (2 - made))) / 2

    return solve_ivp(slow, (0, 2000), [0], "DOP853", rtol=1e-12, atol=1e-14).y[0, -1]


def bind(k, rtol, **options):
    options |= {"rtol": rtol, "atol": 1e-3 * rtol, "stiff": True}
    return gpbs.solve(binding, [1, 2, 0, 0], (0, 2000), k, **options)


def test_a_fast_equilibrium_takes_no_more_steps_than_radau():
    rates = np.stack([10.0 ** np.arange(8, 13), np.full(5, 1e-3)], 1)
    solves = in_turn(bind, (0, None))
    assert product(1e-3) == pytest.approx(1.1801775, abs=1e-7)
    for rtol, most in [(1e-6, 80), (1e-9, 200)]:
        sol = solves(rates, rtol)
        error = np.abs(sol.ys[:, 1, 3] - product(1e-3))
        assert np.all(sol.success) and np.all(sol.stats.num_steps < most)
        assert np.all(error < 5 * rtol) and np.all(error < 3 * sol.std[:, 1, 3] + 1e-10)


FIELDS = OneOf()
FIELDS.add(binding)


@jax.jit
@functools.partial(jax.jacrev, has_aux=True)
def sensitivities(logs, number, y0, end, rtol, atol):
    """The derivatives of four species in the logs of three rate constants, and the step count."""
    options = {"rtol": rtol, "atol": atol, "stiff": True, "error_bars": False}
    sol = gpbs.solve(FIELDS.chosen, y0, (0, end), (number, jnp.exp(logs)), **options)
    return sol.ys[1], sol.stats.num_steps


def test_a_gradient_through_a_fast_equilibrium():
    rates, y0 = np.array([1e11, 1e-3, 1]), np.array([1.0, 2, 0, 0])
    found, steps = sensitivities(np.log(rates), FIELDS.number(binding), y0, 2e3, 1e-6, 1e-9)
    slope = found[3, 1] / rates[1]
    assert slope == pytest.approx((product(1.0001e-3) - product(0.9999e-3)) / 2e-7, rel=1e-5)
    assert steps < 300


@FIELDS.add
def robertson(t, y, k):
    """Robertson's equations, with a fourth species that takes no part."""
    slow, fast, back = k * jnp.stack([y[0], y[1] ** 2, y[1] * y[2]])
    return jnp.stack([back - slow, slow - back - fast, fast, 0])


def test_gradients_in_rate_constants():
    rates, y0 = np.array([0.04, 3e7, 1e4]), np.array([1.0, 0, 0, 0])

    @jax.jit
    def variational(t, z):
        y, sensitivity = z[:4], z[4:].reshape(4, 3)
        by_state, by_rates = jax.jacfwd(robertson, (1, 2))(t, y, rates)
        return jnp.append(robertson(t, y, rates), by_state @ sensitivity + by_rates * rates[None])

    options = {"rtol": 1e-9, "atol": 1e-16, "jac": jax.jit(jax.jacfwd(variational, 1))}
    exact = solve_ivp(variational, (0, 1e4), np.append(y0, np.zeros(12)), "Radau", **options)
    found, steps = sensitivities(np.log(rates), FIELDS.number(robertson), y0, 1e4, 1e-8, 1e-14)
    np.testing.assert_allclose(found[:3], exact.y[4:, -1].reshape(4, 3)[:3], rtol=1e-6)
    assert steps < 300


def test_a_sum_that_drops_the_slow_rate_sets_a_floor():
    """The field itself is then wrong by eps times the fast rate."""

    def field(t, y, k):
        forward, back, made = k * y[0] * y[1], k * y[2] / 2, 1e-3 * y[2]
        return jnp.stack([made - forward + back, back - forward, forward - made - back, made])

    def solve(k):
        return gpbs.solve(field, [1, 2, 0, 0], (0, 2000), k, rtol=1e-10, atol=1e-13, stiff=True)

    sol = in_turn(solve)(np.geomspace(1e7, 1e9, 16))
    error = np.abs(sol.ys[:, 1, 3] - product(1e-3))
    assert np.all(sol.success) and np.all(sol.stats.num_steps < 150) and np.all(error < 3e-3)
    assert np.mean(error < 2 * sol.std[:, 1, 3]) >= 0.9


@FIELDS.add
def late_dose(t, y, k):
    """The dose is k[0] - 1, so it vanishes where the derivative is taken. It starts at k[1]."""
    return jnp.stack([(k[0] - 1) * (t > k[1]), -1e6 * (y[1] - y[0]), 0, 0])


def test_no_jump_hides_in_a_derivative():
    for start in np.random.default_rng(0).uniform(0, 3, 200):
        logs, number = np.log([1, start, 1]), FIELDS.number(late_dose)
        found, _ = sensitivities(logs, number, np.zeros(4), 3.0, 1e-10, 1e-10)
        np.testing.assert_allclose(found[1, 0], 3 - start - 1e-6, atol=1e-6)
