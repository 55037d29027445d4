"""Questions put to a stored Gaussian run, y ~ x + w + (1 + x | unit), whose answers are linear in its draws."""

import shutil

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import distsens
from distsens import InputError
from distsens.api.cli.commands import app
from tests.helpers import ROOT, by_name, derivatives

CELLS = {"x": [0.0, 1.0, 2.0], "w": [1.0, 1.0, -1.0], "people": [10, 30, 5], "region": ["a", "a", "b"]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored") / "run"
    shutil.copytree(ROOT / "tests/fixtures/format_2", folder, ignore=shutil.ignore_patterns("unit_draws.*"))
    return distsens.load(folder)


def draws(table):
    return np.array(table["draws"].to_pylist())


def coefficients(run):
    return np.array([run.draws[f"coef[{term}]"] for term in ("Intercept", "x", "w")])


def test_slopes_contrasts_and_means_are_those_of_the_coefficients(run):
    intercept, x, w = coefficients(run)
    slope = distsens.effects(run, "w", draws=True, width=0.5)
    np.testing.assert_allclose(draws(slope), [w], atol=1e-8)
    np.testing.assert_allclose([slope["lower"][0].as_py(), slope["upper"][0].as_py()], np.quantile(w, [0.25, 0.75]))
    assert slope["above_zero"][0].as_py() == np.mean(w > 0) and slope["prior"][0].as_py() in run.info["job"]["priors"]
    pairs = distsens.effects(run, "x", values=[-1, 0, 2], pairwise=True, units="new", draws=True)
    assert pairs["contrast"].to_pylist() == ["0 - -1", "2 - -1", "2 - 0"]
    np.testing.assert_allclose(draws(pairs), [x, 3 * x, 2 * x])
    means = distsens.means(run, at={"x": [2]}, balanced=True, draws=True)
    np.testing.assert_allclose(draws(means), [intercept + 2 * x + np.mean(run.data["w"].cast("double")) * w])


def test_poststratification_needs_no_unit(run):
    each = np.column_stack([np.ones(3), CELLS["x"], CELLS["w"]]) @ coefficients(run)
    rows = distsens.predict(run, CELLS, units="new", draws=True)
    np.testing.assert_allclose(draws(rows), each)
    assert not any(rows["known_unit"].to_pylist())
    found = distsens.predict(run, CELLS, units="typical", by="region", weights="people", draws=True)
    assert found["region"].to_pylist() == ["a", "b"]
    np.testing.assert_allclose(draws(found), [(each[0] + 3 * each[1]) / 4, each[2]])
    total = distsens.predict(run, CELLS, units="new", weights=CELLS["people"], total=True, draws=True)
    np.testing.assert_allclose(draws(total), [CELLS["people"] @ each])


def test_shares_of_variance_follow_their_definition(run):
    x, w = (run.data[name].cast("double").to_numpy() for name in "xw")
    first, both, second = (
        run.draws[f"cov[{pair}]"].to_numpy() for pair in ("Intercept,Intercept", "Intercept,x", "x,x")
    )
    explained = np.var(np.column_stack([x, w]) @ coefficients(run)[1:], axis=0)
    units, error = first + 2 * both * x.mean() + second * np.mean(x**2), run.draws["sigma"].to_numpy() ** 2
    expected = {"sd[x]": np.sqrt(second), "cor[Intercept,x]": both / np.sqrt(first * second)}
    expected |= {"icc[unit]": units / (units + error), "r2_marginal": explained / (explained + units + error)}
    expected["r2_conditional"] = (explained + units) / (explained + units + error)
    found = by_name(distsens.variation(run, draws=True), "quantity")
    for name, values in expected.items():
        np.testing.assert_allclose(found[name]["draws"], values, err_msg=name)


def test_an_expression_is_differentiated_as_one_in_the_job_was(run):
    stored, rows = derivatives(run, "score"), distsens.derivatives(run, {"twice": "2 * coef[x]"})
    rows = rows.filter(pc.field("statistic") == "mean").to_pylist()
    assert len(rows) == 12
    for row in rows:
        for key in ("derivative", "scaled", "one_percent"):
            assert row[key] == pytest.approx(stored["twice", row["hyperparameter"]][key], rel=1e-6)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda run: distsens.effects(run, "xx"), "Did you mean 'x'"),
        (lambda run: distsens.effects(run, "y"), "not a column among the model's predictors"),
        (lambda run: distsens.effects(run, "x", by="unti"), "Did you mean 'unit'"),
        (lambda run: distsens.effects(run, "x", at={"w": "high"}), "holds numbers"),
        (lambda run: distsens.effects(run, "x", values=[1, 1]), "two different"),
        (lambda run: distsens.effects(run, "x", units="typicl"), "Did you mean 'typical'"),
        (lambda run: distsens.effects(run, "x", units="new", width=95), "give 0.95"),
        (lambda run: distsens.predict(run, CELLS, units="new", by="regoin"), "`by` names 'regoin'.*mean 'region'"),
        (
            lambda run: distsens.predict(run, CELLS, units="new", by="region", weights=[1, 1, 0]),
            "zero where 'region=b'",
        ),
        (lambda run: distsens.predict(run, CELLS, units="new", weights=[1, -1, 0]), "row 2, the weight is -1"),
        (lambda run: distsens.derive(run, "coef[xx]"), r"Did you mean 'coef\[x\]'"),
        (lambda run: distsens.derive(run, "log(-sigma)"), "not a finite number in 20 of the 20"),
        (lambda run: distsens.whatif(run, of=distsens.derive(run, "sigma")), "draws=True"),
    ],
)
def test_bad_input_gets_one_message(run, ask, message):
    with pytest.raises(InputError, match=message):
        ask(run)


