"""Families for counts with no upper limit."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from distsens.distributions.families.base import SHAPE, Family, Linked, Observed, Sample, Working
from distsens.distributions.families.beta import Beta
from distsens.distributions.families.gamma import STIRLING, Gamma
from distsens.distributions.families.numerics.digits import (
    LARGE_COUNT,
    factorial_rest,
    half_deviance,
)
from distsens.distributions.families.numerics.links import TINY, Tails, logistic_tails, softplus
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.vectorised import log, log1p, log_gamma


@dataclass(frozen=True)
class Poisson(Family):
    """Counts whose variance is their mean."""

    has_large_counts: bool = False

    other_links = ("identity", "sqrt")
    discrete = True
    takes_zeros = True
    takes_bounds = True
    is_poisson: ClassVar[bool] = True
    requirement = "a whole number that is not negative"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y == np.round(y))

    def suited_to(self, y: np.ndarray, size: np.ndarray) -> Self:
        return replace(self, has_large_counts=bool(y.max() > LARGE_COUNT))

    def working(self, sample: Sample) -> Working:
        return Working(np.log(sample.seen.y + 0.5), max(sample.mean(sample.seen.y), 1 / sample.weights.sum()))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return -half_deviance(seen.y, 1.0, eta) if self.has_large_counts else seen.y * eta - xp.exp(eta)

    def constants(self, seen: Observed) -> np.ndarray:
        return -factorial_rest(seen.y) if self.has_large_counts else -xp.special.gammaln(seen.y + 1)

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        """A count is at most y if the time of arrival y + 1, which is gamma, is above the mean."""
        arrival = seen._replace(y=eta - log(seen.y + 1))
        return Tails(*Gamma("log").log_tails(0.0, arrival, {"shape": log(seen.y + 1)})[::-1])

    def log_zero(self, eta: Array, linked: Linked) -> Array:
        """The log chance of a zero, with all its digits even where that is nearly certain."""
        return -xp.exp(eta)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.exp(eta)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(np.minimum(eta, 41.0)))

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return np.where(seen.y < 0, 0.0, special.pdtr(seen.y, np.exp(eta)))


class NegativeBinomial(Poisson):
    """Counts with the variance mean + mean² / `shape`."""

    keys = ("dispersion",)
    parameters = (
        replace(SHAPE, elsewhere={**SHAPE.elsewhere, "brms": {"dist": "inverse_gamma", "shape": 0.4, "scale": 0.3}}),
    )
    is_poisson = False

    def log_size(self, eta: Array, linked: Linked) -> Array:
        """The log shape of the gamma distribution that mixes Poissons into these counts."""
        return linked["shape"]

    def working(self, sample: Sample) -> Working:
        logs, information = super().working(sample)[:2]
        information = information and information / (1 + information / 5)
        return Working(logs, information, shape_range=self.shape_range(sample))

    def shape_range(self, sample: Sample) -> tuple[float, float]:
        """The greatest is the shape that doubles the variance of a typical count."""
        return 0.01, 1 + sample.mean(sample.seen.y**2) ** 0.5

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        if self.has_large_counts:
            return _from_mean(seen.y, xp.exp(linked["shape"]), eta - linked["shape"])
        return seen.y * eta - (seen.y + xp.exp(linked["shape"])) * softplus(eta - linked["shape"])

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        y, log_shape, shape = seen.y, linked["shape"], xp.exp(linked["shape"])
        if self.has_large_counts:
            return _from_size(y, shape)
        series = (shape + y - 0.5) * log1p(y / shape) - y + (1 / (shape + y) - 1 / shape) / 12
        return xp.where(shape > STIRLING, series, log_gamma(y + shape) - log_gamma(shape) - y * log_shape)

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        """The chance of y or less is that of a beta with the parameters size and y + 1."""
        log_size = self.log_size(eta, linked)
        total = {"shape": log(xp.exp(log_size) + seen.y + 1)}
        return Beta("logit").log_tails(log_size - log(seen.y + 1), seen._replace(y=log_size - eta), total)

    def log_zero(self, eta: Array, linked: Linked) -> Array:
        log_size = self.log_size(eta, linked)
        return -xp.exp(log_size) * softplus(eta - log_size)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.exp(eta) + xp.exp(2 * eta - self.log_size(eta, linked))

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        log_size = self.log_size(eta, linked)
        return rng.poisson(np.minimum(rng.gamma(np.exp(log_size), np.exp(eta - log_size)), 1e18))

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        log_size, count = self.log_size(eta, linked), np.maximum(seen.y, 0) + 1
        size, log_odds = np.exp(log_size), eta - log_size
        # Of two equal forms, take the one whose argument is far from 1.
        small = special.expit(-np.abs(log_odds))
        tail = special.betainc(np.where(log_odds > 0, size, count), np.where(log_odds > 0, count, size), small)
        return np.where(log_odds > 0, tail, 1 - tail) * (seen.y >= 0)


class LinearNegativeBinomial(NegativeBinomial):
    """Counts with the variance mean + mean / `shape`."""

    parameters = (replace(SHAPE, guess=lambda _: 1.0, elsewhere={}),)
    log_concave = False

    def suited_to(self, y: np.ndarray, size: np.ndarray) -> Self:
        return self

    def shape_range(self, sample: Sample) -> tuple[float, float]:
        return 0.01 / (1 + sample.mean(sample.seen.y)), 1.0

    def log_size(self, eta: Array, linked: Linked) -> Array:
        return eta + linked["shape"]

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        size = xp.maximum(xp.exp(eta + linked["shape"]), TINY)
        return _from_mean(seen.y, size, -linked["shape"]) + _from_size(seen.y, size)

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return 0.0

    def constants(self, seen: Observed) -> np.ndarray:
        return -factorial_rest(seen.y)


def _from_mean(y: Array, size: Array, log_odds: Array) -> Array:
    """With `_from_size`, a negative binomial's log density but for its constants. The odds are mean / size."""
    success, failure = logistic_tails(log_odds)
    return -half_deviance(y, y + size, success) - half_deviance(size, y + size, failure)


def _from_size(y: Array, size: Array) -> Array:
    return factorial_rest(y + size) - factorial_rest(size) - log((y + size) / size)
