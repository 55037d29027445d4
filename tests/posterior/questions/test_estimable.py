"""What the data cannot estimate is marked, and the rest is what the cells' means say."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

import distsens
from distsens.api.cli.commands import app
from distsens.report.findings import findings_of

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore::UserWarning")]


def cells(means, names):
    """Ten blocks have each cell twice."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame([(*cell, block) for cell in means for block in [*range(10)] * 2], columns=[*names, "block"])
    data["x"] = rng.uniform(1, 2, len(data))
    data["y"] = np.repeat(list(means.values()), 20) + rng.normal(size=10)[data.block] + rng.normal(size=len(data))
    return data.assign(count=rng.poisson(3, len(data)))


PLACES = cells(
    {("a", "on"): 0, ("b", "off"): 2.5, ("b", "on"): 0, ("c", "off"): 3, ("c", "on"): 1.5}, ["place", "voice"]
)
DRUGS = cells(
    {("inj", "A"): 11, ("inj", "B"): 13, ("oral", "C"): 11, ("oral", "D"): 5, ("oral", "E"): 6}, ["route", "drug"]
)


def assert_means(table, expected):
    """NaN is expected where there is no estimate. The default priors move a mean by under a twentieth of its sd."""
    frame, expected = table.to_pandas(), np.asarray(expected, float)
    known = ~np.isnan(expected)
    assert table["mean"].is_valid().to_pylist() == list(frame.get("estimable", known)) == list(known)
    assert np.all((np.abs(frame["mean"] - expected) < 4 * frame["mcse"] + frame["sd"] / 20)[known])


def marks(table):
    return table["mean"].is_valid().to_pylist()


@pytest.fixture(scope="module")
def places(tmp_path_factory):
    return distsens.fit(PLACES, "y ~ place * voice + (1 | block)", workers=0, out=tmp_path_factory.mktemp("a") / "run")


def test_an_empty_cell_is_marked_and_the_others_have_their_means(places):
    means = PLACES.groupby(["place", "voice"]).y.mean()
    with pytest.warns(UserWarning, match="Not estimable.*place=a, voice=off"):
        table = distsens.means(places, ["place", "voice"], draws=True)
    assert_means(table, [np.nan, *means])
    contrasts = [means[place, "on"] - means[place, "off"] for place in "bc"]
    assert_means(distsens.effects(places, "voice", by="place"), [np.nan, *contrasts])
    assert_means(distsens.effects(places, "voice"), [np.nan])
    assert distsens.whatif(places, {"coef.sd": 20}, of=table).table["parameter"] == table["quantity"][1:]


def test_predictions_in_an_empty_cell_are_blank(places):
    rows = {"place": ["b", "a", "a"], "voice": ["on", "off", "on"], "block": [1, 1, 1], "people": [1, 0, 1]}
    table = distsens.predict(places, rows)
    assert marks(table) == table["outcome_sd"].is_valid().to_pylist() == [True, False, True]
    assert marks(distsens.predict(places, rows, by="place")) == [False, True]
    assert marks(distsens.predict(places, rows, by="place", weights="people")) == [True, True]


def test_the_commands_the_report_and_the_plot_show_no_number_for_it(places, tmp_path):
    options = ["--tipping", "--derivatives", "--set", "coef.sd=20", "--with-draws"]
    for number, question in enumerate([["means", "place", "voice"], ["effects", "voice"]]):
        out = tmp_path / f"{number}.parquet"
        done = CliRunner().invoke(app, [question[0], str(places.path), *question[1:], *options, "--out", str(out)])
        assert done.exit_code == 0 and "not estimable" in done.output, done.output
        assert pq.read_table(out)["mean"].null_count == 1
    findings = findings_of(places, 0.95)
    assert not findings.effects and "'voice: on - off'" in findings.caveat
    axes = distsens.plots.effect(places, "place", at={"voice": "off"})
    assert np.isnan(axes.lines[0].get_ydata()).tolist() == [True, False, False]


