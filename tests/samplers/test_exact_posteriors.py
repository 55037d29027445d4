"""Whole runs against quadrature, closed forms and another program."""

import numpy as np
import pytest
from scipy import stats

import distsens
from tests import exact
from tests.helpers import (
    FLAT,
    MEANS,
    PROPER,
    ROOT,
    SLOPES,
    assert_matches_exact,
    assert_matches_reference,
    by_name,
    panel,
    shared,
)

WEAK = {
    "coef": {"dist": "normal", "mean": 0, "sd": 10},
    "cov": {"dist": "inverse_wishart", "df": 3, "scale": 10},
    "precision": {"dist": "gamma", "shape": 1, "rate": 2},
}


def assert_right(y, priors, **sampler):
    result = distsens.fit(exact.as_table(y), MEANS, priors=priors, sampler=sampler, workers=0)
    truth = exact.normal_means(y, priors)
    assert result.verdict == "ok"
    assert_matches_exact(result, truth.moments)
    # The conditional means that are averaged vary less than the effects themselves.
    se = truth.unit_sd / np.sqrt(min(len(result.draws), *result.summary["ess"].to_pylist()))
    assert np.all(np.abs(result.units["mean"].to_numpy()[:5] - truth.unit_mean) < 4 * se)
    assert np.all(np.abs(result.units["sd"].to_numpy()[:5] - truth.unit_sd) < 4 * se)
    if priors is FLAT:
        assert result.log_evidence is None and "improper" in result.info["log_evidence_note"]
    elif result.method == "threshold":
        assert abs(result.log_evidence - truth.log_evidence) < 4 * result.log_evidence_se
    return result


@pytest.mark.parametrize("units", [100, 1500])
@pytest.mark.parametrize("priors", [FLAT, WEAK], ids=["flat", "proper"])
def test_example_3_1_by_default(units, priors):
    result = assert_right(exact.example_3_1(units), priors)
    assert (result.method, result.info["proposal"], len(result.draws)) == ("threshold", "collapsed", 4000)


@pytest.mark.integration
@pytest.mark.parametrize("priors", [FLAT, WEAK], ids=["flat", "proper"])
def test_example_3_1_by_gibbs(priors):
    assert assert_right(exact.example_3_1(100), priors, method="gibbs").method == "gibbs"


@pytest.mark.integration
@pytest.mark.parametrize("priors", [FLAT, pytest.param(WEAK, marks=pytest.mark.validate)], ids=["flat", "proper"])
def test_joint_proposal_is_right_at_100_units(priors):
    assert assert_right(exact.example_3_1(100), priors, proposal="joint").info["proposal"] == "joint"


@pytest.mark.validate
def test_joint_proposal_is_failed_at_1500_units():
    with pytest.warns(UserWarning, match='failed.*proposal = "collapsed"'):
        result = distsens.fit(
            exact.as_table(exact.example_3_1(1500)), MEANS, priors=FLAT, sampler={"proposal": "joint"}
        )
    assert (result.verdict, len(result.draws)) == ("failed", 1000)


@pytest.mark.integration
def test_five_units():
    assert_right(exact.example_3_1(5), WEAK | {"cov": WEAK["cov"] | {"df": 6}})


@pytest.mark.integration
@pytest.mark.parametrize("priors", [FLAT, WEAK | {"cov": WEAK["cov"] | {"scale": 1e-3}}], ids=["flat", "proper"])
def test_a_true_variance_of_zero(priors):
    assert_right(np.random.default_rng(0).normal(size=(100, 10)), priors)


@pytest.mark.integration
def test_a_prior_at_odds_with_the_data_gives_two_modes_in_the_right_shares():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(11, 0.5, (20, 1)), 1, (20, 10))
    priors = PROPER | {"coef": {"dist": "normal", "mean": 0, "sd": 0.945}}
    result = assert_right(y, priors)
    assert 0.05 < np.mean(result.draws["coef[Intercept]"].to_numpy() > 6) < 0.95
    assert any("more than one mode" in note for note in result.info["notes"])


