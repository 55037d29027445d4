"""Curves and several responses: against NumPyro, against nlme on its own data, and by calibration."""

import io
import shutil
import subprocess
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import init_to_value
from scipy import special, stats

import distsens
from tests import peers
from tests.calibration import COEF, COV, UNIT, Simulator
from tests.helpers import by_name, model_of
from tests.validate.test_family_calibration import assert_calibrated

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore:.*hangs on")]
UNITS = UNIT.max() + 1
AGE = np.random.default_rng(0).uniform(-3, 3, len(UNIT))
CURVE = {"Asym": (5, 0.7), "xmid": (0, 0.5), "scal": (1.2, 0.2)}
PRECISION = {"dist": "gamma", "shape": 4, "rate": 0.5}
SMALL_COV = COV | {"scale": 1}
LOGISTIC = {
    "model": {
        "formula": "y ~ SSlogis(age, Asym, xmid, scal)",
        "nonlinear": {"Asym + xmid": "~ 1 + (1 | p | unit)", "scal": "~ 1"},
    },
    "priors": {name: {"dist": "normal", "mean": mean, "sd": sd} for name, (mean, sd) in CURVE.items()}
    | {"cov_p": SMALL_COV, "precision": PRECISION},
}
# With effects on its height alone, the curve is linear in them, and they are integrated out exactly.
HEIGHTS = {
    "model": LOGISTIC["model"] | {"nonlinear": {"Asym": "~ 1 + (1 | unit)", "xmid + scal": "~ 1"}},
    "priors": {name.replace("cov_p", "Asym_cov"): prior for name, prior in LOGISTIC["priors"].items()},
}
BIVARIATE = {
    "model": {"formula": "mvbind(y1, y2) ~ x + (1 | p | unit)"},
    "priors": {"y1": COEF, "y2": COEF, "cov_p": COV, "residual_cov": COV},
}
PAIRS = [(0, 0), (0, 1), (1, 1)]


def covariance(name, terms, prior, rng):
    matrix = stats.invwishart.rvs(prior["df"], prior["scale"] * np.eye(2), random_state=rng)
    return matrix, {f"{name}[{terms[a]},{terms[b]}]": matrix[a, b] for a, b in PAIRS}


def shared_effects(names, prior, rng):
    terms = [f"{name}[Intercept]" for name in names]
    matrix, entries = covariance("cov_p", terms, prior, rng)
    effects = rng.multivariate_normal([0, 0], matrix, UNITS)
    return entries | {f"{terms[term]} of {unit}": value for (unit, term), value in np.ndenumerate(effects)}


def total(values, name):
    return values[f"{name}[Intercept]"] + np.hstack([values.get(f"{name}[Intercept] of {unit}", 0) for unit in UNIT])


def heights(values):
    mean = total(values, "Asym") * special.expit((AGE - total(values, "xmid")) / values["scal[Intercept]"])
    return stats.norm(mean, values["sigma"])


def effects_on_heights(rng):
    variance = stats.invgamma.rvs(SMALL_COV["df"] / 2, scale=SMALL_COV["scale"] / 2, random_state=rng)
    effects = {f"Asym[Intercept] of {unit}": rng.normal(0, variance**0.5) for unit in range(UNITS)}
    return {"Asym_cov[Intercept,Intercept]": variance} | effects


def logistic_likelihood(values, data):
    return heights(values).logpdf(data["y"]).sum(axis=-1)


def draw_logistic(rng, effects=partial(shared_effects, ["Asym", "xmid"], SMALL_COV)):  # noqa: B008
    truth = {f"{name}[Intercept]": rng.normal(*prior) for name, prior in CURVE.items()}
    truth |= effects(rng)
    truth["sigma"] = rng.gamma(PRECISION["shape"], 1 / PRECISION["rate"]) ** -0.5
    return truth, {"y": heights(truth).rvs(random_state=rng), "age": AGE, "unit": UNIT}


def lines(values):
    return [total(values, name) + values[f"{name}[x]"] * AGE for name in ("y1", "y2")]


