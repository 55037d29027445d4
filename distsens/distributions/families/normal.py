"""The Gaussian family."""

from typing import ClassVar

import numpy as np
from scipy import special

from distsens.distributions.families.base import CENSORING, PRECISION, Family, Linked, Observed, Parameter
from distsens.distributions.families.numerics.links import Tails, normal_tails
from distsens.numerics.backend.arrays import Array, xp


class Gaussian(Family):
    """Normal errors with the sd `sigma`."""

    links: ClassVar[tuple[str, ...]] = ("identity",)
    other_links: ClassVar[tuple[str, ...]] = ("log", "inverse")
    keys: ClassVar[tuple[str, ...]] = ("dispersion", "se", *CENSORING)
    parameters: ClassVar[tuple[Parameter, ...]] = (PRECISION,)
    takes_bounds: ClassVar[bool] = True
    is_normal = True

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return -xp.exp(linked["precision"]) * (seen.y - eta) ** 2 / 2

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return linked["precision"] / 2

    def constants(self, seen: Observed) -> np.ndarray:
        return np.full(seen.y.shape, -np.log(2 * np.pi) / 2)

    def innovations(self, eta: Array, seen: Observed, linked: Linked) -> list[Array]:
        return [(seen.y - eta) * xp.exp(linked["precision"] / 2)]

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        return normal_tails(*self.innovations(eta, seen, linked))

    def stein_kernel(self, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        """The a and b for which the density times a + b d² has the slope −d times the density, where d is y − mean."""
        return xp.exp(-linked["precision"]), 0.0

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return eta

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.exp(-linked["precision"])

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(eta, np.exp(-linked["precision"] / 2))

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return special.ndtr((seen.y - eta) * np.exp(linked["precision"] / 2))
