"""The gamma prior, by shape and rate."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy.special import digamma, polygamma

from distsens.numerics.compiled import Array, pytree


@pytree
class Gamma:
    shape: Array
    rate: Array
    proper: ClassVar[bool] = True

    def log_density(self, value: Array) -> Array:
        constant = self.shape * jnp.log(self.rate) - gammaln(self.shape)
        return constant + (self.shape - 1) * jnp.log(value) - self.rate * value

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.rate, size)

    def hyperparameters(self) -> np.ndarray:
        return np.array([self.shape, self.rate])

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return ["shape", "rate"]

    def with_hyperparameters(self, vector: Array) -> "Gamma":
        return Gamma(vector[0], vector[1])

    def score(self, draws: np.ndarray) -> np.ndarray:
        in_shape = np.log(self.rate * draws) - digamma(self.shape)
        return np.column_stack([in_shape, self.shape / self.rate - draws])

    def fisher(self) -> np.ndarray:
        mixed = -1 / self.rate
        return np.array([[polygamma(1, self.shape), mixed], [mixed, self.shape / self.rate**2]])

    def standardised(self, draws: np.ndarray) -> tuple["Gamma", np.ndarray]:
        return Gamma(self.shape, 1.0), draws * self.rate

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        return {"dist": "gamma", "shape": float(self.shape), "rate": float(self.rate)}
