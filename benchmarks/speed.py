"""Speed beside diffrax at matched error: python -m benchmarks.speed

It prints a table, and draws work-precision curves.
"""

import argparse
import functools
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import gpbs_jax as gpbs

from . import neural, workloads
from .harness import Contender, describe_machine, race, seconds

TARGET = 2e-8


def report(name, ours, theirs):
    cells = [f"{1e3 * x.best:.3g} | {x.achieved:.0e}" for x in (ours, theirs)]
    ratio, first = theirs.best / ours.best, f"{ours.first_call:.1f} / {theirs.first_call:.1f}"
    print(f"| {name} | {cells[0]} | {cells[1]} | {ratio:.3g} | {first} |", flush=True)


def matched(workload, solve, mapper=jax.vmap, target=TARGET):
    return Contender(workload.runner(solve, mapper), workload.error).match(target)


def duel(name, workload):
    pair = matched(workload, workload.ours), matched(workload, workload.theirs)
    race(pair)
    report(name, *pair)


def on_devices(fn):
    return functools.partial(gpbs.map_ensemble, fn)


def ensemble():
    from . import peers

    k = workloads.kepler()
    rows = {
        "K, `vmap`": matched(k, k.ours),
        "K, `vmap`, with error bars": matched(k, functools.partial(k.ours, error_bars=True)),
        "K, `vmap`, `Polynomial`": matched(k, functools.partial(k.ours, method=gpbs.Polynomial())),
        "K, `map_ensemble` on two devices": matched(k, k.ours, on_devices),
        "K, *Dopri8 on two devices*": matched(k, k.theirs, on_devices),
        "K, *heyoka, two threads*": Contender(peers.heyoka_runner(k, 2), k.error).match(TARGET),
    }
    ias15 = peers.ias15_runner(k)
    rows["K, *REBOUND IAS15, one thread*"] = Contender(
        ias15, k.error, achieved=k.error(ias15(None))
    )
    dopri8 = matched(k, k.theirs)
    race([*rows.values(), dopri8], rounds=3)
    for name, contender in rows.items():
        report(name, contender, dopri8)


def gradient():
    k = workloads.kepler()
    solves = functools.partial(k.ours, error_bars=True), k.theirs
    pair = [Contender(k.gradient_runner(solve), k.gradient_error).match(TARGET) for solve in solves]
    race(pair, rounds=2)
    report("K, gradient of each orbit", *pair)


def training():
    for name, as_one_state in [("vmapped", False), ("as one state", True)]:
        ours, *theirs = (contender.match(1e-6) for contender in neural.contenders(as_one_state))
        race([ours, *theirs])
        report(f"neural ODE step, batch {name}", ours, min(theirs, key=lambda x: x.best))


def planets():
    system = workloads.planets()
    solves = system.ours, functools.partial(system.ours, error_bars=True), system.theirs
    # The first needs about the default tolerance, and the second one near rounding.
    for target in (1e-6, TARGET):
        plain, with_bars, theirs = (matched(system, solve, target=target) for solve in solves)
        race([plain, with_bars, theirs])
        report("Sun and five planets", plain, theirs)
        report("the same, with error bars", with_bars, theirs)


def curves(path):
    cases = {
        "K, 256 orbits": workloads.kepler(np.random.default_rng(0).uniform(0, 0.95, 256)),
        "Pleiades": workloads.pleiades(),
        "Arenstorf (first order)": workloads.arenstorf(),
        "Lorenz, 256 starts (first order)": workloads.lorenz(),
        "network of 256 (first order)": workloads.network(),
        "the same, 200 outputs": workloads.network(200),
    }
    figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
    for axis, (title, workload) in zip(axes.flat, cases.items(), strict=True):
        for label, solve in [("gpbs_jax", workload.ours), ("Dopri8", workload.theirs)]:
            run, tolerances = workload.runner(solve), 10.0 ** -np.arange(4, 13)
            errors = [workload.error(run(tol)) for tol in tolerances]
            times = [1e3 * min(seconds(run, tol) for _ in range(7)) for tol in tolerances]
            axis.loglog(errors, times, "o-", label=label, markersize=4)
        axis.set(title=title, xlabel="error", ylabel="milliseconds")
    axes[0, 0].legend()
    figure.suptitle(f"Tolerances 1e-4 to 1e-12. {describe_machine()}")
    figure.savefig(path, dpi=100)


JOBS = {
    "ensemble": ensemble,
    "gradient": gradient,
    "outputs": lambda: duel("K, 1,000 outputs each", workloads.kepler(outputs=1000)),
    "single": lambda: duel(
        "one orbit, e = 0.99, ten periods", workloads.kepler(0.99, end=20 * np.pi)
    ),
    "pleiades": lambda: duel("Pleiades", workloads.pleiades()),
    "arenstorf": lambda: duel("Arenstorf, first order", workloads.arenstorf()),
    "planets": planets,
    "network": lambda: duel("network of 256, 200 outputs", workloads.network(200)),
    "galaxy": lambda: duel("1,024 orbits in a galaxy", workloads.galaxy()),
    "training": training,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*JOBS, "curves"], default=[*JOBS, "curves"])
    parser.add_argument("--plot", type=Path, default=Path("work_precision.png"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    print(describe_machine())
    print("| workload | ms | error | diffrax, ms | error | times faster | first calls, s |")
    print("|---|---|---|---|---|---|---|")
    for name in options.only:
        (JOBS | {"curves": lambda: curves(options.plot)})[name]()


if __name__ == "__main__":
    main()
