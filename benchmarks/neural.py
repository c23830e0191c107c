"""One training step of a neural ODE: state 16, an MLP of width 64, a batch of 64, in float32."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.integrate import solve_ivp

import gpbs_jax as gpbs

from .harness import Contender

END = 1.0


def contenders(as_one_state):
    """Ours, then diffrax's explicit solvers. The batch is either vmapped or one large state."""
    model = eqx.nn.MLP(16, 16, 64, 2, jnp.tanh, dtype=jnp.float32, key=jax.random.key(0))
    # Trained networks have stronger fields than fresh ones.
    model = jax.tree.map(lambda x: 2 * x if eqx.is_array(x) else x, model)
    starts, targets = np.random.default_rng(0).normal(size=(2, 64, 16)).astype(np.float32)
    rates = jax.jit(lambda t, y: jax.vmap(model)(y.reshape(64, 16)).ravel())
    truth = solve_ivp(rates, (0, END), starts.ravel(), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    optimiser = optax.adam(1e-3)
    weights, static = eqx.partition(model, eqx.is_array)
    state = optimiser.init(weights)

    def field(t, y, net):
        return jax.vmap(net)(y) if as_one_state else net(y)

    def ours(net, y0, tol):
        return gpbs.solve(field, y0, (0, END), net, rtol=tol, atol=tol).ys[-1]

    def theirs(solver):
        def solve(net, y0, tol):
            control = diffrax.PIDController(rtol=tol, atol=tol)
            term = diffrax.ODETerm(field)
            return diffrax.diffeqsolve(
                term, solver, 0, END, None, y0, net, stepsize_controller=control, throw=False
            ).ys[-1]

        return solve

    def contender(solve):
        def loss(weights, tol):
            def one(y0):
                return solve(eqx.combine(weights, static), y0, tol.astype(jnp.float32))

            ends = one(jnp.asarray(starts)) if as_one_state else jax.vmap(one)(starts)
            return jnp.mean((ends - targets) ** 2), ends

        @jax.jit
        def step(weights, state, tol):
            gradient, ends = jax.grad(loss, has_aux=True)(weights, tol)
            updates, state = optimiser.update(gradient, state)
            return ends, optax.apply_updates(weights, updates), state

        def error(result):
            return np.median(np.max(np.abs(result[0] - truth.reshape(64, 16)), axis=1))

        return Contender(lambda tol: step(weights, state, tol), error)

    solvers = diffrax.Tsit5(), diffrax.Dopri5(), diffrax.Dopri8()
    return [contender(ours), *(contender(theirs(solver)) for solver in solvers)]
