import numpy as np
import pandas as pd
import pyarrow.csv
import pytest
from scipy import stats
from scipy.special import logsumexp
from typer.testing import CliRunner

import distsens
from distsens import InputError
from distsens.api.cli.commands import app
from distsens.posterior.comparison import psis
from tests import isolation
from tests.helpers import COMMAND, MEANS, ROOT
from tests.models.terms.examples import series
from tests.posterior.comparison import oracles
from tests.posterior.comparison.oracles import PRECISION, PRIORS, TOTALS

FIXTURES = ROOT / "tests/fixtures"
KINDS = "gaussian", "poisson", "choice"
UNIT = np.random.default_rng(0).permutation(np.repeat(np.arange(14), [1, 1, 2, 3, 4, 6, 8] * 2))


def small(kind, **options):
    """A fit, and the exact log density of some observations given the others."""
    rng = np.random.default_rng(1)
    totals = rng.normal(0.5, 1, 14)[UNIT]
    model, priors, weights = {"formula": MEANS, "family": kind}, PRIORS, (0.0,)
    if kind == "gaussian":
        y, noise, priors = rng.normal(totals, 0.7), np.exp(np.linspace(-2.5, 1.5, 21)), PRIORS | PRECISION
        rows, weights = (
            stats.norm.logpdf(y[:, None], TOTALS, np.sqrt(noise)[:, None, None]),
            oracles.log_noise_prior(noise),
        )
        data = {"y": y, "unit": UNIT}
    elif kind == "poisson":
        y = rng.poisson(3 * np.exp(totals))
        rows, data = stats.poisson.logpmf(y[:, None], 3 * np.exp(TOTALS))[None], {"y": y, "unit": UNIT, "t": 0 * y + 3}
        model["formula"] += " + offset(log(t))"
    else:
        in_order, x = np.sort(UNIT), 2 * rng.normal(size=(len(UNIT), 3))
        picked = np.argmax(totals[np.argsort(UNIT), None] * x + rng.gumbel(size=x.shape), axis=1)
        rows = (x[np.arange(len(x)), picked, None] * TOTALS - logsumexp(x[..., None] * TOTALS, axis=1))[None]
        data = {"y": 1 * (picked[:, None] == np.arange(3)).ravel(), "x": x.ravel(), "unit": np.repeat(in_order, 3)}
        data["task"], model = (
            np.repeat(np.arange(len(x)), 3),
            {"kind": kind, "formula": "y ~ x + (x | unit)", "task": "task"},
        )
    unit = np.sort(UNIT) if kind == "choice" else UNIT
    result = distsens.run({"model": model, "priors": priors}, data=data, workers=0, **options)
    return result, unit, oracles.one_effect(rows, unit, weights)


def assert_near(found, exact, outliers=False):
    """The errors are doubled in variance, for the pilot's share. Only `outliers` may be flagged."""
    gaps, errors = found.pointwise - exact, np.sqrt(2) * found.table["mcse"].to_numpy()
    assert np.all(found.table["reliable"].to_numpy() | outliers)
    assert np.all(np.abs(gaps) < 4 * errors), np.abs(gaps / errors).max()
    assert abs(gaps.sum()) < 4 * np.linalg.norm(errors) < 2


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=pytest.mark.integration) for kind in KINDS])
def test_loo_is_that_of_brute_force_by_row_and_by_unit(kind):
    result, unit, left_out = small(kind)
    assert_near(distsens.loo(result, workers=0), [left_out(rows) for rows in np.eye(len(unit), dtype=bool)])
    assert_near(distsens.loo(result, by="unit", refit=True, workers=0), [left_out(unit == at) for at in range(14)])


@pytest.mark.validate
@pytest.mark.parametrize("by", [None, "unit"])
@pytest.mark.parametrize("kind", KINDS)
def test_kfold_is_that_of_brute_force(kind, by):
    result, unit, left_out = small(kind)
    found = distsens.kfold(result, 2, by=by, workers=0)
    folds, codes = found.table["fold"].to_numpy(), unit if by else np.arange(len(unit))
    held = [folds[codes] == fold for fold in folds]
    assert_near(found, [left_out(rows) - left_out(rows & (codes != at)) for at, rows in enumerate(held)])


