"""Posterior draws that know the Monte Carlo error of an average over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from distsens.errors import InputError

WIDTH = 0.95  # of every interval that is printed or drawn, unless the user asks for another
BATCHES_A_CHAIN = 10
INDEPENDENT_BATCHES = 250
MOST_KEPT_EFFECTS, FEWEST_EFFECT_DRAWS = 2e7, 100


def affordable_effect_draws(effects: int) -> int:
    return max(FEWEST_EFFECT_DRAWS, int(MOST_KEPT_EFFECTS / effects))


def interval_ends(width: float) -> dict[str, float]:
    """The levels of the quantiles that bound a central interval."""
    if not (isinstance(width, float | np.floating) and 0 < width < 1):
        raise InputError("The width of an interval is a number between 0 and 1. For 95%, give 0.95.")
    return {"lower": (1 - width) / 2, "upper": (1 + width) / 2}


def summary_of(values: np.ndarray, width: float = WIDTH, weights: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """The mean, sd, quantiles and interval of each column, given one row a draw. The `weights` sum to one."""
    levels = {"q05": 0.05, "q50": 0.5, "q95": 0.95} | interval_ends(width)
    if weights is None:
        moments = {"mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=1)}
    else:
        mean = weights @ values
        moments = {"mean": mean, "sd": np.sqrt(weights @ (values - mean) ** 2 / (1 - weights @ weights))}
    return moments | dict(zip(levels, _quantiles(values, list(levels.values()), weights), strict=True))


def _quantiles(values: np.ndarray, levels: Sequence[float], weights: np.ndarray | None) -> np.ndarray:
    if weights is None:
        return np.quantile(values, levels, axis=0)
    return np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")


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

    def summary(self, width: float = WIDTH, weights: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The figures of `summary_of`, with the Monte Carlo errors of the mean and of the intervals' ends."""
        figures = summary_of(self.values, width, weights)
        if weights is None:
            figures["mcse"] = figures["sd"] / np.sqrt(self.ess)
        else:
            figures["mcse"] = self.standard_error(len(weights) * weights[:, None] * (self.values - figures["mean"]))
        ends = {"q05": 0.05, "q95": 0.95} | interval_ends(width)
        return figures | {f"{name}_mcse": self.quantile_errors(level, weights) for name, level in ends.items()}

    def quantile_errors(self, level: float, weights: np.ndarray | None = None) -> np.ndarray:
        """The Monte Carlo error of each column's quantile: that of the share below it, over the density there."""
        reach = min(level, 1 - level) / 2
        low, quantile, high = _quantiles(self.values, [level - reach, level, level + reach], weights)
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
