"""Ways to take one step. The march reaches them only through `base.py`."""
