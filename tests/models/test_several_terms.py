"""Gaussian regressions with several unit terms, against dense textbook algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from scipy import special, stats
from threadpoolctl import threadpool_limits

import distsens
from distsens import InputError
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.latent.sources import integrated_effects
from distsens.numerics.streams import Stream
from distsens.posterior import posterior
from distsens.samplers.choose import choose
from tests.helpers import PROPER, model_of, quick_for

COEF, PRECISION = np.array([0.8, -1.2]), 1.7
# Each formula, with the groupings that should be found to nest, the finest first.
FORMULAS = {
    "crossed": ("(1 | item) + (1 | pupil)", ["pupil"]),
    "nested": ("(1 | town) + (x | pupil) + (x | school)", ["pupil", "school", "town"]),
    "both": ("(x || school) + (x | item) + (1 | pupil) + (1 | day)", ["pupil", "school"]),
}


def pupils(rows=90, seed=0):
    """Pupils in schools in towns, crossed with items and days. Some pupils have fewer rows than effects."""
    rng = np.random.default_rng(seed)
    pupil = rng.permutation(np.append(np.arange(24), rng.integers(20, size=rows - 24)))
    school = pupil * 5 % 7
    units = {"pupil": pupil, "school": school, "town": school % 3}
    units |= {"item": rng.integers(5, size=rows), "day": rng.integers(3, size=rows)}
    x = 3 + rng.normal(size=rows)
    y = 1 - x + sum(0.7 * rng.normal(size=24)[codes] for codes in units.values()) + 0.7 * rng.normal(size=rows)
    return {"y": y, "x": x} | units


def unit_columns(data, groups):
    """Z, with a column for each effect."""
    columns = {"Intercept": np.ones_like(data["x"]), "x": data["x"]}
    return np.column_stack(
        [columns[term] * (data[g.name] == unit) for g in groups for unit in range(g.units) for term in g.terms]
    )


def dense_case(name, priors=PROPER, shrink=1.0):
    """The model, values of its parameters, X, Z, and the covariance of all effects. `shrink` scales an eigenvalue."""
    data, rng = pupils(), np.random.default_rng(1)
    model = model_of(data, "y ~ x + " + FORMULAS[name][0], priors)
    values, blocks = {"coef": COEF, "precision": np.float64(PRECISION)}, []
    for term in model.terms:
        for block in term.blocks:
            root = rng.normal(size=(len(block.terms),) * 2)
            root[:, 0] *= shrink**0.5
            values[block.name] = root @ root.T
        blocks += [scipy.linalg.block_diag(*(values[block.name] for block in term.blocks))] * term.group.units
    fixed = np.column_stack([np.ones_like(data["x"]), data["x"]])
    return model, values, data["y"], fixed, unit_columns(data, model.groups), scipy.linalg.block_diag(*blocks)


def log_variance_priors(values):
    covs = [value for name, value in values.items() if name.startswith("cov")]
    of_covs = sum(stats.invwishart.logpdf(cov, 5, 1.5 * np.eye(len(cov))) for cov in covs)
    return of_covs + stats.gamma.logpdf(PRECISION, 3, scale=0.5)


@pytest.mark.parametrize("name", quick_for(["nested", "both"], FORMULAS))
def test_collapsed_density_and_coefficient_draw(name):
    model, values, y, fixed, varying, effects_cov = dense_case(name)
    assert [model.groups[term].name for term in model.integrator.products.order.nested] == FORMULAS[name][1]
    given_coef = varying @ effects_cov @ varying.T + np.eye(len(y)) / PRECISION
    expected = stats.multivariate_normal.logpdf(y, fixed.sum(axis=1) / 2, given_coef + 4 * fixed @ fixed.T)
    log_densities, drawn = jax.jit(jax.vmap(model.collapsed, (None, 0)))(values, np.eye(3, 2, -1))
    np.testing.assert_allclose(log_densities, expected + log_variance_priors(values), rtol=1e-10)

    weighted = np.linalg.solve(given_coef, fixed).T
    cov, (mean, *steps) = np.linalg.inv(weighted @ fixed + np.eye(2) / 4), np.asarray(drawn["coef"])
    np.testing.assert_allclose(mean, cov @ (weighted @ y + 0.5 / 4))
    np.testing.assert_allclose((steps - mean).T @ (steps - mean), cov)


def test_coefficients_with_a_heavy_tailed_prior_are_not_integrated_out():
    priors = PROPER | {"coef": {"dist": "student_t", "df": 3, "mean": 0, "scale": 2}}
    model, values, y, fixed, varying, effects_cov = dense_case("crossed", priors)
    given_coef = varying @ effects_cov @ varying.T + np.eye(len(y)) / PRECISION
    expected = stats.multivariate_normal.logpdf(y, fixed @ COEF, given_coef) + stats.t.logpdf(COEF, 3, scale=2).sum()
    found = jax.jit(model.collapsed)(values, np.zeros(0))[0]
    assert float(found) == pytest.approx(expected + log_variance_priors(values), rel=1e-10)


@pytest.mark.parametrize("name", quick_for(["both"], FORMULAS))
@pytest.mark.parametrize("shrink", [1.0, 1e-12], ids=["ordinary", "nearly singular"])
def test_unit_effects(name, shrink):
    model, values, y, fixed, varying, effects_cov = dense_case(name, shrink=shrink)
    gain = np.linalg.solve(varying @ effects_cov @ varying.T + np.eye(len(y)) / PRECISION, varying @ effects_cov).T
    mean, cov = gain @ (y - fixed @ COEF), effects_cov - gain @ varying @ effects_cov
    centres = [COEF[int(term == "x")] for group in model.groups for term in group.terms * group.units]
    draws, sd = np.tile(model.layout.report(values), (2050, 1)), np.sqrt(np.diag(cov))
    source = integrated_effects(model)
    np.testing.assert_allclose(source.moments(draws[:3], 0).values, [mean, sd, mean + centres, sd], rtol=1e-6)

    drawn = source.draw(np.arange(len(mean)), draws, Stream(0))
    z = (drawn - mean[:, None]) / sd[:, None]
    assert np.abs(z.mean(axis=1)).max() < 5 / np.sqrt(2050)
    assert np.abs(z @ z.T / 2050 - cov / np.outer(sd, sd)).max() < 5 * np.sqrt(2 / 2050)
    np.testing.assert_array_equal(source.draw(np.array([7, 2]), draws, Stream(0)), drawn[[7, 2]])


@threadpool_limits.wrap(1)
def on_a_grid(data, names):
    """The evidence, and the means of the variances and of sigma, by a sum over a grid of their logs."""
    fixed = np.column_stack([np.ones_like(data["x"]), data["x"]])
    same = [np.equal.outer(data[name], data[name]) for name in names]
    logs, precisions = np.linspace(-4, 4, 41), np.exp(np.linspace(-2.5, 2.5, 101))
    log_densities = np.empty((41, 41, 101))
    for i, j in np.ndindex(41, 41):
        spreads, axes = np.linalg.eigh(4 * fixed @ fixed.T + np.exp(logs[i]) * same[0] + np.exp(logs[j]) * same[1])
        sds = np.sqrt(spreads + 1 / precisions[:, None])
        log_densities[i, j] = stats.norm.logpdf((data["y"] - fixed.sum(axis=1) / 2) @ axes, 0, sds).sum(axis=1)
    grids = np.meshgrid(np.exp(logs), np.exp(logs), precisions, indexing="ij")
    log_densities += sum(stats.invgamma.logpdf(grid, 2.5, scale=0.75) for grid in grids[:2])
    log_densities += stats.gamma.logpdf(grids[2], 3, scale=0.5) + np.log(grids).sum(axis=0) + np.log(0.2 * 0.2 * 0.05)
    weights = special.softmax(log_densities)
    return special.logsumexp(log_densities), [np.sum(weights * grid) for grid in (*grids[:2], grids[2] ** -0.5)]


def fitted(names, **keys):
    job = {"model": {"formula": "y ~ x + " + " + ".join(f"(1 | {name})" for name in names)}, "priors": PROPER}
    return distsens.run(job | keys.pop("job", {}), data=pupils(), workers=0, **keys)


@pytest.mark.integration
@pytest.mark.parametrize("names", [("item", "pupil"), ("school", "pupil")], ids=["crossed", "nested"])
def test_evidence_and_posterior(names):
    result, (log_evidence, means) = fitted(names), on_a_grid(pupils(), names)
    assert (result.verdict, result.method) == ("ok", "threshold"), result.reasons
    assert abs(result.log_evidence - log_evidence) < 4 * result.info["log_evidence_se"] < 0.1
    rows = [row for row in result.summary.to_pylist() if row["parameter"].startswith(("cov", "sigma"))]
    for row, mean in zip(rows, means, strict=True):
        assert abs(row["mean"] - mean) < 4 * row["mcse"], row["parameter"]


def intercept_of_a_square(y, prior_variance):
    """Its posterior mean, on a grid of the three variances. The analysis of variance gives the likelihood."""
    grand = y.mean()
    of_rows, of_columns = (6 * np.sum((y.mean(axis) - grand) ** 2) for axis in (1, 0))
    of_errors = np.sum((y - grand) ** 2) - of_rows - of_columns
    wide = np.exp(np.arange(-5, 22, 0.15))
    first, second, error = np.meshgrid(wide, wide, np.exp(np.arange(-2, 2, 0.1)), indexing="ij")
    of_grand = (first + second) / 6 + error / 36 + prior_variance
    strata = [(1, grand**2, of_grand), (5, of_rows, error + 6 * first), (5, of_columns, error + 6 * second)]
    strata.append((25, of_errors, error))
    log_density = -sum(df * np.log(variance) + squares / variance for df, squares, variance in strata) / 2
    for variance, shape, scale in [(first, 2.5, 0.75), (second, 2.5, 0.75), (error, 3, 2)]:
        log_density += stats.invgamma.logpdf(variance, shape, scale=scale) + np.log(variance)
    return np.sum(special.softmax(log_density) * grand * prior_variance / of_grand)


@pytest.mark.integration
def test_either_term_may_explain_away_a_prior_that_conflicts_with_the_data():
    """The mode near the data holds 1e-33 of the mass."""
    rng, (a, b) = np.random.default_rng(1), np.divmod(np.arange(36), 6)
    data = {"y": 1000 + rng.normal(size=6)[a] + rng.normal(size=6)[b] + rng.normal(size=36), "a": a, "b": b}
    priors = PROPER | {"coef": {"dist": "normal", "sd": 60}}
    result = distsens.fit(data, "y ~ 1 + (1 | a) + (1 | b)", priors=priors, workers=0)
    intercept = result.summary.to_pylist()[0]
    assert (result.verdict, result.method) == ("ok", "threshold"), result.reasons
    exact = intercept_of_a_square(data["y"].reshape(6, 6), 60**2)
    assert abs(intercept["mean"] - exact) < 4 * intercept["mcse"] and result.info["diagnostics"]["modes"] == 2


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore:.*units that the fit never saw")
def test_tables_and_predictions_agree_with_a_chain_that_holds_the_effects(tmp_path, monkeypatch):
    names, data = ("item", "pupil"), pd.DataFrame(pupils())
    exact = fitted(names, job={"sampler": {"keep_unit_draws": True}}, out=tmp_path / "exact")
    chain = fitted(names, job={"sampler": {"method": "nuts"}}, out=tmp_path / "chain")
    assert len(exact.effects) == 0 < len(chain.effects)
    ours, theirs = exact.units.to_pandas(), chain.units.to_pandas()
    assert ours[["group", "unit", "term"]].equals(theirs[["group", "unit", "term"]])
    for column in ("mean", "sd", "total_mean", "total_sd"):
        assert (abs(ours[column] - theirs[column]) / ours["sd"]).max() < 4 * np.sqrt(2 / 1000), column
    kept = pd.read_parquet(tmp_path / "exact/unit_draws.parquet").groupby(["group", "unit"], sort=False)["value"]
    assert (abs(kept.mean().to_numpy() - ours["mean"]) / ours["sd"]).max() < 4 / np.sqrt(1000)

    new = pd.concat([data[:20], data[:3].assign(pupil=99), data[:3].assign(item=99)])
    ours, theirs = (distsens.predict(result, new).to_pandas() for result in (exact, chain))
    for column in ("mean", "sd"):
        assert (abs(ours[column] - theirs[column]) / ours["sd"]).max() < 4 * np.sqrt(1 / 1000 + 1 / 400), column
    whole = distsens.predict(exact, data).to_pandas()
    monkeypatch.setattr(posterior, "CELLS_A_PART", 20_000)
    np.testing.assert_allclose(distsens.predict(exact, data)["mean"], whole["mean"], rtol=1e-12)


def ratings(raters, items):
    rng = np.random.default_rng(0)
    rater, item = np.arange(8 * raters) % raters, rng.permutation(np.arange(8 * raters) % items)
    return {"y": rng.normal(size=8 * raters), "rater": rater, "item": item}


def chosen(data, **job):
    job = read_job({"model": {"formula": "y ~ 1 + (1 | item) + (1 | rater)"}} | job)
    return choose(job, build_problem(job, data))


def test_a_large_dense_block_goes_to_a_chain_unless_it_is_asked_for():
    assert chosen(ratings(300, 30)).sampler.name == "threshold"
    data = ratings(600, 300)
    choice = chosen(data)
    assert choice.sampler.name not in ("threshold", "gibbs") and "300 × 300" in choice.notes[0]
    assert chosen(data, sampler={"method": "threshold"}).sampler.name == "threshold"
    assert chosen(data, sampler={"method": "gibbs"}, sensitivity={"methods": ["bump"]}).sampler.name == "gibbs"
    with pytest.raises(InputError, match='only method = "gibbs" starts here'):
        chosen(data, sensitivity={"methods": ["pathwise"]})


@pytest.mark.parametrize("method", ["threshold", "gibbs"])
def test_a_dense_block_that_is_too_large_is_refused_with_its_size(method):
    with pytest.raises(InputError, match="crossed effects of item takes a dense matrix of 1,200 × 1,200"):
        chosen(ratings(2000, 1200), sampler={"method": method})


def test_errors_that_rounding_would_swamp_go_to_a_chain():
    data = ratings(30, 5)
    choice = chosen(data | {"y": data["y"] + 1e7 * data["item"]})
    assert choice.sampler.name not in ("threshold", "gibbs") and "too many digits" in choice.notes[0]
