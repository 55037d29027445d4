"""Every question, put to a stored fit of each family that has more than a mean and one plain parameter."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import signal, special

import distsens
from distsens.errors import InputError
from distsens.report.page import write_report
from tests.helpers import by_name

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SLOPE = 0.5


def table(units=12, rows=10):
    rng = np.random.default_rng(0)
    unit = np.arange(units).repeat(rows)
    x = rng.integers(0, 2, len(unit))
    eta = SLOPE * x + rng.normal(0, 0.3, units)[unit]
    time = (rng.exponential(size=len(x)) / np.exp(eta)) ** 0.7
    latent, middle = eta + rng.logistic(size=len(x)), special.expit(eta)
    columns = {"time": time.clip(max=1.5), "lost": time > 1.5, "heavy": eta + 0.5 * rng.standard_t(4, len(x))}
    columns["amount"] = rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2)
    columns["share"] = np.select([latent < -1.5, latent > 2], [0, 1], rng.beta(5 * middle, 5 - 5 * middle))
    columns["count"] = rng.poisson((2 + eta) ** 2)
    columns["serial"] = eta + signal.lfilter([0.5], [1, -0.5], rng.normal(size=len(x)))
    above = 1 + eta + rng.normal(size=(50, len(x)))
    columns["above"] = above[np.argmax(above > 0, axis=0), np.arange(len(x))]
    return pd.DataFrame(columns | {"x": x, "unit": unit})


DATA = table()
MODELS = {
    "cox": "time | cens(lost)",
    "tweedie": "amount",
    "ordered_beta": "share",
    "student": "heavy",
    "poisson(sqrt)": "count",
    "gaussian()": "serial",
    "gaussian": "above | trunc(lb = 0)",
}


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=pytest.mark.integration if name == "cox" else pytest.mark.validate) for name in MODELS
    ],
)
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("family") / "run"
    errors = " + ar(gr = unit)" * (request.param == "gaussian()")
    distsens.fit(DATA, f"{MODELS[request.param]} ~ x + (1 | unit){errors}", family=request.param, out=folder, workers=0)
    return distsens.load(folder)


def test_the_fit_finds_the_slope_and_judges_every_prior(run):
    slope = by_name(run.summary)["coef[x]"]
    assert (run.method, run.verdict) == ("threshold", "ok"), run.reasons
    assert abs(slope["mean"] - SLOPE) < 3.5 * slope["sd"]
    assert all(run.summary["prior_verdict"].to_pylist())
    others = distsens.alternatives(run).to_pandas()
    assert set(others["quantity"]) >= set(run.summary["parameter"].to_pylist())
    assert np.isfinite(others["mean"]).all()


def test_predictions_match_the_data_and_the_new_outcomes(run):
    response = DATA[run.info["job"]["model"]["formula"].split()[0]]
    predicted = distsens.predict(run, DATA, draws=True).to_pandas()
    assert abs(predicted["mean"].mean() - response.mean()) < 2 * response.sem()
    gaps = np.stack(predicted["outcome_draws"]) - np.stack(predicted["draws"])
    assert abs(gaps.mean()) < 4.5 * gaps.std() / np.sqrt(gaps.size)
    means = distsens.means(run, "x", units="new")["mean"].to_numpy()
    assert distsens.effects(run, "x", units="new")["mean"].to_numpy() == pytest.approx(np.diff(means))


def test_the_checks_and_the_report(run, tmp_path):
    assert all(distsens.residuals(run).checks["passed"].to_pylist())
    assert distsens.loo(run).reliable
    assert np.isfinite(distsens.variation(run)["mean"]).all()
    assert not np.isnan(distsens.prior_predictive(run.info["job"], data=DATA, draws=50).replicates).any()
    write_report(run, tmp_path / "report.html", 0.95)
    is_cox = run.info["job"]["model"]["family"] == "cox"
    assert ("the hazard ratio is" if is_cox else "the expected") in (tmp_path / "report.html").read_text()


def test_hazard_ratios_and_survival(run):
    if run.info["job"]["model"]["family"] != "cox":
        with pytest.raises(InputError, match='needs family = "cox"'):
            distsens.effects(run, "x", comparison="hazard_ratio")
        return
    ratios = np.array(distsens.effects(run, "x", comparison="hazard_ratio", draws=True)["draws"][0].as_py())
    np.testing.assert_allclose(ratios, np.exp(run.draws["coef[x]"]))
    chances = distsens.means(run, "x", times=[0, 0.5, 1.5], units="typical", draws=True).to_pandas()
    assert chances["quantity"][1] == "survival | x=0, time=0.5"
    untreated, treated = np.stack(chances["draws"]).reshape(2, 3, -1)
    np.testing.assert_allclose(treated, untreated**ratios)
    overall = distsens.means(run, times=0.5).to_pylist()[0]
    assert abs(overall["mean"] - np.mean(DATA["time"] > 0.5)) < overall["sd"]
    lines = distsens.plots.survival(run, "x", units="typical", figure=Figure()).lines
    assert lines[1].get_ydata()[[0, -1]] == pytest.approx(chances["q50"][[3, 5]], abs=1e-3)
    with pytest.raises(InputError, match=r"after the last time, 1\.5"):
        distsens.means(run, times=2)
