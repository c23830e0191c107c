"""Training steps in float32, beside diffrax's Tsit5: python -m benchmarks.training

Solvers are matched on the relative error of the gradient, against Dopri8 in float64.
"""

import argparse
import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

import gpbs_jax as gpbs

from .harness import Contender, describe_machine, race

BATCH = 32
# In eighths of a decade: 0.1 to 3e-7.
TOLERANCES = 7, 52


class Task(NamedTuple):
    model: Any
    field: Any
    """Of the time, one member's state, the model, and that member's series."""
    ts: np.ndarray
    knots: np.ndarray | None
    starts: np.ndarray
    series: np.ndarray
    targets: np.ndarray


def network(inputs, outputs, width):
    model = eqx.nn.MLP(
        inputs, outputs, width, 2, jnp.tanh, dtype=jnp.float32, key=jax.random.key(0)
    )
    # Trained networks have stronger fields than fresh ones.
    return jax.tree.map(lambda x: 2 * x if eqx.is_array(x) else x, model)


def autonomous(size=3, width=48):
    rng, ts = np.random.default_rng(0), np.linspace(0, 8, 80)
    data = (rng.normal(size=(BATCH, *shape)) for shape in [(size,), (0,), (len(ts), size)])
    return Task(network(size, size, width), lambda t, y, net, _: net(y), ts, None, *data)


def driven():
    """Eight states, and two inputs that are linear between 60 irregular times."""
    rng = np.random.default_rng(0)
    knots = np.cumsum(np.append(0, rng.uniform(0.02, 0.14, 59))).astype(np.float32)

    def field(t, y, net, series):
        inputs = jax.vmap(jnp.interp, (None, None, 0))(t, knots.astype(t.dtype), series)
        return net(jnp.concatenate([y, inputs]))

    data = (rng.normal(size=(BATCH, *shape)) for shape in [(8,), (2, 60), (2, 8)])
    return Task(network(10, 8, 48), field, knots[[0, -1]], knots, *data)


def ours(method, task, field, y0, args, tol):
    options = {"method": method, "rtol": tol, "atol": tol, "jump_ts": task.knots}
    return gpbs.solve(field, y0, task.ts, args, **options).ys


def theirs(solver, task, field, y0, args, tol):
    ts, control = task.ts.astype(y0.dtype), diffrax.PIDController(rtol=tol, atol=tol)
    if task.knots is not None:
        # The field is continuous, so steps need only end there. That keeps the last stage in use.
        control = diffrax.ClipStepSizeController(control, step_ts=task.knots.astype(y0.dtype))
    options = {"saveat": diffrax.SaveAt(ts=ts), "stepsize_controller": control, "throw": False}
    term = diffrax.ODETerm(field)
    return diffrax.diffeqsolve(term, solver, ts[0], ts[-1], None, y0, args, **options).ys


def gradient(solve, task, as_one_state, dtype=np.float32):
    """The gradient of the task's loss in the weights, as a function of the tolerance."""
    weights, static = eqx.partition(task.model, eqx.is_array)
    arrays = jax.tree.map(lambda x: jnp.asarray(x, dtype), (weights, *task[-3:]))

    def one(t, y, args):
        return task.field(t, y, eqx.combine(args[0], static), args[1])

    def loss(weights, starts, series, targets, tol):
        if as_one_state:
            every = jax.vmap(one, (None, 0, (None, 0)))
            ys = solve(task, every, starts, (weights, series), tol).swapaxes(0, 1)
        else:
            ys = jax.vmap(lambda y0, own: solve(task, one, y0, (weights, own), tol))(starts, series)
        return jnp.mean((ys - targets) ** 2)

    compiled = jax.jit(jax.grad(loss))
    return lambda tol: compiled(*arrays, dtype(tol))


def error_of(task):
    """A function that gives a gradient's relative error."""
    with jax.enable_x64():
        exact = gradient(functools.partial(theirs, diffrax.Dopri8()), task, True, np.float64)(1e-10)
        exact = np.asarray(ravel_pytree(exact)[0])

    def error(found):
        return np.linalg.norm(np.asarray(ravel_pytree(found)[0]) - exact) / np.linalg.norm(exact)

    return error


