"""Runs of the whitened chain, and what they are checked for."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import distsens
from distsens.distributions.parameters import Covariance, Layout
from distsens.inputs.job.reader import read_job
from distsens.runs.driver import prepare
from distsens.runs.inputs import source_of
from distsens.samplers.whitened import plan
from distsens.samplers.whitened.kernel import is_nearly_singular
from distsens.samplers.whitened.plan import divergences_in
from tests import isolation
from tests.helpers import assert_same_tables

# As if gradients were costly, so that the draws come from many short chains.
RUN = """
import contextlib, sys, distsens
from distsens.samplers.whitened import plan, regression
plan.WORK_A_TEAM, regression.SLIGHT_WORK = 1, 0
job = {"model": {"formula": "y ~ x + (1 | a) + (1 | b)", "family": "poisson"}, "data": {"path": sys.argv[1]}}
for workers in (0, 2):
    distsens.run(job, workers=workers, draws=1000, out=f"{sys.argv[2]}/{workers}")

from distsens.engine.journal import Journal
record, recorded = Journal.record, []
def interrupted(*arguments):
    recorded.append(record(*arguments))
    if len(recorded) in (2, 9):  # in the warm-up, and among the short chains
        raise KeyboardInterrupt
Journal.record = interrupted
for attempt in range(3):
    with contextlib.suppress(KeyboardInterrupt):
        distsens.run(job, workers=0, draws=1000, out=f"{sys.argv[2]}/resumed", resume=True)
"""


@pytest.mark.integration
def test_short_chains_give_the_same_tables_on_any_pool_and_after_a_resume(tmp_path):
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(0, 80, 400), rng.integers(0, 12, 400), rng.normal(size=400)
    y = rng.poisson(np.exp(0.3 * x + rng.normal(0, 0.5, 80)[a] + rng.normal(0, 0.5, 12)[b]))
    pd.DataFrame({"y": y, "x": x, "a": a, "b": b}).to_csv(tmp_path / "data.csv", index=False)
    isolation.run([sys.executable, "-c", RUN, tmp_path / "data.csv", tmp_path])
    alone, shared = (distsens.load(tmp_path / workers) for workers in "02")
    assert_same_tables(alone, shared)
    assert_same_tables(alone, resumed := distsens.load(tmp_path / "resumed"))
    assert resumed.info["engine"]["tasks_from_checkpoints"] == 9
    assert (shared.verdict, shared.method, shared.info["diagnostics"]["whitened"]["short_chains"]) == (
        "ok",
        "whitened",
        32,
    )
    assert set(shared.draws["chain"].to_pylist()) == {0, 1, 2, 3} and len(shared.info["engine"]["tasks"]) == 2


@pytest.mark.parametrize(
    ("term", "units", "method"),
    [
        ("(x | a)", 500, "threshold"),
        ("(x | a)", 10_000, "threshold"),
        ("(poly(x, 5) | a)", 500, "whitened"),
        ("(1 | a)", 10_000, "threshold"),
        ("(1 | a) + (1 | b)", 50, "whitened"),
    ],
)
def test_auto_keeps_the_evidence_unless_the_chain_is_much_faster(term, units, method):
    rng, row = np.random.default_rng(0), np.arange(10 * units)
    data = {"y": rng.integers(2, size=len(row)), "x": rng.normal(size=len(row)), "a": row // 10, "b": row % 7}
    job = read_job({"model": {"formula": f"y ~ x + {term}", "family": "bernoulli"}})
    assert prepare(job, source_of(job, data)).choice.sampler.name == method


def test_only_rare_stops_at_a_nearly_singular_covariance_are_put_down_to_rounding():
    layout = Layout((Covariance("cov", ("a", "b")),))
    assert is_nearly_singular(layout, np.array([4, 2 - 1e-11, 1.0]))
    assert not is_nearly_singular(layout, np.array([1e8, 0.5, 1e-8]))
    for diverged, rounded, counted in [(2, 2, 0), (3, 2, 1), (9, 9, 9)]:
        assert divergences_in([{"divergences": diverged, "met_rounding": rounded}], 1000) == counted


@pytest.mark.integration
def test_a_search_that_stalls_just_outside_the_draws_is_no_second_mode(monkeypatch):
    def with_a_stall(*arguments, search=plan.find_centres):
        centre = search(*arguments)[0]
        frame, metric = centre.frame, centre.frame.metric
        point = metric.centre + 4 * metric.sds * metric.root[:, 0]
        stalled = replace(frame, metric=replace(metric, centre=point))
        return [centre, replace(centre, frame=stalled, values=frame.coordinates.constrain(point)[0])]

    monkeypatch.setattr(plan, "find_centres", with_a_stall)
    data = {"y": np.random.default_rng(0).poisson(3, 200)}
    result = distsens.fit(data, "y ~ 1", family="poisson", sampler={"method": "whitened"}, workers=0)
    assert result.verdict == "ok" and result.info["diagnostics"]["whitened"]["modes"] == 2


@pytest.mark.integration
def test_units_whose_responses_are_mostly_alike_get_the_posterior_that_a_grid_gives():
    """Their effects grow with the sd, so warm-up dilates the map."""
    rng = np.random.default_rng(0)
    unit = np.arange(1200) // 2
    y = 1 * (rng.logistic(size=1200) < 1 + rng.normal(0, 6, 600)[unit])
    priors = {
        "coef": {"dist": "normal", "mean": 0, "sd": 3},
        "cov": {"dist": "lkj", "sd": {"dist": "exponential", "rate": 0.2}},
    }
    options = {"family": "bernoulli", "priors": priors, "sampler": {"method": "whitened"}, "workers": 0}
    result = distsens.fit({"y": y, "unit": unit}, "y ~ 1 + (1 | unit)", draws=1000, **options)

    intercept, sd, total = np.ix_(np.linspace(-2, 5, 100), np.linspace(2, 16, 140), np.linspace(-90, 90, 361))
    spread = special.softmax(-(((total - intercept) / sd) ** 2) / 2, axis=-1)
    chances = spread @ stats.binom.pmf([0, 1, 2], 2, special.expit(total[0].T))
    logs = np.log(chances) @ np.bincount(y.reshape(-1, 2).sum(axis=1)) - (intercept**2 / 18 + 0.2 * sd)[..., 0]
    exact = [np.sum(special.softmax(logs) * grid[..., 0]) for grid in (intercept, sd**2)]
    gaps = (result.summary["mean"].to_numpy() - exact) / result.summary["mcse"].to_numpy()
    assert result.verdict == "ok" and np.abs(gaps).max() < 4
