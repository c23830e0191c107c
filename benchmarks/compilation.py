"""What a first call costs, beside diffrax's Dopri8: python -m benchmarks.compilation"""

import argparse
import functools
import subprocess
import sys
import tempfile

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import gpbs_jax as gpbs

from . import workloads
from .harness import describe_machine, seconds

ORBIT = workloads.kepler(0.5)
# For each: a workload, whether error bars are used, and the derivative that is taken.
CALLS = {
    "one orbit, no error bars": (ORBIT, False, None),
    "one orbit, with error bars": (ORBIT, True, None),
    "one orbit, `jacfwd`": (ORBIT, False, jax.jacfwd),
    "one orbit, `jacrev`": (ORBIT, False, jax.jacrev),
    "K, with error bars": (workloads.kepler(), True, None),
    "a satellite, with error bars": (workloads.satellite(), True, None),
}


def first_call(name, solver):
    workload, error_bars, derivative = CALLS[name]
    adjoint = (
        diffrax.ForwardMode if derivative is jax.jacfwd else diffrax.RecursiveCheckpointAdjoint
    )
    solve = functools.partial(workload.theirs, adjoint=adjoint())
    solve = functools.partial(workload.ours, error_bars=error_bars) if solver == "ours" else solve
    run = solve if derivative is None else derivative(lambda y, tol: solve(y, tol)[0])
    return seconds(workload.runner(lambda y, tol: run(y, tol)), np.float64(1e-10))


def in_a_new_process(*arguments):
    command = [sys.executable, "-m", __spec__.name, "--alone", *arguments]
    return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def count_copies():
    """A cube root marks the field. XLA neither copies one nor merges it into anything else."""
    traces = []

    def values(q0, ts=(0, 1), **options):
        def field(t, q, args):
            traces.append(q)
            return -q * jnp.cbrt(q @ q)

        sol = gpbs.solve_second_order(field, q0, q0[::-1], ts, **options)
        return sol.ys, sol.std

    plain = functools.partial(values, error_bars=False)
    calls = {
        "no error bars": plain,
        "with error bars": values,
        "many outputs": functools.partial(plain, ts=np.arange(100)),
        "`jacfwd`": jax.jacfwd(plain),
        "`jacrev`": jax.jacrev(plain),
    }
    print("\n| call | traces of the field | copies compiled |\n|---|---|---|")
    for name, call in calls.items():
        traces.clear()
        text = jax.jit(call).lower(np.ones(2)).compile().as_text()
        print(f"| {name} | {len(traces)} | {text.count(' cbrt(')} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alone", nargs="+", help="time one call: its name, a solver, any cache")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.alone:
        name, solver, *cache = options.alone
        jax.config.update("jax_compilation_cache_dir", next(iter(cache), None))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        print(first_call(name, solver))
        return

    print(describe_machine())
    print("| first call | s | diffrax, s | ratio | from the cache, s |\n|---|---|---|---|---|")
    for name in CALLS:
        with tempfile.TemporaryDirectory() as cache:
            ours, again = (in_a_new_process(name, "ours", cache) for _ in range(2))
        theirs = in_a_new_process(name, "diffrax")
        print(
            f"| {name} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.1f} | {again:.1f} |",
            flush=True,
        )
    count_copies()


if __name__ == "__main__":
    main()
