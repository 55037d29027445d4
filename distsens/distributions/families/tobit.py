"""The Tobit family."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distsens.distributions.families.base import Linked, Observed, Sample, Working, beyond_limit
from distsens.distributions.families.normal import Gaussian
from distsens.distributions.families.numerics.links import log_ndtr
from distsens.distributions.families.wrappers.censored import filled_in
from distsens.errors import InputError, quoted
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.noise import Draw


@dataclass(frozen=True)
class Tobit(Gaussian):
    """A Gaussian response that is recorded as `lower` or `upper` when it passes one. With neither, `lower` is 0."""

    lower: float = -np.inf
    upper: float = np.inf

    other_links = ()
    keys = ("dispersion",)
    takes_bounds = False
    is_normal: ClassVar[bool] = False
    can_augment = True

    def __post_init__(self) -> None:
        if np.isinf(self.lower) and np.isinf(self.upper):
            object.__setattr__(self, "lower", 0.0)

    @property
    def requirement(self) -> str:
        return f"within its limits, lower = {self.lower:g} and upper = {self.upper:g}"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y >= self.lower) & (y <= self.upper)

    def review(self, y: np.ndarray, name: str) -> list[str]:
        if self.side(y).all():
            raise InputError(
                f"Every {quoted(name)} is at a limit, so nothing shows its scale. Check lower and upper, "
                'or use family = "bernoulli" with link = "probit".'
            )
        if np.isinf(self.lower) and y.min() == 0 and (zeros := np.sum(y == 0)) > 1:
            return [
                f"{quoted(name)} is 0 in {zeros:,} rows and is never below it, but only an upper limit was given, so "
                "those are taken as exact values. If they are censored, give lower = 0 too."
            ]
        return []

    def described(self, response: str) -> str:
        return f"{response} censored to [{self.lower:g}, {self.upper:g}]"

    def side(self, y: Array) -> Array:
        """−1 for a response censored below, 1 for one censored above, and else 0."""
        return 1.0 * (y >= self.upper) - 1.0 * (y <= self.lower)

    def working(self, sample: Sample) -> Working:
        return filled_in(sample.seen.y, self.side(sample.seen.y), sample)

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        z, side = (seen.y - eta) * xp.exp(linked["precision"] / 2), self.side(seen.y)
        return xp.where(side == 0, (linked["precision"] - z**2) / 2, log_ndtr(-side * z))

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return 0.0

    def constants(self, seen: Observed) -> np.ndarray:
        return super().constants(seen) * (self.side(seen.y) == 0)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        sigma = xp.exp(-linked["precision"] / 2)

        def excess(gap: Array) -> Array:
            return gap * xp.special.ndtr(gap / sigma) + sigma * xp.exp(-((gap / sigma) ** 2) / 2) / np.sqrt(2 * np.pi)

        raised = self.lower + excess(eta - self.lower) if np.isfinite(self.lower) else eta
        return raised - excess(eta - self.upper) if np.isfinite(self.upper) else raised

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        sigma = xp.exp(-linked["precision"] / 2)
        square = 1.0  # about eta, in units of sigma; each limit takes off what would lie beyond it
        limits = [(sign, limit) for sign, limit in ((-1, self.lower), (1, self.upper)) if np.isfinite(limit)]
        for gap in (sign * (limit - eta) / sigma for sign, limit in limits):
            square = square + (gap**2 - 1) * xp.special.ndtr(-gap) - gap * xp.exp(-(gap**2) / 2) / np.sqrt(2 * np.pi)
        return xp.maximum(sigma**2 * square - (self.mean(eta, seen, linked) - eta) ** 2, 0)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return np.clip(super().draw(eta, seen, linked, rng), self.lower, self.upper)

    def cumulative(self, eta: np.ndarray, seen: Observed, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
        latent, side = self.cdf(eta, seen, linked), self.side(seen.y)
        return np.where(side < 0, 0, latent), np.where(side > 0, 1, latent)

    def augment(self, eta: Array, y: Array, precision: Array, draw: Draw) -> tuple[Array, Array | None]:
        """As in Chib, "Bayes inference in the Tobit censored regression model"."""
        return beyond_limit(eta, y, self.side(y), precision, draw), None
