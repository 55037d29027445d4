"""Symmetric matrices as vectors of their upper triangles, row by row.

E stands for the change of one entry: ones at (a, b) and (b, a), zeros elsewhere.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from distsens.numerics.backend.arrays import Array
from distsens.numerics.linalg import cholesky, log_diagonal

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
    factors = cholesky(matrices)
    usable = np.isfinite(factors).all(axis=(1, 2))
    factors[~usable] = np.eye(factors.shape[-1])
    return factors, np.where(usable, 2 * log_diagonal(factors), np.nan)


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
