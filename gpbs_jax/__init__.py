"""Bulirsch-Stoer extrapolation with a Gaussian process, for ODEs and integrals in JAX."""

from ._extrapolate import Estimate, extrapolate
from ._methods.matern import MaternGP
from ._methods.polynomial import Polynomial
from ._methods.power_series import PowerSeriesGP
from ._methods.rational import Rational
from ._status import Status

__all__ = ["Estimate", "MaternGP", "Polynomial", "PowerSeriesGP", "Rational", "Status", "extrapolate"]