def draw_bivariate(rng):
    truth = {f"y{k}[{term}]": rng.normal(COEF["mean"], COEF["sd"]) for k in (1, 2) for term in ("Intercept", "x")}
    errors, entries = covariance("residual_cov", ["y1", "y2"], COV, rng)
    truth |= entries | shared_effects(["y1", "y2"], COV, rng)
    y1, y2 = lines(truth) + rng.multivariate_normal([0, 0], errors, len(UNIT)).T
    return truth, {"y1": y1, "y2": y2, "x": AGE, "unit": UNIT}


def bivariate_likelihood(values, data):
    first, second = (data[name] - mean for name, mean in zip(("y1", "y2"), lines(values), strict=True))
    a, b, c = (values[f"residual_cov[y{i + 1},y{j + 1}]"] for i, j in PAIRS)
    given_first = stats.norm.logpdf(second, b / a * first, np.sqrt(c - b * b / a))
    return (stats.norm.logpdf(first, 0, np.sqrt(a)) + given_first).sum(axis=-1)


def logistic_in_numpyro(data):
    Asym, xmid, scal = (numpyro.sample(name, dist.Normal(*prior)) for name, prior in CURVE.items())
    effects = peers.effects("cov_p", UNITS, 2, SMALL_COV["df"], SMALL_COV["scale"])[UNIT]
    precision = numpyro.sample("precision", dist.Gamma(PRECISION["shape"], PRECISION["rate"]))
    mean = (Asym + effects[:, 0]) * jax.nn.sigmoid((AGE - xmid - effects[:, 1]) / scal)
    numpyro.sample("y", dist.Normal(mean, numpyro.deterministic("sigma", precision**-0.5)), obs=data["y"])


def bivariate_in_numpyro(data):
    coef = [numpyro.sample(name, dist.Normal(COEF["mean"], COEF["sd"]).expand([2])) for name in ("y1", "y2")]
    effects = peers.effects("cov_p", UNITS, 2, COV["df"], COV["scale"])[UNIT]
    root = peers.covariance_root("residual_cov", 2, COV["df"], COV["scale"])
    mean = effects + jax.numpy.stack([one[0] + one[1] * AGE for one in coef], axis=1)
    numpyro.sample("y", dist.MultivariateNormal(mean, root @ root.T), obs=np.column_stack([data["y1"], data["y2"]]))


@pytest.mark.parametrize(
    ("job", "draw", "model", "blocks"),
    [
        (LOGISTIC, draw_logistic, logistic_in_numpyro, [*CURVE, "cov_p", "sigma"]),
        (BIVARIATE, draw_bivariate, bivariate_in_numpyro, ["y1", "y2", "cov_p", "residual_cov"]),
    ],
    ids=["logistic", "bivariate"],
)
def test_it_agrees_with_numpyro(job, draw, model, blocks):
    data = draw(np.random.default_rng(0))[1]
    peer = peers.sample(model, data)
    for method in ("threshold", "whitened"):
        result = distsens.run(job | {"sampler": {"method": method}}, data=data, workers=0)
        peers.assert_agrees(result, peer, blocks)
        peers.assert_units_agree(result.units.to_pandas(), peer["cov_p_effects"].reshape(len(peer["cov_p"]), -1))


@pytest.mark.parametrize(
    ("name", "job", "draw", "log_likelihood"),
    [
        ("logistic", LOGISTIC, draw_logistic, logistic_likelihood),
        ("heights", HEIGHTS, partial(draw_logistic, effects=effects_on_heights), logistic_likelihood),
        ("bivariate", BIVARIATE, draw_bivariate, bivariate_likelihood),
    ],
    ids=["logistic", "heights", "bivariate"],
)
def test_ranks_are_uniform(name, job, draw, log_likelihood, tmp_path):
    sampler = {"sampler": {"keep_unit_draws": True, "draws": 200}}
    assert_calibrated(name, Simulator(job | sampler, draw, log_likelihood), tmp_path)


# The models of Pinheiro and Bates (2000), chapter 8: the curve, the units, the parameters that vary, and nlme's start.
NLME = {
    "Orange": ("circumference ~ SSlogis(age, Asym, xmid, scal)", "Tree", ["Asym"], [190, 720, 350]),
    "Loblolly": ("height ~ SSasymp(age, Asym, R0, lrc)", "Seed", ["Asym"], [103, -8.5, -3.3]),
    "Theoph": ("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", "Subject", ["lKa", "lCl"], [-2.5, 0.5, -3]),
    "CO2": ("uptake ~ SSasympOff(conc, Asym, lrc, c0)", "Plant", ["Asym", "lrc"], [32, -4.6, 48]),
}


