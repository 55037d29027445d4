import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import distsens
from distsens.inputs.job.reader import read_tables
from distsens.numerics.checks.chains import mean_ess
from tests import peers
from tests.helpers import ROOT, assert_matches_reference, shared

pytestmark = pytest.mark.validate


@pytest.mark.parametrize(("job", "data"), [("cheese_gamma", "cheese"), ("detailing", "detailing")])
def test_threshold_sampler_agrees_with_the_reference(job, data):
    result = distsens.run(ROOT / f"jobs/{job}.toml", data=shared(f"data/{data}.csv"), workers=0)
    assert (result.verdict, result.method) == ("ok", "threshold")
    assert_matches_reference(result.summary, job)


@pytest.mark.parametrize("price", ["free", "negative"])
def test_camera_agrees_with_numpyro(price):
    data, job = pd.read_csv(shared("data/camera.csv")), read_tables(ROOT / "jobs/camera.toml")
    job["model"] |= {"negative": ["price"]} if price == "negative" else {}
    result = distsens.run(job, data=data, workers=0)
    print(result.summary.to_pandas()[:11])
    columns, chosen = data.loc[:, "canon":"price"].to_numpy().reshape(332, 80, 10), data["chosen"].to_numpy()

    def model():
        totals = numpyro.sample("coef", dist.Normal(0, 10).expand([10])) + peers.effects("cov", 332, 10, 13, 13)
        totals = totals.at[:, -1].set(-jnp.exp(totals[:, -1])) if price == "negative" else totals
        utility = jnp.einsum("urk,uk->ur", columns, totals).reshape(-1, 5)
        numpyro.factor("chosen", jax.nn.log_softmax(utility).ravel() @ chosen)

    peers.assert_agrees(result, peers.sample(model, draws=700, warmup=400), ["coef", "cov"])


