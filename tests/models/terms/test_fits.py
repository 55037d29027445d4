"""Fits with each kind of term: against the exact Gaussian posterior, and a smooth against mgcv."""

import io
import itertools
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import distsens
from distsens.posterior.posterior import posterior_of
from tests.helpers import assert_matches_exact, by_name
from tests.models.terms.examples import curves, lattice, related, series

HALF_NORMAL = {"dist": "half_normal", "scale": 1}
COMMON = {
    "coef": {"dist": "normal", "mean": 0, "sd": 3},
    "sigma": {"dist": "log_normal", "meanlog": -0.5, "sdlog": 0.3},
}
MIDPOINTS = (np.arange(24) + 0.5) / 24
SDS, CORRELATIONS = 4 * MIDPOINTS**1.5, 2 * MIDPOINTS - 1
LOG_SD_WEIGHTS = stats.halfnorm.logpdf(SDS) + np.log(MIDPOINTS) / 2
MGCV = r"""
given <- commandArgs(TRUE)
data <- read.csv(given[1], stringsAsFactors = TRUE)
fit <- mgcv::gam(as.formula(given[2]), family = given[3], data = data, method = "REML")
write.csv(as.data.frame(predict(fit, type = "response", se.fit = TRUE, unconditional = TRUE)), row.names = FALSE)
"""


def exact_posterior(example, grids):
    """Sums over a grid of the term's parameters and sigma, with the rest integrated out. `grids` has the points of
    each parameter and their log prior weights, and the first only scales the covariance.

    Gives (mean, sd) by name, and the rows' fitted means.
    """
    y, fixed = example.data["y"].to_numpy(), np.column_stack([np.ones(len(example.data)), example.data["x"]])
    (scales, of_scales), *others = grids.values()
    scale, sigma = (axis.ravel() for axis in np.meshgrid(scales, np.exp(np.linspace(-2, 0.8, 57))))
    log_prior = np.tile(of_scales, 57) + stats.norm.logpdf(np.log(sigma), -0.5, 0.3)
    weights, firsts, seconds, fitted = [], [], [], []
    for pairs in itertools.product(*(zip(*grid, strict=True) for grid in others)):
        shape = [point for point, _ in pairs]
        spectrum, vectors = linalg.eigh(unit := example.covariance(1.0, *shape))
        power = np.log2(example.covariance(2.0, *shape)[0, 0] / unit[0, 0])  # the scale is an sd or a variance
        inverses = 1 / (scale[:, None] ** power * spectrum + sigma[:, None] ** 2)
        columns, response = vectors.T @ fixed, vectors.T @ y
        cov = np.linalg.inv(np.einsum("gr,ri,rj->gij", inverses, columns, columns) + np.eye(2) / 9)
        coef = np.einsum("gij,gj->gi", cov, inverses * response @ columns)
        residuals = inverses * (response - coef @ columns.T)
        evidence = (np.log(inverses).sum(axis=1) + np.linalg.slogdet(cov)[1] - residuals @ response) / 2
        weights.append(evidence + log_prior + sum(weight for _, weight in pairs))
        firsts.append(np.column_stack([coef, scale, *(point + 0 * scale for point in shape), sigma]))
        seconds.append(firsts[-1] ** 2)
        seconds[-1][:, :2] += cov[:, [0, 1], [0, 1]]
        fitted.append(y - sigma[:, None] ** 2 * residuals @ vectors.T)
    weights = special.softmax(np.concatenate(weights))
    means, squares, fitted = (weights @ np.vstack(parts) for parts in (firsts, seconds, fitted))
    names = ["coef[Intercept]", "coef[x]", *grids, "sigma"]
    return dict(zip(names, zip(means, np.sqrt(squares - means**2), strict=True), strict=True)), fitted


def fitted_and_checked(example, priors, grids, out):
    job = {"model": example.model, "priors": COMMON | priors}
    distsens.run(job, data=example.data, out=out, workers=0)
    result, (exact, fitted) = distsens.load(out), exact_posterior(example, grids)
    assert result.verdict == "ok", result.reasons
    assert_matches_exact(result, exact)
    predicted = distsens.predict(result, example.data).to_pandas()
    # Predictions use a few hundred draws of the effects, of which at least 100 are effective.
    assert predicted["known_unit"].all() and np.max(abs(predicted["mean"] - fitted) / predicted["sd"]) < 4 / 10
    assert set(priors) <= set(result.robustness["prior"].to_pylist())
    return result


