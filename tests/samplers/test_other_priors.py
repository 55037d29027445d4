"""Priors that are not conjugate, in our own models."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import distsens
from distsens import InputError
from distsens.sensitivity.reweight import Weights
from tests.catalogue import CASES
from tests.helpers import SLOPES, assert_matches_exact, by_name, panel, quick_for

T = {"dist": "student_t", "df": 3, "mean": 0.3, "scale": 0.6}
OTHERS = {
    "hierarchy": {"coef": T, "cov": {"dist": "wishart", "df": 12, "scale": 0.06}},
    "iv": {"coef": T, "cov": {"dist": "lkj", "eta": 3, "sd": {"dist": "log_normal", "sdlog": 0.4}}},
    "local_level": {"coef": T, "level_precision": {"dist": "log_normal", "meanlog": 2, "sdlog": 0.3}},
    "tobit both": {
        "coef": {"dist": "cauchy", "scale": 1},
        "precision": {"dist": "inverse_gamma", "shape": 6, "scale": 6},
    },
}


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:.*(no observation|instruments are weak)")
@pytest.mark.parametrize("name", quick_for(["hierarchy", "iv"], OTHERS))
def test_a_fit_agrees_with_the_conjugate_one_reweighted(name, monkeypatch):
    monkeypatch.setattr(Weights, "fault", None)  # it is the fit that is on trial, so the usual bound on k will do
    monkeypatch.setattr("distsens.posterior.whatif.lifts_a_wall", lambda *_: False)
    case, rng = CASES[name], np.random.default_rng(0)
    data = case.data(case.from_prior(rng), 32, rng)
    found = distsens.whatif(
        distsens.run(case.job, data=data, draws=2000, workers=0), OTHERS[name], refit=True, workers=0
    )
    assert (found.refit.verdict, found.refit.method) == ("ok", "threshold") and found.pareto_k < 0.7
    for row in found.table.to_pylist():
        assert abs(row["new_mean"] - row["reweighted_mean"]) < 4.5 * np.hypot(
            row["new_mcse"], row["sd"] / np.sqrt(found.ess)
        )


@pytest.mark.validate
def test_a_cauchy_prior_at_odds_with_the_data_has_both_its_modes_found():
    y = 9.5 + stats.norm.ppf((np.arange(12) + 0.5) / 12) * 8
    priors = {"coef": {"dist": "cauchy", "scale": 0.01}, "sigma": {"dist": "half_normal", "scale": 10}}
    result = distsens.fit({"y": y}, "y ~ 1", priors=priors, draws=4000, workers=0)
    step, sigma = np.linspace(-10, 10, 2001)[:, None], np.linspace(2, 45, 400)
    mean = 0.01 * np.sinh(step)
    log_p = stats.norm.logpdf(y[:, None, None], mean, sigma).sum(axis=0) + stats.halfnorm.logpdf(sigma, scale=10)
    log_p += stats.cauchy.logpdf(mean, scale=0.01) + np.log(0.01 * np.cosh(step) * 0.01 * (sigma[1] - sigma[0]))
    weights, moments = softmax(log_p), {}
    for name, value in {"coef[Intercept]": mean, "sigma": sigma}.items():
        moments[name] = np.sum(weights * value), np.sqrt(np.sum(weights * value**2) - np.sum(weights * value) ** 2)
    assert 0.02 < weights[mean[:, 0] > 3].sum() < 0.98 and result.info["diagnostics"]["modes"] == 2
    assert_matches_exact(result, moments)
    assert abs(result.log_evidence - logsumexp(log_p)) < 4 * result.log_evidence_se
    assert by_name(result.robustness, "prior")["coef"]["verdict"] == "hangs"


@pytest.mark.parametrize("more", [{"sampler": {"method": "gibbs"}}, {"sensitivity": {"methods": ["pathwise"]}}])
def test_gibbs_is_refused_with_the_reason(more):
    with pytest.raises(InputError, match=r"needs normal priors|with these priors cannot have"):
        distsens.fit(panel(), SLOPES, priors={"coef": T}, **more)
