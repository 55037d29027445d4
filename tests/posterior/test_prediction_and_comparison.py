import numpy as np
import pyarrow.csv
import pytest
from typer.testing import CliRunner

import distsens
from distsens import InputError
from distsens.api.cli.commands import app
from tests import exact, peers
from tests.helpers import MEANS, PROPER, assert_matches_exact, by_name, panel, write_csv

COUNTS = np.random.default_rng(0).poisson(np.exp(np.random.default_rng(1).normal(0.5, 0.7, (15, 1))), (15, 3))


@pytest.fixture(scope="module")
def counted():
    return distsens.fit(exact.as_table(COUNTS), MEANS, family="poisson", priors=peers.PRIORS, workers=0)


@pytest.mark.integration
def test_poisson_posterior_and_evidence_against_quadrature(counted):
    moments, log_evidence = exact.poisson_quadrature(COUNTS, peers.PRIORS)
    assert (counted.verdict, counted.method) == ("ok", "threshold")
    assert_matches_exact(counted, moments)
    assert abs(counted.log_evidence - log_evidence) < 3 * counted.log_evidence_se


def test_a_new_units_expected_count_is_that_of_a_lognormal(counted):
    with pytest.warns(UserWarning, match="rely on the quantiles"):
        (row,) = distsens.predict(counted, {"unit": [99]}).to_pylist()
    expected = np.exp(
        counted.draws["coef[Intercept]"].to_numpy() + counted.draws["cov[Intercept,Intercept]"].to_numpy() / 2
    )
    assert not row["known_unit"]
    assert abs(row["mean"] - expected.mean()) < 4 * row["sd"] / np.sqrt(1000)
    assert row["outcome_q05"] <= row["q05"] < row["q95"] < row["outcome_q95"]


def test_known_units_from_the_command_line_without_kept_draws(tmp_path):
    y = exact.example_3_1(30)
    result = distsens.fit(exact.as_table(y), MEANS, priors=PROPER, workers=0, out=tmp_path / "run")
    new = write_csv(tmp_path / "new.csv", {"unit": [3, "NA", 0, "new"]})
    outcome = CliRunner().invoke(app, ["predict", str(result.path), str(new), "--out", str(tmp_path / "out.csv")])
    assert outcome.exit_code == 0 and "1 of the 4 rows name no unit" in outcome.output
    rows = by_name(pyarrow.csv.read_csv(tmp_path / "out.csv"), "row")
    assert [(number, row["known_unit"]) for number, row in rows.items()] == [
        (1, True),
        (2, False),
        (3, True),
        (4, False),
    ]
    sigma = by_name(result.summary)["sigma"]["mean"]
    for row, unit in [(rows[1], by_name(result.units, "unit")["3"]), (rows[3], by_name(result.units, "unit")["0"])]:
        assert abs(row["mean"] - unit["total_mean"]) < 4 * row["sd"] / np.sqrt(1000)
        assert row["sd"] == pytest.approx(unit["total_sd"], rel=4 / np.sqrt(2000))
        assert row["outcome_sd"] == pytest.approx(np.hypot(row["sd"], sigma), rel=4 / np.sqrt(2000))


def test_new_rows_get_the_fitted_levels_and_scales():
    data = panel() | {"f": np.resize(list("abc"), len(panel()["y"]))}
    result = distsens.fit(data, "y ~ scale(x) + f + offset(w)", workers=0)
    means = result.draws.to_pandas().mean()
    scaled = (5 - data["x"].mean()) / data["x"].std(ddof=1)
    expected = 2 + means["coef[Intercept]"] + means["coef[scale(x)]"] * scaled + means["coef[f[T.c]]"]
    assert distsens.predict(result, {"x": [5], "f": ["c"], "w": [2]})["mean"][0].as_py() == pytest.approx(expected)
    with pytest.raises(InputError, match="row 2, 'f' is 'd', which the fit never saw"):
        distsens.predict(result, {"x": [5, 1], "f": ["c", "d"], "w": [2, 2]})


@pytest.mark.integration
def test_bayes_factors_and_refusals(tmp_path, counted):
    y = exact.example_3_1(30)
    data, wide = exact.as_table(y), PROPER | {"cov": PROPER["cov"] | {"scale": 40}}
    backwards = write_csv(tmp_path / "data.csv", {name: column[::-1] for name, column in data.items()})
    first = distsens.fit(data, MEANS, priors=PROPER, workers=0, out=tmp_path / "narrow")
    second = distsens.fit(backwards, MEANS, priors=wide, workers=0, out=tmp_path / "wide")
    best, other = distsens.compare(first, tmp_path / "wide").to_pylist()
    truth = exact.normal_means(y, PROPER).log_evidence - exact.normal_means(y, wide).log_evidence
    assert best["run"] == str(second.path) and abs(other["log_bayes_factor"] - truth) < 4 * other["se"]
    outcome = CliRunner().invoke(app, ["compare", str(first.path), str(second.path)])
    assert outcome.exit_code == 0 and f"{other['log_bayes_factor']:.3f}" in outcome.output

    def refused(message, table, formula=MEANS, priors=PROPER):
        with pytest.raises(InputError, match=message):
            distsens.compare(first, distsens.fit(table, formula, priors=priors, workers=0))

    refused("column 'y' differs", data | {"y": data["y"] + (np.arange(300) == 7)})
    refused("paired differently", data | {"y": np.roll(data["y"], 1)})
    refused("300 rows against 290", exact.as_table(y[1:]))
    refused("the response is 'y' in one", data, MEANS.replace("y", "I(2 * y)"))
    with pytest.raises(InputError, match="density of the response"):
        distsens.compare(counted, distsens.fit(exact.as_table(COUNTS), MEANS, workers=0))


def test_the_same_successes_in_other_trials_are_other_data():
    data = {"s": [1, 4, 2, 0], "n": [5, 5, 5, 5], "m": [9, 9, 9, 9]}
    with pytest.raises(InputError, match="'s with n' in one and 's with m'"):
        distsens.compare(*(distsens.fit(data, "s ~ 1", family="binomial", trials=n, workers=0) for n in "nm"))


def test_a_second_response_cannot_be_a_count_in_one_run_and_a_measurement_in_the_other():
    rng = np.random.default_rng(0)
    data = {"a": rng.normal(size=40), "b": rng.poisson(1, 40)}
    families = (["gaussian", second] for second in ("poisson", "gaussian"))
    runs = [distsens.fit(data, ["a ~ 1", "b ~ 1"], family=family, workers=0, draws=400) for family in families]
    with pytest.raises(InputError, match=r"density of b and the other .* probability of b"):
        distsens.compare(*runs)


@pytest.mark.integration
def test_scores_given_the_previous_row_are_not_passed_off_as_leave_one_out():
    walks = np.random.default_rng(0).normal(size=(10, 6)).cumsum(axis=1)
    data = {"y": walks.ravel(), "time": np.tile(np.arange(6), 10), "unit": np.arange(60) // 6}
    terms = "ar(time, unit)", "ar1(time + 0 | unit)"
    errors, effects = (distsens.fit(data, f"y ~ {term}", workers=0, draws=400) for term in terms)
    with pytest.warns(UserWarning, match="unfair to ar"):
        distsens.compare(errors, effects, workers=0)
    with pytest.raises(InputError, match="only whole series"):
        distsens.kfold(errors, folds=2, workers=0)
