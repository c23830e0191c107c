"""Time `integrate` against quadax, and count wrong answers beside quadax and SciPy.

python -m benchmarks.quadrature [--only speed|battery]
"""

import argparse
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import quadax
import scipy.integrate
import scipy.special

import gpbs_jax as gpbs

from .integrands import FAMILIES, draw

TOLERANCES = (1e-4, 1e-7, 1e-10)
# Both peers default to 50 subintervals, which would make them fail where they need not.
SUBINTERVALS = 1000


def paper_integrand(x, centre):
    return jnp.exp(-((x - centre) ** 2) / 0.02) - jnp.sin(10 * x) / 3


def speed(members=1024, tolerance=1e-10, repeats=50):
    centres = np.random.default_rng(0).uniform(0.2, 0.8, members)
    width = 0.1 * np.sqrt(2)
    bump = scipy.special.erf((1 - centres) / width) + scipy.special.erf(centres / width)
    exact = width * np.sqrt(np.pi) / 2 * bump + (np.cos(10) - 1) / 30

    def ours(centre):
        result = gpbs.integrate(paper_integrand, 0.0, 1.0, centre, rtol=tolerance, atol=tolerance)
        return result.value, result.stats.num_evaluations

    def theirs(centre):
        value, info = quadax.quadgk(
            paper_integrand, [0.0, 1.0], args=(centre,), epsabs=tolerance, epsrel=tolerance
        )
        return value, info.neval

    centres = jnp.asarray(centres)
    programs, compile_times = {}, {}
    for name, fn in {"gpbs_jax": ours, "quadax quadgk": theirs}.items():
        start = time.perf_counter()
        programs[name] = jax.jit(jax.vmap(fn)).lower(centres).compile()
        compile_times[name] = time.perf_counter() - start

    # The runs alternate, so that a change in the machine's load falls on both.
    times = {name: [] for name in programs}
    for _ in range(repeats):
        for name, program in programs.items():
            start = time.perf_counter()
            jax.block_until_ready(program(centres))
            times[name].append(time.perf_counter() - start)

    print(f"{members} copies of the paper's integral at {tolerance:g}, JAX {jax.__version__}\n")
    print("| | compile, s | run, ms | evaluations | largest error |\n|---|---|---|---|---|")
    for name, program in programs.items():
        values, evaluations = program(centres)
        print(
            f"| {name} | {compile_times[name]:.1f} | {1e3 * np.median(times[name]):.1f} "
            f"| {np.mean(evaluations):.0f} | {np.max(np.abs(values - exact)):.0e} |"
        )
    ratio = np.median(times["quadax quadgk"]) / np.median(times["gpbs_jax"])
    print(f"\ngpbs_jax is {ratio:.1f} times as fast, by median.\n")


class Answer(NamedTuple):
    value: float
    error_estimate: float
    success: bool
    evaluations: int


def any_family(x, member):
    """Every family in one function, so that each solver compiles once."""
    index, parameters = member
    branches = [lambda x, f=family.f: f(jnp, x, *parameters) for family in FAMILIES]
    return jax.lax.switch(index, branches, x)


@jax.jit
def run_gpbs(index, parameters, upper, tolerance):
    result = gpbs.integrate(
        any_family, 0, upper, (index, parameters), rtol=tolerance, atol=tolerance
    )
    return Answer(result.value, result.std, result.success, result.stats.num_evaluations)


@jax.jit
def run_quadax(index, parameters, upper, tolerance):
    value, info = quadax.quadgk(
        any_family,
        jnp.array([0.0, upper]),
        args=((index, parameters),),
        epsabs=tolerance,
        epsrel=tolerance,
        max_ninter=SUBINTERVALS,
    )
    return Answer(value, info.err, info.status == 0, info.neval)


def run_scipy(index, parameters, upper, tolerance):
    value, error, info, *complaint = scipy.integrate.quad(
        lambda x: FAMILIES[index].f(np, np.float64(x), *parameters),
        0,
        upper,
        epsabs=tolerance,
        epsrel=tolerance,
        limit=SUBINTERVALS,
        full_output=True,
    )
    return Answer(value, error, not complaint, info["neval"])


SOLVERS = {"gpbs_jax": run_gpbs, "quadax quadgk": run_quadax, "SciPy quad": run_scipy}


def battery(per_family, seed):
    random = np.random.default_rng(seed)
    records = []
    for index, family in enumerate(FAMILIES):
        for parameters, exact in zip(*draw(family, per_family, random), strict=True):
            for tolerance in TOLERANCES:
                for solver, run in SOLVERS.items():
                    answer = Answer(*map(float, run(index, parameters, family.upper, tolerance)))
                    error = abs(answer.value - exact)
                    bound = max(tolerance * max(1, abs(exact)), 3 * answer.error_estimate)
                    is_silent = answer.success and not error <= bound
                    row = (answer.evaluations, not answer.success, is_silent)
                    records.append((family, solver, row))

    print(f"{per_family * len(FAMILIES)} integrands, each at tolerances {TOLERANCES}\n")
    print("| kind | runs | solver | median evaluations | open failures | silent wrong answers |")
    print("|---|---|---|---|---|---|")
    for kind in [*dict.fromkeys(family.kind for family in FAMILIES), "all"]:
        for solver in SOLVERS:
            rows = np.array([r for f, s, r in records if s == solver and kind in (f.kind, "all")])
            print(
                f"| {kind} | {len(rows)} | {solver} | {np.median(rows[:, 0]):.0f} "
                f"| {rows[:, 1].sum():.0f} | {rows[:, 2].sum():.0f} |"
            )
    for title, column in (("open failures", 1), ("silent wrong answers", 2)):
        names = [f.name for f, solver, row in records if solver == "gpbs_jax" and row[column]]
        counts = ", ".join(f"{name} {names.count(name)}" for name in dict.fromkeys(names))
        print(f"\ngpbs_jax's {title}: {counts or 'none'}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "battery"])
    parser.add_argument(
        "--per-family", type=int, default=30, help="integrands drawn from each family"
    )
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.only != "battery":
        speed()
    if options.only != "speed":
        with warnings.catch_warnings(action="ignore"):
            battery(options.per_family, options.seed)


if __name__ == "__main__":
    main()
