"""Adaptive quadrature: trapezoid rules on shared samples, extrapolated and halved."""
