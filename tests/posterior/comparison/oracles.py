"""Evidences by brute force, with any rows left out. They share no code with the package."""

from itertools import product

import numpy as np
from scipy import stats
from scipy.special import logsumexp

PRIORS = {"coef": {"dist": "normal", "mean": 0, "sd": 1.5}, "cov": {"dist": "inverse_wishart", "df": 5, "scale": 3}}
PRECISION = {"precision": {"dist": "gamma", "shape": 3, "rate": 2}}
TOTALS = np.linspace(-10, 10, 401)


def log_variance_prior(variance):
    """That of `cov` in PRIORS, as a density of its log."""
    return stats.invgamma.logpdf(variance, 2.5, scale=1.5) + np.log(variance)


def log_noise_prior(variance):
    return stats.invgamma.logpdf(variance, 3, scale=2) + np.log(variance)


def one_effect(log_likelihoods, unit, log_weights=(0.0,)):
    """A model with one coefficient, from which each unit deviates. `log_likelihoods` is (values of any other
    parameter, observations, TOTALS). Gives the log density of some observations given the rest, as a function."""
    mean, variance = (axis.ravel() for axis in np.meshgrid(np.linspace(-5, 5, 81), np.exp(np.linspace(-3.5, 4, 31))))
    mixing = stats.norm.pdf(TOTALS[:, None], mean, np.sqrt(variance)) * (TOTALS[1] - TOTALS[0])
    prior = stats.norm.logpdf(mean, 0, 1.5) + log_variance_prior(variance) + np.array(log_weights)[:, None]

    def of_unit(rows):
        return np.log(np.exp(log_likelihoods[:, rows].sum(axis=1)) @ mixing + 1e-300) if rows.any() else 0.0

    whole = prior + sum(of_unit(unit == label) for label in np.unique(unit))

    def left_out(rows):
        units = [unit == label for label in np.unique(unit[rows])]
        return logsumexp(whole) - logsumexp(whole + sum(of_unit(of & ~rows) - of_unit(of) for of in units))

    return left_out


def normal_terms(y, groupings, points=17):
    """The log evidence of y ~ 1 with an intercept for each grouping, under PRIORS and PRECISION."""
    axis, terms = np.linspace(-3.2, 3.2, points), []
    shared = [np.equal.outer(codes, codes) for codes in groupings]
    noise = np.exp(np.linspace(-4, 3, 100))
    for variances in product(np.exp(axis), repeat=len(groupings)):
        sizes, axes = np.linalg.eigh(1.5**2 + sum(v * same for v, same in zip(variances, shared, strict=True)))
        density = stats.norm.logpdf(y @ axes, 0, np.sqrt(sizes + noise[:, None])).sum(axis=1)
        terms.append(density + log_noise_prior(noise) + log_variance_prior(np.array(variances)).sum())
    return logsumexp(terms) + len(groupings) * np.log(axis[1] - axis[0]) + np.log(7 / 99)


def counts_in_a_series(y, means, sds, correlations, log_prior):
    """Each count's log density given the others, if its log rate is a mean plus an AR(1). It is the ratio of two
    evidences, each by forward and backward sums. `log_prior` is (sds, correlations, means), on these grids."""
    effects, step = np.linspace(-4, 4, 101, retstep=True)
    likelihoods = stats.poisson.pmf(y[:, None, None], np.exp(means[:, None] + effects))
    without = np.zeros((len(y), len(means)))
    whole = 0.0
    for (i, sd), (j, correlation) in product(enumerate(sds), enumerate(correlations)):
        moves = step * stats.norm.pdf(effects, correlation * effects[:, None], sd * np.sqrt(1 - correlation**2))
        forward = [step * stats.norm.pdf(effects, 0, sd) * np.exp(log_prior[i, j, :, None])]
        backward = [np.ones(likelihoods[0].shape)]
        for earlier, later in zip(likelihoods[:-1], likelihoods[:0:-1], strict=True):
            forward.append(forward[-1] * earlier @ moves)
            backward.append(backward[-1] * later @ moves.T)
        without += np.sum(np.array(forward) * backward[::-1], axis=-1)
        whole += np.sum(forward[-1] * likelihoods[-1])
    return np.log(whole / without.sum(axis=1))
