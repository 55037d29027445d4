"""The gamma prior, by shape and rate, and the inverse gamma and exponential."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from distsens.distributions.priors.elementwise import Elementwise, Relative
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree


@pytree
class Gamma(Elementwise):
    shape: Array
    rate: Array
    dist = "gamma"

    def log_pdf(self, x: Array) -> Array:
        constant = self.shape * xp.log(self.rate) - xp.special.gammaln(self.shape)
        return constant + (self.shape - 1) * xp.log(x) - self.rate * x

    def scores(self, x: np.ndarray) -> list[np.ndarray]:
        return [np.log(self.rate * x) - digamma(self.shape), self.shape / self.rate - x]

    def information(self) -> list[list[Any]]:
        return [[polygamma(1, self.shape), -1 / self.rate], [-1 / self.rate, self.shape / self.rate**2]]

    def log_affinity(self, other: Self) -> np.ndarray:
        shape, rate = (self.shape + other.shape) / 2, (self.rate + other.rate) / 2
        return (
            gammaln(shape)
            + sum(prior.shape * np.log(prior.rate / rate) - gammaln(prior.shape) for prior in (self, other)) / 2
        )

    def divergence(self, other: Self) -> np.ndarray:
        of_shapes = (self.shape - other.shape) * digamma(self.shape) - gammaln(self.shape) + gammaln(other.shape)
        return of_shapes + other.shape * np.log(self.rate / other.rate) + self.shape * (other.rate / self.rate - 1)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.rate, size)

    @property
    def typical(self) -> Array:
        return self.shape / self.rate


@pytree
class InverseGamma(Relative):
    shape: Array
    scale: Array
    dist, free = "inverse_gamma", (0, 1)

    def base(self) -> Gamma:
        return Gamma(self.shape, self.scale)

    def to_base(self, x: Array) -> tuple[Array, Array]:
        return 1 / x, -2 * xp.log(x)

    def from_base(self, x: np.ndarray) -> np.ndarray:
        return 1 / x

    @property
    def tail(self) -> Array:
        return self.shape


@pytree
class Exponential(Relative):
    rate: Array
    shape: ClassVar[float] = 1.0
    dist, free = "exponential", (1,)

    def base(self) -> Gamma:
        return Gamma(self.shape, self.rate)
