"""Speed on a GPU, beside diffrax at matched error: python -m benchmarks.gpu

The workloads are those of the other benchmarks, at sizes from one orbit to enough to fill a card.
All the programs are compiled and matched first, in threads, and then timed one at a time.
"""

import argparse
import dataclasses
import functools
import re
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import numpy as np

import gpbs_jax as gpbs

from . import stiff, training, workloads
from .harness import Contender, race
from .speed import TARGET


def kepler(members, **options):
    return workloads.kepler(np.random.default_rng(0).uniform(0, 0.95, members), **options)


def orbits(workload, gradient=False, **options):
    """This library, then Dopri8 with its default controller and with a safety factor of 0.75."""
    runner = workload.gradient_runner if gradient else workload.runner
    error = workload.gradient_error if gradient else workload.error
    cautious = functools.partial(diffrax.PIDController, safety=0.75)
    solves = [
        functools.partial(workload.ours, **options),
        workload.theirs,
        functools.partial(workload.theirs, controller=cautious),
    ]
    return [Contender(runner(solve), error).match(TARGET, near=1e-11) for solve in solves]


def galaxy(copies):
    workload = workloads.galaxy()
    return orbits(dataclasses.replace(workload, starts=np.tile(workload.starts, (copies, 1))))


def stiff_ensemble(problem, members):
    """This library, Kvaerno5 and Rodas5P."""
    solves = stiff.final_state, stiff.kvaerno, stiff.rodas
    parameters, error = problem.ensemble(members), stiff.error_of(problem, members)
    return [stiff.contender(solve, problem, parameters, error) for solve in solves]


def training_step(task, as_one_state):
    """Our Tsit5 and diffrax's, in float32, matched on the error of the gradient."""
    error = training.error_of(task)
    solves = (
        functools.partial(training.ours, gpbs.Tsit5()),
        functools.partial(training.theirs, diffrax.Tsit5()),
    )
    with jax.enable_x64(False):
        runs = [training.gradient(solve, task, as_one_state) for solve in solves]
    # A card's float32 products keep three digits by default, too few for the target.
    runs = [jax.enable_x64(False)(jax.default_matmul_precision("highest")(run)) for run in runs]
    return [Contender(run, error).match(1e-4, within=training.TOLERANCES) for run in runs]


JOBS = {
    "one orbit, e = 0.9": lambda: orbits(workloads.kepler(0.9)),
    "K, 1,024 orbits": lambda: orbits(kepler(1024)),
    "K, 16,384 orbits": lambda: orbits(kepler(16_384)),
    "K, 262,144 orbits": lambda: orbits(kepler(262_144)),
    "K, 16,384, with error bars": lambda: orbits(kepler(16_384), error_bars=True),
    "K, 16,384, 200 outputs each": lambda: orbits(kepler(16_384, outputs=200)),
    "K, 16,384, gradient of each": lambda: orbits(kepler(16_384), gradient=True),
    "16,384 orbits in a galaxy": lambda: galaxy(16),
    "ROBER, 4,096 members": lambda: stiff_ensemble(stiff.ROBER, 4096),
    "HIRES, 4,096 members": lambda: stiff_ensemble(stiff.HIRES, 4096),
    "small network, vmapped": lambda: training_step(training.autonomous(), False),
    "wide network, vmapped": lambda: training_step(training.autonomous(32, 512), False),
    "wide network, as one state": lambda: training_step(training.autonomous(32, 512), True),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for the workloads' names")
    pattern = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}, diffrax {diffrax.__version__}, {jax.devices()[0].device_kind}")
    with ThreadPoolExecutor() as pool:
        jobs = {name: pool.submit(job) for name, job in JOBS.items() if re.search(pattern, name)}
    print("| workload | ms | error | diffrax, ms | error | times faster | than the best peer |")
    print("|---|---|---|---|---|---|---|")
    for name, job in jobs.items():
        if job.exception():
            print(f"| {name} | failed: {job.exception()!r:.300} |", flush=True)
            continue
        ours, *peers = job.result()
        race([ours, *peers], rounds=3)
        cells = " | ".join(f"{1e3 * x.best:.3g} | {x.achieved:.0e}" for x in (ours, peers[0]))
        ratios = peers[0].best / ours.best, min(x.best for x in peers) / ours.best
        print(f"| {name} | {cells} | {ratios[0]:.3g} | {ratios[1]:.3g} |", flush=True)


if __name__ == "__main__":
    main()
