"""Bulirsch-Stoer extrapolation with a Gaussian process, for ODEs and integrals in JAX."""

from importlib import metadata as _metadata

from ._backend.map import map_ensemble
from ._extrapolate import Estimate, extrapolate
from ._inspect import inspect_segment
from ._methods.matern import MaternGP
from ._methods.power_series import PowerSeriesGP
from ._methods.tableau import Polynomial, Rational
from ._ode.events.event import Event
from ._ode.regularisation import LogHamiltonian
from ._ode.solution import Solution
from ._ode.solve import solve, solve_second_order
from ._quadrature.integrate import Integral, integrate
from ._schemes.tsit5 import Tsit5
from ._status import Status

__all__ = [
    "Estimate",
    "Event",
    "Integral",
    "LogHamiltonian",
    "MaternGP",
    "Polynomial",
    "PowerSeriesGP",
    "Rational",
    "Solution",
    "Status",
    "Tsit5",
    "extrapolate",
    "inspect_segment",
    "integrate",
    "map_ensemble",
    "solve",
    "solve_second_order",
]

try:
    __version__ = _metadata.version("gpbs_jax")
except _metadata.PackageNotFoundError:
    __version__ = "0+uninstalled"