@pytest.mark.integration
def test_a_bad_row_is_named_and_the_advice_mends_it(tmp_path):
    """With a flat prior the predictive is a Student-t, whatever constants `scale` takes from the other rows."""
    rng = np.random.default_rng(0)
    x, y = np.append(rng.normal(size=19), 9), np.append(rng.normal(size=19), 7)
    flat = {"coef": {"dist": "flat"}, "precision": {"dist": "flat"}}
    result = distsens.fit({"x": x, "y": y}, "y ~ scale(x)", priors=flat, workers=0, out=tmp_path / "run")
    with pytest.warns(UserWarning, match=r"1 of the 20 rows \(row 20\).*--refit"):
        assert not distsens.loo(result, workers=0).reliable
    outcome = CliRunner().invoke(app, ["loo", str(result.path), "--refit", "--out", str(tmp_path / "rows.csv")])
    assert outcome.exit_code == 0 and "1 by refitting" in outcome.output and "Warning" not in outcome.output
    columns, last = np.column_stack([np.ones(20), x]), pyarrow.csv.read_csv(tmp_path / "rows.csv").to_pylist()[-1]
    coef, (squares,), *_ = np.linalg.lstsq(columns[:19], y[:19])
    spread = squares / 17 * (1 + columns[19] @ np.linalg.solve(columns[:19].T @ columns[:19], columns[19]))
    exact = stats.t.logpdf(7, 17, columns[19] @ coef, np.sqrt(spread))
    assert abs(last["elpd"] - exact) < 4 * last["mcse"]


@pytest.mark.integration
def test_an_effect_for_each_row_is_integrated_out_here_and_for_arviz():
    rng = np.random.default_rng(2)
    y = rng.poisson(np.exp(rng.normal(2, 0.9, 80)))
    result = distsens.fit(
        {"y": y, "unit": np.arange(80)}, MEANS, family="poisson", priors=PRIORS, workers=0, draws=2000
    )
    left_out = oracles.one_effect(stats.poisson.logpmf(y[:, None], np.exp(TOTALS))[None], np.arange(80))
    found = distsens.loo(result, workers=0)
    assert_near(found, [left_out(rows) for rows in np.eye(80, dtype=bool)])
    exported = result.to_arviz(log_likelihood=True)["log_likelihood"]["y"].values.reshape(-1, 80)
    np.testing.assert_allclose(psis.left_out(exported.T).elpd, found.pointwise)


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.parametrize("term", ["ar1(t + 0 | g)", "(1 | gr(t, cov = A))"])
def test_a_count_in_a_long_series_or_among_relatives_has_the_elpd_of_a_refit(term, tmp_path):
    times = np.arange(40)
    matrix = 0.6 ** np.abs(times[:, None] - times)
    rng = np.random.default_rng(3)
    y = rng.poisson(np.exp(rng.multivariate_normal(np.full(40, 2.5), 0.5 * matrix) + 1.5 * (times == 20)))
    means = np.linspace(0.75, 4.25, 29)
    sds = np.geomspace(0.4, 2, 16)
    log_prior = stats.norm.logpdf(means, 2.5, 0.5)
    priors = {"coef": {"dist": "normal", "mean": 2.5, "sd": 0.5}}
    if "ar1" in term:
        correlations = np.linspace(-0.55, 0.95, 16)
        options = {}
        priors |= {"ar1_sd": {"dist": "half_normal", "scale": 1}, "ar1_cor": {"dist": "beta", "a": 3, "b": 3}}
        log_prior = log_prior + 2 * np.log1p(-(correlations[:, None] ** 2)) + (np.log(sds) - sds**2 / 2)[:, None, None]
    else:
        correlations = [0.6]
        pd.DataFrame(matrix).to_csv(tmp_path / "A.csv")
        options = {"matrices": {"A": tmp_path / "A.csv"}}
        priors |= {"cov_t_A": PRIORS["cov"]}
        log_prior = log_prior + oracles.log_variance_prior(sds**2)[:, None, None]
    data = {"y": y, "t": times, "g": 0 * times}
    result = distsens.fit(data, f"y ~ {term}", family="poisson", priors=priors, workers=0, **options)
    exact = oracles.counts_in_a_series(y, means, sds, correlations, log_prior)
    assert_near(distsens.loo(result, workers=0), exact, outliers=exact < -5)  # they move the parameters too


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_rows_of_a_series_are_scored_without_themselves_and_it_is_never_shortened():
    result = distsens.fit((example := series(2, 40)).data, example.model["formula"], workers=0)
    scores = distsens.loo(result, workers=0)
    exported = result.to_arviz(log_likelihood=True)["log_likelihood"]["y"].values.reshape(-1, 79)
    assert np.all(scores.pointwise < logsumexp(exported, axis=0, b=1 / len(exported)))  # the density with the row seen
    with pytest.raises(InputError, match="lack a whole time or unit"):
        distsens.kfold(result, 2, workers=0)


