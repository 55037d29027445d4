"""The beta prior, with density ∝ x^(a − 1) (1 − x)^(b − 1)."""

from typing import Any, Self

import numpy as np
from scipy.special import betaln, digamma, polygamma

from distsens.distributions.priors.elementwise import Elementwise
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree


@pytree
class Beta(Elementwise):
    a: Array
    b: Array
    dist, support = "beta", "unit_interval"

    def log_pdf(self, x: Array) -> Array:
        constant = xp.special.gammaln(self.a + self.b) - xp.special.gammaln(self.a) - xp.special.gammaln(self.b)
        return constant + (self.a - 1) * xp.log(x) + (self.b - 1) * xp.log1p(-x)

    def scores(self, x: np.ndarray) -> list[np.ndarray]:
        total = digamma(self.a + self.b)
        return [np.log(x) - digamma(self.a) + total, np.log1p(-x) - digamma(self.b) + total]

    def information(self) -> list[list[Any]]:
        total = polygamma(1, self.a + self.b)
        return [[polygamma(1, self.a) - total, -total], [-total, polygamma(1, self.b) - total]]

    def log_affinity(self, other: Self) -> np.ndarray:
        between = betaln((self.a + other.a) / 2, (self.b + other.b) / 2)
        return between - (betaln(self.a, self.b) + betaln(other.a, other.b)) / 2

    def divergence(self, other: Self) -> np.ndarray:
        total = digamma(self.a + self.b)
        of_logs = (self.a - other.a) * (digamma(self.a) - total) + (self.b - other.b) * (digamma(self.b) - total)
        return of_logs + betaln(other.a, other.b) - betaln(self.a, self.b)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.beta(self.a, self.b, size)

    @property
    def typical(self) -> Array:
        return self.a / (self.a + self.b)
