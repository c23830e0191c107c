"""Bulirsch-Stoer extrapolation with a Gaussian process, for ODEs and integrals in JAX."""

from ._extrapolate import Estimate, extrapolate
from ._inspect import inspect_segment
from ._methods.matern import MaternGP
from ._methods.polynomial import Polynomial
from ._methods.power_series import PowerSeriesGP
from ._methods.rational import Rational
from ._quadrature.integrate import Integral, integrate
from ._ode.events import Event
from ._ode.solution import Solution
from ._ode.solve import solve, solve_second_order
from ._status import Status

__all__ = ["Estimate", "Integral", "MaternGP", "Polynomial", "PowerSeriesGP", "Rational", "Event", "Solution", "Status", "solve", "solve_second_order", "extrapolate", "inspect_segment", "integrate"]
