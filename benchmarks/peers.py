"""Workload K in two compiled integrators that are not written in JAX."""

from concurrent.futures import ThreadPoolExecutor

import heyoka
import numpy as np
import rebound

BATCH = 8


def heyoka_runner(workload, threads):
    """Batch mode. Its tolerance is compiled in, so an integrator is built once for each."""
    x = heyoka.make_vars("x", "y", "z", "u", "v", "w")
    pull = -((x[0] ** 2 + x[1] ** 2 + x[2] ** 2) ** -1.5)
    system = list(zip(x, [*x[3:], *(pull * q for q in x[:3])], strict=True))
    shares = workload.starts.reshape(threads, -1, BATCH, 6)
    built, pool = {}, ThreadPoolExecutor(threads)

    def advance(taylor, batches):
        ends = np.empty((len(batches), BATCH, 3))
        for end, batch in zip(ends, batches, strict=True):
            taylor.set_time(0.0)
            taylor.state[:] = batch.T
            taylor.propagate_until(workload.ts[-1])
            end[:] = taylor.state[:3].T
        return ends

    def run(tol):
        if tol not in built:
            start = np.ones((6, BATCH))
            built[tol] = [
                heyoka.taylor_adaptive_batch(system, start, tol=float(tol)) for _ in shares
            ]
        return np.stack(list(pool.map(advance, built[tol], shares))), None

    return run


def ias15_runner(workload):
    """One simulation for each orbit, at the default accuracy, which is close to rounding."""

    def one(y):
        simulation = rebound.Simulation()
        simulation.add(m=1)
        simulation.add(**dict(zip(("x", "y", "z", "vx", "vy", "vz"), y, strict=True)))
        simulation.integrate(workload.ts[-1])
        return simulation.particles[1].xyz

    return lambda tol: (np.array([one(y) for y in workload.starts]), None)
