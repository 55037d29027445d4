"""Default priors that leave the answer to the data: an sd of zero, a rare level, a precise shape."""

import numpy as np
import pytest
import statsmodels.api as sm

import distsens
from distsens.runs.record import stated_priors
from tests.helpers import by_name, model_of

pytestmark = pytest.mark.filterwarnings("ignore:The answer hangs")


def levels(counts):
    rng, level = np.random.default_rng(0), np.repeat(np.arange(len(counts)), counts)
    data = {"f": np.array([*"abcd"])[level], "is_last": 1.0 * (level == level.max()), "x": rng.normal(size=len(level))}
    return data | {
        "y": rng.normal(size=len(level)),
        "b": 1 * (rng.random(len(level)) < 0.3),
        "g": level * 0 + np.arange(len(level)) % 7,
    }


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("b", "bernoulli"), ("b", "poisson")])
@pytest.mark.parametrize(
    ("terms", "column"),
    [
        ("f", "f[T.c]"),
        ("is_last", "is_last"),
        ("I(1 + is_last)", "I(1+is_last)"),
        ("f * x", "f[T.c]:x"),
        ("is_last * x", "is_last:x"),
    ],
)
def test_a_rare_level_has_no_wider_a_prior_than_a_common_one(terms, column, response, family):
    rare, common = (
        stated_priors(model_of(levels(counts), f"{response} ~ {terms}", family=family))["coef"]["sd"][column]
        for counts in ([300, 297, 3], [200, 200, 200])
    )
    assert rare < 1.02 * common  # the sd of the response, which scales both, is the same


def test_nor_do_its_random_effects():
    rare, common = (
        stated_priors(model_of(levels(counts), "y ~ f + (f | g)"))["cov"]["scale"][1][1]
        for counts in ([590, 10], [300, 300])
    )
    assert rare < 1.02 * common


def test_no_successes_in_three_rows_leave_the_effect_open():
    data = {"y": np.repeat([1, 0], [600, 1403]), "group": np.repeat(["a", "b"], [2000, 3])}
    with pytest.warns(UserWarning, match="hangs on our default prior for 'coef'"):
        result = distsens.fit(data, "y ~ group", family="bernoulli", workers=0)
    (effect,) = distsens.effects(result, "group").to_pylist()
    logits = np.linspace(-20, 20, 4001)  # the level's coefficient, with the intercept known
    chances = 1 / (1 + np.exp(-logits) * 7 / 3)
    exact = np.quantile(
        chances - 0.3, 0.95, weights=(1 - chances) ** 3 * np.exp(-((logits / 2.5) ** 2) / 2), method="inverted_cdf"
    )
    assert exact > 0 and effect["q95"] == pytest.approx(exact, abs=4 * effect["q95_mcse"])
    assert effect["prior_verdict"] == "hangs"


@pytest.mark.parametrize(
    "family",
    ["gamma", *(pytest.param(name, marks=pytest.mark.integration) for name in ("negbinomial", "weibull", "beta"))],
)
def test_precise_data_overcome_the_prior_of_a_shape(family):
    rng, t = np.random.default_rng(0), np.repeat([0.0, 1.0], 30)
    shape = 400.0 if family == "weibull" else 15_000.0
    mean = np.exp(14 + 0.01 * t)
    y = {
        "gamma": lambda: rng.gamma(shape, mean / shape),
        "negbinomial": lambda: rng.poisson(rng.gamma(shape, mean / shape)),
        "weibull": lambda: mean * rng.weibull(shape, len(t)),
        "beta": lambda: rng.beta(0.3 * shape, 0.7 * shape, len(t)),
    }[family]()
    result = distsens.fit({"y": y, "t": t}, "y ~ t", family=family, workers=0)
    estimates = by_name(result.summary)
    assert (
        result.verdict == "ok" and estimates["shape"]["q05"] < 1.3 * shape and estimates["shape"]["q95"] > shape / 1.3
    )
    if family != "weibull":
        peer = sm.OLS(np.log(y / (1 - y) if family == "beta" else y), sm.add_constant(t)).fit()
        # An sd from 850 draws has an error of 2.5%, and a t(57) is 2.7% wider than least squares.
        assert estimates["coef[t]"]["sd"] == pytest.approx(1.027 * peer.bse[1], rel=4 * 0.025)


@pytest.mark.integration
def test_counts_with_no_overdispersion_still_have_a_shape_with_a_mean():
    y = np.random.default_rng(0).poisson(6, 300)
    result = distsens.fit({"y": y}, "y ~ 1", family="negbinomial", workers=0)
    assert result.verdict == "ok" and by_name(result.summary)["shape"]["prior_verdict"] == "hangs"


@pytest.mark.parametrize("origin", [0, pytest.param(2000, marks=pytest.mark.integration)])
def test_the_sd_of_a_slope_can_reach_zero(origin):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(50), 10)
    x = rng.normal(size=len(unit))
    data = {"y": x + rng.normal(size=50)[unit] + rng.normal(size=len(unit)), "x": x + origin, "unit": unit}
    result = distsens.fit(data, "y ~ x + (1 + x | unit)", workers=0)
    slope = by_name(distsens.variation(result), "quantity")["sd[x]"]
    # Under a matrix-F prior, whose density vanishes there, the ratio is about twice this bound.
    assert result.verdict == "ok" and slope["q05"] < 0.1 * slope["q95"] and slope["prior_verdict"] != "data_dominate"


def test_the_heterogeneity_of_a_meta_analysis_can_reach_zero():
    se = np.linspace(0.1, 0.3, 12)
    data = {"y": 0.5 * se * np.random.default_rng(0).normal(size=12), "se": se}
    sigma = by_name(distsens.fit(data, "y | se(se, sigma = TRUE) ~ 1", workers=0).summary)["sigma"]
    assert sigma["q05"] < 0.1 * sigma["q95"]
