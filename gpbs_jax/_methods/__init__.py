"""Extrapolation methods: each turns the results I(h) of a base rule into an estimate of I(0).

- `base.py` defines the words (segment, level, substep) and the interfaces. Read it first.
- `power_series.py` is the default method, a Gaussian process (GP) on the rule's error series.
- `matern.py` is the method of Breen and Foley's paper, a GP with a Matern kernel.
- `tableau.py` holds classical polynomial and rational extrapolation.
- `mixture.py` serves `extrapolate` when a table is noisy or its order is unknown.
- `interpolant_prior.py` extends the power-series prior to the inside of a segment, for the
  interpolant (dense output).
"""
