"""The path of a segment: the state as a polynomial in the share s of the segment."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from .._methods.base import LinearMethod
from .base import Samples
from .levels import Levels


class Path(NamedTuple):
    coefficients: Float[Array, "terms d"]
    """Of the mean velocity over [0, s], in powers of 2s - 1. So rounding vanishes with s."""
    correction: Float[Array, " d"]
    """Added to that, so that the path ends on the segment's own increment."""
    length: Float[Array, ""]
    """Of the segment, with its sign."""
    effort: Int[Array, ""]
    """What the scheme needs in order to find the same path again. It is at least 1."""
    error: Any = None
    """That which the state is likely to have along it. The march does not keep this."""

    @classmethod
    def blank(cls, terms: int, y: Float[Array, " d"]) -> "Path":
        zeros = jnp.zeros((terms, len(y)), y.dtype)
        return cls(zeros, zeros[0], zeros[0, 0], jnp.int32(0))


def increments(path: Path, offsets: Float[Array, " n"]) -> Float[Array, "n d"]:
    """The change of state along a path, at some signed offsets into its segment."""
    x = (2 * offsets / jnp.where(path.length == 0, 1, path.length) - 1)[:, None]

    # Even and odd powers apart, so that two chains of Horner's rule overlap.
    def horner(first: int) -> Array:
        terms = jnp.unstack(path.coefficients[:, None])[first::2]
        return functools.reduce(lambda total, term: total * (x * x) + term, terms[::-1])

    return offsets[:, None] * (horner(0) + (x * horner(1) + path.correction[None]))


def evaluate_series(
    coefficients: Float[Array, "m *d"], share: Float[Array, ""]
) -> Float[Array, "*d"]:
    """A Chebyshev series on [0, 1], by Clenshaw's recurrence."""
    x, newer, older = 2 * share - 1, 0.0, 0.0
    for j in reversed(range(1, len(coefficients))):
        newer, older = coefficients[j] + 2 * x * newer - older, newer
    return coefficients[0] + x * newer - older


@dataclasses.dataclass(frozen=True)
class Paths(abc.ABC):
    """A way to find paths. `count` is always the number of levels that the method takes."""

    method: LinearMethod
    dtype: np.dtype

    @property
    @abc.abstractmethod
    def num_terms(self) -> int: ...

    @abc.abstractmethod
    def find(
        self,
        levels: Levels,
        count: Int[Array, ""],
        samples: Samples | None,
        increment: Float[Array, " d"],
        goal: Float[Array, " d"],
        is_wanted: Bool[Array, ""],
    ) -> tuple[Path, Int[Array, ""]]:
        """The path, with an error within the goal if it can, and the calls of the field it took."""

    @abc.abstractmethod
    def again(
        self,
        levels: Levels,
        count: Int[Array, ""],
        samples: Samples | None,
        increment: Float[Array, " d"],
        effort: Int[Array, ""],
    ) -> Path:
        """The path that took this effort, by loops that JAX can reverse."""

    def blank_samples(self, slope: Array) -> Samples | None:
        """Room for those that the levels should keep."""
        return None


def product(matrix: Float[Array, "m n"], rows: Float[Array, "n e"]) -> Float[Array, "m e"]:
    return jnp.matmul(matrix, rows, precision="highest")


def to_powers(terms: int) -> Float[np.ndarray, "terms terms"]:
    """The matrix from a Chebyshev series to its powers."""
    powers = np.zeros((terms, terms))
    for j, term in enumerate(np.eye(terms)):
        powers[: j + 1, j] = chebyshev.cheb2poly(term)
    return powers
