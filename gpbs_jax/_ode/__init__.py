"""The ODE solvers. Read `solve.py`, `build.py`, `trajectory.py` and `loop.py`, in that order."""
