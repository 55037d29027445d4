"""The multivariate Student-t distribution with an identity scale, from which the proposals are made.

A draw is z √(ν/w), with z standard normal in d dimensions and w chi-squared with ν degrees of freedom. At a squared
distance r² from zero the density is

    Γ((ν + d)/2) / (Γ(ν/2) (νπ)^(d/2)) × (1 + r²/ν)^(−(ν + d)/2).

See Kotz and Nadarajah (2004), Multivariate t Distributions and Their Applications.
"""

import math

import numpy as np

from distsens.numerics.backend.arrays import Array, xp


def log_density(squared_distances: Array, df: float, dimensions: int) -> Array:
    """The log density at a batch of points, in NumPy or in a kernel."""
    power = (df + dimensions) / 2
    constant = math.lgamma(power) - math.lgamma(df / 2) - dimensions / 2 * math.log(df * math.pi)
    return constant - power * xp.log1p(squared_distances / df)


def draw(shape: tuple[int, ...], df: float, rng: np.random.Generator, axis: int = -1) -> np.ndarray:
    """A batch of points, whose dimensions lie along `axis`."""
    batch = list(shape)
    batch[axis] = 1
    return np.sqrt(df / rng.chisquare(df, batch)) * rng.standard_normal(shape)
