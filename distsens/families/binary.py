"""Families for successes in trials."""

from typing import ClassVar

import numpy as np
from scipy import special

from distsens.families.base import Family, Linked, Observed, Working, beyond_limit
from distsens.families.links import LINKS
from distsens.numerics.compiled import Array
from distsens.numerics.noise import Draw


class Binomial(Family):
    """The number of successes in `trials`."""

    links = tuple(LINKS)
    keys: ClassVar[tuple[str, ...]] = ("trials",)
    discrete = True
    binary = True
    requirement = "a whole number from 0 to the number of trials"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y == np.round(y)) & (y <= size)

    def working(self, y: np.ndarray, size: np.ndarray, columns: np.ndarray, offset: np.ndarray) -> Working:
        link, overall = LINKS[self.link], (y.sum() + 0.5) / (size.sum() + 1)
        information = float(max(size.mean(), 1) * overall * (1 - overall))
        return Working(link.from_logit(special.logit((y + overall) / (size + 1))), link.information * information)

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return LINKS[self.link].log_chances(eta, seen.y, seen.size)

    def constants(self, seen: Observed) -> np.ndarray:
        return special.gammaln(seen.size + 1) - special.gammaln(seen.y + 1) - special.gammaln(seen.size - seen.y + 1)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return seen.size * LINKS[self.link].chance(eta)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(seen.size.astype(int), LINKS[self.link].chance(eta))


class Bernoulli(Binomial):
    """One of two outcomes."""

    keys = ()
    requirement = "0 or 1"

    @property
    def can_augment(self) -> bool:
        return self.link == "probit"

    def augment(self, eta: Array, y: Array, precision: Array, draw: Draw) -> tuple[Array, Array | None]:
        """As in Albert and Chib, "Bayesian analysis of binary and polychotomous response data"."""
        return beyond_limit(eta, 0.0, 2 * y - 1, precision, draw), None
