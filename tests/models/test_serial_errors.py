"""Fits with ar(), and their questions, against the dense normal distribution of all the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import distsens
from distsens.posterior.observations import predictive

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FORMULA = "y ~ x + (1 | unit) + ar(time, unit)"


def correlations(rows, correlation):
    """Of the rows' errors, with any draws on a first axis."""
    unit, time = rows["unit"].to_numpy(), rows["time"].to_numpy()
    return np.asarray(correlation)[..., None, None] ** np.abs(time[:, None] - time) * (unit[:, None] == unit)


def simulated():
    """The rows are shuffled, their times have holes, and they fill several blocks of a question."""
    rng = np.random.default_rng(0)
    unit, time = np.divmod(rng.permutation(12 * 14)[:140], 14)
    rows = pd.DataFrame({"unit": unit, "time": time, "x": rng.normal(size=len(unit))})
    errors = np.linalg.cholesky(correlations(rows, 0.75)) @ rng.normal(size=len(unit))
    return rows.assign(y=1 + 0.5 * rows["x"] + rng.normal(0, 1.5, 12)[unit] + errors)


DATA = simulated()


@pytest.fixture(scope="module")
def result():
    return distsens.fit(DATA, FORMULA, workers=0)


def draws_of(result):
    names = "coef[Intercept]", "coef[x]", "cov[Intercept,Intercept]", "sigma", "ar_cor"
    return (result.draws[name].to_numpy() for name in names)


def assert_has_covariance(draws, expected):
    """`draws` are (draws, rows), and have means of zero."""
    for first, row in enumerate(expected):
        products = draws * draws[:, [first]]
        assert np.all(np.abs(products.mean(axis=0) - row) < 5.5 * products.std(axis=0) / np.sqrt(len(draws)))


@pytest.mark.parametrize("correlation", [0.8, -0.8])
def test_data_from_the_priors_have_correlated_errors(correlation):
    priors = {
        "coef": {"dist": "normal", "mean": 0, "sd": 1e-3},
        "sigma": {"dist": "log_normal", "meanlog": np.log(2), "sdlog": 1e-3},
        "ar_cor": {"dist": "beta", "a": 1e6 * (1 + correlation), "b": 1e6 * (1 - correlation)},
    }
    job = {"model": {"formula": "y ~ x + ar(time, unit)"}, "priors": priors}
    check = distsens.prior_predictive(job, data=DATA, draws=4000)
    assert_has_covariance(check.replicates, 4 * correlations(DATA, correlation))


def test_replicates_have_correlated_errors(result):
    """Differences within a unit are free of its effect."""
    _, slope, _, sigma, correlation = draws_of(result)
    errors = (predictive(result, 1).values - np.outer(slope, DATA["x"])) / sigma[:, None]
    same_unit = DATA["unit"].to_numpy()[:, None] == DATA["unit"].to_numpy()
    centring = np.eye(len(DATA)) - same_unit / same_unit.sum(axis=1)
    expected = sum(correlations(DATA, some).sum(axis=0) for some in np.array_split(correlation, 40)) / len(correlation)
    assert_has_covariance(errors @ centring, centring @ expected @ centring)


@pytest.mark.parametrize("units", ["fitted", "new"])
def test_new_rows_of_one_series_have_correlated_errors(result, units):
    rows = pd.DataFrame({"unit": [3, 99, 3, 99, 3, 3, None, None], "time": [20, 1, 22, 2, 21, 22, 5, 6], "x": 0.0})
    rows = rows.astype({"unit": "Int64"})
    table = distsens.predict(result, rows, units=units, draws=True)
    *_, variance, sigma, correlation = draws_of(result)
    errors = (np.array(table["outcome_draws"].to_pylist()) - table["draws"].to_pylist()).T
    if units == "new":
        assert_has_covariance(errors[:, :6] / np.sqrt(variance + sigma**2)[:, None], np.eye(6))
    else:
        apart = rows.assign(unit=[3, 99, 3, 99, 3, 3, -1, -2])
        assert_has_covariance(errors / sigma[:, None], correlations(apart, correlation).mean(axis=0))


def test_leaving_out_a_unit_gives_the_density_of_its_series():
    result = distsens.fit(DATA, FORMULA, draws=1000, workers=0)
    intercept, slope, variance, sigma, correlation = draws_of(result)
    ours = distsens.loo(result, "unit").table.to_pandas()
    for unit, rows in DATA.groupby("unit"):
        roots = np.linalg.cholesky(
            variance[:, None, None] + sigma[:, None, None] ** 2 * correlations(rows, correlation)
        )
        errors = rows["y"].to_numpy() - intercept[:, None] - np.outer(slope, rows["x"])
        standard = np.linalg.solve(roots, errors[..., None])[..., 0]
        densities = np.sum(stats.norm.logpdf(standard) - np.log(np.einsum("dii->di", roots)), axis=1)
        expected = np.log(len(densities)) - special.logsumexp(-densities)
        assert ours["elpd"][unit] == pytest.approx(expected, abs=ours["mcse"][unit])  # the draws are the same


@pytest.mark.integration
def test_the_whitened_chain_agrees_with_the_exact_draws():
    formula = f"{FORMULA} + (1 | herd)"
    data = DATA.assign(herd=DATA["unit"] // 2)
    exact, chain = (distsens.fit(data, formula, sampler={"method": name}, workers=0) for name in ("auto", "whitened"))
    assert (exact.method, exact.verdict, chain.verdict) == ("threshold", "ok", "ok")
    ours, theirs = (run.summary.to_pandas() for run in (exact, chain))
    assert np.all(np.abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"]))
