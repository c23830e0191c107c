"""Workload K beside heyoka, on one core and at matched error: python -m benchmarks.one_core"""

import os

import jax
import numpy as np

from . import peers, workloads
from .harness import Contender, describe_machine, race

TARGET = 1e-9


def duel(name, ours, theirs, error):
    pair = [Contender(run, error).match(TARGET) for run in (ours, theirs)]
    race(pair, rounds=8)
    cells = " | ".join(f"{1e3 * x.best:.3g} | {x.achieved:.0e}" for x in pair)
    print(f"| {name} | {cells} | {pair[1].best / pair[0].best:.2f} |", flush=True)


def main():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    print("| workload | ms | error | heyoka, ms | error | times faster |\n" + "|---" * 6 + "|")
    k = workloads.kepler()
    cases = {
        "K, members as given": k,
        "K, members sorted by cost": workloads.kepler(np.sort(k.starts[:, 0] - 1)),
        "K, 1,000 outputs each": workloads.kepler(outputs=1000),
    }
    for name, case in cases.items():
        duel(name, case.runner(case.ours), peers.heyoka_runner(case), case.error)
    ours, theirs = k.gradient_runner(k.ours), peers.heyoka_runner(k, gradient=True)
    duel("K, gradient of each orbit", ours, theirs, k.gradient_error)


if __name__ == "__main__":
    main()