def from_r(code):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(nlme)"], capture_output=True).returncode
    ):
        pytest.skip("R with nlme is not installed")
    command = ["Rscript", "-e", f"library(nlme); write.csv({{{code}}}, row.names = FALSE)"]
    return pd.read_csv(io.StringIO(subprocess.run(command, check=True, capture_output=True, text=True).stdout))


@pytest.mark.parametrize("name", NLME)
def test_nlmes_estimates_are_within_our_intervals(name):
    """nlme linearises the curve and maximises, so the two agree only to within the posterior's spread."""
    formula, unit, varying, start = NLME[name]
    parameters = formula.removesuffix(")").split(", ")[-len(start) :]
    theirs = from_r(
        f"fit <- nlme({formula}, as.data.frame({name}), fixed = {' + '.join(parameters)} ~ 1, groups = ~ {unit}, "
        f"random = pdDiag({' + '.join(varying)} ~ 1), start = c({', '.join(map(str, start))})); "
        "data.frame(value = c(fixef(fit), as.numeric(VarCorr(fit)[, 2])))"
    )["value"]
    nonlinear = {one: f"~ 1 + (1 | {unit})" if one in varying else "~ 1" for one in parameters}
    result = distsens.fit(from_r(f"as.data.frame({name})"), formula, nonlinear=nonlinear, workers=0)
    assert result.verdict == "ok", result.reasons
    rows = by_name(result.summary) | by_name(distsens.variation(result), "quantity")
    names = [*(f"{one}[Intercept]" for one in parameters), *(f"{one}_sd[Intercept]" for one in varying), "sigma"]
    for one, estimate in zip(names, theirs, strict=True):
        print(f"{name} {one}: nlme {estimate:.4g}, ours {rows[one]['q50']:.4g} with sd {rows[one]['sd']:.2g}")
        assert rows[one]["lower"] < estimate < rows[one]["upper"], one


def test_two_exponentials_on_six_subjects_against_numpyro():
    """nlme's slow rate lies near an end of this posterior's interval, so it cannot test the posterior."""
    data = from_r("as.data.frame(Indometh)")
    formula, start = "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)", {"A1": 2.8, "lrc1": 0.8, "A2": 0.5, "lrc2": -1.3}
    nonlinear = {"A1 + lrc1 + A2": "~ (1 | Subject)", "lrc2": "~ 1"}
    priors = model_of(data, formula, nonlinear=nonlinear).priors
    subject, time = data["Subject"].factorize()[0], data["time"].to_numpy()

    def from_our_prior(name, support, shape):
        value = numpyro.sample(name, dist.ImproperUniform(support, (), ()))
        numpyro.factor(f"{name}_prior", priors[name].log_density(jax.numpy.reshape(value, shape)))
        return value

    def in_numpyro():
        totals = {name: from_our_prior(name, dist.constraints.real, 1) for name in start}
        for name in ("A1", "lrc1", "A2"):
            sd = from_our_prior(f"{name}_cov", dist.constraints.positive, (1, 1)) ** 0.5
            totals[name] += sd * numpyro.sample(f"{name}_standard", dist.Normal().expand([6]))[subject]
        mean = sum(totals[f"A{k}"] * jax.numpy.exp(-jax.numpy.exp(totals[f"lrc{k}"]) * time) for k in (1, 2))
        sigma = numpyro.deterministic("sigma", from_our_prior("precision", dist.constraints.positive, ()) ** -0.5)
        numpyro.sample("conc", dist.Normal(mean, sigma), obs=data["conc"].to_numpy())

    covariances = ["A1_cov", "lrc1_cov", "A2_cov"]
    values = start | dict.fromkeys(covariances, 0.05) | {"precision": 100.0}
    peer = peers.sample(in_numpyro, draws=1000, warmup=500, start=init_to_value(values=values))
    print({name: np.quantile(peer[name], [0.025, 0.5, 0.975]).round(3) for name in start})
    peers.assert_agrees(
        distsens.fit(data, formula, nonlinear=nonlinear, workers=0), peer, [*start, *covariances, "sigma"]
    )
