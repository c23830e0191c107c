"""Polynomial extrapolation: the classical baseline, and the paper's Algorithm 2."""

from jaxtyping import Array

from .tableau import TableauMethod


class Polynomial(TableauMethod):
    """Extrapolate with Neville's algorithm in h^2, and accept when two successive estimates agree.

    `Polynomial(sequence="deuflhard", levels=8, control="halving")` is the paper's Algorithm 2.

    Args:
        sequence: The substep counts. "harmonic" is 1, 2, 3, ... times the least count that the
            base rule allows; "deuflhard" is 2, 4, 6, 8, 10, ...; "bulirsch" is 2, 4, 6, 8, 12,
            16, ...; "romberg" is 2, 4, 8, 16, ...
        levels: The most levels on a segment. By default it follows the tolerance and the dtype, or
            is 8 with `control="halving"`.
        control: "order" computes every level and sets the next segment's length from the error.
            "halving" stops at the first level that converges, and only halves and doubles lengths.
    """

    def correction(self, left: Array, above: Array, corner: Array, weight: Array) -> Array:
        return weight * (left - above)
