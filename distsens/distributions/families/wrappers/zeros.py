"""Families with more zeros than another family gives, or with none.

A zero-inflated family adds zeros to its base. A hurdle adds them to a base from which all zeros have been taken.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from distsens.distributions.families.base import CENSORING, Family, Linked, Observed, Sample, Working
from distsens.distributions.families.counts import Poisson
from distsens.distributions.families.numerics.links import TINY, log_complement, logistic, softplus
from distsens.distributions.families.wrappers.base import Wrapper
from distsens.errors import InputError, quoted
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import tree_map
from distsens.numerics.least_squares import pseudo_inverse, triangle

ZERO = "zero"


def zero_inflated(family: Family, name: str) -> Family:
    if not family.takes_zeros:
        raise ValueError(f'"{name}" cannot have extra zeros, which are for counts and for responses above zero.')
    return ExtraZeros(family.link, family)


def hurdle(family: Family, name: str) -> Family:
    return zero_inflated(truncated(family, name) if family.discrete and family.takes_zeros else family, name)


def truncated(family: Family, name: str) -> Family:
    if not isinstance(family, Poisson):
        advice = f' Use "zero_inflated_{name}".' if family.takes_zeros else ""
        raise ValueError(f'only counts with no upper limit can have their zeros taken away, and not "{name}".{advice}')
    return WithoutZeros(family.link, family)


class ExtraZeros(Wrapper):
    """A row is zero with the chance whose logit is `zero`, and otherwise comes from the base."""

    def declared(self) -> dict[str, Any]:
        keys = (*(key for key in self.base.keys if key not in CENSORING), ZERO)
        return {"keys": keys, "log_concave": self.base.log_concave and not self.base_has_zeros}

    @property
    def base_has_zeros(self) -> bool:
        return bool(self.base.allows(np.zeros(1), np.ones(1))[0])

    @property
    def requirement(self) -> str:
        return self.base.requirement if self.base_has_zeros else f"zero, or {self.base.requirement}"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y == 0) | self.base.allows(y, size)

    def review(self, y: np.ndarray, name: str) -> list[str]:
        if not y.any():
            raise InputError(f"Every {quoted(name)} is zero, so nothing shows what other values are like. Check it.")
        return [f"No {quoted(name)} is zero, so the prior says how small the chance of one is."] if y.all() else []

    def described(self, response: str) -> str:
        return response if self.discrete else f"{response} with a chance of exactly zero"

    def stored(self, y: np.ndarray) -> np.ndarray:
        """A continuous base stores a log or a logit, so a zero is −∞."""
        with np.errstate(divide="ignore"):
            return self.base.stored(y)

    def working(self, sample: Sample) -> Working:
        """The base's, on the rows above zero. The others are put on the line that those give."""
        kept = sample.seen.y > 0
        above = tree_map(lambda array: array[kept], sample)
        working = self.base.working(above._replace(weights=above.weights + (not above.weights.any())))
        target = working.response - above.offset
        root = triangle(np.sqrt(above.weights)[:, None] * np.column_stack([above.columns, target]))
        coef = pseudo_inverse(root[:-1, :-1]) @ root[:-1, -1]
        response = sample.offset + np.clip(sample.columns @ coef, target.min(), target.max())
        response[kept] = working.response
        if working.information:
            return working._replace(response=response, information=working.information * max(sample.mean(kept), 0.01))
        return Working(response, latent_variance=float(root[-1, -1] ** 2 / above.weights.sum()) or None)

    def predicted(self, key: str, predictor: Array) -> Linked:
        return {ZERO: predictor} if key == ZERO else self.base.predicted(key, predictor)

    def rough_predictor(self, key: str, sample: Sample, error_variance: float) -> tuple[float, float]:
        if key != ZERO:
            return self.base.rough_predictor(key, sample, error_variance)
        share = np.clip(sample.mean(sample.seen.y == 0) / (1 + self.base_has_zeros), 0.02, 0.98)
        return float(special.logit(share)), float(share * (1 - share))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        is_zero, for_base = self._split(seen)
        of_base = self.base.kernel(eta, for_base, linked)
        return xp.where(
            is_zero, linked[ZERO] + (softplus(of_base - linked[ZERO]) if self.base_has_zeros else 0), of_base
        )

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        is_zero, for_base = self._split(seen)
        return xp.where(is_zero, 0, self.base.normaliser(for_base, linked)) - softplus(linked[ZERO])

    def constants(self, seen: Observed) -> np.ndarray:
        is_zero, for_base = self._split(seen)
        return np.where(is_zero, 0, self.base.constants(for_base))

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return logistic(-linked[ZERO]) * self.base.mean(eta, seen, linked)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        between = logistic(linked[ZERO]) * self.base.mean(eta, seen, linked) ** 2
        return logistic(-linked[ZERO]) * (self.base.variance(eta, seen, linked) + between)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        drawn = self.base.draw(eta, seen, linked, rng)
        return np.where(rng.logistic(size=drawn.shape) < linked[ZERO], 0, drawn)

    def cumulative(self, eta: np.ndarray, seen: Observed, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
        below, at_most = self.base.cumulative(eta, seen, linked)
        extra = special.expit(linked[ZERO])
        return np.where(self._split(seen)[0], 0, extra + (1 - extra) * below), extra + (1 - extra) * at_most

    def _split(self, seen: Observed) -> tuple[Array, Observed]:
        """Which rows are zero; and the rows with a finite value in place of each, which the base can work with."""
        is_zero = seen.y == self.stored(np.zeros(()))
        return is_zero, seen if self.discrete else seen._replace(y=xp.where(is_zero, 0.0, seen.y))


@dataclass(frozen=True)
class WithoutZeros(Wrapper):
    """Counts given that they are above zero. The linear predictor is still the log of the base's mean."""

    base: Poisson

    takes_zeros = True
    requirement = "a whole number above zero"

    def declared(self) -> dict[str, Any]:
        return {"log_concave": self.base.is_poisson}

    def advice(self, value: float) -> str:
        return "To model zeros too, write hurdle_ for truncated_." if value == 0 else self.base.advice(value)

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y > 0) & self.base.allows(y, size)

    def working(self, sample: Sample) -> Working:
        return self.base.working(sample._replace(seen=sample.seen._replace(y=sample.seen.y - 0.9)))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.base.kernel(eta, seen, linked) - log_complement(self.base.log_zero(eta, linked))

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return self.base.normaliser(seen, linked)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.maximum(self.base.mean(eta, seen, linked) / self._above_zero(eta, linked), 1)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        square = self.base.variance(eta, seen, linked) + self.base.mean(eta, seen, linked) ** 2
        return xp.maximum(square / self._above_zero(eta, linked) - self.mean(eta, seen, linked) ** 2, 0)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        """The base's draws, with each zero drawn again by a search of the distribution function."""
        drawn = 1.0 * self.base.draw(eta, seen, linked, rng)
        is_zero = drawn == 0
        eta, linked = tree_map(lambda array: np.broadcast_to(array, drawn.shape)[is_zero], (eta, linked))
        level = rng.uniform(self.base.cdf(eta, Observed(np.zeros(len(eta)), None), linked), 1)
        too_few, enough = np.zeros(len(eta)), np.full(len(eta), np.inf)
        while len(left := np.flatnonzero((enough - too_few > 1) & (too_few < 1e15))):
            tried = np.minimum(2 * too_few[left] + 1, np.floor((too_few[left] + enough[left]) / 2))
            chance = self.base.cdf(
                eta[left], Observed(tried, None), {name: value[left] for name, value in linked.items()}
            )
            reached = chance >= level[left]
            enough[left[reached]], too_few[left[~reached]] = tried[reached], tried[~reached]
        drawn[is_zero] = too_few + 1
        return drawn

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        zero = self.base.cdf(eta, seen._replace(y=0 * seen.y), linked)
        beyond = (1 - self.base.cdf(eta, seen, linked)) / np.maximum(1 - zero, TINY)
        return np.clip(1 - beyond, 0, 1) * (seen.y >= 1)

    def _above_zero(self, eta: Array, linked: Linked) -> Array:
        return xp.maximum(-xp.expm1(self.base.log_zero(eta, linked)), TINY)
