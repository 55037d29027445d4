"""The Student-t families, whose degrees of freedom are estimated or given."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from distsens.distributions.families.base import PRECISION, Linked, Observed, Parameter, Sample, Working
from distsens.distributions.families.normal import Gaussian
from distsens.distributions.families.numerics.links import Tails, softplus
from distsens.distributions.families.numerics.tails import log_concave_tails
from distsens.distributions.parameters import Scalar
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.vectorised import log, log1p, log_gamma
from distsens.numerics.least_squares import pseudo_inverse, triangle
from distsens.numerics.noise import Draw

# The prior is that of Juárez and Steel (2010), which brms has too.
DF = Parameter(Scalar("df", "positive"), lambda _: 8.0, lambda _: {"dist": "gamma", "shape": 2.0, "rate": 0.1})


class Student(Gaussian):
    """Errors are `sigma` times a Student-t, whose degrees of freedom are the parameter `df`."""

    parameters: ClassVar[tuple[Parameter, ...]] = (PRECISION, DF)
    is_normal: ClassVar[bool] = False
    log_concave: ClassVar[bool] = False

    def degrees(self, linked: Linked) -> Array:
        return xp.exp(linked["df"])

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
        df = self.degrees(linked)
        return -(df + 1) / 2 * log1p(xp.exp(linked["precision"]) * (seen.y - eta) ** 2 / df)

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        df = self.degrees(linked)
        return (linked["precision"] - log(df)) / 2 - _log_beta(df)

    def constants(self, seen: Observed) -> np.ndarray:
        return np.zeros(seen.y.shape)

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        """The inverse sinh of t / √df has a log-concave density: a power of its cosh."""
        df = self.degrees(linked)
        constant = df * np.log(2) - _log_beta(df)
        t = (seen.y - eta) * xp.exp(linked["precision"] / 2)
        return log_concave_tails(
            lambda x: constant - df * (softplus(2 * x) - x),
            xp.arcsinh(t / xp.sqrt(df)),
            lambda: Tails(special.stdtr(df, t), special.stdtr(df, -t)),
        )

    def stein_kernel(self, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        df = self.degrees(linked)
        return df * xp.exp(-linked["precision"]) / (df - 1), 1 / (df - 1)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        df = self.degrees(linked)
        return xp.exp(-linked["precision"]) * xp.where(df > 2, df / xp.maximum(df - 2, 1e-16), np.inf)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return eta + rng.standard_t(self.degrees(linked), eta.shape) * np.exp(-linked["precision"] / 2)

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return special.stdtr(self.degrees(linked), (seen.y - eta) * np.exp(linked["precision"] / 2))


@dataclass(frozen=True)
class StudentT(Student):
    """Its degrees of freedom are given, and are 5 by default."""

    df: float = 5.0

    parameters = (PRECISION,)
    can_augment = True

    def degrees(self, linked: Linked) -> Array:
        return self.df

    def augment(self, eta: Array, y: Array, precision: Array, draw: Draw) -> tuple[Array, Array | None]:
        """A Student-t is a scale mixture of normals."""
        return y, draw.gamma((self.df + 1) / 2, (self.df + precision * (y - eta) ** 2) / 2)


def _log_beta(df: Array) -> Array:
    """log B(df / 2, 1 / 2). For a huge df the difference of log gammas would lose its digits, and a series serves."""
    half = df / 2
    series = 1 / (8 * half) - log(half) / 2
    return np.log(np.pi) / 2 + xp.where(half > 1e4, series, log_gamma(half) - log_gamma(half + 0.5))
