"""Exact quantiles of values that are in parts, in two passes, with few of the values in any one place.

The first pass takes MARKS order statistics of each part, at even steps. A mark's rank in the whole is then known to
within n / MARKS, so two marks bracket any rank. The second pass counts the values below a bracket and fetches those in
it. This is selection by regular sampling (Shi and Schaeffer, 1992).
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

MARKS = 1024
# Gives a function's result for each part's values. A table in memory is one part.
OfParts: TypeAlias = Callable[[Callable[[np.ndarray], Any]], list[Any]]


def quantiles(of_parts: OfParts, chances: np.ndarray) -> np.ndarray:
    """Those of `np.quantile`, which are R's usual ones."""
    marks, weights = map(np.concatenate, zip(*of_parts(_marks), strict=True))
    order = np.argsort(marks)
    marks = np.concatenate([[-np.inf], marks[order], [np.inf]])
    reached = np.cumsum(weights[order])
    count = round(reached[-1])
    ranks = chances * (count - 1)
    doubt = count / MARKS + 2
    lows = marks[np.searchsorted(reached, ranks - 2 * doubt)]
    highs = marks[np.searchsorted(reached, ranks + 2 * doubt) + 1]
    by_part = of_parts(lambda values: [_bracketed(values, low, high) for low, high in zip(lows, highs, strict=True)])
    return np.array([_of_rank(rank, *parts) for rank, *parts in zip(ranks, *by_part, strict=True)])


def _marks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The marks, and how many values each stands for: itself and those since the last."""
    ranks = np.unique(np.ceil(np.linspace(0, len(values), MARKS + 1)).astype(int))
    return np.sort(values)[ranks[1:] - 1], np.diff(ranks)


def _bracketed(values: np.ndarray, low: float, high: float) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of values below a bracket, and the distinct ones within it with their counts."""
    return int(np.sum(values < low)), *np.unique(values[(values >= low) & (values <= high)], return_counts=True)


def _of_rank(rank: float, *parts: tuple[int, np.ndarray, np.ndarray]) -> float:
    below, values, counts = zip(*parts, strict=True)
    order = np.argsort(pooled := np.concatenate(values))
    reached = sum(below) + np.cumsum(np.concatenate(counts)[order])
    neighbours = pooled[order][np.searchsorted(reached, [np.floor(rank), np.ceil(rank)], side="right")]
    return np.quantile(neighbours, rank % 1)
