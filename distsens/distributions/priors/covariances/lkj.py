"""A prior on a covariance that is LKJ on its correlations, with density ∝ |R|^(eta − 1), and another on each sd."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.linalg
from scipy.special import digamma, polygamma

from distsens.distributions.priors.base import AlreadyStandard
from distsens.distributions.priors.centred import centring_table, unit_inverse
from distsens.distributions.priors.covariances.wishart import standard_wisharts
from distsens.distributions.priors.elementwise import Elementwise
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.linalg import cholesky


@pytree
class Correlations(Elementwise):
    """The LKJ prior, as a function of one number: the log determinant of the correlations."""

    eta: Array
    size: int = static()
    dist = "lkj"

    @classmethod
    def keys(cls) -> list[str]:
        return ["eta"]

    def log_pdf(self, x: Array) -> Array:
        return (self.eta - 1) * x - self._log_normaliser()

    def scores(self, x: np.ndarray) -> list[np.ndarray]:
        return [x - self._mean()]

    def information(self) -> list[list[Any]]:
        return [[sum(count * (2 * polygamma(1, b) - 4 * polygamma(1, 2 * b)) for count, b in self._betas())]]

    def log_affinity(self, other: Self) -> np.ndarray:
        between = self.rebuilt((self.eta + other.eta) / 2)._log_normaliser()
        return between - (self._log_normaliser() + other._log_normaliser()) / 2

    def divergence(self, other: Self) -> np.ndarray:
        return (self.eta - other.eta) * self._mean() + other._log_normaliser() - self._log_normaliser()

    def _betas(self) -> list[tuple[int, Array]]:
        """(count, b) for each set of partial correlations, which are independent and Beta(b, b) on (−1, 1)."""
        return [(count, self.eta + (count - 1) / 2) for count in range(1, self.size)]

    def _log_normaliser(self) -> Array:
        gammaln = xp.special.gammaln
        return sum(count * ((2 * b - 1) * np.log(2) + 2 * gammaln(b) - gammaln(2 * b)) for count, b in self._betas())

    def _mean(self) -> Array:
        return sum(2 * count * (np.log(2) + digamma(b) - digamma(2 * b)) for count, b in self._betas())


@pytree
class LKJ(AlreadyStandard):
    """LKJ correlations with a prior on each sd.

    `correlations` is None if there is only one term, and `sd` is None for a prior on a correlation matrix. With a
    `centring`, the sds and correlations are those of `centring @ effects`, which adds no Jacobian.
    """

    correlations: Correlations | None
    sd: Elementwise | None
    centring: Array = None
    proper: ClassVar[bool] = True

    @property
    def typical(self) -> Array:
        return self._as_written(np.diag(self.sd.typical)) if self.sd else None

    @property
    def tail(self) -> float:
        """The order from which the moments of a variance are infinite."""
        return float(np.min(self.sd.tail)) / 2 if self.sd else np.inf

    def log_density(self, value: Array) -> Array:
        variables, log_jacobian = self._variables(xp.asarray(value))
        return log_jacobian + sum(
            part.log_density(variable) for part, variable in zip(self._parts, variables, strict=True)
        )

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """The correlations of a Wishart matrix with 2 eta + k − 1 degrees of freedom are LKJ."""
        eta = float(self.correlations.eta) if self.correlations else 1.0
        root = standard_wisharts(2 * eta + size[-1] - 1, size, rng)
        sds = self.sd.draw(size[:-1], rng) if self.sd else 1.0
        root *= (sds / np.linalg.norm(root, axis=-1))[..., None]
        return self._as_written(root)

    def hyperparameters(self) -> np.ndarray:
        return np.concatenate([part.hyperparameters() for part in self._parts])

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        of_sds = [f"sd.{name}" for name in self.sd.hyperparameter_names(terms)] if self.sd else []
        return ["eta", *of_sds] if self.correlations else of_sds

    def positive(self) -> np.ndarray:
        return np.concatenate([part.positive() for part in self._parts])

    def with_hyperparameters(self, vector: Array) -> "LKJ":
        correlations = self.correlations and self.correlations.with_hyperparameters(vector[:1])
        sd = self.sd and self.sd.with_hyperparameters(vector[bool(correlations) :])
        return replace(self, correlations=correlations, sd=sd)

    def score(self, draws: np.ndarray) -> np.ndarray:
        return np.hstack(
            [part.score(variable) for part, variable in zip(self._parts, self._variables(draws)[0], strict=True)]
        )

    def fisher(self) -> np.ndarray:
        return scipy.linalg.block_diag(*(part.fisher() for part in self._parts))

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        variables, log_jacobian = self._variables(draws)
        pairs = zip(self._with_rows(rows), variables, strict=True)
        return log_jacobian + sum(part.log_densities(columns, variable) for (part, columns), variable in pairs)

    def log_affinities(self, rows: np.ndarray) -> np.ndarray:
        return np.sum([part.log_affinities(columns) for part, columns in self._with_rows(rows)], axis=0)

    def divergences(self, rows: np.ndarray) -> np.ndarray:
        return np.sum([part.divergences(columns) for part, columns in self._with_rows(rows)], axis=0)

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        stated = {"dist": "lkj", "eta": float(self.correlations.eta) if self.correlations else 1.0}
        return stated | ({"sd": self.sd.describe(terms)} if self.sd else {}) | centring_table(self.centring, terms)

    def _as_written(self, roots: np.ndarray) -> np.ndarray:
        """The covariances of the effects as they are written, from roots of those of the centred effects."""
        roots = roots if self.centring is None else unit_inverse(np.asarray(self.centring)) @ roots
        return roots @ roots.mT

    @property
    def _parts(self) -> list[Elementwise]:
        return [part for part in (self.correlations, self.sd) if part]

    def _with_rows(self, rows: np.ndarray) -> list[tuple[Elementwise, np.ndarray]]:
        return list(zip(self._parts, np.hsplit(rows, [1] if len(self._parts) == 2 else []), strict=True))

    def _variables(self, matrices: Array) -> tuple[list[Array], Array]:
        """The variable of each part (log |R|, the sds), and the log Jacobian from those to the covariance."""
        roots = cholesky(matrices)
        sds = xp.sqrt(xp.sum((roots if self.centring is None else self.centring @ roots) ** 2, axis=-1))
        variables = [2 * xp.log(xp.diagonal(roots, axis1=-2, axis2=-1) / sds).sum(axis=-1)] if self.correlations else []
        variables += [sds] if self.sd else []
        return variables, -(np.log(2) + sds.shape[-1] * xp.log(sds)).sum(axis=-1) if self.sd else 0.0
