"""The normal prior, independent over entries, and the half-normal and log-normal."""

from typing import Any, Self

import numpy as np

from distsens.distributions.priors.elementwise import Elementwise, Half, Relative
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree

LOG_2PI = float(np.log(2 * np.pi))


@pytree
class Normal(Elementwise):
    mean: Array
    sd: Array
    dist, support, location = "normal", "real", "mean"

    def log_pdf(self, x: Array) -> Array:
        return -(((x - self.mean) / self.sd) ** 2) / 2 - (xp.log(self.sd) + LOG_2PI / 2)

    def whiten(self, columns: Array) -> Array:
        """Each column in units of the prior's spread."""
        return columns / self.sd[:, None]

    def scores(self, x: np.ndarray) -> list[np.ndarray]:
        z = (x - self.mean) / self.sd
        return [z / self.sd, (z**2 - 1) / self.sd]

    def information(self) -> list[list[Any]]:
        return [[1 / self.sd**2, 0], [0, 2 / self.sd**2]]

    def log_affinity(self, other: Self) -> np.ndarray:
        of_sds = np.log1p((self.sd - other.sd) ** 2 / (2 * self.sd * other.sd)) / 2
        return -of_sds - (self.mean - other.mean) ** 2 / (4 * (self.sd**2 + other.sd**2))

    def divergence(self, other: Self) -> np.ndarray:
        return np.log(other.sd / self.sd) + ((self.sd**2 + (self.mean - other.mean) ** 2) / other.sd**2 - 1) / 2

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.mean, self.sd, size)

    @property
    def typical(self) -> Array:
        return self.mean


@pytree
class HalfNormal(Half):
    scale: Array
    dist, free = "half_normal", (1,)

    def base(self) -> Normal:
        return Normal(0.0, self.scale)


@pytree
class LogNormal(Relative):
    meanlog: Array
    sdlog: Array
    dist, location, free = "log_normal", "meanlog", (0, 1)

    def base(self) -> Normal:
        return Normal(self.meanlog, self.sdlog)

    def to_base(self, x: Array) -> tuple[Array, Array]:
        logs = xp.log(x)
        return logs, -logs

    def from_base(self, x: np.ndarray) -> np.ndarray:
        return np.exp(x)
