"""The lognormal family."""

import numpy as np

from distsens.distributions.families.base import CENSORING, Linked, Observed
from distsens.distributions.families.gamma import Positive
from distsens.distributions.families.normal import Gaussian
from distsens.distributions.families.numerics.links import Tails
from distsens.numerics.backend.arrays import Array, xp


class LogNormal(Positive, Gaussian):
    """The log of the response is normal about the linear predictor, with the sd `sigma`."""

    links = ("log", "identity")  # one model: brms speaks of the log's mean, and so calls this link the identity
    other_links = ()
    keys = ("dispersion", *CENSORING)

    def constants(self, seen: Observed) -> np.ndarray:
        return Gaussian.constants(self, seen) - seen.y

    def weighted_tails(self, power: int, eta: Array, seen: Observed, linked: Linked) -> Tails:
        return self.log_tails(eta + power * xp.exp(-linked["precision"]), seen, linked)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.exp(eta + xp.exp(-linked["precision"]) / 2)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.mean(eta, seen, linked) ** 2 * xp.expm1(xp.exp(-linked["precision"]))

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return np.exp(super().draw(eta, seen, linked, rng))
