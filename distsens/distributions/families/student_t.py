"""The Student-t family."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from distsens.distributions.families.base import Linked, Observed, Sample, Working
from distsens.distributions.families.normal import Gaussian
from distsens.distributions.families.numerics.links import Tails, softplus
from distsens.distributions.families.numerics.tails import log_concave_tails
from distsens.numerics.arrays import Array, xp
from distsens.numerics.least_squares import pseudo_inverse, triangle
from distsens.numerics.noise import Draw
from distsens.numerics.vectorised import log1p


@dataclass(frozen=True)
class StudentT(Gaussian):
    """Errors are `sigma` times a Student-t with `df` degrees of freedom, 5 by default."""

    df: float = 5.0

    is_normal: ClassVar[bool] = False
    log_concave: ClassVar[bool] = False
    can_augment = True

    def working(self, sample: Sample) -> Working:
        """The response drawn in to a fit of least absolute residuals, so that an outlier sets no scale."""
        y, columns = sample.seen.y, sample.columns
        target, weights = y - sample.offset, np.ones(len(y))
        for _ in range(20):
            root = triangle((weights * np.sqrt(sample.weights))[:, None] * np.column_stack([columns, target]))
            residuals = target - columns @ (pseudo_inverse(root[:-1, :-1]) @ root[:-1, -1])
            typical = np.quantile(np.abs(residuals), 0.6) or np.abs(residuals).mean() or 1.0
            weights = np.maximum(np.abs(residuals) / typical, 1) ** -0.5
        return Working(y - residuals + np.clip(residuals, -4 * typical, 4 * typical))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return -(self.df + 1) / 2 * log1p(xp.exp(linked["precision"]) * (seen.y - eta) ** 2 / self.df)

    def constants(self, seen: Observed) -> np.ndarray:
        return np.full(seen.y.shape, -special.betaln(self.df / 2, 0.5) - np.log(self.df) / 2)

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        """The inverse sinh of t / √df has a log-concave density: a power of its cosh."""
        constant = self.df * np.log(2) - special.betaln(self.df / 2, 0.5)
        at = xp.arcsinh((seen.y - eta) * xp.exp(linked["precision"] / 2) / np.sqrt(self.df))
        return log_concave_tails(lambda x: constant - self.df * (softplus(2 * x) - x), at)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.exp(-linked["precision"]) * (self.df / (self.df - 2) if self.df > 2 else np.inf)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return eta + rng.standard_t(self.df, eta.shape) * np.exp(-linked["precision"] / 2)

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return special.stdtr(self.df, (seen.y - eta) * np.exp(linked["precision"] / 2))

    def augment(self, eta: Array, y: Array, precision: Array, draw: Draw) -> tuple[Array, Array | None]:
        """A Student-t is a scale mixture of normals."""
        return y, draw.gamma((self.df + 1) / 2, (self.df + precision * (y - eta) ** 2) / 2)
