"""Workload K beside heyoka, on one core and at matched error: python -m benchmarks.one_core"""

import functools
import os

import jax
import numpy as np

from . import peers, workloads
from .harness import Contender, describe_machine, race

TARGET = 1e-9


def duel(name, workload, gradient=False, **options):
    """Print our time beside heyoka's, which is for the faster of two sizes of batch."""
    runner = workload.gradient_runner if gradient else workload.runner
    ours = runner(functools.partial(workload.ours, **options))
    peer = [peers.heyoka_runner(workload, gradient=gradient, width=n) for n in (4, 8)]
    error = workload.gradient_error if gradient else workload.error
    ours, *peer = (Contender(run, error).match(TARGET) for run in (ours, *peer))
    race([ours, *peer], rounds=6)
    theirs = min(peer, key=lambda x: x.best)
    cells = " | ".join(f"{1e3 * x.best:.3g} | {x.achieved:.0e}" for x in (ours, theirs))
    print(f"| {name} | {cells} | {theirs.best / ours.best:.2f} |", flush=True)


def main():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    print("| workload | ms | error | heyoka, ms | error | times faster |\n" + "|---" * 6 + "|")
    k = workloads.kepler()
    in_order = workloads.kepler(np.sort(k.starts[:, 0] - 1))
    for name, workload in {"as given": k, "sorted by cost": in_order}.items():
        duel(f"K, members {name}", workload)
        duel("the same, regularised", workload, regularisation=workloads.POINT_MASS)
    duel("K, 1,000 outputs each", workloads.kepler(outputs=1000))
    duel("K, gradient of each orbit", k, gradient=True)


if __name__ == "__main__":
    main()
