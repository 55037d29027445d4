"""The half-normal prior on a positive number."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from distsens.numerics.compiled import Array, pytree


@pytree
class HalfNormal:
    scale: Array
    proper: ClassVar[bool] = True

    def log_density(self, value: Array) -> Array:
        return jnp.log(np.sqrt(2 / np.pi) / self.scale) - (value / self.scale) ** 2 / 2

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.scale * np.abs(rng.standard_normal(size))

    def hyperparameters(self) -> np.ndarray:
        return np.array([self.scale])

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return ["scale"]

    def with_hyperparameters(self, vector: Array) -> "HalfNormal":
        return HalfNormal(vector[0])

    def score(self, draws: np.ndarray) -> np.ndarray:
        return ((draws / self.scale) ** 2 - 1)[:, None] / self.scale

    def fisher(self) -> np.ndarray:
        return np.array([[2 / self.scale**2]])

    def standardised(self, draws: np.ndarray) -> tuple["HalfNormal", np.ndarray]:
        return HalfNormal(1.0), draws / self.scale

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        return {"dist": "half_normal", "scale": float(self.scale)}
