"""The power-series prior, extended from a segment's end to the whole of it.

The levels sample the field on a smooth surface F(s, x), where s = i / n is the share of the segment
and x = (coarsest n / n)^2. The field along the true solution is F(s, 0). With Chebyshev polynomials
T_a in 2s - 1,

    F(s, x) = sum_a c_a T_a + sum_{b>=1} sum_a c_ab T_a (w rho)^(2b) x^b,    c ~ N(0, rho^(2a)).

A rule's samples may lie on several sheets, which share the first sum and each have a second of
their own. On a sheet whose error starts from zero, the second has a further factor rho s.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial.chebyshev import chebvander

# rho and w. They are fixed, so the posterior mean is a fixed matrix; it hardly depends on them.
_RATE, _WIDTH = 0.2, 3.0
# Singular values below this share of the greatest only amplify rounding.
_CUTOFF = 1e-11


class Sites(NamedTuple):
    """Where the surface was sampled."""

    share: Float[np.ndarray, " m"]
    x: Float[np.ndarray, " m"]
    sheet: Int[np.ndarray, " m"]
    starts_exact: Bool[np.ndarray, " m"]


def posterior_mean(
    sites: Sites,
    integrals: Float[np.ndarray, "r degree+1"],
    estimates: Float[np.ndarray, "r m"],
) -> Float[np.ndarray, "degree+1 m"]:
    """The matrix from the samples to the series of F(s, 0), for a surface with F(0, 0) = 0.

    The posterior is also conditioned on some `integrals` of that series, which extrapolation has
    found as `estimates` times the samples.
    """
    degree = integrals.shape[1] - 1
    prior = _RATE ** np.arange(degree + 1.0)
    basis = chebvander(2 * sites.share - 1, degree) * prior
    growth = np.where(sites.starts_exact, _RATE * sites.share, 1)
    errors = [
        basis[:, : degree + 1 - 2 * b]
        * ((sites.sheet == sheet) * growth * ((_WIDTH * _RATE) ** 2 * sites.x) ** b)[:, None]
        for sheet in np.unique(sites.sheet)
        for b in range(1, degree // 2 + 1)
    ]
    features = np.hstack([basis, *errors])
    exact = np.vstack([chebvander(-1.0, degree), integrals]) * prior
    features = np.vstack([features, np.pad(exact, ((0, 0), (0, features.shape[1] - degree - 1)))])
    data = np.vstack([np.eye(len(basis)), np.zeros(len(basis)), estimates])
    return prior[:, None] * np.linalg.pinv(features, rcond=_CUTOFF)[: degree + 1] @ data
