"""The substep counts of the default method, and how many of them a tolerance takes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import row


class Ladder(NamedTuple):
    """The levels that a kind of base rule takes."""

    counts: tuple[int, ...]
    """Of substeps, in proportion: the first level takes one stride."""
    exponent: int
    thresholds: tuple[float, ...]
    """Each tolerance below which one more level, beyond three, is taken."""
    most_in_float32: int

    def most(self, dtype: np.dtype) -> int:
        return self.most_in_float32 if dtype == np.float32 else len(self.counts)

    def nodes(self, levels: int) -> Float[np.ndarray, " k"]:
        return 1 / (np.array(self.counts[:levels]) / self.counts[0]) ** self.exponent

    def substeps(self, stride: int) -> Int[np.ndarray, " most"]:
        return stride * np.array(self.counts, np.int32) // self.counts[0]

    def total(self, stride: int, levels: Int[Array, ""]) -> Int[Array, ""]:
        """The substeps of so many levels."""
        if self.counts[-1] == len(self.counts):
            return stride * (levels * (levels + 1) // 2)
        return row(np.cumsum(self.substeps(stride), dtype=np.int32), levels - 1)


# The thresholds took the least work on seven problems. More levels than these amplify rounding by
# more than they gain in order.
HARMONIC = Ladder((1, 2, 3, 4, 5, 6, 7), 2, (2e-3, 2e-5, 3e-8, 3e-10), 5)
# For a series in h. It amplifies rounding 80 times, where counts of 2 to 9 would 5,000 times.
WIDENING = Ladder((2, 3, 4, 5, 7, 10, 14, 20), 1, (1e-1, 1e-2, 3e-4, 3e-6, 3e-8), 8)
# The same for float32, which can afford less: 9 times.
STEEP = Ladder((2, 4, 7, 12, 20), 1, (1e-1, 1e-2), 5)
