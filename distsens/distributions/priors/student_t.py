"""Student-t and Cauchy priors, and their halves. Their distances have no closed form, and are integrated."""

from typing import Any, Self

import numpy as np
from scipy.special import digamma, polygamma

from distsens.distributions.priors.elementwise import Elementwise, Half, Relative
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree

# A double-exponential rule, which reaches far enough for the heaviest tail.
_STEPS = np.linspace(-5, 5, 321)
NODES = np.sinh(np.pi / 2 * np.sinh(_STEPS))
LOG_WIDTHS = np.log(np.hypot(1, NODES) * np.cosh(_STEPS))


@pytree
class StudentT(Elementwise):
    df: Array
    mean: Array
    scale: Array
    dist, support, location = "student_t", "real", "mean"

    def log_pdf(self, x: Array) -> Array:
        constant = xp.special.gammaln((self.df + 1) / 2) - xp.special.gammaln(self.df / 2) - xp.log(np.pi * self.df) / 2
        return (
            constant - xp.log(self.scale) - (self.df + 1) / 2 * xp.log1p(((x - self.mean) / self.scale) ** 2 / self.df)
        )

    def scores(self, x: np.ndarray) -> list[np.ndarray]:
        df, z = self.df, (x - self.mean) / self.scale
        pull = (df + 1) * z / (df + z**2)
        in_df = digamma((df + 1) / 2) - digamma(df / 2) + (pull * z - 1) / df - np.log1p(z**2 / df)
        return [in_df / 2, pull / self.scale, (pull * z - 1) / self.scale]

    def information(self) -> list[list[Any]]:
        df, scale = self.df, self.scale
        in_df = (polygamma(1, df / 2) - polygamma(1, (df + 1) / 2)) / 4 - (df + 5) / (2 * df * (df + 1) * (df + 3))
        mixed, common = -2 / ((df + 1) * (df + 3) * scale), 1 / ((df + 3) * scale**2)
        return [[in_df, 0, mixed], [0, (df + 1) * common, 0], [mixed, 0, 2 * df * common]]

    def log_affinity(self, other: Self) -> np.ndarray:
        # Over the two priors' mixture, the affinity is the mean of sech(half their log ratio), which is bounded.
        both = self._mean_of_log_ratio(other, _sech_deficit) + other._mean_of_log_ratio(self, _sech_deficit)
        return np.log1p(-both / 2)

    def divergence(self, other: Self) -> np.ndarray:
        return self._mean_of_log_ratio(other, lambda ratio: ratio)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.mean + self.scale * rng.standard_t(self.df, size)

    @property
    def typical(self) -> Array:
        return self.mean

    @property
    def tail(self) -> Array:
        return self.df

    def _mean_of_log_ratio(self, other: Self, function: Any) -> np.ndarray:
        x = self.mean + self.scale * NODES[:, None, None]
        log_density = self.log_pdf(x)
        weights = np.exp(log_density + LOG_WIDTHS[:, None, None])
        return np.sum(weights * function(log_density - other.log_pdf(x)), axis=0) / weights.sum(axis=0)


def _sech_deficit(log_ratio: np.ndarray) -> np.ndarray:
    return np.tanh(log_ratio / 2) * np.tanh(log_ratio / 4)


@pytree
class Cauchy(Relative):
    mean: Array
    scale: Array
    dist, support, location, free = "cauchy", "real", "mean", (1, 2)

    def base(self) -> StudentT:
        return StudentT(1.0, self.mean, self.scale)


@pytree
class HalfStudentT(Half):
    df: Array
    scale: Array
    dist, free = "half_student_t", (0, 2)

    def base(self) -> StudentT:
        return StudentT(self.df, 0.0, self.scale)


@pytree
class HalfCauchy(Half):
    scale: Array
    dist, free = "half_cauchy", (2,)

    def base(self) -> StudentT:
        return StudentT(1.0, 0.0, self.scale)
