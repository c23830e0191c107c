"""What the classical methods share: step sequences, the tableau, and Algorithm 2's inner loop."""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .base import NOTABLE_ERROR, STALLED_RATIO, Attempt, Method, Posterior, Rule, Tolerance, rms

Sequence = Literal["harmonic", "deuflhard", "bulirsch", "romberg"]
Control = Literal["order", "halving"]

# The paper's limit, and the usual one.
_PAPER_LEVELS = 8
# Beyond this the harmonic sequence amplifies rounding 100,000-fold and Romberg's takes as many
# substeps.
_MOST_LEVELS = 16
# Levels for a relative tolerance of 10^-p are 1.5 + 0.6 p, a usual opening choice in extrapolation
# codes, up to the count at which amplified rounding starts to cost more than order gains.
_LEVELS_AT_NO_DIGITS, _LEVELS_PER_DIGIT = 1.5, 0.6
_FEWEST_USEFUL_LEVELS = 3
_MOST_USEFUL_LEVELS = {"float32": 5, "float64": 8}
# The least change allowed, in units of the amplified eps. On an orbit at an impossible tolerance, 4
# took 300 times the segments that this does, for 30 times less error.
_NOISE = 64


def substep_counts(sequence: Sequence, levels: int, stride: int) -> Int[np.ndarray, " levels"]:
    """The first terms of a step sequence."""
    j = np.arange(levels)
    return {
        "harmonic": stride * (j + 1),
        "deuflhard": 2 * (j + 1),
        "bulirsch": np.where(j == 0, 2, np.where(j % 2, 4, 3) * 2 ** (j // 2)),
        "romberg": 2 ** (j + 1),
    }[sequence]


class _Levels(NamedTuple):
    size: Int[Array, ""]
    row: list[Float[Array, " d"]]
    change: Float[Array, " d"]
    """What the latest level did to the estimate."""
    before: Float[Array, " d"]
    """And the one before it."""


class TableauMethod(Method):
    """Extrapolation by a tableau whose entry (i, j) interpolates levels i - j to i."""

    sequence: Sequence = eqx.field(static=True, default="harmonic")
    levels: int | None = eqx.field(static=True, default=None)
    control: Control = eqx.field(static=True, default="order")

    def __check_init__(self) -> None:
        if self.sequence not in ("harmonic", "deuflhard", "bulirsch", "romberg"):
            raise ValueError(
                'sequence must be "harmonic", "deuflhard", "bulirsch" or "romberg", '
                f"not {self.sequence!r}."
            )
        if self.levels is not None and not (
            isinstance(self.levels, int | np.integer) and 2 <= self.levels <= _MOST_LEVELS
        ):
            raise ValueError(
                f"levels must be None or an integer from 2 to {_MOST_LEVELS}, not {self.levels!r}."
            )
        if self.control not in ("order", "halving"):
            raise ValueError(f'control must be "order" or "halving", not {self.control!r}.')

    @abc.abstractmethod
    def correction(self, left: Array, above: Array, corner: Array, weight: Array) -> Array:
        """T[i, j] - T[i, j-1], from T[i, j-1], T[i-1, j-1] and T[i-1, j-2].

        The weight is (x_i - x) / (x_(i-j) - x_i), for a tableau evaluated at x.
        """

    def next_row(self, row: list[Array], value: Array, weights: Array) -> list[Array]:
        """Row i from row i - 1. Weights are zero for j > i, so the last entry is always T[i, i]."""
        new = [value]
        for j in range(1, len(row)):
            corner = row[j - 2] if j > 1 else jnp.zeros_like(value)
            new.append(new[-1] + self.correction(new[-1], row[j - 1], corner, weights[j]))
        return new

    def converge(self, rule: Rule, tolerance: Tolerance) -> Attempt:
        dtype = tolerance.relative.dtype
        most, wanted = self._level_counts(tolerance.relative)
        sequence = substep_counts(self.sequence, most, rule.stride)
        counts = jnp.asarray(sequence, jnp.int32)
        powers = sequence.astype(float) ** rule.exponent
        weights = jnp.asarray(_weights(1 / powers, 0.0), dtype)
        # No shorter segment would remove this much of the change, so it is not held against one.
        gains, noise = jnp.asarray(_amplification(powers), dtype), tolerance.level_noise()
        rounding, noise = _NOISE * jnp.finfo(dtype).eps * gains, 0 if noise is None else noise

        def allowed(state: _Levels) -> Array:
            mean = state.row[-1]
            return jnp.maximum(tolerance(mean), rounding[state.size - 1] * jnp.abs(mean))

        def error(state: _Levels) -> Array:
            size = jnp.maximum(jnp.abs(state.change) - gains[state.size - 1] * noise, 0)
            return rms(size / allowed(state))

        def unfinished(state: _Levels) -> Array:
            if self.control == "order":
                return state.size < wanted
            return (state.size < wanted) & ((state.size < 2) | (error(state) > 1))

        def add_level(state: _Levels) -> _Levels:
            row = self.next_row(state.row, rule(counts[state.size]), weights[state.size])
            return _Levels(state.size + 1, row, row[-1] - state.row[-1], state.change)

        zero = jnp.zeros(jax.eval_shape(rule, counts[0]).shape, dtype)
        end = lax.while_loop(
            unfinished, add_level, _Levels(jnp.int32(0), [zero] * most, zero, zero)
        )
        last, before = (rms(x / allowed(end)) for x in (end.change, end.before))
        order = rule.exponent * (end.size - 1) + 1 if self.control == "order" else jnp.inf
        return Attempt(
            mean=end.row[-1],
            std=jnp.abs(end.change),
            error=error(end),
            order=jnp.asarray(order, dtype),
            substeps=jnp.asarray(np.cumsum(sequence), jnp.int32)[end.size - 1],
            levels=end.size,
            counts=counts,
            has_stalled=last > jnp.maximum(STALLED_RATIO * before, NOTABLE_ERROR),
        )

    def _level_counts(self, relative: Float[Array, ""]) -> tuple[int, Int[Array, ""] | int]:
        """The size of the tableau, and how many of its rows this tolerance may use."""
        if self.levels is not None or self.control == "halving":
            most = int(self.levels or _PAPER_LEVELS)
            return most, most
        most = _MOST_USEFUL_LEVELS[relative.dtype.name]
        levels = np.arange(_FEWEST_USEFUL_LEVELS + 1, most + 1)
        thresholds = 10 ** ((_LEVELS_AT_NO_DIGITS - levels) / _LEVELS_PER_DIGIT)
        return most, _FEWEST_USEFUL_LEVELS + jnp.sum(relative <= thresholds.astype(relative.dtype))

    def fit(
        self, hs: Float[Array, " k"], values: Float[Array, "k d"], exponent: float
    ) -> Posterior:
        return TableauPosterior(self, hs, values, jnp.asarray(exponent, hs.dtype))


class TableauPosterior(Posterior):
    """The interpolant. In place of a deviation it has the change that the finest level made."""

    method: TableauMethod
    hs: Float[Array, " k"]
    values: Float[Array, "k d"]
    exponent: Float[Array, ""]

    def at(self, h: Float[Array, ""]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        nodes, x = (self.hs / self.hs[0]) ** self.exponent, (h / self.hs[0]) ** self.exponent

        def add_level(row: list[Array], level: tuple[Array, Array]) -> tuple[list[Array], Array]:
            row = self.method.next_row(row, *level)
            return row, row[-1]

        start = list(jnp.zeros_like(self.values))
        _, diagonal = lax.scan(add_level, start, (self.values, jnp.asarray(_weights(nodes, x))))
        # The change is largest at the finest level itself, where nothing is left in doubt.
        taper = jnp.minimum(jnp.abs(1 - x / nodes[-1]), 1)
        return diagonal[-1], taper * jnp.abs(diagonal[-1] - diagonal[-2])

    @property
    def hyperparameters(self) -> dict[str, Array]:
        return {}


def _amplification(powers: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """By how much extrapolation from the first 1, 2, ... levels can magnify their rounding."""
    factors = powers[:, None] / (powers[:, None] - powers[None, :] + np.diag(powers))
    return np.triu(np.abs(np.cumprod(factors, axis=1))).sum(axis=0)


def _weights(nodes: Float[Array | np.ndarray, " k"], x: ArrayLike) -> Float[ArrayLike, "k k"]:
    """Written in plain operators, so that fixed nodes give a NumPy constant."""
    i, j = np.indices((len(nodes), len(nodes)))
    used = ((j > 0) & (j <= i)).astype(nodes.dtype)
    return used * (nodes[i] - x) / (used * (nodes[i - j] - nodes[i]) + (1 - used))
