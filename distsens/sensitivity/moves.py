"""How far other priors move each quantity: the largest change in its mean, sd, median or 90% interval ends, in
posterior sds, found by weighting the draws with the ratio of the priors.

Where that ratio rests on few draws, only a power of it is applied, which is a step of the way along the path between
the two posteriors. The change over that step is then extended to the whole way.
"""

import numpy as np
from scipy.special import ndtr, ndtri

LEAST_EFFICIENCY = 0.4  # the effective share of the draws that the weights must leave
NEGLIGIBLE = 0.01  # the sd of a log ratio that can move nothing
# Levels are given as normal quantiles. The median and each end are averages over three, which is less noisy.
LEVELS = np.array([[-1.85], [-0.2], [1.45]]) + np.array([0, 0.2, 0.4])
KNOTS = np.linspace(-2.7, 2.7, 19)  # the weighted distribution is worked out at these, and interpolated between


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
    """The draws of each quantity are standardised and sorted once, for all the weights."""

    def __init__(self, values: np.ndarray) -> None:
        self.standard = ((values - values.mean(axis=0)) / values.std(axis=0)).T
        self.order = np.argsort(self.standard, axis=1)
        self.starts = np.unique(np.append(0, ndtr(KNOTS) * (len(values) - 1)).round().astype(int))
        self.knots = np.take_along_axis(self.standard, self.order[:, self.starts[1:]], axis=1)

    def under(self, weights: np.ndarray) -> np.ndarray:
        """The mean, the sd and the three quantiles, as (statistics, quantities)."""
        mean = self.standard @ weights
        sd = np.sqrt(np.maximum(self.standard**2 @ weights - mean**2, 0))
        below = np.cumsum(np.add.reduceat(weights[self.order], self.starts, axis=1)[:, :-1], axis=1)
        levels = ndtri(np.clip(below, 1e-12, 1 - 1e-12))
        shares = (LEVELS[..., None, None] - levels[:, :-1]) / np.maximum(np.diff(levels), 1e-12)
        quantiles = self.knots[:, 0] + np.sum(np.clip(shares, 0, 1) * np.diff(self.knots), axis=-1)
        return np.array([mean, sd, *quantiles.mean(axis=1)])
