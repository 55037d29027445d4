"""Least squares by triangular factors, in which nothing is squared and so nothing cancels."""

import numpy as np

ROUNDING = 1e-10


def triangle(matrix: np.ndarray) -> np.ndarray:
    """The square R of a QR factorisation, its diagonal not negative so that the order of rows is lost."""
    size = matrix.shape[1]
    root = np.zeros((size, size))
    for start in range(0, len(matrix), 100_000):
        root = np.asarray(np.linalg.qr(np.vstack([root, matrix[start : start + 100_000]]), mode="r"))
    return root * np.where(np.diag(root) < 0, -1.0, 1.0)[:, None]


def pseudo_inverse(root: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, as accurate whatever the scales of the columns."""
    norms = np.linalg.norm(root, axis=0)
    norms[norms == 0] = 1
    return np.linalg.pinv(root / norms, rtol=ROUNDING / 100) / norms[:, None]
