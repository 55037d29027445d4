"""Gibbs chains, and their derivatives in the priors and the starting values."""