@pytest.mark.validate
@pytest.mark.parametrize(
    ("units", "times"),
    [pytest.param(14, 5, marks=pytest.mark.integration), pytest.param(2, 40, marks=pytest.mark.validate)],
)
def test_a_series_has_the_exact_posterior(units, times, tmp_path):
    example = series(units, times, repeats=2)
    priors = {"ar1_sd": HALF_NORMAL, "ar1_cor": {"dist": "beta", "a": 3, "b": 2}}
    grids = {"ar1_sd": (SDS, LOG_SD_WEIGHTS), "ar1_cor": (CORRELATIONS, stats.beta.logpdf(MIDPOINTS, 3, 2))}
    result = fitted_and_checked(example, priors, grids, tmp_path / "run")
    grids["ar1_cor"] = CORRELATIONS, stats.beta.logpdf(MIDPOINTS, 3, 5)
    changed = by_name(distsens.whatif(result, {"ar1_cor.b": 5}).table)["ar1_cor"]
    assert abs(changed["new_mean"] - exact_posterior(example, grids)[0]["ar1_cor"][0]) < 4 * changed["new_mcse"]
    new = distsens.predict(result, {"x": [0.0], "unit": ["new"], "time": [2002]}).to_pylist()[0]
    assert not new["known_unit"] and new["sd"] > 0.9 * by_name(result.summary)["ar1_sd"]["mean"]


@pytest.mark.integration
def test_related_units_have_the_exact_posterior(tmp_path):
    example, variances = related(tmp_path), np.exp(np.linspace(-5, 3, 60))
    prior = {"cov_species_A": {"dist": "inverse_wishart", "df": 8, "scale": 3}}
    grid = variances, stats.invgamma.logpdf(variances, 4, scale=1.5) + np.log(variances)
    result = fitted_and_checked(example, prior, {"cov_species_A[Intercept,Intercept]": grid}, tmp_path / "run")
    assert distsens.predict(result, {"x": [0.0], "species": ["sp 0"]})["known_unit"][0].as_py()
    with pytest.raises(distsens.InputError, match="its relatives are unknown"):
        distsens.predict(result, {"x": [0.0], "species": ["yeti"]})
    before = distsens.predict(result, example.data)
    (tmp_path / "tree.csv").unlink()
    assert distsens.predict(result.path, example.data).equals(before)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore:Areas of the map with no rows")
def test_a_spatial_regression_has_the_exact_posterior(tmp_path):
    grids = {"spatial_sigma": (SDS, LOG_SD_WEIGHTS)}
    result = fitted_and_checked(lattice(tmp_path), {"spatial_sigma": HALF_NORMAL}, grids, tmp_path / "run")
    assert distsens.predict(result, {"x": [0.0], "district": ["a0"]})["known_unit"][0].as_py()


@pytest.mark.integration
def test_a_smooth_finds_its_curve_and_answers_questions():
    data = curves(300).query("f == 'a'")
    result = distsens.fit(data, "y ~ s(x)", workers=0)
    assert result.verdict == "ok", result.reasons
    x = np.linspace(10.2, 15.8, 15)
    predicted = distsens.predict(result, {"x": x}).to_pandas()
    assert np.max(abs(predicted["mean"] - np.sin(1.5 * x)) / predicted["sd"]) < 4 and predicted["sd"].max() < 0.15
    before = by_name(result.summary)["sd_s(x)"]["mean"]
    assert by_name(distsens.whatif(result, {"sd_s(x).scale": 1}).table)["sd_s(x)"]["new_mean"] < before
    posterior = posterior_of(result, 1)
    points = posterior.fitted_points()
    total = sum(block.log_likelihood().sum(axis=0) for block in posterior.blocks(points, *posterior.parts(points)))
    assert abs(total.mean() - stats.norm.logpdf(data["y"], np.sin(1.5 * data["x"]), 0.3).sum()) < 10


@pytest.mark.validate
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is absent")
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_smooths_agree_with_mgcv(response, family, tmp_path):
    """mgcv fixes the wiggliness at its estimate, so these gaps are in posterior sds and not in Monte Carlo errors."""
    data, formula = curves(400), f'{response} ~ f + s(x, by = f, bs = "cr")'
    data.to_csv(tmp_path / "data.csv")
    (tmp_path / "fit.R").write_text(MGCV)
    command = ["Rscript", tmp_path / "fit.R", tmp_path / "data.csv", formula, family]
    theirs = pd.read_csv(io.StringIO(subprocess.run(command, capture_output=True, text=True, check=True).stdout))
    result = distsens.fit(data, formula, family=family, workers=0)
    assert result.verdict == "ok", result.reasons
    ours = distsens.predict(result, data).to_pandas()
    gaps, ratios = abs(ours["mean"] - theirs["fit"]) / ours["sd"], ours["sd"] / theirs["se.fit"]
    print(f"{family}: largest gap {gaps.max():.2f} sds, ratios of sds {ratios.min():.2f} to {ratios.max():.2f}")
    assert gaps.max() < 0.5 and ratios.between(0.75, 1.33).all()


