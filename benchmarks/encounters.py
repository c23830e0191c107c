"""Regularisation, events and outputs, on one core: python -m benchmarks.encounters"""

import argparse
import functools
import os

import jax
import numpy as np
from scipy.integrate import solve_ivp

import gpbs_jax as gpbs

from . import bodies, peers, workloads
from .harness import Contender, describe_machine, race, seconds


def table(*columns):
    print(f"\n| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")


def extras():
    """Print what regularisation, an event and many outputs cost on K, at an error of 1e-9."""
    pericentre = gpbs.Event(lambda t, y, args: y[0] @ y[1], direction=1, terminal=False)
    k, grid, rows = workloads.kepler(), workloads.kepler(outputs=1000), {}
    for kind, clock in {"plain": None, "regularised": workloads.POINT_MASS}.items():
        for name, workload, events in [
            (kind, k, []),
            (f"{kind}, with every pericentre", k, [pericentre]),
            (f"{kind}, with 1,000 outputs", grid, []),
        ]:
            solve = functools.partial(workload.ours, regularisation=clock, events=events)
            rows[name] = Contender(workload.runner(solve), workload.error).match(1e-9, near=1e-10)
    race(rows.values(), rounds=8)
    table("K", "ms", "plain solves")
    for name, x in rows.items():
        print(f"| {name} | {1e3 * x.best:.3g} | {x.best / rows['plain'].best:.2f} |")


def calls():
    masses, q0 = np.array([3.0, 4, 5]), np.array([[1.0, 3], [-2, -1], [1, -1]])
    rates = jax.jit(
        lambda t, y: jax.numpy.append(y[6:], bodies.pair_forces(y[:6].reshape(3, 2), masses))
    )
    truth = solve_ivp(rates, (0, 10), np.append(q0, 0 * q0), "DOP853", rtol=3e-14, atol=1e-16).y

    @functools.partial(jax.jit, static_argnums=0)
    def burrau(is_regularised, tol):
        sol = bodies.three_bodies(q0, 0 * q0, (0, 10), masses, is_regularised, rtol=tol, atol=tol)
        return abs(sol.ys[0][-1].ravel() - truth[:6, -1]).max(), sol.stats.num_evaluations

    table("Burrau's problem to t = 10", "plain calls", "regularised calls", "ratio")
    # One orbit's error is erratic, so the calls are read from a line through many tolerances.
    lines = []
    for is_regularised in (False, True):
        runs = np.log([burrau(is_regularised, tol) for tol in np.geomspace(1e-8, 1e-12, 33)])
        lines.append(np.polyfit(*runs.T, 1))
    for error in (1e-7, 1e-8):
        plain, ours = (np.exp(np.polyval(line, np.log(error))) for line in lines)
        print(f"| an error of {error:.0e} | {plain:,.0f} | {ours:,.0f} | {ours / plain:.2f} |")

    table("1 − e", "plain: error", "calls", "regularised: error", "`std`", "calls")
    for gap in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10):
        orbit, cells = workloads.kepler(1 - gap, end=10 * np.pi + 1), []
        for clock in (None, workloads.POINT_MASS):
            start = *np.split(orbit.starts, 2), orbit.ts
            sol = gpbs.solve_second_order(gravity, *start, regularisation=clock)
            error, std = orbit.error([sol.ys[0][1:]]), sol.std[0][-1].max()
            cells += [
                f"{error:.0e}",
                *[f"{std:.0e}"] * bool(clock),
                f"{sol.stats.num_evaluations:,}",
            ]
        print(f"| {gap:.0e} | {' | '.join(cells)} |")


def gravity(t, q, args):
    return workloads.gravity(q)


def escapes():
    """Print the cost of each event function. The meshes are the same, so no error is matched."""
    tests = {
        "none": None,
        "smooth": bodies.has_spread,
        "an escape test of max and min": bodies.has_escaped,
        "three that are NaN where they do not apply": bodies.has_escaped_if_leaving,
    }

    def contender(fn):
        events = [gpbs.Event(fn, direction=1, terminal=False, max_count=2)] if fn else []
        solve = functools.partial(bodies.three_bodies, ts=(0, 40), masses=np.ones(3), events=events)
        run, starts = jax.jit(jax.vmap(solve)), bodies.scatterings()
        return Contender(lambda _: run(*starts), None)

    rows = {name: contender(fn) for name, fn in tests.items()}
    race(rows.values())
    table("event", "microseconds a segment", "over the smooth one")
    for name, x in rows.items():
        each = 1e6 * x.best / x.run(None).stats.num_steps.sum()
        print(f"| {name} | {each:.2f} | {x.best / rows['smooth'].best:.2f} |")


def transits():
    start = bodies.planetary_system()
    table(
        "transits",
        "ms",
        "error",
        "first call, s",
        "heyoka, ms",
        "error",
        "first call, s",
        "times faster",
    )
    for name, has_jacobian in {"times": False, "their Jacobian": True}.items():
        fn = jax.jacfwd(bodies.transit_times) if has_jacobian else bodies.transit_times
        runs = [
            functools.partial(jax.jit(fn), start),
            peers.heyoka_transits(start, bodies.TRANSIT_SPAN, has_jacobian),
        ]
        firsts, truth = [seconds(run, np.float64(1e-10)) for run in runs], runs[1](1e-16)
        unit = np.abs(truth).max(0, keepdims=True) if has_jacobian else 1

        def error(found, truth=truth, unit=unit):
            return np.max(np.abs(found - truth) / unit) if found.shape == truth.shape else np.inf

        both = [Contender(run, error).match(1e-7, near=1e-10) for run in runs]
        race(both)
        cells = [
            f"{1e3 * x.best:.3g} | {x.achieved:.0e} | {t:.1f}"
            for x, t in zip(both, firsts, strict=True)
        ]
        print(f"| {name} | {' | '.join(cells)} | {both[1].best / both[0].best:.2f} |", flush=True)


def main():
    jobs = {job.__name__: job for job in (extras, calls, escapes, transits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=jobs, default=jobs)
    names = parser.parse_args().only
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    for name in names:
        jobs[name]()


if __name__ == "__main__":
    main()
