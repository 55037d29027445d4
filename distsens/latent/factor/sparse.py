"""The factor of effects that a sparse prior ties together, such as those of a map, for a batch of row weights.

The batch is one block-diagonal matrix, and so takes one sparse Cholesky factorisation.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from distsens.latent.factor.units import Factor
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.mode.sparse import ordered_root


@pytree
class Compressed:
    """A sparse matrix as plain arrays, which a model can hold."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int] = static()

    @classmethod
    def of(cls, matrix: sparse.sparray) -> Self:
        by_row = sparse.csr_array(matrix)
        return cls(by_row.data, by_row.indices, by_row.indptr, by_row.shape)

    @property
    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array(tuple(map(np.asarray, (self.data, self.indices, self.indptr))), self.shape)


@pytree
class SparsePrecision:
    """Z′ W Z + Σ multiple × structure, whose entries are linear in the rows' weights and in the multiples."""

    pattern: Compressed
    assembly: Compressed  # from the weights and the multiples to the entries

    @classmethod
    def of(cls, design: sparse.csr_array, structures: Sequence[sparse.csr_array]) -> Self:
        rows, size = design.shape
        pattern = pattern_of(design, structures).sorted_indices()
        keys = np.repeat(np.arange(size), np.diff(pattern.indptr)) * size + pattern.indices
        # Each row adds its weight times the product of every pair of its entries.
        counts = np.diff(design.indptr)
        row = np.repeat(np.arange(rows), counts**2)
        within = np.arange(len(row)) - np.repeat(np.cumsum(counts**2) - counts**2, counts**2)
        first, second = design.indptr[row] + np.divmod(within, counts[row])
        addends = [(design.indices[first], design.indices[second], row, design.data[first] * design.data[second])]
        for source, structure in enumerate(map(sparse.coo_array, structures), rows):
            structure.eliminate_zeros()
            addends.append((structure.row, structure.col, np.full(structure.nnz, source), structure.data))
        left, right, sources, values = map(np.concatenate, zip(*addends, strict=True))
        entries = np.searchsorted(keys, left.astype(np.int64) * size + right)
        assembly = sparse.csr_array((values, (entries, sources)), shape=(len(keys), rows + len(structures)))
        return cls(Compressed.of(pattern), Compressed.of(assembly))


class SparseFactor(Factor):
    """The weights and the multiples have a row for each point. Columns are (points, effects, columns)."""

    def __init__(self, precision: SparsePrecision, weights: np.ndarray, multiples: np.ndarray) -> None:
        pattern = precision.pattern.matrix
        entries = precision.assembly.matrix @ np.hstack([weights, multiples]).T
        points = np.arange(len(weights))[:, None]
        indptr = np.append(0, pattern.indptr[1:] + points * pattern.nnz)
        indices = (pattern.indices + points * pattern.shape[0]).ravel()
        self._root = ordered_root(sparse.csc_matrix((entries.T.ravel(), indices, indptr)))
        self._points = len(points)

    @property
    def log_dets(self) -> Array:
        return 2 * np.log(self._root.diagonal()).reshape(self._points, -1).sum(axis=1)

    def halfway(self, columns: Array) -> Array:
        return spsolve_triangular(self._root, columns.reshape(-1, columns.shape[-1])).reshape(columns.shape)

    def effects(self, halfway: Array) -> Array:
        stacked = halfway.reshape(-1, halfway.shape[-1])
        return spsolve_triangular(self._root.T, stacked, lower=False).reshape(halfway.shape)


def pattern_of(design: sparse.sparray, structures: Sequence[sparse.sparray]) -> sparse.csr_array:
    """A matrix that is not zero wherever the precision may not be."""
    return sparse.csr_array(sum((abs(structure) for structure in structures), abs(design).T @ abs(design)))
