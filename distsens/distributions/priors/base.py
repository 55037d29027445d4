"""The interface of a prior. An argument `rows` holds other values of its hyperparameters, one set in each row."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np

from distsens.numerics.backend.arrays import Array


class Differentiable(Protocol):
    """The part of a prior that is needed to differentiate in its hyperparameters."""

    def log_density(self, value: Array) -> Array:
        """The log density with every normalising constant, at one value or at each along a first axis."""

    def hyperparameters(self) -> np.ndarray: ...

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]: ...

    def positive(self) -> np.ndarray:
        """Which hyperparameters must be above zero."""

    def with_hyperparameters(self, vector: Array) -> Self: ...

    def score(self, draws: np.ndarray) -> np.ndarray:
        """∂ log density / ∂ hyperparameters, with a row for each draw."""

    def fisher(self) -> np.ndarray:
        """The covariance of the score under the prior."""


class Prior(Differentiable, Protocol):
    @property
    def proper(self) -> bool:
        """An improper prior has no hyperparameters, and no distance to another prior."""

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Draws from it. `size` is their number, and then the shape of one."""

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """The log density of each draw under each row's prior, as a NumPy array of shape (rows, draws)."""

    def log_affinities(self, rows: np.ndarray) -> np.ndarray:
        """log(1 − H²), for the Hellinger distance H to each row's prior. It is NaN where a row is not valid."""

    def divergences(self, rows: np.ndarray) -> np.ndarray:
        """The Kullback–Leibler divergence to each row's prior, with this prior as the true one."""

    def standardised(self, draws: np.ndarray) -> tuple[Self, np.ndarray]:
        """The prior and draws after a linear map that leaves `fisher` well conditioned."""

    def restored(self, rows: np.ndarray) -> np.ndarray:
        """Maps hyperparameters of the standardised prior back to the scale of this one."""

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        """The prior as a job file would state it."""


class AlreadyStandard:
    """A base for priors that need no standardising, as scaling the rows of `fisher` conditions it well."""

    def standardised(self, draws: np.ndarray) -> tuple[Self, np.ndarray]:
        return self, draws

    def restored(self, rows: np.ndarray) -> np.ndarray:
        return rows
