"""What other programs are given, as those programs read it."""

import csv

import arviz_stats
import numpy as np
import pyarrow as pa
import pytest
from scipy import stats
from scipy.special import logsumexp

import distsens
from distsens import InputError
from distsens.inputs.simulate import simulate
from distsens.runs.results.export import write_table
from tests import exact
from tests.helpers import MEANS, PROPER, ROOT, by_name, panel


@pytest.fixture(scope="module")
def fitted():
    y = exact.example_3_1(12)
    return y, distsens.fit(exact.as_table(y), MEANS, priors=PROPER, draws=4000, workers=0)


@pytest.fixture
def arviz():
    """Its first import of a day writes a file, over which parallel workers would race if they all imported it."""
    import arviz

    return arviz


@pytest.mark.integration
def test_summary_and_psense_take_it_unchanged(fitted, arviz):
    result = fitted[1]
    data = result.to_arviz(log_likelihood=True, log_prior=True, posterior_predictive=True)
    theirs, ours = arviz.summary(data, round_to="none"), by_name(result.summary)
    assert {name: np.mean(result.draws[name]) for name in ours} == pytest.approx(theirs["mean"].to_dict())
    assert theirs["r_hat"].max() < 1.01
    expected = stats.gamma.logpdf(result.draws["sigma"].to_numpy() ** -2, 3, scale=1 / 2)
    np.testing.assert_allclose(data["log_prior"]["precision"].values.ravel(), expected)
    expected = stats.norm.logpdf(result.draws["coef[Intercept]"], 0.5, 2)
    np.testing.assert_allclose(data["log_prior"]["coef"].sel(coef_term="Intercept").values.ravel(), expected)
    gaps = data["posterior_predictive"]["y"] - data["observed_data"]["y"]  # each of the two has an error
    assert float((gaps**2).mean()) == pytest.approx(2 * ours["sigma"]["mean"] ** 2, rel=0.1)
    assert arviz_stats.psense_summary(data).loc["sigma", "likelihood"] > 0.05


@pytest.mark.integration
def test_loo_is_near_the_exact_leave_one_out_density(arviz):
    """With a known precision, nearly, each row given the others is normal."""
    data = panel(8)
    tight = {
        "precision": {"dist": "gamma", "shape": 2e6, "rate": 2e6},
        "cov": {"dist": "inverse_wishart", "df": 1e6, "scale": 1e6},
    }
    priors = tight | {"coef": {"dist": "normal", "sd": 1}}
    found = distsens.fit(data, MEANS, priors=priors, draws=4000, workers=0).to_arviz(log_likelihood=True)
    precision = np.linalg.inv(1 + np.equal.outer(data["unit"], data["unit"]) + np.eye(len(data["y"])))
    expected = stats.norm.logpdf(precision @ data["y"] / np.diag(precision), 0, np.diag(precision) ** -0.5)
    ratios = np.exp(expected - found.log_likelihood["y"].values.reshape(4000, -1))
    se = ratios.sum(axis=1).std() / np.sqrt(4000)
    loo = arviz.loo(found)
    assert abs(getattr(loo, "elpd_loo" if arviz.__version__ < "1" else "elpd") - expected.sum()) < 4 * se < 1


@pytest.mark.integration
def test_two_equations_are_a_bivariate_normal():
    table = simulate("two_equations", units=200).table
    model = {"kind": "iv", "formula": "y ~ s + x2 + x3", "first_stage": "s ~ x1 + x2 + x3"}
    data = distsens.run({"model": model}, data=table, workers=0).to_arviz(log_likelihood=True)
    draw, frame = data.posterior.isel(chain=1, draw=7), table.to_pandas().assign(Intercept=1)
    errors = [
        frame[y] - frame[draw[f"{block}_term"].values] @ draw[block].values
        for y, block in (("y", "coef"), ("s", "first_stage"))
    ]
    expected = stats.multivariate_normal.logpdf(np.transpose(errors), cov=draw["cov"].values[[[0, 1], [1, 2]]])
    np.testing.assert_allclose(data.log_likelihood["y"][1, 7], expected)


def test_an_observation_of_a_choice_is_its_task():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 3))
    picked = np.argmax(x + rng.gumbel(size=x.shape), axis=1)
    table = {"x": x.T.ravel(), "task": np.tile(np.arange(80), 3), "y": 1.0 * (np.arange(3)[:, None] == picked).ravel()}
    result = distsens.run({"model": {"kind": "choice", "formula": "y ~ x", "task": "task"}}, data=table, workers=0)
    data, utility = result.to_arviz(log_likelihood=True), x * result.draws["coef[x]"][0].as_py()
    np.testing.assert_allclose(
        data.log_likelihood["y"][0, 0], utility[np.arange(80), picked] - logsumexp(utility, axis=1)
    )
    np.testing.assert_array_equal(data.observed_data["y"], picked)


def test_draws_made_elsewhere_have_priors_but_no_likelihood():
    result = distsens.check({"b": np.random.default_rng(0).normal(size=2000)}, {"b": {"dist": "normal", "sd": 3}})
    assert result.to_arviz(log_prior=True).log_prior["b"].shape == (1, 2000)
    with pytest.raises(InputError, match="made elsewhere"):
        result.to_arviz(log_likelihood=True)


def test_no_csv_cell_is_a_formula(tmp_path):
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "a;=1", "\x1b[31mé", "-1.5", None]
    write_table(pa.table({"=head": texts, "n": [-1.5] * len(texts)}), tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        first, second = zip(*csv.reader(file), strict=True)
    assert first == ("'=head", "'=1+1", "'+A1", "'-A1", "'@SUM(A1)", "' =1", r"\t=1", "a;'=1", r"\x1b[31mé", "-1.5", "")
    assert set(second) == {"n", "-1.5"}


def test_a_stored_run_goes_to_csv_and_pandas_and_overwrites_nothing(tmp_path):
    result = distsens.load(ROOT / "tests/fixtures/format_1")
    frames = result.to_pandas()
    assert {path.stem for path in result.to_csv(tmp_path)} == set(frames)
    with (tmp_path / "summary.csv").open() as file:
        assert [float(row["mean"]) for row in csv.DictReader(file)] == frames["summary"]["mean"].tolist()
    with pytest.raises(InputError, match="exists already"):
        result.to_csv(tmp_path)
