"""The half-Cauchy prior on a positive number."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from distsens.numerics.compiled import Array, pytree


@pytree
class HalfCauchy:
    scale: Array
    proper: ClassVar[bool] = True

    def log_density(self, value: Array) -> Array:
        return jnp.log(2 / np.pi / self.scale) - jnp.log1p((value / self.scale) ** 2)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.scale * np.abs(rng.standard_cauchy(size))

    def hyperparameters(self) -> np.ndarray:
        return np.array([self.scale])

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return ["scale"]

    def with_hyperparameters(self, vector: Array) -> "HalfCauchy":
        return HalfCauchy(vector[0])

    def score(self, draws: np.ndarray) -> np.ndarray:
        return np.tanh(np.log(draws / self.scale))[:, None] / self.scale

    def fisher(self) -> np.ndarray:
        return np.array([[0.5 / self.scale**2]])

    def standardised(self, draws: np.ndarray) -> tuple["HalfCauchy", np.ndarray]:
        return HalfCauchy(1.0), draws / self.scale

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        return {"dist": "half_cauchy", "scale": float(self.scale)}