def test_the_command_writes_the_functions_table(run, tmp_path):
    arguments = ["effects", str(run.path), "x", "--units", "typical", "--at", "w=0,1", "--derivatives", "--tipping"]
    shown = CliRunner().invoke(app, [*arguments, "--out", str(tmp_path / "x.parquet")])
    assert shown.exit_code == 0 and "x: slope | w=1: zero is" in shown.output, shown.output
    assert pq.read_table(tmp_path / "x.parquet") == distsens.effects(run, "x", units="typical", at={"w": [0, 1]})
    assert "unit: correlation of Intercept with x" in CliRunner().invoke(app, ["summary", str(run.path)]).output


def test_the_plot_draws_the_marginal_means(run):
    along, middle = distsens.plots.effect(run, "x", units="typical", figure=Figure()).lines[0].get_data()
    np.testing.assert_allclose(middle, distsens.means(run, at={"x": along}, units="typical")["q50"])


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("fixture", ["format_2", "format_2_several_terms"])
def test_every_question_is_answered_alike_by_python_and_the_shell(fixture, tmp_path):
    folder = tmp_path / "run"
    shutil.copytree(ROOT / "tests/fixtures" / fixture, folder, ignore=shutil.ignore_patterns("unit_draws.*"))
    stored, rows = distsens.load(folder), folder / "data.parquet"
    asked = {
        ("effects", "x"): distsens.effects(stored, "x"),
        ("means", "x", "--units", "new"): distsens.means(stored, "x", units="new"),
        ("predict", rows, "--total"): distsens.predict(stored, rows, total=True),
        ("variation",): distsens.variation(stored),
        ("derive", "exp(coef[x])"): distsens.derive(stored, "exp(coef[x])"),
        ("residuals",): distsens.residuals(stored).table,
    }
    for (command, *arguments), table in asked.items():
        options = ["--derivatives", "--tipping", "--set", "coef.sd=3"] * (command != "residuals")
        shown = CliRunner().invoke(
            app, [*map(str, [command, folder, *arguments, *options]), "--out", f"{folder}/q.parquet"]
        )
        assert shown.exit_code == 0, shown.output
        assert pq.read_table(folder / "q.parquet") == table and len(table), command
        (folder / "q.parquet").unlink()
    assert CliRunner().invoke(app, ["report", str(folder)]).exit_code == 0
    assert ("For each increase of 1 in x" in (folder / "report.html").read_text()) == (stored.verdict != "failed")
    exported = stored.to_arviz(posterior_predictive=True, log_prior=True)
    assert exported["posterior_predictive"]["y"].shape[-1] == len(stored.data)
    assert exported["log_prior"]["coef"].shape == exported["posterior"]["coef"].shape


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_answer_does_not_depend_on_the_questions_before_it(tmp_path):
    rng = np.random.default_rng(0)
    data = {"y": rng.poisson(2, 40), "x": rng.normal(size=40), "unit": np.arange(40) // 4}
    run = distsens.fit(data, "y ~ x + (1 | unit)", family="poisson", draws=200, workers=0, out=tmp_path / "run")
    distsens.predict(run, {"x": [0, 1], "unit": [3, 99]}), distsens.means(run, seed=2), distsens.loo(run)
    assert distsens.effects(run, "x", draws=True) == distsens.effects(tmp_path / "run", "x", draws=True)
