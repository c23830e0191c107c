"""What outputs, events and dense output cost in calls of the force: python -m benchmarks.calls"""

import jax
import numpy as np

import gpbs_jax as gpbs

from . import workloads

ORBIT = workloads.kepler(0.9)
TIMES = np.linspace(*ORBIT.ts, 2000)
PERICENTRE = gpbs.Event(lambda t, y, args: y[0] @ y[1], direction=1, terminal=False)
calls = []


def gravity(t, q, args):
    jax.debug.callback(calls.append, t)
    return workloads.gravity(q)


def solve(ts, tol, **options):
    q0, v0 = np.split(ORBIT.starts, 2)
    return gpbs.solve_second_order(
        gravity, q0, v0, ts, rtol=tol, atol=tol, error_bars=False, **options
    )


JOBS = {
    "a plain solve": lambda tol: solve(ORBIT.ts, tol),
    "2,000 outputs": lambda tol: solve(TIMES, tol),
    "one event": lambda tol: solve(ORBIT.ts, tol, events=[PERICENTRE]),
    "a dense solve, then 2,000 times": lambda tol: solve(ORBIT.ts, tol, dense=True).evaluate(TIMES),
}


def count(job, tol):
    calls.clear()
    jax.block_until_ready(job(tol))
    jax.effects_barrier()
    return len(calls)


def main():
    jax.config.update("jax_enable_x64", True)
    counts = np.array(
        [[count(job, tol) for tol in (1e-6, 1e-8, 1e-10, 1e-12)] for job in JOBS.values()]
    )
    print("| tolerance | 1e-6 | 1e-8 | 1e-10 | 1e-12 |\n|---|---|---|---|---|")
    for name, row in zip(JOBS, counts / counts[0], strict=True):
        print(f"| {name} | " + " | ".join(f"{x:.2f}" for x in row) + " |")


if __name__ == "__main__":
    main()
