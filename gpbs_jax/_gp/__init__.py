"""Gaussian-process algebra: priors, likelihoods and posteriors on a table of values."""
