"""The inverse Gaussian prior, with density ∝ x^(−3/2) · exp(−scale / x − rate · x).

For a shape or a precision x it is level in x^(−1/2), which is a coefficient of variation or an sd, between two soft
ends. The `rate` keeps x finite where the data cannot.
"""

from typing import Any, Self

import numpy as np

from distsens.distributions.priors.elementwise import Elementwise
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree


@pytree
class InverseGaussian(Elementwise):
    scale: Array
    rate: Array
    dist = "inverse_gaussian"

    def log_pdf(self, x: Array) -> Array:
        return -1.5 * xp.log(x) - self.scale / x - self.rate * x - self._log_normaliser()

    def scores(self, x: np.ndarray) -> list[np.ndarray]:
        return [self._mean_inverse() - 1 / x, self._mean() - x]

    def information(self) -> list[list[Any]]:
        root = np.sqrt(self.scale * self.rate)
        return [[(1 + root) / (2 * self.scale**2), -1 / (2 * root)], [-1 / (2 * root), root / (2 * self.rate**2)]]

    def log_affinity(self, other: Self) -> np.ndarray:
        between = self.rebuilt((self.scale + other.scale) / 2, (self.rate + other.rate) / 2)
        return between._log_normaliser() - (self._log_normaliser() + other._log_normaliser()) / 2

    def divergence(self, other: Self) -> np.ndarray:
        linear = (other.scale - self.scale) * self._mean_inverse() + (other.rate - self.rate) * self._mean()
        return linear + other._log_normaliser() - self._log_normaliser()

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.wald(self._mean(), 2 * self.scale, size)

    @property
    def typical(self) -> Array:
        return self._mean()

    def _mean(self) -> Array:
        return np.sqrt(self.scale / self.rate)

    def _mean_inverse(self) -> Array:
        return 1 / self._mean() + 1 / (2 * self.scale)

    def _log_normaliser(self) -> Array:
        return xp.log(np.pi / self.scale) / 2 - 2 * xp.sqrt(self.scale * self.rate)
