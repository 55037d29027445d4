"""What every prior offers."""

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from distsens.numerics.compiled import Array


class Prior(Protocol):
    proper: ClassVar[bool]

    def log_density(self, value: Array) -> Array:
        """In JAX, with every normalising constant."""

    def hyperparameters(self) -> np.ndarray: ...

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]: ...

    def with_hyperparameters(self, vector: Array) -> Self: ...

    def score(self, draws: np.ndarray) -> np.ndarray:
        """∂ log density / ∂ hyperparameters, one row a draw."""

    def fisher(self) -> np.ndarray:
        """The covariance of the score under the prior."""

    def standardised(self, draws: np.ndarray) -> tuple[Self, np.ndarray]:
        """The prior and draws after a change of location and scale that leaves `fisher` well conditioned."""

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        """As a job file states it."""
