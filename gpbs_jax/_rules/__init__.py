"""Base rules: each gives I(h) on one segment, with an error series in even powers of h."""
