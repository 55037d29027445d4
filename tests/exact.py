"""The posterior of y ~ 1 + (1 | unit) with equal units, by quadrature. It shares no code with the package."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax


@dataclass
class Exact:
    moments: dict
    log_evidence: float
    unit_mean: np.ndarray
    unit_sd: np.ndarray


def normal_means(y, priors, points=500):
    """`y` is (units, rows). The grid over log τ² and log σ² is drawn in on the posterior three times."""
    units, rows = y.shape
    means = y.mean(axis=1)
    within, between = ((y - means[:, None]) ** 2).sum(), ((means - means.mean()) ** 2).sum()
    coef, cov, precision = priors["coef"], priors["cov"], priors["precision"]
    limits = np.array([[-25.0, 25.0], [-15.0, 15.0]])
    for _ in range(4):
        axes = [np.linspace(*limit, points) for limit in limits]
        tau2, sigma2 = np.exp(np.meshgrid(*axes, indexing="ij"))
        spread = tau2 + sigma2 / rows
        log_p = -units * (rows - 1) / 2 * np.log(2 * np.pi * sigma2) - within / sigma2 / 2 - units / 2 * np.log(rows)
        log_p += -(units - 1) / 2 * np.log(2 * np.pi * spread) - between / spread / 2 - np.log(units) / 2
        mu_mean, mu_var = means.mean() + 0 * spread, spread / units
        if coef["dist"] == "normal":
            log_p += stats.norm.logpdf(means.mean(), coef["mean"], np.sqrt(coef["sd"] ** 2 + mu_var))
            share = mu_var / (mu_var + coef["sd"] ** 2)
            mu_mean, mu_var = mu_mean + share * (coef["mean"] - mu_mean), mu_var * (1 - share)
        if cov["dist"] == "flat":
            log_p += np.log(tau2) / 2
        else:
            log_p += stats.invgamma.logpdf(tau2, cov["df"] / 2, scale=cov["scale"] / 2) + np.log(tau2)
        if precision["dist"] != "flat":
            log_p += stats.gamma.logpdf(1 / sigma2, precision["shape"], scale=1 / precision["rate"]) - np.log(sigma2)
        steps = (limits[:, 1] - limits[:, 0]) / (points - 1)
        inside = log_p > log_p.max() - 40
        limits = np.array([axis[inside.any(axis=1 - n)][[0, -1]] for n, axis in enumerate(axes)])
        limits += steps[:, None] * [-1, 1]
    weights = np.exp(log_p - logsumexp(log_p))

    def moments(value, variance=0.0):
        mean = (weights * value).sum()
        return mean, np.sqrt((weights * ((value - mean) ** 2 + variance)).sum())

    kept = tau2 / spread
    effects = [moments(kept * (mean - mu_mean), kept * sigma2 / rows + kept**2 * mu_var) for mean in means[:5]]
    named = {
        "coef[Intercept]": moments(mu_mean, mu_var),
        "cov[Intercept,Intercept]": moments(tau2),
        "sigma": moments(np.sqrt(sigma2)),
    }
    return Exact(named, logsumexp(log_p) + np.log(steps).sum(), *np.transpose(effects))


def as_table(y):
    return {"y": y.ravel(), "unit": np.repeat(np.arange(len(y)), y.shape[1])}


def example_3_1(units, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.normal(-1, 3, (units, 1)), 2, (units, 10))


def poisson_quadrature(y, priors, points=121):
    """y ~ 1 + (1 | unit) for counts (units, rows), on plain grids: the moments and the log evidence."""
    level = np.linspace(-14, 9, 2301)
    mean, log_variance = np.linspace(-6, 6, 4 * points), np.linspace(-7, 6, points)
    likelihood = np.exp(stats.poisson.logpmf(y[..., None], np.exp(level)).sum(axis=1))
    log_p = np.empty((len(mean), points))
    for column, variance in enumerate(np.exp(log_variance)):
        mixing = stats.norm.pdf(level[:, None], mean, np.sqrt(variance)) * (level[1] - level[0])
        log_p[:, column] = np.log(likelihood @ mixing + 1e-300).sum(axis=0) + np.log(variance)
        log_p[:, column] += stats.invgamma.logpdf(variance, priors["cov"]["df"] / 2, scale=priors["cov"]["scale"] / 2)
    log_p += stats.norm.logpdf(mean, priors["coef"]["mean"], priors["coef"]["sd"])[:, None]
    weights, moments = softmax(log_p), {}
    for name, value in {"coef[Intercept]": mean[:, None], "cov[Intercept,Intercept]": np.exp(log_variance)}.items():
        centre = np.sum(weights * value)
        moments[name] = centre, np.sqrt(np.sum(weights * (value - centre) ** 2))
    return moments, logsumexp(log_p) + np.log((mean[1] - mean[0]) * (log_variance[1] - log_variance[0]))
