"""Families for successes in trials."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from distsens.distributions.families.base import Family, Linked, Observed, Sample, Working, beyond_limit
from distsens.distributions.families.numerics.digits import LARGE_COUNT, factorial_rest, half_deviance
from distsens.distributions.families.numerics.links import LINKS
from distsens.numerics.backend.arrays import Array
from distsens.numerics.noise import Draw


@dataclass(frozen=True)
class Binomial(Family):
    """The number of successes in `trials`."""

    has_large_counts: bool = False

    links = tuple(LINKS)
    other_links: ClassVar[tuple[str, ...]] = ("log", "identity")
    keys: ClassVar[tuple[str, ...]] = ("trials",)
    discrete = True
    binary: ClassVar[bool] = True
    takes_zeros: ClassVar[bool] = True
    requirement = "a whole number from 0 to the number of trials"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y == np.round(y)) & (y <= size)

    def suited_to(self, y: np.ndarray, size: np.ndarray) -> Self:
        return replace(self, has_large_counts=bool(size.max() > LARGE_COUNT))

    def working(self, sample: Sample) -> Working:
        link, (y, size) = LINKS[self.link], sample.seen[:2]
        overall = (sample.weights @ y + 0.5) / (sample.weights @ size + 1)
        information = float(max(sample.mean(size), 1) * overall * (1 - overall))
        return Working(link.from_logit(special.logit((y + overall) / (size + 1))), link.information * information)

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        if not self.has_large_counts:
            return LINKS[self.link].log_chances(eta, seen.y, seen.size)
        success, failure = LINKS[self.link].log_tails(eta)
        return -half_deviance(seen.y, seen.size, success) - half_deviance(seen.size - seen.y, seen.size, failure)

    def constants(self, seen: Observed) -> np.ndarray:
        of = factorial_rest if self.has_large_counts else lambda count: special.gammaln(count + 1)
        return of(seen.size) - of(seen.y) - of(seen.size - seen.y)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return seen.size * LINKS[self.link].chance(eta)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        chance = LINKS[self.link].chance(eta)
        return seen.size * chance * (1 - chance)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(seen.size.astype(int), LINKS[self.link].chance(eta))

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        between = special.betaincc(seen.y + 1, seen.size - seen.y, LINKS[self.link].chance(eta))
        return np.where(seen.y < 0, 0.0, np.where(seen.y >= seen.size, 1.0, between))


class Bernoulli(Binomial):
    """One of two outcomes."""

    keys = ()
    takes_zeros = False
    requirement = "0 or 1"

    @property
    def can_augment(self) -> bool:
        return self.link == "probit"

    def augment(self, eta: Array, y: Array, precision: Array, draw: Draw) -> tuple[Array, Array | None]:
        """As in Albert and Chib, "Bayesian analysis of binary and polychotomous response data"."""
        return beyond_limit(eta, 0.0, 2 * y - 1, precision, draw), None
