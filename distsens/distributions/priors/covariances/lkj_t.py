"""The default prior of a covariance of several terms: uniform correlations, and a half-t prior on each sd.

The sd of term j is half-t with `df` degrees of freedom and the scale √(scale[j, j] / df), as under a matrix-F prior on
one term. It is an LKJ prior with eta = 1, whose hyperparameters have the names that the Wishart families give theirs.
Unlike those families it lets any one sd reach zero, and `models/conjugate.py` still has a Gibbs step for it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from distsens.distributions.priors.base import AlreadyStandard
from distsens.distributions.priors.centred import centring_table
from distsens.distributions.priors.covariances.lkj import LKJ, Correlations
from distsens.distributions.priors.student_t import HalfStudentT
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree


@pytree
class LKJT(AlreadyStandard):
    df: Array
    scales: Array  # the diagonal of the scale matrix
    centring: Array  # as that of `LKJ`
    dist: ClassVar[str] = "lkj_t"
    proper: ClassVar[bool] = True

    @property
    def lkj(self) -> LKJ:
        sds = HalfStudentT(self.df * np.ones(len(self.scales)), xp.sqrt(self.scales / self.df))
        return LKJ(Correlations(1.0, len(self.scales)), sds, self.centring)

    @property
    def typical(self) -> Array:
        """A small covariance that it finds likely. Searches start there, to find a mode with little variation."""
        return self.lkj.typical / 25

    @property
    def tail(self) -> float:
        """The order from which the moments of a variance are infinite."""
        return self.df / 2

    def log_density(self, value: Array) -> Array:
        return self.lkj.log_density(value)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.lkj.draw(size, rng)

    def hyperparameters(self) -> np.ndarray:
        return np.append(self.df, self.scales)

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return ["df", *(f"scale[{term},{term}]" for term in terms)]

    def positive(self) -> np.ndarray:
        return np.ones(1 + len(self.scales), bool)

    def with_hyperparameters(self, vector: Array) -> Self:
        return replace(self, df=vector[0], scales=vector[1:])

    def score(self, draws: np.ndarray) -> np.ndarray:
        return self.lkj.score(draws) @ self._jacobian()

    def fisher(self) -> np.ndarray:
        return self._jacobian().T @ self.lkj.fisher() @ self._jacobian()

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return self.lkj.log_densities(_lkj_rows(rows), draws)

    def log_affinities(self, rows: np.ndarray) -> np.ndarray:
        return self.lkj.log_affinities(_lkj_rows(rows))

    def divergences(self, rows: np.ndarray) -> np.ndarray:
        return self.lkj.divergences(_lkj_rows(rows))

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        is_spherical = np.all(self.scales == self.scales[0])
        scale = float(self.scales[0]) if is_spherical else np.diag(self.scales).tolist()
        return {"dist": self.dist, "df": float(self.df), "scale": scale} | centring_table(self.centring, terms)

    def _jacobian(self) -> np.ndarray:
        """The derivatives of the LKJ prior's hyperparameters in this one's."""
        size, sds = len(self.scales), np.sqrt(self.scales / self.df)
        jacobian = np.zeros((1 + 2 * size, 1 + size))
        jacobian[1:, 0] = np.append(np.ones(size), -sds / (2 * self.df))
        jacobian[1 + size :, 1:] = np.diag(sds / (2 * self.scales))
        return jacobian


@np.errstate(invalid="ignore", divide="ignore")
def _lkj_rows(rows: np.ndarray) -> np.ndarray:
    df, scales = rows[:, :1], rows[:, 1:]
    return np.hstack([np.ones_like(df), np.broadcast_to(df, scales.shape), np.sqrt(scales / df)])
