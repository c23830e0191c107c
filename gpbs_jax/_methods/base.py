"""The interfaces between an extrapolation method, a base rule and the code that calls them.

A *segment* is one step of the solver: an interval of length H. A *base rule* is a simple scheme of
low order, such as leapfrog, Gragg's midpoint rule or the trapezoid rule. It crosses the segment in
n equal *substeps* of length h = H / n, and gives a vector I(h): the change in the state of an ODE,
or the integral over the segment. One such crossing, with one value of n, is a *level*. The
*coarsest* level has the fewest substeps and the *finest* has the most. The results of several
levels, one in each row, are a *table*.

The error of a base rule is a power series,

    I(h) = I(0) + a_1 h^p + a_2 h^(2p) + ...,

where the *exponent* p is 2 for a symmetric rule and 1 for the linearly implicit Euler rule. A
*method* chooses the levels, extrapolates their table to h = 0, and estimates the error of the
result.

The caller (an ODE scheme, or the quadrature) describes one segment by a `Rule` and a `Tolerance`,
and hands both to `Method.converge`. It gets back an `Attempt`, whose `error` must be at most 1 if
the segment is to be accepted. A method knows nothing of the equation, and does not choose H.
`Method.fit` is the other way in: it turns a finished table into a `Posterior`, for `extrapolate`.

In the shapes of this package, k is the number of levels and d the number of components of I.
"""

import abc
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

# Let c_j be the change that level j makes to the extrapolated value. A table of k levels has
# *stalled*, or stopped converging, if |c_(k-1)| > STALLED_RATIO * |c_(k-2)|. The ratio of the two
# changes is under 0.1 on a smooth segment that is accepted, and about 2 where noise dominates.
STALLED_RATIO = 0.4
# The error bars take a stall as evidence of noise or a jump only if the error is above
# NOTABLE_ERROR * tolerance. A table with a smaller error may stall merely because it has converged
# to its last digits.
NOTABLE_ERROR = 0.03


class Rule(Protocol):
    """A base rule applied to one segment of length H."""

    @property
    def stride(self) -> int:
        """The fewest substeps that the rule can take, such as 2 for Gragg's midpoint rule.

        Every multiple of the stride is a valid number of substeps.
        """
        ...

    @property
    def exponent(self) -> int:
        """The p for which the rule's error is a power series in h^p."""
        ...

    def __call__(self, n: Int[ArrayLike, ""], /) -> Float[Array, " d"]:
        """I(H / n): the result of one level with n substeps. n may be traced."""
        ...


class Tolerance(Protocol):
    """The accuracy asked of one segment."""

    def __call__(self, value: Float[Array, " d"], /) -> Float[Array, " d"]:
        """The error allowed in each component if I(0) is `value`. Every entry is positive."""
        ...

    @property
    def relative(self) -> Float[Array, ""]:
        """A nominal relative tolerance, from which a method chooses its number of levels."""
        ...

    @property
    def requested_rtol(self) -> Float[Array, ""]:
        """The relative accuracy that the user asks for, such as rtol, or atol / |y| if rtol is 0.

        A method that cannot reach this accuracy may decline the segment.
        """
        ...

    def level_noise(self) -> Float[Array, " d"] | None:
        """The rounding noise in one level's I(h), beyond eps * |I(h)|, or None if none is known."""
        ...


class Attempt(NamedTuple):
    """The result of extrapolating one segment."""

    mean: Float[Array, " d"]
    """The estimate of I(0)."""
    std: Float[Array, " d"]
    """The standard deviation of that estimate."""
    error: Float[Array, ""]
    """The estimated error over the tolerance, in the `rms` norm, by the strictest of the method's
    tests. The segment is accepted if error <= 1, so NaN rejects it."""
    order: Float[Array, ""]
    """The error is taken to be proportional to H**order. With k levels of a series in h^2, the
    order is 2k, between the 2k - 1 of a difference of two estimates and the 2k + 1 of the last.
    Infinity means that the method has no such model, and
    that the step-size controller should only halve and double H."""
    substeps: Int[Array, ""]
    """The sum of n over the levels that were computed."""
    levels: Int[Array, ""]
    """The number of levels computed: zero if the method declines a tolerance as unreachable."""
    counts: Int[Array, " max_levels"] | None = None
    """The n of each level, then padding, for `inspect_segment`. None is read as the harmonic
    sequence n = stride * (1, 2, 3, ...)."""
    has_stalled: Bool[ArrayLike, ""] | None = None
    """Whether the table has stopped converging (see `STALLED_RATIO`), which is a sign of noise or
    of a jump in the segment. None if the method cannot tell."""
    samples: PyTree = None
    """The rule's samples, if the method is `PowerSeriesGP`. An interpolant can use no others."""


class Posterior(eqx.Module):
    """A method's estimate of the whole function I(h), given a table."""

    @abc.abstractmethod
    def at(self, h: Float[Array, ""]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The mean and standard deviation of I(h)."""

    @property
    @abc.abstractmethod
    def hyperparameters(self) -> dict[str, Array]:
        """The values that were fitted to the table, by name."""


class Method(eqx.Module):
    """A way to extrapolate to h = 0. All fields are static, so that a method is hashable."""

    @abc.abstractmethod
    def converge(self, rule: Rule, tolerance: Tolerance) -> Attempt:
        """Choose the levels, compute them with `rule`, extrapolate, and estimate the error."""

    @abc.abstractmethod
    def fit(
        self, hs: Float[Array, " k"], values: Float[Array, "k d"], exponent: float
    ) -> Posterior:
        """The posterior given I(hs) = values, where `hs` decreases and p is `exponent`."""


def rms(x: Float[Array, " d"]) -> Float[Array, ""]:
    """The root mean square: the norm in which error / tolerance is compared with 1."""
    return jnp.sqrt(jnp.mean(x * x))