@pytest.mark.integration
def test_a_pool_gives_the_same_figures(tmp_path):
    result, *_ = small("gaussian", out=tmp_path / "run")
    for command, here in (("loo", distsens.loo(result, workers=0)), ("kfold", distsens.kfold(result, 2, workers=0))):
        more = ["--folds", 2] if command == "kfold" else []
        output = isolation.run(
            [COMMAND, command, result.path, *more, "--workers", 2, "--out", tmp_path / f"{command}.csv"]
        )
        assert "Ray dashboard" in output
        np.testing.assert_allclose(pyarrow.csv.read_csv(tmp_path / f"{command}.csv")["elpd"], here.pointwise, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("folder", ["format_1", "format_2"])
def test_stored_runs_are_cross_validated(folder):
    result = distsens.load(FIXTURES / folder)
    rows, units = distsens.loo(result, workers=0), distsens.loo(FIXTURES / folder, "unit", workers=0)
    assert rows.table["row"].to_pylist() == list(range(1, len(result.data) + 1))
    assert set(units.table["unit"].to_pylist()) == set(result.units["unit"].to_pylist())
    assert -np.inf < units.elpd < rows.elpd < 0


@pytest.mark.filterwarnings("ignore:There is one chain")
def test_what_cannot_be_left_out_gets_one_message():
    with pytest.raises(InputError, match=r"no grouping 'units'.*'unit'"):
        distsens.loo(FIXTURES / "format_2", by="units")
    for folds in (1, 2.5, 10_000, None):
        with pytest.raises(InputError, match="whole number from 2 to"):
            distsens.kfold(FIXTURES / "format_2", folds)
    elsewhere = distsens.check({"b": np.random.default_rng(0).normal(size=2000)}, {"b": {"dist": "normal", "sd": 3}})
    with pytest.raises(InputError, match="no pointwise log likelihood: the draws were made elsewhere"):
        distsens.loo(elsewhere)
    outcome = CliRunner().invoke(app, ["compare", *[str(FIXTURES / "format_2")] * 2, "--by", "school"])
    assert outcome.exit_code == 2 and outcome.output.count("Error") == 1 and "no grouping 'school'" in outcome.output


@pytest.mark.integration
def test_other_rows_and_a_series_get_one_message_from_the_commands(tmp_path):
    y = np.random.default_rng(0).normal(size=40)
    for name, rows, kind in (("all", y, {}), ("fewer", y[1:], {}), ("series", y, {"kind": "state_space"})):
        job = {"model": {"formula": "y ~ 1", **kind}, "sensitivity": {"methods": []}}
        distsens.run(job, data={"y": rows}, workers=0, out=tmp_path / name)
    for command, names, cause in [
        ("compare", ["all", "fewer"], "saw different data"),
        ("loo", ["series"], "rows of a series are not independent"),
    ]:
        outcome = CliRunner().invoke(app, [command, *(str(tmp_path / name) for name in names)])
        assert outcome.exit_code == 2 and outcome.output.count("Error") == 1
        assert cause in " ".join(outcome.output.split())
