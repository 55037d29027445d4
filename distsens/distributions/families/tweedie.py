"""The Tweedie family: the sum of a Poisson number of gamma amounts, which is exactly zero if that number is.

With the mean μ and the variance φ μᵖ, the number has the mean μ²⁻ᵖ / (φ (2 − p)), and an amount has the shape
α = (2 − p) / (p − 1). The density is a series over the number, in which μ has no part. See Dunn and Smyth, Series
evaluation of Tweedie exponential dispersion model densities (2005).
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import special

from distsens.distributions.families.base import Family, Linked, Noise, Observed, Parameter, Sample, Working
from distsens.distributions.families.numerics.tails import summed
from distsens.distributions.parameters import Power, Scalar
from distsens.errors import InputError, quoted
from distsens.numerics.backend.arrays import Array, stop_gradient, xp
from distsens.numerics.backend.vectorised import log, log_gamma

# The terms of the series make a smooth hill, so that where it is wide a few of them stand for all, to about 1e-7.
TERMS, BEFORE_LARGEST, SDS_A_STRIDE = 30, 13, 1.5
FEW_AMOUNTS, MOST_SHAPE = 10.0, 50.0  # up to these the first terms are enough, and do not overflow
POWER = Parameter(Power("power"), lambda _: 0.5, lambda _: {"dist": "beta", "a": 2.0, "b": 2.0}, xp.special.logit)


@dataclass(frozen=True)
class Tweedie(Family):
    """Amounts that may be zero, with the variance `phi` × mean to a `power` between 1 and 2."""

    largest: float = field(default=1.0, compare=False)  # response. It gives the prior its units, and is not compiled

    keys = ("dispersion",)
    requirement = "zero or above"

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        def guess(variance: float) -> float:
            return variance * np.sqrt(self.largest / (1 + 5 * variance))

        def default_prior(noise: Noise) -> dict[str, str | float]:
            """The units of phi are a power of the response's, so its prior is wider as those are further from 1."""
            width = 3 + abs(np.log(self.largest)) / 2
            return {"dist": "log_normal", "meanlog": np.log(guess(noise.variance)), "sdlog": width}

        return Parameter(Scalar("phi", "positive"), guess, default_prior), POWER

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return y >= 0

    def review(self, y: np.ndarray, name: str) -> list[str]:
        if not y.any():
            raise InputError(f"Every {quoted(name)} is zero, so nothing shows what other values are like. Check it.")
        if np.all(y == np.round(y)) and np.median(y[y > 0]) <= 10:
            raise InputError(
                f"{quoted(name)} holds small counts, whose Tweedie density grows without limit as the power nears 1. "
                'Use family = "negbinomial".'
            )
        return []

    def suited_to(self, y: np.ndarray, size: np.ndarray) -> Self:
        return replace(self, largest=float(y.max()))

    def described(self, response: str) -> str:
        return f"{response} with a chance of exactly zero"

    def working(self, sample: Sample) -> Working:
        rates = sample.seen.y * np.exp(-sample.offset)
        mean = sample.mean(rates)
        return Working(np.log(rates + mean / 10) + sample.offset, mean**2 / (sample.variance(rates) or mean**2))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.multiply(*self.factored_kernel(eta, seen, linked))

    def factored_kernel(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        above_one, below_two = _distances(linked)
        terms = seen.y * xp.exp(-above_one * eta) / above_one + xp.exp(below_two * eta) / below_two
        return -xp.exp(-linked["phi"]), terms

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        below_two = _distances(linked)[1]
        shape = xp.exp(-linked["power"])
        log_y = log(xp.where(seen.y > 0, seen.y, 1.0))
        log_likeliest = below_two * log_y - linked["phi"] - log(below_two)
        if isinstance(log_likeliest, np.ndarray) and log_likeliest.ndim:
            series = _from_first_terms(log_likeliest, shape)
            is_long = (seen.y > 0) & ((log_likeliest > np.log(FEW_AMOUNTS)) | (shape > MOST_SHAPE))
            series[is_long] = _in_strides(log_likeliest[is_long], np.broadcast_to(shape, series.shape)[is_long])
        else:
            series = _in_strides(log_likeliest, shape)
        return xp.where(seen.y > 0, series - log_y, 0)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.exp(linked["phi"] + (1 + _distances(linked)[0]) * eta)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        rate, shape, scale = _parts(eta, linked)
        return rng.gamma(shape * rng.poisson(np.minimum(rate, 1e18)), scale)

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        """A sum over the number of amounts, in strides where its terms change slowly."""
        rate, shape, scale = _parts(eta, linked)
        stride = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 3), 1)
        first = np.maximum(np.floor(rate - 7 * np.sqrt(rate)), 1)
        total = np.exp(-rate)
        for step in range(int(np.max((rate + 7 * np.sqrt(rate) + 8 - first) / stride)) + 1):
            number = first + step * stride
            chance = np.exp(special.xlogy(number, rate) - rate - special.gammaln(number + 1))
            total = total + stride * chance * special.gammainc(number * shape, seen.y / scale)
        return np.minimum(total, 1)

    def cumulative(self, eta: np.ndarray, seen: Observed, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
        at_most = self.cdf(eta, seen, linked)
        return at_most * (seen.y > 0), at_most


def _log_term(number: Array, log_likeliest: Array, shape: Array) -> Array:
    """Of the series, for this number of amounts. Its terms are largest near the likeliest number."""
    log_ratio = (1 + shape) * log_likeliest + shape * log(shape)
    return number * log_ratio - log_gamma(number + 1) - log_gamma(number * shape)


def _in_strides(log_likeliest: Array, shape: Array) -> Array:
    """The log of the series, from terms that are spread over its hill."""
    log_term = partial(_log_term, log_likeliest=log_likeliest, shape=shape)
    likeliest = xp.exp(xp.minimum(stop_gradient(log_likeliest), 30.0))
    stride = xp.maximum(xp.floor(xp.sqrt(likeliest / (1 + stop_gradient(shape))) / SDS_A_STRIDE), 1)
    first = xp.maximum(xp.round(likeliest) - BEFORE_LARGEST * stride, 1)
    height = stop_gradient(xp.maximum(log_term(xp.maximum(xp.floor(likeliest), 1)), log_term(xp.ceil(likeliest))))
    steps = np.arange(float(TERMS))
    total = summed(lambda step: xp.exp(xp.minimum(log_term(first + step * stride) - height, 50.0)), steps)
    return height + log(stride * total)


def _from_first_terms(log_likeliest: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The same where the amounts are few. It is then a polynomial, whose coefficients all rows share."""
    shape = np.minimum(shape, MOST_SHAPE)
    log_ratio = (1 + shape) * np.minimum(log_likeliest - np.log(FEW_AMOUNTS), 0)
    ratio = np.exp(log_ratio)
    total = np.zeros(ratio.shape)
    for number in range(TERMS, 0, -1):
        total *= ratio
        total += np.exp(_log_term(float(number), np.log(FEW_AMOUNTS), shape))
    return log_ratio + np.log(total)


def _distances(linked: Linked) -> tuple[Array, Array]:
    """The power less 1, and 2 less the power."""
    return xp.special.expit(linked["power"]), xp.special.expit(-linked["power"])


def _parts(eta: np.ndarray, linked: Linked) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean number of amounts, and the shape and the scale of each."""
    above_one, below_two = _distances(linked)
    rate = np.exp(below_two * eta - linked["phi"]) / below_two
    return rate, below_two / above_one, above_one * np.exp(linked["phi"] + above_one * eta)
