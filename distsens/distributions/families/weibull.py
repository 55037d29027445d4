"""The Weibull family."""

from dataclasses import replace

import numpy as np
from scipy import special

from distsens.distributions.families.base import CENSORING, SHAPE, Linked, Observed, Sample, Working
from distsens.distributions.families.gamma import Gamma, Positive
from distsens.distributions.families.numerics.links import LINKS, Tails, extreme_value_tails
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.vectorised import log_gamma


class Weibull(Positive):
    """A time whose hazard is proportional to its power `shape` − 1. The linear predictor is the log of its mean.

    `seen.y` is the log of the time, as `Positive` stores it, and `linked["shape"]` is the log of the shape.
    """

    keys = ("dispersion", *CENSORING)
    takes_bounds = True
    # The spread of the log is one over the shape, and the default prior is level in that.
    parameters = (
        replace(
            SHAPE,
            guess=lambda variance: variance**-0.5,
            default_prior=lambda _: {"dist": "inverse_gamma", "shape": 1.0, "scale": 0.2},
            elsewhere={"brms": SHAPE.elsewhere["brms"]},
        ),
    )

    def working(self, sample: Sample) -> Working:
        logs = np.log(sample.seen.y)
        return Working(logs, np.pi**2 / 6 / max(sample.variance(logs - sample.offset), 1e-3))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        log_hazard = _log_total_hazard(eta, seen, linked)
        return log_hazard - xp.exp(log_hazard)

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return linked["shape"]

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        return extreme_value_tails(_log_total_hazard(eta, seen, linked))

    def weighted_tails(self, power: int, eta: Array, seen: Observed, linked: Linked) -> Tails:
        """The total hazard is then gamma."""
        shape = xp.log1p(power * xp.exp(-linked["shape"]))
        return Gamma("log").log_tails(shape, seen._replace(y=_log_total_hazard(eta, seen, linked)), {"shape": shape})

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        power = xp.exp(-linked["shape"])
        return xp.exp(2 * eta) * xp.expm1(log_gamma(1 + 2 * power) - 2 * log_gamma(1 + power))

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        power = np.exp(-linked["shape"])
        return np.exp(eta - special.gammaln(1 + power) + power * np.log(rng.standard_exponential(eta.shape)))

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        shape = np.exp(linked["shape"])
        return LINKS["cloglog"].chance(shape * (seen.y - eta + special.gammaln(1 + 1 / shape)))


def _log_total_hazard(eta: Array, seen: Observed, linked: Linked) -> Array:
    shape = xp.exp(linked["shape"])
    return shape * (seen.y - eta + log_gamma(1 + 1 / shape))
