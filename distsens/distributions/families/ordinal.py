"""The cumulative model for ordered categories."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from distsens.distributions.families.base import Family, Linked, Observed, Sample, Working
from distsens.distributions.families.numerics.links import LINKS, log_between, log_complement, softplus
from distsens.numerics.backend.arrays import Array, xp

CUTPOINT = "cutpoint"
MOST_COMPARED = 12  # cutpoints. Comparisons are vectorised and a look-up is not, so with few they are a third faster


@dataclass(frozen=True)
class Ordinal(Family):
    """P(y ≤ k) = F(cutpoint[k] − predictor), for the positions k = 1, 2, … of the categories.

    The cutpoints are on the first axis of `linked["cutpoint"]`. A response is seen as its position, but means,
    variances and new responses are of the categories' scores.
    """

    categories: int = 0
    scores: tuple[float, ...] = ()  # none if they are the positions

    links = tuple(LINKS)
    discrete = True
    has_categories = True
    has_cutpoints = True

    def suited_to(self, y: np.ndarray, size: np.ndarray) -> Self:
        return replace(self, categories=int(y.max()))

    def rough_cutpoints(self, sample: Sample) -> np.ndarray:
        """Those that fit the shares of the categories, if the predictor is zero."""
        return LINKS[self.link].from_logit(special.logit(np.cumsum(self._shares(sample))[:-1]))

    def working(self, sample: Sample) -> Working:
        link, shares = LINKS[self.link], self._shares(sample)
        scores = link.from_logit(special.logit(np.cumsum(shares) - shares / 2))
        return Working(scores[sample.seen.y.astype(int) - 1], link.information * (1 - np.sum(shares**3)) / 3)

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        (lower, upper), is_first, is_last = self._ends(seen, linked), seen.y <= 1, seen.y >= self.categories
        if self.link == "logit":  # the chance is a product, of which one factor is the normaliser
            return -xp.where(is_first, 0, softplus(lower - eta)) - xp.where(is_last, 0, softplus(eta - upper))
        at_lower, at_upper = (LINKS[self.link].log_tails(end - eta) for end in (lower, upper))
        return xp.where(is_first, at_upper.below, xp.where(is_last, at_lower.above, log_between(at_lower, at_upper)))

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        if self.link != "logit":
            return 0.0
        lower, upper = self._ends(seen, linked)
        return xp.where((seen.y > 1) & (seen.y < self.categories), log_complement(lower - upper), 0)

    def chances(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        at_most = [LINKS[self.link].chance(cutpoint - eta) for cutpoint in linked[CUTPOINT]]
        return xp.diff(xp.concatenate([xp.zeros_like(at_most[0]), *at_most, xp.ones_like(at_most[0])]), axis=0)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        steps = zip(np.diff(self._scores()), linked[CUTPOINT], strict=True)
        return self._scores()[-1] - sum(step * LINKS[self.link].chance(cutpoint - eta) for step, cutpoint in steps)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        mean, chances = self.mean(eta, seen, linked), self.chances(eta, seen, linked)
        return sum(chance[None] * (score - mean) ** 2 for score, chance in zip(self._scores(), chances, strict=True))

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        latent = eta + LINKS[self.link].from_logit(rng.logistic(size=eta.shape))
        return self._scores()[sum(latent > cutpoint for cutpoint in linked[CUTPOINT])]

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        upper = sum((seen.y == position) * cutpoint for position, cutpoint in enumerate(linked[CUTPOINT], 1))
        return np.where(seen.y >= self.categories, 1, LINKS[self.link].chance(upper - eta)) * (seen.y >= 1)

    def _scores(self) -> np.ndarray:
        return np.array(self.scores or range(1, self.categories + 1), float)

    def _ends(self, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        """The cutpoints on each side of every response. The outermost are made up, and never used."""
        cutpoints, position = linked[CUTPOINT], xp.asarray(seen.y, np.int32)
        table = xp.concatenate([cutpoints[:1] - 1, cutpoints, cutpoints[-1:] + 1])
        if table.ndim == 1 and len(cutpoints) <= MOST_COMPARED:
            is_in = 1.0 * (position.reshape(1, -1).clip(1, len(table) - 1) == np.arange(1, len(table))[:, None])
            return (table[:-1] @ is_in).reshape(position.shape), (table[1:] @ is_in).reshape(position.shape)
        if table.ndim > 1:  # the last axis is of draws, along which the responses are the same
            table = table.reshape(len(table), -1)
            position = position[..., 0]
        return xp.take(table, position - 1, axis=0, mode="clip"), xp.take(table, position, axis=0, mode="clip")

    def _shares(self, sample: Sample) -> np.ndarray:
        counts = np.bincount(sample.seen.y.astype(int) - 1, sample.weights) + 0.25
        return counts / counts.sum()
