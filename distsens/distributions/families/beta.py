"""The beta family for proportions, and the beta-binomial for overdispersed successes.

In both, `shape` is the precision: the sum of the beta distribution's two parameters.
"""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from distsens.distributions.families.base import CENSORING, SHAPE, Family, Linked, Observed, Parameter, Sample, Working
from distsens.distributions.families.binary import Binomial
from distsens.distributions.families.numerics.digits import LARGE_COUNT, factorial_rest, half_deviance
from distsens.distributions.families.numerics.links import LINKS, TINY, Tails, logistic_tails
from distsens.distributions.families.numerics.tails import log_concave_tails
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.vectorised import log

MOST_TERMS, QUANTILES = 300, 300  # of a beta-binomial's distribution function


class Beta(Family):
    """A proportion with the variance mean × (1 − mean) / (1 + `shape`). It is stored as its logit."""

    links: ClassVar[tuple[str, ...]] = tuple(LINKS)
    keys: ClassVar[tuple[str, ...]] = ("dispersion", *CENSORING)
    parameters: ClassVar[tuple[Parameter, ...]] = (SHAPE,)
    takes_zeros: ClassVar[bool] = True
    log_concave = False
    requirement = "above 0 and below 1"

    def advice(self, value: float) -> str:
        if value == 0:
            return 'For exact zeros use family = "zero_inflated_beta"; for successes in trials, "beta_binomial".'
        if value == 1:
            return 'For exact ones use family = "ordered_beta"; for successes in trials, "beta_binomial".'
        return "Divide a percentage by 100, as in I(y / 100); or correct such rows."

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y > 0) & (y < 1)

    def stored(self, y: np.ndarray) -> np.ndarray:
        return special.logit(y)

    def working(self, sample: Sample) -> Working:
        response = LINKS[self.link].from_logit(special.logit(np.clip(sample.seen.y, 1e-4, 1 - 1e-4)))
        return Working(response, 2 / max(sample.variance(response - sample.offset), 1e-6))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        total = 0.0
        for of_mean, of_y in zip(LINKS[self.link].log_tails(eta), logistic_tails(seen.y), strict=True):
            part = xp.exp(linked["shape"] + of_mean)
            total = total + part * (of_y - of_mean) - factorial_rest(part) + of_mean
        return total

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return factorial_rest(xp.exp(linked["shape"])) + linked["shape"]

    def constants(self, seen: Observed) -> np.ndarray:
        return np.logaddexp(0, seen.y) + np.logaddexp(0, -seen.y)

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        def in_scipy() -> Tails:
            a, b = (np.exp(linked["shape"] + log_chance) for log_chance in LINKS[self.link].log_tails(eta))
            return Tails(special.betainc(a, b, special.expit(seen.y)), special.betainc(b, a, special.expit(-seen.y)))

        normaliser = self.normaliser(seen, linked)
        return log_concave_tails(lambda y: self.kernel(eta, seen._replace(y=y), linked) + normaliser, seen.y, in_scipy)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return LINKS[self.link].chance(eta)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        mean = self.mean(eta, seen, linked)
        return mean * (1 - mean) / (1 + xp.exp(linked["shape"]))

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return rng.beta(*_two_parameters(self.link, eta, linked))

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return special.betainc(*_two_parameters(self.link, eta, linked), special.expit(seen.y))


class BetaBinomial(Binomial):
    """Successes in `trials`, whose chance varies from row to row as a beta response does."""

    other_links = ()
    keys = ("trials", "dispersion")
    parameters = (replace(SHAPE, elsewhere={"brms": SHAPE.elsewhere["brms"]}),)
    binary = False
    log_concave = False

    def suited_to(self, y: np.ndarray, size: np.ndarray) -> Self:
        return self

    def working(self, sample: Sample) -> Working:
        plain = super().working(sample)
        inflation = (max(sample.mean(sample.seen.size), 1) + 5) / 6
        information = plain.information and plain.information / inflation
        return Working(plain.response, information, shape_range=(0.01, 1 + sample.mean(sample.seen.size**2) ** 0.5))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        """Bayes's rule gives the chance of the count from three densities at any one chance, here its mean."""
        shape = xp.exp(linked["shape"])
        are_numbers = all(isinstance(array, np.ndarray | np.generic) for array in (eta, shape, seen.size))
        if are_numbers and np.max(shape) + np.max(seen.size) < LARGE_COUNT:
            return self._plain_kernel(eta, seen, shape)
        total = _gamma_rest(shape) - _gamma_rest(shape + seen.size)
        for count, log_chance in zip((seen.y, seen.size - seen.y), LINKS[self.link].log_tails(eta), strict=True):
            part = xp.maximum(xp.exp(linked["shape"] + log_chance), TINY)
            log_share = log((part + count) / (shape + seen.size))
            total = total + _gamma_rest(part + count) - _gamma_rest(part)
            total = total - half_deviance(count, seen.size, log_share) - half_deviance(part, shape, log_share)
        return total

    def _plain_kernel(self, eta: np.ndarray, seen: Observed, shape: np.ndarray) -> np.ndarray:
        """The ratio of two beta functions, which NumPy works out several times as fast."""
        total = special.gammaln(shape) - special.gammaln(shape + seen.size)
        for count, log_chance in zip((seen.y, seen.size - seen.y), LINKS[self.link].log_tails(eta), strict=True):
            part = np.maximum(shape * np.exp(log_chance), TINY)
            at_best = special.xlogy(count, count / np.maximum(seen.size, 1))
            total = total + (special.gammaln(part + count) - special.gammaln(part)) - at_best
        return total

    def constants(self, seen: Observed) -> np.ndarray:
        return Binomial(self.link, has_large_counts=True).constants(seen)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        shape = xp.exp(linked["shape"])
        return super().variance(eta, seen, linked) * (shape + seen.size) / (shape + 1)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(seen.size.astype(int), rng.beta(*_two_parameters(self.link, eta, linked)))

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        """A sum of chances. For a large count it is an integral over the uniform order statistic that decides it."""
        a, b, y, size = np.broadcast_arrays(*_two_parameters(self.link, eta, linked), seen.y, seen.size)
        total = 1.0 * (y >= size)
        few, many = (y < size) & (y < MOST_TERMS), (y < size) & (y >= MOST_TERMS)
        log_chance = special.betaln(a, b + size) - special.betaln(a, b)
        for count in range(int(y[few].max(initial=-1)) + 1):
            total += np.where(few & (count <= y), np.exp(log_chance), 0)
            left = np.maximum(size - count, 1)
            log_chance = log_chance + np.log(left * (a + count) / ((count + 1) * (b + (left - 1))))
        nodes, weights = special.roots_legendre(QUANTILES)
        for level, weight in zip((nodes + 1) / 2, weights / 2, strict=True) if many.any() else ():
            deciding = special.betaincinv(seen.y + 1, np.maximum(seen.size - seen.y, 1), level)
            total[many] += weight * special.betainc(a[many], b[many], np.broadcast_to(deciding, a.shape)[many])
        return total


def _gamma_rest(x: Array) -> Array:
    """log Γ(x) − x log x + x."""
    return factorial_rest(x) - log(x)


def _two_parameters(link: str, eta: np.ndarray, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
    mean, shape = LINKS[link].chance(eta), np.exp(linked["shape"])
    return np.maximum(shape * mean, TINY), np.maximum(shape * (1 - mean), TINY)
