"""`extrapolate` with an unknown order, beside the usual fits: python -m benchmarks.extrapolation"""

import argparse
import functools

import jax
import numpy as np
from scipy import optimize

import gpbs_jax as gpbs

from . import tables


def power_law(hs, values, noise):
    """The least-squares fit of a + c h^p, weighted by any noise."""
    weights = 1 / noise if np.any(noise) else np.ones_like(hs)

    def fitted(p):
        design = np.stack([weights, weights * (hs / hs[0]) ** p], 1)
        both = np.linalg.lstsq(design, weights * values)[0]
        return np.sum((design @ both - weights * values) ** 2), both[0]

    best = min(np.arange(0.1, 8, 0.05), key=lambda p: fitted(p)[0])
    options = {"bounds": (best - 0.05, best + 0.05), "options": {"xatol": 1e-12}}
    return fitted(optimize.minimize_scalar(lambda p: fitted(p)[0], **options).x)[1]


def wynn(values):
    """The last entry of the highest even column of the epsilon table."""
    older, column = np.zeros(len(values) + 1), np.asarray(values)
    for _ in range((len(values) - 1) // 2 * 2):
        older, column = column, older[1:-1] + 1 / np.diff(column)
    return column[-1]


def report(family, count, options):
    rng = np.random.default_rng(0)
    hs, values, limits, noise = map(
        np.array, zip(*(family(rng) for _ in range(count)), strict=True)
    )
    fits = np.array([power_law(*x) for x in zip(hs, values, noise, strict=True)])
    is_geometric = np.ptp(hs[0, 1:] / hs[0, :-1]) < 1e-9 and not noise.any()
    for name, given in options.items() if noise.any() else [("", {"noise": 0})]:

        def one(table, given=given):
            own = {"exponent": None, "noise": table[2]} | given
            estimate = gpbs.extrapolate(*table[:2], **own)
            return estimate.mean, estimate.std

        mean, std = jax.jit(functools.partial(jax.lax.map, one))((hs, values, noise))
        errors = np.abs(mean - limits)
        others = [values[:, -1], fits, list(map(wynn, values)) if is_geometric else np.nan]
        gains = [np.median(np.abs(x - limits)) / np.median(errors) for x in others]
        cells = [f"{np.mean(errors <= 2 * std):.0%}", f"{np.median(std / errors):.1f}"]
        cells += ["" if np.isnan(x) else f"{x:,.0f}" if x > 10 else f"{x:.2g}" for x in gains]
        label = family.__name__.replace("_", " ") + name
        print(f"| {label} | {hs.shape[1]} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=200, help="of each family")
    parser.add_argument("--tuning", action="store_true", help="leave out the last three families")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| family | levels | inside 2 `std` | `std` / error | finest value | fit | Wynn |")
    print("|---" * 7 + "|")
    kinds = {", noise given": {}, ", noise learnt": {"noise": None}}
    for family in tables.TUNED_ON + (() if options.tuning else tables.LEFT_OUT):
        report(family, options.tables, kinds)


if __name__ == "__main__":
    main()
