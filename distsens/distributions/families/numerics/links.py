"""Links from a chance to the whole line."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from distsens.numerics.backend.arrays import Array, custom_jvp, in_jax, xp
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.traced import with_pullback
from distsens.numerics.backend.vectorised import log, log1p, twice_atanh

TINY = 1e-100  # a log is floored here, where its second derivative is still finite


class Tails(NamedTuple):
    """The logs of a chance and of its complement, each with all its digits."""

    below: Array
    above: Array


class Link(NamedTuple):
    chance: Callable[[Array], Array]  # of a success, given the linear predictor
    log_chances: Callable[[Array, Array, Array], Array]  # of the linear predictor, the successes and the trials
    log_tails: Callable[[Array], Tails]  # of a success and of a failure
    from_logit: Callable[[np.ndarray], np.ndarray]
    information: float  # that a row gives on this scale, as a multiple of that on the logit's


@custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + eˣ), to rounding."""
    return _softplus_of(x, xp.exp(-xp.abs(x)))


@softplus.defjvp
def _softplus_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The logistic function is written so that it shares the exponential, whose own slope is then right at zero."""
    (x,) = primals
    is_positive = x >= 0
    tail = xp.exp(xp.where(is_positive, -x, x))
    return _softplus_of(x, tail), xp.where(is_positive, 1, tail) / (1 + tail) * tangents[0]


def _softplus_of(x: Array, tail: Array) -> Array:
    return xp.where(x >= 0, x, 0) + twice_atanh(tail / (2 + tail), 16)


@softplus.in_numpy
@with_pullback(lambda pull, _, x: [pull * logistic(x)])
def _softplus_in_numpy(x: np.ndarray) -> np.ndarray:
    """A log, and what its argument lost to rounding, are quicker than NumPy's log1p."""
    power = np.exp(np.minimum(x, 40.0))
    total = 1 + power
    return np.maximum(np.log(total) + (power - (total - 1)) / total, x)


def logistic(x: Array) -> Array:
    return jax.nn.sigmoid(x) if in_jax(x) else 1 / (1 + np.exp(np.minimum(-x, 709.0)))


def log_ndtr(x: Array) -> Array:
    """The log of the standard normal distribution function."""
    return jax.scipy.special.log_ndtr(x, series_order=8) if in_jax(x) else special.log_ndtr(x)


def log_complement(log_chance: Array) -> Array:
    """log(1 − chance)."""
    return log(xp.maximum(-xp.expm1(log_chance), TINY))


def from_one_tail(log_chance: Array, is_below: Array) -> Tails:
    """Both tails, from one that is not near 1."""
    other = log1p(-xp.exp(log_chance))
    return Tails(xp.where(is_below, log_chance, other), xp.where(is_below, other, log_chance))


def log_between(lower: Tails, upper: Tails) -> Array:
    """The log chance of an interval, as a difference of the smaller tails."""
    is_low = lower.below < lower.above
    larger, smaller = xp.where(is_low, upper.below, lower.above), xp.where(is_low, lower.below, upper.above)
    return larger + log_complement(smaller - larger)


def logistic_tails(x: Array) -> Tails:
    return Tails(-softplus(-x), -softplus(x))


def normal_tails(x: Array) -> Tails:
    """One slow call serves both: the smaller tail gives the other exactly."""
    return from_one_tail(log_ndtr(xp.where(x < 0, x, -x)), x < 0)


def extreme_value_tails(x: Array) -> Tails:
    """Of the log of a standard exponential."""
    rate = xp.exp(x)
    return Tails(xp.where(x < -30, x - rate / 2, log_complement(-rate)), -rate)


def _logit(eta: Array, y: Array, size: Array) -> Array:
    return y * eta - size * softplus(eta)


def _probit(eta: Array, y: Array, size: Array) -> Array:
    success, failure = normal_tails(eta)
    return y * success + (size - y) * failure


def _cloglog(eta: Array, y: Array, size: Array) -> Array:
    success, failure = extreme_value_tails(eta)
    return y * success + (size - y) * failure


LINKS = {
    "logit": Link(logistic, _logit, logistic_tails, np.asarray, 1.0),
    "probit": Link(xp.special.ndtr, _probit, normal_tails, lambda logits: special.ndtri(special.expit(logits)), 2.6),
    "cloglog": Link(
        lambda eta: -xp.expm1(-xp.exp(xp.minimum(eta, 700.0))),
        _cloglog,
        extreme_value_tails,
        lambda logits: np.log(np.logaddexp(0, logits)),
        1.9,
    ),
}
