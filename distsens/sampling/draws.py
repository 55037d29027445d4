"""Posterior draws that know the Monte Carlo error of an average over them."""

from dataclasses import dataclass

import numpy as np

BATCHES_A_CHAIN = 10


@dataclass(frozen=True)
class Draws:
    by_chain: np.ndarray  # (chains, draws, parameters); independent draws are one chain
    ess: np.ndarray  # for each parameter's mean
    pilot_ess: float | None = None  # threshold draws only

    @property
    def values(self) -> np.ndarray:
        return self.by_chain.reshape(-1, self.by_chain.shape[-1])

    def standard_error(self, series: np.ndarray) -> np.ndarray:
        """Of the mean of each column, given one row a draw."""
        if self.pilot_ess is not None:
            return series.std(axis=0, ddof=1) * np.sqrt(1 / len(series) + 1 / self.pilot_ess)
        batches = len(self.by_chain) * BATCHES_A_CHAIN
        means = series.reshape(batches, len(series) // batches, *series.shape[1:]).mean(axis=1)
        return means.std(axis=0, ddof=1) / np.sqrt(batches)
