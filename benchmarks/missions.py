"""What `velocity_force` saves, and the error bars of events: python -m benchmarks.missions"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import gpbs_jax as gpbs

MOON = 0.012277471
ERRORS = 10.0 ** -np.arange(4, 10)
TOLERANCES = 10.0 ** -np.arange(5, 13)


def earth_and_moon(q):
    gaps = q - jnp.array([[-MOON, 0], [1 - MOON, 0]])
    return q - jnp.array([1 - MOON, MOON]) @ (gaps / jnp.sum(gaps**2, 1, keepdims=True) ** 1.5)


def bar(q):
    """A logarithmic potential with an axis ratio of 0.8, in a frame that turns at a rate of 1."""
    stretched = q * jnp.array([1, 1 / 0.64])
    return q - stretched / (0.01 + q @ stretched)


def coriolis(t, q, v, args):
    return 2 * jnp.stack([v[1], -v[0]])


def saving(accel, starts, end):
    """At each error, calls of `accel` with `velocity_force` over those with `solve`."""

    def rates(t, y, args=None):
        return jnp.concatenate([y[2:], accel(y[:2]) + coriolis(t, y[:2], y[2:], args)])

    def first(y0, tol):
        sol = gpbs.solve(rates, y0, (0, end), rtol=tol, atol=tol, error_bars=False)
        return sol.ys[1, :2], sol.stats.num_evaluations

    def second(y0, tol):
        options = {"rtol": tol, "atol": tol, "error_bars": False, "velocity_force": coriolis}
        sol = gpbs.solve_second_order(lambda t, q, _: accel(q), y0[:2], y0[2:], (0, end), **options)
        return sol.ys[0][1], sol.stats.num_evaluations

    options = {"method": "DOP853", "rtol": 2.3e-14, "atol": 1e-15}
    truth = np.array([solve_ivp(jax.jit(rates), (0, end), y, **options).y[:2, -1] for y in starts])

    def calls(solve):
        run = jax.jit(lambda tol: jax.vmap(solve, (0, None))(starts, tol))
        runs = [run(tol) for tol in 10 ** -np.arange(4, 13.5, 0.125)]
        errors = [np.median(np.max(np.abs(ends - truth), axis=1)) for ends, _ in runs]
        # Errors scatter about their trend, so the runs within a decade of each are fitted.
        gaps, counts = np.log10(errors / ERRORS[:, None]), np.log([x.mean() for _, x in runs])
        return np.exp([np.polyfit(x[abs(x) < 1], counts[abs(x) < 1], 1)[1] for x in gaps])

    return calls(second) / calls(first)


def wall(x, tol):
    """A spring that bounces off a wall, displaced so that its rounding is that of real data."""
    rebound = gpbs.Event(lambda t, y, _: y[0] - 1, reset=lambda t, y, _: (y[0], -x[1] * y[1]))
    sol = gpbs.solve_second_order(
        lambda t, q, _: 1 - q, 1 + x[0], 0, (0, 38), events=[rebound], rtol=tol, atol=tol
    )
    return sol.events[0].ts[:12], sol.events[0].ts_std[:12], sol.ys[0][1], sol.std[0][1]


def exact_wall(x):
    return np.pi * (np.arange(12) + 0.5), 1 + x[0] * x[1] ** 12 * abs(np.cos(x.dtype.type(38)))


def firing(x, tol):
    """A leaky integrator that is emptied whenever it reaches 1."""
    fire = gpbs.Event(lambda t, y, _: y - 1, reset=lambda t, y, _: 0)
    sol = gpbs.solve(lambda t, y, _: 1 + x[1] - y, x[0], (0, 12), events=[fire], rtol=tol, atol=tol)
    return sol.events[0].ts[:12], sol.events[0].ts_std[:12], sol.ys[1], sol.std[1]


def exact_firing(x):
    first, period = np.log((1 + x[1] - x[0]) / x[1]), np.log(1 + 1 / x[1])
    return first + period * np.arange(12), (1 + x[1]) * (1 - np.exp(-((12 - first) % period)))


def switch(x, tol):
    """q'' = -sign q, with the switch declared."""
    surface = gpbs.Event(lambda t, y, _: y[0], reset=lambda t, y, _: y)
    sol = gpbs.solve_second_order(
        lambda t, q, _: -jnp.sign(q), x[0], 0, (0, 34), events=[surface], rtol=tol, atol=tol
    )
    return sol.events[0].ts[:12], sol.events[0].ts_std[:12], sol.ys[0][1], sol.std[0][1]


def exact_switch(x):
    quarter = np.sqrt(2 * x[0])
    swings = np.round(17 / quarter)
    end = (-1) ** swings * (x[0] - (34 - 2 * swings * quarter) ** 2 / 2)
    return quarter * (2 * np.arange(12) + 1), end


def pericentres(x, tol):
    """An orbit with no reset."""
    passage = gpbs.Event(lambda t, y, _: y[0] @ y[1], direction=1, terminal=False)
    sol = gpbs.solve_second_order(
        lambda t, q, _: -q / (q @ q) ** 1.5,
        [1, 0],
        [0, x[0]],
        (0, 76),
        events=[passage],
        rtol=tol,
        atol=tol,
    )
    return sol.events[0].ts[:12], sol.events[0].ts_std[:12], jnp.nan, jnp.nan


def exact_pericentres(x):
    return 2 * np.arccos(-x.dtype.type(1)) * (2 - x[0] ** 2) ** -1.5 * (np.arange(12) + 0.5), np.nan


def coverage(solve, exact):
    """For the times and then the last state: the least fraction within 2 std, and the widths."""
    xs = np.random.default_rng(0).uniform(0.6, 0.95, (128, 2))
    truths = [np.array(x) for x in zip(*map(exact, xs.astype(np.longdouble)), strict=True)]
    run, scores = jax.jit(jax.vmap(solve, (0, None))), []
    for tol in TOLERANCES:
        found = list(map(np.asarray, run(xs, tol)))
        errors = [np.abs(x - truth) for x, truth in zip(found[::2], truths, strict=True)]
        pairs = zip(errors, found[1::2], strict=True)
        scores.append([(np.mean(e <= 2 * std), np.median(std / e)) for e, std in pairs])
    lows, highs = np.min(scores, 0), np.max(scores, 0)
    return " | ".join(
        f"{low[0]:.1%} | {low[1]:.2g} to {high[1]:.2g}" if high[0] else " | "
        for low, high in zip(lows, highs, strict=True)
    )


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    arenstorf = np.array([0.994, 0, 0, -2.00158510637908]) + 1e-6 * rng.normal(size=(16, 4))
    stars = np.array([0.3, 0, 0, 0.6]) + 0.05 * rng.normal(size=(16, 4))
    print("| error | " + " | ".join(f"{x:.0e}" for x in ERRORS) + " |")
    for name, *case in [("Arenstorf", earth_and_moon, arenstorf, 17), ("bar", bar, stars, 30)]:
        print(f"| {name} | " + " | ".join(f"{x:.2f}" for x in saving(*case)) + " |", flush=True)
    print("\n| problem | ts: coverage | std / error | last state: coverage | std / error |")
    for solve in (pericentres, wall, firing, switch):
        exact = globals()[f"exact_{solve.__name__}"]
        print(f"| {solve.__name__} | {coverage(solve, exact)} |", flush=True)


if __name__ == "__main__":
    main()
