"""The default method: a Gaussian process (GP) on the power series of the base rule's error.

`base.py` defines segment, level and substep. Here level j = 0, ..., k - 1 has n_j substeps, and the
rule's error is a series in h^p. So I is a power series in x = (h / h_0)^p, and the levels give its
values at the *nodes* x_j = (n_0 / n_j)^p, where 1 = x_0 > x_1 > ... > x_(k-1) > 0.

The prior
---------
Write I in the Newton basis N_j(x) = (x - x_0) ... (x - x_(j-1)), with independent coefficients:

    I(x) = d_0 + sum_{j=1..k} d_j N_j(x),    d_0 flat,    d_j ~ Normal(0, s^2 rho^(2j)).

So the coefficients are expected to change geometrically, at the *rate* rho. Each component of I has
its own *scale* s, and all components share rho. Apart from the constant, this is a GP with the
kernel s^2 sum_j rho^(2j) N_j(x) N_j(x').

The posterior
-------------
The k levels determine d_0, ..., d_(k-1), which are the divided differences of the table. They say
nothing of d_k, because N_k is zero at every node. So the posterior mean is the interpolating
polynomial, and the posterior deviation is s rho^k |N_k(x)|. At h = 0,

    mean  = sum_{j=0..k-1} d_j (-1)^j x_0 ... x_(j-1),
    sigma = s rho^k x_0 x_1 ... x_(k-1).

The mean is that of Neville's algorithm. The GP adds sigma, which reflects how fast the whole series
converges and not only its last term. No Gram matrix is factorised; it would be singular in float64.

The hyperparameters
-------------------
The likelihood is that of the m = k - 1 independent normal variables d_1, ..., d_m. For a given rho
it is greatest at

    s^2 = (1 / m) sum_{j=1..m} d_j^2 / rho^(2j),

and with that s its logarithm is

    L(rho) = -(m / 2) (log(2 pi s^2) + 1 + (m + 1) log rho).

To fit the one rho that the components share, d_j^2 is replaced by its mean over the components,
each in units of its own tolerance. `fit_log_rate` then climbs L by gradient ascent.

The error of a segment
----------------------
Unlike ODEX, the method has no control of the order. The dtype and `Tolerance.relative` set k,
before any level is computed (see `SubstepSequence`). Let tol be the error allowed in each
component, and rms the root mean square over the components. A segment must pass both of these
tests, so `assess` returns the larger of the two left-hand sides as its error:

    1. rms(std / tol) <= 1, where std = 4 k sigma is the calibrated deviation (see `_CALIBRATION`).
    2. rms(d_(k-1) x_1 ... x_(k-1) / tol) <= 1. That product is, up to its sign, the difference
       between the estimates of I(0) with and without the coarsest level.

`Attempt.error` is the larger of the two left-hand sides. If the levels have a known noise, every
|d_j| in the fit and the tests is first reduced by the noise that it inherits. The caller may add
tests of its own, and chooses the length of the next segment.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._arrays import add_up, row
from .base import (
    STALLED_RATIO,
    Attempt,
    Method,
    Posterior,
    Tolerance,
)

# A segment's deviation is std = _CALIBRATION * k * sigma. With k levels sigma is smaller than the
# true error by a median factor near k / 2, with a long tail. Values from 2 to 8 took the same work
# at matched error on seven problems. Below 4, the worst orbit of a Kepler ensemble had four times
# the error.
_CALIBRATION = 4.0
# Steps of gradient ascent on L(rho) for a segment. Two are enough, because the length of the next
# segment depends only on a high root of sigma.
_SEGMENT_ASCENT_STEPS = 2
# Steps of gradient ascent for a user's table, which is fitted only once: enough to converge.
_TABLE_ASCENT_STEPS = 200
# An ascent with steps <= _MAX_UNROLLED_STEPS is written out with no loop, so that the compiler can
# fuse it with the rest of a segment's arithmetic.
_MAX_UNROLLED_STEPS = 3
# The ascent's learning rate is _LEARNING_RATE / (m (m - 1)^2). L is concave in log rho, with a
# curvature of at most m (m - 1)^2 / 2, so every step climbs if _LEARNING_RATE < 4.
_LEARNING_RATE = 3.6
# The fit keeps _MIN_LOG_RATE <= log rho <= _MAX_LOG_RATE. A series that falls faster has run into
# rounding, and one that grows faster has not begun to converge. The bounds also keep rho^(2j)
# within the range of float32, at the numbers of levels that float32 uses.
_MIN_LOG_RATE = -7.0
_MAX_LOG_RATE = 3.5
# The number of levels at the loosest tolerances. Three levels give the two differences d_1 and d_2,
# which are the fewest that determine both s and rho.
_MIN_LEVELS = 3


class SubstepSequence(NamedTuple):
    """The number of substeps in each level, and the number of levels that a tolerance takes."""

    counts: tuple[int, ...]
    """The n_j up to a common factor: n_j = stride * counts[j] / counts[0]."""
    exponent: int
    """The p of the base rules that the sequence is meant for."""
    thresholds: tuple[float, ...]
    """Decreasing relative tolerances. A segment takes `_MIN_LEVELS` levels, and one more for each
    threshold that its tolerance is below."""
    max_levels_in_float32: int

    def max_levels(self, dtype: np.dtype) -> int:
        return self.max_levels_in_float32 if dtype == np.float32 else len(self.counts)

    def nodes(self, levels: int) -> Float[np.ndarray, " k"]:
        """The x_j = (n_0 / n_j)^p of the first `levels` levels."""
        return 1 / (np.array(self.counts[:levels]) / self.counts[0]) ** self.exponent

    def substeps(self, stride: int) -> Int[np.ndarray, " max_levels"]:
        """The n_j of every level, for a rule with the given stride."""
        return stride * np.array(self.counts, np.int32) // self.counts[0]

    def total_substeps(self, stride: int, levels: Int[Array, ""]) -> Int[Array, ""]:
        """The sum of n_j over the first `levels` levels."""
        is_harmonic = self.counts[-1] == len(self.counts)
        if is_harmonic:
            return stride * (levels * (levels + 1) // 2)
        return row(np.cumsum(self.substeps(stride), dtype=np.int32), levels - 1)


# For the explicit rules. The thresholds are those that took the least work on seven problems.
# Further levels would lose more by amplifying rounding than they gain in order.
HARMONIC_SEQUENCE = SubstepSequence(
    counts=(1, 2, 3, 4, 5, 6, 7),
    exponent=2,
    thresholds=(2e-3, 2e-5, 3e-8, 3e-10),
    max_levels_in_float32=5,
)
# For the linearly implicit rule, whose error is a series in h. Extrapolation from these counts
# amplifies rounding 80 times, against 5,000 times for the counts 2, 3, ..., 9. The thresholds of
# both stiff sequences were chosen by trial.
STIFF_SEQUENCE = SubstepSequence(
    counts=(2, 3, 4, 5, 7, 10, 14, 20),
    exponent=1,
    thresholds=(1e-1, 1e-2, 3e-4, 3e-6, 3e-8),
    max_levels_in_float32=8,
)
# For the linearly implicit rule in float32, which has fewer digits to lose. These counts amplify
# rounding only 9 times.
STIFF_SEQUENCE_FLOAT32 = SubstepSequence(
    counts=(2, 4, 7, 12, 20),
    exponent=1,
    thresholds=(1e-1, 1e-2),
    max_levels_in_float32=5,
)


class PowerSeriesGP(Method):
    """Extrapolate with a Gaussian prior on the coefficients of the base rule's error series.

    This is the default method. Its mean is that of polynomial extrapolation. Its standard deviation
    comes from the rate at which the coefficients decay, which is fitted to each segment by optax
    ascent on the log marginal likelihood. The number of levels follows the tolerance and the dtype.
    """

    # The levels are known in advance, and the mean is a fixed sum of them, sum_j w_j I(h_j).
    # Interpolants, derivatives and error bars are all built on that sum. A `rule` here is a
    # `Levels` from `_schemes/rules.py`, whose `table` computes all the levels in one loop.

    @property
    def _sequence(self) -> SubstepSequence:
        return HARMONIC_SEQUENCE

    def _max_levels(self, dtype: np.dtype) -> int:
        """The number of rows in a table, which is static although the number of levels is not."""
        return self._sequence.max_levels(dtype)

    def count_levels(self, relative: Float[Array, ""]) -> Int[Array, ""]:
        """The number of levels that `converge` takes when `Tolerance.relative` is `relative`."""
        thresholds = self._sequence.thresholds[: self._max_levels(relative.dtype) - _MIN_LEVELS]
        return sum(((relative < x).astype(jnp.int32) for x in thresholds), jnp.int32(_MIN_LEVELS))

    def weights(self, dtype: np.dtype) -> Float[np.ndarray, "max_levels max_levels"]:
        """A matrix whose row k - 1 holds the w_j for k levels, for each k that `dtype` may use."""
        return _mean_weights(self._sequence.nodes(self._max_levels(dtype)))

    def converge(self, rule: Any, tolerance: Tolerance) -> Attempt:
        levels = self.count_levels(tolerance.relative)
        values, samples = rule.table(levels, self._max_levels(tolerance.relative.dtype))
        levels, noise = jnp.asarray(levels, jnp.int32), tolerance.level_noise()
        attempt = assess(values, levels, rule.stride, tolerance, self._sequence, noise)
        return attempt._replace(samples=samples)

    def extrapolate(
        self, rule: Any, levels: Int[ArrayLike, ""], dtype: np.dtype
    ) -> tuple[Float[Array, " d"], Float[Array, " d"], PyTree]:
        """Extrapolate from a given number of levels, with no convergence test.

        Returns the mean, the change that the finest level made to the mean (up to its sign), and
        the rule's samples.
        """
        max_levels = self._max_levels(dtype)
        values, samples = rule.table(levels, max_levels)
        nodes = self._sequence.nodes(max_levels)
        mean, differences = _mean_and_differences(values, levels, nodes)
        # The finest level adds the term d_(k-1) N_(k-1)(0) to the mean.
        node_product = row(np.cumprod(nodes).astype(dtype), levels - 2)
        return mean, node_product * row(differences, levels - 2), samples

    def fit(
        self, hs: Float[Array, " k"], values: Float[Array, "k d"], exponent: float
    ) -> Posterior:
        nodes = (hs / hs[0]) ** exponent
        differences = divided_differences(nodes, values)
        count = len(hs) - 1
        # A table comes with no tolerance, so each component is measured against its own largest
        # difference. The rate then does not depend on the components' units.
        unit = jnp.max(jnp.abs(differences[1:]), axis=0)
        unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))
        squares = lax.stop_gradient(differences[1:] / unit[None]) ** 2
        log_rate = fit_log_rate(jnp.mean(squares, axis=1), count, _TABLE_ASCENT_STEPS)
        scale = unit * jnp.sqrt(scale_squared(squares, count, log_rate))
        return PowerSeriesPosterior(
            nodes, differences, log_rate, scale, hs[0], jnp.asarray(exponent, hs.dtype)
        )


class StiffSeriesGP(PowerSeriesGP):
    """`PowerSeriesGP` on another substep sequence, for the linearly implicit rule, where p = 1."""

    sequence: SubstepSequence = eqx.field(static=True)

    @property
    def _sequence(self) -> SubstepSequence:
        return self.sequence


class FixedLevels(PowerSeriesGP):
    """`PowerSeriesGP` with a given number of levels, for a caller that has no tolerance.

    The number is static, so the loop over the levels can be differentiated in reverse mode.
    """

    levels: int = eqx.field(static=True)

    def _max_levels(self, dtype: np.dtype) -> int:
        return self.levels

    def count_levels(self, relative: Float[Array, ""]) -> Any:
        return self.levels


class PowerSeriesPosterior(Posterior):
    """The posterior at any h, for a user's table. Its deviation is sigma, with no calibration."""

    nodes: Float[Array, " k"]
    differences: Float[Array, "k d"]
    """The divided differences d_0, ..., d_(k-1)."""
    log_rate: Float[Array, ""]
    scale: Float[Array, " d"]
    coarsest: Float[Array, ""]
    """h_0, the largest step in the table."""
    exponent: Float[Array, ""]

    def at(self, h: Float[Array, ""]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        x = (h / self.coarsest) ** self.exponent
        # N_0(x), ..., N_k(x).
        basis = jnp.concatenate([jnp.ones(1, self.nodes.dtype), jnp.cumprod(x - self.nodes)])
        std_per_scale = jnp.exp(len(self.nodes) * self.log_rate) * jnp.abs(basis[-1])
        mean = jnp.matmul(basis[:-1], self.differences, precision="highest")
        return mean, self.scale * std_per_scale

    @property
    def hyperparameters(self) -> dict[str, Array]:
        return {"rate": jnp.exp(self.log_rate), "scale": self.scale}


def assess(
    values: Float[Array, "max_levels d"],
    levels: Int[Array, ""],
    stride: int,
    tolerance: Callable[[Array], Array],
    sequence: SubstepSequence = HARMONIC_SEQUENCE,
    noise: Float[Array, " d"] | None = None,
) -> Attempt:
    """Extrapolate the table of one segment, fit the GP, and find the error in tolerances.

    Args:
        values: The table. Its first `levels` rows are data, and the others finite padding.
        levels: k, which may be traced.
        stride: The number of substeps in the coarsest level.
        tolerance: Returns the error allowed in each component, given the mean.
        sequence: The substep sequence with which the table was computed.
        noise: The standard deviation of the rounding in each level, if it is known.
    """
    nodes = sequence.nodes(len(values))
    mean, differences = _mean_and_differences(values, levels, nodes)
    # Only the mean is differentiated.
    differences, allowed = lax.stop_gradient((differences, tolerance(mean)))
    sizes = jnp.abs(differences)
    if noise is not None:
        # d_j = sum_i W_ji I_i, so independent noise in the levels gives d_j the deviation
        # |W_j| * noise. Only the excess of |d_j| over that deviation counts as truncation error.
        amplification = np.linalg.norm(_difference_weights(nodes), axis=1)[1:]
        sizes -= amplification.astype(mean.dtype)[:, None] * noise[None]
        sizes = jnp.where(sizes < 0, 0, sizes)
    # Row j - 1 holds (d_j / tol)^2. From here on, errors are in units of the tolerance.
    squares = (sizes * (1 / allowed)[None]) ** 2

    # The fit needs few digits, so it is done in float32, in which log and exp are vectorised.
    k = levels.astype(jnp.float32)
    mean_squares = jnp.mean(squares, axis=1).astype(jnp.float32)
    log_rate = fit_log_rate(mean_squares, levels - 1, _SEGMENT_ASCENT_STEPS)

    # Test 1: the calibrated deviation, std = _CALIBRATION k s rho^k x_0 ... x_(k-1).
    nodes = nodes.astype(np.float32)
    node_product = row(np.cumprod(nodes), levels - 1)
    std_per_scale = _CALIBRATION * k * node_product * jnp.exp(k * log_rate)
    rms_std = std_per_scale * jnp.sqrt(scale_squared(mean_squares, levels - 1, log_rate))
    scales = jnp.sqrt(scale_squared(squares, levels - 1, log_rate))

    # Test 2: the estimates with and without the coarsest level differ by d_(k-1) x_1 ... x_(k-1).
    # As x_0 = 1, the product of the nodes is the same as in test 1.
    last_square = row(mean_squares, levels - 2)
    disagreement = node_product * jnp.sqrt(last_square)

    # Level j changes the mean by d_j x_0 ... x_(j-1), so the ratio of the last two changes is
    # d_(k-1) x_(k-2) / d_(k-2).
    previous_square = row(mean_squares, levels - 3)
    has_stalled = last_square * row(nodes, levels - 2) ** 2 > STALLED_RATIO**2 * previous_square
    return Attempt(
        mean=mean,
        std=allowed * std_per_scale.astype(mean.dtype) * scales,
        error=jnp.maximum(rms_std, disagreement).astype(mean.dtype),
        order=sequence.exponent * k.astype(mean.dtype),
        substeps=sequence.total_substeps(stride, levels),
        levels=levels,
        has_stalled=has_stalled,
    )


def _mean_and_differences(
    values: Float[Array, "max_levels d"],
    levels: Int[ArrayLike, ""],
    nodes: Float[np.ndarray, " max_levels"],
) -> tuple[Float[Array, " d"], Float[Array, "max_levels-1 d"]]:
    """The posterior mean at h = 0, and an array whose row j - 1 is d_j, or zero if j >= `levels`.

    Both are weighted sums of the levels I_i. The levels are nearly equal and the weights are large,
    so rounding is kept small by summing by parts:

        sum_i w_i I_i = (sum_i w_i) I_0 + sum_{i>=1} (w_i + w_(i+1) + ...) (I_i - I_(i-1)).

    The weights of the mean add up to 1, and those of each d_j with j >= 1 add up to 0.
    """

    def by_parts(weights: np.ndarray) -> np.ndarray:
        """In each row, the weights w_i + w_(i+1) + ... of the changes I_i - I_(i-1)."""
        return np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1].astype(values.dtype)

    changes = [values[i] - values[i - 1] for i in range(1, len(values))]
    mean_weights = row(by_parts(_mean_weights(nodes)), levels - 1)
    coarsest_value = values[0]
    terms = [mean_weights[i] * change for i, change in enumerate(changes)]
    mean = coarsest_value + add_up(reversed(terms))

    difference_weights = by_parts(_difference_weights(nodes))
    differences = []
    for j in range(1, len(values)):
        is_computed = jnp.less(j, levels)
        difference = add_up([difference_weights[j, i] * changes[i] for i in range(j)])
        differences.append(jnp.where(is_computed, difference, 0))
    return mean, jnp.stack(differences)


