"""A constrained mixture, from the command to its shares and its report, against sums over its stored draws."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from typer.testing import CliRunner

import distsens
from distsens.api.cli.commands import app
from distsens.inputs.simulate import simulate

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore::UserWarning")]

SURVEY = simulate("choice", units=30, rows=8).table.to_pandas()
PRODUCTS = pd.DataFrame({"brand": ["B", "A", "C"], "price": [2.5, 2.0, 1.0]})
TERMS = ["log(brand[T.B])", "log(-brand[T.C])", "log(-price)"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return distsens.fit(
        SURVEY,
        "chosen ~ brand + price + price:income + (brand + price | household)",
        **{"family": "choice", "task": "task", "negative": ["price"], "ordered": {"brand": [*"CAB"]}, "components": 2},
        sampler={"chains": 2, "draws": 200, "warmup": 100, "keep_unit_draws": True},
        out=tmp_path_factory.mktemp("tastes") / "run",
        workers=0,
    )


@pytest.fixture(scope="module")
def tastes(run):
    """Each household's utilities for brands B and C and for a unit of price, as (households, 3, draws)."""
    effects = pd.read_parquet(run.path / "unit_draws.parquet").astype({"unit": int})
    effects = effects.pivot(index=["chain", "draw"], columns=["unit", "term"], values="value")
    draws = run.draws.to_pandas().set_index(["chain", "draw"]).loc[effects.index]
    logs = np.array([[effects[unit, term] + draws[f"coef[{term}]"] for term in TERMS] for unit in range(1, 31)])
    logs[:, 2] += np.outer(SURVEY["income"][::24], draws["coef[log(-price):income]"])
    step = -(-logs.shape[-1] // 4000)  # the questions use up to 4,000 draws
    return np.exp(logs[..., ::step]) * np.array([1, -1, -1])[:, None]


def test_nothing_that_is_reported_has_a_components_label(run):
    assert {name.partition("[")[0] for name in run.draws.column_names} == {"chain", "draw", "coef", "cov"}
    assert set(run.units["term"].to_pylist()) == set(TERMS) and len(run.units) == 90
    assert {"same_mixture", "same_households"} <= {check["name"] for check in run.info["checks"]}


def test_shares_predictions_and_part_worths_are_sums_over_the_draws(run, tastes):
    columns = np.column_stack([PRODUCTS["brand"] == "B", PRODUCTS["brand"] == "C", PRODUCTS["price"]])
    chances = softmax(columns @ tastes, axis=1)
    found = distsens.shares(run.path, PRODUCTS, draws=True)["draws"].to_pylist()
    np.testing.assert_allclose(found, chances.mean(axis=0), rtol=1e-9)
    predicted = distsens.predict(run, PRODUCTS.assign(household=1, task=1, income=SURVEY["income"][0]))
    np.testing.assert_allclose(predicted["mean"], chances[0].mean(axis=1), atol=4 * 0.5 / np.sqrt(400))
    np.testing.assert_allclose(distsens.part_worths(run)["price"], tastes[:, 2].mean(axis=1), rtol=1e-9)


def test_new_households_are_the_same_in_shares_and_in_predictions(run):
    products = PRODUCTS.assign(income=0.5)
    shares = distsens.shares(run, products, units="new")["mean"].to_numpy()
    strangers = pd.concat([products.assign(household=f"new {number}", task=1) for number in range(40)])
    predicted = distsens.predict(run, strangers)["mean"].to_numpy().reshape(40, 3)
    assert np.all(np.abs(predicted.mean(axis=0) - shares) < 4.5 * predicted.std(axis=0, ddof=1) / np.sqrt(40))


def test_the_density_of_each_effect_has_its_mean(run, tmp_path):
    assert not CliRunner().invoke(app, ["tastes", str(run.path), "--out", str(tmp_path / "tastes.csv")]).exit_code
    table, summary = distsens.tastes(run).to_pandas(), run.summary.to_pandas().set_index("parameter")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "tastes.csv")["mean"], table["mean"])
    rows = table[table["effect"] == TERMS[0]]
    mass, centre = np.trapezoid(rows["mean"], rows["value"]), np.average(rows["value"], weights=rows["mean"])
    assert 0.95 < mass <= 1  # the grid leaves out the far tails
    assert abs(centre - summary.loc[f"coef[{TERMS[0]}]", "mean"]) < 0.02 * np.ptp(rows["value"])


def test_the_report_and_the_other_questions(run, tmp_path):
    distsens.write_report(run, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert all(words in text for words in ("How the households choose", "Tastes in the population", "willingness to"))
    with pytest.raises(distsens.InputError, match="Leave out tasks"):
        distsens.loo(run, by="household")
    with pytest.raises(distsens.InputError, match="differs among products"):
        distsens.shares(run, PRODUCTS.assign(income=[0, 1, 2]))
    with pytest.raises(distsens.InputError, match="a chain of its own"):
        distsens.run(run.info["job"] | {"sampler": {"method": "nuts"}}, data=SURVEY)
    assert -240 * np.log(3) < distsens.loo(run).elpd < 0
    assert np.isfinite(distsens.prior_predictive(run.info["job"], data=SURVEY, draws=20).replicates).all()
