"""How far other priors move each quantity: the largest change in its mean, sd, median or 90% interval ends, in
posterior sds, found by weighting the draws with the ratio of the priors.

Where that ratio rests on few draws, only a power of it is applied, which is a step of the way along the path between
the two posteriors. The change over that step is then extended to the whole way.
"""

import numpy as np
from scipy.special import ndtr

LEAST_EFFICIENCY = 0.4  # the effective share of the draws that the weights must leave
NEGLIGIBLE = 0.01  # the sd of a log ratio that can move nothing
# A quantile is taken as the mean of the draws between two levels about it, which is far less noisy.
WINDOWS = np.array([[0.025, 0.08], [0.4, 0.6], [0.92, 0.975]])
BIN_LEVELS = ndtr(np.linspace(-2.75, 2.75, 23))


def largest_moves(values: np.ndarray, log_ratios: np.ndarray) -> np.ndarray:
    """As (ratios, quantities), from values as (draws, quantities) that vary, and log ratios as (ratios, draws)."""
    moves = np.zeros((len(log_ratios), values.shape[1]))
    mattering = np.flatnonzero(~(np.std(log_ratios, axis=1) < NEGLIGIBLE))
    if not len(mattering):
        return moves
    statistics = _Statistics(values)
    before = statistics.under(np.full(len(values), 1 / len(values)))
    for row in mattering:
        weights, power = _tempered(log_ratios[row])
        moves[row] = np.abs(statistics.under(weights) - before).max(axis=0) / power
    return moves


def _tempered(log_ratio: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights of the largest power of the ratio that leaves enough effective draws, and that power."""
    finite = log_ratio[np.isfinite(log_ratio)]
    gaps = np.nan_to_num(log_ratio, nan=finite.min(), neginf=finite.min(), posinf=finite.max()) - finite.max()
    power = min(1.0, 10 / max(gaps.std(), 1e-300))
    while True:
        weights = np.exp(power * gaps)
        weights /= weights.sum()
        if LEAST_EFFICIENCY * len(weights) * (weights @ weights) <= 1:
            return weights, power
        power *= 0.9


class _Statistics:
    """The draws of each quantity are standardised and sorted into bins once, for all the weights."""

    def __init__(self, values: np.ndarray) -> None:
        self.standard = ((values - values.mean(axis=0)) / values.std(axis=0)).T
        self.order = np.argsort(self.standard, axis=1)
        self.starts = np.unique(np.append(0, BIN_LEVELS * len(values)).astype(int))
        totals = np.add.reduceat(np.take_along_axis(self.standard, self.order, axis=1), self.starts, axis=1)
        self.bin_means = totals / np.diff(self.starts, append=len(values))

    def under(self, weights: np.ndarray) -> np.ndarray:
        """The mean, the sd and the three quantiles, as (statistics, quantities)."""
        mean = self.standard @ weights
        sd = np.sqrt(np.maximum(self.standard**2 @ weights - mean**2, 0))
        below = np.cumsum(np.add.reduceat(weights[self.order], self.starts, axis=1), axis=1)
        shares = [np.diff(np.clip(below, low, high), axis=1, prepend=low) / (high - low) for low, high in WINDOWS]
        return np.array([mean, sd, *(np.sum(share * self.bin_means, axis=1) for share in shares)])
