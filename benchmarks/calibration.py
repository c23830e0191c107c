"""How well `std` describes the true error: python -m benchmarks.calibration

The truth is heyoka's Taylor method in extended precision.
"""

import argparse
import itertools
from pathlib import Path

import heyoka
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gpbs_jax as gpbs

from .families import HELD_OUT, TUNED

STARTS = 64
TOLERANCES = {"float64": 10.0 ** -np.arange(5, 13), "float32": [1e-4, 1e-5, 1e-6]}
# Two sets of output times, as fractions of a duration. They are multiples of 1/64, so that float32
# holds them exactly. The first set is reached by side steps, and the second read from interpolants.
SHARES = np.arange(9) / 8, np.arange(65) / 64
LOOSE = {"float64": 10.0 ** -np.arange(3, 11), "float32": 10.0 ** -np.arange(3, 8)}
# The number of fixed steps, as a multiple of the steps that the costliest start takes at 1e-5.
REFINEMENTS = 1, 2, 4


def truth(family, starts, ts):
    names = [heyoka.expression(f"y{i}") for i in range(starts.shape[1])]
    half = len(names) // 2
    rates = family.field(heyoka, heyoka.time, names[:half] if family.order == 2 else names)
    rates = names[half:] + rates if family.order == 2 else rates
    wide = np.longdouble
    taylor = heyoka.taylor_adaptive(
        list(zip(names, rates, strict=True)),
        starts[0].astype(wide),
        fp_type=wide,
        compact_mode=True,
    )

    def run(start):
        taylor.time, taylor.state[:] = wide(0), start.astype(wide)
        return taylor.propagate_grid(ts.astype(wide))[-1]

    return np.stack([run(start) for start in starts])


def solve(family, y0, ts, tol, **options):
    """The flat states, their std, and the solution."""

    def field(t, x, args):
        return jnp.stack(family.field(jnp, t, x))

    if family.order == 1:
        sol = gpbs.solve(field, y0, ts, rtol=tol, atol=tol, **options)
        return sol.ys, sol.std, sol
    sol = gpbs.solve_second_order(field, *jnp.split(y0, 2), ts, rtol=tol, atol=tol, **options)
    return jnp.hstack(sol.ys), jnp.hstack(sol.std), sol


def solver(family):
    return jax.jit(jax.vmap(lambda *inputs: solve(family, *inputs)[:2], (0, None, None)))


