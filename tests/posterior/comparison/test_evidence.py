"""Bayes factors: from chains, under other priors, and beside the elpd."""

import numpy as np
import pytest
from scipy import special, stats
from typer.testing import CliRunner

import distsens
from distsens import InputError
from distsens.api.cli.commands import app
from distsens.posterior.comparison.bridge import bridged_evidence
from tests import exact
from tests.helpers import MEANS, PROPER, SLOPES, by_name, panel
from tests.posterior.comparison import oracles
from tests.posterior.comparison.oracles import PRECISION, PRIORS

KNOWN_NOISE = {"precision": {"dist": "gamma", "shape": 1e7, "rate": 1e7}}


def stretched(priors, name, factor):
    key, power = {"coef": ("sd", 1), "cov": ("scale", 2), "precision": ("rate", 2)}[name]
    value = priors[name][key]
    if isinstance(value, dict):
        return priors | {name: priors[name] | {key: {term: sd * factor for term, sd in value.items()}}}
    return priors | {name: priors[name] | {key: np.multiply(value, factor**power).tolist()}}


@pytest.mark.integration
def test_derivatives_and_changed_priors_are_those_of_quadrature():
    y = exact.example_3_1(30)
    wide = {"coef": PROPER["coef"] | {"sd": 5}, "cov": {"dist": "inverse_wishart", "df": 1, "scale": 1}}
    both = PROPER, wide | {"precision": {"dist": "gamma", "shape": 1, "rate": 1}}
    runs = [distsens.fit(exact.as_table(y), MEANS, priors=priors, workers=0) for priors in both]

    def log_bayes_factor(name, factor):
        first, second = (exact.normal_means(y, stretched(priors, name, factor), 150).log_evidence for priors in both)
        return first - second

    rows = by_name(distsens.bayes_factor_sensitivity(*runs, refit=True, workers=0), "prior")
    assert set(rows) == set(PROPER)
    for name, row in rows.items():
        assert (row["run"], row["against"]) == ("run 1", "run 2")
        slope = (log_bayes_factor(name, np.exp(0.01)) - log_bayes_factor(name, np.exp(-0.01))) / 0.02
        for key, truth in {
            "wider": log_bayes_factor(name, 2),
            "narrower": log_bayes_factor(name, 0.5),
            "derivative": slope,
        }.items():
            assert abs(row[key] - truth) < 4 * row[f"{key}_se"] < 0.5, (name, key)
    found = distsens.whatif(runs[0], {"coef.sd": 4})
    truth = exact.normal_means(y, stretched(PROPER, "coef", 2)).log_evidence
    assert abs(found.log_evidence - truth) < 4 * found.log_evidence_se < 0.1
    assert found.log_evidence - found.log_evidence_change == pytest.approx(runs[0].log_evidence)
    assert distsens.whatif(runs[0], {"coef": {"dist": "flat"}}).log_evidence is None


@pytest.mark.integration
def test_a_changed_prior_of_cutpoints_is_still_one_given_that_they_ascend():
    counts, means, grid = np.array([30, 25, 45]), np.array([-0.5, 0.5]), np.linspace(-3, 3, 601)
    low, high = (grid[index] for index in np.triu_indices(len(grid), 1))
    chances = np.diff([0 * low, special.expit(low), special.expit(high), 1 + 0 * low], axis=0)

    def log_evidence(sd):
        log_prior = stats.norm.logpdf(np.column_stack([low, high]), means, sd).sum(axis=1)
        ascending = stats.norm.logcdf(np.diff(means)[0] / (sd * np.sqrt(2)))
        return special.logsumexp(counts @ np.log(chances) + log_prior) + 2 * np.log(0.01) - ascending

    def fitted(sd):
        priors = {"cutpoint": {"dist": "normal", "mean": means.tolist(), "sd": sd}}
        return distsens.fit({"y": np.repeat([1, 2, 3], counts)}, "y ~ 1", family="ordinal", priors=priors, workers=0)

    def log_bayes_factor(factor):
        return log_evidence(4 * factor) - log_evidence(factor)

    narrow = fitted(1)
    found = distsens.whatif(narrow, {"cutpoint.sd": 2})
    assert abs(found.log_evidence - log_evidence(2)) < 4 * found.log_evidence_se < 0.1
    row = by_name(distsens.bayes_factor_sensitivity(narrow, fitted(4), workers=0), "prior")["cutpoint"]
    slope = (log_bayes_factor(np.exp(0.01)) - log_bayes_factor(np.exp(-0.01))) / 0.02
    for key, truth in {"wider": log_bayes_factor(2), "narrower": log_bayes_factor(0.5), "derivative": slope}.items():
        assert abs(row[key] - truth) < 4 * row[f"{key}_se"] < 0.1, key


