"""The metric of the population's coordinates, and how draws improve it.

Standard coordinates s give the point

    centre + sds ∘ (m + bend ∘ (√(reach² + m²) − reach)),   where m = root · s.

A variance from n draws in d dimensions is believed only beyond (1 + √(d/n))², the edge that Marchenko and Pastur (1967)
found for pure noise.
"""

from dataclasses import replace

import numpy as np

from distsens.latent.whitening.lockstep import total
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.backend.vectorised import log

MOST_BEND = 0.7
LARGEST_DENSE_METRIC = 700
STIFFEST = 12.0  # the largest variance that a direction is given, over that with all others held


@pytree
class Metric:
    """The map from coordinates that are nearly standard normal to the population's point.

    A linear map is followed by a bend in each coordinate, which makes one of its tails longer than the other. The log
    of a variance that may be zero needs that: it has a long tail on one side, and a wall on the other.
    """

    centre: Array
    sds: Array
    root: Array | None  # of the correlations; None if there are too many
    bend: Array  # between −1 and 1
    reach: float = static(default=1.0)  # from the centre, within which the bend is made

    def point(self, standard: Array) -> tuple[Array, Array]:
        """The population's point, and the part of the log Jacobian that varies. The chains are on a last axis."""
        mixed = standard if self.root is None else self.root @ standard
        radius = xp.sqrt(self.reach**2 + mixed**2)
        bend = self.bend[:, None]
        point = self.centre[:, None] + self.sds[:, None] * (mixed + bend * (radius - self.reach))
        return point, total(log(1 + bend * mixed / radius))

    def unbent(self, points: np.ndarray) -> np.ndarray:
        shifted = (points - self.centre) / self.sds + self.bend * self.reach
        return (shifted - self.bend * np.sqrt(shifted**2 + self.reach**2 * (1 - self.bend**2))) / (1 - self.bend**2)

    def locate(self, points: np.ndarray) -> np.ndarray:
        mixed = self.unbent(points)
        return mixed if self.root is None else np.linalg.solve(self.root, mixed.T).T

    def in_points(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Gradients of the density of standard coordinates, as those of the density of the points."""
        mixed = self.unbent(points)
        radius = np.sqrt(self.reach**2 + mixed**2)
        stretch = 1 + self.bend * mixed / radius
        gradients = gradients if self.root is None else np.linalg.solve(self.root.T, gradients.T).T
        return (gradients - self.bend * self.reach**2 / radius**3 / stretch) / (self.sds * stretch)

    def in_standard(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the points, as one in standard coordinates at the centre."""
        return self.sds * gradient if self.root is None else (self.sds * gradient) @ self.root

    @property
    def log_volume(self) -> float:
        return np.log(self.sds).sum() + (0 if self.root is None else np.linalg.slogdet(self.root)[1])


def unit_metric(size: int) -> Metric:
    return Metric(np.zeros(size), np.ones(size), np.eye(size) if size <= LARGEST_DENSE_METRIC else None, np.zeros(size))


def refitted_metric(old: Metric, points: np.ndarray, gradients: np.ndarray) -> Metric:
    """Corrects the old metric by what the draws, as (chains, draws, coordinates), show beyond their noise."""
    chains, length, size = points.shape
    points, gradients = points.reshape(-1, size), gradients.reshape(-1, size)
    mixed = old.unbent(points) - old.unbent(points).mean(axis=0)
    jumps = np.diff(mixed.reshape(chains, length, size), axis=1)
    if not jumps.any():
        return old
    lagged = np.clip(1 - np.mean(jumps**2) / (2 * np.mean(mixed**2)), 0, 0.98)
    count = len(points) * (1 - lagged**2) / (1 + lagged**2)  # of effective draws, for a variance
    variances = _shrunk(mixed.var(axis=0), count / (count + 20))
    if old.root is None:
        root = None
        stretch = np.sqrt(np.minimum(variances, _widest(gradients)))
    else:
        scaled = np.sqrt(variances)[:, None] * old.root
        root = scaled @ _correction(
            np.linalg.solve(scaled, mixed.T).T, gradients @ np.linalg.solve(old.root, scaled), count
        )
        stretch = np.linalg.norm(root, axis=1)
        root = np.linalg.qr((root / stretch[:, None]).T).R.T
        root = root * np.sign(np.diag(root))

    low, middle, high = np.quantile(points, [0.05, 0.5, 0.95], axis=0)
    # A bend b puts these quantiles 1.645 ± 0.925 b from the middle. It is believed as far as it is beyond its noise.
    bend = 1.645 / 0.925 * (high + low - 2 * middle) / np.maximum(high - low, 1e-300)
    bend = np.clip(bend**3 / (bend**2 + 8 / count), -MOST_BEND, MOST_BEND)
    metric = Metric(np.where(np.abs(bend) > 0.1, middle, points.mean(axis=0)), old.sds * stretch, root, bend)
    for _ in range(3):  # the draws are to be as spread out under the new bend as they would be under the old
        metric = replace(metric, sds=metric.sds * stretch * _spread(metric, points) / _spread(old, points))
    return metric


def _correction(standard: np.ndarray, gradients: np.ndarray, count: float) -> np.ndarray:
    """A root of the covariance of draws that were meant to be standard normal."""
    values, vectors = np.linalg.eigh(standard.T @ standard / len(standard))
    # Eigenvalues of pure noise reach this far above their mean. Those beyond are real.
    noise = values.mean() * ((1 + np.sqrt(len(values) / count)) ** 2 - 1)
    variances = np.maximum(_shrunk(values, count / (count + 3 * len(values))), values - noise)
    return (vectors * np.sqrt(np.minimum(variances, _widest(gradients @ vectors)))) @ vectors.T


def _widest(gradients: np.ndarray) -> np.ndarray:
    return STIFFEST / np.maximum(gradients.var(axis=0), 1e-12)


def _spread(metric: Metric, points: np.ndarray) -> np.ndarray:
    return np.maximum(metric.unbent(points).std(axis=0), 1e-12)


def _shrunk(variances: np.ndarray, weight: float) -> np.ndarray:
    return weight * variances + (1 - weight) * np.median(np.maximum(variances, 0.3 * variances.mean()))
