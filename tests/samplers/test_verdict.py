"""Samplers made wrong on purpose must not end `ok`."""

from dataclasses import replace

import numpy as np
import pytest

import distsens
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.numerics import rules
from distsens.numerics.checks.verdict import Check
from distsens.numerics.draws import Draws
from distsens.samplers import choose, ladder
from distsens.samplers.base import Outcome
from distsens.samplers.diagnostics.modes import check_prior_conflict
from distsens.samplers.gibbs import kernel as gibbs
from distsens.samplers.gibbs.plan import Gibbs
from distsens.samplers.threshold import plan as threshold_plan
from distsens.samplers.threshold import refit, tuning
from tests import exact
from tests.helpers import FLAT, MEANS, PROPER, SLOPES, assert_matches_exact, by_name, model_of, panel

Y = exact.example_3_1(100)


@pytest.mark.integration
def test_a_gibbs_chain_that_disagrees_lowers_the_verdict(monkeypatch):
    honest = gibbs.run
    monkeypatch.setattr(gibbs, "run", lambda *arguments: honest(*arguments) * [1, 1, 1.03])
    with pytest.warns(UserWarning, match="threshold draws differ most in the location of sigma"):
        result = distsens.fit(exact.as_table(Y), MEANS, priors=PROPER, sensitivity={"methods": ["pathwise"]}, workers=0)
    assert result.verdict == "failed"


@pytest.fixture
def poor_proposal(monkeypatch):
    def displaced(mixture):
        return replace(mixture, components=[replace(p, mean=p.mean + 3, root=p.root / 2) for p in mixture.components])

    monkeypatch.setattr(refit, "guarded", displaced)


def test_a_poor_proposal_fails_when_the_threshold_sampler_was_asked_for(poor_proposal):
    with pytest.warns(UserWarning, match="pilot's effective size"):
        result = distsens.fit(exact.as_table(Y), MEANS, priors=PROPER, sampler={"method": "threshold"}, workers=0)
    assert (result.verdict, result.method, result.log_evidence) == ("failed", "threshold", None)


def test_auto_turns_to_gibbs_and_says_why(poor_proposal):
    result = distsens.fit(exact.as_table(Y), MEANS, priors=PROPER, workers=0)
    assert (result.verdict, result.method) == ("ok", "gibbs")
    assert "pilot's effective size" in result.info["notes"][0]
    assert_matches_exact(result, exact.normal_means(Y, PROPER).moments)


@pytest.fixture
def wasteful_proposal(monkeypatch):
    """It is right, but so wide that about one proposal in a thousand is a draw."""

    def widened(mixture):
        return replace(mixture, components=[replace(part, root=40 * part.root) for part in mixture.components])

    monkeypatch.setattr(refit, "guarded", widened)


def test_auto_leaves_a_wasteful_proposal_after_a_few_rounds(wasteful_proposal, monkeypatch):
    counts, propose = [], tuning.propose
    monkeypatch.setattr(tuning, "propose", lambda *given: counts.append(given[-1]) or propose(*given))
    monkeypatch.setattr(choose, "CHAIN_START", 1e8)
    result = distsens.fit(exact.as_table(Y), MEANS, priors=PROPER, workers=0)
    assert (result.verdict, result.method) == ("ok", "gibbs") and sum(counts) < 5000
    assert "several times as long" in result.info["notes"][0]
    assert_matches_exact(result, exact.normal_means(Y, PROPER).moments)


def test_auto_comes_back_to_the_costlier_sampler_if_the_cheaper_one_fails(monkeypatch):
    def failing(self, context, *, main):
        yield from ()
        return Outcome("gibbs", None, [Check("rhat", "doubtful", "", "")], {})

    monkeypatch.setattr(choose.Threshold, "expected_work", lambda *_: -1)  # so that only its plan finds it costly
    monkeypatch.setattr(choose, "PREFERENCE", 0)
    monkeypatch.setattr(Gibbs, "plan", failing)
    result = distsens.fit(exact.as_table(Y), MEANS, priors=PROPER, workers=0)
    assert (result.verdict, result.method, result.info["notes"]) == ("ok", "threshold", [])


def test_hard_thresholds_are_never_dropped(monkeypatch):
    monkeypatch.setattr(threshold_plan, "_budget", lambda *_: 5000)
    monkeypatch.setattr(threshold_plan, "check_pilot", lambda *_: [])
    options = {"draws": 5000, "sampler": {"method": "threshold"}, "workers": 0}
    result = distsens.fit(exact.as_table(Y), MEANS, priors=PROPER, **options)
    assert result.info["diagnostics"]["threshold"]["repeated_draws"] > 200
    assert len(result.draws) == 5000
    assert_matches_exact(result, exact.normal_means(Y, PROPER).moments)


def test_a_small_fit_has_4000_draws_and_estimates_that_are_worth_more():
    result = distsens.fit(exact.as_table(Y), MEANS, priors=PROPER, workers=0)
    sigma = result.draws["sigma"].to_numpy()
    assert len(sigma) == result.info["job"]["sampler"]["draws"] == 4000 < min(result.summary["ess"].to_numpy())
    assert len(np.unique(sigma)) > 3940 and abs(np.corrcoef(sigma[1:], sigma[:-1])[0, 1]) < 4 / np.sqrt(4000)
    weighted = result.weighted_draws.to_pydict()
    assert by_name(result.summary)["sigma"]["mean"] == pytest.approx(np.dot(weighted[".weight"], weighted["sigma"]))
    assert_matches_exact(result, exact.normal_means(Y, PROPER).moments)


