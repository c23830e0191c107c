"""The path of a segment: the state as a polynomial in the share s of the segment."""

import abc
import dataclasses
import functools
from typing import NamedTuple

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
    tilt: Float[Array, " d"]
    """Added to that, so that the path ends on the segment's own increment."""
    doubt: Float[Array, " d"]
    """The likely error of the state along it."""
    sweeps: Int[Array, ""]


def increments(
    coefficients: Float[Array, "terms d"],
    tilt: Float[Array, " d"],
    offsets: Float[Array, " n"],
    length: Array,
) -> Float[Array, "n d"]:
    """The change of state along a path, at some offsets into a segment. Both lengths are signed."""
    x = (2 * offsets / jnp.where(length == 0, 1, length) - 1)[:, None]

    # Even and odd powers apart, so that two chains of Horner's rule overlap.
    def horner(first: int) -> Array:
        terms = jnp.unstack(coefficients[:, None])[first::2]
        return functools.reduce(lambda total, term: total * (x * x) + term, terms[::-1])

    return offsets[:, None] * (horner(0) + (x * horner(1) + tilt[None]))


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
        """The path, with a doubt within the goal if it can, and the calls of the field it took."""

    def blank(self, size: int) -> Path:
        zeros = jnp.zeros((self.num_terms, size), self.dtype)
        return Path(zeros, zeros[0], zeros[0], jnp.int32(0))

    def blank_samples(self, slope: Array) -> Samples | None:
        """Room for those that the levels should keep."""
        return None

    def velocity(self, path: Path, share: Float[Array, ""]) -> Float[Array, " v"]:
        """Empty if the field itself is always the better guide to it, and NaN where it is."""
        return path.tilt[:0]

    def velocity_size(self, size: int) -> int:
        return 0


def product(matrix: Float[Array, "m n"], rows: Float[Array, "n e"]) -> Float[Array, "m e"]:
    return jnp.matmul(matrix, rows, precision="highest")


def to_powers(terms: int) -> Float[np.ndarray, "terms terms"]:
    """The matrix from a Chebyshev series to its powers."""
    powers = np.zeros((terms, terms))
    for j, term in enumerate(np.eye(terms)):
        powers[: j + 1, j] = chebyshev.cheb2poly(term)
    return powers