def exact_series_posterior(data, sigma_prior):
    """That of y ~ year + ar1(year + 0 | site), on a grid, with flat coefficients, a half-normal(3) sd and uniform ρ."""
    y = data.pivot(index="year", columns="site", values="y")
    times = y.index.to_numpy() - y.index.to_numpy().mean()
    fixed, (count, sites) = np.column_stack([np.ones(len(times)), times]), y.shape
    points = (np.arange(40) + 0.5) / 40
    sd, rho, sigma = (axis.ravel() for axis in np.meshgrid(0.5 + 1.5 * points, points, 0.8 * points))
    covariance = sd[:, None, None] ** 2 * rho[:, None, None] ** np.abs(times[:, None] - times)
    inverse = np.linalg.inv(covariance + sigma[:, None, None] ** 2 * np.eye(count))
    information, linear = sites * fixed.T @ inverse @ fixed, fixed.T @ inverse @ y.sum(axis=1).to_numpy()
    coef = np.linalg.solve(information, linear[..., None])[..., 0]
    squares = np.sum(inverse * (y @ y.T).to_numpy(), axis=(1, 2)) - np.sum(coef * linear, axis=1)
    log_weights = (sites * np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1] - squares) / 2
    weights = special.softmax(log_weights + stats.halfnorm.logpdf(sd, scale=3) + sigma_prior.logpdf(sigma))
    named = {"ar1_sd": sd, "ar1_cor": rho, "sigma": sigma, "coef[year]": coef[:, 1]}
    within = {"coef[year]": weights @ np.linalg.inv(information)[:, 1, 1]}
    return {
        name: (weights @ values, np.sqrt(np.cov(values, aweights=weights, ddof=0) + within.get(name, 0)))
        for name, values in named.items()
    }


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_series_with_one_row_a_time_let_sigma_reach_zero_and_are_forecast():
    rng, years = np.random.default_rng(0), np.array([2010, 2011, 2012, 2013, 2014, 2015, 2016, 2018, 2021])
    effects = rng.multivariate_normal(0 * years, 0.75 ** np.abs(years[:, None] - years), 30)
    data = pd.DataFrame(
        {"site": np.arange(30).repeat(len(years)), "year": np.tile(years, 30), "y": 2 + effects.ravel()}
    )
    wide = {"dist": "half_normal", "scale": 3}
    job = {"model": {"formula": "y ~ year + ar1(year + 0 | site)"}, "priors": {"sigma": wide, "ar1_sd": wide}}
    result = distsens.run(job | {"priors": job["priors"] | {"coef": {"dist": "flat"}}}, data=data, workers=0)
    assert (result.method, result.verdict) == ("threshold", "ok"), result.reasons
    assert_matches_exact(result, exact_series_posterior(data, stats.halfnorm(scale=3)))
    draws = result.draws.to_pandas()
    assert distsens.effects(result, "year")["mean"][0].as_py() == pytest.approx(draws["coef[year]"].mean(), abs=1e-6)
    rows = {"site": [0], "year": [2023]}
    line = draws[["coef[Intercept]", "coef[year]"]].to_numpy() @ [years**0, years]
    typical = draws["coef[Intercept]"] + 2023 * draws["coef[year]"]
    assert distsens.predict(result, rows, units="typical")["mean"][0].as_py() == pytest.approx(typical.mean())
    sd, rho, sigma = (draws[name].to_numpy()[:, None, None] for name in ("ar1_sd", "ar1_cor", "sigma"))
    marginal = sd**2 * rho ** np.abs(years[:, None] - years) + sigma**2 * np.eye(len(years))
    gains = np.linalg.solve(marginal, sd**2 * rho ** (2023 - years[:, None]))[..., 0]
    forecast = distsens.predict(result, rows).to_pylist()[0]
    expected = typical + np.sum(gains * (2 + effects[0] - line), axis=1)
    assert abs(forecast["mean"] - expected.mean()) < 4 * forecast["sd"] / np.sqrt(len(draws))


@pytest.mark.integration
def test_a_process_whose_basis_is_too_coarse_is_doubtful():
    x = np.linspace(0, 1, 200)
    data = {"x": x, "y": np.sin(2 * np.pi * 6 * x) + np.random.default_rng(0).normal(0, 0.2, 200)}
    coarse = distsens.fit(data, "y ~ gp(x)", workers=0)
    assert coarse.verdict == "doubtful" and "least that its basis can show" in coarse.reasons[0]
    assert distsens.fit(data, "y ~ gp(x, k = 61)", workers=0).verdict == "ok"
