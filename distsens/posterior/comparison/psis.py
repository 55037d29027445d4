"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024), for many rows at once.

ArviZ smooths one row at a time, which takes minutes for a large table. The tests hold this to its figures.
"""

import math
from typing import NamedTuple

import numpy as np

from distsens.numerics.checks.verdict import LARGEST_K
from distsens.numerics.pareto import generalised_pareto
from distsens.sensitivity.reweight import NEARLY_EVEN


class Scores(NamedTuple):
    """For each thing that was left out."""

    elpd: np.ndarray
    mcse: np.ndarray  # as if the draws were independent
    pareto_k: np.ndarray
    unevenness: np.ndarray  # the largest weight over the mean one

    def heavier_than(self, k: float | np.ndarray) -> np.ndarray:
        """Pareto k sees only the shape of a tail, which does no harm while the weights are nearly even."""
        return ~((self.pareto_k <= k) | (self.unevenness < NEARLY_EVEN))


def largest_k(draws: int) -> float:
    """The largest Pareto k that so many draws can bear."""
    return min(LARGEST_K, 1 - 1 / math.log10(draws))


@np.errstate(all="ignore")
def left_out(log_likelihood: np.ndarray) -> Scores:
    """From an array of (observations, draws) of the posterior that saw them all."""
    draws = log_likelihood.shape[1]
    body = draws - math.ceil(min(draws / 5, 3 * math.sqrt(draws)))
    lowest = log_likelihood.min(axis=1)
    weights = np.exp(lowest[:, None] - log_likelihood)
    weights.partition(body - 1, axis=1)
    cutoff, tail, weights = weights[:, body - 1 : body], np.sort(weights[:, body:], axis=1), weights[:, :body]
    k, scale = generalised_pareto(tail - cutoff)
    log_survival = np.log1p(-(np.arange(draws - body) + 0.5) / (draws - body))
    smoothed = np.minimum(cutoff + (scale / k)[:, None] * np.expm1(-k[:, None] * log_survival), 1)
    smoothed = np.where(np.isfinite(k)[:, None], smoothed, tail)
    # A weight times its likelihood is the same at every draw, but for the smoothing.
    products = np.where(tail > 0, smoothed / tail, 1)
    of_body = weights.sum(axis=1)
    total, total_product = of_body + smoothed.sum(axis=1), body + products.sum(axis=1)
    variance = (
        np.einsum("nd,nd->n", weights, weights) / total**2
        + (body / total_product - 2 * of_body / total) / total_product
    )
    variance += np.sum((smoothed / total[:, None] - products / total_product[:, None]) ** 2, axis=1)
    elpd = lowest + np.log(total_product / total)
    return Scores(elpd, np.sqrt(np.maximum(variance, 0)), k, draws / (of_body + tail.sum(axis=1)))


@np.errstate(all="ignore")
def held_out(log_likelihood: np.ndarray) -> Scores:
    """From the same array for a posterior that never saw them, which needs no weights."""
    highest, draws = log_likelihood.max(axis=1), log_likelihood.shape[1]
    likelihood = np.exp(log_likelihood - highest[:, None])
    mean = likelihood.mean(axis=1)
    mcse = likelihood.std(axis=1) / mean / math.sqrt(draws)
    return Scores(highest + np.log(mean), mcse, np.full(len(mean), np.nan), 1 / mean)
