"""A few equally weighted points that stand for a distribution, in the mean of a function that is nearly quadratic.

The rows of a Hadamard matrix, without its constant column, have mean zero and the identity for their covariance.
With their negatives they also have no third moments. See Stroud (1971), Approximate Calculation of Multiple Integrals.
"""

import numpy as np
import scipy.linalg


def standard_points(size: int) -> np.ndarray:
    """Between size + 1 and 2 · size points of ±1, which match the first two moments of standard normals."""
    return 1.0 * scipy.linalg.hadamard(2 ** size.bit_length())[:, 1 : size + 1]


def moves_like(draws: np.ndarray) -> np.ndarray:
    """Added to the draws' mean and taken from it, these give points with the draws' covariance and with no skew."""
    return standard_points(draws.shape[1]) @ np.linalg.qr(draws - draws.mean(axis=0), mode="r") / np.sqrt(len(draws))
