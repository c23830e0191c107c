"""What a first call costs, beside diffrax's Dopri8: python -m benchmarks.compilation

Each call is made in a new process, with no cache. Unlike the seconds, the count of distinct
fusions is free of noise.
"""

import argparse
import json
import re
import subprocess
import sys
import time

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import gpbs_jax as gpbs

from . import workloads
from .harness import describe_machine

TOLERANCE = {"rtol": 1e-8, "atol": 1e-8}
TS, Y0, PARAMS = np.linspace(0, 10, 100), np.array([1.0, 0]), np.array([1.0, 0.5, 1.3])


def van_der_pol(t, y, p):
    return jnp.stack([y[1], p[0] * (1 - y[0] ** 2) * y[1] - y[0] + p[1] * jnp.cos(p[2] * t)])


def ours(field, args, **options):
    return gpbs.solve(field, Y0, TS, args, **TOLERANCE, **options)


def theirs(field, args, **options):
    options = {"saveat": diffrax.SaveAt(ts=TS)} | options
    control = diffrax.PIDController(**TOLERANCE)
    problem = diffrax.ODETerm(field), diffrax.Dopri8(), TS[0], TS[-1], None, Y0, args
    return diffrax.diffeqsolve(*problem, stepsize_controller=control, **options)


def loss(solve, field=van_der_pol):
    return lambda args: jnp.sum(solve(field, args).ys ** 2)


def network(solve):
    model = eqx.nn.MLP(2, 2, 16, 2, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(model, eqx.is_array)
    return jax.grad(loss(solve, lambda t, y, weights: eqx.combine(weights, rest)(y))), weights


def our_event(p):
    return ours(van_der_pol, p, events=[gpbs.Event(lambda t, y, p: y[0])]).events[0].ts[0]


def our_resets(p):
    wall = gpbs.Event(lambda t, y, p: y[0], reset=lambda t, y, p: y * jnp.array([1, -0.9]))
    return jnp.sum(ours(van_der_pol, p, events=[wall]).ys ** 2)


def their_event(result):
    import optimistix

    event = diffrax.Event(lambda t, y, args, **_: y[0], optimistix.Newton(1e-8, 1e-8))
    return lambda p: result(theirs(van_der_pol, p, event=event, saveat=diffrax.SaveAt(t1=True)))


def with_bars(sol):
    return sol.ys, sol.std


def orbits(workload, is_ours, **options):
    def solve(y):
        return workload.ours(y, 1e-10, **options) if is_ours else workload.theirs(y, 1e-10)

    return solve if workload.starts.ndim == 1 else jax.vmap(solve), workload.starts


FORWARD = {"adjoint": diffrax.ForwardMode()}
# For each call: our function and its argument, and then diffrax's.
CALLS = {
    "values": (
        lambda: (lambda p: ours(van_der_pol, p).ys, PARAMS),
        lambda: (lambda p: theirs(van_der_pol, p).ys, PARAMS),
    ),
    "values and error bars": (
        lambda: (lambda p: with_bars(ours(van_der_pol, p)), PARAMS),
        lambda: (lambda p: theirs(van_der_pol, p).ys, PARAMS),
    ),
    "`jacfwd`": (
        lambda: (jax.jacfwd(lambda p: ours(van_der_pol, p).ys), PARAMS),
        lambda: (jax.jacfwd(lambda p: theirs(van_der_pol, p, **FORWARD).ys), PARAMS),
    ),
    "gradient": (lambda: (jax.grad(loss(ours)), PARAMS), lambda: (jax.grad(loss(theirs)), PARAMS)),
    "Hessian": (
        lambda: (jax.hessian(loss(ours)), PARAMS),
        lambda: (jax.jacfwd(jax.jacfwd(loss(lambda *x: theirs(*x, **FORWARD)))), PARAMS),
    ),
    "a network's gradient": (lambda: network(ours), lambda: network(theirs)),
    "an event time's gradient": (
        lambda: (jax.grad(our_event), PARAMS),
        lambda: (jax.grad(their_event(lambda sol: sol.ts[0])), PARAMS),
    ),
    "a gradient through resets": (
        lambda: (jax.grad(our_resets), PARAMS),
        lambda: (jax.grad(their_event(lambda sol: jnp.sum(sol.ys**2))), PARAMS),
    ),
    "K, with error bars": (
        lambda: orbits(workloads.kepler(), True, error_bars=True),
        lambda: orbits(workloads.kepler(), False),
    ),
    "a satellite, with error bars": (
        lambda: orbits(workloads.satellite(), True, error_bars=True),
        lambda: orbits(workloads.satellite(), False),
    ),
}


def count_fusions(text):
    """The number of fusions in a compiled program that differ in more than their names."""
    called = set(re.findall(r" fusion\(.*?calls=(%[\w.\-]+)", text))
    bodies = set()
    for name, body in re.findall(
        r"^(%[\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE
    ):
        if name in called:
            names = {}
            body = re.sub(r", metadata=\{[^\n]*\}", "", body)
            bodies.add(
                re.sub(r"%[\w.\-]+", lambda x, n=names: n.setdefault(x[0], str(len(n))), body)
            )
    return len(bodies)


def first_call(name, is_theirs):
    """The seconds until a call is lowered and until it has run, and its number of fusions."""
    fn, argument = CALLS[name][is_theirs]()
    start = time.perf_counter()
    lowered = jax.jit(fn).lower(argument)
    middle = time.perf_counter()
    compiled = lowered.compile()
    jax.block_until_ready(compiled(argument))
    return middle - start, time.perf_counter() - start, count_fusions(compiled.as_text())


def in_a_new_process(*arguments):
    command = [sys.executable, "-m", __spec__.name, "--alone", *arguments]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the calls whose names match this pattern")
    parser.add_argument("--rounds", type=int, default=3, help="the best of so many is given")
    parser.add_argument("--alone", nargs=2, help="time one call here: its name, and a solver")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.alone:
        print(json.dumps(first_call(options.alone[0], options.alone[1] == "diffrax")))
        return

    print(describe_machine())
    print("| first call | s | of that, tracing | fusions | diffrax, s | fusions | ratio |")
    print("|---|---|---|---|---|---|---|")
    for name in filter(re.compile(options.only).search, CALLS):
        rounds = [
            [in_a_new_process(name, solver) for solver in ("ours", "diffrax")]
            for _ in range(options.rounds)
        ]
        (traced, own, fusions), (_, peer, peer_fusions) = np.min(rounds, axis=0)
        cells = f"{own:.1f} | {traced:.1f} | {fusions:.0f} | {peer:.1f} | {peer_fusions:.0f}"
        print(f"| {name} | {cells} | {own / peer:.2f} |", flush=True)


if __name__ == "__main__":
    main()
