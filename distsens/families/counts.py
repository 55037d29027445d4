"""Families for counts with no upper limit."""

import jax.numpy as jnp
import numpy as np
from scipy import special

from distsens.families.base import SHAPE, Family, Linked, Observed, Working
from distsens.families.gamma import STIRLING
from distsens.families.links import softplus
from distsens.numerics.compiled import Array
from distsens.numerics.vectorised import log1p, log_gamma

LARGE_COUNT = 1e7


class Poisson(Family):
    """Counts whose variance is their mean."""

    discrete = True
    is_poisson = True
    requirement = "a whole number that is not negative"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y == np.round(y))

    def review(self, y: np.ndarray, name: str) -> list[str]:
        note = "Counts this large lose digits in the likelihood. If the fit is poor, model their log as Gaussian."
        return [note] if y.max() > LARGE_COUNT else []

    def working(self, y: np.ndarray, size: np.ndarray, columns: np.ndarray, offset: np.ndarray) -> Working:
        return Working(np.log(y + 0.5), max(float(y.mean()), 1 / len(y)))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return seen.y * eta - jnp.exp(eta)

    def constants(self, seen: Observed) -> np.ndarray:
        return -special.gammaln(seen.y + 1)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(np.minimum(eta, 41.0)))


class NegativeBinomial(Poisson):
    """Counts with the variance mean + mean² / `shape`."""

    keys = ("dispersion",)
    parameters = (SHAPE,)
    is_poisson = False

    def working(self, y: np.ndarray, size: np.ndarray, columns: np.ndarray, offset: np.ndarray) -> Working:
        logs, information, _ = super().working(y, size, columns, offset)
        return Working(logs, information and information / (1 + information / 5))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return seen.y * eta - (seen.y + jnp.exp(linked["shape"])) * softplus(eta - linked["shape"])

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        y, log_shape, shape = seen.y, linked["shape"], jnp.exp(linked["shape"])
        series = (shape + y - 0.5) * log1p(y / shape) - y + (1 / (shape + y) - 1 / shape) / 12
        return jnp.where(shape > STIRLING, series, log_gamma(y + shape) - log_gamma(shape) - y * log_shape)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.minimum(rng.gamma(np.exp(linked["shape"]), np.exp(eta - linked["shape"])), 1e18))
