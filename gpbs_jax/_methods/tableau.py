"""Classical extrapolation by a tableau: `Polynomial` (Neville) and `Rational` (Bulirsch-Stoer).

`base.py` defines segment, level and substep. Let level i have the result I_i at the node
x_i = h_i^p. The entry T[i, j] of the tableau is the value at x = 0 of the polynomial, or rational
function, that interpolates levels i - j to i. Each new level adds a row:

    T[i, 0] = I_i,    T[i, j] = T[i, j-1] + correction,    j = 1, ..., i.

The two methods differ only in that correction. After k levels the estimate of I(0) is T[k-1, k-1].
There is no probabilistic model, so the change made by the last level stands in for a standard
deviation. The segment is accepted if

    rms((T[k-1, k-1] - T[k-2, k-2]) / tol) <= 1,

with an allowance for rounding that `TableauMethod.converge` describes. These methods are the
baseline for the Gaussian processes. `control="halving"` gives the inner loop of Algorithm 2 in
Breen and Foley (arXiv 1905.09892).
"""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .base import NOTABLE_ERROR, STALLED_RATIO, Attempt, Method, Posterior, Rule, Tolerance, rms

SequenceName = Literal["harmonic", "deuflhard", "bulirsch", "romberg"]
Control = Literal["order", "halving"]

# The default of `levels` with control="halving". It is the paper's limit, and the usual one.
_HALVING_LEVELS = 8
# A user may ask for levels <= _MAX_LEVELS. With more, the harmonic sequence would amplify rounding
# 100,000 times, and Romberg's sequence would take 100,000 substeps.
_MAX_LEVELS = 16
# With control="order", a relative tolerance of 10^-digits takes by default
#     floor(_LEVELS_AT_NO_DIGITS + _LEVELS_PER_DIGIT * digits)
# levels, which is a usual first choice in extrapolation codes.
_LEVELS_AT_NO_DIGITS = 1.5
_LEVELS_PER_DIGIT = 0.6
# That default is clipped to [_MIN_DEFAULT_LEVELS, _MAX_DEFAULT_LEVELS[dtype]]. Further levels would
# lose more by amplifying rounding than they gain in order.
_MIN_DEFAULT_LEVELS = 3
_MAX_DEFAULT_LEVELS = {"float32": 5, "float64": 8}
# The tolerance is raised to at least _ROUNDING_FLOOR * eps * A * |mean|, where A is the factor by
# which extrapolation amplifies rounding. On an orbit at an impossible tolerance, a value of 4 took
# 300 times as many segments as 64, for 30 times less error.
_ROUNDING_FLOOR = 64


