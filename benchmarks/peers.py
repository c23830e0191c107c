"""Workloads in two compiled integrators that are not written in JAX."""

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


def heyoka_transits(start, span, with_jacobian=False):
    """The times of `bodies.transit_times`, or their derivatives, from callbacks at events.

    The variational equations need compact mode: without it they had not compiled in ten minutes.
    """
    names = [f"{kind}{i}{axis}" for kind in "qv" for i in range(3) for axis in "xyz"]
    x = np.array(heyoka.make_vars(*names))
    (q, v), masses = x.reshape(2, 3, 3), [heyoka.par[i] for i in range(3)]

    def cubed(gap):
        return gap * heyoka.sum(list(gap * gap)) ** -1.5

    pulls, pairs = (
        list(map(cubed, q)),
        {(i, j): cubed(q[j] - q[i]) for j in range(3) for i in range(j)},
    )
    star = pulls[0] * masses[0] + pulls[1] * masses[1] + pulls[2] * masses[2]
    accels = [-pull - star for pull in pulls]
    for (i, j), pull in pairs.items():
        accels[i], accels[j] = accels[i] + pull * masses[j], accels[j] - pull * masses[i]
    system = list(zip(x, [*v.ravel(), *np.ravel(accels)], strict=True))
    if with_jacobian:
        system = heyoka.var_ode_sys(system, heyoka.var_args.vars | heyoka.var_args.params)
    found, built = [], {}

    def event(i):
        own = [3 * i, 3 * i + 1, 9 + 3 * i, 10 + 3 * i]

        def keep(taylor, t, sign):
            y = taylor.update_d_output(t)
            if y[3 * i + 2] > 0 and not with_jacobian:
                found.append(t)
            elif y[3 * i + 2] > 0:
                gradient = y[own[2:] + own[:2]]
                columns = y[18:].reshape(18, 21)[own]
                powers = np.arange(1, taylor.order + 1)
                offset = t - (taylor.time - taylor.last_h)
                rates = taylor.tc[own, 1:] @ (powers * offset ** (powers - 1))
                found.append(-(gradient @ columns) / (gradient @ rates))

        fn = q[i, 0] * v[i, 0] + q[i, 1] * v[i, 1]
        return heyoka.nt_event(fn, keep, direction=heyoka.event_direction.positive)

    def run(tol):
        if tol not in built:
            options = {"tol": float(tol), "fast_math": True, "compact_mode": with_jacobian}
            events = list(map(event, range(3)))
            taylor = heyoka.taylor_adaptive(
                system, start[:18], pars=start[18:], nt_events=events, **options
            )
            built[tol] = taylor, taylor.state.copy()
        taylor, first = built[tol]
        taylor.time, taylor.state[:] = 0.0, first
        found.clear()
        taylor.propagate_until(span)
        return np.array(found)

    return run
