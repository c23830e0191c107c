"""Solve eccentric Kepler orbits and compare them with the exact solution.

This demonstration solves one orbit with error bars, and then a batch of orbits under jax.vmap. It
prints the errors, the numbers of steps and the times, and exits with status 1 if a solve fails.
"""

import argparse
import importlib.util
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._methods.matern import MaternGP
from ._methods.power_series import PowerSeriesGP
from ._methods.tableau import Polynomial, Rational
from ._ode.solution import Solution
from ._ode.solve import solve_second_order
from ._status import describe_failure

# The class and the default tolerance for each --method. MaternGP is too slow for a tight tolerance.
_METHODS = {
    "power-series": (PowerSeriesGP, 1e-10),
    "polynomial": (Polynomial, 1e-10),
    "rational": (Rational, 1e-10),
    "matern": (MaternGP, 1e-4),
}


def _exact(e: Float[np.ndarray, "..."], periods: Any) -> Float[np.ndarray, "... 2"]:
    """The position after a number of `periods`, on an orbit that starts at its apocentre (1, 0).

    Newton's method solves Kepler's equation E - e sin E = M. From E = pi it converges for e < 1.
    """
    mean_anomaly = 2 * np.pi * ((periods + 0.5) % 1)
    anomaly = np.pi + 0 * e * mean_anomaly
    for _ in range(60):
        anomaly -= (anomaly - e * np.sin(anomaly) - mean_anomaly) / (1 - e * np.cos(anomaly))
    x, y = e - np.cos(anomaly), -np.sqrt(1 - e**2) * np.sin(anomaly)
    return np.stack([x / (1 + e), y / (1 + e)], axis=-1)


def _orbit(e: Array, periods: Array, options: argparse.Namespace, error_bars: bool) -> Solution:
    """The solution of q'' = -q / |q|^3 at these `periods`. The semi-major axis is 1 / (1 + e)."""
    return solve_second_order(
        lambda t, q, args: -q / jnp.linalg.norm(q) ** 3,
        jnp.array([1.0, 0.0]),
        jnp.array([0.0, jnp.sqrt(1 - e)]),
        periods * 2 * jnp.pi * (1 + e) ** -1.5,
        rtol=options.tolerance,
        atol=options.tolerance,
        method=_METHODS[options.method][0](),
        error_bars=error_bars,
    )


def _timed(fn: Any, *args: Any) -> tuple[Solution, str]:
    """`fn(*args)` under `jit`, and a line of text with the times to run and to compile it."""
    start = time.perf_counter()
    compiled = jax.jit(fn).lower(*args).compile()
    middle = time.perf_counter()
    solution = jax.block_until_ready(compiled(*args))
    run = time.perf_counter() - middle
    return solution, f"{1e3 * run:.1f} ms, after {middle - start:.1f} s to compile"


def _report(title: str, solution: Solution, rows: dict[str, str]) -> bool:
    """Print a table and any failure, and return whether the solve succeeded."""
    print(title)
    for name, value in rows.items():
        print(f"  {name:<15}{value}")
    failure = describe_failure(solution.status)
    if failure:
        print(failure, file=sys.stderr)
    return failure is None


def _plot(path: Path, periods: np.ndarray, solution: Solution, error: np.ndarray) -> None:
    """Save a picture of the orbit, and of its true error beside its error bar."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    orbit, errors = figure.subplots(1, 2)
    assert solution.std is not None
    orbit.plot(*solution.ys[0].T, ".-", markersize=3, linewidth=0.5)
    orbit.plot(0, 0, "*", color="C1")
    orbit.set(xlabel="x", ylabel="y", title="orbit")
    errors.semilogy(periods[1:], 2 * np.max(solution.std[0], axis=1)[1:], label="2 std")
    errors.semilogy(periods[1:], error[1:], label="true error")
    errors.set(xlabel="periods", title="largest position error")
    errors.legend()
    figure.savefig(path, dpi=110)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The checked options, with the defaults that depend on the method filled in."""
    parser = argparse.ArgumentParser(prog="python -m gpbs_jax", description=__doc__)
    add = parser.add_argument
    add("--eccentricity", type=float, default=0.99, help="of the single orbit (default 0.99)")
    add("--members", type=int, help="orbits in the ensemble (default 1024, or 4 for matern)")
    add("--tolerance", type=float, help="rtol and atol (default 1e-10, or 1e-4 for matern)")
    add("--method", choices=_METHODS, default="power-series", help="(default power-series)")
    add("--plot", type=Path, metavar="FILE", help="draw the single orbit; needs matplotlib")
    options = parser.parse_args(argv)
    if options.tolerance is None:
        options.tolerance = _METHODS[options.method][1]
    if options.members is None:
        options.members = 4 if options.method == "matern" else 1024
    if not 0 <= options.eccentricity < 1:
        parser.error("--eccentricity must be at least 0 and below 1")
    if options.members < 1:
        parser.error("--members must be at least 1")
    if not 0 < options.tolerance < 1:
        parser.error("--tolerance must be between 0 and 1")
    if options.plot and importlib.util.find_spec("matplotlib") is None:
        parser.error("--plot needs matplotlib: install the `plot` extra")
    if options.plot and not options.plot.parent.is_dir():
        parser.error(f"--plot: there is no folder {options.plot.parent}")
    return options


def main(argv: Sequence[str] | None = None) -> int:
    """Run the demonstration, and return the exit status."""
    options = _parse(argv)
    jax.config.update("jax_enable_x64", True)
    print(f"Method {options.method}, tolerance {options.tolerance:g}, float64")

    e = np.asarray(options.eccentricity)
    periods = np.linspace(0, 1, 401 if options.plot else 2)
    one, timing = _timed(lambda e: _orbit(e, jnp.asarray(periods), options, True), e)
    error = np.max(np.abs(one.ys[0] - _exact(e, periods)), axis=-1)
    assert one.std is not None
    rows = {
        "position error": f"{error[-1]:.2e} (std {np.max(one.std[0][-1]):.2e})",
        "steps": f"{one.stats.num_steps}, of which {one.stats.num_rejected} rejected",
        "time": timing,
    }
    succeeded = _report(f"One orbit with e = {e:g}, for one period", one, rows)
    if options.plot:
        _plot(options.plot, periods, one, error)

    e = np.random.default_rng(0).uniform(0, 0.95, options.members)
    many, timing = _timed(jax.vmap(lambda e: _orbit(e, jnp.array([0, 10.0]), options, False)), e)
    error = np.max(np.abs(many.ys[0][:, -1] - _exact(e, 10.0)), axis=-1)
    rows = {
        "position error": f"{np.median(error):.2e} median, {np.max(error):.2e} worst",
        "steps": f"{np.mean(many.stats.num_steps):.0f} on average",
        "time": timing,
    }
    succeeded &= _report(f"{len(e)} orbits with e up to 0.95, for ten periods", many, rows)
    return 0 if succeeded else 1


if __name__ == "__main__":
    sys.exit(main())
