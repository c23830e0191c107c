"""Stiff solves beside other libraries, and their error bars: python -m benchmarks.stiff"""

import argparse
import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import tinydiffeq
from scipy.integrate import solve_ivp

import gpbs_jax as gpbs

from .harness import Contender, describe_machine, race, seconds
from .stiff_problems import HIRES, OREGONATOR, RELAXATION, ROBER, VDPOL, brusselator, compiled

TARGET = 1e-7
# Members whose error is measured. SciPy's Radau, which gives the truth, takes seconds for each.
CHECKED = 3
BRUSSELATOR = brusselator(20, (0.01, 0.1))
RACES = [(ROBER, 256), (VDPOL, 256), (HIRES, 256), (BRUSSELATOR, 256)]
RACES += [(HIRES, 1), (brusselator(200, (0.02, 0.02)), 1)]


def ours(problem, parameter, tol, ts=None):
    return gpbs.solve(
        problem.field,
        np.array(problem.y0, float),
        (0, problem.end) if ts is None else ts,
        parameter,
        rtol=tol,
        atol=problem.scale * tol,
        stiff=True,
    )


def rodas(problem, parameter, tol):
    return tinydiffeq.solve_ode(
        lambda y, t, args, p: problem.field(t, y, p),
        tinydiffeq.Rodas5P(),
        0.0,
        float(problem.end),
        jnp.array(problem.y0, float),
        p=parameter,
        dt_0=1e-6,
        controller=tinydiffeq.IController(rtol=tol, atol=problem.scale * tol, dt_min=1e-14),
        max_steps=100_000,
        adaptive_loop="forward",
    ).xs


def kvaerno(problem, parameter, tol):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(problem.field),
        diffrax.Kvaerno5(),
        0,
        problem.end,
        None,
        jnp.array(problem.y0, float),
        parameter,
        # This took a third fewer steps on VDPOL than the default.
        stepsize_controller=diffrax.PIDController(tol, problem.scale * tol, pcoeff=0.4, icoeff=0.3),
        max_steps=100_000,
        throw=False,
    ).ys[0]


def final_state(problem, parameter, tol):
    return ours(problem, parameter, tol).ys[-1]


def error_of(problem, size):
    """A function that scores the final states of an ensemble, on its first few members."""
    checked = problem.ensemble(size)[:CHECKED]
    truth = np.array([problem.truth(p, (0, problem.end))[1] for p in checked])

    def error(ys):
        found = np.reshape(ys, (-1, len(problem.y0)))[:CHECKED]
        return np.median(np.max(np.abs(found - truth) / (problem.scale + np.abs(truth)), axis=1))

    return error


def contender(solve, problem, parameters, error):
    """A solver of the whole ensemble, whose tolerance was matched on the first few members."""

    @jax.jit
    def run(parameters, tol):
        if len(parameters) == 1:
            return solve(problem, parameters[0], tol)
        return jax.vmap(lambda parameter: solve(problem, parameter, tol))(parameters)

    found = Contender(lambda tol: run(parameters[:CHECKED], tol), error).match(TARGET)
    every = run.lower(parameters, found.tolerance).compile()
    return dataclasses.replace(found, run=lambda tol: every(parameters, tol))


def contenders(problem, size):
    """This library, Rodas5P, Kvaerno5 and LSODA, each at the target error."""
    parameters, error = problem.ensemble(size), error_of(problem, size)

    def lsoda(tol):
        field, jacobian = compiled(problem.field)
        options = {"jac": jacobian, "rtol": max(tol, 3e-14), "atol": problem.scale * tol}
        runs = (
            solve_ivp(field, (0, problem.end), problem.y0, "LSODA", args=(p,), **options)
            for p in parameters[:CHECKED]
        )
        return np.array([run.y[:, -1] for run in runs])

    in_jax = (contender(x, problem, parameters, error) for x in (final_state, rodas, kvaerno))
    return [*in_jax, Contender(lsoda, error).match(TARGET)]


def speed():
    print("| problem | members | ms | Rodas5P | Kvaerno5 | LSODA | times faster than Rodas5P |")
    print("|---|---|---|---|---|---|---|")
    for problem, size in RACES:
        *fast, slow, lsoda = contenders(problem, size)
        race(fast)
        race([slow], rounds=1)
        times = [x.best for x in (*fast, slow)]
        times.append(seconds(lsoda.run, lsoda.tolerance) * size / min(size, CHECKED))
        cells = " | ".join(f"{1e3 * x:.3g}" if x < 1 else f"{1e3 * x:,.0f}" for x in times)
        print(f"| {problem.name} | {size} | {cells} | {times[1] / times[0]:.3g} |", flush=True)


def calibration():
    print("| family | least coverage | median std / error | worst error / tolerance |")
    print("|---|---|---|---|")
    for problem in (ROBER, VDPOL, HIRES, OREGONATOR, BRUSSELATOR, RELAXATION):
        ts = problem.end * np.linspace(0, 1, 17) ** (8 if problem is ROBER else 1)
        if problem is RELAXATION:
            parameters = np.geomspace(*problem.parameters, 29)
            truth = (np.sin(ts) + np.exp(-np.outer(parameters, ts)))[..., None]
        else:
            parameters = problem.ensemble(CHECKED)
            truth = np.array([problem.truth(p, ts) for p in parameters])
        solve = jax.jit(jax.vmap(lambda p, tol, x=problem, ts=ts: ours(x, p, tol, ts), (0, None)))
        scores = []
        for tol in 10.0 ** -np.arange(4, 11):
            sol = solve(parameters, tol)
            error, std = np.abs(sol.ys - truth)[:, 1:], sol.std[:, 1:]
            worst = np.max(error / (tol * (problem.scale + np.abs(truth[:, 1:]))))
            scores.append((np.mean(error <= 2 * std), np.median(std / error), worst))
        (least, low, _), (_, high, worst) = np.min(scores, 0), np.max(scores, 0)
        print(
            f"| {problem.name} | {least:.1%} | {low:.2g} to {high:.2g} | {worst:.2g} |", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "calibration"])
    part = parser.parse_args().part
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    for job in (speed, calibration):
        if part in (None, job.__name__):
            job()


if __name__ == "__main__":
    main()