@pytest.mark.parametrize("blocks", [[3, None], [np.nan, np.nan], ["3", "NA"]])
def test_a_row_that_names_no_unit_gets_the_populations_prediction(places, blocks):
    rows = {"place": ["b", "b"], "voice": ["on", "on"]}
    table, typical = distsens.predict(places, rows | {"block": blocks}), distsens.predict(places, rows, units="typical")
    assert table["mean"][1].as_py() == pytest.approx(typical["mean"][1].as_py(), rel=1e-12)
    assert table["known_unit"].to_pylist() == [not pd.isna(blocks[0]), False]


@pytest.mark.parametrize("terms", ["route/drug", "route + drug", "drug + route", "interaction(route, drug)"])
def test_balanced_means_allow_for_nesting_whichever_column_is_dropped(terms):
    result = distsens.fit(DRUGS, f"y ~ {terms} + (1 | block)", workers=0)
    of_drugs, of_routes = (DRUGS.groupby(name).y.mean() for name in ("drug", "route"))
    assert_means(distsens.means(result, "route", balanced=True), of_routes)
    assert_means(distsens.means(result, "drug", balanced=True), of_drugs)
    assert_means(distsens.means(result, balanced=True), [of_routes.mean()])
    assert_means(distsens.effects(result, "route", balanced=True), [of_routes["oral"] - of_routes["inj"]])
    assert_means(distsens.means(result, "route"), [np.nan, np.nan])
    if "+" in terms:  # the gaps cancel between two drugs of one route
        assert_means(distsens.effects(result, "drug"), [of_drugs["B"] - of_drugs["A"], np.nan, np.nan, np.nan])


def test_a_refit_under_a_stated_prior_drops_the_same_column():
    result = distsens.fit(DRUGS, "y ~ route + drug + (1 | block)", workers=0)
    refit = distsens.whatif(result, {"coef.sd": 50}, refit=True, workers=0).refit
    assert refit.summary["parameter"] == result.summary["parameter"]


def test_gaps_do_not_cancel_through_a_curved_link():
    result = distsens.fit(DRUGS, "count ~ route + drug", family="poisson", workers=0)
    assert marks(distsens.effects(result, "drug", values=["A", "B"], scale="link")) == [True]
    assert marks(distsens.effects(result, "drug", values=["A", "B"])) == [False]
    assert marks(distsens.effects(result, "drug", values=["A", "B"], by="route")) == [True, False]


def test_a_slope_is_marked_if_another_column_always_moved_with_it():
    data = PLACES.assign(year=2000 + PLACES.block, age=PLACES.block + 30)
    result = distsens.fit(data, "y ~ year + age + log(x) + I(2 * log(x))", workers=0)
    assert [marks(distsens.effects(result, name)) for name in ("year", "age", "x")] == [[False], [False], [True]]
    with pytest.raises(distsens.InputError, match="'x' set to -1") as refusal:
        distsens.means(result, at={"x": -1})
    assert "row 1" not in str(refusal.value) and "remove" not in str(refusal.value).lower()


def test_a_gap_in_the_dispersion_spoils_only_what_depends_on_it():
    result = distsens.fit(DRUGS, "y ~ x", dispersion="~ route + drug", workers=0)
    table = distsens.predict(result, {"x": [1, 1], "route": ["inj", "inj"], "drug": ["A", "E"]})
    assert marks(table) == [True, True] and table["outcome_sd"].is_valid().to_pylist() == [True, False]


@pytest.mark.parametrize(
    "factor", ['relevel(drug, ref = "C")', 'factor(drug, levels = c("C", "A", "B", "D", "E"))', "C(drug, base = 3)"]
)
def test_contrasts_are_with_the_formulas_baseline(factor):
    table = distsens.effects(distsens.fit(DRUGS, f"y ~ {factor} + (1 | block)", workers=0), "drug")
    means = DRUGS.groupby("drug").y.mean()
    assert table["contrast"].to_pylist() == ["A - C", "B - C", "D - C", "E - C"]
    assert_means(table, means.drop("C") - means["C"])
