"""The base of families that work out another family's linear predictor from named predictors of their own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distsens.distributions.families.base import Linked, Observed
from distsens.distributions.families.wrappers.base import Wrapper
from distsens.numerics.backend.arrays import Array


@dataclass(frozen=True)
class Composed(Wrapper):
    """The regression's main predictor has no terms, and is zero. Those with these `names` arrive in `linked`."""

    names: tuple[str, ...]

    def declared(self) -> dict[str, Any]:
        return {"binary": self.base.binary, "takes_zeros": self.base.takes_zeros, "joint_predictors": self.names}

    def for_base(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Observed, Linked]:
        """The arguments of the base's methods."""
        raise NotImplementedError

    def described(self, response: str) -> str:
        return self.base.described(response)

    def predicted(self, key: str, predictor: Array) -> Linked:
        return {key: predictor} if key in self.names else self.base.predicted(key, predictor)

    def on_link_scale(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.for_base(eta, seen, linked)[0]

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.base.mean(*self.for_base(eta, seen, linked))

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.base.variance(*self.for_base(eta, seen, linked))

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return self.base.draw(*self.for_base(eta, seen, linked), rng)

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return self.base.cdf(*self.for_base(eta, seen, linked))

    def cumulative(self, eta: np.ndarray, seen: Observed, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
        return self.base.cumulative(*self.for_base(eta, seen, linked))
