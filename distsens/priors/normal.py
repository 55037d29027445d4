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


def _by_term(values: np.ndarray, terms: Sequence[str]) -> float | dict[str, float]:
    return float(values[0]) if np.all(values == values[0]) else dict(zip(terms, values.tolist(), strict=True))