MIXED = {
    "ticks": ("TICKS ~ factor(YEAR) + scale(HEIGHT) + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)", "poisson"),
    "aggression": ("r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "bernoulli"),
    "penicillin": ("diameter ~ 1 + (1 | plate) + (1 | sample)", "gaussian"),
    "growth": ("math ~ year + (year | childid) + (year | schoolid)", "gaussian"),
    "chemistry": ("score ~ gcsecnt + (1 | school) + (1 | lea)", "gaussian"),
    "lecturers": ("y ~ service + (1 | s) + (1 | d) + (1 | dept)", "gaussian"),
}
LME4 = """
given <- commandArgs(TRUE)
data <- read.csv(given[1], stringsAsFactors = TRUE)
fit <- if (given[3] == "gaussian") {
  lme4::lmer(given[2], data, control = lme4::lmerControl(calc.derivs = FALSE))
} else {
  family <- sub("bernoulli", "binomial", given[3])
  lme4::glmer(given[2], data, family, control = lme4::glmerControl("nloptwrap", calc.derivs = FALSE))
}
cat(sprintf("coef;%.10g\\n", lme4::fixef(fit)), sep = "")
parts <- as.data.frame(lme4::VarCorr(fit))
names <- with(parts, sprintf("cov_%s[%s,%s]", grp, var1, ifelse(is.na(var2), var1, var2)))
residual <- parts$grp == "Residual"
names <- ifelse(residual, "sigma", gsub("[()]", "", names))
cat(sprintf("%s;%.10g\\n", names, ifelse(residual, parts$sdcor, parts$vcov)), sep = "")
"""


def by_whitened_chain(name):
    formula, family = MIXED[name]
    sampler = {"method": "whitened"} if family == "gaussian" else {}
    result = distsens.fit(shared(f"data/{name}.csv"), formula, family=family, sampler=sampler, workers=0)
    print(f"\n{name}: {result.info['diagnostics']}, {result.info['timings']}")
    assert (result.verdict, result.method) == ("ok", "whitened"), result.reasons
    return result


@pytest.mark.parametrize("name", MIXED)
def test_the_whitened_chain_agrees_with_lme4(name, tmp_path):
    """Its estimates are modes, not means: a coefficient is to be within a third of an sd, and a variance within one."""
    if not shutil.which("Rscript"):
        pytest.skip("needs R with lme4")
    ours = by_whitened_chain(name).summary.to_pandas().set_index("parameter")
    (script := tmp_path / "fit.R").write_text(LME4)
    command = ["Rscript", script, shared(f"data/{name}.csv"), *MIXED[name]]
    lines = [line.split(";") for line in subprocess.check_output(command, text=True).splitlines()]
    names = [ours.index[at] if label == "coef" else label for at, (label, _) in enumerate(lines)]
    gaps = (pd.Series([float(value) for _, value in lines], names) - ours["q50"]) / ours["sd"]
    print(gaps.round(2).to_dict())
    assert (gaps.abs() < np.where(gaps.index.str.startswith("coef"), 1 / 3, 1)).all()


@pytest.mark.parametrize("name", ["penicillin", "growth", "chemistry"])
def test_the_whitened_chain_agrees_with_independent_draws_from_the_exact_marginal(name):
    exact = distsens.fit(shared(f"data/{name}.csv"), MIXED[name][0], sampler={"method": "threshold"}, workers=0)
    chain = by_whitened_chain(name)
    for column, median in zip(*(exact.summary[key].to_pylist() for key in ("parameter", "q50")), strict=True):
        below = 1.0 * (chain.draws[column].to_numpy() < median)  # a variance of six units has no variance itself
        error = np.sqrt(0.25 / mean_ess(below.reshape(4, -1, 1))[0] + 0.25 / exact.summary["ess"][0].as_py())
        assert abs(below.mean() - 0.5) < 4 * error, column


def default_coef(stated, terms):
    """Normal on the coefficients that centred columns would have."""
    added = pd.DataFrame(stated.get("centring", {}), index=terms, columns=terms, dtype=float).fillna(0).to_numpy().T
    mean, sd = (pd.Series(stated[key], terms).to_numpy() for key in ("mean", "sd"))
    centred = numpyro.sample("centred", dist.Normal(mean, sd))
    return numpyro.deterministic("coef", jnp.linalg.solve(np.eye(len(terms)) + added, centred))


def default_effects(name, stated, units):
    """Non-centred, under the matrix-F density as Mulder and Pericchi give it."""
    width = len(scale := np.atleast_2d(stated["scale"]))
    root = numpyro.sample(f"{name}_root", dist.ImproperUniform(dist.constraints.lower_cholesky, (), (width, width)))
    cov, logs = numpyro.deterministic(name, root @ root.T), jnp.log(jnp.diag(root))
    log_prior = -logs.sum() - (stated["df"] + width) / 2 * jnp.linalg.slogdet(scale + cov)[1]
    numpyro.factor(f"{name}_prior", log_prior + logs @ np.arange(width, 0, -1.0))
    return numpyro.sample(f"{name}_standard", dist.Normal().expand([units, width])) @ root.T


@pytest.mark.parametrize("name", ["ticks", "aggression"])
def test_crossed_and_nested_intercepts_agree_with_numpyro(name):
    data, result = pd.read_csv(shared(f"data/{name}.csv")), by_whitened_chain(name)
    if name == "ticks":
        columns = [data["YEAR"] == 96, data["YEAR"] == 97, stats.zscore(data["HEIGHT"], ddof=1)]
        groups, y, law = ["BROOD", "INDEX", "LOCATION"], data["TICKS"], lambda eta: dist.Poisson(jnp.exp(eta))
    else:
        columns = [data["Anger"], pd.get_dummies(data[["Gender", "btype", "situ"]], drop_first=True)]
        groups, y, law = ["id", "item"], 1 * (data["r2"] == "Y"), dist.BernoulliLogits
    fixed, priors = np.column_stack([np.ones(len(data)), *columns]), result.info["job"]["priors"]

    def model():
        eta = fixed @ default_coef(priors["coef"], list(priors["coef"]["sd"]))
        for group in groups:
            codes, labels = pd.factorize(data[group])
            eta += default_effects(f"cov_{group}", priors[f"cov_{group}"], len(labels))[codes, 0]
        numpyro.sample("y", law(eta), obs=y.to_numpy())

    peer = peers.sample(model, draws=1500, warmup=500)
    peers.assert_agrees(result, peer, ["coef", *(f"cov_{group}" for group in groups)])


def test_bank_agrees_with_numpyro():
    data = pd.read_csv(shared("data/bank.csv"))
    columns = " + ".join(["0", *data.columns[2:]])
    result = distsens.fit(data, f"choice ~ {columns} + ({columns} | id)", family="bernoulli", workers=0)
    assert_bank_agrees(result, data)


def assert_bank_agrees(result, data):
    terms, priors = list(data.columns[2:]), result.info["job"]["priors"]
    unit, place = pd.factorize(data["id"])[0], data.groupby("id").cumcount()
    signed = np.zeros((unit.max() + 1, place.max() + 1, len(terms)))  # a row of zeros adds only a constant
    signed[unit, place] = data[terms].to_numpy() * (2 * data[["choice"]].to_numpy() - 1)

    def model():
        totals = default_coef(priors["coef"], terms) + default_effects("cov", priors["cov"], len(signed))
        numpyro.factor("choice", jax.nn.log_sigmoid(jnp.einsum("urk,uk->ur", signed, totals)).sum())

    peers.assert_agrees(result, peers.sample(model, draws=700, warmup=400), ["coef", "cov"])
