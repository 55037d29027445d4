"""Rows whose standard errors are known, as in a meta-analysis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distsens.distributions.families.base import PRECISION, Linked, Observed, Sample, Working, level_in_sigma
from distsens.distributions.families.normal import Gaussian
from distsens.distributions.families.numerics.links import Tails
from distsens.distributions.families.wrappers.base import Wrapper
from distsens.numerics.backend.arrays import Array, xp


@dataclass(frozen=True)
class KnownErrors(Wrapper):
    """A row's `se` takes the place of `sigma`; or, if it `keeps_sigma`, their squares are added."""

    base: Gaussian
    keeps_sigma: bool = False

    def declared(self) -> dict[str, Any]:
        sigma = replace(PRECISION, default_prior=level_in_sigma)  # the known errors may be all that there is
        return {"parameters": (sigma,) * self.keeps_sigma + self.base.parameters[1:]}

    def working(self, sample: Sample) -> Working:
        working = self.base.working(sample)
        if self.keeps_sigma:
            return working
        return working._replace(known_variance=1 / sample.mean(sample.seen.se**-2.0))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.base.kernel(eta, seen, self._for_base(seen, linked))

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return self.base.normaliser(seen, self._for_base(seen, linked))

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        return self.base.log_tails(eta, seen, self._for_base(seen, linked))

    def stein_kernel(self, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        return self.base.stein_kernel(seen, self._for_base(seen, linked))

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.base.variance(eta, seen, self._for_base(seen, linked))

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return self.base.draw(eta, seen, self._for_base(seen, linked), rng)

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return self.base.cdf(eta, seen, self._for_base(seen, linked))

    def _for_base(self, seen: Observed, linked: Linked) -> Linked:
        variance = seen.se**2 + (xp.exp(-linked["precision"]) if self.keeps_sigma else 0.0)
        return linked | {"precision": -xp.log(variance + 1e-300)}  # a row to be predicted may have an se of zero
