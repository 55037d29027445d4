"""Metropolis and HMC against the exact posterior, and Hanson's statistic R."""

import runpy

import numpy as np
import pytest

import distsens
from distsens import InputError
from tests import exact
from tests.helpers import MEANS, PROPER, ROOT, assert_matches_exact, derivatives

Y = exact.example_3_1(12)
SAMPLERS = {
    "random walk": {"method": "metropolis"},
    "independence": {"method": "metropolis", "proposal": "independence"},
    "within gibbs": {"method": "metropolis", "proposal": "within_gibbs"},
    "hmc": {"method": "hmc"},
    "threshold": {},
}


@pytest.mark.integration
@pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
def test_posterior_score_and_r(sampler):
    result = distsens.fit(exact.as_table(Y), MEANS, priors=PROPER, sampler=sampler, draws=2000, workers=0)
    assert (result.verdict, result.method) == ("ok", sampler.get("method", "threshold"))
    assert_matches_exact(result, exact.normal_means(Y, PROPER).moments)
    changed = [PROPER | {"coef": PROPER["coef"] | {"mean": 0.5 + step}} for step in (1e-3, -1e-3)]
    higher, lower = (exact.normal_means(Y, priors, points=200).moments["coef[Intercept]"][0] for priors in changed)
    row = derivatives(result, "score")["coef[Intercept]", "coef.mean[Intercept]"]
    assert abs(row["derivative"] - (higher - lower) / 2e-3) < 4.5 * row["se"]
    for row in result.summary.to_pylist():
        assert abs(row["gradient_r"] - 1) < 4.5 * row["gradient_r_se"] < 1.5, row
    assert len(result.units) == 12


@pytest.mark.integration
def test_r_for_a_density_with_quadrature():
    counts = np.random.default_rng(0).poisson(np.exp(Y[:, :4] / 3))
    result = distsens.fit(exact.as_table(counts), MEANS, family="poisson", workers=0)
    for row in result.summary.to_pylist():
        assert abs(row["gradient_r"] - 1) < 4.5 * row["gradient_r_se"] < 1.5, row


@pytest.mark.parametrize("method", ["metropolis", "hmc"])
def test_a_pathwise_derivative_is_refused_with_the_reason(method):
    with pytest.raises(InputError, match=r'accepting or rejecting makes a draw jump.*Use "score"'):
        distsens.fit(exact.as_table(Y), MEANS, sampler={"method": method}, sensitivity={"methods": ["pathwise"]})


@pytest.mark.validate
def test_r_on_the_papers_two_dimensional_example():
    """The paper's means are over 1,000 runs too, with sds near 0.25, and are rounded to two places."""
    ratios = runpy.run_path(ROOT / "jobs/hmc_paper.py")["ratios"]
    allowed = 4 * 0.27 * np.sqrt(2 / 1000) + 0.005
    assert ratios(80, 1000).mean(axis=0) == pytest.approx([0.90, 0.43], abs=allowed)
    long = ratios(40_000, 10)
    assert np.all(np.abs(long.mean(axis=0) - 1) < 4.5 * long.std(axis=0, ddof=1) / np.sqrt(10))
