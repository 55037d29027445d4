"""Priors on covariance matrices."""