def score(ys, std, exact):
    """The fraction of errors within 2 std, and the median of std / |error|. A failure is a miss."""
    error, std = np.abs(np.asarray(ys) - exact)[:, 1:].astype(float), np.asarray(std)[:, 1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.mean(error <= 2 * std), np.nanmedian(std / error)


def starts_of(family):
    return family.starts(np.random.default_rng(0), STARTS).astype(np.float32).astype(float)


def measure(family):
    """For each dtype, scores by run and tolerance. The short runs come first."""
    solve, starts = solver(family), starts_of(family)
    scores = {dtype: [] for dtype in TOLERANCES}
    for duration, shares in itertools.product(family.durations, SHARES):
        ts = duration * shares
        exact = truth(family, starts, ts)
        for dtype, tolerances in TOLERANCES.items():
            runs = (solve(starts.astype(dtype), ts, np.float64(tol)) for tol in tolerances)
            scores[dtype].append([score(*run, exact) for run in runs])
    return {dtype: np.array(rows) for dtype, rows in scores.items()}


def measure_steps(family):
    """Scores of `Tsit5`, of it with fixed steps, and of the default method with them.

    The loosest of these solves may fail, so they are scored on the outputs that they reach.
    """

    def score_reached(ys, std, exact):
        (coverage, ratio), reached = score(ys, std, exact), np.mean(np.isfinite(ys[:, 1:]))
        return coverage / reached, ratio, reached

    def compiled(method, is_fixed):
        def one(y0, ts, tol, length):
            step = {"step_size": length} if is_fixed else {}
            ys, std, sol = solve(family, y0, ts, tol, method=method, **step)
            return ys, std, sol.stats.num_steps

        return jax.jit(jax.vmap(one, (0, None, None, None)))

    pair, fixed_pair = compiled(gpbs.Tsit5(), False), compiled(gpbs.Tsit5(), True)
    fixed, starts, rows = compiled(None, True), starts_of(family), []
    for duration in family.durations:
        ts = duration * SHARES[1]
        exact = truth(family, starts, ts)
        lengths = duration / np.max(pair(starts, ts, 1e-5, 0.0)[2]) / np.array(REFINEMENTS)
        for dtype, tolerances in LOOSE.items():
            y0 = starts.astype(dtype)
            runs = [[pair(y0, ts, float(tol), 0.0) for tol in tolerances]]
            runs += [[fn(y0, ts, 1e-5, float(h)) for h in lengths] for fn in (fixed_pair, fixed)]
            rows.append([[score_reached(*run[:2], exact) for run in some] for some in runs])
    return [np.concatenate(column) for column in zip(*rows, strict=True)]


def measure_probdiffeq(family):
    """The same scores for a fifth-order filter with dynamic calibration, on 16 of the starts."""
    from probdiffeq import ivpsolve, probdiffeq

    ode = probdiffeq.ode(lambda y, /, *, t: jnp.stack(family.field(jnp, t, y)))
    model = probdiffeq.state_space_model_dense()

    def one(y0, ts, tol):
        coefficients, _ = probdiffeq.jetexpand_ode_padded_scan(num=5)(ode, (y0,), t=ts[0])
        constraint = model.constraint_ode_ts1(ode)
        solver = probdiffeq.solver_dynamic(
            strategy=probdiffeq.strategy_filter(), constraint=constraint
        )
        error = probdiffeq.error_residual_std(constraint=constraint)
        solve = ivpsolve.solve_adaptive_save_at(solver=solver, error=error)
        sol = solve(model.prior_wiener_integrated(coefficients), save_at=ts, atol=tol, rtol=tol)
        return sol.u.mean[0], sol.u.std[0]

    solve, starts = jax.jit(jax.vmap(one, (0, None, None))), starts_of(family)[:16]
    rows = []
    for duration in family.durations:
        ts = duration * SHARES[0]
        exact = truth(family, starts, ts)
        rows.append([score(*solve(starts, ts, tol), exact) for tol in TOLERANCES["float64"]])
    return {"float64": np.array(rows)}


def summary(s):
    return f"{100 * s[..., 0].min():.1f}% | {s[..., 1].min():.2g} to {s[..., 1].max():.2g}"


def row(name, group, scores):
    cells = list(map(summary, scores.values()))
    return f"| {name} | {group} | " + " | ".join(cells + ["|"] * (2 - len(cells))) + " |"


def draw(results, path):
    colours = {"tuned": "C0", "held out": "C1", "probdiffeq": "C3"}
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for _, group, scores in results:
        styles = np.repeat(["--", "-"], len(scores["float64"]) // 2)
        for curve, style in zip(scores["float64"], styles, strict=True):
            for axis, values in zip(axes, (100 * curve[:, 0], curve[:, 1]), strict=True):
                axis.semilogx(TOLERANCES["float64"], values, style, color=colours[group], lw=1)
    for group in dict.fromkeys(group for _, group, _ in results):
        axes[0].plot([], [], color=colours[group], label=group)
    axes[0].plot([], [], "k--", label="short runs (long are solid)")
    axes[0].axhline(95, color="grey", ls=":")
    axes[1].axhline(3, color="grey", ls=":")
    axes[0].set(xlabel="tolerance", ylabel="errors within 2 std (%)")
    axes[1].set(xlabel="tolerance", ylabel="median std / |error|", yscale="log")
    axes[0].legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("calibration.png"))
    parser.add_argument("--steps", action="store_true", help="Tsit5 and fixed steps instead")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.steps:
        print("| family | `Tsit5` | ratio | fixed | ratio | default, fixed | ratio | reached |")
        print("|---|---|---|---|---|---|---|---|")
        for family in (*TUNED, *HELD_OUT):
            scores = measure_steps(family)
            cells, reached = " | ".join(map(summary, scores)), min(x[:, 2].min() for x in scores)
            print(f"| {family.name} | {cells} | {100 * reached:.0f}% |", flush=True)
        return
    print("| family | group | least coverage | median std / error | float32: coverage | ratio |")
    print("|---|---|---|---|---|---|")
    jobs = [(f, "tuned", measure) for f in TUNED] + [(f, "held out", measure) for f in HELD_OUT]
    results = []
    for family, group, job in [*jobs, (TUNED[2], "probdiffeq", measure_probdiffeq)]:
        results.append((family.name, group, job(family)))
        print(row(*results[-1]), flush=True)
    draw(results, options.plot)


if __name__ == "__main__":
    main()
