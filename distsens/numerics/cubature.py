"""A few equally weighted points that stand for a distribution, in the mean of a function that is nearly quadratic.

The rows of a Hadamard matrix, without its constant column, have mean zero and the identity for their covariance.
With their negatives they also have no third moments. See Stroud (1971), Approximate Calculation of Multiple Integrals.
"""

import numpy as np
import scipy.linalg


def standard_points(size: int) -> np.ndarray:
    """Between size + 1 and 2 · size points of ±1, which match the first two moments of standard normals."""
    return 1.0 * scipy.linalg.hadamard(2 ** size.bit_length())[:, 1 : size + 1]


def points_like(draws: np.ndarray) -> np.ndarray:
    """Points with the mean and the covariance of the draws, and with no skew."""
    mean = draws.mean(axis=0)
    moves = standard_points(len(mean)) @ np.linalg.qr(draws - mean, mode="r") / np.sqrt(len(draws))
    return mean + np.vstack([moves, -moves])
