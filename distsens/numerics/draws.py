"""Posterior draws that know the Monte Carlo error of an average over them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Self

import numpy as np

from distsens.errors import InputError

WIDTH = 0.95  # of every interval that is printed or drawn, unless the user asks for another
BATCHES_A_CHAIN = 10
INDEPENDENT_BATCHES = 100
NEGLIGIBLE_WEIGHT = 1e-4  # of the mean weight
MOST_KEPT_EFFECTS, FEWEST_EFFECT_DRAWS = 2e7, 100


def affordable_effect_draws(effects: int) -> int:
    return max(FEWEST_EFFECT_DRAWS, int(MOST_KEPT_EFFECTS / effects))


def shared_ess(draws: int, worth: float) -> float:
    """The `pilot_ess` of so many threshold draws that are worth a smaller number."""
    return draws * worth / (draws - worth) if worth < draws else math.inf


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


def _quantiles(values: np.ndarray, levels: Sequence[float] | np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    if weights is None:
        return np.quantile(np.sort(values, axis=0), levels, axis=0)  # NumPy sorts faster than it partitions
    return np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")


def _levels_about(level: float) -> np.ndarray:
    return level + min(level, 1 - level) / 2 * np.array([-1, 0, 1])


def _slope(level: float, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The derivative of a quantile in its level, from the quantiles at the outer `_levels_about` it."""
    # Between those levels a tail is nearly straight against normal quantiles, though not against the levels.
    normal = NormalDist()
    below, middle, above = map(normal.inv_cdf, _levels_about(level))
    return (high - low) / (above - below) / normal.pdf(middle)


@dataclass(frozen=True)
class WeightedDraws:
    """Independent proposals with importance weights w. The error of their estimate μ of a mean is √∑ w² (x − μ)²."""

    values: np.ndarray  # (proposals, parameters)
    weights: np.ndarray  # they sum to one

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> Self:
        """Leaves out proposals that weigh next to nothing. Those far out in a tail may be too large to square."""
        kept = weights > NEGLIGIBLE_WEIGHT / len(weights)
        return cls(values[kept], weights[kept] / weights[kept].sum())

    @property
    def ess(self) -> np.ndarray:
        """For each column, the number of independent draws whose mean is as precise."""
        return self._moments()["ess"]

    @cached_property
    def figures(self) -> dict[str, np.ndarray]:
        return self.summary()

    def summary(self, width: float = WIDTH) -> dict[str, np.ndarray]:
        """The figures of `Draws.summary`, and the effective sizes."""
        levels = {"q05": 0.05, "q50": 0.5, "q95": 0.95} | interval_ends(width)
        about = np.array([_levels_about(level) for level in levels.values()])
        quantiles = np.empty((*about.shape, self.values.shape[1]))
        share_errors = np.empty((len(levels), self.values.shape[1]))
        for position, column in enumerate(self.values.T):
            order = np.argsort(column)
            weights = self.weights[order]
            places = np.searchsorted(np.cumsum(weights)[:-1], about)
            quantiles[..., position] = column[order[places]]
            squares = np.cumsum(weights**2)
            below = squares[places[:, 1]]
            variances = below * (1 - about[:, 1]) ** 2 + (squares[-1] - below) * about[:, 1] ** 2
            share_errors[:, position] = np.sqrt(variances)
        figures = self._moments()
        for (name, level), (low, quantile, high), error in zip(levels.items(), quantiles, share_errors, strict=True):
            figures[name] = quantile
            if name != "q50":
                figures[f"{name}_mcse"] = error * _slope(level, low, high)
        return figures

    @np.errstate(all="ignore")
    def _moments(self) -> dict[str, np.ndarray]:
        weights = self.weights
        mean = weights @ self.values
        squares = (self.values - mean) ** 2
        variance = weights @ squares
        ess = np.where(variance > 0, variance / (weights**2 @ squares), 1 / (weights @ weights))
        sd = np.sqrt(variance / (1 - weights @ weights))
        return {"mean": mean, "sd": sd, "mcse": sd / np.sqrt(ess), "ess": ess}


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
    pilot_ess: float | None = None  # threshold draws only: 1/this is the error that they share, beside 1/their number

    @classmethod
    def independent(cls, values: np.ndarray, worth: float, ess: np.ndarray) -> Self:
        """Threshold draws, which are `worth` fewer than their number if some are repeats."""
        return cls(values[None], ess, shared_ess(len(values), worth))

    @property
    def values(self) -> np.ndarray:
        return self.by_chain.reshape(-1, self.by_chain.shape[-1])

    @cached_property
    def figures(self) -> dict[str, np.ndarray]:
        return self.summary()

    @cached_property
    def standard(self) -> np.ndarray:
        """The values less their means, in their sds."""
        return (self.values - self.values.mean(axis=0)) / self.values.std(axis=0)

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
        low, quantile, high = _quantiles(self.values, _levels_about(level), weights)
        below = (self.values <= quantile) - level
        error = self.standard_error(below if weights is None else len(weights) * weights[:, None] * below)
        return error * _slope(level, low, high)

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


def in_equal_chains(chains: np.ndarray) -> np.ndarray:
    """Given each draw's chain, returns the draws' positions as (chains, draws). Longer chains lose their last draws."""
    by_chain = [np.flatnonzero(chains == chain) for chain in np.unique(chains)]
    return np.array([positions[: min(map(len, by_chain))] for positions in by_chain])