def duel(name, task, targets=(1e-3, 1e-4, 1e-5)):
    error = error_of(task)
    solves = [functools.partial(ours, method) for method in (gpbs.Tsit5(), None)]
    solves.append(functools.partial(theirs, diffrax.Tsit5()))
    for batch, as_one_state in [("vmapped", False), ("as one state", True)]:
        runs = [gradient(solve, task, as_one_state) for solve in solves]
        for target in targets:
            contenders = [Contender(run, error).match(target, within=TOLERANCES) for run in runs]
            race(contenders)
            cells = " | ".join(f"{1e3 * x.best:.3g} | {x.achieved:.0e}" for x in contenders)
            ratio = contenders[0].best / contenders[-1].best
            print(f"| {name}, {batch} | {cells} | {ratio:.2f} |", flush=True)


def products():
    """A plain solve of the wide model, over the time of as many bare calls of its network."""
    task = autonomous(32, 512)
    weights, static = eqx.partition(task.model, eqx.is_array)
    starts, ends = jnp.asarray(task.starts, jnp.float32), task.ts[[0, -1]]

    def one(t, y, weights):
        return eqx.combine(weights, static)(y)

    every = jax.vmap(one, (None, 0, None))
    bare = jax.jit(lambda n, w: lax.fori_loop(0, n, lambda _, y: y + every(0, y, w) / 99, starts))

    def solve(method, field, y0, weights):
        sol = gpbs.solve(field, y0, ends, weights, method=method, rtol=1e-5, atol=1e-5)
        return sol.ys, sol.stats.num_evaluations

    print("\n| method | vmapped | as one state |\n|---|---|---|")
    for name, method in {"`Tsit5`": gpbs.Tsit5(), "default": None}.items():
        mapped = jax.vmap(functools.partial(solve, method, one), (0, None))
        ratios = []
        for run in map(jax.jit, (mapped, functools.partial(solve, method, every))):
            calls = int(jnp.max(run(starts, weights)[1]))
            pair = [
                Contender(lambda _, run=run: run(starts, weights), None),
                Contender(lambda _, calls=calls: bare(calls, weights), None),
            ]
            race(pair)
            ratios.append(f"{pair[0].best / pair[1].best:.2f}")
        print(f"| {name} | {' | '.join(ratios)} |", flush=True)


def memory():
    """The compiled buffers of the gradient of a mean over 2,000 states, at 1,000 times."""

    def loss(rates, method, saves):
        def field(t, y, rates):
            return rates * (jnp.roll(y, 1) - y) - y**3

        save = (lambda t, y, args: jnp.mean(y)) if saves else None
        y0, ts = jnp.sin(jnp.arange(2000.0)), np.linspace(0, 10, 1000)
        ys = gpbs.solve(field, y0, ts, rates, method=method, save=save).ys
        return jnp.sum((ys if saves else jnp.mean(ys, axis=1)) ** 2)

    print("\n| method | MB with `save` | without |\n|---|---|---|")
    for name, method in {"`Tsit5`": gpbs.Tsit5(), "default": None}.items():
        losses = (functools.partial(loss, method=method, saves=x) for x in (True, False))
        programs = (jax.jit(jax.grad(x)).lower(jnp.ones(2000)).compile() for x in losses)
        sizes = (f"{x.memory_analysis().temp_size_in_bytes / 1e6:.1f}" for x in programs)
        print(f"| {name} | {' | '.join(sizes)} |", flush=True)


JOBS = {
    "small": lambda: duel("small", autonomous()),
    "driven": lambda: duel("driven", driven(), (1e-4,)),
    "wide": lambda: duel("wide", autonomous(32, 512), (1e-4,)),
    "products": products,
    "memory": memory,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=JOBS)
    print(describe_machine())
    print("| model | `Tsit5`, ms | error | default, ms | error | diffrax, ms | error | ratio |")
    print("|---|---|---|---|---|---|---|---|")
    for name in parser.parse_args().only:
        JOBS[name]()


if __name__ == "__main__":
    main()
