"""The Gaussian family."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from distsens.families.base import PRECISION, Family, Linked, Observed
from distsens.numerics.compiled import Array


class Gaussian(Family):
    """Normal errors with the sd `sigma`."""

    links: ClassVar[tuple[str, ...]] = ("identity",)
    parameters = (PRECISION,)
    is_normal = True

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return -jnp.exp(linked["precision"]) * (seen.y - eta) ** 2 / 2

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return linked["precision"] / 2

    def constants(self, seen: Observed) -> np.ndarray:
        return np.full(seen.y.shape, -np.log(2 * np.pi) / 2)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return eta

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(eta, np.exp(-linked["precision"] / 2))
