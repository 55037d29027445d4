"""The checks of residuals are quiet on data from the model, and name the remedy for a planted fault."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

import distsens
from distsens.distributions.families import family_named
from distsens.posterior.questions.misfit import checks
from distsens.posterior.questions.residuals import Axis, Residuals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS, UNITS = 300, 15


def of_known_rates(counts, rates, x, rng):
    """With the parameters known there is one draw, which is the worst case for a median over draws."""
    regression = SimpleNamespace(family=family_named("poisson"))
    job = SimpleNamespace(model=SimpleNamespace(family_name="poisson"))
    posterior = SimpleNamespace(fitted=SimpleNamespace(regression=regression), job=job)
    scores = special.ndtri(rng.uniform(stats.poisson.cdf(counts - 1, rates), stats.poisson.cdf(counts, rates)))
    axes = [Axis("x", x), Axis("f", np.arange(len(x)) % 3, ("a", "b", "c"))]
    return Residuals(posterior, np.arange(len(x)), counts, rates, scores, scores[None], np.exp(-rates)[None], axes)


def test_false_alarms_are_rare_when_the_parameters_are_known():
    rng, alarms = np.random.default_rng(0), Counter()
    for _ in range(300):
        rates = np.exp(0.8 + 0.5 * (x := rng.normal(size=150)))
        alarms.update({one.check: not one.passed for one in checks(of_known_rates(rng.poisson(rates), rates, x, rng))})
    print(f"\nfalse alarms in 300 runs: {dict(alarms)}")
    assert len(alarms) == 5 and max(alarms.values()) <= 0.05 * 300


def failed(family, response, seed, formula="y ~ x + (1 | unit)", **keys):
    rng = np.random.default_rng(seed)
    x, unit = rng.normal(size=ROWS), np.arange(ROWS) % UNITS
    data = {"x": x, "unit": unit, "y": response(1 + 0.4 * x + 0.4 * rng.normal(size=UNITS)[unit], x, rng)}
    job = {"sampler": {"draws": 200}, "sensitivity": {"methods": []}}
    run = distsens.fit(data, formula, family=family, workers=0, **job, **keys)
    return {row["check"]: row["finding"] for row in distsens.residuals(run).checks.to_pylist() if not row["passed"]}


FAULTS = {
    "outliers": ("gaussian", lambda eta, x, rng: eta + rng.standard_t(2, ROWS), 'family = "student_t"'),
    "trend": ("gaussian", lambda eta, x, rng: eta + 0.5 * x**2 + rng.normal(size=ROWS), "ns(x, 4)"),
    "spread": ("gaussian", lambda eta, x, rng: eta + np.exp(0.4 * x) * rng.normal(size=ROWS), 'dispersion = "~ x"'),
    "dispersion": ("poisson", lambda eta, x, rng: rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, ROWS)), "negbinomial"),
    "zeros": ("poisson", lambda eta, x, rng: rng.poisson(np.exp(eta)) * (rng.random(ROWS) > 0.2), "zero_inflated_"),
}


@pytest.mark.integration
@pytest.mark.parametrize("check", FAULTS)
def test_a_planted_fault_is_found(check):
    family, response, remedy = FAULTS[check]
    assert remedy in failed(family, response, 0)[check]


REMEDIES = {
    "outliers": {"family": "student_t"},
    "trend": {"formula": "y ~ ns(x, 4) + (1 | unit)"},
    "spread": {"dispersion": "~ x"},
    "dispersion": {"family": "negbinomial"},
    "zeros": {"family": "zero_inflated_poisson"},
}


@pytest.mark.validate
@pytest.mark.parametrize("check", FAULTS)
def test_the_remedy_mends_the_fault(check):
    family, response, _ = FAULTS[check]
    keys = {"family": family, "response": response, "seed": 0} | REMEDIES[check]
    if "lower df" in failed(**keys).get(check, ""):  # the planted errors have 2, and the default is 5
        keys["df"] = 2
    assert check not in failed(**keys)


@pytest.mark.validate
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_false_alarms_are_rare_after_a_fit(family):
    def response(eta, x, rng):
        return rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)

    alarms = Counter(check for seed in range(40) for check in failed(family, response, seed))
    print(f"\nfalse alarms in 40 {family} fits: {dict(alarms)}")
    assert max(alarms.values(), default=0) <= 0.05 * 40
