"""Survival, further families, links and terms, against survival, glmmTMB, mgcv and nlme on data that come with them."""

import io
import shutil
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
from scipy import special

import distsens
from tests.helpers import model_of

pytestmark = [
    pytest.mark.validate,
    pytest.mark.skipif(not shutil.which("Rscript"), reason="R is absent"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

TMB = "coef(summary(glmmTMB::glmmTMB({}, data, family = {})))$cond"
GLM = "coef(summary(glm({}, {}, data, start = {})))"
COX = "coef(summary(coxph({}, data)))[{}, c('coef', 'se(coef)'), drop = FALSE]"
SLEEP, DAYS = "lme4::sleepstudy", "Reaction ~ Days + (1 | Subject)"
SALAMANDERS = "transform(glmmTMB::Salamanders, mined = 1 * (mined == 'yes'))"
PRESENCE = f"aggregate(cbind(share = count > 0) ~ site + spp + mined, {SALAMANDERS}, mean)"
# The data; R's estimates and standard errors of our last coefficients; and our formula and family.
COEFFICIENTS = {
    "cox": (
        "lung",
        COX.format("Surv(time, status) ~ age + sex", "1:2"),
        "Surv(time, status) ~ age + sex",
        "cox",
    ),
    "cox with frailties": (
        "rats",
        COX.format("Surv(time, status) ~ rx + frailty(litter, distribution = 'gaussian')", 1),
        "time | cens(1 - status) ~ rx + (1 | litter)",
        "cox",
    ),
    "cox with late entry": (
        "heart",
        COX.format("Surv(start, stop, event) ~ age + surgery + transplant", "1:3"),
        "Surv(start, stop, event) ~ age + surgery + transplant",
        "cox",
    ),
    "tweedie": (
        "glmmTMB::Owls",
        TMB.format(owls := "NegPerChick ~ FoodTreatment + (1 | Nest)", "glmmTMB::tweedie"),
        owls,
        "tweedie",
    ),
    "ordered beta": (
        PRESENCE,
        TMB.format(sites := "share ~ mined + (1 | site)", "glmmTMB::ordbeta, start = list(psi = c(-1, 1))"),
        sites,
        "ordbeta",
    ),
    "estimated df": (SLEEP, TMB.format(DAYS, "glmmTMB::t_family"), DAYS, "student"),
    "truncated counts": (
        f"subset({SALAMANDERS}, count > 0)",
        TMB.format("count ~ mined + (1 | site)", "glmmTMB::truncated_poisson"),
        "count | trunc(lb = 1) ~ mined + (1 | site)",
        "poisson",
    ),
    "gaussian, log": (
        SLEEP,
        TMB.format(DAYS, "gaussian('log'), start = list(beta = c(5, 0))"),
        DAYS,
        "gaussian('log')",
    ),
    "gamma, identity": (
        SLEEP,
        TMB.format(DAYS, "Gamma('identity'), start = list(beta = c(250, 10), theta = 3, betad = 4)"),
        DAYS,
        "Gamma('identity')",
    ),
    "gamma, inverse": ("trees", GLM.format("Volume ~ Girth", "Gamma", "NULL"), "Volume ~ Girth", "Gamma()"),
    "poisson, sqrt": (
        "MASS::epil",
        TMB.format(fits := "y ~ lbase + (1 | subject)", "poisson('sqrt'), start = list(beta = c(3, 0))"),
        fits,
        "poisson('sqrt')",
    ),
    "poisson, identity": (
        "warpbreaks",
        GLM.format("breaks ~ wool", "poisson('identity')", "NULL"),
        "breaks ~ wool",
        "poisson('identity')",
    ),
    "binomial, log": (
        "MASS::birthwt",
        GLM.format("low ~ smoke + ui", "binomial('log')", "c(-1, 0, 0)"),
        "low ~ smoke + ui",
        "binomial('log')",
    ),
}


def from_r(data, table):
    """The data, and the table that R works out from them."""
    script = f"library(survival)\ndata <- {data}\nwrite.csv(data)\ncat('#')\nwrite.csv({table})"
    output = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True).stdout
    return [pd.read_csv(io.StringIO(part), index_col=0) for part in output.split("#")]


def fitted(data, formula, family):
    start = time.process_time()
    result = distsens.fit(data, formula, family=family, workers=0)
    print(f"\n{formula}, {family}: {result.method}, {time.process_time() - start:.1f} s of CPU")
    assert result.verdict == "ok", result.reasons
    return result


@pytest.mark.parametrize("case", COEFFICIENTS)
def test_coefficients_against_maximum_likelihood(case):
    """A median and a maximum differ by a skew that is small beside the standard error, where the data say enough."""
    source, table, formula, family = COEFFICIENTS[case]
    data, theirs = from_r(source, table)
    summary = fitted(data, formula, family).summary.to_pandas().set_index("parameter")
    ours = summary.filter(like="coef[", axis=0).tail(len(theirs))
    print(summary[["q50", "sd", "prior_verdict"]], theirs.iloc[:, :2], sep="\n")
    estimates, errors = theirs.to_numpy()[:, :2].T
    assert np.all(np.abs(ours["q50"] - estimates) < 0.5 * errors)
    np.testing.assert_allclose(ours["sd"], errors, rtol=0.3)


def test_survival_curves_and_restricted_means_against_survfit():
    curves = "survfit(coxph(Surv(time, status) ~ sex, data), data.frame(sex = 1:2))"
    table = f"with(summary({curves}, times = c(100, 365, 700)), cbind(c(surv), c(std.err)))"
    data, theirs = from_r("lung", f"rbind({table}, summary({curves})$table[, c('rmean', 'se(rmean)')])")
    result = fitted(data, "time | cens(status == 1) ~ sex", "cox")
    ours = pd.concat([distsens.means(result, "sex", times=times).to_pandas() for times in ([100, 365, 700], None)])
    print(ours[["quantity", "q50", "sd"]], theirs, sep="\n")
    estimates, errors = theirs.to_numpy().T
    assert np.all(np.abs(ours["q50"] - estimates) < 0.75 * errors)  # a smooth curve against steps
    np.testing.assert_allclose(ours["sd"][:6], errors[:6], rtol=0.3)


# The data, and mgcv's formula with its further arguments beside ours.
SMOOTHS = {
    "surface": ("{data(columb, package = 'mgcv'); columb}", "crime ~ s(x, y)", "crime ~ s(x, y)"),
    "process": ("quakes[1:400, ]", "depth ~ s(long, lat, k = 100)", "depth ~ gp(long, lat, k = 14)"),
    "cycle": (
        "data.frame(y = c(nottem), month = c(cycle(nottem)))",
        "y ~ s(month, bs = 'cc'), knots = list(month = c(0, 12))",
        "y ~ s(month, bs = 'cc', knots = c(0, 12))",
    ),
}


@pytest.mark.parametrize("case", SMOOTHS)
def test_smooths_against_mgcv(case):
    """The bases differ, and mgcv fixes the wiggliness at its estimate, so the gaps are in posterior sds."""
    source, in_r, formula = SMOOTHS[case]
    fit = f"mgcv::gam({in_r}, data = data, method = 'REML')"
    data, theirs = from_r(source, f"as.data.frame(predict({fit}, se.fit = TRUE, unconditional = TRUE))")
    ours = distsens.predict(fitted(data, formula, "gaussian"), data).to_pandas()
    gaps = np.abs(ours["mean"].to_numpy() - theirs["fit"]) / np.hypot(ours["sd"].to_numpy(), theirs["se.fit"])
    ratios = ours["sd"].to_numpy() / theirs["se.fit"]
    print(f"gaps of {gaps.median():.2f} and at most {gaps.max():.2f} sds; a ratio of sds of {ratios.median():.2f}")
    assert gaps.median() < 0.5 and 0.75 < ratios.median() < 1.33


def given_variances(data, columns, prior, sds, correlation):
    """The log likelihood, and the coefficients' means and sds, from the covariance of all the rows.

    `sds` are those of the groupings and then sigma, on a last axis.
    """
    series = data["Mare"].to_numpy()
    position = data.groupby("Mare").cumcount().to_numpy()
    root = np.linalg.cholesky(correlation ** np.abs(position[:, None] - position) * (series[:, None] == series))
    units = [pd.get_dummies(data[name]).to_numpy(float) for name in ["herd", "Mare"][3 - sds.shape[-1] :]]
    whitened = np.linalg.solve(root, np.column_stack([columns, *units, data["follicles"] - columns @ prior.mean]))
    squares = whitened.T @ whitened / sds[..., -1, None, None] ** 2
    of_effects = np.repeat(sds[..., :-1], [len(dummies.T) for dummies in units], axis=-1)
    precision = squares[..., :-1, :-1] + np.insert(of_effects**-2, [0] * 3, 0, -1)[..., None] * np.eye(
        len(squares.T) - 1
    )
    precision[..., :3, :3] += (whitener := prior.whiten(np.eye(3))).T @ whitener
    covariance = np.linalg.inv(precision)
    means = (covariance @ squares[..., :-1, -1:])[..., 0]
    misfit = squares[..., -1, -1] - np.sum(means * squares[..., :-1, -1], axis=-1) + np.linalg.slogdet(precision)[1]
    log_scales = np.log(of_effects).sum(axis=-1) + len(data) * np.log(sds[..., -1]) + np.log(np.diag(root)).sum()
    return -misfit / 2 - log_scales, prior.mean + means[..., :3], np.sqrt(np.einsum("...ii->...i", covariance)[..., :3])


@pytest.mark.parametrize("grouping", ["Mare", "herd/Mare"])
def test_serial_errors_against_nlme_and_a_grid(grouping):
    """nlme's errors take the variances as known. Six herds say little of theirs, which widens the intercept's."""
    fixed = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"
    fit = f"nlme::lme({fixed}, data, ~ 1 | {grouping}, nlme::corAR1())"
    sds = "f$sigma * sqrt(c(unlist(as.matrix(f$modelStruct$reStruct))[names(f$groups)], 1))"
    others = f"cbind(c({sds}, coef(f$modelStruct$corStruct, FALSE)), 0)"
    table = f"with(list(f = {fit}), unname(rbind(coef(summary(f))[, 1:2], {others})))"
    data, theirs = from_r("transform(as.data.frame(nlme::Ovary), herd = as.integer(Mare) %% 6)", table)
    formula = f"{fixed} + " + " + ".join(f"(1 | {name})" for name in grouping.split("/")) + " + ar(gr = Mare)"
    result = fitted(data, formula, "gaussian")
    model = model_of(data, formula)
    angles = 2 * np.pi * data["Time"]
    columns = np.column_stack([angles**0, np.sin(angles), np.cos(angles)])
    estimates, errors = theirs.to_numpy().T
    _, means, sds = given_variances(data, columns, model.priors["coef"], estimates[3:-1], estimates[-1])
    np.testing.assert_allclose([means, sds], [estimates[:3], errors[:3]], rtol=0.01)

    # The grid is even in the inverse sinh of each grouping's sd, and in sigma and the correlation.
    names = [term.blocks[0].name for term in model.terms]
    axes = [np.sinh(np.arange(0.125, 4.5, 0.25))] * len(names) + [np.linspace(2.7, 5.2, 16)]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    log_prior = model.priors["precision"].log_density(grid[:, -1] ** -2) - 3 * np.log(grid[:, -1])
    for name, sd in zip(names, grid.T, strict=False):
        log_prior += model.priors[name].log_density(sd[:, None, None] ** 2) + np.log(sd * np.hypot(1, sd))
    correlations = np.linspace(0.3, 0.85, 16)
    by_correlation = (given_variances(data, columns, model.priors["coef"], grid, value) for value in correlations)
    log_likelihoods, means, sds = map(np.array, zip(*by_correlation, strict=True))
    weights = special.softmax(log_likelihoods + log_prior)[..., None]
    means = np.dstack([means, *np.broadcast_arrays(grid[:, -1], correlations[:, None])])
    centres = np.sum(weights * means, axis=(0, 1))
    spreads = np.sqrt(np.sum(weights * ((means - centres) ** 2 + np.pad(sds, [(0, 0), (0, 0), (0, 2)]) ** 2), (0, 1)))
    ours = result.summary.to_pandas().set_index("parameter").drop(index=result.summary["parameter"][3:-2].to_pylist())
    print(ours[["mean", "sd"]].assign(exact_mean=centres, exact_sd=spreads), theirs, sep="\n")
    assert np.all(np.abs(ours["mean"] - centres) < 4 * ours["mcse"])
    squares = (result.draws.to_pandas()[ours.index] - centres) ** 2
    assert np.all(np.abs(squares.mean() - spreads**2) < 4 * squares.sem())
