"""The Gaussian process (GP) from which the interpolant of a segment starts.

`power_series.py` extrapolates to h = 0 at the end of a segment only. But every substep of every
level has evaluated the vector field, and those *samples* cover the inside of the segment. Let
u = (t - t_start) / H be the fraction of the segment at which a sample was taken, and let
x = (n_0 / n)^2 for a level with n substeps. The samples lie on a smooth function F(u, x), and the
field along the true solution is F(u, 0).

With T_a the Chebyshev polynomial of degree a in 2u - 1, the prior is

    F(u, x) = sum_a c_a T_a + g(u) sum_{b>=1} sum_a c_ab T_a (w rho)^(2b) x^b,

where c_a and c_ab are independent and Normal(0, rho^(2a)), and a + 2b is at most a given degree.
The first sum is F(u, 0). The second is the base rule's *error series*. The factor g(u) is rho u if
that error is zero at the start of the segment, and 1 otherwise. A rule may have several error
series, each with its own c_ab: the odd and even substeps of Gragg's rule have different errors.

rho and w are fixed, so the posterior mean of the c_a is a constant matrix times the samples.
`posterior_mean` computes that matrix with NumPy. The explicit schemes integrate the resulting
series once or twice to get the state, and improve it by Picard iteration.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial.chebyshev import chebvander

# rho: the prior deviation of a coefficient of degree a is _RATE^a. Chosen by trial; the posterior
# mean hardly depends on it.
_RATE = 0.2
# w: the term in x^b has the further factor (_ERROR_WEIGHT * _RATE)^(2b). Chosen by trial; the
# posterior mean hardly depends on it.
_ERROR_WEIGHT = 3.0
# The pseudo-inverse drops singular values below _SINGULAR_CUTOFF * (the largest), because they
# would only amplify rounding.
_SINGULAR_CUTOFF = 1e-11


class SampleSites(NamedTuple):
    """Where each sample of F(u, x) was taken."""

    fraction: Float[np.ndarray, " samples"]
    """u, the fraction of the segment."""
    x: Float[np.ndarray, " samples"]
    """(n_0 / n)^2, where n is the number of substeps in the sample's level."""
    error_series: Int[np.ndarray, " samples"]
    """A label. Samples with the same label have the same coefficients c_ab."""
    starts_exact: Bool[np.ndarray, " samples"]
    """Whether the sample's error series is zero at u = 0, so that g(u) = rho u."""


def posterior_mean(
    sites: SampleSites,
    integrals: Float[np.ndarray, "r degree+1"],
    estimates: Float[np.ndarray, "r samples"],
) -> Float[np.ndarray, "degree+1 samples"]:
    """The matrix that maps the samples to the posterior mean of c, the coefficients of F(u, 0).

    The field at the start of the segment must have been subtracted from the samples, so that
    F(0, 0) = 0. The posterior is conditioned on that equation, on the samples, and on

        integrals @ c = estimates @ samples,

    which makes the interpolant agree with the extrapolated end of the segment.

    Args:
        sites: Where the samples were taken.
        integrals: Each row maps c to an integral of F(u, 0) over the segment. The number of columns
            sets the degree.
        estimates: Each row maps the samples to the value that extrapolation gives that integral.
    """
    # Write each coefficient as its prior deviation times a standard normal variable. The conditions
    # are linear in those variables, so the posterior mean is the solution of least norm.
    degree = integrals.shape[1] - 1
    prior_std = _RATE ** np.arange(degree + 1.0)
    basis = chebvander(2 * sites.fraction - 1, degree) * prior_std

    # One row for each sample. The columns are the c_a, then the c_ab of each error series.
    g = np.where(sites.starts_exact, _RATE * sites.fraction, 1)
    weighted_x = (_ERROR_WEIGHT * _RATE) ** 2 * sites.x
    blocks = [basis]
    for label in np.unique(sites.error_series):
        for b in range(1, degree // 2 + 1):
            factor = (sites.error_series == label) * g * weighted_x**b
            blocks.append(basis[:, : degree + 1 - 2 * b] * factor[:, None])
    sample_rows = np.hstack(blocks)

    # One row for F(0, 0) = 0, and one for each integral. These rows involve only the c_a.
    exact_rows = np.vstack([chebvander(-1.0, degree), integrals]) * prior_std
    exact_rows = np.pad(exact_rows, ((0, 0), (0, sample_rows.shape[1] - degree - 1)))

    inverse = np.linalg.pinv(np.vstack([sample_rows, exact_rows]), rcond=_SINGULAR_CUTOFF)
    right_hand_sides = np.vstack([np.eye(len(basis)), np.zeros(len(basis)), estimates])
    return prior_std[:, None] * inverse[: degree + 1] @ right_hand_sides
