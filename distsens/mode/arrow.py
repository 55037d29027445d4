"""Block-arrow matrices: a small block for each unit on the diagonal, then dense rows that all units share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg


@dataclass(frozen=True)
class ArrowFactor:
    """L with L L′ = matrix. It has the arrow's own pattern, so it costs time and memory linear in the units."""

    inverse_roots: np.ndarray  # of the unit blocks: (units, width, width)
    border: np.ndarray  # (units × width, shared)
    corner_root: np.ndarray

    @property
    def log_det(self) -> float:
        unit_part = np.log(np.diagonal(self.inverse_roots, axis1=1, axis2=2)).sum()
        return float(2 * (np.log(np.diag(self.corner_root)).sum() - unit_part))

    def solve(self, vector: np.ndarray) -> np.ndarray:
        own, shared = np.split(vector, [len(self.border)])
        own = np.einsum("uij,uj->ui", self.inverse_roots, own.reshape(self.inverse_roots.shape[:2])).ravel()
        shared = scipy.linalg.solve_triangular(self.corner_root, shared - own @ self.border, lower=True)
        return self.correlate(np.concatenate([own, shared])[None])[0]

    def correlate(self, normals: np.ndarray) -> np.ndarray:
        """L′⁻¹ times each row: standard normals become draws whose precision is the matrix."""
        own, shared = np.split(normals, [len(self.border)], axis=1)
        shared = scipy.linalg.solve_triangular(self.corner_root, shared.T, lower=True, trans="T").T
        own = (own - shared @ self.border.T).reshape(len(normals), *self.inverse_roots.shape[:2])
        own = np.einsum("uji,nuj->nui", self.inverse_roots, own)
        return np.hstack([own.reshape(len(normals), len(self.border)), shared])


@dataclass(frozen=True)
class ArrowMatrix:
    blocks: np.ndarray  # (units, width, width)
    border: np.ndarray  # (units × width, shared)
    corner: np.ndarray  # (shared, shared)

    def diagonal(self) -> np.ndarray:
        return np.concatenate([np.diagonal(self.blocks, axis1=1, axis2=2).ravel(), np.diag(self.corner)])

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.blocks, self.border, self.corner))

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        own, shared = np.split(vector, [len(self.border)])
        within = np.einsum("uij,uj->ui", self.blocks, own.reshape(self.blocks.shape[:2])).ravel()
        return np.concatenate([within + self.border @ shared, own @ self.border + self.corner @ shared])

    def cholesky(self, shift: np.ndarray | float = 0.0) -> ArrowFactor:
        """Of the matrix plus a diagonal. Raises LinAlgError unless that is positive definite."""
        units, width, _ = self.blocks.shape
        size = len(self.corner)
        own, shared = np.split(np.broadcast_to(shift, units * width + size), [units * width])
        inverse_roots = np.linalg.inv(np.linalg.cholesky(self.blocks + own.reshape(units, width, 1) * np.eye(width)))
        border = (inverse_roots @ self.border.reshape(units, width, size)).reshape(units * width, size)
        corner_root = np.linalg.cholesky(self.corner + np.diag(shared) - border.T @ border)
        return ArrowFactor(inverse_roots, border, corner_root)


@dataclass(frozen=True)
class ArrowPattern:
    """Unit effects first, unit by unit, then the shared parameters. With no units, a dense matrix."""

    units: int
    width: int
    shared: int

    def assemble(self, product: Callable[[np.ndarray], np.ndarray]) -> ArrowMatrix:
        """From width + shared products with the matrix: units do not meet, so one probe serves them all."""
        own = self.units * self.width
        colours = np.concatenate([np.tile(np.arange(self.width), self.units), self.width + np.arange(self.shared)])
        columns = np.column_stack([product(1.0 * (colours == colour)) for colour in range(self.width + self.shared)])
        blocks = columns[:own, : self.width].reshape(self.units, self.width, self.width)
        corner = columns[own:, self.width :]
        return ArrowMatrix((blocks + blocks.mT) / 2, columns[:own, self.width :], (corner + corner.T) / 2)
