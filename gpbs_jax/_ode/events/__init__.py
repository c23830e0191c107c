"""Zeros of functions along the solution."""
