"""The gamma family."""

from typing import ClassVar

import numpy as np
from scipy import special

from distsens.distributions.families.base import CENSORING, SHAPE, Family, Linked, Observed, Sample, Working
from distsens.distributions.families.numerics.links import Tails
from distsens.distributions.families.numerics.tails import log_concave_tails
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.vectorised import log_gamma

STIRLING = 1e4  # above this shape, differences of log gamma cancel, and the series is exact to rounding


class Positive(Family):
    """A response above zero. It is stored as its log, and the kernel and normaliser are the density of that."""

    keys: ClassVar[tuple[str, ...]] = ("dispersion",)
    takes_zeros: ClassVar[bool] = True
    requirement = "above zero"

    def advice(self, value: float) -> str:
        return "For exact zeros put hurdle_ before the family's name." if value == 0 else super().advice(value)

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return y > 0

    def stored(self, y: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(y, 0))  # a bound may be below zero

    def original(self, stored: Array) -> Array:
        return xp.exp(xp.minimum(stored, 300.0))

    def weighted_tails(self, power: int, eta: Array, seen: Observed, linked: Linked) -> Tails:
        """The `log_tails` of the density that is proportional to its own times this power of the response.

        A family that `takes_bounds` needs it for the mean and variance.
        """
        raise NotImplementedError

    def constants(self, seen: Observed) -> np.ndarray:
        return -seen.y


class Gamma(Positive):
    """A positive response with the variance mean² / `shape`."""

    other_links = ("inverse", "identity")
    keys = ("dispersion", *CENSORING)
    takes_bounds = True
    parameters = (SHAPE,)

    def working(self, sample: Sample) -> Working:
        return Working(np.log(sample.seen.y), 5.0)

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.multiply(*self.factored_kernel(eta, seen, linked))

    def factored_kernel(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        return xp.exp(linked["shape"]), seen.y - eta + 1 - xp.exp(seen.y - eta)

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        log_shape, shape = linked["shape"], xp.exp(linked["shape"])
        series = (log_shape - np.log(2 * np.pi)) / 2 - 1 / (12 * shape)
        return xp.where(shape > STIRLING, series, shape * (log_shape - 1) - log_gamma(shape))

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        def log_density(log_ratio: Array) -> Array:  # the farthest nodes would overflow
            return self.kernel(0.0, seen._replace(y=xp.minimum(log_ratio, 200.0)), linked) + normaliser

        def in_scipy() -> Tails:
            arguments = np.exp(linked["shape"]), np.exp(seen.y - eta + linked["shape"])
            return Tails(special.gammainc(*arguments), special.gammaincc(*arguments))

        normaliser = self.normaliser(seen, linked)
        return log_concave_tails(log_density, seen.y - eta, in_scipy)

    def weighted_tails(self, power: int, eta: Array, seen: Observed, linked: Linked) -> Tails:
        shape = xp.log(xp.exp(linked["shape"]) + power)
        return self.log_tails(eta + shape - linked["shape"], seen, {"shape": shape})

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.exp(2 * eta - linked["shape"])

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(np.exp(linked["shape"]), np.exp(eta - linked["shape"]))

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return special.gammainc(np.exp(linked["shape"]), np.exp(seen.y - eta + linked["shape"]))
