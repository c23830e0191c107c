"""Speed beside diffrax at matched error: python -m benchmarks.speed

It prints a table, and draws work-precision curves.
"""

import argparse
import functools
from pathlib import Path

import diffrax
import jax
import matplotlib.pyplot as plt
import numpy as np

import gpbs_jax as gpbs

from . import neural, workloads
from .harness import Contender, describe_machine, race, seconds

TARGET = 2e-8


def report(name, ours, theirs, tuned=None):
    cells = [f"{1e3 * x.best:.3g} | {x.achieved:.0e}" for x in (ours, theirs)]
    best = theirs.best if tuned is None else min(theirs.best, tuned.best)
    ratios = f"{theirs.best / ours.best:.3g} | {best / ours.best:.3g}"
    print(f"| {name} | {cells[0]} | {cells[1]} | {ratios} |", flush=True)


def matched(workload, solve, mapper=jax.vmap, target=TARGET):
    return Contender(workload.runner(solve, mapper), workload.error).match(target)


def dopri8(workload, gradient=False, target=TARGET):
    """Two contenders: Dopri8 as most users call it, and Dopri8 tuned.

    A lower safety factor saves it rejections. From JAX 0.12 one member's loop is one kernel, and
    `lax.map` is several times faster than `vmap`; before that it is several times slower.
    """
    runner = workload.gradient_runner if gradient else workload.runner
    error = workload.gradient_error if gradient else workload.error
    plain = Contender(runner(workload.theirs), error).match(target)
    cautious = functools.partial(diffrax.PIDController, safety=0.75)
    mapper = in_turn if jax.__version_info__ >= (0, 12) else jax.vmap
    tuned = Contender(
        runner(functools.partial(workload.theirs, controller=cautious), mapper), error
    )
    return plain, tuned.match(target, near=plain.tolerance if workload.starts.ndim > 1 else None)


def duel(name, workload):
    contenders = matched(workload, workload.ours), *dopri8(workload)
    race(contenders, rounds=3 if workload.starts.ndim > 1 else 8)
    report(name, *contenders)


def in_turn(fn):
    return functools.partial(jax.lax.map, fn)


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
    theirs = dopri8(k)
    race([*rows.values(), *theirs], rounds=3)
    for name, contender in rows.items():
        report(name, contender, *theirs)


def gradient():
    k = workloads.kepler()
    ours = k.gradient_runner(functools.partial(k.ours, error_bars=True))
    contenders = Contender(ours, k.gradient_error).match(TARGET), *dopri8(k, gradient=True)
    race(contenders, rounds=2)
    report("K, gradient of each orbit", *contenders)


def training():
    for name, as_one_state in [("vmapped", False), ("as one state", True)]:
        ours, *theirs = (contender.match(1e-6) for contender in neural.contenders(as_one_state))
        race([ours, *theirs])
        report(f"neural ODE step, batch {name}", ours, min(theirs, key=lambda x: x.best))


def planets():
    system = workloads.planets()
    solves = system.ours, functools.partial(system.ours, error_bars=True)
    # The first target needs about the default tolerance, and the second one near rounding.
    for target in (1e-6, TARGET):
        plain, with_bars = (matched(system, solve, target=target) for solve in solves)
        theirs = dopri8(system, target=target)
        race([plain, with_bars, *theirs])
        report("Sun and five planets", plain, *theirs)
        report("the same, with error bars", with_bars, *theirs)


def tolerances():
    """The worst case of a tolerance that is slower than some tighter one."""
    grid = np.float64(10) ** -np.arange(2, 13, 0.25)
    for name, workload in {"K": workloads.kepler(), "Lorenz": workloads.lorenz()}.items():
        run = workload.runner(workload.ours)
        times = np.min([[seconds(run, tol) for tol in grid] for _ in range(8)], axis=0)
        excess = times / np.minimum.accumulate(times[::-1])[::-1]
        print(f"\n{name}: at most {excess.max():.2f} times, at {grid[excess.argmax()]:.0e}")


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
            times = [1e3 * min(seconds(run, tol) for _ in range(3)) for tol in tolerances]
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
    "tolerances": tolerances,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*JOBS, "curves"], default=[*JOBS, "curves"])
    parser.add_argument("--plot", type=Path, default=Path("work_precision.png"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    print(describe_machine())
    print("| workload | ms | error | diffrax, ms | error | times faster | than diffrax tuned |")
    print("|---|---|---|---|---|---|---|")
    for name in options.only:
        (JOBS | {"curves": lambda: curves(options.plot)})[name]()


if __name__ == "__main__":
    main()
