"""Block-arrow matrices: a small block for each unit on the diagonal, then dense rows that all units share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from distsens.numerics import small


@dataclass(frozen=True)
class ArrowFactor:
    """The Cholesky factor L of an arrow matrix. It is an arrow too, so its cost is linear in the units."""

    inverse_roots: np.ndarray  # of the unit blocks: (units, width, width)
    border: np.ndarray  # (units × width, shared)
    corner_root: np.ndarray

    @property
    def log_det(self) -> float:
        unit_part = np.log(np.diagonal(self.inverse_roots, axis1=1, axis2=2)).sum()
        return float(2 * (np.log(np.diag(self.corner_root)).sum() - unit_part))

    def solve(self, vector: np.ndarray) -> np.ndarray:
        if not len(self.border):
            return scipy.linalg.cho_solve((self.corner_root, True), vector, check_finite=False)
        by_unit, shared = np.split(vector, [len(self.border)])
        by_unit = np.einsum("uij,uj->ui", self.inverse_roots, by_unit.reshape(self.inverse_roots.shape[:2])).ravel()
        shared = scipy.linalg.solve_triangular(self.corner_root, shared - by_unit @ self.border, lower=True)
        return self.correlate(np.concatenate([by_unit, shared])[None])[0]

    def correlate(self, normals: np.ndarray) -> np.ndarray:
        """L′⁻¹ times each row: standard normals become draws whose precision is the matrix."""
        by_unit, shared = np.split(normals, [len(self.border)], axis=1)
        shared = scipy.linalg.solve_triangular(self.corner_root, shared.T, lower=True, trans="T").T
        by_unit = (by_unit - shared @ self.border.T).reshape(len(normals), *self.inverse_roots.shape[:2])
        by_unit = np.einsum("uji,nuj->nui", self.inverse_roots, by_unit)
        return np.hstack([by_unit.reshape(len(normals), len(self.border)), shared])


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
        by_unit, shared = np.split(vector, [len(self.border)])
        within = np.einsum("uij,uj->ui", self.blocks, by_unit.reshape(self.blocks.shape[:2])).ravel()
        return np.concatenate([within + self.border @ shared, by_unit @ self.border + self.corner @ shared])

    def cholesky(self, shift: np.ndarray | float = 0.0) -> ArrowFactor:
        """Factorises the matrix plus a diagonal `shift`. Raises LinAlgError unless that is positive definite."""
        units, width, _ = self.blocks.shape
        size = len(self.corner)
        if not units:
            return ArrowFactor(self.blocks, self.border, np.linalg.cholesky(self.corner + shift * np.eye(size)))
        by_unit, shared = np.split(np.broadcast_to(shift, units * width + size), [units * width])
        blocks = np.moveaxis(self.blocks + by_unit.reshape(units, width, 1) * np.eye(width), 0, -1)
        rows = small.cholesky(blocks).solve(small.identity(width))
        if np.isnan(rows).any():
            raise np.linalg.LinAlgError("not positive definite")
        inverse_roots = np.moveaxis(np.reshape(rows, blocks.shape), -1, 0).copy()
        border = (inverse_roots @ self.border.reshape(units, width, size)).reshape(units * width, size)
        corner_root = np.linalg.cholesky(self.corner + np.diag(shared) - border.T @ border)
        return ArrowFactor(inverse_roots, border, corner_root)


@dataclass(frozen=True)
class ArrowPattern:
    """The layout of an arrow: effects unit by unit, then the shared parameters. With no units it is dense."""

    units: int
    width: int
    shared: int

    def assemble(self, product: Callable[[np.ndarray], np.ndarray]) -> ArrowMatrix:
        """Recovers the matrix from its products with width + shared vectors.

        No entry links two units, so one product gives the same column of every unit's block.
        """
        effects = self.units * self.width
        colours = np.concatenate([np.tile(np.arange(self.width), self.units), self.width + np.arange(self.shared)])
        columns = np.column_stack([product(1.0 * (colours == colour)) for colour in range(self.width + self.shared)])
        blocks = columns[:effects, : self.width].reshape(self.units, self.width, self.width)
        corner = columns[effects:, self.width :]
        return ArrowMatrix((blocks + blocks.mT) / 2, columns[:effects, self.width :], (corner + corner.T) / 2)