def test_a_patch_mends_a_proposal_that_is_too_thin_without_biasing_the_evidence(monkeypatch):
    def narrowed(mixture):
        return replace(mixture, components=[replace(part, root=0.55 * part.root, df=30) for part in mixture.components])

    monkeypatch.setattr(refit, "guarded", narrowed)
    monkeypatch.setattr(tuning, "MOST_ROUNDS", 1)
    result = distsens.fit(exact.as_table(Y), MEANS, priors=PROPER, sampler={"method": "threshold"}, workers=0)
    truth = exact.normal_means(Y, PROPER)
    assert result.verdict == "ok" and result.info["diagnostics"]["threshold"]["proposals"] < 30_000
    assert abs(result.log_evidence - truth.log_evidence) < 4 * result.log_evidence_se
    assert_matches_exact(result, truth.moments)


@pytest.mark.integration
def test_the_order_of_rows_changes_nothing_and_the_seed_does():
    data = panel()
    backwards = {name: column[::-1] for name, column in data.items()}
    runs = [distsens.fit(table, SLOPES, seed=seed, workers=0) for table, seed in [(data, 1), (backwards, 1), (data, 2)]]
    first, second, third = (run.draws["sigma"].to_numpy() for run in runs)
    np.testing.assert_allclose(first, second, rtol=1e-8)
    assert not np.isin(first, third).any()


def test_collinear_columns_under_the_users_own_prior_are_fitted_and_named():
    with pytest.warns(UserWarning, match="'twice' is collinear with 'x'"):
        result = distsens.fit(panel() | {"twice": 2 * panel()["x"]}, "y ~ x + twice", priors={"coef": PROPER["coef"]})
    assert result.verdict == "ok"
    assert result.robustness.to_pylist()[0] | {"prior": "coef", "verdict": "hangs"} == result.robustness.to_pylist()[0]


@pytest.mark.integration
def test_a_rule_that_the_draws_find_too_coarse_is_refined(monkeypatch):
    monkeypatch.setattr(ladder, "QUADRATURE_AIM", np.inf)  # accept the coarsest rule beforehand
    rng = np.random.default_rng(0)
    data = exact.as_table(1 * (rng.logistic(size=(100, 3)) < rng.normal(0, 2, (100, 1))))
    result = distsens.fit(data, MEANS, family="bernoulli", workers=0)
    quadrature = result.info["diagnostics"]["threshold"]["quadrature"]
    assert result.verdict == "ok" and quadrature["sd"] <= 0.02 and not quadrature["rule"].startswith("3 ")


@pytest.mark.integration
def test_chains_that_never_sought_the_mode_of_a_conflict_are_doubtful():
    """On a grid, the mean of the intercept is 37.5, and the mode near the data holds 1e-33 of the mass."""
    rng, (a, b) = np.random.default_rng(1), np.divmod(np.arange(36), 6)
    data = {"y": 1000 + rng.normal(size=6)[a] + rng.normal(size=6)[b] + rng.normal(size=36), "a": a, "b": b}
    priors = PROPER | {"coef": {"dist": "normal", "sd": 60}}
    with pytest.warns(UserWarning, match=r"coef\[Intercept\] is as unlikely under its prior as 16.7 sds"):
        result = distsens.fit(
            data, "y ~ 1 + (1 | a) + (1 | b)", priors=priors, sampler={"method": "nuts"}, draws=400, workers=0
        )
    assert result.verdict != "ok"


@pytest.mark.parametrize(("columns", "finite"), [("1", True), ("a + b + c", False)])
def test_each_flat_coefficient_of_the_units_uses_one_up(columns, finite):
    rng, unit = np.random.default_rng(0), np.arange(40) % 8
    data = {name: rng.normal(size=8)[unit] for name in "abc"} | {"y": rng.normal(size=40), "unit": unit}
    job = read_job({"model": {"formula": f"y ~ {columns} + (1 | unit)"}, "priors": FLAT})
    assert finite != any("no finite sd" in check.finding for check in build_problem(job, data).checks)


def test_wide_units_beside_narrow_ones_can_climb_the_whole_ladder():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(1003), [2] * 1000 + [400] * 3)
    data = {name: rng.normal(size=len(unit)) for name in "abcdef"} | {"y": rng.poisson(1, len(unit)), "unit": unit}
    model = model_of(data, "y ~ 1 + (a + b + c + d + e + f | unit)", family="poisson")
    finest = model.refined(rules.finest_level(model.integrator.dimensions))
    assert {int(rule.count) for rule in finest.integrator.rules.values()} == {16_384}


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_a_correlated_prior_does_not_hide_a_conflict(correlation):
    prior = {"dist": "normal", "mean": 0, "cov": [[1, correlation], [correlation, 1]]}
    model = model_of(panel(), "y ~ x", {"coef": prior})
    for mean, verdict in [(3, "ok"), (30, "doubtful")]:
        (check,) = check_prior_conflict(model, Draws(np.full((1, 5, 3), mean, float), np.ones(3)))
        assert check.verdict == verdict and f"{mean:.1f} sds" in check.finding
