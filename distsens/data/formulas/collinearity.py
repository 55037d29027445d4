"""Finds and names columns that are combinations of earlier ones."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from distsens.errors import listed, quoted

TOLERANCE = 1e-10
MOST_NAMED = 5


def dependent_columns(matrix: np.ndarray) -> dict[int, np.ndarray]:
    """For each column that the earlier ones span, by its position, the weight of every column in it.

    The triangle of a QR factorisation serves as the matrix.
    """
    norms = np.linalg.norm(matrix, axis=0)
    lengths = np.where(norms > 0, norms, 1)
    columns = matrix / lengths
    basis = np.zeros((len(matrix), 0))
    kept: list[int] = []
    found: dict[int, np.ndarray] = {}
    for position, column in enumerate(columns.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # twice is enough to stay orthogonal
        if np.linalg.norm(rest) > TOLERANCE:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(position)
            continue
        weights = np.zeros(len(norms))
        if norms[position] > 0:
            weights[kept] = scipy.linalg.solve_triangular(basis.T @ columns[:, kept], basis.T @ column)
        found[position] = np.where(np.abs(weights) > 1e-7, weights, 0) * norms[position] / lengths
    return found


def describe_collinear(matrix: np.ndarray, terms: Sequence[str]) -> str:
    """Empty when the columns are independent."""
    found = [
        f"{quoted(terms[position])} is collinear with {listed(np.compress(weights != 0, terms).tolist())}"
        if weights.any()
        else f"{quoted(terms[position])} is zero in every row"
        for position, weights in dependent_columns(matrix).items()
    ]
    return "; ".join(found[:MOST_NAMED]) + (f"; and {len(found) - MOST_NAMED} more" if len(found) > MOST_NAMED else "")
