"""Symmetric matrices of any sparsity pattern, factorised by CHOLMOD if it is installed and else by SciPy."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

Backend = Literal["cholmod", "scipy"]


def default_backend() -> Backend:
    return "cholmod" if find_spec("sksparse") else "scipy"


@dataclass(frozen=True)
class SparseFactor:
    """A Cholesky factor: root root′ = matrix[order][:, order]. It holds plain arrays, which actors can be sent."""

    root: sparse.csc_array
    order: np.ndarray

    @property
    def log_det(self) -> float:
        return float(2 * np.log(self.root.diagonal()).sum())

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self.correlate(spsolve_triangular(self.root, vector[self.order])[None])[0]

    def correlate(self, normals: np.ndarray) -> np.ndarray:
        draws = np.empty_like(normals)
        draws[:, self.order] = spsolve_triangular(self.root.T, normals.T, lower=False).T
        return draws


@dataclass(frozen=True)
class SparseMatrix:
    entries: sparse.csc_array
    order: np.ndarray
    backend: Backend

    def diagonal(self) -> np.ndarray:
        return self.entries.diagonal()

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.entries.data).all())

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self.entries @ vector

    def cholesky(self, shift: np.ndarray | float = 0.0) -> SparseFactor:
        """Factorises the matrix plus a diagonal `shift`. Raises LinAlgError unless that is positive definite."""
        shifted = self.entries + sparse.diags_array(shift + np.zeros(len(self.order)))
        return SparseFactor(
            ordered_root(sparse.csc_matrix(shifted[self.order][:, self.order]), self.backend), self.order
        )


class SparsePattern:
    """Which entries may be non-zero, coloured so that a few products with the matrix reveal them all."""

    def __init__(self, pattern: sparse.sparray | np.ndarray, backend: Backend | None = None) -> None:
        given = sparse.csr_array(pattern) != 0
        links = sparse.csr_array(given + given.T + sparse.eye_array(given.shape[0], dtype=bool), dtype=float)
        self.backend = backend or default_backend()
        dense = _dense_rows(links)
        rest = np.flatnonzero(~dense)
        among_rest = links[rest][:, rest]
        self.colours = np.empty(len(dense), dtype=int)
        self.colours[dense] = np.arange(dense.sum())
        self.colours[rest] = dense.sum() + _colour(among_rest @ among_rest)
        # Both back ends get this one order, so they give one factor and the same draws.
        self.order = elimination_order(links)
        self._rows, self._columns = links.nonzero()
        # A dense row mixes all the columns of a colour, so its entries are read from the mirror image.
        self._mirrored = dense[self._rows] & ~dense[self._columns]

    def assemble(self, product: Callable[[np.ndarray], np.ndarray]) -> SparseMatrix:
        probes = np.stack([product(1.0 * (self.colours == colour)) for colour in range(self.colours.max() + 1)])
        rows, columns = self._rows, self._columns
        values = np.where(self._mirrored, probes[self.colours[rows], columns], probes[self.colours[columns], rows])
        entries = sparse.csc_array((values, (rows, columns)), shape=(len(self.order),) * 2)
        return SparseMatrix(sparse.csc_array((entries + entries.T) / 2), self.order, self.backend)


def elimination_order(matrix: sparse.sparray) -> np.ndarray:
    """An order of the rows that keeps the Cholesky factor sparse. Dense rows come last."""
    links = sparse.csr_array(matrix != 0, dtype=float)
    dense = _dense_rows(links)
    rest = np.flatnonzero(~dense)
    return np.concatenate([rest[_fill_reducing_order(links[rest][:, rest])], np.flatnonzero(dense)])


def ordered_root(matrix: sparse.csc_matrix, backend: Backend | None = None) -> sparse.csc_array:
    """The Cholesky factor, with no reordering. Raises LinAlgError unless the matrix is positive definite."""
    return sparse.csc_array(
        _cholmod_root(matrix) if (backend or default_backend()) == "cholmod" else _superlu_root(matrix)
    )


def log_determinant(matrix: sparse.sparray) -> float:
    return SparseMatrix(sparse.csc_array(matrix), elimination_order(matrix), default_backend()).cholesky().log_det


def _dense_rows(links: sparse.csr_array) -> np.ndarray:
    """Marks the fullest rows, which each get a colour. Their number minimises a bound on the colours needed."""
    degrees = np.diff(links.indptr)
    fullest = np.argsort(-degrees, kind="stable")
    count = np.argmin(np.arange(len(degrees)) + degrees[fullest])
    return np.isin(np.arange(len(degrees)), fullest[:count])


def _colour(conflicts: sparse.csr_array) -> np.ndarray:
    """Colours the columns greedily, so that no two in conflict share a colour."""
    colours = np.full(conflicts.shape[0], -1)
    for column, others in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
        taken = set(colours[others].tolist())
        colours[column] = next(colour for colour in range(len(others)) if colour not in taken)
    return colours


def _fill_reducing_order(links: sparse.csr_array) -> np.ndarray:
    dominant = sparse.csc_matrix(links + sparse.diags_array(links.sum(axis=1)))
    factors = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(factors.perm_c)


def _cholmod_root(matrix: sparse.csc_matrix) -> sparse.csc_matrix:
    from sksparse import cholmod

    try:
        factor = cholmod.cholesky(matrix, ordering_method="natural")
        if np.all(factor.D() > 0):  # its simplicial method does not stop at a negative pivot
            return factor.L()
    except cholmod.CholmodNotPositiveDefiniteError:
        pass
    raise np.linalg.LinAlgError("not positive definite")


def _superlu_root(matrix: sparse.csc_matrix) -> sparse.csc_matrix:
    """SciPy has no sparse Cholesky. LU without pivoting is L D L′, and D tells whether it is definite."""
    try:
        factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        raise np.linalg.LinAlgError("singular") from None
    pivots = factors.U.diagonal()
    if not np.all(pivots > 0) or not np.array_equal(factors.perm_r, np.arange(len(pivots))):
        raise np.linalg.LinAlgError("not positive definite")
    return factors.L @ sparse.diags_array(np.sqrt(pivots))
