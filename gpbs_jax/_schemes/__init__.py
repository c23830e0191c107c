"""Schemes: the ways to take one step of an ODE. `base.py` has the interface."""
