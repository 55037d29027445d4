"""Normal priors on a vector whose covariances are hyperparameters."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

from distsens.distributions.priors.elementwise import by_term
from distsens.distributions.priors.normal import LOG_2PI, Normal
from distsens.numerics import symmetric
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.lazy_jax import jnp
from distsens.numerics.backend.trees import pytree
from distsens.numerics.linalg import cholesky, log_diagonal, solve_lower


@pytree
class MultivariateNormal:
    mean: Array
    cov: Array
    proper: ClassVar[bool] = True

    @property
    def typical(self) -> Array:
        return self.mean

    def log_density(self, value: Array) -> Array:
        root = cholesky(self.cov)
        standard = solve_lower(root, (value - self.mean).T)
        return -xp.sum(standard**2 + LOG_2PI, axis=0) / 2 - log_diagonal(root)

    def whiten(self, columns: Array) -> Array:
        return solve_lower(cholesky(self.cov), columns)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.mean + rng.standard_normal(size) @ np.linalg.cholesky(self.cov).T

    def hyperparameters(self) -> np.ndarray:
        return np.concatenate([self.mean, symmetric.pack(self.cov)])

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return [f"mean[{term}]" for term in terms] + symmetric.entry_names("cov", terms)

    def positive(self) -> np.ndarray:
        return np.append(np.zeros(len(self.mean)), symmetric.pack(np.eye(len(self.mean)))) > 0

    def with_hyperparameters(self, vector: Array) -> "MultivariateNormal":
        return MultivariateNormal(vector[: len(self.mean)], symmetric.unpack(vector[len(self.mean) :]))

    def score(self, draws: np.ndarray) -> np.ndarray:
        precision = symmetric.inverse(self.cov)
        pull = (draws - self.mean) @ precision
        return np.hstack([pull, symmetric.entry_traces(pull[:, :, None] * pull[:, None] - precision) / 2])

    def fisher(self) -> np.ndarray:
        precision = symmetric.inverse(self.cov)
        return scipy.linalg.block_diag(precision, symmetric.entry_pair_traces(precision) / 2)

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        means, covs = self._split(rows)
        roots, log_dets = symmetric.roots(covs)
        pairs = zip(means, np.linalg.inv(roots), strict=True)
        squares = np.array([np.sum(((draws - mean) @ whitener.T) ** 2, axis=1) for mean, whitener in pairs])
        return -(squares + log_dets[:, None] + len(self.mean) * LOG_2PI) / 2

    def log_affinities(self, rows: np.ndarray) -> np.ndarray:
        means, covs = self._split(rows)
        roots, between = symmetric.roots((covs + self.cov) / 2)
        squares = np.sum(np.linalg.solve(roots, (means - self.mean)[..., None]) ** 2, axis=(1, 2))
        return (symmetric.roots(covs)[1] + np.linalg.slogdet(self.cov)[1]) / 4 - between / 2 - squares / 8

    def divergences(self, rows: np.ndarray) -> np.ndarray:
        means, covs = self._split(rows)
        roots, log_dets = symmetric.roots(covs)
        whiteners, (root,), (log_det,) = np.linalg.inv(roots), *symmetric.roots(self.cov[None])
        squares = sum(
            np.sum((whiteners @ matrix) ** 2, axis=(1, 2)) for matrix in (root, (means - self.mean)[..., None])
        )
        return (squares - len(self.mean) + log_dets - log_det) / 2

    def restored(self, rows: np.ndarray) -> np.ndarray:
        (means, covs), root = self._split(rows), np.linalg.cholesky(self.cov)
        return np.hstack([self.mean + means @ root.T, symmetric.pack(root @ covs @ root.T)])

    def standardised(self, draws: np.ndarray) -> tuple["MultivariateNormal", np.ndarray]:
        z = scipy.linalg.solve_triangular(np.linalg.cholesky(self.cov), (draws - self.mean).T, lower=True)
        return MultivariateNormal(np.zeros_like(self.mean), np.eye(len(self.mean))), z.T

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        return {"dist": "normal", "mean": by_term(self.mean, terms), "cov": self.cov.tolist()}

    def _split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows[:, : len(self.mean)], symmetric.unpack(rows[:, len(self.mean) :])


@pytree
class NearlyIndependent:
    """An independent normal prior whose covariances, all zero, count as hyperparameters too."""

    mean: Array
    sd: Array
    whitener: Array  # the inverse of the covariance's root, found once and not at every Gibbs sweep

    def log_density(self, value: Array) -> Array:
        return log_diagonal(self.whitener) - xp.sum(((value - self.mean) @ self.whitener.T) ** 2 + LOG_2PI, axis=-1) / 2

    def whiten(self, columns: Array) -> Array:
        return self.whitener @ columns

    def hyperparameters(self) -> np.ndarray:
        return np.concatenate([self.mean, self.sd, np.zeros(len(self._pairs[0]))])

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        independent = Normal(self.mean, self.sd).hyperparameter_names(terms)
        return independent + [f"cov[{terms[a]},{terms[b]}]" for a, b in zip(*self._pairs, strict=True)]

    def positive(self) -> np.ndarray:
        return np.append(Normal(self.mean, self.sd).positive(), np.zeros(len(self._pairs[0]), bool))

    def with_hyperparameters(self, vector: Array) -> "NearlyIndependent":
        size = len(self.mean)
        mean, sd, above = vector[:size], vector[size : 2 * size], jnp.zeros((size, size))
        above = above.at[self._pairs].set(vector[2 * size :]) / jnp.outer(sd, sd)
        root = jnp.linalg.cholesky(jnp.eye(size) + above + above.T)
        return NearlyIndependent(mean, sd, solve_lower(root, jnp.diag(1 / sd)))

    def score(self, draws: np.ndarray) -> np.ndarray:
        independent, (a, b) = Normal(self.mean, self.sd).score(draws), self._pairs
        return np.hstack([independent, independent[:, a] * independent[:, b]])

    def fisher(self) -> np.ndarray:
        a, b = self._pairs
        return scipy.linalg.block_diag(Normal(self.mean, self.sd).fisher(), np.diag((self.sd[a] * self.sd[b]) ** -2.0))

    @property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.mean), 1)


def with_covariances(prior: Normal) -> NearlyIndependent:
    return NearlyIndependent(prior.mean, prior.sd, np.eye(len(prior.sd)) / prior.sd[None])
