"""Symmetric matrices as vectors of their upper triangles, row by row.

E stands for the change of one entry: ones at (a, b) and (b, a), zeros elsewhere.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg.lapack import dpotrf

from distsens.numerics.backend.arrays import Array

_triangle = cache(np.triu_indices)


def entry_names(prefix: str, terms: Sequence[str]) -> list[str]:
    return [f"{prefix}[{a},{b}]" for a, b in combinations_with_replacement(terms, 2)]


def pack(matrix: Array) -> Array:
    rows, columns = _triangle(matrix.shape[-1])
    return matrix[..., rows, columns]


def unpack(entries: Array) -> Array:
    return entries[..., _positions(entries.shape[-1])]


@cache
def _positions(count: int) -> np.ndarray:
    """Where each entry of the matrix is among so many packed ones."""
    size = int(np.sqrt(2 * count))
    position = np.zeros((size, size), dtype=int)
    position[_triangle(size)] = np.arange(count)
    return np.maximum(position, position.T)


def entry_traces(matrix: np.ndarray) -> np.ndarray:
    """tr(matrix E) for every entry."""
    return pack(matrix * (2 - np.eye(matrix.shape[-1])))


def entry_pair_traces(matrix: np.ndarray) -> np.ndarray:
    """tr(matrix E matrix E′) for every pair of entries."""
    a, b = np.triu_indices(len(matrix))
    copies = np.where(a == b, 1.0, 2.0)
    products = matrix[np.ix_(a, a)] * matrix[np.ix_(b, b)] + matrix[np.ix_(a, b)] * matrix[np.ix_(b, a)]
    return products * np.outer(copies, copies) / 2


def roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cholesky factors and log determinants. A matrix that is not positive definite gets the identity, and NaN."""
    with suppress(np.linalg.LinAlgError):  # nearly always they all are, and one call is far quicker
        if np.isfinite(factors := np.linalg.cholesky(matrices)).all():
            return factors, 2 * np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
    factors = np.zeros(matrices.shape)
    log_dets = np.full(len(matrices), np.nan)
    for position, matrix in enumerate(matrices):
        root, failure = dpotrf(matrix, lower=True)
        usable = not failure and np.isfinite(root).all()
        factors[position] = root if usable else np.eye(len(matrix))
        log_dets[position] = 2 * np.log(np.diag(root)).sum() if usable else np.nan
    return factors, log_dets


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of positive definite matrices, as accurate whatever the scales of their rows."""
    sd = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    scales = sd[..., :, None] * sd[..., None, :]
    return np.linalg.inv(matrix / scales) / scales


def clipped(matrices: np.ndarray, floor: Callable[[np.ndarray], Array] | None = None) -> np.ndarray:
    """Makes symmetric matrices positive semi-definite, by putting their negative eigenvalues at zero.

    With a `floor` they become definite: each eigenvalue is replaced by its size, and is at least floor(sizes).
    """
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 0) if floor is None else np.maximum(np.abs(values), floor(np.abs(values)))
    return (vectors * values[..., None, :]) @ vectors.mT
