"""Improper flat priors. Each is a limit of a conjugate prior, and has that prior's attributes."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.linalg import cholesky, log_diagonal


class Flat:
    """A flat prior has no hyperparameters, and so no sensitivities."""

    proper: ClassVar[bool] = False

    def hyperparameters(self) -> np.ndarray:
        return np.zeros(0)

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return []

    def positive(self) -> np.ndarray:
        return np.zeros(0, bool)

    def with_hyperparameters(self, vector: Array) -> Self:
        return self

    def score(self, draws: np.ndarray) -> np.ndarray:
        return np.zeros((len(draws), 0))

    def fisher(self) -> np.ndarray:
        return np.zeros((0, 0))

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        return {"dist": "flat"}


@pytree
class FlatVector(Flat):
    """Uniform on every coefficient."""

    shape: tuple[int, ...] = static()

    @property
    def mean(self) -> np.ndarray:
        return np.zeros(self.shape)

    typical = mean

    def log_density(self, value: Array) -> Array:
        return 0.0

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return np.zeros((len(rows), len(draws)))

    def whiten(self, columns: Array) -> Array:
        return 0 * columns


@pytree
class FlatLogScale(Flat):
    """A prior on a precision that is uniform on the log of the standard deviation."""

    shape: ClassVar[float] = 0.0
    rate: ClassVar[float] = 0.0

    def log_density(self, value: Array) -> Array:
        return -xp.log(value)

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return np.tile(-np.log(draws).reshape(len(draws), -1).sum(axis=1), (len(rows), 1))


@pytree
class FlatCovariance(Flat):
    """Density |Σ|^−1/2: for one term, uniform on its standard deviation."""

    size: int = static()

    @property
    def df(self) -> float:
        return -float(self.size)

    @property
    def scale(self) -> np.ndarray:
        return np.zeros((self.size, self.size))

    @property
    def tail(self) -> float:
        return 0.5 - self.size

    def log_density(self, value: Array) -> Array:
        return -log_diagonal(cholesky(value))

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return np.tile(-np.linalg.slogdet(draws)[1] / 2, (len(rows), 1))
