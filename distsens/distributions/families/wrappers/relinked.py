"""R's further links: the identity, the log, the inverse and the square root, for families whose own link is another.

Such a link can put a mean where none can be, as below zero for a count. The mean then stays at that edge. The corner
is rounded off, so that the density is smooth, within a distance that is far too small for the data to see.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from distsens.distributions.families.base import (
    PRECISION,
    Family,
    Linked,
    Observed,
    Parameter,
    Sample,
    Working,
    level_in_sigma,
)
from distsens.distributions.families.numerics.links import log_complement, softplus
from distsens.distributions.families.wrappers.composed import Composed
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.vectorised import log, log1p

OF_MEAN: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": np.asarray,
    "log": np.log,
    "inverse": np.reciprocal,
    "sqrt": np.sqrt,
}
POWERS = {"identity": 1.0, "inverse": -1.0, "sqrt": 2.0}  # to which the predictor is raised, to give the mean
ROUNDING = 1e-4  # that distance, for counts and chances; and else as a share of the least response on the link's scale
DEEPEST = 30.0  # so many such distances past the edge, the mean stops falling exponentially, lest it underflow


@dataclass(frozen=True)
class Relinked(Composed):
    """The base has its own link, and is given the predictor that makes the same mean under that one."""

    names: tuple[str, ...] = ()
    rounding: float = ROUNDING
    spread: float = field(default=1.0, compare=False)  # of the responses. It scales a prior, and is not compiled

    def declared(self) -> dict[str, Any]:
        parameters = tuple(map(self._in_own_units, self.base.parameters))
        changed = {"links": (self.link,), "parameters": parameters, "log_concave": False}
        return super().declared() | changed | {"takes_bounds": self.base.takes_bounds}

    def around(self, wrap: Callable[[Family], Family]) -> Family:
        return replace(self, base=wrap(self.base))

    def review(self, y: np.ndarray, name: str) -> list[str]:
        return self.base.review(y, name)

    def suited_to(self, y: np.ndarray, size: np.ndarray) -> Self:
        suited = replace(super().suited_to(y, size), spread=float(np.ptp(y)) / 4 or 1.0)
        if self.discrete or self.base.link != "log":
            return suited
        least = OF_MEAN[self.link](y[y > 0]).min()
        return replace(suited, rounding=10 * ROUNDING * 10 ** float(np.floor(np.log10(least))))

    def working(self, sample: Sample) -> Working:
        """Under a log link the response has no units. Under the others, least squares measures its errors."""
        of_base = self.base.working(sample._replace(offset=0 * sample.offset))
        means = {"identity": np.asarray, "log": np.exp, "logit": xp.special.expit}[self.base.link](of_base.response)
        if self.link in ("log", "inverse"):  # which would make much of a response near zero
            sign = -1.0 if self.link == "inverse" and sample.mean(means) < 0 else 1.0
            least = max(np.quantile(sign * means, 0.05), sample.mean(np.abs(means)) / 1000)
            means = sign * np.maximum(sign * means, least)
        response = OF_MEAN[self.link](means)
        information = 1 / max(sample.variance(response - sample.offset), 1e-3) if self.link == "log" else None
        return Working(response, information, shape_range=of_base.shape_range)

    def rough_predictor(self, key: str, sample: Sample, error_variance: float) -> tuple[float, float]:
        return self.base.rough_predictor(key, sample, self.spread**2)

    def for_base(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Observed, Linked]:
        return self._for_base(eta), seen, linked

    def on_link_scale(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return eta

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.base.kernel(self._for_base(eta), seen, linked)

    def factored_kernel(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        return self.base.factored_kernel(self._for_base(eta), seen, linked)

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return self.base.normaliser(seen, linked)

    def _for_base(self, eta: Array) -> Array:
        match self.base.link, self.link:
            case "identity", "log":
                return xp.exp(xp.minimum(eta, 150.0))
            case "identity", _:
                return 1 / xp.where(eta == 0, 1e-50, eta)
            case "log", _:
                return POWERS[self.link] * self._log_of_positive(eta)
            case _, "log":
                log_chance = -xp.exp(self._log_of_positive(-eta))
                return log_chance - log_complement(log_chance)
        return self._log_of_positive(eta) - self._log_of_positive(1 - eta)

    def _log_of_positive(self, x: Array) -> Array:
        """The log of x where that is above zero, and very low elsewhere. NumPy rounds off only what is near zero."""
        if not isinstance(x, np.ndarray) or not x.ndim:
            return self._rounded_log(x)
        logs = np.log(np.maximum(x, self.rounding))
        is_near = x < DEEPEST * self.rounding
        logs[is_near] = self._rounded_log(x[is_near])
        return logs

    def _rounded_log(self, x: Array) -> Array:
        x = x / self.rounding
        is_deep = x < -DEEPEST
        rounded = log(softplus(xp.where(is_deep, -DEEPEST, x)))
        return np.log(self.rounding) + rounded - log1p(xp.where(is_deep, -DEEPEST - x, 0.0))

    def _in_own_units(self, parameter: Parameter) -> Parameter:
        """The rough fit is on the link's scale, and so says nothing of `sigma`, whose prior must let it be small."""
        if parameter.block != PRECISION.block:
            return parameter
        variance = self.spread**2
        return replace(
            parameter,
            guess=lambda _: 1 / variance,
            default_prior=lambda noise: level_in_sigma(noise._replace(variance=variance)),
            elsewhere={"rstanarm": {"dist": "exponential", "rate": 1 / self.spread}},
        )
