"""What every prior offers. `rows` are other values of its hyperparameters, one set a row."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np

from distsens.numerics.compiled import Array


class Differentiable(Protocol):
    """What derivatives in the hyperparameters need."""

    def log_density(self, value: Array) -> Array:
        """In JAX, with every normalising constant."""

    def hyperparameters(self) -> np.ndarray: ...

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]: ...

    def positive(self) -> np.ndarray:
        """Which hyperparameters must be above zero."""

    def with_hyperparameters(self, vector: Array) -> Self: ...

    def score(self, draws: np.ndarray) -> np.ndarray:
        """∂ log density / ∂ hyperparameters, one row a draw."""

    def fisher(self) -> np.ndarray:
        """The covariance of the score under the prior."""


class Prior(Differentiable, Protocol):
    @property
    def proper(self) -> bool:
        """An improper prior has no hyperparameters, and none of the methods that take `rows`."""

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """(rows, draws), in NumPy."""

    def log_affinities(self, rows: np.ndarray) -> np.ndarray:
        """log ∫√(this · that), which is log(1 − H²) for the Hellinger distance H. NaN for a row that is no prior."""

    def divergences(self, rows: np.ndarray) -> np.ndarray:
        """Kullback–Leibler, with this prior as the true one."""

    def standardised(self, draws: np.ndarray) -> tuple[Self, np.ndarray]:
        """The prior and draws after a linear map that leaves `fisher` well conditioned."""

    def restored(self, rows: np.ndarray) -> np.ndarray:
        """The standardised prior's hyperparameters as this one's."""

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        """As a job file states it."""


class AlreadyStandard:
    """For priors whose Fisher information is well conditioned but for the scales of its rows."""

    def standardised(self, draws: np.ndarray) -> tuple[Self, np.ndarray]:
        return self, draws

    def restored(self, rows: np.ndarray) -> np.ndarray:
        return rows