def _difference_weights(nodes: Float[np.ndarray, " k"]) -> Float[np.ndarray, "k k"]:
    """The lower triangular matrix W for which d_j = sum_i W_ji I_i.

    W_ji = 1 / prod (x_i - x_l), where the product is over l <= j with l != i.
    """
    gaps = nodes[:, None] - nodes[None, :] + np.eye(len(nodes))
    return np.tril(1 / np.cumprod(gaps, axis=1).T)


def _mean_weights(nodes: Float[np.ndarray, " k"]) -> Float[np.ndarray, "k k"]:
    """The matrix whose row k - 1 maps the first k levels to the mean, sum_{j<k} d_j N_j(0)."""
    basis_at_zero = np.cumprod(np.append(1, -nodes[:-1]))
    return np.cumsum(_difference_weights(nodes) * basis_at_zero[:, None], axis=0)


def divided_differences(
    nodes: Float[Array, " k"], values: Float[Array, "k d"]
) -> Float[Array, "k d"]:
    """d_0, ..., d_(k-1) by the usual recurrence, for nodes that may be traced."""
    for j in range(1, len(nodes)):
        rises = values[j:] - values[j - 1 : -1]
        values = values.at[j:].set(rises / (nodes[j:] - nodes[:-j])[:, None])
    return values


