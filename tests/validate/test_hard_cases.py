"""Ordinary data that are hard for a sampler. Each run is right, or it is not `ok`."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import distsens
from tests import exact, peers
from tests.helpers import MEANS, assert_matches_exact

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::UserWarning")]


def hierarchy(family, sizes, sd=1.0, intercept=0.0, slope=1.0):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=len(unit))
    eta = intercept + slope * x + sd * rng.normal(size=len(sizes))[unit]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else 1 * (rng.logistic(size=len(x)) < eta)
    return family, {"y": y, "x": x, "unit": unit}


CASES = {
    "five units": hierarchy("poisson", [8] * 5),
    "a true variance of zero": hierarchy("bernoulli", [10] * 100, sd=0),
    "two binary rows a unit": hierarchy("bernoulli", [2] * 300, sd=2.5),
    "units with only zeros": hierarchy("poisson", [4] * 80, sd=2, intercept=-3),
    "separation": hierarchy("bernoulli", [6] * 30, slope=1e6),
    "one unit with half the rows": hierarchy("poisson", [300] + [5] * 60),
    "a column in millions": hierarchy("poisson", [6] * 40),
}


@pytest.mark.parametrize("name", CASES)
def test_default_run_against_numpyro(name):
    family, data = CASES[name]
    stretch = 1e6 if "millions" in name else 1.0
    result = distsens.fit(data | {"x": stretch * data["x"]}, "y ~ x + (1 | unit)", family=family, workers=0)
    print(f"\n{name}: {result.verdict} by {result.method} {result.reasons}")
    if result.verdict != "ok":
        assert name in ("five units", "separation"), "an easy case has become doubtful"
        return
    stated = result.info["hyperparameters"]
    mean, sd = (np.array([stated[f"coef.{key}[{term}]"] for term in ("Intercept", "x")]) for key in ("mean", "sd"))

    def model():
        rescale = np.array([1, stretch])
        coef = numpyro.sample("unstretched", dist.Normal(mean * rescale, sd * rescale))
        coef = coef.at[0].add(-coef[1] * data["x"].mean())  # the default is on the intercept at the mean of x
        numpyro.deterministic("coef", coef / rescale)
        df, scale = stated["cov.df"], stated["cov.scale[Intercept,Intercept]"]
        unit_sd = numpyro.sample("unit_sd", dist.FoldedDistribution(dist.StudentT(df, 0, np.sqrt(scale / df))))
        numpyro.deterministic("cov", unit_sd[None] ** 2)
        effects = unit_sd * numpyro.sample("standard", dist.Normal().expand([data["unit"].max() + 1]))
        eta = coef[0] + coef[1] * data["x"] + effects[data["unit"]]
        numpyro.sample(
            "y", dist.Poisson(jnp.exp(eta)) if family == "poisson" else dist.Bernoulli(logits=eta), obs=data["y"]
        )

    peers.assert_agrees(result, peers.sample(model, draws=5000), ["coef", "cov"])


def test_separation_under_a_flat_prior_is_not_ok():
    family, data = CASES["separation"]
    assert distsens.fit(data, "y ~ x", family=family, priors={"coef": {"dist": "flat"}}, workers=0).verdict != "ok"


@pytest.mark.parametrize("sd", [0.93, 0.96, 0.99])
def test_two_separated_modes_from_a_prior_at_odds_with_the_counts(sd):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(4, 0.15, (12, 1))), (12, 3))
    priors = {
        "coef": {"dist": "normal", "mean": 0, "sd": sd / 2.4},
        "cov": {"dist": "inverse_wishart", "df": 6, "scale": 0.1},
    }
    result = distsens.fit(exact.as_table(y), MEANS, family="poisson", priors=priors, workers=0)
    moments, log_evidence = exact.poisson_quadrature(y, priors, points=241)
    print(f"\nsd {sd}: {result.verdict}, {result.info['diagnostics']['modes']} modes, {moments}")
    assert result.info["diagnostics"]["modes"] == 2
    assert abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_se
    if result.verdict == "ok":
        assert_matches_exact(result, moments)


def test_the_evidences_error_is_its_spread_over_seeds():
    y = np.random.default_rng(0).poisson(np.exp(np.random.default_rng(1).normal(0.5, 0.7, (15, 1))), (15, 3))
    options = {"family": "poisson", "priors": peers.PRIORS, "workers": 0}
    runs = [distsens.fit(exact.as_table(y), MEANS, seed=seed, **options) for seed in range(20)]
    errors = np.array([run.log_evidence for run in runs]) - exact.poisson_quadrature(y, peers.PRIORS)[1]
    stated = np.mean([run.log_evidence_se for run in runs])
    print(f"\nmean error {errors.mean():.4f}, spread {errors.std(ddof=1):.4f}, stated {stated:.4f}")
    assert abs(errors.mean()) < 3 * stated / np.sqrt(20)
    assert abs(errors.std(ddof=1) / stated - 1) < 3 / np.sqrt(2 * 19)
