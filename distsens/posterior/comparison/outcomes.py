"""What cross-validation and a comparison give back."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """How well a model predicts what was left out of it. Look at `reliable` first.

    `table` has a row for each row, task or unit that was left out, and `left_out` says which of those they are.

    Example:
        scores = distsens.loo(result)
        print(scores.elpd, scores.se, scores.pareto_k.max())
    """

    table: pa.Table
    left_out: str
    folds: int | None
    notes: list[str]

    @property
    def pointwise(self) -> np.ndarray:
        """The log predictive density of each."""
        return self.table["elpd"].to_numpy()

    @property
    def pareto_k(self) -> np.ndarray:
        """That of each one's weights, or NaN for folds, which have none."""
        return self.table["pareto_k"].to_numpy()

    @property
    def elpd(self) -> float:
        """The expected log predictive density: the sum of `pointwise`."""
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd` over data sets like this one."""
        return error_of_sum(self.pointwise)

    @property
    def reliable(self) -> bool:
        """Whether the draws were enough to estimate every one."""
        return bool(self.table["reliable"].to_numpy().all())

    def __repr__(self) -> str:
        doubt = "" if self.reliable else ", unreliable"
        return (
            f"<CrossValidation: elpd {self.elpd:.1f} ± {self.se:.1f} over {len(self.table):,} {self.left_out}{doubt}>"
        )


@dataclass(frozen=True, eq=False)
class Comparison:
    table: pa.Table
    sensitivity: pa.Table
    left_out: str  # for the elpd, in words
    notes: list[str]


def error_of_sum(terms: np.ndarray) -> float:
    return float(np.sqrt(len(terms)) * terms.std(ddof=1))
