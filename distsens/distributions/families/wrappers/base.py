"""The base of families that change another family."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from distsens.distributions.families.base import Family, Linked, Observed, Sample, Working
from distsens.numerics.backend.arrays import Array


@dataclass(frozen=True)
class Wrapper(Family):
    """In all that a subclass leaves alone, it is its `base`."""

    base: Family

    def __post_init__(self) -> None:
        names = "links", "other_links", "keys", "parameters", "discrete", "has_baseline", "log_concave"
        inherited = {name: getattr(self.base, name) for name in names}
        for name, value in (inherited | self.declared()).items():
            object.__setattr__(self, name, value)

    def declared(self) -> dict[str, Any]:
        """The declarations in which it differs from its base."""
        return {}

    @property
    def options(self) -> tuple[str, ...]:
        return self.base.options

    @property
    def requirement(self) -> str:
        return self.base.requirement

    def advice(self, value: float) -> str:
        return self.base.advice(value)

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return self.base.allows(y, size)

    def suited_to(self, y: np.ndarray, size: np.ndarray) -> Self:
        return replace(self, base=self.base.suited_to(y, size))

    def stored(self, y: np.ndarray) -> np.ndarray:
        return self.base.stored(y)

    def original(self, stored: Array) -> Array:
        return self.base.original(stored)

    def working(self, sample: Sample) -> Working:
        return self.base.working(sample)

    def predicted(self, key: str, predictor: Array) -> Linked:
        return self.base.predicted(key, predictor)

    def constants(self, seen: Observed) -> np.ndarray:
        return self.base.constants(seen)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.base.mean(eta, seen, linked)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.base.variance(eta, seen, linked)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return self.base.draw(eta, seen, linked, rng)
