"""The gamma family."""

import jax.numpy as jnp
import numpy as np

from distsens.families.base import SHAPE, Family, Linked, Observed, Working
from distsens.numerics.compiled import Array
from distsens.numerics.vectorised import log_gamma

STIRLING = 1e4  # above this shape, differences of log gamma cancel, and the series is exact to rounding


class Gamma(Family):
    """A positive response with the variance mean² / `shape`."""

    keys = ("dispersion",)
    parameters = (SHAPE,)
    requirement = "above zero"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return y > 0

    def stored(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def working(self, y: np.ndarray, size: np.ndarray, columns: np.ndarray, offset: np.ndarray) -> Working:
        return Working(np.log(y), 5.0)

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return jnp.exp(linked["shape"]) * (seen.y - eta + 1 - jnp.exp(seen.y - eta))

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        log_shape, shape = linked["shape"], jnp.exp(linked["shape"])
        series = (log_shape - np.log(2 * np.pi)) / 2 - 1 / (12 * shape)
        return jnp.where(shape > STIRLING, series, shape * (log_shape - 1) - log_gamma(shape))

    def constants(self, seen: Observed) -> np.ndarray:
        return -seen.y

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(np.exp(linked["shape"]), np.exp(eta - linked["shape"]))
