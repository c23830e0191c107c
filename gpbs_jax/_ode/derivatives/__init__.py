"""Derivatives of a solve. `route.py` says which way they are taken, and is the place to start."""
