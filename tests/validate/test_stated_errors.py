"""Over many seeds, runs are unbiased and their stated Monte Carlo errors are their real ones."""

import numpy as np
import pytest

import distsens
from distsens.runs.estimates.quantities import estimates_of
from tests import exact
from tests.helpers import MEANS, PROPER, SLOPES, by_name, derivatives, panel

pytestmark = pytest.mark.validate
SEEDS = 200


def assert_calibrated(values, errors, truth=None):
    values, errors = np.array(values), np.array(errors)
    spread = values.std(axis=0, ddof=1)
    ratios = np.sqrt(np.mean(errors**2, axis=0)) / spread
    print(f"stated ÷ real error: {ratios.min():.2f} to {ratios.max():.2f}")
    assert np.all((ratios > 1 / 1.3) & (ratios < 1.3))
    if truth is not None:
        assert np.all(np.abs(values.mean(axis=0) - truth) < 4 * spread / np.sqrt(len(values)))


@pytest.mark.parametrize("method", ["threshold", "gibbs"])
def test_means_and_evidence_against_quadrature(method):
    y = exact.example_3_1(12)
    truth = exact.normal_means(y, PROPER)
    options = {"priors": PROPER, "sampler": {"method": method}, "workers": 0}
    runs = [distsens.fit(exact.as_table(y), MEANS, seed=seed, **options) for seed in range(SEEDS)]
    assert np.mean([run.verdict == "ok" for run in runs]) >= 0.95
    means = [truth.moments[name][0] for name in by_name(runs[0].summary)]
    assert_calibrated([run.summary["mean"] for run in runs], [run.summary["mcse"] for run in runs], means)
    if method == "threshold":
        assert_calibrated([r.log_evidence for r in runs], [r.log_evidence_se for r in runs], truth.log_evidence)


def binary_panel():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(25), 5)
    x = rng.normal(size=len(unit))
    return {"y": 1 * (rng.logistic(size=len(unit)) < 1 + x + rng.normal(size=25)[unit]), "x": x, "unit": unit}


@pytest.mark.parametrize(
    ("data", "formula", "family"),
    [(panel(), SLOPES, "gaussian"), (binary_panel(), "y ~ x + (1 | unit)", "bernoulli")],
    ids=["gaussian", "bernoulli"],
)
def test_means_and_interval_ends_of_default_fits(data, formula, family):
    options = {"family": family, "sensitivity": {"methods": []}, "workers": 0}
    runs = [distsens.fit(data, formula, seed=seed, **options) for seed in range(SEEDS)]
    assert np.mean([run.verdict == "ok" for run in runs]) >= 0.98
    runs = [run for run in runs if run.method == "threshold"]
    assert len(runs) >= 0.98 * SEEDS and min(min(run.summary["ess"].to_pylist()) for run in runs) >= 4000
    assert_calibrated([run.log_evidence for run in runs], [run.log_evidence_se for run in runs])
    from_draws = [estimates_of(run).in_chains()[0].summary() for run in runs]  # as a question has them
    for tables in ([run.summary for run in runs], from_draws):
        for figure, error in [("mean", "mcse"), ("lower", "lower_mcse"), ("upper", "upper_mcse")]:
            assert_calibrated([table[figure] for table in tables], [table[error] for table in tables])


def test_derivatives_and_hellinger_sensitivities():
    options = {"priors": PROPER, "sensitivity": {"methods": ["score", "pathwise", "hellinger"]}, "workers": 0}
    runs = [distsens.fit(panel(), SLOPES, seed=seed, **options) for seed in range(SEEDS)]
    assert np.mean([run.verdict == "ok" for run in runs]) >= 0.95
    keys = list(derivatives(runs[0], "score"))
    for method in ("score", "pathwise"):
        for statistic in ("mean", "sd"):
            rows = [derivatives(run, method, statistic) for run in runs]
            assert_calibrated(
                *([[row[key][column] for key in keys] for row in rows] for column in ("derivative", "se"))
            )
    rows = [by_name(run.robustness, "prior") for run in runs]
    assert_calibrated(*([[row[prior][column] for prior in PROPER] for row in rows] for column in ("worst", "se")))
