"""What the threshold sampler proposes from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distsens.numerics import student_t
from distsens.numerics.mode.trust_region import Mode
from distsens.samplers.targets import Target


@dataclass(frozen=True)
class SparseNormal:
    """The published proposal: normal at the mode, its covariance `scale` times the inverse Hessian."""

    mode: Mode
    scale: float

    @property
    def log_peak(self) -> float:
        return (self.mode.factor.log_det - len(self.mode.point) * float(np.log(2 * np.pi * self.scale))) / 2

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points, and the log density at each."""
        normals = rng.standard_normal((count, len(self.mode.point)))
        points = self.mode.point + np.sqrt(self.scale) * self.mode.factor.correlate(normals)
        return points, self.log_peak - np.einsum("ij,ij->i", normals, normals) / 2


@dataclass(frozen=True)
class StudentT:
    mean: np.ndarray
    root: np.ndarray  # root root′ is the scale matrix; lower triangular
    df: float

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        return np.linalg.inv(self.root)

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return (points - self.mean) @ self._inverse_root.T

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Squared Mahalanobis distances."""
        whitened = self.whiten(points)
        return np.einsum("ij,ij->i", whitened, whitened)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        standard = student_t.log_density(self.distances(points), self.df, len(self.mean))
        return standard - np.log(np.diag(self.root)).sum()

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.mean + student_t.draw((count, len(self.mean)), self.df, rng) @ self.root.T


@dataclass(frozen=True)
class Mixture:
    shares: np.ndarray
    components: Sequence[StudentT]

    def component_log_densities(self, points: np.ndarray) -> np.ndarray:
        return np.log(self.shares)[:, None] + [component.log_density(points) for component in self.components]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.component_log_densities(points))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        counts = rng.multinomial(count, self.shares)
        parts = [component.draw(n, rng) for component, n in zip(self.components, counts, strict=True)]
        points = rng.permutation(np.concatenate(parts))  # rejection takes them in order
        return points, self.log_density(points)


@dataclass(frozen=True)
class Proposal:
    target: Target
    distribution: SparseNormal | Mixture
