"""Over many seeds, runs are unbiased and their stated Monte Carlo errors are their real ones."""

import numpy as np
import pytest

import distsens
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
