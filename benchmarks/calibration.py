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
# Whole multiples of 1/64 of a duration, so that float32 holds them exactly. The first are few
# enough to be reached by side steps, and the second are read from paths.
SHARES = np.arange(9) / 8, np.arange(65) / 64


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
    """The share of errors within 2 std, and the median of std / |error|. A failure is a miss."""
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


def row(name, group, scores):
    cells = [
        f"{100 * s[..., 0].min():.1f}% | {s[..., 1].min():.2g} to {s[..., 1].max():.2g}"
        for s in scores.values()
    ]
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
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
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