@pytest.mark.integration
@pytest.mark.parametrize("method", ["threshold", "gibbs"])
def test_a_light_distant_mode_is_flagged(method):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(11, 0.5, (20, 1)), 1, (20, 10))
    priors = PROPER | {"coef": {"dist": "normal", "mean": 0, "sd": 1.01}}
    with pytest.warns(UserWarning, match="A mode with about"):
        assert distsens.fit(exact.as_table(y), MEANS, priors=priors, sampler={"method": method}).verdict == "doubtful"


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_mode_in_which_one_variance_collapses_is_found():
    """A unit scale beside data in thousands. The mode at the data's own variances has evidence -4376.4."""
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(50), 10)
    x = rng.normal(size=500)
    y = 1000 * (2 * rng.normal(size=50)[unit] + (1 + 0.6 * rng.normal(size=50)[unit]) * x + rng.normal(size=500))
    priors = {"cov": {"dist": "inverse_wishart", "df": 6, "scale": 1}}
    result = distsens.fit({"y": y, "x": x, "unit": unit}, "y ~ x + (x | unit)", priors=priors, workers=0)
    assert result.log_evidence > -4371
    assert by_name(result.summary)["sigma"]["q50"] > 1100


@pytest.mark.integration
def test_a_variance_without_an_sd_is_flagged_at_any_number_of_draws():
    with pytest.warns(UserWarning, match="no finite sd"):
        assert distsens.fit(exact.as_table(exact.example_3_1(4)), MEANS, priors=FLAT, draws=100).verdict == "doubtful"


@pytest.mark.integration
def test_nuts_on_a_gaussian_hierarchy():
    assert assert_right(exact.example_3_1(30), WEAK, method="nuts").method == "nuts"


def test_regression_without_units_matches_least_squares_theory():
    data = panel()
    flat = {"coef": FLAT["coef"], "precision": FLAT["precision"]}
    result = distsens.fit(data, "y ~ x + offset(2 * w)", priors=flat, workers=0)
    fixed = np.column_stack([np.ones_like(data["x"]), data["x"]])
    coef, (squares,), _, _ = np.linalg.lstsq(fixed, data["y"] - 2 * data["w"])
    df = len(fixed) - 2
    sds = np.sqrt(squares / (df - 2) * np.diag(np.linalg.inv(fixed.T @ fixed)))
    sigma = stats.gengamma(df / 2, -2, scale=np.sqrt(squares / 2))
    moments = {"coef[Intercept]": (coef[0], sds[0]), "coef[x]": (coef[1], sds[1]), "sigma": (sigma.mean(), sigma.std())}
    assert_matches_exact(result, moments)
    assert (result.verdict, len(result.units)) == ("ok", 0)


@pytest.mark.integration
def test_default_priors_follow_the_units_and_origin_of_the_columns():
    data = panel()
    moved = data | {"y": 1e-6 * data["y"], "x": 1e6 * (data["x"] + 2000), "w": 1e-5 * data["w"]}
    first, second = (distsens.fit(table, SLOPES, workers=0) for table in (data, moved))
    assert second.verdict == "ok"
    for name, factor in {"coef[x]": 1e-12, "coef[w]": 0.1, "cov[x,x]": 1e-24, "sigma": 1e-6}.items():
        one, other = by_name(first.summary)[name], by_name(second.summary)[name]
        assert abs(other["mean"] / factor - one["mean"]) < 4 * np.sqrt(2) * one["mcse"], name


@pytest.mark.validate
def test_cheese_agrees_with_the_reference_by_both_samplers():
    result = distsens.run(ROOT / "jobs/cheese.toml", data=shared("data/cheese.csv"), workers=0)
    assert (result.verdict, result.method) == ("ok", "threshold")
    assert_matches_reference(result.summary, "cheese_gaussian")
    assert_matches_reference(result.chain_summary, "cheese_gaussian")
    assert result.robustness["prior"].to_pylist()[:3] == ["cov", "precision", "coef"]
