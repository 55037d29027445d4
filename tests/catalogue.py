"""Every Gibbs model as a small job, with its prior and its data drawn by code that shares nothing with the package."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats
from threadpoolctl import threadpool_limits

from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.numerics.streams import Stream
from distsens.samplers.gibbs import kernel as gibbs
from distsens.samplers.stretches import Stretch
from tests.helpers import ROOT

COEF = {"dist": "normal", "mean": 0.3, "sd": 0.6}
COV = {"dist": "inverse_wishart", "df": 12, "scale": [[6, 2], [2, 9]]}
PRECISION = {"dist": "gamma", "shape": 6, "rate": 5}
LINEAR = {"coef": COEF, "precision": PRECISION}


@dataclass(frozen=True)
class Case:
    model: dict
    priors: dict
    respond: Callable  # (parameters, x, z, rng) → columns

    @property
    def job(self):
        return {"model": self.model, "priors": self.priors}

    def from_prior(self, rng):
        draw = {
            "normal": lambda name, p: rng.normal(p["mean"], p.get("sd") or p["cov"] ** 0.5, SIZES.get(name, 2)),
            "gamma": lambda name, p: rng.gamma(p["shape"], 1 / p["rate"]),
            "half_normal": lambda name, p: abs(rng.normal(0, p["scale"])),
            "half_student_t": lambda name, p: abs(p["scale"] * rng.standard_t(p["df"])),
            "inverse_wishart": lambda name, p: np.atleast_2d(stats.invwishart(p["df"], p["scale"]).rvs(1, rng)),
            "lkj_t": lambda name, p: lkj_t(p, rng),
            "matrix_f": lambda name, p: stats.invwishart(p["df"], stats.wishart(2, p["scale"]).rvs(1, rng)).rvs(1, rng),
        }
        values = {name: np.asarray(draw[prior["dist"]](name, prior)) for name, prior in self.priors.items()}
        if "sigma" in values:
            values["precision"] = values.pop("sigma") ** -2
        if centring := self.priors["coef"].get("centring"):
            values["coef"][0] -= centring["Intercept"]["x"] * values["coef"][1]
        return values

    def data(self, values, rows, rng):
        x, z = np.random.default_rng(1).normal(size=(2, rows))
        return {"x": x, "z": z, "t": np.arange(rows)} | self.respond(values, x, z, rng)


SIZES = {"persistence": None}


def lkj_t(prior, rng):
    """For an intercept and x, of which the prior stands on the intercept at x = 1.5."""
    sds, correlation = (
        np.sqrt(np.diag(prior["scale"]) / prior["df"]) * rng.standard_t(prior["df"], 2),
        rng.uniform(-1, 1),
    )
    moved = np.array([[1, -1.5], [0, 1]]) * sds
    return moved @ np.array([[1, correlation], [correlation, 1]]) @ moved.T


def linear(p, x, errors):
    return p["coef"][0] + p["coef"][1] * x + errors * p.get("precision", 1.0) ** -0.5


def gaussian(p, x, z, rng):
    return {"y": linear(p, x, rng.normal(size=len(x)))}


def hierarchy(p, x, z, rng):
    unit = np.arange(len(x)) // 4
    effects = rng.multivariate_normal([0, 0], p["cov"], unit.max() + 1)[unit]
    return {"y": gaussian(p, x, z, rng)["y"] + effects[:, 0] + effects[:, 1] * x, "unit": unit}


def several_terms(p, x, z, rng):
    """Units with slopes, in regions, crossed with items."""
    rows = np.arange(len(x))
    units = {"unit": rows // 3, "region": rows // 6, "item": rows % 3}
    slopes = rng.multivariate_normal([0, 0], p["cov_unit"], len(x))[units["unit"]]
    shifts = sum(rng.normal(0, p[f"cov_{name}"].item() ** 0.5, len(x))[units[name]] for name in ("region", "item"))
    return {"y": gaussian(p, x, z, rng)["y"] + slopes[:, 0] + slopes[:, 1] * x + shifts} | units


def censored(lower, upper):
    return lambda *arguments: {"y": np.clip(gaussian(*arguments)["y"], lower, upper)}


def instrumented(p, x, z, rng):
    errors = rng.multivariate_normal([0, 0], p["cov"], len(x))
    s = p["first_stage"][0] + p["first_stage"][1] * 2 * z + errors[:, 1]
    return {"s": s, "z": 2 * z, "y": linear(p, s, errors[:, 0])}


def series(states):
    def respond(p, x, z, rng):
        y = p["coef"][0] + states(p, x, rng) + rng.normal(0, p["precision"] ** -0.5, len(x))
        return {"y": np.where(np.arange(len(x)) % 7 == 3, np.nan, y)}

    return respond


def walk(precision, steps, rng):
    return np.cumsum(rng.normal(0, precision**-0.5, steps))


def level(p, x, rng):
    return p["coef"][1] * x + walk(p["level_precision"], len(x), rng)


def trend(p, x, rng):
    slope = p["coef"][1] + np.append(0, walk(p["slope_precision"], len(x) - 1, rng))
    return np.cumsum(slope) + walk(p["level_precision"], len(x), rng)


def autoregression(p, x, rng):
    states = [rng.normal(0, 3)]
    for _ in x:
        states.append(p["persistence"] * states[-1] + rng.normal())
    return p["coef"][1] * x + p["loading"] * np.array(states[1:])


def regression(respond, priors=LINEAR, **keys):
    return Case({"formula": "y ~ x", **keys}, priors, respond)


def state_space(states, path, formula="y ~ x", **priors):
    return Case(
        {"kind": "state_space", "formula": formula, "states": states, "time": "t"}, LINEAR | priors, series(path)
    )


CENTRED = {"centring": {"Intercept": {"x": 1.5}}}
TIGHT = {"dist": "gamma", "shape": 8, "rate": 1}
CASES = {
    "gaussian": regression(gaussian),
    "half-t sigma": regression(gaussian, {"coef": COEF, "sigma": {"dist": "half_student_t", "df": 8, "scale": 1.5}}),
    "hierarchy": regression(hierarchy, LINEAR | {"cov": COV}, formula="y ~ x + (x | unit)"),
    "hierarchy as by default": regression(
        hierarchy,
        LINEAR | {"coef": COEF | CENTRED, "cov": {"dist": "lkj_t", "df": 12, "scale": [[6, 0], [0, 9]]} | CENTRED},
        formula="y ~ x + (x | unit)",
    ),
    "hierarchy under matrix-F": regression(
        hierarchy, LINEAR | {"cov": COV | {"dist": "matrix_f"}}, formula="y ~ x + (x | unit)"
    ),
    "several terms": regression(
        several_terms,
        LINEAR | {"cov_unit": COV, "cov_region": COV | {"scale": [[5]]}, "cov_item": COV | {"scale": [[12]]}},
        formula="y ~ x + (1 | region) + (x | unit) + (1 | item)",
    ),
    "student_t": regression(
        lambda p, x, z, rng: {"y": linear(p, x, rng.standard_t(3, len(x)))}, family="student_t", df=3
    ),
    "tobit below": regression(censored(-0.7, np.inf), family="tobit", lower=-0.7),
    "tobit above": regression(censored(-np.inf, 1.3), family="tobit", upper=1.3),
    "tobit both": regression(censored(-1, 1.5), family="tobit", lower=-1, upper=1.5),
    "probit": regression(
        lambda *arguments: {"y": 1 * (gaussian(*arguments)["y"] > 0)}, {"coef": COEF}, family="bernoulli", link="probit"
    ),
    "iv": Case(
        {"kind": "iv", "formula": "y ~ s", "first_stage": "s ~ z"},
        {"coef": COEF, "first_stage": COEF | {"mean": 1}, "cov": COV},
        instrumented,
    ),
    "local_level": state_space("local_level", level, level_precision=TIGHT),
    "local_trend": state_space("local_trend", trend, "y ~ 1", level_precision=TIGHT, slope_precision=TIGHT),
    "autoregressive": state_space(
        "autoregressive",
        autoregression,
        loading={"dist": "half_normal", "scale": 1},
        persistence={"dist": "normal", "mean": 0.4, "sd": 0.2},
    ),
    "own sweep": Case(
        {"kind": "python", "file": ROOT / "jobs/own_sweep.py"},
        {"coef": {"dist": "normal", "mean": 0.3, "cov": 0.36}, "precision": PRECISION},
        lambda p, x, z, rng: {"lwage": gaussian(p, x, z, rng)["y"], "educ": x},
    ),
}


@threadpool_limits.wrap(1)  # as in a run: threads only slow down such small matrices
def geweke_gaps(case, steps, rows=12):
    """Geweke's test. A chain that draws new data, then makes a sweep, must keep the prior as its distribution.

    Gives the gaps in the parameters' means and spreads, in standard errors.
    """
    rng, job = np.random.default_rng(0), read_job(case.job)
    values, chain, model = case.from_prior(rng), [], None
    for step in range(steps):
        data = case.data(values, rows, rng)
        limits = [case.model[key] for key in ("lower", "upper") if key in case.model]
        if limits and np.isin(data["y"], limits).all():  # such data are refused; to stay put keeps the prior too
            chain.append(chain[-1])
            continue
        if hasattr(model, "code"):  # a user's file is slow to load again
            model = replace(model, rows={name: data[name] for name in model.rows})
        else:
            model = build_problem(job, data).model
        chain.append(gibbs.run(model, model.layout.report(values), Stretch(Stream(step), 0, 1))[0])
        values = model.layout.read(chain[-1])
    prior = np.array([model.layout.report(case.from_prior(rng)) for _ in range(5000)])
    ours, theirs = (np.hstack([draws, np.abs(draws - prior.mean(axis=0))]) for draws in (np.array(chain), prior))
    ess = array_stats.ess(ours[None], method="mean", chain_axis=0, draw_axis=1)
    return np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / (theirs.std(axis=0) * np.sqrt(1 / ess + 1 / len(theirs)))
