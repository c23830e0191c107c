"""Methods: each turns the values I(h) of a base rule into a mean and a deviation at h = 0."""
