"""Finds and names columns that are combinations of earlier ones."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from distsens.errors import listed, quoted

TOLERANCE = 1e-10
MOST_NAMED = 5


def describe_collinear(matrix: np.ndarray, terms: Sequence[str]) -> str:
    """Empty when the columns are independent. The triangle of a QR factorisation serves as the matrix."""
    norms = np.linalg.norm(matrix, axis=0)
    columns = matrix / np.where(norms > 0, norms, 1)
    basis = np.zeros((len(matrix), 0))
    kept: list[int] = []
    found: list[str] = []
    for position, column in enumerate(columns.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # twice is enough to stay orthogonal
        if np.linalg.norm(rest) > TOLERANCE:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(position)
        elif norms[position] == 0:
            found.append(f"{quoted(terms[position])} is zero in every row")
        else:
            weights = scipy.linalg.solve_triangular(basis.T @ columns[:, kept], basis.T @ column)
            others = [terms[other] for other, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-7]
            found.append(f"{quoted(terms[position])} is collinear with {listed(others)}")
    return "; ".join(found[:MOST_NAMED]) + (f"; and {len(found) - MOST_NAMED} more" if len(found) > MOST_NAMED else "")
