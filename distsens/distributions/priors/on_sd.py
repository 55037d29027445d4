"""Turns a prior stated on a standard deviation into one on the precision, which models work with."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from distsens.distributions.parameters import sigma_name
from distsens.distributions.priors.base import AlreadyStandard
from distsens.distributions.priors.elementwise import Elementwise
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree


@pytree
class OnSd(AlreadyStandard):
    sd: Elementwise
    proper: ClassVar[bool] = True

    @property
    def typical(self) -> Array:
        return self.sd.typical**-2

    def log_density(self, value: Array) -> Array:
        return self.sd.log_density(value**-0.5) - 1.5 * xp.log(value) - np.log(2)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.sd.draw(size, rng) ** -2.0

    def hyperparameters(self) -> np.ndarray:
        return self.sd.hyperparameters()

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return self.sd.hyperparameter_names(terms)

    def positive(self) -> np.ndarray:
        return self.sd.positive()

    def with_hyperparameters(self, vector: Array) -> "OnSd":
        return OnSd(self.sd.with_hyperparameters(vector))

    def score(self, draws: np.ndarray) -> np.ndarray:
        return self.sd.score(draws**-0.5)

    def fisher(self) -> np.ndarray:
        return self.sd.fisher()

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return self.sd.log_densities(rows, draws**-0.5) - 1.5 * np.log(draws) - np.log(2)

    def log_affinities(self, rows: np.ndarray) -> np.ndarray:
        return self.sd.log_affinities(rows)

    def divergences(self, rows: np.ndarray) -> np.ndarray:
        return self.sd.divergences(rows)

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        return self.sd.describe(terms)


def label(name: str, prior: Any) -> str:
    """The key under [priors] by which a job states this prior."""
    return sigma_name(name) if isinstance(prior, OnSd) else name
