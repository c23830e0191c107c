"""Plot an extrapolation to h = 0, or the solution of an ODE, with a band for its uncertainty.

This module needs matplotlib (`pip install "gpbs_jax[plot]"`), so `import gpbs_jax` does not load
it. Each function draws one result, not a batch, and returns the axes on which it drew.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, PyTree

from ._extrapolate import Estimate
from ._inspect import Inspection
from ._ode.solution import Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError('gpbs_jax.plot needs matplotlib: pip install "gpbs_jax[plot]"') from error

__all__ = ["extrapolation", "trajectory"]

# The number of values of h at which the posterior is drawn, enough for a smooth curve.
_CURVE_POINTS = 400


def extrapolation(
    source: Estimate | Inspection,
    *,
    component: int = 0,
    deviations: float = 2.0,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the levels, the posterior with its band, and the estimate at h = 0.

    Args:
        source: The result of `extrapolate` or of `inspect_segment`.
        component: Which number to draw, counting through the flattened leaves. Of a complex number
            the real part is drawn.
        deviations: The half-width of the band, in standard deviations.
        label: The text for the legend. By default it gives the estimate and the hyperparameters.
        ax: Where to draw; by default a new figure.
    """
    estimate = source.estimate() if isinstance(source, Inspection) else source
    if estimate.hs.ndim != 1:
        raise ValueError("source holds a batch: pick one member with jax.tree.map.")
    _check_components([component], estimate.values)
    ax = ax or plt.subplots()[1]
    hs = np.union1d(np.linspace(0, estimate.hs[0], _CURVE_POINTS), estimate.hs)
    mean, std = (_columns(part)[:, component] for part in estimate.at(hs))
    if label is None:
        fitted = estimate.hyperparameters
        shared = [
            f"{name} {fitted[name]:.3g}"
            for name in ("length", "rate")
            if name in fitted and not np.ndim(fitted[name])
        ]
        if "exponent" in fitted:
            shared = [f"order {estimate.exponent:.3g}"]
        label = ", ".join([f"{mean[0]:.6g} ± {std[0]:.1g}", *shared])
    colour = _draw_band(ax, hs, mean, deviations * std, label)
    ax.plot(estimate.hs, _columns(estimate.values)[:, component], "o", color=colour)
    ax.plot(0, mean[0], "*", color=colour, markersize=12, clip_on=False)
    ax.set(xlabel="h", ylabel="I(h)")
    ax.legend()
    return ax


def trajectory(
    solution: Solution,
    *,
    components: Sequence[int] | None = None,
    deviations: float = 2.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a solution against time, each component with its band if it has error bars.

    Args:
        solution: The result of one solve.
        components: Which numbers to draw, counting through the flattened leaves; by default all. Of
            a complex number the real part is drawn.
        deviations: The half-width of the band, in standard deviations. At a tight tolerance the
            band is visible only if this number is large.
        ax: Where to draw; by default a new figure.
    """
    if np.ndim(solution.status):
        raise ValueError("solution holds a batch: pick one member with jax.tree.map.")
    order = np.argsort(solution.ts)
    ys = _columns(solution.ys)[order]
    std = None if solution.std is None else _columns(solution.std)[order]
    components = range(ys.shape[1]) if components is None else components
    _check_components(components, solution.ys)
    names = [
        f"y{jax.tree_util.keystr(path)}{list(index) if index else ''}"
        for path, leaf in jax.tree.leaves_with_path(solution.ys)
        for index in np.ndindex(leaf.shape[1:])
    ]
    ax = ax or plt.subplots()[1]
    for i in components:
        width = None if std is None else deviations * std[:, i]
        _draw_band(ax, np.asarray(solution.ts)[order], ys[:, i], width, names[i])
    ax.set(xlabel="t")
    ax.legend()
    return ax


def _columns(tree: PyTree) -> Float[np.ndarray, "rows d"]:
    """The real parts of leaves that share a first axis, with one column for each component."""
    return np.hstack([np.real(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)])


def _check_components(components: Sequence[int], tree: PyTree) -> None:
    size = _columns(tree).shape[1]
    if not all(-size <= i < size for i in components):
        raise ValueError(f"A component must be below {size}; got {list(components)}.")


def _draw_band(
    ax: Axes, x: np.ndarray, mean: np.ndarray, width: np.ndarray | None, label: str
) -> object:
    """Draw `mean` as a line and shade `width` on each side of it. Returns the line's colour."""
    (line,) = ax.plot(x, mean, label=label)
    if width is not None:
        ax.fill_between(x, mean - width, mean + width, color=line.get_color(), alpha=0.2, lw=0)
    return line.get_color()
