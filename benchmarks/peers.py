"""Workload K in two compiled integrators that are not written in JAX."""

from concurrent.futures import ThreadPoolExecutor

import heyoka
import numpy as np
import rebound


def heyoka_runner(workload, threads=1, gradient=False, width=8):
    """Batch mode, to the positions or to the gradient of the final x.

    Its tolerance is compiled in, so an integrator is built once for each.
    """
    x = heyoka.make_vars("x", "y", "z", "u", "v", "w")
    pull = -((x[0] ** 2 + x[1] ** 2 + x[2] ** 2) ** -1.5)
    system = list(zip(x, [*x[3:], *(pull * q for q in x[:3])], strict=True))
    system = heyoka.var_ode_sys(system, heyoka.var_args.vars) if gradient else system
    shares = workload.starts.reshape(threads, -1, width, 6)
    grid = np.repeat(workload.ts[:, None], width, axis=1)
    built, pool = {}, ThreadPoolExecutor(threads)

    def advance(taylor, batches):
        results = []
        for batch in batches:
            taylor.set_time(0.0)
            taylor.state[:6] = batch.T
            if gradient:
                taylor.state[6:] = np.eye(6).reshape(-1, 1)
            if len(grid) > 2:
                results.append(np.moveaxis(taylor.propagate_grid(grid)[-1][1:, :3], -1, 0))
            else:
                taylor.propagate_until(grid[-1])
                results.append((taylor.state[6:12] if gradient else taylor.state[:3]).T.copy())
        return np.concatenate(results)

    def run(tol):
        if tol not in built:
            options = {"tol": float(tol), "fast_math": True}
            built[tol] = [
                heyoka.taylor_adaptive_batch(system, np.ones((6, width)), **options) for _ in shares
            ]
        results = list(pool.map(advance, built[tol], shares))
        return results[0] if threads == 1 else np.concatenate(results)

    return run if gradient else lambda tol: (run(tol), None)


def ias15_runner(workload):
    """One simulation for each orbit, at the default accuracy, which is close to rounding."""

    def one(y):
        simulation = rebound.Simulation()
        simulation.add(m=1)
        simulation.add(**dict(zip(("x", "y", "z", "vx", "vy", "vz"), y, strict=True)))
        simulation.integrate(workload.ts[-1])
        return simulation.particles[1].xyz

    return lambda tol: (np.array([one(y) for y in workload.starts]), None)
