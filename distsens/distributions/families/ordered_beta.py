"""The ordered beta family, for proportions that may be exactly 0 or 1.

A response is 0 with the chance logistic(c₀ − η), is 1 with the chance logistic(η − c₁), and is otherwise beta with the
mean logistic(η). See Kubinec, Ordered beta regression (2023).
"""

import numpy as np

from distsens.distributions.families.base import SHAPE, Linked, Observed, Parameter, Sample, Working
from distsens.distributions.families.beta import Beta
from distsens.distributions.families.numerics.links import log_complement, logistic, softplus
from distsens.distributions.parameters import Ordered
from distsens.errors import InputError, quoted
from distsens.numerics.backend.arrays import Array, xp

CUTOFF = "cutoff"
CUTOFFS = Parameter(
    Ordered(CUTOFF, ("zero", "one")),
    guess=lambda _: np.array([-2.0, 2.0]),
    default_prior=lambda _: {"dist": "normal", "sd": 5.0},
    link=xp.asarray,
)


class OrderedBeta(Beta):
    """It is stored as its logit, which is infinite at 0 and at 1."""

    links = ("logit",)
    keys = ("dispersion",)
    parameters = (SHAPE, CUTOFFS)
    takes_zeros = False
    requirement = "from 0 to 1"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y <= 1)

    def review(self, y: np.ndarray, name: str) -> list[str]:
        if np.isin(y, (0, 1)).all():
            raise InputError(f'Every {quoted(name)} is 0 or 1. Use family = "bernoulli".')
        absent = [end for end in (0, 1) if end not in y]
        return [f"No {quoted(name)} is {end}, so the prior says how far out its cutoff lies." for end in absent]

    def described(self, response: str) -> str:
        return f"{response} with a chance of exactly zero or one"

    def working(self, sample: Sample) -> Working:
        return super().working(sample._replace(seen=sample.seen._replace(y=np.clip(sample.seen.y, 0.02, 0.98))))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        lower, upper = linked[CUTOFF]
        above_zero = softplus(lower - eta)
        below_one = softplus(eta - upper)
        between = super().kernel(eta, _inside(seen), linked) - above_zero - below_one
        at_an_end = xp.where(seen.y < 0, lower - eta - above_zero, eta - upper - below_one)
        return xp.where(xp.isfinite(seen.y), between, at_an_end)

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        lower, upper = linked[CUTOFF]
        return xp.where(xp.isfinite(seen.y), super().normaliser(seen, linked) + log_complement(lower - upper), 0)

    def constants(self, seen: Observed) -> np.ndarray:
        return np.where(np.isfinite(seen.y), super().constants(_inside(seen)), 0)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        zero, one = _ends(eta, linked)
        return one + (1 - zero - one) * logistic(eta)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        zero, one = _ends(eta, linked)
        middle = logistic(eta)
        square = middle**2 + middle * (1 - middle) / (1 + xp.exp(linked["shape"]))
        return xp.maximum(one + (1 - zero - one) * square - self.mean(eta, seen, linked) ** 2, 0)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        lower, upper = linked[CUTOFF]
        latent = eta + rng.logistic(size=eta.shape)
        return np.where(latent < lower, 0.0, np.where(latent > upper, 1.0, super().draw(eta, seen, linked, rng)))

    def cumulative(self, eta: np.ndarray, seen: Observed, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
        zero, one = _ends(eta, linked)
        chance = zero + (1 - zero - one) * super().cdf(eta, seen, linked)
        return np.where(seen.y == -np.inf, 0, chance), np.where(seen.y == np.inf, 1, chance)

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return self.cumulative(eta, seen, linked)[1]


def _inside(seen: Observed) -> Observed:
    """The rows with one half in place of each 0 or 1, which the beta density can work with."""
    return seen._replace(y=xp.where(xp.isfinite(seen.y), seen.y, 0.0))


def _ends(eta: Array, linked: Linked) -> tuple[Array, Array]:
    """The chances of 0 and of 1."""
    lower, upper = linked[CUTOFF]
    return logistic(lower - eta), logistic(eta - upper)
