"""Bulirsch-Stoer extrapolation with a Gaussian process, for ODEs and integrals in JAX."""

from ._methods.power_series import PowerSeriesGP
from ._status import Status

__all__ = ["PowerSeriesGP", "Status"]
