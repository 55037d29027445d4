import numpy as np
import pytest

import distsens
from tests import exact
from tests.helpers import MEANS, PROPER, SLOPES, by_name, derivatives, panel

METHODS = {"methods": ["score", "pathwise", "bump", "bump_independent", "hellinger"]}
COEFS = ["Intercept", "x", "w"]
COEF_COV = np.array([[0.5, 0.1, 0], [0.1, 0.3, -0.05], [0, -0.05, 0.2]])
NO_UNITS = {"coef": {"dist": "normal", "mean": 0.5, "cov": COEF_COV}, "precision": PROPER["precision"]}
JOBS = {"units": (SLOPES, PROPER, 4 * np.eye(3)), "no units": ("y ~ x + w", NO_UNITS, COEF_COV)}


@pytest.fixture(scope="module", params=JOBS)
def fitted(request):
    formula, priors, prior_cov = JOBS[request.param]
    result = distsens.fit(panel(), formula, priors=priors, sensitivity=METHODS, draws=2000, workers=0)
    assert result.verdict == "ok"
    return result, prior_cov


@pytest.mark.integration
@pytest.mark.parametrize("statistic", ["mean", "sd"])
def test_pathwise_matches_common_bumps_and_the_score(fitted, statistic):
    pathwise, bump, score = (derivatives(fitted[0], method, statistic) for method in ("pathwise", "bump", "score"))
    assert set(pathwise) == set(bump) > set(score)
    for key, row in score.items():
        assert bump[key]["derivative"] == pytest.approx(pathwise[key]["derivative"], rel=1e-5, abs=1e-10), key
        assert abs(row["derivative"] - pathwise[key]["derivative"]) < 4.5 * np.hypot(row["se"], pathwise[key]["se"]), (
            key
        )


@pytest.mark.integration
def test_independent_bumps_are_right_but_far_noisier(fitted):
    pathwise, naive = derivatives(fitted[0], "pathwise"), derivatives(fitted[0], "bump_independent")
    keys = list(derivatives(fitted[0], "score"))
    assert all(abs(naive[key]["derivative"] - pathwise[key]["derivative"]) < 5 * naive[key]["se"] for key in keys)
    assert np.median([naive[key]["se"] / pathwise[key]["se"] for key in keys]) > 20


@pytest.mark.integration
def test_derivative_in_the_prior_mean_is_posterior_covariance_times_prior_precision(fitted):
    result, prior_cov = fitted
    draws = np.column_stack([result.draws[f"coef[{term}]"] for term in COEFS])
    centred, pathwise = draws - draws.mean(axis=0), derivatives(result, "pathwise")
    products = centred[:, :, None] * (centred @ np.linalg.inv(prior_cov))[:, None]
    found = [[pathwise[f"coef[{row}]", f"coef.mean[{column}]"]["derivative"] for column in COEFS] for row in COEFS]
    se = products.std(axis=0) / np.sqrt(min(result.summary["ess"].to_pylist()))
    assert np.all(np.abs(found - products.mean(axis=0)) < 4 * se)


@pytest.mark.integration
def test_starting_values_matter_without_warm_up():
    options = {"sampler": {"method": "gibbs", "warmup": 0}, "sensitivity": {"methods": ["pathwise", "bump"]}}
    result = distsens.fit(panel(), SLOPES, priors=PROPER, workers=0, **options)
    for statistic in ("mean", "sd"):
        pathwise, bump = derivatives(result, "pathwise", statistic), derivatives(result, "bump", statistic)
        starts = [key for key in pathwise if key[1].startswith("start.")]
        assert len(starts) == 7 * 4
        for key in starts:
            assert bump[key]["derivative"] == pytest.approx(pathwise[key]["derivative"], rel=1e-5, abs=1e-10), key
        assert abs(pathwise["sigma", "start.sigma"]["derivative"]) > 1e-5


@pytest.mark.integration
def test_every_method_against_derivatives_of_the_exact_posterior():
    y = exact.example_3_1(12)
    result = distsens.fit(exact.as_table(y), MEANS, priors=PROPER, sensitivity=METHODS, draws=4000, workers=0)
    hyperparameters = {"coef.mean[Intercept]": "mean", "coef.sd[Intercept]": "sd", "cov.df": "df"}
    hyperparameters |= {"cov.scale[Intercept,Intercept]": "scale", "precision.shape": "shape", "precision.rate": "rate"}
    for name, key in hyperparameters.items():
        prior = name.split(".")[0]
        changed = [PROPER | {prior: PROPER[prior] | {key: PROPER[prior][key] + step}} for step in (1e-3, -1e-3)]
        higher, lower = (exact.normal_means(y, priors, points=200).moments for priors in changed)
        for method in ("pathwise", "score"):
            for position, statistic in enumerate(["mean", "sd"]):
                for parameter in higher:
                    row = derivatives(result, method, statistic)[parameter, name]
                    slope = (higher[parameter][position] - lower[parameter][position]) / 2e-3
                    assert abs(row["derivative"] - slope) < 4.5 * row["se"], row
    # The scale is 1/√(Fisher information): the prior's sd for its mean, and rate/√shape for a gamma's rate.
    sd = by_name(result.summary)["sigma"]["sd"]
    for name, scale in [("coef.mean[Intercept]", 2), ("precision.rate", 2 / np.sqrt(3))]:
        row = derivatives(result, "score")["sigma", name]
        assert row["scaled"] == pytest.approx(row["derivative"] * scale / sd)


def test_with_many_columns_each_parameter_keeps_the_derivatives_that_move_it_most():
    """Levels are independent given sigma, so a level's mean moves with its own prior mean by the prior's share."""
    level = np.arange(700) % 70
    data = {"y": np.random.default_rng(0).normal(size=700), "f": [f"l{number}" for number in level]}
    result = distsens.fit(data, "y ~ 0 + f", priors={"coef": {"dist": "normal", "mean": 0, "sd": 0.5}}, workers=0)
    assert len(result.sensitivity) == 5 * 71 * 20
    rows, summary = derivatives(result, "score"), by_name(result.summary)
    for name in list(summary)[:70]:
        row = rows[name, name.replace("coef", "coef.mean")]
        assert abs(row["derivative"] - summary[name]["sd"] ** 2 / 0.5**2) < 4.5 * row["se"], name
        assert row["scaled"] == pytest.approx(row["derivative"] * 0.5 / summary[name]["sd"])
    assert distsens.plots.heat_map(result).get_xticklabels()
