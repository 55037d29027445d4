"""R-hat and effective sizes of Markov chains, for all parameters at once. Draws are (chains, draws, parameters).

Each chain is split in two. With W the variance within the halves and V the pooled variance, R-hat is √(V / W). The
autocorrelation at lag t is ρ[t] = 1 − (W − the mean autocovariance at t) / V, and the effective size of N draws is
N / (−1 + 2 Σ ρ), summed in pairs for as long as those are positive and falling. See Vehtari, Gelman, Simpson, Carpenter
and Bürkner, Rank-normalization, folding, and localization (2021).
The results are those of ArviZ, which takes a second to load.
"""

import numpy as np
from scipy.special import ndtri

FEWEST_DRAWS = 4


def rank_rhat(by_chain: np.ndarray) -> np.ndarray:
    """The larger of the R-hats of the draws' ranks and of the ranks of their distances from the median."""
    halves = _halves(by_chain)
    distances = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return _where_valid(by_chain, np.fmax(_rhat(_normal_scores(halves)), _rhat(_normal_scores(distances))))


def mean_ess(by_chain: np.ndarray) -> np.ndarray:
    """A parameter that never moves has none."""
    with np.errstate(all="ignore"):
        standard = (by_chain - by_chain.mean(axis=(0, 1))) / by_chain.std(axis=(0, 1))
    return _where_valid(standard, _ess(_halves(standard)))


def bulk_ess(by_chain: np.ndarray) -> np.ndarray:
    return _where_valid(by_chain, _ess(_normal_scores(_halves(by_chain))))


def tail_ess(by_chain: np.ndarray) -> np.ndarray:
    """The lesser of the effective sizes of the 5% and 95% quantiles."""
    sizes = [_ess(_halves(1.0 * (by_chain <= end))) for end in np.quantile(by_chain, [0.05, 0.95], axis=(0, 1))]
    return _where_valid(by_chain, np.minimum(*sizes))


def _where_valid(by_chain: np.ndarray, figures: np.ndarray) -> np.ndarray:
    return np.where((by_chain.shape[1] < FEWEST_DRAWS) | np.isnan(by_chain).any(axis=(0, 1)), np.nan, figures)


def _halves(by_chain: np.ndarray) -> np.ndarray:
    """As (parameters, halves, draws)."""
    half = by_chain.shape[1] // 2
    return np.ascontiguousarray(np.concatenate([by_chain[:, :half], by_chain[:, -half:]]).transpose(2, 0, 1))


def _normal_scores(halves: np.ndarray) -> np.ndarray:
    """Draws that are tied share their mean rank."""
    ranks = np.empty((len(halves), halves.shape[1] * halves.shape[2]))
    for of_parameter, draws in zip(ranks, halves, strict=True):
        _, places, ties = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
        of_parameter[:] = (np.cumsum(ties) - (ties - 1) / 2)[places]
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(halves.shape)


@np.errstate(all="ignore")
def _rhat(halves: np.ndarray) -> np.ndarray:
    within = halves.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(halves.mean(axis=2).var(axis=1, ddof=1) / within + 1 - 1 / halves.shape[2])


@np.errstate(all="ignore")
def _ess(halves: np.ndarray) -> np.ndarray:
    _, count, length = halves.shape
    means = halves.mean(axis=2, keepdims=True)
    padded = 2 << (length - 1).bit_length()
    power = np.mean(np.abs(np.fft.rfft(halves - means, padded)) ** 2, axis=1)
    autocovariances = np.fft.irfft(power, padded)[:, : 2 * max(1, (length - 1) // 2)] / length
    within = autocovariances[:, :1] * length / (length - 1)
    correlations = 1 - (within - autocovariances) / (autocovariances[:, :1] + means.var(axis=1, ddof=1))
    correlations[:, 0] = 1
    pairs = correlations[:, ::2] + correlations[:, 1::2]
    is_summed = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    following = np.arange(len(pairs)), is_summed.sum(axis=1)
    extra = correlations[:, ::2][following]  # the next even lag, which steadies the sum for an antithetic chain
    extra = np.where(pairs[following] >= 0, extra, np.maximum(extra, 0))
    inefficiency = 2 * np.sum(np.minimum.accumulate(pairs[:, :-1], axis=1), axis=1, where=is_summed) - 1 + extra
    inefficiency = np.maximum(inefficiency, 1 / np.log10(count * length))
    return count * length / np.where(np.ptp(halves, axis=(1, 2)) > 0, inefficiency, 1)