@pytest.mark.integration
def test_a_winner_that_hangs_on_a_prior_is_named_and_what_the_draws_cannot_show_is_refitted(tmp_path):
    """The noise is as good as known, so the evidence is a normal density. Its own prior is too tight to reweight."""
    x = np.linspace(-1, 1, 60)
    data, priors = (
        {"x": x, "y": 0.42 * x + np.cos(np.floor(np.pi * np.arange(60)))},
        {"coef": {"dist": "normal", "sd": 1}},
    )
    runs = [
        distsens.fit(data, formula, priors=priors | KNOWN_NOISE, workers=0, out=tmp_path / name)
        for name, formula in (("slope", "y ~ x"), ("level", "y ~ 1"))
    ]

    def for_the_slope(sd, noise=1):
        covs = (noise**2 * np.eye(60) + sd**2 * (1 + slope * np.outer(x, x)) for slope in (1, 0))
        return np.subtract(*(stats.multivariate_normal.logpdf(data["y"], cov=cov) for cov in covs))

    assert for_the_slope(2) < 0 < for_the_slope(1) or for_the_slope(1) < 0 < for_the_slope(0.5)
    sign = -np.sign(for_the_slope(1))
    with pytest.warns(UserWarning) as caught:
        rows = by_name(distsens.bayes_factor_sensitivity(*runs, workers=0), "prior")
    messages = " ".join(str(warning.message) for warning in caught)
    assert (
        "The winner hangs on the prior on coef" in messages
        and "on precision were" in messages
        and "--refit" in messages
    )
    assert (
        rows["coef"]["changes_winner"]
        and abs(rows["coef"]["wider"] - sign * for_the_slope(2)) < 4 * rows["coef"]["wider_se"]
    )
    slope = sign * (for_the_slope(np.exp(1e-4)) - for_the_slope(np.exp(-1e-4))) / 2e-4
    assert abs(rows["coef"]["derivative"] - slope) < 4 * rows["coef"]["derivative_se"] < 0.1
    assert (rows["precision"]["wider"], rows["precision"]["changes_winner"]) == (None, None)
    outcome = CliRunner().invoke(app, ["compare", *(str(run.path) for run in runs)])
    assert outcome.exit_code == 0 and "unknown" in outcome.output and "Warning: The winner hangs" in outcome.output
    with pytest.warns(UserWarning, match="The winner hangs"):
        row = by_name(distsens.bayes_factor_sensitivity(*runs, refit=True, workers=0), "prior")["precision"]
    assert abs(row["wider"] - sign * for_the_slope(1, noise=2)) < 4 * row["wider_se"]


@pytest.mark.validate
def test_doubled_default_priors_give_the_bayes_factors_of_refits():
    formulas = "y ~ x + (1 | unit)", SLOPES
    runs = [distsens.fit(panel(), formula, workers=0) for formula in formulas]
    rows = by_name(distsens.bayes_factor_sensitivity(*runs, workers=0), "prior")
    assert set(rows) == {"coef", "cov", "precision"}
    for name, row in rows.items():
        first, second = (
            distsens.fit(panel(), formula, priors=stretched(run.info["job"]["priors"], name, 2), workers=0, seed=7)
            for formula, run in zip(formulas, runs, strict=True)
        )
        error = np.linalg.norm([row["wider_se"], first.log_evidence_se, second.log_evidence_se])
        assert abs(row["wider"] - (first.log_evidence - second.log_evidence)) < 4 * error < 0.5, name


