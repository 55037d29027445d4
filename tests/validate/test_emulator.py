"""The emulator on every family, against the exact density; and calibration by simulation with it in use."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import distsens
from tests.calibration import COEF, COV, RANKED_DRAWS, outside_bands, p_values
from tests.emulation import (
    INTERCEPTS,
    assert_gradients_are_right,
    assert_same_posterior,
    assert_same_units,
    emulator_of,
    fit,
    many_units,
)
from tests.helpers import model_of

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::UserWarning")]
DRAWS = 12_000  # so that 0.02 is four errors of the gap between two evidences
REPLICATES = 200
IN_CLOSED_FORM = ("gaussian", "lognormal")
RESPONSES = {
    "normal": ["gaussian"],
    "outlying": ["student_t"],
    "floored": ["tobit"],
    "time": ["lognormal", "gamma"],
    "time | cens(side)": ["weibull", "cox"],
    "share": ["beta"],
    "closed_share": ["ordered_beta"],
    "yes": ["bernoulli"],
    "hits | trials(n)": ["binomial", "beta_binomial"],
    "count": ["poisson", "negbinomial", "negbinomial1"],
    "sparse": ["zero_inflated_poisson", "zero_inflated_negbinomial", "hurdle_poisson"],
    "above_zero": ["truncated_poisson"],
    "rain": ["hurdle_gamma", "tweedie"],
    "grade": ["ordinal"],
    "label": ["categorical"],
}
MODELS = [(family, f"{response} ~ x + (1 | unit)") for response, families in RESPONSES.items() for family in families]


def every_response():
    data, rng = many_units(units=300, rows=6, sd=0.6)
    eta = data["eta"]
    latent = eta + rng.logistic(size=len(eta))
    count = rng.poisson(rng.gamma(3, 2 * np.exp(eta) / 3))
    time = rng.gamma(3, np.exp(eta) / 3)
    share = rng.beta(10 * expit(eta), 10 * expit(-eta))
    is_kept = rng.random(len(eta)) < 0.7
    utilities = np.stack([0 * eta, eta, rng.normal(0, 0.8, 300)[data["unit"]]]) + rng.gumbel(size=(3, len(eta)))
    return data | {
        "normal": rng.normal(eta),
        "outlying": eta + rng.standard_t(5, len(eta)),
        "floored": np.maximum(rng.normal(eta), 0),
        "time": time,
        "side": 1 * ~is_kept,
        "share": share,
        "closed_share": np.select([latent < -2, latent > 2.5], [0, 1], share),
        "yes": 1 * (latent > 0),
        "n": np.full(len(eta), 12),
        "hits": rng.binomial(12, share),
        "count": count,
        "sparse": count * is_kept,
        "above_zero": count + 1,
        "rain": time * is_kept,
        "grade": 1 + np.digitize(latent, [-1, 0, 1]),
        "label": np.array(["a", "b", "c"])[utilities.argmax(axis=0)],
    }


@pytest.mark.parametrize(("family", "formula"), MODELS)
def test_a_family_is_the_same_with_the_emulator_and_without(family, formula):
    result, exact = (fit(every_response(), formula, family=family, emulate=on, draws=DRAWS) for on in (True, False))
    print(family, emulator_of(result), result.log_evidence - exact.log_evidence)
    assert emulator_of(result) or family in ("cox", "categorical")  # which fall back on so few rows
    assert_same_posterior(result, exact, evidence_within=0.02)
    assert_same_units(result, exact)


@pytest.mark.parametrize(("family", "formula"), [model for model in MODELS if model[0] not in IN_CLOSED_FORM])
def test_a_familys_gradients_are_right(family, formula, monkeypatch):
    data = {name: column[:600] for name, column in every_response().items()}
    assert_gradients_are_right(model_of(data, formula, family=family).refined(5), monkeypatch)


def ranks_of(number):
    """The ranks of the true parameters among the draws, and whether the fit was emulated and passed its checks."""
    rng = np.random.default_rng([11, number])
    variance = stats.invgamma.rvs(COV["df"] / 2, scale=COV["scale"] / 2, random_state=rng)
    truth = np.append(rng.normal(COEF["mean"], COEF["sd"], 2), variance)
    unit = np.repeat(np.arange(150), 4)
    x = rng.normal(size=len(unit))
    eta = truth[0] + truth[1] * x + rng.normal(0, variance**0.5, 150)[unit]
    data = {"y": rng.poisson(np.exp(eta)), "x": x, "unit": unit}
    options = {"priors": {"coef": COEF, "cov": COV}, "sensitivity": {"methods": []}, "seed": number, "workers": 0}
    result = distsens.fit(data, INTERCEPTS, family="poisson", sampler={"emulate": True, "draws": 400}, **options)
    draws = result.draws.to_pandas().drop(columns=["chain", "draw"])[:RANKED_DRAWS]
    return (draws < truth).sum().to_dict() | {"emulated": result.verdict == "ok" and bool(emulator_of(result))}


def test_ranks_are_uniform():
    ranks = pd.DataFrame([ranks_of(number) for number in range(REPLICATES)])
    emulated = ranks.pop("emulated")
    print(f"{emulated.sum()} emulated, least p {p_values(ranks).min():.3f}")
    assert emulated.mean() >= 0.95
    assert not outside_bands(ranks)