def scale_squared(
    squares: Float[Array, "rows *d"], count: Int[ArrayLike, ""], log_rate: Float[Array, ""]
) -> Float[Array, "*d"]:
    """The most likely s^2 at a given rate: (1 / m) sum_j d_j^2 / rho^(2j), by Horner's rule.

    Args:
        squares: Row j - 1 holds d_j^2 for j = 1, ..., m. Any further rows are zero.
        count: m, the number of differences.
        log_rate: log rho.
    """
    ratio = jnp.exp(-2 * log_rate).astype(squares.dtype)
    total = 0
    for square in reversed(jnp.unstack(squares)):
        total = (total + square) * ratio
    return total * (1 / jnp.asarray(count, squares.dtype))


def log_likelihood(
    log_rate: Float[Array, ""], squares: Float[Array, " rows"], count: Int[ArrayLike, ""]
) -> Float[Array, ""]:
    """L(rho), the log marginal likelihood at the most likely s. See `scale_squared` for inputs."""
    m = jnp.asarray(count, squares.dtype)
    variance = scale_squared(squares, count, log_rate)
    return -m / 2 * (jnp.log(2 * jnp.pi * variance) + 1 + (m + 1) * log_rate)


def fit_log_rate(
    squares: Float[Array, " rows"], count: Int[ArrayLike, ""], steps: int
) -> Float[Array, ""]:
    """log rho after `steps` steps of gradient ascent on `log_likelihood`.

    The ascent starts from the rate that joins the first and last differences:
    rho^(m-1) = |d_m / d_1|. See `scale_squared` for `squares` and `count`.
    """
    m = jnp.asarray(count, squares.dtype)
    # The best rate does not depend on a factor common to all d_j. So normalise the squares, and
    # add a floor that keeps the logarithms finite where a difference is exactly zero.
    floor = jnp.finfo(squares.dtype).tiny ** 0.5
    j = jnp.arange(1, len(squares) + 1, dtype=m.dtype)
    squares = squares / (jnp.sum(squares) + floor) + jnp.where(j <= m, floor, 0)
    last_square = jnp.sum(jnp.where(j == m, squares, 0))
    start = jnp.log(last_square / squares[0]) / (2 * jnp.maximum(m - 1, 1))
    optimiser = optax.sgd(_LEARNING_RATE / (m * jnp.maximum(m - 1, 1) ** 2))

    def climb(_: ArrayLike, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        log_rate, state = carry
        _, slope = jax.jvp(
            lambda x: log_likelihood(x, squares, count), (log_rate,), (jnp.ones_like(log_rate),)
        )
        update, state = optimiser.update(-slope, state)
        log_rate = jnp.asarray(optax.apply_updates(log_rate, update))
        return jnp.clip(log_rate, _MIN_LOG_RATE, _MAX_LOG_RATE), state

    start = jnp.clip(start, _MIN_LOG_RATE, _MAX_LOG_RATE)
    carry = (start, optimiser.init(start))
    if isinstance(steps, int) and steps <= _MAX_UNROLLED_STEPS:
        for step in range(steps):
            carry = climb(step, carry)
    else:
        carry = lax.fori_loop(0, steps, climb, carry)
    log_rate, _ = carry
    return log_rate
