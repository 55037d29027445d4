"""Posterior draws that know the Monte Carlo error of an average over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

BATCHES_A_CHAIN = 10
INDEPENDENT_BATCHES = 250
MOST_KEPT_EFFECTS, FEWEST_EFFECT_DRAWS = 2e7, 100


def affordable_effect_draws(effects: int) -> int:
    return max(FEWEST_EFFECT_DRAWS, int(MOST_KEPT_EFFECTS / effects))


@dataclass(frozen=True)
class Effects:
    """Unit effects, from a sampler that draws them together with the parameters."""

    moments: np.ndarray  # (mean, sd, total mean, total sd; effects)
    rows: np.ndarray  # the draws at which they were kept
    values: np.ndarray  # (kept draws, effects)
    unit_scores: np.ndarray | None = None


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
        return self.batch_error(series if self.pilot_ess is not None else self.batched(series).mean(axis=1))

    def quantiles(self, levels: Sequence[float], weights: np.ndarray | None = None) -> np.ndarray:
        """As (levels, columns). The `weights` of the draws sum to one."""
        if weights is None:
            return np.quantile(self.values, levels, axis=0)
        return np.quantile(self.values, levels, axis=0, weights=weights, method="inverted_cdf")

    def quantile_errors(self, level: float, weights: np.ndarray | None = None) -> np.ndarray:
        """The Monte Carlo error of each column's quantile: that of the share below it, over the density there."""
        reach = min(level, 1 - level) / 2
        low, quantile, high = self.quantiles([level - reach, level, level + reach], weights)
        below = (self.values <= quantile) - level
        error = self.standard_error(below if weights is None else len(weights) * weights[:, None] * below)
        # Between those levels a tail is nearly straight against normal quantiles, though not against the levels.
        normal = NormalDist()
        slope = (high - low) / (normal.inv_cdf(level + reach) - normal.inv_cdf(level - reach))
        return error * slope / normal.pdf(normal.inv_cdf(level))

    def batched(self, series: np.ndarray) -> np.ndarray:
        """(batches, draws of a batch, ...), in batches that are as good as independent. A few draws may be left."""
        chains, length = self.by_chain.shape[:2]
        size = max(1, length // BATCHES_A_CHAIN) if self.pilot_ess is None else math.ceil(length / INDEPENDENT_BATCHES)
        by_chain = series.reshape(chains, length, *series.shape[1:])[:, : length // size * size]
        return by_chain.reshape(chains * (length // size), size, *series.shape[1:])

    def batch_error(self, means: np.ndarray) -> np.ndarray:
        """The standard error of the mean of batch means."""
        pilot_share = 0.0 if self.pilot_ess is None else len(self.values) / self.pilot_ess
        return means.std(axis=0, ddof=1) * np.sqrt((1 + pilot_share) / len(means))