def substep_counts(sequence: SequenceName, levels: int, stride: int) -> Int[np.ndarray, " levels"]:
    """The number of substeps in each of the first `levels` levels of a named sequence."""
    j = np.arange(levels)
    return {
        "harmonic": stride * (j + 1),
        "deuflhard": 2 * (j + 1),
        "bulirsch": np.where(j == 0, 2, np.where(j % 2, 4, 3) * 2 ** (j // 2)),
        "romberg": 2 ** (j + 1),
    }[sequence]


class _Tableau(NamedTuple):
    """The state of the loop over levels."""

    levels: Int[Array, ""]
    """The number of levels computed so far."""
    row: list[Float[Array, " d"]]
    """The latest row. It is padded by repeating its diagonal entry, so `row[-1]` is the mean."""
    change: Float[Array, " d"]
    """The change that the latest level made to the mean."""
    previous_change: Float[Array, " d"]


class TableauMethod(Method):
    """Everything that `Polynomial` and `Rational` have in common. `Polynomial` lists the fields."""

    sequence: SequenceName = eqx.field(static=True, default="harmonic")
    levels: int | None = eqx.field(static=True, default=None)
    control: Control = eqx.field(static=True, default="order")

    def __check_init__(self) -> None:
        if self.sequence not in ("harmonic", "deuflhard", "bulirsch", "romberg"):
            raise ValueError(
                'sequence must be "harmonic", "deuflhard", "bulirsch" or "romberg", '
                f"not {self.sequence!r}."
            )
        if self.levels is not None and not (
            isinstance(self.levels, int | np.integer) and 2 <= self.levels <= _MAX_LEVELS
        ):
            raise ValueError(
                f"levels must be None or an integer from 2 to {_MAX_LEVELS}, not {self.levels!r}."
            )
        if self.control not in ("order", "halving"):
            raise ValueError(f'control must be "order" or "halving", not {self.control!r}.')

    @abc.abstractmethod
    def correction(self, left: Array, above: Array, corner: Array, weight: Array) -> Array:
        """T[i, j] - T[i, j-1].

        Args:
            left: T[i, j-1].
            above: T[i-1, j-1].
            corner: T[i-1, j-2], or zero if j = 1.
            weight: (x_i - x) / (x_(i-j) - x_i), for a tableau that is evaluated at x.
        """

    def next_row(self, row: list[Array], value: Array, weights: Array) -> list[Array]:
        """Row i of the tableau, from row i - 1, the result I_i, and row i of `_neville_weights`.

        The weights are zero for j > i, so the row's last entry is always T[i, i].
        """
        new = [value]
        for j in range(1, len(row)):
            corner = row[j - 2] if j > 1 else jnp.zeros_like(value)
            new.append(new[-1] + self.correction(new[-1], row[j - 1], corner, weights[j]))
        return new

    def converge(self, rule: Rule, tolerance: Tolerance) -> Attempt:
        """Add levels up to the limit or, with control="halving", until the error is at most 1.

        Extrapolation multiplies the rounding in the levels by a factor A, and a shorter segment
        would not remove that part of the last level's change. So the error is

            rms(max(|change| - A * noise, 0) / max(tol, _ROUNDING_FLOOR * eps * A * |mean|)).
        """
        dtype = tolerance.relative.dtype
        num_rows, level_limit = self._level_limits(tolerance.relative)
        substeps = substep_counts(self.sequence, num_rows, rule.stride)
        counts = jnp.asarray(substeps, jnp.int32)
        inverse_nodes = substeps.astype(float) ** rule.exponent
        weights = jnp.asarray(_neville_weights(1 / inverse_nodes, 0.0), dtype)
        amplification = jnp.asarray(_amplification(inverse_nodes), dtype)
        noise = tolerance.level_noise()
        noise = 0 if noise is None else noise
        rounding = _ROUNDING_FLOOR * jnp.finfo(dtype).eps * amplification

        def allowed(state: _Tableau) -> Array:
            mean = state.row[-1]
            return jnp.maximum(tolerance(mean), rounding[state.levels - 1] * jnp.abs(mean))

        def error(state: _Tableau) -> Array:
            excess = jnp.abs(state.change) - amplification[state.levels - 1] * noise
            return rms(jnp.maximum(excess, 0) / allowed(state))

        def needs_level(state: _Tableau) -> Array:
            if self.control == "order":
                return state.levels < level_limit
            return (state.levels < level_limit) & ((state.levels < 2) | (error(state) > 1))

        def add_level(state: _Tableau) -> _Tableau:
            row = self.next_row(state.row, rule(counts[state.levels]), weights[state.levels])
            return _Tableau(state.levels + 1, row, row[-1] - state.row[-1], state.change)

        zero = jnp.zeros(jax.eval_shape(rule, counts[0]).shape, dtype)
        start = _Tableau(jnp.int32(0), [zero] * num_rows, zero, zero)
        end = lax.while_loop(needs_level, add_level, start)
        last_change = rms(end.change / allowed(end))
        previous_change = rms(end.previous_change / allowed(end))
        # The last change measures the local error of the estimate from k - 1 levels.
        order = rule.exponent * (end.levels - 1) + 1 if self.control == "order" else jnp.inf
        return Attempt(
            mean=end.row[-1],
            std=jnp.abs(end.change),
            error=error(end),
            order=jnp.asarray(order, dtype),
            substeps=jnp.asarray(np.cumsum(substeps), jnp.int32)[end.levels - 1],
            levels=end.levels,
            counts=counts,
            has_stalled=last_change > jnp.maximum(STALLED_RATIO * previous_change, NOTABLE_ERROR),
        )

    def _level_limits(self, relative: Float[Array, ""]) -> tuple[int, Int[Array, ""] | int]:
        """The static number of rows in the tableau, and how many of them this tolerance may use."""
        if self.levels is not None or self.control == "halving":
            num_rows = int(self.levels or _HALVING_LEVELS)
            return num_rows, num_rows
        num_rows = _MAX_DEFAULT_LEVELS[relative.dtype.name]
        levels = np.arange(_MIN_DEFAULT_LEVELS + 1, num_rows + 1)
        thresholds = 10 ** ((_LEVELS_AT_NO_DIGITS - levels) / _LEVELS_PER_DIGIT)
        extra_levels = jnp.sum(relative <= thresholds.astype(relative.dtype))
        return num_rows, _MIN_DEFAULT_LEVELS + extra_levels

    def fit(
        self, hs: Float[Array, " k"], values: Float[Array, "k d"], exponent: float
    ) -> Posterior:
        return TableauPosterior(self, hs, values, jnp.asarray(exponent, hs.dtype))


class Polynomial(TableauMethod):
    """Extrapolate with Neville's algorithm in h^2, and accept when two successive estimates agree.

    `Polynomial(sequence="deuflhard", levels=8, control="halving")` is the paper's Algorithm 2.

    Args:
        sequence: The number of substeps in each level. "harmonic" is 1, 2, 3, ... times the fewest
            that the base rule allows; "deuflhard" is 2, 4, 6, 8, 10, ...; "bulirsch" is 2, 4, 6, 8,
            12, 16, ...; "romberg" is 2, 4, 8, 16, ...
        levels: The most levels on a segment. By default it follows the tolerance and the dtype, or
            is 8 with `control="halving"`.
        control: "order" computes every level and sets the next segment's length from the error.
            "halving" stops at the first level that converges, and only halves and doubles lengths.
    """

    def correction(self, left: Array, above: Array, corner: Array, weight: Array) -> Array:
        return weight * (left - above)


class Rational(TableauMethod):
    """Extrapolate with diagonal rational functions of h^2, as Bulirsch and Stoer first proposed.

    The arguments and the acceptance test are those of `Polynomial`.
    """

    def correction(self, left: Array, above: Array, corner: Array, weight: Array) -> Array:
        """Neville's correction c times (left - corner) / (above - corner - c)."""
        difference = left - above
        numerator = left - corner
        denominator = above - corner - weight * difference
        # In these cases no rational interpolant exists, and the recurrence would divide by zero or
        # repeat an entry as though it had converged. Neville's correction is sound there.
        is_degenerate = (denominator == 0) | (numerator == 0) | (above == corner)
        neville = weight * difference
        factor = numerator / jnp.where(is_degenerate, 1, denominator)
        return neville * jnp.where(is_degenerate, 1, factor)


class TableauPosterior(Posterior):
    """The polynomial or rational function through a user's table, evaluated by the tableau.

    In place of a standard deviation it gives the change that the finest level made.
    """

    method: TableauMethod
    hs: Float[Array, " k"]
    values: Float[Array, "k d"]
    exponent: Float[Array, ""]

    def at(self, h: Float[Array, ""]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        nodes = (self.hs / self.hs[0]) ** self.exponent
        x = (h / self.hs[0]) ** self.exponent

        def add_level(row: list[Array], level: tuple[Array, Array]) -> tuple[list[Array], Array]:
            value, weights = level
            row = self.method.next_row(row, value, weights)
            return row, row[-1]

        start = list(jnp.zeros_like(self.values))
        weights = jnp.asarray(_neville_weights(nodes, x))
        _, diagonal = lax.scan(add_level, start, (self.values, weights))
        # At the finest level's own node the value is known exactly, although that level changed it.
        # So the change is tapered, from all of it at x = 0 to none of it at that node.
        taper = jnp.minimum(jnp.abs(1 - x / nodes[-1]), 1)
        return diagonal[-1], taper * jnp.abs(diagonal[-1] - diagonal[-2])

    @property
    def hyperparameters(self) -> dict[str, Array]:
        return {}


def _amplification(inverse_nodes: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """The factors A by which polynomial extrapolation from 1, 2, ... levels can amplify rounding.

    A = sum_i |w_i|, with the Lagrange weights w_i = prod_{l != i} z_i / (z_i - z_l) and z = 1 / x.
    """
    z = inverse_nodes
    factors = z[:, None] / (z[:, None] - z[None, :] + np.diag(z))
    return np.triu(np.abs(np.cumprod(factors, axis=1))).sum(axis=0)


def _neville_weights(
    nodes: Float[Array | np.ndarray, " k"], x: ArrayLike
) -> Float[ArrayLike, "k k"]:
    """The matrix whose entry (i, j) is (x_i - x) / (x_(i-j) - x_i) if 0 < j <= i, and else zero.

    It uses only arithmetic operators, so that NumPy nodes give a NumPy constant.
    """
    i, j = np.indices((len(nodes), len(nodes)))
    used = ((j > 0) & (j <= i)).astype(nodes.dtype)
    return used * (nodes[i] - x) / (used * (nodes[i - j] - nodes[i]) + (1 - used))