@pytest.mark.validate
def test_a_bridge_gives_the_evidence_of_crossed_normal_terms():
    rng = np.random.default_rng(0)
    a, b = rng.integers(12, size=70), rng.integers(7, size=70)
    y = rng.normal(size=12)[a] + rng.normal(size=7)[b] + 0.8 * rng.normal(size=70)
    result = distsens.fit(
        {"y": y, "a": a, "b": b},
        "y ~ (1 | a) + (1 | b)",
        priors=PRIORS | PRECISION,
        sampler={"method": "nuts"},
        workers=0,
    )
    with pytest.warns(UserWarning, match="flat prior .* Fit it with proper priors. The runs are ranked by their elpd"):
        flat = distsens.fit({"y": y}, "y ~ 1", priors={"coef": {"dist": "flat"}}, workers=0)
        best, other = distsens.compare(flat, result, workers=0).to_pylist()
    assert result.log_evidence is None
    assert abs(best["log_evidence"] - oracles.normal_terms(y, [a, b])) < 4 * best["log_evidence_se"] < 0.2
    assert other["log_evidence"] is None and other["elpd_diff"] < -2 * other["elpd_diff_se"]
    with pytest.raises(InputError, match=r"Fit it with proper priors\. `compare` ranks these runs by LOO"):
        distsens.bayes_factor_sensitivity(flat, result)


@pytest.mark.validate
def test_a_bridge_gives_the_evidence_of_counts():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(0, 1, (30, 1))), (30, 3))
    result = distsens.fit(
        exact.as_table(y), MEANS, family="poisson", priors=PRIORS, sampler={"method": "nuts"}, workers=0
    )
    found, error = bridged_evidence(result, 1)
    assert abs(found - exact.poisson_quadrature(y, PRIORS)[1]) < 4 * error < 0.2


@pytest.mark.integration
def test_rows_in_another_order_are_paired_for_the_elpd():
    rng = np.random.default_rng(0)
    x, order = rng.normal(size=60), rng.permutation(60)
    y = np.exp(x + rng.normal(size=60))
    slope = distsens.fit({"y": y, "x": x}, "log(y) ~ x", workers=0)
    level = distsens.fit({"z": np.log(y)[order], "x": x[order]}, "z ~ I(x^2)", workers=0)
    _, worse = distsens.compare(level, slope, workers=0).to_pylist()
    differences = distsens.loo(level).pointwise - distsens.loo(slope).pointwise[order]
    assert (worse["elpd_diff"], worse["elpd_diff_se"]) == pytest.approx(
        (differences.sum(), np.sqrt(60) * differences.std(ddof=1))
    )


@pytest.mark.validate
def test_series_are_compared_by_evidence_alone():
    y = np.cumsum(np.random.default_rng(0).normal(size=40)) + np.random.default_rng(1).normal(size=40)
    job = {"model": {"kind": "state_space", "formula": "y ~ 1"}}
    runs = [distsens.run(job | {"sampler": {"method": m}}, data={"y": y}, workers=0) for m in ("threshold", "gibbs")]
    with pytest.warns(UserWarning, match="no elpd.*rows of a series are not independent"):
        _, other = distsens.compare(*runs, workers=0).to_pylist()
    assert abs(other["log_bayes_factor"]) < 4 * other["se"] < 0.3 and other["elpd"] is None


@pytest.mark.integration
def test_a_python_models_file_is_run_for_its_evidence_only_on_request(tmp_path):
    (tmp_path / "mean.py").write_text(
        "from jax.scipy import stats\n"
        'columns, parameters = ["y"], {"mean": {"prior": {"dist": "normal", "sd": 2}}}\n'
        'def log_density(p, rows): return stats.norm.logpdf(rows["y"], p["mean"]).sum()\n'
    )
    y = np.random.default_rng(0).normal(size=20)
    job = {"model": {"kind": "python", "file": str(tmp_path / "mean.py")}, "sampler": {"method": "metropolis"}}
    result = distsens.run(job, data={"y": y}, workers=0)
    with pytest.raises(InputError, match=r"Allow that with --refit.*There is no elpd"):
        distsens.compare(result, result)
    with pytest.warns(UserWarning, match="There is no elpd"):
        row, _ = distsens.compare(result, result, refit=True, workers=0).to_pylist()
    assert (
        abs(row["log_evidence"] - stats.multivariate_normal.logpdf(y, cov=4 + np.eye(20))) < 4 * row["log_evidence_se"]
    )
