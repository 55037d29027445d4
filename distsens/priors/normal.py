"""Normal priors on a vector: independent, or with a full covariance."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import solve_triangular

from distsens.numerics import symmetric
from distsens.numerics.compiled import Array, pytree

LOG_2PI = float(np.log(2 * np.pi))


@pytree
class Normal:
    mean: Array
    sd: Array
    proper: ClassVar[bool] = True

    def log_density(self, value: Array) -> Array:
        return -jnp.sum(((value - self.mean) / self.sd) ** 2 / 2 + jnp.log(self.sd) + LOG_2PI / 2)

    def whiten(self, columns: Array) -> Array:
        """Each column in units of the prior's spread."""
        return columns / self.sd[:, None]

    def hyperparameters(self) -> np.ndarray:
        return np.concatenate([self.mean, self.sd])

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return [f"{kind}[{term}]" for kind in ("mean", "sd") for term in terms] or ["mean", "sd"]

    def with_hyperparameters(self, vector: Array) -> "Normal":
        return Normal(vector[: len(self.mean)], vector[len(self.mean) :])

    def score(self, draws: np.ndarray) -> np.ndarray:
        z = self.standardised(draws)[1]
        return np.hstack([z / self.sd, (z**2 - 1) / self.sd])

    def fisher(self) -> np.ndarray:
        return np.diag(np.concatenate([1 / self.sd**2, 2 / self.sd**2]))

    def standardised(self, draws: np.ndarray) -> tuple["Normal", np.ndarray]:
        z = (draws.reshape(len(draws), -1) - self.mean) / self.sd
        return Normal(np.zeros_like(self.mean), np.ones_like(self.sd)), z

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        return {"dist": "normal", "mean": _by_term(self.mean, terms), "sd": _by_term(self.sd, terms)}


@pytree
class MultivariateNormal:
    mean: Array
    cov: Array
    proper: ClassVar[bool] = True

    def log_density(self, value: Array) -> Array:
        root = jnp.linalg.cholesky(self.cov)
        z = solve_triangular(root, value - self.mean, lower=True)
        return -jnp.sum(z**2 / 2 + jnp.log(jnp.diag(root)) + LOG_2PI / 2)

    def whiten(self, columns: Array) -> Array:
        return solve_triangular(jnp.linalg.cholesky(self.cov), columns, lower=True)

    def hyperparameters(self) -> np.ndarray:
        return np.concatenate([self.mean, symmetric.pack(self.cov)])

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return [f"mean[{term}]" for term in terms] + symmetric.entry_names("cov", terms)

    def with_hyperparameters(self, vector: Array) -> "MultivariateNormal":
        return MultivariateNormal(vector[: len(self.mean)], symmetric.unpack(vector[len(self.mean) :]))

    def score(self, draws: np.ndarray) -> np.ndarray:
        precision = symmetric.inverse(self.cov)
        pull = (draws - self.mean) @ precision
        return np.hstack([pull, symmetric.entry_traces(pull[:, :, None] * pull[:, None] - precision) / 2])

    def fisher(self) -> np.ndarray:
        precision = symmetric.inverse(self.cov)
        return scipy.linalg.block_diag(precision, symmetric.entry_pair_traces(precision) / 2)

    def standardised(self, draws: np.ndarray) -> tuple["MultivariateNormal", np.ndarray]:
        z = scipy.linalg.solve_triangular(np.linalg.cholesky(self.cov), (draws - self.mean).T, lower=True)
        return MultivariateNormal(np.zeros_like(self.mean), np.eye(len(self.mean))), z.T

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        return {"dist": "normal", "mean": _by_term(self.mean, terms), "cov": self.cov.tolist()}


@pytree
class NearlyIndependent:
    """An independent normal prior whose covariances, all zero, count as hyperparameters too."""

    mean: Array
    sd: Array
    whitener: Array  # the inverse of the covariance's root, found once and not at every sweep

    def log_density(self, value: Array) -> Array:
        return jnp.sum(jnp.log(jnp.diag(self.whitener)) - ((self.whitener @ (value - self.mean)) ** 2 + LOG_2PI) / 2)

    def whiten(self, columns: Array) -> Array:
        return self.whitener @ columns

    def hyperparameters(self) -> np.ndarray:
        return np.concatenate([self.mean, self.sd, np.zeros(len(self._pairs[0]))])

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        own = Normal(self.mean, self.sd).hyperparameter_names(terms)
        return own + [f"cov[{terms[a]},{terms[b]}]" for a, b in zip(*self._pairs, strict=True)]

    def with_hyperparameters(self, vector: Array) -> "NearlyIndependent":
        size = len(self.mean)
        mean, sd, above = vector[:size], vector[size : 2 * size], jnp.zeros((size, size))
        above = above.at[self._pairs].set(vector[2 * size :]) / jnp.outer(sd, sd)
        root = jnp.linalg.cholesky(jnp.eye(size) + above + above.T)
        return NearlyIndependent(mean, sd, solve_triangular(root, jnp.diag(1 / sd), lower=True))

    def score(self, draws: np.ndarray) -> np.ndarray:
        own, (a, b) = Normal(self.mean, self.sd).score(draws), self._pairs
        return np.hstack([own, own[:, a] * own[:, b]])

    def fisher(self) -> np.ndarray:
        a, b = self._pairs
        return scipy.linalg.block_diag(Normal(self.mean, self.sd).fisher(), np.diag((self.sd[a] * self.sd[b]) ** -2.0))

    @property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.mean), 1)


def with_covariances(prior: Normal) -> Any:
    return NearlyIndependent(prior.mean, prior.sd, np.eye(len(prior.sd)) / prior.sd[None])


def _by_term(values: np.ndarray, terms: Sequence[str]) -> float | dict[str, float]:
    return float(values[0]) if np.all(values == values[0]) else dict(zip(terms, values.tolist(), strict=True))
