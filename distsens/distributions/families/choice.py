"""Families for one outcome among several: a row of a task, or a category."""

from typing import ClassVar

import numpy as np

from distsens.distributions.families import TASTE_KEYS
from distsens.distributions.families.base import Family, Linked, Observed, Sample, Working
from distsens.numerics.backend.arrays import Array, stop_gradient, xp
from distsens.numerics.backend.vectorised import log


class Choice(Family):
    """The multinomial logit: one row of each `task` is chosen."""

    links = ("logit",)
    needs: ClassVar[tuple[str, ...]] = ("task",)
    keys: ClassVar[tuple[str, ...]] = TASTE_KEYS
    discrete = True
    binary: ClassVar[bool] = True
    requirement = "0 or 1"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y == 0) | (y == 1)

    def working(self, sample: Sample) -> Working:
        share = sample.mean(sample.seen.y)
        return Working((sample.seen.y - share) / share, share)

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return (seen.y * eta).sum(axis=0, keepdims=True) - _log_total(eta, seen)

    def constants(self, seen: Observed) -> np.ndarray:
        return np.zeros(seen.y[:1].shape)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.special.softmax(xp.where(seen.size > 0, eta, -np.inf), axis=0)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        chance = self.mean(eta, seen, linked)
        return chance * (1 - chance)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        utility = np.where(seen.size > 0, eta + rng.gumbel(size=eta.shape), -np.inf)
        return 1.0 * (utility == utility.max(axis=0))

    def cumulative(self, eta: np.ndarray, seen: Observed, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
        """One for each task, with its alternatives taken in their order."""
        chances = self.mean(eta, seen, linked)
        at_most = (seen.y * np.cumsum(chances, axis=0)).sum(axis=0, keepdims=True)
        return at_most - (seen.y * chances).sum(axis=0, keepdims=True), at_most


class Categorical(Choice):
    """One of several labels with no order. Its design makes each row a choice among them."""

    needs = keys = ()
    binary = False
    has_categories = True

    def chances(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.mean(eta, seen, linked)


def _log_total(eta: Array, seen: Observed) -> Array:
    # Columns are centred within a task, so the zero of an alternative that it lacks is never above every utility.
    top = stop_gradient(eta.max(axis=0, keepdims=True))  # it cancels
    return top + log((seen.size * xp.exp(eta - top)).sum(axis=0, keepdims=True))
