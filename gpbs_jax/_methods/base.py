"""What a driver may ask of a method, and what a method may ask of a base rule."""

import abc
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int


class Rule(Protocol):
    """A base rule bound to one segment of length H."""

    @property
    def stride(self) -> int:
        """Substep counts must be multiples of this: 2 for the midpoint rule, otherwise 1."""
        ...

    def __call__(self, n: Int[ArrayLike, ""], /) -> Float[Array, " d"]:
        """I(H / n). The count may be traced."""
        ...


class Tolerance(Protocol):
    """The accuracy asked of one segment."""

    @property
    def relative(self) -> Float[Array, ""]:
        """One rough relative figure, for choosing a number of levels before any is computed."""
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
    has_stalled: Bool[ArrayLike, ""] = False
    """Whether the last level changed the mean as much as the one before: noise, or a jump."""
    remainder: Float[ArrayLike, " d"] = 0.0
    """If so, the likely error of the mean, which `std` does not model."""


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

    @abc.abstractmethod
    def fit(
        self, hs: Float[Array, " k"], values: Float[Array, "k d"], exponent: float
    ) -> Posterior:
        """Condition on a table with decreasing `hs`, whose error is a series in h**exponent."""


def rms(x: Float[Array, " d"]) -> Float[Array, ""]:
    """The norm in which errors are compared with the tolerance."""
    return jnp.sqrt(jnp.mean(x * x))
