"""The weighted products Z′ W Z of a regression's columns. Every elimination of several terms starts from them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class TermRows(NamedTuple):
    """How one term enters the rows."""

    codes: np.ndarray  # each row's unit
    varying: Any  # (rows, columns), dense or sparse
    units: int
    basis: np.ndarray | None = None  # for a tied term, from independent units to its own

    def matrix(self) -> sparse.csr_array:
        """The matrix from the term's effects, unit by unit, to the rows."""
        entries = sparse.csr_array(self.varying)
        rows, width = entries.shape
        indices = entries.indices + np.repeat(self.codes * width, np.diff(entries.indptr))
        return sparse.csr_array((entries.data, indices, entries.indptr), (rows, self.units * width))


class WeightedRows:
    """Each method gives products that have a row for each effect of the first term that it is given.

    The weights are a sparse matrix over the rows. It may tie rows that are in the same units, as those of a choice are.
    """

    def __init__(self, matrices: Sequence[sparse.csr_array], weights: sparse.sparray) -> None:
        self._matrices = matrices
        self._weights = weights

    def with_columns(self, term: int, columns: Any) -> np.ndarray:
        """With the `varying` columns of this term, or of one that it is nested in, these are each unit's own block."""
        return dense(self._matrices[term].T @ (self._weights @ columns))

    def with_term(self, term: int, other: int) -> sparse.csr_array:
        return sparse.csr_array(self._matrices[term].T @ (self._weights @ self._matrices[other]))


def tied_basis(basis: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rotates a basis in which the prior leaves units independent, so that the rows do too.

    Takes the rows' information on each unit's one effect, and also returns that along each new column.
    """
    values, vectors = np.linalg.eigh((basis.T * information) @ basis)
    return basis @ vectors, np.maximum(values, 0)


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
