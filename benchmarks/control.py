"""What global error control delivers, and what it costs: python -m benchmarks.control

The cost is in calls of the field, against one solve with error bars at the loosest tolerance that
would have satisfied that member.
"""

import functools

import jax
import numpy as np

from .calibration import SHARES, solve, starts_of, truth
from .families import HELD_OUT, TUNED

STARTS = 32
TOLERANCES = 10.0 ** -np.arange(3, 11)
HINDSIGHT = 10 ** -np.arange(1, 16.1, 0.25)


def solver(family, **options):
    def one(*inputs):
        ys, std, sol = solve(family, *inputs, **options)
        return ys, std, sol.success, sol.stats.num_evaluations

    return jax.jit(jax.vmap(one, (0, None, None)))


@functools.cache
def hindsight(family):
    """For each duration: the times, the truth, and local solves at every tolerance."""
    starts, local = starts_of(family)[:STARTS], solver(family)
    runs = []
    for duration in family.durations:
        ts = duration * SHARES[0]
        solves = [local(starts, ts, tol) for tol in HINDSIGHT]
        runs.append((ts, truth(family, starts, ts), *map(np.stack, zip(*solves, strict=True))))
    return runs


def measure(family):
    """For each solve: its success, its worst error in tolerances, and its cost."""
    starts, controlled = starts_of(family)[:STARTS], solver(family, error_control="global")
    rows = []
    for ts, exact, local_ys, local_std, _, local_calls in hindsight(family):
        for tol in TOLERANCES:
            ys, _, success, calls = map(np.asarray, controlled(starts, ts, tol))
            error = np.max(np.abs(ys - exact) / (tol + tol * np.abs(exact)), axis=(1, 2))
            would_do = np.all(2 * local_std <= tol + tol * np.abs(local_ys), axis=(2, 3))
            least = local_calls[np.argmax(would_do, axis=0), np.arange(STARTS)]
            rows.append([success, error, np.where(would_do.any(0), calls / least, np.nan)])
    return np.hstack(rows).astype(float)


def row(name, scores):
    success, error, cost = scores
    error, cost = error[success > 0], cost[success > 0]
    cells = f"{success.mean():.1%} | {np.mean(error <= 1):.2%} | {np.median(error):.2g}"
    return f"| {name} | {cells} | {np.nanmedian(cost):.2g} | {np.nanpercentile(cost, 90):.2g} |"


def main():
    jax.config.update("jax_enable_x64", True)
    print("| family | successes | within tolerance | median error | median cost | ninth decile |")
    print("|---|---|---|---|---|---|")
    results = []
    for family in TUNED + HELD_OUT:
        results.append(measure(family))
        print(row(family.name, results[-1]), flush=True)
    print(row("all", np.hstack(results)))


if __name__ == "__main__":
    main()
