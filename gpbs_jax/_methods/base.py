"""What a driver may ask of a method, and what a method may ask of a base rule."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._backend.loops import reversible_loop

# In an accepted series each level changes the mean by under a tenth of what the one before did.
# With noise it is about twice as much.
STALLED_RATIO = 0.4
# Below this share of the tolerance a series may stall on nothing but its last digits.
NOTABLE_ERROR = 0.03


class Rule(Protocol):
    """A base rule bound to one segment of length H."""

    @property
    def stride(self) -> int:
        """The fewest substeps, such as 2 for the midpoint rule. Any multiple of it will do."""
        ...

    @property
    def exponent(self) -> int:
        """Its error is a series in this power of h."""
        ...

    def __call__(self, n: Int[ArrayLike, ""], /) -> Float[Array, " d"]:
        """I(H / n). The count may be traced."""
        ...


class SampledRule(Rule, Protocol):
    """A rule that can keep what it saw on the levels of its `LinearMethod`."""

    def table(
        self, levels: Int[ArrayLike, ""], most: int, /
    ) -> tuple[Float[Array, "most d"], PyTree]:
        """I(H / n) on so many levels, then finite numbers that mean nothing; and the samples."""
        ...


def tabulate(
    sample: Callable[[Int[Array, ""], PyTree], tuple[Float[Array, " d"], PyTree]],
    levels: Int[ArrayLike, ""],
    blank: tuple[Float[Array, "most d"], PyTree],
    most: int | None = None,
) -> tuple[Float[Array, "most d"], PyTree]:
    """A `table`, one level after another. `sample(j, samples)` adds those of level j, from 0.

    Given the `most` levels, JAX can reverse the loop.
    """

    def add_level(j: Int[Array, ""], table: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        value, samples = sample(jnp.asarray(j, jnp.int32), table[1])
        rows = lax.dynamic_update_index_in_dim(table[0], value, j, 0, allow_negative_indices=False)
        return rows, samples

    if most is None or isinstance(levels, int):
        return lax.fori_loop(0, levels, add_level, blank)
    return reversible_loop(add_level, levels, most, blank)


class Tolerance(Protocol):
    """The accuracy asked of one segment."""

    @property
    def relative(self) -> Float[Array, ""]:
        """One rough relative figure, for choosing a number of levels before any is computed."""
        ...

    @property
    def tightest(self) -> Float[Array, ""]:
        """A closer figure, which may depend on the state, for declining what is out of reach."""
        ...

    def level_noise(self) -> Float[Array, " d"] | None:
        """The rounding in one level, beyond that of the result's own digits."""
        ...

    def __call__(self, value: Float[Array, " d"], /) -> Float[Array, " d"]:
        """The positive error allowed in each component, were `value` the result."""
        ...


class Attempt(NamedTuple):
    """A method's verdict on one segment."""

    mean: Float[Array, " d"]
    std: Float[Array, " d"]
    error: Float[Array, ""]
    """The worst convergence test, in units of the tolerance. Above 1, or NaN, is a rejection."""
    order: Float[Array, ""]
    """The error goes like H**order. Infinity asks the driver only to halve and double."""
    substeps: Int[Array, ""]
    """The sum of n over the levels computed."""
    levels: Int[Array, ""]
    """Zero if the method declines a tolerance that it cannot reach."""
    counts: Int[Array, " most"] | None = None
    """The n of each level, then padding, for inspection. None stands for 1, 2, 3, ... strides."""
    has_stalled: Bool[ArrayLike, ""] | None = None
    """Whether the last level changed the mean as much as the one before: noise, or a jump.

    None if the method cannot tell.
    """


class Posterior(eqx.Module):
    """What a method believes about I(h), given a table."""

    @abc.abstractmethod
    def at(self, h: Float[Array, ""]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The mean and standard deviation of I(h)."""

    @property
    @abc.abstractmethod
    def hyperparameters(self) -> dict[str, Array]:
        """The fitted values, by name."""


class Method(eqx.Module):
    """A way to extrapolate to h = 0. Methods are hashable: their fields are static."""

    @abc.abstractmethod
    def converge(self, rule: Rule, tolerance: Tolerance) -> Attempt:
        """Choose levels, compute them with `rule`, and extrapolate."""

    def survey(self, rule: SampledRule, tolerance: Tolerance) -> tuple[Attempt, PyTree | None]:
        """`converge`, and the samples if its levels were those of a `LinearMethod`."""
        return self.converge(rule, tolerance), None

    @abc.abstractmethod
    def fit(
        self, hs: Float[Array, " k"], values: Float[Array, "k d"], exponent: float
    ) -> Posterior:
        """Condition on a table with decreasing `hs`, whose error is a series in h**exponent."""


class LinearMethod(Method):
    """A method whose mean is a fixed sum of levels whose counts are fixed too.

    Paths, derivatives and error bars are built on that sum.
    """

    @abc.abstractmethod
    def count_levels(self, relative: Float[Array, "*lanes"]) -> Int[Array, "*lanes"]:
        """The number of levels that `converge` takes at a relative tolerance."""

    @abc.abstractmethod
    def weights(self, dtype: np.dtype) -> Float[np.ndarray, "k k"]:
        """Row j weighs the first j + 1 levels, up to the most that the dtype uses."""

    @abc.abstractmethod
    def extrapolate(
        self, rule: SampledRule, levels: Int[ArrayLike, ""], dtype: np.dtype
    ) -> tuple[Float[Array, " d"], Float[Array, " d"], PyTree]:
        """With no test: the mean, plus or minus what the finest level added, and the samples."""


def rms(x: Float[Array, " d"]) -> Float[Array, ""]:
    """The norm in which errors are compared with the tolerance."""
    return jnp.sqrt(jnp.mean(x * x))
