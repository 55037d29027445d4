"""Designs that are hard for the whitened chain, against posteriors that dense algebra and a grid give exactly."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import distsens
from distsens.numerics.checks.chains import mean_ess

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::UserWarning")]

ROW = np.arange(280)
SHUFFLED = np.random.default_rng(0).permutation(280)
SPREAD = {"dist": "half_student_t", "df": 3, "scale": 1}
# Each row's units in two terms, and their true sds.
DESIGNS = {
    "a variance of zero": (ROW % 70, SHUFFLED % 66, 1, 0),
    "three levels": (ROW % 70, SHUFFLED % 3, 1, 1),
    "a term that nearly repeats another": (ROW % 70, np.where(ROW < 3, ROW + 1, ROW % 70), 1, 0.5),
    "disconnected blocks": (ROW % 70, 33 * (ROW % 2) + SHUFFLED % 33, 1, 1),
}


def exact_marginals(y, first, second, prior_mean, prior_sd):
    """The posterior of the logs of the two sds and of sigma on a grid, with the intercept integrated out."""
    shares = [1.0 * np.equal.outer(codes, codes) for codes in (first, second)]
    logs, log_sigmas = np.linspace(-7, 4, 56), np.linspace(-0.5, 0.5, 41)
    found = np.empty((len(logs), len(logs), len(log_sigmas)))
    # In the eigenvectors of all but one term, that term is an update of low rank.
    loadings = 1.0 * np.equal.outer(second, np.unique(second))
    for a, log_first in enumerate(logs):
        values, vectors = np.linalg.eigh(np.exp(2 * log_first) * shares[0] + prior_sd**2)
        gaps, turned = vectors.T @ (y - prior_mean), vectors.T @ loadings
        for c, log_sigma in enumerate(log_sigmas):
            variances = values + np.exp(2 * log_sigma)
            sizes, axes = np.linalg.eigh(turned.T @ (turned / variances[:, None]))
            pulls, ratios = axes.T @ (turned.T @ (gaps / variances)), np.exp(2 * logs)[:, None]
            update = np.sum(np.log1p(ratios * sizes) - ratios * pulls**2 / (1 + ratios * sizes), axis=1)
            found[a, :, c] = -(np.log(variances).sum() + gaps @ (gaps / variances) + update) / 2
    grids = logs, logs, log_sigmas
    found += sum(stats.t.logpdf(np.exp(grid), 3) + grid for grid in np.ix_(*grids))
    weights = special.softmax(found)
    return [
        (grid, weights.sum(axis=others))
        for grid, others in zip(grids, [*itertools.combinations(range(3), 2)][::-1], strict=True)
    ]


def fit_and_check(first, second, sds, prior_mean=0.0, prior_sd=3.0):
    rng = np.random.default_rng(1)
    y = sds[0] * rng.normal(size=70)[first] + sds[1] * rng.normal(size=70)[second] + rng.normal(size=len(first))
    priors = {"coef": {"dist": "normal", "mean": prior_mean, "sd": prior_sd}, "sigma": SPREAD}
    result = distsens.fit(
        {"y": y, "a": first, "b": second},
        "y ~ 1 + (1 | a) + (1 | b)",
        priors=priors | {"cov": {"dist": "lkj", "sd": SPREAD}},
        sampler={"method": "whitened"},
        workers=0,
    )
    print(f"\n{result.verdict} {result.reasons} {result.info['diagnostics']}")
    draws = result.draws.to_pandas()
    sds = [np.sqrt(draws[f"cov_{name}[Intercept,Intercept]"]) for name in "ab"] + [draws["sigma"]]
    if result.verdict == "ok":
        for drawn, (grid, weights) in zip(sds, exact_marginals(y, first, second, prior_mean, prior_sd), strict=True):
            bounded = np.arctan(drawn.to_numpy())
            error = bounded.std() / np.sqrt(mean_ess(bounded.reshape(4, -1, 1))[0])
            assert abs(bounded.mean() - weights @ np.arctan(np.exp(grid))) < 4 * error
    return result


@pytest.mark.parametrize("name", DESIGNS)
def test_a_hard_design_is_right(name):
    first, second, *sds = DESIGNS[name]
    result = fit_and_check(first, second, sds)
    # Three levels leave their variance with no variance of its own, which is rightly flagged.
    assert {check["name"] for check in result.info["checks"] if check["verdict"] != "ok"} <= (
        {"tails"} if name == "three levels" else set()
    )


def test_the_mode_that_a_prior_in_conflict_makes_is_found():
    """The data put the intercept 30 sds from its prior. Nearly all the mass is where a variance explains that."""
    result = fit_and_check(ROW % 70, SHUFFLED % 12, (1, 0.2), prior_mean=15.0, prior_sd=0.5)
    assert result.verdict == "ok" and result.summary["mean"][0].as_py() > 13
