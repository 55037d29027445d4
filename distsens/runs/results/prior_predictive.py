"""What a prior predictive check gives back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

STATISTICS = pa.schema(
    [("statistic", pa.string())]
    + [(name, pa.float64()) for name in ("observed", "q05", "q50", "q95", "at_most", "at_least", "lower", "upper")]
)


@dataclass(frozen=True, repr=False, eq=False)
class PriorPredictive:
    """Data sets drawn from the priors of a job, at the rows of its data."""

    table: pa.Table  # statistics of the data, beside those of the simulated data sets
    response: str
    observed: np.ndarray  # (rows,)
    replicates: np.ndarray  # (draws, rows)
    chances: np.ndarray | None  # (draws, rows): of a success, or of being chosen; None for other families
    priors: dict[str, dict[str, Any]]
    default_priors: list[str]
    notes: list[str]

    def __repr__(self) -> str:
        draws, rows = self.replicates.shape
        return f"<PriorPredictive: {draws:,} data sets of {rows:,} rows, with {len(self.notes)} notes>"
